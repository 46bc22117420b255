"""Branch and bound on R^k: covering a region with boxes that hold no root, from as few points as possible."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, lengths
from ..support.work import Work
from .boxes import SMALLEST, Boxes
from .exclusion import Bounds, Sector

#: The reasons for which a box is set aside.
BY_SLOPES, BY_TANGENT, AROUND_ZERO, OUTSIDE, UNDECIDED = range(5)
#: Up to this dimension the boxes are kept, for a picture.
DRAWN_UP_TO = 2

#: Each box is tested against this many of the nearest points.
_NEIGHBOURS = 6
#: The cover is given up when it has more open boxes than this.
_MOST_OPEN = 400_000
#: The nominal seconds of a round of tests, and of each box in it.
_ROUND, _TEST = 5e-4, 4.5e-6
#: One round asks for at most this many new points.
_MOST_AT_ONCE = 256
#: Up to this many boxes are tested in one go, with no report of progress and no attempt to skip a test.
_FEW = 2000
#: About this many boxes, at most, are kept for the picture.
_MOST_KEPT = 50_000
#: Boxes are tested in blocks of this many.
_BLOCK = 20_000
#: From this many pairs of points and boxes on, a k-d tree finds the neighbours faster.
_WORTH_A_TREE = 100_000
#: Beyond the dimension `_EXACT_UP_TO` an exact query is slow, so a neighbour may be too far by `_NEARLY_NEAREST`.
_EXACT_UP_TO, _NEARLY_NEAREST = 4, 0.5
#: The next points are chosen among this many of the largest boxes.
_CANDIDATES = 20 * _MOST_AT_ONCE
#: A point counts as the centre of a box if it is within this fraction of the box's half-diagonal from it.
_CENTRAL = 0.01

type Classify = Callable[[Boxes], tuple[Array, Array]]
"""Maps boxes to a reason for setting each aside untested, or -1; and to whether each is to be bisected in any case."""


def finest(dim: int) -> float:
    """Return the size, relative to the radius that clears its centre, below which a box is not bisected.

    Below it, a new point is cheaper than more boxes.
    """
    return {1: 0.01, 2: 0.08, 3: 0.3, 4: 0.6, 5: 0.75, 6: 0.9}.get(dim, 1.2)


def _nearest(points: Array, targets: Array) -> Array:
    """Return the indices of the points nearest to each target, nearest first, with a row for each target."""
    count = min(_NEIGHBOURS, len(points))
    if len(points) * len(targets) < _WORTH_A_TREE:
        return np.argsort(lengths(targets[:, None] - points), axis=1)[:, :count]
    from scipy.spatial import KDTree  # slow to import, and small problems do without

    leeway = _NEARLY_NEAREST * (points.shape[1] > _EXACT_UP_TO)
    return KDTree(points, balanced_tree=False).query(targets, list(range(1, count + 1)), leeway)[1]


@dataclass(frozen=True)
class _Waiting(Boxes):
    """Boxes that wait for a new point."""

    free_radius: Array
    """The root-free radius of the nearest point, which a new point is expected to match."""
    horizon: Array
    """The distance to the farthest of the box's neighbours. A new point beyond it changes nothing."""

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.centres, self.halves)


