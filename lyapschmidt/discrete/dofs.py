"""The unknowns that are not on the boundary, and how vectors of them move between NumPy, PETSc and DOLFINx."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem, la, mesh
from petsc4py import PETSc

from ..arrays import Array
from ..errors import MeshError
from ..parallel import lasting, offset, total

#: The batch of vectors worked on together holds about this many numbers on each rank.
_BATCH_ENTRIES = 300_000


def boundary_facets(topology: mesh.Topology) -> Array:
    """The facets, ghosts included, that belong to one cell of the whole mesh.

    DOLFINx's `exterior_facet_indices` also lists the points between ranks of a 1D mesh with no ghost cells.
    """
    dim = topology.dim
    topology.create_connectivity(dim, dim - 1)
    topology.create_connectivity(dim - 1, dim)
    of_cells, counts = topology.connectivity(dim, dim - 1), la.vector(topology.index_map(dim - 1), dtype=np.int32)
    owned = of_cells.array[: of_cells.offsets[topology.index_map(dim).size_local]]
    counts.array[:] = np.bincount(owned, minlength=len(counts.array))
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return np.flatnonzero(counts.array == 1).astype(np.int32)


class FreeDofs:
    """Numbers the free dofs. A vector is the array of those that this rank owns; several are stacked as rows."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.comm = comm = lasting(V.mesh.comm)
        PETSc.garbage_cleanup(comm)
        index_map, topology = V.dofmap.index_map, V.mesh.topology
        fixed = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
        fixed[fem.locate_dofs_topological(V, topology.dim - 1, boundary_facets(topology))] = True
        self.boundary = np.flatnonzero(fixed)
        self.owned = np.flatnonzero(~fixed[: index_map.size_local])
        self.local_size = len(self.owned)
        self.size = int(comm.allreduce(self.local_size))
        if self.size == index_map.size_global:
            raise MeshError("the mesh is a closed curve or surface: it has no boundary on which to set u")
        if self.size == 0:
            raise MeshError("the mesh has no interior node, so there is no unknown: refine it, or raise the degree")

        numbers = la.vector(index_map, dtype=np.int64)
        numbers.array[:] = -1
        numbers.array[self.owned] = offset(comm, self.local_size) + np.arange(self.local_size)
        numbers.scatter_forward()
        self.numbers = numbers.array.astype(PETSc.IntType)
        """The global number of each of V's local dofs; -1 on the boundary."""

        ghosts = index_map.size_local + np.flatnonzero(self.numbers[index_map.size_local :] >= 0)
        self.padded_size = self.local_size + len(ghosts) + 1
        self.slots = np.full(len(fixed), self.padded_size - 1)
        """Where each of V's local dofs stands in a padded vector: owned dofs, ghosts, and one zero for the boundary."""
        self.slots[np.concatenate([self.owned, ghosts])] = np.arange(self.padded_size - 1)

        self._input = PETSc.Vec().createMPI((self.local_size, self.size), comm=comm)
        self._output = self._input.duplicate()
        self._ghosts = PETSc.Vec().createSeq(len(ghosts), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(self.numbers[ghosts], comm=PETSc.COMM_SELF)
        self._exchange = PETSc.Scatter().create(self._input, wanted, self._ghosts, None)
        self._blank = fem.Function(V)

    @property
    def layout(self) -> tuple[int, int]:
        """The local and global sizes, as PETSc takes them."""
        return self.local_size, self.size

    def batches(self, count: int, width: int = 1) -> list[slice]:
        """Split `count` items of `width` vectors each into batches of bounded memory, alike on all ranks."""
        step = max(1, _BATCH_ENTRIES * self.comm.size // (self.size * max(width, 1)))
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def apply(self, operation: Callable[[Any, Any], object], rows: Array) -> Array:
        """Call a PETSc operation (input Vec, output Vec) on each row, without copying."""
        rows = np.ascontiguousarray(rows)
        results = np.empty_like(rows)
        for row, result in zip(rows, results):
            self._input.placeArray(row)
            self._output.placeArray(result)
            try:
                operation(self._input, self._output)
            finally:
                self._input.resetArray()
                self._output.resetArray()
        return results

    def gram(self, a: Array, b: Array) -> Array:
        """The dot product of each row of `a` with each row of `b`."""
        return total(self.comm, a @ np.swapaxes(b, -1, -2))

    def dots(self, a: Array, b: Array) -> Array:
        """The dot products of corresponding rows."""
        return total(self.comm, np.vecdot(a, b))

    def padded(self, rows: Array) -> Array:
        """The rows with their ghost values and the boundary's zero."""
        result = np.empty((len(rows), self.padded_size))
        result[:, : self.local_size] = rows
        result[:, -1] = 0.0
        for row in result if self.comm.size > 1 else ():
            self._swap(row, PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return result

    def folded(self, padded: Array) -> Array:
        """Add the ghost entries of padded rows to their owners', and drop the padding."""
        for row in padded if self.comm.size > 1 else ():
            self._swap(row, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return padded[:, : self.local_size]

    def _swap(self, row: Array, combine: Any, direction: Any) -> None:
        self._input.placeArray(row[: self.local_size])
        self._ghosts.placeArray(row[self.local_size : -1])
        ends = (self._input, self._ghosts)
        self._exchange.scatter(*(ends if direction == PETSc.ScatterMode.FORWARD else ends[::-1]), combine, direction)
        self._input.resetArray()
        self._ghosts.resetArray()

    def blank(self) -> fem.Function:
        """A Function that is zero. A copy shares its communicators, where a new Function would take two more."""
        return self._blank.copy()

    def function(self, vector: Array, lift: fem.Function | None = None, name: str = "u") -> fem.Function:
        """The Function that has these values on the free dofs and is zero on the boundary, plus the lift."""
        u = self.blank() if lift is None else lift.copy()
        u.name = name
        u.x.array[self.owned] += vector
        u.x.scatter_forward()
        return u
