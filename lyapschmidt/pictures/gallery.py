"""Several solutions, side by side or on one pair of axes."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from ..meshes.cells import Cells
from ..records.pde import PDESolution
from ..records.solutions import Solution
from ..support.arrays import Array
from ..support.errors import InputError
from .flat import LONGEST, draw_line, draw_plane
from .scales import Scale, is_constant, scales_for
from .style import Given, figure, figure_of, index_colour, panels

#: Of more solutions than this, one of each symmetry class is shown, unless all are asked for.
_MANY = 8
_MOST_COLUMNS, _MOST_IN_LEGEND = 5, 10
#: Where a colour bar for one panel stands, as shares of that panel.
_OWN_BAR = 1.08, 0.1, 0.05, 0.8
#: In inches: a panel's width, and the room for its title and its labels.
_WIDTH, _ABOVE, _BESIDE = 2.5, 0.75, 0.45


@dataclass(frozen=True)
class Entry:
    """A solution to show."""

    position: int
    """Its place among the grid's, from 0."""
    morse_index: int | None
    remark: str = ""

    @property
    def name(self) -> str:
        """With its number in the table."""
        return f"$u_{{{self.position + 1}}}$" + f", index {self.morse_index}" * (self.morse_index is not None)


def entries_for(solutions: Sequence[Solution | PDESolution], by_class: bool | None) -> list[Entry]:
    """All of them, or the first of each symmetry class."""
    known = [s for s in solutions if isinstance(s, Solution)]
    sizes = Counter(s.symmetry_class for s in known)
    if len(known) < len(solutions) or None in sizes:
        if by_class:
            raise InputError("these solutions have no symmetry classes, so by_class cannot be used")
    elif by_class or (by_class is None and len(known) > _MANY and len(sizes) < len(known)):
        firsts = sorted({s.symmetry_class: (place, s) for place, s in reversed(list(enumerate(known)))}.values())
        return [
            Entry(i, s.morse_index, f"class of {sizes[s.symmetry_class]}, energy {s.energy:.4g}") for i, s in firsts
        ]
    return [Entry(place, s.morse_index if isinstance(s, Solution) else None) for place, s in enumerate(solutions)]


def _values(grid: Cells, entries: Sequence[Entry]) -> Array:
    return grid.x[:, [3 + entry.position for entry in entries]].T


def draw_overlay(grid: Cells, entries: Sequence[Entry], ax: Given = None) -> Figure:
    """On one pair of axes, coloured by Morse index. The stable ones are solid."""
    if grid.dim > 1:
        raise InputError("only solutions in one dimension can share their axes. Give axes for each, or none")
    (axes,), few = panels(ax, [1], lambda: figure(7, 4.2).subplots()), len(entries) <= _MOST_IN_LEGEND
    highest = max(entry.morse_index or 0 for entry in entries)
    for number, (entry, values) in enumerate(zip(entries, _values(grid, entries))):
        index = entry.morse_index or 0
        colour = index_colour(index) if highest < _MOST_IN_LEGEND else colormaps["turbo"](index / highest)
        label = ", ".join(filter(None, [entry.name, entry.remark])) if few else f"index {index}"
        style = {"color": f"C{number}" if few else colour, "linestyle": "--" if index and few else "-"}
        draw_line(axes, grid, values, label=label, **style)
    keys = {line.get_label(): line for line in axes.lines if not line.get_label().startswith("_")}
    labels = list(keys) if few else sorted(keys, key=lambda label: (len(label), label))
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False} if ax is None else {}
    axes.legend([keys[label] for label in labels], labels, fontsize=8, ncols=1 + len(labels) // 20, **beside)
    return figure_of(axes)


def _in_space(grid: Cells) -> bool:
    return grid.dim > 1 and bool(np.ptp(grid.x[:, 2]))


def _new_panels(grid: Cells, count: int, bars: int) -> list[Axes]:
    sides, in_space = np.ptp(grid.x[:, :2], axis=0), _in_space(grid)
    aspect = 0.95 if in_space else 0.7 if grid.dim == 1 else float(np.clip(sides[1] / sides[0], 1 / LONGEST, LONGEST))
    width = _WIDTH * (1.15 if in_space else 1.6 if count == 1 else 1) / np.sqrt(max(aspect, 0.25))
    rows = math.ceil(count / max(1, min(_MOST_COLUMNS, round(_MOST_COLUMNS * _WIDTH * 1.1 / width))))
    columns = math.ceil(count / rows)
    room = 0.8 * min(bars, columns + 1)
    picture = figure(columns * (width + _BESIDE) + room, rows * (width * aspect + _ABOVE) + 0.2)
    projection = "3d" if in_space else None
    return [picture.add_subplot(rows, columns, place + 1, projection=projection) for place in range(count)]


def _draw(axes: Axes, grid: Cells, values: Array, entry: Entry, scale: Scale) -> ScalarMappable:
    """Returns what a colour bar should follow."""
    if grid.dim == 1:
        draw_line(axes, grid, values, color=index_colour(entry.morse_index))
    elif not _in_space(grid):
        return draw_plane(axes, grid, values, scale)
    elif axes.name != "3d":
        raise InputError('a solid or a curved surface needs axes with projection="3d"')
    else:
        from .solid import draw_solid, draw_surface  # PyVista is slow to import

        (draw_solid if grid.dim == 3 else draw_surface)(axes, grid, values, scale)
    return scale.colours


def draw_gallery(grid: Cells, entries: Sequence[Entry], ax: Given = None, cmap: str | Colormap | None = None) -> Figure:
    """Side by side. A solution that the common scale would show as flat has its own, and its title says so."""
    solutions = _values(grid, entries)
    common, own = scales_for(solutions, cmap)
    bars = (grid.dim > 1) * (1 + sum(scale is not None for scale in own))
    found = panels(ax, [len(entries)], lambda: _new_panels(grid, len(entries), bars))
    picture, margin = figure_of(found[0]), 0.05 * np.ptp(solutions)
    shared = None
    for axes, entry, values, scale in zip(found, entries, solutions, own):
        colours = _draw(axes, grid, values, entry, scale or common)
        shared = shared if scale else colours
        note = f": $u = {values[0] + 0.0:.6g}$" if is_constant(values) else " (own scale)" * bool(scale)
        axes.set_title("\n".join(filter(None, [entry.name + note, entry.remark])), fontsize=10)
        if grid.dim > 1 and scale:
            axes.figure.colorbar(colours, cax=axes.inset_axes(_OWN_BAR))
        elif grid.dim == 1 and not scale and not is_constant(solutions):
            axes.set_ylim(solutions.min() - margin, solutions.max() + margin)
    if grid.dim > 1 and shared is not None:
        shrink = 0.8 / found[0].get_subplotspec().get_geometry()[0] ** 0.5 if ax is None else 1.0
        found[0].figure.colorbar(shared, ax=found, label="$u$", shrink=shrink, pad=0.04)
    return picture
