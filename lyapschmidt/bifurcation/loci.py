"""The curves of special points in two parameters, by minimally augmented systems.

The unknowns are y = (t, p, q). A curve is where r vanishes in the subspace of its symmetries, and one more scalar does
too. For a fold or a branch point that is w' S z, with the left and right null vectors. Its gradient in t is w' times
the derivative of S along z, since second derivatives commute, so one further point of the fiber gives all of it. A
branch point that breaks no symmetry also needs w' dr/dp = w' dr/dq = 0, and that system is solved by least squares.
"""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..discrete.mesh_system import MeshSystem
from ..nonlinear.continuation import Curve
from ..nonlinear.newton import Iterate, newton
from ..nonlinear.reduced import Points
from ..nonlinear.system import Linearisation, System
from ..records.diagram import BRANCH
from ..records.phase import INFINITY, RANGE
from ..support.arrays import EPS, TINY, Array, lengths
from ..support.parallel import extent
from .arcs import INSIDE, OUTSIDE, Stratum
from .blocks import Block, is_symmetric
from .family import FiberFamily

#: The step of the difference quotients, in the points' metric.
_STEP = 1e-4
#: A point has converged when its step is below the first, and its scaled residual below the second.
_CONVERGED, _SMALL = 1e-7, 1e-5
#: The most steps of Broyden's method, and the longest.
_MOST_STEPS, _LONGEST_STEP = 14, 0.1
#: A solution may leave the range by this fraction of its size.
_OUTSIDE = 1e-5


class Critical(NamedTuple):
    """The mode that is neutral on a curve, by which it is recognised at the next point."""

    right: Array
    left: Array
    """The null vectors z and w of S, of length 1."""
    frequency: float = 0.0
    """The angular frequency of a Hopf point, at which S has no null vectors."""


@dataclass(frozen=True)
class LocusPoint:
    """A point of a curve of special points."""

    y: Array
    metric: Array
    tangent: Array
    jacobian: Array
    """The Jacobian of the augmented system in y, in scaled variables."""
    mode: Critical
    others: Array
    """The relative eigenvalues that do not vanish on the curve, in order."""
    point: Points | None

    @property
    def place(self) -> Array:
        """The two parameters (p, q), each scaled to [0, 1]."""
        return self.y[-2:]

    def distance(self, y: Array) -> Array:
        """Return the distance from this point to each row."""
        return lengths((y - self.y) * self.metric)


class _Augmented(System, Linearisation):
    """The equations of a curve on a hyperplane, with Broyden's updates of the Jacobian of a nearby point."""

    def __init__(self, locus: "Locus", near: LocusPoint, across: Array) -> None:
        self._locus, self.near, self.point, self._jacobian = locus, near, near.point, near.jacobian.copy()
        self._steps = locus.steps(near.y)
        normal = self._steps @ (across * near.metric)
        self._normal, self._last = normal / lengths(normal), None

    def residual(self, y: Array) -> Array:
        self.point = self._locus.family.point(y[:-2], y[-2:], self.point)
        values = None if self.point is None else self._locus.equations(y, self.point, self.near)
        if values is None:
            return np.full(len(self._jacobian), np.nan)
        if (
            self._last is not None
            and lengths(step := self._steps @ ((y - self._last[0]) * self.near.metric)) > _CONVERGED
        ):
            self._jacobian += np.outer(values - self._last[1] - self._jacobian @ step, step) / (step @ step)
        self._last = y, values  # type: ignore[assignment]
        return values

    def linearise(self, y: Array) -> Linearisation:
        return self

    def solve(self, b: Array) -> Array:
        plane = np.linalg.svd(self._normal[None])[2][1:]
        return np.linalg.lstsq(self._jacobian @ plane.T, b, rcond=None)[0] @ plane @ self._steps / self.near.metric

    def retract(self, y: Array) -> Array:
        return np.append(y[:-2], y[-2:].clip(0.0, 1.0))

    def largest(self, step: Array) -> float:
        return float(lengths(step * self.near.metric))


