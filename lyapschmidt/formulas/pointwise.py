"""f(x, u) and df/du at a fixed set of points x, for any values of u."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import EPS, Array
from . import intervals as iv
from . import tails
from .intervals import INTERVALS, Interval
from .program import NUMBERS, Program, evaluate
from .symbolic import Expr, U
from .tails import TAILS, Tail


def _blurred(name: str) -> Callable[..., tuple[Any, Interval]]:
    """An operation on a value together with an interval around it. A conditional goes by the value alone."""

    def operation(*operands: Any) -> tuple[Any, Interval]:
        values, intervals = zip(*(z if isinstance(z, tuple) else (z, z) for z in operands))
        if name == "branch":
            return NUMBERS[name](*values), iv.where(values[0] > 0, *intervals[1:])
        return NUMBERS[name](*values), INTERVALS[name](*intervals)

    return operation


_BLURRED = {name: _blurred(name) for name in NUMBERS}


@dataclass(frozen=True)
class Sampled:
    """A function of u at a set of points. Each field is a number, or an array with an entry for each point."""

    program: Program
    fields: tuple[Any, ...]
    """The values of the program's inputs, with None in the place of u."""

    @classmethod
    def of(cls, program: Program, values: Callable[[Expr], Any]) -> "Sampled":
        """Compute the parts that do not depend on u, from the values of their symbols."""
        return cls(program, tuple(None if part == U else evaluate(part, values) for part in program.inputs))

    def mapped(self, change: Callable[[Array], Array]) -> "Sampled":
        """The same function with each array of point values changed, for instance to a subset."""
        return Sampled(self.program, tuple(change(field) if np.ndim(field) else field for field in self.fields))

    @property
    def varying(self) -> list[Array]:
        """The fields that depend on the point."""
        return [field for field in self.fields if np.ndim(field)]

    def __call__(self, u: Array) -> Array:
        result = self.program.run(NUMBERS, [u if field is None else field for field in self.fields])
        return result if np.shape(result) == u.shape else np.broadcast_to(result, u.shape)

    def magnitude(self, u: Array) -> Array:
        """The size of the terms that make up the value, by which its rounding error goes."""
        inputs = [u if field is None else field for field in self.fields]
        values = self.program.run(
            _BLURRED, [(z, Interval(z - 4 * EPS * abs(z), z + 4 * EPS * abs(z))) for z in inputs]
        )[1]
        # At the edge of f's domain there is no enclosure, and the value has to do.
        return np.fmax((values.hi - values.lo) / (8 * EPS), abs(self(u)))

    def _inputs(self, spans: list[Interval] | None) -> list[Any]:
        given = iter(spans or [])
        return [
            None if field is None else next(given) if spans and np.ndim(field) else iv.exactly(field)
            for field in self.fields
        ]

    def on_interval(self, u: Interval, spans: list[Interval] | None = None) -> Interval:
        """An enclosure for u in an interval. `spans`, if given, stand in for the varying fields."""
        return self.program.run(INTERVALS, [u if z is None else z for z in self._inputs(spans)])

    def on_tail(self, u: Tail, spans: list[Interval] | None = None) -> Tail:
        """An enclosure for u on a half-line."""
        return self.program.run(TAILS, [u if z is None else tails.steady(z) for z in self._inputs(spans)])


@dataclass(frozen=True)
class Nonlinearity:
    """The flat problem's f as a function of v = u - lift, continued linearly outside `u_range`."""

    f: Sampled
    df: Sampled
    lift: Array | None = None
    u_range: tuple[float, float] | None = None
    inner_range: tuple[float, float] | None = None
    """`u_range` less a sliver, so that a kink at an end takes the inner slope."""

    def mapped(self, change: Callable[[Array], Array]) -> "Nonlinearity":
        """The same function with each array of point values changed."""
        lift = None if self.lift is None else change(self.lift)
        return replace(self, f=self.f.mapped(change), df=self.df.mapped(change), lift=lift)

    def at(self, points: slice) -> "Nonlinearity":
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
        return self.f(end) + self.df(self._inside(u)) * beyond if beyond.any() else self.f(u)

    def slope(self, v: Array) -> Array:
        """df/du at lift + v."""
        return self.df(self._inside(self._u(v)))

    def magnitude(self, v: Array) -> Array:
        """The size of the terms of f(x, lift + v), the part beyond `u_range` aside."""
        return self.f.magnitude(self._inside(self._u(v)))

    def vanishes_at_zero(self) -> bool:
        """Whether f(x, lift) is zero but for the rounding of its own numbers, as sin(u + pi) is."""
        u = self._u(np.zeros(len(self.f.varying[0]) if self.f.varying else 1))
        return bool(np.all(abs(self.f(u)) <= 4 * EPS * self.f.magnitude(u)))

    def slopes_near(self, v: Array, reach: Array) -> Interval:
        """An enclosure of df/du within `reach` of lift + v."""
        u = self._u(v)
        return self.df.on_interval(Interval(self._inside(u - reach), self._inside(u + reach)))

    def drift(self, v: Array, slopes: tuple[float, float]) -> Interval:
        """An enclosure of f(v) - f(s v)/s for all s >= 1: how far f is from homogeneous beyond v.

        It equals (1 - 1/s)(f(v) - q v) for a mean q of df/du on the way out, which is sharp when df/du has limits.
        Enclosing f(s v)/s itself is sharp when f is a line plus something bounded. The better of the two is taken.
        """
        here = self.value(v)
        u = tails.ray(v) if self.lift is None else tails.add(tails.ray(v), tails.steady(iv.exactly(self.lift)))
        q = iv.meet(self.df.on_tail(u).range, Interval(*slopes))
        change = iv.add(iv.exactly(here), iv.multiply(q, iv.exactly(-v)))
        scaled = tails.per_s(self.f.on_tail(u))
        return iv.meet(
            Interval(np.minimum(change.lo, 0.0), np.maximum(change.hi, 0.0)),
            Interval(here - scaled.hi, here - scaled.lo),
        )
