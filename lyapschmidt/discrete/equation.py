"""The discrete equation K v - N(v) = b on the free dofs, for many vectors v at once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..formulas.pointwise import Nonlinearity
from ..support.arrays import EPS, TINY, Array
from ..support.parallel import anywhere, extent
from .bend import distance_to_bend, may_bend
from .passes import Block
from .poisson import Poisson
from .space import Space

#: The relative residual that a horizontal solve aims for, and the one it must reach where rounding stops it.
GOAL, LIMIT = 1e-12, 1e-9
#: The relative residual that a solution may have with the uncut f. Its error beyond a kink at an end of the range
#: counts.
UNCUT_LIMIT = 100 * LIMIT
#: The error of a regular solution at a point is below this fraction of the largest value of u or of v.
_SMALL_EXCESS = 1e-6
#: Interpolation moves a value by at most this share of itself.
_INTERPOLATION_ERROR = 64 * EPS
#: A solution's error at a point is taken to be at most this many times its root mean square.
_PEAK_ERROR = 4.0
#: How many times its own rounding the lift may leave in f, where the terms of f cancel.
_LIFT_CANCELLATION = 1e3
#: An acceptable residual is at least this many times that rounding. Below this share of a size, a floor is left out.
_HEADROOM, _FLOOR_MATTERS = 16.0, 0.1
#: The rounding error of a term of the residual; and that within which f(x, lift) and g cancel.
_ROUNDING, _CANCELLED = 4 * EPS, 16 * EPS
#: Of the solves behind two norms, whose relative errors are about the squares of these.
_LOAD_TOLERANCE, _RESIDUAL_TOLERANCE = 1e-2, 0.15
#: A bend counts as no nearer than this share of the response to the load.
_NEAREST_BEND = 1e-3
#: v = 0 is no solution if rounding could hide a shift by this share of the distance to the bend.
_NOTICEABLE = 1e-6

type Pointwise = Callable[[Nonlinearity, Array], Array]
"""Gives something of f for the values of v at its points, as `Nonlinearity.value` does."""


def within(u_range: tuple[float, float], least: float, greatest: float, spread: float) -> bool:
    """Whether values lie in the range, to the accuracy of a function with this spread and to each end's rounding."""
    lo, hi = u_range
    below, above = lo - least - _INTERPOLATION_ERROR * abs(lo), greatest - hi - _INTERPOLATION_ERROR * abs(hi)
    return bool(max(below, above) <= LIMIT * spread)


class Measures(NamedTuple):
    """The size of a Function."""

    l2_norm: float
    min: float
    max: float
    in_range: bool
    """Whether its values lie in `u_range`, at the nodes and quadrature points, so that it solves the uncut equation."""
    borderline: bool = False
    """Whether it is within its own error of the range, and yet does not solve that equation."""


