"""Down the energy on the coarse model, which reaches the stable solutions however far away they are."""

import numpy as np

from ..support.arrays import Array
from . import deflation
from .landscape import Landscape

#: The longest step, and one from which Newton's method takes over, as shares of the size of u - lift.
_LONGEST, _SHORT = 0.4, 1e-2
_MOST_STEPS = 50
#: A run is lost when it leaves `u_range` by this share of its size, or has taken this many longest steps in a row.
_FAR_OUT, _RUNAWAY = 0.2, 25
#: The damping grows and shrinks by this factor. Below this share of the eigenvalues' scale it is dropped.
_FACTOR, _NEGLIGIBLE = 3.0, 0.05
_STEPS, _REACH = 15, 0.3


def descend(landscape: Landscape, c: Array) -> None:
    """Implicit steps of the gradient flow, each as long as leaves its matrix positive definite."""
    model, longest = landscape.model, 0
    damping = max(float(model.f.slope(model.B @ c).mean()), model.unit)
    for _ in range(_MOST_STEPS):
        inverse = model.inverse(model.f.slope(model.B @ c) - damping)
        if model.negatives():
            damping = _FACTOR * max(damping, _NEGLIGIBLE * model.unit)
            continue
        step = -inverse(model.residual(c))
        length = model.largest(step) / max(model.largest(c), model.scale)
        c = c + step * (_LONGEST / max(length, _LONGEST))
        longest = longest + 1 if length > _LONGEST else 0
        if not np.isfinite(length) or model.excess(c) > _FAR_OUT or longest > _RUNAWAY:
            return
        if length < _SHORT and damping < _NEGLIGIBLE * model.unit:
            break
        damping /= _FACTOR if length < _LONGEST / 2 else 1.0
    deflation.run(landscape, c, _STEPS, _REACH, deflated=False)
