"""Search the small model, polish on the mesh, and go on while the degree says that more is there."""

from functools import partial

import numpy as np

from ..fiber.points import Points
from ..fiber.scales import directions
from ..fiber.scan import near_zeros, scan
from ..fiber.walker import FiberWalker
from ..support.arrays import Array, lengths
from ..support.progress import Monitor
from ..support.signals import stoppable_on_root
from .degree import degree, index_sum
from .multistart import SAME, MultiStart
from .newton import distinct, newton_steps
from .partners import likely_partners
from .polish import Polisher
from .singular import is_singular
from .zeros import Zero

#: Passes beyond the first that a wrong sum of indices earns.
_EXTRA_PASSES = 3
#: Newton's method on the mesh may spend this much in all, in cycles times their cost, but at least this many cycles.
_MESH_WORK, _LEAST_CYCLES = 1.5e8, 2000
#: Its steps from a start that is good, rough, and random.
_STEPS_NEAR, _STEPS_ROUGH, _STEPS_RANDOM = 20, 40, 30
#: Up to this dimension one pass is enough. Beyond it, each pass has this much more effort.
SMALL_FIBER, _LARGE_FIBER_EFFORT = 3, 1.5
#: The model's r is trusted to this share of its natural size.
_MODEL_ERROR = 0.02
#: A near miss is followed if |r| is below this many times the model's error there, or if Newton's step is below this
#: share of the distance over which S could become singular.
_WITHIN_ERROR, _CONVERGING = 3.0, 0.3
#: The model is trained down to this share of the farthest distance, at this many points for each dimension.
_TRAINED_DEPTH, _TRAINING_POINTS = 1 / 30, 4
#: For a certificate it is trained out to this many times the farthest zero, at this many points more.
_BEYOND_ZEROS, _POINTS_FOR_CERTIFICATE = 2, 4
#: Before each pass it is also trained at this many of the near misses, the nearest first.
_MISSES_TRAINED = 2
#: Random starts on the mesh go out to this many times the outer scale.
_FARTHEST_START = 1e3
#: There are this many of them, beside one each way along each axis.
_MESH_STARTS = 4
#: A partner is sought for no more zeros than this, since each costs solves on the mesh.
_MOST_PAIRED = 200


