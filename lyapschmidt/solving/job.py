"""One equation on its way to a result: search, certify and assess, on the user's mesh or on ever finer ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dolfinx import fem

from ..accuracy.adaptation import Adaptation, size_of
from ..accuracy.assessment import Assessment, assess
from ..accuracy.doubts import Doubt
from ..accuracy.estimator import Estimator, is_singular
from ..accuracy.pinning import PINNED, finds_pinned_copies
from ..certificate.a_priori import without_unreachable_values
from ..certificate.certify import certify_search
from ..certificate.verdict import Verdict
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide
from ..flat_map.guesses import guess_vectors
from ..flat_map.map import FlatMap
from ..plan.plan import Plan, Route
from ..plan.request import Request
from ..search.fiber_search import FiberSearch
from ..search.routes import find_all, find_near
from ..support.arrays import Array
from ..support.errors import ConvergenceError, InputError
from ..support.log import logger
from ..support.progress import Monitor

type WalkerFor = Callable[[FlatMap, RightHandSide], FiberWalker]

_CONTINUUM = "No certificate was tried: this mesh keeps a family as a continuum, whose members cannot be counted."


@dataclass(frozen=True)
class Outcome:
    """The search, the error estimates and the verdict on one mesh."""

    search: FiberSearch
    assessment: Assessment | None
    """None if the work was interrupted."""
    verdict: Verdict | None = None
    """None if no certificate has been tried yet."""


@dataclass(frozen=True)
class _Stage:
    """The work on one of the meshes of a refinement."""

    search: FiberSearch
    estimator: Estimator
    carried: Array
    """The solutions of the last mesh, one to a row."""
    assessment: Assessment
    whole: bool
    """Whether the whole fiber has been searched."""
    verdict: Verdict | None = None

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.search, self.assessment, self.verdict)

    def needs(self, adaptation: Adaptation) -> list[Array | None]:
        return self.assessment.needs(adaptation.goal.tolerance)

    def functions(self) -> list[fem.Function]:
        """Return the solutions that are to be carried to the next mesh."""
        listed = [root for root in self.search.solutions if id(root) in self.assessment.estimates]
        return [self.search.walker.equation.function(root.v) for root in listed + self.assessment.followed]


class Job:
    """The steps of one call of `solve` or `polish`: search, certificate and error estimate. Every call is collective.

    Args:
        request: The options.
        monitor: Where to report.
        seeks_all: Whether all solutions are wanted, or only those near the guesses.
    """

    def __init__(self, request: Request, monitor: Monitor, seeks_all: bool = True) -> None:
        self._request, self._monitor, self._seeks_all = request, monitor, seeks_all
        self._searches: list[FiberSearch] = []

    @property
    def best_search(self) -> FiberSearch | None:
        """The search to report after an interruption: the present one, unless the last knew more solutions."""
        return max(reversed(self._searches), key=lambda search: len(search.solutions), default=None)

    def _search_of(self, walker: FiberWalker, monitor: Monitor, refines: bool) -> tuple[FiberSearch, Estimator]:
        """Set up a search that has found nothing yet, and the estimator for its solutions."""
        walker.refresh(self._request.rtol)
        walker = without_unreachable_values(walker, self._request) if self._seeks_all else walker
        plan, estimator = Plan.of(walker, self._request), Estimator(walker, locates=refines)
        # Of a guess, the nearest solution is wanted, and not the one that stands for it under a period.
        search = FiberSearch(walker, plan if self._seeks_all else replace(plan, period=None), monitor)
        if plan.factorises and (refines or not self._request.insists):
            search.futility = lambda: PINNED if finds_pinned_copies(search, estimator) else None
        self._searches = [*self._searches[-1:], search]
        return search, estimator

    def _certified(self, search: FiberSearch) -> Verdict:
        return Verdict.declined("No certificate was tried.") if search.abandoned else certify_search(search)

    def on_given_mesh(self, walker: FiberWalker, hints: Array) -> Outcome:
        """Search the fiber of g, on which all solutions lie, then try to certify the list, and estimate the errors."""
        search, estimator = self._search_of(walker, self._monitor, False)
        if search.walker.split.space is not walker.split.space:  # a priori bounds have changed a system's scaling
            hints = guess_vectors(map(walker.equation.function, hints), search.walker.solver.F.state())
        (find_all if self._seeks_all else find_near)(search, hints)
        verdict = self._certified(search) if self._seeks_all else None
        return Outcome(search, assess(search, estimator, whole_list=self._seeks_all), verdict)

    def to_tolerance(self, adaptation: Adaptation, walker_for: WalkerFor) -> Outcome:
        """Refine until the solutions meet the tolerance, and a search of the last mesh finds none that does not.

        Between the searches, the solutions are only carried from mesh to mesh, by Newton's method. If the refinement
        must stop short, the outcome is that of the last mesh, and `adaptation.obstacle` says why.
        """
        adaptation.prepare()
        whole, last = self._seeks_all, None
        while True:
            try:
                stage = self._attempt(walker_for(adaptation.F, adaptation.g), adaptation.functions, whole)
                stage = stage if stage.needs(adaptation) else self._searched(stage)
                if not stage.needs(adaptation) and not (stage := self._finished(stage)).needs(adaptation):
                    return stage.outcome
            except (ConvergenceError, InputError) as error:
                if last is None:
                    raise
                adaptation.stop(InputError(f"on a finer mesh {error}"))
                return self._short_of_tolerance(last, adaptation)
            last, whole, adaptation.functions = stage, False, stage.functions()
            if not adaptation.refine(stage.search.walker, stage.needs(adaptation), stage.assessment.worst_error):
                return self._short_of_tolerance(stage, adaptation)

    def _short_of_tolerance(self, stage: _Stage, adaptation: Adaptation) -> Outcome:
        """Return the outcome on a mesh that falls short, with a doubt if the cause is a singularity."""
        stage = self._finished(stage)
        if note := adaptation.singularity():
            stage.assessment.doubts.append(Doubt(note))
        return stage.outcome

    def _attempt(self, walker: FiberWalker, guesses: list[fem.Function], whole: bool) -> _Stage:
        """Solve on a new mesh: by a search of the whole fiber, or only from the guesses."""
        F = walker.solver.F
        search, estimator = self._search_of(walker, self._monitor.as_stage(f"solving on {size_of(F.V)}", None), True)
        whole |= self._seeks_all and search.plan.route in (Route.POINT, Route.LINEAR)
        carried = guess_vectors(guesses, search.walker.solver.F.state())
        (find_all if whole else find_near)(search, carried)
        return self._assessed(search, estimator, carried, whole)

    def _assessed(self, search: FiberSearch, estimator: Estimator, carried: Array, whole: bool) -> _Stage:
        assessment = assess(search, estimator, carried, whole_list=self._seeks_all)
        logger.info("refinement: %s, on %s", assessment, size_of(estimator.space.V))
        return _Stage(search, estimator, carried, assessment, whole)

    def _searched(self, stage: _Stage) -> _Stage:
        """Search the whole fiber for what the carried solutions lack, unless that has been done or is not wanted."""
        done = stage.whole or not self._seeks_all
        return stage if done else self._assessed(find_all(stage.search), stage.estimator, stage.carried, True)

    def _finished(self, stage: _Stage) -> _Stage:
        """Complete the search and try for the certificate, unless that has been done or is not wanted."""
        if stage.verdict is not None or not self._seeks_all:
            return stage
        stage = self._searched(stage)
        search, assessment = stage.search, stage.assessment
        hopeless = any(map(is_singular, assessment.members)) and not self._request.insists
        verdict = Verdict.declined(_CONTINUUM) if hopeless else self._certified(search)
        # A certificate may add roots, or replace them.
        if list(map(id, search.solutions)) != list(map(id, assessment.roots)):
            assessment = assess(search, stage.estimator, stage.carried)
        return replace(stage, assessment=assessment, verdict=verdict)
