"""The nonlinearity of one unknown at a fixed set of points: f(x, u) and df/du, with the lift and the cut-off.

A *switch* is a quantity whose sign selects a branch of a piecewise formula, as u - 1 does in max(u, 1). `coupled.py`
has the nonlinearity of a system.
"""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array, Values
from . import intervals as iv
from . import tails
from .directed import DIRECTED
from .intervals import ROUNDOFF, Interval
from .program import Program
from .sampled import Sampled
from .switches import gathered, is_straight, switches
from .symbolic import Expr, U, branch, derivative, sign

#: The step in u that leaves a switch whose root is u = 0. Its seventh power does not underflow.
_LEAST_STEP = 2.0**-133


class Compiled:
    """The programs for f, for df/du, and for each switch z of df/du together with dz/du."""

    def __init__(self, expr: Expr) -> None:
        slope = gathered(derivative(expr), almost_everywhere=True)
        self._f, self._df = Program(gathered(expr)), Program(slope)
        self._switches = [(Program(z), Program(derivative(z))) for z in switches(slope)]
        nodes = [node for node in slope.atoms(branch, sign) if node.args[0].has(U)]
        self._one_sided = len(nodes) <= 1 and all(is_straight(node.args[0]) for node in nodes)

    def times(self, factor: Expr) -> "Compiled":
        """Return the programs of f times a factor that does not depend on u."""
        new = copy.copy(self)
        new._f, new._df = Program(factor * self._f.expr), Program(factor * self._df.expr)
        return new

    def sampled(self, values: Callable[[Expr], Values]) -> "Nonlinearity":
        """Return f at a set of points. `values` maps each symbol to its values there."""
        kinks = tuple((Sampled.of(z, values), Sampled.of(dz, values)) for z, dz in self._switches)
        return Nonlinearity(Sampled.of(self._f, values), Sampled.of(self._df, values), kinks, self._one_sided)


