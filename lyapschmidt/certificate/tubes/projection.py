"""The quadratic inequalities that the equation implies for the heights of the solutions in a tube: step 3."""

import numpy as np

from ...formulas.intervals import Interval
from ...support.arrays import TINY, Array
from ...support.errors import ConvergenceError
from ...support.parallel import extent
from ..margins import ACCUMULATED_ROUNDING, SAFETY
from .chords import Lines, times
from .medium import Medium
from .quadrics import inverse_factor, less_rounding
from .tube import Tube

#: The weights of the sector's inequality, and of the wedge's, in the convex combinations with the strip's.
_BY_SECTOR, _BY_WEDGE = (0.0, 0.5, 0.8), (0.5, 1.0)
#: The weight with which the tube's own bounds are added to the strip's inequality. That inequality alone may leave
#: the free heights unbounded.
_BY_BOUNDS = 0.3
#: The wedge is fitted this far along the way from the centre to the guess, if that is longer than the second fraction
#: of the tube's width.
_PULL, _OFF_CENTRE = 0.35, 0.2
#: The weights in Young's inequality suit a y that differs from its guess on the first `_LIKELY_MODES` modes, by
#: `_LIKELY_SPREAD` times the tube's width.
_LIKELY_MODES, _LIKELY_SPREAD = 5, 0.5
#: Each of those weights is raised by this much, so that none vanishes.
_LEAST_WEIGHT = 0.01


def _squared(A: Array, b: Array) -> Array:
    """Return the matrix H for which |A y + b|^2 = (y, 1)' H (y, 1)."""
    both = np.column_stack([A, b])
    return both.T @ both


