"""Meshes and Functions between rank 0's arrays and DOLFINx. Values go cell by cell, so any partition can take them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from ..arrays import Array
from .cells import Cells, lagrange


def distribute(comm: MPI.Comm, cells: Cells | None) -> mesh.Mesh:
    """The mesh of rank 0's cells."""
    shape, order, variant, gdim = comm.bcast(cells and (cells.shape, cells.order, cells.variant, cells.x.shape[1]))
    element = basix.ufl.element("P", shape, order, basix.LagrangeVariant(variant), shape=(gdim,))
    if cells is None:
        return mesh.create_mesh(comm, np.empty((0, lagrange(shape, order).dim), np.int64), element, np.empty((0, gdim)))
    return mesh.create_mesh(comm, cells.nodes, element, cells.x)


def _owned_cells(domain: mesh.Mesh) -> slice:
    return slice(domain.topology.index_map(domain.topology.dim).size_local)


def _gathered(comm: MPI.Comm, local: Array) -> Array:
    return np.concatenate(comm.gather(local) or [local[:0]])


def gather_cells(domain: mesh.Mesh) -> Cells:
    """The whole mesh on rank 0, with no cells on the other ranks."""
    geometry, comm = domain.geometry, domain.comm
    nodes, index_map = geometry.dofmaps[0][_owned_cells(domain)], geometry.index_map()
    nodes = index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    x = _gathered(comm, geometry.x[: index_map.size_local, : geometry.dim])
    order = geometry.cmaps[0].degree
    variant = geometry.cmaps[0].variant if order > 2 else basix.LagrangeVariant.equispaced
    return Cells(domain.topology.cell_name(), order, x, _gathered(comm, nodes), int(variant))


def gather_values(u: fem.Function) -> Array:
    """On rank 0, u's coefficients by cell, node and component, for the cells of `gather_cells`."""
    V = u.function_space
    return _gathered(V.mesh.comm, u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[_owned_cells(V.mesh)]])


def scatter_values(u: fem.Function, values: Array | None) -> fem.Function:
    """Fill a Function on a mesh from `distribute` with rank 0's values, given as `gather_values` returns them."""
    V = u.function_space
    wanted = V.mesh.comm.gather(V.mesh.topology.original_cell_index)
    local = V.mesh.comm.scatter(None if values is None or wanted is None else [values[cells] for cells in wanted])
    u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list] = local
    u.x.scatter_forward()
    return u
