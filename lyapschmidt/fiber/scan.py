"""A one-dimensional fiber, followed closely enough to see every turn."""

import numpy as np

from ..nonlinear.reduced import Points, ReducedMap
from ..support.arrays import Array
from .scales import Scales

_MOST_POINTS = 3000
#: The first points reach this many times the outer scale, with this many to each factor e, and this many more.
_REACH, _DENSITY, _LEAST_POINTS = 4, 3, 12
#: A cubic may miss r by this fraction of its change over the interval; or of the width's; or, far from a zero, of r.
_OF_CHANGE, _OF_WIDTH, _OF_VALUE = 0.03, 1e-5, 0.1
#: No interval is halved below this fraction of the inner scale.
_FINEST = 1e-3
#: A derivative below this fraction of the width has no sign to go by.
_FLAT = 1e-6
#: A model's derivative has a clear sign above this fraction of the width. One in so many of those is tested.
_CLEAR, _TESTED = 0.15, 8
#: A turn is located to this fraction of its bracket. The value there is off by the square.
_TURN_TOLERANCE = 1e-7


def scan(f: ReducedMap, scales: Scales, everywhere: bool = False) -> Points:
    """Return points in order, refined until cubics through them follow r: near its zeros, or `everywhere`."""
    width = np.arcsinh(_REACH * scales.outer / scales.inner)
    t = scales.inner * np.sinh(np.linspace(-width, width, 2 * int(_DENSITY * width) + _LEAST_POINTS))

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
        allowed = np.maximum(_OF_CHANGE * h * slopes.max(axis=0), _OF_WIDTH * h * f.width)
        if not everywhere:
            allowed = np.maximum(allowed, _OF_VALUE * np.min(np.abs(values), axis=0))
        again = (error > allowed) & (h > _FINEST * scales.inner)
        points = Points.joined([points, middle])
        points = points[np.argsort(points.t[:, 0])]
        flags = np.zeros(len(suspect), dtype=bool)
        flags[suspect] = again
        suspect = np.repeat(flags, 1 + suspect)
    return points


def guided_scan(f: ReducedMap, model: ReducedMap, scales: Scales) -> Points:
    """Do as `scan` does everywhere, but take dr/dt from a cheap model wherever that leaves no doubt of its sign.

    The model is tested at some of those points too. If it fails there, f itself is scanned.
    """
    points = scan(model, scales, everywhere=True)
    in_doubt = abs(points.S[:, 0, 0]) < _CLEAR * f.width
    chosen = in_doubt | (np.arange(len(points)) % _TESTED == 0)
    exact = Points.joined([f.evaluate(t[None]).bare() for t in points.t[chosen]])
    if not (abs(exact.S - points.S[chosen]) < _CLEAR / 3 * f.width).all():
        return scan(f, scales, everywhere=True)
    points[chosen] = exact
    return points


def near_zeros(points: Points) -> tuple[Array, Array]:
    """Return where a scan changes sign or comes closest to zero, and its spacing there."""
    t, r = points.t[:, 0], points.r[:, 0]
    padded = np.concatenate([[np.inf], abs(r), [np.inf]])
    chosen = (abs(r) <= padded[:-2]) & (abs(r) < padded[2:])
    crossing = np.flatnonzero(r[:-1] * r[1:] < 0)
    chosen[crossing] = chosen[crossing + 1] = True
    return points.t[chosen], np.gradient(t)[chosen]


def turning_points(f: ReducedMap, points: Points) -> Points:
    """Locate the zeros of dr/dt between the points of a scan, by Brent's method."""
    from scipy.optimize import brentq  # slow to import

    t, S = points.t[:, 0], points.S[:, 0, 0]
    signed = abs(S) > _FLAT * f.width
    t, S = t[signed], S[signed]

    def slope(at: float) -> float:
        return float(f.evaluate(np.array([[at]])).S[0, 0, 0])

    brackets = [(t[i], t[i + 1]) for i in np.flatnonzero(S[:-1] * S[1:] < 0)]
    turns = [brentq(slope, a, b, xtol=_TURN_TOLERANCE * (b - a)) for a, b in brackets if slope(a) * slope(b) < 0]
    return f.evaluate(np.array(turns)[:, None]) if turns else points[:0]
