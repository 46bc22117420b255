"""The argument on one mesh for a large fiber. The tubes that are not empty go on to the next mesh."""

from dataclasses import replace

from ..certificate.extent import has_finite_range
from ..certificate.inexactness import too_small
from ..certificate.tubes.branching import Branching
from ..certificate.tubes.modes import LowModes, highest_mode
from ..certificate.tubes.tube import Tube
from ..decomposition.split import IDecomposition
from ..discrete.spectrum import count_below
from ..fiber.walker import FiberWalker
from ..plan.engine import walker_for
from ..plan.request import SMALL_FIBER, Request
from ..search.mesh_solutions import MeshSolutions
from ..support.progress import Monitor
from ..symmetry.permutations import Permutation, permutations_of
from .attempt import NEAR_A_FOLD, NOT_ISOLATED, TOO_SMALL, Attempt, cross_check
from .distance import check_resolved
from .level import Level
from .scope import NotCovered, TooCoarse
from .tubes import CellMedium, Leftovers

#: The whole range is covered on the first mesh on which tau L is below this.
_RESOLVED = 0.03


def suits_tubes(level: Level) -> bool:
    """Say whether the range is finite and the fiber large, with slopes that need not too many modes. Collective."""
    space, (a, b) = level.space, level.equation.slopes
    if not has_finite_range(level.equation) or highest_mode(space, (a, b)) is None:
        return False
    return count_below(space, b) - count_below(space, a) > SMALL_FIBER


def _symmetries(level: Level) -> list[Permutation]:
    """Return the symmetries of the mesh's equation, if nothing that the mesh cannot see could break them."""
    model, boundary = level.model, level.model.boundary
    has_data = boundary.has_flux or boundary.has_robin or boundary.values.lo < boundary.values.hi
    is_plain = model.coefficients.is_uniform and not (level.cells.depends_on_x or level.space.operator.periodic)
    return permutations_of(level.equation, signs=False) if is_plain and not (boundary.is_mixed or has_data) else []


class ByTubes:
    """Branch and bound over tubes, from mesh to mesh. Every call is collective."""

    def __init__(self, like: FiberWalker | None, request: Request) -> None:
        self._like, self._request = like, request
        self._work = request.work()
        self.leftovers: Leftovers | None = None
        """The tubes that the last mesh could not show to be empty."""
        self._distortion = 1.0

    def attempt(self, level: Level, monitor: Monitor) -> Attempt:
        """Decide the tubes that are left on another mesh, and return the solutions if each tube holds just one."""
        space, equation, F = level.space, level.equation, level.model.F
        if self.leftovers is None:
            check_resolved(level.forces.tau, level.steepest, _RESOLVED)
        if (upper := highest_mode(space, equation.slopes)) is None:  # a coarser mesh may have had few enough
            raise NotCovered("The slopes of f call for too many eigenfunctions. A narrower u_range would help.")
        medium = CellMedium(level.forces, LowModes(space, upper))
        split = IDecomposition.lowest(F, 1)
        if too_small(split, equation.scale * space.root_volume):
            raise NotCovered(TOO_SMALL)
        roots = MeshSolutions(walker_for(F, level.model.source, split, self._like).on(equation))
        symmetries = [] if self.leftovers is not None else _symmetries(level)
        branching = Branching(medium, roots, symmetries, monitor)
        distortion = level.model.coefficients.distortion
        heavier = distortion * self._distortion
        tubes = [Tube.of_range(medium)] if self.leftovers is None else self.leftovers.tubes(medium, heavier)
        branching.cover(tubes, self._work, self._request.budget, gives_up=False)
        if branching.waiting:
            raise NotCovered(
                "The certificate needs more work than was allowed. A narrower u_range would help, and a budget of "
                "steps (--budget) lifts the limit on the work."
            )
        self.leftovers = Leftovers(medium, branching.closed + branching.stuck, symmetries)
        self._distortion = distortion
        if branching.stuck:
            raise TooCoarse(NOT_ISOLATED if len(roots) else NEAR_A_FOLD)
        return _Closed(level, roots, branching)


class _Closed(Attempt):
    """An attempt whose tubes have all been decided."""

    def __init__(self, level: Level, roots: MeshSolutions, branching: Branching) -> None:
        self.level, self._roots = level, roots
        self._isolated = isolated = branching.accounted_for
        if not branching.are_distinct(isolated):
            raise TooCoarse(NOT_ISOLATED)
        self.solutions = self.those_in_range([one.root for one in isolated], [one.error for one in isolated])

    def exclude_the_rest(self) -> None:
        indexed = [replace(one.root, morse_index=one.morse_index) for one in self._isolated]
        cross_check(self._roots, [one.root for one in self._isolated], indexed)
