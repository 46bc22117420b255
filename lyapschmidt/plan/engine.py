"""The decomposition, the solver and the walker that suit a map: the package's own, or of the user's classes."""

import functools
from collections.abc import Callable

import numpy as np

from ..decomposition.limits import MAX_DIM, TooLarge, refuse_if_out_of_reach
from ..decomposition.split import IDecomposition
from ..discrete.factorisation import can_factorise, why_no_factorisation
from ..discrete.options import Options, for_preconditioner
from ..discrete.space import Space
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide
from ..flat_map.map import FlatMap
from ..horizontal.solver import HorizontalSolver
from ..support.errors import LyapschmidtError
from ..support.parallel import warn_all
from .request import Request

#: Of a fiber that is too large to compute, this many of the lowest modes stand in for the whole.
_LOWEST_MODES = 20
#: A system takes so many more for each further unknown.
_MORE_MODES = 10


def lowest_count(space: Space) -> int:
    """Return how many modes stand in for a fiber that is too large, or not known."""
    return _LOWEST_MODES + _MORE_MODES * (space.components.count - 1)


def split_for(
    F: FlatMap, request: Request, options: Options | None = None, prefix: str = "", searching: bool = True
) -> IDecomposition:
    """Decompose for the whole fiber. If that is too large, and the request has no `max_dim`, for the lowest modes."""
    state = F.state()
    factorisable = can_factorise(state.space.dofs, state.space.dim)
    max_dim = MAX_DIM if request.max_dim is None else request.max_dim
    of = functools.partial(IDecomposition.of, F, petsc_options=for_preconditioner(options), petsc_options_prefix=prefix)
    lowest = lowest_count(state.space)
    if not state.slopes.are_known:
        if request.max_dim is not None or not factorisable:
            obstacle = why_no_factorisation(state.space.comm) if request.max_dim is None else "max_dim is given"
            cause = state.slopes.caveat
            raise TooLarge(f"the fiber is not known, since {cause}. The search then factorises, and {obstacle}")
        return IDecomposition.lowest(F, lowest)
    try:
        split = of(max_dim=max_dim, count=request.covers(state.space, 1) and factorisable)
    except TooLarge as refusal:
        if request.max_dim is not None:
            raise
        if searching:
            refuse_if_out_of_reach(state)
        if not factorisable:
            reason = why_no_factorisation(state.space.comm)
            raise TooLarge(f"{refusal} A larger one needs the Jacobian factorised, and {reason}.") from None
        return IDecomposition.lowest(F, lowest)
    if not split.dim and request.certify is not False:  # the count is then all that a certificate needs
        return of(max_dim=max(max_dim, MAX_DIM))
    return split


def walker_for(
    F: FlatMap,
    g: RightHandSide,
    split: IDecomposition,
    like: FiberWalker | None = None,
    options: Options | None = None,
    prefix: str = "",
) -> FiberWalker:
    """Make a walker for F(u) = g on a decomposition, of the same classes and settings as `like` if that is given."""
    direct = not split.distance_to(F.state().slopes.working) > 0
    if like is not None and like.split.space.K is split.space.K:
        return like.copy_for(like.solver.copy_for(split, F, direct), g)
    if like is not None and not direct and (solver := _on_another_matrix(like.solver, F, split)):
        return like.copy_for(solver, g)
    method = "direct" if direct else "inexact"
    solver = HorizontalSolver(F, split, method=method, petsc_options=options, petsc_options_prefix=prefix)
    return FiberWalker(solver, g) if like is None else like.copy_for(solver, g)


def with_own_classes[T](work: Callable[[FiberWalker | None], T], like: FiberWalker) -> T:
    """Do some work on another mesh or fiber with walkers like this one, or with plain ones if a subclass fails there.

    A user's subclass may hold arrays that fit only the mesh and the fiber for which it was made.
    """
    own = [type(part).__name__ for part in (like, like.solver) if type(part) not in (FiberWalker, HorizontalSolver)]
    try:
        return work(like)
    except Exception as error:
        if not own or isinstance(error, LyapschmidtError):
            raise
        cause = f"it failed there with {error!r}"
    warn_all(like.split.space.comm, f"{' with '.join(own)} is not used on another mesh or fiber, since {cause}.")
    return work(None)


def _on_another_matrix(solver: HorizontalSolver, F: FlatMap, split: IDecomposition) -> HorizontalSolver | None:
    """Construct the solver again for another mesh or operator. If it is tied to the old one, warn and give None."""
    space, cause = split.space, "its preconditioner is no inverse of the new stiffness matrix"
    try:
        new = solver.rebuilt([(FlatMap, F), (IDecomposition, split)])
        if type(new).precondition is HorizontalSolver.precondition or _inverts(new):
            if new.F is F and new.split is split:
                return new
            cause = "its constructor takes no FlatMap and IDecomposition"
    except (ValueError, IndexError, TypeError) as error:
        cause = f"it failed there with {error!r}"
    warn_all(space.comm, f"{type(solver).__name__} is not used on another mesh or operator, since {cause}.")
    return None


def _inverts(solver: HorizontalSolver) -> bool:
    """Say whether its preconditioner takes K z back to near z in H^1, for a rough z."""
    space = solver.split.space
    z = np.random.default_rng(space.comm.rank).standard_normal((1, space.dofs.local_size))
    error = solver.precondition(space.stiffness(z)) - z
    return bool(space.dofs.dots(error, space.stiffness(error))[0] < space.dofs.dots(z, space.stiffness(z))[0] / 2)
