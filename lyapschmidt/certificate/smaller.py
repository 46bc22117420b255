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
from ..support.parallel import anywhere, extent
from .margins import TERM_ROUNDING

#: df/du is enclosed on this many subintervals of the range.
_PARTS = 64
#: The weight is at least this fraction of its maximum, and before scaling at least this multiple of -df/du.
_LIGHTEST, _BY_LOWER_SLOPE = 0.02, 0.25
#: A fiber that is not smaller by this many dimensions is no easier.
LEAST_GAIN = 1


def _local_slopes(equation: SemilinearEquation) -> Interval:
    """Enclose df/du at each quadrature point, for all u."""
    lo, hi = np.multiply.outer(equation.f.u_range or (-np.inf, np.inf), [1.0])
    edges = (np.clip(equation.scale * np.sinh(z), lo, hi) for z in np.linspace(-8, 8, _PARTS - 1))
    least, greatest = np.inf, -np.inf
    for edge in (*edges, hi):
        slopes = iv.meet(equation.scalar_f.slopes_on(Interval(lo, edge), outward=True), Interval(*equation.slopes))
        least, greatest = np.minimum(least, slopes.lo), np.maximum(greatest, slopes.hi)
        lo = edge
    return Interval(least, greatest)


def smaller_fiber(walker: FiberWalker, like: FiberWalker | None) -> FiberWalker | None:
    """Return a walker for the reweighted equation, or None unless its fiber is smaller. Collective."""
    equation, space = semilinear(walker.equation), walker.split.space
    local = _local_slopes(equation)
    weight = np.maximum(local.hi, -_BY_LOWER_SLOPE * local.lo) + np.zeros(len(space.quadrature.weights))
    weight = np.fmax(weight / extent(space.comm, weight)[1], _LIGHTEST)
    if not anywhere(space.comm, (weight < 1).any()):
        return None
    a, b = extent(space.comm, local.lo / weight)[0], extent(space.comm, local.hi / weight)[1]
    lo, hi = iv.widened(Interval(a, b), TERM_ROUNDING)
    F = walker.solver.F.reweighted(equation, weight, (float(lo), float(hi)))
    try:
        split = IDecomposition.of(F, max_dim=min(walker.dim - LEAST_GAIN, LARGEST_REDUCED))
    except TooLarge:
        return None
    smaller = walker_for(F, Functional(split.space, equation.source), split, like)
    smaller.refresh(equation.rtol)
    return smaller
