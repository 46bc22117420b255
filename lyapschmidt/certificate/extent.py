"""A priori bounds on the roots: a box that holds them all, or else the radius within which to certify.

Section 5 of `docs/explanation/certificate.md` derives the three bounds: from `u_range`, from a line near f, and from
cones.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..discrete.mass import dual_l2_norms
from ..discrete.semilinear import SemilinearEquation, semilinear
from ..fiber.walker import FiberWalker
from ..formulas.coupled import Coupled
from ..formulas.intervals import Interval
from ..search.degree import asymptotic_slopes
from ..support.arrays import Array, lengths
from ..support.parallel import total
from .boxes import OFF_CENTRE, Boxes
from .enclosures import Enclosures
from .inexactness import Inexactness
from .margins import ACCUMULATED_ROUNDING, SAFETY
from .regions import Budget, far_radius

#: Heights count as far out from this many times the scale of the solutions on. Cones are tried if the other bounds
#: allow such heights, and a certificate within a radius reaches that far.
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


def _projections(walker: FiberWalker, values: Interval) -> Boxes:
    """Enclose the integrals of phi_i z, for all functions z with these values at the quadrature points."""
    space = walker.split.space
    phi = space.matrix_free.at_points(walker.split.phi) * np.tile(space.rule.weights, space.components.count)
    sums = total(space.comm, np.array([(phi * values.middle).sum(axis=1), (abs(phi) * values.radius).sum(axis=1)]))
    return Boxes(sums[:1], sums[1:])


def has_finite_range(equation: SemilinearEquation) -> bool:
    """Say whether every unknown has a finite range: the user's, or one from a priori bounds."""
    return equation.f.u_range is not None and bool(np.isfinite(equation.f.u_range).all())


def range_of_v(equation: SemilinearEquation) -> Interval:
    """Return the ends of the range of v at the quadrature points. They are infinite where there is no range."""
    f, space = equation.f, equation.space
    at_points = np.array([np.broadcast_to(z, len(space.rule.weights)) for z in f.lifts])
    ends = (np.reshape(end, (-1, 1)) for end in f.u_range or (-np.inf, np.inf))
    return Interval(*(((end - at_points) / space.scaling.sizes[:, None]).ravel() for end in ends))


def range_box(walker: FiberWalker) -> Boxes | None:
    """Enclose the coordinates t of all v in the range. The result is None unless that is finite."""
    equation = semilinear(walker.equation)
    return _projections(walker, range_of_v(equation)).rounded() if has_finite_range(equation) else None


@dataclass(frozen=True)
class NearLine:
    """The form f = slope v + rest, with a bounded rest. A solution then has (K - slope M) v = load + N(rest)."""

    slope: float
    rest: Interval
    force: float
    """A bound on the L2 norm of that right side."""
    rounding: float
    """A bound on the error of the slope."""

    @classmethod
    def of(cls, equation: SemilinearEquation) -> "NearLine | None":
        """Return that form of one unknown's f, if its formula shows one. Collective."""
        space = equation.space
        if isinstance(f := equation.f, Coupled):
            return None
        q, h = f.f.near_line(Interval(*np.array(f.u_range or (-np.inf, np.inf))))
        at_lift = q * f.lift_values
        h = Interval(h.lo + at_lift, h.hi + at_lift)
        rounding = ACCUMULATED_ROUNDING * max(abs(q), abs(equation.slopes[1]))
        squares = np.sum(np.maximum(h.lo**2, h.hi**2) * space.rule.weights)
        force = np.sqrt(space.comm.allreduce(squares)) + dual_l2_norms(space, equation.load[None])[0]
        force = SAFETY * force + equation.rounding.of_load + rounding * equation.lift_norm
        return cls(q, h, float(force), rounding) if np.isfinite(force) else None

    def distance_from(self, known: Array, beyond: float, epsilon: float) -> float:
        """Bound the slope's distance from a spectrum that is within epsilon of the known values, or beyond a bound."""
        return min(float(abs(known - self.slope).min()), beyond - self.slope) - epsilon - self.rounding


def line_box(walker: FiberWalker, inexactness: Inexactness, least_size: float) -> Boxes | None:
    """Enclose the coordinates t of all solutions, if f is near a line whose slope q is no eigenvalue; or return None.

    A solution then has (Lambda - q) t = Phi' (load + N(rest)).
    """
    equation, split, space = semilinear(walker.equation), walker.split, walker.split.space
    line = NearLine.of(equation)
    if not line or not (distance := line.distance_from(*inexactness.spectrum, inexactness.epsilon)) > 0:
        return None
    of_rest = _projections(walker, line.rest)
    gaps = split.shifted_eigenvalues - line.slope
    error = (inexactness.epsilon + line.rounding) * (line.force / distance + equation.lift_norm)
    centres = (of_rest.centres + space.dofs.gram(equation.load[None], split.phi)) / gaps
    halves = (of_rest.halves + error + equation.rounding.of_load) / abs(gaps)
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


def radius_around(walker: FiberWalker, t: Array) -> float:
    """Return twice the largest norm of the heights that belong to the rows of t, or 0 if there are none."""
    return 2 * float(lengths(walker.heights(t)).max(initial=0.0))


def extent_of_roots(enclosures: Enclosures, radius: float | None, budget: Budget) -> Extent:
    """Return the region to cover. `radius` is the user's limit on the heights."""
    newton, walker = enclosures.newton, enclosures.newton.walker
    limit = np.inf if radius is None else radius
    scaling = walker.split.sqrt_eigenvalues
    boxes = range_box(walker), line_box(walker, enclosures.inexactness, newton.scales.inner)
    box = box_of_all(enclosures, list(filter(None, boxes)), limit / float(lengths(scaling)), budget)
    if box is not None:
        heights = in_heights(walker, box)
        whole = float(lengths(abs(heights.centres) + heights.halves)[0])
        if whole <= _NEARLY_WHOLE * limit:
            return Extent(box, whole)
    reasons = []
    if radius is None:
        known = radius_around(walker, newton.solutions.t)
        radius = float(f"{max(known, _FAR_OUT * newton.scales.inner * scaling[-1]):.2g}")
        why = _why_no_radius(walker, budget.is_spent)
        reasons.append(
            f"Very large solutions could not be ruled out, since {why}. A larger radius (--radius) extends the claim."
        )
    covered = radius + float(lengths(walker.split.origin(walker.equation)))  # t = 0 has the heights of the lift
    return Extent(_cube(covered / scaling), radius, scaling / covered, tuple(reasons))
