"""The fiber on the mesh itself: its points and tangents, in batches, as accurate as the caller needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, TINY, Array, lengths
from ..discrete.anderson import accelerate
from ..discrete.equation import Equation
from ..discrete.extended import EXACTLY, GOAL, LIMIT, Newton
from ..discrete.splitting import Splitting
from ..reduced.maps import Points
from .model import Model

_MOST_STEPS = 60


@dataclass(frozen=True)
class Solved:
    """Vectors with their residuals, and the weighted norms of those residuals' horizontal parts."""

    vectors: Array
    residuals: Array
    errors: Array


class Fiber:
    """r(t) = Phi' (F(u(t)) - g), where u(t) is the point of g's fiber with Phi' M u = t.

    Solves are fixed-point iterations of the preconditioner with Anderson acceleration, which assemble no matrix. Where
    one does not converge, Newton's method with L_c takes over.
    """

    def __init__(self, equation: Equation, splitting: Splitting, model: Model | None = None) -> None:
        self.equation, self.splitting, self.model = equation, splitting, model
        self.dim, self.half_width = splitting.dim, splitting.width
        self.dofs, self._newton = splitting.space.dofs, Newton(splitting)
        self.count = 0
        """The points computed so far."""

    def predict(self, t: Array, near: Points | None = None) -> tuple[Array, Array]:
        """First guesses for the points and their tangents: from nearby points, from the model, or vertical."""
        if near is not None:
            return near.state[:, 0] + np.vecmat(t - near.t, near.state[:, 1:]), near.state[:, 1:].copy()
        if self.model is None:
            return t @ self.splitting.phi, np.repeat(self.splitting.phi[None], len(t), axis=0)
        state = np.nan_to_num(self.model.evaluate(t).state) @ self.model.basis
        return state[:, 0], state[:, 1:]

    def correct(self, t: Array, guess: Array, share: float = 0.0) -> Solved:
        """Move the guesses onto the fiber, until the error in r is this share of |r| or rounding is met."""
        equation, splitting = self.equation, self.splitting
        start = splitting.at_heights(guess, t)
        if equation.zero_solves:
            start[~t.any(axis=1)] = 0.0
        residuals, errors = np.empty_like(start), np.empty(len(t))

        def step(v: Array, rows: Array) -> tuple[Array, Array, Array]:
            residuals[rows], size = equation.residual(v)
            parts = splitting.parts(residuals[rows], weighted=True)
            errors[rows], relative = parts.weighted, parts.dual / (size + TINY)
            enough = self.half_width * parts.weighted / (share * lengths(parts.vertical) + TINY)
            return parts.correction, np.minimum(enough, relative / GOAL), relative / LIMIT

        vectors, converged = accelerate(self.dofs, step, start, _MOST_STEPS)
        for row in np.flatnonzero(~converged):
            vectors[row] = self._newton.solve(equation, start[row])[0]
            step(vectors[[row]], np.array([row]))
        self.count += len(t)
        return Solved(vectors, residuals, errors)

    def tangents(
        self, vectors: Array, guess: Array, goal: Callable[[Array], Array], first_order: bool = False
    ) -> Solved:
        """The tangents Z, with Phi' M Z = I and J Z vertical; the residuals are J Z.

        `goal` maps the smallest singular values of S to the errors allowed in S. That is in S = Z' J Z, whose error is
        quadratic in the residual, or with `first_order` in S = Phi' J Z.
        """
        equation, splitting, (m, k, n) = self.equation, self.splitting, guess.shape
        slopes, owners = equation.slope_values(vectors), np.repeat(np.arange(m), k)
        Z = splitting.at_heights(guess.reshape(m * k, n), np.tile(np.eye(k), (m, 1)))
        images, errors, S = np.empty_like(Z), np.empty(m * k), np.zeros((m * k, k))
        scale = np.sqrt(max(splitting.values.max(), *map(abs, splitting.slopes)) * splitting.condition)

        def step(z: Array, rows: Array) -> tuple[Array, Array, Array]:
            images[rows] = equation.derivative(slopes, owners[rows], z)
            parts = splitting.parts(images[rows], weighted=first_order)
            errors[rows], S[rows] = parts.weighted, parts.vertical
            allowed = goal(np.linalg.svd(np.nan_to_num(S).reshape(m, k, k), compute_uv=False)[:, -1])[owners[rows]]
            error = self.half_width * parts.weighted if first_order else splitting.condition * parts.dual**2
            relative = parts.dual / scale
            return parts.correction, np.minimum(error / (allowed + TINY), relative / EXACTLY), relative / (100 * LIMIT)

        solved, converged = accelerate(self.dofs, step, Z, _MOST_STEPS)
        for point in np.unique(owners[~converged]):
            rows = np.flatnonzero(owners == point)
            wrong = equation.derivative(slopes, owners[rows], Z[rows])
            solved[rows] = Z[rows] - self._newton.linear_solve(slopes[point], wrong, 10 * EXACTLY, must_converge=True)
            step(solved[rows], rows)
        return Solved(solved.reshape(m, k, n), images.reshape(m, k, n), errors.reshape(m, k))

    def points(self, t: Array, on_fiber: Solved, guess: Array, share: float = 0.03) -> Points:
        """r and S at points of the fiber, with S good to a share of its smallest singular value."""
        dofs, splitting, v = self.dofs, self.splitting, on_fiber.vectors
        Z = self.tangents(v, guess, lambda sigma: share * sigma)
        S = dofs.gram(Z.vectors, Z.residuals)
        r = dofs.gram(Z.vectors, on_fiber.residuals[:, None])[:, :, 0]  # also of second order in the errors
        size = splitting.space.l2_norms(v)
        # The rounding errors of K v are independent, and add up in squares. Those of f need not be.
        terms = (splitting.space.diagonals[0] * v) ** 2
        noise = np.sqrt(dofs.gram(terms, splitting.phi**2).sum(axis=1)) + 2 * max(map(abs, splitting.slopes)) * size
        noise += np.linalg.norm(dofs.gram(abs(splitting.phi), abs(self.equation.load)[None]))
        state = np.concatenate([v[:, None], Z.vectors], axis=1)
        return Points(t.copy(), r, (S + S.swapaxes(1, 2)) / 2, size, 4 * EPS * noise, state)

    def evaluate(self, t: Array, near: Points | None = None) -> Points:
        """r at each row of t. The state holds the point, then its tangents."""
        tables = []
        for batch in self.dofs.batches(len(t), self.dim):
            v, Z = self.predict(t[batch], None if near is None else near[batch])
            tables.append(self.points(t[batch], self.correct(t[batch], v, 0.02), Z))
        return tables[0] if len(tables) == 1 else Points.joined(tables)
