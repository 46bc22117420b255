"""The picture of a diagram in two parameters."""

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from shapely.ops import polylabel

from ..records.diagram import BRANCH, FOLD, HOPF, KIND_NAMES
from ..records.phase import BOGDANOV_TAKENS, CUSP, DEGENERATE, DOUBLE, INFINITY, RANGE, PhaseDiagramRecord, PhaseRegion
from ..support.arrays import Array
from .labels import as_label
from .style import Given, figure, figure_of, panels, plot_once

_CURVES = {
    FOLD: (KIND_NAMES[FOLD], {"color": "black"}),
    BRANCH: (KIND_NAMES[BRANCH], {"color": "C3"}),
    HOPF: (KIND_NAMES[HOPF], {"color": "C2"}),
    RANGE: ("end of u_range", {"color": "grey", "linestyle": ":"}),
    INFINITY: ("unbounded", {"color": "grey", "linestyle": "--"}),
}
_POINTS = {
    CUSP: ("^", "cusp"),
    DEGENERATE: ("D", "degenerate point"),
    DOUBLE: ("s", "double point"),
    BOGDANOV_TAKENS: ("*", "Bogdanov-Takens point"),
}
#: The regions are shaded between these fractions of the colour map, by the rank of their counts.
_LIGHTEST, _DARKEST = 0.03, 0.55
#: A region with a smaller radius than this fraction of the axes has its count beside it, at the second distance.
_NARROW, _ASIDE = 0.018, 0.07


def _label(axes: Axes, region: PhaseRegion, ends: Array, taken: list[Array]) -> None:
    """Write a region's count at its centre, or at the end of a short line if there is no room."""
    outline, *holes = ((ring - ends[:, 0]) / np.ptp(ends, axis=1) for ring in region.boundary)
    polygon = shapely.Polygon(outline, holes)
    pole = polylabel(polygon, _NARROW / 20)
    centre = place = np.array(pole.coords[0])
    radius, arrow = polygon.boundary.distance(pole), None
    if radius < _NARROW:
        around = centre + _ASIDE * np.array([(np.cos(a), np.sin(a)) for a in np.arange(0.4, 2 * np.pi, np.pi / 4)])
        room = [
            min([*z, *(1 - z), polygon.distance(shapely.Point(z)), *(np.linalg.norm(z - w) / 2 for w in taken)])
            for z in around
        ]
        place, arrow = around[np.argmax(room)], {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
    taken.append(place)
    text = f"{region.count}" + f" ({region.stable})" * bool(region.count)
    size = 11 if radius > 3 * _NARROW else 8
    options = {"xycoords": "axes fraction", "ha": "center", "va": "center", "fontsize": size, "gid": "count"}
    axes.annotate(text, tuple(centre), tuple(place), arrowprops=arrow, **options)


def draw_phase_diagram(diagram: PhaseDiagramRecord, ax: Given = None) -> Figure:
    """Draw the curves, and shade each region by its number of solutions, with that of the stable ones in brackets."""
    (axes,) = panels(ax, [1], lambda: figure(6.2, 5.2).subplots())
    ends, counts, taken = np.array(diagram.ranges), sorted({region.count for region in diagram.regions}), list[Array]()
    for region in diagram.regions:
        shade = np.interp(counts.index(region.count), [0, max(len(counts) - 1, 2)], [_LIGHTEST, _DARKEST])
        path = Path.make_compound_path(*(Path(ring, closed=True) for ring in region.boundary))
        axes.add_patch(PathPatch(path, facecolor=colormaps["Blues"](shade), linewidth=0, gid="region"))
        _label(axes, region, ends, taken)
    for curve in diagram.limits + diagram.curves:
        plot_once(axes, curve.parameters, *_CURVES[curve.kind])
    for point in diagram.special_points:
        marker, name = _POINTS[point.kind]
        style = {"marker": marker, "color": "black", "markerfacecolor": "white", "linestyle": "", "zorder": 5}
        plot_once(axes, np.array(point.parameters), name, style)
    axes.set(xlim=ends[0], ylim=ends[1], xlabel=as_label(diagram.names[0]), ylabel=as_label(diagram.names[1]))
    axes.set_title("number of solutions (stable ones)", fontsize=10)
    if axes.lines and ax is None:
        axes.figure.legend(loc="outside lower center", ncols=4, fontsize=9, frameon=False)
    elif axes.lines:
        axes.legend(fontsize="x-small")
    return figure_of(axes)
