"""Curves as broken lines in y = (t, p), and whether a point or one of its images lies on one."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..support.arrays import Array, distances_to_segments, lengths
from ..symmetry.representation import Group
from .arcs import Node, Placed, between

#: A point this close to a curve lies on it.
ON_CURVE = 3e-4
#: A curve is followed between its nodes by this many points.
_POINTS = 9


def chord(a: Placed, b: Placed) -> Array:
    """Return the broken line along the cubic between two nodes, with a row for each of its points."""
    return between(a, b, np.linspace(0, 1, _POINTS))


def distances_from(line: Array, y: Array, metric: Array) -> Array:
    """Return the distance from y to each segment of a broken line."""
    return distances_to_segments((line[:-1] - y) * metric, np.diff(line, axis=0) * metric)


def returns_to(start: Placed, a: Placed, b: Placed) -> bool:
    """Say whether the step from a to b passes through a curve's start in the same direction, and so closes it."""
    same_way = (start.tangent * start.metric) @ (a.tangent * a.metric) > 0
    return bool(same_way and distances_from(chord(a, b), start.y, start.metric).min() <= ON_CURVE)


class Chords:
    """A whole curve as a broken line, with the index on each segment."""

    def __init__(self, nodes: Sequence[Node], indices: Sequence[int]) -> None:
        pieces = [chord(a, b)[1:] for a, b in itertools.pairwise(nodes)] or [nodes[0].y[None]]
        self._line = np.vstack([nodes[0].y, *pieces])
        self._indices = np.repeat(indices, len(pieces[0]))
        self._lengths = lengths(np.diff(self._line[:, :-1], axis=0))
        self._invariants = np.column_stack([lengths(self._line[:, :-1]), self._line[:, -1]])

    def _candidates(self, y: Array, metric: Array, group: Group, tolerance: float) -> Iterator[tuple[Array, Array]]:
        """Yield each image of y that passes within a tolerance of some segments, with the indices on those."""
        distances = distances_from(self._invariants, np.array([lengths(y[:-1]), y[-1]]), metric[-2:])
        near = np.flatnonzero(distances <= tolerance + self._lengths * metric[0])
        for run in np.split(near, 1 + np.flatnonzero(np.diff(near) > 1)) if len(near) else ():
            for segment in {run[np.argmin(distances[run])], *run[:: _POINTS * 2]}:
                image = np.append(group.nearest(y[:-1], self._line[segment, :-1])[0] @ y[:-1], y[-1])
                passing = distances_from(self._line[run[0] : run[-1] + 2], image, metric) <= tolerance
                if passing.any():
                    yield image, self._indices[run][passing]

    def indices_at(self, y: Array, metric: Array, group: Group, tolerance: float = ON_CURVE) -> set[int]:
        """Return the indices of the segments that pass within a tolerance of y, or of one of its images."""
        return {int(index) for _, indices in self._candidates(y, metric, group, tolerance) for index in indices}

    def images_near(self, y: Array, metric: Array, group: Group, tolerance: float) -> list[Array]:
        """Return the images of y that lie within a tolerance of the curve. Of two that are that close, one is taken."""
        images: list[Array] = []
        for image, _ in self._candidates(y, metric, group, tolerance):
            images += [image] * all(lengths((image - other) * metric) > tolerance for other in images)
        return images
