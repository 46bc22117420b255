"""The bounds of the mesh's certificate, widened for the PDE: steps 4 to 6 of `docs/explanation/pde.md`."""

import numpy as np

from ..certificate.enclosures import TRIED_RADII, Enclosures, Linearised, mean_deviations
from ..certificate.exclusion import Sector
from ..certificate.inexactness import Measured
from ..certificate.margins import ONE_SOLUTION, SAFETY
from ..formulas.intervals import Interval
from ..nonlinear.roots import Root
from ..search.reduced_newton import ReducedNewton
from ..support.arrays import TINY, Array, least_singular_values, lengths
from ..support.parallel import extent, total
from .cells import WholeCells
from .errors import Errors
from .simplices import linear_range

#: In the ball around a root, theta may take this fraction of sigma - epsilon_Z.
_CONTRACTION = 0.7
#: The ball in which the root must lie is shrunk this often, by enclosing theta on it again.
_SHRINKINGS = 3
#: The Lagrange multipliers nu that the test for uniqueness tries, as values of nu beta^2 / room^2.
_MULTIPLIERS = np.array([0.95, 0.6, 0.3])
#: The test for uniqueness encloses df/du for `_SHIFTS` shifts of u, from `_NEAREST` beta / sqrt(volume) upwards.
_SHIFTS, _NEAREST = 20, 0.25


class _Tangent:
    """A point u with its tangents Z on whole cells, and the deviation omega of df/du from the slopes that S has."""

    def __init__(self, cells: WholeCells, v: Array, Z: Array, computed_slopes: Array) -> None:
        self._cells = cells
        self._u, self._Z = linear_range(cells.lift + cells.at_vertices(v[None])[0]), cells.at_vertices(Z)
        computed = linear_range(computed_slopes)
        self._centre, self._spread = computed.middle, computed.radius
        self.norm_of_Z = np.sqrt((self._Z**2).sum(axis=0).max(axis=0))
        """The maximum of |Z(x)| on each cell."""

    def deviation(self, radius: Array | float) -> Array:
        """Return omega on each cell, for values within `radius` of u. It includes the quadrature error of S."""
        return self.deviation_of(self._cells.slopes_on(Interval(self._u.lo - radius, self._u.hi + radius)))

    def deviation_of(self, slopes: Interval) -> Array:
        """Return omega on each cell, given an enclosure of df/du there."""
        return np.maximum(slopes.hi - self._centre, self._centre - slopes.lo) + self._spread

    def gram(self, omega: Array) -> Array:
        """Return this rank's part of the exact integrals of omega^2 z_i z_j, with the shape (k, k)."""
        weighted = np.einsum("ijc,kjc->kic", self._cells.products * (omega**2 * self._cells.sizes), self._Z)
        return np.asarray(weighted.reshape(len(self._Z), -1) @ self._Z.reshape(len(self._Z), -1).T)


