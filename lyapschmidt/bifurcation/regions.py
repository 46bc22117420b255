"""The parts into which some curves divide the unit square."""

from collections.abc import Sequence

import numpy as np
import shapely
from shapely.ops import nearest_points, polylabel

from ..support.arrays import TINY, Array, lengths

#: A curve that ends this near another, or the edge, is taken to end on it. It is continued past that by the second.
_GAP, _PAST = 0.02, 1e-7
#: A part that holds no disk of this radius is a sliver between two curves that touch.
_SLIVER = 1e-4
#: An outline keeps the corners that it needs for this accuracy.
_OUTLINE = 1e-5


class Part:
    """A connected part of the square."""

    def __init__(self, polygon: shapely.Polygon) -> None:
        self._polygon = polygon
        self.centre = np.array(polylabel(polygon, max(polygon.area / polygon.length, _SLIVER) / 10).coords[0])
        """The point that is farthest from its boundary."""
        self.radius = float(polygon.boundary.distance(shapely.Point(self.centre)))

    def holds(self, places: Array) -> Array:
        """Say for each row whether it lies in the part, or on its boundary."""
        return np.asarray(shapely.intersects(self._polygon.buffer(_PAST), shapely.points(places)))

    def rings(self) -> list[Array]:
        """Return its outline, and that of each hole, which runs the other way."""
        polygon = shapely.geometry.polygon.orient(self._polygon.simplify(_OUTLINE))
        return [np.array(ring.coords).clip(0.0, 1.0) for ring in (polygon.exterior, *polygon.interiors)]


def clearance(lines: Sequence[Array], places: Array) -> Array:
    """Return the distance of each place from the nearest of some broken lines, or 1 if there is none."""
    if not lines:
        return np.ones(len(places))
    return np.asarray(shapely.distance(shapely.MultiLineString(list(lines)), shapely.points(places)))


def parts_between(lines: Sequence[Array]) -> list[Part]:
    """Return the parts between some broken lines, each of which has a row for each of its points."""
    square = shapely.box(0.0, 0.0, 1.0, 1.0)
    curves = [square.exterior, *map(shapely.LineString, lines)]
    bridges = []
    for number, line in enumerate(lines, start=1):
        for end in line[[0, -1]] if lengths(line[0] - line[-1]) else ():
            others = shapely.GeometryCollection(curves[:number] + curves[number + 1 :])
            gap = np.array(nearest_points(others, shapely.Point(end))[0].coords[0]) - end
            if 0 < lengths(gap) <= _GAP:
                bridges.append(shapely.LineString([end, end + gap * (1 + _PAST / (lengths(gap) + TINY))]))
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(curves + bridges))))
    parts = [Part(face) for face in faces if face.area > _SLIVER**2 and square.contains(face.representative_point())]
    return [part for part in parts if part.radius > _SLIVER]