class ModelSearch:
    """Finds the zeros of one fiber's reduced map, and adds them to a list."""

    def __init__(self, walker: FiberWalker, monitor: Monitor, found: list[Zero]) -> None:
        self._walker, self._model, self._monitor = walker, walker.add_model(), monitor
        self._comm, self._rng = walker.split.space.comm, np.random.default_rng(0)
        self.scales = walker.scales()
        self.polisher = Polisher(walker, self.scales, found)
        self.degree = degree(walker, self.scales.outer)
        self.misses = np.empty((0, walker.dim))
        """Coordinates at which |r| is small but has no zero."""
        self._tried = np.empty((0, walker.dim))
        self._paired = 0

    @property
    def lacks_a_zero(self) -> bool:
        """Whether the degree proves that a zero is missing."""
        if self.degree is None:
            return False
        return index_sum(self._walker, self.polisher.found, self.scales.inner) not in (None, self.degree)

    def run(self, effort: float, hints: Array) -> None:
        """Search with this effort. `hints` are vectors near which to look first."""
        walker, polisher = self._walker, self.polisher
        polisher.add_trivial()
        if is_singular(walker):
            polisher.add_singular()
            return
        if walker.equation.poisson.exact and walker.dim > 1:
            self.train(self.scales.outer)
        else:
            self._model.enrich(directions(walker.dim, 2, self._rng) * self.scales.outer)
        polisher.newton_from(hints, _STEPS_NEAR)
        polisher.allowance = effort * max(_LEAST_CYCLES, _MESH_WORK / walker.split.space.quadrature.cost)
        starts = MultiStart(self._model, self.scales, lambda: self._monitor.alone("searching"))
        # A great effort is reached by doubling, so that an interruption finds the easy solutions already polished.
        level = min(effort, 1.0)
        leads = stoppable_on_root(self._comm, partial(starts.run, level / 2))
        while True:
            leads = self._passes(starts, leads, level)
            if level >= effort:
                return
            level = min(2 * level, effort)

    def train(self, radius: float, more: int = 0) -> None:
        """Improve the model at random coordinates, from the inner scale out to the radius."""
        count = _TRAINING_POINTS * self._walker.dim + more
        distances = np.geomspace(max(self.scales.inner, _TRAINED_DEPTH * radius), radius, count)
        distances = self._rng.permutation(distances)
        self._model.enrich(directions(self._walker.dim, count, self._rng) * distances[:, None])

    def prepare_for_certificate(self) -> None:
        """Train the model around the zeros, and lift the limit on Newton's method: a budget of points takes over."""
        self.polisher.allowance = np.inf
        farthest = float(abs(self.polisher.t).max(initial=0.0))
        self.train(_BEYOND_ZEROS * max(farthest, self.scales.inner), more=_POINTS_FOR_CERTIFICATE)

    def _passes(self, starts: MultiStart, leads: tuple[Points, Points], effort: float) -> tuple[Points, Points]:
        """Search until the indices agree with the degree and, on a large fiber, a further pass finds nothing new."""
        zeros, misses = leads
        small, extra = self._walker.dim <= SMALL_FIBER, 0
        while True:
            before = len(self.polisher.found)
            self._model.enrich(np.vstack([self._untried(zeros), self._doubtful(misses).t[:_MISSES_TRAINED]]))
            this_pass = effort * (1 + extra) * (1 if small else _LARGE_FIBER_EFFORT)
            zeros, misses = stoppable_on_root(self._comm, partial(starts.run, this_pass))
            self._polish(self._untried(zeros))
            self._follow(misses)
            self._pair()
            if self.lacks_a_zero and self.polisher.allowance > 0 and extra < _EXTRA_PASSES * effort:
                extra += 1
                self._search_mesh()
            elif small or len(self.polisher.found) == before:
                return zeros, misses

    def _untried(self, points: Points) -> Array:
        points = points[np.argsort(-newton_steps(points)[1], kind="stable")]  # the sharpest are the surest
        radius = SAME * np.maximum(points.size, self.scales.inner)
        return points.t[distinct(points.t, radius, np.vstack([self._tried, self.polisher.t]))]

    def _polish(self, t: Array) -> None:
        self._tried = np.vstack([self._tried, t])
        for batch in self._walker.split.space.dofs.batches(len(t), self._walker.dim):
            self._monitor("polishing", batch.start / len(t))
            self.polisher.polish(t[batch])

    def _doubtful(self, misses: Points) -> Points:
        natural = self._walker.width * np.minimum(misses.size, self.scales.outer)
        return misses[lengths(misses.r) < _MODEL_ERROR * natural]

    def _follow(self, misses: Points) -> None:
        """Try the near misses at which the mesh differs from the model by enough to make a zero."""
        self.misses, misses = misses.t, self._doubtful(misses)
        for row in distinct(misses.t, _MODEL_ERROR * misses.size, self._tried):
            self._monitor("polishing")
            self._tried = np.vstack([self._tried, misses.t[row]])
            point = self._walker.evaluate(misses.t[[row]])
            step, sigma = newton_steps(point)
            converging = lengths(step) < _CONVERGING * point.size * sigma / self._walker.width
            within_error = lengths(point.r) < _WITHIN_ERROR * lengths(point.r - misses.r[row])
            if (converging | within_error)[0]:
                self.polisher.newton(point.t, _STEPS_ROUGH)

    def _pair(self) -> None:
        """Look for a close partner of each new zero."""
        while self._paired < min(len(self.polisher.found), _MOST_PAIRED):
            zero = self.polisher.found[self._paired]
            self._paired += 1
            for t in likely_partners(self._walker, zero, self.scales.inner):
                self._monitor("polishing")
                if lengths(self.polisher.t - t).min() > _CONVERGING * lengths(t - zero.t):
                    self.polisher.newton(t[None], _STEPS_NEAR)

    def _search_mesh(self) -> None:
        """Leave the model aside, in case it is what hides a zero."""
        walker, scales = self._walker, self.scales
        count = _MESH_STARTS + 2 * walker.dim
        distances = np.exp(self._rng.uniform(np.log(scales.inner), np.log(_FARTHEST_START * scales.outer), count))
        t = directions(walker.dim, count, self._rng) * distances[:, None]
        if walker.dim == 1 and walker.equation.poisson.exact:
            t = np.vstack([t, near_zeros(scan(walker, scales))[0]])
        for start in t:
            self._monitor("searching the mesh")
            self.polisher.newton(start[None], _STEPS_RANDOM)
        self._pair()
