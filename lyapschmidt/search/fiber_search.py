"""The search for the solutions of a walker's equation on the mesh. `routes.py` has its strategies."""

import functools
import weakref
from collections.abc import Callable

from ..decomposition.split import IDecomposition
from ..fiber.walker import FiberWalker
from ..nonlinear.roots import Root
from ..plan.plan import Plan
from ..support.arrays import lengths
from ..support.progress import FOUND, Monitor
from ..support.signals import mark_unsaved
from .driver import Search, Strategy
from .mesh_solutions import MeshSolutions
from .reduced_basis import ReducedBasis
from .solution_set import Period

#: Newton's steps on the mesh from a user's guess, and the bound on each.
FROM_GUESS = 100, 1.0
#: On the lowest modes alone, the coordinates of two solutions must hold this fraction of their distance.
_TOLD_APART = 0.05
#: For that, no more modes than this are computed.
_MOST_MODES = 1000


class FiberSearch(Search):
    """Fills `solutions`, which holds what has been found at any moment, also after an interruption. Collective."""

    solutions: MeshSolutions

    def __init__(self, walker: FiberWalker, plan: Plan, monitor: Monitor) -> None:
        request, lift = plan.request, walker.solver.F.state().lift
        period = None if plan.period is None else Period(plan.period, -lift.offset)
        super().__init__(
            MeshSolutions(walker, (), period, plan.images), request.effort, request.max_index, request.seed
        )
        self.plan = plan
        # A cycle of references would keep the vectors of each search of a diagram until the next garbage collection.
        self.monitor = monitor.with_news(functools.partial(FiberSearch._news, weakref.proxy(self)))
        """A monitor that reports each solution as it is found."""
        self.reduced: ReducedBasis | None = None
        """The search of the whole fiber through a reduced basis, if one has been made."""
        self.failure: str | None = None
        """Why the search of the whole of `u_range` was given up, after those of narrower ranges."""
        self.lost = 0
        """The number of a model's roots in the range from which Newton's method reached no solution on the mesh."""
        self.passed_over = False
        """Whether further members of a family were left out on purpose, so that the degree shows nothing."""
        self.futility: Callable[[], str | None] = lambda: None
        """Called after each new solution. It may return a reason to give up, as the end of a sentence."""
        self.abandoned = False
        """Whether it has."""
        self._seen = self._shown = 0

    @property
    def walker(self) -> FiberWalker:
        """The walker on whose modes the solutions have their coordinates."""
        return self.solutions.walker

    def run_all(self, strategies: list[Strategy]) -> None:
        """Run strategies, and report each solution as it is found."""
        self.monitor("searching")
        mark_unsaved()
        for _ in self.run(strategies):
            self.monitor("searching")
            if reason := self.futility():
                self.ending, self.abandoned = reason, True
                break
        if not self.walker.flat:
            self._tell_apart()
        self.monitor("searching", 1.0)

    def _news(self) -> list[str]:
        fresh, self._seen = self.solutions[self._seen :], len(self.solutions)
        lines = []
        for root in filter(self.wants, fresh):
            if (measures := self.solutions.measured(root)[1]).in_range:
                self._shown += 1
                lines.append(
                    f"{FOUND}solution {self._shown}: Morse index {root.morse_index}, L2 norm {measures.l2_norm:.6g}, "
                    f"values from {measures.min:.6g} to {measures.max:.6g}"
                )
        return lines

    def _tell_apart(self) -> None:
        """Take in more of the lowest modes, until the heights differ wherever the solutions do."""

        def confused(a: Root, b: Root) -> bool:
            apart = lengths(a.t - b.t) / _TOLD_APART
            return bool(apart < a.size + b.size and apart < self.solutions.system.norm(a.v - b.v))

        while self.walker.dim < min(_MOST_MODES, self.walker.split.space.dofs.size) and any(
            confused(a, b) for i, a in enumerate(self.solutions) for b in self.solutions[:i]
        ):
            split = IDecomposition.lowest(self.walker.solver.F, 2 * self.walker.dim)
            self.solutions = self.solutions.replaced(self.solutions, self.walker.on(self.walker.equation, split))
