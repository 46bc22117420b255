"""The picture of a bifurcation diagram."""

import itertools
import math
import string
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..records.diagram import BRANCH, FOLD, HOPF, KIND_NAMES, Branch, DiagramRecord, SpecialPoint, by_class, numbers_of
from ..support.arrays import TINY, Array, distances_to_segments, lengths
from .insets import Inset, most_positive
from .labels import as_label
from .measures import Measure
from .scales import Scale
from .style import Given, figure, figure_of, index_colour, panels, plot_once
from .thumbnails import draw_thumbnail, projection_for

#: The loose end of a branch is marked like a further kind of special point.
_END = "end"
_MARKERS = {FOLD: "o", BRANCH: "s", HOPF: "D", _END: "x"}
_NAMES = KIND_NAMES | {_END: "not followed further"}
_MARK_STYLE = {"color": "black", "markerfacecolor": "white", "markersize": 6, "linestyle": "", "zorder": 5}
#: A line within this fraction of the axes' size of another with its Morse index is left out, lest their dashes merge.
_SAME_LINE = 0.004
#: A label stands this far from its branch, as a fraction of the axes. Each branch offers this many places for it.
_ASIDE, _PLACES = 0.032, 24
#: A label gets a stroke to its branch if another branch is within this many times that one's distance.
_CROWDED = 2.0
_STROKE = {"arrowstyle": "-", "color": "dimgrey", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
#: The side of a small picture in inches, and the height of a row of them.
_INSET, _ROW = 1.15, 1.7
#: A row of small pictures is divided into at least this many columns.
_LEAST_COLUMNS = 4
#: The most entries in a row of the legend under several panels.
_MOST_IN_A_ROW = 6


def _line_style(index: int) -> dict[str, object]:
    return {"color": index_colour(index), "linestyle": "--" if index else "-"}


def _name(index: int) -> str:
    return f"Morse index {index}" if index else "stable"


def _pieces(branch: Branch, points: Array) -> Iterator[tuple[int, Array]]:
    """Split a branch into lines of one Morse index along which the parameter is monotone. Yields (index, line).

    A special point has the lower index of its two sides, so a step has the higher of its ends'.
    """
    indices = np.maximum(branch.morse_index[:-1], branch.morse_index[1:])
    turns = np.diff(branch.parameter)[:-1] * np.diff(branch.parameter)[1:] < 0
    for steps in np.split(np.arange(len(indices)), 1 + np.flatnonzero((np.diff(indices) != 0) | turns)):
        yield (indices[steps[0]], points[steps[0] : steps[-1] + 2]) if len(steps) else (branch.morse_index[0], points)


def _place_of(diagram: DiagramRecord, special: SpecialPoint) -> tuple[int, int]:
    """Return the branch and the point on it that are nearest to a special point."""
    size = max(float(lengths(branch.heights).max()) for branch in diagram.branches) or 1.0
    distances = [
        np.hypot((z.parameter - special.parameter) / np.ptp(diagram.range), lengths(z.heights - special.heights) / size)
        for z in diagram.branches
    ]
    branch = int(np.argmin([one.min() for one in distances]))
    return branch, int(np.argmin(distances[branch]))


def _loose_ends(diagram: DiagramRecord) -> Iterator[tuple[int, int]]:
    """Yield the branch and the point of each end that is neither at a special point nor at an end of the range."""
    stops = np.array([*diagram.range, *(special.parameter for special in diagram.special_points)])
    for number, branch in enumerate(diagram.branches):
        for point in () if branch.closed else (0, -1):
            if abs(stops - branch.parameter[point]).min() > _SAME_LINE * np.ptp(diagram.range):
                yield number, point


def _distances(points: Array, line: Array) -> Array:
    """Return the Euclidean distance from each point to a polyline, which has a row for each vertex."""
    return distances_to_segments(line[:-1] - points[:, None], np.diff(line, axis=0)).min(axis=1, initial=np.inf)


def _draw_once(axes: Axes, pieces: list[tuple[int, Array]], sides: Array) -> None:
    """Draw the lines, leaving out the parts that coincide with an earlier one, as symmetric branches often do.

    Distances are measured after division by `sides`, the extents of the two axes.
    """
    drawn: dict[int, list[Array]] = {}
    for index, line in sorted(pieces, key=lambda piece: (piece[0] == 0, -np.ptp(piece[1][:, 0]))):
        if len(line) == 1:  # a branch that lies in the range at one value alone
            plot_once(axes, line, _name(index), {**_line_style(index), "marker": ".", "clip_on": False})
        near = np.zeros(len(line), dtype=bool)
        for other in drawn.setdefault(index, []):
            near |= _distances(line / sides, other) < _SAME_LINE
        drawn[index].append(line / sides)
        for run in np.split(np.arange(len(line)), 1 + np.flatnonzero(near[:-1] & near[1:])):
            if len(run) > 1:
                plot_once(axes, line[run], _name(index), _line_style(index))


class _Labels:
    """Writes short texts beside the lines of a panel, each where no other line or text is near."""

    def __init__(self, axes: Axes, lines: list[Array], marks: list[Array]) -> None:
        self._axes, (lower, upper) = axes, np.array([axes.get_xlim(), axes.get_ylim()]).T
        self._lines = [(line - lower) / (upper - lower) for line in lines]
        self._fine = [
            np.column_stack([np.interp(np.arange(4 * len(z) - 3) / 4, range(len(z)), axis) for axis in z.T])
            for z in self._lines
        ]
        self._taken = [np.full(2, np.inf), *((mark - lower) / (upper - lower) for mark in marks)]

    def _write(self, text: str, places: Array, own: Array, others: list[Array], **style: Any) -> None:
        """Write at the place that has most room. Where another line is near, a stroke leads to the text's own."""
        half = np.array([_ASIDE * len(text) / 3, _ASIDE / 2])

        def gaps(points: Array) -> Array:
            return lengths(np.maximum(abs(places[:, None] - points) - half, 0.0)).min(axis=1)

        rooms = [
            gaps(np.vstack([self._taken[0], *others])).clip(max=2 * _ASIDE) + _ASIDE / 4,
            gaps(np.array(self._taken)) - _ASIDE / 2,
            4 * (np.minimum(places, 1 - places) - half).min(axis=1),
            20 * gaps(own) + _ASIDE / 3,
        ]
        place = places[np.argmax(np.min(rooms, axis=0) + 1e-3 * places[:, 1])]
        self._taken += [place + side * np.array([half[0] / 2, 0.0]) for side in (-1, 1)]
        nearest = own[np.argmin(lengths(own - place))]
        is_ambiguous = any(lengths(line - place).min() < _CROWDED * lengths(nearest - place) for line in others)
        stroke = _STROKE if is_ambiguous and style["gid"] == "label" else None
        options = {"xycoords": "axes fraction", "ha": "center", "va": "center", "fontsize": 8, **style}
        self._axes.annotate(text, tuple(nearest), tuple(place), arrowprops=stroke, **options)

    def at_point(self, text: str, branch: int, point: int) -> None:
        """Write a letter beside one point of a branch."""
        angles = np.arange(12) * np.pi / 6
        places = self._lines[branch][point] + 0.8 * _ASIDE * np.column_stack([np.cos(angles), np.sin(angles)])
        self._write(text, places, self._fine[branch], self._fine, fontstyle="italic", gid="inset")

    def on_branch(self, text: str, branch: int, images: list[int]) -> None:
        """Write a text somewhere along a branch. Its images may pass near it."""
        own = self._fine[branch]
        steps = np.unique(np.linspace(len(own) // 8, len(own) - 1, _PLACES).astype(int))
        normals = (own[steps] - own[steps - 1]) @ [[0, 1], [-1, 0]]
        normals *= _ASIDE * np.array([0.4 + len(text) / 3, 0.9]) / (lengths(normals)[:, None] + TINY)
        others = [line[::2] for number, line in enumerate(self._fine) if number not in images]
        self._write(text, np.vstack([own[steps] + normals, own[steps] - normals]), own, others, gid="label")


def _draw(axes: Axes, diagram: DiagramRecord, measure: Measure, insets: Sequence[Inset], labels: bool) -> None:
    """Draw one panel: the measure against the parameter, with a marker at each special point."""
    lines = [np.column_stack([branch.parameter, values]) for branch, values in zip(diagram.branches, measure.values)]
    marks = [(_END, lines[branch][point]) for branch, point in _loose_ends(diagram)]
    for number, special in enumerate(diagram.special_points):
        branch, point = _place_of(diagram, special)
        height = lines[branch][point, 1] if measure.special is None else measure.special[number]
        marks.append((special.kind, np.array([special.parameter, height])))
    for kind, place in marks:
        plot_once(axes, place, _NAMES[kind], {"marker": _MARKERS[kind], **_MARK_STYLE})
    pieces = [piece for parts in zip(diagram.branches, lines) for piece in _pieces(*parts)]
    spread = np.ptp(np.concatenate(measure.values)) if lines else 0.0
    _draw_once(axes, pieces, np.array([np.ptp(diagram.range), spread or 1.0]))
    axes.set(xlim=diagram.range, ylabel=measure.label, xlabel=as_label(diagram.name))
    writer, classes = _Labels(axes, lines, [place for _, place in marks]), by_class(diagram.branches)
    for inset, letter in zip(insets, _letters()):
        axes.plot(*lines[inset.branch][inset.point], ".", color="black", markersize=5, zorder=6, gid="inset")
        writer.at_point(letter, inset.branch, inset.point)
    for positions in classes if labels and len(classes) > 1 else ():
        writer.on_branch(numbers_of(positions), most_positive(diagram, positions), positions)


def _letters() -> Iterator[str]:
    return (letter * count for count in itertools.count(1) for letter in string.ascii_lowercase)


def _with_insets(diagram: DiagramRecord, count: int, insets: Sequence[Inset]) -> Array:
    """Make a figure with `count` panels above the small pictures, draw those, and return the panels' axes."""
    width = 1.5 + 4.3 * count + 1.5 * (count == 1 and bool(insets))
    rows = math.ceil(len(insets) / (width // _INSET))
    picture = figure(width, 4.4 + rows * _ROW)
    if not insets:
        return picture.subplots(1, count, sharex=True)
    above, below = picture.subfigures(2, 1, height_ratios=[4.4, rows * _ROW])
    in_a_row = math.ceil(len(insets) / rows)
    margin = max(_LEAST_COLUMNS - in_a_row, 0)
    halves = below.add_gridspec(rows, 2 * (in_a_row + margin))  # half columns, so that a short row is centred
    for place, (inset, letter) in enumerate(zip(insets, _letters())):
        row, left = place // in_a_row, 2 * (place % in_a_row) + margin
        grid, branch = inset.grid, diagram.branches[inset.branch]
        axes = below.add_subplot(halves[row, left : left + 2], projection=projection_for(grid))
        draw_thumbnail(axes, grid, grid.x[:, 3], branch.morse_index[inset.point], Scale.of(grid.x[:, 3], None))
        numbers = next(numbers_of(z) for z in by_class(diagram.branches) if inset.branch in z)
        value = f"{as_label(diagram.name)} = {branch.parameter[inset.point]:.4g}"
        name, shown = next(iter(branch.components.items()), ("u", vars(branch)))
        values = rf"${shown['min'][inset.point]:.3g} \leq$ {as_label(name)} $\leq {shown['max'][inset.point]:.3g}$"
        axes.set_title(f"${letter}$: branch {numbers}\n{value}\n{values}", fontsize=8, pad=3)
    return above.subplots(1, count, sharex=True)


def draw_diagram(
    diagram: DiagramRecord, measures: list[Measure], ax: Given = None, insets: Sequence[Inset] = (), labels: bool = True
) -> Figure:
    """Draw the diagram with a panel for each measure. Stable parts of a branch are solid, and the others dashed."""
    count = len(measures)
    found = panels(ax, [count], lambda: _with_insets(diagram, count, insets))
    for axes, measure in zip(found, measures):
        _draw(axes, diagram, measure, insets, labels)
    indices = sorted({int(index) for branch in diagram.branches for index in branch.morse_index})
    keys = [Line2D([], [], label=_name(i), **_line_style(i)) for i in indices]
    kinds = sorted({special.kind for special in diagram.special_points}) + [_END] * any(_loose_ends(diagram))
    keys += [Line2D([], [], marker=_MARKERS[kind], label=_NAMES[kind], **_MARK_STYLE) for kind in kinds]
    if keys and ax is None:
        columns = min(len(keys), _MOST_IN_A_ROW if count > 1 else _MOST_IN_A_ROW // 2)
        figure_of(found[0]).legend(handles=keys, loc="outside lower center", ncols=columns, fontsize=9, frameon=False)
    elif keys:
        found[0].legend(handles=keys, fontsize="x-small")
    return figure_of(found[0])
