"""The nonlinearity of a system at a fixed set of points: a vector f(x, u), and its matrix A = df/du.

Everything is in scaled variables. With u_i = lift_i + sigma_i v_i, the equation of the i-th unknown has the term

    (tau_i / sigma_i) f_i(x, u) + s_i v_i,

whose last part makes up for a shift of the operator. A vector is a list with an entry for each unknown, and a matrix is
a list of its entries, row after row. So the same code runs on arrays, and on the tracers of a compiled loop.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array, Values
from . import intervals as iv
from . import tails
from .directed import DIRECTED
from .intervals import INTERVALS, ROUNDOFF, Interval
from .program import NUMBERS
from .sampled import Sampled
from .symbolic import Expr
from .tails import TAILS

type Vector = Sequence[Values] | Array
type Box = tuple[Array, Array]
"""The lower and the upper end for each unknown."""


@dataclass(frozen=True)
class Scaling:
    """The factors between a system as it was written and the one that is solved, with an entry for each unknown."""

    sizes: Array
    """sigma, the unit of v. Each is a power of 2."""
    factors: Array
    """tau, the factor on the operator."""
    shifts: Array
    """s."""

    @classmethod
    def none(cls, count: int) -> "Scaling":
        """Return the scaling that changes nothing."""
        return cls(np.ones(count), np.ones(count), np.zeros(count))

    @property
    def of_equations(self) -> Array:
        """The factor tau / sigma on each equation."""
        return self.factors / self.sizes

    @property
    def of_energies(self) -> Array:
        """The factor on each equation that makes the system a gradient, if the scaled one is. The first is 1."""
        factors = self.factors / self.sizes**2
        return factors / factors[0]


def _times(z: Interval, factor: float, plus: float = 0.0) -> Interval:
    """Enclose factor z + plus, for a positive factor."""
    return Interval(factor * z.lo + plus, factor * z.hi + plus)


def _values(entries: Sequence[Sampled], u: Vector) -> list[Values]:
    """Evaluate some formulas, and what they have in common only once."""
    shared: dict[Expr, Values] = {}
    return [entry.run(NUMBERS, u, shared=shared) for entry in entries]


def _hull_where(condition: Values, z: Interval, number: float) -> Interval:
    return iv.where(condition, iv.hull(z, iv.exactly(number)), z)


@dataclass(frozen=True)
class Coupled:
    """The scaled f at a set of points. It has the members of `Nonlinearity` that the equation and the cover use.

    With P the projection on the box `cut_off`, f is continued beyond that as f(P u) + centre (u - P u). If
    |A - centre| <= w in the box, in the spectral norm, then that holds everywhere.
    """

    f: tuple[Sampled, ...]
    df: tuple[Sampled, ...]
    scaling: Scaling
    lift: tuple[Values, ...]
    """The lift of each unknown: a number, or its values at the points."""
    u_range: Box | None = None
    """The values within which solutions are sought."""
    cut_off: Box | None = None
    """A box that holds `u_range`, and that is wider where f allows it. Then no solution lies on its kinks."""
    centre: float = 0.0
    radius: float = 0.0
    """The maximum norm of v at which A has changed appreciably; 0 if it never does."""
    switches: bool = False
    """Whether f has kinks of its own."""

    varies = True

    @property
    def count(self) -> int:
        """The number of unknowns."""
        return len(self.f)

    @property
    def has_lift(self) -> bool:
        """Whether u differs from v by more than a factor."""
        return any(np.ndim(z) or z for z in self.lift)

    @property
    def lifts(self) -> tuple[Values, ...]:
        """The lift of each unknown, under the name that `Nonlinearity` has for it too."""
        return self.lift

    @property
    def formulas(self) -> tuple[Sampled, ...]:
        """The formulas for each f_i, and then those for the entries of df/du."""
        return *self.f, *self.df

    def _pairs(self) -> Iterator[tuple[int, int]]:
        return itertools.product(range(self.count), range(self.count))

    def mapped(self, change: Callable[[Array], Array]) -> "Coupled":
        """Return the nonlinearity with `change` applied to each field that is an array, and to such a lift."""
        f, df = (tuple(entry.mapped(change) for entry in entries) for entries in (self.f, self.df))
        return replace(self, f=f, df=df, lift=tuple(change(z) if np.ndim(z) else z for z in self.lift))

    def _u(self, v: Vector) -> list[Values]:
        return [lift + size * z for lift, size, z in zip(self.lift, self.scaling.sizes, v)]

    def _inside(self, u: Vector) -> list[Values]:
        return list(u) if self.cut_off is None else [np.clip(z, lo, hi) for z, lo, hi in zip(u, *self.cut_off)]

    def _at(self, u: Vector, v: Vector) -> list[Values]:
        terms = zip(_values(self.f, u), self.scaling.of_equations, self.scaling.shifts, v)
        return [factor * f + shift * z for f, factor, shift, z in terms]

    def value(self, v: Vector) -> list[Values]:
        """Evaluate f, with its continuation."""
        u = self._u(v)
        inside = self._inside(u)
        if self.cut_off is None:
            return self._at(u, v)
        slopes = (self.centre - self.scaling.shifts) / self.scaling.sizes
        return [f + slope * (z - end) for f, slope, z, end in zip(self._at(inside, v), slopes, u, inside)]

    def stated(self, v: Vector) -> list[Values]:
        """Evaluate the user's formula with no continuation. Where it is undefined, take the nearest u in the box."""
        u = self._u(v)
        return [np.where(np.isnan(own), near, own) for own, near in zip(self._at(u, v), self._at(self._inside(u), v))]

    uncut = stated

    def work(self, start: Array, v: Vector, s: Values) -> Values:
        """Return the derivative of a gradient system's potential, at the fraction s of the way from `start` to u."""
        way = [z - first for z, first in zip(self._u(v), start)]
        here = [first + s * z for first, z in zip(start, way)]
        return sum(c * f * z for c, f, z in zip(self.scaling.of_energies, _values(self.f, here), way))

    def scaled(self, entries: Sequence[Interval]) -> list[Interval]:
        """Turn enclosures of the entries of the user's df/du into those of the scaled matrix."""
        sizes, factors, shifts = self.scaling.sizes, self.scaling.of_equations, self.scaling.shifts
        return [_times(z, factors[i] * sizes[j], shifts[i] * (i == j)) for (i, j), z in zip(self._pairs(), entries)]

    def slope(self, v: Vector) -> list[Values]:
        """Evaluate the matrix A. An entry that is the same at all points may be a number."""
        u = self._u(v)
        inside = self._inside(u)
        entries = [z.lo for z in self.scaled(list(map(iv.exactly, _values(self.df, inside))))]
        if self.cut_off is None:
            return entries
        return [np.where(u[j] == inside[j], z, self.centre * (i == j)) for (i, j), z in zip(self._pairs(), entries)]

    def times(self, slope: Sequence[Values], z: Vector) -> list[Values]:
        """Return a matrix times a vector."""
        m = self.count
        return [sum(slope[i * m + j] * z[j] for j in range(m)) for i in range(m)]

    def _terms(self, u: Vector) -> list[Values]:
        return [factor * f.magnitude(list(u)) for f, factor in zip(self.f, self.scaling.of_equations)]

    def magnitude(self, v: Vector) -> list[Values]:
        """Return the size of the terms of each f_i, to which its rounding error is proportional."""
        terms = zip(self._terms(self._inside(self._u(v))), self.scaling.shifts, v)
        return [size + (shift + abs(self.centre)) * abs(z) for size, shift, z in terms]

    def change_by_lift(self, v: Vector, least_slope: float) -> list[Values]:
        """Bound A times the scaled lift, to which the effect of rounding u = lift + sigma v is proportional."""
        lift = [abs(z) / size for z, size in zip(self.lift, self.scaling.sizes)]
        return self.times([np.fmax(abs(z), least_slope) + 0 * v[0] for z in self.slope(v)], lift)

    def vanishes_at_zero(self) -> bool:
        """Tell whether f is zero at the lift, to within the rounding of its coefficients."""
        v = np.zeros((self.count, 1))
        return all(np.all(abs(f) <= ROUNDOFF * size) for f, size in zip(self.value(v), self.magnitude(v)))

    def is_exactly_zero(self) -> bool:
        """Tell whether directed rounding proves f(x, lift) = 0, with the computed coefficients taken as exact."""
        u = [iv.exactly(np.atleast_1d(z)) for z in self.lift]
        return not any(np.any(end) for f in self.f for end in f.run(DIRECTED, u, iv.exactly))

    def entry_deviations(self, v: Vector, radii: Sequence[Vector]) -> Iterator[list[Values]]:
        """For each vector of radii, bound the change of each entry of A within those distances from v."""
        u, here = self._u(v), self.slope(v)
        for radius in radii:
            lo, hi = ([z + side * size * r for z, size, r in zip(u, self.scaling.sizes, radius)] for side in (-1, 1))
            box = list(map(Interval, self._inside(lo), self._inside(hi)))
            entries = self.scaled([entry.run(INTERVALS, box, iv.exactly) for entry in self.df])
            changes = []
            for (i, j), z, slope in zip(self._pairs(), entries, here):
                if self.cut_off is not None:
                    beyond = self.centre * (i == j)
                    z = _hull_where((lo[j] < box[j].lo) | (hi[j] > box[j].hi), z, beyond)
                    z = iv.where((hi[j] < box[j].hi) | (lo[j] > box[j].lo), iv.exactly(beyond), z)
                changes.append(np.maximum(z.hi - slope, slope - z.lo))
            yield changes

    def deviations(self, v: Vector, radii: Sequence[Vector], slopes: tuple[float, float]) -> Iterator[Values]:
        """For each vector of radii, bound the spectral norm of the change of A within those distances from v."""
        for changes in self.entry_deviations(v, radii):
            yield np.fmin(np.sqrt(sum(z**2 for z in changes) + 0 * v[0]), slopes[1] - slopes[0])

    def drift_size(self, v: Vector, slopes: tuple[float, float]) -> Values:
        """Bound the Euclidean norm of zeta = f(v) - f(s v)/s for all s >= 1, as `Nonlinearity.drift` encloses it.

        Where the ray leaves the box, only the sector is used: zeta = (1 - 1/s)(f(v) - Q v), with |Q - centre| <= w.
        """
        here, sizes = self.value(v), self.scaling.sizes
        rays = [tails.add(tails.ray(size * z), tails.constant(c)) for z, size, c in zip(v, sizes, self.lift)]

        def along(entry: Sampled) -> tails.Tail:
            return entry.run(TAILS, rays, tails.constant)

        means, m, squares = self.scaled([along(entry).range for entry in self.df]), self.count, 0.0
        for i, (f, factor, shift) in enumerate(zip(self.f, self.scaling.of_equations, self.scaling.shifts)):
            change = iv.exactly(here[i])
            for j in range(m):
                change = iv.add(change, iv.multiply(means[i * m + j], iv.exactly(-v[j])))
            far = _times(tails.per_s(along(f)), factor, shift * v[i])
            by_slopes = iv.with_zero(change)
            squares = squares + iv.absolute(iv.meet(by_slopes, Interval(here[i] - far.hi, here[i] - far.lo))).hi ** 2
        by_tails = np.sqrt(squares)
        for ray, lo, hi in zip(rays, *self.cut_off or ((), ())):
            by_tails = np.where((ray.range.lo >= lo) & (ray.range.hi <= hi), by_tails, np.inf)
        centre, half_width = np.mean(slopes), np.ptp(slopes) / 2
        off_centre = np.sqrt(sum((f - centre * z) ** 2 for f, z in zip(here, v)))
        return np.fmin(by_tails, off_centre + half_width * np.sqrt(sum(z**2 for z in v)))
