"""Existence of a true solution near a computed one, and its uniqueness in a tube: steps 6 and 7 of the argument."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...formulas import intervals as iv
from ...formulas.intervals import Interval
from ...nonlinear.roots import Root
from ...support.arrays import TINY, Array
from ...support.errors import ConvergenceError
from ...support.parallel import extent
from ..margins import ONE_SOLUTION, SAFETY, UNDERFLOW
from .chords import times
from .medium import Medium

#: Epsilon-inflation: the factor on the last bound for the solution, and the greatest number of attempts.
_INFLATION, _MOST_INFLATIONS = 1.15, 6
#: On the mesh, the solution must be within this fraction of its size from the computed one.
_WIDEST = 1e-4
#: The fractions of the contraction constant that may go to the places where a solution leaves its bounds.
_FRACTIONS = np.array([0.01, 0.1])
#: For the places where a solution leaves its bounds, df/du is enclosed at this many further distances.
_DISTANCES = 14


class _Change(NamedTuple):
    """Bounds on the effect of the difference s - q between a difference quotient of f and its computed slope."""

    form: float
    """A bound on the norm of L Psi' M[s - q] Psi R."""
    norm: float
    """A bound on the norms of (s - q) Psi R and (s - q)' Psi L'."""


class Isolated:
    """A computed solution p, with its Jacobian A on a basis Psi. Making one, and every call, is collective.

    Psi is the modes, each with the tail that the slope q at p gives it. L and R are such that L A R = I, and each takes
    the root of A's singular values. A function near p is written p + Psi R z + w, where w is orthogonal to the modes
    but for the error of the mesh.
    """

    def __init__(self, medium: Medium, root: Root) -> None:
        self._medium, self.root = medium, root
        self._modes = modes = medium.modes
        self._tangent = medium.tangent(root.v)
        self.error = np.inf
        """A bound on the L2 distance from p to a true solution. It is infinite if none could be shown to exist."""
        space, slope = modes.space, self._tangent.slope
        sources = times(slope, modes.at_points)
        sources -= modes.heights(sources) @ modes.at_points
        self._basis = modes.vectors + modes.tails(space.factorised().cycle(modes.load_vectors(sources)))
        at_points = space.matrix_free.at_points(self._basis)
        stiffness = modes.values[:, None] * modes.at_points + sources
        # Each pair has an entry for the adjoint with L', and then one for the operator itself with R.
        products = times(slope.swapaxes(0, 1), at_points), times(slope, at_points)
        A = modes.inner(at_points, stiffness - products[1])
        if not np.isfinite(A).all():
            raise ConvergenceError("df/du is not finite at a solution")
        self.morse_index = int(np.sum(np.linalg.eigvals(A).real < 0))
        """With no energy, this has only the parity of the index."""
        left, singular_values, right = np.linalg.svd(A)
        sigma, size = float(singular_values[-1]), max(root.size, medium.equation.scale * space.root_volume)
        if root.degenerate or not medium.equation.rounding.of_jumps < ONE_SOLUTION * sigma * size:
            return
        self._factors = left / np.sqrt(singular_values), right.T / np.sqrt(singular_values)

        def norms(pair: Iterable[Array]) -> Array:
            return np.array([_norm(modes.inner(rows, rows), factor) for rows, factor in zip(pair, self._factors)])

        self._norms, self._sizes = norms([at_points] * 2), norms(products)
        inexact = medium.inexactness(self._basis) / np.sqrt(sigma)
        self._rounding = inexact * self._norms[0]
        self._leaks = norms(z - modes.heights(z) @ modes.at_points for z in (stiffness - z for z in products)) + inexact
        at_sites = self._basis if modes.nodal else at_points
        self._amplitude = np.sqrt(np.maximum(*(((factor.T @ at_sites) ** 2).sum(axis=0) for factor in self._factors)))
        """At each site, the most that Psi R z or Psi L' z can be for |z| = 1."""
        self._centre = modes.sites_of(root.v[None])[0]
        self._show_existence()
        if not (medium.tau or self.error < _WIDEST * size):  # p could not stand for it, nor tell if it is in the range
            self.error = np.inf

    def _changes(self, radius: Array, distance: float) -> list[_Change]:
        """Bound the effect of s - q for functions within an L2 distance of p +- radius.

        Where a function passes those bounds by y, |s - q| <= omega + nu y^2 for a Lagrange multiplier nu. There is one
        result for each of `_FRACTIONS`, which sets nu.
        """
        modes, deviation = self._modes, self._tangent.deviation

        def largest(values: Array) -> float:
            return float(extent(modes.space.comm, values)[1])

        global_bound = modes.space.components.count * 2 * self._medium.half_width
        peak = modes.space.components.count * largest(self._amplitude) ** 2
        multipliers = _FRACTIONS[:, None] / (peak * distance**2 + TINY)
        nearest = distance / (4 * modes.space.root_volume)
        omegas, below = np.zeros((len(_FRACTIONS), len(modes.weights))), 0.0
        for y in np.geomspace(nearest, max(np.sqrt(global_bound / multipliers.min()), nearest), _DISTANCES):
            omegas, below = np.maximum(omegas, deviation(radius, y) - multipliers * below**2), y
        # The basis at the points is not kept: for each solution it would take as much memory as the modes do.
        at_points = modes.space.matrix_free.at_points(self._basis)
        changes = []
        for omega, fraction in zip(np.maximum(omegas, global_bound - multipliers * below**2), _FRACTIONS):
            gram = modes.inner(at_points * omega, at_points)
            inside = max(_norm(gram, factor) for factor in self._factors) ** 2
            changes.append(
                _Change(inside + fraction, np.sqrt(largest(omega) * inside) + np.sqrt(global_bound * fraction))
            )
        return changes

    def _next(self, change: _Change, size: float, residual: float, force: float) -> tuple[float, float]:
        """Bound |z| and |w| for a solution that is known to have |z| <= size, by the Schur complement on the modes."""
        medium = self._medium
        room, steepest = medium.gap - medium.half_width, medium.steepest
        leaks, sizes = self._leaks + change.norm, self._sizes + change.norm
        feedback = medium.tau * steepest * (1 + steepest / room)
        if not feedback < 1:
            return np.inf, np.inf
        in_tail = (leaks[1] * size + residual) / room
        off_mesh = medium.tau * (force + sizes[1] * size + steepest * in_tail) / (1 - feedback)
        in_tail += steepest * off_mesh / room
        on_modes = (change.form + self._rounding) * size + self._norms[0] * residual
        return SAFETY * (on_modes + leaks[0] * in_tail + sizes[0] * off_mesh), SAFETY * (in_tail + off_mesh) + UNDERFLOW

    def _show_existence(self) -> None:
        """Find a set whose boundary no solution of a homotopy to the linear equation reaches, so the degree is +-1."""
        data = self._tangent.residual + UNDERFLOW, self._tangent.force
        changes = [_Change(0.0, 0.0)]
        for _ in range(_MOST_INFLATIONS):
            # The bound is affine in the size, and its fixed point is the least size that can do.
            change = min(changes, key=lambda change: self._next(change, 1.0, 0.0, 0.0))
            contraction = self._next(change, 1.0, 0.0, 0.0)[0]
            if not contraction < 1:
                return
            size = self._next(change, 0.0, *data)[0] / (1 - contraction)
            size, distance = _INFLATION * size, _INFLATION * self._next(change, size, *data)[1]
            if not np.isfinite(size + distance):
                return
            changes = self._changes(size * self._amplitude, distance)
            reached, strayed = min(self._next(change, size, *data) for change in changes)
            if reached < size and strayed < distance:
                self._radius, self._distance = reached * self._amplitude, strayed
                self.error = reached * self._norms[1] + strayed
                return

    def is_alone(self, bounds: Interval | None = None, distance: float = 0.0) -> bool:
        """Say whether the solution near p is the only one there, and within a distance of the bounds at the sites.

        The difference of two solutions solves the linear equation whose slope is the difference quotient between them.
        """
        if np.isinf(self.error):
            return False
        radius = self._radius
        if bounds is not None:
            radius = np.maximum(radius, iv.absolute(iv.add(bounds, iv.exactly(-self._centre))).hi)
        changes = self._changes(radius, np.sqrt(2) * max(distance, self._distance))
        return any(self._next(change, 1.0, 0.0, 0.0)[0] < 1 for change in changes)


def _norm(gram: Array, factor: Array) -> float:
    """Return the norm of z -> factor z, from the Euclidean norm to that of a Gram matrix. A NaN makes it infinite."""
    gram = factor.T @ gram @ factor
    return float(np.sqrt(np.linalg.eigvalsh(gram)[-1].clip(0))) if np.isfinite(gram).all() else np.inf
