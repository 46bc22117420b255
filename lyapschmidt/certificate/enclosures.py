"""Rigorous bounds on the reduced map r, from inexact points of the fiber.

These are sections 2 to 5 of `docs/explanation/certificate.md`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..discrete.matrix_free import Block, values_on
from ..discrete.rounding import pointwise_norms
from ..discrete.semilinear import semilinear
from ..nonlinear.roots import DEGENERATE_RADIUS, Root
from ..plan.work import solve_cost
from ..search.reduced_newton import ReducedNewton
from ..support.arrays import TINY, Array, Index, Values, least_singular_values, lengths
from ..support.tables import Rows
from .exclusion import Bounds, Sector
from .inexactness import Inexactness, Measured
from .margins import ONE_SOLUTION
from .regions import MOST_STEP, Balls
from .value_grid import NEGLIGIBLE, drift_on_grid, uses_grid

#: In the ball around a root, theta + epsilon_Z must stay below this fraction of sigma, the least singular value of S.
_CONTRACTION = 0.9

# The rest decide only how much work is done, and where.
#: The relative tolerances: of r and S for a box, of r for a cone, and of S at a root.
_BOX_RTOL, _CONE_RTOL, _ROOT_RTOL = 0.1, 0.05, 0.01
#: The reduced basis's guess is corrected only if its error exceeds this many times the tolerance, since a solve costs
#: more than the points that it would save.
_LENIENCE = 3.0
#: Where |r| exceeds this fraction of w |t|, a tangent seldom clears much more than the slopes do.
_FAR_FROM_ROOT = 0.25
#: A root that is enclosed to this fraction of its ball's radius would get no larger ball from another solve.
_SHARP = 1e-4
#: Near a fold, S counts as no smaller than this fraction of its change over the distance that r allows.
_FOLD_FRACTION = 0.3
#: The radii at which the variation of df/du is enclosed, as multiples of the one expected to be of most use.
_LADDER = np.array([0.3, 0.6, 1.0, 1.7])
#: The relative radii tried at once around a root, and how often they are rescaled. That spans the digits of a double.
TRIED_RADII, _MOST_TRIES = np.array([0.125, 0.25, 0.5, 0.7, 1.0]), 24
#: The radii are rescaled to this many times the estimated limit, and by no less than the second factor.
_OVERSHOOT, _MOST_SHRINKING = 1.4, 1 / 30
#: A ball of this many times its root's size is large enough.
_AMPLE = 1e3
#: The bounds around a point cost about as much as this many solves.
_SOLVES_IN_BOUNDS = 2
#: An entry of a Gram matrix that could not be enclosed is replaced by this many times w^2.
_UNBOUNDED = 1e100


@dataclass(frozen=True)
class Linearised(Rows):
    """Approximate points v of the fiber with their tangents Z, and with r and S and the bounds on their errors."""

    v: Array
    r: Array
    error: Array
    Z: Array
    S: Array
    tangent_error: Array


def _improved(guessed: Measured, goals: Array, corrected: Callable[[Index], Measured]) -> Measured:
    """Return the reduced basis's guesses, with solves on the mesh in the place of those that miss their goals."""
    rows = np.flatnonzero(~(guessed.error <= _LENIENCE * goals))
    if len(rows):
        for column, better in zip(guessed, corrected(rows)):
            column[rows] = better
    return guessed


def mean_deviations(deviations: Iterable[Values], ratios: Iterable[Values]) -> Iterator[Values]:
    """Yield omega_l = q_l omega_(l-1) + (1 - q_l) Omega_l for increasing radii rho_l, where q_l = rho_(l-1)/rho_l.

    `deviations` are the bounds Omega_l on the change of df/du within rho_l, and `ratios` are the q_l. A secant slope is
    a mean of df/du, so each enclosure counts only for its part of the way.
    """
    omega = 0.0
    for outer, ratio in zip(deviations, ratios):
        yield (omega := outer + ratio * (omega - outer))


