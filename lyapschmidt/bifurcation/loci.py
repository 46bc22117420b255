"""The curves of folds and branch points in two parameters, by minimally augmented systems.

The unknowns are y = (t, p, q). A curve is where r vanishes in the subspace of its symmetries, and one more scalar does
too. For a fold or a branch point that is an eigenvalue z' S z. Its gradient in t is z' times the derivative of S along
z, since second derivatives commute, so one further point of the fiber gives all of it. A branch point that breaks no
symmetry also needs z' dr/dp = z' dr/dq = 0, and that system is solved by least squares.
"""

import abc
from dataclasses import dataclass

import numpy as np

from ..discrete.mesh_system import MeshSystem
from ..nonlinear.continuation import Curve
from ..nonlinear.newton import Iterate, newton
from ..nonlinear.reduced import Points
from ..nonlinear.system import Linearisation, System
from ..records.diagram import BRANCH
from ..records.phase import INFINITY, RANGE
from ..support.arrays import TINY, Array, lengths
from ..support.parallel import extent
from .arcs import INSIDE, OUTSIDE, Block, Stratum
from .family import FiberFamily

#: The step of the difference quotients, in the points' metric.
_STEP = 1e-4
#: A point has converged when its step is below the first, and its scaled residual below the second.
_CONVERGED, _SMALL = 1e-7, 1e-5
#: The most steps of Broyden's method, and the longest.
_MOST_STEPS, _LONGEST_STEP = 14, 0.1
#: A solution may leave the range by this fraction of its size.
_OUTSIDE = 1e-5


@dataclass(frozen=True)
class LocusPoint:
    """A point of such a curve."""

    y: Array
    metric: Array
    tangent: Array
    jacobian: Array
    """That of the whole system in y, in scaled variables."""
    z: Array
    """The null vector, of length 1."""
    others: Array
    """The relative eigenvalues that do not vanish on the curve, in order."""
    point: Points | None

    @property
    def place(self) -> Array:
        """(p, q)."""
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
    """One such curve in a stratum. Every call is collective."""

    multiplicity = 0

    def __init__(self, family: FiberFamily, stratum: Stratum, kind: str) -> None:
        self.family, self.stratum, self.kind = family, stratum, kind

    @abc.abstractmethod
    def conditions(self, y: Array, point: Points, z: Array) -> Array | None:
        """Return the scalars that vanish beside r, or None where they cannot be evaluated."""

    @abc.abstractmethod
    def gradients_in_t(self, y: Array, point: Points, z: Array, size: float, beside: list[Points]) -> Array | None:
        """Return their gradients in t. `beside` has the points one step away in p and in q."""

    def null(self, y: Array, point: Points, z: Array) -> tuple[Array, Array]:
        """Return the null vector that continues z, and the other relative eigenvalues."""
        return z, np.empty(0)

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
        conditions = self.conditions(y, point, near.z)
        return (
            None if conditions is None else np.append(self._scaled(near.y, 1 / near.metric[0]) @ point.r[0], conditions)
        )

    def at(self, y: Array, point: Points, z: Array, heading: Array) -> LocusPoint | None:
        """Return y with the Jacobian and the tangent there, or None where they cannot be evaluated."""
        family, place, size = self.family, y[-2:], max(float(point.size[0]), self.family.least_size)
        metric, (z, others) = np.append(np.full(len(z), 1 / size), [1.0, 1.0]), self.null(y, point, z)
        steps = np.diag(np.where(place < 1 / 2, _STEP, -_STEP))
        beside = [found for step in steps if (found := family.point(y[:-2], place + step, point)) is not None]
        slopes = [slope for axis in np.eye(2) if (slope := family.slope(point, place, axis)) is not None]
        if len(beside) + len(slopes) < 4 or (in_t := self.gradients_in_t(y, point, z, size, beside)) is None:
            return None
        places = [y, *(y + np.append(0 * z, step) for step in steps)]
        values = [self.conditions(at, there, z) for at, there in zip(places, [point, *beside])]
        if any(one is None for one in values):
            return None
        in_place = (np.array(values[1:]) - values[0]).T / np.diag(steps)
        of_r = self._scaled(y, size) @ np.column_stack([point.S[0], *slopes])
        jacobian = np.vstack([of_r, np.column_stack([in_t, in_place])]) / metric @ self.steps(y).T
        if not np.isfinite(jacobian).all():
            return None
        tangent = np.linalg.svd(jacobian)[2][-1] @ self.steps(y)
        tangent *= 1.0 if tangent @ (heading * metric) >= 0 else -1.0
        return LocusPoint(y, metric, tangent / metric, jacobian, z, others, point)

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
        return self.at(end.v, system.point, near.z, near.tangent) if end.converged and system.point else None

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
        return equation.space.quadrature.norm(equation.function(point.point.state[0, 0]))


