"""Bounds on df/du over the whole mesh by interval arithmetic, and checks of the bounds that a user states."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..discrete.fields import place
from ..discrete.space import Space
from ..formulas import symbolic
from ..formulas.continuity import check_continuity
from ..formulas.intervals import Interval
from ..formulas.pointwise import Nonlinearity
from ..formulas.program import Program
from ..formulas.refutation import refutes_period
from ..formulas.sampled import Sampled
from ..formulas.slopes import FAR, SlopeBounds, Witness, bound_slopes
from ..formulas.symbolic import Expr
from ..support.arguments import ANYWHERE
from ..support.arrays import Values
from ..support.errors import InputError, SlopeError
from ..support.parallel import anywhere, extent, shared_errors

#: The relative tolerance of a stated slope, which may be a rounded decimal.
_STATED_TOLERANCE = 1e-9
#: Stated slopes are confirmed if the enclosure exceeds them by at most their width plus this fraction of |b|.
_CONFIRMED = 1e-6


@dataclass(frozen=True)
class Slopes:
    """Bounds a <= df/du <= b."""

    reported: tuple[float, float]
    """The bounds that the user stated, or else the enclosure of df/du."""
    working: tuple[float, float]
    """The bounds to compute with: the reported ones, widened to hold the enclosure, plus the space's shift."""
    caveat: str | None
    """Why the working slopes are taken on trust, if they are."""
    gap: float = 0.0
    """A bound on the jumps of f that cannot be told from rounding."""
    extremes: tuple[float, float] = 0.0, 0.0
    """Values of u at which df/du is about least, and about greatest."""

    @classmethod
    def unknown(cls, reason: str) -> "Slopes":
        """Return infinite slopes, with the reason why there are no others."""
        return cls((-np.inf, np.inf), (-np.inf, np.inf), reason)

    @property
    def are_known(self) -> bool:
        """Whether there is an upper bound."""
        return bool(self.working[1] < np.inf)

    def shifted(self, shift: float) -> "Slopes":
        """Return a copy whose working slopes are those of f(x, u) + shift u, rounded outwards."""
        a, b = np.nextafter(np.add(self.working, shift), [-np.inf, np.inf])
        return replace(self, working=(float(a), float(b)))


def _unbounded(u: float, f: Sampled) -> str:
    """Word the error for a df/du that could not be bounded near this value of u, with advice."""
    if abs(u) >= FAR:
        return (
            f"df/du is unbounded above as u -> {'+' if u > 0 else '-'}inf, or no bound for it could be found. Set "
            f"u_range = [lo, hi] with a finite {'hi' if u > 0 else 'lo'}, to find the solutions with values in that "
            "range. If you know bounds on df/du, give slopes = [a, b] instead."
        )
    message = (
        f"f is not defined, or df/du is unbounded or overflows, near u = {u:.6g}. A u_range that avoids that value "
        "finds the solutions that stay away from it"
    )
    if not symbolic.has_roots(f.program.expr):
        return (
            f"{message}. If f is smooth there, give slopes = [a, b] instead: interval arithmetic cannot bound a Bessel "
            "function, atan2 or a removable singularity."
        )
    return (
        f"{message}, and no others. For one that reaches it, as a dead core does, give the root a finite slope: write "
        "sqrt(u) as u/sqrt(abs(u) + 1e-6), and u^p as u*(abs(u) + 1e-6)^(p - 1), with a number far below the size of u."
    )


def _period(f: Sampled, df: Sampled) -> float | None:
    """Return a period of df/du in u, or None.

    None is also returned if f may have a pole, which a look at one period could miss, or if samples refute the period.
    """
    period = symbolic.period(df.program.expr)
    if period is None or np.isnan(f.on_interval(Interval(*np.array([-FAR, FAR]))).lo).any():
        return None
    return None if refutes_period(df, period) else period


def local_slopes(pointwise: Nonlinearity, unit: float) -> SlopeBounds:
    """Bound df/du on this rank's points or cells, of which it must have some. `unit` is the eigenvalues' scale."""
    period = None if pointwise.u_range else _period(pointwise.f, pointwise.df)
    lo, hi = (0.0, period) if period else pointwise.inner_range or ANYWHERE
    return bound_slopes(pointwise.df, lo, hi, unit, pointwise.f)


def cut_off(space: Space, pointwise: Nonlinearity, u_range: tuple[float, float]) -> Nonlinearity:
    """Return f continued linearly outside `u_range`, with an inner range that avoids kinks at the ends. Collective."""
    steps = [pointwise.clearance(pointwise.filled(z)).max(initial=0.0) if np.isfinite(z) else 0.0 for z in u_range]
    below, above = np.minimum(extent(space.comm, np.array([steps]))[1], (u_range[1] - u_range[0]) / 4)
    return replace(pointwise, u_range=u_range, inner_range=(float(u_range[0] + below), float(u_range[1] - above)))


def _change_at_ends(pointwise: Nonlinearity) -> float:
    """Bound the variation of f between the ends of `u_range` and of the inner range, where df/du is not enclosed."""
    change = 0.0
    for ends in zip(pointwise.u_range or (), pointwise.inner_range or ()):
        if ends[0] != ends[1]:
            strip = Interval(*(pointwise.filled(end) for end in sorted(ends)))
            values, slopes = pointwise.f.on_interval(strip), pointwise.df.on_interval(strip)
            change += float(np.max(values.hi - values.lo)) if np.isfinite(slopes.hi - slopes.lo).all() else np.inf
    return change


