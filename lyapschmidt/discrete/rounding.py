"""The error model of a semilinear equation: what rounding leaves in its residual, and what it can hide there."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formulas.coupled import Coupled
from ..formulas.pointwise import Nonlinearity
from ..support.arguments import RTOL
from ..support.arrays import EPS, ROUNDING, Array, Values
from .matrix_free import Block, as_list, values_on
from .space import Space

#: Where the terms of f cancel, the error of f is allowed to be up to this multiple of the lift's rounding.
LIFT_CANCELLATION = 1e3
#: A sum below this many times the rounding of its terms counts as zero.
HEADROOM = 16.0

type AnyNonlinearity = Nonlinearity | Coupled
type Pointwise = Callable[[Any, Any], Any]
"""Gives values at the points from a nonlinearity and the values of v there, as its `value` does."""


def pointwise_norms(space: Space, f: AnyNonlinearity, rows: Array, pointwise: Pointwise) -> Array:
    """Return, for each row v, the L2 norm of the values that `pointwise` makes from f and v."""
    padded = space.matrix_free.padded(rows)

    def square(block: Block) -> Values:
        first, *others = (z**2 for z in as_list(pointwise(f.mapped(block.field), values_on(block, padded))))
        return sum(others, first)

    return np.sqrt(space.matrix_free.integrals(square, len(rows)))


def _magnitude(f: AnyNonlinearity, v: Any) -> Any:
    return f.magnitude(v)


@dataclass(frozen=True)
class Rounding:
    """A model of the rounding errors in the residual of a semilinear equation. Every method is collective."""

    space: Space
    f: AnyNonlinearity
    load_terms: Array
    """The sum of the magnitudes of the terms of b. The terms of K lift cancel, but their rounding errors do not."""
    gap: float
    """A bound on the jumps of f that cannot be told from rounding."""

    @property
    def of_jumps(self) -> float:
        """The most that the jumps of f add to a residual, in L2. A bound takes up to two steps across them."""
        return 2 * self.gap * self.space.root_volume

    @property
    def of_load(self) -> float:
        """A bound in L2 on the error of b, with what the jumps of f add."""
        return float(self.of_residuals(self.space.dofs.zeros(), np.zeros(1))[0])

    def of_residuals(self, rows: Array, steepest: Array, load: bool = True) -> Array:
        """Bound in L2 the rounding of each row's residual, f's own aside; without `load`, that of J times the row.

        `steepest` bounds |df/du| for each row.
        """
        stiffness, mass = self.space.diagonals
        sizes = (stiffness + steepest[:, None] * mass) * abs(rows) + load * self.load_terms
        return ROUNDING * np.sqrt(self.space.dofs.dots(sizes, sizes / mass)) + load * self.of_jumps

    def of_f(self, rows: Array) -> Array:
        """Bound in L2 the rounding of the values of f, for each row."""
        return ROUNDING * pointwise_norms(self.space, self.f, rows, _magnitude)

    def resolutions(self, rows: Array) -> Array:
        """Return the H^-1 norms below which cancellation among the terms of f hides a residual."""
        return EPS * pointwise_norms(self.space, self.f, rows, _magnitude) / np.sqrt(self.space.unit)

    @functools.cached_property
    def resolution_at_lift(self) -> float:
        """The resolution at v = 0. Cancellation that matters shows there too, and is quick to find if f has no x."""
        if isinstance(self.f, Coupled) or self.f.varies:
            return float(self.resolutions(self.space.dofs.zeros())[0])
        return float(EPS * self.f.magnitude(np.zeros(1))[0] * self.space.root_volume / np.sqrt(self.space.unit))

    def floors(self, rows: Array) -> Array:
        """Return for each row a floor on the size that its residual is measured against.

        The floor is the H^-1 error that the rounding of u = lift + v leaves in f, with a margin, divided by RTOL. So
        that error alone makes a relative residual that is just acceptable.
        """
        unit = self.space.unit
        changes = pointwise_norms(self.space, self.f, rows, lambda f, v: f.change_by_lift(v, unit))
        rounding = EPS * changes / np.sqrt(unit)
        return np.minimum(HEADROOM * np.fmax(self.resolutions(rows), rounding), LIFT_CANCELLATION * rounding) / RTOL

    @functools.cached_property
    def floor_at_lift(self) -> float:
        """The value of `floors` at v = 0. It is 0 if there is no lift."""
        return 0.0 if not self.f.has_lift else float(self.floors(self.space.dofs.zeros())[0])
