"""A shape that depends on the parameters: through the corners of a built-in one, or through `map`."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem

from ..discrete.fields import Field
from ..formulas.parser import parse
from ..meshes.motion import Motion, PointMap
from ..support.arrays import Array
from ..support.errors import InputError, MeshError
from .domain import Domain, corners_of
from .file import ProblemFile
from .names import Names


def _point_map(file: ProblemFile, domain: Domain, varied: Mapping[str, float]) -> PointMap:
    """Return the map that stretches a built-in shape to its corners, and then applies the formulas of `map`."""
    names, gdim = Names(file, domain, varied), domain.mesh.geometry.dim
    formulas = [Field(names.of(formula, "domain", "map"), domain.mesh, "the map") for formula in file.map]
    with file.at("domain", "map"):
        if formulas and len(formulas) != gdim:
            raise InputError(f'the mesh has {gdim} coordinates, so give {gdim} formulas, as in map = ["2*x", "y"]')
        if any(isinstance(z, fem.Function) for one in formulas for z in one.translation.sources.values()):
            raise InputError("a parameter that is given by region has no one value at a node, and cannot move it")
    written, first = ([], np.empty(0)) if file.shape == "mesh" else corners_of(file)
    corners = [
        [Field(names.of(parse(str(entry)), "domain", file.shape), domain.mesh, "a corner") for entry in corner]
        for corner in written
    ]

    def point_map(points: Array, *values: float) -> Array:
        x = points.T
        for constant, value in zip(names.constants.values(), values):
            constant.value = value
        if corners:
            lo, hi = np.array([[entry.at(x) for entry in corner] for corner in corners])
            if not (lo < hi).all():
                raise MeshError(f"the {file.shape} is empty: its lower corner is not below its upper one")
            x = x if np.array_equal([lo, hi], first) else lo + (hi - lo) * (x - first[0]) / (first[1] - first[0])
        return np.array([np.broadcast_to(one.at(x), len(x)) for one in formulas]) if formulas else x.T

    return point_map


def apply_map(file: ProblemFile, domain: Domain, varied: Mapping[str, float]) -> PointMap | None:
    """Move the mesh to where the file's `map` and the `varied` values put it. Return the map if those move it."""
    keys = {key for name in varied for key in file.keys_using(file.dependents(name))}
    moves = bool(keys & {file.shape, "map"})
    if not moves and not file.map:
        return None
    motion = Motion(domain.mesh, _point_map(file, domain, varied))
    with file.at("domain", "map" if file.map else file.shape):
        motion.check(list(varied.values()))
        motion.place(list(varied.values()))
    return motion.map if moves else None
