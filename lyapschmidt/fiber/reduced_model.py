"""A reduced-basis model of the fiber, on which the search runs and from which the mesh's solves start."""

import numpy as np

from ..discrete.semilinear import SemilinearEquation
from ..formulas.program import BATCH
from ..horizontal.solver import HorizontalSolver
from ..nonlinear.reduced import Points
from ..support.arrays import EPS, Array, lengths, vecmat
from ..support.signals import pause
from .aggregation import on_grid, stacked

#: At most this many known horizontal modes enter the basis, the nearest first.
_MOST_MODES = 30
#: The basis may grow by this many vectors, and by this many more for each dimension of the fiber.
_ROOM, _ROOM_PER_DIM = 20, 5
#: A correction is added to the basis if it exceeds these fractions: of the point that it corrects, and of the largest.
_WORTH_ADDING, _INDEPENDENT = 3e-4, 1e-4
#: Averaging is undone for a mode that keeps at least this fraction of its square norm. One that does not is too fine.
_RESOLVED = 0.5
#: Newton's steps for a point: in all, and before they are halved to break a cycle.
_MOST_STEPS, _FULL_STEPS = 20, 6
#: They end when the next would change r by this fraction of itself: but at most the second fraction of the point, and
#: at least the third.
_ENOUGH, _LONGEST_LAST_STEP, _SHORTEST_STEP = 0.3, 0.1, 1e-7
#: Slopes are capped at this many widths, which single precision still holds.
_STEEPEST = 1e30
#: The rounding error of r, as a fraction of its terms.
_ROUNDING = 100 * EPS


def _solve(matrices: Array, sides: Array) -> Array:
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:  # far out, a few steep points can swamp the rest
        return np.linalg.pinv(np.nan_to_num(matrices)) @ sides


