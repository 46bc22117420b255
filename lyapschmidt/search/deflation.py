"""Deflated Newton on the coarse model, after Farrell, Birkisson and Funke: known solutions repel the iterates."""

from collections.abc import Iterator

import numpy as np

from ..horizontal.whole import newton
from ..support.arrays import Array
from .landscape import TOLERANCE, Landscape

#: A run that has been out of `u_range` by this share of its size, for this many steps in a row, is lost.
_FAR_OUT, _STEPS_OUT = 0.3, 4
#: Deflation's factor turns a step into any multiple of itself. Beyond this one the step is mere noise.
_MOST_STRETCH = 10.0
#: A step that lands within this share of its own length of a known solution is heading there.
_LANDING = 0.05


def run(landscape: Landscape, start: Array, most_steps: int, reach: float, deflated: bool = True) -> bool:
    """One run, whose end is added to the landscape. Says whether that is new."""
    model, outside = landscape.model, 0

    def steer(c: Array, step: Array, in_valley: bool) -> Array | None:
        nonlocal outside
        outside = outside + 1 if model.excess(c) > _FAR_OUT else 0
        if outside > _STEPS_OUT or (in_valley and landscape.has_enough_like(c)):
            return None
        if not deflated:
            landing = landscape.distances(c + step).min(initial=np.inf)
            return None if landing < _LANDING * model.norm(step) and not in_valley else step
        if in_valley:
            return step
        # For the factor prod(1 + s^2/|c - known|^2), by the formula of Sherman and Morrison.
        squares, s = landscape.distances(c) ** 2, landscape.repulsion
        slope = -2 * ((c @ model.mass(step) - landscape.moments @ step) / squares) @ (s**2 / (s**2 + squares))
        return step * np.clip(1 / (1 - slope), -_MOST_STRETCH, _MOST_STRETCH)

    return landscape.add(newton(model, start, TOLERANCE, most_steps, reach, steer))


#: The runs from the lift and the low modes are as bold as their authors': these many steps, of this reach.
_BOLD_STEPS, _BOLD_REACH = 40, 3.0


def from_plain_starts(landscape: Landscape, modes: Array) -> Iterator[None]:
    """From the lift, and from each mode both ways, for as long as each start gives something new."""
    model = landscape.model
    starts = [sign * model.scale * mode / model.largest(mode) for mode in modes for sign in (1, -1)]
    for start in [np.zeros(model.size), *starts]:
        while run(landscape, start, _BOLD_STEPS, _BOLD_REACH):
            yield
        yield
