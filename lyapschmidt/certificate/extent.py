"""A priori bounds on the roots: a box that holds them all, or else the radius within which to certify.

Section 5 of `docs/explanation/certificate.md` derives the three bounds: from `u_range`, from a line near f, and from
cones.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..discrete.mass import dual_l2_norms
from ..discrete.semilinear import semilinear
from ..fiber.walker import FiberWalker
from ..formulas.coupled import Coupled
from ..formulas.intervals import Interval
from ..search.degree import asymptotic_slopes
from ..support.arrays import Array, lengths
from ..support.parallel import total
from .boxes import OFF_CENTRE, Boxes
from .enclosures import Enclosures
from .inexactness import Inexactness
from .margins import ACCUMULATED_ROUNDING
from .regions import Budget, far_radius

#: This many times the scale of the solutions is far out. A radius is also sought if `u_range` allows such heights, and
#: the certificate goes out that far if no radius holds all solutions.
_FAR_OUT = 30.0
#: A box that exceeds the user's radius by less than this factor is covered whole.
_NEARLY_WHOLE = 1.1
#: f(x, u)/u is taken to have limits if their enclosures are narrower than this fraction of their size.
_SHARP = 1e-6
#: No half-width of a `line_box` is below this fraction of its distance from the origin, or of the inner scale.
_THINNEST = 1e-3


@dataclass(frozen=True)
class Extent:
    """The region to cover, in the coordinates t."""

    box: Boxes
    radius: float
    """The norm, in the paper's heights, beyond which there is no solution or no claim."""
    ellipsoid: Array | None = None
    """If the box does not hold all solutions, the claim is for |ellipsoid * t| <= 1."""
    reasons: tuple[str, ...] = ()


def _off_centre(box: Boxes) -> Boxes:
    return Boxes(box.centres + OFF_CENTRE * box.halves, (1 + OFF_CENTRE) * box.halves).rounded()


def _cube(radii: Array) -> Boxes:
    return _off_centre(Boxes(0 * radii[None], radii[None]))


def _coefficients(walker: FiberWalker, values: Interval) -> Boxes:
    """Enclose the integrals of phi_i z, for all functions z with these values at the quadrature points."""
    space = walker.split.space
    phi = space.matrix_free.at_points(walker.split.phi) * np.tile(space.rule.weights, space.components.count)
    middle, half = values.lo / 2 + values.hi / 2, values.hi / 2 - values.lo / 2
    sums = total(space.comm, np.array([(phi * middle).sum(axis=1), (abs(phi) * half).sum(axis=1)]))
    return Boxes(sums[:1], sums[1:])


def range_box(walker: FiberWalker, values: Interval | None) -> Boxes | None:
    """Enclose the coordinates t of all v with these values at the quadrature points.

    Without `values`, u = lift + v ranges over `u_range`. The result is None unless that is finite.
    """
    if values is not None:
        return _off_centre(_coefficients(walker, values))
    f = semilinear(walker.equation).f
    if f.u_range is None or not np.isfinite(f.u_range).all():
        return None
    if isinstance(f, Coupled):
        lifts = np.array([np.broadcast_to(z, len(walker.split.space.rule.weights)) for z in f.lift])
        ends = (((end[:, None] - lifts) / f.scaling.sizes[:, None]).ravel() for end in f.u_range)
        return _coefficients(walker, Interval(*ends)).rounded()
    lift = 0.0 if f.lift is None else f.lift
    return _coefficients(walker, Interval(f.u_range[0] - lift, f.u_range[1] - lift)).rounded()