class Cover:
    """The state of branch and bound: the boxes that are still open, and the bounds from the points computed so far.

    Boxes are cheap and points are expensive, so a box is bisected as long as a known point clears its centre.
    """

    def __init__(self, sector: Sector, boxes: Boxes) -> None:
        self.sector, self.open = sector, boxes
        self.bounds: Bounds | None = None
        self.stuck = boxes[:0]
        """The boxes that no further point can decide, since r cannot be told from 0 in them."""
        self.closed: list[tuple[int, Boxes]] = []
        """For k <= 2, the boxes set aside, with the reason."""
        self._free_radii = np.empty(0)
        self._volume = boxes.volume()
        self._tested = 0
        self._waiting = _Waiting(boxes.centres, boxes.halves, np.zeros(len(boxes)), np.full(len(boxes), np.inf))

    @property
    def progress(self) -> float:
        """The fraction of the region's volume that is decided."""
        return max(0.0, 1 - (self.open.volume() + self.stuck.volume()) / self._volume)

    def add(self, bounds: Bounds) -> None:
        """Take the bounds around new points into account."""
        self.bounds = bounds if self.bounds is None else Bounds.joined([self.bounds, bounds])
        self._free_radii = np.concatenate([self._free_radii, self.sector.free_radius(bounds)])

    def wanted(self, classify: Classify, work: Work, pause: Callable[[float], None]) -> Boxes:
        """Discard and bisect boxes as far as the present points allow, and return those whose centres should come next.

        The result is empty when the cover is complete, or has too many boxes or too little work left to go on.
        """
        tested, self._tested = self._tested, len(self._free_radii)
        affected = self._affected(classify, tested)
        boxes, waiting = self._waiting[affected].boxes, [self._waiting[~affected]]
        while len(boxes):
            if len(boxes) + sum(map(len, waiting)) > _MOST_OPEN or work.left <= 0:
                self.open = Boxes.joined([boxes, _Waiting.joined(waiting).boxes])
                return boxes[:0]
            work.spend(_ROUND + _TEST * len(boxes))
            halves = []
            for start in range(0, len(boxes), _BLOCK):
                if len(boxes) > _FEW:
                    pause(self.progress)
                to_halve, to_wait = self._triage(boxes[start : start + _BLOCK], classify, tested)
                halves.append(to_halve.halved())
                waiting.append(to_wait)
            boxes = Boxes.joined(halves)
            tested = 0  # the halves have met no point yet
        self._waiting = _Waiting.joined(waiting)
        self.open = self._waiting.boxes
        return self._well_spaced(self.open, self._waiting.free_radius)

    def _affected(self, classify: Classify, tested: int) -> Array:
        """Say which waiting boxes to test again: those with a new neighbour, and those that `classify` acts on."""
        waiting = self._waiting
        if self.bounds is None or len(waiting) < _FEW or tested == len(self.bounds):
            return np.ones(len(waiting), dtype=bool)
        from scipy.spatial.distance import cdist  # slow to import

        blocks = (waiting.centres[start : start + _BLOCK] for start in range(0, len(waiting), _BLOCK))
        nearest = np.concatenate([cdist(block, self.bounds.t[tested:], "sqeuclidean").min(axis=1) for block in blocks])
        reasons, halve = classify(waiting.boxes)
        return (nearest <= waiting.horizon**2) | (reasons >= 0) | halve

    def _triage(self, boxes: Boxes, classify: Classify, tested: int) -> tuple[Boxes, _Waiting]:
        """Set aside the boxes that are decided, and return those to bisect and those that wait for a new point."""
        reasons, halve = classify(boxes)
        radii, horizon = np.zeros(len(boxes)), np.full(len(boxes), np.inf)
        if self.bounds is not None:
            which = _nearest(self.bounds.t, boxes.centres)
            if which.shape[1] == _NEIGHBOURS:
                horizon = lengths(boxes.centres - self.bounds.t[which[:, -1]])
            reasons[reasons < 0] = self._test(which[reasons < 0], boxes[reasons < 0], tested)
            left = reasons < 0
            centre_clear = left.copy()
            centre_clear[left] = self._test(which[left], Boxes(boxes.centres, 0 * boxes.halves)[left], tested) >= 0
            size = lengths(boxes.halves)
            radii = self._free_radii[which[:, 0]]
            gap = lengths(boxes.centres - self.bounds.t[which[:, 0]])
            # A second point in the same place would tell nothing new.
            halve |= (centre_clear & (size > finest(boxes.centres.shape[1]) * radii)) | (gap < _CENTRAL * size)
            unresolved = (radii == 0) & (gap + size < self.bounds.error[which[:, 0]] / self.sector.half_width)
            reasons[left & (unresolved | (size < SMALLEST * lengths(boxes.centres)))] = UNDECIDED
        for reason in np.unique(reasons[reasons >= 0]):
            if reason == UNDECIDED:
                self.stuck = Boxes.joined([self.stuck, boxes[reasons == reason]])
            elif boxes.centres.shape[1] <= DRAWN_UP_TO and sum(len(kept) for _, kept in self.closed) < _MOST_KEPT:
                self.closed.append((int(reason), boxes[reasons == reason]))
        wait = (reasons < 0) & ~halve
        return boxes[(reasons < 0) & halve], _Waiting(boxes.centres, boxes.halves, radii, horizon)[wait]

    def _test(self, neighbours: Array, boxes: Boxes, tested: int) -> Array:
        """Return the test by which a neighbouring point clears each box, or -1.

        The points with an index below `tested` have failed already, and are skipped.
        """
        assert self.bounds is not None
        reasons = np.full(len(boxes), -1)
        # Few boxes are tried against all their neighbours at once; many, against the nearest first.
        for columns in [neighbours] if len(boxes) < _FEW else np.array_split(neighbours, [1, 2, 4], axis=1):
            for reason, test in ((BY_SLOPES, self.sector.by_slopes), (BY_TANGENT, self.sector.by_tangent)):
                box, column = np.nonzero((reasons < 0)[:, None] & (columns >= tested))
                centres, halves = (np.take(array, box, axis=0) for array in (boxes.centres, boxes.halves))
                reasons[box[test(self.bounds, columns[box, column], centres, halves)]] = reason
        return reasons

    def _well_spaced(self, boxes: Boxes, radii: Array) -> Boxes:
        """Choose the largest boxes greedily, leaving out those that a point in a larger one will probably clear."""
        order = np.argsort(-lengths(boxes.halves), kind="stable")[:_CANDIDATES]
        chosen: list[int] = []
        while len(order) and len(chosen) < _MOST_AT_ONCE:
            first, order = order[0], order[1:]
            chosen.append(first)
            apart = lengths(boxes.centres[order] - boxes.centres[first])
            order = order[apart > np.maximum(2 * np.minimum(radii[first], radii[order]), lengths(boxes.halves[first]))]
        return boxes[chosen]
