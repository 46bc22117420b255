"""The mesh that a problem file describes, with the names of its parts."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from ..formulas.parser import suggestion
from ..meshes.background import Background, with_background
from ..meshes.facets import boundary_facets, sides
from ..meshes.groups import MeshData
from ..meshes.reading import MOST_DOUBLINGS, Allowed, read_for_degree
from ..meshes.regular import regular_mesh, symmetric_mesh, tensor_mesh
from ..meshes.transfer import MANY_CELLS
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.memory import check_fits, memory_of
from ..support.parallel import anywhere
from ..support.signals import long_call
from .file import CELLS, SHAPES, ProblemFile

#: The names of the lower and the upper side of a built-in shape, along each axis.
_SIDES = ("left", "right"), ("bottom", "top"), ("back", "front")
#: A cell smaller than this fraction of its coordinates loses too many digits to cancellation.
_FINEST = 1e-10
#: Integrals leave the range of a float on a domain longer than this, or on cells shorter than its reciprocal.
_LARGEST = 1e30
#: By the dimension, a mesh that the program chooses starts with about so many bricks. Along one axis it has at most so
#: many pairs of them.
_FIRST_BRICKS, _MOST_FIRST_PAIRS = {1: 32, 2: 36, 3: 64}, 32


@dataclass(frozen=True)
class Domain:
    """A mesh with its named parts. `parts[dim][name]` holds this rank's entities in a part, by its name or number."""

    mesh: mesh.Mesh
    parts: dict[int, dict[str, Array]]

    def _kind(self, dim: int) -> str:
        return "regions" if dim == self.mesh.topology.dim else "parts of its boundary"

    def listing(self, dim: int) -> str:
        """A sentence for an error message that lists the mesh's parts of this dimension."""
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
        """The local cells of the named region. Raises if the region is unknown, or empty on all ranks. Collective."""
        return self._members(self.mesh.topology.dim, name)

    def facets(self, name: str) -> Array:
        """The local facets of the named part. Raises if the part is unknown, or empty on all ranks. Collective."""
        return self._members(self.mesh.topology.dim - 1, name)


def corners_of(file: ProblemFile) -> tuple[list[list[object]], Array]:
    """Return the lower and the upper corner of a built-in shape, as they are written and as numbers."""
    shape = file.shape
    dim = SHAPES[shape]
    example = "[0, 1]" if dim == 1 else str([[0] * dim, [1] * dim])
    ends = file.entries("domain", shape, file.domain[shape], 2, example)
    ends = [[end] if dim == 1 else file.entries("domain", shape, end, dim, example) for end in ends]
    lo, hi = np.array([[file.number("domain", shape, value) for value in end] for end in ends])
    with file.at("domain", shape):
        if not (lo < hi).all():
            raise InputError(f"give the lower corner and then the upper one, as in {shape} = {example}")
    return ends, np.array([lo, hi])


def _built_in(file: ProblemFile, comm: MPI.Comm) -> mesh.Mesh:
    """Mesh the file's interval, rectangle or box, after checking its corners and the number and size of its cells."""
    shape, dim, (lo, hi) = file.shape, SHAPES[file.shape], corners_of(file)[1]
    given = _first_counts(hi - lo) if file.chooses_mesh else file.domain["cells"]
    simplex = file.domain.get("cell", CELLS[shape][0]) == CELLS[shape][0]
    counts = file.entries("domain", "cells", given, dim, str([32] * dim)) if isinstance(given, list) else [given] * dim
    counts = [file.whole("cells", count, 1) * 2 ** min(file.refine, MOST_DOUBLINGS) for count in counts]
    with file.at("domain", "refine" if file.refine else "cells"):
        count = (math.factorial(dim) if simplex else 1) * math.prod(float(min(n, 2**MOST_DOUBLINGS)) for n in counts)
        check_fits(count, dim, simplex, file.degree, memory_of(comm))
    with file.at("domain", shape):
        least = np.maximum(_FINEST * np.maximum(abs(lo), abs(hi)), 1 / _LARGEST)
        if ((hi - lo) / counts < least).any() or max(hi - lo) > _LARGEST:
            raise InputError("cells of this size cannot be computed with in double precision. Shift or rescale x")
    with long_call(count > MANY_CELLS):
        create = tensor_mesh if not simplex else symmetric_mesh if file.chooses_mesh and dim > 1 else regular_mesh
        domain = create(comm, lo, hi, counts)
    return with_background(domain, Background(provisional=True)) if file.chooses_mesh else domain


def _first_counts(lengths: Array) -> list[int]:
    """The divisions along each axis of a mesh that is only a start: even numbers, for cells of about equal sides."""
    side = (math.prod(lengths) / _FIRST_BRICKS[len(lengths)]) ** (1 / len(lengths))
    return [2 * int(np.clip(round(length / side / 2), 1, _MOST_FIRST_PAIRS)) for length in lengths]


def _with_sides(domain: mesh.Mesh) -> Domain:
    """The domain of a built-in shape, with the sides of its bounding box as named parts."""
    dim = domain.topology.dim
    outer = boundary_facets(domain.topology)
    parts = {name: side for axis in range(dim) for name, side in zip(_SIDES[axis], sides(domain, outer, axis))}
    return Domain(domain, {dim - 1: parts})


def _with_groups(data: MeshData) -> Domain:
    """The domain of a mesh file, with each physical group as a part under its name and under its number."""
    parts: dict[int, dict[str, Array]] = {}
    for key, name in data.names.items():
        if name:  # the groups of one name and one dimension are one part
            named = parts.setdefault(key.dim, {})
            named[name] = np.union1d(named.get(name, data.members[key]), data.members[key])
    for key, members in data.members.items():
        parts.setdefault(key.dim, {}).setdefault(str(key.tag), members)
    return Domain(data.mesh, parts)


def domain_of(file: ProblemFile, comm: MPI.Comm, allow_slits: bool = False) -> Domain:
    """Build or read the mesh of the file's [domain] table. Its parts are found only if the file refers to any."""
    if file.shape != "mesh":
        built = _built_in(file, comm)
        return _with_sides(built) if file.names_parts else Domain(built, {})
    path = file.mesh_path
    with file.at("domain", "mesh"):
        allowed = Allowed(slits=allow_slits or file.allow_slits, closed=file.allows_closed)
        domain, data = read_for_degree(
            path, comm, file.refine, allowed, file.degree, file.names_parts, file.script_constants
        )
    return Domain(domain, {}) if data is None else _with_groups(data)
