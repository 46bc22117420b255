"""Bounds on df/du over a set of points and a range of u, by branch and bound on enclosures."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import EPS, Array
from . import intervals as iv
from . import tails
from .intervals import Interval
from .pointwise import Sampled

#: Refinement stops when an end of the enclosure exceeds the values seen by this share of its size, or of their spread.
TIGHTNESS = 1e-4
#: The half-lines begin here.
FAR = 1e30

#: The limits on the work: boxes in all, halvings of one, and sets of points. At any of them a looser bound stands.
_MOST_BOXES, _MOST_ROUNDS, _MOST_GROUPS = 40_000, 120, 2_000
#: A box narrower than this share of its values of u is not halved.
_NARROWEST = 1e-13
#: The rounding error of a value of u or of df/du.
_ROUNDING = 4 * EPS
#: A range is first cut into this many equal boxes, beside the decades. As many are followed towards an edge of f.
_FIRST_BOXES = 16


@dataclass(frozen=True)
class Witness:
    """df/du is at least as extreme as `slope`, at this u and the point with this index."""

    slope: float
    u: float
    point: int


@dataclass(frozen=True)
class SlopeBounds:
    """`lower` <= df/du <= `upper` throughout, with the most extreme values met."""

    lower: float
    upper: float
    least: Witness
    greatest: Witness
    trouble: float | None
    """A value of u near which f is undefined, or df/du has no upper bound. Beyond `FAR` it is a half-line."""


class _Groups:
    """A tree of sets of points or of cells, split on demand, with the range of each field on each set."""

    def __init__(self, fields: list[Array], ranges: list[Interval]) -> None:
        self._fields, self._ranges = fields, ranges
        self._members: list[Array | None] = []
        self._halves: dict[int, tuple[int, int]] = {}
        self.lo, self.hi = np.empty((2, _MOST_GROUPS + 2, len(fields)))
        self._hull = Interval(*np.empty((2, _MOST_GROUPS + 2, len(fields))))
        """On cells, it reaches past the typical values by which the sets are split."""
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
        """Whether each set has been split, or still can be."""
        room = len(self._members) + 2 * len(np.unique(groups)) <= _MOST_GROUPS
        return (self.hi[groups] > self.lo[groups]).any(axis=1) & (room | np.isin(groups, list(self._halves)))

    def halves(self, group: int) -> tuple[int, int]:
        """Split a set across the field that varies most on it."""
        members = self._members[group]
        if members is not None:
            axis = int(np.nanargmax((self.hi[group] - self.lo[group]) / (self.hi[0] - self.lo[0])))
            lo, hi = self.lo[group, axis], self.hi[group, axis]
            low = self._fields[axis][members] <= min((lo + hi) / 2, np.nextafter(hi, lo))
            self._halves[group] = self._add(members[low]), self._add(members[~low])
            self._members[group] = None
        return self._halves[group]

    def spans(self, groups: Array) -> list[Interval]:
        """The fields' ranges on each set."""
        return [Interval(self._hull.lo[groups, i], self._hull.hi[groups, i]) for i in range(len(self._fields))]

    def samples(self, groups: Array) -> list[Interval]:
        """The fields' ranges on one member of each set."""
        members = self.sample[groups]
        return [iv.exactly(lo[members]) if lo is hi else Interval(lo[members], hi[members]) for lo, hi in self._ranges]


def _enclose(function: Sampled, lo: Array, hi: Array, spans: list[Interval], outwards: bool) -> Interval:
    """Enclose on [lo, hi]; with `outwards`, also by the half-line that holds it."""
    result = function.enclosure(Interval(lo, hi), spans)
    if (undefined := np.isnan(result.lo) | np.isnan(result.hi)).any():
        # Rounding outwards steps over the edge of a root's domain, as for (1 - u)^1.5 at u = 1.
        result = iv.where(undefined, function.on_interval(Interval(lo, hi), spans), result)
    if outwards:
        tail = function.on_tail(tails.ray(np.where(lo > 0, lo, hi)), spans).range
        result = iv.meet(result, iv.where((lo > 0) | (hi < 0), tail, iv.UNKNOWN))
    return Interval(*(np.broadcast_to(end, lo.shape) for end in result))


def _first_boxes(lo: float, hi: float) -> tuple[Array, Array]:
    decades = np.geomspace(1 / FAR, FAR, 61)
    edges = np.concatenate(
        [[lo, 0.0, hi], -decades, decades, np.linspace(lo, hi, _FIRST_BOXES + 1) if np.isfinite(hi - lo) else []]
    )
    edges = np.unique(np.clip(edges, lo, hi)).astype(np.longdouble)  # its range holds high powers of FAR
    return edges[:-1], edges[1:]


