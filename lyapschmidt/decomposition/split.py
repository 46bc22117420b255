"""The I-decomposition: vertical spaces from the eigenvalues in an interval, horizontal ones from the rest."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from dolfinx import fem

from ..discrete.action import harmonic
from ..discrete.equation import Equation
from ..discrete.expressions import Coefficient
from ..discrete.fields import interpolant
from ..discrete.options import Options
from ..discrete.spectrum import MULTIPLE, PAST_COPIES, lowest_modes, modes_up_to
from ..flat_map.functional import Functional, Source
from ..flat_map.map import FlatMap
from ..support.arguments import BOUNDED_ABOVE, as_count, as_interval
from ..support.arrays import Array
from ..support.errors import InputError, SlopeError
from ..support.parallel import anywhere, numerics
from .band import Band
from .eigenpairs import as_functions, space_for
from .limits import MAX_DIM, check_dimension, refuse_if_too_many

#: An eigenvalue within this relative distance of the slopes cannot be told to lie outside them.
TOUCHING = 100 * MULTIPLE
#: An eigenvalue also joins the fiber if its distance from the slopes is below the first fraction of their half-width
#: and below the second fraction of |b|.
_NEAR_BY_WIDTH, _NEAR_BY_SIZE = 0.01, 0.003
#: Widening the interval may bring the next eigenvalue near. Near eigenvalues are added in the first number of rounds,
#: and touching ones in all, of which there are at most the second number.
_NEAR_ROUNDS, _ROUNDS = 2, 4


class IDecomposition:
    """The splitting of X = H^1_0 and Y = H^-1 into a vertical and a horizontal space.

    The vertical space is spanned by the eigenfunctions whose eigenvalues lie in an interval, and the horizontal space
    is its orthogonal complement. The projections act on X when given a Function or UFL expression, and on Y when given
    a value of F.

    Args:
        V: A `FlatMap`, for its own operator; or a function space, for Dirichlet conditions.
        interval: The ends (a, b), usually `F.slopes`. A multiple eigenvalue at an end is taken whole.
        diffusion: The map's coefficient D, if it has one and V is a function space.
        max_dim: The most eigenvalues that the interval may hold.
        petsc_options: The options for the preconditioner of the stiffness matrix.
        petsc_options_prefix: The prefix under which PETSc reads them.
        count: Check the number of eigenvalues by a factorisation, even under multigrid. A certificate needs that.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | FlatMap,
        interval: Sequence[float],
        *,
        diffusion: Coefficient | None = None,
        max_dim: int = MAX_DIM,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        count: bool = True,
    ) -> None:
        self._interval = as_interval(interval, "the interval", BOUNDED_ABOVE)
        self.space = space = space_for(V, diffusion)
        lo, hi = self._interval[0] + space.shift, self._interval[1] + space.shift
        petsc: dict[str, Any] = {"petsc_options": petsc_options, "petsc_options_prefix": petsc_options_prefix}
        self._for_interval = partial(IDecomposition, V, diffusion=diffusion, max_dim=max_dim, count=count, **petsc)
        with numerics():
            refuse_if_too_many(space, lo, hi, as_count(max_dim, "max_dim", 0))
            poisson = space.poisson(False, petsc_options, petsc_options_prefix)
            self.modes = modes_up_to(space, poisson, hi + PAST_COPIES * abs(hi), count)
        self.positions = _positions(self.modes.values, lo, hi)
        """The slice of `modes` that holds the vertical modes."""
        self.phi, self.mass_phi = self.modes.vectors[self.positions], self.modes.mass_vectors[self.positions]
        """The vertical modes Phi, orthonormal in L2, and M Phi. Both have shape (k, n)."""
        self._bands: dict[tuple[float, float], Band] = {}
        check_dimension(self.dim, *self._interval, max_dim)

    @classmethod
    def of(
        cls,
        F: FlatMap,
        *,
        max_dim: int = MAX_DIM,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        count: bool = True,
    ) -> Self:
        """Return the decomposition for a map's own operator and slopes.

        An eigenvalue that nearly touches the slopes is taken into the vertical space too.

        Args:
            F: The map.
            max_dim: The most eigenvalues that the vertical space may hold.
            petsc_options: The options for the preconditioner of the stiffness matrix.
            petsc_options_prefix: The prefix under which PETSc reads them.
            count: Check the number of eigenvalues by a factorisation, even under multigrid. A certificate needs that.
        """
        if not isinstance(F, FlatMap):
            raise InputError(f"IDecomposition.of takes a FlatMap, not {type(F).__name__}")
        if not F.state().slopes.are_known:
            raise SlopeError(f"F is not known to be flat, since {F.state().slopes.caveat}")
        petsc: dict[str, Any] = {"petsc_options": petsc_options, "petsc_options_prefix": petsc_options_prefix}
        for_interval = partial(cls, F, max_dim=max_dim, count=count, **petsc)
        return _well_separated(for_interval, F.state().slopes.working, F.state().space.shift)

    @classmethod
    def lowest(cls, F: FlatMap, count: int) -> Self:
        """Return the decomposition for the lowest `count` eigenvalues, with their copies, whatever the slopes."""
        space = F.state().space
        count = min(count, space.dofs.size)
        with numerics():
            highest = lowest_modes(space, space.poisson(), count, counted=False).values[count - 1] - space.shift
        return cls(F, (-np.inf, highest), max_dim=space.dofs.size, count=False)

    def for_slopes(self, slopes: tuple[float, float]) -> "IDecomposition":
        """Return the decomposition that `of` would give on this space for other slopes, which include the shift."""
        return _well_separated(self._for_interval, slopes, self.space.shift)

    @property
    def interval(self) -> tuple[float, float]:
        """The interval I."""
        return self._interval

    @property
    def dim(self) -> int:
        """The dimension of the vertical spaces, and so of each fiber."""
        return len(self.phi)

    @property
    def indices(self) -> list[int]:
        """The positions, counted from 1, of the eigenvalues in the interval."""
        return list(range(self.positions.start + 1, self.positions.stop + 1))

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues in the interval."""
        return self.space.unshifted(self.shifted_eigenvalues)

    @cached_property
    def eigenfunctions(self) -> list[fem.Function]:
        """The eigenfunctions of the eigenvalues in the interval, orthonormal in H^1."""
        return as_functions(self.space, self.modes, range(self.positions.start, self.positions.stop))

    @property
    def neighbours(self) -> tuple[float, float]:
        """The nearest horizontal eigenvalues below and above the interval, with the shift; -inf or inf if none."""
        padded = np.concatenate([[-np.inf], self.modes.values, [np.inf]])
        return float(padded[self.positions.start]), float(padded[self.positions.stop + 1])

    def distance_to(self, slopes: tuple[float, float]) -> float:
        """Return the distance from slopes to the nearest horizontal eigenvalue. F is flat if that is positive."""
        below, above = self.neighbours
        return min(slopes[0] - below if np.isfinite(below) else np.inf, above - slopes[1])

    def heights(self, u: Coefficient | Functional) -> Array:
        """Return the heights of u, which are its coefficients on the vertical eigenfunctions.

        The eigenfunctions have norm 1 in H^1 if u is a function, and in H^-1 if u is a value of F.

        Args:
            u: A number, UFL expression or Function, which is interpolated; or a `Functional`.
        """
        dofs = self.space.dofs
        if isinstance(u, Functional):
            self.check_current()
            return self._heights_in_range(Source(u, self.space).load_vector(self.space))
        u = self.interpolant(u)
        has_boundary_values = anywhere(dofs.comm, u.x.array[dofs.boundary].any())
        v = dofs.vector(u, harmonic(self.space, u)[0] if has_boundary_values else None)  # which is orthogonal to H^1_0
        return self.coordinates(v[None])[0] * self.sqrt_eigenvalues

    def vertical(self, u: Coefficient | Functional) -> fem.Function | Functional:
        """Return the projection on the vertical space: Q_X u for a function, or Q_Y u for a value of F.

        Args:
            u: A number, UFL expression or Function, which gives a Function; or a `Functional`, which gives another.
        """
        if isinstance(u, Functional):
            return Functional(self.space, (self.heights(u) * self.sqrt_eigenvalues) @ self.mass_phi)
        return self._vertical_function(u)

    def horizontal(self, u: Coefficient | Functional) -> fem.Function | Functional:
        """Return u less its vertical part: P_X u for a function, or P_Y u for a value of F.

        Args:
            u: A number, UFL expression or Function, which gives a Function; or a `Functional`, which gives another.
        """
        if isinstance(u, Functional):
            return u - self.vertical(u)
        result = self.interpolant(u)
        result.x.array[:] -= self._vertical_function(result).x.array
        return result

    def _heights_in_range(self, load_vector: Array) -> Array:
        """Return the heights Phi' b / sqrt(lambda) of the element of Y that has the load vector b."""
        return self.space.dofs.gram(self.phi, load_vector[None])[:, 0] / self.sqrt_eigenvalues

    def _vertical_function(self, u: Coefficient) -> fem.Function:
        return self.space.dofs.function((self.heights(u) / self.sqrt_eigenvalues) @ self.phi)

    def interpolant(self, u: Coefficient) -> fem.Function:
        """Return the interpolant of u as a new Function."""
        self.check_current()
        return interpolant(u, self.space.dofs)

    def check_current(self) -> None:
        """Raise an `InputError` if the mesh or the operator has changed since the eigenpairs were computed."""
        if anywhere(self.space.comm, self.space.state != self.space.present_state()):
            raise InputError("the mesh or the operator has changed since this IDecomposition was made: make a new one")

    # The members below act on vectors of the free dofs, one to a row. The coordinates t of such a vector are its
    # coefficients on the vertical eigenfunctions of norm 1 in L2. Slopes and eigenvalues include the space's shift.

    @property
    def shifted_eigenvalues(self) -> Array:
        """The vertical eigenvalues of K phi = lambda M phi. They include the shift, and so are positive."""
        return self.modes.values[self.positions]

    @property
    def sqrt_eigenvalues(self) -> Array:
        """The factors sqrt(lambda) between coordinates and heights: heights = origin + sqrt(lambda) t."""
        return np.sqrt(self.shifted_eigenvalues)

    def coordinates(self, rows: Array) -> Array:
        """Return t = Phi' M v for each row v, with shape (m, k)."""
        return self.space.dofs.gram(rows, self.mass_phi)

    def origin(self, equation: Equation) -> Array:
        """Return the heights of the equation's lift, at which t = 0."""
        return np.zeros(self.dim) if equation.stiff_lift is None else self._heights_in_range(equation.stiff_lift)

    def moved_to(self, rows: Array, t: Array) -> Array:
        """Return the rows with their vertical parts replaced, so that their coordinates are t."""
        return rows + (t - self.coordinates(rows)) @ self.phi

    def horizontal_residuals(self, residuals: Array) -> Array:
        """Return the horizontal part P_Y b = b - M Phi Phi' b of each row b."""
        return residuals - self.space.dofs.gram(residuals, self.phi) @ self.mass_phi

    def in_heights(self, S: Array) -> Array:
        """Scale reduced Jacobians to the paper's heights, S_ij / sqrt(lambda_i lambda_j). K then gives the identity."""
        return S / np.outer(self.sqrt_eigenvalues, self.sqrt_eigenvalues)

    def relative_eigenvalues(self, S: Array) -> Array:
        """Return the eigenvalues of reduced Jacobians against those of K, in order; of complex ones, the real parts."""
        scaled = self.in_heights(np.nan_to_num(S))
        if np.array_equal(scaled, scaled.swapaxes(-1, -2)):
            return np.linalg.eigvalsh(scaled)
        return np.sort(np.linalg.eigvals(scaled).real)

    def band(self, slopes: tuple[float, float]) -> Band:
        """Return the `Band` of these slopes. The last one is cached."""
        if slopes not in self._bands:
            self._bands = {slopes: Band(self.space, self.modes, self.positions, slopes)}
        return self._bands[slopes]

    def __repr__(self) -> str:
        values = ", ".join(f"{value:.6g}" for value in self.eigenvalues)
        return f"IDecomposition(indices={self.indices}, eigenvalues=[{values}])"


