"""How far a solution of the PDE is from solving the exactly integrated discrete problem. Step 3 of the argument."""

import numpy as np

from ..certificate.inexactness import Inexactness
from ..support.arrays import Values
from .scope import TooCoarse

#: tau L and m must stay below 1. Above this the bounds, which are divided by what is left, are of no use.
_MOST_FEEDBACK = 0.5


def check_resolved(tau: float, steepest: float) -> None:
    """Raise unless tau L is small enough."""
    if not tau * steepest < _MOST_FEEDBACK:
        raise TooCoarse(f"the cells are too large for slopes of size {steepest:.3g}")


class Distance:
    """With u a solution of the PDE, v = T_h N(u), and p a computed point whose heights differ from v's by d.

    `force` is at least |N(p)|, and `star` at least the weighted norm of p's exactly integrated residual.
    """

    def __init__(self, tau: float, steepest: float, inexactness: Inexactness) -> None:
        band, self._kappa = inexactness.band, inexactness.kappa
        self._steepest, self._horizontal = steepest, band.coupling + self._kappa
        self.weight = float(np.sqrt(max(band.weights.max(initial=0.0), band.weight_beyond)))
        """c/w, by which the weighted norm is at most L2's."""
        self._tau = tau / (1 - tau * steepest)
        mu = self._tau * steepest**2
        m = mu * self._horizontal * self.weight
        if not m < _MOST_FEEDBACK:
            raise TooCoarse("an eigenvalue lies too near the slopes for cells of this size")
        self._mu, self._eta = mu / (1 - m), self._tau * steepest / (1 - m)
        self.growth = self._kappa**2 * self._mu
        """What is added to the error of each test, for each unit of |d|."""

    def residual(self, force: Values, star: Values, offset: float = 0.0) -> Values:
        """At least the L2 norm of what v leaves in the discrete problem, if |d| is at most the offset."""
        return self._eta * force + self._mu * (self._horizontal * star + self._kappa * offset)

    def to_solution(self, force: float, star: float, offset: float) -> float:
        """beta, at least |u - p|."""
        star += self.weight * self.residual(force, star, offset)
        discrete = self._kappa * offset + self._horizontal * star
        return float(discrete + self._tau * (force + self._steepest * discrete))
