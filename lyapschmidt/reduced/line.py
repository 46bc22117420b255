"""A one-dimensional fiber, followed closely enough to see every turn."""

import numpy as np

from ..arrays import Array
from .maps import Points, ReducedMap
from .scales import Scales

_MOST_POINTS = 3000


def scan(f: ReducedMap, scales: Scales, everywhere: bool = False) -> Points:
    """Points in order, refined until cubics through them follow r: near its zeros, or `everywhere`."""
    reach = np.arcsinh(4 * scales.outer / scales.inner)
    t = scales.inner * np.sinh(np.linspace(-reach, reach, 2 * int(3 * reach) + 12))

    def evaluate(t: Array) -> Points:
        return f.evaluate(t[:, None]).bare()

    points = evaluate(t)
    suspect = np.ones(len(t) - 1, dtype=bool)
    while suspect.any() and len(points) < _MOST_POINTS:
        t, r, S = points.t[:, 0], points.r[:, 0], points.S[:, 0, 0]
        h, left, right = np.diff(t)[suspect], np.flatnonzero(suspect), np.flatnonzero(suspect) + 1
        middle = evaluate(t[left] + h / 2)
        cubic = (r[left] + r[right]) / 2 + h * (S[left] - S[right]) / 8
        slope = 1.5 * (r[right] - r[left]) / h - (S[left] + S[right]) / 4
        error = abs(middle.r[:, 0] - cubic) + h / 2 * abs(middle.S[:, 0, 0] - slope)
        slopes, values = abs(np.array([S[left], S[right], middle.S[:, 0, 0]])), [r[left], r[right], middle.r[:, 0]]
        allowed = np.maximum(0.03 * h * slopes.max(axis=0), 1e-5 * h * f.half_width)
        if not everywhere:
            allowed = np.maximum(allowed, 0.1 * np.min(np.abs(values), axis=0))
        again = (error > allowed) & (h > 1e-3 * scales.inner)
        points = Points.joined([points, middle])
        points = points[np.argsort(points.t[:, 0])]
        flags = np.zeros(len(suspect), dtype=bool)
        flags[suspect] = again
        suspect = np.repeat(flags, 1 + suspect)
    return points


def near_zeros(points: Points) -> tuple[Array, Array]:
    """Where a scan changes sign or comes closest to zero, and its spacing there."""
    t, r = points.t[:, 0], points.r[:, 0]
    padded = np.concatenate([[np.inf], abs(r), [np.inf]])
    chosen = (abs(r) <= padded[:-2]) & (abs(r) < padded[2:])
    crossing = np.flatnonzero(r[:-1] * r[1:] < 0)
    chosen[crossing] = chosen[crossing + 1] = True
    return points.t[chosen], np.gradient(t)[chosen]


def turning_points(f: ReducedMap, points: Points) -> Points:
    """The zeros of the derivative between the points of a scan."""
    from scipy.optimize import brentq  # slow to import

    t, S = points.t[:, 0], points.S[:, 0, 0]
    t, S = t[abs(S) > 1e-6 * f.half_width], S[abs(S) > 1e-6 * f.half_width]

    def slope(at: float) -> float:
        return float(f.evaluate(np.array([[at]])).S[0, 0, 0])

    brackets = [(t[i], t[i + 1]) for i in np.flatnonzero(S[:-1] * S[1:] < 0)]
    turns = [brentq(slope, a, b, xtol=1e-7 * (b - a)) for a, b in brackets if slope(a) * slope(b) < 0]
    return f.evaluate(np.array(turns)[:, None]) if turns else points[:0]
