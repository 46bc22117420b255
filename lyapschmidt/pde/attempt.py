"""The argument on one mesh: enclose each solution that the search finds, then exclude all others."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from ..certificate.cover import Cover
from ..certificate.cross_check import refuted_degree, refuted_formula, refuted_index, withdrawal
from ..certificate.extent import box_of_all
from ..certificate.inexactness import too_small
from ..certificate.margins import ONE_SOLUTION
from ..certificate.regions import Budget, exclude
from ..decomposition.limits import MAX_DIM, TooLarge
from ..decomposition.split import IDecomposition
from ..discrete.factorisation import can_factorise, why_no_factorisation
from ..discrete.fields import Field
from ..discrete.semilinear import semilinear
from ..fiber.walker import FiberWalker
from ..flat_map.functional import Source
from ..flat_map.map import FlatMap
from ..flat_map.ranges import narrowed
from ..formulas import intervals as iv
from ..nonlinear.roots import Root
from ..plan.engine import walker_for
from ..plan.plan import LARGEST_REDUCED, Plan
from ..plan.request import Request
from ..records.pde import PDESolution
from ..search.fiber_search import FiberSearch
from ..search.routes import find_all
from ..support.arguments import RTOL
from ..support.arrays import ROUNDING, Array, Values
from ..support.parallel import anywhere
from ..support.progress import Monitor
from .cells import WholeCells
from .constant import galerkin_constant
from .distance import check_resolved
from .enclosures import PDEEnclosures
from .errors import Errors
from .ranges import Range, barriers
from .scope import NotCovered, TooCoarse, fluxes, is_given_everywhere, source_term

#: The slopes are widened to this relative half-width w, since the weighted norm of a residual is known as epsilon/w.
_LEAST_HALF_WIDTH = 1e-3
#: If the lower slope is below minus this many times the upper one, the range is narrowed by the maximum principle.
_STEEP = 4.0
_NOT_ISOLATED = (
    "it could not be shown that the PDE has exactly one solution near each of the mesh's: one is near a fold, or "
    "stays at a kink of f over a region"
)


class Attempt:
    """An attempt on one mesh of degree 1. Constructing it finds the mesh's solutions, and isolates the PDE's near them.

    A step that fails raises `TooCoarse` or `NotCovered`.
    """

    def __init__(
        self, F: FlatMap, g: Source, like: FiberWalker | None, request: Request, regular: bool, monitor: Monitor
    ) -> None:
        self._monitor, F = monitor, F.without_projection()
        self.space = space = F.state().space
        source = source_term(g, space)
        if not can_factorise(space.dofs, space.dim):
            raise NotCovered(
                f"The argument needs the stiffness matrix factorised, and {why_no_factorisation(space.comm)}."
            )
        self._cells = cells = WholeCells(F, source, _working_range(F, g))
        self._steepest = max(map(abs, cells.enclose_slopes())) + space.shift
        """L, which bounds |df/du| with the operator's shift and without it."""
        gap = cells.gap()
        self._tau = galerkin_constant(F, regular)
        check_resolved(self._tau, self._steepest)
        self._flux = space.assembler.vector(ufl.Form(fluxes(g)))[0] if fluxes(g) else 0.0
        self._walker = walker = _walker_for(F, g, like, self._flux, cells, gap, max(request.rtol, RTOL))
        self._errors = Errors(walker, cells, source, self._tau, self._steepest)
        on_mesh = walker.split.modes.values[0] - self._errors.inexactness.epsilon
        first = on_mesh / (1 + self._tau * on_mesh) - space.shift  # at most the PDE's first eigenvalue
        self._range = Range(cells, walker, first, is_given_everywhere(F))

        self._search = search = find_all(FiberSearch(walker, Plan.of(walker, request), monitor))
        if search.plan.period is not None:
            raise NotCovered("f has a period in u, which repeats each solution without end. Set a u_range.")
        if search.failure or too_small(walker.split, search.solutions.scale):
            raise NotCovered(
                search.failure
                or "u or the eigenvalues are too small for error bounds in double precision. Choose other units."
            )
        assert (search.reduced is None) == (walker.dim == 0)
        self._enclosures = PDEEnclosures(search.reduced.newton, cells, self._errors) if search.reduced else None
        self.solutions = self._solutions()
        """The solutions in the range that are known so far, in order of L2 norm."""

    def _distances(self) -> list[float]:
        """Return, for each root, the bound beta on its L2 distance from the PDE's solution."""
        roots, errors = self._search.solutions, self._errors
        if self._enclosures:
            if not self._enclosures.balls().isolated.all():
                raise TooCoarse(_NOT_ISOLATED)
            return [self._enclosures.distances_in_l2[id(root)] for root in roots]
        if semilinear(self._walker.equation).rounding.of_jumps * errors.distance.weight > ONE_SOLUTION * roots.scale:
            raise NotCovered(
                "Where a conditional in f switches, rounding could hide a jump that matters for solutions of this size."
            )
        point = errors.inexactness.of_points(roots[0].t[None], roots[0].v[None])
        defects = errors.of_points(point.vectors, point.error)
        beta = errors.distance.to_solution(defects.force[0], defects.star[0], 0.0)
        if not np.isfinite(beta):
            raise TooCoarse("the error of the quadrature could not be enclosed")
        return [beta]

    def _force(self, v: Array) -> float:
        """Bound the L2 norm of N(lift + v), with the terms that the operator's shift adds."""
        return float(self._errors.of_points(v[None], np.zeros(1)).force[0])

    def _is_exact(self, u: fem.Function) -> bool:
        """Say whether u = 0, and 0 solves the PDE exactly."""
        if anywhere(self.space.comm, u.x.array.any() or np.any(self._flux)):
            return False
        return not anywhere(self.space.comm, np.any(iv.absolute(self._cells.signs_at(0.0)).hi != 0))

    def _solution(self, root: Root, beta: float) -> PDESolution | None:
        """Return a root with its error bound, or None if the PDE's solution near it leaves the range."""
        u, measures = self._search.solutions.measured(root)
        # u = lift + v is rounded by EPS/2 at each node, which in L2 is up to sqrt(5) EPS/2 of its norm.
        beta = 0.0 if self._is_exact(u) else beta + ROUNDING * measures.l2_norm
        if self._cells.f.u_range and not self._range.holds(root.v, beta, self._force(root.v) + self._steepest * beta):
            return None
        return PDESolution(u, measures.l2_norm, beta)

    def _solutions(self) -> tuple[PDESolution, ...]:
        found = filter(None, map(self._solution, self._search.solutions, self._distances()))
        return tuple(sorted(found, key=lambda solution: solution.l2_norm))

    def _cross_check(self, isolated: list[Root]) -> None:
        roots = self._search.solutions
        finding = refuted_formula(self._walker, roots) or refuted_index(roots, isolated, True, self._walker.equation)
        finding = finding or refuted_degree(roots)
        if finding:
            raise NotCovered(withdrawal(finding))

    def exclude_the_rest(self, points: int) -> None:
        """Show, with at most this many fiber points, that the PDE has no solution but `solutions`, which may grow."""
        if self._enclosures is None:  # the distance of the slopes from the spectrum has shown that already
            self._cross_check([replace(self._search.solutions[0], morse_index=self._walker.split.positions.start)])
            return
        enclosures = self._enclosures
        assert self._search.reduced is not None
        self._search.reduced.prepare_for_certificate()
        budget = Budget(points, lambda fraction: self._monitor("certifying", fraction), after_failure=0)
        in_range = self._range.heights(self._tau, self._force(np.zeros(self.space.dofs.local_size)), self._steepest)
        box = box_of_all(enclosures, [in_range] if in_range else [], np.inf, budget)
        if box is not None:
            cover = Cover(enclosures.sector, box)
            exclude(enclosures, cover, None, budget)
            if not len(cover.open) and not len(cover.stuck):
                self.solutions = self._solutions()
                self._cross_check(enclosures.isolated)
                return
        if budget.points <= 0 and not budget.curtailed:
            raise NotCovered(f"The budget of {points} fiber points ran out. budget (--budget) sets another.")
        if box is None:
            raise TooCoarse("very large solutions could not be ruled out, as happens at resonance")
        if not budget.curtailed:
            raise NotCovered(
                "The certificate would need too much memory, whatever the budget. A narrower u_range may help."
            )
        raise TooCoarse("the equation comes too near to having another solution, as it does just past a fold")


