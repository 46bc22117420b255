"""The fibers of F(u) = g for all values of the parameters, in one decomposition."""

import copy
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import numpy as np
from dolfinx import fem

from ..discrete.equation import Equation
from ..discrete.rounding import pointwise_norms
from ..discrete.semilinear import SemilinearEquation
from ..fiber.walker import FiberWalker
from ..flat_map.state import State
from ..horizontal.system import vertical_remainder
from ..nonlinear.reduced import Points
from ..plan.diagram import walker_for_all, walker_on_lowest_modes
from ..support.arrays import NUMERICAL_ZERO, TINY, Array, least_singular_values, lengths
from ..support.errors import ConvergenceError, InputError, LyapschmidtError
from ..support.progress import Monitor
from ..symmetry.action import EXACT, Action
from .arcs import Node
from .equivariance import equivariant
from .loads import Loads
from .parameters import GENERIC
from .problem import Problem
from .sampling import Sampler

#: The step of the difference quotient in a parameter, as a fraction of its range.
_STEP = 1e-6
#: Where rounding in that quotient would turn the tangent by more than the first, the step grows, up to the second.
_TANGENT_ERROR, _LONGEST_STEP = 1e-4, 1e-2
#: The errors left in r and in S, relative to them. Newton's method must converge fast, and signs must be right.
_R_TOLERANCE, S_TOLERANCE = 1e-3, 1e-4
#: The equations of this many values are kept.
_KEPT = 8
#: The floor on the sizes that steps are relative to is at most this many times the scale of the nonlinearity.
_SCALES = 10.0


def _with_aim(equation: Equation) -> Equation:
    """Return the equation with the residual to aim for along a branch.

    With multigrid each digit costs a cycle, so that is only a little below rtol. r is then still accurate, since an
    error in the fiber's point enters it squared.
    """
    return equation if equation.poisson.exact else replace(equation, aim=equation.rtol / 4)


