"""The strategies of a `FiberSearch`, and which of them run on each route that the `Plan` can choose."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..discrete.equation import Equation
from ..discrete.factorisation import can_factorise
from ..discrete.mesh_system import MeshSystem
from ..discrete.semilinear import semilinear
from ..fiber.singular import imbalance, least_point
from ..fiber.walker import FiberWalker
from ..flat_map.ranges import narrowed, nested_ranges
from ..horizontal.whole import UNEVEN
from ..nonlinear.roots import Root, classified
from ..nonlinear.system import EllipticSystem
from ..plan.plan import LARGEST_REDUCED, Route
from ..plan.request import SMALL_FIBER
from ..support.arguments import ANYWHERE, RTOL
from ..support.arrays import Array
from ..support.errors import ConvergenceError
from ..support.signals import stoppable_on_root
from ..symmetry.images import images_on, images_on_the_mesh
from .box import Box
from .degree import degree
from .driver import NEARLY_INSIDE, Strategy, SystemSearch
from .fiber_search import FROM_GUESS, FiberSearch
from .mesh_solutions import MeshSolutions, horizontal_error
from .reduced_basis import ReducedBasis
from .reduced_newton import ReducedNewton
from .solution_set import MOST_COPIES, SolutionSet


def find_all(search: FiberSearch, hints: Array | None = None) -> FiberSearch:
    """Run the strategies of the search's plan, and return the search. `hints` are vectors near which to look first."""
    hints = search.walker.split.space.dofs.zeros()[:0] if hints is None else hints
    routes: dict[Route, list[Strategy]] = {
        Route.POINT: [only_solution],
        Route.LINEAR: [least_solution],
        Route.REDUCED_BASIS: [partial(on_nested_ranges, hints=hints)],
        Route.COARSE_SPACE: [partial(from_guesses, hints=hints), on_coarse_space, on_reduced_basis_too],
        Route.MESH: [partial(from_guesses, hints=hints), on_the_mesh],
    }
    search.run_all(routes[search.plan.route])
    return search


def find_near(search: FiberSearch, hints: Array) -> FiberSearch:
    """Run Newton's method from each hint, and nothing else. Return the search."""
    walker, space = search.walker, search.walker.split.space
    if not walker.dim:
        return find_all(search)
    if can_factorise(space.dofs, space.dim):
        search.run_all([partial(from_guesses, hints=hints)])
    else:
        ReducedNewton(search.solutions, walker.scales()).newton_from(hints, FROM_GUESS[0])
    return search


def only_solution(search: FiberSearch) -> Iterator[None]:
    """Add the one solution, when the fiber is a point."""
    search.solutions.append(_only_root(search.walker))
    yield


def _only_root(walker: FiberWalker) -> Root:
    v = walker.split.space.dofs.zeros()
    if not walker.equation.zero_solves:  # an iteration would leave that for the noise in f
        v = walker.correct(np.zeros((1, 0)), v).vectors
    residual = float(walker.equation.relative_residuals(v)[0])
    if not residual <= walker.equation.rtol:
        trouble = f"allows no relative residual below {residual:.1e}" if residual < 1 else "in f hides the solution"
        raise ConvergenceError(
            f"rounding {trouble}. Rewrite f to avoid cancellation, use a coarser mesh, or raise rtol (--rtol)"
        )
    if (root := walker.sharpen(v[0], residual)) is None:
        raise ConvergenceError(UNEVEN)
    return replace(root, error=root.error + horizontal_error(walker, root), morse_index=walker.split.positions.start)


def least_solution(search: FiberSearch) -> Iterator[None]:
    """Add the solution with no heights, if the equation is linear and singular and its sources balance."""
    search.reduced = ReducedBasis(search.solutions, search.rng, search.monitor)
    if imbalance(search.walker) <= RTOL:  # a looser rtol must not hide it
        search.reduced.newton.add_point(least_point(search.walker))
    yield


def on_nested_ranges(search: FiberSearch, hints: Array) -> Iterator[None]:
    """Search on a reduced basis: first in narrower ranges, if a generous `u_range` makes the slopes steep."""
    walker, searched = search.walker, None
    try:
        for u_range in nested_ranges(semilinear(walker.equation)):
            hints = np.vstack([hints, *_within(search, u_range, hints)])
            searched = u_range
            yield
        search.reduced = ReducedBasis(search.solutions, search.rng, search.monitor)
        yield from search.reduced.search(search.effort, hints, searched is not None and walker.dim > SMALL_FIBER)
    except ConvergenceError as error:
        if searched is None:
            raise
        search.failure = f"The search beyond the values [{searched[0]:.3g}, {searched[1]:.3g}] was given up: {error}"
    search.ending = "further starts on the fiber found nothing new"


def _within(search: FiberSearch, u_range: tuple[float, float], hints: Array) -> list[Array]:
    """Add the solutions in a narrower range, which has a fiber of its own. Return those that leave it."""
    equation = narrowed(semilinear(search.walker.equation), u_range)
    walker = search.walker.on(equation, search.walker.split.for_slopes(equation.slopes))
    inner = MeshSolutions(walker, search.solutions, images=search.plan.images)
    known = len(inner)
    try:
        if inner.walker.dim:
            list(ReducedBasis(inner, search.rng, search.monitor).search(search.effort, hints))
        elif not known:
            inner.append(_only_root(inner.walker))
    finally:  # an interruption keeps them too
        for root in filter(inner.in_range, inner[known:]):
            search.solutions.append(root)
    return [root.v for root in inner[known:] if not inner.in_range(root)]


