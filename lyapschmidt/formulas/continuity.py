"""Whether f is continuous where its conditionals change branch. A jump does not show in df/du.

All the roots of each switch are enclosed in narrow zones, and on each zone the two branches must agree to rounding.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..support.arrays import EPS, Array, Values
from . import intervals as iv
from . import tails
from .intervals import Interval
from .pointwise import Sampled
from .slopes import FAR
from .switches import conditionals
from .symbolic import Expr, derivative

#: An interval this narrow, relatively, is as narrow as floating point makes worth while.
_NARROWEST = 64 * EPS
#: Branches may differ by this many times their rounding, as 273.65 - 273.15 and 0.5 do. The difference is charged.
_FORGIVEN = 1e3
#: Bisection reaches the narrowest interval in under 70 rounds. A switch with endless roots meets the other limits.
_MOST_ROUNDS, _MOST_BOXES, _MOST_BOXES_A_POINT = 150, 20_000, 32
#: Points are worked on in blocks of this many, to bound the memory.
_BLOCK = 16_000
#: The rounding error of Newton's step, as a share of its terms.
_ROUNDING = 4 * EPS
#: A difference or a jump is held against this many times what the width of its zone explains.
_LEEWAY = 4


class Continuity(NamedTuple):
    """What is known of the jumps of f."""

    gap: float
    """A bound on their sum, which is at the level of rounding. Infinite if f could not be shown continuous."""
    jump: float | None = None
    """A value of u at which f does jump."""


class _Zones(NamedTuple):
    """Intervals of u, each for the point with this index."""

    point: Array
    lo: Array
    hi: Array

    def where(self, which: Array) -> "_Zones":
        return _Zones(*(column[which] for column in self))


def _joined(parts: list[_Zones]) -> _Zones:
    return _Zones(*map(np.concatenate, zip(*parts)))


def _middle(lo: Array, hi: Array) -> Array:
    """Of intervals on one side of zero: geometric while the ends differ in magnitude, so that few cuts are needed."""
    near, far = np.maximum(np.minimum(abs(lo), abs(hi)), 0.1 / FAR), np.maximum(abs(lo), abs(hi))
    return np.where(far > 4 * near, np.copysign(np.sqrt(near) * np.sqrt(far), lo + hi), lo / 2 + hi / 2)


def _decided(z: Interval) -> Values:
    return (z.lo > 0) | (z.hi <= 0)


def _contracted(z: Sampled, dz: Sampled, boxes: _Zones, defined: Array) -> tuple[_Zones, Array]:
    """An interval Newton step where z is monotone, and which boxes hold a simple root that rounding alone blurs."""
    middle = _middle(boxes.lo, boxes.hi)
    value = z.at(boxes.point).enclosure(iv.exactly(middle))
    slope = iv.where(defined, dz.at(boxes.point).enclosure(Interval(boxes.lo, boxes.hi)), iv.UNKNOWN)
    step = iv.multiply(value, iv.whole_power(slope, -1))
    lo = middle - step.hi - _ROUNDING * (abs(middle) + abs(step.hi))
    hi = middle - step.lo + _ROUNDING * (abs(middle) + abs(step.lo))
    steepness = iv.absolute(slope)
    blurred = (value.lo <= 0) & (value.hi >= 0) & (steepness.hi < 2 * steepness.lo)
    return _Zones(boxes.point, np.fmax(boxes.lo, lo), np.fmin(boxes.hi, hi)), blurred


def _roots(z: Sampled, dz: Sampled | None, lo: float, hi: float) -> tuple[_Zones, bool]:
    """Narrow zones in [lo, hi], and whether the switch keeps to one branch between them."""
    count = len(z.varying[0]) if z.varying else 1
    complete = all(
        np.all(_decided(z.on_tail(tails.ray(np.sign(end) * FAR)).range)) for end in (lo, hi) if np.isinf(end)
    )
    edges = np.unique(np.clip([-FAR if np.isinf(lo) else lo, 0.0, FAR if np.isinf(hi) else hi], lo, hi))
    boxes = _Zones(np.repeat(np.arange(count), len(edges) - 1), np.tile(edges[:-1], count), np.tile(edges[1:], count))
    found = [boxes.where(np.arange(0))]
    for _ in range(_MOST_ROUNDS):
        values = z.at(boxes.point).enclosure(Interval(boxes.lo, boxes.hi))
        undecided, defined = ~_decided(values), ~np.isnan(values).any(axis=0)
        boxes, defined = boxes.where(undecided), defined[undecided]
        if not 0 < len(boxes.point) <= _MOST_BOXES + _MOST_BOXES_A_POINT * count:
            break
        width, blurred = boxes.hi - boxes.lo, np.zeros(len(boxes.point), dtype=bool)
        if dz is not None:
            boxes, blurred = _contracted(z, dz, boxes, defined)
        size, left = np.maximum(abs(boxes.lo), abs(boxes.hi)), boxes.hi - boxes.lo
        narrow = (left >= 0) & (blurred | (left <= _NARROWEST * size) | (size <= 1 / FAR))
        found.append(boxes.where(narrow))
        stalled = boxes.where(~narrow & (left > width / 2))
        middle = _middle(stalled.lo, stalled.hi)
        shrinking = boxes.where(~narrow & (left >= 0) & (left <= width / 2))
        boxes = _joined([shrinking, stalled._replace(hi=middle), stalled._replace(lo=middle)])
    return _joined(found), complete and not len(boxes.point)


def _for_each_point(zones: _Zones, count: int) -> Iterator[_Zones]:
    """The zones of a switch that does not depend on x, repeated for each point, in blocks."""
    for start in range(0, len(zones.point) * count, _BLOCK):
        zone, point = np.divmod(np.arange(start, min(start + _BLOCK, len(zones.point) * count)), count)
        yield _Zones(point, zones.lo[zone], zones.hi[zone])


def _gaps(f: Sampled, difference: Sampled, zones: _Zones) -> Array:
    """A bound on the difference of two branches on each zone. Infinite if rounding does not explain it."""
    difference, middle = difference.at(zones.point), zones.lo / 2 + zones.hi / 2
    gaps = iv.absolute(difference.enclosure(Interval(zones.lo, zones.hi))).hi
    variation = np.max([difference.variation(u, Interval(zones.lo, zones.hi)) for u in (zones.lo, zones.hi)], axis=0)
    terms = np.fmax(difference.magnitude(middle), f.at(zones.point).magnitude(middle))
    explained = gaps <= _LEEWAY * variation + _FORGIVEN * EPS * terms
    return np.where(explained & np.isfinite(gaps), gaps, np.inf)


def _jump(f: Sampled, df: Sampled, zones: _Zones, lo: float, hi: float) -> float | None:
    """The place of a zone across which f changes by more than its slope allows."""
    f, df, middle = f.at(zones.point), df.at(zones.point), zones.lo / 2 + zones.hi / 2
    width = np.maximum(zones.hi - zones.lo, _NARROWEST * abs(middle) + 1 / FAR)
    places = np.clip([zones.lo - width, zones.lo, middle, zones.hi, zones.hi + width], lo, hi)
    rounding = _FORGIVEN * EPS * f.magnitude(places).max(axis=0)
    broken = np.ptp(f(places), axis=0) > 2 * _LEEWAY * width * abs(df(places)).max(axis=0) + rounding
    return float(np.where(abs(middle) <= width, 0.0, middle)[broken][0]) if broken.any() else None


def check_continuity(f: Sampled, df: Sampled, sample: Callable[[Expr], Sampled], lo: float, hi: float) -> Continuity:
    """Check f on [lo, hi], at each of its points. `sample` gives any other expression at the same points."""
    expr, count, gap = f.program.expr, len(f.varying[0]) if f.varying else 1, 0.0
    for node in conditionals(expr):
        switch, above, below = node.args
        difference = expr.xreplace({node: above}) - expr.xreplace({node: below})
        z, difference = sample(switch), sample(difference)
        # Newton's step needs a switch that is itself continuous.
        dz = None if conditionals(switch) else sample(derivative(switch))
        sums = np.zeros(count)
        for start in range(0, count if z.varying else 1, _BLOCK):
            block = slice(start, start + _BLOCK)
            roots, complete = _roots(z.at(block), dz and dz.at(block), lo, hi)
            gap += 0.0 if complete else np.inf
            for zones in [roots._replace(point=start + roots.point)] if z.varying else _for_each_point(roots, count):
                gaps = _gaps(f, difference, zones)
                np.add.at(sums, zones.point, gaps)
                if (jump := _jump(f, df, zones.where(np.isinf(gaps)), lo, hi)) is not None:
                    return Continuity(np.inf, jump)
        gap += sums.max()
    return Continuity(float(gap))
