"""The discrete equation F(u) - g = K v - N(v) - b on the free dofs, which is the seam between the back ends.

Here u = lift + v. K is symmetric and positive definite, and gives the H^1 norm and the modes. N is all the rest. A back
end supplies N and its derivative: `semilinear.py` from f at the quadrature points, and `weak_form.py` from any UFL
residual. The four classes, the search and the diagrams use only what this module declares. Every method takes many
vectors at once, one to a row, and is collective.
"""

import abc
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..support.arguments import RTOL
from ..support.arrays import TINY, Array
from ..support.parallel import extent
from .poisson import Poisson
from .space import Space

type Range = tuple[Any, Any]
"""The ends (lo, hi) of a range of values. In a system each is an array, with an entry for each unknown."""

#: The relative residual that an iteration aims for. Where rounding stops it, `RTOL` will do.
GOAL = 1e-12
#: A solution that passes an end of the range by its own error is kept if its relative residual with the uncut f is at
#: most this multiple of `Equation.limit`.
UNCUT_MARGIN = 100
#: The tolerance of the solve behind the norm of a residual, whose relative error is about its square.
_RESIDUAL_TOLERANCE = 0.15
#: The scale of the nonlinearity counts as no less than this fraction of the response to the load.
_LEAST_SCALE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Equation(abc.ABC):
    """F(u) = g, with its Constants and Functions as they stood at one moment."""

    space: Space
    poisson: Poisson
    """The inverse of the space's K, exact or approximate."""
    slopes: tuple[float, float]
    """Bounds (a, b) with a M <= N'(v) <= b M for all v."""
    source: Array
    """The load vector of g."""
    load: Array
    """The vector b, which is the load vector of g minus K times the lift."""
    lift: fem.Function | None
    """The function that carries the boundary values. None stands for zero."""
    stiff_lift: Array | None = None
    """K times the lift, if the lift has heights."""
    u_range: Range | None = None
    """The user's range of values."""
    mass: PETSc.Mat | None = None
    """The user's matrix on v_t, if the parabolic equation has another than the space's."""
    K: PETSc.Mat | None = None
    """In a diagram, the stiffness matrix at another value of the parameter than the space's own."""
    symmetric: bool = True
    """Whether N' is known to be symmetric. Only then is there an energy, and an inertia."""
    rtol: float = RTOL
    """The largest relative residual of a solution."""
    aim: float = GOAL
    """An upper bound on `goal`. A diagram raises it under multigrid, where each further digit costs a cycle."""

    # What a back end supplies.

    @abc.abstractmethod
    def reaction(self, rows: Array) -> Array:
        """Return N(v) for each row v."""

    @abc.abstractmethod
    def linearise(self, rows: Array) -> Array:
        """Return, for each row v, a row of *slope values* that determine N'(v). Only this equation can read them."""

    @abc.abstractmethod
    def reaction_derivative(self, slope_values: Array, owners: Array, rows: Array) -> Array:
        """Return N' z for each row z. `owners` names the row of the slope values that belongs to each."""

    @abc.abstractmethod
    def reaction_matrix(self, slope_values: Array) -> PETSc.Mat:
        """Assemble N' for one row of slope values. The caller destroys the matrix."""

    @abc.abstractmethod
    def slope_range(self, slope_values: Array) -> tuple[Array, Array]:
        """Return about the least and the greatest eigenvalue of N' against M, for each row of slope values."""

    @abc.abstractmethod
    def size_floor(self, rows: Array, sizes: Array) -> Array | float:
        """Return what to add to the sizes of the residuals' terms, which all vanish where u is the lift."""

    @abc.abstractmethod
    def solves_uncut(self, v: Array, negligible: bool) -> bool:
        """Say whether a solution of the cut-off equation that leaves the range, perhaps negligibly, solves F(u) = g."""

    @property
    @abc.abstractmethod
    def zero_solves(self) -> bool:
        """Whether v = 0 is a solution, up to the rounding of the data."""

    @property
    @abc.abstractmethod
    def linear_radius(self) -> float:
        """The maximum norm of v at which N' has changed appreciably. It is 0 if N' never changes, or does at once."""

    @property
    def cut_off(self) -> Range | None:
        """The values outside which the equation is continued linearly: `u_range`, or a part of it."""
        return self.u_range

    def resolution(self, rows: Array, sizes: Array) -> Array | float:
        """Return the H^-1 norms below which cancellation within N hides a residual, where the back end knows them."""
        return 0.0

    def low_rank(self, v: Array) -> tuple[Array, Array]:
        """Return rows U and W such that the Jacobian at v is U' W plus its sparse part, K less `reaction_matrix`."""
        return self.space.dofs.zeros()[:0], self.space.dofs.zeros()[:0]

    # What follows from those.

    @property
    def time_mass(self) -> PETSc.Mat:
        """The matrix B of the parabolic equation B v_t = -(F(u) - g)."""
        return self.space.time_mass if self.mass is None else self.mass

    @property
    def has_inertia(self) -> bool:
        """Whether the growing modes are as many as the negative eigenvalues of a symmetric Jacobian."""
        return self.symmetric and self.mass is None

    @property
    def limit(self) -> float:
        """The relative residual that a point must reach. Only a returned solution is held to a smaller `rtol`."""
        return max(self.rtol, RTOL)

    @property
    def goal(self) -> float:
        """The relative residual that an iteration aims for: `aim`, or half of `rtol` if that is less."""
        return min(self.aim, self.rtol / 2)

    def stiffness(self, rows: Array) -> Array:
        """Return K v for each row v."""
        return self.space.stiffness(rows) if self.K is None else self.space.dofs.apply(self.K.mult, rows)

    @functools.cached_property
    def diagonal(self) -> Array:
        """This rank's part of the diagonal of K."""
        return self.space.diagonals[0] if self.K is None else self.K.getDiagonal().array.copy()

    @functools.cached_property
    def stiffening(self) -> float:
        """The trace of K over that of the space's own stiffness matrix."""
        return 1.0 if self.K is None else float(self.K.getDiagonal().sum() / self.space.K.getDiagonal().sum())

    def function(self, v: Array) -> fem.Function:
        """Return the Function u = lift + v."""
        return self.space.dofs.function(v, self.lift)

    def unknowns(self, u: fem.Function) -> Array:
        """Return the vector v = u - lift of a Function."""
        return self.space.dofs.vector(u, self.lift)

    def value(self, rows: Array, stiff: Array | None = None) -> Array:
        """Return F(u) - g for each row. `stiff` holds each K v if that is known, and is overwritten."""
        result = self.stiffness(rows) if stiff is None else stiff
        result -= self.reaction(rows)
        result -= self.load
        return result

    def residual(self, rows: Array) -> tuple[Array, Array]:
        """Return the `value` for each row, and the size |K v| + |b| in H^-1 to measure it against."""
        stiff = self.stiffness(rows)
        sizes = self.sizes(rows, stiff)
        return self.value(rows, stiff), sizes

    def sizes(self, rows: Array, stiff: Array | None = None) -> Array:
        """Return the sizes that `residual` gives, without the residuals. `stiff` holds each K v, if that is known."""
        stiff = self.stiffness(rows) if stiff is None else stiff
        sizes = np.sqrt(abs(self.space.dofs.dots(rows, stiff))) + self.load_norm
        return sizes + self.size_floor(rows, sizes)

    def derivative(self, slope_values: Array, owners: Array, rows: Array) -> Array:
        """Return J z = K z - N' z for each row z. `owners` names the row of the slope values that belongs to each."""
        return self.stiffness(rows) - self.reaction_derivative(slope_values, owners, rows)

    def relative_residuals(self, rows: Array) -> Array:
        """Return |F(u) - g| / (|K v| + |N(v)| + |b|) in H^-1, for rows that nearly solve the equation."""
        dots, stiff = self.space.dofs.dots, self.stiffness(rows)
        laplacian = dots(rows, stiff)
        # N(v) = K v - b, up to the residual itself.
        reaction = np.maximum(laplacian - 2 * dots(rows, self.load[None]) + self.load_norm**2, 0.0)
        sizes = np.sqrt(abs(laplacian)) + np.sqrt(reaction) + self.load_norm
        sizes += self.size_floor(rows, sizes)
        norms = self.poisson.dual_norms(self.value(rows, stiff), _RESIDUAL_TOLERANCE)
        norms = np.maximum(norms, self.resolution(rows, sizes))
        if not laplacian.all() and self.zero_solves:
            norms[laplacian == 0] = 0.0
        return norms / (sizes + TINY)

    @functools.cached_property
    def load_norm(self) -> float:
        """The norm of b in H^-1."""
        return self.poisson.load_norm(self.load)

    @functools.cached_property
    def lift_norm(self) -> float:
        """The L2 norm of the lift. u = lift + v is rounded in proportion to it, however small v is."""
        return 0.0 if self.lift is None else self.space.scaled_norm(self.lift)

    @functools.cached_property
    def scale(self) -> float:
        """The scale of the nonlinearity, as a maximum norm of v. Only searches and step lengths rest on it."""
        force = self.value(self.space.dofs.zeros())
        response = extent(self.space.comm, abs(self.poisson.cycle(force)[0]))[1] * (not self.zero_solves)
        if self.linear_radius:
            return float(max(self.linear_radius, _LEAST_SCALE * response))
        return float(response or 1.0)

    @property
    def l2_scale(self) -> float:
        """The L2 norm of a constant as large as `scale`."""
        return self.scale * self.space.root_volume

    @property
    def least_size(self) -> float:
        """The L2 norm below which v is only the rounding of the lift, or of a g that cancels f."""
        cancelled = self.load_norm / np.sqrt(self.space.unit) if self.zero_solves else 0.0
        return float(GOAL * (self.lift_norm + cancelled))
