"""The certificate by tubes for the mesh: it finds a first tube that holds all solutions, and runs branch and bound."""

from dataclasses import replace

import numpy as np

from ...discrete.semilinear import SemilinearEquation, semilinear
from ...discrete.spectrum import weyl_count
from ...flat_map.ranges import narrowed
from ...formulas.intervals import Interval
from ...plan.work import contraction_cost, forecast
from ...search.fiber_search import FiberSearch
from ...support.arrays import lengths
from ...support.parallel import extent
from ...support.work import Work
from ...symmetry.permutations import permutations_of
from ..barriers import barriers, has_barriers
from ..enclosures import Enclosures
from ..evidence import Tubes
from ..extent import NearLine, box_of_all, has_finite_range, radius_around
from ..regions import Budget
from ..verdict import Verdict
from .branching import Branching
from .medium import Medium
from .modes import LowModes, highest_mode
from .tube import Tube

#: A narrowed range reaches beyond the barriers by this fraction of their spread.
_BEYOND_BARRIERS = 0.02
#: The range is narrowed only if that leaves less than this fraction of the slopes' width b - a.
_WORTH_NARROWING = 0.7
#: Tubes are tried if the work allows this many contractions. They usually need about the second number.
_FEWEST_STEPS, _USUAL_STEPS = 60, 600
#: Computing the modes costs about as much as this many contractions.
_FOR_MODES = 10
#: Tubes are not tried if each rank would have to store more values of the modes at quadrature points than this.
_MOST_VALUES = 1e8
_NOT_ISOLATED = (
    "There is no certificate, since a solution could not be shown to be isolated. It is at or near a fold, or on a "
    "kink of f, or one of a continuum, as under a symmetry."
)


def by_tubes(search: FiberSearch, work: Work) -> Verdict | None:
    """Return the verdict, or None if tubes do not apply. Any solution that the search has missed is added to it."""
    request, space = search.plan.request, search.walker.split.space
    equation, bounds = _within_barriers(search, work)
    bounded = has_finite_range(equation)
    upper = highest_mode(space, equation.slopes)
    line = None if bounded else NearLine.of(equation)
    if upper is None or not (bounded or line or search.reduced):
        return None
    count = weyl_count(space, upper)
    cost = contraction_cost(equation, count)
    if count * space.quadrature.size * space.components.count > _MOST_VALUES * space.comm.size:
        return None
    if work.left < _FEWEST_STEPS * cost:
        return _unfinished(search, _USUAL_STEPS * cost)

    search.monitor("computing eigenpairs for the certificate")
    work.spend(_FOR_MODES * cost)
    medium = Medium(equation, LowModes(space, upper))
    branching = Branching(medium, search.solutions, permutations_of(equation), search.monitor)
    for root in filter(search.solutions.in_range, search.solutions):
        if not branching.isolated(root).is_alone():
            # A regular solution may only need more modes, and the cover can then still succeed.
            return Verdict.declined(_NOT_ISOLATED) if root.near_singular or search.solutions.on_kink(root) else None
    if bounded:
        first = Tube.around(medium, bounds, 0.0) if bounds else Tube.of_range(medium)
    elif np.isfinite(size := _largest_norm(search, medium, line, work)):
        first = Tube.of_size(medium, size)
    else:
        return None
    branching.cover([first], work, request.budget)
    if not branching.open:
        return _complete(search, branching)
    if branching.stuck:
        note = "There is no certificate: in one place the equation holds to within rounding, as it does at a fold."
        return Verdict(None, (note,), points=branching.steps)
    return replace(_unfinished(search, work.spent + branching.work_left()), points=branching.steps)


def _within_barriers(search: FiberSearch, work: Work) -> tuple[SemilinearEquation, Interval | None]:
    """Return the equation, on a narrower range if that has much milder slopes, and bounds on v at the nodes."""
    equation = semilinear(search.walker.equation)
    if not has_barriers(equation) or work.left < _FEWEST_STEPS * contraction_cost(equation, 0):  # no tube would follow
        return equation, None
    space, bounds = equation.space, barriers(equation, search.monitor)
    lift = equation.scalar_f.lift_values
    lo, hi = extent(space.comm, (space.matrix_free.at_points(np.array(bounds)) + lift).ravel())
    margin = _BEYOND_BARRIERS * max(float(hi - lo), equation.scale)
    lo, hi = np.clip([lo - margin, hi + margin], *equation.scalar_f.u_range or ())
    milder = narrowed(equation, (float(lo), float(hi))) if lo < hi else equation
    return (milder if np.ptp(milder.slopes) < _WORTH_NARROWING * np.ptp(equation.slopes) else equation), bounds


def _largest_norm(search: FiberSearch, medium: Medium, line: NearLine | None, work: Work) -> float:
    """Bound the L2 norms of all solutions, by a line near f or by cones. The result is infinite if neither does."""
    modes = medium.modes
    if line and (distance := line.distance_from(modes.values, modes.beyond, modes.epsilon)) > 0:
        return line.force / distance
    if search.reduced is None:
        return np.inf
    search.reduced.prepare_for_certificate()
    enclosures, request = Enclosures(search.reduced.newton), search.plan.request
    work.watch(enclosures.cost)
    budget = Budget(request.points(modes.space) // 2, work, lambda done: search.monitor("bounding the far field", done))
    if (box := box_of_all(enclosures, [], np.inf, budget)) is None:
        return np.inf
    return enclosures.inexactness.largest_norm(float(lengths(abs(box.centres) + box.halves)[0]))


def _complete(search: FiberSearch, branching: Branching) -> Verdict:
    """Return the verdict of a complete cover, if the solutions in the range are isolated and distinct."""
    solutions = search.solutions
    isolated = [branching.isolated(root) for root in filter(solutions.in_range, solutions)]
    # A solution that no tube has met would show that the tubes have lost some.
    if not (all(one in branching.accounted_for for one in isolated) and branching.are_distinct(isolated)):
        return Verdict.declined(_NOT_ISOLATED)
    roots = [replace(one.root, morse_index=one.morse_index) for one in isolated]
    radius = radius_around(search.walker, solutions.t)
    return Verdict(Tubes(branching.open, roots), radius=radius, points=branching.steps)


def _unfinished(search: FiberSearch, needed: float) -> Verdict:
    """Return the verdict when the work does not suffice, with the estimate of what would."""
    request = search.plan.request
    if not request.insists:
        advice = forecast(needed)
    elif request.budget is None:
        advice = f"It might take {needed / 60:.0f} minutes, and a --budget of steps lifts the limit on the work."
    else:
        advice = "--budget allows more."
    more = "than is done by default" if not request.insists else "than was allowed"
    return Verdict.declined(
        f"df/du meets {search.walker.dim} eigenvalues, and a certificate needs more work {more}. {advice}"
    )
