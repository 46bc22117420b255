"""One solution on a line or in the plane. The grid is one from `straight_grid`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

from ..meshes.cells import Cells, simplices
from ..support.arrays import Array, lengths
from .scales import Scale

_LEVELS = 12
#: A domain that is longer than this many times its width is stretched across.
LONGEST = 8.0


def triangles_of(grid: Cells) -> Array:
    """The cells, with quadrilaterals cut in two."""
    return np.concatenate([grid.nodes[cells][:, local] for cells, local in simplices(grid.shape, grid.nodes)])


def rim_of(triangles: Array) -> Array:
    """The edges that belong to one triangle alone."""
    edges = np.sort(triangles[:, [(0, 1), (1, 2), (0, 2)]].reshape(-1, 2), axis=1).astype(np.int64)
    _, first, counts = np.unique(edges[:, 0] * (edges.max() + 1) + edges[:, 1], return_index=True, return_counts=True)
    return edges[first[counts == 1]]


def _along(grid: Cells) -> tuple[Array, str]:
    """A coordinate along a one-dimensional mesh, and its name."""
    x = grid.x[:, :3]
    if np.count_nonzero(np.ptp(x, axis=0)) == 1:
        axis = int(np.argmax(np.ptp(x, axis=0)))
        return x[:, axis], f"${'xyz'[axis]}$"
    from scipy.sparse import coo_array, csgraph

    links = coo_array((lengths(x[grid.nodes[:, 0]] - x[grid.nodes[:, 1]]), grid.nodes.T), (len(x),) * 2)
    ends = np.argsort(np.bincount(grid.nodes.ravel()), kind="stable")  # a closed curve starts anywhere
    starts = ends[np.unique(csgraph.connected_components(links, directed=False)[1][ends], return_index=True)[1]]
    along = csgraph.dijkstra(links, directed=False, indices=starts, min_only=True)
    closed = np.bincount(grid.nodes.ravel()).min() > 1
    return along, "arc length from one point, both ways" if closed else "arc length"


def draw_line(axes: Axes, grid: Cells, values: Array, **style: object) -> None:
    """As one line, which is broken only where the cells do not follow each other."""
    x, label = _along(grid)
    nodes = np.take_along_axis(grid.nodes, np.argsort(x[grid.nodes], axis=1), axis=1)
    nodes = nodes[np.argsort(x[nodes].sum(axis=1))]
    pieces = np.split(nodes, 1 + np.flatnonzero(nodes[1:, 0] != nodes[:-1, 1]))
    path = np.concatenate([[piece[0, 0], *piece[:, 1], -1] for piece in pieces])[:-1]
    axes.plot(*(np.where(path < 0, np.nan, z[path]) for z in (x, values)), solid_capstyle="round", **style)
    axes.set(xlabel=label, ylabel="$u$", xlim=(x.min(), x.max()))


def draw_plane(axes: Axes, grid: Cells, values: Array, scale: Scale) -> ScalarMappable:
    """In colours, with level lines and the boundary. In a PDF only the colours are pixels. They are returned."""
    triangles, x, colours = triangles_of(grid), grid.x[:, :2], scale.colours
    mesh = Triangulation(*x.T, triangles)
    field = axes.tripcolor(mesh, values, shading="gouraud", cmap=colours.cmap, norm=colours.norm, rasterized=True)
    if len(levels := scale.levels(_LEVELS, values)):
        axes.tricontour(mesh, values, levels, colors="dimgrey", linewidths=0.5, linestyles="solid")
    axes.add_collection(LineCollection(x[rim_of(triangles)], colors="black", linewidths=0.8, clip_on=False))
    (lo, hi), sides = (x.min(axis=0), x.max(axis=0)), np.ptp(x, axis=0)
    aspect = 1 if sides.max() <= LONGEST * sides.min() else "auto"
    axes.set(xlim=(lo[0], hi[0]), ylim=(lo[1], hi[1]), xlabel="$x$", ylabel="$y$", aspect=aspect)
    axes.spines[:].set_visible(False)
    return field
