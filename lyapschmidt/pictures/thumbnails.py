"""Small pictures of solutions, with no axes, for a diagram or a landscape."""

import numpy as np
from matplotlib.axes import Axes

from ..meshes.cells import Cells
from ..support.arrays import Array
from .gallery import draw_one, in_space
from .scales import Scale


def projection_for(grid: Cells) -> str | None:
    """Return the projection that the axes for a solution on this grid need."""
    return "3d" if in_space(grid) else None


def draw_thumbnail(axes: Axes, grid: Cells, values: Array, morse_index: int, scale: Scale) -> None:
    """Draw a solution on a scale that it shares with others. A curve is drawn in a frame, over the line u = 0."""
    draw_one(axes, grid, values, morse_index, scale)
    if in_space(grid):
        axes.set_axis_off()
        return
    axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
    if grid.dim == 1:
        margin = 0.1 * (scale.hi - scale.lo)
        axes.set_ylim(scale.lo - margin, scale.hi + margin)
        axes.axhline(
            np.clip(0.0, scale.lo - 2 * margin, scale.hi + 2 * margin), color="lightgrey", linewidth=0.6, zorder=0
        )
        axes.spines[:].set(color="grey", linewidth=0.6)
