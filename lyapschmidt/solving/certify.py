"""Whether the solutions found are all that there are, and in what sense."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, lengths
from ..discrete.space import Space
from ..errors import ConvergenceError
from ..monitor import Monitor
from ..parallel import total
from ..reduced.certificate import Budget, exclude, far_radius
from ..reduced.cover import UNDECIDED, Boxes, Cover, merged
from ..reduction.bounds import Enclosures
from ..reduction.degree import asymptotic_slopes
from ..reduction.finder import Finder
from ..solutions import CERTIFIED, UNCERTIFIED, WITHIN_RADIUS, Region

#: The work of a certificate, in fiber points times quadrature points: unasked, and when insisted on.
_MODEST_WORK, _INSISTENT_WORK = 2e7, 3e8
#: The fixed cost of a fiber point, in quadrature points.
_OVERHEAD = 2500
_MOST_REGIONS = 6


@dataclass(frozen=True)
class Verdict:
    """What was shown. Heights and the radius are the paper's."""

    completeness: str
    reasons: tuple[str, ...] = ()
    radius: float | None = None
    undecided: tuple[Region, ...] = ()
    points: int = 0
    radius_points: int = 0
    boxes: list[tuple[int, Boxes]] = field(default_factory=list)


def default_budget(space: Space, insist: bool) -> int:
    """The fiber points that a certificate may take on this mesh."""
    points = int((_INSISTENT_WORK if insist else _MODEST_WORK) / (space.quadrature.size + _OVERHEAD))
    return int(np.clip(points, 2000, 20_000)) if insist else min(points, 2500)


def within_reach(dim: int, budget: int) -> bool:
    """Whether a typical fiber of this dimension can be covered with this many points."""
    return 40 * 5 ** (dim - 1) <= budget and dim <= 3


def _range_box(finder: Finder) -> Boxes:
    """The heights of all functions whose values at the quadrature points lie in `u_range`."""
    f, splitting = finder.zeros.fiber.equation.f, finder.zeros.fiber.splitting
    assert f.u_range is not None
    (lo, hi), quadrature = f.u_range, splitting.space.quadrature
    phi = quadrature.all_values(splitting.phi) * quadrature.weights
    middle = (lo + hi) / 2 - (0.0 if f.lift is None else f.lift)
    sums = total(quadrature.comm, np.array([(phi * middle).sum(axis=1), abs(phi).sum(axis=1)]))
    return Boxes(sums[:1], 1.001 * (hi - lo) / 2 * sums[1:])


def _why_no_radius(finder: Finder, spent: bool) -> str:
    limits = asymptotic_slopes(finder.zeros.fiber)
    if spent:
        return "the budget was spent on it"
    if not np.isfinite(limits).all() or np.ptp(limits, axis=1).max() > 1e-6 * abs(limits).max():
        return "f(x, u)/u has no limits as u -> +-inf that keep the problem away from resonance"
    return f"the problem is at resonance for the limits {limits[0, 0]:.6g} and {limits[1, 0]:.6g} of f(x, u)/u"


def certify_fiber(finder: Finder, radius: float | None, points: int, monitor: Monitor) -> Verdict:
    """Cover the heights, adding to the finder's zeros any that it missed."""
    fiber, scales = finder.zeros.fiber, finder.scales
    roots, dim = np.sqrt(fiber.splitting.values), fiber.dim
    try:
        enclosures = Enclosures(finder.zeros)
    except ConvergenceError as error:
        return Verdict(UNCERTIFIED, (f"No certificate was tried: {error}.",))
    reasons: list[str] = []
    finder.zeros.allowance = np.inf  # the budget of points governs from here on
    budget = Budget(points // 2, lambda share: monitor("bounding the far field", share))
    largest = float(abs(finder.zeros.t).max(initial=0.0))
    finder.train(2 * max(largest, scales.inner), 4 + 4 * dim)
    if fiber.equation.f.u_range is not None:
        region: Boxes | None = _range_box(finder)
    else:
        # Lopsided, so that no face of a box falls on a plane of symmetry, where zeros gather.
        start = max(2 * largest, scales.outer)
        far = far_radius(enclosures, start, np.inf if radius is None else radius / float(lengths(roots)), budget)
        region = None if far is None else Boxes(np.full((1, dim), 0.01 * far), np.full((1, dim), 1.01 * far))
        if far is None and radius is None:
            why = _why_no_radius(finder, budget.points <= 0)
            radius = float(
                f"{max(2 * lengths(finder.zeros.t * roots).max(initial=0), 30 * scales.inner * roots[-1]):.2g}"
            )
            reasons.append(f"No radius could be shown to hold all solutions, since {why}. Set radius to look farther.")
    whole = None if region is None else float(lengths((abs(region.centres) + region.halves) * roots)[0])
    ellipsoid = None
    if region is None or (radius is not None and whole is not None and whole > 1.1 * radius):
        assert radius is not None
        ellipsoid, region = roots / radius, Boxes((0.01 * radius / roots)[None], (1.01 * radius / roots)[None])

    radius_points, cover = enclosures.count, Cover(enclosures.sector, region)
    budget = Budget(points - radius_points, lambda share: monitor("certifying", share))
    exclude(enclosures, cover, ellipsoid, budget)
    undecided = _undecided(enclosures, cover, roots, ellipsoid)
    if len(cover.open):
        spent = f"The budget of {points} fiber points ran out; --certify or a larger --budget goes further."
        reasons.append(spent if budget.points <= 0 else "The cover grew to more boxes than can be kept.")
    return Verdict(
        UNCERTIFIED if undecided else CERTIFIED if ellipsoid is None else WITHIN_RADIUS,
        tuple(reasons),
        whole if ellipsoid is None else radius,
        undecided,
        enclosures.count - radius_points,
        radius_points,
        [
            (reason, Boxes(boxes.centres * roots, boxes.halves * roots))
            for reason, boxes in [*cover.closed, (UNDECIDED, cover.stuck), (UNDECIDED, cover.open)]
            if dim <= 2 and len(boxes)
        ],
    )


def _undecided(enclosures: Enclosures, cover: Cover, roots: Array, ellipsoid: Array | None) -> tuple[Region, ...]:
    balls = enclosures.balls()
    doubtful = balls[~balls.isolated & (True if ellipsoid is None else lengths(balls.centres * ellipsoid) <= 1)]
    around = Boxes(doubtful.centres, np.repeat(doubtful.radii[:, None], len(roots), axis=1))
    boxes = merged(Boxes.joined([cover.open, cover.stuck, around]), _MOST_REGIONS)
    regions = []
    for centre, half in zip(boxes.centres, boxes.halves):
        inside = int((abs(doubtful.centres - centre) <= half).all(axis=1).sum())
        unfinished = (abs(cover.open.centres - centre) <= half).all(axis=1).any()
        if inside > 1 or (inside and unfinished):
            cause = "the solutions here are degenerate or nearly so, and may form a continuum, as under a symmetry"
        elif inside:
            cause = (
                "the solution here could not be shown to be the only one: it is at or near a fold, or on a kink of f"
            )
        elif unfinished:
            cause = "the budget ran out before this region was decided"
        else:
            cause = "the equation holds here to within rounding, as it does at a fold or along a continuum"
        regions.append(Region((centre - half) * roots, (centre + half) * roots, cause))
    return tuple(regions)
