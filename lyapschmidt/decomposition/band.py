"""The constants and norms that follow from the distance between the slopes [a, b] and the horizontal eigenvalues.

Throughout, (lambda_j, phi_j) are the eigenpairs, orthonormal in L2, and D_j = (lambda_j - a)(lambda_j - b). D_j is
positive for a horizontal eigenvalue, since that lies outside [a, b].
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..discrete.space import Space
from ..discrete.spectrum import Modes
from ..support.arrays import Array

#: At a solution, df/du is seldom far below minus this multiple of max(|b|, lambda_1).
_DEEPEST = 2.0
#: The scale of the reduced Jacobian is at least this fraction of max(|shift|, lambda_1).
_LEAST_WIDTH = 1e-3
#: The half-width of the slopes is at least this fraction of their centre, so that a linear f divides nothing by zero.
_LEAST_SPREAD = 1e-12
#: If a = -inf nothing is certified, and the norms are computed as if a lay this many widths below the shift.
_NOMINAL_WIDTHS = 10.0


@dataclass(frozen=True)
class Parts:
    """Residuals split into their vertical and horizontal parts, with one row or entry for each residual.

    The norms are those of the horizontal part. They are sums over the horizontal j, with rho_j = phi_j' residual.
    """

    vertical: Array
    """The vertical coefficients r = Phi' residual, of shape (m, k)."""
    correction: Array
    """An approximation to (K - shift M)^-1 times the horizontal part, of shape (m, n)."""
    dual: Array
    """The H^-1 norm sqrt(sum rho_j^2 / lambda_j). Under multigrid it is an estimate."""
    weighted: Array
    """An upper bound on the weighted norm sqrt(sum rho_j^2 / D_j). Under multigrid it is an estimate."""


class Band:
    """The slopes [a, b], widened to hold the vertical eigenvalues. No horizontal eigenvalue may lie in them.

    If no upper slope is known, the highest vertical eigenvalue stands for it.

    Its `shift` is a typical slope, and has nothing to do with the shift that makes the space's K positive.
    """

    def __init__(self, space: Space, modes: Modes, vertical: slice, slopes: tuple[float, float]) -> None:
        self._space, self._modes, self._vertical = space, modes, vertical
        first = modes.values[0]
        held = np.append(modes.values[vertical], [slope for slope in slopes if slope < np.inf])
        self.slopes = a, b = float(held.min()), float(held.max())
        centre = (a + b) / 2
        self.half_width = max((b - a) / 2, _LEAST_SPREAD * abs(centre))
        self.shift = max(centre, -_DEEPEST * max(abs(b), first))
        """A typical df/du at a solution. It is the centre of [a, b], unless a far end of `u_range` drags that down."""
        self.steep = bool(self.shift > centre)
        """Whether a is so negative that the shift lies above the centre."""
        self.width = max(b - self.shift, _LEAST_WIDTH * max(abs(self.shift), first))
        """The scale of the reduced Jacobian for heuristics, which must not vanish when f is linear."""

        a = self.shift - _NOMINAL_WIDTHS * self.width if np.isinf(a) else a
        known = modes.values.copy()
        known[vertical] = np.inf
        self._shifted, self._dual = 1 / (known - self.shift), 1 / known
        self.weights = 1 / (known - a) / (known - b)
        """1/D_j for each computed mode, or 0 for a vertical one."""
        counted = modes.counted_below
        floor = counted if counted is not None and counted > b else modes.values[-1]
        # No unknown eigenvalue lies below `floor`. lambda^2 / ((lambda - a)(lambda - b)) is largest there or at inf.
        self._rest_weight = max(1.0, 1 / (1 - a / floor) / (1 - b / floor))
        self.weight_beyond = 1 / (floor - a) / (floor - b)
        """An upper bound on 1/D_j for the modes that have not been computed."""
        self.coupling = self.half_width * np.sqrt(max(self.weights.max(), self.weight_beyond))
        """A bound on the change in r that a horizontal residual of L2 norm 1 can cause."""
        nearest = np.append(known, floor)
        nearest = nearest[np.isfinite(nearest)]
        self.condition = float(np.max(nearest / np.maximum(a - nearest, nearest - b), initial=1.0))
        """max lambda_j / distance(lambda_j, [a, b]), which bounds the horizontal inverse of DF from H^-1 to H^1."""

    def excess_over(self, other: "Band") -> float:
        """Bound the ratio of this band's weighted norm to that of another band with the same modes."""
        horizontal = other.weights > 0
        ratios = np.append(self.weights[horizontal] / other.weights[horizontal], self._rest_weight / other._rest_weight)
        return float(np.sqrt(ratios.max()))

    def parts(self, residuals: Array, inverse: Callable[[Array], Array], weighted: bool = False) -> Parts:
        """Split each row of `residuals` into its vertical and horizontal parts.

        The computed modes are treated exactly, and the rest with `inverse`, which approximates K^-1. The weighted norm
        costs a product with M, and is NaN unless `weighted` is set.
        """
        dofs, modes = self._space.dofs, self._modes
        low = dofs.gram(residuals, modes.vectors)
        rest = residuals - low @ modes.mass_vectors
        smooth = inverse(rest)
        dual = np.sqrt(abs(dofs.dots(rest, smooth)) + low**2 @ self._dual)
        norm = np.full(len(residuals), np.nan)
        if weighted:
            norm = np.sqrt(low**2 @ self.weights + self._rest_weight * self._space.l2_norms(smooth) ** 2)
        # K^-1 of the rest, with its part on each known horizontal mode replaced by rho_j / (lambda_j - shift).
        correction = smooth
        correction += (low * self._shifted - dofs.gram(smooth, modes.mass_vectors)) @ modes.vectors
        return Parts(low[:, self._vertical], correction, dual, norm)
