"""Points on a curve of zeros of r(t, p), and the corrector that finds them: Newton's method on the bordered system.

A curve keeps its symmetries, so it is followed within the subspace that they fix. It is regular there even where one of
them breaks. If a continuous symmetry moves it, a phase condition keeps the steps orthogonal to that motion.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..nonlinear.continuation import Curve, CurvePoint
from ..nonlinear.newton import Iterate, newton
from ..nonlinear.reduced import Points
from ..nonlinear.steps import NEGLIGIBLE_STEP
from ..nonlinear.system import Linearisation, System
from ..support.arrays import TINY, Array, lengths
from ..symmetry.representation import Group
from .blocks import NULL, Block, is_symmetric
from .defect import Defect
from .predictor import Predictor

#: The most that a curve may turn between two nodes, in radians.
MOST_TURN = 0.25
#: Newton's steps are no longer than this.
_LONGEST_STEP = 0.1
#: The least-squares solve ignores singular values below this fraction of the largest, as at a branch point.
_RANK = 1e-12
#: r is computed to about this fraction of itself, which matters where the mesh keeps it from vanishing.
_R_ERROR = 1e-5
#: A mesh splits a multiple eigenvalue of the averaged Jacobian by less than this.
_SPLIT = 0.01
#: If that Jacobian is not symmetric, the split is also below this many times what averaging it again would change.
_DEFECTS = 10.0

#: The positions of a node's two blocks: inside the curve's subspace, and in its complement.
INSIDE, OUTSIDE = 0, 1


class Family(Protocol):
    """A map r(t, p), for t in R^k and 0 <= p <= 1."""

    scale: float
    """The size of its Jacobian in t."""
    tolerance: float
    """A zero has |r| below this times its own size, or at the level of rounding."""
    eigenvalues: Array
    """The size of the terms that cancel in each diagonal entry of that Jacobian."""
    lower_modes: int
    """The number of negative eigenvalues that the coordinates t do not show."""
    is_smooth: bool
    """False if the curves may have corners."""
    group: Group
    """The symmetries."""

    @property
    def least_size(self) -> float:
        """Steps are relative to a solution's size, but to no less than this."""

    @property
    def homogeneous(self) -> list[Array]:
        """Bases of further subspaces that r maps to themselves, the smallest first."""

    def asymmetry(self, t: Array) -> float:
        """Return about the relative error to which r has its symmetries, in the direction t."""

    def evaluate(self, y: Array, near: Points | None) -> tuple[Points, Array] | None:
        """Return r at y = (t, p) and its derivative by p, or None where they cannot be evaluated."""


@dataclass(frozen=True)
class Node:
    """A zero, with the direction of the curve through it."""

    y: Array
    metric: Array
    """Lengths are those of `metric` times a step, so that a step in t is relative to the solution's size."""
    tangent: Array
    """The direction of the curve, of length 1."""
    blocks: tuple[Block, Block]
    """The eigenpairs inside the curve's subspace and outside it. Neither has the directions along a family."""
    orientation: float
    """The sign of the Jacobian bordered by the tangent. It changes where an odd number of curves cross this one."""
    r: Array
    S: Array
    """r and its Jacobian in t, both with the symmetries that the problem has."""
    point: Points | None
    """r and S as the mesh gives them, with the point of the fiber. A stored node drops this, to save memory."""

    @property
    def t(self) -> Array:
        """The coordinates."""
        return self.y[:-1]

    @property
    def index(self) -> int:
        """The number of negative eigenvalues."""
        return sum(block.index for block in self.blocks)

    @property
    def least_eigenvalue(self) -> float:
        """The least absolute value of a relative eigenvalue."""
        return min(float(abs(block.values).min(initial=np.inf)) for block in self.blocks)

    @property
    def regular(self) -> bool:
        """Whether the signs of all the eigenvalues are known."""
        return self.least_eigenvalue > NULL

    @property
    def size(self) -> float:
        """The L2 norm of the solution, but no less than the family's `least_size`."""
        return float(1 / self.metric[0])

    def distance(self, y: Array) -> Array:
        """Return the distance from this node to each row."""
        return lengths((y - self.y) * self.metric)


