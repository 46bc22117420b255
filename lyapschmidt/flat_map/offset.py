"""The constant offset c for which we solve for u - c, so that a temperature in kelvin is no harder than in Celsius.

The offset avoids cancellation, and changes only the rounding. Where K takes constants to zero, as with Dirichlet
conditions alone, the harmonic lift has that effect already, and c = 0.
"""

from collections.abc import Callable

import numpy as np

from ..discrete.action import ignores_offset
from ..discrete.linear_radius import APPRECIABLE, SAMPLED_POINTS
from ..discrete.space import Space
from ..formulas.pointwise import Nonlinearity
from ..formulas.slopes import FAR
from ..support.arrays import Array
from ..support.parallel import extent
from .flatness import Slopes

#: In measuring the width of a transition, the change of df/du counts up to this multiple of the eigenvalues' scale.
_MOST_CHANGE = 1e3
#: df/du is clipped at this multiple of the eigenvalues' scale below min(b, 0), since no solution stays lower.
_DEEP = 3.0
#: A transition gives the offset if its distance from 0 lies between these multiples of its width. A nearer one needs no
#: offset, and a farther one would cost the solutions near 0 their digits.
_FAR_OFF, _TOO_FAR = 5.0, 1e5
#: `_crossing` refines its bracket this many times, each time on a grid of this many values.
_ROUNDS, _VALUES = 6, 257


def _crossing(change: Callable[[Array], Array], start: float, end: float, wanted: float) -> float:
    """Return about the first u from `start` towards `end` at which change(u) >= wanted.

    The grid is uniform in asinh(FAR u), so that it spans any number of decades on both sides of 0.
    """
    ends = np.arcsinh(np.array([start, end]) * FAR)
    for _ in range(_ROUNDS):
        grid = np.linspace(ends[0], ends[1], _VALUES)
        first = int(np.argmax(np.append(change(np.sinh(grid[1:-1]) / FAR) >= wanted, True)))
        ends = grid[first : first + 2]
    return float(np.sinh(ends[0]) / FAR)


def _nearest_transition(space: Space, f: Nonlinearity, slopes: Slopes) -> tuple[float, float]:
    """Return the u nearest to 0 at which df/du changes appreciably, and the width of that transition.

    The transition begins where df/du has changed by the fraction `APPRECIABLE` of the eigenvalues' scale, or of its
    whole change if that is less. It ends where only that fraction of the change is left. With no transition, both
    results are 0.
    """
    floor = min(slopes.working[1], 0.0) - _DEEP * space.unit
    start = float(np.clip(0.0, *f.inner_range or (0.0, 0.0)))

    def steepest(u: Array) -> Array:
        return extent(space.comm, np.fmax(f.df.table(u, SAMPLED_POINTS), floor))[1]

    at_start = steepest(np.array([start]))

    def change(u: Array) -> Array:
        return abs(steepest(u) - at_start)

    changes = change(np.array(slopes.extremes))
    begun = APPRECIABLE * min(changes.max(), space.unit)
    transitions = []
    for extreme, whole in zip(slopes.extremes, changes):
        if (1 - APPRECIABLE) * whole > begun:
            near = _crossing(change, start, extreme, begun)
            far = _crossing(change, near, extreme, (1 - APPRECIABLE) * min(whole, _MOST_CHANGE * space.unit))
            transitions.append((near, abs(far - near)))
    return min(transitions, key=lambda transition: abs(transition[0]), default=(0.0, 0.0))


def offset_of(space: Space, f: Nonlinearity, slopes: Slopes, boundary_values: Array) -> float:
    """Return the midpoint of the Dirichlet values, or without any, the nearest transition of f, or 0. Collective."""
    if ignores_offset(space):
        return 0.0
    least, greatest = extent(space.comm, boundary_values)
    if least <= greatest:
        return float(least + greatest) / 2
    if f.u_range and not f.f.holds_u:  # as for a residual form, which need not be defined outside the range
        return float(np.clip(0.0, *f.u_range))
    place, width = _nearest_transition(space, f, slopes)
    return place if _FAR_OFF * width < abs(place) < _TOO_FAR * width else 0.0
