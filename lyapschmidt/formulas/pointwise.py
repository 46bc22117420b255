"""f(x, u) and df/du at a fixed set of points x, for any values of u."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import EPS, Array, Values
from . import intervals as iv
from . import lines, tails
from .directed import DIRECTED
from .intervals import INTERVALS, OUTWARD, STRICT, Interval
from .lines import Line
from .program import NUMBERS, Program, evaluate, underflows
from .switches import gathered, is_straight, switches
from .symbolic import Expr, U, branch, derivative, larger, sign
from .tails import TAILS, Tail

#: The relative error of u and of the numbers in f, which are themselves the results of a few operations.
_INPUT_ERROR = 4 * EPS
#: The step that leaves a switch at u = 0. Its seventh power does not underflow.
_LEAST_STEP = 2.0**-133


def _blurred(name: str) -> Callable[..., tuple[Values, Interval]]:
    """An operation on a value together with an interval around it. A conditional goes by the value alone."""

    def operation(*operands: object) -> tuple[Values, Interval]:
        values, intervals = zip(*(z if isinstance(z, tuple) else (z, z) for z in operands))
        if name == "branch":
            return NUMBERS[name](*values), iv.where(values[0] > 0, *intervals[1:])
        return NUMBERS[name](*values), OUTWARD[name](*intervals)

    return operation


_BLURRED = {name: _blurred(name) for name in NUMBERS}


def _uncertain(z: Values) -> Interval:
    """A number with its error. A whole one has none, and may be the power of a negative base."""
    return iv.widened(iv.exactly(z), 0.0 if np.ndim(z) == 0 and float(z).is_integer() else _INPUT_ERROR)


@dataclass(frozen=True)
class Sampled:
    """A function of u at a set of points. Each field is a number, or an array with an entry for each point."""

    program: Program
    fields: tuple[Values, ...]
    """The values of the program's inputs, with None in the place of u."""

    @classmethod
    def of(cls, program: Program, values: Callable[[Expr], Values]) -> "Sampled":
        """Compute the parts that do not depend on u, from the values of their symbols."""
        return cls(program, tuple(None if part == U else evaluate(part, values) for part in program.inputs))

    def mapped(self, change: Callable[[Array], Array]) -> "Sampled":
        """The same function with each array of point values changed, for instance to a subset."""
        return Sampled(self.program, tuple(change(field) if np.ndim(field) else field for field in self.fields))

    def at(self, points: Array | slice) -> "Sampled":
        """The same function at some of the points."""
        return self.mapped(lambda field: field[points])

    @property
    def varying(self) -> list[Array]:
        """The fields that depend on the point."""
        return [field for field in self.fields if np.ndim(field)]

    @property
    def ranges(self) -> list[Interval]:
        """The same as intervals."""
        return [iv.exactly(field) for field in self.varying]

    @property
    def holds_u(self) -> bool:
        """Whether it depends on u."""
        return self.program.expr.has(U)

    def __call__(self, u: Array) -> Array:
        result = self.program.run(NUMBERS, [u if field is None else field for field in self.fields])
        return result if np.shape(result) == u.shape else np.broadcast_to(result, u.shape)

    def table(self, u: Array, most_points: int) -> Array:
        """The values for each u, with a row for each of a few of the points."""
        few = self.mapped(lambda field: field[:: 1 + len(field) // most_points, None])
        return few(np.tile(u, (len(few.varying[0]) if few.varying else 1, 1)))

    def underflowing(self, values: Callable[[Expr], Values]) -> list[Expr]:
        """The coefficients that are not zero, but too small for a double."""
        parts = zip(self.program.inputs, self.fields)
        return [part for part, field in parts if field is not None and underflows(part, field, values)]

    def magnitude(self, u: Array) -> Array:
        """The size of the terms that make up the value, by which its rounding error goes."""
        # At the edge of f's domain there is no enclosure, and the value has to do.
        return np.fmax(self.variation(u, iv.exactly(u)) / (2 * _INPUT_ERROR), abs(self(u)))

    def variation(self, u: Array, around: Interval) -> Array:
        """How much the branch that holds at u varies on an interval around it, rounding included."""
        inputs = [(u, iv.widened(around, _INPUT_ERROR)) if z is None else (z, _uncertain(z)) for z in self.fields]
        values = self.program.run(_BLURRED, inputs)[1]
        return np.broadcast_to(values.hi - values.lo, u.shape)

    def spread(self, around: Interval) -> Array:
        """At least the rounding error that `magnitude` allows for, anywhere in an interval."""
        inputs = [iv.widened(around, _INPUT_ERROR) if z is None else _uncertain(z) for z in self.fields]
        values = self.program.run(OUTWARD, inputs)
        return np.broadcast_to(values.hi - values.lo + _INPUT_ERROR * iv.absolute(values).hi, np.shape(around.lo))

    def enclosure(self, u: Interval, spans: list[Interval] | None = None) -> Interval:
        """An enclosure for u in an interval that also holds the values as they are computed."""
        values = self.program.run(STRICT, [u if z is None else z for z in self._inputs(spans)])
        return Interval(*np.broadcast_arrays(*values, u.lo)[:2])

    def _inputs(self, spans: list[Interval] | None) -> list[Values]:
        given = iter(spans or self.ranges)
        return [None if z is None else next(given) if np.ndim(z) else iv.exactly(z) for z in self.fields]

    def on_interval(self, u: Interval, spans: list[Interval] | None = None) -> Interval:
        """An enclosure for u in an interval. `spans`, if given, stand in for the varying fields."""
        return self.program.run(INTERVALS, [u if z is None else z for z in self._inputs(spans)])

    def near_line(self, u: Interval) -> Line:
        """The function as a multiple of u plus an enclosure, for u in one interval at all points."""
        itself = Line(1.0, iv.exactly(np.float64(0)))
        return self.program.run(
            lines.arithmetic(u), [itself if z is None else Line(0.0, z) for z in self._inputs(None)]
        )

    def on_tail(self, u: Tail, spans: list[Interval] | None = None) -> Tail:
        """An enclosure for u on a half-line."""
        return self.program.run(TAILS, [u if z is None else tails.steady(z) for z in self._inputs(spans)])


class Compiled:
    """The programs of one f: its value, its slope, and each switch of that slope with the switch's own slope."""

    def __init__(self, expr: Expr) -> None:
        slope = gathered(derivative(expr), almost_everywhere=True)
        self._f, self._df = Program(gathered(expr)), Program(slope)
        self._switches = [(Program(z), Program(derivative(z))) for z in switches(slope)]
        nodes = [node for node in slope.atoms(branch, sign) if node.args[0].has(U)]
        self._one_sided = len(nodes) <= 1 and all(is_straight(node.args[0]) for node in nodes)

    def confined(self, factor: Expr, ends: tuple[Expr, Expr] | None) -> "Compiled":
        """Those of a factor times f, which is continued by its tangents beyond the ends. None of these holds u."""
        inside = U if ends is None else larger(ends[0], -larger(-U, -ends[1]))

        def at_inside(program: Program) -> Expr:
            return program.expr.xreplace({U: inside})

        new = copy.copy(self)
        new._f = Program(factor * (at_inside(self._f) + at_inside(self._df) * (U - inside)))
        new._df = Program(factor * at_inside(self._df))
        new._switches = [(Program(at_inside(z)), Program(at_inside(dz))) for z, dz in self._switches]
        return new

    def sampled(self, values: Callable[[Expr], Values]) -> "Nonlinearity":
        """f at the points where its symbols have these values."""
        kinks = tuple((Sampled.of(z, values), Sampled.of(dz, values)) for z, dz in self._switches)
        return Nonlinearity(Sampled.of(self._f, values), Sampled.of(self._df, values), kinks, self._one_sided)


@dataclass(frozen=True)
class Nonlinearity:
    """The flat problem's f as a function of v = u - lift, continued linearly outside `u_range`."""

    f: Sampled
    df: Sampled
    switches: tuple[tuple[Sampled, Sampled], ...]
    """What vanishes where df/du changes its formula, each with its own slope."""
    one_sided: bool
    """Whether the formula of df/du gives, on a switch, the slope of one side."""
    lift: Array | None = None
    u_range: tuple[float, float] | None = None
    inner_range: tuple[float, float] | None = None
    """`u_range` less a sliver, so that a kink at an end takes the inner slope."""
    shift: float = 0.0
    """The multiple of u that has been added to the user's f, as it has been to the operator."""

    def mapped(self, change: Callable[[Array], Array]) -> "Nonlinearity":
        """The same function with each array of point values changed."""
        lift = None if self.lift is None else change(self.lift)
        kinks = tuple((z.mapped(change), dz.mapped(change)) for z, dz in self.switches)
        return replace(self, f=self.f.mapped(change), df=self.df.mapped(change), switches=kinks, lift=lift)

    def filled(self, value: float) -> Array:
        """One value of u for each point, or for all of them if f does not depend on x."""
        return np.full(len(self.f.varying[0]) if self.f.varying else 1, value)

    def clearance(self, u: Array) -> Array:
        """How far to step from u to be clear of every switch that vanishes there to within rounding; else 0."""
        step = np.zeros(u.shape)
        for z, dz in self.switches:
            blur = 2 * _INPUT_ERROR * z.magnitude(u)
            if np.any(on_switch := (abs(z(u)) <= blur) & np.isfinite(z(u))):
                slope = dz(u)
                needed = 4 * blur / abs(slope)
                straight = abs(dz(u + needed) - slope) < abs(slope) / 2
                needed = np.where(straight, needed, 0.0) + 4 * _INPUT_ERROR * abs(u) + _LEAST_STEP
                step = np.maximum(step, np.where(on_switch, needed, 0.0))
        return step

    def at(self, points: slice | int) -> "Nonlinearity":
        """The same function at some of the points."""
        return self.mapped(lambda field: field[points])

    @property
    def varies(self) -> bool:
        """Whether it differs from point to point."""
        return self.lift is not None or bool(self.f.varying)

    def _u(self, v: Array) -> Array:
        return v if self.lift is None else v + self.lift

    def _inside(self, u: Array) -> Array:
        return u if self.inner_range is None else np.clip(u, *self.inner_range)

    def value(self, v: Array) -> Array:
        """f(x, lift + v)."""
        u = self._u(v)
        if self.u_range is None:
            return self.f(u)
        end = np.clip(u, *self.u_range)
        beyond = u - end
        if not np.any(beyond):
            return self.f(u)
        return self.f(end) + np.where(beyond == 0, 0.0, self.df(self._inside(u)) * beyond)

    def stated(self, v: Array) -> Array:
        """f(x, lift + v) by the user's formula alone. Beyond an end at which that ceases, it keeps its last value."""
        at_u = self.f(self._u(v))
        return at_u if self.u_range is None else np.where(np.isnan(at_u), self._at_end(v), at_u)

    def uncut(self, v: Array) -> Array:
        """The same for a solution that may pass an end of `u_range` by its own small error.

        The formula may be steep out there. So of its values at u and at that end, the one nearer to `value` is taken.
        """
        if self.u_range is None:
            return self.value(v)
        at_u, at_end, continued = self.f(self._u(v)), self._at_end(v), self.value(v)
        return np.where(abs(at_u - continued) < abs(at_end - continued), at_u, at_end)

    def _at_end(self, v: Array) -> Array:
        """With the user's f taken at the nearest value in the range. The shift's term must still cancel that in K."""
        assert self.u_range is not None
        u = self._u(v)
        end = np.clip(u, *self.u_range)
        return self.f(end) + self.shift * (u - end)

    def slope(self, v: Array) -> Array:
        """df/du at lift + v. On a switch it is the slope of one side, where the formula could mix the two."""
        u = self._inside(self._u(v))
        if self.one_sided:
            return self.df(u)
        step = self.clearance(u)
        return self.df(u + step if self.u_range is None else np.where(u + step < self.u_range[1], u + step, u - step))

    def magnitude(self, v: Array) -> Array:
        """The size of the terms of f(x, lift + v), the part beyond `u_range` aside."""
        return self.f.magnitude(self._inside(self._u(v)))

    def spread(self, v: Interval) -> Array:
        """At least the rounding error that `magnitude` allows for, for any v in an interval."""
        return self.f.spread(Interval(*(self._inside(self._u(end)) for end in v)))

    def vanishes_at_zero(self) -> bool:
        """Whether f(x, lift) is zero but for the rounding of its own numbers, as sin(u + pi) is."""
        v = self._no_offset()
        return bool(np.all(abs(self.value(v)) <= _INPUT_ERROR * self.magnitude(v)))

    def _no_offset(self) -> Array:
        """v = 0 at each point."""
        return self.filled(0.0) if self.lift is None else np.zeros_like(self.lift)

    def is_exactly_zero(self) -> bool:
        """Whether f(x, lift) is zero with no rounding, for its coefficients as they are."""
        u = self._u(self.filled(0.0))
        if self.u_range and np.any(u != np.clip(u, *self.u_range)):  # where f is continued, its formula says nothing
            return False
        values = self.f.program.run(DIRECTED, [iv.exactly(u if z is None else z) for z in self.f.fields])
        return not np.any(values.lo) and not np.any(values.hi)

    def slopes_near(self, v: Array, reach: Array) -> Interval:
        """An enclosure of df/du within `reach` of lift + v."""
        u = self._u(v)
        return self.slopes_on(Interval(u - reach, u + reach))

    def slopes_on(self, u: Interval, outward: bool = False) -> Interval:
        """An enclosure of df/du for u, and not v, in an interval. With `outward` it holds its own rounding too."""
        inside = Interval(self._inside(u.lo), self._inside(u.hi))
        return self.df.enclosure(inside) if outward else self.df.on_interval(inside)

    def drift_size(self, v: Array, slopes: tuple[float, float]) -> Array:
        """The largest magnitude in `drift`."""
        return iv.absolute(self.drift(v, iv.exactly(self.value(v)), slopes)[0]).hi

    def drift(self, v: Array, here: Interval, slopes: tuple[float, float]) -> tuple[Interval, Interval]:
        """Enclosures of f(v) - f(s v)/s and of df/du at s v, for all s >= 1. `here` encloses f(v).

        The first tells how far f is from homogeneous beyond v. It equals (1 - 1/s)(f(v) - q v) for a mean q of df/du on
        the way out, which is sharp when df/du has limits. Enclosing f(s v)/s itself is sharp when f is a line plus
        something bounded. The better of the two is taken.
        """
        u = tails.ray(v) if self.lift is None else tails.add(tails.ray(v), tails.steady(iv.exactly(self.lift)))
        q, scaled = self.df.on_tail(u).range, tails.per_s(self.f.on_tail(u))
        if self.inner_range is not None:
            # The cut-off f has the slopes that f has on the way to the end of the range, and no others.
            start, (lo, hi) = self._inside(self._u(v)), self.inner_range
            way, inside = Interval(np.where(v < 0, lo, start), np.where(v > 0, hi, start)), start == self._u(v)
            q = iv.meet(iv.where(inside, q, iv.UNKNOWN), self.df.on_interval(way))
            scaled = iv.where(inside & np.isinf(way.hi - way.lo), scaled, iv.UNKNOWN)
        q = iv.meet(q, Interval(*slopes))
        change = iv.add(here, iv.multiply(q, iv.exactly(-v)))
        by_slopes = Interval(np.minimum(change.lo, 0.0), np.maximum(change.hi, 0.0))
        return iv.meet(by_slopes, Interval(here.lo - scaled.hi, here.hi - scaled.lo)), q
