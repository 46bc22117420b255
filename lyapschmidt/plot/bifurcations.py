"""The picture of a diagram."""

from pathlib import Path

import numpy as np
from matplotlib.lines import Line2D

from ..records.diagram import DiagramRecord
from ..support.errors import printable
from .style import figure, index_colour, write

_MARKS = {"fold": ("o", "fold"), "branch": ("s", "branch point")}


def _line(index: int) -> dict[str, object]:
    return {"color": index_colour(index), "linestyle": "--" if index else "-", "linewidth": 1.5}


def draw_diagram(diagram: DiagramRecord, path: Path) -> str:
    """The L2 norm, and beside it a signed measure that keeps mirror images apart. Stable parts are solid."""
    picture = figure(10, 4.4)
    norm, signed = picture.subplots(1, 2, sharex=True)
    for branch in diagram.branches:
        points = np.column_stack([branch.parameter, branch.l2_norm, branch.heights.sum(axis=1)])
        changes = 1 + np.flatnonzero(np.diff(branch.morse_index))
        # The style changes at the special point that lies between two nodes, or else midway.
        joints = [_joint(diagram, points[i - 1], points[i]) for i in changes]
        for piece, (first, part) in enumerate(zip([0, *changes], np.split(points, changes))):
            line = np.vstack([*joints[max(piece - 1, 0) : piece], part, *joints[piece : piece + 1]])
            for axes, column in ((norm, 1), (signed, 2)):
                # Mirror images have the same norm, and their dashes would fill each other's gaps.
                axes.plot(line[:, 0], line[:, column], color="white", linewidth=2, solid_capstyle="butt")
                axes.plot(line[:, 0], line[:, column], **_line(branch.morse_index[first]))
    style = {"color": "black", "markerfacecolor": "white", "markersize": 6, "linestyle": "", "zorder": 5}
    for s in diagram.special_points:
        norm.plot(s.parameter, s.l2_norm, marker=_MARKS[s.kind][0], **style)
        signed.plot(s.parameter, s.heights.sum(), marker=_MARKS[s.kind][0], **style)
    norm.set(ylabel="$L^2$ norm of $u$", xlim=diagram.range)
    signed.set(ylabel="height of $u$" if len(diagram.indices) == 1 else "sum of the heights of $u$")
    for axes in (norm, signed):
        axes.set_xlabel(printable(diagram.name), parse_math=False, usetex=False)
    indices = sorted({int(index) for branch in diagram.branches for index in branch.morse_index})
    keys = [Line2D([], [], label=f"Morse index {i}" if i else "stable", **_line(i)) for i in indices]
    kinds = sorted({s.kind for s in diagram.special_points})
    keys += [Line2D([], [], marker=_MARKS[kind][0], label=_MARKS[kind][1], **style) for kind in kinds]
    if keys:
        picture.legend(handles=keys, loc="outside lower center", ncols=min(len(keys), 7), fontsize=9, frameon=False)
    return write(picture, path)


def _joint(diagram: DiagramRecord, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    middle = (a + b) / 2
    if not diagram.special_points:
        return middle
    special = np.array([(s.parameter, s.l2_norm, s.heights.sum()) for s in diagram.special_points])
    scale = np.maximum(abs(b - a), [0.01 * np.ptp(diagram.range), *(0.05 * abs(middle[1:]) + 1e-300)])
    distances = (abs(special - middle) / scale).max(axis=1)
    return special[np.argmin(distances)] if distances.min() <= 1 else middle
