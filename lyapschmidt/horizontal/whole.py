"""Newton's method on the mesh's whole equation, with the heights free."""

from dataclasses import replace

import numpy as np

from ..discrete.equation import Equation
from ..discrete.factorisation import can_factorise, is_quick_without_pivoting, why_no_factorisation
from ..discrete.mesh_system import MeshSystem
from ..nonlinear.newton import Iterate, newton
from ..nonlinear.roots import ACCURACY, DEGENERATE_RADIUS, ERROR_MARGIN, LONGEST_STALL, Root, classified, converge
from ..nonlinear.steps import chord_step
from ..support.arguments import RTOL
from ..support.arrays import Array
from ..support.parallel import warn_all
from .system import STIFFER

#: The most steps of the chord method that follow Newton's, for a solution far smaller than the scale.
_CLOSING_STEPS = 4
#: The most steps of the chord method from a good guess.
_MOST_CHORD_STEPS = 12
#: The most steps towards convergence at every node. Where f is a power, each takes off only a part of a huge error.
_MOST_NODAL_STEPS = 150

UNEVEN = (
    "The weight or the diffusion varies by so many orders of magnitude that a solution may not converge where that "
    "coefficient is smallest. Shorten the domain there, or refine it"
)


def solve_whole(equation: Equation, start: Array, most_steps: int, step_bound: float) -> Root | None:
    """Return the solution that Newton's method reaches with steps of at most `step_bound` times its size, or None."""

    def residual_of(here: Iterate) -> float:
        return float(equation.relative_residuals(here.v[None])[0])

    def closing_step(here: Iterate) -> Iterate | None:
        following = here.moved(here.step)
        following.jacobian = here.jacobian
        return following if residual_of(following) < residual_of(here) / 2 else None

    chord_steps = 0 if is_quick_without_pivoting(equation.space.dofs.size, equation.space.dim) else _MOST_CHORD_STEPS
    with MeshSystem(equation, few_solves=True) as system:
        if (end := converge(system, start, most_steps, step_bound, None, chord_steps)) is None:
            return None
        if equation.zero_solves and system.largest(end.v) <= 2 * ACCURACY * system.scale:
            zero = np.zeros_like(start)
            return replace(classified(system, zero, end.jacobian, zero), residual=0.0)
        end = newton(end, closing_step, lambda here: residual_of(here) <= equation.goal, _CLOSING_STEPS)
        if not (residual := residual_of(end)) <= equation.limit:
            return None
        root = classified(system, end.v, end.jacobian, end.step)
    # Just past a fold there is a small residual and no solution, and Newton's step is then long.
    return None if not root.degenerate and end.step_length > LONGEST_STALL else replace(root, residual=residual)


def polish_by_factors(equation: Equation, start: Array) -> tuple[Array, bool]:
    """Run the chord method from a good guess. Return its last iterate, and whether that has a residual below rtol."""

    def stop(here: Iterate) -> bool:
        here.residual_norm = float(equation.relative_residuals(here.v[None])[0])
        return here.residual_norm <= equation.rtol / 2

    with MeshSystem(equation) as system:
        end = newton(Iterate(system, start), chord_step, stop, _MOST_CHORD_STEPS)
    return end.v, end.converged


def converge_at_nodes(equation: Equation, v: Array, residual: float) -> Root | None:
    """Converge a solution in the maximum norm, where the operator is so uneven that its norms overlook some nodes.

    With the weight exp(-100 x) of a drift, an error of 100 at x = 1 has the norm 1e-20. The result's `error` is the L2
    norm of a constant as large as the error at the nodes, and is 0 if nothing had to be done. It is None on failure.
    """
    space = equation.space
    given = Root(v, float(space.l2_norms(v[None])[0]), 0.0, residual)
    if not space.is_uneven or not given.size:
        return given
    if not can_factorise(space.dofs, space.dim):
        warn_all(space.comm, f"{UNEVEN}. That is not checked, since {why_no_factorisation(space.comm)}.")
        return given

    def stop(here: Iterate) -> bool:
        here.jacobian = system.linearise(here.v, STIFFER)  # so that a solution at a fold stays where it is
        length = system.largest(here.step)
        stalled = here.previous is not None and system.largest(here.previous.step) / 2 < length
        return length <= (LONGEST_STALL * here.size if stalled else RTOL * system.largest(here.v))

    def full_step(here: Iterate) -> Iterate | None:
        return here.moved(here.step) if np.isfinite(here.step_length) else None

    with MeshSystem(equation) as system:
        end = newton(Iterate(system, v), full_step, stop, _MOST_NODAL_STEPS)
        if not end.converged:
            return None
        sharp, noise = end.v + end.step, ERROR_MARGIN * system.largest(end.step)
        new_residual = float(equation.relative_residuals(sharp[None])[0])
        same = system.norm(sharp - v) <= DEGENERATE_RADIUS * max(given.size, equation.l2_scale)
        if new_residual <= equation.limit and same:
            return Root(sharp, float(system.norm(sharp)), noise * space.root_volume, new_residual)
        # Where the operator is stiffest, rounding in a step can raise the residual. The steps may still confirm v.
        farthest = system.largest(sharp - v)
        if farthest <= max(noise, ERROR_MARGIN * RTOL * system.largest(v)):
            return replace(given, error=(noise + farthest) * space.root_volume)
    return None
