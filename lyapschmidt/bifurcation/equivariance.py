"""The symmetries that a problem has for all values of its parameters, and a vertical space that they keep."""

import contextlib

from ..fiber.walker import FiberWalker
from ..support.errors import ConvergenceError, InputError
from ..symmetry.action import Action, Fit
from ..symmetry.exact import ExactSymmetries
from ..symmetry.vertical import with_invariant_modes
from .parameters import GENERIC
from .problem import Problem

_TOO_COARSE = (
    "The mesh is too coarse for the highest modes to show all the symmetries of the problem. So it may split a "
    "multiple branch point, or open one into a fold. Refine it, or narrow u_range."
)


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
    walker, action, whole = with_invariant_modes(walker, fits)
    return walker, action, [_TOO_COARSE] * (not whole)
