"""A vertical space that is invariant under the symmetries. One that splits a multiple eigenvalue is widened."""

from collections.abc import Sequence

import numpy as np

from ..decomposition.split import IDecomposition
from ..discrete.spectrum import lowest_modes
from ..fiber.walker import FiberWalker
from ..support.log import logger
from .action import EXACT, Action, Fit

#: A vertical space is widened if some mode's misfit exceeds `_KEPT`. The wider one is accepted up to `_TOLERATED`.
_KEPT, _TOLERATED = 0.25, 0.6
#: A vertical space is widened by at most this many modes at each end.
_MOST_ADDED = 8


def _widened(walker: FiberWalker, fits: Sequence[Fit]) -> IDecomposition:
    """Return the decomposition, with a few more modes, whose vertical space is most nearly invariant."""
    split, space = walker.split, walker.split.space
    start, stop = split.positions.start, split.positions.stop
    values = lowest_modes(space, walker.equation.poisson, min(stop + _MOST_ADDED, space.dofs.size)).values

    def for_modes(first: int, last: int) -> IDecomposition:
        interval = values[first] - space.shift, values[last - 1] - space.shift
        return IDecomposition(walker.solver.F, interval, max_dim=space.dofs.size, count=False)

    first = max(start - _MOST_ADDED, 0)
    wide = for_modes(first, min(stop + _MOST_ADDED, len(values)))
    group = Action(fits, wide).group
    couplings = abs(np.concatenate([group.matrices, group.generators])).max(axis=0) ** 2

    def best_cut(cuts: range) -> int:
        leaks = np.array([np.sqrt(couplings[: cut - first, cut - first :].sum()) for cut in cuts])
        return cuts[int(np.argmax(leaks <= max(_KEPT / 2, leaks.min())))]

    last_cuts = range(stop, max(wide.positions.stop + (wide.positions.stop == space.dofs.size), stop + 1))
    return for_modes(best_cut(range(start, first - (first == 0), -1)), best_cut(last_cuts))


def with_invariant_modes(walker: FiberWalker, fits: Sequence[Fit]) -> tuple[FiberWalker, Action, bool]:
    """Return a walker whose vertical space the symmetries keep, and their action on it. Collective.

    The last item is False if the mesh is too coarse for that, and only its own symmetries are left.
    """
    action, whole = Action(fits, walker.split), True
    if action.misfits.max() > _KEPT:
        wider = walker.on(walker.equation, _widened(walker, fits))
        if (other := Action(fits, wider.split)).misfits.max() <= _TOLERATED:
            walker, action = wider, other
        else:
            action, whole = Action(fits, walker.split, EXACT), False
    counts = len(action.group.matrices), len(action.group.generators), action.misfits.max()
    logger.info("plan: %d symmetries and %d continuous ones act on the fiber, with a misfit of %.1e", *counts)
    return walker, action, whole
