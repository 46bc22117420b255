"""A solution as the search holds it, and what is known of its Morse index."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from ..discrete.equation import GOAL, LIMIT, Equation, Measures
from ..fiber.walker import FiberWalker
from ..horizontal.sharpening import UNEVEN, is_uneven
from ..support.arrays import EPS, Array
from ..support.errors import ConvergenceError
from ..support.parallel import extent

#: The relative accuracy of a solution's heights, unless it is degenerate.
ACCURACY = 1e-8
#: A degenerate solution stands for all within this share of its size, and a continuum for at most this many of them.
DEGENERATE_BLUR, MOST_DEGENERATE = 1e-3, 4

#: Two computed zeros are one within this many times their errors.
_ERRORS_APART = 10.0
#: A kink counts if df/du jumps by this share of the slopes' width, on this share of the domain.
_KINK = 1e-3
#: The condition and the contrast are worst cases. No error is believed to grow by them past this share of a solution.
_MOST_ERROR = 1e-6


@dataclass(frozen=True)
class Zero:
    """A solution, as a zero of the reduced map."""

    t: Array
    v: Array
    S: Array | None
    """The reduced Jacobian, unless the solution was found on another fiber."""
    size: float
    residual: float
    morse_index: int
    degenerate: bool
    blur: float
    """Another zero within this distance is the same one."""
    error: float
    """About its distance in L2 from the discrete problem's exact solution."""

    def measured(self, equation: Equation) -> tuple[fem.Function, Measures]:
        """The Function u, and its size."""
        return measured(equation, self.v, self.size, self.error)


def measured(equation: Equation, v: Array, size: float, error: float) -> tuple[fem.Function, Measures]:
    """The Function u of a solution, and its measures. `size` and `error` are the L2 norms of v and of its error."""
    u = equation.function(v)
    measures = equation.measures(u, error)
    if not measures.in_range:  # the larger error is dearer to find, and can only keep more
        measures = equation.measures(u, _error_at_ends(equation, v, size, error))
    return u, measures


def _error_at_ends(equation: Equation, v: Array, size: float, error: float) -> float:
    """The error to allow for at the ends of a range, with what neither a norm nor Newton's step shows."""
    space = equation.space
    hidden_by_weight = space.operator.weight is not None and not is_uneven(space)
    unweighted = error * (np.sqrt(space.contrast) if hidden_by_weight else 1.0)
    lasting = _lasting_error(equation, v[None], size) if size else 0.0
    return max(error, min(unweighted, _MOST_ERROR * size)) + min(lasting, DEGENERATE_BLUR * size)


def _lasting_error(equation: Equation, v: Array, size: float) -> float:
    """How far the rounding in the row sums of K has moved a nearly constant v, which Newton's steps do not show.

    It is one more step, along v alone, for a residual in which the level of v stays out of the product with K.
    """
    space = equation.space
    level = float(np.mean(extent(space.comm, v[0])))
    stiff = space.applied_to(space.dofs.function(v[0]).x.array - level) + level * space.applied_to_one()[1]
    residual = stiff - equation.reaction(v) - equation.load
    image = equation.derivative(equation.slope_values(v), np.zeros(1, dtype=int), v)
    force, stiffness = (abs(float(space.dofs.dots(v / size, row)[0])) for row in (residual, image / size))
    return force / stiffness if stiffness > 0 else 0.0


def regular_blur(error: float, size: float, scale: float) -> float:
    """The `blur` of a zero that is not degenerate. The scale stands in for a size of 0."""
    return _ERRORS_APART * error + ACCURACY * (size or scale)


def degenerate_blur(size: float, scale: float) -> float:
    """That of one that is."""
    return DEGENERATE_BLUR * max(size, scale)


def seen_by(walker: FiberWalker, zero: Zero) -> Zero:
    """A solution with its coordinates on another fiber."""
    return replace(zero, t=walker.split.coordinates(zero.v[None])[0], S=None)


def on_kink(walker: FiberWalker, zero: Zero, scale: float) -> bool:
    """Whether df/du jumps at the solution's values over a region, so that DF(u) is not defined. `scale` is a size."""
    f, quadrature = walker.equation.f, walker.split.space.quadrature
    if not f.switches:
        return False
    reach = (LIMIT * max(zero.size, scale) + GOAL * walker.equation.lift_norm) / np.sqrt(quadrature.volume)
    v = walker.split.space.passes.at_points(zero.v[None])[0]
    jumps = abs(f.slope(v + reach) - f.slope(v - reach)) > _KINK * walker.width
    return bool(quadrature.comm.allreduce(quadrature.weights @ jumps) > _KINK * quadrature.volume)


def horizontal_error(walker: FiberWalker, residual: float, size: float) -> float:
    """What a relative residual leaves in the horizontal part of a solution of this size."""
    return min((residual + EPS) * walker.band.condition, _MOST_ERROR) * size


def only_zero(walker: FiberWalker) -> Zero:
    """The one solution, when the fiber is a point."""
    t, space = np.zeros((1, 0)), walker.split.space
    v = np.zeros((1, space.dofs.local_size))
    if not walker.equation.zero_solves:  # an iteration would leave that for the noise in f
        v = walker.correct(t, v).vectors
    residual = float(walker.equation.relative_residuals(v)[0])
    if not residual <= LIMIT:
        trouble = f"allows no relative residual below {residual:.1e}" if residual < 1 else "in f hides the solution"
        raise ConvergenceError(f"rounding {trouble}. Rewrite f to avoid cancellation, or use a coarser mesh")
    if (sharp := walker.sharpen(v[0], residual)) is None:
        raise ConvergenceError(UNEVEN)
    size = float(space.l2_norms(v)[0])
    error = sharp.error + horizontal_error(walker, sharp.residual, size)
    return Zero(t[0], sharp.v, None, size, sharp.residual, walker.split.positions.start, False, 0.0, error)
