"""Bounds on df/du over a set of points x and a range of u, by branch and bound with interval arithmetic.

A box is an interval of u times a group of points. It is bisected in u or in x while its enclosure exceeds the values of
df/du that have been found by more than a tolerance.
"""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array
from . import intervals as iv
from . import tails
from .intervals import ROUNDOFF, Interval
from .sampled import Sampled

#: The relative tolerance: a bound may exceed the values found by this fraction of twice their size, or of their spread
#: if that is less.
TIGHTNESS = 1e-4
#: Beyond this |u|, a function is enclosed on a whole half-line, by the arithmetic of `tails`.
FAR = 1e30

#: Limits on the work: the boxes in all, the rounds of bisection, and the groups of points. When one is reached the
#: bounds still hold, but are looser.
_MOST_BOXES, _MOST_ROUNDS, _MOST_GROUPS = 40_000, 120, 2_000
#: A box whose width in u is below this fraction of |u| is not bisected.
_NARROWEST = 1e-13
#: A bounded range is first cut into this many equal boxes, and at the powers of 10. The search for an edge of f's
#: domain also keeps this many boxes in each round.
_FIRST_BOXES = 16


@dataclass(frozen=True)
class Witness:
    """A place where df/du is at least as extreme as `slope`: a value of u, and the index of a point x."""

    slope: float
    u: float
    point: int


@dataclass(frozen=True)
class SlopeBounds:
    """Bounds `lower` <= df/du <= `upper`, with the least and the greatest values that were found."""

    lower: float
    upper: float
    least: Witness
    greatest: Witness
    trouble: float | None
    """A u near which f is undefined or df/du has no upper bound, if any. A |u| >= `FAR` stands for a half-line."""