@dataclass(frozen=True)
class Nonlinearity:
    """The nonlinearity f(x, lift + v) at a set of points, continued by its tangents outside `u_range`.

    The unknown is v = u - lift, where the lift carries the Dirichlet data. Arrays have the points on their last axis.
    """

    f: Sampled
    df: Sampled
    switches: tuple[tuple[Sampled, Sampled], ...]
    """The pairs (z, dz/du) for each switch z, at whose roots df/du changes its formula."""
    one_sided: bool
    """Whether the formula of df/du gives a one-sided derivative at the root of a switch."""
    lift: Array | None = None
    u_range: tuple[float, float] | None = None
    inner_range: tuple[float, float] | None = None
    """`u_range` narrowed slightly, so that at a kink on one of its ends df/du is the derivative from inside."""
    shift: float = 0.0
    """The multiple of u that has been added to the user's f, as it has been to the operator."""

    def mapped(self, change: Callable[[Array], Array]) -> "Nonlinearity":
        """Return the nonlinearity with `change` applied to the lift and to each field that is an array."""
        if self._is_uniform:
            return self
        lift = None if self.lift is None else change(self.lift)
        kinks = tuple((z.mapped(change), dz.mapped(change)) for z, dz in self.switches)
        return replace(self, f=self.f.mapped(change), df=self.df.mapped(change), switches=kinks, lift=lift)

    @functools.cached_property
    def _is_uniform(self) -> bool:
        """Whether it holds no array, so that it is the same at any points."""
        parts = [self.f, self.df, *(z for pair in self.switches for z in pair)]
        return self.lift is None and not any(part.varying for part in parts)

    def filled(self, value: float) -> Array:
        """Return an array with this value for each point, or with one entry if f does not depend on x."""
        return np.full(self.f.size, value)

    def clearance(self, u: Array) -> Array:
        """Return a step from u that leaves every switch that vanishes at u to within rounding; 0 where none does."""
        step = np.zeros(u.shape)
        for z, dz in self.switches:
            error = 2 * ROUNDOFF * z.magnitude(u)
            on_switch = (abs(z(u)) <= error) & np.isfinite(z(u))
            if np.any(on_switch):
                slope = dz(u)
                needed = 4 * error / abs(slope)
                straight = abs(dz(u + needed) - slope) < abs(slope) / 2
                needed = np.where(straight, needed, 0.0) + 4 * ROUNDOFF * abs(u) + _LEAST_STEP
                step = np.maximum(step, np.where(on_switch, needed, 0.0))
        return step

    def at(self, points: Array | slice | int) -> "Nonlinearity":
        """Restrict the nonlinearity to the points with these indices."""
        return self.mapped(lambda field: field[points])

    @property
    def has_lift(self) -> bool:
        """Whether there is a lift, so that u differs from v."""
        return self.lift is not None

    @property
    def lift_values(self) -> Values:
        """The lift at the points, or the number 0 if there is none."""
        return 0.0 if self.lift is None else self.lift

    @property
    def lifts(self) -> tuple[Values, ...]:
        """The `lift_values` of each unknown, of which there is one."""
        return (self.lift_values,)

    @property
    def formulas(self) -> tuple[Sampled, ...]:
        """The formulas for f and for df/du."""
        return self.f, self.df

    @property
    def varies(self) -> bool:
        """Whether the nonlinearity, as a function of v, may differ from point to point."""
        return self.lift is not None or bool(self.f.varying)

    def _u(self, v: Array) -> Array:
        return v if self.lift is None else v + self.lift

    def _inside(self, u: Array) -> Array:
        return u if self.inner_range is None else np.clip(u, *self.inner_range)

    def value(self, v: Array) -> Array:
        """Evaluate f(x, lift + v), continued by its tangents outside `u_range`."""
        u = self._u(v)
        if self.u_range is None:
            return self.f(u)
        end = np.clip(u, *self.u_range)
        beyond = u - end
        if not np.any(beyond):
            return self.f(u)
        return self.f(end) + np.where(beyond == 0, 0.0, self.df(self._inside(u)) * beyond)

    def stated(self, v: Array) -> Array:
        """Evaluate the user's formula at lift + v, with no continuation by tangents.

        Where the formula is undefined outside `u_range`, its value at the nearest end is used.
        """
        at_u = self.f(self._u(v))
        return at_u if self.u_range is None else np.where(np.isnan(at_u), self._at_end(v), at_u)

    def uncut(self, v: Array) -> Array:
        """Evaluate f without its continuation, for a solution that may pass an end of `u_range` by its own error.

        The formula may be steep out there. So of its values at u and at that end, the one nearer to `value` is taken.
        """
        if self.u_range is None:
            return self.value(v)
        at_u, at_end, continued = self.f(self._u(v)), self._at_end(v), self.value(v)
        return np.where(abs(at_u - continued) < abs(at_end - continued), at_u, at_end)

    def _at_end(self, v: Array) -> Array:
        """Evaluate the user's f at the nearest value in `u_range`, plus shift * u, which must still cancel in K."""
        assert self.u_range is not None
        u = self._u(v)
        end = np.clip(u, *self.u_range)
        return self.f(end) + self.shift * (u - end)

    def slope(self, v: Array) -> Array:
        """Evaluate df/du at lift + v. At a kink this is a one-sided derivative, never a mixture of the two sides."""
        u = self._inside(self._u(v))
        if self.one_sided:
            return self.df(u)
        step = self.clearance(u)
        return self.df(u + step if self.u_range is None else np.where(u + step < self.u_range[1], u + step, u - step))

    def magnitude(self, v: Array) -> Array:
        """Return the size of the terms of f, as `Sampled.magnitude` does, at lift + v clipped to `inner_range`."""
        return self.f.magnitude(self._inside(self._u(v)))

    def times(self, slope: Sequence[Values], z: Values) -> Values:
        """Return df/du times z. As for a system, `slope` lists the entries of a matrix, which here is 1 by 1."""
        return z * slope[0]

    def change_by_lift(self, v: Array, least_slope: float) -> Array:
        """Bound df/du times the lift, to which the effect of rounding u = lift + v is proportional."""
        return np.fmax(abs(self.slope(v)), least_slope) * self.lift_values

    def deviations(self, v: Array, radii: Sequence[Sequence[Values]], slopes: tuple[float, float]) -> Iterator[Values]:
        """Bound the change of df/du within each radius from v. As for a system, a radius comes in a list of its own."""
        slope = self.slope(v)
        for (radius,) in radii:
            yield iv.deviation(self.slopes_near(v, radius), slope, slopes)

    def spread(self, v: Interval) -> Array:
        """Bound the rounding error that `magnitude` allows for, uniformly for v in an interval."""
        return self.f.spread(Interval(*(self._inside(self._u(end)) for end in v)))

    def vanishes_at_zero(self) -> bool:
        """Tell whether f(x, lift) is zero to within the rounding of its coefficients, as sin(u + pi) is at u = 0."""
        v = self.filled(0.0)
        return bool(np.all(abs(self.value(v)) <= ROUNDOFF * self.magnitude(v)))

    def is_exactly_zero(self) -> bool:
        """Tell whether directed rounding proves f(x, lift) = 0, with the computed coefficients taken as exact."""
        u = self._u(self.filled(0.0))
        if self.u_range and np.any(u != np.clip(u, *self.u_range)):  # where f is continued, its formula says nothing
            return False
        values = self.f.program.run(DIRECTED, [iv.exactly(u if z is None else z) for z in self.f.fields])
        return not np.any(values.lo) and not np.any(values.hi)

    def slopes_near(self, v: Array, radius: Array) -> Interval:
        """Enclose df/du for |u - (lift + v)| <= radius."""
        u = self._u(v)
        return self.slopes_on(Interval(u - radius, u + radius))

    def slopes_on(self, u: Interval, outward: bool = False) -> Interval:
        """Enclose df/du for u, and not v, in an interval. With `outward`, the enclosure is rounded outwards."""
        inside = Interval(self._inside(u.lo), self._inside(u.hi))
        return self.df.enclosure(inside) if outward else self.df.on_interval(inside)

    def drift_size(self, v: Array, slopes: tuple[float, float]) -> Array:
        """Bound |f(v) - f(s v)/s| for all s >= 1, as `drift` encloses it."""
        return iv.absolute(self.drift(v, iv.exactly(self.value(v)), slopes)[0]).hi

    def drift(self, v: Array, here: Interval, slopes: tuple[float, float]) -> tuple[Interval, Interval]:
        """Enclose f(v) - f(s v)/s, and df/du at s v, for all s >= 1.

        The first measures how far f is from homogeneous beyond v. By the mean value theorem it equals (1 - 1/s)(f(v) -
        q v) for a mean q of df/du between v and s v, which is sharp when df/du has limits. Enclosing f(s v)/s itself is
        sharp when f is a linear function plus a bounded one. The two enclosures are intersected.

        Args:
            v: The start of the half-line at each point.
            here: An enclosure of f(v).
            slopes: Bounds on df/du that hold everywhere.
        """
        u = tails.ray(v) if self.lift is None else tails.add(tails.ray(v), tails.constant(self.lift))
        q = self.df.on_tail(u).range
        scaled = tails.per_s(self.f.on_tail(u))
        if self.inner_range is not None:
            # The cut-off f has the slopes that f has on the way to the end of the range, and no others.
            start = self._inside(self._u(v))
            inside = start == self._u(v)
            way = Interval(np.where(v < 0, self.inner_range[0], start), np.where(v > 0, self.inner_range[1], start))
            q = iv.meet(iv.where(inside, q, iv.UNKNOWN), self.df.on_interval(way))
            scaled = iv.where(inside & np.isinf(way.hi - way.lo), scaled, iv.UNKNOWN)
        q = iv.meet(q, Interval(*slopes))
        change = iv.add(here, iv.multiply(q, iv.exactly(-v)))
        by_slopes = iv.with_zero(change)
        return iv.meet(by_slopes, Interval(here.lo - scaled.hi, here.hi - scaled.lo)), q
