"""Near a fold or a pitchfork, zeros come closer together than the model can tell."""

import numpy as np

from ..fiber.points import ReducedMap
from ..support.arrays import Array
from .zeros import Zero

#: A zero whose Jacobian has a singular value below this share of the width may have a close partner.
_SOFT = 0.03
#: The Jacobian is probed this share of the zero's size away, and believed for this many such steps.
_PROBE, _BELIEVED = 0.01, 10


def likely_partners(f: ReducedMap, zero: Zero, least_size: float) -> list[Array]:
    """Where r vanishes again along the zero's softest axis, by a cubic through three of its Jacobians."""
    if zero.S is None or zero.degenerate:
        return []
    values, axes = np.linalg.eigh(zero.S)
    softest = np.argmin(abs(values))
    here, axis = values[softest], axes[:, softest]
    if abs(here) > _SOFT * f.width:
        return []
    step = _PROBE * max(zero.size, least_size) * axis
    before, after = axis @ f.evaluate(zero.t + np.outer([-1, 1], step)).S @ axis
    # The secant slope of r from the zero, as a quadratic in the distance.
    roots = np.roots([(before + after - 2 * here) / 6, (after - before) / 4, here])
    return [zero.t + root * step for root in roots[np.isreal(roots) & (abs(roots) < _BELIEVED)].real]