def _edge_of_domain(parts: list[tuple[Sampled, list[Interval]]], left: Array, right: Array) -> float | None:
    """The value nearest to 0 in these boxes at which one of the functions has a pole or ceases to be defined."""
    left, right = left[np.isfinite(left + right)], right[np.isfinite(left + right)]
    for _ in range(2 * _MOST_ROUNDS):
        undefined = np.any(
            [np.isnan(_enclose(part, left, right, spans, False)).any(axis=0) for part, spans in parts], 0
        )
        nearest = np.flatnonzero(undefined)[np.argsort(abs(left + right)[undefined])][:_FIRST_BOXES]
        if not len(nearest):
            return None
        left, right, middle = left[nearest], right[nearest], (left + right)[nearest] / 2
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
    return float(middle[0]) if abs(middle[0]) > 1 / FAR else 0.0


def bound_slopes(df: Sampled, lo: float, hi: float, unit: float, f: Sampled | None = None) -> SlopeBounds:
    """Enclose df/du for lo <= u <= hi. Either end may be infinite, and so may the lower bound that is found.

    `unit` is about the first eigenvalue: a slope far below it need not be bounded to many digits.
    A pole or a gap in `f` can cancel out of its derivative, as in atan(tan(u)), so `f` must have an enclosure too.
    """
    count = len(df.varying)
    groups = _Groups(df.varying + (f.varying if f else []), df.ranges + (f.ranges if f else []))
    outwards, on_cells = bool(np.isinf(hi - lo)), any(span.lo is not span.hi for span in df.ranges)
    left, right = _first_boxes(lo, hi)
    group = np.zeros(len(left), dtype=int)
    # Each of these pairs is for -df/du and for df/du, so that both ends are maxima.
    settled, needed = np.full(2, -np.inf), np.full(2, -np.inf)
    witnesses = [Witness(np.inf, 0.0, 0), Witness(-np.inf, 0.0, 0)]
    trouble, boxes = None, 0

    def excess(spans: list[Interval]) -> Array:
        slopes = _enclose(df, left, right, spans[:count], outwards)
        ends = np.array([-slopes.lo, slopes.hi])
        undefined = np.isnan(ends).any(axis=0)
        if f is not None:
            undefined |= np.isnan(_enclose(f, left, right, spans[count:], False).lo) & np.isfinite(left + right)
        return np.where(undefined, np.inf, ends).astype(float)

    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        boxes += len(left)
        endless = np.isinf(left) | np.isinf(right)
        middle = np.where(endless, np.clip(left, -FAR, FAR), (left + right) / 2)
        on_set = excess(groups.spans(group))
        at_sample = excess(groups.samples(group)) if groups.lo.size else on_set

        # Values are taken on a few units in the last place, so that rounding never accuses stated slopes.
        blur = _ROUNDING * abs(middle)
        seen = _enclose(df, middle - blur, middle + blur, groups.samples(group)[:count], False)
        for side, values in enumerate((-seen.hi, seen.lo)):
            best = int(np.argmax(np.nan_to_num(values, nan=-np.inf)))
            sign = 2 * side - 1
            if values[best] > sign * witnesses[side].slope:
                point = int(groups.sample[group[best]])
                witnesses[side] = Witness(sign * float(values[best]), float(middle[best]), point)

        # No refinement can bring the bound below a value that was seen, or below that of a box that cannot be split.
        narrow = endless | (right - left <= _NARROWEST * np.maximum(abs(middle), 1 / FAR))
        floor = at_sample[:, narrow].max(axis=1, initial=-np.inf)
        if on_cells:  # nor below what the width of one cell leaves
            floor = np.fmax(floor, np.fmax.reduce([-seen.lo, seen.hi], axis=1).astype(float))
        needed = np.maximum.reduce([needed, floor, np.array([-witnesses[0].slope, witnesses[1].slope])])
        slack = TIGHTNESS * np.minimum(needed.sum(), 2 * np.maximum(abs(needed), unit)) + 2 * _ROUNDING * abs(needed)
        slack = np.where(np.isfinite(needed), np.nan_to_num(slack), 0.0)[:, None]
        goal = needed[:, None] + slack
        loose = (on_set > goal).any(axis=0)
        in_u = loose & ~narrow & (at_sample > goal - slack / 2).any(axis=0)
        in_x = loose & ~in_u & groups.divisible(group)
        in_u |= loose & ~narrow & ~in_x
        if not rounds_left or boxes > _MOST_BOXES:
            in_u = in_x = np.zeros_like(loose)
        done = ~(in_u | in_x)
        settled = np.maximum(settled, on_set[:, done].max(axis=1, initial=-np.inf))
        if trouble is None and len(open_ended := middle[done & np.isposinf(on_set[1])]):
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
    settled += _ROUNDING * abs(settled)
    return SlopeBounds(-float(settled[0]) + 0.0, float(settled[1]) + 0.0, witnesses[0], witnesses[1], trouble)
