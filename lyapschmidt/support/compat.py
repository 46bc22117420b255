"""The differences between DOLFINx 0.9, 0.10 and 0.11, and between builds of PETSc."""

import traceback
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, mesh
from petsc4py import PETSc

from .arrays import Array
from .parallel import offset

_MOST_CELLS_AT_A_POINT = 2
#: The MPI tag of the messages by which DOLFINx's ranks find their neighbours.
_TAG = 1202
#: Debian 13's petsc4py, of version 3.22, does not yet offer PETSc's assembly from coordinate lists.
_HAS_COO = hasattr(PETSc.Mat, "setValuesCOO")


def cell_nodes(domain: mesh.Mesh) -> Array:
    """Return the geometry's dofmap, which lists for each cell its rows of `geometry.x`."""
    geometry = domain.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def create_mesh(
    comm: MPI.Comm,
    nodes: Array,
    x: Array,
    element: basix.ufl._ElementBase,
    partition: Callable[..., object] | None = None,
    ghosts: bool = False,
) -> mesh.Mesh:
    """Create a mesh from arrays. DOLFINx's arguments keep their names between versions, but not their order.

    Unless a partitioner is given, intervals always get ghost cells, or `ds` would take in the points between ranks.
    """
    if comm.size == 1:
        partition = None
    elif partition is None and (ghosts or element.cell_type == basix.CellType.interval):
        try:
            partition = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, _MOST_CELLS_AT_A_POINT)
        except TypeError:  # before 0.11
            partition = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet)
    return mesh.create_mesh(comm, nodes, x=x, e=element, partitioner=partition)


class Numbered(NamedTuple):
    """One rank's part of a mesh that is already partitioned and numbered.

    The last `len(owners)` nodes are ghosts, which belong to those ranks. Their global numbers follow on from the
    numbers of this rank's own nodes.
    """

    cells: Array
    x: Array
    owners: Array
    originals: tuple[Array, Array] | None = None
    """The numbers that the cells and the nodes had in the input, if they have been renumbered."""


def takes_numbered_meshes() -> bool:
    """Say whether `numbered_mesh` is known to work. The constructors that it calls change with each version."""
    return dolfinx.__version__.startswith("0.11.")


def numbered_mesh(comm: MPI.Comm, element: basix.ufl._ElementBase, part: Numbered) -> mesh.Mesh:
    """Create a mesh of first-order cells that keeps the given partition and numbering."""
    cells, x, owners, originals = part
    owned = len(x) - len(owners)
    numbers = offset(comm, owned) + np.arange(len(x), dtype=np.int64)
    nodes = cpp.common.IndexMap(comm, owned, numbers[owned:], owners, _TAG)
    cell_map = cpp.common.IndexMap(comm, len(cells))
    vertices = graph.adjacencylist(cells)._cpp_object
    of_cells, of_nodes = originals or (np.arange(*cell_map.local_range, dtype=np.int64), numbers)
    cell_type = mesh.to_type(element.cell_type.name)
    topology = cpp.mesh.Topology(cell_type, nodes, cell_map, vertices, of_cells)
    geometry = mesh.create_geometry(nodes, cells, fem.coordinate_element(element.basix_element), x, of_nodes)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element))


def interpolation_points(V: fem.FunctionSpace) -> Array:
    """Return the points of the reference cell at which V interpolates."""
    return V.element.basix_element.points


def partitioner(owners: Callable[[MPI.Comm, int, Array], Array]) -> Callable[..., object]:
    """Wrap a function that gives the rank of each cell from its vertices as a partitioner for DOLFINx."""

    def partition(comm: MPI.Comm, parts: int, kinds: list[mesh.CellType], cells: list[Array]) -> object:
        vertices = cells[0].reshape(-1, len(basix.geometry(basix.CellType[kinds[0].name])))
        ranks = graph.adjacencylist(owners(comm, parts, vertices).astype("int32")[:, None])
        return getattr(ranks, "_cpp_object", ranks)

    return partition


def in_place() -> Callable[..., object]:
    """Return a partitioner that leaves each cell on the rank that gives it."""
    return partitioner(lambda comm, _, cells: np.full(len(cells), comm.rank))


class _AlwaysTrue(np.ndarray):
    """An array for DOLFINx 0.9, which tests whether it was given constants by their truth value."""

    def __bool__(self) -> bool:
        return True


def packed_constants(form: fem.Form) -> Array:
    """Return the present values of a form's Constants, as assembly takes them. In 0.9 only C++ gives them."""
    return np.array(cpp.fem.pack_constants(form._cpp_object)).view(_AlwaysTrue)


def has_mumps() -> bool:
    """Say whether PETSc was built with MUMPS. Spack leaves it out by default."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def option_was_read(name: str) -> bool:
    """Say whether PETSc has read this option from its database. An older petsc4py cannot tell, and gives True."""
    database = PETSc.Options()
    return not hasattr(database, "used") or bool(database.used(name))


def is_condition_on(V: fem.FunctionSpace, condition: fem.DirichletBC) -> bool:
    """Say whether a Dirichlet condition was made for V. Some versions give its space as the C++ object."""
    return bool(V._cpp_object.contains(getattr(condition.function_space, "_cpp_object", condition.function_space)))


def is_complex(condition: fem.DirichletBC) -> bool:
    """Say whether a condition has complex values. Only the class of its C++ object tells that in every version."""
    return "complex" in type(condition._cpp_object).__name__


def is_arity_mismatch(error: BaseException) -> bool:
    """Say whether an error comes from UFL's check of linearity. With 0.9, that check may fail as it words its error."""
    return traceback.extract_tb(error.__traceback__)[-1].filename.endswith("check_arities.py")


def release_dispatch_caches() -> None:
    """Let go of the meshes that UFL's algorithms have seen, which Python 3.13.0 and 3.13.1 would keep for ever.

    There a `singledispatchmethod` holds on to each object on which it was called. Each mesh holds some of MPI's few
    thousand communicators, and once those are used up MUMPS writes out of bounds.
    """
    classes = [ufl.corealg.dag_traverser.DAGTraverser] if hasattr(ufl.corealg, "dag_traverser") else []
    while classes:
        for method in vars(one := classes.pop()).values():
            getattr(method, "_method_cache", {}).clear()
        classes += one.__subclasses__()


def coordinate_assembler(A: PETSc.Mat, rows: Array, columns: Array) -> Callable[[Array], PETSc.Mat]:
    """Return a collective function that makes a new matrix from one value for each (row, column). Collective.

    A is an empty matrix of the wanted size and type. Values at the same place add up, and a negative index is ignored.
    """
    if _HAS_COO:
        A.setPreallocationCOO(rows, columns)

        def by_coordinates(values: Array) -> PETSc.Mat:
            A.setValuesCOO(values)
            return A.copy()

        return by_coordinates

    def entry_by_entry(values: Array) -> PETSc.Mat:
        if A.assembled:
            A.zeroEntries()
        A.setValuesRCV(rows[:, None], columns[:, None], values[:, None], addv=True)
        A.assemble()
        return A.copy()

    A.setUp()
    return entry_by_entry
