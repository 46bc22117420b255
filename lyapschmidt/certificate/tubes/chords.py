"""Pairs of lines between which f lies, on an interval of values at each point: step 2 of the argument."""

from dataclasses import dataclass

import numpy as np

from ...formulas import intervals as iv
from ...formulas.coupled import Coupled
from ...formulas.intervals import Interval
from ...formulas.pointwise import Nonlinearity
from ...support.arrays import ROUNDING, Array
from ..enclosures import mean_deviations

#: The ends of the two parts into which each half of an interval is cut, as fractions of its radius.
_EDGES = np.array([0.0, 0.5, 1.0])[:, None]
_SIDES = np.array([1.0, -1.0])[:, None, None]
#: The points are worked on in blocks of this many, which keeps the arrays in the cache.
_BLOCK = 3000
#: For a system, the matrix of slopes is enclosed on boxes of these relative sizes.
_RUNGS = np.array([0.25, 0.5, 0.75, 1.0])


@dataclass(frozen=True)
class Lines:
    """The bound |f(c + d) - value - slope d| <= |error + opening d|, for |d| <= r at each point.

    In a system the bars are Euclidean norms over the unknowns.
    """

    value: Array
    slope: Array
    """The matrix q, with the shape (unknowns, unknowns, points)."""
    error: Array
    opening: Array


@dataclass(frozen=True)
class Chord:
    """Three linear enclosures of f. Each holds once `remainder` is added to its right side."""

    strip: Lines
    """Parallel lines, which have no opening. In a system, each unknown has its own error."""
    sector: Lines
    """Lines that cross at the centre, and so have no error. Their mean slope is that of the strip."""
    wedge: Lines | None
    """Lines that fit best at a guess of the solution."""
    remainder: Array
    """A bound on the errors that the lines leave out: rounding, and for the PDE the variation in x on a cell."""


def times(slope: Array, rows: Array) -> Array:
    """Multiply rows of values by the matrix of slopes at each point."""
    if len(slope) == 1:
        return slope[0, 0] * rows
    by_unknown = rows.reshape(*rows.shape[:-1], len(slope), -1)
    return np.einsum("ijq,...jq->...iq", slope, by_unknown).reshape(rows.shape)


def scalar_chord(
    f: Nonlinearity, centre: Array, radius: Array, guess: Array | None, slopes: tuple[float, float]
) -> Chord:
    """Enclose one f, for values within `radius` of the centre. There is a wedge only if there is a guess."""
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(centre) or 1, _BLOCK))
    rows = [
        _Graph(f.at(block), centre[block], radius[block], slopes).bounds(None if guess is None else guess[block])
        for block in blocks
    ]
    remainder, at_centre, slope, opening, value, error, *wedge = np.hstack(rows)
    matrix, zero = slope[None, None], np.zeros(len(centre))
    fitted = Lines(wedge[0], wedge[1][None, None], *wedge[2:]) if wedge else None
    return Chord(Lines(value, matrix, error, zero), Lines(at_centre, matrix, zero, opening), fitted, remainder)


