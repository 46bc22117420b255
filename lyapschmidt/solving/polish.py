"""Newton's method from a guess, for one solution."""

from ..accuracy.adaptation import Adaptation
from ..accuracy.goal import Goal
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide
from ..flat_map.guesses import Guess, guess_vector
from ..flat_map.map import FlatMap
from ..plan.engine import split_for, walker_for
from ..plan.request import Request
from ..records.solutions import Solution
from ..results.accuracy import OVERSHOOTS
from ..results.report import as_solution, between_nodes, with_estimate
from ..support.arguments import RTOL
from ..support.errors import ConvergenceError, InputError
from ..support.parallel import numerics, warn_all
from ..support.progress import Monitor
from ..support.signals import held
from .job import Job


def polish(
    F: FlatMap,
    g: RightHandSide,
    u0: Guess,
    *,
    rtol: float = RTOL,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    max_degree: int | None = None,
) -> Solution:
    """Run Newton's method on F(u) = g from the guess u0, and return the `Solution` that it reaches.

    Args:
        F: The map.
        g: A number, a UFL expression, a Function, or a value F(u0).
        u0: A number, a UFL expression, a `Solution`, or a Function, which may live on another mesh of the domain.
        rtol: As for `solve`.
        tolerance: As for `solve`. The solution's Function then lives on the refined mesh.
        max_dofs: As for `solve`.
        max_degree: As for `solve`.

    Raises:
        ConvergenceError: If it reaches none, or one that leaves `u_range`.
    """
    if not isinstance(F, FlatMap):
        raise InputError(f"polish takes a FlatMap, g and a guess, and not {type(F).__name__} first")
    request, goal = Request(certify=False, rtol=rtol), Goal.of(F.V, tolerance, max_dofs, max_degree)

    def walker_on(F: FlatMap, g: RightHandSide) -> FiberWalker:
        return walker_for(F, g, split_for(F, request, searching=False))

    with numerics(), held():
        state = F.state()
        start, job = guess_vector(u0, state), Job(request, Monitor(state.space.comm), seeks_all=False)
        if goal is None:
            outcome = job.on_given_mesh(walker_on(F, g), start[None])
        else:
            adaptation = Adaptation(F, g, goal)
            adaptation.functions = [state.space.dofs.function(start, state.lift.function)]
            outcome = job.to_tolerance(adaptation, walker_on)
            if adaptation.obstacle:
                warn_all(state.space.comm, adaptation.obstacle)
        if not (roots := outcome.search.solutions):
            raise ConvergenceError(
                "Newton's method reached no solution from this guess. Try another, or solve, which needs no guess"
            )
        estimate = outcome.assessment.estimates.get(id(roots[0])) if outcome.assessment else None
        uncut = outcome.assessment.overshooting.get(id(roots[0])) if outcome.assessment else None
        solution, measures = as_solution(roots, uncut or roots[0], estimate is not None)
        if uncut:
            warn_all(state.space.comm, f"The solution {OVERSHOOTS}.")
        solution = with_estimate(between_nodes(solution, roots.walker.split.space.dofs) if goal else solution, estimate)
    if not measures.in_range and estimate is None:
        raise ConvergenceError(
            f"Newton's method left u_range, and ended at values from {measures.min:.6g} to {measures.max:.6g}. "
            "Widen the range, or try another guess"
        )
    return solution