class FiberFamily:
    """The reduced map r(t, p), where p runs from 0 to 1 along a line of places. Every call is collective.

    A place holds the parameters' values, each scaled to [0, 1]. A new place only re-evaluates the parts that hold a
    parameter. If the operator or the shape changes, the modes and the norms stay those of the first walker, whose
    operator should be the softest. Between calls the parameters must have that walker's values.

    Args:
        problem: The equation.
        walker: A walker from `walker_for_all`.
        action: The symmetries on its modes.
        monitor: Where to report.
    """

    def __init__(self, problem: Problem, walker: FiberWalker, action: Action, monitor: Monitor) -> None:
        self.problem, self.parameters, self.monitor = problem, problem.parameters, monitor
        self.split, self.action, self.group = walker.split, action, action.group
        self._first, self._space, self._state = walker, walker.split.space, walker.solver.F.state()
        self._loads = Loads(problem, walker.source, self._space)
        self._at = functools.lru_cache(_KEPT)(self._new_walker)
        self._line = np.zeros(len(self.parameters)), np.eye(len(self.parameters))[0]
        self.flat = walker.flat
        """Whether the decomposition holds every eigenvalue that the slopes meet, at any value."""
        self.eigenvalues, self.lower_modes = self.split.shifted_eigenvalues, self.split.positions.start
        self.scale, equation = float(self.eigenvalues[-1]), walker.equation
        # On a large fiber the scales of the directions lie far apart, and the least of them sets the residual.
        self.tolerance = min(_with_aim(equation).goal * self.scale, equation.rtol / 10 * float(self.eigenvalues[0]))
        self.is_smooth = not isinstance(equation, SemilinearEquation) or not equation.f.switches
        self.linear_size = equation.linear_radius * self._space.root_volume or np.inf
        """The size from which f is no longer nearly linear. It is infinite if f has no such size."""
        self.sizes = [self._space.root_volume]
        """The L2 norms of the sampled solutions."""
        self.fraction_done = 0.0
        """How much of the work is done, for the monitor."""
        self.failure: LyapschmidtError | None = None
        """Why the last evaluation failed, if it did."""
        self.remarks: list[str] = []
        """Notes on the symmetries."""

    @property
    def least_size(self) -> float:
        """The floor on the sizes that steps are relative to. One above the scale of f would hide small solutions."""
        return min(float(np.median(self.sizes)), _SCALES * self.linear_size)

    def along(self, origin: Array, direction: Array) -> Self:
        """Return the family on the line of the places origin + p direction."""
        family = copy.copy(self)
        family._line = origin, direction
        return family

    def place(self, p: float) -> Array:
        """Return the place at p."""
        return self._line[0] + np.clip(p, 0.0, 1.0) * self._line[1]

    def text(self, p: float) -> str:
        """Return the parameters' values at p, as in "r = 1.5"."""
        return self.parameters.text(self.place(p))

    @property
    def worst_asymmetry(self) -> float:
        """The largest relative error of a symmetry on this mesh, or 0 if the mesh has all the symmetries."""
        return 0.0 if self.action.is_exact else float(self.action.misfits.max())

    def asymmetry(self, t: Array) -> float:
        """Return about the relative error of a symmetry on this mesh, for a vertical vector."""
        return self.action.asymmetry(t)

    def at(self, place: Array) -> tuple[FiberWalker, State]:
        """Return the walker at a place, and the state of the map there."""
        return self._at(tuple(place))

    def _new_walker(self, place: tuple[float, ...]) -> tuple[FiberWalker, State]:
        first = self._first
        with self.parameters.at(self.parameters.values(np.array(place))):
            state = first.solver.F.resampled(self._state, first.equation.slopes, self.problem.changing)
            load = self._loads(state.space)
            return first.on(_with_aim(state.equation(load, first.equation.poisson, first.equation.rtol))), state

    def guess(self, place: Array, u: fem.Function) -> Points:
        """Return a Function as a rough point of the fiber, from which those near it can be predicted."""
        v, k = self.at(place)[0].equation.unknowns(u)[None], self.split.dim
        state, unknown = np.vstack([v, self.split.phi])[None], np.full((1, k), np.nan)
        return Points(
            self.split.coordinates(v),
            unknown,
            unknown[..., None] * unknown,
            self._space.l2_norms(v),
            unknown[:, 0],
            state,
        )

    def point(self, t: Array, place: Array, near: Points | None) -> Points | None:
        """Return r and S at one point, or None where they cannot be evaluated."""
        self.monitor("following the branches", self.fraction_done)
        try:
            walker, self.failure = self.at(place)[0], None
            v, Z = walker.predict(t[None], near)
            return walker.linearise(t[None], walker.correct(t[None], v, _R_TOLERANCE), Z, S_TOLERANCE)
        except (ConvergenceError, InputError) as error:
            self.failure = error
            return None

    def slope(self, point: Points, place: Array, direction: Array) -> Array | None:
        """Return the derivative of r along one axis of the places, or None where it cannot be evaluated.

        If J is symmetric, Z' J vanishes on the horizontal space, so the change of the fiber's point does not enter.
        """

        def quotient(*steps: float) -> Array:
            before, after = (np.clip(place + step * direction, 0.0, 1.0) for step in steps)
            equations = [self.at(side)[0].equation for side in (before, after)]
            # If only g depends on the parameters, all the other terms cancel in the difference.
            residuals = [z.value(point.state[:, 0]) if self.problem.changing else -z.load[None] for z in equations]
            change = (residuals[1] - residuals[0]) / ((after - before) @ direction)
            if not (equation := self.at(place)[0].equation).symmetric:
                change = vertical_remainder(equation, self.split, point.state[0], change)
            return self._space.dofs.gram(point.state[0, 1:], change)[:, 0]

        try:
            slope = quotient(0.0, _STEP if place @ direction < 1 / 2 else -_STEP)
            jacobian = np.column_stack([point.S[0] * point.size[0], slope])
            step = point.noise[0] / (_TANGENT_ERROR * least_singular_values(jacobian) + TINY)
            return quotient(*np.clip(step, _STEP, _LONGEST_STEP) * np.array([-1, 1])) if 2 * step > _STEP else slope
        except InputError as error:
            self.failure = error
            return None

    def evaluate(self, y: Array, near: Points | None) -> tuple[Points, Array] | None:
        """Return r at y = (t, p) and its derivative by p, or None where they cannot be evaluated."""
        point = self.point(y[:-1], place := self.place(y[-1]), near)
        slope = None if point is None else self.slope(point, place, self._line[1])
        return None if point is None or slope is None else (point, slope)

    @functools.cached_property
    def _typical(self) -> list[Equation]:
        """The equations at some places that are not special."""
        try:
            return [self.at(place)[0].equation for place in GENERIC[:, : len(self.parameters)]]
        except InputError:
            return []

    @property
    def has_inertia(self) -> bool:
        """Whether the Morse index is the inertia of a symmetric Jacobian at every place, so that nothing oscillates."""
        return all(equation.has_inertia for equation in [self._first.equation, *self._typical])

    @functools.cached_property
    def homogeneous(self) -> list[Array]:
        """Bases of the invariant subspaces that no symmetry explains: that of u = 0, and that of the constants."""
        bases, k = list[Array](), self.split.dim
        if not (equations := self._typical):
            return bases
        if all(equation.zero_solves for equation in equations):
            bases.append(np.empty((0, k)))
        dofs, count = self._space.dofs, self._space.components.count
        constants = dofs.indicators()
        t = self.split.coordinates(constants)
        misfit = max(map(dofs.largest, constants - t @ self.split.phi))
        if k > count and misfit <= EXACT:
            basis, levels = t / lengths(t)[:, None], np.resize([-0.7, 0.3, 1.1, 0.5, -0.2], (3, count))
            v = levels * (self.least_size / lengths(t)) @ constants
            r = np.vstack([dofs.gram(equation.value(v), self.split.phi) for equation in equations])
            r = r[np.isfinite(r).all(axis=1)]
            if len(r) and abs(r - r @ basis.T @ basis).max() <= max(NUMERICAL_ZERO, 4 * misfit) * abs(r).max():
                bases.append(basis)
        return bases

    def inhomogeneity(self, node: Node) -> float:
        """Bound the residual of s u for all s >= 1, relative to the Laplacian of s u. Without a bound, give infinity.

        With N the load vector of f, that residual is s times (1 - 1/s) g + N(u) - N(s u)/s.
        """
        assert node.point is not None
        equation, v = self.at(self.place(node.y[-1]))[0].equation, node.point.state[:, 0]
        is_bounded = np.isfinite(equation.u_range or np.inf).all()
        if not isinstance(equation, SemilinearEquation) or not self.problem.F.is_plain or is_bounded:
            return np.inf
        drifts = pointwise_norms(equation.space, equation.f, v, lambda f, values: f.drift_size(values, equation.slopes))
        residual = drifts[0] / np.sqrt(self.split.modes.values[0]) + equation.load_norm
        ratio = float(residual / np.sqrt(self._space.dofs.dots(v, equation.stiffness(v))[0]))
        return np.inf if np.isnan(ratio) else ratio