def _check_stated(space: Space, pointwise: Nonlinearity, bounds: SlopeBounds, stated: tuple[float, float]) -> None:
    """Raise a `SlopeError` if a computed value of df/du lies outside the stated slopes."""
    smallest_scale = min(space.unit, max(map(abs, stated)))
    for witness, limit, side in ((bounds.least, stated[0], -1), (bounds.greatest, stated[1], 1)):
        if side * (witness.slope - limit) > _STATED_TOLERANCE * max(abs(limit), smallest_scale):
            where = f" and {place(space.rule, witness.point)}" if pointwise.df.varying else ""
            cure = "Widen them, or leave them out to have them worked out."
            raise SlopeError(
                f"the slopes [{stated[0]:.9g}, {stated[1]:.9g}] do not bound df/du, which is {witness.slope:.9g} at "
                f"u = {witness.u:.6g}{where}. "
                f"{cure if bounds.trouble is None else _unbounded(bounds.trouble, pointwise.f)}",
                part="slopes",
            )


def _caveat_from_underflow(space: Space, pointwise: Nonlinearity, values: Callable[[Expr], Values]) -> str | None:
    """Raise if a coefficient of f underflows on all ranks. Collective.

    An exponential that underflows may well be negligible, so it gives only a caveat, which is returned.
    """
    here = {str(part): part for function in (pointwise.f, pointwise.df) for part in function.underflowing(values)}
    everywhere = set(here)
    for names in space.comm.allgather(set(here) if space.quadrature.cells else None):
        everywhere = everywhere if names is None else everywhere & names
    if anywhere(space.comm, any(not here[name].has(symbolic.exp) for name in everywhere)):
        raise InputError("a coefficient in f is too small for double precision. Measure u in other units")
    return "a coefficient in f is too small for double precision" if anywhere(space.comm, everywhere) else None


def find_slopes(
    space: Space, pointwise: Nonlinearity, values: Callable[[Expr], Values], stated: tuple[float, float] | None
) -> Slopes:
    """Check that f is continuous, enclose df/du at its points, and compare any stated slopes with that. Collective."""
    f, df, u_range = pointwise.f, pointwise.df, pointwise.u_range
    caveat = _caveat_from_underflow(space, pointwise, values)
    local = np.empty((0, 3))
    witnesses: list[Witness] = []
    with shared_errors(space.comm):
        if space.quadrature.cells:
            gap, jump = check_continuity(f, df, lambda z: Sampled.of(Program(z), values), *u_range or ANYWHERE)
            if jump is not None:
                raise SlopeError(
                    f"f jumps at u = {jump:.6g}. It must be continuous in u, though kinks are fine: "
                    "replace the step by a steep ramp or a tanh."
                )
            bounds = local_slopes(pointwise, space.unit)
            if stated:
                _check_stated(space, pointwise, bounds, stated)
            elif bounds.trouble is not None:
                raise SlopeError(_unbounded(bounds.trouble, f))
            gap = np.nan_to_num(gap + _change_at_ends(pointwise), nan=np.inf, posinf=np.inf)
            local = np.array([[bounds.lower, bounds.upper, gap]])
            witnesses = [bounds.least, bounds.greatest]
    least, greatest = extent(space.comm, local)
    enclosure = float(least[0]), float(greatest[1])
    gap = float(greatest[2])
    met = sorted((witness.slope, witness.u) for some in space.comm.allgather(witnesses) for witness in some)
    extremes = met[0][1], met[-1][1]
    if np.isinf(gap):
        gap = 0.0
        caveat = (
            "f has a conditional in u, and could not be shown continuous with a bounded slope where that switches. A "
            "solution that takes that value over a region may have another Morse index"
        )
    if stated is None:
        return Slopes(enclosure, enclosure, caveat, gap, extremes)
    hull = min(stated[0], enclosure[0]), max(stated[1], enclosure[1])
    width = stated[1] - stated[0] if np.isfinite(stated[0]) else max(abs(stated[1]), space.unit)
    excess = hull[1] - stated[1] + (stated[0] - hull[0] if hull[0] < stated[0] else 0.0)
    if excess <= width + _CONFIRMED * abs(stated[1]):
        return Slopes(stated, hull, caveat, gap, extremes)
    caveat = "interval arithmetic could not enclose df/du, so the stated slopes are taken on trust"
    return Slopes(stated, stated, caveat, gap, extremes)


def slopes_within(space: Space, pointwise: Nonlinearity, known: tuple[float, float]) -> tuple[float, float]:
    """Enclose df/du for an f that is cut off to a narrower range, within the `known` slopes. Collective."""
    assert pointwise.inner_range is not None
    local = np.empty((0, 2))
    if space.quadrature.cells:
        bounds = bound_slopes(pointwise.df, *pointwise.inner_range, space.unit)
        local = np.clip([[bounds.lower, bounds.upper]], *known)
    least, greatest = extent(space.comm, local)
    return float(least[0]), float(greatest[1])