def _working_range(F: FlatMap, g: Source) -> tuple[float, float] | None:
    """Return the range to cut f off at: `u_range`, narrowed to constant barriers if the lower slope is steep."""
    space = F.state().space
    a, b = F.state().slopes.reported
    plain_conditions = space.operator.form is None and not fluxes(g)
    if F.u_range and not plain_conditions:
        raise NotCovered("With u_range, the argument needs Dirichlet conditions or a zero flux.")
    reached = F.u_range
    if plain_conditions and a <= -_STEEP * max(abs(b), space.unit):
        reached = barriers(WholeCells(F, source_term(g, space), F.u_range), space.comm)
    if np.isinf(a) and reached in (F.u_range, (-np.inf, np.inf)):
        raise NotCovered(
            "df/du has no lower bound, and no bound on the solutions could be derived from the equation. Set a u_range."
        )
    return reached if reached and np.isfinite(reached).any() else None


def _walker_for(
    F: FlatMap, g: Source, like: FiberWalker | None, flux: Values, cells: WholeCells, gap: float, rtol: float
) -> FiberWalker:
    """Return a walker whose slopes, and whose bound `gap` on the jumps of f, hold for all x in the domain."""
    space = F.state().space
    a, b = np.nextafter(np.add(cells.slopes, space.shift), [-np.inf, np.inf])
    margin = max(_LEAST_HALF_WIDTH * max(abs(a), abs(b), space.unit) - (b - a) / 2, 0.0)
    slopes = float(a - margin), float(b + margin)
    space.poisson(exact=True)
    unshifted = slopes[0] - space.shift, slopes[1] - space.shift
    own = None
    try:
        own = IDecomposition.of(F, max_dim=MAX_DIM if F.stated_slopes else LARGEST_REDUCED)
        split = IDecomposition(F, unshifted, max_dim=LARGEST_REDUCED).for_slopes(slopes)
    except TooLarge:
        lo, hi = unshifted if own else F.slopes
        cause = f"slopes [{lo:.4g}, {hi:.4g}] hold more than {LARGEST_REDUCED} eigenvalues"
        raise TooCoarse(f"the {cause}") if own else NotCovered(f"The {cause}, which is too many.") from None
    # It is the error of plain samples by our rule that is enclosed, whatever rule a form has.
    load = space.matrix_free.load_vector(Field(source_term(g, space), F.V.mesh, "g").values(space.quadrature)) + flux
    equation = semilinear(F.state().equation(load, space.poisson(), rtol))
    if cells.f.u_range and cells.f.u_range != F.u_range:
        equation = narrowed(equation, cells.f.u_range)
    if equation.scalar_f.inner_range != equation.scalar_f.u_range:
        raise NotCovered("f has a kink at an end of u_range. Move that end a little.")
    walker = walker_for(F, g.given, own, like)
    return walker.on(replace(equation, slopes=slopes, gap=max(gap, equation.gap), caveat=None), split)
