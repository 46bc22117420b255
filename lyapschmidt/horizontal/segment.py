"""The paper's iteration, with continuation along the horizontal segment from P F(u) to P g."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..decomposition.split import IDecomposition
from ..discrete.equation import GOAL, LIMIT, Equation
from ..support.arrays import Array
from ..support.errors import ConvergenceError

#: "Exactly", for a linear solve.
EXACTLY = 1e-11

_MOST_STEPS = 400
#: Newton's steps towards one point of the segment.
_CORRECTIONS = 4
#: A stage that covers less of the segment than this has stalled.
_SHORTEST = 1e-7
#: The next stage is this many times longer after a success, and this many times shorter after a failure.
_GROWTH, _CUT = 2, 4
#: A linear solve is never rougher than the first, and gains the second more than the step can use.
_ROUGHEST, _SPARE = 1e-3, 0.01
#: Coordinates below this share of a vector's norm are the rounding of zero.
_NO_HEIGHT = 1e-14

type LinearSolve = Callable[[Array, Array, float], Array]
"""From df/du at the quadrature points, residuals and a tolerance: P_X L_c^-1 P_Y of each residual."""


class _Iterate(NamedTuple):
    v: Array
    residual: Array
    """Its horizontal part."""
    error: float
    """The H^-1 norm of that."""
    size: float


def _measured(equation: Equation, split: IDecomposition, v: Array) -> _Iterate:
    residual, size = equation.residual(v)
    residual = split.horizontal_residuals(residual)
    finite = np.isfinite(split.space.dofs.dots(residual, residual)).all()
    error = float(equation.poisson.dual_norms(residual)[0]) if finite else np.inf
    return _Iterate(v, residual, error, float(size[0]))


def follow_segment(
    equation: Equation, split: IDecomposition, linear_solve: LinearSolve, start: Array
) -> tuple[Array, list[float]]:
    """The fiber's point at the heights of `start`, and the horizontal residual in H^-1 before and after each step.

    Each stage aims at the point a fraction of the way along the segment. The fraction is 1, which is Newton's method,
    until a stage fails to cover half of its distance.
    """
    here = _measured(equation, split, start[None])
    t, errors, fraction, steps = split.coordinates(here.v), [here.error], 1.0, 0
    if not np.isfinite(here.error):
        raise ConvergenceError("f is not finite at the starting point")
    if here.error and equation.zero_solves and np.linalg.norm(t) <= _NO_HEIGHT * split.space.l2_norms(here.v)[0]:
        return np.zeros_like(start), [here.error, 0.0]  # a relative error never falls on the way to zero
    while here.error > GOAL * here.size:
        trial, stage, wanted = here, [], (1 - fraction / 2) * here.error
        acceptable = here.error <= LIMIT * here.size
        useful = _SPARE * max(here.error / errors[0], GOAL * here.size / here.error)
        for _ in range(1 if acceptable else _CORRECTIONS):
            aim = trial.residual - (1 - fraction) * here.residual
            step = linear_solve(equation.slope_values(trial.v)[0], aim, float(np.clip(useful, EXACTLY, _ROUGHEST)))
            trial = _measured(equation, split, split.moved_to(trial.v - step, t))
            stage.append(trial.error)
            if trial.error <= wanted or not np.isfinite(trial.error):
                break
        steps += len(stage)
        if trial.error <= wanted:
            here, fraction = trial, min(1.0, _GROWTH * fraction)
            errors += stage
        elif acceptable:
            break
        else:
            fraction /= _CUT
        if (steps > _MOST_STEPS or fraction < _SHORTEST) and here.error > LIMIT * here.size:
            relative = np.divide(here.error, here.size)
            raise ConvergenceError(
                f"the horizontal iteration stalled at a relative residual of {relative:.1e}. Rounding "
                "may allow no less: rewrite f to avoid cancellation, or use a coarser mesh. If you stated slopes or "
                "PETSc options, try without them."
            )
    return here.v[0], errors
