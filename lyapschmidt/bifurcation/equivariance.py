"""The symmetries that a problem has for all values of its parameters, and a vertical space that they keep."""

import contextlib

import numpy as np

from ..decomposition.split import IDecomposition
from ..discrete.spectrum import lowest_modes
from ..fiber.walker import FiberWalker
from ..support.errors import ConvergenceError, InputError
from ..support.log import logger
from ..symmetry.action import EXACT, Action, Fit
from ..symmetry.exact import ExactSymmetries
from .problem import Problem

#: Places that have nothing special, one to a row. What holds at both is taken to hold at all.
GENERIC = np.array([[0.381966, 0.709017], [0.763932, 0.276393]])
#: A vertical space is kept by the symmetries if no mode has a larger misfit than the first. Up to the second it will do.
_KEPT, _TOLERATED = 0.25, 0.6
#: To that end it may grow by up to so many modes at each end.
_MOST_ADDED = 8

_TOO_COARSE = (
    "The mesh is too coarse for the highest modes to show all the symmetries of the problem. So it may split a multiple "
    "branch point, or open one into a fold. Refine it, or narrow u_range."
)


def _widened(walker: FiberWalker, fits: list[Fit]) -> IDecomposition:
    """Return the decomposition, with a few more modes, whose vertical space the symmetries leave least."""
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


def equivariant(problem: Problem, walker: FiberWalker) -> tuple[FiberWalker, Action, list[str]]:
    """Return a walker whose vertical space the symmetries keep, their action on it, and any notes. Collective.

    The parameters must have the values that the given walker is for.
    """
    fits, parameters = [Fit(ExactSymmetries(walker))], problem.parameters
    if len(fits[0].symmetries.discrete) + len(fits[0].symmetries.fields) > 1:
        for place in GENERIC[:, : len(parameters)]:
            with contextlib.suppress(ConvergenceError, InputError), parameters.at(parameters.values(place), True):
                fits.append(Fit(ExactSymmetries(problem.walker())))
    if len(fits) == 1:
        fits[0].symmetries.discrete[1:], fits[0].symmetries.fields = [], []
    action, notes = Action(fits, walker.split), []
    if action.misfits.max() > _KEPT:
        wider = walker.on(walker.equation, _widened(walker, fits))
        if (other := Action(fits, wider.split)).misfits.max() <= _TOLERATED:
            walker, action = wider, other
        else:
            action, notes = Action(fits, walker.split, EXACT), [_TOO_COARSE]
    logger.info(
        "plan: %d symmetries and %d continuous ones act on the fiber, with a misfit of %.1e",
        len(action.group.matrices),
        len(action.group.generators),
        action.misfits.max(),
    )
    return walker, action, notes
