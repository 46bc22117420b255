"""The map F(u) = -div(D grad u) - f(x, u) from H^1 to H^-1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .arguments import as_interval
from .arrays import EPS, Array
from .discrete.equation import RANGE_TOLERANCE, Equation
from .discrete.fields import Field, as_expression, describe, fingerprint, require, source_values
from .discrete.poisson import Poisson
from .discrete.space import Space, check_space, space_of
from .errors import NOT_FINITE, InputError
from .flatness import Slopes, find_slopes
from .formulas import symbolic
from .formulas.from_ufl import translate
from .formulas.pointwise import Nonlinearity, Sampled
from .formulas.program import Program
from .functional import Functional
from .parallel import anywhere, extent, numerics


@dataclass(frozen=True)
class State:
    """The map as its Constants and Functions stood at one moment."""

    space: Space
    f: Nonlinearity
    slopes: Slopes
    lift: fem.Function | None
    lift_residual: Array | float

    def equation(self, load: Array, poisson: Poisson) -> Equation:
        """F(u) = g on the free dofs."""
        return Equation(self.space, poisson, self.f, self.slopes.working, load - self.lift_residual, self.lift)

    def unknowns(self, u: Any) -> Array:
        """v = u - lift on the free dofs. u's own boundary values play no part."""
        dofs = self.space.dofs
        v = Field(u, self.space.V.mesh, "u").interpolate(dofs.blank()).x.array[dofs.owned]
        if anywhere(dofs.comm, not np.isfinite(v).all()):
            raise InputError("u is not finite")
        return v if self.lift is None else v - self.lift.x.array[dofs.owned]