class PDEEnclosures(Enclosures):
    """A `BoundedMap` whose roots are the coordinates of T_h N(u), for the solutions u of the PDE."""

    def __init__(self, newton: ReducedNewton, cells: WholeCells, errors: Errors) -> None:
        super().__init__(newton, errors.inexactness)
        self._cells, self._errors = cells, errors
        a, b = self.sector.slopes
        self.sector = Sector(self.sector.values, (a - errors.distance.growth, b + errors.distance.growth))
        self.distances_in_l2: dict[int, float] = {}
        """The bound beta on the L2 distance to the PDE's solution, by the `id` of each isolated root."""

    def with_all_errors(self, points: Measured) -> Measured:
        return points._replace(error=self._errors.for_pde(self._errors.of_points(points.vectors, points.error)))

    def error_on_cones(self, points: Measured) -> Array:
        return self._errors.for_pde(self._errors.of_cones(points.vectors, points.error))

    def tangents(self, v: Array, guess: Array, rtol: float, floor: Array) -> Measured:
        tangents = super().tangents(v, guess, rtol, floor)
        return tangents._replace(error=tangents.error + self._errors.distance.growth)

    def _on_cells(self, point: Linearised) -> list[_Tangent]:
        slopes = self.equation.linearise(point.v) - self.space.shift
        slopes = slopes.reshape(len(point), -1, len(self.space.quadrature.points)).swapaxes(1, 2)
        return [_Tangent(self._cells, *row) for row in zip(point.v, point.Z, np.ascontiguousarray(slopes))]

    def grams(self, point: Linearised, radii: Array, error_radius: float) -> Array:
        grams = []
        for tangent, ladder in zip(self._on_cells(point), radii):
            enclosed = (tangent.deviation(radius * tangent.norm_of_Z) for radius in ladder)
            grams.append([tangent.gram(omega) for omega in mean_deviations(enclosed, [0, *ladder[:-1] / ladder[1:]])])
        return total(self.space.comm, np.array(grams))

    def isolate(self, root: Root, point: Linearised) -> tuple[float, float]:
        """Isolate a solution of the PDE: it exists by the Leray-Schauder degree, and is unique by `_is_unique`."""
        sigma, size = least_singular_values(point.S)[0], self.size_of(root)
        room = sigma - point.tangent_error[0]
        if root.degenerate or not room > 0 or self.equation.rounding.of_jumps > ONE_SOLUTION * sigma * size:
            return 0.0, 0.0
        defects = self._errors.of_points(point.v, point.error)
        misfit = SAFETY * float(lengths(point.r[0]) + self._errors.for_pde(defects)[0]) + TINY
        radius = self.largest_radius(point, size, _CONTRACTION * room, misfit / room)
        offset = misfit / ((1 - _CONTRACTION) * room)
        if not offset < radius:
            return 0.0, 0.0
        for _ in range(_SHRINKINGS):
            theta = self.variation(point, offset * TRIED_RADII[None] / TRIED_RADII[-1])[1][0, -1]
            offset = misfit / (room - min(theta, room - misfit / offset))
        beta = self._errors.distance.to_solution(defects.force[0], defects.star_norm[0], offset)
        if not self._is_unique(self._on_cells(point)[0], beta, room / (SAFETY * self.kappa)):
            return 0.0, 0.0
        self.distances_in_l2[id(root)] = beta + float(self.space.l2_norms(point.v - root.v)[0])
        return radius, offset

    def _is_unique(self, tangent: _Tangent, beta: float, room: float) -> bool:
        """Say whether |omega Z d| < room |d| for every shift s of u with |s| <= beta in L2, however concentrated.

        Let `extra` be what the shift adds to omega. By Lagrangian relaxation, for any nu >= 0, |extra Z|^2 is at most
        nu beta^2 plus the integral of the maximum over s of extra^2 |Z|^2 - nu s^2.
        """
        unshifted = tangent.deviation(0.0)
        room -= np.sqrt(np.linalg.eigvalsh(total(self.space.comm, tangent.gram(unshifted)))[-1].clip(0))
        if not room > 0:
            return False
        weights = tangent.norm_of_Z / room
        greatest = (tangent.deviation_of(Interval(*self._cells.slopes)) - unshifted) * weights
        nearest = _NEAREST / self.space.root_volume
        farthest = max(float(extent(self.space.comm, greatest)[1]) / np.sqrt(_MULTIPLIERS[-1]), 2 * nearest)
        # Shifts are in units of beta, and the gains in units of the room.
        gains, below = np.zeros((len(_MULTIPLIERS), len(unshifted))), 0.0
        for shift in (*np.geomspace(nearest, farthest, _SHIFTS), np.inf):
            extra = greatest if np.isinf(shift) else (tangent.deviation(shift * beta) - unshifted) * weights
            gains = np.maximum(gains, extra**2 - _MULTIPLIERS[:, None] * below**2)
            below = shift
        return bool((_MULTIPLIERS + total(self.space.comm, gains @ self._cells.sizes) < 1).any())
