"""Validated shooting on an interval: branch and bound over the starting value s of the recurrence in `chain.py`.

The solutions are the roots of m(s), the trajectory's value at the node past the end. The cost does not depend on the
dimension of the fiber. `docs/explanation/shortcuts.md` has the argument.
"""

from typing import NamedTuple

import numpy as np

from ..discrete.measures import MOST_ERROR
from ..formulas import intervals as iv
from ..formulas.intervals import Interval
from ..support.arrays import EPS, ROUNDING, Array
from .boxes import OFF_CENTRE, Boxes
from .chain import Chain, Tube
from .margins import ACCUMULATED_ROUNDING

#: An interval of starts that is not decided is cut into this many.
_PARTS = 4
#: An interval cannot be cut exactly below this fraction of its distance from 0. At 0 the limit is relative to the
#: scale.
_NARROWEST, _NARROWEST_AT_ZERO = 1024 * float(np.finfo(np.longdouble).eps), 1e-30
#: Trajectories are worked on in batches of about this many values.
_BATCH = 200_000
#: The starts from which the cones are tried, as multiples of the scale.
_FAR = 2.0 ** np.arange(-8, 50)
#: The most steps of Newton's method or of bisection towards a root.
_MOST_STEPS = 30


class Roots(NamedTuple):
    """Enclosures of all the solutions in the range, and perhaps of more that solve the cut-off problem.

    Each solution is a column of `vectors`.
    """

    vectors: Array
    radii: Array
    """A bound on each solution's distance from the exact one, in the maximum norm over the nodes."""
    indices: Array
    """The Morse indices, which by Sturm's theorem are the numbers of sign changes along the tangents."""


class Undecided(Exception):
    """The work ran out, or rounding hides what a trajectory does."""


