"""The fast back end: N(v) is the load vector of f(x, lift + v), from the values of f at the quadrature points.

It equals the UFL form of f to rounding, at a fraction of the cost of assembling that. It also knows f as a formula,
which can be enclosed. The certificates and the Galerkin models rest on that, and take a `SemilinearEquation`.
"""

import functools
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..formulas.coupled import Coupled
from ..formulas.pointwise import Nonlinearity
from ..support.arguments import RTOL
from ..support.arrays import EPS, TINY, Array
from ..support.parallel import anywhere, extent
from .equation import GOAL, UNCUT_MARGIN, Equation, Range
from .linear_radius import linear_radius, slope_may_change
from .matrix_free import Block, values_on
from .rounding import HEADROOM, LIFT_CANCELLATION, AnyNonlinearity, Pointwise, Rounding

#: A floor on the size of a residual's terms is left out where it is below this fraction of that size.
_FLOOR_MATTERS = 0.1
#: v = 0 is no solution if rounding could hide a force that moves it by this fraction of the nonlinearity's scale.
_NOTICEABLE = 1e-6
#: Without compiled loops, N' is assembled as a matrix if it is to multiply at least this many vectors.
_WORTH_ASSEMBLING = 6


@dataclass(frozen=True, kw_only=True)
class SemilinearEquation(Equation):
    """The equation of a pointwise f. Its slope values are those of df/du at this rank's points, entry after entry."""

    f: AnyNonlinearity
    """f at the quadrature points, with the shift of the operator. It may be cut off to a part of `u_range`."""
    unshifted: Nonlinearity | None = None
    """The user's own f, where `f` holds a shift that could swallow it."""
    lift_spread: float = 0.0
    """The size of the lift, less any offset that was kept out of its product with K."""
    caveat: str | None = None
    """Why the slopes or the continuity of f are taken on trust, if they are."""
    gap: float = 0.0
    """A bound on the jumps of f that cannot be told from rounding."""

    @property
    def scalar_f(self) -> Nonlinearity:
        """The nonlinearity f, for callers that handle only one unknown."""
        assert isinstance(self.f, Nonlinearity)
        return self.f

    def f_on(self, block: Block) -> AnyNonlinearity:
        """Return f at the points of a block."""
        return self.f.mapped(block.field)

    def reaction(self, rows: Array, values: Pointwise = lambda f, v: f.value(v)) -> Array:
        """Return N(v) for each row, with `values` in the place of those of f."""
        loops = self.space.matrix_free
        padded = loops.padded(rows)
        return loops.load_vectors(lambda block: values(self.f_on(block), values_on(block, padded)), len(rows))

    def linearise(self, rows: Array) -> Array:
        loops, entries = self.space.matrix_free, self.space.components.count**2
        padded = loops.padded(rows)
        return loops.values(lambda block: self.f_on(block).slope(values_on(block, padded)), len(rows), entries)

    def _entries(self, slope_values: Array) -> list[Array]:
        return np.split(slope_values, self.space.components.count**2, axis=-1)

    def reaction_derivative(self, slope_values: Array, owners: Array, rows: Array) -> Array:
        if len(rows) >= _WORTH_ASSEMBLING and not np.ptp(owners) and not self.space.matrix_free.large:
            matrix = self.space.weighted_mass(slope_values[owners[0]])
            products = self.space.dofs.apply(matrix.mult, rows)
            matrix.destroy()
            return products
        padded, entries = self.space.matrix_free.padded(rows), self._entries(slope_values)
        return self.space.matrix_free.load_vectors(
            lambda block: self.f.times([block.lookup(z, owners) for z in entries], values_on(block, padded)), len(rows)
        )

    def reaction_matrix(self, slope_values: Array) -> PETSc.Mat:
        return self.space.weighted_mass(np.nan_to_num(slope_values))

    def slope_range(self, slope_values: Array) -> tuple[Array, Array]:
        """Return the least and the greatest df/du for each row. In a system they come from Gershgorin's disks."""
        count, entries = self.space.components.count, self._entries(slope_values)
        if count == 1:
            return extent(self.space.comm, slope_values.T)
        radii = sum(abs(z) for number, z in enumerate(entries) if number % (count + 1))
        ends = [extent(self.space.comm, (z + side * radii).T) for z in entries[:: count + 1] for side in (-1, 1)]
        return np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))

    def size_floor(self, rows: Array, sizes: Array) -> Array | float:
        if not (self.rounding.floor_at_lift > _FLOOR_MATTERS * sizes).any():
            return 0.0
        return np.fmin(self.rounding.floors(rows), self.rounding.floor_at_lift)

    def resolution(self, rows: Array, sizes: Array) -> Array | float:
        return self.rounding.resolutions(rows) if (self.rounding.resolution_at_lift > GOAL * sizes).any() else 0.0

    def solves_uncut(self, v: Array, negligible: bool) -> bool:
        if negligible:
            return bool(self.rough_residuals(v[None], lambda f, z: f.uncut(z))[0] <= UNCUT_MARGIN * self.limit)
        return bool(self.rough_residuals(v[None], lambda f, z: f.stated(z))[0] <= 2 * RTOL)

    @functools.cached_property
    def zero_solves(self) -> bool:
        space, zero = self.space, self.space.dofs.zeros()
        cancels = (abs(self.reaction(zero)[0] + self.load) <= HEADROOM * EPS * abs(self.load)).all()
        if anywhere(space.comm, not cancels) and anywhere(space.comm, self.load.any() or not self.f.vanishes_at_zero()):
            return False
        # Cancellation in f may hide a force that matters, as in 1e16 (1 + tanh(u - 20)).
        force = self.rounding.resolution_at_lift * np.sqrt(space.unit)
        return not self.moves_noticeably(zero[0], force / _NOTICEABLE, space.unit)

    @functools.cached_property
    def linear_radius(self) -> float:
        return self.f.radius if isinstance(self.f, Coupled) else linear_radius(self.space, self.f)

    @property
    def cut_off(self) -> Range | None:
        return self.f.u_range

    @functools.cached_property
    def rounding(self) -> Rounding:
        """The model of the rounding errors in the residual."""
        return Rounding(self.space, self.f, self._load_terms, self.gap)

    @property
    def _load_terms(self) -> Array:
        if self.lift is None:
            return abs(self.load)
        return abs(self.source) + abs(self.source - self.load) + self.space.diagonals[0] * self.lift_spread

    def rough_residuals(self, rows: Array, values: Pointwise) -> Array:
        """Estimate the relative residuals with `values` in the place of those of f, with no regard to `zero_solves`.

        One cycle of the preconditioner stands for the inverse of K. At v = 0, where all terms may vanish, the rounding
        of f is allowed for.
        """
        dots, residuals = self.space.dofs.dots, self.stiffness(rows)
        sizes = self.sizes(rows, residuals)
        residuals -= self.reaction(rows, values) + self.load
        norms = np.sqrt(abs(dots(residuals, self.poisson.cycle(residuals))))
        if (at_lift := dots(rows, rows) == 0).any():
            norms = np.maximum(norms - at_lift * LIFT_CANCELLATION * self.rounding.resolution_at_lift, 0.0)
        return norms / (sizes + TINY)

    def moves_noticeably(self, v: Array, force: float, stiffness: float) -> bool:
        """Say whether a force of this L2 norm, which rounding hides in f, could move v to where df/du is another."""
        comm = self.space.comm
        at_lift = not anywhere(comm, v.any())
        if not force or (at_lift and not anywhere(comm, not self.f.is_exactly_zero())):
            return False
        if isinstance(self.f, Coupled):
            return bool(0 < self.f.radius < force / (stiffness * self.space.root_volume))
        values = self.f.filled(0.0) if at_lift else self.space.matrix_free.at_points(v[None])[0]
        return slope_may_change(self.space, self.f, self.slopes, values, force, stiffness)


def semilinear(equation: Equation) -> SemilinearEquation:
    """Return the same equation, for work that the `Plan` chooses only where f is pointwise."""
    assert isinstance(equation, SemilinearEquation)
    return equation
