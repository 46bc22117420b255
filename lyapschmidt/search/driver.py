"""The search driver: it runs strategies in turn, and hands on each new root.

A *strategy* is a generator function that takes the search. It adds roots to `search.solutions`, most often through
`search.attempt`, and yields after each piece of work. Only there does the driver look at what is new, and at the
budget.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..nonlinear.newton import Iterate
from ..nonlinear.roots import DEGENERATE_RADIUS, Root, classified, converge
from ..support.arrays import Array
from ..support.log import logger
from .box import Box
from .solution_set import MOST_COPIES, SolutionSet

#: For an effort of 1: the most work on a system in nominal seconds, and the most roots.
_MOST_WORK, _MOST_ROOTS = 25.0, 1000
#: Newton's steps from a good start, and the bound on each, relative to the iterate.
STEPS, STEP_BOUND = 25, 0.3
#: A vector that leaves the range by less than this fraction of its size may be near a solution within. One that leaves
#: it by the second is far out.
NEARLY_INSIDE, FAR_OUT = 0.1, 0.2
#: A run is given up once it has been far out for this many steps in a row.
_STEPS_OUT = 4
#: A vector within this fraction of its own length of a known root is heading there, or is that root's image.
_NEAR = 0.05
#: Two images that differ by less than this fraction are one start. Just past a pitchfork, they may differ little more.
_SAME_IMAGE = 1e-6
#: Two directions are taken for one if their cosine is above this, and if the equation agrees along them to the second
#: fraction, at these multiples of the size of their base.
_PARALLEL, _SAME_PROBE, _PROBED = 0.98, 0.1, (1.0, 30.0)

type Strategy = Callable[[Any], Iterator[None]]


class Search:
    """Runs strategies that share one set of solutions.

    Args:
        solutions: Where the roots go.
        effort: Multiplies the work.
        max_index: The highest Morse index of interest, or None for all.
        seed: That of `rng`, from which all random starts are drawn.
    """

    def __init__(
        self, solutions: SolutionSet, effort: float = 1.0, max_index: int | None = None, seed: int = 0
    ) -> None:
        self.solutions = solutions
        self.effort = effort
        self.max_index = max_index
        self.rng = np.random.default_rng(seed)
        self.ending = ""
        """Why the search stopped, as the end of a sentence."""
        self.report: Callable[[float], None] = lambda fraction: None
        """A strategy that knows about how far it has come calls this."""

    def wants(self, root: Root, margin: int = 0) -> bool:
        """Say whether a root's Morse index is at most the highest of interest, plus a margin."""
        return self.max_index is None or (root.morse_index or 0) <= self.max_index + margin

    def run(self, strategies: Iterable[Strategy]) -> Iterator[Root]:
        """Run the strategies in turn, and yield each root as it is found. Nothing runs until a root is asked for."""
        for strategy in strategies:
            before = len(self.solutions)
            yield from self._run_one(strategy)
            name = getattr(getattr(strategy, "func", strategy), "__name__", type(strategy).__name__)
            news = len(self.solutions) - before
            logger.debug("%s: the strategy %s found %d new roots", type(self).__name__, name, news)
            if self.is_spent():
                self.ending = "its budget was spent. More effort (--effort) raises that, and a narrower u_range helps"
                return

    def _run_one(self, strategy: Strategy) -> Iterator[Root]:
        given = len(self.solutions)
        for _ in itertools.chain(strategy(self), [None]):  # the roots that come after its last yield count too
            while given < len(self.solutions):
                root, given = self.solutions[given], given + 1
                self.found(root)
                yield root
            if self.is_spent():
                return

    def found(self, root: Root) -> None:
        """Act on a new root."""

    def is_spent(self) -> bool:
        """Say whether the budget is used up."""
        return False


