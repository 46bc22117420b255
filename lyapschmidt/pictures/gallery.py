"""Drawing several solutions, side by side or on one pair of axes."""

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
from ..records.solutions import Solution, once_for_each_family
from ..support.arrays import Array
from ..support.errors import InputError
from .flat import MAX_ASPECT, draw_line, draw_plane
from .labels import as_label
from .scales import Scale, is_constant, scales_for, without_noise
from .style import Given, figure, figure_of, index_colour, panels

#: With more solutions than this, only one of each symmetry class is shown by default.
_MANY = 8
_MOST_COLUMNS, _MOST_IN_LEGEND = 5, 10
#: The left edge, bottom, width and height of a panel's own colour bar, as fractions of the panel.
_OWN_BAR = 1.08, 0.1, 0.05, 0.8
#: The width of a panel, and the room above and beside it for the title and the labels, in inches.
_WIDTH, _ABOVE, _BESIDE = 2.5, 0.75, 0.45


@dataclass(frozen=True)
class Entry:
    """A solution to show."""

    position: int
    """The index of the solution among those that the grid holds, from 0."""
    morse_index: int | None
    remark: str = ""
    unknowns: tuple[str, ...] = ()
    """The names of a system's unknowns."""

    @property
    def name(self) -> str:
        """The solution's label, with its number in the printed table and its Morse index, if that is known."""
        name = f"solution {self.position + 1}" if self.unknowns else f"$u_{{{self.position + 1}}}$"
        return name + f", index {self.morse_index}" * (self.morse_index is not None)


def representatives(solutions: Sequence[Solution], by_class: bool) -> list[list[int]]:
    """Return the positions of the solutions in each symmetry class, or else in each family, with the one to show first.

    Of u and -u, that is the more positive one.
    """
    groups: dict[object, list[int]] = {}
    for position, s in enumerate(solutions):
        groups.setdefault((s.symmetry_class if by_class else s.family) or -1 - position, []).append(position)

    def negativity(position: int) -> float:
        s = solutions[position]
        return -round((s.max + s.min) / (max(s.max, -s.min) or 1.0), 1)

    return [sorted(group, key=negativity) for group in groups.values()]


def entries_for(solutions: Sequence[Solution | PDESolution], by_class: bool | None) -> list[Entry]:
    """Choose the solutions to show: all, or one of each symmetry class. `by_class` is as in `plot.solutions`.

    A family is shown once.
    """
    known = [s for s in solutions if isinstance(s, Solution)]
    shown = once_for_each_family(known)
    classes = [s.symmetry_class for _, s in shown]
    sizes = Counter(classes)
    if len(known) < len(solutions) or None in sizes:
        if by_class:
            raise InputError("these solutions have no symmetry classes, so by_class cannot be used")
    elif by_class or (by_class is None and len(shown) > _MANY and len(sizes) < len(shown)):
        firsts = [(group[0] + 1, known[group[0]]) for group in representatives(known, True)]
        energies = ("" if s.energy is None else f", energy {s.energy:.4g}" for _, s in firsts)
        return [_entry(n, s, f"class of {sizes[s.symmetry_class]}{z}") for (n, s), z in zip(firsts, energies)]
    if len(known) < len(solutions):
        return [Entry(i, s.morse_index if isinstance(s, Solution) else None) for i, s in enumerate(solutions)]
    return [_entry(number, s) for number, s in shown]


def _entry(number: int, s: Solution, remark: str = "") -> Entry:
    if s.family is None:
        return Entry(number - 1, s.morse_index, remark, tuple(s.components))
    return Entry(number - 1, s.transverse_index, ", ".join(filter(None, ["a family", remark])), tuple(s.components))


def _values(grid: Cells, entries: Sequence[Entry], unknown: int, unknowns: int) -> Array:
    """The nodal values of one of the unknowns in these solutions, of shape (entries, nodes)."""
    return grid.x[:, [3 + entry.position * unknowns + unknown for entry in entries]].T


