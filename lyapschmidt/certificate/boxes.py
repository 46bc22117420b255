"""Sets of axis-parallel boxes in R^k."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..support.arrays import TINY, Array, lengths
from ..support.tables import Rows

#: A rounded box has this many binary digits. With the 40 bisections down to `SMALLEST`, they fit in a double.
_DIGITS = 7
#: A box smaller than this fraction of its distance from the origin cannot be bisected exactly.
SMALLEST = 1e-12
#: A first box is off centre by this fraction. Roots gather at 0 and on planes of symmetry, where a face would be slow.
OFF_CENTRE = 0.01
#: `Boxes.cut` leaves a box whole unless the cut is within this fraction of its half-width from its centre.
_SLIVER = 0.9
#: `merged` first splits the boxes into clusters in this many rounds. A gap is clear from this fraction of their extent.
_CUTS, _CLEAR_GAP = 7, 0.2
#: Two clusters are joined if the gap between them is at most this fraction of the smaller one's diameter.
_TOUCHING = 0.5


@dataclass(frozen=True)
class Boxes(Rows):
    """m boxes, given by their centres and half-widths. Both arrays have the shape (m, k)."""

    centres: Array
    halves: Array

    def halved(self, weights: Array | float = 1.0) -> "Boxes":
        """Bisect each box across its longest side, with a weight for each axis, and return the 2 m halves."""
        shift = np.zeros_like(self.halves)
        longest = np.arange(len(self)), np.argmax(self.halves * weights, axis=1)
        shift[longest] = self.halves[longest] / 2
        return Boxes(np.vstack([self.centres - shift, self.centres + shift]), np.vstack([self.halves - shift] * 2))

    def hull(self) -> tuple[Array, Array]:
        """Return the lower and the upper corner of the least box that holds them all."""
        return (self.centres - self.halves).min(axis=0), (self.centres + self.halves).max(axis=0)

    def cut(self, axis: int) -> Iterator["Boxes"]:
        """Yield the parts of the boxes on each side of the middle of their hull along an axis."""
        middle = np.mean(self.hull(), axis=0)[axis]
        # A face that only rounding keeps from the middle would leave a sliver on the other side.
        offsets = (self.centres[:, axis] - middle) / (_SLIVER * self.halves[:, axis] + TINY)
        crossed = abs(offsets) < 1
        for side in (-1, 1):
            kept = ~(side * offsets <= -1)
            part, cut = self[kept], crossed[kept]
            end = part.centres[cut, axis] + side * part.halves[cut, axis]
            part.centres[cut, axis], part.halves[cut, axis] = (end + middle) / 2, abs(end - middle) / 2
            yield part

    def meet(self, other: "Boxes") -> "Boxes":
        """Intersect each box with the one in the same row of `other`. An empty or very thin side becomes a sliver."""
        lo = np.maximum(self.centres - self.halves, other.centres - other.halves)
        hi = np.minimum(self.centres + self.halves, other.centres + other.halves)
        sliver = 2.0**-_DIGITS * np.minimum(self.halves, other.halves)
        return Boxes(lo / 2 + hi / 2, np.maximum(hi / 2 - lo / 2, sliver))

    def rounded(self) -> "Boxes":
        """Return slightly larger boxes with few binary digits, so that bisection is exact and leaves no gap."""
        spacing = 2.0 ** (np.floor(np.log2(self.halves)) - _DIGITS)
        return Boxes(np.round(self.centres / spacing) * spacing, (np.ceil(self.halves / spacing) + 1) * spacing)

    def volume(self) -> float:
        """Return the total volume. Sides of length 0 are left out, so that a face counts with its area."""
        return float(np.where(self.halves > 0, 2 * self.halves, 1.0).prod(axis=1).sum())


def merged(boxes: Boxes, most: int) -> Boxes:
    """Return at most `most` boxes that together hold all the given ones. Clusters that nearly touch are joined."""
    groups = [np.arange(len(boxes))] if len(boxes) else []
    for _ in range(_CUTS):  # cut into clusters, at the widest gap if there is a clear one and at the median if not
        parts = []
        for group in groups:
            along = boxes.centres[group, np.argmax(np.ptp(boxes.centres[group], axis=0))]
            order = np.argsort(along)
            gaps = np.diff(along[order])
            clear = len(gaps) and gaps.max() > _CLEAR_GAP * gaps.sum()
            parts += np.split(group[order], [int(np.argmax(gaps)) + 1 if clear else len(group) // 2])
        groups = [part for part in parts if len(part)]
    lows, highs = boxes.centres - boxes.halves, boxes.centres + boxes.halves
    lo = np.array([lows[group].min(axis=0) for group in groups]).reshape(len(groups), lows.shape[1])
    hi = np.array([highs[group].max(axis=0) for group in groups]).reshape(lo.shape)
    while len(lo) > 1:
        sizes = lengths(hi - lo)
        gaps = lengths(np.maximum(np.maximum(lo[:, None] - hi, lo - hi[:, None]), 0.0))
        gaps[np.diag_indices(len(lo))] = np.inf
        close = gaps <= _TOUCHING * np.minimum(sizes[:, None], sizes)
        if not close.any() and len(lo) <= most:
            break
        i, j = np.unravel_index(np.argmin(np.where(close, -1.0, gaps)), gaps.shape)
        lo[i], hi[i] = np.minimum(lo[i], lo[j]), np.maximum(hi[i], hi[j])
        lo, hi = np.delete(lo, j, axis=0), np.delete(hi, j, axis=0)
    return Boxes((lo + hi) / 2, (hi - lo) / 2)