class SystemSearch(Search):
    """A search of a whole equation by Newton's method, which takes in the symmetric images of all that it finds.

    Args:
        solutions: An empty set, on an `EllipticSystem`.
        modes: The lowest eigenvectors of its K, roughly, one to a row.
        images: Maps that take a root to about another. Those that reverse its sign come first.
        continuous: Whether the problem has a continuum of symmetries, so that one copy of a root stands for all.
        box: The unknowns and their ranges, if random starts are to be drawn from those too.
        **settings: As for `Search`.
    """

    def __init__(
        self,
        solutions: SolutionSet,
        modes: Array,
        images: Sequence[Callable[[Array], Array]] = (),
        continuous: bool = False,
        box: Box | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(solutions, **settings)
        self.system = system = solutions.system
        self.modes = modes
        self.eigenvalues = np.array([system.dot(z, system.stiffness(z)) / system.norm(z) ** 2 for z in modes])
        """The Rayleigh quotients of the modes."""
        self.images = images
        self.continuous = continuous
        self.box = box
        self.originals: list[Root] = []
        """The roots of interest that are neither images nor copies of others, and so have their own neighbours."""
        self.inside: list[Root] = []
        """The roots in the range."""
        self.exhausted_at: int | None = None
        """How many `originals` there were when a strategy that should miss nothing had finished."""
        self.spiked: set[int] = set()
        """The ids of the stable roots on which spikes have been tried."""
        self._mass_vectors = np.empty((0, modes.shape[1]))
        """M times each root."""
        self._derived: set[int] = set()
        self._centred: set[int] = set()
        """Near-singular roots that are their own images. A degenerate copy of one has only slid by rounding."""
        self._imaging = False
        self.passed_over = False
        """Whether a run was ended because it was heading for one more copy."""

    def attempt(self, start: Array, most_steps: int = STEPS) -> Root | None:
        """Run Newton's method from a start, and return the root that it reaches if that is new.

        The run ends early where it strays from the range, heads for a known root, or slides towards one more copy.
        """
        steps_out = 0

        def is_futile(here: Iterate, step: Array, near_singular: bool) -> bool:
            nonlocal steps_out
            steps_out = steps_out + 1 if self.system.excess(here.v) > FAR_OUT else 0
            if steps_out > _STEPS_OUT:
                return True
            if not near_singular:
                return bool(self._distances(here.v + step).min(initial=np.inf) < _NEAR * self.system.norm(step))
            copies = self.solutions.copies(here.v)
            slides = any(copy.degenerate and id(copy) in self._centred for copy in copies)
            enough = 1 if self.continuous or slides else MOST_COPIES
            surplus = len(copies) >= enough and not self._imaging
            self.passed_over |= surplus
            return surplus

        def run(v: Array) -> Iterate | None:
            return converge(self.system, v, most_steps, STEP_BOUND, is_futile)

        end = self.solutions.within_a_period(run, start)
        if end is None:
            return None
        if self.solutions.find(Root(end.v, self.system.norm(end.v), np.nan_to_num(self.system.norm(end.step)))):
            return None
        root = classified(self.system, end.v, end.jacobian, end.step)
        copies = self.solutions.copies(root.v) if root.degenerate and not self._imaging else []
        if any(id(copy) in self._centred for copy in copies):
            self.passed_over = True
            return None
        return None if self.solutions.may_be_rounding(root) else self.add(root)

    def add(self, root: Root) -> Root | None:
        """Keep a root of the system, and return it if it is new."""
        is_copy = root.near_singular and bool(self.solutions.copies(root.v))
        new = self.solutions.add(root)
        if new is not None:
            self._mass_vectors = np.vstack([self._mass_vectors, self.system.mass(new.v)])
            if is_copy:
                self._derived.add(id(new))
            if self.solutions.in_range(new):
                self.inside.append(new)
        return new

    def _distances(self, v: Array) -> Array:
        """Return the L2 distance of a vector from each known root, to about half of the digits."""
        squares = np.array([root.size for root in self.solutions]) ** 2
        return np.sqrt(abs(self.system.norm(v) ** 2 - 2 * self.system.dot(self._mass_vectors, v) + squares))

    def found(self, root: Root) -> None:
        """Start from each image of an original root."""
        if id(root) in self._derived or not self.wants(root, 1) or self.system.excess(root.v) > NEARLY_INSIDE / 2:
            return
        self.originals.append(root)
        images = self.images
        if self.continuous and root.near_singular:  # the other images lie on the same two orbits
            images = images[:1]
        self._imaging, tried = True, [root.v]
        for start in (self.solutions.representative(image(root.v)) for image in images):
            reach = max(self.solutions.radius(root), DEGENERATE_RADIUS * root.size)
            if root.near_singular and self.system.norm(start - root.v) <= reach:
                self._centred.add(id(root))
            if any(self.system.largest(start - other) <= _SAME_IMAGE * self.system.largest(start) for other in tried):
                continue  # a root that has symmetries of its own has each image several times
            tried.append(start)
            # The conditions may lack a symmetry that the domain and the formulas have. The run then ends elsewhere.
            if (new := self.attempt(start)) and self.system.norm(new.v - start) <= 2 * _NEAR * root.size:
                self._derived.add(id(new))
        self._imaging = False

    def inequivalent(self, base: Array, directions: Iterable[Array]) -> Iterator[Array]:
        """Yield the directions, less each that a symmetry of the vector `base` makes of an earlier one.

        Whatever lies along such a direction is the image of what lies along the earlier one, and is found as that.
        """
        system, size = self.system, max(self.system.largest(base), self.system.scale)
        isotropy = [image for image in self.images if system.largest(image(base) - base) <= _NEAR * size]
        earlier: list[tuple[Callable[[], Array], Array]] = []  # each direction's probes, when asked, and its images

        def probes(direction: Array) -> Array:
            """The conditions or the range may lack a symmetry that the formulas have. That shows along the ray."""
            points = base + np.outer(_PROBED, direction) * size / system.largest(direction)
            return np.array([[system.dot(direction, system.residual(v)), 1 + system.excess(v)] for v in points])

        for direction in directions:
            direction = direction / system.norm(direction)
            load = system.mass(direction)
            probed = functools.cache(functools.partial(probes, direction))
            alike = (other for other, images in earlier if (system.dot(images, load) > _PARALLEL).any())
            if not any(np.allclose(probed(), other(), _SAME_PROBE, 0.0) for other in alike):
                if isotropy:
                    images = (image(direction) for image in isotropy)
                    earlier.append((probed, np.array([z / system.norm(z) for z in images])))
                yield direction

    def is_spent(self) -> bool:
        return self.system.work > self.effort * _MOST_WORK or len(self.solutions) > max(self.effort, 1) * _MOST_ROOTS

    def lacks_a_root(self) -> bool:
        """Say whether the degree shows that one is missing. It cannot where some are not sought."""
        sought_all = self.max_index is None and len(self.inside) == len(self.solutions) and not self.passed_over
        return sought_all and self.solutions.contradicts_degree()

    def is_exhausted(self) -> bool:
        """Say whether a strategy that should miss nothing has finished, and nothing has refuted it since."""
        return self.exhausted_at == len(self.originals) and not self.lacks_a_root()
