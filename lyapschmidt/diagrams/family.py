"""The fibers of F(u) = g for all values of a parameter, in one decomposition."""

import functools
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..arrays import Array, lengths
from ..decomposition import IDecomposition
from ..discrete.equation import Equation
from ..discrete.splitting import Splitting
from ..errors import ConvergenceError, InputError, SlopeError
from ..flat_map import FlatMap
from ..functional import Source
from ..monitor import Monitor
from ..parallel import extent
from ..reduced.arcs import Node
from ..reduced.maps import Points
from ..reduction.fine import Fiber
from ..reduction.polish import RESIDUAL

#: The step of the difference quotient in the parameter, as a share of its range.
_STEP = 1e-6


class Record(NamedTuple):
    """A solution on a branch. The fields are those of `Branch`."""

    parameter: float
    heights: Array
    morse_index: int
    residual: float
    l2_norm: float
    min: float
    max: float


class FiberFamily:
    """r(t, p), where p runs from 0 to 1 over the parameter's range. It sets the Constant as it goes.

    A new value only re-evaluates f and g at the quadrature points: nothing is compiled, assembled or factorised.
    """

    def __init__(
        self,
        F: FlatMap,
        g: Source,
        parameter: fem.Constant,
        ends: tuple[float, float],
        slopes: tuple[float, float],
        max_dim: int,
        monitor: Monitor,
    ) -> None:
        self._F, self._g, self._parameter, self._ends, self._monitor = F, g, parameter, ends, monitor
        self._state = F._state()
        self._space = space = self._state.space
        split = IDecomposition._well_separated(space, space.poisson(), slopes, max_dim, False)
        if not split.dim:  # a branch needs at least one coordinate
            nearest = min(split._gap, key=lambda value: abs(value - slopes[1]))
            slopes = min(slopes[0], nearest), max(slopes[1], nearest)
            split = IDecomposition._well_separated(space, space.poisson(), slopes, max_dim, False)
        self._splitting = Splitting(space, space.poisson(), split._modes, split._vertical, split.interval)
        self._gap, self.indices = split._gap, split.indices
        self._equation = functools.lru_cache(8)(self._new_equation)
        self.scale = max(map(abs, split.interval))
        self.unit = float(np.sqrt(space.quadrature.volume))
        self.negligible = 0.0
        """Smaller heights are taken for zero, so that the trivial branch stays exact."""
        self.share = 0.0

    def value(self, p: float) -> float:
        """The parameter itself."""
        return float((1 - p) * self._ends[0] + p * self._ends[1])

    def heights(self, v: Array) -> Array:
        """t for a vector."""
        return self._splitting.heights(v[None])[0]

    def size(self, v: Array) -> float:
        """The L2 norm of a vector."""
        return float(self._space.l2_norms(v[None])[0])

    def _new_equation(self, p: float) -> Equation:
        self._parameter.value = self.value(p)
        state = self._F._resampled(self._state, self._splitting.slopes)
        return state.equation(self._g.moments(self._space), self._splitting.poisson)

    def evaluate(self, y: Array, near: Points | None) -> tuple[Points, Array] | None:
        """r at y = (t, p) and its derivative by p, or None where it cannot be evaluated."""
        self._monitor("following the branches", self.share)
        t, p = y[None, :-1] * (lengths(y[:-1]) > self.negligible), float(y[-1])
        before, after = max(p - _STEP, 0.0), min(p + _STEP, 1.0)
        try:
            fiber = Fiber(self._equation(p), self._splitting)
            v, Z = fiber.predict(t, near)
            point = fiber.points(t, fiber.correct(t, v, 1e-3), Z, 1e-4)
            change = self._equation(after).forcing(point.state[:, 0]) - self._equation(before).forcing(
                point.state[:, 0]
            )
        except (ConvergenceError, InputError):
            return None
        # J Z is vertical, so the change of the fiber's point with p does not enter.
        return point, -self._space.dofs.gram(point.state[0, 1:], change)[:, 0] / (after - before)

    def record(self, node: Node) -> Record | None:
        """The solution at a node, polished and measured; None if it leaves `u_range`."""
        assert node.point is not None
        equation, splitting = self._equation(float(node.y[-1])), self._splitting
        solved = Fiber(equation, splitting).correct(node.point.t, node.point.state[:, 0])
        least, greatest = extent(self._space.comm, equation.slope_values(solved.vectors)[0])
        value = self.value(node.y[-1])
        if not self._gap[0] < least <= greatest < self._gap[1]:
            raise SlopeError(
                f"at the value {value:.6g}, df/du leaves the slopes of all the sampled values: use more samples"
            )
        residual = float(equation.relative_residuals(solved.vectors, solved.residuals)[0])
        if not residual <= RESIDUAL:
            raise ConvergenceError(f"at the value {value:.6g}, rounding allows no residual below {residual:.1e}")
        measures = equation.measures(equation.function(solved.vectors[0]))
        heights = node.y[:-1] * np.sqrt(splitting.values)
        return (
            Record(value, heights, splitting.vertical.start + node.index, residual, *measures[:3])
            if measures.in_range
            else None
        )

    def describe(self, y: Array, near: Node) -> tuple[float, Array, float]:
        """The parameter, the heights and the L2 norm at a located point."""
        equation, t = self._equation(float(np.clip(y[-1], 0, 1))), y[None, :-1] * (lengths(y[:-1]) > self.negligible)
        fiber = Fiber(equation, self._splitting)
        u = equation.function(fiber.correct(t, fiber.predict(t, near.point)[0]).vectors[0])
        return self.value(y[-1]), t[0] * np.sqrt(self._splitting.values), equation.measures(u).l2_norm
