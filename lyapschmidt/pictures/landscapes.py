"""The graph of the connections between solutions, with a small picture of each symmetry class."""

import itertools
from collections.abc import Sequence
from typing import Any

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
_SIDE, _ACROSS, _UPWARDS = 0.95, 1.45, 1.85
#: The height of a picture's title, in inches.
_TITLE = 0.2
#: With more solutions than this, only one of each symmetry class is shown by default.
_MANY = 12
#: The rounds in which each class moves towards the mean place of its neighbours.
_ROUNDS = 6
#: In inches: the room between an arrow and a picture, how far an arrow may pass the outermost centres, and the bulges
#: that are tried for it.
_CLEAR, _MARGIN = 0.04, 0.85
_BULGES = np.outer(np.arange(0.0, 1.6, 0.1), [1, -1]).ravel()
_ARC_POINTS = 200
_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "color": "dimgrey", "linewidth": 0.9, "shrinkA": 0, "shrinkB": 0}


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


def _route(centres: Array, half: Array, source: int, target: int) -> Array:
    """Return the straightest arc between two boxes that meets no other, or else the one that is least hidden."""
    start, end, s = centres[source], centres[target], np.linspace(0, 1, _ARC_POINTS)[:, None]
    if start[1] - end[1] > 2 * half[1] + _TITLE:  # there is room to go from the bottom of one to the top of the other
        port = np.array([half[0] * np.tanh((end[0] - start[0]) / (2 * _ACROSS)), -half[1]])
        start, end = start + port, end - port
    normal = (end - start) @ [[0, 1], [-1, 0]] / (np.linalg.norm(end - start) + TINY)
    arcs = start + s * (end - start) + 4 * s * (1 - s) * _BULGES[:, None, None] * normal
    inside = (abs(arcs[:, :, None] - centres) < half).all(axis=3)
    beyond_the_sides = (arcs[..., 0] < centres[:, 0].min() - _MARGIN) | (arcs[..., 0] > centres[:, 0].max() + _MARGIN)
    hidden = np.delete(inside, [source, target], axis=2).any(axis=2) | beyond_the_sides
    best = np.argmin(hidden.sum(axis=1))
    visible = arcs[best, ~inside[best][:, [source, target]].any(axis=1)]
    return visible if len(visible) > 1 else arcs[best, _ARC_POINTS // 2 + np.array([-2, 2])]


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
    inches = np.array([_ACROSS, _UPWARDS / unit])
    # An arrow keeps clear of the pictures, and of the title above each.
    boxes = np.column_stack([x, levels]) * inches + [0.0, _TITLE / 2], half * inches + [_CLEAR, _CLEAR + _TITLE / 2]
    for a, b in edges:
        path = _route(*boxes, a, b) / inches
        axes.plot(*path[:-1].T, color=_ARROW["color"], linewidth=_ARROW["linewidth"], zorder=1, clip_on=False)
        axes.annotate(
            "", tuple(path[-1]), tuple(path[max(-len(path), -6)]), arrowprops=_ARROW, gid="connection", zorder=1
        )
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