class Enclosures:
    """The reduced map of a fiber as a `BoundedMap`."""

    def __init__(self, newton: ReducedNewton, inexactness: Inexactness | None = None) -> None:
        self.newton, self._walker = newton, newton.walker
        self.equation, self.space = semilinear(self._walker.equation), self._walker.split.space
        self.inexactness = inexactness or Inexactness(self._walker)
        self.kappa = self.inexactness.kappa
        self._load = self.inexactness.of_load(self.equation.load)
        self.sector = Sector(self._walker.split.shifted_eigenvalues, self.inexactness.band.slopes)
        self._guesses_first = not self.equation.poisson.exact
        """Whether guesses are measured before any solve. Under multigrid a solve costs many times as much."""
        self.count = 0
        """The number of fiber points computed so far."""
        self._balls = Balls(np.empty((0, self._walker.dim)), np.empty(0), np.empty(0, dtype=bool), np.empty(0))
        self.isolated: list[Root] = []
        """The roots in the isolated balls, each with the Morse index from the certificate's own Schur complement S."""

    def cost(self) -> float:
        """Return the nominal seconds of all the solves on this mesh so far, and of the bounds around the points."""
        return solve_cost(self.equation) * (self.space.dofs.cycles + _SOLVES_IN_BOUNDS * self.count)

    def _points(self, t: Array, guess: Array, rtol: float) -> Measured:
        """Return points at the coordinates t with an error of about rtol |r|. With rtol = 0 it is that of rounding."""

        def corrected(rows: Index) -> Measured:
            return self.inexactness.of_points(t[rows], self._walker.correct(t[rows], guess[rows], rtol))

        if not (self._guesses_first and rtol):
            return corrected(slice(None))
        guessed = self.inexactness.of_points(t, guess)
        return _improved(guessed, rtol * lengths(guessed.value), corrected)

    def tangents(self, v: Array, guess: Array, rtol: float, floor: Array) -> Measured:
        """Return tangents at the points v, with an error in S of about rtol max(sigma, floor)."""

        def corrected(rows: Index) -> Measured:
            solved = self._walker.tangents(v[rows], guess[rows], lambda s: rtol * np.maximum(s, floor[rows]), True)
            return self.inexactness.of_tangents(v[rows], solved)

        if not self._guesses_first:
            return corrected(slice(None))
        guessed = self.inexactness.of_tangents(v, guess)
        return _improved(guessed, rtol * np.maximum(least_singular_values(guessed.value), floor), corrected)

    def _linearise(self, t: Array, points: Measured, Z: Array, rtol: float) -> Linearised:
        v, r, error = points
        floor = _FOLD_FRACTION * np.sqrt(lengths(r) * self._walker.width / (lengths(t) + self.newton.scales.inner))
        return Linearised(v, r, error, *self.tangents(v, Z, rtol, floor))

    def variation(self, point: Linearised, radii: Array, error_radius: float = 0.0) -> tuple[Array, Array]:
        """Return the Gram matrices G = kappa^2 int omega^2 Z Z' for each radius, and theta = sqrt(max eig G).

        omega bounds how far a secant slope of f, from u to u + Z d, lies from df/du at u. `radii` has the shape (m, L).
        `error_radius` bounds, in L2, a shift of u itself.
        """
        gram = self.kappa**2 * self.grams(point, radii, error_radius)
        gram = np.nan_to_num(gram, nan=_UNBOUNDED * self.sector.half_width**2)
        return gram, np.sqrt(np.linalg.eigvalsh(gram)[..., -1].clip(0))

    def grams(self, point: Linearised, radii: Array, error_radius: float) -> Array:
        """Return the integrals of omega^2 Z Z', with the shape (m, L, k, k). The arguments are as for `variation`."""
        m, k, n = point.Z.shape
        loops = self.space.matrix_free
        v, Z = loops.padded(point.v), loops.padded(point.Z.reshape(m * k, n))
        Z = Z.reshape(m, k, *Z.shape[1:])
        ratios = np.hstack([np.zeros((m, 1)), radii[:, :-1] / radii[:, 1:]])

        def squares(block: Block, norms_of_Z: list[Values]) -> list[Values]:
            shift = error_radius / np.sqrt(block.field(self.space.rule.weights)) if error_radius else 0.0
            steps = [[norm * block.numbers(radius) + shift for norm in norms_of_Z] for radius in radii.T]
            deviations = self.equation.f_on(block).deviations(values_on(block, v), steps, self.equation.slopes)
            return [omega**2 for omega in mean_deviations(deviations, map(block.numbers, ratios.T))]

        return self.space.matrix_free.grams(squares, Z, radii.shape[1])

    def with_all_errors(self, points: Measured) -> Measured:
        """Return the points with the epsilon that the exclusion tests need. A subclass may add to the measured one."""
        return points

    def bounds(self, t: Array, spans: Array) -> Bounds:
        """Compute the fiber's point at each row of t, and return the bounds around it."""
        self.count += len(t)
        tables = []
        for batch in self.space.dofs.batches(len(t), self._walker.dim):
            v, Z = self._walker.predict(t[batch])
            points = self.with_all_errors(self._points(t[batch], v, _BOX_RTOL))
            table = Bounds.from_slopes(t[batch], points.value, points.error, len(_LADDER))
            near = np.flatnonzero(self._worth_a_tangent(table))
            if len(near):
                some = Measured(*(column[near] for column in points))
                table[near] = self._with_tangents(table.t[near], some, Z[near], spans[batch][near])
            tables.append(table)
        return Bounds.joined(tables)

    def _worth_a_tangent(self, bounds: Bounds) -> Array:
        """Say which points get tangents: all on a small mesh, and otherwise those where the slopes clear little."""
        size = lengths(bounds.t) + self.newton.scales.inner
        far = lengths(bounds.r) - bounds.error > _FAR_FROM_ROOT * self.sector.half_width * size
        return ~(far & self.space.matrix_free.large)

    def _with_tangents(self, t: Array, points: Measured, Z: Array, spans: Array) -> Bounds:
        point = self._linearise(t, points, Z, _BOX_RTOL)
        size = lengths(point.r) + point.error
        # Probe at the radius that the slopes clear, take theta as linear in rho, and solve theta rho = |r + S d|.
        probe = size / self.sector.half_width + TINY
        curvature = self.variation(point, probe[:, None])[1][:, 0] / probe + TINY
        slope = least_singular_values(point.S) / 2
        useful = (slope + np.sqrt(slope**2 + 4 * curvature * size)) / (2 * curvature)
        radii = np.minimum(useful, 2 * (lengths(t) + spans))[:, None] * _LADDER
        return Bounds(t, point.r, point.error, point.S, point.tangent_error, radii, *self.variation(point, radii))

    def cones(self, t: Array) -> Bounds:
        """Return bounds on F(s u)/s that hold for all s >= 1 at once, where u is the fiber's point at a row of t."""
        self.count += len(t)
        tables = []
        for batch in self.space.dofs.batches(len(t), self._walker.dim):
            points = self._points(t[batch], self._walker.predict(t[batch])[0], _CONE_RTOL)
            tables.append(Bounds.from_slopes(t[batch], points.value, self.error_on_cones(points)))
        return Bounds.joined(tables)

    def error_on_cones(self, points: Measured) -> Array:
        """Return the epsilon that holds for all multiples of the points: it adds the load and kappa |zeta|."""
        drift = self._drift(points.vectors, NEGLIGIBLE * lengths(points.value) / self.kappa)
        return points.error + self._load + self.kappa * drift

    def _drift(self, v: Array, negligible: Array) -> Array:
        """Bound the L2 norm of zeta = f(v) - f(s v)/s for all s >= 1. The grid of values may add `negligible` to it."""
        f, slopes = self.equation.f, self.equation.slopes
        bounds = np.full(len(v), np.nan)
        if uses_grid(self.equation) and not self.inexactness.band.steep:
            bounds[:] = [drift_on_grid(self.equation, *row) for row in zip(v, negligible)]
        left = np.isnan(bounds)
        if left.any():
            bounds[left] = pointwise_norms(self.space, f, v[left], lambda f, values: f.drift_size(values, slopes))
        return bounds

    def seek(self, t: Array) -> None:
        """Look for a new root by Newton's method on the fiber, from the coordinates t."""
        self.newton.newton(t[None])

    def balls(self) -> Balls:
        """Return a ball around each root found so far. An isolated ball holds exactly one, and no earlier ball's."""
        fresh = self.newton.solutions[len(self._balls) :]
        self.count += len(fresh)
        batches = self.space.dofs.batches(len(fresh), self._walker.dim)
        found = [ball for batch in batches for ball in self._around(fresh[batch])]
        for root, (radius, distance, index) in zip(fresh, found):
            distinct = (lengths(self._balls.centres - root.t) > distance + self._balls.errors).all()
            isolated = bool(radius > 0 and distinct)
            if isolated:
                self.isolated.append(replace(root, morse_index=index))
            ball = root.t, radius if isolated else DEGENERATE_RADIUS * self.size_of(root), isolated, distance
            self._balls = Balls.joined([self._balls, Balls(*(np.array([entry]) for entry in ball))])
        return self._balls

    def size_of(self, root: Root) -> float:
        """Return the L2 norm of a root, or the scale of the nonlinearity if that is larger."""
        return max(root.size, self.newton.scales.inner)

    def _around(self, roots: list[Root], as_found: bool = True) -> list[tuple[float, float, int]]:
        """Return, for each root, the radius and the distance from `isolate`, and the Morse index.

        Under multigrid each is first tried `as_found`, with no solve, and again after one if it was too inexact.
        """
        t, v = np.array([root.t for root in roots]), np.array([root.v for root in roots])
        as_found = as_found and self._guesses_first
        measured = self.inexactness.of_points(t, v) if as_found else self._points(t, v, rtol=0.0)
        points = self._linearise(t, measured, self._walker.predict(t)[1], _ROOT_RTOL)
        balls = [self.isolate(root, points[row : row + 1]) for row, root in enumerate(roots)]
        S = np.nan_to_num(points.S)  # with no symmetry, the count has only the parity of the index
        eigenvalues = np.linalg.eigvalsh(S + S.swapaxes(1, 2)) if self.equation.symmetric else np.linalg.eigvals(S).real
        indices = self._walker.split.positions.start + (eigenvalues < 0).sum(axis=1)
        found = [(*ball, int(index)) for ball, index in zip(balls, indices)]
        for row, (radius, distance) in enumerate(balls):
            if as_found and not distance < _SHARP * radius:
                found[row] = self._around([roots[row]], as_found=False)[0]
        return found

    def isolate(self, root: Root, point: Linearised) -> tuple[float, float]:
        """Return a radius within which there is exactly one root, and a bound on its distance from the computed one.

        This is the Newton-Kantorovich argument of section 4, with Brouwer's theorem for existence. Both numbers are 0
        if it fails.
        """
        size = self.size_of(root)
        w, c = self.sector.half_width, self.inexactness.band.coupling
        sigma = least_singular_values(point.S)[0]
        room = _CONTRACTION * sigma - point.tangent_error[0]
        if root.degenerate or not room > 0 or self.equation.rounding.of_jumps > ONE_SOLUTION * sigma * size:
            return 0.0, 0.0
        distance = float(lengths(point.r[0]) + point.error[0]) / ((1 - _CONTRACTION) * sigma)
        error_radius = (1 + c) * distance + (c + self.kappa) * point.error[0] / w + TINY
        best = self.largest_radius(point, size, room, distance, error_radius)
        return (best - distance, distance) if best > 2 * distance else (0.0, 0.0)

    def largest_radius(
        self, point: Linearised, size: float, room: float, least: float, error_radius: float = 0.0
    ) -> float:
        """Return about the largest radius within which theta <= room, or 0. A radius below `least` is of no use."""
        radius = size * least_singular_values(point.S)[0] / self._walker.width
        best = 0.0
        for _ in range(_MOST_TRIES):
            radii = radius * TRIED_RADII
            theta = self.variation(point, radii[None], error_radius)[1][0]
            best = max(best, radii[theta <= room].max(initial=0.0))
            if radii[1] <= best < radius or radius < least or best > _AMPLE * size:
                break
            # theta need not be linear in the radius: across a kink or a wave of f it levels off.
            most = MOST_STEP if theta[-1] <= room else TRIED_RADII[int(theta[0] <= room)]
            radius *= float(np.clip(_OVERSHOOT * room / (theta[-1] + TINY), _MOST_SHRINKING, most))
        return best