class Stratum:
    """The points t that have the same symmetries: the fixed-point subspace of an isotropy subgroup.

    Args:
        group: All the symmetries of the problem.
        isotropy: The subgroup that fixes the points.
        basis: Orthonormal rows that span the points, if that is less than all that `isotropy` fixes.
    """

    def __init__(self, group: Group, isotropy: Group, basis: Array | None = None) -> None:
        self.group, self.isotropy = group, isotropy
        self.is_homogeneous = basis is not None
        self.basis = isotropy.fixed if basis is None else basis
        self.orbit_dimension = group.orbit_dimension(isotropy)
        self.images = group.images(self.basis)
        """The positions of the group's matrices that take one of the points to its distinct images."""
        self._complement = np.linalg.svd(self.basis)[2][len(self.basis) :] if len(self.basis) else np.eye(group.dim)
        # Count the directions of an orbit inside the subspace. A typical point shows them, whatever the mesh's error.
        typical = np.random.default_rng(0).standard_normal(len(self.basis)) @ self.basis
        self._inside = round(float(np.sum((group.tangents(typical, self.orbit_dimension) @ self.basis.T) ** 2)))

    def projected(self, y: Array) -> Array:
        """Return y = (t, ...) with t projected on the subspace."""
        return np.concatenate([y[: self.group.dim] @ self.basis.T @ self.basis, y[self.group.dim :]])

    def frames(self, t: Array) -> tuple[Array, Array]:
        """Return orthonormal bases of the subspace and of its complement, less the directions along the orbit of t."""
        tangents = self.group.tangents(t, self.orbit_dimension)

        def across(basis: Array, count: int) -> Array:
            return np.linalg.svd(tangents @ basis.T)[2][count:] @ basis if count else basis

        return across(self.basis, self._inside), across(self._complement, self.orbit_dimension - self._inside)

    def across_the_orbit(self, eigenvalues: Array) -> Array:
        """Return the positions of a solution's eigenvalues by rising modulus, less the zeros that its orbit causes."""
        return np.argsort(abs(eigenvalues))[self.orbit_dimension :]

    def blocks(self, t: Array, S: Array, averaged: Array, eigenvalues: Array) -> tuple[Block, Block]:
        """Return the eigenpairs at t: those of S inside the subspace, and those of its average outside."""
        inside, outside = self.frames(t)
        within = _SPLIT
        if not is_symmetric(S):  # its eigenvectors are not orthogonal, so a symmetry may seem to mix any two
            defect = (self.isotropy.averaged(averaged) - averaged) / np.sqrt(np.outer(eigenvalues, eigenvalues))
            within = min(within, NULL + _DEFECTS * abs(defect).max())
        across = Block.of(averaged, outside, eigenvalues, within)
        return Block.of(S, inside, eigenvalues), across.with_multiplets(self.isotropy, eigenvalues, within)


