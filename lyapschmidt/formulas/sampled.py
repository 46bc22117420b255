"""A formula in u at a fixed set of points x: its values, its enclosures and its rounding error, for any values of u.

A *field* is a subexpression without u, evaluated once at the points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.arrays import Array, Values
from . import intervals as iv
from . import lines, tails
from .intervals import INTERVALS, OUTWARD, ROUNDOFF, STRICT, Interval
from .lines import Line
from .program import NUMBERS, Arithmetic, Program, evaluate, underflows
from .symbolic import Expr, U, Unknown
from .tails import TAILS, Tail


def _with_enclosure(name: str) -> Callable[..., tuple[Values, Interval]]:
    """Return an operation on pairs (value, enclosure). A conditional takes the branch that the value selects."""

    def operation(*operands: object) -> tuple[Values, Interval]:
        values, intervals = zip(*(z if isinstance(z, tuple) else (z, z) for z in operands))
        if name == "branch":
            return NUMBERS[name](*values), iv.where(values[0] > 0, *intervals[1:])
        return NUMBERS[name](*values), OUTWARD[name](*intervals)

    return operation


_WITH_ENCLOSURES = {name: _with_enclosure(name) for name in NUMBERS}


def _uncertain(z: Values) -> Interval:
    """Widen a field by its rounding error. An integer stays exact, since it may be the exponent of a negative base."""
    return iv.widened(iv.exactly(z), 0.0 if np.ndim(z) == 0 and float(z).is_integer() else ROUNDOFF)


@dataclass(frozen=True)
class Sampled:
    """A function of u at n points x. Each of its fields is a number or an array of shape (n,)."""

    program: Program
    fields: tuple[Values, ...]
    """The values of the program's inputs, with None in the place of an unknown."""

    @classmethod
    def of(cls, program: Program, values: Callable[[Expr], Values]) -> "Sampled":
        """Evaluate the fields of a program. `values` maps each symbol to its values at the points."""
        return cls(
            program, tuple(None if isinstance(part, Unknown) else evaluate(part, values) for part in program.inputs)
        )

    def mapped(self, change: Callable[[Array], Array]) -> "Sampled":
        """Return the function with `change` applied to each field that is an array, for instance to take a subset."""
        return Sampled(self.program, tuple(change(field) if np.ndim(field) else field for field in self.fields))

    def at(self, points: Array | slice) -> "Sampled":
        """Restrict the function to the points with these indices."""
        return self.mapped(lambda field: field[points])

    def thinned(self, most_points: int) -> "Sampled":
        """Restrict the function to at most this many evenly spaced indices, with each varying field as a column."""
        return self.mapped(lambda field: field[:: 1 + len(field) // most_points, None])

    @property
    def size(self) -> int:
        """The number of points, or 1 if the function does not depend on x."""
        return len(self.varying[0]) if self.varying else 1

    @property
    def varying(self) -> list[Array]:
        """The fields that depend on the point."""
        return [field for field in self.fields if np.ndim(field)]

    @property
    def ranges(self) -> list[Interval]:
        """The fields that depend on the point, as point intervals."""
        return [iv.exactly(field) for field in self.varying]

    @property
    def holds_u(self) -> bool:
        """Whether the function depends on u."""
        return self.program.expr.has(U)

    def __call__(self, u: Array) -> Array:
        result = self.program.run(NUMBERS, [u if field is None else field for field in self.fields])
        return result if np.shape(result) == u.shape else np.broadcast_to(result, u.shape)

    def table(self, u: Array, most_points: int) -> Array:
        """Tabulate the function, with a column for each u and a row for each of at most `most_points` points."""
        few = self.thinned(most_points)
        return few(np.tile(u, (few.size, 1)))

    def underflowing(self, values: Callable[[Expr], Values]) -> list[Expr]:
        """List the fields that are not zero, yet too small for a double. `values` maps their symbols to values."""
        parts = zip(self.program.inputs, self.fields)
        return [part for part, field in parts if field is not None and underflows(part, field, values)]

    def magnitude(self, u: Array | list[Values]) -> Array:
        """Return the size of the terms that make up the value at u, to which its rounding error is proportional.

        This is a running error bound: the radius of the enclosure at u divided by `ROUNDOFF`, and at least |f(u)|.
        """
        # At the edge of f's domain there is no enclosure, and the value has to do.
        if isinstance(u, list):
            pairs = [(z, iv.widened(iv.exactly(z), ROUNDOFF)) for z in u]
            value, enclosure = self.run(_WITH_ENCLOSURES, pairs, lambda z: (z, _uncertain(z)))
            return np.fmax((enclosure.hi - enclosure.lo) / (2 * ROUNDOFF), abs(value))
        return np.fmax(self.variation(u, iv.exactly(u)) / (2 * ROUNDOFF), abs(self(u)))

    def variation(self, u: Array, around: Interval) -> Array:
        """Bound the variation over the interval `around`, rounding included, of the branch that is active at u."""
        _, values = self.run(_WITH_ENCLOSURES, (u, iv.widened(around, ROUNDOFF)), lambda z: (z, _uncertain(z)))
        return np.broadcast_to(values.hi - values.lo, u.shape)

    def spread(self, around: Interval) -> Array:
        """Bound the rounding error that `magnitude` allows for, uniformly for u in the interval `around`."""
        values = self.run(OUTWARD, iv.widened(around, ROUNDOFF), _uncertain)
        return np.broadcast_to(values.hi - values.lo + ROUNDOFF * iv.absolute(values).hi, np.shape(around.lo))

    def enclosure(self, u: Interval, spans: list[Interval] | None = None) -> Interval:
        """Enclose the function as `on_interval` does, but rounded outwards, so that computed values lie inside too."""
        values = self.run(STRICT, u, self.to_intervals(spans))
        return Interval(*np.broadcast_arrays(*values, u.lo)[:2])

    def run(
        self,
        arithmetic: Arithmetic,
        u: Any,
        convert: Callable[[Values], Any] = lambda field: field,
        shared: dict[Expr, Any] | None = None,
    ) -> Any:
        """Run the program on u, or on a list of a system's unknowns, with each field converted for the arithmetic."""
        inputs = zip(self.program.inputs, self.fields)
        return self.program.run(
            arithmetic,
            [convert(z) if z is not None else u if part == U else u[int(part.name[1:])] for part, z in inputs],
            shared,
        )

    def to_intervals(self, spans: list[Interval] | None) -> Callable[[Values], Interval]:
        """Return a conversion for one call of `run`, which gives the varying fields their intervals in turn."""
        varying = iter(spans or self.ranges)
        return lambda field: next(varying) if np.ndim(field) else iv.exactly(field)

    def on_interval(self, u: Interval, spans: list[Interval] | None = None) -> Interval:
        """Enclose the function for u in an interval, with no outward rounding.

        `spans`, if given, has an interval to take the place of each varying field.
        """
        return self.run(INTERVALS, u, self.to_intervals(spans))

    def near_line(self, u: Interval) -> Line:
        """Enclose the function by an affine form, slope u + [lo, hi], for u in one interval at all points."""
        interval = self.to_intervals(None)
        return self.run(lines.arithmetic(u), Line(1.0, iv.exactly(np.float64(0))), lambda z: Line(0.0, interval(z)))

    def on_tail(self, u: Tail, spans: list[Interval] | None = None) -> Tail:
        """Enclose the function for u on a half-line. `spans` is as for `on_interval`."""
        interval = self.to_intervals(spans)
        return self.run(TAILS, u, lambda field: tails.steady(interval(field)))