class Locus(Curve[LocusPoint], abc.ABC):
    """A curve of special points in one stratum. Every call is collective."""

    multiplicity = 0

    def __init__(self, family: FiberFamily, stratum: Stratum, kind: str) -> None:
        self.family, self.stratum, self.kind = family, stratum, kind

    @abc.abstractmethod
    def conditions(self, y: Array, point: Points, mode: Critical) -> Array | None:
        """Return the scalars that vanish beside r, or None where they cannot be evaluated."""

    @abc.abstractmethod
    def gradients_in_t(
        self, y: Array, point: Points, mode: Critical, size: float, beside: list[Points]
    ) -> Array | None:
        """Return the gradients of the `conditions` in t. `beside` has the points one step away in p and in q."""

    def null(self, y: Array, point: Points, mode: Critical) -> tuple[Critical, Array]:
        """Return the mode that continues that of a nearby point, and the other relative eigenvalues."""
        return mode, np.empty(0)

    def steps(self, y: Array) -> Array:
        """Return an orthonormal basis of the directions in which y may move."""
        basis = self.stratum.frames(y[:-2])[INSIDE]
        return np.block([[basis, np.zeros((len(basis), 2))], [np.eye(len(y))[-2:]]])

    def _scaled(self, y: Array, size: float) -> Array:
        """Return the matrix that takes r to its relative size in the subspace."""
        basis = self.stratum.frames(y[:-2])[INSIDE]
        return np.linalg.solve(basis * self.family.eigenvalues @ basis.T, basis) / size

    def equations(self, y: Array, point: Points, near: LocusPoint) -> Array | None:
        """Return all the equations at y, scaled as at a nearby point."""
        conditions = self.conditions(y, point, near.mode)
        return (
            None if conditions is None else np.append(self._scaled(near.y, 1 / near.metric[0]) @ point.r[0], conditions)
        )

    def at(self, y: Array, point: Points, mode: Critical, heading: Array) -> LocusPoint | None:
        """Return y with the Jacobian and the tangent there, or None where they cannot be evaluated."""
        family, place, size = self.family, y[-2:], max(float(point.size[0]), self.family.least_size)
        metric, (mode, others) = np.append(np.full(len(y) - 2, 1 / size), [1.0, 1.0]), self.null(y, point, mode)
        steps = np.diag(np.where(place < 1 / 2, _STEP, -_STEP))
        beside = [found for step in steps if (found := family.point(y[:-2], place + step, point)) is not None]
        slopes = [slope for axis in np.eye(2) if (slope := family.slope(point, place, axis)) is not None]
        if len(beside) + len(slopes) < 4 or (in_t := self.gradients_in_t(y, point, mode, size, beside)) is None:
            return None
        places = [y, *(y + np.append(0 * y[:-2], step) for step in steps)]
        values = [self.conditions(at, there, mode) for at, there in zip(places, [point, *beside])]
        if any(one is None for one in values):
            return None
        in_place = (np.array(values[1:]) - values[0]).T / np.diag(steps)
        of_r = self._scaled(y, size) @ np.column_stack([point.S[0], *slopes])
        jacobian = np.vstack([of_r, np.column_stack([in_t, in_place])]) / metric @ self.steps(y).T
        if not np.isfinite(jacobian).all():
            return None
        tangent = np.linalg.svd(jacobian)[2][-1] @ self.steps(y)
        tangent *= 1.0 if tangent @ (heading * metric) >= 0 else -1.0
        return LocusPoint(y, metric, tangent / metric, jacobian, mode, others, point)

    def on_plane(self, y: Array, across: Array, near: LocusPoint) -> LocusPoint | None:
        """Return the curve's point on the hyperplane through y that is normal to `across`, or None."""
        system = _Augmented(self, near, across)

        def stop(here: Iterate) -> bool:
            return bool(lengths(here.residual) <= _SMALL and system.largest(here.step) <= _CONVERGED)

        def bounded_step(here: Iterate) -> Iterate | None:
            if not np.isfinite(here.residual).all() or system.largest(here.step) <= _CONVERGED:
                return None
            return here.moved(here.step * min(1.0, _LONGEST_STEP / (system.largest(here.step) + TINY)))

        end = newton(Iterate(system, system.retract(self.stratum.projected(y))), bounded_step, stop, _MOST_STEPS)
        return self.at(end.v, system.point, near.mode, near.tangent) if end.converged and system.point else None

    def length(self, point: LocusPoint, offset: Array) -> float:
        return float(lengths(offset * point.metric))

    def predict(self, point: LocusPoint, step: float) -> Array:
        """Return the place a step ahead on the tangent, or that at which the tangent leaves the ranges."""
        velocity = point.tangent[-2:]
        room = np.where(abs(velocity) > _SMALL, ((velocity > 0) - point.place) / velocity, np.inf)
        y = point.y + min(step, room.min()) * point.tangent
        y[-2:] = np.where(room <= min(step, room.min()), velocity > 0, y[-2:].clip(0.0, 1.0))
        return y

    def correct(self, y: Array, last: LocusPoint) -> LocusPoint | None:
        on_edge = np.flatnonzero(np.isin(y[-2:], (0, 1)) & (y[-2:] != last.place))
        return self.on_plane(y, np.eye(len(y))[on_edge[0] - 2] if len(on_edge) else last.tangent, last)

    def is_in_range(self, point: LocusPoint) -> bool:
        """Say whether the solution at a point lies in `u_range`."""
        assert point.point is not None
        return MeshSystem(self.family.at(point.place)[0].equation).excess(point.point.state[0, 0]) <= _OUTSIDE

    def l2_norm(self, point: LocusPoint) -> float:
        """Return the L2 norm of the solution at a point."""
        assert point.point is not None
        equation = self.family.at(point.place)[0].equation
        return float(np.hypot.reduce(equation.space.quadrature.norms(equation.function(point.point.state[0, 0]))))


