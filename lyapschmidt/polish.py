"""One solution, from a guess."""

from .discrete.factorisation import can_factorise
from .fiber.walker import FiberWalker
from .flat_map.functional import RightHandSide
from .flat_map.guesses import Guess, guess_vector
from .flat_map.map import FlatMap
from .horizontal.choice import solver_for
from .records.solutions import Solution
from .results.report import as_solution
from .search.direct import FROM_GUESS, as_zero
from .search.polish import Polisher
from .search.zeros import Zero, only_zero
from .support.arrays import Array
from .support.errors import ConvergenceError, InputError
from .support.parallel import numerics
from .support.signals import held


def polish(F: FlatMap, g: RightHandSide, u0: Guess) -> Solution:
    """The solution of F(u) = g that Newton's method reaches from u0.

    Args:
        F: The map.
        g: A number, a UFL expression, a Function, or a value F(u0).
        u0: A number, a UFL expression, a `Solution`, or a Function, which may live on another mesh of the domain.

    Raises:
        ConvergenceError: If it reaches none, or one that leaves `u_range`.
    """
    if not isinstance(F, FlatMap):
        raise InputError(f"polish takes a FlatMap, g and a guess, and not {type(F).__name__} first")
    with numerics(), held():
        start = guess_vector(u0, F.state())
        walker = FiberWalker(solver_for(F, None, searching=False), g)
        if (zero := _reached(walker, start)) is None:
            raise ConvergenceError("Newton's method reached no solution from this guess. solve needs none")
        solution, measures = as_solution(walker, zero)
    if not measures.in_range:
        raise ConvergenceError(
            f"Newton's method left u_range, and ended at values from {measures.min:.6g} to {measures.max:.6g}. "
            "Widen the range, or try another guess"
        )
    return solution


def _reached(walker: FiberWalker, start: Array) -> Zero | None:
    space = walker.split.space
    if not walker.dim:
        return only_zero(walker)
    if can_factorise(space.dofs, space.dim):
        settled = walker.settle(start, *FROM_GUESS)
        return as_zero(walker, settled) if settled else None
    polisher = Polisher(walker, walker.scales(), [])
    polisher.newton_from(start[None], FROM_GUESS[0])
    return next(iter(polisher.found), None)
