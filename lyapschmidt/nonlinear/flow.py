"""The flow M v' = -R(v) of an elliptic system, by the linearly implicit method ROS2 of Verwer and others (1999).

Only the orbit matters, and not the time along it. So the error of a step is held to a fraction of the step's own
length, which keeps its direction right however slowly the flow leaves a saddle.
"""

from collections.abc import Callable

import numpy as np

from ..support.arrays import TINY, Array
from .system import EllipticSystem

#: The method's parameter, with which it is L-stable.
_GAMMA = 1 - np.sqrt(0.5)
#: Any step may have an error of the first fraction of the scale. One beyond the second gets no more than that would.
_NEGLIGIBLE, _OF_THE_SCALE = 1e-9, 0.1
#: The time step changes by a factor between these, and aims at this fraction of the error that is allowed.
_SHRINKING, _GROWTH, _SAFETY = 0.25, 2.5, 0.8
_MOST_REJECTIONS = 40


class Flow:
    """Moves some nearby states together, with the same time steps and one Jacobian.

    Args:
        system: The equation.
        rate: About the fastest rate at which a state will grow or decay at first.
        scale: The norm of a large change of the state.
        tolerance: The error of a step, relative to its length.
        constrain: A linear projection on an invariant subspace, from which rounding or the mesh would let them stray.
    """

    def __init__(
        self, system: EllipticSystem, rate: float, scale: float, tolerance: float, constrain: Callable[[Array], Array]
    ) -> None:
        self._system, self._scale, self._tolerance, self._constrain = system, scale, tolerance, constrain
        self.time_step = tolerance / rate

    def _trial(self, states: Array) -> tuple[Array, float] | None:
        """Return the steps and their error over what is allowed. None if an unstable mode would be damped."""
        system, shift = self._system, 1 / (_GAMMA * self.time_step)
        jacobian = system.linearise(states[0], mass_shift=shift)
        if jacobian.negatives():
            return None

        def stage(loads: list[Array]) -> Array:
            return self._constrain(np.array([jacobian.solve(load) for load in loads]))

        first = stage([-system.residual(v) for v in states]) / _GAMMA
        ahead = zip(states + first, first / self.time_step)
        second = stage([-system.residual(v) - 2 * system.mass(velocity) for v, velocity in ahead]) / _GAMMA
        steps = 1.5 * first + 0.5 * second
        # The estimate is filtered, since it overstates the error in the stiff modes.
        error = system.norm(stage([shift * system.mass(first[0] + second[0]) / 2])[0])
        allowed = self._tolerance * min(system.norm(steps[0]), _OF_THE_SCALE * self._scale) + _NEGLIGIBLE * self._scale
        return steps, float(error / allowed)

    def step(self, states: Array) -> Array | None:
        """Return the states, one to a row, after one step. None if no step is short enough, as where f overflows."""
        for _ in range(_MOST_REJECTIONS):
            steps, error = self._trial(states) or (states, np.inf)
            self.time_step *= np.clip(_SAFETY / (np.nan_to_num(error, nan=np.inf) + TINY) ** 0.7, _SHRINKING, _GROWTH)
            if error <= 1:
                return states + steps
        return None
