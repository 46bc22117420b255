"""Whether the solutions found are all that there are, and in what sense."""

import contextlib
from dataclasses import replace

import numpy as np

from ..decomposition.split import TOUCHING
from ..discrete.equation import LIMIT, Equation
from ..discrete.factorisation import can_factorise, why_no_factorisation
from ..fiber.walker import FiberWalker
from ..formulas.intervals import Interval
from ..records.solutions import UNCERTIFIED, Region
from ..search.on_model import ModelSearch
from ..search.search import Search
from ..search.zeros import Zero
from ..support.arrays import Array, lengths
from ..support.errors import ConvergenceError
from ..support.progress import Monitor
from .boxes import Boxes, merged
from .cover import DRAWN_UP_TO, UNDECIDED, Cover
from .enclosures import MOST_ERROR, ONE_SOLUTION, Enclosures
from .evidence import Covering, Invertibility
from .extent import extent_of_zeros, in_heights
from .inexactness import known_modes, too_small
from .regions import Budget, exclude
from .shortcuts import by_shooting, may_serve, on_a_smaller_fiber
from .verdict import LARGEST_UNASKED, Request, Verdict

_MOST_REGIONS = 6
#: The size that u = 0 counts as having. The zone around a switch at 0 is far narrower.
_SMALLEST_SIZE = 1e-20


def certify_search(search: Search, request: Request) -> Verdict:
    """Try for a certificate, if one is wanted and can be had. That adds to the search's zeros any that it missed."""
    if not may_serve(search, request):
        return _on_its_fiber(search, request)
    with contextlib.suppress(ConvergenceError):
        if shortcut := by_shooting(search, request) or on_a_smaller_fiber(search, request, _on_its_fiber):
            return shortcut
    verdict = _on_its_fiber(search, request)
    if verdict.completeness != UNCERTIFIED:
        return verdict
    return replace(verdict, reasons=(*verdict.reasons, "No shortcut for large fibers gave a certificate either."))


def _on_its_fiber(search: Search, request: Request, values: Interval | None = None) -> Verdict:
    """`values` hold those of v at the quadrature points, for all the solutions that matter."""
    if obstacle := _obstacle(search, request):
        return Verdict.declined(obstacle)
    try:
        if not search.walker.dim:
            return _invertible(search)
        if search.on_model is None:  # the search has taken in so many modes that they make up the whole fiber
            return Verdict.declined(f"A fiber of dimension {search.walker.dim} is too large for a certificate.")
        return _cover_fiber(search.on_model, request, search.monitor, values)
    except ConvergenceError as error:
        return Verdict.declined(f"The certificate was given up: {error}")


def _obstacle(search: Search, request: Request) -> str | None:
    """Why no certificate is tried."""
    walker, space = search.walker, search.walker.split.space
    counted = walker.split.modes.counted_below
    if request.certify is False and (walker.dim or counted is None):
        return "No certificate was asked for."
    if search.failure:
        return "No certificate was tried."
    if walker.equation.doubt:
        return f"There can be no certificate: {walker.equation.doubt}."
    if not walker.flat:
        advice = " A narrower u_range may give a smaller one." * bool(walker.equation.u_range)
        return f"The fiber is too large to compute, and a certificate needs all of it.{advice}"
    if walker.dim and np.isinf(walker.equation.slopes[0]):
        return (
            "There can be no certificate: df/du has no lower bound, and the equation gives none for its solutions. "
            "A u_range that bounds df/du allows one."
        )
    if walker.dim and not request.covers(space, walker.dim):
        large = f"A fiber of dimension {walker.dim}" if walker.dim > LARGEST_UNASKED else "This mesh"
        return f"{large} is too large for a certificate unasked; certify=True (--certify) tries for one."
    if (walker.dim or counted is None) and not can_factorise(space.dofs, space.dim):
        return f"A certificate needs the stiffness matrix factorised, and {why_no_factorisation(space.comm)}."
    if counted is None or counted <= walker.band.slopes[1]:
        return "A certificate needs the eigenvalues counted past the slopes, as by IDecomposition.of(F)."
    if too_small(walker.split, search.scale if search.on_model else 1.0):
        return "There can be no certificate: its errors are too small for double precision. Choose other units."
    return None