def draw_overlay(grid: Cells, entries: Sequence[Entry], ax: Given = None) -> Figure:
    """Draw 1D solutions on one pair of axes, or in a system on one for each unknown.

    Each of a few solutions has its own colour, and is dashed if it is unstable. Many are coloured by Morse index.
    """
    if grid.dim > 1:
        raise InputError("only solutions in one dimension can share their axes. Give axes for each, or none")
    names = entries[0].unknowns or ("u",)
    found = panels(ax, [len(names)], lambda: figure(2.5 + 4.5 * len(names), 4.2).subplots(1, len(names)))
    for unknown, (axes, name) in enumerate(zip(found, names)):
        _draw_together(axes, grid, entries, _values(grid, entries, unknown, len(names)))
        axes.set_ylabel(as_label(name))
    keys = {line.get_label(): line for line in axes.lines if not line.get_label().startswith("_")}
    labels = list(keys) if len(entries) <= _MOST_IN_LEGEND else sorted(keys, key=lambda label: (len(label), label))
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False} if ax is None else {}
    axes.legend([keys[label] for label in labels], labels, fontsize=8, ncols=1 + len(labels) // 20, **beside)
    return figure_of(axes)


def _draw_together(axes: Axes, grid: Cells, entries: Sequence[Entry], solutions: Array) -> None:
    few = len(entries) <= _MOST_IN_LEGEND
    highest = max(entry.morse_index or 0 for entry in entries)
    for number, (entry, values) in enumerate(zip(entries, solutions)):
        index = entry.morse_index or 0
        if few:
            label = ", ".join(filter(None, [entry.name, entry.remark]))
            draw_line(axes, grid, values, label=label, color=f"C{number}", linestyle="--" if index else "-")
        else:
            colour = index_colour(index) if highest < _MOST_IN_LEGEND else colormaps["turbo"](index / highest)
            draw_line(axes, grid, values, label=f"index {index}", color=colour, linestyle="-")


def in_space(grid: Cells) -> bool:
    """Whether the grid is a solid, or a surface on which z varies, and so needs 3D axes."""
    return grid.dim > 1 and bool(np.ptp(grid.x[:, 2]))


def _new_panels(grid: Cells, count: int, unknowns: int, bars: int) -> list[Axes]:
    """A new figure's axes for `count` solutions, in rows that suit the domain's shape, with room for colour bars.

    Each further unknown has such rows of its own, below those of the one before.
    """
    if in_space(grid):
        aspect, zoom = 0.95, 1.15
    else:
        sides = np.ptp(grid.x[:, :2], axis=0)
        aspect = 0.7 if grid.dim == 1 else float(np.clip(sides[1] / sides[0], 1 / MAX_ASPECT, MAX_ASPECT))
        zoom = 1.6 if count * unknowns == 1 else 1
    width = _WIDTH * zoom / np.sqrt(max(aspect, 0.25))
    most = _MOST_COLUMNS + (unknowns > 1)
    rows = math.ceil(count / max(1, min(most, round(most * _WIDTH * 1.1 / width))))
    columns = math.ceil(count / rows)
    room = 0.8 * min(bars, columns + 1) + 0.25 * columns * (unknowns > 1)
    picture = figure(columns * (width + _BESIDE) + room, unknowns * rows * (width * aspect + _ABOVE) + 0.2)
    projection = "3d" if in_space(grid) else None
    places = (unknown * rows * columns + place + 1 for unknown in range(unknowns) for place in range(count))
    return [picture.add_subplot(unknowns * rows, columns, place, projection=projection) for place in places]


def draw_one(axes: Axes, grid: Cells, values: Array, morse_index: int | None, scale: Scale) -> ScalarMappable:
    """Draw one solution in the way that suits the grid, and return the mapping for its colour bar."""
    if grid.dim == 1:
        draw_line(axes, grid, values, color=index_colour(morse_index))
    elif not in_space(grid):
        return draw_plane(axes, grid, values, scale)
    elif axes.name != "3d":
        raise InputError('a solid or a curved surface needs axes with projection="3d"')
    else:
        from .solid import draw_solid, draw_surface  # PyVista is slow to import

        (draw_solid if grid.dim == 3 else draw_surface)(axes, grid, values, scale)
    return scale.colours


def draw_gallery(grid: Cells, entries: Sequence[Entry], ax: Given = None, cmap: str | Colormap | None = None) -> Figure:
    """Draw the solutions side by side, with a panel for each unknown, which has one scale for all of them."""
    names, count = entries[0].unknowns or ("u",), len(entries)
    solutions = without_noise(np.array([_values(grid, entries, unknown, len(names)) for unknown in range(len(names))]))
    bars = (grid.dim > 1) * (1 + max(sum(map(bool, scales_for(z, cmap)[1])) for z in solutions))
    found = panels(ax, [count * len(names)], lambda: _new_panels(grid, count, len(names), bars))
    rows = found[0].get_subplotspec().get_geometry()[0] / len(names) if ax is None else None
    for unknown, (name, values) in enumerate(zip(names, solutions)):
        own = found[unknown * count : (unknown + 1) * count]
        if (shared := _draw_unknown(own, grid, entries, values, as_label(name), cmap)) is not None and grid.dim > 1:
            shrink = 0.8 / rows**0.5 if rows else 1.0
            found[0].figure.colorbar(shared, ax=own, label=as_label(name), shrink=shrink, pad=0.04)
    return figure_of(found[0])


def _draw_unknown(
    found: list[Axes], grid: Cells, entries: Sequence[Entry], solutions: Array, label: str, cmap: str | Colormap | None
) -> ScalarMappable | None:
    """Draw one unknown of each solution, and return their common scale. One that would look flat gets its own."""
    (common, own), margin, shared = scales_for(solutions, cmap), 0.05 * np.ptp(solutions), None
    for axes, entry, values, scale in zip(found, entries, solutions, own):
        colours = draw_one(axes, grid, values, entry.morse_index, scale or common)
        shared = shared if scale else colours
        constant = f"{label} = {values[0] + 0.0:.6g}" if entry.unknowns else f"$u = {values[0] + 0.0:.6g}$"
        note = f": {constant}" if is_constant(values) else f": {label}" * bool(entry.unknowns and grid.dim > 1)
        title = entry.name + note + " (own scale)" * bool(scale)
        axes.set_title("\n".join(filter(None, [title, entry.remark])), fontsize=10)
        if grid.dim == 1:
            axes.set_ylabel(label)
        if grid.dim > 1 and scale:
            axes.figure.colorbar(colours, cax=axes.inset_axes(_OWN_BAR))
        elif grid.dim == 1 and not scale and not is_constant(solutions):
            axes.set_ylim(solutions.min() - margin, solutions.max() + margin)
    return shared
