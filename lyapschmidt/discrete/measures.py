"""The size of a solution, and whether it lies in the range."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..nonlinear.roots import DEGENERATE_RADIUS, Root
from ..support.arguments import ANYWHERE, RTOL
from ..support.arrays import EPS, Array, Values
from ..support.parallel import extent
from .action import applied_to, applied_to_one
from .equation import Equation, Range

#: The error of a regular solution is below this fraction of it, whatever a condition number or a weight may suggest.
MOST_ERROR = 1e-6
#: Interpolation moves a value by at most this fraction of itself.
_INTERPOLATION_ERROR = 64 * EPS
#: A solution's error at a point is taken to be at most this many times its root mean square.
_PEAK_ERROR = 4.0


class Measures(NamedTuple):
    """The L2 norm of a Function, its least and greatest values at the nodes, and where it lies."""

    l2_norm: float
    min: float
    max: float
    in_range: bool
    """Whether its values lie in the range, at the nodes and quadrature points, so that it solves the uncut equation."""
    borderline: bool = False
    """Whether it is within its own error of the range, and yet does not solve that equation."""
    components: tuple[tuple[float, float, float], ...] = ()
    """In a system, the L2 norm and the least and greatest values of each unknown."""


def within(u_range: Range, least: Values, greatest: Values, spread: Values) -> bool:
    """Say whether values lie in the range, to the accuracy of a function with this spread and the ends' rounding."""
    lo, hi = u_range
    below = lo - least - _INTERPOLATION_ERROR * abs(lo)
    above = greatest - hi - _INTERPOLATION_ERROR * abs(hi)
    return bool(np.all(np.maximum(below, above) <= RTOL * spread))


def measure(equation: Equation, root: Root) -> tuple[fem.Function, Measures]:
    """Return the Function u of a solution, and its measures. Collective."""
    u = equation.function(root.v)
    measures = _measures(equation, u, root.error)
    if not measures.in_range:  # the larger error is more expensive to find, and can only keep more
        measures = _measures(equation, u, _error_at_ends(equation, root))
    return u, measures


def _measures(equation: Equation, u: fem.Function, error: float) -> Measures:
    space, cut_off, components = equation.space, equation.cut_off, equation.space.components
    nodal = np.array([extent(space.comm, z) for z in components.split(space.dofs.nodal_values(u))], dtype=float) + 0.0
    inside, borderline = True, False
    if cut_off is not None:
        v, sizes = equation.unknowns(u), space.scaling.sizes
        at_points = np.array([extent(space.comm, z) for z in space.rule.unknowns(u)], dtype=float)
        spread = np.maximum(at_points[:, 1], nodal[:, 1]) - np.minimum(at_points[:, 0], nodal[:, 0])
        spread += sizes * _PEAK_ERROR * error / space.root_volume / RTOL  # a constant solution has no other spread
        largest = sizes * space.dofs.largest(v)
        spread += largest * (components.count > 1)  # an unknown that vanishes has the errors of the others
        inside = within(cut_off, at_points[:, 0], at_points[:, 1], spread)
        inside = inside and within(equation.u_range or ANYWHERE, nodal[:, 0], nodal[:, 1], spread)
        excess = np.maximum(cut_off[0] - at_points[:, 0], at_points[:, 1] - cut_off[1])
        if inside and (excess > 0).any():
            # Under a steep continuation of f, even an excess at the level of rounding can make a solution. Under a
            # flat one, a degenerate solution can slide a long way.
            negligible = excess <= MOST_ERROR * np.maximum(abs(at_points).max(axis=1), largest)
            inside = equation.solves_uncut(v, bool(negligible.all()))
            borderline = not inside
    norms = space.quadrature.norms(u)
    each = tuple(zip(norms.tolist(), *nodal.T.tolist())) if components.count > 1 else ()
    return Measures(float(np.hypot.reduce(norms)), float(nodal.min()), float(nodal.max()), inside, borderline, each)


def _error_at_ends(equation: Equation, root: Root) -> float:
    """Return the error to allow for at the ends of a range, with what neither a norm nor Newton's step shows."""
    space = equation.space
    error = root.error
    if space.operator.weight is not None and not space.is_uneven:
        error = max(error, min(error * np.sqrt(space.contrast), MOST_ERROR * root.size))
    if root.size and space.components.count == 1:
        error += min(_row_sum_error(equation, root.v[None], root.size), DEGENERATE_RADIUS * root.size)
    return error


def _row_sum_error(equation: Equation, v: Array, size: float) -> float:
    """Estimate how far the rounding in the row sums of K has moved a nearly constant v.

    It is one more Newton step, along v alone, for a residual in which the offset of v stays out of the product with K.
    """
    space = equation.space
    offset = float(np.mean(extent(space.comm, v[0])))
    stiff = applied_to(space, space.dofs.function(v[0]).x.array - offset) + offset * applied_to_one(space)[1]
    residual = stiff - equation.reaction(v) - equation.load
    image = equation.derivative(equation.linearise(v), np.zeros(1, dtype=int), v)
    force, stiffness = (abs(float(space.dofs.dots(v / size, row)[0])) for row in (residual, image / size))
    return force / stiffness if stiffness > 0 else 0.0