def _positions(values: Array, lo: float, hi: float) -> slice:
    """Return the slice of the sorted eigenvalues that lie in [lo, hi], with every copy of a multiple one at an end."""
    first, last = int(np.sum(values < lo * (1 - MULTIPLE))), int(np.sum(values <= hi * (1 + MULTIPLE)))
    while 0 < first < last and values[first] - values[first - 1] <= MULTIPLE * values[first]:
        first -= 1
    while first < last < len(values) and values[last] - values[last - 1] <= MULTIPLE * values[last]:
        last += 1
    return slice(first, last)


def _well_separated[Split: IDecomposition](
    for_interval: Callable[[tuple[float, float]], Split], slopes: tuple[float, float], shift: float
) -> Split:
    """Return the decomposition for the slopes, widened to take in any eigenvalue that nearly touches them.

    The condition of the horizontal problem, and with it every bound, grows as a horizontal eigenvalue nears the slopes.
    """
    a, b = slopes
    half_width = (b - a) / 2
    for done in range(_ROUNDS):
        split = for_interval((a - shift, b - shift))
        near = TOUCHING * abs(b)
        if split.dim and done < _NEAR_ROUNDS:
            near = max(near, min(_NEAR_BY_WIDTH * half_width, _NEAR_BY_SIZE * abs(b)))
        below, above = split.neighbours
        if split.distance_to((a, b)) >= near:
            break
        a = below if below > a - near else a
        b = above if above - b < near else b
    return split
