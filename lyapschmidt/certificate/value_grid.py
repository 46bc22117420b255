"""Where f depends on u alone, enclosures on a uniform grid of values replace those at millions of quadrature points."""

import numpy as np

from ..discrete.semilinear import SemilinearEquation
from ..formulas.intervals import Interval
from ..support.arrays import TINY, Array
from ..support.parallel import extent, total
from .margins import SAFETY

#: The grid is used where its spacing adds less than this fraction of |r| to the error of a point.
NEGLIGIBLE = 0.03
#: The number of intervals of the grid.
_INTERVALS = 8192


def uses_grid(equation: SemilinearEquation) -> bool:
    """Say whether f is the same function of v at every point, and the mesh is so large that the grid saves time."""
    return equation.space.matrix_free.large and not equation.f.varies


def _grid(equation: SemilinearEquation, v: Array) -> Array:
    """Return a uniform grid, symmetric about 0, that spans the values of v at all quadrature points."""
    lebesgue_constant = abs(equation.space.quadrature.basis).sum(axis=1).max()
    largest = SAFETY * lebesgue_constant * extent(equation.space.comm, abs(v))[1] + _INTERVALS * TINY
    return np.linspace(-largest, largest, _INTERVALS + 1)


def rounding_on_grid(equation: SemilinearEquation, v: Array) -> float:
    """Bound `Rounding.of_f` from above. The bound is crude, since it includes the change of f across an interval."""
    grid = _grid(equation, v)
    errors = equation.scalar_f.spread(Interval(grid[:-1], grid[1:]))
    # Unlike processors round differently, and the ranks must agree on whether this bound is used.
    worst = extent(equation.space.comm, np.where(np.isnan(errors), np.inf, errors))[1]
    return float(worst * equation.space.root_volume)


def drift_on_grid(equation: SemilinearEquation, v: Array, negligible: float = np.inf) -> float:
    """Bound the L2 norm of zeta = f(v) - f(s v)/s for all s >= 1. zeta has the Lipschitz constant b - a in v.

    The result is NaN if the grid's spacing would add more than `negligible`. That happens near resonance, since the
    spacing grows with v as r does.
    """
    space, (a, b) = equation.space, equation.slopes
    grid = _grid(equation, v)
    step = grid[1] - grid[0]
    between = SAFETY * (b - a) * step / 2
    if not between * space.root_volume <= negligible:
        return np.nan
    nearest = np.rint((space.matrix_free.at_points(v[None])[0] - grid[0]) / step).astype(np.intp)
    weights = np.bincount(nearest.clip(0, _INTERVALS), space.quadrature.weights, len(grid))
    weights = total(space.comm, weights.astype(float))
    bounds = equation.scalar_f.drift_size(grid, equation.slopes) + between + 4 * equation.gap
    return float(np.sqrt(weights[weights > 0] @ bounds[weights > 0] ** 2))