class BorderedSystem(System, Linearisation):
    """r(t, p) = 0 on a hyperplane, in scaled variables. It is its own linearisation, at the last y that it has seen.

    Args:
        corrector: Gives the family, the subspace and the metric.
        start: The first y, which sets the phase.
        across: The hyperplane's normal. With None there is no border, and the steps are those of least length.
        near: A point of the family from which to evaluate the first y.
    """

    def __init__(self, corrector: "Corrector", start: Array, across: Array | None, near: Points | None) -> None:
        self._corrector, self._across, self.point = corrector, across, near
        self._basis = corrector.stratum.frames(start[:-1])[INSIDE]
        self._steps = np.block([[self._basis, np.zeros((len(self._basis), 1))], [np.eye(len(start))[-1]]])

    def residual(self, y: Array) -> Array:
        family = self._corrector.family
        if (evaluated := family.evaluate(y, self.point)) is None:
            return np.full(len(self._steps), np.nan)
        self.point, slope = evaluated
        self.metric = self._corrector.metric(float(self.point.size[0]))
        defect, of_jacobian, of_s = self._corrector.defect.at(y)
        self._r, self._S = self.point.r[0] - defect, self.point.S[0] - of_s
        self._whole = np.column_stack([self.point.S[0], slope]) - of_jacobian
        # Beside a far larger Jacobian, the plane that a step must keep to would count for nothing.
        scale = max(family.scale, abs(self.point.S[0]).max()) / self.metric[0]
        self._jacobian = self._basis @ (self._whole / self.metric / scale) @ self._steps.T
        return np.append(self._basis @ self._r / scale, 0.0 if np.isfinite(self._whole).all() else np.nan)

    @property
    def beyond_noise(self) -> float:
        """By how much the last |r| in the subspace exceeds its own error."""
        assert self.point is not None
        inside = self._basis @ self._r
        left = lengths(self.point.r[0] - inside @ self._basis)
        return float(lengths(inside) - self.point.noise[0] - _R_ERROR * left)

    def linearise(self, y: Array) -> Linearisation:
        return self

    def solve(self, b: Array) -> Array:
        normal = np.zeros(len(b)) if self._across is None else self._steps @ (self._across * self.metric)
        normal /= lengths(normal) + TINY
        step = np.linalg.lstsq(np.vstack([self._jacobian, normal]), b, rcond=_RANK)[0]
        # The projection keeps rounding from moving a node off an end of the range.
        return (step - (step @ normal) * normal) @ self._steps / self.metric

    def retract(self, y: Array) -> Array:
        return np.append(y[:-1], np.clip(y[-1], 0.0, 1.0))

    def largest(self, step: Array) -> float:
        """Return the length of a step in the metric."""
        return float(lengths(step * self.metric))

    def node(self, y: Array, heading: Array) -> Node:
        """Return the last y as a node, with its tangent turned to agree with `heading`."""
        stratum, eigenvalues = self._corrector.stratum, self._corrector.family.eigenvalues
        tangent = np.linalg.svd(self._jacobian)[2][-1] if len(self._basis) else np.ones(1)
        tangent *= 1.0 if tangent @ self._steps @ (heading * self.metric) >= 0 else -1.0
        # The bases are found anew at each node, and their own orientations cancel in this determinant.
        orientation = float(np.linalg.slogdet(np.vstack([self._jacobian, tangent]))[0])
        S = stratum.isotropy.averaged(self._S)
        # The inner block is that of Newton's method, so that it is singular exactly where the curve turns.
        blocks = stratum.blocks(y[:-1], self._whole[:, :-1], S, eigenvalues)
        return Node(y, self.metric, tangent @ self._steps / self.metric, blocks, orientation, self._r, S, self.point)


