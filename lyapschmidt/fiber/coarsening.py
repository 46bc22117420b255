"""A coarse space for any mesh: the mesh's own if that is small, else hat functions on some of its vertices."""

from dataclasses import dataclass

import basix
import numpy as np
from scipy import sparse

from ..discrete.space import Space
from ..meshes.facets import boundary_facets
from ..support.arrays import Array, lengths, vecmat
from ..support.compat import cell_nodes
from ..support.errors import InputError
from ..support.parallel import extent, from_all_ranks
from .aggregation import Aggregates, sections_of, single_points

#: By the dimension of the cells: a mesh with no more unknowns than this is its own basis.
_OWN_UP_TO = {1: 2500, 2: 3000, 3: 2000}
#: A curve or a surface in space has no coarser basis, and is its own up to this many times that.
_CURVED_ALLOWANCE = 6
#: A point is looked for in this many of the nearest coarse cells. One flatter than this fraction is a sliver.
_CELLS_TRIED, _SLIVER = 24, 1e-4
#: Points that follow each other are mostly near each other, so this many are first tried in one cell.
_RUN = 12
#: Moves the vertices of a regular mesh off their common circles, by this fraction of a coarse cell.
_TIE_BREAK = 1e-7


@dataclass(frozen=True)
class Basis:
    """A basis of a coarse space, with a quadrature rule of bounded size. All ranks have the same numbering."""

    at_dofs: sparse.csr_array
    """The values of the functions at this rank's free dofs, which is the prolongation."""
    at_aggregates: sparse.csr_array
    aggregates: Aggregates
    x: Array
    """The node of each function."""
    exact: bool
    """Whether the functions and the quadrature rule are the mesh's own."""


def _axes(space: Space) -> Array:
    """Return the axes along which the mesh extends."""
    lo, hi = extent(space.comm, space.V.mesh.geometry.x)
    return np.flatnonzero(hi > lo)


def has_basis(space: Space) -> bool:
    """Say whether `basis_for` can give a coarse space. Collective."""
    return (
        len(_axes(space)) == space.dim
        or space.dofs.size / space.components.count <= _CURVED_ALLOWANCE * _OWN_UP_TO[space.dim]
    )


def basis_for(space: Space, nodes: int) -> Basis:
    """A basis of about this many functions, unless the mesh's own is not much larger. Collective."""
    axes = _axes(space)
    if not has_basis(space):
        raise InputError(
            "on a curve or a surface in space, so large a fiber can be searched only with up to "
            f"{_CURVED_ALLOWANCE * _OWN_UP_TO[space.dim]} unknowns. Use a coarser mesh, or narrow u_range"
        )
    if (
        space.dofs.size / space.components.count <= max(_OWN_UP_TO[space.dim], 2 * nodes * (space.dim > 1))
        or len(axes) > space.dim
    ):
        return _own(space)
    return _coarse(space, axes, nodes)


def _rows(columns: Array, values: Array, width: int) -> sparse.csr_array:
    """The matrix with these entries in each row. Those in a negative column are left out."""
    keep = columns >= 0
    return sparse.csr_array((values[keep], (np.nonzero(keep)[0], columns[keep])), (len(columns), width))


def _own(space: Space) -> Basis:
    dofs, pieces, comm = space.dofs, space.rule.pieces, space.comm
    values = from_all_ranks(comm, np.vstack([np.tile(piece.basis, (piece.cells, 1)) for piece in pieces]))
    unknowns = []
    for numbers in dofs.numbers_at_nodes():
        columns = np.vstack([np.repeat(numbers[piece.slots], len(piece.basis), axis=0) for piece in pieces])
        unknowns.append(_rows(from_all_ranks(comm, columns), values, dofs.size))
    at_points = sparse.csr_array(sparse.vstack(unknowns))
    own = _rows(dofs.numbers[dofs.owned, None], np.ones((dofs.local_size, 1)), dofs.size)
    return Basis(own, at_points, single_points(space), from_all_ranks(comm, dofs.coordinates()), True)


def _best_in_each(keys: Array, merits: Array) -> Array:
    order = np.lexsort((-merits, keys))
    return order[np.diff(keys[order], prepend=-1) != 0]


