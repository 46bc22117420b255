"""The topological degree of F, where it is known: the sum of (-1)^index over the solutions must equal it."""

import numpy as np

from ..discrete.semilinear import SemilinearEquation, semilinear
from ..discrete.spectrum import count_below
from ..fiber.walker import FiberWalker
from ..formulas import tails
from ..formulas.intervals import Interval
from ..formulas.pointwise import Nonlinearity
from ..formulas.slopes import FAR
from ..support.arrays import Array
from ..support.errors import ConvergenceError
from ..support.parallel import extent

#: A limit this close to an eigenvalue, relatively, is resonant.
_RESONANT = 1e-7
#: Far out, r/t must exceed this fraction of the eigenvalue for its sign to be clear of resonance.
_CLEAR_SLOPE = 10 * _RESONANT
#: A mode has one sign if its values of the other are below this fraction of its largest.
_OTHER_SIGN = 1e-3
#: This many times the outer scale, r has the sign that it keeps.
_FAR_OUT = 1e8


def asymptotic_slopes(walker: FiberWalker) -> Array:
    """Enclosures over all x of f(x, u)/u as u -> -inf and as u -> +inf, as rows [lower, upper]. NaN if none."""
    f, comm = semilinear(walker.equation).f, walker.split.space.comm
    if not isinstance(f, Nonlinearity):
        return np.full((2, 2), np.nan)
    limits = []
    for side, direction in enumerate((-FAR, FAR)):
        if f.inner_range is not None and np.isfinite(f.inner_range[side]):
            limits.append(extent(comm, f.df(f.filled(f.inner_range[side]))))
        else:
            spans = [Interval(*extent(comm, field)) for field in f.f.varying]
            ends = tails.per_s(f.f.on_tail(tails.ray(np.longdouble(direction)), spans))
            limits.append(tuple(np.sort(np.array(ends) / direction)))
    return np.clip(np.array(limits, dtype=float), *walker.band.slopes)


def _eigenvalues_below(walker: FiberWalker, values: Array) -> Array:
    if walker.flat:
        return np.searchsorted(walker.split.modes.values, values)
    counts = {value: count_below(walker.split.space, value) for value in set(values)}
    return np.array([counts[value] for value in values])


def _first_mode_has_one_sign(walker: FiberWalker) -> bool:
    """Say whether the first mode has one sign. It has for the PDE, but on a coarse mesh it may oscillate."""
    space = walker.split.space
    least, greatest = extent(space.comm, space.matrix_free.at_points(walker.split.modes.vectors[:1])[0])
    return bool(min(-least, greatest) <= _OTHER_SIGN * max(-least, greatest))


def degree(walker: FiberWalker, outer: float | None = None) -> int | None:
    """Return the degree, or None where it is unknown or undefined. On a line, the outer scale lets r itself tell it."""
    equation = walker.equation
    if not isinstance(equation, SemilinearEquation) or not equation.space.is_simple or not equation.has_inertia:
        return None
    split, limits = walker.split, asymptotic_slopes(walker)
    if not np.isfinite(limits).all():
        return None
    try:
        below = _eigenvalues_below(walker, limits[:, 0] / (1 + _RESONANT))
        reached = _eigenvalues_below(walker, limits[:, 1] / (1 - _RESONANT))
    except ConvergenceError:
        return None
    if below.min() == reached.max():  # both limits in one gap of the spectrum
        return (-1) ** int(below[0])
    if reached.min() == 0 and below.max() > 0 and _first_mode_has_one_sign(walker):  # on either side of the first
        return 0
    if outer and walker.dim == 1 and (below == reached).all():
        far = _FAR_OUT * outer
        slopes = walker.evaluate(np.array([[-far], [far]])).r[:, 0] / far
        if abs(slopes).min() > _CLEAR_SLOPE * split.shifted_eigenvalues[0]:
            return (-1) ** split.positions.start * int(np.diff(np.sign(slopes))[0] / 2)
    return None