def from_guesses(search: FiberSearch, hints: Array) -> Iterator[None]:
    """Run Newton's method on the mesh from each guess."""
    for hint in hints:
        search.solutions.add(search.solutions.settle(hint, *FROM_GUESS))
        yield


def on_coarse_space(search: FiberSearch) -> Iterator[None]:
    """Search a Galerkin model on a coarse space, on rank 0, and take each of its roots to the mesh."""
    from ..fiber.coarse import CoarseModel  # SciPy is slow to import

    walker, space = search.walker, search.walker.split.space
    search.solutions.degree = degree(walker) if walker.flat or search.max_index is None else None  # it takes counts
    model = CoarseModel(semilinear(walker.equation))
    inner, roots = _search_of(search, model, model.from_mesh, *images_on(model.nodes, model.unknowns, walker))

    inner.report = partial(search.monitor.alone, "searching")

    def following() -> tuple[Root, float] | None:
        root = next(roots, None)
        return None if root is None else (root, model.excess(root.v))

    outside = 0
    while found := stoppable_on_root(space.comm, following):
        root, excess = found
        outside += excess > NEARLY_INSIDE
        # A few of those that leave the range are taken too, for the result to mention.
        if search.wants(root, 1) and (excess <= NEARLY_INSIDE or outside <= MOST_COPIES):
            if not search.solutions.match(start := model.on_mesh(root.v), root.morse_index):
                search.lost += search.solutions.add_from_model(start) is None and not excess
            yield
    search.ending, search.passed_over = space.comm.bcast((inner.ending, inner.passed_over))


def on_the_mesh(search: FiberSearch) -> Iterator[None]:
    """Search the mesh's own equation, on all ranks. This needs nothing but a residual, a Jacobian and some modes."""
    with MeshSystem(search.walker.equation) as system:
        inner, roots = _search_of(search, system, np.copy, *images_on_the_mesh(search.walker))
        inner.report = partial(search.monitor, "searching")
        for root in roots:
            search.solutions.add(search.solutions.settle(root.v))
            yield
    search.ending = inner.ending


def _vectors_at_ends(equation: Equation) -> Array:
    """Return the two vectors at which u is at the ends of its range. An entry is infinite if that end is."""
    dofs = equation.space.dofs
    lift = dofs.vector(equation.function(dofs.zeros()[0]))
    return np.array([dofs.spread(end / equation.space.scaling.sizes) - lift for end in equation.cut_off or ANYWHERE])


def _box(equation: Equation, ends: Array, from_mesh: Callable[[Array], Array]) -> Box:
    space = equation.space
    masks = space.dofs.indicators()
    response = abs(equation.poisson.cycle(space.mass(space.dofs.zeros() + 1)))
    plateau = response / space.dofs.spread(np.array([space.dofs.largest(mask * response[0]) for mask in masks]))
    is_finite = np.isfinite(ends)
    near_ends = np.where(
        from_mesh(1.0 * is_finite) > 1 / 2, from_mesh(np.where(is_finite, ends, 0.0)), [[-np.inf], [np.inf]]
    )
    return Box(from_mesh(masks).round(), from_mesh(plateau)[0], near_ends)


def _search_of(
    search: FiberSearch,
    system: EllipticSystem,
    from_mesh: Callable[[Array], Array],
    images: Sequence[Callable[[Array], Array]],
    continuous: bool,
) -> tuple[SystemSearch, Iterator[Root]]:
    """Set up a search of the mesh's system or of a model. Return it, and an iterator that finds its roots."""
    from .whole_equation import strategies  # SciPy is slow to import

    equation, dofs = search.walker.equation, search.walker.split.space.dofs
    modes = from_mesh(search.walker.split.modes.vectors)
    known = [dofs.zeros()[:0], *(root.v for root in search.solutions)]
    all_ends = _vectors_at_ends(equation)
    ends = [vector for vector, end in zip(all_ends, equation.u_range or ()) if np.isfinite(end).all()]
    loads = np.array([system.mass(mode) for mode in modes])
    solutions = SolutionSet(system, loads, search.solutions.degree, search.solutions.period)
    settings = {"effort": search.effort, "max_index": search.max_index, "seed": search.plan.request.seed}
    box = None if search.walker.solver.F.is_plain else _box(equation, all_ends, from_mesh)
    inner = SystemSearch(solutions, modes, images, continuous, box, **settings)

    def trivial(_: SystemSearch) -> Iterator[None]:
        if has_zero:
            zero = np.zeros_like(modes[0])
            inner.add(classified(system, zero, system.linearise(zero), zero))
        yield

    has_zero = equation.zero_solves
    starts = list(from_mesh(np.vstack(known))), list(from_mesh(np.vstack([dofs.zeros()[:0], *ends])))
    return inner, inner.run([trivial, *strategies(*starts)])


def on_reduced_basis_too(search: FiberSearch) -> Iterator[None]:
    """Follow a search of the whole equation by one on a reduced basis, if a cover or the degree calls for it."""
    walker, request = search.walker, search.plan.request
    if not search.plan.reduced_basis:
        return
    covered = request.covers(walker.split.space, walker.dim)
    sought_all = search.max_index is None and not walker.equation.u_range and not search.passed_over
    worth_it = walker.dim <= LARGEST_REDUCED and (covered or (sought_all and search.solutions.contradicts_degree()))
    if covered or worth_it:  # a cover needs the basis, even where a search of it would cost too much
        search.reduced = ReducedBasis(search.solutions, search.rng, search.monitor)
        if worth_it:
            yield from search.reduced.search(search.effort, walker.split.space.dofs.zeros()[:0])