def _vertices(space: Space, axes: Array, nodes: int) -> tuple[Array, Array]:
    """Return a vertex near each node of a grid, on the boundary if that is near, and which unknowns are free there."""
    V, corners, cell_dofs = space.V, len(basix.geometry(space.V.mesh.basix_cell())), space.components.cell_dofs
    numbers, first = np.unique(cell_dofs[0][:, :corners], return_index=True)
    x = V.mesh.geometry.x[cell_nodes(V.mesh)[:, :corners].ravel()[first]]
    lo, hi = extent(space.comm, x[:, axes])
    counts = np.maximum(np.round((hi - lo) / (space.plain_volume / nodes) ** (1 / space.dim)), 2)
    scaled = (x[:, axes] - lo) / (hi - lo) * counts
    keys = np.ravel_multi_index(np.round(scaled).astype(int).T, counts.astype(int) + 1)
    outer = np.isin(numbers, space.components.on(boundary_facets(V.mesh.topology)))
    free = np.column_stack([space.dofs.numbers[dofs[:, :corners].ravel()[first]] >= 0 for dofs in cell_dofs])
    merits = 2.0 * outer + 2.0 * ~free.all(axis=1) - lengths(scaled - np.round(scaled))
    best = _best_in_each(keys, merits)
    keys, merits, x, free = (from_all_ranks(space.comm, z[best]) for z in (keys, merits, x, free))
    best = _best_in_each(keys, merits)
    return x[best], free[best]


class _Simplices:
    """The Delaunay cells of some points, less the slivers along a flat boundary."""

    def __init__(self, x: Array) -> None:
        from scipy.spatial import Delaunay, cKDTree  # slow to import

        dim, spacing = x.shape[1], np.ptp(x, axis=0).max() / len(x) ** (1 / x.shape[1])
        corners: Array = np.arange(len(x) - 1)[:, None] + [0, 1]  # in one dimension they come in order
        if dim > 1:
            noise = _TIE_BREAK * np.random.default_rng(0).standard_normal(x.shape)
            corners = Delaunay((x - x.mean(axis=0)) / spacing + noise).simplices
        edges = x[corners[:, 1:]] - x[corners[:, :1]]
        solid = abs(np.linalg.det(edges / lengths(edges).max(axis=1)[:, None, None])) > _SLIVER
        self.corners, self._inverses = corners[solid], np.linalg.inv(edges[solid])
        self._origins, self._tree = x[self.corners[:, 0]], cKDTree(x[self.corners].mean(axis=1))

    def _coordinates(self, x: Array, cells: Array) -> Array:
        others = vecmat(x - self._origins[cells], self._inverses[cells])
        return np.column_stack([1 - others.sum(axis=1), others])

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The cell of each point, or one close by, and its barycentric coordinates there."""
        cells = np.repeat(self._tree.query(x[::_RUN])[1], _RUN)[: len(x)]
        barycentric = self._coordinates(x, cells)
        left = np.arange(len(x))
        for place in range(1, min(_CELLS_TRIED, len(self.corners)) + 1):
            left = left[barycentric[left].min(axis=1) < -_SLIVER]
            tried = self._tree.query(x[left], [place])[1][:, 0]
            new = self._coordinates(x[left], tried)
            better = new.min(axis=1) > barycentric[left].min(axis=1)
            cells[left[better]], barycentric[left[better]] = tried[better], new[better]
        barycentric = barycentric.clip(0.0)
        return cells, barycentric / barycentric.sum(axis=1, keepdims=True)


def _coarse(space: Space, axes: Array, nodes: int) -> Basis:
    x, free = _vertices(space, axes, nodes)
    simplices, dim = _Simplices(x[:, axes]), space.dim
    columns = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)[simplices.corners]
    cells, barycentric = simplices.locate(space.dofs.coordinates()[:, axes])
    unknown = np.broadcast_to(space.dofs.spread(np.arange(free.shape[1])), len(cells))
    at_dofs = _rows(columns[cells, :, unknown], barycentric, int(free.sum()))

    # The points nearest to a corner of a coarse cell are aggregated in that corner's point of the rule of degree 2.
    # Those on facets are aggregated likewise, at their mean.
    cells, barycentric = simplices.locate(np.column_stack([space.rule.coordinate(axis) for axis in axes]))
    shape = len(space.rule.sections), len(columns), dim + 1
    keys = np.ravel_multi_index((sections_of(space), cells, np.argmax(barycentric, axis=1)), shape)
    aggregates = Aggregates(space, keys, int(np.prod(shape)))
    sections, cells, corners = np.unravel_index(aggregates.keys, shape)
    excess = 1 / np.sqrt(dim + 2)
    values = ((1 - excess) / (dim + 1) + excess * np.eye(dim + 1))[corners]
    if shape[0] > 1:
        values[sections > 0] = np.column_stack(list(map(aggregates.means, barycentric.T)))[sections > 0]
    unknowns = [_rows(columns[cells, :, i], values, int(free.sum())) for i in range(free.shape[1])]
    return Basis(at_dofs, sparse.csr_array(sparse.vstack(unknowns)), aggregates, x[np.nonzero(free)[0]], False)
