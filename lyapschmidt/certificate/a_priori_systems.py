"""A priori bounds on the solutions of a system, by the energy estimate of `a_priori.py`.

There psi = (f(x, u) - slope v) . v is enclosed on intervals of u. Here it is enclosed outside a cube, on the cones over
small pieces of the cube's surface, and inside by branch and bound.
"""

import itertools

import numpy as np

from ..discrete.semilinear import SemilinearEquation
from ..formulas import tails
from ..formulas.coupled import Box, Coupled
from ..formulas.intervals import STRICT, Interval
from ..formulas.maximum import maximum
from ..formulas.sectors import OnBoxes
from ..formulas.tails import TAILS, Tail
from ..support.arrays import Array
from ..support.parallel import extent
from .margins import EIGENVALUE_SAFETY

#: Each face of the cube is cut into about `_PIECES` pieces, with at most `_MOST_ALONG` along an edge.
_PIECES, _MOST_ALONG = 1500, 48
#: The half-sides that are tried, as multiples of the nonlinearity's scale.
_RADII = np.geomspace(0.5, 1e5, 71)
#: The bound on psi inside the cube may exceed its greatest value by this fraction.
_TOLERANCE = 0.3


def _number(z: float) -> Tail:
    return tails.constant(np.float64(z))


class _Psi:
    """Encloses psi = (f - slope v) . v for all x. Every call is collective."""

    def __init__(self, equation: SemilinearEquation, f: Coupled, slope: float) -> None:
        self._f, self._comm, self._sections = f, equation.space.comm, equation.space.rule.sections
        self._slopes = f.scaling.shifts - slope
        self.lift = np.array([extent(self._comm, np.atleast_1d(z)) for z in f.lift]).T
        lo, hi = f.u_range or (-np.inf, np.inf)
        self.ends = np.array([lo - self.lift[1], hi - self.lift[0]]) / f.scaling.sizes
        """The values that each v_i can take."""

    def _boxes(self, radius: float) -> OnBoxes:
        lo, hi = np.clip(self.ends, -radius, radius)
        return OnBoxes(self._f.f, (lo, hi), np.full(len(lo), radius), self._sections)

    def _bound(self, boxes: OnBoxes, v: list[Tail], lo: Array, hi: Array) -> Array:
        """Bound psi for some values of v, and for the coefficients in x that the boxes lo to hi have."""
        scaling, psi = self._f.scaling, _number(0.0)
        lifts = (tails.steady(Interval(*ends)) for ends in self.lift.T)
        u = [tails.add(tails.multiply(z, _number(size)), lift) for z, size, lift in zip(v, scaling.sizes, lifts)]
        for f, factor, slope, z in zip(self._f.f, scaling.of_equations, self._slopes, v):
            interval = f.to_intervals(boxes.spans(f, lo, hi))
            value = tails.multiply(f.run(TAILS, u, lambda field: tails.steady(interval(field))), _number(factor))  # noqa: B023
            psi = tails.add(psi, tails.multiply(tails.add(value, tails.multiply(z, _number(slope))), z))
        return np.nan_to_num(np.broadcast_to(psi.range.hi, len(lo)), nan=np.inf, posinf=np.inf)

    def inside(self, radius: float) -> float:
        """Bound psi where no |v_i| exceeds the radius."""
        boxes = self._boxes(radius)

        def bound(lo: Array, hi: Array) -> Array:
            return self._bound(boxes, list(map(tails.steady, boxes.unknowns(lo, hi))), lo, hi)

        greatest = maximum(bound, boxes.lo, boxes.hi, boxes.units, lambda found: _TOLERANCE * abs(found))
        return float(self._comm.allreduce(greatest, max))

    def outside(self, radius: float) -> float:
        """Bound psi where some |v_i| reaches the radius, on the cones s v, s >= 1, over the surface of that cube.

        An unknown whose whole range lies inside the cube is not multiplied by s.
        """
        boxes, count, greatest = self._boxes(radius), self._f.count, -np.inf
        along = int(np.clip(_PIECES ** (1 / (count - 1)), 1, _MOST_ALONG))
        grows, (least, most) = (abs(self.ends) >= radius).any(axis=0), np.clip(self.ends, -radius, radius)
        edges = np.linspace(
            np.where(grows, np.minimum(least, 0), least), np.where(grows, np.maximum(most, 0), most), along + 1
        )
        for axis, side, section in itertools.product(range(count), (0, 1), range(len(boxes.lo))):
            if abs(self.ends[side, axis]) >= radius:
                places = np.indices([1 if i == axis else along for i in range(count)]).reshape(count, -1)
                lo, hi = (np.tile(z[section], (places.shape[1], 1)) for z in (boxes.lo, boxes.hi))
                lo[:, :count], hi[:, :count] = (edges[places.T + step, np.arange(count)] for step in (0, 1))
                lo[:, axis] = hi[:, axis] = radius * (2 * side - 1)
                v = [tails.cone(z) if own else tails.steady(z) for z, own in zip(boxes.unknowns(lo, hi), grows)]
                greatest = max(greatest, float(self._bound(boxes, v, lo, hi).max()))
        return float(self._comm.allreduce(greatest, max))


def a_priori_box(equation: SemilinearEquation, slope: float, of_load: float) -> Box | None:
    """Return a box that holds the values of every solution in the range at the points, or None. Collective.

    A solution has sum w_q psi_q >= -of_load, for psi with this slope.
    """
    f, space = equation.f, equation.space
    assert isinstance(f, Coupled)
    psi, radii = _Psi(equation, f, slope), equation.scale * _RADII

    def first_below(level: float) -> float | None:
        """Return about the least radius beyond which psi stays below a level, by bisection."""
        lo, hi = -1, len(radii) - 1
        if not psi.outside(radii[hi]) < level:
            return None
        while hi - lo > 1:
            middle = (lo + hi) // 2
            lo, hi = (lo, middle) if psi.outside(radii[middle]) < level else (middle, hi)
        return float(radii[hi])

    if (inner := first_below(0.0)) is None:
        return None
    supply = max(psi.inside(inner), 0.0) * space.rule.volume + of_load
    if (radius := first_below(-EIGENVALUE_SAFETY * supply / float(extent(space.comm, space.rule.weights)[0]))) is None:
        return None
    box = STRICT["add"](Interval(*psi.lift), Interval(-radius * f.scaling.sizes, radius * f.scaling.sizes))
    lo, hi = f.u_range or (-np.inf, np.inf)
    return np.maximum(box.lo, lo), np.minimum(box.hi, hi)
