"""Two ways to a certificate that do not cover a large fiber: shooting on an interval, and a smaller fiber."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..discrete.factorisation import can_factorise
from ..formulas.intervals import Interval
from ..records.solutions import CERTIFIED
from ..search.direct import FROM_MODEL, as_zero
from ..search.on_model import SMALL_FIBER
from ..search.search import Search
from ..search.zeros import Zero, seen_by
from ..support.arrays import Array, lengths
from ..support.parallel import anywhere
from ..support.signals import stoppable_on_root
from .enclosures import MOST_ERROR, ONE_SOLUTION
from .evidence import Isolated, Trajectories
from .inexactness import too_small
from .smaller import SmallerFiber
from .verdict import Request, Verdict

#: A listed solution may lie outside its tube by this share of its size.
_LISTED_ERROR = 1e-6

type Certify = Callable[[Search, Request, Interval | None], Verdict]


def may_serve(search: Search, request: Request) -> bool:
    """Whether a shortcut is worth trying, and what both need is there."""
    walker, space = search.walker, search.walker.split.space
    known = not (search.failure or walker.equation.doubt) and np.isfinite(walker.equation.slopes[0])
    wanted = walker.dim > SMALL_FIBER and request.radius is None and request.covers(space, 1)
    return bool(known and wanted and can_factorise(space.dofs, space.dim) and not too_small(walker.split, search.scale))


def by_shooting(search: Search, request: Request) -> Verdict | None:
    """The verdict, if this is a small mesh of an interval and shooting gives a certificate. Collective."""
    space, equation = search.walker.split.space, search.walker.equation
    if space.dim > 1 or space.V.mesh.geometry.dim > 1 or space.V.ufl_element().degree > 1:
        return None
    from ..fiber.coarse import CoarseModel  # SciPy is slow to import
    from .chain import Chain
    from .shooting import Roots, Shooting, Undecided

    model, scale = CoarseModel(equation), equation.scale  # not the walker's, which a subclass may choose
    if not model.exact or (chain := Chain.of(model, equation)) is None:
        return None

    def shoot() -> Roots | None:
        try:
            return Shooting(chain, scale, request.trajectories(space)).roots()
        except Undecided:
            return None

    search.monitor("certifying by shooting")
    if (roots := stoppable_on_root(space.comm, shoot)) is None:
        return None
    zeros, widest = [], ONE_SOLUTION if equation.gap else MOST_ERROR
    for vector, radius in zip(roots.vectors.T, roots.radii):
        size = max(float(abs(vector).max()), scale)
        reach = radius + _LISTED_ERROR * size
        alone = np.sum(abs(roots.vectors.T - vector).max(axis=1) <= 2 * reach) == 1
        if not (alone and radius <= widest * size and (zero := _settled(search, model.on_mesh(vector), reach))):
            return None
        zeros.append(zero)
    evidence = Trajectories(len(roots.radii), [Isolated(z.v, int(index)) for z, index in zip(zeros, roots.indices)])
    return _with_solutions(search, zeros, Verdict(evidence, points=roots.trajectories))


def _settled(search: Search, v: Array, reach: float) -> Zero | None:
    """The solution as the search holds it, if it is regular and within reach of v at every node."""
    walker = search.walker
    settled = walker.settle(v, *FROM_MODEL)
    if settled is None or settled.degenerate:
        return None
    if anywhere(walker.split.space.comm, not (abs(settled.v - v) <= reach).all()):
        return None
    return as_zero(walker, settled)


def on_a_smaller_fiber(search: Search, request: Request, certify: Certify) -> Verdict | None:
    """The verdict, if there is such a fiber and `certify` gives a certificate on it. Collective."""
    space = search.walker.split.space
    if not request.covers(space, SMALL_FIBER):
        return None
    smaller = SmallerFiber(search.walker, search.monitor)
    if (walker := smaller.walker()) is None or not request.covers(space, walker.dim):
        return None
    other = Search(walker, search.monitor.as_stage("certifying on a smaller fiber", None))
    other.run(1.0, np.array([zero.v for zero in search.zeros]).reshape(-1, space.dofs.local_size), True)
    if (verdict := certify(other, request, smaller.values)).completeness != CERTIFIED:
        return None
    shared = [zero for zero in other.zeros if smaller.is_between_the_barriers(zero.v)]
    zeros = [seen_by(search.walker, replace(z, size=float(space.l2_norms(z.v[None])[0]))) for z in shared]
    return _with_solutions(search, zeros, verdict)


def _with_solutions(search: Search, zeros: list[Zero], verdict: Verdict) -> Verdict | None:
    """Put the certified solutions in the place of the search's, unless that would lose one."""
    walker = search.walker

    def in_range(zero: Zero) -> bool:
        return zero.measured(walker.equation)[1].in_range

    inside, outside = list(filter(in_range, zeros)), [zero for zero in search.zeros if not in_range(zero)]

    def is_kept(old: Zero) -> bool:
        distances = (walker.split.space.l2_norms((old.v - new.v)[None])[0] - new.blur for new in inside)
        return any(distance <= old.blur + _LISTED_ERROR * old.size for distance in distances)

    if not all(map(is_kept, filter(in_range, search.zeros))):
        return None
    search.zeros[:] = [*outside, *inside]
    radius = 2 * max((float(lengths(walker.heights(zero.t))) for zero in inside), default=0.0)
    return replace(verdict, reasons=(), radius=radius, boxes=[])