class Singularities(Locus):
    """A curve of folds or branch points, whose null space at its first point has the orthonormal rows `null`."""

    def __init__(self, family: FiberFamily, stratum: Stratum, kind: str, null: Array) -> None:
        super().__init__(family, stratum, kind)
        self._block = INSIDE if lengths(stratum.basis @ null[0]) > 1 / 2 else OUTSIDE
        self._is_transcritical = kind == BRANCH and self._block == INSIDE
        self.multiplicity = len(null)

    def _blocks(self, y: Array, point: Points) -> tuple[Block, Block]:
        S = point.S[0]
        return self.stratum.blocks(y[:-2], S, self.stratum.isotropy.averaged(S), self.family.eigenvalues)

    def _test(self, y: Array, point: Points, mode: Critical) -> tuple[float, Critical]:
        """Return the relative eigenvalue that vanishes on the curve, and the mode that continues a nearby one.

        An eigenvalue of a matrix that is not symmetric need not be smooth. The scalar of a bordered system is.
        """
        if is_symmetric(S := point.S[0]):
            values, vectors, _ = self._blocks(y, point)[self._block]
            position = int(np.argmax(abs(vectors @ mode.right)))
            z = vectors[position] * np.sign(vectors[position] @ mode.right)
            return float(values[position]), Critical(z, z)
        basis = self.stratum.frames(y[:-2])[self._block]
        left, values, right = np.linalg.svd(basis @ self.stratum.isotropy.averaged(S) @ basis.T)
        inverse = basis.T @ (right.T / np.maximum(values, EPS * values[0])) @ left.T @ basis
        z, w = inverse @ mode.left, mode.right @ inverse
        value = 1 / (mode.right @ z)
        return value / self._scale(mode), Critical(*(x * np.sign(value) / lengths(x) for x in (z, w)))

    def _scale(self, mode: Critical) -> float:
        return float(mode.right * self.family.eigenvalues @ mode.right)

    def null(self, y: Array, point: Points, mode: Critical) -> tuple[Critical, Array]:
        mode = self._test(y, point, mode)[1]
        if not self.family.has_inertia:  # a second eigenvalue of S may then vanish with no second null vector
            return mode, np.empty(0)
        values, vectors, _ = (np.concatenate(parts) for parts in zip(*self._blocks(y, point)))
        order = np.lexsort((abs(values), lengths(vectors @ self.stratum.isotropy.span(mode.right[None]).T) < 1 / 2))
        return mode, np.sort(values[order[self.multiplicity :]])

    def _slopes(self, y: Array, point: Points) -> Array | None:
        slopes = [self.family.slope(point, y[-2:], axis) for axis in np.eye(2)]
        return None if any(slope is None for slope in slopes) else np.array(slopes)

    def conditions(self, y: Array, point: Points, mode: Critical) -> Array | None:
        value, mode = self._test(y, point, mode)
        if not self._is_transcritical:
            return np.array([value])
        if (slopes := self._slopes(y, point)) is None:
            return None
        return np.append(value, slopes @ mode.left / self._scale(mode) / max(point.size[0], self.family.least_size))

    def gradients_in_t(
        self, y: Array, point: Points, mode: Critical, size: float, beside: list[Points]
    ) -> Array | None:
        (z, w, _), S, scale = mode, point.S[0], self._scale(mode)

        def change_along(x: Array) -> Array:
            """Return w' times the derivative of S along x."""
            step = _STEP * size / (lengths(x) + TINY)
            along = self.family.point(y[:-2] + step * x, y[-2:], point)
            return w @ (along.S[0] - S) / step if along is not None else np.full(len(z), np.nan)

        if not self._is_transcritical:
            return change_along(z)[None] / scale
        if (slopes := self._slopes(y, point)) is None:
            return None
        # w turns too, by its product with the change of S, times the inverse of S across the null vectors.
        across_z, across_w = (np.eye(len(z)) - np.outer(x, x) for x in (z, w))
        responses = slopes @ across_w @ np.linalg.pinv(across_w @ S @ across_z + scale * np.outer(w, z)).T
        steps = np.where(y[-2:] < 1 / 2, _STEP, -_STEP)
        mixed = [w @ (there.S[0] - S) / step - change_along(x) for there, step, x in zip(beside, steps, responses)]
        return np.vstack([change_along(z), np.array(mixed) / size]) / scale


