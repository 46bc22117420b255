"""The search of a small fiber: find the zeros of a Galerkin model of r, and take each to the mesh.

It goes on for as long as the degree says that a zero is missing.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..fiber.scales import directions
from ..fiber.scan import near_zeros, scan
from ..horizontal.points import Solved
from ..nonlinear.batched import distinct, newton_steps
from ..nonlinear.reduced import Points
from ..plan.plan import factorises_roots
from ..plan.request import SMALL_FIBER
from ..support.arrays import Array, lengths
from ..support.progress import Monitor
from ..support.signals import stoppable_on_root
from ..symmetry.action import Action, Fit
from ..symmetry.exact import ExactSymmetries
from .degree import degree
from .driver import STEPS
from .mesh_solutions import MeshSolutions
from .multistart import SAME, MultiStart
from .partners import likely_partners
from .reduced_newton import ReducedNewton

#: The passes beyond the first that a wrong sum of indices earns.
_EXTRA_PASSES = 3
#: Newton's method on the mesh may spend this much in all, in cycles times their cost, but at least this many cycles.
_MESH_WORK, _LEAST_CYCLES = 1.5e8, 2000
#: On a fiber that is not small, each pass has this much more effort.
_LARGE_FIBER_EFFORT = 1.5
#: The model's r is trusted to this fraction of its natural size.
MODEL_ERROR = 0.02
#: A near miss is followed if the model's error there is this fraction of |r|, or if Newton's step is below this
#: fraction of the distance over which S could become singular.
_PROMISING = 0.3
#: The basis is enriched down to this fraction of the farthest distance, at this many points for each dimension.
_TRAINED_DEPTH, _TRAINING_POINTS = 1 / 30, 4
#: Random starts on the mesh go out to this many times the outer scale.
_FARTHEST_START = 1e3
#: A partner is sought for no more zeros than this, since each costs solves on the mesh.
_MOST_PAIRED = 200
#: An earlier search has explored the zeros out to this many times the distance of its farthest.
_BEYOND_KNOWN = 1.2
#: A symmetry is used if it takes each mode to within this distance of the vertical space.
_MOST_MISFIT = 0.1
#: Its matrix is fitted at so many nodes for each mode.
_SAMPLES_PER_MODE = 25


class ReducedBasis:
    """The state of that search. Making one gives the set its scale and its degree. Every call is collective."""

    def __init__(self, solutions: MeshSolutions, rng: np.random.Generator, monitor: Monitor) -> None:
        self._solutions = solutions
        self._walker = walker = solutions.walker
        self._rng = rng
        self._monitor = monitor
        self.scales = walker.scales()
        assert walker.model is not None
        self._model = walker.model
        solutions.scale = self.scales.inner
        solutions.degree = degree(walker, self.scales.outer)
        self.newton = ReducedNewton(solutions, self.scales)
        self.misses = np.empty((0, walker.dim))
        """The coordinates of local minima at which |r| is small but not 0."""
        self._tried = np.empty((0, walker.dim))
        self._paired = 0

    def search(self, effort: float, hints: Array, explored: bool = False) -> Iterator[None]:
        """Search with this effort.

        `hints` are vectors near which to look first. `explored` says that a search like this one has already looked
        for the neighbours of the known solutions.
        """
        walker, space = self._walker, self._walker.split.space
        if walker.equation.zero_solves:
            self.newton.add_point(Solved(space.dofs.zeros(), space.dofs.zeros(), np.zeros(1)))
        if walker.equation.poisson.exact and walker.dim > 1:
            self._enrich(self.scales.outer, walker.dim)
        else:
            self._model.enrich(directions(walker.dim, 2, self._rng) * self.scales.outer)
        self.newton.newton_from(hints, STEPS)
        yield
        self.newton.allowance = effort * max(_LEAST_CYCLES, _MESH_WORK / space.quadrature.cost)
        # Rank 0 alone draws these starts, so they have a generator of their own.
        pause, rng = partial(self._monitor.alone, "searching"), self._rng.spawn(1)[0]
        starts = MultiStart(self._model, self.scales, rng, pause, self._symmetries())
        if explored:
            starts.explored_radius = _BEYOND_KNOWN * float(lengths(self._solutions.t).max(initial=0.0))
            self._solutions.unmatched, self._paired = list(self._solutions), len(self._solutions)
        # A great effort is reached by doubling, so that an interruption finds the easy solutions already on the mesh.
        present = min(effort, 1.0)
        leads = stoppable_on_root(space.comm, partial(starts.run, present / 2))
        while True:
            leads = self._passes(starts, leads, present)
            yield
            if present >= effort:
                return
            present = min(2 * present, effort)

    def _symmetries(self) -> Array | None:
        """Return the matrices by which the symmetries act on t. On a small fiber they would save little."""
        walker = self._walker
        if walker.dim <= SMALL_FIBER:
            return None
        return Action(
            [Fit(ExactSymmetries(walker), _SAMPLES_PER_MODE * walker.dim)], walker.split, _MOST_MISFIT
        ).group.matrices

    def _enrich(self, radius: float, rounds: int) -> None:
        """Improve the basis at random coordinates, from the inner scale out to the radius."""
        count = _TRAINING_POINTS * rounds
        distances = self._rng.permutation(np.geomspace(max(self.scales.inner, _TRAINED_DEPTH * radius), radius, count))
        self._model.enrich(directions(self._walker.dim, count, self._rng) * distances[:, None])

    def prepare_for_certificate(self) -> None:
        """Enrich the basis around the zeros, and lift the limit on Newton's method: a budget of points takes over."""
        self.newton.allowance = np.inf
        farthest = float(abs(self._solutions.t).max(initial=0.0))
        self._enrich(2 * max(farthest, self.scales.inner), self._walker.dim + 1)

    def _passes(self, starts: MultiStart, leads: tuple[Points, Points], effort: float) -> tuple[Points, Points]:
        """Search until the indices agree with the degree and, on a large fiber, a further pass finds nothing new."""
        zeros, misses = leads
        small, extra = self._walker.dim <= SMALL_FIBER, 0
        while True:
            before = len(self._solutions)
            self._model.enrich(np.vstack([self._untried(zeros), self._doubtful(misses).t[:2]]))
            this_pass = effort * (1 + extra) * (1 if small else _LARGE_FIBER_EFFORT)
            zeros, misses = stoppable_on_root(self._walker.split.space.comm, partial(starts.run, this_pass))
            self._take_to_mesh(self._untried(zeros))
            self._follow(misses)
            self._pair()
            if self._solutions.contradicts_degree() and self.newton.allowance > 0 and extra < _EXTRA_PASSES * effort:
                extra += 1
                self._search_mesh()
            elif small or len(self._solutions) == before:
                return zeros, misses

    def _untried(self, points: Points) -> Array:
        points = points[np.argsort(-newton_steps(points)[1], kind="stable")]  # the most regular are the surest
        radius = SAME * np.maximum(points.size, self.scales.inner)
        return points.t[distinct(points.t, radius, np.vstack([self._tried, self._solutions.t]))]

    def _take_to_mesh(self, t: Array) -> None:
        self._tried = np.vstack([self._tried, t])
        if factorises_roots(self._walker):
            for number, one in enumerate(t):
                self._monitor("polishing", number / len(t))
                v, morse_index = self._predicted(one)
                if not self._solutions.match(v, morse_index):
                    self._solutions.add_from_model(v)
        else:
            self._polish_in_batches(t)

    def _polish_in_batches(self, t: Array) -> None:
        dofs, waiting = self._walker.split.space.dofs, list(t)
        while waiting:
            self._monitor("polishing", 1 - len(waiting) / len(t))
            rows = list(range(len(waiting)))
            if self._solutions.images:  # one of each size goes first, since the others may be its images
                sizes = lengths(np.array(waiting))
                rows = distinct(sizes[:, None], MODEL_ERROR * sizes, np.empty((0, 1)))
            rows = rows[dofs.batches(len(rows), self._walker.dim)[0]]
            batch = [waiting.pop(row) for row in reversed(rows)][::-1]
            if self._solutions.unmatched:
                batch = [one for one in batch if not self._solutions.match(*self._predicted(one))]
            if batch:
                self.newton.polish(np.array(batch))

    def _predicted(self, t: Array) -> tuple[Array, int]:
        """Return the model's point at some coordinates as a vector of the mesh, and its Morse index, or else -1."""
        point = self._model.evaluate(t[None])
        index = self._walker.split.positions.start + int(np.sum(np.linalg.eigvalsh(point.S[0]) < 0))
        return self._model.on_mesh(point)[0][0], index if self._walker.symmetric else -1

    def _doubtful(self, misses: Points) -> Points:
        natural = self._walker.width * np.minimum(misses.size, self.scales.outer)
        return misses[lengths(misses.r) < MODEL_ERROR * natural]

    def _follow(self, misses: Points) -> None:
        """Try the near misses at which the mesh differs from the model by enough to make a zero."""
        self.misses = misses.t
        misses = self._doubtful(misses)
        for row in distinct(misses.t, MODEL_ERROR * misses.size, self._tried):
            self._monitor("polishing")
            self._tried = np.vstack([self._tried, misses.t[row]])
            point = self._walker.evaluate(misses.t[[row]])
            step, sigma = newton_steps(point)
            converging = lengths(step) < _PROMISING * point.size * sigma / self._walker.width
            within_error = _PROMISING * lengths(point.r) < lengths(point.r - misses.r[row])
            if (converging | within_error)[0]:
                self.newton.newton(point.t, 2 * STEPS)

    def _pair(self) -> None:
        """Look for a close partner of each new zero."""
        while self._paired < min(len(self._solutions), _MOST_PAIRED):
            root, is_image = self._solutions[self._paired], self._paired in self._solutions.image_positions
            self._paired += 1
            for t in () if is_image else likely_partners(self._walker, root, self.scales.inner):
                self._monitor("polishing")
                if lengths(self._solutions.t - t).min() > _PROMISING * lengths(t - root.t):
                    self.newton.newton(t[None], STEPS)

    def _search_mesh(self) -> None:
        """Leave the model aside, in case it is what hides a zero. Start along each axis both ways, and at random."""
        walker, scales = self._walker, self.scales
        count = 2 * (walker.dim + 2)
        distances = np.exp(self._rng.uniform(np.log(scales.inner), np.log(_FARTHEST_START * scales.outer), count))
        t = directions(walker.dim, count, self._rng) * distances[:, None]
        if walker.dim == 1 and walker.equation.poisson.exact:
            t = np.vstack([t, near_zeros(scan(walker, scales))[0]])
        for start in t:
            self._monitor("searching the mesh")
            self.newton.newton(start[None], STEPS)
        self._pair()
