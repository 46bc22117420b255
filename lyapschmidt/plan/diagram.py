"""One decomposition for all the values of a diagram's parameters, and the corrector that suits it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..decomposition.limits import MAX_DIM, TooLarge
from ..decomposition.split import IDecomposition
from ..discrete.factorisation import can_factorise, nominal_cost, why_no_factorisation
from ..discrete.space import Space
from ..fiber.walker import FiberWalker
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.log import logger
from ..support.parallel import extent
from .engine import lowest_count
from .plan import LARGEST_REDUCED, Plan
from .request import Request

#: Where one part of the domain stiffens this many times more than another, factorising beats one fixed preconditioner.
_RESHAPED = 30.0
#: Where a factorisation takes more nominal seconds than this, iterating on a moderate fiber is quicker.
_SLOW_JACOBIAN = 0.1
#: If the shape or the weight varies, the upper slope is raised by at most this factor, for the modes of other values.
_MOST_WIDENING = 3.0


class Stiffness(NamedTuple):
    """The diagonals of K, with its shift, and of M, at one value of the parameters."""

    of_k: Array
    of_m: Array
    quotient: float
    """The ratio of the traces of the two, with no shift. The softest operator has the most modes below a slope."""

    @classmethod
    def of(cls, space: Space) -> "Stiffness":
        """Return the diagonals of a space's matrices. Collective."""
        return cls(*space.diagonals, space.K.getDiagonal().sum() / space.M.getDiagonal().sum() - space.shift)


def walker_on_lowest_modes(walker: FiberWalker, fiber_dim: int, highest_index: int) -> FiberWalker:
    """Return a walker for all the values where the slopes at two of them cannot be compared, as in a scaled system.

    Its vertical space has the lowest modes: as many as the largest fiber at any sample needs, and some more.
    """
    F, space = walker.solver.F, walker.split.space
    if not can_factorise(space.dofs, space.dim):
        raise InputError(f"this diagram needs the Jacobian factorised, and {why_no_factorisation(space.comm)}")
    split = IDecomposition.lowest(F, max(lowest_count(space) + 2 * highest_index, fiber_dim))
    logger.info("plan: the branches are corrected by factorisations")
    return walker.on(replace(walker.equation, slopes=(-np.inf, np.inf)), split, True)


def _is_worth_factorising(walker: FiberWalker, request: Request) -> bool:
    """Say whether to correct the branches by factorisations of the Jacobian.

    A branch takes hundreds of Jacobians, so it turns to the preconditioner on a smaller mesh than a search does.
    """
    plan, space = Plan.of(walker, request), walker.split.space
    can_iterate = plan.reduced_basis and walker.dim <= LARGEST_REDUCED
    return plan.factorises and not (can_iterate and nominal_cost(space.dofs.size, space.dim, 0) > _SLOW_JACOBIAN)


def walker_for_all(
    walker: FiberWalker,
    request: Request,
    slopes: tuple[float, float],
    others: Sequence[Stiffness],
    remeasured: bool,
    highest_index: int,
) -> FiberWalker:
    """Return a walker for all the values, from the one at the value whose operator is the softest.

    Args:
        walker: The walker at that value.
        request: The options.
        slopes: Bounds on df/du for all values, with no shift.
        others: The operator at the sampled values, or nothing if it is fixed.
        remeasured: Whether M varies too.
        highest_index: Of a fiber that is too large, two more of the lowest modes are taken for each unit of this.
    """
    F, space = walker.solver.F, walker.split.space
    factorisable = can_factorise(space.dofs, space.dim)
    # Where the eigenvalues move, a mode below the slopes may rise into them.
    slopes = min(slopes[0] + space.shift, 0.0 if others else np.inf), slopes[1] + space.shift
    ratios = [extent(space.comm, np.column_stack(other[:2]) / np.column_stack(space.diagonals)) for other in others]
    if remeasured and slopes[1] > 0:
        softening = max(greatest[1] / least[0] for least, greatest in ratios)
        slopes = slopes[0], slopes[1] * float(np.clip(softening, 1.0, _MOST_WIDENING))
    try:
        max_dim = MAX_DIM if request.max_dim is None else request.max_dim
        split = IDecomposition(F, (-np.inf, -space.shift), max_dim=max_dim, count=False).for_slopes(slopes)
    except TooLarge:
        if request.max_dim is not None or not factorisable:
            raise
        split = IDecomposition.lowest(F, lowest_count(space) + 2 * highest_index)
    if not split.dim:  # a branch needs at least one coordinate
        nearest = min(split.neighbours, key=lambda value: abs(value - slopes[1]))
        split = split.for_slopes((min(slopes[0], nearest), max(slopes[1], nearest)))
    equation = replace(walker.equation, slopes=slopes)
    reshaped = remeasured or any(greatest[0] > _RESHAPED * least[0] for least, greatest in ratios)
    direct = (reshaped and factorisable) or _is_worth_factorising(walker.on(equation, split), request)
    logger.info("plan: the branches are corrected by %s", "factorisations" if direct else "the preconditioner of K")
    return walker.on(equation, split, direct)
