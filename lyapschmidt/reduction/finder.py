"""The first pass: search the small model, polish on the mesh, and go on while the degree says that more is there."""

from functools import partial

import numpy as np

from ..arrays import Array, lengths
from ..monitor import Monitor
from ..parallel import on_root
from ..reduced import line
from ..reduced.maps import Points
from ..reduced.newton import distinct, newton_steps
from ..reduced.scales import directions, find_scales
from ..reduced.search import SAME, Search
from .degree import degree
from .fine import Fiber
from .polish import Zero, Zeros

#: Passes beyond the first that a wrong sum of indices earns.
_EXTRA_PASSES = 3
#: What Newton's method on the mesh may spend in all, in cycles of the preconditioner times quadrature points.
_MESH_WORK = 1.5e8
#: A zero whose Jacobian has a singular value below this share of the slopes' half-width may have a close partner.
_SOFT = 0.03
#: The model's r is trusted to this share of its natural size.
_MODEL_ERROR = 0.02


class Finder:
    """Finds the zeros of one fiber's reduced map. It proves nothing about completeness."""

    def __init__(self, fiber: Fiber, monitor: Monitor) -> None:
        assert fiber.model is not None
        self._fiber, self._model, self._monitor = fiber, fiber.model, monitor
        self._comm, self._rng = fiber.dofs.comm, np.random.default_rng(0)
        self.scales = self._comm.bcast(find_scales(self._model, np.sqrt(fiber.splitting.space.quadrature.volume)))
        self.zeros = Zeros(fiber, self.scales)
        self.degree = degree(fiber, self.scales.outer)
        self.misses = np.empty((0, fiber.dim))
        """Heights at which |r| is small but has no zero."""
        self._tried = np.empty((0, fiber.dim))
        self._paired = 0

    @property
    def index_sum(self) -> int:
        """The sum of (-1)^index over the zeros found."""
        return sum((-1) ** zero.morse_index for zero in self.zeros.found)

    @property
    def short(self) -> bool:
        """Whether the degree proves that a zero is missing."""
        if self.degree is None or self.index_sum == self.degree:
            return False
        return not any(zero.degenerate or self._on_kink(zero) for zero in self.zeros.found)

    def _on_kink(self, zero: Zero) -> bool:
        """Whether df/du jumps at the solution's values, so that its index means nothing."""
        quadrature = self._fiber.splitting.space.quadrature
        reach = np.array(1e-9 * max(zero.size, self.scales.inner) / np.sqrt(quadrature.volume))
        near = self._fiber.equation.f.slopes_near(quadrature.all_values(zero.v[None])[0], reach)
        jumps = quadrature.weights * (near.hi - near.lo > 1e-3 * self._fiber.half_width)
        return bool(self._comm.allreduce(jumps.sum()) > 1e-3 * quadrature.volume)

    def run(self, effort: float, hints: Array) -> None:
        """Search until the indices agree with the degree and, on a large fiber, a further pass finds nothing new."""
        fiber, model, dim = self._fiber, self._model, self._fiber.dim
        self.zeros.add_trivial()
        if not fiber.splitting.poisson.exact or dim == 1:
            model.enrich(directions(dim, 2, self._rng) * self.scales.outer)
        else:
            self.train(self.scales.outer, 4 * dim)
        self.zeros.descend(hints, 20)
        self.zeros.allowance = effort * max(2000, _MESH_WORK / (fiber.splitting.space.quadrature.size + 2500))
        search = Search(model, self.scales, lambda: self._monitor.alone("searching"))
        zeros, misses = on_root(self._comm, partial(search.run, 0.5 * effort))
        extra = 0
        while True:
            before = len(self.zeros.found)
            model.enrich(np.vstack([self._untried(zeros), self._doubtful(misses).t[:2]]))
            zeros, misses = on_root(self._comm, partial(search.run, effort * (1 + extra) * (1.5 if dim > 3 else 1)))
            self._polish(self._untried(zeros))
            self._follow(misses)
            self._pair()
            if self.short and self.zeros.allowance > 0 and extra < _EXTRA_PASSES * effort:
                extra += 1
                self._search_mesh()
            elif dim <= 3 or len(self.zeros.found) == before:
                return

    def train(self, radius: float, count: int) -> None:
        """Improve the model at random heights, from the inner scale out to the radius."""
        distances = self._rng.permutation(np.geomspace(max(self.scales.inner, radius / 30), radius, count))
        self._model.enrich(directions(self._fiber.dim, count, self._rng) * distances[:, None])

    def _untried(self, points: Points) -> Array:
        radius = SAME * np.maximum(points.size, self.scales.inner)
        points = points[np.argsort(-newton_steps(points)[1], kind="stable")]  # the sharpest are the surest
        return points.t[distinct(points.t, radius, np.vstack([self._tried, self.zeros.t]))]

    def _polish(self, t: Array) -> None:
        self._tried = np.vstack([self._tried, t])
        for batch in self._fiber.dofs.batches(len(t), self._fiber.dim):
            self._monitor("polishing", batch.start / len(t))
            self.zeros.polish(t[batch])

    def _doubtful(self, misses: Points) -> Points:
        natural = self._fiber.half_width * np.minimum(misses.size, self.scales.outer)
        return misses[lengths(misses.r) < _MODEL_ERROR * natural]

    def _follow(self, misses: Points) -> None:
        """Try the near misses at which the mesh differs from the model by enough to make a zero."""
        self.misses, misses = misses.t, self._doubtful(misses)
        for row in distinct(misses.t, 0.02 * misses.size, self._tried):
            self._monitor("polishing")
            self._tried = np.vstack([self._tried, misses.t[row]])
            point = self._fiber.evaluate(misses.t[[row]])
            step, sigma = newton_steps(point)
            converging = lengths(step)[0] < 0.3 * point.size[0] * sigma[0] / self._fiber.half_width
            if converging or lengths(point.r)[0] < 3 * lengths(point.r - misses.r[row])[0]:
                self.zeros.descend(point.t, 40)

    def _pair(self) -> None:
        """Near a fold or a pitchfork zeros come closer together than the model can tell. Look along the soft axis."""
        fiber = self._fiber
        while self._paired < min(len(self.zeros.found), 200):
            zero = self.zeros.found[self._paired]
            self._paired += 1
            values, axes = np.linalg.eigh(zero.S)
            soft = np.argmin(abs(values))
            if zero.degenerate or abs(values[soft]) > _SOFT * fiber.half_width:
                continue
            self._monitor("polishing")
            size = max(zero.size, self.scales.inner)
            axis = 0.01 * size * axes[:, soft]
            before, after = axes[:, soft] @ fiber.evaluate(zero.t + np.outer([-1, 1], axis)).S @ axes[:, soft]
            # The secant slope of r from the zero, as a quadratic in the distance.
            roots = np.roots([(before + after - 2 * values[soft]) / 6, (after - before) / 4, values[soft]])
            for root in roots[np.isreal(roots) & (abs(roots) < 10)].real:
                t = zero.t + root * axis
                if lengths(self.zeros.t - t).min() > 0.3 * lengths(root * axis):
                    self.zeros.descend(t[None], 20)

    def _search_mesh(self) -> None:
        """Leave the model aside, in case it is what hides a zero."""
        fiber, scales = self._fiber, self.scales
        distances = np.exp(self._rng.uniform(np.log(scales.inner), np.log(1e3 * scales.outer), 4 + 2 * fiber.dim))
        t = directions(fiber.dim, len(distances), self._rng) * distances[:, None]
        if fiber.dim == 1 and fiber.splitting.poisson.exact:
            t = np.vstack([t, line.near_zeros(line.scan(fiber, scales))[0]])
        for start in t:
            self._monitor("searching the mesh")
            self.zeros.descend(start[None], 30)
        self._pair()
