"""A horizontal solver for large fibers, and for decompositions that hold only the lowest of their modes."""

from collections.abc import Callable

import numpy as np

from ..discrete.equation import GOAL, LIMIT, Equation
from ..discrete.jacobian import FactorisedEquation
from ..flat_map.state import State
from ..support.arrays import TINY, Array, lengths
from ..support.errors import ConvergenceError
from ..support.parallel import extent
from .points import Solved, Tangents
from .solver import HorizontalSolver

_MOST_STEPS = 12
#: A factorisation is kept for as long as each step leaves no more than this share of the residual.
_CONTRACTION = 0.05
#: A step through DF(u) loses its digits where that has a relative eigenvalue below the first, as at a fold. The
#: horizontal equation is regular there, so the step is then taken with K made stiffer by the second share.
_SINGULAR, _STIFFER = 1e-6, 1e-4


class LocalSolver(HorizontalSolver):
    """Moves horizontally by factorising DF(u), at a cost that goes by the mesh and hardly by k.

    F need not be flat. The fiber then exists only near a point whose horizontal Jacobian is regular, and a guess must
    be good.
    """

    def check_flat(self, state: State) -> None:
        """Any slopes will do."""

    def _responses(self, system: FactorisedEquation, v: Array, stiffer_by: float = 0.0) -> tuple[Array, Array]:
        """DF(u)^-1 M Phi, and its coordinates, which are S^-1."""
        system.factorise(v, stiffer_by)
        responses = system.solve(self.split.moments)
        return responses, self.split.coordinates(responses)

    def _tangents_at(self, system: FactorisedEquation, v: Array, for_steps: bool = False) -> Array:
        responses, compliance = self._responses(system, v)
        roots = self.split.sqrt_eigenvalues
        if for_steps and not abs(compliance * np.outer(roots, roots)).max() < 1 / _SINGULAR:
            responses, compliance = self._responses(system, v, _STIFFER)
        if not np.isfinite(compliance).all():
            raise ConvergenceError("the Jacobian could not be factorised")
        return np.linalg.pinv(compliance, rcond=0.0) @ responses

    def _corrected(self, equation: Equation, system: FactorisedEquation, v: Array, share: float) -> Array:
        split, last, Z = self.split, np.inf, None
        t = split.coordinates(v[None])
        for _ in range(_MOST_STEPS):
            residual, size = equation.residual(v[None])
            horizontal = split.horizontal_residuals(residual)
            norm = float(equation.poisson.dual_norms(horizontal)[0])
            vertical = float(lengths(split.space.dofs.gram(residual, split.phi) / split.sqrt_eigenvalues)[0])
            stalled = last / 2 < norm <= LIMIT * size[0] / 2
            if norm <= max(GOAL * size[0], share * vertical) or stalled:
                return v
            if not norm < 2 * last:
                break
            if Z is None or norm > _CONTRACTION * last:
                Z = self._tangents_at(system, v, for_steps=True)
            step = system.solve(horizontal)
            step -= split.coordinates(step) @ Z  # near a fold, its rounding has heights
            v, last = split.moved_to(v - step, t)[0], norm + TINY
        raise ConvergenceError("the fiber could not be reached from the guess")

    def correct(self, equation: Equation, t: Array, guess: Array, share: float = 0.0) -> Solved:
        """Move the guesses onto the fiber at t, by Newton's method."""
        start = self.split.moved_to(guess, t)
        if equation.zero_solves:
            start[~t.any(axis=1)] = 0.0
        with FactorisedEquation(equation) as system:
            vectors = np.array([self._corrected(equation, system, v, share) for v in start])
        return Solved(vectors, equation.residual(vectors)[0], np.full(len(t), np.nan))

    def tangents(
        self, equation: Equation, points: Array, guess: Array, goal: Callable[[Array], Array], first_order: bool = False
    ) -> Tangents:
        """The tangents at each point, to rounding."""
        (m, k, n), slopes = guess.shape, equation.slope_values(points)
        with FactorisedEquation(equation) as system:
            Z = np.array([self._tangents_at(system, v) for v in points])
        images = equation.derivative(slopes, np.repeat(np.arange(m), k), Z.reshape(m * k, n)).reshape(Z.shape)
        scales = np.fmax(extent(self.split.space.comm, abs(slopes).T)[1], self.split.shifted_eigenvalues[-1])
        return Tangents(Z, images, np.full((m, k), np.nan), scales)