class Singularities(Locus):
    """A curve of folds or branch points, whose null space has the orthonormal rows `null` at the coordinates t."""

    def __init__(self, family: FiberFamily, stratum: Stratum, kind: str, null: Array) -> None:
        super().__init__(family, stratum, kind)
        self._block = INSIDE if lengths(stratum.basis @ null[0]) > 1 / 2 else OUTSIDE
        self._is_transcritical = kind == BRANCH and self._block == INSIDE
        self.multiplicity = len(null)

    def _blocks(self, y: Array, point: Points) -> tuple[Block, Block]:
        S = point.S[0]
        return self.stratum.blocks(y[:-2], S, self.stratum.isotropy.averaged(S), self.family.eigenvalues)

    def _eigenpair(self, y: Array, point: Points, z: Array) -> tuple[float, Array]:
        values, vectors = self._blocks(y, point)[self._block]
        position = int(np.argmax(abs(vectors @ z)))
        return float(values[position]), vectors[position] * np.sign(vectors[position] @ z)

    def null(self, y: Array, point: Points, z: Array) -> tuple[Array, Array]:
        z, blocks = self._eigenpair(y, point, z)[1], self._blocks(y, point)
        values, vectors = (np.concatenate(parts) for parts in zip(*blocks))
        order = np.lexsort((abs(values), lengths(vectors @ self.stratum.isotropy.span(z[None]).T) < 1 / 2))
        return z, np.sort(values[order[self.multiplicity :]])

    def _slopes(self, y: Array, point: Points) -> Array | None:
        slopes = [self.family.slope(point, y[-2:], axis) for axis in np.eye(2)]
        return None if any(slope is None for slope in slopes) else np.array(slopes)

    def conditions(self, y: Array, point: Points, z: Array) -> Array | None:
        value, z = self._eigenpair(y, point, z)
        if not self._is_transcritical:
            return np.array([value])
        if (slopes := self._slopes(y, point)) is None:
            return None
        return np.append(
            value, slopes @ z / (z * self.family.eigenvalues @ z) / max(point.size[0], self.family.least_size)
        )

    def gradients_in_t(self, y: Array, point: Points, z: Array, size: float, beside: list[Points]) -> Array | None:
        if (along := self.family.point(y[:-2] + _STEP * size * z, y[-2:], point)) is None:
            return None
        change, scale = (along.S[0] - point.S[0]) / (_STEP * size), z * self.family.eigenvalues @ z
        if not self._is_transcritical:
            return (z @ change)[None] / scale
        if (slopes := self._slopes(y, point)) is None:
            return None
        steps, across = np.where(y[-2:] < 1 / 2, _STEP, -_STEP), np.eye(len(z)) - np.outer(z, z)
        # z turns too, by the inverse of S across z times the change of S z.
        turns = slopes @ np.linalg.pinv(across @ point.S[0] @ across + scale * np.outer(z, z)) @ across
        mixed = np.array([z @ (there.S[0] - point.S[0]) / step for there, step in zip(beside, steps)])
        return np.vstack([z @ change, (mixed - turns @ change) / size]) / scale


class Limit(Locus):
    """The curve on which a solution reaches an end of `u_range`, or the size at which it is called unbounded."""

    def __init__(self, family: FiberFamily, stratum: Stratum, unbounded: bool, place: Array, point: Points) -> None:
        super().__init__(family, stratum, INFINITY if unbounded else RANGE)
        self._size, self._end = float(point.size[0]), 0
        if not unbounded:
            self._end = int(np.argmin(abs(self._gaps(place, point.state[0, 0]))))

    def _gaps(self, place: Array, v: Array) -> Array:
        """Return the distances of the least and the greatest free value from the ends of the range, relatively."""
        equation = self.family.at(place)[0].equation
        dofs = equation.space.dofs
        gaps = np.subtract(extent(dofs.comm, equation.function(v).x.array[dofs.owned]), equation.u_range or np.inf)
        return gaps * equation.space.root_volume / max(self._size, self.family.least_size)

    def _level(self, place: Array, v: Array) -> float:
        if self.kind == INFINITY:
            return float(np.log(self.family.split.space.l2_norms(v[None])[0] / self._size))
        return float(self._gaps(place, v)[self._end])

    def conditions(self, y: Array, point: Points, z: Array) -> Array:
        return np.array([self._level(y[-2:], point.state[0, 0])])

    def gradients_in_t(self, y: Array, point: Points, z: Array, size: float, beside: list[Points]) -> Array:
        v, step, basis = point.state[0, 0], _STEP**2 * size, self.stratum.frames(y[:-2])[INSIDE]
        levels = np.array([self._level(y[-2:], v + step * tangent) for tangent in basis @ point.state[0, 1:]])
        return ((levels - self._level(y[-2:], v)) / step @ basis)[None]
