"""From rough coordinates t to solutions on the mesh, each checked before it is kept."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..discrete.equation import LIMIT
from ..fiber.points import Points
from ..fiber.scales import Scales
from ..fiber.walker import FiberWalker
from ..horizontal.points import Solved
from ..horizontal.settling import DEGENERATE
from ..support.arrays import TINY, Array, lengths
from ..support.errors import ConvergenceError
from .newton import iterate, newton_steps
from .singular import balances, least_point
from .zeros import ACCURACY, DEGENERATE_BLUR, MOST_DEGENERATE, Zero, degenerate_blur, horizontal_error, regular_blur

#: The quick iteration aims this far below `ACCURACY`, and Newton's method on the fiber this far.
_QUICK_MARGIN, _NEWTON_MARGIN = 0.3, 1e-3
#: To tell a solution's index, S is needed to this share of its smallest singular value.
_INDEX_SHARE = 0.3
#: An iteration that has moved by more than this share of its size says nothing of the zero that it was meant for.
_WANDERED = 0.1
#: Newton's step at a regular zero is below this share of the distance over which S could become singular.
_FAR_FROM_FOLD = 1e-4
#: Rounding in r must move a regular zero by less than this share of its size.
_CLEAR_OF_NOISE = 1e-3
#: This many times the outer scale is far out, where rounding can swallow g.
_FAR_OUT = 10.0
#: The first trust region, as a share of the point's size.
_FIRST_RADIUS = 0.2
#: Newton's steps on the fiber, unless the caller knows its start better. At a degenerate zero it converges linearly.
_MOST_STEPS = 60


class Polisher:
    """Adds solutions to a list, from guesses for their coordinates t."""

    def __init__(self, walker: FiberWalker, scales: Scales, found: list[Zero]) -> None:
        self.walker, self.scales, self.found = walker, scales, found
        self.allowance = np.inf
        """The cycles of the preconditioner that `newton` may still spend."""
        self.skipped = 0
        """The starts that it had none left for."""
        self.unpolished = 0
        """Zeros of r at which rounding kept the residual too large."""

    @property
    def t(self) -> Array:
        """The coordinates of the solutions found."""
        return np.array([zero.t for zero in self.found]).reshape(len(self.found), self.walker.dim)

    def add_trivial(self) -> None:
        """Add u = lift if it is a solution. No iteration would end there with a small relative residual."""
        if self.walker.equation.zero_solves:
            t = np.zeros((1, self.walker.dim))
            v, Z = self.walker.predict(t)
            zero = np.zeros_like(v)
            self._keep(self.walker.linearise(t, Solved(zero, zero, np.zeros(1)), Z))

    def add_singular(self) -> None:
        """Add the solution with no heights, if the equation is linear and singular and its sources balance."""
        t = np.zeros((1, self.walker.dim))
        self._keep(self.walker.linearise(t, least_point(self.walker), self.walker.predict(t)[1]))

    def polish(self, t: Array) -> None:
        """Add the solutions near good guesses: quickly where that works, else by Newton's method on the fiber."""
        for batch in self.walker.split.space.dofs.batches(len(t), self.walker.dim):
            self.newton(t[batch][~self._polish_quickly(t[batch])])

    def _polish_quickly(self, t: Array) -> Array:
        """Say which of the guesses led to a solution."""
        walker, split = self.walker, self.walker.split
        solved, Z, good = walker.polish(t, _QUICK_MARGIN * ACCURACY)
        reached = split.coordinates(solved.vectors)
        good &= lengths(reached - t) <= _WANDERED * split.space.l2_norms(solved.vectors)
        candidates = np.flatnonzero(good)
        # A point's slopes and tangents take about twice the memory that the tangents alone would.
        for rows in (candidates[batch] for batch in split.space.dofs.batches(len(candidates), 2 * walker.dim)):
            on_fiber = Solved(*(column[rows] for column in (solved.vectors, solved.residuals, solved.errors)))
            good[rows] = self._keep_regular(walker.linearise(reached[rows], on_fiber, Z[rows], _INDEX_SHARE))
        return good

    def _keep_regular(self, points: Points) -> Array:
        kept = self._regular(points)
        if kept.any():
            kept[kept] = self._keep(points[kept])
        return kept

    def _regular(self, points: Points) -> Array:
        """Whether Newton's step is tiny, and far below the distance over which S could become singular.

        A small residual alone shows nothing: just past a fold there is one, and no solution.
        """
        steps, sigma = newton_steps(points)
        firmness = abs(self.walker.split.relative_eigenvalues(points.S)).min(axis=1)
        near = lengths(steps) <= points.size * np.minimum(ACCURACY, _FAR_FROM_FOLD * firmness)
        return near & (points.noise <= _CLEAR_OF_NOISE * sigma * points.size)

    def newton(self, t: Array, most_steps: int = _MOST_STEPS) -> None:
        """Run Newton's method on the fiber from each row, and add the solutions that it converges to."""
        self._newton_from([partial(self.walker.evaluate, row[None]) for row in t], most_steps)

    def newton_from(self, vectors: Array, most_steps: int) -> None:
        """The same from guesses for the solutions themselves."""
        self._newton_from([partial(self.walker.evaluate_from, v[None]) for v in vectors], most_steps)

    def _newton_from(self, starts: Iterable[Callable[[], Points]], most_steps: int) -> None:
        space = self.walker.split.space
        for start in starts:
            if self.allowance <= 0:
                self.skipped += 1
                continue
            cycles = space.cycles
            try:
                self._run(start(), most_steps)
            except ConvergenceError:  # the run has strayed to where f overflows
                self.skipped += 1
            self.allowance -= space.cycles - cycles

    def _run(self, start: Points, most_steps: int) -> None:
        walker, known = self.walker, (self.t, np.array([zero.blur for zero in self.found]))
        radius = _FIRST_RADIUS * np.maximum(start.size, self.scales.inner)
        end, absorbed = iterate(walker, start, radius, _NEWTON_MARGIN * ACCURACY, most_steps, None, known)
        # Far out at resonance, rounding swallows g, and then everything looks like a solution.
        noisy = end.noise > _CLEAR_OF_NOISE * newton_steps(end)[1] * end.size
        swallowed = noisy & (end.size > _FAR_OUT * self.scales.outer)
        solves = self._regular(end)
        if not solves[0] and lengths(end.r)[0] <= end.noise[0]:
            solves[0] = balances(walker.equation, end.state[0, 0], DEGENERATE_BLUR)
        if (solves & ~absorbed & ~swallowed)[0]:
            on_fiber = walker.correct(end.t, end.state[:, 0])
            self.unpolished += not self._keep(walker.linearise(end.t, on_fiber, end.state[:, 1:]))[0]

    def _keep(self, points: Points) -> Array:
        """Add those that are new, and say which have converged."""
        split = self.walker.split
        residuals = self.walker.equation.relative_residuals(points.state[:, 0])
        steps, sigma = newton_steps(points)
        errors = lengths(steps) + points.noise / (sigma + TINY)
        converged = residuals <= LIMIT
        for row in np.flatnonzero(converged):
            t, size = points.t[row], float(points.size[row])
            eigenvalues = split.relative_eigenvalues(points.S[row])
            degenerate = bool(abs(eigenvalues).min() <= DEGENERATE)
            blur = degenerate_blur(size, self.scales.inner)
            if not degenerate:
                blur = min(blur, regular_blur(errors[row], size, self.scales.inner))
            if any(lengths(zero.t - t) <= zero.blur + blur for zero in self.found):
                continue
            if degenerate and sum(zero.degenerate for zero in self.found) >= MOST_DEGENERATE:
                continue
            index = split.positions.start + int(np.sum(eigenvalues < -DEGENERATE))
            if (sharp := self.walker.sharpen(points.state[row, 0].copy(), float(residuals[row]))) is None:
                converged[row] = False
                continue
            v, residual, error = sharp
            error += min(float(errors[row]), DEGENERATE_BLUR * size) + horizontal_error(self.walker, residual, size)
            self.found.append(Zero(t, v, points.S[row], size, residual, index, degenerate, float(blur), error))
        return converged
