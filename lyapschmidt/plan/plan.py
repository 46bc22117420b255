"""The choice of methods for one problem, made once from its size, the fiber's dimension and its back end."""

import enum
from dataclasses import dataclass

import numpy as np

from ..discrete.factorisation import can_factorise, is_quick_without_pivoting, step_cost, why_no_factorisation
from ..discrete.semilinear import SemilinearEquation
from ..fiber.singular import is_singular
from ..fiber.walker import FiberWalker
from ..flat_map.period import period_in_u
from ..flat_map.systems import NO_BOUND
from ..support.errors import InputError
from ..support.log import logger
from .request import SMALL_FIBER, Request
from .work import cover_cost, forecast, solve_cost

#: A reduced basis is used for a fiber of up to this dimension. Beyond it, it costs more than the mesh.
LARGEST_REDUCED = 10
#: By the dimension of the cells: with more unknowns than this, a reduced basis is quicker than factorisations.
_SLOW_TO_FACTORISE = {1: np.inf, 2: 100_000, 3: 3000}
#: A tangent of the fiber takes about so many steps of the horizontal solver.
_STEPS_FOR_A_TANGENT = 4


class Route(enum.Enum):
    """Where the solutions are sought."""

    POINT = "one horizontal solve"
    LINEAR = "Fredholm's alternative"
    REDUCED_BASIS = "the fiber of a reduced basis"
    COARSE_SPACE = "the whole equation on a coarse space"
    MESH = "the whole equation on the mesh"


@dataclass(frozen=True)
class Plan:
    """The methods for the search and for the certificate."""

    request: Request
    route: Route
    reason: str
    """Why the search takes that route."""
    reduced_basis: bool
    """Whether a reduced basis may follow a search of the whole equation, to find what the degree or a cover needs."""
    period: float | None
    """A shift of u that takes every solution to another, if there is one."""
    images: bool
    """Whether the images of a solution under the mesh's own symmetries are taken as they are, with no solve."""
    shortcuts: bool
    """Whether the certificates for large fibers may be tried: shooting, tubes and a smaller fiber."""
    no_cover: str | None
    """Why the fiber is not covered, as a note for the user. None if it is."""

    @classmethod
    def of(cls, walker: FiberWalker, request: Request) -> "Plan":
        """Choose the methods for a walker's equation, and log them with the reasons. Collective."""
        period = period_in_u(walker.solver.F) if walker.dim and request.radius is None else None
        route, reason = _route(walker, period)
        period = None if route is Route.REDUCED_BASIS else period
        plan = cls(
            request,
            route,
            reason,
            reduced_basis=walker.flat and route is not Route.MESH and period is None,
            period=period,
            images=period is None and _images_pay(walker),
            shortcuts=period is None and _has_shortcuts(walker, request),
            no_cover=_why_no_cover(walker, request, period),
        )
        plan._log(walker)
        return plan

    @property
    def factorises(self) -> bool:
        """Whether Jacobians are factorised, and not solved with by the preconditioner of K."""
        return self.route in (Route.COARSE_SPACE, Route.MESH)

    def _log(self, walker: FiberWalker) -> None:
        space = walker.split.space
        evaluation = "compiled loops" if space.matrix_free.compiles else "NumPy"
        logger.info(
            "plan: %d unknowns, %s of dimension %d; K is %s; the residual comes from %s",
            space.dofs.size,
            "a fiber" if walker.flat else "a part of the fiber,",
            walker.dim,
            "factorised" if walker.equation.poisson.exact else "preconditioned",
            evaluation if isinstance(walker.equation, SemilinearEquation) else "the UFL form",
        )
        logger.info("plan: search by %s, since %s", self.route.value, self.reason)
        logger.info(
            "plan: certificate: %s%s",
            "the methods for large fibers are tried first. " * (self.shortcuts and walker.dim > SMALL_FIBER),
            self.no_cover or "All heights will be tested in boxes.",
        )


