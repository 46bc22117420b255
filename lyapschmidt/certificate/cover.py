"""Covering a region with boxes that hold no zero, from as few points of the map as possible."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, lengths
from .boxes import SMALLEST, Boxes
from .exclusion import Bounds, Sector

#: Why a box was set aside.
BY_SLOPES, BY_TANGENT, AROUND_ZERO, OUTSIDE, UNDECIDED = range(5)
#: Up to this dimension the boxes are kept, for a picture.
DRAWN_UP_TO = 2

#: Each box is tested against this many of the nearest points.
_NEIGHBOURS = 6
_MOST_OPEN = 400_000
_MOST_AT_ONCE = 256
#: Testing no more boxes than this takes no time worth interrupting.
_FEW = 2000
_MOST_KEPT = 50_000
#: Boxes are tested in blocks of this many. Fewer than the second number meet all their neighbours at once.
_BLOCK, _AT_ONCE = 20_000, 300
#: With this many pairs of points and boxes, a tree finds the neighbours faster.
_WORTH_A_TREE = 100_000
#: Beyond this dimension it is slow unless the neighbours may be farther than the nearest by this share.
_EXACT_UP_TO, _NEARLY_NEAREST = 4, 0.5
#: The next points are chosen among this many of the largest boxes.
_CANDIDATES = 20 * _MOST_AT_ONCE
#: A point within this share of a box's size is at its centre.
_CENTRAL = 0.01

type Settle = Callable[[Boxes], tuple[Array, Array]]
"""Gives, for each box, a reason to set it aside untested or -1, and whether to halve it in any case."""


def finest(dim: int) -> float:
    """A box is not halved below this share of the radius of what covers its centre: a new point serves better."""
    return {1: 0.01, 2: 0.08, 3: 0.3, 4: 0.6, 5: 0.75, 6: 0.9}.get(dim, 1.2)


def _nearest(points: Array, targets: Array) -> Array:
    """The indices of the points nearest to each target, the nearest first."""
    count = min(_NEIGHBOURS, len(points))
    if len(points) * len(targets) < _WORTH_A_TREE:
        return np.argsort(lengths(targets[:, None] - points), axis=1)[:, :count]
    from scipy.spatial import KDTree  # slow to import, and small problems do without

    leeway = _NEARLY_NEAREST * (points.shape[1] > _EXACT_UP_TO)
    return KDTree(points, balanced_tree=False).query(targets, list(range(1, count + 1)), leeway)[1]


@dataclass(frozen=True)
class _Waiting(Boxes):
    """Boxes that wait for a new point."""

    reach: Array
    """That to expect of it."""
    horizon: Array
    """The distance of the farthest neighbour. A point beyond it changes nothing."""

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.centres, self.halves)


class Cover:
    """Boxes are free and points are not. So a box is halved while some point already speaks for its centre."""

    def __init__(self, sector: Sector, boxes: Boxes) -> None:
        self.sector, self.open = sector, boxes
        self.bounds: Bounds | None = None
        self.stuck = boxes[:0]
        """Boxes in which r cannot be told from zero."""
        self.closed: list[tuple[int, Boxes]] = []
        """For k <= 2, the boxes set aside, with the reason."""
        self._reach, self._volume = np.empty(0), boxes.volume()
        self._tested = 0
        self._waiting = _Waiting(boxes.centres, boxes.halves, np.zeros(len(boxes)), np.full(len(boxes), np.inf))

    @property
    def share(self) -> float:
        """The share of the region that is decided."""
        return max(0.0, 1 - (self.open.volume() + self.stuck.volume()) / self._volume)

    def add(self, bounds: Bounds) -> None:
        """Take more points into account."""
        self.bounds = bounds if self.bounds is None else Bounds.joined([self.bounds, bounds])
        self._reach = np.concatenate([self._reach, self.sector.reach(bounds)])

    def _close(self, reason: int, boxes: Boxes) -> None:
        if len(boxes) and boxes.centres.shape[1] <= DRAWN_UP_TO and sum(len(b) for _, b in self.closed) < _MOST_KEPT:
            self.closed.append((reason, boxes))

    def wanted(self, settle: Settle, pause: Callable[[float], None]) -> Boxes:
        """Discard and halve all that the present points allow, and return boxes whose centres should come next.

        None are returned when the cover is done, or has too many boxes to go on.
        """
        tested, self._tested = self._tested, len(self._reach)
        stirred = self._stirred(settle, tested)
        boxes, waiting = self._waiting[stirred].boxes, [self._waiting[~stirred]]
        while len(boxes):
            if len(boxes) + sum(map(len, waiting)) > _MOST_OPEN:
                self.open = Boxes.joined([boxes, _Waiting.joined(waiting).boxes])
                return boxes[:0]
            halves = []
            for start in range(0, len(boxes), _BLOCK):
                if len(boxes) > _FEW:
                    pause(self.share)
                to_halve, to_wait = self._sort(boxes[start : start + _BLOCK], settle, tested)
                halves.append(to_halve.halved())
                waiting.append(to_wait)
            boxes, tested = Boxes.joined(halves), 0
        self._waiting = _Waiting.joined(waiting)
        self.open = self._waiting.boxes
        return self._spread(self.open, self._waiting.reach)

    def _stirred(self, settle: Settle, tested: int) -> Array:
        """Which of the waiting boxes have a new point among their neighbours, or can now be settled."""
        waiting = self._waiting
        if self.bounds is None or len(waiting) < _FEW or tested == len(self.bounds):
            return np.ones(len(waiting), dtype=bool)
        from scipy.spatial.distance import cdist  # slow to import

        blocks = (waiting.centres[start : start + _BLOCK] for start in range(0, len(waiting), _BLOCK))
        nearest = np.concatenate([cdist(block, self.bounds.t[tested:], "sqeuclidean").min(axis=1) for block in blocks])
        reasons, halve = settle(waiting.boxes)
        return (nearest <= waiting.horizon**2) | (reasons >= 0) | halve

    def _sort(self, boxes: Boxes, settle: Settle, tested: int) -> tuple[Boxes, _Waiting]:
        """The boxes to halve, and those that wait for a new point."""
        reasons, halve = settle(boxes)
        reach, horizon = np.zeros(len(boxes)), np.full(len(boxes), np.inf)
        if self.bounds is not None:
            which = _nearest(self.bounds.t, boxes.centres)
            if which.shape[1] == _NEIGHBOURS:
                horizon = lengths(boxes.centres - self.bounds.t[which[:, -1]])
            reasons[reasons < 0] = self._test(which[reasons < 0], boxes[reasons < 0], tested)
            left = reasons < 0
            spoken_for = left.copy()
            spoken_for[left] = self._test(which[left], Boxes(boxes.centres[left], 0 * boxes.halves[left]), tested) >= 0
            size, reach = lengths(boxes.halves), self._reach[which[:, 0]]
            gap = lengths(boxes.centres - self.bounds.t[which[:, 0]])
            # A second point in the same place would tell nothing new.
            halve |= (spoken_for & (size > finest(boxes.centres.shape[1]) * reach)) | (gap < _CENTRAL * size)
            blind = (reach == 0) & (gap + size < self.bounds.error[which[:, 0]] / self.sector.half_width)
            reasons[left & (blind | (size < SMALLEST * lengths(boxes.centres)))] = UNDECIDED
        for reason in np.unique(reasons[reasons >= 0]):
            if reason == UNDECIDED:
                self.stuck = Boxes.joined([self.stuck, boxes[reasons == reason]])
            else:
                self._close(int(reason), boxes[reasons == reason])
        wait = (reasons < 0) & ~halve
        return boxes[(reasons < 0) & halve], _Waiting(boxes.centres, boxes.halves, reach, horizon)[wait]

    def _test(self, neighbours: Array, boxes: Boxes, tested: int) -> Array:
        """The test by which one of its neighbouring points clears each box, or -1. The first `tested` have failed."""
        assert self.bounds is not None
        reasons = np.full(len(boxes), -1)
        # Few boxes are tried against all their neighbours at once; many, against the nearest first.
        for columns in [neighbours] if len(boxes) < _AT_ONCE else np.array_split(neighbours, [1, 2, 4], axis=1):
            for reason, test in ((BY_SLOPES, self.sector.by_slopes), (BY_TANGENT, self.sector.by_tangent)):
                box, column = np.nonzero((reasons < 0)[:, None] & (columns >= tested))
                centres, halves = (np.take(array, box, axis=0) for array in (boxes.centres, boxes.halves))
                reasons[box[test(self.bounds, columns[box, column], centres, halves)]] = reason
        return reasons

    def _spread(self, boxes: Boxes, reach: Array) -> Boxes:
        """The largest boxes, leaving out those that a point in a larger one will probably reach."""
        order = np.argsort(-lengths(boxes.halves), kind="stable")[:_CANDIDATES]
        chosen: list[int] = []
        while len(order) and len(chosen) < _MOST_AT_ONCE:
            first, order = order[0], order[1:]
            chosen.append(first)
            apart = lengths(boxes.centres[order] - boxes.centres[first])
            order = order[apart > np.maximum(2 * np.minimum(reach[first], reach[order]), lengths(boxes.halves[first]))]
        return boxes[chosen]
