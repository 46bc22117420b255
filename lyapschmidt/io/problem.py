"""From a checked problem file to a mesh, a map and a right-hand side."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, graph, mesh

from ..discrete.fields import Field
from ..errors import InputError, MeshError
from ..flat_map import FlatMap
from ..formulas.parser import spelt, suggestion
from ..memory import check_fits, memory_of
from ..parallel import offset, on_root, shared_errors
from .mesh_file import read_for_degree
from .problem_file import AXES, SHAPES, ProblemFile

_MOST_SLABS = 8


def read_problem(path: Path, overrides: Mapping[str, str], comm: MPI.Comm) -> ProblemFile:
    """Read the file on rank 0, and share it."""
    return on_root(comm, lambda: ProblemFile(path, overrides))


def _slabs(comm: MPI.Comm, parts: int, kinds: list[Any], cells: list[Any]) -> Any:
    """Deal out a regular mesh's cells in the order they were made. For a few ranks that does as well as Scotch."""
    count = len(cells[0]) // (mesh.cell_dim(kinds[0]) + 1)
    ranks = (offset(comm, count) + np.arange(count)) * parts // comm.allreduce(count)
    return graph.adjacencylist(ranks.astype(np.int32)[:, None])._cpp_object


def _built_in(file: ProblemFile, comm: MPI.Comm) -> mesh.Mesh:
    shape, dim = file.shape, SHAPES[file.shape]
    example = "[0, 1]" if dim == 1 else str([[0] * dim, [1] * dim])
    ends = file.entries("domain", shape, file.domain[shape], 2, example)
    ends = [[end] if dim == 1 else file.entries("domain", shape, end, dim, example) for end in ends]
    lo, hi = np.array([[file.number("domain", shape, value) for value in end] for end in ends])
    with file.at("domain", shape):
        if not (lo < hi).all():
            raise InputError(f"give the lower corner and then the upper one, as in {shape} = {example}")
    counts = file.domain["cells"]
    counts = (
        file.entries("domain", "cells", counts, dim, str([32] * dim)) if isinstance(counts, list) else [counts] * dim
    )
    counts = [file.whole("cells", count, 1) * 2 ** min(file.refine, 60) for count in counts]
    with file.at("domain", "refine" if file.refine else "cells"):
        count = math.factorial(dim) * math.prod(float(min(n, 1e90)) for n in counts)
        check_fits(count, dim, True, file.degree, memory_of(comm))
    with file.at("domain", shape):
        if ((hi - lo) / counts < np.maximum(1e-10 * np.maximum(abs(lo), abs(hi)), 1e-30)).any() or max(hi - lo) > 1e30:
            raise InputError("cells of this size cannot be computed with in double precision. Shift or rescale x")
    if dim == 1:
        # DOLFINx refuses a very short interval by an absolute tolerance.
        domain = mesh.create_unit_interval(comm, counts[0], ghost_mode=mesh.GhostMode.none)
        domain.geometry.x[:, 0] = lo + (hi - lo) * domain.geometry.x[:, 0]
        return domain
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    partitioner = _slabs if 1 < comm.size <= min(_MOST_SLABS, counts[-1] // 4) else None
    corners = [np.zeros(dim), (hi - lo) / max(hi - lo)]
    domain = create(comm, corners, counts, ghost_mode=mesh.GhostMode.none, partitioner=partitioner)
    domain.geometry.x[:, :dim] = lo + max(hi - lo) * domain.geometry.x[:, :dim]
    return domain


def function_space(file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False) -> fem.FunctionSpace:
    """The Lagrange space that [domain] describes."""
    if file.shape == "mesh":
        with file.at("domain", "mesh"):
            if not isinstance(name := file.domain["mesh"], str):
                raise InputError('this must be a file name in quotes, as in mesh = "domain.msh"')
            path = file.path.parent / name.replace("\\", "/")
            domain = read_for_degree(path, comm, file.refine, allow_slits or file.allow_slits, file.degree)
    else:
        domain = _built_in(file, comm)
    return fem.functionspace(domain, ("Lagrange", file.degree))


class Names:
    """The values of a file's names on a mesh. One parameter may be a Constant, to be varied."""

    def __init__(self, file: ProblemFile, domain: mesh.Mesh, varied: str | None = None) -> None:
        self._file, self._domain = file, domain
        x = ufl.SpatialCoordinate(domain)
        self._values: dict[str, Any] = {axis: x[i] for i, axis in enumerate(AXES[: domain.geometry.dim])}
        self.constant = None if varied is None else fem.Constant(domain, file.numbers[varied])
        for name in file.parameters:
            self._values[name] = self.constant if name == varied else self.value("parameters", name)

    def value(self, section: str, key: str, u: Any = None) -> Any:
        """The value of a formula, as a number or in UFL; None if the file does not have it."""
        formula = (self._file.parameters if section == "parameters" else self._file.formulas).get(key)
        if formula is None:
            return None
        with self._file.at(section, key):
            absent = {
                axis: f"the domain has no coordinate {axis}: it lies in {self._domain.geometry.dim}D" for axis in AXES
            }
            formula.check_names([*self._values, "u"], absent)
            return formula.value({**self._values, "u": u})

    def field(self, key: str) -> Any:
        """One of the equation's formulas in x, refused if it is infinite at a node."""
        value = self.value("equation", key)
        if value is not None:
            with self._file.at("equation", key), shared_errors(self._domain.comm):
                Field(value, self._domain, key).check_nodes(self._domain)
        return value


@dataclass(frozen=True)
class Problem:
    """A problem file's equation, on its mesh."""

    F: FlatMap
    g: Any
    parameter: fem.Constant | None


def varied_parameter(file: ProblemFile, name: str) -> str:
    """The name of a parameter that a diagram can vary, or an error."""
    name = spelt(name)
    if name not in file.numbers:
        hint = "It varies over the domain." if name in file.parameters else suggestion(name, file.numbers).strip()
        raise InputError(f"--parameter {name}: {file.path} has no such number in [parameters]. {hint}".strip())
    if parts := file.fixed_parts_using(file.dependents(name)):
        raise InputError(f"--parameter {name}: a diagram can vary only f and g, but {parts[0]} depends on it too")
    return name


def build(
    file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False, varied: tuple[str, float] | None = None
) -> Problem:
    """The map and g. `varied` names a parameter to make a Constant, with its first value; stated slopes then lapse."""
    with file.at("equation"):
        if "f" not in file.formulas:
            raise InputError('f is missing. Add a line such as f = "9*u + atan(u)" under [equation]')
    V = function_space(file, comm, allow_slits)
    names = Names(file, V.mesh, varied and varied[0])
    if varied and names.constant is not None:
        names.constant.value = varied[1]
    g, diffusion, boundary = names.field("g"), names.field("diffusion"), names.value("equation", "boundary")
    names.value("equation", "f", ufl.Coefficient(V))  # so that its errors are placed once
    slopes = None if varied else file.slopes
    try:
        F = FlatMap(
            V,
            lambda _, u: names.value("equation", "f", u),
            slopes,
            u_range=file.u_range,
            boundary=boundary,
            diffusion=diffusion,
        )
    except InputError as error:
        # The map's messages begin with the name of the part at fault.
        keys = [key for key in ("slopes", "u_range", "boundary", "diffusion") if key in str(error)[:15]]
        with file.at("domain", file.shape) if isinstance(error, MeshError) else file.at("equation", [*keys, "f"][0]):
            raise
    if g is not None:
        with file.at("equation", "g"):
            Field(g, V.mesh, "g").values(F._state().space.quadrature)
    return Problem(F, 0.0 if g is None else g, names.constant)