def _invertible(search: Search) -> Verdict:
    """The verdict when the fiber is a point."""
    walker, split = search.walker, search.walker.split
    modes, error = known_modes(split)
    evidence = Invertibility(modes.values, error, modes.counted_below or 0.0, walker.equation.slopes, search.zeros[0].v)
    distance = evidence.distance
    if distance < TOUCHING * abs(walker.equation.slopes[1]):
        return Verdict.declined("An eigenvalue touches the slopes. IDecomposition.of(F) takes it into the fiber.")
    size = max(search.zeros[0].size, _SMALLEST_SIZE * np.sqrt(split.space.quadrature.volume))
    if walker.equation.gap_norm > ONE_SOLUTION * distance * size:
        return Verdict.declined("Rounding at a switch of f could hide a jump that matters at this size.")
    if _is_blurred(walker.equation, search.zeros[0], distance):
        return Verdict.declined(
            "There is one solution, but rounding in f could put it far from this one. Rewrite f to avoid cancellation."
        )
    return Verdict(evidence, ("No eigenvalue lies in the slopes, so F is invertible.",))


def _is_blurred(equation: Equation, zero: Zero, distance: float) -> bool:
    """Whether rounding in f could move it noticeably, when the slopes keep this distance from the spectrum."""
    force = float(equation.rounding_in_f(zero.v[None])[0]) / MOST_ERROR
    size = zero.size + LIMIT * equation.lift_norm
    return not force <= distance * size and equation.moves_past_bend(zero.v, force, distance)


def _cover_fiber(search: ModelSearch, request: Request, monitor: Monitor, values: Interval | None) -> Verdict:
    """Bound the heights of all zeros, then cover what is left with boxes that hold none, and balls that hold one."""
    polisher, split = search.polisher, search.polisher.walker.split
    enclosures, points = Enclosures(polisher), request.points(split.space)
    search.prepare_for_certificate()

    budget = Budget(points // 2, lambda share: monitor("bounding the far field", share))
    extent = extent_of_zeros(enclosures, polisher, request.radius, budget, values)
    reasons, radius_points = list(extent.reasons), enclosures.count

    cover = Cover(enclosures.sector, extent.box)
    budget = Budget(points - radius_points, lambda share: monitor("certifying", share))
    exclude(enclosures, cover, extent.ellipsoid, budget)
    if len(cover.open):
        reasons.append(_why_unfinished(budget, points))
    undecided = _undecided(enclosures, cover, polisher.walker, extent.ellipsoid)
    groups = [*cover.closed, (UNDECIDED, cover.stuck), (UNDECIDED, cover.open)] if split.dim <= DRAWN_UP_TO else []
    return Verdict(
        evidence=Covering(enclosures.inexactness, extent.ellipsoid is None, cover, undecided, enclosures.isolated),
        reasons=tuple(reasons),
        radius=extent.radius,
        undecided=undecided,
        points=enclosures.count - radius_points,
        radius_points=radius_points,
        boxes=[(reason, in_heights(polisher.walker, boxes)) for reason, boxes in groups if len(boxes)],
    )


def _why_unfinished(budget: Budget, points: int) -> str:
    if budget.curtailed:
        return "The cover was given up, since one region could not be decided with any budget."
    if budget.points <= 0:
        return f"The budget of {points} fiber points ran out. --budget sets another, and --certify raises the default."
    return "The cover grew to more boxes than can be kept."


def _cause(solutions: int, unfinished: bool) -> str:
    if solutions > 1 or (solutions and unfinished):
        return "the solutions here are degenerate or nearly so, and may form a continuum, as under a symmetry"
    if solutions:
        return "the solution here could not be shown to be the only one: it is at or near a fold, or on a kink of f"
    if unfinished:
        return "the work ended before this region was decided, as when the budget is spent"
    return "the equation holds here to within rounding, as it does at a fold or along a continuum"


def _undecided(
    enclosures: Enclosures, cover: Cover, walker: FiberWalker, ellipsoid: Array | None
) -> tuple[Region, ...]:
    balls = enclosures.balls()
    doubtful = balls[~balls.isolated]
    if ellipsoid is not None:
        doubtful = doubtful[lengths(doubtful.centres * ellipsoid) <= 1]
    around = Boxes(doubtful.centres, np.repeat(doubtful.radii[:, None], walker.dim, axis=1))
    boxes = merged(Boxes.joined([cover.open, cover.stuck, around]), _MOST_REGIONS)
    regions = []
    for centre, half in zip(boxes.centres, boxes.halves):
        solutions = int((abs(doubtful.centres - centre) <= half).all(axis=1).sum())
        unfinished = bool((abs(cover.open.centres - centre) <= half).all(axis=1).any())
        regions.append(
            Region(walker.heights(centre - half), walker.heights(centre + half), _cause(solutions, unfinished))
        )
    return tuple(regions)
