"""An attempt to refute, at sample values of u, all that has been derived about f. Passing it proves nothing.

The derivative, the bounds on the slopes and the other enclosures come from SymPy's form of f. Here they are compared
with the values and the secant slopes of the formula as the user wrote it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..support.arrays import Array, Values
from . import intervals as iv
from . import tails
from .coupled import Coupled
from .intervals import OUTWARD, ROUNDOFF, Interval
from .literal import divide, subtract
from .pointwise import Nonlinearity
from .program import NUMBERS
from .sampled import Sampled

type Literal = Callable[[Array], Interval]
"""A function that encloses f as it was written, with a row for each point and a column for each value of u."""

#: The samples lie at these distances from each centre, on both sides. No two have a simple ratio.
_DISTANCES = np.geomspace(1.37e-12, 0.91e15, 100)
#: Further samples lie at these fractions of the way across each interval of interest.
_FRACTIONS = np.linspace(0, 1, 41) ** 1.01
#: A short secant spans this fraction of the way to the next sample.
_SHORT = 1e-3
#: An enclosure on a half-line is tried at these multiples of the half-line's start.
_MULTIPLES = 1.7, 1.3e3
#: The relative tolerance on the ends of a claimed enclosure, which may not have been rounded outwards.
_TOLERANCE = 1e-9
#: A difference below this may come from a factor that has underflowed. No certificate is given at such scales.
_UNDERFLOW = 1e-150


def sample_values(u_range: tuple[float, float], intervals: list[tuple[float, float]]) -> Array:
    """Return increasing samples of u within `u_range`.

    They lie at distances of many orders of magnitude from 0 and from the middle of the first bounded interval, and
    across each bounded interval and a bounded `u_range`. Each has a close neighbour, for a short secant.
    """
    spans = np.array([span for span in (*intervals, u_range) if np.isfinite(span).all()]).reshape(-1, 2)
    centres = np.append(0.0, spans[: len(intervals)].mean(axis=1)[:1])
    around = np.add.outer(centres, np.append(-_DISTANCES, _DISTANCES))
    across = spans[:, :1] + np.diff(spans) * _FRACTIONS
    u = np.unique(np.clip(np.append(around, across), *u_range))
    return np.unique(np.append(u, u[:-1] + _SHORT * np.diff(u)))


def apart(true: Interval, claimed: Interval, allowance: Values = 0.0) -> Array:
    """Tell where two enclosures of one quantity are disjoint by more than `allowance`. NaN contradicts nothing."""
    lo, hi = iv.widened(claimed, _TOLERANCE)
    return np.asarray((true.lo > hi + allowance + _UNDERFLOW) | (true.hi < lo - allowance - _UNDERFLOW))


def refutes_period(function: Sampled, period: float) -> bool:
    """Whether the function's values at some u and at u + period differ by more than their rounding."""
    few = function.thinned(len(_FRACTIONS))
    u = np.tile(period * (2 * _FRACTIONS - 1), (few.size, 1))
    radius = _TOLERANCE * period
    here, there = (few.enclosure(Interval(start - radius, start + radius)) for start in (u, u + period))
    return bool(apart(here, there).any())


def _tests(
    f: Nonlinearity, literal: Literal, slopes: tuple[float, float], gap: float, u: Array
) -> Iterator[tuple[str, Array]]:
    """Yield the description of each claim, with a mask of the points (rows) and samples (columns) at which it fails."""
    values = literal(u)
    at_u = iv.exactly(np.broadcast_to(u.astype(np.longdouble), (f.f.size, len(u))))
    yield "the simplified form of f", apart(values, f.f.enclosure(at_u))

    steps = np.diff(u.astype(np.longdouble))
    before, after = (Interval(values.lo[..., part], values.hi[..., part]) for part in (slice(-1), slice(1, None)))
    secants = divide(subtract(after, before), iv.exactly(steps))
    jumps = 2 * gap / steps
    yield f"the slopes [{slopes[0]:.6g}, {slopes[1]:.6g}]", apart(secants, Interval(*np.array(slopes)), jumps)
    between = Interval(at_u.lo[:, :-1], at_u.hi[:, 1:])
    yield "the derivative of f", apart(secants, f.df.enclosure(between), jumps)

    slope, rest = f.f.near_line(Interval(*np.array(f.u_range or (-np.inf, np.inf))))
    on_line = iv.widened(iv.exactly(slope * u), _TOLERANCE)
    yield "the bound on the distance of f from a linear function", apart(subtract(values, on_line), rest)

    if f.u_range is None or not np.isfinite(f.u_range).all():
        tail = f.f.on_tail(tails.ray(at_u.lo))
        for multiple in _MULTIPLES:
            farther = literal(multiple * u)
            scaled = OUTWARD["multiply"](farther, iv.exactly(np.float64(1 / multiple)))
            yield "the growth of f", apart(farther, tail.range) | apart(scaled, tails.per_s(tail))


def refuted_claim(f: Nonlinearity, literal: Literal, slopes: tuple[float, float], gap: float, u: Array) -> str | None:
    """Describe the first claim about f that the samples contradict, or return None.

    Args:
        f: The derived forms, at a few points. Each of its varying fields is a column.
        literal: f as it was written, at the same points.
        slopes: The bounds on df/du that are claimed.
        gap: The bound on the jumps of f that is claimed.
        u: The samples, in increasing order and within the range.
    """

    def in_full(u: Array) -> Interval:
        return Interval(*(end + np.zeros((1, len(u))) for end in literal(u)))

    for claim, fails in _tests(f, in_full, slopes, gap, u):
        if len(places := np.flatnonzero(fails.any(axis=0))):
            return f"{claim} near u = {min(u[places], key=abs):.6g}"
    return None


def refuted_sector(
    f: Coupled, literal: Callable[[Array], list[Interval]], slopes: tuple[float, float], u: Array
) -> str | None:
    """Return the name of a claim about a system that its formulas as written contradict, or None.

    Args:
        f: The nonlinearity at a few points, with its fields as columns.
        literal: Encloses each unscaled f_i at those points, for some values of the unknowns.
        slopes: The claimed sector.
        u: Values inside the cut-off, with a row for each unknown. Secants are taken between them, and over short steps.
    """
    here = literal(u)
    if any(
        apart(true, iv.exactly(entry.run(NUMBERS, u)), ROUNDOFF * entry.magnitude(list(u))).any()
        for true, entry in zip(here, f.f)
    ):
        return "the simplified form of f"
    scaling, centre, half_width = f.scaling, np.mean(slopes), np.ptp(slopes) / 2
    for fraction in (1.0, _SHORT) if np.isfinite(half_width) else ():
        other = u + fraction * (np.roll(u, 1, axis=1) - u)
        steps, squares = (other - u) / scaling.sizes[:, None], 0.0
        for a, b, factor, shift, step in zip(here, literal(other), scaling.of_equations, scaling.shifts, steps):
            change = Interval(*(factor * z + (shift - centre) * step for z in (b.lo - a.hi, b.hi - a.lo)))
            squares = squares + np.nan_to_num(iv.absolute(change).lo) ** 2
        if np.any(np.sqrt(squares) > (half_width + _TOLERANCE * np.abs(slopes).max()) * np.linalg.norm(steps, axis=0)):
            return "the bounds on df/du"
    return None
