"""Meshes and Functions between rank 0's arrays and DOLFINx. Values go cell by cell, so any partition can take them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem, mesh

from ..support.arrays import Array
from ..support.compat import Numbered, cell_nodes, create_mesh, numbered_mesh, takes_numbered_meshes
from ..support.signals import long_call
from .cells import EQUISPACED, Cells, change_of_basis, lagrange

#: Sharing out this many cells takes seconds.
MANY_CELLS = 1e6
#: On one rank, this many cells are numbered here. DOLFINx would take a third of a second, and ten times as long.
WORTH_NUMBERING = 100_000
#: Nodes are placed on a grid with 2 to this power steps along an axis, so that three such numbers fit in 64 bits.
_BITS = 21


def distribute(comm: MPI.Comm, cells: Cells | None) -> mesh.Mesh:
    """The mesh of rank 0's cells."""
    shape, order, variant, gdim, count = comm.bcast(
        cells and (cells.shape, cells.order, cells.variant, cells.x.shape[1], len(cells.nodes))
    )
    element = basix.ufl.element("P", shape, order, basix.LagrangeVariant(variant), shape=(gdim,))
    if cells and comm.size == 1 and order == 1 and count >= WORTH_NUMBERING and takes_numbered_meshes():
        with long_call(count > MANY_CELLS):
            return numbered_mesh(comm, element, _along_a_curve(cells))
    nodes, x = (
        (np.empty((0, lagrange(shape, order).dim), np.int64), np.empty((0, gdim)))
        if cells is None
        else (cells.nodes, cells.x)
    )
    with long_call(count > MANY_CELLS):
        return create_mesh(comm, nodes, x, element)


def _along_a_curve(cells: Cells) -> Numbered:
    """The nodes and the cells in the order of Morton's curve, which keeps neighbours close in memory."""
    used = np.flatnonzero(np.bincount(cells.nodes.ravel()))
    x = cells.x[used] - cells.x[used].min(axis=0)
    steps, keys = (x / x.max() * (2**_BITS - 1)).astype(np.int64), np.zeros(len(used), dtype=np.int64)
    for bit in reversed(range(_BITS)):
        for column in steps.T:
            keys = keys << 1 | column >> bit & 1
    nodes = used[np.argsort(keys, kind="stable")]
    numbers = np.empty(len(cells.x), dtype=np.int32)
    numbers[nodes] = np.arange(len(nodes))
    renumbered = numbers[cells.nodes]
    order = np.argsort(renumbered.min(axis=1), kind="stable")
    return Numbered(renumbered[order], cells.x[nodes], np.empty(0, dtype=np.int32), (order, nodes))


def nodal_variant(element: ufl.AbstractFiniteElement) -> int:
    """The variant of a Lagrange element if its coefficients are values at nodes, and else one for which they are."""
    if element.degree <= 2:
        return EQUISPACED
    nodal = element.basix_element.interpolation_is_identity
    return int(element.basix_element.lagrange_variant if nodal else basix.LagrangeVariant.gll_warped)


def _owned_cells(domain: mesh.Mesh) -> slice:
    return slice(domain.topology.index_map(domain.topology.dim).size_local)


def _gathered(comm: MPI.Comm, local: Array) -> Array:
    return np.concatenate(comm.gather(local) or [local[:0]])


def gather_cells(domain: mesh.Mesh) -> Cells:
    """The whole mesh on rank 0, with no cells on the other ranks."""
    geometry, comm = domain.geometry, domain.comm
    nodes, index_map = cell_nodes(domain)[_owned_cells(domain)], geometry.index_map()
    nodes = index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    x = _gathered(comm, geometry.x[: index_map.size_local, : geometry.dim])
    element, shape = domain.ufl_domain().ufl_coordinate_element(), domain.topology.cell_name()
    variant = nodal_variant(element)
    standard_order = np.argmax(change_of_basis(element.basix_element, lagrange(shape, element.degree, variant)), axis=1)
    return Cells(shape, element.degree, x, _gathered(comm, nodes[:, standard_order]), variant)


def gather_values(u: fem.Function, element: FiniteElement) -> Array:
    """On rank 0, u's coefficients in a nodal element by cell, node and component, for the cells of `gather_cells`."""
    V = u.function_space
    values = u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[_owned_cells(V.mesh)]]
    return _gathered(V.mesh.comm, change_of_basis(V.element.basix_element, element) @ values)


def gather_by_cell(domain: mesh.Mesh, rows: Array) -> Array:
    """On rank 0, the rows that the ranks have for their cells, in the order of `gather_cells`."""
    return _gathered(domain.comm, rows[_owned_cells(domain)])


def scatter_by_cell(domain: mesh.Mesh, rows: Array | None) -> Array:
    """The rows for this rank's cells, ghosts included, of a mesh from `distribute`. Rank 0 has them all."""
    wanted = domain.comm.gather(domain.topology.original_cell_index)
    return domain.comm.scatter(None if rows is None or wanted is None else [rows[cells] for cells in wanted])


def scatter_values(u: fem.Function, values: Array | None) -> fem.Function:
    """Fill a Function on a mesh from `distribute` with rank 0's values, given as `gather_values` returns them."""
    V = u.function_space
    u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list] = scatter_by_cell(V.mesh, values)
    u.x.scatter_forward()
    return u
