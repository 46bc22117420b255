"""A smaller fiber with the same solutions, by a mass matrix whose weight follows the local size of df/du.

f is divided by the weight, so the discrete equation is unchanged, while the eigenvalues rise and the upper slope does
not. `docs/explanation/shortcuts.md` has the argument.
"""

import numpy as np

from ..decomposition.limits import TooLarge
from ..decomposition.split import IDecomposition
from ..discrete.semilinear import SemilinearEquation, semilinear
from ..fiber.walker import FiberWalker
from ..flat_map.functional import Functional
from ..formulas import intervals as iv
from ..formulas.intervals import Interval
from ..plan.engine import walker_for
from ..plan.plan import LARGEST_REDUCED
from ..support.arguments import RTOL
from ..support.arrays import Array
from ..support.parallel import anywhere, extent
from ..support.progress import Monitor
from .barriers import barriers, has_barriers
from .margins import TERM_ROUNDING

#: df/du is enclosed on this many subintervals of the range of values at each quadrature point.
_PARTS = 64
#: f is cut off this fraction of the barriers' widest gap beyond them, so that every solution lies clearly inside.
_MARGIN = 2e-3
#: The weight is at least this fraction of its maximum, and before scaling at least this multiple of -df/du.
_LIGHTEST, _BY_LOWER_SLOPE = 0.02, 0.25
#: A fiber that is not smaller by this many dimensions is no easier.
LEAST_GAIN = 1


def _slopes_between(equation: SemilinearEquation, values: Interval) -> Interval:
    """Enclose df/du at each quadrature point for u in that point's interval, which may be unbounded."""
    lo, hi = values
    if np.isfinite([lo, hi]).all():
        edges = (lo + (hi - lo) * fraction for fraction in np.arange(1, _PARTS) / _PARTS)
    else:
        edges = (np.clip(equation.scale * np.sinh(z), lo, hi) for z in np.linspace(-8, 8, _PARTS - 1))
    least, greatest = np.inf, -np.inf
    for edge in (*edges, hi):
        slopes = iv.meet(equation.scalar_f.slopes_on(Interval(lo, edge), outward=True), Interval(*equation.slopes))
        least, greatest = np.minimum(least, slopes.lo), np.maximum(greatest, slopes.hi)
        lo = edge
    return Interval(least, greatest)


class SmallerFiber:
    """A reweighted equation with the same solutions in `u_range` as a walker's. Every call is collective."""

    def __init__(self, walker: FiberWalker, monitor: Monitor) -> None:
        self._walker = walker
        equation, space = semilinear(walker.equation), walker.equation.space
        self.values: Interval | None = None
        """The barriers for v at the quadrature points, widened by half the margin, if there are any."""
        kept = Interval(*np.multiply.outer(equation.f.u_range or (-np.inf, np.inf), [1.0]))
        if has_barriers(equation):
            lo, hi = barriers(equation, monitor)
            margin = _MARGIN * max(float(extent(space.comm, hi - lo)[1]), equation.scale)
            # A margin that is tiny beside the values would be lost to rounding.
            margin = max(margin, RTOL * float(extent(space.comm, np.maximum(-lo, hi))[1]))
            self.values = Interval(lo - margin / 2, hi + margin / 2)
            lift = 0.0 if equation.f.lift is None else equation.f.lift
            kept = Interval(lo + lift - margin, hi + lift + margin)
        slopes = _slopes_between(equation, kept)
        weight = np.maximum(slopes.hi, -_BY_LOWER_SLOPE * slopes.lo) + np.zeros(len(space.quadrature.weights))
        self._weight = np.fmax(weight / extent(space.comm, weight)[1], _LIGHTEST)
        a, b = extent(space.comm, slopes.lo / self._weight)[0], extent(space.comm, slopes.hi / self._weight)[1]
        self._slopes = iv.widened(Interval(a, b), TERM_ROUNDING)
        self._kept = kept if self.values else None

    def walker(self, like: FiberWalker | None) -> FiberWalker | None:
        """Return a walker on the fiber of the reweighted equation, or None unless that fiber is smaller."""
        walker, space = self._walker, self._walker.split.space
        if not anywhere(space.comm, (self._weight < 1).any()) and self.values is None:
            return None
        slopes = float(self._slopes.lo), float(self._slopes.hi)
        F = walker.solver.F.reweighted(semilinear(walker.equation), self._weight, self._kept, slopes)
        try:
            split = IDecomposition.of(F, max_dim=min(walker.dim - LEAST_GAIN, LARGEST_REDUCED))
        except TooLarge:
            return None
        smaller = walker_for(F, Functional(split.space, walker.equation.source), split, like)
        smaller.refresh(walker.equation.rtol)
        return smaller

    def is_between_the_barriers(self, v: Array) -> bool:
        """Say whether a solution of the reweighted equation also solves the original one, and may lie in `u_range`."""
        if self.values is None:
            return True
        space, (lo, hi) = self._walker.split.space, self.values
        at_points = space.matrix_free.at_points(v[None])[0]
        return not anywhere(space.comm, np.any((at_points < lo) | (at_points > hi)))
