"""From rough heights to solutions on the mesh, each checked before it is kept."""

from dataclasses import dataclass

import numpy as np

from ..arrays import TINY, Array, lengths
from ..discrete.anderson import accelerate
from ..discrete.extended import GOAL, LIMIT
from ..errors import ConvergenceError
from ..reduced.maps import Points
from ..reduced.newton import iterate, newton_steps
from ..reduced.scales import Scales
from .fine import Fiber, Solved

#: Every solution's relative residual is at most this.
RESIDUAL = LIMIT
#: The relative accuracy of its heights, unless it is degenerate.
ACCURACY = 1e-8
#: A Jacobian with a singular value below this share of the slopes' size counts as singular.
DEGENERATE = 1e-6
#: A continuum is represented by no more solutions than this.
MOST_DEGENERATE = 4


@dataclass(frozen=True)
class Zero:
    """A solution, as a zero of the reduced map."""

    t: Array
    v: Array
    S: Array
    size: float
    residual: float
    morse_index: int
    degenerate: bool
    blur: float
    """Another zero within this distance is the same one."""


class Zeros:
    """The solutions found so far."""

    def __init__(self, fiber: Fiber, scales: Scales) -> None:
        self.fiber, self.inner, self._outer = fiber, scales.inner, scales.outer
        self.allowance = np.inf
        """The cycles of the preconditioner that `descend` may still spend."""
        self.skipped = 0
        """The starts that it had none left for."""
        self.found: list[Zero] = []
        self.unpolished = 0
        """Zeros of r at which rounding kept the residual too large."""
        self._scale = max(map(abs, fiber.splitting.slopes))

    @property
    def t(self) -> Array:
        """Their heights."""
        return np.array([zero.t for zero in self.found]).reshape(len(self.found), self.fiber.dim)

    def add_trivial(self) -> None:
        """Add u = 0 if it is a solution. No iteration would end there with a small relative residual."""
        if self.fiber.equation.zero_solves:
            t = np.zeros((1, self.fiber.dim))
            v, Z = self.fiber.predict(t)
            on_fiber = Solved(0 * v, 0 * v, np.zeros(1))
            self._keep(self.fiber.points(t, on_fiber, Z), on_fiber.residuals)

    def polish(self, t: Array) -> None:
        """Add the solutions near good guesses: quickly where that works, else by Newton's method on the fiber."""
        for batch in self.fiber.dofs.batches(len(t), self.fiber.dim):
            failed = t[batch][~self._polish_quickly(t[batch])]
            if len(failed):
                self.descend(failed)

    def _polish_quickly(self, t: Array) -> Array:
        """Iterate on the whole equation, with J^-1 = (horizontal inverse) + Z S^-1 Z' taken from the model."""
        fiber, dofs = self.fiber, self.fiber.dofs
        equation, splitting = fiber.equation, fiber.splitting
        assert fiber.model is not None
        guess = fiber.model.evaluate(t)
        state = np.nan_to_num(guess.state) @ fiber.model.basis
        Z, inverse = state[:, 1:], np.linalg.pinv(guess.S, hermitian=True)
        residuals = np.empty_like(state[:, 0])
        goal = GOAL if splitting.poisson.exact else RESIDUAL / 2

        def step(v: Array, rows: Array) -> tuple[Array, Array, Array]:
            residual, size = equation.residual(v)
            residuals[rows], parts = residual, splitting.parts(residual)
            tangents = Z if len(rows) == len(Z) else Z[rows]
            move = np.matvec(inverse[rows], dofs.gram(tangents, residual[:, None])[:, :, 0])
            relative = np.sqrt(parts.dual**2 + parts.vertical**2 @ (1 / splitting.values)) / (size + TINY)
            over_goal = np.maximum(relative / goal, lengths(move) / (0.3 * ACCURACY * guess.size[rows] + TINY))
            return parts.correction + (move[:, None] @ tangents)[:, 0], over_goal, 2 * relative / RESIDUAL

        v, good = accelerate(dofs, step, state[:, 0].copy(), 50)
        reached = splitting.heights(v)
        # An iteration that wandered off says nothing of the zero it was meant for.
        good &= lengths(reached - t) <= 0.1 * guess.size
        if good.any():
            points = fiber.points(reached[good], Solved(v[good], residuals[good], np.zeros(0)), Z[good], 0.3)
            regular = self._regular(points)
            kept = np.zeros(len(points), dtype=bool)
            if regular.any():
                kept[regular] = self._keep(points[regular], residuals[good][regular])
            good[good] = kept
        return good

    def _regular(self, points: Points) -> Array:
        """Whether Newton's step is tiny, and far below the distance over which S could become singular.

        A small residual alone shows nothing: just past a fold there is one, and no solution.
        """
        steps, sigma = newton_steps(points)
        near = lengths(steps) <= points.size * np.minimum(ACCURACY, 1e-4 * sigma / self._scale)
        return near & (points.noise <= 1e-3 * sigma * points.size)

    def descend(self, t: Array, most_steps: int = 60) -> None:
        """Run Newton's method on the fiber from each row, and add the solutions that it converges to."""
        poisson = self.fiber.splitting.poisson
        for row in range(len(t)):
            if self.allowance <= 0:
                self.skipped += len(t) - row
                return
            cycles = poisson.cycles
            try:
                self._descend(self.fiber.evaluate(t[[row]]), most_steps)
            except ConvergenceError:  # the run has strayed to where f overflows
                self.skipped += 1
            self.allowance -= poisson.cycles - cycles

    def _descend(self, start: Points, most_steps: int) -> None:
        fiber, known = self.fiber, (self.t, np.array([zero.blur for zero in self.found]))
        radius = 0.2 * np.maximum(start.size, self.inner)
        end, absorbed = iterate(fiber, start, radius, 1e-3 * ACCURACY, most_steps, None, known)
        # Far out at resonance, rounding swallows g, and then everything looks like a solution.
        swallowed = (end.size > 10 * self._outer) & (end.noise > 1e-3 * newton_steps(end)[1] * end.size)
        if (~absorbed & ~swallowed & (self._regular(end) | (lengths(end.r) <= end.noise)))[0]:
            on_fiber = fiber.correct(end.t, end.state[:, 0])
            self.unpolished += not self._keep(fiber.points(end.t, on_fiber, end.state[:, 1:]), on_fiber.residuals)[0]

    def _keep(self, points: Points, residuals: Array) -> Array:
        """Add those that are new, and say which have a small enough residual."""
        fiber = self.fiber
        relative = fiber.equation.relative_residuals(points.state[:, 0], residuals)
        steps, sigma = newton_steps(points)
        for row in np.flatnonzero(relative <= RESIDUAL):
            t, size = points.t[row], float(points.size[row])
            degenerate = bool(sigma[row] <= DEGENERATE * self._scale)
            blur = 10 * (lengths(steps[row]) + points.noise[row] / (sigma[row] + TINY)) + ACCURACY * (
                size or self.inner
            )
            blur = 1e-3 * max(size, self.inner) if degenerate else min(blur, 1e-3 * max(size, self.inner))
            if any(lengths(zero.t - t) <= zero.blur + blur for zero in self.found):
                continue
            if degenerate and sum(zero.degenerate for zero in self.found) >= MOST_DEGENERATE:
                continue
            unstable = int(np.sum(np.linalg.eigvalsh(points.S[row]) < -DEGENERATE * self._scale * degenerate))
            index = fiber.splitting.vertical.start + unstable
            v = points.state[row, 0].copy()
            self.found.append(Zero(t, v, points.S[row], size, float(relative[row]), index, degenerate, float(blur)))
        return relative <= RESIDUAL


def only_zero(fiber: Fiber) -> Zero:
    """The one solution, when the fiber is a point."""
    t, splitting = np.zeros((1, 0)), fiber.splitting
    solved = fiber.correct(t, np.zeros((1, fiber.dofs.local_size)))
    residual = float(fiber.equation.relative_residuals(solved.vectors, solved.residuals)[0])
    if not residual <= RESIDUAL:
        raise ConvergenceError(f"rounding allows no relative residual below {residual:.1e} on this mesh")
    size = float(splitting.space.l2_norms(solved.vectors)[0])
    return Zero(t[0], solved.vectors[0], np.zeros((0, 0)), size, residual, splitting.vertical.start, False, 0.0)
