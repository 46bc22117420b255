"""Moving meshes and Functions between arrays on rank 0 and distributed DOLFINx objects.

Values are held cell by cell, so that they do not depend on the partition or on the numbering of the dofs.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem, mesh

from ..support.arrays import Array
from ..support.compat import Numbered, cell_nodes, create_mesh, numbered_mesh, takes_numbered_meshes
from ..support.parallel import lasting
from ..support.signals import long_call
from .cells import EQUISPACED, Cells, change_of_basis, lagrange

#: Building a distributed mesh of this many cells takes seconds.
MANY_CELLS = 1e6
#: On one rank, a mesh of this many cells or more is renumbered by `_in_morton_order`. At this size DOLFINx would take a
#: third of a second, which is ten times as long.
WORTH_NUMBERING = 100_000


def distribute(comm: MPI.Comm, cells: Cells | None) -> mesh.Mesh:
    """Build a distributed DOLFINx mesh from the cells on rank 0. The other ranks pass None. Collective."""
    header = cells and (cells.shape, cells.order, cells.variant, cells.x.shape[1], len(cells.nodes))
    shape, order, variant, gdim, count = lasting(comm).bcast(header)
    element = basix.ufl.element("P", shape, order, basix.LagrangeVariant(variant), shape=(gdim,))
    with long_call(count > MANY_CELLS):
        if cells is None:
            return create_mesh(comm, np.empty((0, lagrange(shape, order).dim), np.int64), np.empty((0, gdim)), element)
        if comm.size == 1 and order == 1 and count >= WORTH_NUMBERING and takes_numbered_meshes():
            return numbered_mesh(comm, element, _in_morton_order(cells))
        return create_mesh(comm, cells.nodes, cells.x, element)


def _in_morton_order(cells: Cells) -> Numbered:
    """Renumber the nodes and the cells along the Morton (Z-order) curve, which keeps neighbours close in memory."""
    used = np.flatnonzero(np.bincount(cells.nodes.ravel()))
    x = cells.x[used] - cells.x[used].min(axis=0)
    keys = np.zeros(len(used), dtype=np.int64)
    bits = np.iinfo(keys.dtype).bits // 3  # a key interleaves the bits of up to three coordinates
    steps = (x / x.max() * (2**bits - 1)).astype(np.int64)
    for bit in reversed(range(bits)):
        for column in steps.T:
            keys = keys << 1 | column >> bit & 1
    nodes = used[np.argsort(keys, kind="stable")]
    numbers = np.empty(len(cells.x), dtype=np.int32)
    numbers[nodes] = np.arange(len(nodes))
    renumbered = numbers[cells.nodes]
    order = np.argsort(renumbered.min(axis=1), kind="stable")
    return Numbered(renumbered[order], cells.x[nodes], np.empty(0, dtype=np.int32), (order, nodes))


def nodal_variant(element: ufl.AbstractFiniteElement) -> int:
    """A Lagrange variant whose coefficients are nodal values: the element's own if it is nodal, or else warped GLL.

    Up to degree 2 the result is always the equispaced variant.
    """
    if element.degree <= 2:
        return EQUISPACED
    nodal = element.basix_element.interpolation_is_identity
    return int(element.basix_element.lagrange_variant if nodal else basix.LagrangeVariant.gll_warped)


def _gathered(comm: MPI.Comm, local: Array) -> Array:
    """Concatenate the rows of all ranks on rank 0. The other ranks get an empty array."""
    return np.concatenate(comm.gather(local) or [local[:0]])


def gather_cells(domain: mesh.Mesh) -> Cells:
    """Gather the whole mesh on rank 0. The other ranks get a mesh with no cells. Collective."""
    index_map = domain.geometry.index_map()
    nodes = cell_nodes(domain)
    nodes = index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    x = _gathered(lasting(domain.comm), domain.geometry.x[: index_map.size_local, : domain.geometry.dim])
    element = domain.ufl_domain().ufl_coordinate_element()
    shape = domain.topology.cell_name()
    variant = nodal_variant(element)
    standard_order = np.argmax(change_of_basis(element.basix_element, lagrange(shape, element.degree, variant)), axis=1)
    return Cells(shape, element.degree, x, gather_by_cell(domain, nodes[:, standard_order]), variant)


def gather_values(u: fem.Function, element: FiniteElement) -> Array:
    """Gather on rank 0 the coefficients of u in a nodal element of the same degree. Collective.

    The result has shape (cells, nodes of a cell, components), with the cells in the order of `gather_cells`.
    """
    V = u.function_space
    values = u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
    return gather_by_cell(V.mesh, change_of_basis(V.element.basix_element, element) @ values)


def gather_by_cell(domain: mesh.Mesh, rows: Array) -> Array:
    """Gather on rank 0 an array's rows for the cells that each rank owns, in the order of the ranks. Collective."""
    return _gathered(lasting(domain.comm), rows[: domain.topology.index_map(domain.topology.dim).size_local])


def scatter_by_cell(domain: mesh.Mesh, rows: Array | None) -> Array:
    """Scatter rank 0's array, with a row for each cell, over a mesh from `distribute`, ghosts included. Collective."""
    wanted = lasting(domain.comm).gather(domain.topology.original_cell_index)
    return lasting(domain.comm).scatter(None if rows is None or wanted is None else [rows[cells] for cells in wanted])


def scatter_values(u: fem.Function, values: Array | None) -> fem.Function:
    """Fill a Function on a mesh from `distribute` with rank 0's values, given as `gather_values` returns them."""
    V = u.function_space
    u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list] = scatter_by_cell(V.mesh, values)
    u.x.scatter_forward()
    return u
