"""The scale of the nonlinearity: the distance from the lift at which df/du has changed appreciably."""

import numpy as np

from ..formulas.intervals import Interval
from ..formulas.pointwise import Nonlinearity
from ..formulas.slopes import FAR
from ..support.arrays import Array
from ..support.parallel import anywhere, extent
from .facet_rule import Rule
from .space import Space

#: The fraction that makes a change of df/du appreciable. See `_appreciable_change` for what it is a fraction of.
APPRECIABLE = 0.25
#: The relative width that an enclosure of df/du may have by rounding alone.
_ENCLOSURE_ROUNDING = 1e-12
#: The distances from the lift at which df/du is sampled.
DISTANCES = np.geomspace(1 / FAR, FAR, 361)
#: The number of each rank's quadrature points at which df/du is sampled, to find where in u it changes.
SAMPLED_POINTS = 100


def _appreciable_change(space: Space, start: Array, span: float) -> float:
    """Return the least appreciable change from the slopes `start`, where all slopes lie within `span`.

    It is `APPRECIABLE` times the largest |start|, but at least the eigenvalues' scale, and at most that fraction of the
    span.
    """
    steepest = float(extent(space.comm, abs(start).ravel())[1])
    return min(max(space.unit, APPRECIABLE * steepest), APPRECIABLE * span)


def some_points(rule: Rule, count: int) -> Array:
    """Return up to so many of this rank's points from each section of a rule."""
    return np.concatenate([np.arange(z.start, z.stop, 1 + (z.stop - z.start) // count) for z in rule.sections])


def linear_radius(space: Space, f: Nonlinearity) -> float:
    """Find by sampling the least |u - lift| at which df/du has changed appreciably; 0 if it never does, or at once."""
    some = some_points(space.rule, SAMPLED_POINTS)
    f = f.at(some)
    zero = np.zeros(len(some))
    nearest = f.clearance(zero if f.lift is None else f.lift)  # a kink that only rounding sets apart is at the lift
    start = f.slope(zero)
    slopes = f.slope(np.multiply.outer([-1, 1], np.maximum.outer(DISTANCES, nearest)))
    changes = extent(space.comm, np.nan_to_num(abs(slopes - start)).max(axis=0).T)[1]
    return first_change(space, DISTANCES, start, changes)


def first_change(space: Space, distances: Array, start: Array, changes: Array) -> float:
    """Return the first distance at which the slopes have changed appreciably from `start`; 0 if none or the first."""
    changed = changes > _appreciable_change(space, start, changes.max())
    return float(distances[np.argmax(changed)]) if changed.any() and not changed[0] else 0.0


def slope_may_change(
    space: Space, f: Nonlinearity, slopes: tuple[float, float], v: Array, force: float, stiffness: float
) -> bool:
    """Say whether df/du may change appreciably, by an enclosure, where a force of this L2 norm can move v.

    v holds values at the quadrature points. They move by the force's root mean square divided by `stiffness`, or by the
    least -df/du where f pulls back harder. A kink at v itself does not count as a change.
    """
    u = v if f.lift is None else v + f.lift
    clear = f.clearance(u)
    sides = np.array([[-1.0], [1.0]])
    start = f.slope(v + sides * clear)
    pull = -extent(space.comm, start.ravel())[1]
    radius = force / space.root_volume / np.maximum(stiffness, pull)
    ends = u + sides * clear, u + sides * np.maximum(clear, radius)
    near = f.slopes_on(Interval(np.minimum(*ends), np.maximum(*ends)), outward=True)
    change = np.fmin(near.hi, slopes[1]) - np.fmax(near.lo, slopes[0])
    allowed = _appreciable_change(space, start, slopes[1] - slopes[0]) + _ENCLOSURE_ROUNDING * abs(start)
    return anywhere(space.comm, not np.all(change <= allowed))
