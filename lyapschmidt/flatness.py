"""What is known about df/du over the whole mesh: its bounds, and whether they are proved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import EPS, Array
from .discrete.fields import place
from .discrete.quadrature import Quadrature
from .errors import SlopeError
from .formulas import symbolic
from .formulas.pointwise import Sampled
from .formulas.program import evaluate
from .formulas.slopes import FAR, bound_slopes
from .formulas.symbolic import Expr
from .parallel import extent, shared_errors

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


def _jump(f: Sampled, df: Sampled, roots: list[Any], lo: float, hi: float) -> float | None:
    """A value of u among the roots at which f is not continuous."""
    size = max((np.size(field) for field in [*roots, *f.varying, *df.varying]), default=1)
    for root in roots:
        u = np.broadcast_to(root, size)
        step = np.maximum(1e-13 * abs(u), 1 / FAR)
        left, right = f(u - step), f(u + step)
        allowed = 8 * step * np.maximum(abs(df(u - step)), abs(df(u + step))) + 64 * EPS * abs(left)
        allowed += 64 * EPS * np.fmax(f.magnitude(u - step), f.magnitude(u + step))
        if (broken := (abs(right - left) > allowed) & (u >= lo) & (u <= hi)).any():
            return float(u[broken][0])
    return None


def _unbounded(u: float, ranged: bool) -> str:
    if abs(u) >= FAR:
        return (
            f"df/du is unbounded, or no bound for it could be found, as u -> {'+' if u > 0 else '-'}inf. "
            "Set u_range = [lo, hi] to find the solutions with values in that range, or state slopes if df/du has them."
        )
    cure = "Choose a u_range that avoids it" if ranged else "Set a u_range that avoids it"
    return f"f is not defined, or df/du is unbounded, near u = {round(u, 12) + 0.0:.6g}. {cure}, or rewrite f."


def find_slopes(
    quadrature: Quadrature,
    expr: Expr,
    f: Sampled,
    df: Sampled,
    values: Callable[[Expr], Any],
    stated: tuple[float, float] | None,
    u_range: tuple[float, float] | None,
) -> Slopes:
    """Enclose df/du at the sampled points, and hold the stated slopes against it. Collective."""
    lo, hi = u_range or (-np.inf, np.inf)
    period = None if u_range else symbolic.period(df.program.expr)
    roots = symbolic.switches(expr)
    ends: Array = np.empty((0, 2))
    trouble = None
    with shared_errors(quadrature.comm):
        if quadrature.cells:
            jump = _jump(f, df, [evaluate(root, values) for root in roots or []], lo, hi)
            if jump is not None:
                raise SlopeError(f"f jumps at u = {jump:.6g}. It must be continuous in u; kinks are fine.")
            bounds = bound_slopes(df, *((0.0, period) if period else (lo, hi)), f)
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
    doubt = None if roots is not None else "f has a conditional in u across which it could not be shown continuous"
    if stated is None:
        return Slopes(enclosure, enclosure, doubt)
    hull = min(stated[0], enclosure[0]), max(stated[1], enclosure[1])
    if hull[1] - hull[0] <= 2 * (stated[1] - stated[0]) + 1e-6 * max(map(abs, stated)):
        return Slopes(stated, hull, doubt)
    return Slopes(
        stated, stated, "interval arithmetic could not enclose df/du, so the stated slopes are taken on trust"
    )
