"""An attempt at the PDE's certificate on one mesh: by the cover here, and by tubes in `by_tubes.py`."""

import abc
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..certificate.cover import Cover
from ..certificate.cross_check import refuted_degree, refuted_formula, refuted_index, withdrawal
from ..certificate.extent import box_of_all
from ..certificate.inexactness import too_small
from ..certificate.margins import ONE_SOLUTION
from ..certificate.regions import Budget, exclude
from ..certificate.verdict import HIDDEN_JUMP, TOO_MUCH_MEMORY
from ..decomposition.limits import MAX_DIM, TooLarge
from ..decomposition.split import IDecomposition
from ..fiber.walker import FiberWalker
from ..formulas import intervals as iv
from ..nonlinear.roots import Root
from ..plan.engine import walker_for
from ..plan.plan import LARGEST_REDUCED, Plan
from ..plan.request import Request
from ..records.pde import PDESolution
from ..search.fiber_search import FiberSearch
from ..search.mesh_solutions import MeshSolutions
from ..search.routes import find_all
from ..support.arrays import ROUNDING
from ..support.parallel import anywhere
from ..support.progress import Monitor
from ..support.work import Work
from .enclosures import PDEEnclosures
from .errors import Errors
from .level import Level
from .scope import NotCovered, TooCoarse

NOT_ISOLATED = (
    "it could not be shown that the PDE has exactly one solution near each of the mesh's: one is near a fold, or "
    "stays at a kink of f over a region"
)
TOO_SMALL = "u or the eigenvalues are too small for error bounds in double precision. Choose other units."
NEAR_A_FOLD = "the equation comes too near to having another solution, as it does just past a fold"


class Attempt(abc.ABC):
    """An attempt on one mesh. A step that fails raises `TooCoarse` or `NotCovered`. Every call is collective."""

    level: Level
    solutions: tuple[PDESolution, ...]
    """The solutions in the range that are known so far, in order of L2 norm."""

    @abc.abstractmethod
    def exclude_the_rest(self) -> None:
        """Show that the PDE has no solution but `solutions`, which may grow."""

    def _is_exact(self, u: fem.Function) -> bool:
        """Say whether u = 0, and 0 solves the PDE exactly."""
        comm, level = self.level.space.comm, self.level
        if anywhere(comm, u.x.array.any()) or level.model.boundary.has_flux or level.model.boundary.misfit:
            return False
        return not anywhere(comm, np.any(iv.absolute(level.cells.signs_at(0.0)).hi != 0))

    def _solution(self, root: Root, beta: float) -> PDESolution | None:
        """Return a root with its error bound, or None if the PDE's solution near it leaves the range."""
        level, model = self.level, self.level.model
        u = level.equation.function(root.v)
        norm = model.given.state().space.quadrature.norm(u)
        # u = lift + v is rounded by EPS/2 at each node, which in L2 is up to sqrt(5) EPS/2 of its norm.
        beta = 0.0 if self._is_exact(u) else beta + ROUNDING * norm
        if level.cells.f.u_range and not level.range.holds(root.v, beta):
            return None
        return PDESolution(u, norm, float(beta * np.sqrt(model.coefficients.distortion)))

    def those_in_range(self, roots: list[Root], distances: list[float]) -> tuple[PDESolution, ...]:
        """Return the PDE's solutions at these distances from these roots that lie in the range, smallest first."""
        found = filter(None, map(self._solution, roots, distances))
        return tuple(sorted(found, key=lambda solution: solution.l2_norm))


def cross_check(roots: MeshSolutions, listed: list[Root], isolated: list[Root]) -> None:
    """Raise `NotCovered` if the last check refutes the claim about these roots."""
    walker = roots.walker
    finding = refuted_formula(walker, listed) or refuted_index(listed, isolated, True, walker.equation)
    if finding := finding or refuted_degree(roots):
        raise NotCovered(withdrawal(finding))


