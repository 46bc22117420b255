"""The pictures of a result: df/du, the fiber's image, and the certificate's boxes."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..certificate.boxes import Boxes
from ..certificate.cover import AROUND_ZERO, BY_SLOPES, BY_TANGENT, OUTSIDE, UNDECIDED
from ..records.solutions import SolutionsRecord
from ..storage.saving import Stage
from ..support.arrays import lengths
from .curves import FiberImage, SlopeGraph
from .style import figure, index_colour, write

_BOXES = {
    BY_SLOPES: ("#d5e3f0", "no solution, by the slopes"),
    BY_TANGENT: ("#8fb8dc", "no solution, by the tangent"),
    AROUND_ZERO: ("#7fc97f", "near exactly one solution"),
    OUTSIDE: ("#f4f4f4", "beyond the radius"),
    UNDECIDED: ("#e4572e", "undecided"),
}


def draw_slopes(graph: SlopeGraph, stage: Stage) -> list[str]:
    """Write slopes.png."""
    return [write(_slopes(graph), stage.folder / "slopes.png")]


def draw_fiber(image: FiberImage, solutions: SolutionsRecord, stage: Stage) -> list[str]:
    """Write fiber.png."""
    picture = (_fiber_line if len(solutions.indices) == 1 else _fiber_plane)(image, solutions)
    if image.from_model:
        picture.supxlabel("The curves are those of a reduced model of the mesh.", fontsize=8, color="grey")
    return [write(picture, stage.folder / "fiber.png")]


def draw_boxes(groups: list[tuple[int, Boxes]], solutions: SolutionsRecord, stage: Stage) -> list[str]:
    """Write boxes.png."""
    return [write(_boxes(groups, solutions), stage.folder / "boxes.png")]


def _slopes(graph: SlopeGraph) -> Figure:
    picture = figure()
    axes = picture.subplots()
    axes.fill_between(graph.u, graph.least, graph.greatest, alpha=0.3, linewidth=0)
    axes.plot(graph.u, graph.least, graph.u, graph.greatest, color="C0")
    labels: dict[float, list[int]] = {}
    span = np.ptp([*graph.eigenvalues.values(), graph.least.min(), graph.greatest.max()])
    for index, value in graph.eigenvalues.items():
        axes.axhline(value, color="black", linestyle=":", linewidth=1)
        labels.setdefault(next((known for known in labels if value - known < 0.04 * span), value), []).append(index)
    names = [", ".join(rf"$\lambda_{{{i}}}$" for i in indices[:3]) for indices in labels.values()]
    axes.secondary_yaxis("right").set_yticks(list(labels), names)
    axes.set(xlabel="$u$", ylabel=r"$\partial f/\partial u$", xlim=graph.u[[0, -1]])
    return picture


def _mark(axes: Axes, solutions: SolutionsRecord, level: float | None = None) -> None:
    """Mark the solutions at their heights, or on a line at their one height."""
    for number, s in enumerate(solutions, start=1):
        place = tuple(s.heights) if level is None else (s.heights[0], level)
        axes.plot(*place, "o", color=index_colour(s.morse_index), markeredgecolor="black", markersize=6, zorder=5)
        if len(solutions) <= 12:
            axes.annotate(f"$u_{{{number}}}$", place, xytext=(5, 6), textcoords="offset points", zorder=6)


def _height(solutions: SolutionsRecord, axis: int, of: str = "u") -> str:
    return rf"height of ${of}$ on $\varphi_{{{solutions.indices[axis]}}}$"


def _fiber_line(image: FiberImage, solutions: SolutionsRecord) -> Figure:
    picture = figure()
    axes = picture.subplots()
    axes.plot(*image.paths[0][1:], color="black", label="image of the fiber")
    axes.axhline(image.target[0], color="grey", linestyle="--", linewidth=1, label="height of $g$")
    _mark(axes, solutions, image.target[0])
    for index in sorted({s.morse_index for s in solutions}):
        axes.plot([], [], "o", color=index_colour(index), markeredgecolor="black", label=f"Morse index {index}")
    axes.set(xlabel=_height(solutions, 0), ylabel=_height(solutions, 0, "F(u)"))
    axes.legend(fontsize=8)
    return picture


def _fiber_plane(image: FiberImage, solutions: SolutionsRecord) -> Figure:
    picture = figure(10, 4.6)
    domain, target = picture.subplots(1, 2)
    colours = iter(colormaps["viridis"]([0.8, 0.45, 0.05]))
    for kind, path, values in image.paths:
        style = {"color": next(colours), "zorder": 3} if kind == "circle" else {"color": "darkgrey", "linewidth": 0.8}
        for axes, curve in ((domain, path), (target, values)):
            axes.plot(*curve.T, **style)
            if kind == "circle":  # the same mark on a circle and on its image
                axes.plot(*curve[0], "s", color=style["color"], markersize=4)
    _mark(domain, solutions)
    target.plot(*image.target, "*", color="crimson", markeredgecolor="black", markersize=13, zorder=5, label="$g$")
    target.legend()
    domain.set(
        xlabel=_height(solutions, 0), ylabel=_height(solutions, 1), title="Circles and rays of heights", aspect=1
    )
    target.set(xlabel=_height(solutions, 0, "F(u)"), ylabel=_height(solutions, 1, "F(u)"), title="Their images")
    return picture


def _boxes(groups: list[tuple[int, Boxes]], solutions: SolutionsRecord) -> Figure:
    line = len(solutions.indices) == 1
    picture = figure(10, 3.2) if line else figure(10, 5.2)
    whole, close = picture.subplots(2, 1) if line else picture.subplots(1, 2)
    for axes in (whole, close):
        for reason, boxes in groups:
            centres, halves = (
                np.column_stack([z, np.full(len(z), pad)]) if line else z
                for z, pad in ((boxes.centres, 0), (boxes.halves, 1))
            )
            outlines = centres[:, None] + halves[:, None] * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
            axes.add_collection(PolyCollection(outlines, facecolor=_BOXES[reason][0], edgecolor="white", linewidth=0.2))
        axes.margins(0)
        axes.autoscale_view()
        axes.set_xlabel(_height(solutions, 0))
        if line:
            axes.set_yticks([])
        else:
            axes.set_ylabel(_height(solutions, 1))
    _mark(close, solutions, 0.0 if line else None)
    heights = np.array([s.heights for s in solutions])
    if len(heights) and (margin := 0.2 * (np.ptp(heights, axis=0).max() or lengths(heights).max())):
        for limit, lo, hi in zip((close.set_xlim, close.set_ylim), heights.min(axis=0), heights.max(axis=0)):
            limit(lo - margin, hi + margin)
    whole.set_title("The whole region", fontsize=10)
    close.set_title("Around the solutions", fontsize=10)
    keys = [Patch(color=colour, label=label) for reason, (colour, label) in _BOXES.items() if reason in dict(groups)]
    picture.legend(handles=keys, loc="outside lower center", ncols=len(keys), fontsize=8, frameon=False)
    return picture
