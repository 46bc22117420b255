"""Anderson acceleration of many fixed-point iterations at once."""

from collections.abc import Callable

import numpy as np

from ..arrays import TINY, Array
from .dofs import FreeDofs

type Step = Callable[[Array, Array], tuple[Array, Array, Array]]
"""From iterates and their indices: the corrections to subtract, the errors over their goals, and over their limits."""

_DEPTH = 6
#: An error that is within its limit and has not halved in this many steps has met rounding.
_PATIENCE = 3


def accelerate(dofs: FreeDofs, step: Step, start: Array, most_steps: int) -> tuple[Array, Array]:
    """Iterate x -= correction(x) on each row, and return the last iterates that `step` saw and which converged.

    A row stops when it reaches its goal, or when it is within its limit and no longer improves.
    """
    result, converged = start.copy(), np.zeros(len(start), dtype=bool)
    rows, x = np.arange(len(start)), start
    best, idle = np.full(len(x), np.inf), np.zeros(len(x), dtype=int)
    # Two more rows of `changes` hold the newest change and the correction, so that one product gives all dot products.
    changes, moves = np.empty((len(x), _DEPTH + 2, x.shape[1])), np.empty((len(x), _DEPTH, x.shape[1]))
    gram, previous = np.zeros((len(x), _DEPTH, _DEPTH)), x
    for count in range(most_steps + 1):
        correction, over_goal, over_limit = step(x, rows)
        idle = np.where(over_limit < best / 2, 0, idle + 1)
        best = np.where(idle == 0, over_limit, best)
        good = (over_goal <= 1) | ((over_limit <= 1) & ((idle >= _PATIENCE) | (count == most_steps)))
        stop = good | ~np.isfinite(over_limit) | (idle > 5 * _PATIENCE) | (count == most_steps)
        if stop.any():
            result[rows[stop]], converged[rows[stop]] = x[stop], good[stop]
            if stop.all():
                break
            state: tuple[Array, ...] = rows, x, correction, previous, changes, moves, gram, best, idle
            rows, x, correction, previous, changes, moves, gram, best, idle = (array[~stop] for array in state)
        x = plain = x - correction
        if count:
            slot, used = (count - 1) % _DEPTH, min(count, _DEPTH)
            changes[:, slot] = changes[:, -2] = correction - changes[:, -1]
            np.subtract(plain, previous, out=moves[:, slot])
        changes[:, -1], previous = correction, plain
        if count:
            products = dofs.gram(changes[:, :used], changes[:, -2:])
            gram[:, slot, :used] = gram[:, :used, slot] = products[..., 0]
            scale = np.sqrt(np.diagonal(gram, axis1=1, axis2=2)[:, :used]) + np.sqrt(TINY)
            system = gram[:, :used, :used] / scale[:, :, None] / scale[:, None, :] + 1e-10 * np.eye(used)
            weights = np.linalg.solve(np.nan_to_num(system), (products[..., 1] / scale)[..., None])[..., 0] / scale
            x = plain - (weights[:, None, :] @ moves[:, :used])[:, 0]
    return result, converged