class ReducedModel:
    """The Galerkin projection on a few dozen vectors, with f integrated over `Aggregates`.

    The basis begins with the low modes, the vertical ones first, and grows by the mesh's corrections to the model's own
    points. So it needs no coarser mesh. Evaluating it involves no other rank. No result rests on its accuracy.
    """

    def __init__(self, equation: SemilinearEquation, solver: HorizontalSolver) -> None:
        split, space = solver.split, equation.space
        self._equation, self._solver, self._band = equation, solver, split.band(equation.slopes)
        self.dim = split.dim
        self.width = self._band.width
        self.symmetric = equation.symmetric
        vertical = np.arange(split.positions.start, split.positions.stop)
        nearest = np.argsort(abs(split.modes.values - self._band.shift))
        horizontal = nearest[~np.isin(nearest, vertical)][:_MOST_MODES]
        self._basis = split.modes.vectors[np.concatenate([vertical, horizontal])]
        self._capacity = min(len(self._basis) + _ROOM + _ROOM_PER_DIM * self.dim, space.dofs.size)
        self._aggregates = on_grid(space, split.modes.vectors[: max(split.positions.stop, 1)])
        self._count, self._weights = space.components.count, np.tile(self._aggregates.weights, space.components.count)
        averages = self._aggregates.averages(self._basis)
        # Averaging shrinks the modes a little. Undoing that keeps a slope on the right side of a close eigenvalue.
        weights, axes = np.linalg.eigh(averages * self._weights @ averages.T)
        self._values = axes / np.sqrt(np.maximum(weights, _RESOLVED)) @ axes.T @ averages
        self._stiffness = space.dofs.gram(self._basis, space.stiffness(self._basis))
        self._f, self._lift_norm = equation.f.mapped(self._aggregates.samples), equation.lift_norm
        self._project()

    def _project(self) -> None:
        self._load = self._equation.space.dofs.gram(self._basis, self._equation.load[None])[:, 0]
        self._shifted = self._stiffness - self._band.shift * np.eye(len(self._basis))
        # The Jacobian is most of the work, and single precision is enough for it.
        self._scaled = (self._values * np.sqrt(self._weights)).astype(np.float32)
        self._gram = self._values * self._weights @ self._values.T

    def on_mesh(self, points: Points) -> tuple[Array, Array]:
        """The vectors of some of the model's points, and those of their tangents."""
        state = np.nan_to_num(points.state) @ self._basis
        return state[:, 0], state[:, 1:]

    def enrich(self, t: Array) -> None:
        """Add to the basis what the model lacks at these coordinates. Collective."""
        equation, space = self._equation, self._equation.space
        for batch in space.dofs.batches(len(t)):
            if not (room := self._capacity - len(self._basis)):
                return
            points = self.evaluate(t[batch])
            points = points[np.isfinite(points.size) & (points.size > 0)]
            residuals = equation.value(points.state[:, 0] @ self._basis)
            new = self._solver.parts(equation, residuals / points.size[:, None]).correction
            new -= space.dofs.gram(space.mass(new), self._basis) @ self._basis
            squares, axes = np.linalg.eigh(np.nan_to_num(space.dofs.gram(new, space.mass(new))))
            least = _WORTH_ADDING + _INDEPENDENT * np.sqrt(squares.max(initial=0.0))
            keep = np.flatnonzero(squares > least**2)[::-1][:room]
            if len(keep):
                self._extend((axes[:, keep] / np.sqrt(squares[keep])).T @ new)

    def _extend(self, new: Array) -> None:
        space, count = self._equation.space, len(self._basis)
        self._basis = np.vstack([self._basis, new])
        rows = space.dofs.gram(space.stiffness(new), self._basis)
        self._stiffness = np.block([[self._stiffness, rows[:, :count].T], [rows]])
        # The averages must be as orthogonal as the vectors, or a linear f would couple them and move the eigenvalues.
        averages = self._aggregates.averages(new)
        overlaps = np.linalg.lstsq(self._gram, self._values * self._weights @ averages.T, rcond=_INDEPENDENT)[0]
        self._values = np.vstack([self._values, averages - overlaps.T @ self._values])
        self._project()

    def evaluate(self, t: Array, near: Points | None = None) -> Points:
        """Solve the horizontal part by Newton's method, and return r at each row of t.

        The state holds the coefficients of the point, then those of its tangents.
        """
        k, n = self.dim, len(self._basis)
        state = np.zeros((len(t), k + 1, n))
        state[:, 1:, :k] = np.eye(k)
        c = state[:, 0]
        if near is not None:
            c[:] = near.state[:, 0] + vecmat(t - near.t, near.state[:, 1:])
        c[:, :k] = t
        r, S = np.empty_like(t), np.empty((len(t), k, k))
        rows = np.arange(len(t))
        for count in range(_MOST_STEPS):
            residual, J = self._linearise(c[rows])
            solved = _solve(J[:, k:, k:], np.concatenate([residual[:, k:, None], J[:, k:, :k]], axis=2))
            step, coupled = solved[:, :, 0], J[:, :k, k:] @ solved
            r[rows], S[rows] = residual[:, :k] - coupled[:, :, 0], J[:, :k, :k] - coupled[:, :, 1:]
            state[rows, 1:, k:] = -solved[:, :, 1:].swapaxes(1, 2)
            c[rows, k:] -= step if count < _FULL_STEPS else step / 2
            size = lengths(c[rows])
            enough = np.clip(_ENOUGH * lengths(r[rows]) / self.width, _SHORTEST_STEP * size, _LONGEST_LAST_STEP * size)
            rows = rows[lengths(step) > enough]
            if not len(rows):
                break
        size = lengths(c)
        noise = _ROUNDING * (abs(self._band.shift) + self.width) * (size + self._lift_norm)
        return Points(
            t.copy(),
            r,
            np.nan_to_num(S + S.swapaxes(1, 2)) / 2 if self.symmetric else np.nan_to_num(S),
            size,
            noise,
            state,
        )

    def _linearise(self, c: Array) -> tuple[Array, Array]:
        shift, weights, count = self._band.shift, self._weights, self._count
        least = max((self._band.slopes[0] - shift) / self.width, -_STEEPEST)
        residual, J = c @ self._shifted - self._load, np.zeros((len(c), *self._shifted.shape))
        step, unknowns = max(1, BATCH // len(weights)), np.split(self._scaled, count, axis=1)
        for rows in (slice(start, start + step) for start in range(0, len(c), step)):
            pause()
            u = c[rows] @ self._values
            residual[rows] -= (stacked(self._f.value, u, count) - shift * u) * weights @ self._values.T
            entries = np.split(stacked(self._f.slope, u, count), count**2, axis=1)
            for (i, j), entry in zip(np.ndindex(count, count), entries):
                slopes = (entry - shift * (i == j)) / self.width
                slopes = np.fmax(np.fmin(slopes, 1 if i == j else max(-least, 1)), min(least, -1) if i != j else least)
                if i == j:  # BLAS forms a product A A' in half of the time
                    for matrix, roots in zip(J[rows], np.sqrt(1 - slopes).astype(np.float32)):
                        matrix -= (weighted := unknowns[i] * roots) @ weighted.T
                else:
                    for matrix, q in zip(J[rows], slopes.astype(np.float32)):
                        matrix += unknowns[i] * q @ unknowns[j].T
        return residual, self._shifted - self.width * (self._gram + J)

    def linearised_at(self, v: Array) -> tuple[Array, Array]:
        """Return the model's Jacobian near a vector of the mesh, and its matrix on v_t. Collective."""
        space = self._equation.space
        J = self._linearise(space.dofs.gram(space.mass(v[None]), self._basis))[1][0]
        factors = np.repeat(space.scaling.factors, len(self._aggregates.weights))
        return J, self._values * (factors * self._weights) @ self._values.T
