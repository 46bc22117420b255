"""Newton's method on the mesh's reduced equation r(t) = 0. Each zero is checked before it is kept as a solution."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ..discrete.factorisation import can_factorise
from ..fiber.scales import Scales
from ..fiber.singular import balances
from ..horizontal.points import Solved
from ..nonlinear.batched import iterate, newton_steps
from ..nonlinear.reduced import Points
from ..nonlinear.roots import ACCURACY, DEGENERATE, DEGENERATE_RADIUS, LONGEST_STALL, Root
from ..support.arrays import TINY, Array, lengths
from ..support.errors import ConvergenceError
from .mesh_solutions import MeshSolutions, horizontal_error

#: The quasi-Newton iteration aims this far below `ACCURACY`, and Newton's method on the fiber this far.
_QUICK_MARGIN, _NEWTON_MARGIN = 0.3, 1e-3
#: To tell a solution's index, S is needed to this fraction of its least singular value.
_INDEX_TOLERANCE = 0.3
#: The first trust region, as a fraction of the point's size. An iteration that has left half of it says nothing of the
#: zero that it was meant for.
FIRST_RADIUS = 0.2
#: This many times the outer scale is far out, where rounding can swallow g.
_FAR_OUT = 10.0
#: Newton's steps on the fiber, unless the caller knows its start better. At a degenerate zero it converges linearly.
_MOST_STEPS = 60
#: A run that ends with r below this fraction of its natural size may be in a valley. So many may lead nowhere.
_IN_A_VALLEY, _FAILED_SLIDES = 1e-6, 3


class ReducedNewton:
    """Adds solutions to a set, from guesses for their coordinates t. Every call is collective."""

    def __init__(self, solutions: MeshSolutions, scales: Scales) -> None:
        self.solutions = solutions
        self.walker = solutions.walker
        self.scales = scales
        self.allowance = np.inf
        """The cycles of the preconditioner that `newton` may still spend."""
        self.skipped = 0
        """The number of starts that it had none left for, or that strayed to where f overflows."""
        self.unconverged = 0
        """The number of zeros of r at which rounding kept the residual too large."""
        self._slides_left = _FAILED_SLIDES

    def add_point(self, point: Solved) -> None:
        """Add the fiber's point with no heights if it is a solution, which no iteration would confirm."""
        t = np.zeros((1, self.walker.dim))
        self._keep(self.walker.linearise(t, point, self.walker.predict(t)[1]))

    def polish(self, t: Array) -> None:
        """Add the solutions near good guesses: by the quasi-Newton iteration where that works, else by `newton`."""
        walker, split = self.walker, self.walker.split
        solved, Z, good = walker.polish(t, _QUICK_MARGIN * ACCURACY)
        reached = split.coordinates(solved.vectors)
        good &= lengths(reached - t) <= FIRST_RADIUS / 2 * split.space.l2_norms(solved.vectors)
        candidates = np.flatnonzero(good)
        # A point's slopes and tangents take about twice the memory that the tangents alone would.
        for rows in (candidates[batch] for batch in split.space.dofs.batches(len(candidates), 2 * walker.dim)):
            on_fiber = Solved(solved.vectors[rows], solved.residuals[rows], solved.errors[rows])
            points = walker.linearise(reached[rows], on_fiber, Z[rows], _INDEX_TOLERANCE)
            kept = self._regular(points)
            if kept.any():
                kept[kept] = self._keep(points[kept])
            good[rows] = kept
        del solved, Z
        self.newton(t[~good])

    def _regular(self, points: Points) -> Array:
        """Say whether Newton's step is tiny, and far below the distance over which S could become singular.

        A small residual alone shows nothing: just past a fold there is one, and no solution.
        """
        steps, sigma = newton_steps(points)
        least_eigenvalue = abs(self.walker.split.relative_eigenvalues(points.S)).min(axis=1)
        near = lengths(steps) <= points.size * np.minimum(ACCURACY, LONGEST_STALL * least_eigenvalue)
        return near & (points.noise <= DEGENERATE_RADIUS * sigma * points.size)

    def newton(self, t: Array, most_steps: int = _MOST_STEPS) -> None:
        """Run Newton's method on the fiber from each row of t, and add the solutions that it converges to."""
        self._newton_from([partial(self.walker.evaluate, row[None]) for row in t], most_steps)

    def newton_from(self, vectors: Array, most_steps: int) -> None:
        """Run Newton's method on the fiber from guesses for the solutions themselves."""
        self._newton_from([partial(self.walker.evaluate_from, v[None]) for v in vectors], most_steps)

    def _newton_from(self, starts: Iterable[Callable[[], Points]], most_steps: int) -> None:
        dofs = self.walker.split.space.dofs
        for start in starts:
            if self.allowance <= 0:
                self.skipped += 1
                continue
            cycles = dofs.cycles
            try:
                self._run(start(), most_steps)
            except ConvergenceError:
                self.skipped += 1
            self.allowance -= dofs.cycles - cycles

    def _run(self, start: Points, most_steps: int) -> None:
        walker, solutions = self.walker, self.solutions
        known = solutions.t, np.array([solutions.radius(root) for root in solutions])
        radius = FIRST_RADIUS * np.maximum(start.size, self.scales.inner)
        end, absorbed = iterate(walker, start, radius, _NEWTON_MARGIN * ACCURACY, most_steps, None, known)
        # Far out at resonance, rounding swallows g, and then everything looks like a solution.
        noisy = end.noise > DEGENERATE_RADIUS * newton_steps(end)[1] * end.size
        swallowed = noisy & (end.size > _FAR_OUT * self.scales.outer)
        solves = self._regular(end)
        if not solves[0] and lengths(end.r)[0] <= end.noise[0]:
            solves[0] = balances(walker.equation, end.state[0, 0])
        if (solves & ~absorbed & ~swallowed)[0]:
            on_fiber = walker.correct(end.t, end.state[:, 0])
            self.unconverged += not self._keep(walker.linearise(end.t, on_fiber, end.state[:, 1:]))[0]
        elif (~absorbed & ~swallowed & (lengths(end.r) <= _IN_A_VALLEY * walker.width * end.size))[0]:
            self._slide(end.state[0, 0])

    def _slide(self, v: Array) -> None:
        """Follow a curved valley of tiny residuals to a zero, by Newton's method on the whole equation.

        A mesh that almost keeps a continuous symmetry leaves such a valley, in which a trust region makes no headway.
        """
        space, solutions = self.walker.split.space, self.solutions
        if self._slides_left and not solutions.copies(v) and can_factorise(space.dofs, space.dim):
            root = solutions.settle(v)
            self._slides_left -= root is None
            solutions.add(root)

    def _keep(self, points: Points) -> Array:
        """Add the points that are new solutions, and say which have converged."""
        walker, split = self.walker, self.walker.split
        residuals = walker.equation.relative_residuals(points.state[:, 0])
        steps, sigma = newton_steps(points)
        errors = np.fmin(lengths(steps) + points.noise / (sigma + TINY), DEGENERATE_RADIUS * points.size)
        converged = residuals <= walker.equation.limit
        for row in np.flatnonzero(converged):
            eigenvalues = split.relative_eigenvalues(points.S[row])
            least = float(eigenvalues[np.argmin(abs(eigenvalues))])
            index = split.positions.start + int(np.sum(eigenvalues < -DEGENERATE))
            root = Root(
                points.state[row, 0].copy(),
                float(points.size[row]),
                float(errors[row]),
                float(residuals[row]),
                morse_index=index if walker.symmetric else None,
                least_eigenvalue=least,
                degenerate=abs(least) <= DEGENERATE,
            )
            if self.solutions.find(root):
                continue
            if (sharp := walker.sharpen(root.v, root.residual)) is None:
                converged[row] = False
                continue
            error = root.error + sharp.error + horizontal_error(walker, sharp)
            self.solutions.add(replace(root, v=sharp.v, residual=sharp.residual, error=error))
        return converged
