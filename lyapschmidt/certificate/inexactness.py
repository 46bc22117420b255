"""Bounds on the errors in r and S from inexact eigenpairs, solves and arithmetic.

Section 6 of `docs/explanation/certificate.md` derives them, with `docs/explanation/rounding.md`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..decomposition.band import Band
from ..decomposition.split import IDecomposition
from ..discrete.factorisation import solve_by
from ..discrete.mass import dual_l2_bounds
from ..discrete.semilinear import semilinear
from ..discrete.space import Space
from ..discrete.spectrum import Modes, defect, kept_factors
from ..fiber.walker import FiberWalker
from ..horizontal.points import Solved
from ..horizontal.solver import HorizontalSolver
from ..support.arrays import Array, lengths
from ..support.errors import ConvergenceError
from ..support.parallel import extent
from .margins import ACCUMULATED_ROUNDING, SAFETY, SMALLEST_SCALE
from .value_grid import NEGLIGIBLE, rounding_on_grid, uses_grid


class Measured(NamedTuple):
    """Approximate points (m, n) with r (m, k), or tangents (m, k, n) with S (m, k, k), and m bounds on its error."""

    vectors: Array
    value: Array
    error: Array


def backward_error(space: Space, modes: Modes) -> float:
    """Return a distance within which of K there is a matrix that has these eigenpairs exactly, and the same count."""
    counted = modes.counted_below or 0.0
    epsilon = defect(space, modes) + ACCUMULATED_ROUNDING * modes.values.max(initial=0.0)
    if not np.isfinite(epsilon) or ((modes.values < counted) & (modes.values >= counted - epsilon)).any():
        raise ConvergenceError(
            "a computed eigenvalue is too inexact on this mesh to confirm that none has been skipped"
        )
    return epsilon


def known_modes(split: IDecomposition) -> tuple[Modes, float]:
    """Return the accurate eigenpairs and their backward error, which the certificate charges to f's slopes."""
    modes = split.modes
    if not modes.exact:  # the modes beyond the count are inaccurate
        modes = modes.first(int(np.sum(modes.values < (modes.counted_below or 0.0))))
    return modes, backward_error(split.space, modes)


def too_small(split: IDecomposition, size: float) -> bool:
    """Say whether the norms of errors could underflow, for solutions of about this size."""
    first = split.modes.values[0]
    return bool(min(first, size, first * size) < SMALLEST_SCALE)


