"""The driver of the certificate: it chooses an argument, runs it, and returns a `Verdict`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..decomposition.split import TOUCHING
from ..discrete.semilinear import semilinear
from ..fiber.walker import FiberWalker
from ..plan.engine import with_own_classes
from ..plan.request import SMALL_FIBER, Request
from ..plan.work import cover_cost, forecast
from ..records.solutions import CERTIFIED, UNCERTIFIED, Region
from ..search.fiber_search import FiberSearch
from ..search.reduced_basis import ReducedBasis
from ..support.arguments import RTOL
from ..support.arrays import Array, lengths
from ..support.errors import ConvergenceError
from ..support.log import logger
from ..support.progress import Monitor
from ..support.work import Work
from .boxes import Boxes, merged
from .cover import DRAWN_UP_TO, UNDECIDED, Cover
from .enclosures import Enclosures
from .evidence import Covering, Invertibility
from .extent import extent_of_roots, in_heights
from .inexactness import known_modes, too_small
from .margins import ONE_SOLUTION, WIDEST_ENCLOSURE
from .regions import Balls, Budget, exclude
from .shortcuts import by_shooting, on_a_smaller_fiber
from .tubes.certify import by_tubes
from .verdict import HIDDEN_JUMP, TOO_MUCH_MEMORY, Verdict

#: What stays undecided is reported as at most this many regions.
_MOST_REGIONS = 6
#: A cover that has run out of work is likely to need this many times what it has had.
_STILL_TO_COME = 4.0
#: In the test for hidden jumps, u = 0 is given this root mean square. A switch of f at u = 0 is enclosed far tighter.
_SMALLEST_SIZE = 1e-20


def certify_search(search: FiberSearch) -> Verdict:
    """Try for the certificate that the plan allows. That adds to the search's solutions any that it missed."""
    work = search.plan.request.work()
    if not search.plan.shortcuts or search.failure or too_small(search.walker.split, search.solutions.scale):
        return _on_its_fiber(search, work)
    if search.walker.dim > SMALL_FIBER:
        return _on_a_large_fiber(search, work)
    verdict = _on_its_fiber(search, work)
    if verdict.completeness != CERTIFIED and (by_other_means := _tried(by_tubes, search, work)):
        return by_other_means if by_other_means.completeness == CERTIFIED else verdict
    return verdict


def _tried(method: Callable[[FiberSearch, Work], Verdict | None], search: FiberSearch, work: Work) -> Verdict | None:
    try:
        return method(search, work)
    except ConvergenceError as error:
        logger.info("certificate: one method was given up: %s", error)
        return None


def _on_a_large_fiber(search: FiberSearch, work: Work) -> Verdict:
    """Try shooting and then tubes. Only where neither applies is a smaller fiber covered, or the fiber itself."""
    space = search.walker.split.space

    def on_a_smaller_one(search: FiberSearch, work: Work) -> Verdict | None:
        return with_own_classes(partial(on_a_smaller_fiber, search, partial(_on_its_fiber, work=work)), search.walker)

    verdicts = (_tried(method, search, work) for method in (by_shooting, by_tubes, on_a_smaller_one))
    verdict = next(filter(None, verdicts), None) or _on_its_fiber(search, work)
    if verdict.completeness != UNCERTIFIED:
        return verdict
    note = "A narrower u_range would help."
    if space.dim == 1 and space.degree > 1 and space.is_simple:
        note = "On an interval, linear elements (degree = 1) allow another kind of certificate, which often succeeds."
    return replace(verdict, reasons=(*verdict.reasons, note))


def _on_its_fiber(search: FiberSearch, work: Work) -> Verdict:
    """Certify on the search's own fiber."""
    if search.plan.no_cover:
        return Verdict.declined(search.plan.no_cover)
    if search.failure:
        return Verdict.declined("No certificate was tried.")
    if too_small(search.walker.split, search.solutions.scale if search.reduced else 1.0):
        return Verdict.declined(
            "There can be no certificate: u or the eigenvalues are so small that the error bounds would underflow in "
            "double precision. Choose other units."
        )
    try:
        if search.reduced is None:
            return _invertible(search)
        return _cover_fiber(search.reduced, search.plan.request, search.monitor, work)
    except ConvergenceError as error:
        return Verdict.declined(f"The certificate was given up: {error}")


