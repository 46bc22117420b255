"""A check that f is continuous in u where its conditionals change branch, since a jump does not show in df/du.

The *switch* of a conditional is the quantity whose sign selects the branch. All its roots are enclosed in narrow
intervals, by bisection and the interval Newton method. On each of those the two branches must agree to within rounding.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..support.arrays import EPS, Array, Values
from . import intervals as iv
from . import tails
from .intervals import ROUNDOFF, Interval
from .program import BATCH
from .sampled import Sampled
from .slopes import FAR
from .switches import conditionals
from .symbolic import Expr, derivative

#: A box of this relative width is at the resolution of floating point, and is not bisected.
_NARROWEST = 64 * EPS
#: Two branches may differ by this many times their rounding error, as 273.65 - 273.15 and 0.5 do. The difference is
#: still added to `Continuity.gap`.
_ROUNDING_FACTOR = 1e3
#: Limits on the work. Bisection reaches the narrowest box in under 70 rounds. A switch with infinitely many roots
#: exceeds the limit on the boxes, which is `_MOST_BOXES` plus `_MOST_BOXES_PER_POINT` for each point.
_MOST_ROUNDS, _MOST_BOXES, _MOST_BOXES_PER_POINT = 150, 20_000, 32
#: A difference or a jump is compared with this many times the variation that the width of its box explains.
_WIDTH_FACTOR = 4


class Continuity(NamedTuple):
    """The result of checking f for jumps in u."""

    gap: float
    """A bound on the sum of the jumps, of the order of the rounding. It is infinite if continuity was not shown."""
    jump: float | None = None
    """A value of u at which f does jump."""


class _Boxes(NamedTuple):
    """Intervals [lo, hi] of u, each with the index of the point x that it belongs to."""

    point: Array
    lo: Array
    hi: Array

    @property
    def u(self) -> Interval:
        return Interval(self.lo, self.hi)

    def where(self, which: Array) -> "_Boxes":
        return _Boxes(*(column[which] for column in self))


def _joined(parts: list[_Boxes]) -> _Boxes:
    return _Boxes(*map(np.concatenate, zip(*parts)))


def _middle(lo: Array, hi: Array) -> Array:
    """Return where to bisect intervals that lie on one side of 0.

    While the ends differ much in magnitude this is their geometric mean, so that few bisections are needed.
    """
    near, far = np.maximum(np.minimum(abs(lo), abs(hi)), 0.1 / FAR), np.maximum(abs(lo), abs(hi))
    return np.where(far > 4 * near, np.copysign(np.sqrt(near) * np.sqrt(far), lo + hi), lo / 2 + hi / 2)


def _decided(z: Interval) -> Values:
    """Tell where the enclosure of a switch selects a single branch."""
    return (z.lo > 0) | (z.hi <= 0)


def _contracted(z: Sampled, dz: Sampled, boxes: _Boxes, defined: Array) -> tuple[_Boxes, Array]:
    """Contract the boxes by an interval Newton step, where z is `defined` and monotone.

    Also return which boxes have converged: they hold a simple root, and z vanishes at their middle to within rounding.
    """
    middle = _middle(boxes.lo, boxes.hi)
    value = z.at(boxes.point).enclosure(iv.exactly(middle))
    slope = iv.where(defined, dz.at(boxes.point).enclosure(boxes.u), iv.UNKNOWN)
    step = iv.multiply(value, iv.whole_power(slope, -1))
    lo = middle - step.hi - ROUNDOFF * (abs(middle) + abs(step.hi))
    hi = middle - step.lo + ROUNDOFF * (abs(middle) + abs(step.lo))
    steepness = iv.absolute(slope)
    converged = (value.lo <= 0) & (value.hi >= 0) & (steepness.hi < 2 * steepness.lo)
    return _Boxes(boxes.point, np.fmax(boxes.lo, lo), np.fmin(boxes.hi, hi)), converged


def _roots(z: Sampled, dz: Sampled | None, lo: float, hi: float) -> tuple[_Boxes, bool]:
    """Enclose the roots of the switch z in [lo, hi] in narrow boxes, by branch and bound.

    Also return whether the search was complete, so that z selects a single branch between any two of the boxes.
    """
    count = z.size
    half_lines = [tails.ray(np.sign(end) * FAR) for end in (lo, hi) if np.isinf(end)]
    complete = all(np.all(_decided(z.on_tail(u).range)) for u in half_lines)
    edges = np.unique(np.clip([-FAR if np.isinf(lo) else lo, 0.0, FAR if np.isinf(hi) else hi], lo, hi))
    boxes = _Boxes(np.repeat(np.arange(count), len(edges) - 1), np.tile(edges[:-1], count), np.tile(edges[1:], count))
    found = [boxes.where(np.arange(0))]
    for _ in range(_MOST_ROUNDS):
        values = z.at(boxes.point).enclosure(boxes.u)
        undecided = ~_decided(values)
        boxes = boxes.where(undecided)
        if not 0 < len(boxes.point) <= _MOST_BOXES + _MOST_BOXES_PER_POINT * count:
            break
        old_width = boxes.hi - boxes.lo
        converged = np.zeros(len(boxes.point), dtype=bool)
        if dz is not None:
            boxes, converged = _contracted(z, dz, boxes, defined=~np.isnan(values).any(axis=0)[undecided])
        width = boxes.hi - boxes.lo  # negative where Newton's step has excluded a root
        size = iv.absolute(boxes.u).hi
        narrow = (width >= 0) & (converged | (width <= _NARROWEST * size) | (size <= 1 / FAR))
        found.append(boxes.where(narrow))
        stalled = boxes.where(~narrow & (width > old_width / 2))
        middle = _middle(stalled.lo, stalled.hi)
        shrinking = boxes.where(~narrow & (width >= 0) & (width <= old_width / 2))
        boxes = _joined([shrinking, stalled._replace(hi=middle), stalled._replace(lo=middle)])
    return _joined(found), complete and not len(boxes.point)


def _for_each_point(boxes: _Boxes, count: int) -> Iterator[_Boxes]:
    """Repeat the boxes of a switch that does not depend on x for each of `count` points, in batches."""
    for start in range(0, len(boxes.point) * count, BATCH):
        box, point = np.divmod(np.arange(start, min(start + BATCH, len(boxes.point) * count)), count)
        yield _Boxes(point, boxes.lo[box], boxes.hi[box])


def _gaps(f: Sampled, difference: Sampled, boxes: _Boxes) -> Array:
    """Bound the difference of two branches on each box. The bound is infinite where rounding does not explain it."""
    difference = difference.at(boxes.point)
    middle = boxes.u.middle
    gaps = iv.absolute(difference.enclosure(boxes.u)).hi
    variation = np.max([difference.variation(end, boxes.u) for end in boxes.u], axis=0)
    terms = np.fmax(difference.magnitude(middle), f.at(boxes.point).magnitude(middle))
    explained = gaps <= _WIDTH_FACTOR * variation + _ROUNDING_FACTOR * EPS * terms
    return np.where(explained & np.isfinite(gaps), gaps, np.inf)


def _jump(f: Sampled, df: Sampled, boxes: _Boxes, lo: float, hi: float) -> float | None:
    """Return the u of a box across which f changes by more than df/du and rounding allow, or None."""
    f, df = f.at(boxes.point), df.at(boxes.point)
    middle = boxes.u.middle
    width = np.maximum(boxes.hi - boxes.lo, _NARROWEST * abs(middle) + 1 / FAR)
    places = np.clip([boxes.lo - width, boxes.lo, middle, boxes.hi, boxes.hi + width], lo, hi)
    rounding = _ROUNDING_FACTOR * EPS * f.magnitude(places).max(axis=0)
    broken = np.ptp(f(places), axis=0) > 2 * _WIDTH_FACTOR * width * abs(df(places)).max(axis=0) + rounding
    return float(np.where(abs(middle) <= width, 0.0, middle)[broken][0]) if broken.any() else None


def check_continuity(f: Sampled, df: Sampled, sample: Callable[[Expr], Sampled], lo: float, hi: float) -> Continuity:
    """Check f for jumps in lo <= u <= hi at each of its points. `sample` gives any expression at those points."""
    expr, count = f.program.expr, f.size
    gap = 0.0
    for node in conditionals(expr):
        switch, above, below = node.args
        z = sample(switch)
        difference = sample(expr.xreplace({node: above}) - expr.xreplace({node: below}))
        # Newton's step needs a switch that is itself continuous.
        dz = None if conditionals(switch) else sample(derivative(switch))
        sums = np.zeros(count)
        for start in range(0, count if z.varying else 1, BATCH):
            block = slice(start, start + BATCH)
            roots, complete = _roots(z.at(block), dz and dz.at(block), lo, hi)
            gap += 0.0 if complete else np.inf
            for boxes in [roots._replace(point=start + roots.point)] if z.varying else _for_each_point(roots, count):
                gaps = _gaps(f, difference, boxes)
                np.add.at(sums, boxes.point, gaps)
                if (jump := _jump(f, df, boxes.where(np.isinf(gaps)), lo, hi)) is not None:
                    return Continuity(np.inf, jump)
        gap += sums.max()
    return Continuity(float(gap))
