"""The two tests that show a box of heights to hold no zero. `docs/certificate.md` derives them."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import EPS, TINY, Array, lengths, vecmat
from ..support.tables import Rows

#: The relative error of each term in a test.
_ROUNDING = 16 * EPS


@dataclass(frozen=True)
class Bounds(Rows):
    """What is known around some points. With d the offset from t of a zero,

        |r + (Lambda - gamma) d| <= w |d| + error                          always, and
        |r + S d| <= sqrt(d' gram[l] d) + tangent_error |d| + error        if |d| <= radii[l].

    The radii increase. Where there are none, or they are 0, the second says nothing.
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
    def from_slopes(cls, t: Array, r: Array, error: Array, levels: int = 0) -> "Bounds":
        """Bounds of the first kind alone, with this many radii that are 0."""
        m, k = t.shape
        radii, theta = np.zeros((2, m, levels))
        gram = np.zeros((m, levels, k, k))
        return cls(t.copy(), r, error, np.zeros((m, k, k)), np.zeros(m), radii, gram, theta)


@dataclass(frozen=True)
class Sector:
    """The eigenvalues Lambda, and the slopes a and b that hold them."""

    values: Array
    slopes: tuple[float, float]

    @property
    def half_width(self) -> float:
        """w."""
        return (self.slopes[1] - self.slopes[0]) / 2

    @property
    def offsets(self) -> Array:
        """The diagonal of Lambda - gamma."""
        return ((self.values - self.slopes[0]) - (self.slopes[1] - self.values)) / 2

    def reach(self, bounds: Bounds) -> Array:
        """A radius around each point that is free of zeros, roughly the largest that the tests give."""
        room = np.maximum(lengths(bounds.r) - bounds.error, 0.0)
        reach = room / (self.half_width + abs(self.offsets).max())
        if bounds.radii.shape[1]:
            fall = lengths(vecmat(bounds.r, bounds.S)) / (lengths(bounds.r) + TINY) + bounds.tangent_error
            reach = np.maximum(
                reach, np.minimum(bounds.radii, room[:, None] / (fall[:, None] + bounds.theta)).max(axis=1)
            )
        return reach

    def by_slopes(self, bounds: Bounds, points: Array, centres: Array, halves: Array) -> Array:
        """Whether the first test clears each box, from the point that stands in its row."""
        r, error, w = np.take(bounds.r, points, axis=0), bounds.error[points], self.half_width
        d = centres - np.take(bounds.t, points, axis=0)
        # (r + (lambda - gamma) d)^2 - w^2 d^2, without the cancellation that a far end of the slopes would bring.
        bend = (self.values - self.slopes[0]) * (self.slopes[1] - self.values)
        # Each term is concave in its own coordinate, and so is least at an end.
        terms = np.minimum(*(r**2 + (2 * r * self.offsets - bend * end) * end for end in (d - halves, d + halves)))
        far = abs(d) + halves
        rounding = _ROUNDING * np.einsum("ni->n", r**2 + (2 * w * abs(r) + bend * far) * far)
        return np.einsum("ni->n", terms) > error * (error + 2 * w * lengths(far)) + rounding

    def by_tangent(self, bounds: Bounds, points: Array, centres: Array, halves: Array) -> Array:
        """Whether the second test does."""
        d = centres - np.take(bounds.t, points, axis=0)
        far, cleared = lengths(abs(d) + halves), np.zeros(len(points), dtype=bool)
        if not bounds.radii.shape[1]:
            return cleared
        box = np.flatnonzero(far <= bounds.radii[points, -1])
        points, d, h, far = points[box], np.take(d, box, axis=0), np.take(halves, box, axis=0), far[box]
        level = np.argmax(np.take(bounds.radii, points, axis=0) >= far[:, None], axis=1)
        S, theta = np.take(bounds.S, points, axis=0), bounds.theta[points, level]
        value = np.take(bounds.r, points, axis=0) + np.einsum("nij,nj->ni", S, d)
        # Over the box, |r + S d| is at least its component along its value at the centre.
        size = lengths(value)
        least = size - np.einsum("nj,nj->n", abs(np.einsum("ni,nij->nj", value, S)), h) / (size + TINY)
        at_centre = np.sqrt(abs(np.einsum("ni,nij,nj->n", d, bounds.gram[points, level], d)))
        most = np.minimum(theta * far, at_centre + theta * lengths(h)) + bounds.tangent_error[points] * far
        cleared[box] = least - _ROUNDING * (lengths(bounds.r[points]) + size) > most + bounds.error[points]
        return cleared