def _invertible(search: FiberSearch) -> Verdict:
    """Return the verdict for k = 0, where no eigenvalue lies in the slopes and so there is exactly one solution."""
    assert not search.walker.dim
    (root,) = search.solutions
    split, equation = search.walker.split, semilinear(search.walker.equation)
    modes, error = known_modes(split)
    evidence = Invertibility(modes.values, error, modes.counted_below or 0.0, equation.slopes, root)
    distance = evidence.distance
    if distance < TOUCHING * abs(equation.slopes[1]):
        return Verdict.declined(
            "There is no certificate, since an eigenvalue touches the bounds on df/du and the decomposition leaves it "
            "out. IDecomposition.of(F) takes it in."
        )
    if equation.rounding.of_jumps > ONE_SOLUTION * distance * max(root.size, _SMALLEST_SIZE * split.space.root_volume):
        return Verdict.declined(HIDDEN_JUMP)
    force = float(equation.rounding.of_f(root.v[None])[0]) / WIDEST_ENCLOSURE
    negligible = force <= distance * (root.size + RTOL * equation.lift_norm)
    if not negligible and equation.moves_noticeably(root.v, force, distance):
        return Verdict.declined(
            "There is one solution, but rounding in f could put it far from this one. Rewrite f to avoid cancellation."
        )
    return Verdict(evidence, ("df/du meets no eigenvalue, so F is invertible: every g has exactly one solution.",))


def _cover_fiber(reduced: ReducedBasis, request: Request, monitor: Monitor, work: Work) -> Verdict:
    """Bound all roots a priori, then cover that region with boxes that hold no root and balls that hold exactly one."""
    walker = reduced.newton.walker
    enclosures = Enclosures(reduced.newton)
    points = request.points(walker.split.space)
    start = work.spent
    work.watch(enclosures.cost)
    reduced.prepare_for_certificate()
    budget = Budget(points // 2, work, lambda fraction: monitor("bounding the far field", fraction))
    extent = extent_of_roots(enclosures, request.radius, budget)
    radius_points = enclosures.count

    cover = Cover(enclosures.sector, extent.box)
    budget = Budget(points - radius_points, work, lambda fraction: monitor("certifying", fraction))
    exclude(enclosures, cover, extent.ellipsoid, budget)
    needed = max(cover_cost(enclosures.equation, walker.dim), _STILL_TO_COME * (work.spent - start))
    unfinished = [_why_unfinished(budget, request, points, needed)] if len(cover.open) else []
    undecided = _undecided(enclosures.balls(), cover, walker, extent.ellipsoid)
    groups = [*cover.closed, (UNDECIDED, cover.stuck), (UNDECIDED, cover.open)] if walker.dim <= DRAWN_UP_TO else []
    return Verdict(
        evidence=Covering(extent.ellipsoid is None, cover, undecided, enclosures.isolated),
        reasons=(*extent.reasons, *unfinished),
        radius=extent.radius,
        undecided=undecided,
        points=enclosures.count - radius_points,
        radius_points=radius_points,
        boxes=[(reason, in_heights(walker, boxes)) for reason, boxes in groups if len(boxes)],
    )


def _why_unfinished(budget: Budget, request: Request, points: int, needed: float) -> str:
    if budget.curtailed:
        return "The certificate was given up, since one region of heights could not be decided with any budget."
    if budget.is_spent and not request.insists:
        return f"A certificate needs more work than is done by default. {forecast(needed)}"
    if budget.points <= 0:
        return f"The budget of {points} fiber points ran out. --budget sets another."
    if budget.is_spent:
        return "A certificate needs more work than was allowed. A --budget of fiber points lifts the limit on the work."
    return TOO_MUCH_MEMORY


def _cause(solutions: int, unfinished: bool, steep: bool) -> str:
    """Return the likely reason why a region is undecided, from the solutions in it and whether it has open boxes.

    `steep` says whether the lower slope is far below the upper one, which magnifies every error.
    """
    if solutions > 1 or (solutions and unfinished):
        return "the solutions here are degenerate or nearly so, and may form a continuum, as under a symmetry"
    if solutions:
        return "the solution here could not be shown to be the only one: it is at or near a fold, or on a kink of f"
    if unfinished:
        return "the work ended before this region was decided"
    if steep:
        return (
            "the residual here is below the bound on its error. That happens at a fold, and wherever df/du may fall "
            "very steeply, which a narrower u_range prevents"
        )
    return "the equation holds here to within rounding, as it does at a fold or along a continuum"


def _undecided(balls: Balls, cover: Cover, walker: FiberWalker, ellipsoid: Array | None) -> tuple[Region, ...]:
    """Merge the undecided boxes and the balls that are not isolated into a few regions, in the paper's heights."""
    not_isolated = balls[~balls.isolated]
    if ellipsoid is not None:
        not_isolated = not_isolated[lengths(not_isolated.centres * ellipsoid) <= 1]
    around = Boxes(not_isolated.centres, np.repeat(not_isolated.radii[:, None], walker.dim, axis=1))
    boxes = merged(Boxes.joined([cover.open, cover.stuck, around]), _MOST_REGIONS)
    regions = []
    for centre, half in zip(boxes.centres, boxes.halves):
        solutions = int((abs(not_isolated.centres - centre) <= half).all(axis=1).sum())
        unfinished = bool((abs(cover.open.centres - centre) <= half).all(axis=1).any())
        lower, upper = walker.heights(centre - half), walker.heights(centre + half)
        regions.append(Region(lower, upper, _cause(solutions, unfinished, walker.band.steep)))
    return tuple(regions)