class Limit(Locus):
    """The curve on which a solution reaches an end of `u_range`, or the size at which it is called unbounded."""

    def __init__(self, family: FiberFamily, stratum: Stratum, unbounded: bool, place: Array, point: Points) -> None:
        super().__init__(family, stratum, INFINITY if unbounded else RANGE)
        self._size, self._end = float(point.size[0]), 0
        if not unbounded:
            self._end = int(np.argmin(abs(self._gaps(place, point.state[0, 0]))))

    def _gaps(self, place: Array, v: Array) -> Array:
        """Return the relative distances of each unknown's least and greatest free value from the ends of its range."""
        equation = self.family.at(place)[0].equation
        dofs = equation.space.dofs
        unknowns = equation.space.components.split(equation.function(v).x.array[dofs.owned], dofs.owned)
        gaps = np.array([extent(dofs.comm, z) for z in unknowns]) - np.transpose(equation.u_range or np.inf)
        gaps = (gaps.T / equation.space.scaling.sizes).ravel()
        return gaps * equation.space.root_volume / max(self._size, self.family.least_size)

    def _level(self, place: Array, v: Array) -> float:
        if self.kind == INFINITY:
            return float(np.log(self.family.split.space.l2_norms(v[None])[0] / self._size))
        return float(self._gaps(place, v)[self._end])

    def conditions(self, y: Array, point: Points, mode: Critical) -> Array:
        return np.array([self._level(y[-2:], point.state[0, 0])])

    def gradients_in_t(self, y: Array, point: Points, mode: Critical, size: float, beside: list[Points]) -> Array:
        v, step, basis = point.state[0, 0], _STEP**2 * size, self.stratum.frames(y[:-2])[INSIDE]
        levels = np.array([self._level(y[-2:], v + step * tangent) for tangent in basis @ point.state[0, 1:]])
        return ((levels - self._level(y[-2:], v)) / step @ basis)[None]
