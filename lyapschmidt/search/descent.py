"""Pseudo-transient continuation: implicit steps of the flow M v' = -R(v), which ends at a stable root however far."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..nonlinear.newton import Iterate, newton
from ..support.arrays import Array
from ..support.errors import ConvergenceError
from .driver import FAR_OUT, STEP_BOUND, STEPS, SystemSearch

#: Newton's method takes over at a relative step below this, and a damping below this fraction of the first eigenvalue.
_SHORT = 0.02
#: The damping, which is the reciprocal of the time step, grows and shrinks by this factor.
_FACTOR = 3.0
#: Passes are sought among no more stable roots than this. Newton's method is tried after each of so many stages of the
#: flow, of so many steps.
_MOST_MINIMA, _STAGES, _STEPS_IN_A_STAGE = 8, 3, 7


def descend(search: SystemSearch, start: Array, most_steps: int = 2 * STEPS) -> Array | None:
    """Follow the flow with time steps as long as leave J + damping M positive definite, then try Newton's method.

    Return where the flow has got to, if it is still on its way and Newton's method has found nothing new.
    """
    system, first_eigenvalue = search.system, search.eigenvalues[0]
    damping, long_steps = first_eigenvalue, 0

    def implicit_step(here: Iterate) -> Iterate | None:
        nonlocal damping, long_steps
        here.jacobian = system.linearise(here.v, mass_shift=damping)
        while here.jacobian.negatives():
            damping = _FACTOR * max(damping, _SHORT * first_eigenvalue)
            here.jacobian = system.linearise(here.v, mass_shift=damping)
        long_steps = long_steps + 1 if here.step_length > STEP_BOUND else 0
        if not np.isfinite(here.step_length) or system.excess(here.v) > FAR_OUT or long_steps > STEPS:
            return None
        if here.step_length < STEP_BOUND / 2:
            damping /= _FACTOR
        return here.moved(here.step * (STEP_BOUND / max(here.step_length, STEP_BOUND)))

    def stop(here: Iterate) -> bool:
        return here.previous is not None and max(here.previous.step_length, damping / first_eigenvalue) < _SHORT

    try:
        end = newton(Iterate(system, start), implicit_step, stop, most_steps)
    except ConvergenceError:  # a Jacobian that has overflowed has no inertia
        return None
    if long_steps > STEPS or system.excess(end.v) > FAR_OUT:
        return None
    return None if search.attempt(end.v) or end.converged else end.v


def descend_from_extremes(search: SystemSearch, ends: Sequence[Array]) -> Iterator[None]:
    """Descend from the vectors `ends`, and from the opposite of each stable root.

    From an end of the range that f points away from, the flow leads to the least or to the greatest solution.
    """
    for start in ends:
        descend(search, start)
        yield
    for root in [root for root in search.solutions if not root.morse_index and root.size][:_MOST_MINIMA]:
        descend(search, -root.v)
        yield


def between_minima(search: SystemSearch) -> Iterator[None]:
    """Descend from halfway between two stable roots. The flow lingers near the mountain pass between them."""
    minima = [root for root in search.inside if not root.morse_index][:_MOST_MINIMA]
    pairs = sorted(itertools.combinations(minima, 2), key=lambda pair: search.system.norm(pair[0].v - pair[1].v))
    for a, b in () if search.is_exhausted() else pairs[: len(minima)]:
        v: Array | None = (a.v + b.v) / 2
        for _ in range(_STAGES):
            v = None if v is None else descend(search, v, _STEPS_IN_A_STAGE)
            yield
