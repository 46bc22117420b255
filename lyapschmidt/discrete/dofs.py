"""The unknowns, and how vectors of them move between NumPy, PETSc and DOLFINx."""

import functools
import operator
from collections.abc import Callable

import basix
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..kernels.sparse import WIDTHS
from ..support.arrays import Array, Values, vecdot
from ..support.compat import release_dispatch_caches
from ..support.errors import MeshError
from ..support.parallel import extent, lasting, offset, total
from .components import Components
from .periodic import Images

#: A batch of vectors that are processed together holds about this many numbers on each rank.
_BATCH_ENTRIES = 300_000
#: With more unknowns than this on a rank, memory comes first: fewer vectors form a batch, and less is cached.
_LONG = 600_000


def dofs_of(V: fem.FunctionSpace) -> int:
    """Return the dimension of a space, boundary included."""
    return int(V.dofmap.index_map.size_global * V.dofmap.index_map_bs)


class FreeDofs:
    """The numbering of the free dofs, which are the unknowns: all but the Dirichlet dofs and the periodic copies.

    A vector is the array of the n free dofs that this rank owns, and m vectors are stacked with shape (m, n). A
    *padded* vector has the ghost dofs appended, and one zero that stands for all the Dirichlet dofs. In a system, a
    vector has each unknown in a unit of its own, and a Function has the user's units.
    """

    def __init__(self, components: Components, fixed_dofs: Array, images: Images | None) -> None:
        self.components, V = components, components.V
        self.units: Array | float = 1.0
        """The unit of a vector's entry at each of V's local dofs."""
        self.comm = comm = lasting(V.mesh.comm)
        PETSc.garbage_cleanup(comm)
        release_dispatch_caches()
        self.periodic = images is not None
        numbers = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=np.int64)
        numbers.array[:] = 0
        numbers.array[fixed_dofs] = 1
        numbers.scatter_reverse(la.InsertMode.add)  # a condition may have been given on a ghost alone
        fixed = numbers.array[: components.owned] > 0
        self.owned = np.flatnonzero(~fixed) if images is None else np.setdiff1d(np.flatnonzero(~fixed), images.copies)
        self.local_size = len(self.owned)
        self.size = int(comm.allreduce(self.local_size))
        if self.size == 0:
            raise MeshError("the mesh has no interior node, so there is no unknown: refine it, or raise the degree")

        first = offset(comm, self.local_size)
        numbers.array[:] = -1
        numbers.array[self.owned] = first + np.arange(self.local_size)
        if images is not None:
            images.number_copies(numbers, fixed)
        numbers.scatter_forward()
        self.numbers = numbers.array.astype(PETSc.IntType)
        """For each of V's local dofs, the global number of its free dof, or -1 at a Dirichlet dof."""
        self.boundary = np.flatnonzero(self.numbers < 0)

        foreign = (self.numbers >= first + self.local_size) | ((self.numbers >= 0) & (self.numbers < first))
        ghosts, places = np.unique(self.numbers[foreign], return_inverse=True)
        self.padded_size = self.local_size + len(ghosts) + 1
        self.slots = self.numbers.astype(np.intp) - first
        """For each of V's local dofs, its index in a padded vector."""
        self.slots[foreign] = self.local_size + places
        self.slots[self.boundary] = self.padded_size - 1

        self.cell_nodes, self.node_slots = self.slots.astype(np.int32)[components.cell_dofs[0]], self.slots[None, :0]
        """For each cell, the indices of its nodes in one unknown's values. In a system, the slots at each node."""
        if components.count > 1 and components.alike:
            self.cell_nodes, node_dofs = components.nodes()
            self.node_slots = self.slots[node_dofs]

        self._idle = [PETSc.Vec().createMPI(self.layout, comm=comm)]
        """The Vecs that wrap no array at present."""
        self._ghosts = PETSc.Vec().createSeq(len(ghosts), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(ghosts, comm=PETSc.COMM_SELF)
        self._exchange = PETSc.Scatter().create(self._idle[0], wanted, self._ghosts, None)
        self._blank = fem.Function(V)
        self.cycles = 0
        """The number of vectors to which any preconditioner or factorisation on these dofs has been applied."""

    @property
    def layout(self) -> tuple[int, int]:
        """The local and global sizes, as PETSc takes them."""
        return self.local_size, self.size

    @property
    def long(self) -> bool:
        """Whether vectors are so long that it pays to hold fewer of them."""
        return self.size > _LONG * self.comm.size

    def batches(self, count: int, width: int = 1) -> list[slice]:
        """Split `count` items of `width` vectors each into batches of bounded memory, alike on all ranks."""
        entries = max(self.size * max(width, 1) // self.comm.size, 1)
        together = WIDTHS[-1]  # a multigrid cycle reads each matrix once for this many vectors
        vectors = together if self.long else 2 * together
        step = max(1, _BATCH_ENTRIES // entries, min(together, vectors // max(width, 1)))
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def apply(self, operation: Callable[[PETSc.Vec, PETSc.Vec], object], rows: Array) -> Array:
        """Call a PETSc operation (input Vec, output Vec) on each row, without copying.

        The operation may itself call this method, as a Krylov solver does through its preconditioner.
        """
        rows = np.ascontiguousarray(rows)
        results = np.empty_like(rows)
        for row, result in zip(rows, results):
            given, image = self._wrap(row), self._wrap(result)
            try:
                operation(given, image)
            finally:
                self._unwrap(image)
                self._unwrap(given)
        return results

    def _wrap(self, v: Array) -> PETSc.Vec:
        """Return a Vec that shares the memory of a vector until `_unwrap`. Collective, since it may have to be made."""
        vec = self._idle.pop() if self._idle else PETSc.Vec().createMPI(self.layout, comm=self.comm)
        vec.placeArray(v)
        return vec

    def _unwrap(self, vec: PETSc.Vec) -> None:
        vec.resetArray()
        self._idle.append(vec)

    def gram(self, a: Array, b: Array) -> Array:
        """Return the Euclidean dot product of each row of `a` with each row of `b`, summed over the ranks."""
        return total(self.comm, a @ np.swapaxes(b, -1, -2))

    def dots(self, a: Array, b: Array) -> Array:
        """Return the Euclidean dot products of corresponding rows, summed over the ranks."""
        return total(self.comm, vecdot(a, b))

    def largest(self, v: Array) -> float:
        """Return the maximum norm of a vector. It is infinite if an entry is NaN."""
        return np.float64(extent(self.comm, np.where(np.isnan(v), np.inf, abs(v)))[1])

    def numbers_at_nodes(self) -> Array:
        """Return, with a row for each unknown, the global number of its free dof at each of `cell_nodes`, or -1."""
        numbers = np.full(self.padded_size, -1, dtype=PETSc.IntType)
        numbers[self.slots] = self.numbers
        return numbers[None] if self.components.count == 1 else numbers[self.node_slots]

    def spread(self, numbers: Values) -> Values:
        """Return the vector that has a number for each unknown, or that number if there is one unknown."""
        return self.components.spread(numbers, self.owned)

    def indicators(self) -> Array:
        """Return, for each unknown, the row that is 1 on its dofs and 0 on those of the others."""
        return np.array([self.spread(row) + self.zeros()[0] for row in np.eye(self.components.count)])

    def zeros(self) -> Array:
        """Return the vector 0, as one row."""
        return np.zeros((1, self.local_size))

    def padded(self, rows: Array) -> Array:
        """Return the rows as padded vectors, with the ghost values fetched from their owners."""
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

    def _swap(self, row: Array, combine: PETSc.InsertMode, direction: PETSc.ScatterMode) -> None:
        """Scatter a padded vector in place: forwards from the owners to the ghosts, or in reverse."""
        owned = self._wrap(row[: self.local_size])
        self._ghosts.placeArray(row[self.local_size : -1])
        ends = (owned, self._ghosts)
        self._exchange.scatter(*(ends if direction == PETSc.ScatterMode.FORWARD else ends[::-1]), combine, direction)
        self._unwrap(owned)
        self._ghosts.resetArray()

    @functools.cached_property
    def all_coordinates(self) -> Array:
        """The coordinates of V's local dofs, in three columns. In a Bernstein basis they are the control points."""
        if self.components.elements[0].interpolation_is_identity:
            return self.components.coordinates()
        columns = [self.blank() for _ in range(3)]
        for axis, column in enumerate(columns):
            column.interpolate(operator.itemgetter(axis))
        return np.column_stack([column.x.array for column in columns])

    def coordinates(self) -> Array:
        """Return the coordinates of the free dofs that this rank owns, with shape (n, 3)."""
        return self.all_coordinates[self.owned]

    def nodal_values(self, u: fem.Function) -> Array:
        """Return the values of u at this rank's nodes. In a basis like Bernstein's they are not its coefficients."""
        V, element = u.function_space, self.components.elements[0]
        if element.interpolation_is_identity:
            return u.x.array
        nodes = basix.create_lattice(element.cell_type, element.degree, basix.LatticeType.equispaced, True)
        return (u.x.array[V.dofmap.list] @ element.tabulate(0, nodes)[0, :, :, 0].T).ravel()

    def release_coordinates(self) -> None:
        """Drop the cached coordinates on a large mesh, to save memory. They are computed again on demand."""
        if self.long:
            vars(self).pop("all_coordinates", None)

    def blank(self) -> fem.Function:
        """Return a new zero Function. It is a copy, since `fem.Function(V)` would take two more MPI communicators."""
        return self._blank.copy()

    def vector(self, u: fem.Function, lift: fem.Function | None = None) -> Array:
        """Return the values of u - lift at the free dofs."""
        v = u.x.array[self.owned] - (0.0 if lift is None else lift.x.array[self.owned])
        return v / self.units[self.owned] if isinstance(self.units, np.ndarray) else v

    def function(self, vector: Array, lift: fem.Function | None = None, name: str = "u") -> fem.Function:
        """Return the Function lift + v, where v has these values on the free dofs and vanishes on the fixed ones."""
        u = self.blank() if lift is None else lift.copy()
        u.name = name
        u.x.array[:] += self.units * self.padded(vector[None])[0, self.slots]
        return u
