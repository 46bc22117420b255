"""The number of growing modes of a solution, where no inertia tells it."""

import numpy as np

from ..discrete.stability import spectrum_at
from ..support.arrays import Array
from .walker import FiberWalker

#: The reduced basis decides if no eigenvalue is nearer to the imaginary axis than this fraction of the slopes' width.
_CLEAR = 0.03


def growing_modes(walker: FiberWalker, v: Array) -> int:
    """Count them by SLEPc. On a large mesh the reduced basis serves where it leaves no doubt. Collective."""
    equation, space = walker.equation, walker.split.space
    if (
        space.matrix_free.large
        and walker.flat
        and walker.model is not None
        and equation.mass is None
        and space.rule is space.quadrature
    ):
        J, B = walker.model.linearised_at(v)
        rates = np.linalg.eigvals(np.linalg.solve(B, J))
        if (abs(rates.real) > _CLEAR * np.maximum(abs(rates), walker.width / space.scaling.factors.min())).all():
            return int(np.sum(rates.real < 0))
    return int(spectrum_at(equation, v).grows.sum())