class _Groups:
    """A k-d tree of groups of points or of cells, split on demand, with the range of each field on each group."""

    def __init__(self, fields: list[Array], ranges: list[Interval]) -> None:
        self._fields, self._ranges = fields, ranges
        self._members: list[Array | None] = []
        self._halves: dict[int, tuple[int, int]] = {}
        self.lo, self.hi = np.empty((2, _MOST_GROUPS + 2, len(fields)))
        self._hull = Interval(*np.empty((2, _MOST_GROUPS + 2, len(fields))))
        """The hull of each field's intervals. On cells it exceeds `lo` and `hi`, which are of the midpoint values."""
        self.sample = np.empty(_MOST_GROUPS + 2, dtype=int)
        self._add(np.arange(len(fields[0]) if fields else 1))

    def _add(self, members: Array) -> int:
        group = len(self._members)
        self._members.append(members)
        self.lo[group] = [field[members].min() for field in self._fields]
        self.hi[group] = [field[members].max() for field in self._fields]
        self._hull.lo[group], self._hull.hi[group] = self.lo[group], self.hi[group]
        for index, (lo, hi) in enumerate(self._ranges):
            if lo is not hi:
                self._hull.lo[group, index], self._hull.hi[group, index] = lo[members].min(), hi[members].max()
        self.sample[group] = members[len(members) // 2]
        return group

    def divisible(self, groups: Array) -> Array:
        """Tell whether each group has been split, or still can be."""
        room = len(self._members) + 2 * len(np.unique(groups)) <= _MOST_GROUPS
        return (self.hi[groups] > self.lo[groups]).any(axis=1) & (room | np.isin(groups, list(self._halves)))

    def halves(self, group: int) -> tuple[int, int]:
        """Bisect a group across the field that varies most on it, relative to that field's whole range."""
        members = self._members[group]
        if members is not None:
            axis = int(np.nanargmax((self.hi[group] - self.lo[group]) / (self.hi[0] - self.lo[0])))
            lo, hi = self.lo[group, axis], self.hi[group, axis]
            low = self._fields[axis][members] <= min((lo + hi) / 2, np.nextafter(hi, lo))
            self._halves[group] = self._add(members[low]), self._add(members[~low])
            self._members[group] = None
        return self._halves[group]

    def spans(self, groups: Array) -> list[Interval]:
        """Return the range of each field on each of these groups."""
        return [Interval(self._hull.lo[groups, i], self._hull.hi[groups, i]) for i in range(len(self._fields))]

    def samples(self, groups: Array) -> list[Interval]:
        """Return the range of each field on one member of each of these groups."""
        members = self.sample[groups]
        return [iv.exactly(lo[members]) if lo is hi else Interval(lo[members], hi[members]) for lo, hi in self._ranges]


def _enclose(function: Sampled, lo: Array, hi: Array, spans: list[Interval], by_tails: bool) -> Interval:
    """Enclose the function on [lo, hi]. With `by_tails`, also use its enclosure on the half-line that holds the box."""
    result = function.enclosure(Interval(lo, hi), spans)
    undefined = np.isnan(result.lo) | np.isnan(result.hi)
    if undefined.any():
        # Rounding outwards steps over the edge of a root's domain, as for (1 - u)^1.5 at u = 1.
        result = iv.where(undefined, function.on_interval(Interval(lo, hi), spans), result)
    if by_tails:
        tail = function.on_tail(tails.ray(np.where(lo > 0, lo, hi)), spans).range
        result = iv.meet(result, iv.where((lo > 0) | (hi < 0), tail, iv.UNKNOWN))
    return Interval(*(np.broadcast_to(end, lo.shape) for end in result))


def _first_boxes(lo: float, hi: float) -> tuple[Array, Array]:
    decades = np.geomspace(1 / FAR, FAR, 61)
    uniform = np.linspace(lo, hi, _FIRST_BOXES + 1) if np.isfinite(hi - lo) else np.empty(0)
    edges = np.concatenate([[lo, 0.0, hi], -decades, decades, uniform])
    edges = np.unique(np.clip(edges, lo, hi)).astype(np.longdouble)  # its range holds high powers of FAR
    return edges[:-1], edges[1:]


def _edge_of_domain(parts: list[tuple[Sampled, list[Interval]]], left: Array, right: Array) -> float | None:
    """Find by bisection the u nearest to 0 in these boxes at which one of the functions has a pole or is undefined."""
    left, right = left[np.isfinite(left + right)], right[np.isfinite(left + right)]
    for _ in range(2 * _MOST_ROUNDS):
        undefined = np.isnan([_enclose(part, left, right, spans, False) for part, spans in parts]).any(axis=(0, 1))
        nearest = np.flatnonzero(undefined)[np.argsort(abs(left + right)[undefined])][:_FIRST_BOXES]
        if not len(nearest):
            return None
        middle = (left + right)[nearest] / 2
        left, right = np.concatenate([left[nearest], middle]), np.concatenate([middle, right[nearest]])
    return float(middle[0]) if abs(middle[0]) > 1 / FAR else 0.0


def bound_slopes(
    df: Sampled, lo: float, hi: float, unit: float, f: Sampled | None = None, tightness: float = TIGHTNESS
) -> SlopeBounds:
    """Enclose df/du for lo <= u <= hi at all points, by branch and bound. The lower bound may be -inf.

    Args:
        df: The derivative df/du.
        lo: The least value of u, which may be -inf.
        hi: The greatest value of u, which may be inf.
        unit: About the first eigenvalue. A slope far below it need not be bounded to many digits.
        f: If given, f must have an enclosure too, since a pole or a gap in its domain can cancel out of the derivative,
            as in atan(tan(u)).
        tightness: The relative tolerance, as for `TIGHTNESS`.
    """
    count = len(df.varying)
    groups = _Groups(df.varying + (f.varying if f else []), df.ranges + (f.ranges if f else []))
    by_tails = bool(np.isinf(hi - lo))
    on_cells = any(span.lo is not span.hi for span in df.ranges)
    left, right = _first_boxes(lo, hi)
    group = np.zeros(len(left), dtype=int)
    # Each of these pairs is for -df/du and for df/du, so that both ends are maxima.
    bounds, attained = np.full(2, -np.inf), np.full(2, -np.inf)
    witnesses = [Witness(np.inf, 0.0, 0), Witness(-np.inf, 0.0, 0)]
    trouble, boxes = None, 0

    def maxima(spans: list[Interval]) -> Array:
        """Bound -df/du and df/du from above on each box, with shape (2, boxes). Both are inf where f is undefined."""
        slopes = _enclose(df, left, right, spans[:count], by_tails)
        ends = np.array([-slopes.lo, slopes.hi])
        undefined = np.isnan(ends).any(axis=0)
        if f is not None:
            undefined |= np.isnan(_enclose(f, left, right, spans[count:], False).lo) & np.isfinite(left + right)
        return np.where(undefined, np.inf, ends).astype(float)

    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        boxes += len(left)
        unbounded = np.isinf(left) | np.isinf(right)
        middle = np.where(unbounded, np.clip(left, -FAR, FAR), (left + right) / 2)
        on_group = maxima(groups.spans(group))
        at_sample = maxima(groups.samples(group)) if groups.lo.size else on_group

        # Values are taken on a few units in the last place, so that rounding never refutes stated slopes.
        radius = ROUNDOFF * abs(middle)
        seen = _enclose(df, middle - radius, middle + radius, groups.samples(group)[:count], False)
        for side, values in enumerate((-seen.hi, seen.lo)):
            best = int(np.argmax(np.nan_to_num(values, nan=-np.inf)))
            sign = 2 * side - 1
            if values[best] > sign * witnesses[side].slope:
                point = int(groups.sample[group[best]])
                witnesses[side] = Witness(sign * float(values[best]), float(middle[best]), point)

        # No refinement can bring the bound below a value that was seen, or below that of a box that cannot be split.
        narrow = unbounded | (right - left <= _NARROWEST * np.maximum(abs(middle), 1 / FAR))
        floor = at_sample[:, narrow].max(axis=1, initial=-np.inf)
        if on_cells:  # nor below what the width of one cell leaves
            floor = np.fmax(floor, np.fmax.reduce([-seen.lo, seen.hi], axis=1).astype(float))
        attained = np.maximum.reduce([attained, floor, np.array([-witnesses[0].slope, witnesses[1].slope])])
        scale = np.minimum(attained.sum(), 2 * np.maximum(abs(attained), unit))
        slack = tightness * scale + 2 * ROUNDOFF * abs(attained)
        slack = np.where(np.isfinite(attained), np.nan_to_num(slack), 0.0)[:, None]
        goal = attained[:, None] + slack
        loose = (on_group > goal).any(axis=0)
        in_u = loose & ~narrow & (at_sample > goal - slack / 2).any(axis=0)
        in_x = loose & ~in_u & groups.divisible(group)
        in_u |= loose & ~narrow & ~in_x
        if not rounds_left or boxes > _MOST_BOXES:
            in_u = in_x = np.zeros_like(loose)
        done = ~(in_u | in_x)
        bounds = np.maximum(bounds, on_group[:, done].max(axis=1, initial=-np.inf))
        open_ended = middle[done & np.isposinf(on_group[1])]
        if trouble is None and len(open_ended):
            trouble = float(open_ended[np.argmin(np.where(abs(open_ended) >= FAR, -1, abs(open_ended)))])
        if done.all():
            break
        halves = np.array([groups.halves(g) for g in group[in_x]], dtype=int).reshape(-1, 2)
        left = np.concatenate([left[in_u], middle[in_u], left[in_x], left[in_x]])
        right = np.concatenate([middle[in_u], right[in_u], right[in_x], right[in_x]])
        group = np.concatenate([group[in_u], group[in_u], *halves.T])

    if trouble is not None:
        spans = groups.spans(np.zeros(1, dtype=int))
        edge = _edge_of_domain([(df, spans[:count]), *([(f, spans[count:])] if f else [])], *_first_boxes(lo, hi))
        trouble = trouble if edge is None or (count and abs(trouble) < FAR) else edge
    bounds += ROUNDOFF * abs(bounds)
    return SlopeBounds(-float(bounds[0]) + 0.0, float(bounds[1]) + 0.0, witnesses[0], witnesses[1], trouble)
