"""Bounds on the matrix A = df/du of a system, for all points and for all u in a box.

The result is an interval [a, b] with |A - (a + b)/2| <= (b - a)/2 in the spectral norm. For a symmetric A that is an
interval that holds its eigenvalues, and for one unknown it says a <= df/du <= b.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..support.arrays import ROUNDING, Array, Values
from . import intervals as iv
from .coupled import Box, Coupled
from .intervals import STRICT, Interval
from .maximum import maximum
from .program import Program, evaluate
from .ridges import Ridges
from .sampled import Sampled
from .slopes import bound_slopes
from .symbolic import Expr

#: The tolerances on the upper end b and on the lower end a, which matters less. Each is relative to the values found,
#: or to the scale of the eigenvalues if that is larger.
_TIGHT, _LOOSE = 0.02, 0.1


class OnBoxes:
    """Encloses formulas on boxes whose axes are the unknowns, and then the coefficients that vary in x.

    Args:
        formulas: Functions of the unknowns at some points.
        box: The values of the unknowns.
        sizes: A typical length for each unknown.
        sections: Slices of the points. Each gets a first box of its own.
    """

    def __init__(self, formulas: Sequence[Sampled], box: Box, sizes: Array, sections: Sequence[slice]) -> None:
        self._count = len(sizes)
        fields = {part: z for one in formulas for part, z in zip(one.program.inputs, one.fields) if np.ndim(z)}
        self._axes = {part: self._count + number for number, part in enumerate(fields)}
        sections = [section for section in sections if section.stop > section.start]
        self.lo, self.hi = (
            np.array([[*ends, *(extreme(z[section]) for z in fields.values())] for section in sections]).reshape(
                len(sections), self._count + len(fields)
            )
            for ends, extreme in zip(box, (np.min, np.max))
        )
        spans = self.hi.max(axis=0, initial=-np.inf) - self.lo.min(axis=0, initial=np.inf)
        self.units = np.append(sizes, np.where(spans > 0, spans, 1.0)[self._count :])

    def unknowns(self, lo: Array, hi: Array) -> list[Interval]:
        """Return the interval of each unknown on some boxes."""
        return [Interval(lo[:, i], hi[:, i]) for i in range(self._count)]

    def spans(self, formula: Sampled, lo: Array, hi: Array) -> list[Interval]:
        """Return the interval of each of a formula's varying fields on some boxes."""
        axes = [self._axes[part] for part, z in zip(formula.program.inputs, formula.fields) if np.ndim(z)]
        return [Interval(lo[:, axis], hi[:, axis]) for axis in axes]

    def enclosure(self, formula: Sampled, u: Sequence[Interval], lo: Array, hi: Array) -> Interval:
        """Enclose one of the formulas on some boxes, rounded outwards."""
        z = formula.run(STRICT, u, formula.to_intervals(self.spans(formula, lo, hi)))
        return Interval(*(np.broadcast_to(end, len(lo)) for end in z))


def _whole_range(of_p: Sampled, ends: Sequence[float]) -> Interval:
    bounds = bound_slopes(of_p, ends[0], ends[1], np.inf, tightness=_TIGHT / 2)
    return Interval(bounds.lower, bounds.upper) if bounds.trouble is None else iv.UNKNOWN