class Projection:
    """The equation on the modes, for the offset y = a - x of a solution's heights from those of the tube's centre.

    Making one is collective.

    Args:
        medium: The equation.
        tube: The tube.
        values: The bounds on v at the points, within the range.
    """

    def __init__(self, medium: Medium, tube: Tube, values: Interval) -> None:
        self._medium, self._modes, self._tube = medium, medium.modes, tube
        modes, space = medium.modes, medium.modes.space
        self.centre, self.radius = (values.lo + values.hi) / 2, (values.hi - values.lo) / 2
        self.x = modes.heights(self.centre)
        tail = space.matrix_free.at_points(tube.tail[None])[0]
        self._offset = self.x @ modes.at_points + tail - self.centre
        """Phi a + tail less the centre, at y = 0."""
        size, self.width = modes.norms(np.array([self.centre, self.radius]))
        self.chord = medium.chord(self.centre, self.radius, self._guess(tail, values))
        strip = self.chord.strip
        sizes = [strip.error, self.chord.remainder, strip.value, times(abs(strip.slope), self.radius)]
        self.error, self._remainder, *terms = modes.norms(np.array(sizes))
        force = sum(terms)
        if not np.isfinite(self.error + self._remainder + force):
            raise ConvergenceError("f could not be enclosed between the bounds on the solutions")
        self.off_mesh = medium.tau * (
            force + self.error + self._remainder + medium.steepest * tube.distance + medium.of_data
        )
        """A first bound on the L2 distance from a solution to its finite element function."""
        self.size = size + self.width + tube.distance + self.off_mesh
        """A bound on the L2 norms of a solution and of its finite element function."""

        self._source = strip.value + times(strip.slope, self._offset)
        solved = space.factorised().cycle(modes.load_vectors(self._source[None]) + medium.load)[0]
        self.tail = modes.tails(solved[None])[0]
        """The tail that solves the strip's equation at y = 0."""
        solved_size, self.moved = space.l2_norms(np.array([solved, self.tail - tube.tail]))
        moved = medium.amplification * self.moved
        self.error_floor = self._remainder + medium.rounding(solved, self.size + solved_size)
        """A bound in L2 on the errors in the discrete equation that do not shrink with the tube."""
        self.fixed_error = (
            self.error_floor + medium.tail_slope * moved + 2 * medium.half_width * tube.distance * tube.fresh
        )
        """A bound in L2 on the errors that do not depend on y: `error_floor`, and those that the old tail causes."""
        self._of_load = modes.values * self.x - space.dofs.gram(medium.load[None], modes.vectors)[0]
        self.force_on_modes = np.column_stack([np.diag(modes.values), self._of_load])
        """The matrix that takes (y, 1) to the heights of f at a solution."""
        self._heights = modes.heights(self._source)
        beyond = modes.norms(self._source - self._heights @ modes.at_points) if medium.tau else 0.0
        self.other_force = beyond + abs(medium.gamma) * moved + medium.of_data + self.error_floor
        """A bound on the part of the force that is not in the heights of f, in the leak, or in the lines' error."""
        self._likely = np.append(0 * self.x if tube.guess is None else tube.guess - self.x, 1.0)
        self.forms = self._inequalities()
        """Matrices H for which every solution has (y, 1)' H (y, 1) <= 0."""
        if not np.isfinite(np.sum(self.forms) + self.size):
            raise ConvergenceError("the bounds on the solutions overflowed")

    def _guess(self, tail: Array, values: Interval) -> Array | None:
        """Return the values at which to fit the wedge, or None if it would be much like the strip."""
        if self._tube.guess is None:
            return None
        way = np.clip(self._tube.guess @ self._modes.at_points + tail, *values) - self.centre
        return self.centre + _PULL * way if self._modes.norms(way) > _OFF_CENTRE * self.width else None

    def _projected(self, lines: Lines, change: Array) -> tuple[Array, Array, Array]:
        """Return A and the heights of a change in the source, and the Gram matrix of the tails of q Phi and of it."""
        modes = self._modes
        projected, gram = modes.products(lines.slope, change)
        leak = gram - projected @ projected.T + ACCUMULATED_ROUNDING * len(gram) * np.diag(gram.diagonal())
        return np.diag(modes.values) - projected[:-1].T, projected[-1], leak

    def _noise(self, lines: Lines) -> Array:
        """Return the Gram matrix that gives the square of the L2 norm of error + opening d."""
        return self._modes.gram(lines.opening, lines.error + lines.opening * self._offset)

    def _form(self, A: Array, R: Array, noise: Array, leak: Array) -> Array:
        """Return the inequality sqrt(1 - c^2) |A y + R| <= |noise| + c |leak| + the rest, after Young's inequality."""
        medium, constant = self._medium, np.zeros(noise.shape)
        feedback = medium.tau * medium.steepest
        constant[-1, -1] = (self.fixed_error + feedback * self.other_force) ** 2
        terms = [noise, medium.coupling**2 * leak, constant]
        terms += [feedback**2 * self.force_on_modes.T @ self.force_on_modes] * bool(feedback)
        # The weights are best if they are in proportion to the terms' sizes.
        lowest, spread = medium.order[:_LIKELY_MODES], _LIKELY_SPREAD * self.width
        sizes = np.sqrt([abs(self._likely @ z @ self._likely) + spread**2 * z.diagonal()[lowest].mean() for z in terms])
        weights = sizes / (sizes.sum() + TINY) + _LEAST_WEIGHT
        bound = sum(term / weight for term, weight in zip(terms, weights / weights.sum()))
        return _squared(A, R) - SAFETY / (1 - medium.coupling**2) * bound

    def _inequalities(self) -> list[Array]:
        modes, chord, n = self._modes, self.chord, len(self._modes)
        self.A, change, leak = self._projected(chord.strip, chord.sector.value - chord.strip.value)
        self.R = self._of_load - self._heights
        """The strip's equation on the modes has the left side A y + R."""
        self.leak = leak[:n, :n]
        """The Gram matrix of the parts of q Phi outside the modes. The *leak* is the root of its quadratic form."""
        last = np.diag(np.arange(n + 1) == n)
        by_strip = self._form(self.A, self.R, self.error**2 * last, np.pad(self.leak, (0, 1)))
        openings = self._noise(chord.sector)
        by_sector = self._form(self.A, self.R - change, openings, leak)
        forms = [weight * by_sector + (1 - weight) * by_strip for weight in _BY_SECTOR]
        if wedge := chord.wedge:
            A, change, leak = self._projected(wedge, wedge.value + times(wedge.slope, self._offset) - self._source)
            by_wedge = self._form(A, self.R - change, self._noise(wedge), leak)
            forms += [weight * by_wedge + (1 - weight) * by_strip for weight in _BY_WEDGE]
        if not self._tube.fresh:
            # Phi a + tail passes the bounds, once those are cut back to the range, by no more than it differs from v.
            beyond = extent(modes.space.comm, chord.sector.opening)[1] * self._tube.distance
            reach = SAFETY * (modes.norms(chord.sector.opening * self.radius) + beyond)
            forms.append(by_strip + _BY_BOUNDS * (openings - reach**2 * last))
        self.is_narrow = inverse_factor(self.A.T @ self.A - 4 * openings[:n, :n]) is not None
        """Whether the tube may well hold at most one solution."""
        for H in forms:
            H[:n, :n] = less_rounding(H[:n, :n])
        return forms
