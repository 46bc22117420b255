"""Vertical and horizontal parts of vectors, and the preconditioner for moving horizontally."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .poisson import Poisson
from .space import Space
from .spectrum import Modes


@dataclass(frozen=True)
class Parts:
    """Residuals taken apart. With rho_j their moments on the horizontal eigenfunctions, the norms are sums over j."""

    vertical: Array
    """r = Phi' residual."""
    correction: Array
    """About (K - gamma M)^-1 of the horizontal part."""
    dual: Array
    """sqrt(sum rho_j^2 / lambda_j), the H^-1 norm; an estimate under multigrid."""
    weighted: Array
    """At least sqrt(sum rho_j^2 / ((lambda_j - a)(lambda_j - b))); an estimate under multigrid."""


class Splitting:
    """The decomposition on arrays, in coefficients t on eigenfunctions of norm 1 in L2.

    The known horizontal modes are treated exactly and the rest by the inverse of K. That stays uniformly close to the
    inverse of L_c all along the fiber.
    """

    def __init__(
        self, space: Space, poisson: Poisson, modes: Modes, vertical: slice, slopes: tuple[float, float]
    ) -> None:
        self.space, self.poisson, self.modes, self.vertical, self.slopes = space, poisson, modes, vertical, slopes
        self.phi, self.moments, self.values = modes.vectors[vertical], modes.moments[vertical], modes.values[vertical]
        self.dim = len(self.values)
        a, b = slopes
        self.centre = (a + b) / 2
        self.half_width = max((b - a) / 2, 1e-12 * abs(self.centre))
        self.width = max(self.half_width, 1e-3 * max(abs(self.centre), modes.values[0]))
        """The scale of the reduced Jacobian for heuristics, which must not vanish when f is linear."""
        horizontal = np.ones(len(modes.values), dtype=bool)
        horizontal[vertical] = False
        known = np.where(horizontal, modes.values, np.inf)
        self._shifted, self._dual, self._weights = 1 / (known - self.centre), 1 / known, 1 / (known - a) / (known - b)
        # No unknown eigenvalue lies below `floor`. lambda^2 / ((lambda - a)(lambda - b)) is largest there or at inf.
        floor = modes.counted_below or modes.values[-1]
        self._rest_weight = max(1.0, 1 / (1 - a / floor) / (1 - b / floor))
        self.coupling = self.half_width * np.sqrt(max(self._weights.max(), 1 / (floor - a) / (floor - b)))
        """A horizontal residual of L2 norm 1 moves r by at most this."""
        nearest = np.append(known[horizontal], floor if np.isfinite(floor) else [])
        self.condition = float(np.max(nearest / np.maximum(a - nearest, nearest - b), initial=1.0))
        """max lambda_j / distance(lambda_j, [a, b]): the inverse of L_c from H^-1 to H^1 is no larger."""

    def heights(self, rows: Array) -> Array:
        """t for each row."""
        return self.space.dofs.gram(rows, self.moments)

    def at_heights(self, rows: Array, t: Array) -> Array:
        """The rows moved vertically to the heights t."""
        return rows + (t - self.heights(rows)) @ self.phi

    def horizontal_residuals(self, residuals: Array) -> Array:
        """P_Y of each row."""
        return residuals - self.space.dofs.gram(residuals, self.phi) @ self.moments

    def parts(self, residuals: Array, weighted: bool = False) -> Parts:
        """Take each residual apart. The weighted norm costs a product with M, and is NaN unless asked for."""
        dofs, modes = self.space.dofs, self.modes
        low = dofs.gram(residuals, modes.vectors)
        rest = residuals - low @ modes.moments
        smooth = self.poisson.cycle(rest)
        dual = np.sqrt(abs(dofs.dots(rest, smooth)) + low**2 @ self._dual)
        norm = np.full(len(residuals), np.nan)
        if weighted:
            norm = np.sqrt(low**2 @ self._weights + self._rest_weight * self.space.l2_norms(smooth) ** 2)
        smooth += (low * self._shifted - dofs.gram(smooth, modes.moments)) @ modes.vectors
        return Parts(low[:, self.vertical], smooth, dual, norm)
