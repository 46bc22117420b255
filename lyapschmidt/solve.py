"""The main job: every solution of F(u) = g, with no initial guess."""

import numbers
from collections.abc import Iterable

from .certificate.a_priori import without_unreachable_values
from .certificate.certify import certify_search
from .certificate.verdict import Request, Verdict
from .decomposition.limits import MAX_DIM
from .decomposition.split import IDecomposition
from .discrete.options import Options, for_preconditioner
from .fiber.walker import FiberWalker
from .flat_map.functional import RightHandSide
from .flat_map.guesses import Guess, guess_vectors
from .flat_map.map import FlatMap
from .horizontal.choice import solver_for
from .horizontal.solver import HorizontalSolver
from .records.solutions import INTERRUPTED
from .results.report import report
from .results.solutions import Solutions
from .search.search import Search
from .support.arguments import as_count, as_positive
from .support.arrays import Array
from .support.errors import InputError, Interrupted
from .support.parallel import numerics, warn_all
from .support.progress import Monitor, Progress
from .support.signals import held


def solve(
    F: FlatMap | FiberWalker,
    g: RightHandSide = 0.0,
    *,
    certify: bool | None = None,
    radius: float | None = None,
    budget: int | None = None,
    effort: float = 1.0,
    max_dim: int | None = None,
    max_index: int | None = None,
    guesses: Iterable[Guess] = (),
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "",
) -> Solutions:
    """Find every solution of F(u) = g.

    Args:
        F: The map. Or a `FiberWalker` of your own, which brings its g, its decomposition and its PETSc options.
        g: A number, a UFL expression, a Function, or a value F(u0).
        certify: True insists on showing that no solution is missing, False skips that, None tries on a modest budget.
        radius: Certify only among heights up to this Euclidean norm.
        budget: The most fiber points that the certificate may take.
        effort: Multiplies the work of the search, which matters where there is no certificate.
        max_dim: The largest dimension of the fiber to accept. With None, a large one is searched without computing it.
        max_index: Seek and list only the solutions of Morse index up to this.
        guesses: Further starts for the search: numbers, UFL expressions, `Solution`s, or Functions on any mesh.
        progress: Called on rank 0 with the stage of the work, and the share done or None.
        petsc_options: For the `HorizontalSolver`, and for the eigenpairs.
        petsc_options_prefix: The prefix under which PETSc reads them.

    Raises:
        Interrupted: On Ctrl-C or SIGTERM. Its `solutions` holds what had been found.
    """
    request, effort = Request.checked(certify, radius, budget), as_positive(effort, "effort")
    max_index = None if max_index is None else as_count(max_index, "max_index", 0)
    if not isinstance(F, FlatMap | FiberWalker):
        raise InputError(f"solve takes a FlatMap first, such as FlatMap(V, lambda x, u: ...), not {type(F).__name__}")
    with numerics(), held():
        state = (F if isinstance(F, FlatMap) else F.solver.F).state()
        monitor, cycles = Monitor(state.space.comm, progress), state.space.cycles
        hints = guess_vectors(guesses, state)
        if isinstance(F, FiberWalker):
            _refuse_what_a_walker_brings(g, max_dim, petsc_options, petsc_options_prefix)
            walker = F
        else:
            monitor("computing eigenpairs")
            walker = FiberWalker(_default_solver(F, request, max_dim, petsc_options, petsc_options_prefix), g)
        if request.certify is False and (request.radius or request.budget):
            warn_all(state.space.comm, "radius and budget are for the certificate, and are ignored without one.")
        walker.refresh()
        return _solve(Search(without_unreachable_values(walker), monitor, max_index), request, effort, hints, cycles)


def _solve(search: Search, request: Request, effort: float, hints: Array, first_cycle: int) -> Solutions:
    """The recipe: all solutions lie on the fiber of g, so search it, and then show that none is missing."""
    solutions = None
    try:
        search.run(effort, hints, request.covers(search.walker.split.space, search.walker.dim))
        verdict = certify_search(search, request)
        solutions = report(search, verdict, first_cycle)
        search.monitor("done", 1.0)
    except Interrupted as interruption:
        if solutions is None:
            solutions = report(search, Verdict.declined(INTERRUPTED), first_cycle)
        interruption.solutions = solutions
        raise
    return solutions


def _default_solver(
    F: FlatMap, request: Request, max_dim: int | None, options: Options | None, prefix: str
) -> HorizontalSolver:
    """The decomposition and the solver that suit the request."""
    solver = solver_for(F, max_dim, options, prefix, count=request.likely(F.state().space))
    if not solver.split.dim and request.certify is not False:  # the count is then all that a certificate needs
        for_K = for_preconditioner(options)
        split = IDecomposition.of(
            F, petsc_options=for_K, petsc_options_prefix=prefix, max_dim=max(max_dim or 0, MAX_DIM)
        )
        return solver.with_split(split)
    return solver


def _refuse_what_a_walker_brings(g: RightHandSide, max_dim: int | None, options: Options | None, prefix: str) -> None:
    if not (isinstance(g, numbers.Real) and g == 0) or max_dim not in (None, MAX_DIM) or options or prefix:
        raise InputError(
            "a FiberWalker brings its own g, max_dim and PETSc options. "
            "Give them to the walker, the IDecomposition and the HorizontalSolver, and not to solve"
        )
