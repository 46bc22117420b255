"""From a solution to its neighbours, along the curves on which F(u) - g is a multiple of one function.

Such a trail is the fiber for a vertical space of one dimension. The map is not flat for that, so the curve turns, and
is followed by its length. It meets a solution wherever the multiple changes sign.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..horizontal.whole import SOFT
from ..support.arrays import Array
from . import deflation
from .landscape import Landscape, Peak

#: Steps, as shares of the largest value of u - lift.
_FIRST, _LONGEST, _SHORTEST = 0.1, 0.4, 2e-3
#: The angle by which a step should turn the tangent, and the most that it may.
_TURN, _MOST_TURN = 0.25, 0.7
#: A step that turns more is cut by this factor. After any other, the length changes by a factor within these limits.
_CUT, _CHANGES = 3, (0.5, 2.0)
_MOST_STEPS = 60
#: A trail ends when it leaves `u_range` by this share of its size.
_FAR_OUT = 0.15
#: One that has kept within this angle of a straight line while it grew by this factor goes to infinity.
_STRAIGHT, _ESCAPE = 0.02, 30.0
#: From a crossing, Newton's method gets these many steps, of this reach.
_STEPS, _REACH = 12, 0.3
#: Two eigenvalues that differ by less than this share may be a double one, whose vectors are mixed.
_DOUBLE = 0.15


def follow(landscape: Landscape, start: Array, force: Array, sign: float, at_solution: bool = True) -> None:
    """Add the solutions on the trail for these moments. `sign` says which way the multiple goes at first."""
    model = landscape.model
    tangent = sign * model.jacobian_inverse(start)(force)
    c, tangent, step = start, tangent / model.norm(tangent), _FIRST
    multiple, straight_from = 0.0 if at_solution else 1.0, 0.0
    for _ in range(_MOST_STEPS):
        size = max(model.largest(c), model.scale)
        length = step * size / model.largest(tangent)
        trial = c + length * tangent
        back, ahead = model.jacobian_inverse(trial)(np.column_stack([model.residual(trial), force])).T
        moments = model.mass(tangent)
        new_multiple = (moments @ back) / (moments @ ahead)
        correction, ahead = new_multiple * ahead - back, ahead / (moments @ ahead)
        turn = max(np.arccos(min(1 / model.norm(ahead), 1.0)), model.norm(correction) / length)
        if not turn <= _MOST_TURN:
            if (step := step / _CUT) < _SHORTEST:
                return
            continue
        trial += correction
        if multiple * new_multiple < 0:
            crossing = c + multiple / (multiple - new_multiple) * (trial - c)
            known = not deflation.run(landscape, crossing, _STEPS, _REACH, deflated=False)
            if known and at_solution:  # what lies beyond is a neighbour of that one
                return
        c, tangent, multiple = trial, ahead / model.norm(ahead), new_multiple
        straight_from = (straight_from or size) if turn < _STRAIGHT else 0.0
        if model.excess(c) > _FAR_OUT or (straight_from and size > _ESCAPE * straight_from):
            return
        step = min(_LONGEST, step * np.clip(_TURN / turn, *_CHANGES))


def from_the_lift(landscape: Landscape) -> Iterator[None]:
    """The trail of Newton's method itself, on which the residual keeps the shape that it has at the lift."""
    start = np.zeros(landscape.model.size)
    if (force := landscape.model.residual(start)).any():
        for sign in (-1.0, 1.0):
            follow(landscape, start, force, sign, at_solution=False)
            yield


def with_mixtures(values: Array, modes: Array) -> Iterator[tuple[int, Array]]:
    """Each mode with its number, and after two whose eigenvalues may be a double one, their sum and difference."""
    for number, mode in enumerate(modes):
        yield number, mode
        if number and abs(values[number] - values[number - 1]) < _DOUBLE * abs(values[number - 1]):
            yield from ((number, modes[number - 1] + sign * mode) for sign in (1, -1))


def from_a_solution(landscape: Landscape, peak: Peak, count: int) -> Iterator[None]:
    """The trails that leave along its softest modes."""
    model = landscape.model
    values, modes = model.soft_modes(peak.c, count + peak.soft)
    firm = abs(values) > SOFT * np.array([z @ model.stiffness(z) for z in modes])
    for (_, direction), sign in itertools.product(with_mixtures(values[firm], modes[firm]), (1.0, -1.0)):
        follow(landscape, peak.c, model.mass(direction), sign)
        yield
