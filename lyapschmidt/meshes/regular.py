"""Regular meshes of intervals, rectangles and boxes."""

import itertools

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from ..support.arrays import Array
from ..support.compat import Numbered, cell_nodes, numbered_mesh, partitioner, takes_numbered_meshes
from ..support.parallel import lasting, offset
from .cells import SIMPLICES, Cells
from .transfer import distribute

#: A mesh is partitioned into slabs on up to this many ranks, provided that each slab is at least this many cells thick.
_MOST_SLABS, _THINNEST_SLAB = 8, 4


def regular_mesh(comm: MPI.Comm, lo: Array, hi: Array, counts: list[int]) -> mesh.Mesh:
    """The simplicial mesh that DOLFINx makes of the box from `lo` to `hi`, with `counts` divisions along the axes."""
    dim = len(counts)
    if dim == 1:
        # DOLFINx refuses a very short interval by an absolute tolerance.
        domain = mesh.create_unit_interval(comm, counts[0], ghost_mode=mesh.GhostMode.shared_facet)
        domain.geometry.x[:, 0] = lo + (hi - lo) * domain.geometry.x[:, 0]
        return domain
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    in_slabs = comm.size <= max(1, min(_MOST_SLABS, counts[-1] // _THINNEST_SLAB))
    if in_slabs and takes_numbered_meshes():
        return _stacked(comm, create(MPI.COMM_SELF, [np.zeros(dim), np.ones(dim)], [1] * dim), lo, hi, counts)
    corners = [np.zeros(dim), (hi - lo) / max(hi - lo)]
    slabs = partitioner(_slabs) if in_slabs and comm.size > 1 else None
    domain = create(comm, corners, counts, ghost_mode=mesh.GhostMode.none, partitioner=slabs)
    domain.geometry.x[:, :dim] = lo + max(hi - lo) * domain.geometry.x[:, :dim]
    return domain


def tensor_mesh(comm: MPI.Comm, lo: Array, hi: Array, counts: list[int]) -> mesh.Mesh:
    """The mesh of quadrilaterals or hexahedra on the box from `lo` to `hi`, with `counts` divisions along the axes."""
    dim = len(counts)
    create, kind = (mesh.create_rectangle, "quadrilateral") if dim == 2 else (mesh.create_box, "hexahedron")
    domain = create(comm, [np.zeros(dim), np.ones(dim)], counts, mesh.CellType[kind], ghost_mode=mesh.GhostMode.none)
    domain.geometry.x[:, :dim] = lo + (hi - lo) * domain.geometry.x[:, :dim]
    return domain


def symmetric_mesh(comm: MPI.Comm, lo: Array, hi: Array, counts: list[int]) -> mesh.Mesh:
    """A small mesh of simplices that has all the symmetries of the box, if its `counts` of divisions are even.

    Each brick is divided by Kuhn's rule, and is the mirror image of its neighbours. In the plane that is a union jack.
    """
    dim = len(counts)
    paths = np.array([np.tri(dim + 1, dim, -1, dtype=int)[:, order] for order in itertools.permutations(range(dim))])
    bricks = np.indices(counts).reshape(dim, -1).T[:, None, None]
    vertices = bricks + np.where(bricks % 2, 1 - paths, paths)
    nodes = np.ravel_multi_index(tuple(vertices.reshape(-1, dim + 1, dim).transpose(2, 0, 1)), np.add(counts, 1))
    x = lo + (hi - lo) * np.indices([count + 1 for count in counts]).reshape(dim, -1).T / counts
    return distribute(comm, Cells(SIMPLICES[dim], 1, x, np.ascontiguousarray(nodes)) if comm.rank == 0 else None)


def _slabs(comm: MPI.Comm, parts: int, cells: Array) -> Array:
    """Give each rank a contiguous run of the cells, in order of creation. On a few ranks Scotch is no better."""
    return (offset(comm, len(cells)) + np.arange(len(cells))) * parts // lasting(comm).allreduce(len(cells))


def _stacked(comm: MPI.Comm, brick: mesh.Mesh, lo: Array, hi: Array, counts: list[int]) -> mesh.Mesh:
    """Tile the box with copies of `brick`, a mesh of the unit square or cube, in one slab for each rank.

    The partition and the numbering are known in closed form, whereas DOLFINx would take seconds to compute them.
    """
    dim = len(counts)
    first, last = counts[-1] * np.array([comm.rank, comm.rank + 1]) // comm.size
    axes = [np.linspace(a, b, count + 1) for a, b, count in zip(lo, hi, counts)]
    axes[-1] = axes[-1][first : last + 1]
    x = np.column_stack([grid.ravel() for grid in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])
    strides = np.cumprod([1, *map(len, axes[:-1])])
    origins = np.arange(len(x), dtype=np.int32).reshape([len(axis) for axis in axes[::-1]])[(slice(-1),) * dim]
    corners = brick.geometry.x[cell_nodes(brick)[np.argsort(brick.topology.original_cell_index)], :dim]
    cells = (origins.reshape(-1, 1, 1) + (np.rint(corners) @ strides).astype(np.int32)).reshape(-1, dim + 1)
    shared = int(strides[-1]) if comm.rank + 1 < comm.size else 0
    part = Numbered(cells, x, owners=np.full(shared, comm.rank + 1, dtype=np.int32))
    return numbered_mesh(comm, brick.ufl_domain().ufl_coordinate_element(), part)
