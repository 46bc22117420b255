"""Sets of boxes in R^k."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, lengths
from ..support.tables import Rows

#: The binary digits of a first box. With the 40 halvings down to `SMALLEST`, they fit in a double.
_DIGITS = 7
#: A box below this share of its distance from the origin cannot be halved exactly.
SMALLEST = 1e-12
#: In merging, the boxes are first cut into clusters this many times, at a gap of this share of their extent.
_CUTS, _CLEAR_GAP = 7, 0.2
#: Clusters closer than this share of the smaller one touch.
_TOUCHING = 0.5


@dataclass(frozen=True)
class Boxes(Rows):
    """Boxes by their centres and half-widths."""

    centres: Array
    halves: Array

    def halved(self) -> "Boxes":
        """Each box cut across its longest side."""
        shift = np.zeros_like(self.halves)
        longest = np.arange(len(self)), np.argmax(self.halves, axis=1)
        shift[longest] = self.halves[longest] / 2
        return Boxes(np.vstack([self.centres - shift, self.centres + shift]), np.vstack([self.halves - shift] * 2))

    def meet(self, other: "Boxes") -> "Boxes":
        """What each box shares with the other's, or if that is nothing, a sliver of it."""
        lo = np.maximum(self.centres - self.halves, other.centres - other.halves)
        hi = np.minimum(self.centres + self.halves, other.centres + other.halves)
        return Boxes(
            lo / 2 + hi / 2, np.maximum(hi / 2 - lo / 2, 2.0**-_DIGITS * np.minimum(self.halves, other.halves))
        )

    def rounded(self) -> "Boxes":
        """Slightly larger boxes whose numbers have few digits, so that halving is exact and leaves no crack."""
        grain = 2.0 ** (np.floor(np.log2(self.halves)) - _DIGITS)
        return Boxes(np.round(self.centres / grain) * grain, (np.ceil(self.halves / grain) + 1) * grain)

    def volume(self) -> float:
        """Their total measure, flat boxes counting by their faces."""
        return float(np.where(self.halves > 0, 2 * self.halves, 1.0).prod(axis=1).sum())


def merged(boxes: Boxes, most: int) -> Boxes:
    """At most this many boxes that together hold all the given ones, with those that touch joined."""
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
