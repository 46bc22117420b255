"""The horizontal equation P(F(u) - g) = 0 at fixed heights, as a `System`, and two ways to solve it.

The paper's way solves with L_c by a Krylov method, and converges from any start if F is flat. The other factorises the
whole Jacobian, at a cost that hardly depends on k. F need not be flat for that, but the start must be good.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..decomposition.split import IDecomposition
from ..discrete.equation import Equation
from ..discrete.mesh_system import MeshSystem
from ..nonlinear.newton import Iterate, newton
from ..nonlinear.roots import DEGENERATE
from ..nonlinear.steps import HomotopySteps, chord_step
from ..nonlinear.system import Linearisation, System
from ..support.arrays import ROUNDING, Array, Values, lengths
from ..support.errors import ConvergenceError

#: The relative tolerance of a linear solve that counts as exact.
EXACTLY = 1e-11
#: The most linear solves: in the paper's iteration, and by factorisations.
_MOST_SOLVES, _MOST_CHORD_STEPS = 400, 12
#: An inexact Newton step is solved no more roughly than the first, and gains the second more than it can use.
_ROUGHEST, _SPARE = 1e-3, 0.01
#: Where the whole Jacobian is singular, as at a fold, steps are taken with K made stiffer by this fraction.
STIFFER = 1e-4

type LinearSolve = Callable[[Array, Array, float], Array]
"""Takes slope values, residuals and a relative tolerance, and gives P_X L_c^-1 P_Y of each residual."""


@dataclass(frozen=True)
class _Inverse(Linearisation):
    """A `Linearisation` from a function that solves for rows."""

    solve_rows: Callable[[Array], Array]

    def solve(self, b: Array) -> Array:
        return self.solve_rows(b[None])[0]


class HorizontalSystem(System):
    """P(F(u) - g) = 0 among the vectors with the heights of `start`. `inverse` gives the Jacobian's at a vector."""

    def __init__(
        self, equation: Equation, split: IDecomposition, start: Array, inverse: Callable[[Array], Linearisation]
    ) -> None:
        self._equation = equation
        self._split = split
        self._inverse = inverse
        self.t = split.coordinates(start[None])
        self.vertical_norm = np.nan
        """The H^-1 norm of the vertical part of the last residual."""

    def residual(self, v: Array) -> Array:
        split, whole = self._split, self._equation.value(v[None])
        vertical = split.space.dofs.gram(whole, split.phi)
        self.vertical_norm = float(lengths(vertical[0] / split.sqrt_eigenvalues))
        return whole[0] - vertical[0] @ split.mass_phi

    def linearise(self, v: Array) -> Linearisation:
        return self._inverse(v)

    def retract(self, v: Array) -> Array:
        return self._split.moved_to(v[None], self.t)[0]

    def dot(self, a: Array, b: Array) -> Values:
        return self._split.space.dofs.gram(a[None], b[None])[0, 0]

    def largest(self, v: Array) -> float:
        return self._split.space.dofs.largest(v)

    def dual_norm(self, residual: Array) -> float:
        finite = np.isfinite(self.dot(residual, residual))
        return float(self._equation.poisson.dual_norms(residual[None])[0]) if finite else np.inf

    def relative(self, here: Iterate) -> float:
        """Return an iterate's residual norm over the size of the equation's terms."""
        return here.residual_norm and float(here.residual_norm / self._equation.sizes(here.v[None])[0])


