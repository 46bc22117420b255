"""The error in the parameter of a fold or a branch point.

With the height along the null vector z held, one scalar is left of the equation. At a fold that is z'(F(u) - g), and at
a branch point the eigenvalue z' DF(u) z. Its change in the enrichment, over its derivative by the parameter, is the
error.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..fiber.walker import FiberWalker
from ..support.arrays import Array
from .estimator import Estimator
from .indicators import of_a_solution, of_approximation


class Shift(NamedTuple):
    """What the enrichment shows at a special point."""

    u: fem.Function
    """The point on the present mesh."""
    z: fem.Function
    """The null vector, of norm 1 in L2."""
    scalar: float
    change: float
    """The scalar on the present mesh, and what the enrichment adds to it."""
    error: float
    """The estimated error of the scalar."""
    indicators: Array


def scalar_at(walker: FiberWalker, u: fem.Function, z: fem.Function, fold: bool) -> tuple[Array, float]:
    """Move u until the residual lies along z alone. Return its vector, and the scalar there. Collective."""
    equation, dofs, estimator = walker.equation, walker.split.space.dofs, Estimator(walker)
    v, null = equation.unknowns(u), dofs.vector(z)[None]
    for _ in range(2):  # each pass gains two digits
        with estimator.comparison(v, True) as point:
            point.fixed = null
            v = point.settled()
    image = (
        equation.residual(v[None])[0]
        if fold
        else equation.derivative(equation.linearise(v[None]), np.zeros(1, int), null)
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
        better = rich.space.dofs.dots(start - lack, rich.residual(point.start + change) if fold else image)[0]
        better /= rich.space.l2_norms(start)[0] ** (1 if fold else 2)
        indicators = of_a_solution(point, lack[0])
        if not fold:
            indicators += of_approximation(rich, lack[0], lack[0], point.diagonal)
    gain = float(better - scalar)
    return Shift(walker.equation.function(v), z, scalar, gain, estimator.safety * abs(gain), indicators)