@contextmanager
def family_of(problem: Problem, sampler: Sampler, between: Array, monitor: Monitor) -> Iterator[FiberFamily]:
    """Make the family for the samples so far, and for the places `between` them. It is valid inside the block."""
    samples = [(sample, sample.stiffness) for sample in sampler.samples.values() if sample.stiffness]
    parameters, is_plain = problem.parameters, problem.F.is_plain
    slopes = sampler.slopes(between) if is_plain else None
    first = min(samples, key=lambda pair: pair[1].quotient if is_plain else abs(pair[0].place - 1 / 2).sum())[0]
    highest = max((seed.morse_index or 0 for sample, _ in samples for seed in sample.solutions), default=0)
    others = [stiffness for _, stiffness in samples if "operator" in problem.changing]
    with parameters.at(parameters.values(first.place), true_shape=True):
        if slopes:
            remeasured = "measure" in problem.changing
            walker = walker_for_all(problem.walker(), problem.request, slopes, others, remeasured, highest)
        else:
            walker = walker_on_lowest_modes(problem.walker(), max(sample.modes for sample, _ in samples), highest)
        walker, action, remarks = equivariant(problem, walker)
        family = FiberFamily(problem, walker, action, monitor)
        family.remarks = remarks
        for kind in ("misses", "solutions"):
            guesses = (family.guess(sample.place, seed.u) for sample, _ in samples for seed in getattr(sample, kind))
            family.sizes = [float(guess.size[0]) for guess in guesses if guess.size[0]] or family.sizes
        yield family
