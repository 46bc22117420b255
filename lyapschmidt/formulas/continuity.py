"""Whether f is continuous where its conditionals change branch. A jump does not show in df/du."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..arrays import EPS, Array
from .intervals import Interval
from .pointwise import Sampled
from .program import evaluate
from .slopes import FAR
from .symbolic import Expr, U, absolute, branch

#: f is enclosed this close to a switch, relatively, and a thousand times as far.
_CLOSE = 1e-14


class Continuity(NamedTuple):
    """`shown` is false if f may jump. `jump` is a value of u at which it does."""

    shown: bool
    jump: float | None = None


def _quadratics(z: Expr) -> list[tuple[Expr, Expr, Expr]] | None:
    """The coefficients of the pieces of z, if it is piecewise quadratic in u."""
    if kinks := sorted((node for node in z.atoms(absolute) if node.has(U)), key=sp.default_sort_key):
        if len(kinks) > 4:
            return None
        up, down = (_quadratics(z.xreplace({kinks[0]: side * kinks[0].args[0]})) for side in (1, -1))
        return None if up is None or down is None else up + down
    if any(node.has(U) for node in z.atoms(sp.Function)) or z.diff(U, 2).has(U):
        return None
    return [(z.diff(U, 2) / 2, z.diff(U).xreplace({U: sp.S.Zero}), z.xreplace({U: sp.S.Zero}))]


def _roots(a: Array, b: Array, c: Array) -> list[Array]:
    """Without cancellation, and for a = 0 too. A root that does not exist is not finite."""
    q = -(b + np.copysign(np.sqrt(np.maximum(b * b - 4 * a * c, 0.0)), b)) / 2
    return [q / a, c / q]


def check_continuity(f: Sampled, df: Sampled, values: Callable[[Expr], Array], lo: float, hi: float) -> Continuity:
    """Check f on [lo, hi]. Across a switch an enclosure holds both branches, and must shrink with its interval."""
    shown = True
    for node in sorted(f.program.expr.atoms(branch), key=sp.default_sort_key):
        if not node.args[0].has(U):
            continue
        if (pieces := _quadratics(node.args[0])) is None:
            shown = False
            continue
        roots = [root for piece in pieces for root in _roots(*(evaluate(term, values) for term in piece))]
        table = np.array(np.broadcast_arrays(*roots, np.zeros(1), *f.varying)[: len(roots)])
        # The switch is computed from terms as large as its other roots, so a root is known no better than they allow.
        step = np.maximum(_CLOSE * np.where(np.isfinite(table), abs(table), 0.0).max(axis=0), 1 / FAR)
        for root in table:
            there = np.isfinite(root) & (root + step >= lo) & (root - step <= hi)
            left, middle, right, far_left, far_right = (np.clip(root + n * step, lo, hi) for n in (-1, 0, 1, -1e3, 1e3))
            rounding = 64 * EPS * np.fmax(f.magnitude(left), f.magnitude(right))
            change = np.ptp([f(left), f(middle), f(right)], axis=0)
            if (broken := there & (change > 8 * step * np.fmax(abs(df(left)), abs(df(right))) + rounding)).any():
                return Continuity(False, float(middle[broken][0]) + 0.0)
            close, far = f.on_interval(Interval(left, right)), f.on_interval(Interval(far_left, far_right))
            shown &= bool(np.all(~there | (close.hi - close.lo <= 0.05 * (far.hi - far.lo) + rounding)))
    return Continuity(shown)
