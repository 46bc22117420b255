"""Newton homotopy paths: the curves R(v) = s b, for a fixed load vector b, which lead from a root to its neighbours.

Such a path is the fiber for a vertical space of one dimension. The map is not flat for that, so the path turns, and is
followed by its arclength. It meets a root wherever s changes sign.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..nonlinear.continuation import Continuation, Curve, StepControl
from ..nonlinear.roots import INVERSE_STEPS, Root
from ..nonlinear.steps import NEAR_SINGULAR
from ..nonlinear.system import EllipticSystem
from ..support.arrays import Array
from .driver import FAR_OUT, STEPS, SystemSearch

#: The steps are relative to the maximum norm of v.
_CONTROL = StepControl(longest=0.4, shortest=2e-3, most_turn=0.6)
_MOST_STEPS = 70
#: A path that has kept within this angle of a straight line while it grew by this factor goes to infinity.
_STRAIGHT, _ESCAPE = 0.02, 30.0
#: For an effort of 1, paths leave a root along this many eigenvectors of its Jacobian.
_DIRECTIONS = 5
#: Two eigenvalues that differ by less than this fraction may be a double one, whose vectors are mixed.
_DOUBLE = 0.15


class PathPoint(NamedTuple):
    """y = (v, s) and the tangent there, whose part in v is as large as v in the maximum norm."""

    y: Array
    tangent: Array
    normal: Array
    """M times the tangent's part in v."""
    speed: float
    """The L2 norm of that part."""


class HomotopyPath(Curve[PathPoint]):
    """The curve R(v) = s b. Lengths are those of the part in v, in L2."""

    def __init__(self, system: EllipticSystem, load: Array) -> None:
        self._system = system
        self._load = load

    def point(self, v: Array, s: float, dv: Array, ds: float) -> PathPoint:
        """Return the point with the direction (dv, ds)."""
        system = self._system
        tangent = np.append(dv, ds) * (max(system.largest(v), system.scale) / system.largest(dv))
        normal = system.mass(tangent[:-1])
        return PathPoint(np.append(v, s), tangent, normal, np.sqrt(abs(system.dot(tangent[:-1], normal))))

    def correct(self, y: Array, last: PathPoint) -> PathPoint:
        """Take one Newton step on the bordered system, by block elimination. The path need not be followed closely."""
        system, v = self._system, y[:-1]
        jacobian, normal = system.linearise(v), last.normal
        back, ahead = jacobian.solve(system.residual(v)), jacobian.solve(self._load)
        rate = 1 / system.dot(normal, ahead)
        s = rate * system.dot(normal, back)
        return self.point(v + s * ahead - back, s, rate * ahead, rate)

    def length(self, point: PathPoint, offset: Array) -> float:
        return self._system.norm(offset[:-1]) / point.speed


def follow_path(search: SystemSearch, v: Array, load: Array) -> None:
    """Add the roots on the path R(v) = s load that leaves the root v with s rising."""
    system, path = search.system, HomotopyPath(search.system, load)
    moving = Continuation(path, path.point(v, 0.0, system.linearise(v).solve(load), 1.0), _CONTROL)
    straight_from = 0.0
    for _ in range(_MOST_STEPS):
        old, new = moving.point, moving.propose()
        if new is None:
            moving.reject()
            if moving.stalled:
                return
            continue
        if old.y[-1] * new.y[-1] < 0:
            crossing = old.y + old.y[-1] / (old.y[-1] - new.y[-1]) * (new.y - old.y)
            if not search.attempt(crossing[:-1], STEPS // 2):
                return  # what lies beyond a known root is a neighbour of that one
        moving.accept(new)
        size = system.largest(new.tangent[:-1])
        straight_from = (straight_from or size) if moving.turn < _STRAIGHT else 0.0
        if system.excess(new.y[:-1]) > FAR_OUT or size > _ESCAPE * (straight_from or np.inf):
            return


def follow_from_root(search: SystemSearch, root: Root) -> Iterator[None]:
    """Follow the paths that leave a root along the eigenvectors whose eigenvalues are nearest to 0, but not null."""
    system = search.system
    values, modes = nearest_eigenpairs(system, root, round(_DIRECTIONS * np.sqrt(search.effort)) + root.near_singular)
    regular = abs(values) > NEAR_SINGULAR * np.array([system.dot(z, system.stiffness(z)) for z in modes])
    directions = (sign * z for _, z in with_mixtures(search, values[regular], modes[regular]) for sign in (1, -1))
    for direction in search.inequivalent(root.v, directions):
        follow_path(search, root.v, system.mass(direction))
        yield


def nearest_eigenpairs(system: EllipticSystem, root: Root, count: int) -> tuple[Array, Array]:
    """Estimate the eigenpairs of J z = lambda M z nearest to 0, the nearest first, by subspace iteration with J^-1."""
    jacobian = system.linearise(root.v)
    images = np.random.default_rng(0).standard_normal((2 * count, len(root.v)))
    for _ in range(INVERSE_STEPS + 1):
        basis = _orthonormal(system, images)
        loads = np.array([system.mass(z) for z in basis])
        images = np.nan_to_num([jacobian.solve(load) for load in loads])
    projected = np.array([system.dot(loads, image) for image in images]).T
    symmetric = root.morse_index is not None  # only a symmetric matrix has an inertia
    reciprocals, axes = np.linalg.eigh(projected) if symmetric else np.linalg.eig(projected)
    nearest = np.argsort(-abs(reciprocals))[:count]
    return (1 / reciprocals[nearest]).real, axes[:, nearest].real.T @ basis


def _orthonormal(system: EllipticSystem, rows: Array) -> Array:
    """Run Gram and Schmidt's process twice on each row, and drop those that depend on the ones before."""
    basis = rows[:0]
    for row in rows:
        once = row - system.dot(basis, system.mass(row)) @ basis
        twice = once - system.dot(basis, system.mass(once)) @ basis
        if (norm := system.norm(twice)) > system.norm(once) / 2:
            basis = np.vstack([basis, twice / norm])
    return basis


def _on_the_axes(search: SystemSearch, pair: Array) -> Array:
    """Turn two modes in their plane until one is even and one is odd under a symmetry that reflects that plane."""
    system = search.system
    loads = np.array([system.mass(mode) / system.norm(mode) ** 2 for mode in pair])
    for image in search.images:
        action = np.array([system.dot(loads, image(mode)) for mode in pair])
        if abs(np.linalg.det(action) + 1) < _DOUBLE:
            return np.linalg.eigh(action + action.T)[1].T @ pair
    return pair


def with_mixtures(search: SystemSearch, values: Array, modes: Array) -> Iterator[tuple[int, Array]]:
    """Yield each mode with its number, and after two that may share a double eigenvalue, their sum and difference.

    The eigenvectors of a double eigenvalue are arbitrary, and the solutions lie along those that have a symmetry.
    """
    modes, is_double = modes.copy(), abs(np.diff(values)) < _DOUBLE * abs(values[:-1])
    for number in range(len(modes)):
        if is_double[number : number + 1].any():
            modes[number : number + 2] = _on_the_axes(search, modes[number : number + 2])
        yield number, modes[number].copy()
        if number and is_double[number - 1]:
            yield from ((number, modes[number - 1] + sign * modes[number]) for sign in (1, -1))
