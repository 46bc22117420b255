"""The main job: every solution of F(u) = g, with no initial guess."""

import numbers
from collections.abc import Iterable
from functools import partial

from ..accuracy.adaptation import Adaptation
from ..accuracy.goal import Goal
from ..certificate.verdict import Verdict
from ..discrete.options import Options
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide
from ..flat_map.guesses import Guess, guess_vectors
from ..flat_map.map import FlatMap
from ..plan.engine import split_for, walker_for, with_own_classes
from ..plan.request import Request
from ..records.solutions import INTERRUPTED
from ..results.report import report
from ..results.solutions import Solutions
from ..support.arguments import RTOL
from ..support.errors import InputError, Interrupted
from ..support.parallel import numerics, warn_all
from ..support.progress import Monitor, Progress
from ..support.signals import held
from .job import Job, Outcome


def solve(
    F: FlatMap | FiberWalker,
    g: RightHandSide = 0.0,
    *,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    max_degree: int | None = None,
    certify: bool | None = None,
    radius: float | None = None,
    budget: int | None = None,
    effort: float = 1.0,
    max_dim: int | None = None,
    max_index: int | None = None,
    rtol: float = RTOL,
    seed: int = 0,
    guesses: Iterable[Guess] = (),
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "",
) -> Solutions:
    """Find every solution of F(u) = g, and try to show that none is missing. Return them as `Solutions`.

    Args:
        F: A `FlatMap`. Or a `FiberWalker` of your own, which then supplies g, the decomposition and the PETSc options.
        g: A number, a UFL expression, a linear UFL form, a Function, or a value F(u0) of the map.
        tolerance: Refine the mesh and raise the degree until every solution's `error` is below this, and the result is
            `resolved`. Without it your mesh is never changed. For a problem file with no cells the default is 1e-3.
        max_dofs: The most dofs that this may take. The default depends on the dimension.
        max_degree: The highest degree that it may go to: by default 6, 5 and 3 in one, two and three dimensions.
        certify: None spends a few seconds' work on a certificate, and True up to some minutes. False skips it.
        radius: Certify only among functions whose heights have a Euclidean norm up to this.
        budget: The most points of the fiber, or steps of tubes, that the certificate may take, however long that is.
        effort: A factor on the work of the search. It matters only where there is no certificate.
        max_dim: Refuse the problem if df/du meets more eigenvalues than this. By default there is no limit.
        max_index: Seek and list only the solutions of Morse index up to this.
        rtol: The largest relative residual of a solution, between 1e-15 and 1e-4.
        seed: The seed of the search's random starts.
        guesses: Further starts for the search. Each is a number, a UFL expression, a `Solution`, or a Function on any
            mesh of the domain.
        progress: A function that is called on rank 0 with the name of the stage, and the fraction done or None. It
            also gets a line for each solution as that is found.
        petsc_options: PETSc options for the `HorizontalSolver`, and for the eigenpairs.
        petsc_options_prefix: The prefix under which PETSc reads them, by default ``lyapschmidt_``.

    Raises:
        Interrupted: On Ctrl-C or SIGTERM. Its attribute ``solutions`` holds what had been found.
    """
    request = Request(certify, radius, budget, effort, max_dim, max_index, rtol, seed)
    if not isinstance(F, FlatMap | FiberWalker):
        raise InputError(f"solve takes a FlatMap first, such as FlatMap(V, lambda x, u: ...), not {type(F).__name__}")
    own, F = (F, F.solver.F) if isinstance(F, FiberWalker) else (None, F)
    has_g = not (isinstance(g, numbers.Real) and g == 0)
    if own and (has_g or max_dim is not None or petsc_options or petsc_options_prefix):
        raise InputError(
            "a FiberWalker brings its own g, max_dim and PETSc options. Give them to the walker, the "
            "IDecomposition and the HorizontalSolver, and not to solve"
        )
    goal = Goal.of(F.V, tolerance, max_dofs, max_degree)

    def walker_on(F: FlatMap, g: RightHandSide, like: FiberWalker | None = None) -> FiberWalker:
        if own and F is own.solver.F:
            return own
        monitor("computing eigenpairs")
        split = split_for(F, request, petsc_options, petsc_options_prefix)
        return walker_for(F, g, split, like, petsc_options, petsc_options_prefix)

    def refined(goal: Goal, like: FiberWalker | None) -> tuple[Outcome, str]:
        adaptation = Adaptation(F, own.source.given if own else g, goal)
        adaptation.functions = [state.space.dofs.function(v, state.lift.function) for v in hints]
        return job.to_tolerance(adaptation, partial(walker_on, like=like)), adaptation.obstacle

    with numerics(), held():
        state = F.state()
        monitor, cycles = Monitor(state.space.comm, progress), state.space.dofs.cycles
        hints = guess_vectors(guesses, state)
        if request.certify is False and (request.radius or request.budget):
            warn_all(state.space.comm, "radius and budget are for the certificate, and are ignored without one.")
        job, solutions = Job(request, monitor), None

        def reported(outcome: Outcome, obstacle: str = "") -> Solutions:
            assert outcome.verdict is not None
            first_cycle = cycles if outcome.search.walker.split.space is state.space else 0
            refinement = (goal.tolerance, obstacle) if goal else None
            return report(outcome.search, outcome.verdict, outcome.assessment, first_cycle, refinement)

        try:
            if goal is None:
                outcome, obstacle = job.on_given_mesh(walker_on(F, g), hints), ""
            else:
                outcome, obstacle = with_own_classes(partial(refined, goal), own) if own else refined(goal, None)
            outcome.search.monitor("checking")
            solutions = reported(outcome, obstacle)
            (monitor if goal else outcome.search.monitor)("done", 1.0)
        except Interrupted as interruption:
            if solutions is None and job.best_search is not None:
                solutions = reported(Outcome(job.best_search, None, Verdict.declined(INTERRUPTED)))
            interruption.solutions = solutions
            raise
        return solutions