def _route(walker: FiberWalker, period: float | None) -> tuple[Route, str]:
    """Choose where to search, and give the reason."""
    space, k = walker.split.space, walker.dim
    factorisable = can_factorise(space.dofs, space.dim)
    if not k:
        return Route.POINT, "no eigenvalue lies in the slopes"
    if not isinstance(walker.equation, SemilinearEquation):
        if not factorisable:
            raise InputError(f"a search by forms needs the Jacobian factorised, and {why_no_factorisation(space.comm)}")
        return Route.MESH, "a form has no Galerkin model"
    if not walker.flat:
        return Route.COARSE_SPACE, "the fiber is too large to compute"
    if is_singular(walker):
        return Route.LINEAR, "f is linear, with an eigenvalue for its slope"
    if k <= SMALL_FIBER and period is None:
        return Route.REDUCED_BASIS, "the fiber is small"
    from ..fiber.coarsening import has_basis  # SciPy is slow to import

    if not factorisable or not has_basis(space):
        return Route.REDUCED_BASIS, "there is no factorisation, or no coarse space"
    if period is not None:
        return Route.COARSE_SPACE, "a period in u repeats the fiber without end"
    if k <= LARGEST_REDUCED and space.dofs.size > _SLOW_TO_FACTORISE[space.dim]:
        return Route.REDUCED_BASIS, "factorisations are expensive on this mesh"
    return Route.COARSE_SPACE, "the fiber is large"


def _images_pay(walker: FiberWalker) -> bool:
    """Say whether there may be many solutions, each of which costs more than the search for the mesh's symmetries."""
    equation, space = walker.equation, walker.split.space
    is_costly = walker.dim > SMALL_FIBER and not is_quick_without_pivoting(space.dofs.size, space.dim)
    return is_costly and isinstance(equation, SemilinearEquation) and equation.has_inertia


def factorises_roots(walker: FiberWalker) -> bool:
    """Say whether a reduced basis's roots go to the mesh by factorisations, and not by iterating on the fiber.

    An iteration needs k tangents at each step, and so loses on a large fiber unless the mesh is large too.
    """
    equation, space = walker.equation, walker.split.space
    if walker.dim <= SMALL_FIBER or not isinstance(equation, SemilinearEquation):
        return False
    is_cheaper = step_cost(space.dofs.size, space.dim, 0) < _STEPS_FOR_A_TANGENT * walker.dim * solve_cost(equation)
    return is_cheaper and can_factorise(space.dofs, space.dim)


def _has_shortcuts(walker: FiberWalker, request: Request) -> bool:
    """Say whether the certificates for large fibers are wanted, and what all of them need is there."""
    equation, space = walker.equation, walker.split.space
    enclosed = isinstance(equation, SemilinearEquation) and not equation.caveat and np.isfinite(equation.slopes[0])
    wanted = walker.dim >= SMALL_FIBER and request.radius is None and request.certify is not False
    return bool(enclosed and wanted and can_factorise(space.dofs, space.dim))


def _why_no_cover(walker: FiberWalker, request: Request, period: float | None) -> str | None:
    """Return the note that says why no certificate is tried on the walker's own fiber, or None."""
    equation, space = walker.equation, walker.split.space
    counted = walker.split.modes.counted_below
    if request.certify is False and (walker.dim or counted is None):
        return "No certificate was asked for."
    if reason := walker.solver.F.terms.reason:
        return f"There can be no certificate: the problem is not semilinear, since {reason}."
    if not isinstance(equation, SemilinearEquation):
        return 'There can be no certificate: a form cannot be enclosed. The default, backend="pointwise", allows one.'
    if equation.caveat:
        advice = " A finite range for each unknown may give one." * (equation.caveat == NO_BOUND)
        return f"There can be no certificate: {equation.caveat}.{advice}"
    if period is not None:
        return "There can be no certificate: the period of f repeats any solution without end. A u_range allows one."
    if not walker.flat:
        advice = " A narrower u_range may help." * bool(equation.u_range)
        return (
            f"There is no certificate: df/du meets so many eigenvalues that the fiber is too large to compute.{advice}"
        )
    if walker.dim and np.isinf(equation.slopes[0]):
        return (
            "There can be no certificate: df/du has no lower bound, and no bound on the solutions could be derived "
            "from the equation. A u_range that bounds df/du allows one."
        )
    if walker.dim and not request.covers(space, walker.dim):
        large = (
            f"df/du meets {walker.dim} eigenvalues. A fiber of dimension {walker.dim}"
            if walker.dim > SMALL_FIBER
            else "This mesh"
        )
        return f"{large} is too large for a certificate by default. {forecast(cover_cost(equation, walker.dim))}"
    if (walker.dim or counted is None) and not can_factorise(space.dofs, space.dim):
        return f"A certificate needs the stiffness matrix factorised, and {why_no_factorisation(space.comm)}."
    if counted is None or counted <= walker.band.slopes[1]:
        return (
            "A certificate needs the eigenvalues counted up to the upper bound on df/du, as IDecomposition.of(F) does."
        )
    return None
