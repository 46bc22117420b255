"""The error in the parameter of a special point.

With the height along the null vector z held, one scalar is left of the equation. At a fold that is z'(F(u) - g), and at
a branch point the eigenvalue z' DF(u) z. At a Hopf point nothing need be held, and the scalar is the real part of the
eigenvalue that oscillates. Its change in the enrichment, over its derivative by the parameter, is the error.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..discrete.equation import Equation
from ..discrete.stability import spectrum_at
from ..fiber.walker import FiberWalker
from ..plan.request import SMALL_FIBER
from ..support.arrays import Array
from .bubbles import Bubbles, suits_bubbles
from .estimator import Estimator
from .indicators import of_a_solution, of_approximation


class Shift(NamedTuple):
    """The scalar that vanishes at a special point, and how far the next higher degree would shift it."""

    u: fem.Function
    """The point on the present mesh."""
    z: fem.Function
    """The null vector, of norm 1 in L2."""
    scalar: float
    """The scalar on the present mesh."""
    change: float
    """The scalar at the next higher degree, minus that on the present mesh."""
    error: float
    """The estimated error of the scalar."""
    indicators: Array | None
    """The share of each of this rank's cells in that error. The bubbles give none."""
    frequency: float | None = None
    """At a Hopf point, the imaginary part of the eigenvalue that crosses the axis."""


def _oscillation(equation: Equation, v: Array, frequency: float) -> tuple[complex, Array]:
    """Return the eigenvalue that is nearest to i times a frequency, and the larger part of its mode, of norm 1."""
    values, vectors, _ = spectrum_at(equation, v)
    nearest = int(np.argmin(abs(values - 1j * frequency)))
    parts = np.array([vectors[nearest].real, vectors[nearest].imag])
    norms = equation.space.l2_norms(parts)
    return values[nearest], parts[np.argmax(norms)] / norms.max()


def damping_at(walker: FiberWalker, u: fem.Function, frequency: float) -> tuple[Array, complex, Array]:
    """Move u to the solution near it. Return its vector, and the eigenpair nearest to i `frequency`. Collective."""
    v, estimator = walker.equation.unknowns(u), Estimator(walker)
    for _ in range(3):  # each pass gains two digits
        with estimator.comparison(v, False) as point:
            v = point.settled()
    return v, *_oscillation(walker.equation, v, frequency)


def shift_of_oscillation(walker: FiberWalker, u: fem.Function, frequency: float) -> Shift:
    """Compare a Hopf point, which u is near, with the enrichment. Collective."""
    estimator, (v, eigenvalue, mode) = Estimator(walker), damping_at(walker, u, frequency)
    with estimator.comparison(v, False) as point:
        change, rich = point.change[0], estimator.rich
        better, rich_mode = _oscillation(rich.equation, (point.start + change)[0], frequency)
        indicators = of_a_solution(point, rich_mode) + of_approximation(rich, rich_mode, rich_mode, point.diagonal)
    gain, z = better.real - eigenvalue.real, walker.split.space.dofs.function(mode)
    error = estimator.safety * abs(gain)
    return Shift(walker.equation.function(v), z, eigenvalue.real, gain, error, indicators, eigenvalue.imag)


def scalar_at(walker: FiberWalker, u: fem.Function, z: fem.Function, fold: bool) -> tuple[Array, float]:
    """Move u until the residual lies along z alone. Return its vector, and the scalar there. Collective."""
    equation, dofs, estimator = walker.equation, walker.split.space.dofs, Estimator(walker)
    v, null = equation.unknowns(u), dofs.vector(z)[None]
    for _ in range(2):  # each pass gains two digits
        with estimator.comparison(v, True) as point:
            point.fixed = null
            v = point.settled()
    image = (
        equation.value(v[None]) if fold else equation.derivative(equation.linearise(v[None]), np.zeros(1, int), null)
    )
    return v, float(dofs.dots(null, image)[0])


def shift_of(walker: FiberWalker, u: fem.Function, fold: bool) -> Shift:
    """Compare a special point, which u is near, with the enrichment. Collective."""
    estimator, space = Estimator(walker), walker.split.space
    with estimator.comparison(walker.equation.unknowns(u), True) as point:
        directions, responses = estimator.nearly_null(point)
    null = responses[[np.argmax(space.l2_norms(responses) / space.l2_norms(directions))]]
    null /= space.l2_norms(null)
    z = space.dofs.function(null[0])
    v, scalar = scalar_at(walker, u, z, fold)
    with estimator.comparison(v, True) as point:
        point.fixed, rich = null, estimator.rich
        change, start = point.change[0], rich.prolonged(null)
        image = rich.equation.derivative(rich.equation.linearise(point.start + change), np.zeros(1, int), start)
        lack = point.solve_rich(image)[0]
        better = rich.space.dofs.dots(start - lack, rich.equation.value(point.start + change) if fold else image)[0]
        if not (fold or walker.equation.symmetric):  # z is then no left eigenvector
            image = rich.equation.derivative(
                rich.equation.linearise(point.start + change), np.zeros(1, int), start - lack
            )
            better = rich.space.dofs.dots(start, image)[0]
        better /= rich.space.l2_norms(start)[0] ** (1 if fold else 2)
        indicators = of_a_solution(point, lack[0])
        if not fold:
            indicators += of_approximation(rich, lack[0], lack[0], point.diagonal)
    gain = float(better - scalar)
    return Shift(walker.equation.function(v), z, scalar, gain, estimator.safety * abs(gain), indicators)


def bubbles_suffice(walker: FiberWalker) -> bool:
    """Say whether `shift_by_bubbles` applies: the mesh suits bubbles, and a small fiber holds the null vector."""
    return walker.flat and walker.symmetric and 0 < walker.dim <= SMALL_FIBER and suits_bubbles(walker)


def shift_by_bubbles(walker: FiberWalker, u: fem.Function, fold: bool) -> Shift:
    """Estimate the shift of a fold or a branch point near u to first order, with no richer space. Collective.

    The null vector z is the fiber's tangent along the eigenvector of S whose eigenvalue is nearest to 0. Let b be the
    hierarchical surplus of u. At a fold, the residual along z changes by z' J b. At a branch point, the eigenvalue
    falls by the squared energy norm of the surplus of z. It also changes as u moves by b - w, where w is the finite
    element function orthogonal to z with J w = J b on all such test functions.
    """
    estimator, equation, space = Estimator(walker), walker.equation, walker.split.space
    near = walker.evaluate_from(equation.unknowns(u)[None])
    values, axes = np.linalg.eigh(near.S[0])
    null = axes.T[[np.argmin(abs(values))]] @ near.state[0, 1:]
    null /= space.l2_norms(null)
    z, bubbles = space.dofs.function(null[0]), Bubbles(space)
    v, scalar = scalar_at(walker, u, z, fold)
    u = equation.function(v)
    with estimator.comparison(v, True) as point:
        point.fixed, surplus = null, bubbles.surplus(u)
        load = surplus.under_jacobian(equation, point.slope_values)
        if fold:
            gain = float(space.dofs.dots(null, load)[0])
        else:
            slope_values = equation.linearise(v + surplus.means - point.solve(load))
            image = equation.derivative(slope_values, np.zeros(1, int), null)
            gain = float(space.dofs.dots(null, image)[0]) - scalar - bubbles.energy(z)
    return Shift(u, z, scalar, gain, estimator.safety * abs(gain), None)
