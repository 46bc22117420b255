"""The mesh that a problem file describes, with the names of its parts."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from ..formulas.parser import suggestion
from ..meshes.facets import boundary_facets, sides
from ..meshes.groups import MeshData
from ..meshes.reading import Allowed, read_for_degree
from ..meshes.regular import regular_mesh
from ..meshes.transfer import MANY_CELLS
from ..support.arguments import as_path
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.memory import check_fits, memory_of
from ..support.parallel import anywhere
from ..support.signals import long_call
from .file import SHAPES, ProblemFile

#: The sides of a built-in shape, along each axis.
_SIDES = ("left", "right"), ("bottom", "top"), ("back", "front")
#: Cells below this share of their coordinates lose too many digits, and beyond these sizes their integrals overflow.
_FINEST, _SMALLEST, _LARGEST = 1e-10, 1e-30, 1e30
#: Far beyond any memory. Doublings and counts are capped here, so that the number of cells stays a float.
_MOST_DOUBLINGS, _MOST_CELLS = 60, 1e90


@dataclass(frozen=True)
class Domain:
    """A mesh, with this rank's entities in each part: by their dimension, then by the part's name or number."""

    mesh: mesh.Mesh
    parts: dict[int, dict[str, Array]]

    def _kind(self, dim: int) -> str:
        return "regions" if dim == self.mesh.topology.dim else "parts of its boundary"

    def listing(self, dim: int) -> str:
        """A sentence with the names that the mesh has."""
        if not self.parts.get(dim):
            return f"The mesh names no {self._kind(dim)}: in gmsh, put them in physical groups"
        return f"The mesh has these {self._kind(dim)}, by name or number: {', '.join(self.parts[dim])}"

    def _members(self, dim: int, name: str) -> Array:
        parts = self.parts.get(dim, {})
        if name not in parts:
            other = next((other for other, names in self.parts.items() if name in names), None)
            hint = suggestion(name, parts) if other is None else f" That is among the {self._kind(other)}."
            empty = ". gmsh drops a group that holds nothing" * bool(parts)
            raise InputError(f"there is no {name} among the {self._kind(dim)}.{hint} {self.listing(dim)}{empty}")
        if not anywhere(self.mesh.comm, len(parts[name])):
            raise InputError(f"the group {name} has no part in the mesh. In gmsh, check what it holds")
        return parts[name]

    def cells(self, name: str) -> Array:
        """Those of a region. Collective."""
        return self._members(self.mesh.topology.dim, name)

    def facets(self, name: str) -> Array:
        """Those of a part of the boundary. Collective."""
        return self._members(self.mesh.topology.dim - 1, name)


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
    counts = [file.whole("cells", count, 1) * 2 ** min(file.refine, _MOST_DOUBLINGS) for count in counts]
    with file.at("domain", "refine" if file.refine else "cells"):
        count = math.factorial(dim) * math.prod(float(min(n, _MOST_CELLS)) for n in counts)
        check_fits(count, dim, True, file.degree, memory_of(comm))
    with file.at("domain", shape):
        least = np.maximum(_FINEST * np.maximum(abs(lo), abs(hi)), _SMALLEST)
        if ((hi - lo) / counts < least).any() or max(hi - lo) > _LARGEST:
            raise InputError("cells of this size cannot be computed with in double precision. Shift or rescale x")
    with long_call(count > MANY_CELLS):
        return regular_mesh(comm, lo, hi, counts)


def _with_sides(domain: mesh.Mesh) -> Domain:
    dim, outer = domain.topology.dim, boundary_facets(domain.topology)
    parts = {name: side for axis in range(dim) for name, side in zip(_SIDES[axis], sides(domain, outer, axis))}
    return Domain(domain, {dim - 1: parts})


def _with_groups(data: MeshData) -> Domain:
    parts: dict[int, dict[str, Array]] = {}
    for key, name in data.names.items():
        if name:  # the groups of one name and one dimension are one part
            named = parts.setdefault(key.dim, {})
            named[name] = np.union1d(named.get(name, data.members[key]), data.members[key])
    for key, members in data.members.items():
        parts.setdefault(key.dim, {}).setdefault(str(key.tag), members)
    return Domain(data.mesh, parts)


def domain_of(file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False) -> Domain:
    """What [domain] describes. Its parts are looked for only if the file names any."""
    if file.shape != "mesh":
        built = _built_in(file, comm)
        return _with_sides(built) if file.names_parts else Domain(built, {})
    with file.at("domain", "mesh"):
        if not isinstance(name := file.domain["mesh"], str):
            raise InputError('this must be a file name in quotes, as in mesh = "domain.msh"')
        path = file.path.parent / as_path(name.replace("\\", "/"))
        allowed = Allowed(slits=allow_slits or file.allow_slits, closed=file.allows_closed)
        domain, data = read_for_degree(path, comm, file.refine, allowed, file.degree, file.names_parts)
    return Domain(domain, {}) if data is None else _with_groups(data)
