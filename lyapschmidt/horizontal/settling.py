"""From a guess to a solution on the mesh by a factorised Jacobian, which needs no fiber and gives the Morse index."""

from dataclasses import dataclass

import numpy as np

from ..discrete.equation import GOAL, LIMIT, Equation
from ..discrete.jacobian import FactorisedEquation
from ..support.arrays import EPS, Array
from .whole import newton, softest

#: A Jacobian counts as singular if, in some direction, df/du cancels the Laplacian to within this share.
DEGENERATE = 1e-6
#: One that inverse iteration finds this many times firmer than that is surely regular.
_SURELY_REGULAR, _INVERSE_STEPS = 1e3, 3
#: A smaller eigenvalue than this may be rounding. A larger one is tried at so many errors away, and no fewer.
_ROUNDING, _DOUBT, _LEAST_DOUBT = 1e-9, 10.0, 1e-7
#: The last step of Newton's method, as a share of the solution's size; and the longest at which rounding may stop it.
_TOLERANCE, LONGEST_STALL = 1e-8, 1e-4
#: Further steps with the last factorisation, for a solution far smaller than the scale.
_CLOSING_STEPS = 3


@dataclass(frozen=True)
class Settled:
    """A solution, with its relative residual and about its error in L2."""

    v: Array
    residual: float
    error: float
    morse_index: int
    degenerate: bool


def _inertia(system: FactorisedEquation, v: Array, error: float) -> tuple[int, bool]:
    """The Morse index, and whether the solution is degenerate. DF(u) has been factorised; the error is relative."""
    z = np.random.default_rng(0).standard_normal(len(v))
    for _ in range(_INVERSE_STEPS):
        z, firmness = softest(system, lambda b: system.solve(b[None])[0], z)
    if abs(firmness) > _SURELY_REGULAR * DEGENERATE:
        return system.negatives(), False
    if abs(firmness) > _ROUNDING:
        # A layer that can move almost freely has a tiny eigenvalue that keeps its value nearby. A fold's does not.
        index, step = system.negatives(), z * max(_DOUBT * error, _LEAST_DOUBT) * system.largest(v) / system.largest(z)
        nearby = [softest(system, system.jacobian_inverse(v + sign * step), z)[1] for sign in (1, -1)]
        if all(abs(value - firmness) < abs(firmness) / 2 for value in nearby):
            return index, False
    counts = []
    for share in (DEGENERATE, -DEGENERATE):
        system.factorise(v, share)
        counts.append(system.negatives())
    return counts[0], counts[0] != counts[1]


def settle(equation: Equation, start: Array, most_steps: int, reach: float) -> Settled | None:
    """The solution that Newton's method reaches, with steps of at most `reach` times its size; or None."""
    with FactorisedEquation(equation) as system:
        if (arrival := newton(system, start, _TOLERANCE, most_steps, reach)) is None:
            return None
        v = arrival.v
        if equation.zero_solves and system.largest(v) <= _TOLERANCE * system.scale:
            return Settled(np.zeros_like(v), 0.0, 0.0, *_inertia(system, np.zeros_like(v), 0.0))
        for _ in range(_CLOSING_STEPS):
            residual = float(equation.relative_residuals(v[None])[0])
            step = system.solve(system.residual(v)[None])[0]
            if residual <= GOAL or not equation.relative_residuals((v - step)[None])[0] < residual / 2:
                break
            v = v - step
        if not (residual := float(equation.relative_residuals(v[None])[0])) <= LIMIT:
            return None
        index, degenerate = _inertia(system, v, arrival.step)
    # Just past a fold there is a small residual and no solution, and Newton's step is then long.
    if not degenerate and arrival.step > LONGEST_STALL:
        return None
    size, length = equation.space.l2_norms(np.array([v, step]))
    return Settled(v, residual, float(np.fmin(length, LONGEST_STALL * size) + EPS * size), index, degenerate)
