"""Whether a system has an energy: positive numbers c_i with c_i df_i/du_j = c_j df_j/du_i for all x and u."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from ..support.arrays import ROUNDING, Array, Values
from .program import evaluate
from .symbolic import Expr, Unknown, derivative, unknown

#: A quotient with more operations than this is not expanded, which could take very long.
_MOST_OPERATIONS = 120
#: Nor is one with a higher power of a sum.
_HIGHEST_POWER = 6


def _simplified(quotient: Expr) -> Expr:
    if quotient.has(Unknown):
        quotient = sp.factor_terms(quotient)
    is_short = sp.count_ops(quotient) <= _MOST_OPERATIONS
    is_short &= all(abs(z.exp) <= _HIGHEST_POWER for z in quotient.atoms(sp.Pow) if z.base.is_Add and z.exp.is_Integer)
    return sp.cancel(quotient) if quotient.has(Unknown) and is_short else quotient


def ratios_of_opposite(f: Sequence[Expr]) -> list[tuple[int, int, Expr]] | None:
    """Return each coupled pair (i, j) with (df_i/du_j) / (df_j/du_i), or None unless all those are free of u."""
    ratios = []
    for i, j in itertools.combinations(range(len(f)), 2):
        above, below = derivative(f[i], unknown(j)), derivative(f[j], unknown(i))
        if above != 0 or below != 0:
            if above == 0 or below == 0 or (ratio := _simplified(above / below)).has(Unknown):
                return None
            ratios.append((i, j, ratio))
    return ratios


def gradient_factors(
    ratios: Sequence[tuple[int, int, Expr]], values: Callable[[Expr], Values], count: int
) -> tuple[Array, Array] | None:
    """Return the c_i for these ratios, and a label from 0 that coupled unknowns share. None means there are none."""
    factors, labels = np.ones(count), np.arange(count)
    for i, j, expr in ratios:
        ratio = evaluate(expr, values)
        if np.ndim(ratio) or not 0 < ratio < np.inf:
            return None
        change, joined = factors[i] * ratio / factors[j], labels == labels[j]
        if joined[i] and abs(change - 1) > ROUNDING:
            return None
        if not joined[i]:
            factors[joined], labels[joined] = change * factors[joined], labels[i]
    return factors, np.unique(labels, return_inverse=True)[1]
