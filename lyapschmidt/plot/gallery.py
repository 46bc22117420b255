"""All the solutions side by side, on one scale."""

import math
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..arrays import Array, lengths
from ..meshes.cells import Cells
from . import render_worker
from .style import figure, index_colour, write

_PER_PAGE = 30


class NoRenderer(Exception):
    """PyVista could not draw."""


def _render(vtu: Path, limit: float) -> Array:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "images.npy")
        command = [sys.executable, "-P", render_worker.__file__, str(vtu), str(output), repr(limit)]
        run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
        if run.returncode:
            raise NoRenderer(
                run.stderr.strip().splitlines()[-1] if "Traceback" in run.stderr else "VTK found no GL library"
            )
        images = np.load(output)
    rows, columns = np.nonzero((images < 250).any(axis=(0, 3)))
    if not len(rows):
        raise NoRenderer("VTK drew nothing")
    return images[:, max(rows.min() - 3, 0) : rows.max() + 4, max(columns.min() - 3, 0) : columns.max() + 4]


def _along(grid: Cells) -> tuple[Array, str]:
    """A coordinate along a one-dimensional mesh, and its name."""
    x = grid.x[:, :3]
    if np.count_nonzero(np.ptp(x, axis=0)) == 1:
        axis = int(np.argmax(np.ptp(x, axis=0)))
        return x[:, axis], f"${'xyz'[axis]}$"
    from scipy.sparse import coo_array, csgraph

    links = coo_array((lengths(x[grid.nodes[:, 0]] - x[grid.nodes[:, 1]]), grid.nodes.T), (len(x),) * 2)
    ends = np.flatnonzero(np.bincount(grid.nodes.ravel()) == 1)
    starts = ends[np.unique(csgraph.connected_components(links, directed=False)[1][ends], return_index=True)[1]]
    return csgraph.dijkstra(links, directed=False, indices=starts, min_only=True), "arc length"


def draw_gallery(folder: Path, vtu: Path, grid: Cells, indices: Sequence[int]) -> list[str]:
    """Write solutions.png, and further pages if there are many."""
    values = grid.x[:, 3:].T
    limit = float(abs(values).max()) or 1.0
    images = None if grid.dim == 1 else _render(vtu, limit)
    aspect = 0.75 if images is None else float(np.clip(images.shape[1] / images.shape[2], 0.3, 2))
    names = []
    for page, first in enumerate(range(0, len(values), _PER_PAGE), start=1):
        count = min(_PER_PAGE, len(values) - first)
        columns = math.ceil(count / math.ceil(count / 5))
        rows, width = math.ceil(count / columns), 2.6 / max(aspect, 1) ** 0.7
        picture = figure(columns * width + 1.0, rows * (width * aspect + 0.4) + 0.3)
        panels = picture.subplots(rows, columns, sharey=images is None, squeeze=False).ravel()
        for number, axes in enumerate(panels[:count], start=first):
            axes.set_title(f"$u_{{{number + 1}}}$, Morse index {indices[number]}", fontsize=10)
            if images is None:
                x, label = _along(grid)
                nodes = grid.nodes[np.argsort(x[grid.nodes].sum(axis=1))]
                segments = (
                    np.column_stack([z[nodes], np.full(len(nodes), np.nan)]).ravel() for z in (x, values[number])
                )
                axes.axhline(0, color="lightgrey", linewidth=0.8)
                axes.plot(*segments, color=index_colour(indices[number]), solid_capstyle="round")
                axes.set_xlabel(label if number - first >= count - columns else "")
            else:
                axes.imshow(images[number])
                axes.set_axis_off()
        for axes in panels[count:]:
            axes.set_axis_off()
        if images is not None:
            scale = ScalarMappable(Normalize(-limit, limit), render_worker.COLOURS)
            picture.colorbar(scale, ax=panels, label="$u$", shrink=0.8, aspect=20 * rows**0.5)
        names.append(write(picture, folder / ("solutions.png" if page == 1 else f"solutions-{page}.png")))
    return names