class MatrixBounds:
    """Bounds on the scaled matrix A of a nonlinearity, on this rank's points.

    Args:
        f: The nonlinearity.
        values: Gives the values of its symbols at the points.
        box: The values of u. It may be unbounded.
        sections: As for `OnBoxes`.
        unit: The scale of the eigenvalues.
    """

    def __init__(
        self, f: Coupled, values: Callable[[Expr], Values], box: Box, sections: Sequence[slice], unit: float
    ) -> None:
        self._f, self._unit, self._entries = f, unit, f.df
        self._ridges: list[tuple[Sampled, Interval]] = []
        if not np.isfinite(box).all() and any(section.stop for section in sections):
            ridges = Ridges(f.count)
            self._entries = tuple(Sampled.of(Program(ridges.replaced(z.program.expr)), values) for z in f.df)
            for part, (direction, of_p) in ridges.parts.items():
                axes = [i for i, coefficient in enumerate(direction) if coefficient != 0]
                ends = [end[axes[0]] for end in box] if len(axes) == 1 else [-np.inf, np.inf]
                is_a_direction = all(np.isfinite(evaluate(coefficient, values)).all() for coefficient in direction)
                whole = _whole_range(Sampled.of(Program(of_p), values), ends) if is_a_direction else iv.UNKNOWN
                self._ridges.append((Sampled.of(Program(part), values), whole))
        formulas = [*f.f, *self._entries, *(part for part, _ in self._ridges)]
        self._boxes = OnBoxes(formulas, box, f.scaling.sizes, sections)

    def _matrices(self, lo: Array, hi: Array) -> Interval:
        """Enclose A on some boxes, with the shape (boxes, m, m)."""
        enclose, m = functools.partial(self._boxes.enclosure, lo=lo, hi=hi), self._f.count
        u = self._boxes.unknowns(lo, hi)
        u += [iv.meet(enclose(part, u), whole) for part, whole in self._ridges]
        entries = self._f.scaled([enclose(entry, u) for entry in self._entries])
        return Interval(*(np.stack(ends, axis=-1).reshape(-1, m, m) for ends in zip(*entries)))

    def _maximum(self, bound: Callable[[Array, Array], Array], tolerance: Callable[[float], float]) -> float:
        """Bound a function of A, given a bound on it for all matrices between entrywise lower and upper ends."""

        def on_boxes(lo: Array, hi: Array) -> Array:
            return bound(*self._matrices(lo, hi))

        return maximum(on_boxes, self._boxes.lo, self._boxes.hi, self._boxes.units, tolerance)

    def is_defined(self) -> bool:
        """Say whether f itself has an enclosure. Its slopes may have one where it has none, as for log u at u < 0."""

        def undefined(lo: Array, hi: Array) -> Array:
            u = self._boxes.unknowns(lo, hi)
            values = np.array([self._boxes.enclosure(f, u, lo, hi) for f in self._f.f])
            return np.where(np.isnan(values).any(axis=(0, 1)), np.inf, 0.0)

        return maximum(undefined, self._boxes.lo, self._boxes.hi, self._boxes.units, lambda _: 1.0) <= 0

    def extreme_eigenvalue(self, side: int) -> float:
        """Bound the eigenvalues of the symmetric part of A: from above for side = 1, and from below for -1."""

        def bound(lo: Array, hi: Array) -> Array:
            lo, hi = ((z + z.swapaxes(1, 2)) / 2 for z in ((lo, hi) if side > 0 else (-hi, -lo)))
            lo = np.where(np.eye(lo.shape[1], dtype=bool), hi, lo)  # an eigenvalue rises with each diagonal entry
            return _perturbed(lambda centres: np.linalg.eigvalsh(centres)[:, -1], lo, hi)

        fraction = _TIGHT if side > 0 else _LOOSE
        return side * self._maximum(bound, lambda found: fraction * max(abs(found), self._unit))

    def distance_from(self, centre: float) -> float:
        """Bound the spectral norm of A - centre."""

        def bound(lo: Array, hi: Array) -> Array:
            shift = centre * np.eye(lo.shape[1])
            return _perturbed(_norms, lo - shift, hi - shift)

        return self._maximum(bound, lambda found: _TIGHT * max(abs(centre + found), self._unit))


def _norms(matrices: Array) -> Array:
    return np.sqrt(np.linalg.eigvalsh(matrices.swapaxes(1, 2) @ matrices)[:, -1].clip(0.0))


def _perturbed(function: Callable[[Array], Array], lo: Array, hi: Array) -> Array:
    """Bound a function with Lipschitz constant 1 in the spectral norm, on the matrices between lo and hi."""
    known = (np.maximum(abs(lo), abs(hi)) < np.finfo(np.float32).max).all(axis=(1, 2))
    lo, hi = (np.where(known[:, None, None], z, 0.0).astype(float) for z in (lo, hi))
    rounding = ROUNDING * np.maximum(abs(lo), abs(hi)).sum(axis=(1, 2))
    return np.where(known, function((lo + hi) / 2) + _norms((hi - lo) / 2) + rounding, np.inf)
