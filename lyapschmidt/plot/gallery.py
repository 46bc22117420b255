"""All the solutions side by side, on one scale."""

import math
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from ..meshes.cells import Cells, simplices
from ..storage.saving import Stage
from ..support.arrays import Array, lengths
from ..support.errors import LyapschmidtError
from ..support.signals import run_child
from . import render_worker
from .style import figure, index_colour, write

_PER_PAGE, _MOST_COLUMNS, _LEVELS = 30, 5, 12


def _no_renderer(cause: str) -> LyapschmidtError:
    return LyapschmidtError(f"{cause}. On Debian or Ubuntu: apt-get install libegl1 libegl-mesa0 libgl1-mesa-dri")


def _render(home: Path, vtu: str, limit: float) -> Array:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "images.npy")
        # It runs in the file's folder, whose name VTK may be unable to spell.
        status, errors = run_child(
            [sys.executable, "-P", render_worker.__file__, vtu, str(output), repr(limit)], str(home)
        )
        if status and "X server" in errors:
            raise LyapschmidtError("this VTK draws only on an X server, and there is none. Run under xvfb-run")
        if status and "Traceback" in errors:
            raise LyapschmidtError(errors.strip().splitlines()[-1])
        if status:
            raise _no_renderer("VTK found no GL library")
        images = np.load(output)
    rows, columns = np.nonzero((images < 250).any(axis=(0, 3)))
    if not len(rows):
        raise _no_renderer("VTK drew nothing")
    return images[:, max(rows.min() - 3, 0) : rows.max() + 4, max(columns.min() - 3, 0) : columns.max() + 4]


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
    return csgraph.dijkstra(links, directed=False, indices=starts, min_only=True), "arc length"


def _draw_line(axes: Axes, grid: Cells, values: Array, index: int) -> str:
    """Draw a solution in one dimension, and return the name of its coordinate."""
    x, label = _along(grid)
    nodes = grid.nodes[np.argsort(x[grid.nodes].sum(axis=1))]
    segments = (np.column_stack([z[nodes], np.full(len(nodes), np.nan)]).ravel() for z in (x, values))
    axes.axhline(0, color="lightgrey", linewidth=0.8)
    axes.plot(*segments, color=index_colour(index), solid_capstyle="round")
    return label


def _draw_plane(axes: Axes, grid: Cells, values: Array, limit: float) -> None:
    """Draw a solution on a plane domain, which needs no GL library."""
    triangles = np.concatenate([grid.nodes[cells][:, local] for cells, local in simplices(grid.shape, grid.nodes)])
    x = (grid.x[:, :2] - grid.x[:, :2].min(axis=0)) / np.ptp(grid.x[:, :2], axis=0).max()
    mesh = Triangulation(*x.T, triangles)
    axes.tripcolor(mesh, values, shading="gouraud", cmap=render_worker.COLOURS, vmin=-limit, vmax=limit)
    levels = np.linspace(-limit, limit, _LEVELS + 2)[1:-1]
    if len(levels := levels[(levels > values.min()) & (levels < values.max())]):
        axes.tricontour(mesh, values, levels, colors="dimgrey", linewidths=0.5, linestyles="solid")
    edges = np.sort(triangles[:, [(0, 1), (1, 2), (0, 2)]].reshape(-1, 2), axis=1)
    _, first, counts = np.unique(edges[:, 0] * len(x) + edges[:, 1], return_index=True, return_counts=True)
    axes.add_collection(LineCollection(x[edges[first[counts == 1]]], colors="black", linewidths=0.8, clip_on=False))
    axes.set_aspect(1)


def draw_gallery(indices: Sequence[int], stage: Stage) -> list[str]:
    """Write solutions.png, and further pages if there are many."""
    grid, values = stage.grid, stage.grid.x[:, 3:].T
    limit, sides = float(abs(values).max()) or 1.0, np.ptp(grid.x[:, :3], axis=0)
    images = None if grid.dim == 1 or not sides[2] else _render(stage.folder, stage.vtu, limit)
    aspect = 0.75 if grid.dim == 1 else sides[1] / sides[0] if images is None else images.shape[1] / images.shape[2]
    aspect, names = float(np.clip(aspect, 0.3, 2)), []
    for page, first in enumerate(range(0, len(values), _PER_PAGE), start=1):
        count = min(_PER_PAGE, len(values) - first)
        columns = math.ceil(count / math.ceil(count / _MOST_COLUMNS))
        rows, width = math.ceil(count / columns), 2.6 / max(aspect, 1) ** 0.7
        picture = figure(columns * width + 1.0, rows * (width * aspect + 0.4) + 0.3)
        panels = picture.subplots(rows, columns, sharey=grid.dim == 1, squeeze=False).ravel()
        for number, axes in enumerate(panels[:count], start=first):
            axes.set_title(f"$u_{{{number + 1}}}$, Morse index {indices[number]}", fontsize=10)
            if grid.dim == 1:
                label = _draw_line(axes, grid, values[number], indices[number])
                axes.set_xlabel(label if number - first >= count - columns else "")
            elif images is None:
                _draw_plane(axes, grid, values[number], limit)
            else:
                axes.imshow(images[number])
        for axes in panels[count if grid.dim == 1 else 0 :]:
            axes.set_axis_off()
        if grid.dim > 1:
            scale = ScalarMappable(Normalize(-limit, limit), render_worker.COLOURS)
            picture.colorbar(scale, ax=panels, label="$u$", shrink=0.8, aspect=20 * rows**0.5)
        names.append(write(picture, stage.folder / ("solutions.png" if page == 1 else f"solutions-{page}.png")))
    return names
