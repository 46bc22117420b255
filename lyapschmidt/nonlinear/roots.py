"""The record of a root, and how Newton's method on a whole equation reaches and classifies one."""

from dataclasses import dataclass, field

import numpy as np

from ..support.arrays import EPS, Array
from .newton import Iterate, newton
from .steps import (
    NEAR_SINGULAR,
    NEGLIGIBLE_STEP,
    SLIDE_STEPS,
    BoundedSteps,
    Veto,
    inverse_iteration,
    rounding_errors,
)
from .system import EllipticSystem, Linearisation

#: The relative accuracy of a root that is not degenerate.
ACCURACY = 1e-8
#: A root is degenerate if its Jacobian has a relative eigenvalue below this.
DEGENERATE = 1e-6
#: An estimate of that eigenvalue that lies this factor above or below needs no further test.
_CLEARLY = 1e3
#: A degenerate root stands for all within this fraction of its size.
DEGENERATE_RADIUS = 1e-3
#: Rounding may stop Newton's method at a regular root with a relative step of up to this.
LONGEST_STALL = 1e-4
#: A root's error is taken to be up to this many times its estimate, which is one sample of the rounding.
ERROR_MARGIN = 10.0
#: The steps of inverse iteration behind an estimate of an eigenpair.
INVERSE_STEPS = 4


@dataclass(frozen=True)
class Root:
    """A computed solution of a system: of the mesh's equation, or of a model of it."""

    v: Array
    """The vector. On the mesh this is u - lift at the free dofs."""
    size: float
    """The L2 norm of v."""
    error: float
    """An estimate of its L2 distance from the system's exact solution."""
    residual: float = np.nan
    """The relative residual, which is measured on the mesh alone."""
    morse_index: int | None = None
    """The number of negative eigenvalues of its Jacobian, if that is known."""
    least_eigenvalue: float = np.nan
    """An estimate of the relative eigenvalue of its Jacobian that is nearest to 0."""
    degenerate: bool = False
    """Whether that Jacobian is singular, as at a fold or on a continuum of solutions."""
    t: Array = field(default_factory=lambda: np.empty(0))
    """The coordinates on the vertical modes, which the `SolutionSet` that holds it fills in."""

    @property
    def near_singular(self) -> bool:
        """Whether it has a near-null direction, along which it can move almost freely."""
        return self.degenerate or abs(self.least_eigenvalue) < NEAR_SINGULAR


def converge(
    system: EllipticSystem,
    start: Array,
    most_steps: int,
    step_bound: float,
    veto: Veto | None = None,
    chord_steps: int = 0,
) -> Iterate | None:
    """Run Newton's method with `BoundedSteps` until its step is below `ACCURACY`, or rounding stops it.

    The result is the iterate at the root, whose Jacobian is still valid. It is None if the run fails.
    """

    def stop(here: Iterate) -> bool:
        if not np.isfinite(here.step_length):
            return not system.largest(here.residual)  # an exact root may have a singular Jacobian
        if here.previous is None or here.step_length <= max(ACCURACY, here.previous.step_length / 2):
            return here.step_length <= ACCURACY
        errors = rounding_errors(system, here.v)
        return system.dot(here.residual, here.residual) <= system.dot(errors, errors)

    rule = BoundedSteps(system, most_steps, step_bound, veto, chord_steps)
    end = newton(Iterate(system, start), rule, stop, SLIDE_STEPS * most_steps)
    return end if end.converged else None


def classified(system: EllipticSystem, v: Array, jacobian: Linearisation, step: Array) -> Root:
    """Return the root at v with its Morse index, given the Jacobian and Newton's step there. That Jacobian is spent."""
    size = float(system.norm(v))
    error = float(np.fmin(system.norm(step), LONGEST_STALL * size) + EPS * size)
    z = np.random.default_rng(0).standard_normal(len(v))
    for _ in range(INVERSE_STEPS):
        z, eigenvalue = inverse_iteration(system, jacobian, z)
    if jacobian.has_null_pivot():
        eigenvalue = 0.0
    if abs(eigenvalue) > DEGENERATE / _CLEARLY:  # a smaller one may be rounding
        index = jacobian.negatives()
        distance = np.fmax(ERROR_MARGIN * system.largest(step), NEGLIGIBLE_STEP * system.largest(v))
        if abs(eigenvalue) > DEGENERATE * _CLEARLY or _persists(
            system, v, z * distance / system.largest(z), eigenvalue
        ):
            return Root(v, size, error, morse_index=index, least_eigenvalue=float(eigenvalue))
    index, with_null_ones = (system.linearise(v, shift).negatives() for shift in (DEGENERATE, -DEGENERATE))
    degenerate = not abs(eigenvalue) > DEGENERATE if index is None else index != with_null_ones
    return Root(v, size, error, morse_index=index, least_eigenvalue=float(eigenvalue), degenerate=degenerate)


def _persists(system: EllipticSystem, v: Array, offset: Array, eigenvalue: float) -> bool:
    """Say whether a tiny eigenvalue keeps its value at v +- offset, along its own eigenvector.

    It does for a layer that can move almost freely, which is a regular root. It does not at a fold.
    """
    nearby = [inverse_iteration(system, system.linearise(v + sign * offset), offset)[1] for sign in (1, -1)]
    return all(abs(value - eigenvalue) < abs(eigenvalue) / 2 for value in nearby)
