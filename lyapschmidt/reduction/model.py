"""A small model of the fiber, on which the search runs and from which the mesh's solves start."""

import numpy as np

from ..arrays import EPS, Array, lengths
from ..discrete.equation import Equation
from ..discrete.splitting import Splitting
from ..reduced.maps import Points
from .bins import Bins

#: At most this many known horizontal modes enter the basis, the nearest first.
_MOST_MODES = 30
#: A correction is added to the basis if it exceeds this share of the point that it corrects.
_WORTH_ADDING = 3e-4
_MOST_STEPS = 20


class Model:
    """The Galerkin projection on a few dozen vectors, with f integrated over `Bins`.

    The basis begins with the low modes, the vertical ones first, and grows by the mesh's corrections to the model's own
    points. So it needs no coarser mesh. Evaluating it involves no other rank. No result rests on its accuracy.
    """

    def __init__(self, equation: Equation, splitting: Splitting) -> None:
        self._splitting, space = splitting, splitting.space
        self.dim, self.half_width = splitting.dim, splitting.width
        values = splitting.modes.values
        order = np.argsort(abs(values - splitting.centre))
        vertical = np.arange(len(values))[splitting.vertical]
        self.basis = splitting.modes.vectors[np.concatenate([vertical, order[~np.isin(order, vertical)][:_MOST_MODES]])]
        self._capacity = min(len(self.basis) + 20 + 5 * self.dim, space.dofs.size)
        self._bins = Bins(space, splitting.modes.vectors[: splitting.vertical.stop])
        averages = self._bins.averages(self.basis)
        # Averaging shrinks the modes a little. Undoing that keeps a slope on the right side of a close eigenvalue.
        weights, axes = np.linalg.eigh(averages * self._bins.weights @ averages.T)
        self._values = axes / np.sqrt(np.maximum(weights, 0.5)) @ axes.T @ averages
        self._stiffness = space.dofs.gram(self.basis, space.stiffness(self.basis))
        self._equation, self._f = equation, equation.f.mapped(self._bins.samples)
        self._project()

    def _project(self) -> None:
        equation = self._equation
        self._load = equation.space.dofs.gram(self.basis, equation.load[None])[:, 0]
        self._shifted = self._stiffness - self._splitting.centre * np.eye(len(self.basis))
        # The Jacobian is most of the work, and single precision is enough for it.
        self._scaled = (self._values * np.sqrt(self._bins.weights)).astype(np.float32)

    def enrich(self, t: Array) -> None:
        """Add to the basis what the model lacks at these heights."""
        equation, space = self._equation, self._equation.space
        for batch in space.dofs.batches(len(t)) if len(self.basis) < self._capacity else []:
            points = self.evaluate(t[batch])
            points = points[np.isfinite(points.size) & (points.size > 0)]
            residuals = equation.residual(points.state[:, 0] @ self.basis)[0]
            new = self._splitting.parts(residuals / points.size[:, None]).correction
            new -= space.dofs.gram(space.mass(new), self.basis) @ self.basis
            weights, axes = np.linalg.eigh(np.nan_to_num(space.dofs.gram(new, space.mass(new))))
            worst = np.sqrt(weights.max(initial=0.0))
            keep = np.flatnonzero(weights > (_WORTH_ADDING + 1e-4 * worst) ** 2)[::-1][
                : self._capacity - len(self.basis)
            ]
            if len(keep):
                self._extend((axes[:, keep] / np.sqrt(weights[keep])).T @ new)

    def _extend(self, new: Array) -> None:
        space, count = self._equation.space, len(self.basis)
        self.basis = np.vstack([self.basis, new])
        rows = space.dofs.gram(space.stiffness(new), self.basis)
        self._stiffness = np.block([[self._stiffness, rows[:, :count].T], [rows]])
        self._values = np.vstack([self._values, self._bins.averages(new)])
        self._project()

    def evaluate(self, t: Array, near: Points | None = None) -> Points:
        """r at each row of t. The state holds the coefficients of the point, then those of its tangents."""
        k, n = self.dim, len(self.basis)
        state = np.zeros((len(t), k + 1, n))
        state[:, 1:, :k] = np.eye(k)
        c = state[:, 0]
        if near is not None:
            c[:] = near.state[:, 0] + np.vecmat(t - near.t, near.state[:, 1:])
        c[:, :k] = t
        r, S = np.empty_like(t), np.empty((len(t), k, k))
        rows = np.arange(len(t))
        for count in range(_MOST_STEPS):
            residual, J = self._linearise(c[rows])
            solved = np.linalg.solve(J[:, k:, k:], np.concatenate([residual[:, k:, None], J[:, k:, :k]], axis=2))
            step, coupled = solved[:, :, 0], J[:, :k, k:] @ solved
            r[rows], S[rows] = residual[:, :k] - coupled[:, :, 0], J[:, :k, :k] - coupled[:, :, 1:]
            state[rows, 1:, k:] = -solved[:, :, 1:].swapaxes(1, 2)
            c[rows, k:] -= step if count < 6 else step / 2
            length, size = lengths(step), lengths(c[rows])
            rows = rows[length > np.clip(0.3 * lengths(r[rows]) / self.half_width, 1e-7 * size, 0.1 * size)]
            if not len(rows):
                break
        size = lengths(c)
        noise = 100 * EPS * (abs(self._splitting.centre) + self.half_width) * size
        return Points(t.copy(), r, np.nan_to_num(S + S.swapaxes(1, 2)) / 2, size, noise, state)

    def _linearise(self, c: Array) -> tuple[Array, Array]:
        centre, weights = self._splitting.centre, self._bins.weights
        residual, J = c @ self._shifted - self._load, np.empty((len(c), *self._shifted.shape))
        step = max(1, 16_000 // len(weights))
        for rows in (slice(start, start + step) for start in range(0, len(c), step)):
            u = c[rows] @ self._values
            residual[rows] -= (self._f.value(u) - centre * u) * weights @ self._values.T
            slopes = np.fmax(np.fmin((self._f.slope(u) - centre) / self.half_width, 1), -1).astype(np.float32)
            for matrix, q in zip(J[rows], slopes):
                matrix[:] = self._scaled * q @ self._scaled.T
        return residual, self._shifted - self.half_width * J
