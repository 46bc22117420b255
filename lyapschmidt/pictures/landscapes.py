"""The graph of the connections between solutions, with a small picture of each symmetry class."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..meshes.cells import Cells
from ..records.connections import Connection
from ..records.solutions import Solution
from ..support.arrays import TINY, Array
from .flat import MAX_ASPECT
from .gallery import representatives
from .scales import Scale
from .style import Given, figure, figure_of, panels
from .thumbnails import draw_thumbnail, projection_for

#: The side of a small picture, and the least distance between the centres of two, across and upwards, in inches.
_SIDE, _ACROSS, _UPWARDS = 0.95, 1.45, 1.55
#: The height of a picture's title, in inches.
_TITLE = 0.2
#: With more solutions than this, only one of each symmetry class is shown by default.
_MANY = 12
#: The rounds in which each class moves towards the mean place of its neighbours.
_ROUNDS = 6


def _edges(classes: Array, connections: Sequence[Connection], indices: Array) -> set[tuple[int, int]]:
    """Return the pairs of classes to join. One that passes over an index is left out if others lead the same way."""
    edges = {(classes[z.source - 1], classes[z.target - 1]) for z in connections}
    reach = np.zeros((len(indices),) * 2, dtype=bool)
    for edge in edges:
        reach[edge] = True
    for middle in range(len(indices)):
        reach |= np.outer(reach[:, middle], reach[middle])
    return {(a, b) for a, b in edges if indices[a] - indices[b] <= 1 or not (reach[a] & reach[:, b]).any()}


def _places(heights: Array, edges: set[tuple[int, int]]) -> Array:
    """Return a column for each class, such that two whose heights differ by less than 1 lie at least 1 apart."""
    x = np.zeros(len(heights))
    neighbours = [[a + b - one for a, b in edges if one in (a, b)] for one in range(len(x))]
    for _ in range(_ROUNDS):
        wishes, placed = [np.mean(x[others]) if others else own for own, others in zip(x, neighbours)], list[int]()
        for one in np.argsort(heights, kind="stable"):
            taken = x[[other for other in placed if abs(heights[other] - heights[one]) < 1 - 1e-9]]
            offsets = itertools.chain.from_iterable((step / 2, -step / 2) for step in itertools.count())
            x[one] = next(
                z for z in (round(2 * wishes[one]) / 2 + offset for offset in offsets) if (abs(taken - z) >= 1).all()
            )
            placed.append(one)
    for level in np.unique(heights):  # a full row is centred
        if not ((abs(heights - level) < 1 - 1e-9) & (heights != level)).any():
            x[heights == level] -= np.mean([x[heights == level].min(), x[heights == level].max()])
    return x


def draw_landscape(
    grid: Cells,
    solutions: Sequence[Solution],
    connections: Sequence[Connection],
    by: str = "index",
    by_class: bool | None = None,
    ax: Given = None,
) -> Figure:
    """Draw each class at the height of its Morse index or its energy, with an arrow for the orbits between two."""
    members = representatives(solutions, len(solutions) > _MANY if by_class is None else by_class)
    shown, classes = [solutions[group[0]] for group in members], np.zeros(len(solutions), dtype=int)
    for number, group in enumerate(members):
        classes[group] = number
    indices = np.array([s.morse_index if s.transverse_index is None else s.transverse_index for s in shown])
    levels = indices.astype(float) if by == "index" else np.array([s.energy or 0.0 for s in shown])
    rows = np.ptp(indices) if by == "index" else np.ptp(indices) + 1.5
    unit = np.ptp(levels) / rows if np.ptp(levels) else 1.0
    edges = _edges(classes, connections, indices)
    x = _places(levels / unit, edges)
    (axes,) = panels(
        ax, [1], lambda: figure(max(np.ptp(x) + 1, 2.4) * _ACROSS + 0.8, (rows + 1) * _UPWARDS + 0.2).subplots()
    )
    axes.set(
        xlim=(x.min() - 0.6, x.max() + 0.6), ylim=(levels.min() - 0.5 * unit, levels.max() + 0.6 * unit), xticks=[]
    )
    axes.set_ylabel("Morse index" if by == "index" else "energy")
    if by == "index":
        axes.set_yticks(np.unique(indices))
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    half = np.array([_SIDE / _ACROSS, _SIDE / _UPWARDS * unit * (0.7 if grid.dim == 1 else 1.0)]) / 2
    if grid.dim == 2 and not projection_for(grid):
        sides = np.ptp(grid.x[:, :2], axis=0)
        half[1] *= np.clip(sides[1] / sides[0], 1 / MAX_ASPECT, 1.0)
    values = grid.x[:, [3 + group[0] for group in members]].T
    for a, b in edges:
        start, end = np.array([x[a], levels[a]]), np.array([x[b], levels[b]])
        # An arrow keeps clear of the picture that it leaves, and of the title above the one that it reaches.
        boxes = np.array([1.05 * half, half * [1.05, 1.0] + [0.0, _TITLE * unit / _UPWARDS]])
        leaving, arriving = (boxes / np.maximum(abs(end - start), TINY)).min(axis=1).clip(max=0.48)[:, None] * (
            end - start
        )
        style = {"arrowstyle": "-|>", "color": "dimgrey", "linewidth": 0.9, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", tuple(end - arriving), tuple(start + leaving), arrowprops=style, gid="connection", zorder=1)
    for group, s, index, row, centre in zip(members, shown, indices, values, np.column_stack([x, levels])):
        inset = axes.inset_axes(
            (*(centre - half), *(2 * half)), transform=axes.transData, projection=projection_for(grid)
        )
        draw_thumbnail(inset, grid, row, index, Scale.of(values, None))
        count = len({solutions[n].family or -1 - n for n in group})
        label = f"$u_{{{group[0] + 1}}}$" + rf" $\times{count}$" * (count > 1) + ", family" * bool(s.family)
        label += f", $E={s.energy:.3g}$" if by == "index" else f", index {index}"
        inset.set_title(label, fontsize=7.5, pad=3)
    return figure_of(axes)
