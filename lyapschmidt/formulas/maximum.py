"""An upper bound on a function over some boxes in R^d, by branch and bound. A box may be unbounded."""

from collections.abc import Callable

import numpy as np

from ..support.arrays import Array

type Bound = Callable[[Array, Array], Array]
"""Takes the lower and the upper corners of boxes, one to a row, and bounds the function from above on each."""

#: The most rounds, and the number of the worst boxes that each halves. The bound holds wherever the work ends.
_MOST_ROUNDS, _AT_ONCE = 60, 128
#: The work ends after this many rounds if a box still has no finite bound.
_ROUNDS_WITH_NO_BOUND = 12
#: A half-line is cut this many times farther out.
_OUTWARDS = 3.0


def _middles(lo: Array, hi: Array, units: Array) -> Array:
    steps = _OUTWARDS * np.maximum(np.fmin(abs(lo), abs(hi)), units)
    beside_an_end = np.where(np.isfinite(lo), lo + steps, np.where(np.isfinite(hi), hi - steps, 0.0))
    return np.where(np.isfinite(hi - lo), lo / 2 + hi / 2, beside_an_end)


def _halves(bound: Bound, lo: Array, hi: Array, units: Array) -> tuple[Array, Array, Array]:
    """Halve each box across the axis that lowers its bound most, or the widest of those that do about as well."""
    count, dim = lo.shape
    across, middles = np.eye(dim, dtype=bool)[:, None], _middles(lo, hi, units)
    los = np.stack([np.broadcast_to(lo, (dim, count, dim)), np.where(across, middles, lo)])
    his = np.stack([np.where(across, middles, hi), np.broadcast_to(hi, (dim, count, dim))])
    bounds = bound(los.reshape(-1, dim), his.reshape(-1, dim)).reshape(2, dim, count)
    ranks = np.where((hi > lo).T, bounds.mean(axis=0), np.nan)
    widths = (np.arctan(hi / units) - np.arctan(lo / units)).T
    axes = np.argmax(np.where(ranks <= np.fmin.reduce(ranks, axis=0), widths, -1.0), axis=0)
    chosen = slice(None), axes, np.arange(count)
    return los[chosen].reshape(-1, dim), his[chosen].reshape(-1, dim), bounds[chosen].ravel()


def maximum(bound: Bound, lo: Array, hi: Array, units: Array, tolerance: Callable[[float], float]) -> float:
    """Return an upper bound over the boxes, which is infinite if there is none, or if the function is undefined.

    Args:
        bound: Encloses the function. NaN stands for no bound.
        lo: The lower corners, one to a row.
        hi: The upper corners.
        units: A typical length along each axis.
        tolerance: Maps the greatest value found to the amount by which the bound may exceed it.
    """

    def known(lo: Array, hi: Array) -> Array:
        return np.nan_to_num(np.broadcast_to(bound(lo, hi), len(lo)), nan=np.inf, posinf=np.inf, neginf=-np.inf)

    bounds, found = known(lo, hi), -np.inf
    for done in range(_MOST_ROUNDS if len(lo) else 0):
        worst = np.argsort(-bounds, kind="stable")[:_AT_ONCE]
        middles = _middles(lo[worst], hi[worst], units)
        found = max(found, float(known(middles, middles).max()))
        worst = worst[bounds[worst] > found + tolerance(found)]
        if not len(worst) or (done >= _ROUNDS_WITH_NO_BOUND and np.isinf(bounds[worst[0]])):
            break
        kept = np.setdiff1d(np.arange(len(lo)), worst)
        new = _halves(known, lo[worst], hi[worst], units)
        lo, hi, bounds = (np.concatenate([old[kept], halves]) for old, halves in zip((lo, hi, bounds), new))
    return float(bounds.max(initial=-np.inf))
