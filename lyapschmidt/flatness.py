"""What is known about df/du over the whole mesh: its bounds, and whether they are proved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .discrete.fields import place
from .discrete.quadrature import Quadrature
from .errors import SlopeError
from .formulas import symbolic
from .formulas.continuity import check_continuity
from .formulas.intervals import Interval
from .formulas.pointwise import Nonlinearity, Sampled
from .formulas.slopes import FAR, bound_slopes
from .formulas.symbolic import Expr
from .parallel import anywhere, extent, shared_errors

#: Stated slopes may be off by this share of their size, as a rounded decimal is.
_STATED_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Slopes:
    """Bounds a <= df/du <= b."""

    reported: tuple[float, float]
    """Those that the user stated, or else the enclosure."""
    working: tuple[float, float]
    """Those to compute with: the reported ones, widened to hold the enclosure."""
    doubt: str | None
    """Why the working slopes are taken on trust, if they are."""


def _unbounded(u: float, ranged: bool) -> str:
    if abs(u) >= FAR:
        return (
            f"df/du is unbounded, or no bound for it could be found, as u -> {'+' if u > 0 else '-'}inf. "
            "Set u_range = [lo, hi] to find the solutions with values in that range, or state slopes if df/du has them."
        )
    cure = "Choose a u_range that avoids it" if ranged else "Set a u_range that avoids it"
    return f"f is not defined, or df/du is unbounded, near u = {round(u, 12) + 0.0:.6g}. {cure}, or rewrite f."


def _period(f: Sampled, df: Sampled) -> float | None:
    """A period of df/du, if f has no pole that a look at one period could miss."""
    period = symbolic.period(df.program.expr)
    return None if period is None or np.isnan(f.on_interval(Interval(*np.array([-FAR, FAR]))).lo).any() else period


def find_slopes(
    quadrature: Quadrature, pointwise: Nonlinearity, values: Callable[[Expr], Any], stated: tuple[float, float] | None
) -> Slopes:
    """Enclose df/du at the sampled points, and hold the stated slopes against it. Collective."""
    f, df, u_range = pointwise.f, pointwise.df, pointwise.u_range
    ends: Array = np.empty((0, 2))
    trouble, continuous, everywhere = None, True, (-np.inf, np.inf)
    with shared_errors(quadrature.comm):
        if quadrature.cells:
            continuous, jump = check_continuity(f, df, values, *u_range or everywhere)
            if jump is not None:
                raise SlopeError(f"f jumps at u = {jump:.6g}. It must be continuous in u; kinks are fine.")
            period = None if u_range else _period(f, df)
            lo, hi = (0.0, period) if period else pointwise.inner_range or everywhere
            bounds = bound_slopes(df, lo, hi, f)
            ends = np.array([[bounds.lower, bounds.upper]])
            if bounds.trouble is not None:
                trouble = _unbounded(bounds.trouble, u_range is not None)
            for witness, side in ((bounds.least, -1), (bounds.greatest, 1)) if stated else ():
                assert stated is not None
                limit = stated[side > 0]
                if side * (witness.slope - limit) > _STATED_TOLERANCE * max(map(abs, stated)):
                    where = f" and {place(quadrature, witness.point)}" if df.varying else ""
                    raise SlopeError(
                        f"the slopes [{stated[0]:.9g}, {stated[1]:.9g}] do not bound df/du, which is "
                        f"{witness.slope:.9g} at u = {witness.u:.6g}{where}. "
                        + (trouble or "Widen them, or leave them out to have them worked out.")
                    )
            if trouble and not stated:
                raise SlopeError(trouble)
    least, greatest = extent(quadrature.comm, ends)
    enclosure = float(least[0]), float(greatest[1])
    doubt = None
    if anywhere(quadrature.comm, not continuous):
        doubt = "f has a conditional in u across which it could not be shown continuous"
    if stated is None:
        return Slopes(enclosure, enclosure, doubt)
    hull = min(stated[0], enclosure[0]), max(stated[1], enclosure[1])
    if hull[1] - hull[0] <= 2 * (stated[1] - stated[0]) + 1e-6 * max(map(abs, stated)):
        return Slopes(stated, hull, doubt)
    return Slopes(
        stated, stated, "interval arithmetic could not enclose df/du, so the stated slopes are taken on trust"
    )
