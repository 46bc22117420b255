"""An estimate of each solution's discretisation error, by solving again on the uniformly refined mesh."""

import numpy as np

from ..certificate.a_priori import without_unreachable_values
from ..discrete.components import degree_of
from ..fiber.walker import FiberWalker
from ..meshes.background import geometry_element
from ..meshes.refinement import uniformly
from ..plan.engine import split_for, walker_for
from ..plan.plan import Plan
from ..plan.request import Request
from ..records.refined import Refined
from ..records.solutions import SolutionsRecord
from ..search.fiber_search import FiberSearch
from ..search.routes import find_all
from ..support.arguments import RTOL
from ..support.arrays import TINY, Array
from ..support.parallel import extent, numerics
from ..support.progress import Monitor
from ..support.signals import held
from .enrichment import check_memory
from .estimator import relative_distance
from .prolongation import Prolongation

#: A solution within this relative distance of one on the finer mesh may be paired with it, whatever their indices.
_NEAR = 0.5
#: Near a fold or a branch point a solution may move much farther. The two must then have one index, and this |cosine|.
_ALIKE = 0.5
#: In pairing, a change of index counts as much as this relative distance.
_INDEX_COST = 0.3
#: A solution counts as no smaller than this fraction of the lift's oscillation.
_LEAST_SIZE = 0.1


def check_refined(
    solutions: SolutionsRecord, coarse: FiberWalker, asked: Request, like: FiberWalker | None
) -> tuple[list[Refined], list[str]]:
    """Solve on the finer mesh from the prolonged solutions, and estimate their errors by Richardson extrapolation.

    Return a record for each solution, and notes on what else the finer mesh shows. `like` is as for `walker_for`.
    """
    F, space = coarse.solver.F, coarse.split.space
    request = Request(certify=False, max_index=asked.max_index, rtol=max(asked.rtol, RTOL), seed=asked.seed)
    check_memory(F.V, degree := degree_of(F.V), halvings=1)
    with numerics(), held():
        prolongation = Prolongation(F.V, uniformly(F.V.mesh, geometry_element(F.V.mesh).degree))
        finer = prolongation.flat_map(F)
        state = finer.state()
        g = prolongation.source(coarse.source, space)
        walker = walker_for(finer, g, split_for(finer, request, searching=False), like)
        walker.refresh(request.rtol)
        walker = without_unreachable_values(walker, request)
        state = walker.solver.F.state()
        prolonged = [state.unknowns(prolongation.function(s.u, state.space.dofs.blank())) for s in solutions]
        hints = np.array(prolonged).reshape(len(prolonged), state.space.dofs.local_size)
        search = find_all(FiberSearch(walker, Plan.of(walker, request), Monitor(space.comm)), hints)
        partners = _partners(search, hints, [s.morse_index for s in solutions])
        outcome = [Refined(number, True, None, None) for number in range(1, len(solutions) + 1)]
        measures = [search.solutions.measured(root)[1] for root in search.solutions]
        members = _members(solutions, [one.l2_norm for one in measures])
        partners |= {old: alike[0] for old, alike in members.items()}
        for old, new in partners.items():
            fine, norms = search.solutions[new].v, state.space.quadrature.norms
            before, after = space.quadrature.norms(solutions[old].u), norms(walker.equation.function(fine))
            # A member may have moved along its family.
            distances = abs(before - after) if old in members else norms(state.space.dofs.function(hints[old] - fine))
            change = relative_distance(state.space, distances, np.maximum(before, after))
            error = float(change / (1 - 0.5 ** (degree + 1)))
            outcome[old] = Refined(old + 1, False, error, search.solutions[new].morse_index)
    paired = {*partners.values(), *(new for alike in members.values() for new in alike)}
    sought = (new for new, root in enumerate(search.solutions) if search.wants(root) and new not in paired)
    notes = []
    if added := sum(measures[new].in_range for new in sought):
        notes.append(f"The finer mesh has {added} solution{'s' * (added > 1)} that this one lacks.")
    if F.u_range and len(partners) < len(solutions):
        notes.append("A solution that vanished on the finer mesh may only have left u_range: try a wider one.")
    return outcome, notes


def _members(solutions: SolutionsRecord, norms: list[float]) -> dict[int, list[int]]:
    """Map each member of a family to the finer mesh's solutions that have its norm, to within its error."""
    found = {}
    for old, s in enumerate(solutions):
        distances = abs(np.array(norms) - s.l2_norm)
        alike = [int(new) for new in np.argsort(distances) if distances[new] <= 2 * (s.error or 0.0) * s.l2_norm]
        if s.family and alike:
            found[old] = alike
    return found


def _partners(search: FiberSearch, prolonged: Array, indices: list[int]) -> dict[int, int]:
    """Pair the prolonged solutions with the finer mesh's, in `u_range` or not, by a linear assignment problem.

    The result maps the position of each prolonged solution that has a partner to that partner's position.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    if not len(prolonged) or not search.solutions:
        return {}
    equation = search.walker.equation
    space, lift = equation.space, equation.lift
    old, new = space.l2_norms(prolonged)[:, None], np.array([root.size for root in search.solutions])
    distances = np.column_stack([space.l2_norms(prolonged - root.v) for root in search.solutions])
    # Sizes are those of u - lift, so that an offset of u changes nothing. The lift itself moves with the mesh.
    floor = 0.0 if lift is None else np.ptp(extent(space.comm, lift.x.array)) * space.root_volume * _LEAST_SIZE
    relative = distances / (np.maximum(old, new).clip(floor + RTOL * equation.lift_norm) + TINY)
    cosines = (old**2 + new**2 - distances**2) / (2 * old * new + TINY)
    same_index = np.array(indices)[:, None] == [root.morse_index for root in search.solutions]
    possible = (relative <= _NEAR) | (same_index & (abs(cosines) >= _ALIKE))
    costs = np.where(possible, relative + _INDEX_COST * ~same_index, 2 + _INDEX_COST)  # no relative distance exceeds 2
    return {int(i): int(j) for i, j in zip(*linear_sum_assignment(costs)) if possible[i, j]}