def follow_segment(
    equation: Equation, split: IDecomposition, linear_solve: LinearSolve, start: Array
) -> tuple[Array, list[float]]:
    """Run the paper's iteration, with continuation along the horizontal segment from P F(u) to P g.

    Return the fiber's point at the heights of `start`, and the horizontal residual in H^-1 before and after each step.
    """
    tolerance = _ROUGHEST

    def inverse(v: Array) -> Linearisation:
        slope_values = equation.linearise(v[None])[0]
        return _Inverse(lambda rows: linear_solve(slope_values, rows, tolerance))

    def stop(here: Iterate) -> bool:
        nonlocal tolerance
        if (relative := system.relative(here)) <= equation.goal:
            return True
        useful = max(here.residual_norm / first.residual_norm, equation.goal / relative)
        tolerance = float(np.clip(_SPARE * useful, EXACTLY, _ROUGHEST))
        return False

    system = HorizontalSystem(equation, split, start, inverse)
    first = Iterate(system, start)
    if not np.isfinite(first.residual_norm):
        raise ConvergenceError(
            "f is not finite at the starting point. If it has a removable singularity at u = 0, as sin(u)/u has, "
            "write u + 1e-30 for u in that term"
        )
    no_heights = (
        np.linalg.norm(system.t) <= ROUNDING * np.sqrt(split.space.dofs.size) * split.space.l2_norms(start[None])[0]
    )
    if first.residual_norm and equation.zero_solves and no_heights:
        return np.zeros_like(start), [first.residual_norm, 0.0]  # a relative error never falls on the way to zero
    stages = HomotopySteps(lambda here: system.relative(here) <= equation.limit, _MOST_SOLVES)
    end = newton(first, stages, stop, _MOST_SOLVES)
    if not (relative := system.relative(end)) <= equation.limit:
        raise ConvergenceError(
            f"the iteration towards the fiber stalled at a relative residual of {relative:.1e}. Rounding may allow no "
            "less: rewrite f to avoid cancellation, use a coarser mesh, or raise rtol (--rtol). If you stated slopes "
            "or PETSc options, try without them."
        )
    return end.v, [first.residual_norm, *stages.norms]


def tangents_from_factors(split: IDecomposition, system: MeshSystem, v: Array) -> tuple[Array, Linearisation]:
    """Return the fiber's tangents Z = J^-1 M Phi S at v as rows, and the factors of J.

    At a fold or a branch point J is singular, though the horizontal equation is not. K is then made a little stiffer.
    If J is symmetric, an error in Z enters r and S squared, so the factors of any Jacobian that is as near will do.
    """
    slack = STIFFER / 3 * split.shifted_eigenvalues[-1] if system.symmetric else 0.0
    for stiffness_shift in (0.0, STIFFER):
        jacobian = system.linearise(v, stiffness_shift, slack=slack)
        responses = jacobian.solve(split.mass_phi)
        inverse = split.coordinates(responses)
        scaled = abs(inverse * np.outer(split.sqrt_eigenvalues, split.sqrt_eigenvalues))
        if scaled.max() < 1 / DEGENERATE and not jacobian.has_null_pivot():
            break
    if not np.isfinite(inverse).all():
        raise ConvergenceError("the Jacobian could not be factorised")
    return np.linalg.pinv(inverse, rcond=0.0) @ responses, jacobian


def vertical_remainder(equation: Equation, split: IDecomposition, state: Array, loads: Array) -> Array:
    """Return b - J h for each row b, with the horizontal h that makes it vertical. `state` is a point and its tangents.

    J is made a little stiffer, since it may be singular. The second pass makes up for that.
    """
    slope_values, owners = equation.linearise(state[:1]), np.zeros(len(loads), dtype=int)
    with MeshSystem(equation) as system:
        jacobian = system.linearise(state[0], STIFFER)
        for _ in range(2):
            x = jacobian.solve(split.horizontal_residuals(loads))
            loads = loads - equation.derivative(slope_values, owners, x - split.coordinates(x) @ state[1:])
    return loads


def correct_by_factors(equation: Equation, split: IDecomposition, start: Array, fraction: float) -> Array:
    """Move a good guess onto the fiber by the chord method, with block elimination through the whole Jacobian.

    It stops once the horizontal residual is this fraction of the vertical one, or is at the level of rounding.
    """

    def inverse(v: Array) -> Linearisation:
        Z, jacobian = tangents_from_factors(split, whole, v)
        return _Inverse(lambda rows: (steps := jacobian.solve(rows)) - split.coordinates(steps) @ Z)

    def stop(here: Iterate) -> bool:
        relative = system.relative(here)
        stalled = here.previous is not None and here.previous.residual_norm / 2 < here.residual_norm
        enough = equation.limit / 2 if stalled else equation.goal
        return relative <= enough or here.residual_norm <= fraction * system.vertical_norm

    system = HorizontalSystem(equation, split, start, inverse)
    with MeshSystem(equation) as whole:
        end = newton(Iterate(system, start), chord_step, stop, _MOST_CHORD_STEPS)
    if not end.converged:
        raise ConvergenceError("the fiber could not be reached from the guess")
    return end.v