class Inexactness:
    """Bounds the errors of the points and tangents that a walker gives. The eigenvalues must have been counted.

    The package's own solver with an exact inverse of K has measured them already. Any other is not trusted: its vectors
    are projected onto their heights, and their residuals are computed and measured again.
    """

    def __init__(self, walker: FiberWalker) -> None:
        self._split = split = walker.split
        self._equation = semilinear(walker.equation)
        modes, epsilon = known_modes(split)
        assert modes.counted_below is not None
        a, b = walker.band.slopes[0] - epsilon, walker.band.slopes[1] + epsilon
        floor = modes.counted_below - epsilon
        others = np.delete(modes.values, split.positions)
        if epsilon > modes.values[0] / 2 or floor <= b or ((others >= a) & (others <= b)).any():
            raise ConvergenceError(
                "the eigenpairs are too inexact on this mesh to separate those that df/du meets from the rest"
            )
        self.epsilon = epsilon
        """The backward error of the eigenpairs. `band` has the slopes widened by it."""
        self._known, self._tau = modes.values, modes.counted_below
        """The accurate eigenvalues, and the number below which the count of inertia has found no other."""
        self.band = Band(split.space, replace(modes, counted_below=floor), split.positions, (a, b))
        self.kappa = SAFETY * float(np.hypot(1, self.band.coupling))
        self._weight = SAFETY * self.band.half_width / (1 - epsilon / modes.values[0])
        own = type(walker) is FiberWalker and type(walker.solver) is HorizontalSolver
        own &= walker.solver.method != "direct"  # which does not measure its errors
        self.trusted = own and self._equation.poisson.exact and modes.exact
        """Whether the solver's own residuals and norms are used."""
        self._excess = self.band.excess_over(walker.band) if self.trusted else np.nan

    def _weighted(self, residuals: Array) -> Array:
        """Bound the weighted norm |rho|_* of each residual rho. The sum is exact on the accurate modes.

        Where K is not factorised, the remainder is written as (K - tau M) y + eta, and y is found with the factors that
        counted the eigenvalues. The bound holds for any y, so nothing rests on that solve.
        """
        if self._equation.poisson.exact:
            return self.band.parts(residuals, self._equation.poisson.cycle, weighted=True).weighted
        space, modes = self._split.space, self._split.modes
        coefficients = space.dofs.gram(residuals, modes.vectors)
        on_known = coefficients[:, : len(self._known)] ** 2 @ self.band.weights
        if np.isinf(self._tau):  # every mode is known
            return np.sqrt(on_known)
        # The inaccurate modes are removed too. They lie just above tau, where the solve would magnify them.
        rest = residuals - coefficients @ modes.mass_vectors
        y = solve_by(kept_factors(space, self._tau).pc, space.dofs, rest)
        mass_y = space.mass(y)
        size = np.sqrt(abs(space.dofs.dots(y, mass_y)))
        eta = dual_l2_bounds(space, rest - space.stiffness(y) + self._tau * mass_y)
        in_l2 = lengths(coefficients[:, len(self._known) :]) + eta + 2 * self.epsilon * size
        return np.sqrt(on_known + (size + np.sqrt(self.band.weight_beyond) * in_l2) ** 2)

    def _steepest(self, v: Array) -> Array:
        """Bound |df/du| at each vector v. If a lies far below -b, the slopes at v itself are used in the place of a."""
        if not self.band.steep:
            return np.full(len(v), max(map(abs, self.band.slopes)))
        at_points = extent(self._split.space.comm, abs(self._equation.linearise(v)).T)[1]
        return np.maximum(at_points, self.band.slopes[1])

    @property
    def spectrum(self) -> tuple[Array, float]:
        """The accurate eigenvalues, and a number below which there is no other, both up to `epsilon`."""
        return self._known, self._tau - self.epsilon

    def largest_norm(self, heights: float) -> float:
        """Bound the L2 norm of any solution whose coordinates t have a norm up to this, by its distance from 0."""
        at_zero = self.of_points(np.zeros((1, self._split.dim)), self._split.space.dofs.zeros()).error[0]
        return self.kappa * heights + (self.band.coupling + self.kappa) * at_zero / self.band.half_width

    def of_load(self, load: Array) -> float:
        """Bound |Phi' load| + w |load|_*, which is the most that a load vector adds to r and to its error."""
        vertical = self._split.space.dofs.gram(load[None], self._split.phi)
        return float(lengths(vertical)[0] + self._weight * self._weighted(load[None])[0])

    def of_points(self, t: Array, given: Solved | Array) -> Measured:
        """Return points at the coordinates t, with r and its error epsilon. `given` is a solve, or mere guesses."""
        if self.trusted and isinstance(given, Solved):
            v, residuals, norms = given.vectors, given.residuals, self._excess * given.errors
        else:
            v = self._split.moved_to(_vectors(given), t)
            residuals = self._equation.value(v)
            norms = self._weighted(residuals)
        r = self._split.space.dofs.gram(residuals, self._split.phi)
        negligible = NEGLIGIBLE * lengths(r) / self.kappa
        rounding = self._equation.rounding.of_residuals(v, self._steepest(v)) + self._rounding_in_f(v, negligible)
        return Measured(v, r, self._weight * norms + self.kappa * rounding)

    def _rounding_in_f(self, v: Array, negligible: Array) -> Array:
        """Bound in L2 the rounding of f at each row: on the grid of values, unless that bound exceeds `negligible`."""
        if not uses_grid(self._equation):
            return self._equation.rounding.of_f(v)
        bounds = np.array([rounding_on_grid(self._equation, row) for row in v])
        crude = ~(bounds <= negligible)
        if crude.any():
            bounds[crude] = self._equation.rounding.of_f(v[crude])
        return bounds

    def of_tangents(self, points: Array, given: Solved | Array) -> Measured:
        """Return tangents Z at the points, with S = Phi' J Z and its error epsilon_Z. `given` is a solve or guesses."""
        equation = self._equation
        m, k, n = _vectors(given).shape
        Z = _vectors(given).reshape(m * k, n)
        if self.trusted and isinstance(given, Solved):
            images, norms = given.residuals, self._excess * given.errors
        else:
            Z = self._split.moved_to(Z, np.tile(np.eye(k), (m, 1)))
            images = equation.derivative(equation.linearise(points), np.repeat(np.arange(m), k), Z)
            norms = self._weighted(images).reshape(m, k)
        S = self._split.space.dofs.gram(self._split.phi, images.reshape(m, k, n))
        rounding = equation.rounding.of_residuals(Z, np.repeat(self._steepest(points), k), load=False).reshape(m, k)
        return Measured(Z.reshape(m, k, n), S, self._weight * lengths(norms) + self.kappa * lengths(rounding))


def _vectors(given: Solved | Array) -> Array:
    return given.vectors if isinstance(given, Solved) else given