class OnTheFiber(Attempt):
    """An attempt by the cover. Making one finds the mesh's solutions, and isolates the PDE's near them."""

    def __init__(self, level: Level, like: FiberWalker | None, request: Request, monitor: Monitor) -> None:
        self.level, self._monitor, self._points = level, monitor, request.points(level.space)
        self._walker = walker = _walker_for(level, like)
        self._errors = Errors(walker, level.forces, level.steepest)
        self._search = search = find_all(FiberSearch(walker, Plan.of(walker, request), monitor))
        if search.plan.period is not None:
            raise NotCovered("f has a period in u, which repeats each solution without end. Set a u_range.")
        if search.failure or too_small(walker.split, search.solutions.scale):
            raise NotCovered(search.failure or TOO_SMALL)
        assert (search.reduced is None) == (walker.dim == 0)
        self._enclosures = PDEEnclosures(search.reduced.newton, level.cells, self._errors) if search.reduced else None
        self.solutions = self.those_in_range(list(search.solutions), self._distances())

    def _distances(self) -> list[float]:
        """Return, for each root, the bound beta on its L2 distance from the PDE's solution."""
        roots, errors = self._search.solutions, self._errors
        if self._enclosures:
            if not self._enclosures.balls().isolated.all():
                raise TooCoarse(NOT_ISOLATED)
            return [self._enclosures.distances_in_l2[id(root)] for root in roots]
        if self.level.equation.rounding.of_jumps * errors.distance.weight > ONE_SOLUTION * roots.scale:
            raise NotCovered(HIDDEN_JUMP)
        point = errors.inexactness.of_points(roots[0].t[None], roots[0].v[None])
        defects = errors.of_points(point.vectors, point.error)
        beta = errors.distance.to_solution(defects.force[0], defects.star_norm[0], 0.0)
        if not np.isfinite(beta):
            raise TooCoarse("the error of the quadrature could not be enclosed")
        return [beta]

    def exclude_the_rest(self) -> None:
        roots, split, enclosures = self._search.solutions, self._walker.split, self._enclosures
        if enclosures is None:  # the distance of the slopes from the spectrum has shown that already
            cross_check(roots, list(roots), [replace(roots[0], morse_index=split.positions.start)])
            return
        assert self._search.reduced is not None
        self._search.reduced.prepare_for_certificate()
        budget = Budget(self._points, Work(np.inf), lambda done: self._monitor("certifying", done), after_failure=0)
        in_range = self.level.range.heights(split.phi, self.level.steepest)
        box = box_of_all(enclosures, [in_range] if in_range else [], np.inf, budget)
        if box is not None:
            cover = Cover(enclosures.sector, box)
            exclude(enclosures, cover, None, budget)
            if not len(cover.open) and not len(cover.stuck):
                self.solutions = self.those_in_range(list(roots), self._distances())
                cross_check(roots, list(roots), enclosures.isolated)
                return
        if budget.points <= 0 and not budget.curtailed:
            raise NotCovered(f"The budget of {self._points} fiber points ran out. budget (--budget) sets another.")
        if box is None:
            raise TooCoarse("very large solutions could not be ruled out, as happens at resonance")
        if not budget.curtailed:
            raise NotCovered(TOO_MUCH_MEMORY)
        raise TooCoarse(NEAR_A_FOLD)


def _walker_for(level: Level, like: FiberWalker | None) -> FiberWalker:
    """Return a walker on the whole fiber of a level's equation."""
    F, slopes = level.model.F, level.equation.slopes
    unshifted = slopes[0] - level.space.shift, slopes[1] - level.space.shift
    own = None
    try:
        own = IDecomposition.of(F, max_dim=MAX_DIM if F.stated_slopes else LARGEST_REDUCED)
        split = IDecomposition(F, unshifted, max_dim=LARGEST_REDUCED).for_slopes(slopes)
    except TooLarge:
        lo, hi = unshifted if own else F.slopes
        cause = f"slopes [{lo:.4g}, {hi:.4g}] hold more than {LARGEST_REDUCED} eigenvalues"
        raise TooCoarse(f"the {cause}") if own else NotCovered(f"The {cause}, which is too many.") from None
    return walker_for(F, level.model.source, own, like).on(level.equation, split)
