"""Nested ranges of u inside a generous `u_range`, whose slopes are mild enough for a search to find small solutions."""

from dataclasses import replace

import numpy as np

from ..discrete.semilinear import SemilinearEquation
from ..discrete.space import Space
from ..formulas.pointwise import Nonlinearity
from ..formulas.slopes import FAR
from ..support.arrays import Array
from ..support.parallel import extent
from .flatness import cut_off, slopes_within

#: The ranges end where |df/du| reaches these multiples of its size at the lift, or of the eigenvalues' scale if larger.
_STEEPNESS = 30.0, 1e3, 1e5, 1e8
#: A range gets a search of its own only if |df/du| is this many times larger on the whole of `u_range`.
_WORTH = 10.0
#: df/du is sampled at these fractions of the way from the lift to an end: over many decades, and close to the end.
_FRACTIONS = np.concatenate([np.geomspace(1e-60, 0.5, 1500), 1 - np.geomspace(0.45, 1e-12, 200)])
#: df/du is sampled at this many of each rank's quadrature points, and at as many values in the lift's own range.
_POINTS = 200


def narrowed(equation: SemilinearEquation, u_range: tuple[float, float]) -> SemilinearEquation:
    """Return the equation with f cut off to a part of its range, and with the slopes that it has there. Collective."""
    f = cut_off(equation.space, equation.scalar_f, u_range)
    return replace(equation, f=f, slopes=slopes_within(equation.space, f, equation.slopes))


def _steepness(space: Space, f: Nonlinearity, u: Array) -> Array:
    """Return the running maximum of |df/du| along the values u, over a sample of the domain's points."""
    return np.maximum.accumulate(extent(space.comm, np.nan_to_num(abs(f.df.table(u, _POINTS))))[1])


def nested_ranges(equation: SemilinearEquation) -> list[tuple[float, float]]:
    """Return the ranges to search before the whole one, the narrowest first. No certificate rests on them."""
    space, f = equation.space, equation.f
    if not isinstance(f, Nonlinearity) or (f.inner_range is None and np.isfinite(equation.slopes[0])):
        return []
    ends = np.nan_to_num(f.inner_range or (-np.inf, np.inf), neginf=-FAR, posinf=FAR)
    starts = np.clip((0.0, 0.0) if f.lift is None else extent(space.comm, f.lift), *ends)
    grids = [np.append(start + (end - start) * _FRACTIONS, end) for start, end in zip(starts, ends)]
    slopes = [_steepness(space, f, grid) for grid in grids]
    mildest = max(space.unit, _steepness(space, f, np.linspace(starts[0], starts[1], _POINTS))[-1])
    steepest = max(side[-1] for side in slopes)
    ranges = []
    for limit in (mildest * factor for factor in _STEEPNESS if _WORTH * mildest * factor < steepest):
        lo, hi = (float(grid[max(np.searchsorted(side, limit) - 1, 0)]) for grid, side in zip(grids, slopes))
        ranges.append((lo, hi))
    return [(lo, hi) for lo, hi in dict.fromkeys(ranges) if lo < hi]
