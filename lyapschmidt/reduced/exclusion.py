"""The two tests that show a box of heights to hold no zero. `docs/certificate.md` derives them."""

from dataclasses import dataclass

import numpy as np

from ..arrays import TINY, Array, lengths
from .maps import Rows


@dataclass(frozen=True)
class Bounds(Rows):
    """What is known around some points. With d the offset from t of a zero,

        |r + (Lambda - gamma) d| <= w |d| + error                          always, and
        |r + S d| <= sqrt(d' gram[l] d) + tangent_error |d| + error        if |d| <= radii[l].

    The radii increase. Where there are none, the second says nothing.
    """

    t: Array
    r: Array
    error: Array
    S: Array
    tangent_error: Array
    radii: Array
    gram: Array
    theta: Array
    """The square root of the largest eigenvalue of each Gram matrix."""

    @classmethod
    def from_slopes(cls, t: Array, r: Array, error: Array) -> "Bounds":
        """Bounds of the first kind alone."""
        m, k = t.shape
        none = np.zeros((m, 0))
        return cls(t, r, error, np.zeros((m, k, k)), np.zeros(m), none, np.zeros((m, 0, k, k)), none)


@dataclass(frozen=True)
class Sector:
    """The diagonal of Lambda - gamma, and w. No entry of the first exceeds the second in size."""

    offsets: Array
    half_width: float

    def reach(self, bounds: Bounds) -> Array:
        """A radius around each point that is free of zeros, roughly the largest that the tests give."""
        room = np.maximum(lengths(bounds.r) - bounds.error, 0.0)
        reach = room / (self.half_width + abs(self.offsets).max())
        if bounds.radii.shape[1]:
            fall = lengths(np.vecmat(bounds.r, bounds.S)) / (lengths(bounds.r) + TINY) + bounds.tangent_error
            reach = np.maximum(
                reach, np.minimum(bounds.radii, room[:, None] / (fall[:, None] + bounds.theta)).max(axis=1)
            )
        return reach

    def excludes(self, bounds: Bounds, which: Array, centres: Array, halves: Array) -> tuple[Array, Array]:
        """Whether the first test, and whether the second, clears each box by one of the points in its row of `which`."""
        r, error, w = bounds.r[which], bounds.error[which], self.half_width
        d, h = centres[:, None] - bounds.t[which], halves[:, None]
        farthest = lengths(abs(d) + h)

        # Each term is concave in its own coordinate, and so is least at an end.
        terms = np.minimum(*((r + self.offsets * end) ** 2 - (w * end) ** 2 for end in (d - h, d + h)))
        by_slopes = (terms.sum(axis=2) > error * (error + 2 * w * farthest)).any(axis=1)

        by_tangent = np.zeros(len(centres), dtype=bool)
        level = (bounds.radii[which] < farthest[..., None]).sum(axis=2)
        box, column = np.nonzero((level < bounds.radii.shape[1]) & ~by_slopes[:, None])
        point, level, d, h, far = (
            which[box, column],
            level[box, column],
            d[box, column],
            halves[box],
            farthest[box, column],
        )
        S, theta = bounds.S[point], bounds.theta[point, level]
        value = bounds.r[point] + np.matvec(S, d)
        least = lengths(value) - np.vecdot(abs(np.vecmat(value, S)), h) / (lengths(value) + TINY)
        at_centre = np.sqrt(abs(np.vecdot(d, np.matvec(bounds.gram[point, level], d))))
        most = np.minimum(theta * far, at_centre + theta * lengths(h)) + bounds.tangent_error[point] * far
        by_tangent[box[least > most + bounds.error[point]]] = True
        return by_slopes, by_tangent
