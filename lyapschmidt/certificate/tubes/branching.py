"""Branch and bound over tubes, until each is empty or holds one known solution: step 8 of the argument."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...formulas.intervals import Interval, exactly
from ...nonlinear.roots import Root
from ...plan.work import contraction_cost
from ...search.mesh_solutions import MeshSolutions
from ...support.arrays import Array
from ...support.log import logger
from ...support.progress import Monitor
from ...support.work import Work
from ...symmetry.permutations import Permutation
from .contraction import contracted
from .isolation import Isolated
from .medium import Medium
from .sectors import walls_of
from .tube import Tube

#: A tube is cut in two when a step leaves more than this fraction of its width.
_STALLED = 0.92
#: One more height is held instead if the held heights add less than this fraction of what the free ones add to the
#: width.
_LITTLE_HELD = 0.3
#: Where the errors outweigh the nonlinearity, a tube is stuck once that ratio is below this, since no cut would help.
_STUCK_BELOW = 3.0
#: No more heights than this are held, unless the free ones would be unbounded.
_MOST_HELD = 10
#: A known solution is tried for a tube if its distance from the centre is at most this many times the tube's width.
_NEAR = 3.0
#: Newton's method starts from a narrow tube with no known solution in it, once in this many steps.
_NARROW_STEPS = 3
#: While fewer tubes than this wait, the next is drawn at random, which gives a fair sample of the tree.
_FEW_WAITING = 100
#: The estimate of the remaining work is trusted once this fraction of the allowance is spent.
_TRIAL = 0.15
#: Branch and bound then gives up if the estimate is this many times what is left of the allowance.
_HOPELESS = 6.0
#: Newton's method on the mesh costs about as much as this many steps.
_NEWTON = 5
#: The image of a solution is taken for a known one within this fraction of its norm.
_SAME = 1e-6


@dataclass(frozen=True)
class _Node:
    """A tube that waits, with the number of cuts above it and the number of steps for which it has been narrow."""

    tube: Tube
    walls: Array
    depth: int = 0
    narrow: int = 0


class Branching:
    """The state of branch and bound. Every call is collective.

    Args:
        medium: The equation.
        solutions: The known solutions, to which any new ones are added.
        symmetries: Symmetries of the equation. Only one sector is covered, and the solutions in it are mapped.
        monitor: Where to report.
    """

    def __init__(
        self, medium: Medium, solutions: MeshSolutions, symmetries: Sequence[Permutation], monitor: Monitor
    ) -> None:
        self._medium, self._solutions, self._symmetries, self._monitor = medium, solutions, symmetries, monitor
        self._walls = walls_of(medium.modes, symmetries)
        self._cost = contraction_cost(medium.equation, len(medium.modes))
        self._isolated: dict[int, Isolated] = {}
        self._mapped: set[int] = set()
        self._waiting: list[_Node] = []
        self._rng = np.random.default_rng(0)
        self._steps, self._finished, self._cut = Counter[int](), Counter[int](), Counter[int]()
        """By the depth: the steps taken, the tubes that need no further step, and those of them that were cut."""
        self.closed: list[Tube] = []
        """The tubes that hold no solution but a known one."""
        self.stuck: list[Tube] = []
        """The tubes that cannot be decided, since the errors in the equation are as large as its nonlinearity there."""

    @property
    def steps(self) -> int:
        """The number of contractions so far."""
        return self._steps.total()

    @property
    def tubes(self) -> int:
        """The number of tubes in the tree so far."""
        return self._finished.total() + len(self._waiting)

    @property
    def waiting(self) -> int:
        """The number of tubes for which the work did not suffice."""
        return len(self._waiting)

    @property
    def open(self) -> int:
        """The number of tubes that are not decided."""
        return len(self._waiting) + len(self.stuck)

    @property
    def accounted_for(self) -> list[Isolated]:
        """The solutions that the closed tubes hold, with their images under the symmetries."""
        return [isolated for key, isolated in self._isolated.items() if key in self._mapped]

    def isolated(self, root: Root) -> Isolated:
        """Return what is known of the true solution near a computed one."""
        if id(root) not in self._isolated:
            self._isolated[id(root)] = Isolated(self._medium, root)
        return self._isolated[id(root)]

    def are_distinct(self, solutions: Sequence[Isolated]) -> bool:
        """Say whether any two of these solutions are farther apart than the sum of their errors."""
        space, pairs = self._medium.modes.space, itertools.combinations(solutions, 2)
        return all(space.l2_norms((a.root.v - b.root.v)[None])[0] > a.error + b.error for a, b in pairs)

    def cover(self, tubes: Sequence[Tube], work: Work, most_steps: int | None = None, gives_up: bool = True) -> None:
        """Decide the tubes as far as the work allows. With `gives_up`, stop at the first that is stuck."""
        self._waiting += [_Node(tube, self._walls) for tube in tubes]
        start, allowed, follows = work.spent, work.left, False
        while self._waiting and not (gives_up and self.stuck) and self.steps != most_steps:
            spent, needed = work.spent - start, self.work_left()
            if work.left < self._cost or (spent > _TRIAL * allowed and needed > _HOPELESS * work.left):
                break
            self._monitor("certifying", spent / (spent + needed))
            is_drawn = not follows and len(self._waiting) < _FEW_WAITING
            node = self._waiting.pop(self._rng.integers(len(self._waiting)) if is_drawn else -1)
            rest = self._step(node, work)
            self._waiting += rest[:: self._rng.choice([1, -1])]
            follows = bool(rest)
        logger.info("certificate: %d tubes in %d steps, of which %d are open", self.tubes, self.steps, self.open)

    def work_left(self) -> float:
        """Estimate the work that is still to come, from how often the tubes at each depth have been cut so far."""
        waiting, below, left = Counter(node.depth for node in self._waiting), 0.0, 0.0
        for depth in range(max([*self._steps, *waiting], default=0), -1, -1):
            seen = self._finished[depth]
            below = (self._steps[depth] + 2 * self._cut[depth] * below) / seen if seen else max(below, 1.0)
            left += waiting[depth] * below
        return left * self._cost

    def _step(self, node: _Node, work: Work) -> list[_Node]:
        """Contract a tube, and return what is left of it: nothing, one tube, or two."""
        self._steps[node.depth] += 1
        work.spend(self._cost)
        medium = self._medium
        step = contracted(medium, node.tube, node.walls)
        whole = step.part(step.cells) if step else None
        narrow = node.narrow + 1 if step and step.projection.is_narrow else 0
        if not (step and whole) or (narrow and self._holds_a_known_solution(whole, narrow % _NARROW_STEPS == 0, work)):
            self._finished[node.depth] += 1
            return []
        node, projection = replace(node, tube=whole, narrow=narrow), step.projection
        if step.tube.fresh or whole.width(medium) + whole.distance < _STALLED * (projection.width + step.tube.distance):
            return [node]
        of_held, of_free = step.contributions()
        can_hold = whole.held < min(_MOST_HELD, len(medium.modes))
        errors_dominate = projection.error_floor + medium.steepest * step.off_mesh >= projection.error
        is_stuck = errors_dominate and of_held.sum() <= _STUCK_BELOW * of_free
        if not is_stuck and can_hold and of_held.sum() <= _LITTLE_HELD * of_free:
            return [replace(node, tube=step.holding_more(whole))]
        self._finished[node.depth] += 1
        if is_stuck:
            self.stuck.append(whole)
            return []
        self._cut[node.depth] += 1
        return [replace(node, tube=half, depth=node.depth + 1) for half in step.halves(int(np.argmax(of_held)))]

    def _holds_a_known_solution(self, tube: Tube, seeks: bool, work: Work) -> bool:
        """Say whether a tube has no solution but a known one. With `seeks`, look for a new one if none is in it."""
        medium, width = self._medium, tube.width(self._medium) + tube.distance
        centre = tube.guess @ medium.modes.vectors + tube.tail
        if seeks and not self._nearest(centre, width):
            work.spend(_NEWTON * self._cost)
            self._solutions.add(self._solutions.settle(centre))
        if (root := self._nearest(centre, _NEAR * width)) is None:
            return False
        work.spend(self._cost / 2)
        closes = self._closes(root, tube.values(medium), tube.distance)
        if closes:
            self.closed.append(tube)
        return closes

    def _nearest(self, v: Array, within: float) -> Root | None:
        """Return the known solution that is nearest to a vector, unless it is farther than this in L2."""
        space = self._medium.modes.space
        distances = [float(space.l2_norms((root.v - v)[None])[0]) for root in self._solutions]
        return self._solutions[int(np.argmin(distances))] if min(distances, default=np.inf) <= within else None

    def _closes(self, root: Root, bounds: Interval, distance: float) -> bool:
        """Say whether the only solution within a distance of the bounds is this one. If so, its images are checked."""
        isolated = self.isolated(root)
        if not isolated.is_alone(bounds, distance):
            return False
        if id(root) not in self._mapped:
            self._mapped.add(id(root))
            for symmetry in self._symmetries:
                self._account_for(symmetry(root.v), isolated.error)
        return True

    def _account_for(self, v: Array, error: float) -> None:
        """Show that the solution within an error of a vector is a known one, or make it known."""
        bounds = exactly(self._medium.modes.sites_of(v[None])[0])
        size = float(self._medium.modes.space.l2_norms(v[None])[0])
        root = self._nearest(v, error + _SAME * size) or self._solutions.add(self._solutions.settle(v))
        if root is None or not self._closes(root, bounds, error):
            self._waiting.append(_Node(Tube.around(self._medium, bounds, error), self._walls[:0]))
