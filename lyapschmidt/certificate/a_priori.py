"""A priori bounds on the values of solutions, by an energy estimate: the equation is tested with v = u - lift.

The estimate excludes values at which f(x, u) v is very negative, which is where df/du is far below 0. Section 5 of
`docs/explanation/certificate.md` derives it.
"""

import numpy as np

from ..discrete.mass import dual_l2_bounds
from ..discrete.semilinear import SemilinearEquation
from ..fiber.walker import FiberWalker
from ..flat_map.ranges import narrowed
from ..flat_map.systems import NO_BOUND
from ..formulas import intervals as iv
from ..formulas import tails
from ..formulas.coupled import Coupled
from ..formulas.intervals import Interval
from ..formulas.slopes import FAR
from ..plan.engine import split_for, walker_for
from ..plan.request import Request
from ..support.arrays import Array
from ..support.parallel import extent
from .a_priori_systems import a_priori_box
from .margins import EIGENVALUE_SAFETY

#: The edges of the intervals in u move away from the values of the lift in a geometric sequence with this ratio.
_GROWTH = 1.02
#: The number of evenly spaced edges between the least and the greatest value of the lift.
_EDGES_ON_LIFT = 200
#: The fractions theta of v'Kv that absorb f, while the rest absorbs the load. Each theta gives a bound of its own.
_THETAS = 0.0, 0.5, 0.95
#: The tolerance of the solve for the load's H^-1 norm. Its residual is bounded crudely, and must be negligible even so.
_LOAD_TOLERANCE = 1e-10


def edges_around(lo: float, hi: float, lift: Interval) -> Array:
    """Return the edges of intervals in u that cover [lo, hi], and widen with their distance from the lift's values."""
    count = int(2 * np.log(FAR) / np.log(_GROWTH))
    distances = np.geomspace(1 / FAR, FAR, count)
    between = np.linspace(lift.lo, lift.hi, _EDGES_ON_LIFT)
    edges = np.concatenate([[lo, hi], lift.lo - distances, between, lift.hi + distances])
    return np.unique(np.clip(edges, lo, hi)).astype(np.longdouble)


def _psi_bounds(equation: SemilinearEquation, edges: Array, lift: Interval, slope: float) -> Array:
    """Bound psi = (f(x, u) - slope v) v from above, for all x and for u between each two neighbouring edges.

    The first and the last edge may be infinite.
    """
    f = equation.scalar_f.f
    spans = [Interval(*extent(equation.space.comm, field)) for field in f.varying]
    minus_lift, minus_slope = iv.negative(lift), iv.exactly(np.float64(-slope))
    u = Interval(edges[:-1], edges[1:])
    v = iv.add(u, minus_lift)
    psi = iv.multiply(iv.add(f.enclosure(u, spans), iv.multiply(v, minus_slope)), v).hi
    for box, start in ((0, edges[1]), (-1, edges[-2])):
        if np.isinf(edges[box]):
            far_u = tails.ray(start)
            far_v = tails.add(far_u, tails.steady(minus_lift))
            linear = tails.multiply(far_v, tails.steady(minus_slope))
            psi[box] = tails.multiply(tails.add(f.on_tail(far_u, spans), linear), far_v).range.hi
    return np.nan_to_num(psi, nan=np.inf, posinf=np.inf)


def _squared_load(equation: SemilinearEquation, first_eigenvalue: float) -> float:
    """Bound b'K^-1 b from above, for the load b. It equals (b + rho)'z + rho'K^-1 rho for any z and rho = b - K z."""
    space, load = equation.space, equation.load[None]
    z = equation.poisson.solve(load, _LOAD_TOLERANCE)
    residual = load - space.stiffness(z)
    square = space.dofs.dots(load + residual, z)[0] + dual_l2_bounds(space, residual)[0] ** 2 / first_eigenvalue
    return float(np.sqrt(abs(square)) + equation.rounding.of_load / np.sqrt(first_eigenvalue)) ** 2


def a_priori_range(equation: SemilinearEquation, first_eigenvalue: float) -> tuple[float, float]:
    """Return an interval that holds the values of every solution in `u_range` at the quadrature points. Collective."""
    f, space = equation.scalar_f, equation.space
    lift = Interval(0.0, 0.0) if f.lift is None else Interval(*extent(space.comm, f.lift))
    edges = edges_around(*f.u_range or (-np.inf, np.inf), lift)
    least_weight = extent(space.comm, space.rule.weights)[0]
    possible = np.ones(len(edges) - 1, dtype=bool)
    load = _squared_load(equation, first_eigenvalue)
    for theta in _THETAS:
        psi = _psi_bounds(equation, edges, lift, theta * first_eigenvalue / EIGENVALUE_SAFETY)
        supply = max(psi.max(), 0.0) * space.rule.volume + load / (4 * (1 - theta))
        possible &= ~(least_weight * psi + EIGENVALUE_SAFETY * supply < 0)
    boxes = np.flatnonzero(possible) if possible.any() else np.arange(len(possible))
    return float(edges[boxes[0]]), float(edges[boxes[-1] + 1])


def _within_a_priori_box(walker: FiberWalker, equation: SemilinearEquation, request: Request) -> FiberWalker:
    """Return a walker for the box that holds all the solutions of a system, if that gives it a fiber."""
    F, first = walker.solver.F, walker.split.modes.values[0]
    if equation.caveat != NO_BOUND or request.certify is False:
        return walker
    load = _squared_load(equation, first)
    boxes = (
        a_priori_box(equation, theta * first / EIGENVALUE_SAFETY, load / (4 * (1 - theta))) for theta in _THETAS[1:]
    )
    if (box := next(filter(None, boxes), None)) is None or not (F := F.within(box)).state().slopes.are_known:
        return walker
    narrower = walker_for(F, walker.source.given, split_for(F, request), walker)
    narrower.refresh(equation.rtol)
    return narrower


def without_unreachable_values(walker: FiberWalker, request: Request) -> FiberWalker:
    """Return a copy of the walker with f cut off at the a priori bounds, if that more than halves a steep lower slope.

    Otherwise the walker itself is returned. Both have the same solutions in `u_range`.
    """
    equation = walker.equation
    if isinstance(equation, SemilinearEquation) and isinstance(equation.f, Coupled):
        return _within_a_priori_box(walker, equation, request)
    if not (isinstance(equation, SemilinearEquation) and walker.dim and walker.flat and walker.band.steep):
        return walker
    if equation.u_range is None and np.isfinite(equation.slopes[0]):
        return walker
    lo, hi = a_priori_range(equation, walker.split.modes.values[0])
    milder = narrowed(equation, (lo, hi)) if lo < hi else equation
    return walker.on(milder) if milder.slopes[0] > equation.slopes[0] / 2 else walker
