"""Two ways to a certificate that do not cover a large fiber: shooting on an interval, and a smaller fiber."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..discrete.measures import MOST_ERROR
from ..discrete.semilinear import semilinear
from ..fiber.walker import FiberWalker
from ..nonlinear.roots import ERROR_MARGIN, Root
from ..plan.plan import Plan
from ..plan.request import SMALL_FIBER
from ..records.solutions import CERTIFIED
from ..search.fiber_search import FiberSearch
from ..search.routes import find_all
from ..support.signals import stoppable_on_root
from ..support.work import Work
from .evidence import Trajectories
from .extent import radius_around
from .margins import ONE_SOLUTION, WIDEST_ENCLOSURE
from .smaller import smaller_fiber
from .verdict import Verdict

#: The nominal seconds of a trajectory, for each quadrature point.
_SHOT = 7e-7
#: Shooting takes no more nominal seconds than this. That leaves most of the allowance of certify=True for tubes, but
#: is more than the whole of the default one.
_MOST_FOR_SHOOTING = 50.0

type Certify = Callable[[FiberSearch], Verdict]


def _is_plain(search: FiberSearch) -> bool:
    """Say whether there is one unknown, with linear boundary conditions and the usual mass."""
    return search.walker.split.space.is_simple and search.walker.equation.mass is None


def by_shooting(search: FiberSearch, work: Work) -> Verdict | None:
    """Return the verdict, if this is a small mesh of an interval and shooting gives a certificate. Collective."""
    space, equation = search.walker.split.space, semilinear(search.walker.equation)
    if space.V.mesh.geometry.dim > 1 or space.degree > 1 or not _is_plain(search):
        return None
    from ..fiber.coarse import CoarseModel  # SciPy is slow to import
    from .chain import Chain
    from .shooting import Roots, Shooting, Undecided

    model, scale = CoarseModel(equation), equation.scale
    chain = Chain.of(model, equation) if model.exact else None
    if chain is None:
        return None

    cost = _SHOT * space.quadrature.size

    def shoot() -> tuple[Roots | None, int]:
        shooting = Shooting(chain, scale, search.plan.request.budget or int(min(work.left, _MOST_FOR_SHOOTING) / cost))
        try:
            return shooting.roots(), shooting.count
        except Undecided:
            return None, shooting.count

    search.monitor("certifying by shooting")
    roots, trajectories = stoppable_on_root(space.comm, shoot)
    work.spend(cost * trajectories)
    if roots is None:
        return None
    widest = ONE_SOLUTION if equation.gap else WIDEST_ENCLOSURE
    solutions = []
    for vector, radius in zip(roots.vectors.T, roots.radii):
        size = max(float(abs(vector).max()), scale)
        allowed = radius + MOST_ERROR * size
        alone = np.sum(abs(roots.vectors.T - vector).max(axis=1) <= 2 * allowed) == 1
        if not (alone and radius <= widest * size):
            return None
        v = model.on_mesh(vector)
        root = search.solutions.settle(v)
        if root is None or root.degenerate or not space.dofs.largest(root.v - v) <= allowed:
            return None
        solutions.append(root)
    isolated = [replace(root, morse_index=int(index)) for root, index in zip(solutions, roots.indices)]
    verdict = Verdict(Trajectories(len(roots.radii), isolated), points=trajectories)
    return _with_solutions(search, solutions, verdict)


def on_a_smaller_fiber(search: FiberSearch, certify: Certify, like: FiberWalker | None) -> Verdict | None:
    """Return the verdict, if there is a `smaller_fiber` and `certify` gives a certificate on it. Collective."""
    space = search.walker.split.space
    request = replace(search.plan.request, effort=1.0, max_index=None)
    if not (request.covers(space, SMALL_FIBER) and _is_plain(search)):
        return None
    walker = smaller_fiber(search.walker, like)
    if walker is None or not request.covers(space, walker.dim):
        return None
    monitor = search.monitor.as_stage("certifying on a smaller fiber", None)
    other = FiberSearch(walker, Plan.of(walker, request), monitor)
    find_all(other, np.vstack([space.dofs.zeros()[:0], *(root.v for root in search.solutions)]))
    verdict = certify(other)
    if verdict.completeness != CERTIFIED:
        return None
    unweighted = [replace(root, size=float(space.l2_norms(root.v[None])[0])) for root in other.solutions]
    return _with_solutions(search, unweighted, verdict)


def _with_solutions(search: FiberSearch, certified: list[Root], verdict: Verdict) -> Verdict | None:
    """Put the certified solutions in the place of the search's, unless that would lose one."""
    old = search.solutions
    new = old.replaced(filter(old.in_range, certified))
    for root in filter(old.in_range, old):
        if not new.find(replace(root, error=root.error + MOST_ERROR * root.size / ERROR_MARGIN)):
            return None
    search.solutions = old.replaced([*(root for root in old if not old.in_range(root)), *new])
    return replace(verdict, reasons=(), radius=radius_around(search.walker, new.t), boxes=[])
