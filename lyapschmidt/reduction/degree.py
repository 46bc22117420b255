"""The topological degree of F, where it is known: the sum of (-1)^index over the solutions must equal it."""

import numpy as np

from ..arrays import Array
from ..formulas import tails
from ..formulas.intervals import Interval
from ..formulas.slopes import FAR
from ..parallel import extent
from .fine import Fiber

#: A limit this close to an eigenvalue, relatively, is resonant.
_RESONANT = 1e-7


def asymptotic_slopes(fiber: Fiber) -> Array:
    """Enclosures over all x of f(x, u)/u as u -> -inf and as u -> +inf, as rows [lower, upper]. NaN if none."""
    f, comm = fiber.equation.f, fiber.dofs.comm
    limits = []
    for side, direction in enumerate((-FAR, FAR)):
        if f.inner_range is not None:
            size = len(f.df.varying[0]) if f.df.varying else 1
            limits.append(extent(comm, f.df(np.full(size, f.inner_range[side]))))
        else:
            spans = [Interval(*extent(comm, field)) for field in f.f.varying]
            ends = tails.per_s(f.f.on_tail(tails.ray(np.longdouble(direction)), spans))
            limits.append(tuple(np.sort(np.array(ends) / direction)))
    return np.clip(np.array(limits, dtype=float), *fiber.splitting.slopes)


def degree(fiber: Fiber, outer: float) -> int | None:
    """The degree, or None where it is unknown or undefined."""
    splitting, limits = fiber.splitting, asymptotic_slopes(fiber)
    if not np.isfinite(limits).all():
        return None
    values = splitting.modes.values
    below = np.searchsorted(values * (1 + _RESONANT), limits[:, 0])
    reached = np.searchsorted(values * (1 - _RESONANT), limits[:, 1])
    if below.min() == reached.max():  # both limits in one gap of the spectrum
        return (-1) ** int(below[0])
    if reached.min() == 0 and below.max() > 0:  # on either side of the first eigenvalue
        return 0
    if fiber.dim == 1 and (below == reached).all():
        far = 1e8 * outer
        slopes = fiber.evaluate(np.array([[-far], [far]])).r[:, 0] / far
        if abs(slopes).min() > 10 * _RESONANT * splitting.values[0]:
            return (-1) ** splitting.vertical.start * int(np.diff(np.sign(slopes))[0] / 2)
    return None