class _Graph:
    """Four parallelograms that hold the graph of f over each interval.

    The interval is cut into four parts. On each, the graph lies in the parallelogram that the least and the greatest
    slope span between the values at its ends. So any bound by lines need be checked only at the corners. For a
    quadratic f nothing is lost. Arrays are indexed by the side of the centre, the part, and the point.
    """

    def __init__(self, f: Nonlinearity, centre: Array, radius: Array, slopes: tuple[float, float]) -> None:
        self._f, self._centre, self._radius, self._slopes = f, centre, radius, slopes
        starts, ends = (centre + _SIDES * edges * radius for edges in (_EDGES[:-1], _EDGES[1:]))
        points = np.vstack([centre, *ends])
        values = f.value(points)
        self._value = values[0]
        self._remainder = len(points) * ROUNDING * f.magnitude(points).max(axis=0) + 0 * values.sum(axis=0)
        lift = f.lift_values
        parts = Interval(np.minimum(starts, ends) + lift, np.maximum(starts, ends) + lift)
        least, greatest = (np.broadcast_to(z, ends.shape) for z in iv.meet(f.slopes_on(parts), Interval(*slopes)))
        rises = (values[1:] - values[[0, 1, 0, 3]]).reshape(ends.shape)
        means = np.fmax(np.fmin(rises / (ends - starts), greatest), least)

        # A corner has an offset from the centre and an increment of f since the centre, both in units of the radius.
        steep = np.fmin((means - least) / (greatest - least), 1.0) / 2
        reached = np.stack([means[:, 0], means[:, 0] + means[:, 1]], axis=1) / 2
        offsets = np.concatenate([_EDGES[:-1] + steep, _EDGES[1:] - steep, _EDGES[1:] + 0 * steep], axis=1)
        increments = np.concatenate(
            [reached - means / 2 + greatest * steep, reached - greatest * steep, reached], axis=1
        )
        secants = np.concatenate([least[:, 0], greatest[:, 0], *(increments[:, 1::2] / offsets[:, 1::2])])
        self._secants = Interval(secants.min(axis=0), secants.max(axis=0))
        self._chord = (reached[0, 1] + reached[1, 1]) / 2
        self._offsets, self._increments = ((_SIDES * z).reshape(12, -1) for z in (offsets, increments))

    def _above(self, slope: Array) -> Interval:
        """Enclose f less the line with this slope through its value at the centre."""
        h = self._increments - slope * self._offsets
        return Interval(self._radius * h.min(axis=0, initial=0.0), self._radius * h.max(axis=0, initial=0.0))

    def bounds(self, guess: Array | None) -> Array:
        """Return six rows: the remainder, f at the centre, the slope, the opening, and the strip's value and error.

        With a guess, four more follow: the value, the slope, the error and the opening of the wedge.
        """
        flattest, steepest = self._secants
        slope = (2 * self._chord + flattest + steepest) / 4
        lo, hi = self._above(slope)
        opening = np.maximum(steepest - slope, slope - flattest)
        rows = [self._remainder, self._value, slope, opening, self._value + (lo + hi) / 2, (hi - lo) / 2]
        return np.array(rows if guess is None else rows + self._wedge(guess))

    def _wedge(self, guess: Array) -> list[Array]:
        """Take for each line the slope of the chord or that at the guess, whichever is nearer to f at the guess."""
        chord, tangent = self._chord, np.fmax(np.fmin(self._f.slope(guess), self._slopes[1]), self._slopes[0])
        by_chord, by_tangent = self._above(chord), self._above(tangent)
        turn = (tangent - chord) * (guess - self._centre)
        below, above = by_tangent.lo + turn > by_chord.lo, by_tangent.hi + turn < by_chord.hi
        lo, hi = np.where(below, by_tangent.lo, by_chord.lo), np.where(above, by_tangent.hi, by_chord.hi)
        lower, upper = np.where(below, tangent, chord), np.where(above, tangent, chord)
        return [self._value + (lo + hi) / 2, (lower + upper) / 2, (hi - lo) / 2, (upper - lower) / 2]


def slopes_at(f: Nonlinearity | Coupled, centre: Array) -> Array:
    """Return df/du at the points, with the shape (unknowns, unknowns, points)."""
    if isinstance(f, Nonlinearity):
        return np.broadcast_to(f.slope(centre), (1, 1, len(centre)))
    by_unknown = centre.reshape(f.count, -1)
    return np.array(np.broadcast_arrays(*f.slope(by_unknown), by_unknown[0])[:-1]).reshape(f.count, f.count, -1)


def entry_deviations(f: Nonlinearity | Coupled, centre: Array, radius: Array, slopes: tuple[float, float]) -> Array:
    """Bound the change of each entry of df/du within `radius` of the centre. The shape is that of `slopes_at`."""
    if isinstance(f, Nonlinearity):
        return next(f.deviations(centre, [[radius]], slopes))[None, None]
    centres, radii = centre.reshape(f.count, -1), radius.reshape(f.count, -1)
    entries = np.broadcast_arrays(*next(f.entry_deviations(centres, [radii])), centres[0])[:-1]
    return np.fmin(entries, slopes[1] - slopes[0]).reshape(f.count, f.count, -1)


def _by_columns(entries: Array) -> Array:
    """Return weights omega with |A d| <= |omega d| at each point, for every A whose entries are at most these."""
    return np.sqrt(np.einsum("ijq,iq->jq", entries, entries.sum(axis=1))).ravel()


def system_chord(f: Coupled, centre: Array, radius: Array, slopes: tuple[float, float]) -> Chord:
    """Enclose a system's f by its tangent at the centre. A difference quotient is a mean of df/du along the way."""
    rungs = (entry_deviations(f, centre, rung * radius, slopes) for rung in _RUNGS)
    entries = np.max(list(mean_deviations(rungs, [0, *_RUNGS[:-1] / _RUNGS[1:]])), axis=0)
    by_unknown = centre.reshape(f.count, -1)
    value, size = (np.concatenate(np.broadcast_arrays(*z(by_unknown))) for z in (f.value, f.magnitude))
    slope, zero = slopes_at(f, centre), np.zeros(len(centre))
    strip, sector = Lines(value, slope, times(entries, radius), zero), Lines(value, slope, zero, _by_columns(entries))
    return Chord(strip, sector, None, ROUNDING * size)
