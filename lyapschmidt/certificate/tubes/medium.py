"""The discrete equation as tubes see it: f on intervals at the quadrature points, and the errors that remain."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...discrete.mass import dual_l2_norms
from ...discrete.semilinear import SemilinearEquation
from ...formulas.coupled import Coupled
from ...formulas.intervals import Interval
from ...support.arrays import ROUNDING, Array, lengths
from ...support.errors import ConvergenceError
from ..extent import range_of_v
from ..margins import ACCUMULATED_ROUNDING, SAFETY
from .chords import Chord, entry_deviations, scalar_chord, slopes_at, system_chord
from .modes import LowModes

#: The relative error of the lift's value at a quadrature point.
_LIFT_ROUNDING = 16 * ROUNDING


@dataclass(frozen=True)
class Tangent:
    """What is known of the equation near a computed solution."""

    slope: Array
    """The matrix q, as in a `Chord`."""
    deviation: Callable[[Array, float], Array]
    """Bounds the row and column sums of |df/du - q| at the points, within a radius at each site plus a number."""
    residual: float
    """A bound on the residual's L2 norm, with all the errors in it."""
    force: float = 0.0
    """A bound on the L2 norm of the force that `Medium.tau` multiplies."""


class Medium:
    """The equation K v = N(f(v)) + load on the mesh. The PDE's certificate has a subclass. Every call is collective."""

    def __init__(self, equation: SemilinearEquation, modes: LowModes, tau: float = 0.0, of_data: float = 0.0) -> None:
        self.equation, self.modes = equation, modes
        self.tau, self.of_data = tau, of_data
        """A solution is within tau (|f| + of_data) of a finite element function, in L2. That sum is called its *force*.
        For the mesh's own equation both numbers are 0."""
        a, b = equation.slopes
        self.gamma, self.half_width = (a + b) / 2, SAFETY * (b - a) / 2
        self.steepest = abs(self.gamma) + self.half_width
        self.gap = modes.beyond - self.gamma
        """The distance from gamma to the eigenvalues that are not among the modes."""
        self.tail_slope = self.half_width * (np.sqrt(2) if isinstance(equation.f, Coupled) else 1.0)
        """The factor on a solution's part w in the remainder of f: the slopes' half-width, or more for systems."""
        self.amplification = 1 + abs(self.gamma) / self.gap
        """The bound 1 + |gamma|/gap on the norm of (K - gamma M)^-1 K outside the modes."""
        self.coupling = self.tail_slope / self.gap + tau * self.steepest * self.amplification
        """The factor c by which the part of f's remainder outside the modes feeds back into that remainder."""
        if not (self.gap > 0 and self.coupling < 1):
            raise ConvergenceError("df/du varies too much for the modes that can be computed")
        below = int(np.sum(modes.values < a))
        self.order = np.append(np.arange(below, len(modes)), np.arange(below)[::-1])
        """The order in which heights are held. It begins with the lowest that the slopes meet."""
        self.load = equation.load
        self.range = range_of_v(equation)
        """The least and the greatest value that v may have at each point."""
        self.slack = _LIFT_ROUNDING * equation.lift_norm
        """A bound in L2 on the rounding error in the ends of `range`, from which the lift has been subtracted."""

    def enclosure(self, bounds: Interval) -> Interval:
        """Turn bounds on v at the sites into bounds at the points."""
        return Interval(*self.modes.between(np.array(bounds)))

    def within_range(self, values: Interval) -> Interval:
        """Clip bounds on v at the points to the range."""
        return Interval(np.clip(values.lo, *self.range), np.clip(values.hi, *self.range))

    def chord(self, centre: Array, radius: Array, guess: Array | None) -> Chord:
        """Enclose f at the points, for values of v that lie within `radius` of the centre."""
        f, slopes = self.equation.f, self.equation.slopes
        if isinstance(f, Coupled):
            return system_chord(f, centre, radius, slopes)
        return scalar_chord(f, centre, radius, guess, slopes)

    def rounding(self, vector: Array, size: float) -> float:
        """Bound in L2 what rounding and the inexact eigenpairs add to a residual.

        `vector` comes from a solve with K, and `size` bounds its L2 norm plus that of any solution in question.
        """
        equation, modes = self.equation, self.modes
        of_solve = float(equation.rounding.of_residuals(vector[None], np.array([self.steepest]))[0])
        terms = (self.steepest + modes.values[-1]) * size + self.steepest * equation.lift_norm
        return 4 * of_solve + modes.epsilon * size + ACCUMULATED_ROUNDING * terms

    def inexactness(self, basis: Array) -> float:
        """Bound in L2 the error in K times a unit combination of some nearly orthonormal vectors from solves with K."""
        modes = self.modes
        of_solves = self.equation.rounding.of_residuals(basis, np.full(len(basis), self.steepest), load=False)
        of_modes = modes.epsilon + ACCUMULATED_ROUNDING * (self.steepest + modes.values[-1])
        return 4 * float(lengths(of_solves)) + 2 * of_modes

    def residual(self, v: Array) -> float:
        """Bound the L2 norm of the residual that v leaves on the mesh, with K changed to fit the eigenpairs."""
        equation, space = self.equation, self.modes.space
        computed = SAFETY * dual_l2_norms(space, equation.value(v[None])) + equation.rounding.of_f(v[None])
        return float(computed[0]) + self.rounding(v, float(space.l2_norms(v[None])[0]))

    def tangent(self, v: Array) -> Tangent:
        """Linearise at a computed solution."""
        f, modes = self.equation.f, self.modes
        centre = modes.space.matrix_free.at_points(v[None])[0]

        def deviation(radius: Array, excess: float) -> Array:
            entries = entry_deviations(f, centre, modes.between(radius[None])[0] + excess, self.equation.slopes)
            return np.maximum(entries.sum(axis=0), entries.sum(axis=1)).ravel()

        return Tangent(slopes_at(f, centre), deviation, self.residual(v))