class FlatMap:
    """F(u) = -div(D grad u) - f(x, u) on a Lagrange space, with u given on the boundary.

    Args:
        V: A scalar, continuous Lagrange space of any degree.
        f: Takes x and u, and returns a UFL expression. It may hold `fem.Constant`s and `fem.Function`s.
        slopes: Bounds (a, b) on df/du. They are checked if given, and worked out if not.
        u_range: For unbounded df/du, the values (lo, hi) of interest. Outside them f is continued linearly.
        boundary: The Dirichlet values: a number, UFL expression or Function. Zero if absent.
        diffusion: The positive coefficient D, likewise. One if absent.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Callable[[Any, Any], Any],
        slopes: Sequence[float] | None = None,
        *,
        u_range: Sequence[float] | None = None,
        boundary: Any = None,
        diffusion: Any = None,
    ) -> None:
        check_space(V)
        if not callable(f) or isinstance(f, ufl.core.expr.Expr):
            raise InputError("f must be a function of x and u, such as lambda x, u: 9 * u + ufl.atan(u)")
        self._V, self._u = V, ufl.Coefficient(V)
        self._stated = None if slopes is None else as_interval(slopes, "slopes")
        self._u_range = None if u_range is None else as_interval(u_range, "u_range")
        if self._u_range and self._u_range[0] == self._u_range[1]:
            raise InputError("u_range must have two different ends")
        self._boundary = None if boundary is None else Field(boundary, V.mesh, "the boundary value")
        self._diffusion = None if diffusion is None else as_expression(diffusion, V.mesh, "the diffusion")
        try:
            self._f = as_expression(f(ufl.SpatialCoordinate(V.mesh), self._u), V.mesh, "f")
        except (TypeError, ValueError, AttributeError, IndexError, ZeroDivisionError) as error:
            if isinstance(error, InputError):
                raise
            advice = "f takes x and u, and must be written with UFL's functions (ufl.sin, not numpy.sin or math.sin)"
            raise InputError(f"calling f failed with {error!r}. {advice}") from error
        self._translation = translate(self._f, self._u)
        self._programs = Program(self._translation.expr), Program(symbolic.derivative(self._translation.expr))
        self._checksums: tuple[int, ...] | None = None
        self._last: State | None = None
        self._state()

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._V

    @property
    def u_range(self) -> tuple[float, float] | None:
        """The values of u outside which f is continued linearly."""
        return self._u_range

    @property
    def diffusion(self) -> Any:
        """D as a UFL expression, or None. An `IDecomposition` for this map needs the same."""
        return self._diffusion

    @property
    def slopes(self) -> tuple[float, float]:
        """(a, b) with a <= df/du <= b, for the present values of the Constants and Functions. Collective."""
        return self._state().slopes.reported

    def __call__(self, u: Any) -> Functional:
        """F(u), for a Function or for the interpolant of a UFL expression."""
        state = self._state()
        equation = state.equation(np.zeros(state.space.dofs.local_size), state.space.poisson())
        v = state.unknowns(u)[None]
        with numerics():
            return Functional(state.space, (state.space.stiffness(v) - equation.reaction(v))[0] - equation.load)

    def form(self, u: fem.Function) -> ufl.Form:
        """F(u) as a linear UFL form, with the quadrature that the package uses."""
        space, x = self._state().space, u
        if self._u_range:
            x = ufl.max_value(self._u_range[0], ufl.min_value(self._u_range[1], u))
        f = ufl.replace(self._f, {self._u: x})
        if self._u_range:
            end = ufl.variable(ufl.conditional(ufl.gt(u, self._u_range[1]), *self._inner_range()[::-1]))
            f += ufl.diff(ufl.replace(self._f, {self._u: end}), end) * (u - x)
        return ufl.action(space.stiffness_form, u) - f * ufl.TestFunction(self._V) * space.quadrature.measure()

    def derivative(self, u: fem.Function) -> ufl.Form:
        """DF(u) as a bilinear UFL form."""
        return ufl.derivative(self.form(u), u, ufl.TrialFunction(self._V))

    def __repr__(self) -> str:
        assert self._last is not None
        a, b = self._last.slopes.reported
        return f"FlatMap on {self._last.space.dofs.size} unknowns, last slopes [{a:.6g}, {b:.6g}]"

    def _description(self) -> dict[str, str]:
        """The map as text, for the record."""
        parts = {"f": self._f, "boundary": self._boundary and self._boundary.expression, "diffusion": self._diffusion}
        return {name: describe(part, self._u) for name, part in parts.items() if part is not None}

    def _state(self) -> State:
        """The map for the present values of its Constants and Functions."""
        space = space_of(self._V, self._diffusion)
        checksums = fingerprint(self._f, self._boundary and self._boundary.expression)
        if self._last is None or anywhere(space.comm, space is not self._last.space or checksums != self._checksums):
            with numerics():
                self._last = self._new_state(space)
            self._checksums = checksums
        return self._last

    def _inner_range(self) -> tuple[float, float]:
        assert self._u_range is not None
        lo, hi = self._u_range
        slivers = [4 * EPS * abs(end) or 1e-100 * (hi - lo) for end in (lo, hi)]
        kinked = self._programs[1].expr.has(symbolic.branch, symbolic.sign)
        return (lo + slivers[0], hi - slivers[1]) if kinked else (lo, hi)

    def _resampled(self, state: State, slopes: tuple[float, float]) -> State:
        """The state with the present values in f, and with slopes that the caller answers for."""
        values = source_values(self._translation, state.space.quadrature)
        f, df = (Sampled.of(program, values) for program in self._programs)
        return replace(state, f=replace(state.f, f=f, df=df), slopes=Slopes(slopes, slopes, None))

    def _new_state(self, space: Space) -> State:
        quadrature, count = space.quadrature, len(space.quadrature.weights)
        # The nodes are included so that the slopes hold up to the boundary, where x often has its extremes.
        values = source_values(self._translation, quadrature, nodes=True)
        f, df = (Sampled.of(program, values) for program in self._programs)
        finite: Any = np.True_
        for field in f.fields + df.fields:
            finite = finite if field is None else finite & np.isfinite(field)
        require(quadrature, finite[:count] if finite.ndim else finite, f"f is not finite{{where}}: {NOT_FINITE}")
        if not finite.all():  # at a node alone, as sin(x)/x at 0
            f, df = (sampled.mapped(lambda field: np.where(finite, field, field[0])) for sampled in (f, df))
        inner = self._inner_range() if self._u_range else None
        pointwise = Nonlinearity(f, df, None, self._u_range, inner)
        slopes = find_slopes(quadrature, pointwise, values, self._stated)
        pointwise = pointwise.at(slice(count))
        lift, residual = self._lift(space)
        if lift is not None:
            pointwise = replace(pointwise, lift=quadrature.sample(lift))
        return State(space, pointwise, slopes, lift, residual)

    def _lift(self, space: Space) -> tuple[fem.Function | None, Array | float]:
        given = self._boundary.interpolate(space.dofs.blank()) if self._boundary else space.dofs.blank()
        values = given.x.array[space.dofs.boundary]
        if anywhere(space.comm, not np.isfinite(values).all()):
            raise InputError("the boundary value is not finite on all of the boundary")
        least, greatest = extent(space.comm, values)
        if self._u_range:
            lo, hi = self._u_range
            if max(lo - least, greatest - hi) > RANGE_TOLERANCE * (hi - lo):
                raise InputError(
                    f"u_range [{lo:g}, {hi:g}] must hold the boundary values, which run from {least:g} to {greatest:g}"
                )
        return space.harmonic(given) if least or greatest else (None, 0.0)