def line_box(walker: FiberWalker, inexactness: Inexactness, least_size: float) -> Boxes | None:
    """Enclose the coordinates t of all solutions, if f = q u + h with h bounded and q no eigenvalue; or return None.

    A solution then has (Lambda - q) t = Phi' (g + h).
    """
    equation, split, space = semilinear(walker.equation), walker.split, walker.split.space
    if isinstance(f := equation.f, Coupled):
        return None
    q, h = f.f.near_line(Interval(*np.array(f.u_range or (-np.inf, np.inf))))
    at_lift = 0.0 if f.lift is None else q * f.lift
    h = Interval(h.lo + at_lift, h.hi + at_lift)
    rounding = ACCUMULATED_ROUNDING * max(abs(q), abs(equation.slopes[1]))
    distance = inexactness.distance_to_spectrum(q) - rounding
    squares = np.sum(np.maximum(h.lo**2, h.hi**2) * space.rule.weights)
    force = np.sqrt(space.comm.allreduce(squares)) + dual_l2_norms(space, equation.load[None])[0]
    force += equation.rounding.of_load
    if not (np.isfinite(force) and distance > 0):
        return None
    of_h = _coefficients(walker, h)
    gaps = split.shifted_eigenvalues - q
    error = (inexactness.epsilon + rounding) * (force / distance + equation.lift_norm) + equation.rounding.of_load
    centres = (of_h.centres + space.dofs.gram(equation.load[None], split.phi)) / gaps
    halves = (of_h.halves + error) / abs(gaps)
    return _off_centre(Boxes(centres, np.maximum(halves, _THINNEST * max(least_size, lengths(centres)[0]))))


def box_of_all(enclosures: Enclosures, boxes: list[Boxes], largest: float, budget: Budget) -> Boxes | None:
    """Return a box that holds every root, or None. Each of `boxes` holds them all, and so does a far radius.

    With no boxes, a radius is sought up to `largest`. With some, only one that is far smaller than they are.
    """
    newton = enclosures.newton
    known = 2 * float(abs(newton.solutions.t).max(initial=0.0))
    start = max(known, newton.scales.inner if boxes else newton.scales.outer)
    if boxes:
        largest = min(float(box.halves.min()) for box in boxes) / _FAR_OUT
    far = far_radius(enclosures, start, largest, budget) if not boxes or start < largest else None
    if far is not None:
        boxes = [*boxes, _cube(np.full(newton.walker.dim, far))]
    return functools.reduce(_smaller, boxes) if boxes else None


def _smaller(a: Boxes, b: Boxes) -> Boxes:
    """Return whichever has the least volume of two boxes and their rounded intersection."""
    return min(a, b, a.meet(b).rounded(), key=lambda box: np.log(box.halves).sum())


def _why_no_radius(walker: FiberWalker, spent: bool) -> str:
    limits = asymptotic_slopes(walker)
    if spent:
        return "the budget was spent in trying"
    if not np.isfinite(limits).all() or np.ptp(limits, axis=1).max() > _SHARP * abs(limits).max():
        return "f(x, u)/u has no limits as u -> +-inf that keep the problem away from resonance"
    low, high = walker.split.space.unshifted(limits[:, 0])
    return f"the problem is at resonance for the limits {low:.6g} and {high:.6g} of f(x, u)/u"


def in_heights(walker: FiberWalker, boxes: Boxes) -> Boxes:
    """Convert boxes from the coordinates t to the paper's heights."""
    return Boxes(walker.heights(boxes.centres), boxes.halves * walker.split.sqrt_eigenvalues)


def extent_of_roots(enclosures: Enclosures, radius: float | None, budget: Budget, values: Interval | None) -> Extent:
    """Return the region to cover. `radius` is the user's limit on the heights, and `values` are as for `range_box`."""
    newton, walker = enclosures.newton, enclosures.newton.walker
    limit = np.inf if radius is None else radius
    scaling = walker.split.sqrt_eigenvalues
    boxes = range_box(walker, values), line_box(walker, enclosures.inexactness, newton.scales.inner)
    box = box_of_all(enclosures, list(filter(None, boxes)), limit / float(lengths(scaling)), budget)
    if box is not None:
        heights = in_heights(walker, box)
        whole = float(lengths(abs(heights.centres) + heights.halves)[0])
        if whole <= _NEARLY_WHOLE * limit:
            return Extent(box, whole)
    reasons = []
    if radius is None:
        known = 2 * lengths(walker.heights(newton.solutions.t)).max(initial=0)
        radius = float(f"{max(known, _FAR_OUT * newton.scales.inner * scaling[-1]):.2g}")
        why = _why_no_radius(walker, budget.points <= 0)
        reasons.append(
            f"Very large solutions could not be ruled out, since {why}. A larger radius (--radius) extends the claim."
        )
    covered = radius + float(lengths(walker.split.origin(walker.equation)))  # t = 0 has the heights of the lift
    return Extent(_cube(covered / scaling), radius, scaling / covered, tuple(reasons))