@dataclass(frozen=True)
class Equation:
    """The values of f and g at one moment. Here u = lift + v, and N(v) holds the moments of f(x, u)."""

    space: Space
    poisson: Poisson
    f: Nonlinearity
    slopes: tuple[float, float]
    source: Array
    """The moments of g."""
    load: Array
    """Those less what the lift leaves in K u."""
    lift: fem.Function | None
    lift_moments: Array | None = None
    """K times the lift, if that has heights."""
    lift_spread: float = 0.0
    """The size of the lift, less any offset that was kept out of its product with K."""
    doubt: str | None = None
    """Why the slopes or the continuity of f are taken on trust, if they are."""
    gap: float = 0.0
    """A bound on the jumps of f that cannot be told from rounding."""
    u_range: tuple[float, float] | None = None
    """The user's. `f` may be cut off to a part of it, which then limits the values at the quadrature points alone."""
    K: PETSc.Mat | None = None
    """In a diagram, the stiffness matrix at another value of the parameter than the space's own."""
    unshifted: Nonlinearity | None = None
    """The user's f, where `f` holds a shift that could swallow it."""

    def stiffness(self, rows: Array) -> Array:
        """K times each row."""
        return self.space.stiffness(rows) if self.K is None else self.space.dofs.apply(self.K.mult, rows)

    @functools.cached_property
    def diagonal(self) -> Array:
        """That of K."""
        return self.space.diagonals[0] if self.K is None else self.K.getDiagonal().array.copy()

    @functools.cached_property
    def stiffening(self) -> float:
        """About how many times the space's own matrix K is."""
        return 1.0 if self.K is None else float(self.K.getDiagonal().sum() / self.space.K.getDiagonal().sum())

    def function(self, v: Array) -> fem.Function:
        """The Function u."""
        return self.space.dofs.function(v, self.lift)

    def unknowns(self, u: fem.Function) -> Array:
        """The vector v of a Function."""
        owned = self.space.dofs.owned
        return u.x.array[owned] - (0.0 if self.lift is None else self.lift.x.array[owned])

    def measures(self, u: fem.Function, error: float) -> Measures:
        """Measure u, with its least and greatest values at the nodes. `error` is its own, in L2."""
        comm, quadrature = self.space.comm, self.space.quadrature
        values, (least, greatest) = quadrature.sample(u), extent(comm, self.space.dofs.nodal_values(u))
        inside, borderline = True, False
        if self.f.u_range is not None:
            below, above = map(float, extent(comm, values))
            spread = max(above, float(greatest)) - min(below, float(least))
            spread += _PEAK_ERROR * error / np.sqrt(quadrature.volume) / LIMIT  # a constant solution has no other
            inside = within(self.f.u_range, below, above, spread)
            inside &= within(self.u_range or (-np.inf, np.inf), float(least), float(greatest), spread)
            if inside and (excess := max(self.f.u_range[0] - below, above - self.f.u_range[1])) > 0:
                inside = self._solves_uncut(self.unknowns(u), excess, max(abs(below), abs(above)))
                borderline = not inside
        norm = np.sqrt(comm.allreduce(values**2 @ quadrature.weights))
        return Measures(float(norm), float(least) + 0.0, float(greatest) + 0.0, inside, borderline)

    def _solves_uncut(self, v: Array, excess: float, largest: float) -> bool:
        """Whether a solution that leaves the range by no more than its error solves the user's own equation.

        Under a steep continuation of f, even an excess at the level of rounding can make a solution. Under a flat one,
        a degenerate solution can slide a long way.
        """
        barely_outside = excess <= _SMALL_EXCESS * max(largest, float(extent(self.space.comm, abs(v))[1]))
        values, limit = (Nonlinearity.uncut, UNCUT_LIMIT) if barely_outside else (Nonlinearity.stated, 2 * LIMIT)
        return bool(self.rough_residuals(v[None], values)[0] <= limit)

    def f_on(self, block: Block) -> Nonlinearity:
        """f at the points of a block."""
        return self.f.mapped(block.field)

    def reaction(self, rows: Array, values: Pointwise = Nonlinearity.value) -> Array:
        """N(v) for each row. It is the UFL form of f(x, u) w dx, at a fraction of the cost of assembling that."""
        padded = self.space.dofs.padded(rows)
        return self.space.passes.moments(lambda block: values(self.f_on(block), block.values(padded)), len(rows))

    def residual(self, rows: Array, values: Pointwise = Nonlinearity.value) -> tuple[Array, Array]:
        """F(u) - g for each row, and the size |Laplace(u)| + |g| in H^-1 to measure it against."""
        result = self.stiffness(rows)
        size = np.sqrt(abs(self.space.dofs.dots(rows, result))) + self.load_norm
        size += self._least_sizes(rows, size)
        result -= self.reaction(rows, values)
        result -= self.load
        return result, size

    def slope_values(self, rows: Array) -> Array:
        """df/du at the quadrature points, for each row."""
        padded = self.space.dofs.padded(rows)
        return self.space.passes.values(lambda block: self.f_on(block).slope(block.values(padded)), len(rows))

    def derivative(self, slopes: Array, owners: Array, rows: Array) -> Array:
        """(K - M[df/du]) z for each row z, with df/du from the row of `slopes` that `owners` names."""
        padded = self.space.dofs.padded(rows)
        moments = self.space.passes.moments(
            lambda block: block.values(padded) * block.lookup(slopes, owners), len(rows)
        )
        return self.stiffness(rows) - moments

    @functools.cached_property
    def load_norm(self) -> float:
        """|g| in H^-1."""
        return float(self.poisson.dual_norms(self.load[None], _LOAD_TOLERANCE)[0])

    @functools.cached_property
    def scale(self) -> float:
        """The size of v from which f is no longer nearly linear. Only searches and steps rest on it."""
        bend = distance_to_bend(self.space, self.f)
        force = self.residual(self._at_lift())[0]
        response = extent(self.space.comm, abs(self.poisson.cycle(force)[0]))[1] * (not self.zero_solves)
        if bend:
            return float(max(bend, _NEAREST_BEND * response))
        return float(response or 1.0)

    @property
    def l2_scale(self) -> float:
        """The same as a norm in L2."""
        return self.scale * float(np.sqrt(self.space.quadrature.volume))

    @property
    def least_size(self) -> float:
        """The L2 norm below which v is only the rounding of the lift, or of a g that cancels f."""
        cancelled = self.load_norm / np.sqrt(self.space.unit) if self.zero_solves else 0.0
        return float(GOAL * (self.lift_norm + cancelled))

    def _at_lift(self) -> Array:
        """v = 0, as one row."""
        return np.zeros((1, self.space.dofs.local_size))

    def relative_residuals(self, rows: Array) -> Array:
        """|F(u) - g| / (|Laplace(u)| + |f(x, u)| + |g|) in H^-1, for rows that nearly solve the equation."""
        dots, stiff = self.space.dofs.dots, self.stiffness(rows)
        laplacian = dots(rows, stiff)
        # f = -Laplace(u) - g, up to the residual itself.
        reaction = np.maximum(laplacian - 2 * dots(rows, self.load[None]) + self.load_norm**2, 0.0)
        size = np.sqrt(abs(laplacian)) + np.sqrt(reaction) + self.load_norm
        size += self._least_sizes(rows, size)
        norms = self.poisson.dual_norms(stiff - self.reaction(rows) - self.load, _RESIDUAL_TOLERANCE)
        if (self._resolution_at_lift > GOAL * size).any():
            norms = np.maximum(norms, self._resolutions(rows))
        return np.where((laplacian == 0) & self.zero_solves, 0.0, norms / size)

    def rough_residuals(self, rows: Array, values: Pointwise) -> Array:
        """About the same, with these values for those of f, and with no regard to `zero_solves`.

        One cycle of the preconditioner stands for the inverse of K. At v = 0, where all terms may vanish, the rounding
        of f is allowed for.
        """
        residuals, sizes = self.residual(rows, values)
        norms = np.sqrt(abs(self.space.dofs.dots(residuals, self.poisson.cycle(residuals))))
        if (at_lift := self.space.dofs.dots(rows, rows) == 0).any():
            norms = np.maximum(norms - at_lift * _LIFT_CANCELLATION * self._resolution_at_lift, 0.0)
        return norms / (sizes + TINY)

    @functools.cached_property
    def zero_solves(self) -> bool:
        """Whether v = 0 is a solution, up to the rounding in f and g."""
        comm, reaction = self.space.comm, self.reaction(self._at_lift())[0]
        balanced = not anywhere(comm, not (abs(reaction + self.load) <= _CANCELLED * abs(self.load)).all())
        balanced = balanced or not anywhere(comm, self.load.any() or not self.f.vanishes_at_zero())
        return balanced and not self._is_blurred_at_lift()

    def _is_blurred_at_lift(self) -> bool:
        """Whether cancellation in f could hide a force that moves v noticeably, as in 1e16 (1 + tanh(u - 20))."""
        force = self._resolution_at_lift * np.sqrt(self.space.unit)
        return self.moves_past_bend(self._at_lift()[0], force / _NOTICEABLE, self.space.unit)

    def moves_past_bend(self, v: Array, force: float, stiffness: float) -> bool:
        """Whether a force of this L2 norm, which rounding hides in f, could move v to where f has bent."""
        comm, at_lift = self.space.comm, not anywhere(self.space.comm, v.any())
        if not force or (at_lift and not anywhere(comm, not self.f.is_exactly_zero())):
            return False
        values = self.f.filled(0.0) if at_lift else self.space.passes.at_points(v[None])[0]
        return may_bend(self.space, self.f, self.slopes, values, force, stiffness)

    @functools.cached_property
    def load_terms(self) -> Array:
        """The size of the terms of the load. Those of K times the lift cancel, and their rounding does not."""
        if self.lift is None:
            return abs(self.load)
        return abs(self.source) + abs(self.source - self.load) + self.space.diagonals[0] * self.lift_spread

    @property
    def load_rounding(self) -> float:
        """A bound in L2 on the error of the load, and on what the jumps of f add."""
        return float(self.rounding(self._at_lift(), np.zeros(1))[0])

    def rounding(self, rows: Array, steepest: Array, load: bool = True) -> Array:
        """A bound in L2 on the rounding error in each row's residual, f's own aside; without `load`, in J times it.

        `steepest` bounds |df/du| for each row.
        """
        stiffness, mass = self.space.diagonals
        sizes = (stiffness + steepest[:, None] * mass) * abs(rows) + load * self.load_terms
        return _ROUNDING * np.sqrt(self.space.dofs.dots(sizes, sizes / mass)) + load * self.gap_norm

    def rounding_in_f(self, rows: Array) -> Array:
        """The same for the values of f."""
        return _ROUNDING * self.norms(rows, Nonlinearity.magnitude)

    @property
    def gap_norm(self) -> float:
        """The most that the jumps of f add to a residual, in L2. A bound takes up to two steps across them."""
        return 2 * self.gap * float(np.sqrt(self.space.quadrature.volume))

    def norms(self, rows: Array, pointwise: Pointwise) -> Array:
        """For each row, the L2 norm of something that f gives at its point values."""
        padded = self.space.dofs.padded(rows)
        squares = self.space.passes.integrals(
            lambda block: pointwise(self.f_on(block), block.values(padded)) ** 2, len(rows)
        )
        return np.sqrt(squares)

    def _resolutions(self, rows: Array) -> Array:
        """The H^-1 norms below which cancellation among the terms of f hides a residual."""
        return EPS * self.norms(rows, Nonlinearity.magnitude) / np.sqrt(self.space.unit)

    @functools.cached_property
    def _resolution_at_lift(self) -> float:
        """Cancellation that matters shows there too, and this is quick where f does not vary over the domain."""
        if self.f.varies:
            return float(self._resolutions(self._at_lift())[0])
        return float(EPS * self.f.magnitude(np.zeros(1))[0] * np.sqrt(self.space.quadrature.volume / self.space.unit))

    @functools.cached_property
    def lift_norm(self) -> float:
        """The lift's L2 norm. u = lift + v is rounded in proportion to it, however small v is."""
        if self.f.lift is None:
            return 0.0
        return float(np.sqrt(self.space.comm.allreduce(self.f.lift**2 @ self.space.quadrature.weights)))

    def _floors(self, rows: Array) -> Array:
        """The sizes against which the rounding of the lift makes a relative residual that is just acceptable."""
        unit = self.space.unit
        moved = self.norms(rows, lambda f, v: np.fmax(abs(f.slope(v)), unit) * (0.0 if f.lift is None else f.lift))
        rounding = EPS * moved / np.sqrt(unit)
        return np.minimum(_HEADROOM * np.fmax(self._resolutions(rows), rounding), _LIFT_CANCELLATION * rounding) / LIMIT

    @functools.cached_property
    def _floor_at_lift(self) -> float:
        return 0.0 if self.f.lift is None else float(self._floors(self._at_lift())[0])

    def _least_sizes(self, rows: Array, sizes: Array) -> Array | float:
        """What to add to the sizes. Where u is nearly the lift all terms vanish, and leave no size to go by."""
        if not (self._floor_at_lift > _FLOOR_MATTERS * sizes).any():
            return 0.0
        return np.fmin(self._floors(rows), self._floor_at_lift)