class Corrector(Curve[Node]):
    """The zeros of a family in one stratum, as a `Curve`. `defect` is subtracted from r, and is 0 by default."""

    def __init__(self, family: Family, stratum: Stratum, defect: Defect | None = None) -> None:
        self.family, self.stratum, self.defect = family, stratum, defect or Defect()
        self._least_size = family.least_size
        self.predictor = Predictor()
        """While a curve is being followed, this gives Newton's method its starts."""

    def metric(self, size: float) -> Array:
        """Return the metric at a solution of this size."""
        return np.append(np.full(self.family.group.dim, 1 / max(size, self._least_size)), 1.0)

    def length(self, point: Node, offset: Array) -> float:
        return float(lengths(offset * point.metric))

    def predict(self, point: Node, step: float) -> Array:
        """Return the place a step ahead on the tangent, or that at which the tangent leaves the range of p."""
        y = point.y + step * point.tangent
        if not 0 <= y[-1] <= 1:
            end = np.clip(y[-1], 0, 1)
            y = np.append(point.y[:-1] + point.tangent[:-1] * (end - point.y[-1]) / point.tangent[-1], end)
        return y

    def correct(self, y: Array, last: Node) -> Node | None:
        across, near = np.eye(len(y))[-1] if y[-1] in (0, 1) else last.tangent, last.point
        if predicted := self.predictor.on_plane(y, across, last.metric):
            better, near = predicted
            # y moves only in the directions that Newton's method corrects. An error across the subspace, or in the
            # phase, would stay in the node, and each further extrapolation would amplify it.
            basis = self.stratum.frames(y[:-1])[INSIDE]
            y = np.append(y[:-1] + (better - y)[:-1] @ basis.T @ basis, better[-1])
        return self.node(y, across, last.tangent, near)

    def correct_between(self, y: Array, a: Node, b: Node, accuracy: float = 0.0) -> Node | None:
        """Return the node near y, a point of the cubic from a to b. `accuracy` is as for `node`.

        Only the fiber's point is taken from the predictor. In a short bracket the cubic is far nearer to the curve than
        the extrapolation is, and beside a branch point Newton's method needs that.
        """
        chord = b.y - a.y
        _, near = self.predictor.on_plane(y, chord, a.metric) or (y, a.point)
        return self.node(y, chord, chord, near, accuracy=accuracy)

    def at(self, y: Array, heading: Array, near: Points | None) -> Node | None:
        """Return a point as a node, with no correction, or None where the family cannot be evaluated."""
        system = BorderedSystem(self, y, None, near)
        return system.node(y, heading) if np.isfinite(system.residual(y := system.retract(y))).all() else None

    def node(
        self,
        y: Array,
        across: Array | None,
        heading: Array,
        near: Points | None = None,
        most_steps: int = 8,
        accuracy: float = 0.0,
    ) -> Node | None:
        """Return the zero on the hyperplane through y that is normal to `across`, or with None the nearest one.

        Its tangent is turned to agree with `heading`. The result is None if Newton's method does not converge. With
        an `accuracy`, the method stops as soon as its step is below that, in the metric.
        """
        y = self.stratum.projected(y)
        system, last = BorderedSystem(self, y, across, near), np.inf

        def stop(here: Iterate) -> bool:
            if not np.isfinite(here.residual).all() or (point := system.point) is None:
                return False
            if system.beyond_noise <= 0:
                return True
            if accuracy:
                return system.largest(here.step) <= accuracy
            small = system.beyond_noise <= self.family.tolerance * point.size[0]
            return small and system.largest(here.step) <= NEGLIGIBLE_STEP

        def bounded_step(here: Iterate) -> Iterate | None:
            nonlocal last
            if not np.isfinite(here.residual).all():
                return None
            before, last = last, system.largest(here.step)
            if across is not None and last > max(before, 10 * NEGLIGIBLE_STEP):  # it diverges
                return None
            return here.moved(here.step * min(1.0, _LONGEST_STEP / (last + TINY)))

        end = newton(Iterate(system, system.retract(y)), bounded_step, stop, most_steps - 1)
        return system.node(end.v, heading) if end.converged else None


class Placed(CurvePoint, Protocol):
    """A point of a curve that has a metric of its own."""

    @property
    def metric(self) -> Array:
        """The weights on the components of a step, in its length."""

    def distance(self, y: Array) -> Array:
        """Return the distance from this point to each row."""


def between(a: Placed, b: Placed, s: Array | float) -> Array:
    """Return Hermite's cubic from a to b, with their tangents, at s in [0, 1]."""
    s = np.asarray(s)[..., None]
    start, end = a.distance(b.y) * a.tangent, b.distance(a.y) * b.tangent
    return a.y + s**2 * (3 - 2 * s) * (b.y - a.y) + s * (1 - s) * ((1 - s) * start - s * end)
