"""The distance between a solution of the PDE and a computed point of the fiber: step 4 of `docs/explanation/pde.md`."""

import numpy as np

from ..certificate.inexactness import Inexactness
from ..support.arrays import Values
from .scope import TooCoarse

#: The limit on tau L and on m. The bounds are divided by 1 - tau L and by 1 - m, and are of no use beyond it.
_MOST_FEEDBACK = 0.5


def check_resolved(tau: float, steepest: float, limit: float = _MOST_FEEDBACK) -> None:
    """Raise `TooCoarse` unless tau L is below the limit, where L = `steepest` bounds |df/du|."""
    if not tau * steepest < limit:
        raise TooCoarse(f"the cells are too large for a df/du of size {steepest:.3g}")


class Distance:
    """The inequalities (4) and (5), for a solution u of the PDE and its Galerkin projection v = T_h N(u).

    p is a computed point whose heights differ from those of v by d. In the methods, `force` bounds Theta(p), which is
    |N(p)| if there are no boundary data and no shift. `star_norm` bounds the norm |.|_* of p's exactly integrated
    residual, and `offset` bounds |d|.
    """

    def __init__(self, tau: float, steepest: float, inexactness: Inexactness) -> None:
        band = inexactness.band
        self._kappa, self._horizontal = inexactness.kappa, band.coupling + inexactness.kappa
        self._steepest = steepest
        self.weight = float(np.sqrt(max(band.weights.max(initial=0.0), band.weight_beyond)))
        """The factor c/w in |rho|_* <= (c/w) |rho|."""
        self._tau = tau / (1 - tau * steepest)
        mu = self._tau * steepest**2
        m = mu * self._horizontal * self.weight
        if not m < _MOST_FEEDBACK:
            raise TooCoarse("an eigenvalue lies too near the bounds on df/du for cells of this size")
        self._mu, self._eta = mu / (1 - m), self._tau * steepest / (1 - m)
        self.growth = self._kappa**2 * self._mu
        """The error that the PDE adds to each exclusion test, per unit of |d|."""

    def residual(self, force: Values, star_norm: Values, offset: float = 0.0) -> Values:
        """Bound the L2 norm of the residual N(u) - N(v) that v leaves in the exactly integrated discrete problem."""
        return self._eta * force + self._mu * (self._horizontal * star_norm + self._kappa * offset)

    def to_solution(self, force: float, star_norm: float, offset: float) -> float:
        """Return the bound beta on |u - p| in L2."""
        star_norm += self.weight * self.residual(force, star_norm, offset)
        discrete = self._kappa * offset + self._horizontal * star_norm
        return float(discrete + self._tau * (force + self._steepest * discrete))
