"""Fredholm's alternative: a linear equation whose slope is an eigenvalue has a space of solutions, or none."""

import numpy as np

from ..discrete.action import applied_to_one
from ..discrete.equation import Equation
from ..discrete.semilinear import SemilinearEquation
from ..formulas.pointwise import Nonlinearity
from ..horizontal.points import Solved
from ..nonlinear.roots import DEGENERATE_RADIUS
from ..support.arrays import TINY, Array, lengths
from ..support.parallel import anywhere, total
from .walker import FiberWalker

#: A slope within this fraction of an eigenvalue is that eigenvalue, but for rounding.
_SINGULAR = 1e-10
#: Terms that cancel to within this fraction of their size are in balance.
_BALANCED = 1e-7
#: Terms whose mean is below this have underflowed, and say nothing.
_UNDERFLOW = 1e-290


def is_singular(walker: FiberWalker) -> bool:
    """Say whether f is linear in u, with an eigenvalue for its slope. r is then the same all along the fiber."""
    equation, space = walker.equation, walker.split.space
    own = walker.solver.F.state().unshifted or walker.solver.F.state().f
    if not walker.dim or not isinstance(own, Nonlinearity) or own.df.holds_u:
        return False
    if space.insulated and walker.split.positions.start == 0:  # that eigenvalue is 0, however it was computed
        return not anywhere(space.comm, own.df(own.filled(0.0)).any())
    distances = abs(np.subtract.outer(equation.slopes, walker.split.shifted_eigenvalues))
    return bool(distances.max() <= _SINGULAR * abs(equation.slopes[1]))


def balances(equation: Equation, v: Array) -> bool:
    """Whether the sources add up to 0, or would within the error radius of a degenerate solution v.

    Always true if u is given somewhere. Otherwise the shift's terms, and their rounding, grow with u, and far enough
    out they hide any imbalance.
    """
    space = equation.space
    f = equation.unshifted if isinstance(equation, SemilinearEquation) else None
    if f is None or not space.floats:
        return True
    values, weights = space.matrix_free.at_points(v[None])[0], space.rule.weights
    u = v if equation.lift is None else v + equation.lift.x.array[space.dofs.owned]
    outflow = applied_to_one(space)[0] * u
    net, terms, sensitivity = total(
        space.comm,
        np.array(
            [
                weights @ f.value(values) + equation.source.sum() - outflow.sum(),
                weights @ f.magnitude(values) + abs(equation.source).sum() + abs(outflow).sum(),
                weights @ abs(f.slope(values) * values),
            ]
        ),
    )
    return (
        bool(abs(net) <= _BALANCED * terms + DEGENERATE_RADIUS * sensitivity)
        and not 0 < terms < _UNDERFLOW * space.rule.volume
    )


def least_point(walker: FiberWalker) -> Solved:
    """Return the fiber's point with no heights."""
    return walker.correct(np.zeros((1, walker.dim)), walker.split.space.dofs.zeros())


def imbalance(walker: FiberWalker) -> float:
    """Return the part of the sources that lies along the null functions, relative to their size, in H^-1."""
    residual, size = walker.equation.residual(least_point(walker).vectors)
    vertical = walker.split.space.dofs.gram(residual, walker.split.phi) / walker.split.sqrt_eigenvalues
    return 0.0 if walker.equation.zero_solves else float(lengths(vertical)[0] / (size[0] + TINY))