class Shooting:
    """Encloses all roots of m(s), with at most `most_trajectories` trajectories. `scale` is a typical value of v."""

    def __init__(self, chain: Chain, scale: float, most_trajectories: int) -> None:
        self._chain, self._scale, self._most = chain, scale, most_trajectories
        self.count = 0
        """The number of trajectories so far."""

    def roots(self) -> Roots:
        """Return all the roots, or raise `Undecided`."""
        lo, hi = self._monotone_intervals()
        signs = [self._signs(ends) for ends in (lo, hi)]
        crossing = signs[0] != signs[1]
        return Roots(*self._located(lo[crossing], hi[crossing], signs[1][crossing]))

    def _around(self, starts: Array, halves: Array | float) -> tuple[Array, Tube]:
        """Return the trajectories from these starts, with tubes for all starts within `halves` of them."""
        chain = self._chain
        v = chain.march(starts)
        values = chain.at_points(v)
        slopes = chain.f.slope(values)

        def deviation(radius: Array) -> Array:
            return chain.deviations(chain.f.slopes_near(values, radius + ROUNDING * abs(values)), slopes)

        self.count += len(starts)
        return v, chain.tube(slopes, chain.defects(v, values), halves, deviation)

    def _by_range(self) -> float:
        """Bound |s| for solutions in `u_range`, from their values at the two points of the first whole cell."""
        chain, lift = self._chain, self._chain.f.at(1).lift_values
        values = abs(np.subtract.outer(chain.f.u_range or (-np.inf, np.inf), lift)).max()
        return float(values * abs(np.linalg.inv(np.hstack([chain.left[1], chain.right[1]]))[0]).sum())

    def _by_line(self) -> float:
        """Bound |s| if f = q u + h with h bounded, so that the linear recurrence gives m(s) up to a bounded error."""
        chain, f = self._chain, self._chain.f
        q, h = f.f.near_line(Interval(*np.array(f.u_range or (-np.inf, np.inf))))
        at_lift = q * f.lift_values
        force = iv.absolute(iv.add(h, iv.exactly(at_lift))).hi + ACCUMULATED_ROUNDING * np.abs(at_lift)
        rounding = ACCUMULATED_ROUNDING * max(abs(q), chain.slopes[1])
        defects = chain.load_vectors(force) + chain.load_bound
        tube = chain.tube(np.full(chain.weights.shape, q), defects, 0.0, lambda radius: rounding + 0 * radius)
        steepness = abs(tube.z[-1, 0]) - tube.spread[-1, 0]
        return float(tube.noise[-1, 0] / steepness) if tube.valid[-1, 0] and steepness > 0 else np.inf

    def _by_cones(self) -> float:
        """Bound |s| by a start on each side, beyond which every trajectory stays near a multiple of one with m != 0."""
        chain, f = self._chain, self._chain.f
        starts = self._scale * _FAR
        v = chain.march(np.concatenate([-starts, starts]))
        values = chain.at_points(v)
        slopes = f.slope(values)

        def deviation(radius: Array) -> Array:
            nearest = np.clip(0.0, values - radius, values + radius) * (1 - ROUNDING)
            beyond = f.drift(nearest, iv.UNKNOWN, chain.slopes)[1]
            return chain.deviations(iv.where(nearest == 0, iv.UNKNOWN, beyond), slopes)

        drift = chain.load_vectors(f.drift_size(values, chain.slopes) + 4 * chain.gap) + chain.load_bound
        misses = abs(v[-1]) > chain.tube(slopes, 2 * chain.defects(v, values) + drift, 0.0, deviation).radii(0.0)[-1]
        return max(float(starts[side].min(initial=np.inf)) for side in misses.reshape(2, -1))

    def _monotone_intervals(self) -> tuple[Array, Array]:
        """Return the lower and the upper ends of intervals that hold all the roots, and on which m is monotone."""
        bound = np.fmin.reduce([self._by_range(), self._by_line(), self._by_cones()])
        if not np.isfinite(bound):
            raise Undecided
        bound = max(bound, _FAR[0] * self._scale)
        first = Boxes(np.array([[OFF_CENTRE * bound]]), np.array([[(1 + 2 * OFF_CENTRE) * bound]])).rounded()
        centres, half = first.centres[0].astype(np.longdouble), float(first.halves[0, 0])
        kept = [np.empty((3, 0))]
        while len(centres):
            centres = np.add.outer(centres, half * (2 * np.arange(_PARTS) + 1 - _PARTS) / _PARTS).ravel()
            half /= _PARTS
            narrowest = max(_NARROWEST * abs(centres).max(), _NARROWEST_AT_ZERO * self._scale)
            if self.count + len(centres) > self._most or half < narrowest:
                raise Undecided
            batches = np.array_split(centres, 1 + len(centres) * len(self._chain.diagonal) // _BATCH)
            empty, direction = np.hstack([self._judged(batch, half) for batch in batches])
            kept.append(np.array([centres - half, centres + half, direction])[:, (empty == 0) & (direction != 0)])
            centres = centres[(empty == 0) & (direction == 0)]
        joined = np.hstack(kept)
        lo, hi, direction = joined[:, np.argsort(joined[0])]
        breaks = np.flatnonzero((hi[:-1] != lo[1:]) | (direction[:-1] != direction[1:]))
        return np.append(lo[:1], lo[breaks + 1]), np.append(hi[breaks], hi[-1:])

    def _judged(self, centres: Array, half: float) -> Array:
        """Return two rows: whether each interval holds no solution, and the sign of m' on it, or 0 if not known."""
        chain = self._chain
        v, tube = self._around(centres, half)
        radii = tube.radii(half)
        empty = abs(v[-1]) > radii[-1]
        if chain.f.u_range:
            values = chain.at_points(v)
            u = values + chain.f.lift_values
            excess = np.maximum(chain.f.u_range[0] - u, u - chain.f.u_range[1])
            # A solution may pass an end of the range by its own error, and still be listed.
            margin = chain.at_points(radii) + MOST_ERROR * abs(values) + ROUNDING * abs(u)
            empty |= ((excess > margin) & (chain.weights > 0)).any(axis=(0, 1))
        monotone = tube.valid[-1] & (abs(tube.z[-1]) > tube.spread[-1])
        if (~empty & ~monotone & (half * abs(tube.z) <= tube.noise).all(axis=0, where=tube.noise > 0)).any():
            raise Undecided  # a narrower interval would have no narrower a tube
        return np.array([empty, np.where(monotone, np.sign(tube.z[-1]), 0.0)])

    def _signs(self, starts: Array) -> Array:
        """Return the sign of m at each start, or raise `Undecided` if rounding hides one."""
        v, tube = self._around(starts, 0.0)
        if not (abs(v[-1]) > tube.radii(0.0)[-1]).all():
            raise Undecided
        return np.sign(v[-1])

    def _located(self, lo: Array, hi: Array, direction: Array) -> tuple[Array, Array, Array]:
        """Enclose the one root in each bracket [lo, hi], by Newton's method safeguarded with bisection.

        `direction` is the sign of m' there. The result has the fields of `Roots`.
        """
        ends = lo, hi
        starts = (lo + hi) / 2
        for _ in range(_MOST_STEPS):
            v, tube = self._around(starts, 0.0)
            steps, noise = v[-1] / tube.z[-1], tube.noise[-1] / abs(tube.z[-1])
            done = abs(steps) <= noise + EPS * self._scale / abs(tube.z).max(axis=0)
            if done.all():
                break
            above = v[-1] * direction > 0
            lo, hi = np.where(above, lo, starts), np.where(above, starts, hi)
            inside = (lo < starts - steps) & (starts - steps < hi)
            starts = np.where(done, starts, np.where(inside, starts - steps, (lo + hi) / 2))
        halves = (2 * (abs(steps) + noise)).astype(float) + _NARROWEST_AT_ZERO * self._scale
        v, tube = self._around(starts, halves)
        crosses = abs(v[-1]) + tube.noise[-1] < halves * (abs(tube.z[-1]) - tube.spread[-1])
        if not (tube.valid[-1] & crosses & (ends[0] < starts - halves) & (starts + halves < ends[1])).all():
            raise Undecided
        indices = np.diff(tube.z[1:] < 0, axis=0).sum(axis=0)
        return v[1:-1].astype(float), tube.radii(halves)[1:-1].max(axis=0, initial=0.0), indices
