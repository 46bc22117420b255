"""Interval arithmetic on arrays.

NaN marks an interval on which an operation has a pole or is undefined, and it propagates to every result computed from
it. There are three arithmetics. In each, an overflow leaves a lower end finite, and an exponential never has the upper
end 0.

- `INTERVALS` does not round outwards. It is the fastest, and is used near computed values.
- `OUTWARD` rounds outwards, but flushes an underflow to 0. It is used to measure rounding errors.
- `STRICT` also keeps an underflow apart from 0. For large |u| that matters, since a term that is lost to rounding or to
  underflow may be multiplied by a huge factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.arrays import EPS, Values
from .program import NUMBERS, Arithmetic

#: Beyond this magnitude, rounding has destroyed the phase of a trigonometric function's argument.
_PHASE_LIMIT = 1e12
#: Bounds on the relative error of a sum or a product, and of an elementary function. glibc's vector functions are
#: accurate to 4 units in the last place, and some of ours add an operation or two to those.
_ARITHMETIC_ERROR, _FUNCTION_ERROR = 2 * EPS, 6 * EPS
#: A bound on the relative error of SciPy's erfc, which is computed as 1 - erf for arguments below 1.
_ERFC_ERROR = 32 * EPS
#: The relative error allowed for a value that is the result of a few operations, such as u or a coefficient of f.
ROUNDOFF = 4 * EPS
#: The operations that only select a value or a sign, and so have no rounding error.
CHOICES = "absolute", "larger", "branch", "sign"


class Interval(NamedTuple):
    """The numbers from `lo` to `hi`, elementwise."""

    lo: Values
    hi: Values

    @property
    def middle(self) -> Values:
        """The midpoint, in a form that cannot overflow."""
        return self.lo / 2 + self.hi / 2

    @property
    def radius(self) -> Values:
        """Half the width."""
        return self.hi / 2 - self.lo / 2


UNKNOWN = Interval(np.float64(np.nan), np.float64(np.nan))


def exactly(value: Values) -> Interval:
    """Return the point interval [value, value]."""
    return Interval(value, value)


def meet(a: Interval, b: Interval) -> Interval:
    """Intersect two enclosures of one quantity. An end that is NaN is ignored."""
    return Interval(np.fmax(a.lo, b.lo), np.fmin(a.hi, b.hi))


def hull(a: Interval, b: Interval) -> Interval:
    """Return the least interval that holds both."""
    return Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def where(condition: Values, a: Interval, b: Interval) -> Interval:
    """Select `a` where the condition holds, and `b` elsewhere."""
    return Interval(np.where(condition, a.lo, b.lo), np.where(condition, a.hi, b.hi))


def is_integer(p: Interval) -> bool:
    """Tell whether the interval is a single integer that is common to all points."""
    return np.ndim(p.lo) == 0 and p.lo == p.hi and float(p.lo).is_integer()


def _between(p: Values, q: Values) -> Interval:
    return Interval(np.minimum(p, q), np.maximum(p, q))


def _positive(z: Interval) -> Interval:
    """Keep the lower end of a positive function from overflowing, and its upper end from underflowing to 0."""
    limits = np.finfo(np.result_type(z.hi, float))
    return Interval(np.minimum(z.lo, limits.max), np.maximum(z.hi, limits.tiny))


def _finite_inside(z: Interval) -> Interval:
    """Replace a lower end +inf, or an upper end -inf, by the nearest finite number."""
    largest = np.finfo(np.result_type(z.hi, float)).max
    return Interval(np.minimum(z.lo, largest), np.maximum(z.hi, -largest))


def add(a: Interval, b: Interval) -> Interval:
    """Enclose a + b."""
    return Interval(a.lo + b.lo, a.hi + b.hi)


def negative(z: Interval) -> Interval:
    """Enclose -z."""
    return Interval(-z.hi, -z.lo)


def with_zero(z: Interval) -> Interval:
    """Return the least interval that holds z and 0, which encloses t z for all 0 <= t <= 1."""
    return Interval(np.minimum(z.lo, 0.0), np.maximum(z.hi, 0.0))


def deviation(z: Interval, value: Values, bounds: tuple[float, float]) -> Values:
    """Bound the distance from `value` of a quantity that lies both in z and within the bounds. z may be NaN."""
    return np.maximum(np.fmin(z.hi, bounds[1]) - value, value - np.fmax(z.lo, bounds[0]))


def _product(p: Values, q: Values) -> Values:
    result = p * q
    if np.any(np.isnan(result)):  # 0 times an infinite end is 0: the end itself is never taken
        result = np.where(np.isnan(result) & ~np.isnan(p) & ~np.isnan(q), 0.0, result)
    return result


def multiply(a: Interval, b: Interval) -> Interval:
    """Enclose a b."""
    if a.lo is a.hi or np.ndim(a.lo) < np.ndim(b.lo):
        a, b = b, a
    if np.ndim(b.lo) == 0 and np.ndim(b.hi) == 0 and (0 < b.lo <= b.hi < np.inf or -np.inf < b.lo <= b.hi < 0):
        lo, hi = a if b.lo > 0 else a[::-1]  # a factor of one sign, which most are, needs half the products
        if b.lo is b.hi:
            return Interval(lo * b.lo, hi * b.lo)
        return Interval(np.minimum(lo * b.lo, lo * b.hi), np.maximum(hi * b.lo, hi * b.hi))
    first = _between(_product(a.lo, b.lo), _product(a.hi, b.lo))
    if b.lo is b.hi:
        return first
    return hull(first, _between(_product(a.lo, b.hi), _product(a.hi, b.hi)))


def absolute(z: Interval) -> Interval:
    """Enclose |z|."""
    return Interval(np.maximum(np.maximum(z.lo, -z.hi), 0.0), np.maximum(-z.lo, z.hi))


def whole_power(z: Interval, n: int) -> Interval:
    """Enclose z^n."""
    if n < 0:
        z = whole_power(z, -n)
        inverse = Interval(1 / z.hi, 1 / z.lo)
        regular = (z.lo > 0) | (z.hi < 0)
        return inverse if np.all(regular) else where(regular, inverse, UNKNOWN)
    if n == 1:
        return z
    z = z if n % 2 else absolute(z)
    return _finite_inside(Interval(NUMBERS["whole_power"](z.lo, n), NUMBERS["whole_power"](z.hi, n)))


def power(z: Interval, p: Interval) -> Interval:
    """Enclose z^p. Unless p is a single integer, the result is NaN where z may be negative."""
    if is_integer(p):
        return whole_power(z, int(p.lo)) if p.lo else exactly(np.float64(1))
    low, high = _between(z.lo**p.lo, z.hi**p.lo), _between(z.lo**p.hi, z.hi**p.hi)
    result = _finite_inside(hull(low, high))
    return where((z.lo > 0) | ((z.lo == 0) & (p.lo >= 0)), result, UNKNOWN)


def _increasing(name: str) -> Callable[[Interval], Interval]:
    return lambda z: Interval(NUMBERS[name](z.lo), NUMBERS[name](z.hi))


def _logarithm(name: str, pole: float) -> Callable[[Interval], Interval]:
    return lambda z: where(z.lo > pole, _increasing(name)(z), UNKNOWN)


def _may_contain(z: Interval, phase: float, period: float) -> Values:
    """Tell whether the interval may contain phase + n period for an integer n."""
    return (np.ceil((z.lo - phase) / period) <= (z.hi - phase) / period) | (np.maximum(-z.lo, z.hi) > _PHASE_LIMIT)


def _sinusoid(name: str, maximum_at: float) -> Callable[[Interval], Interval]:
    def enclose(z: Interval) -> Interval:
        ends = _between(NUMBERS[name](z.lo), NUMBERS[name](z.hi))
        lo = np.where(_may_contain(z, maximum_at + np.pi, 2 * np.pi), -1.0, ends.lo)
        hi = np.where(_may_contain(z, maximum_at, 2 * np.pi), 1.0, ends.hi)
        return Interval(lo, hi)

    return enclose


def _branch(z: Interval, a: Interval, b: Interval) -> Interval:
    """Enclose "a if z > 0, else b". Where the sign of z is undecided, the result is the hull of a and b."""
    either = hull(a, b)
    return where(np.isnan(z.lo + z.hi) & ~np.isinf(z.lo), UNKNOWN, where(z.lo > 0, a, where(z.hi <= 0, b, either)))


INTERVALS: Arithmetic = {
    **dict.fromkeys(NUMBERS, lambda *_: UNKNOWN),
    **{name: _increasing(name) for name in ("asin", "atan", "asinh", "tanh", "erf", "sign")},
    "add": add,
    "multiply": multiply,
    "whole_power": whole_power,
    "power": power,
    "exp": lambda z: _positive(_increasing("exp")(z)),
    "sigmoid": lambda z: _positive(_increasing("sigmoid")(z)),
    "softplus": lambda z: _positive(_increasing("softplus")(z)),
    "log": _logarithm("log", 0.0),
    "log1p": _logarithm("log1p", -1.0),
    "sin": _sinusoid("sin", np.pi / 2),
    "cos": _sinusoid("cos", 0.0),
    "tan": lambda z: where(_may_contain(z, np.pi / 2, np.pi), UNKNOWN, _increasing("tan")(z)),
    "sinh": lambda z: _finite_inside(_increasing("sinh")(z)),
    "cosh": lambda z: _positive(_increasing("cosh")(absolute(z))),
    "logcosh": lambda z: _increasing("logcosh")(absolute(z)),
    "sech": lambda z: _positive(Interval(*_increasing("sech")(absolute(z))[::-1])),
    "erfc": lambda z: _positive(Interval(*_increasing("erfc")(z)[::-1])),
    "absolute": absolute,
    "larger": lambda a, b: Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi)),
    "branch": _branch,
}


def widened(z: Interval, fraction: float) -> Interval:
    """Return [lo - fraction |lo|, hi + fraction |hi|]."""
    z = _finite_inside(z)  # an end that has overflowed
    return Interval(z.lo - fraction * abs(z.lo), z.hi + fraction * abs(z.hi))


def _outward_power(z: Interval, p: Interval) -> Interval:
    products = abs(float(p.lo)) if np.ndim(p.lo) == 0 and float(p.lo).is_integer() else 0.0
    return widened(power(z, p), max(_FUNCTION_ERROR, products * EPS))


def _outward(name: str) -> Callable[..., Interval]:
    """Return an operation of `INTERVALS` with its result widened by a bound on its rounding error."""
    if name in CHOICES:
        return INTERVALS[name]
    if name == "whole_power":  # each of its products adds to the error
        return lambda z, n: widened(whole_power(z, n), max(_ARITHMETIC_ERROR, abs(n) * EPS))
    if name == "power":
        return _outward_power
    error = _ARITHMETIC_ERROR if name in ("add", "multiply") else _FUNCTION_ERROR
    if name == "erfc":  # SciPy computes it from exp(-z^2), which amplifies the rounding of the square by z^2
        return lambda z: widened(INTERVALS[name](widened(z, _ARITHMETIC_ERROR)), _ERFC_ERROR)
    if name == "logcosh":  # which is computed as a difference from log(2), so its error does not shrink with it
        return lambda z: add(widened(INTERVALS[name](z), error), Interval(-error, error))
    return lambda *operands: widened(INTERVALS[name](*operands), error)


OUTWARD: Arithmetic = {name: _outward(name) for name in INTERVALS}


def _clear_of_zero(z: Interval, may_be_negative: Values, may_be_positive: Values) -> Interval:
    """Move an end that may have underflowed outwards to the least normal number of its sign."""
    tiny = np.finfo(np.result_type(z.hi, float)).tiny
    lo, hi = np.minimum(z.lo, -tiny), np.maximum(z.hi, tiny)
    return Interval(np.where(may_be_negative, lo, z.lo), np.where(may_be_positive, hi, z.hi))


def _strict_multiply(a: Interval, b: Interval) -> Interval:
    may_be_negative = ((a.lo < 0) & (b.hi > 0)) | ((a.hi > 0) & (b.lo < 0))
    may_be_positive = ((a.hi > 0) & (b.hi > 0)) | ((a.lo < 0) & (b.lo < 0))
    return _clear_of_zero(OUTWARD["multiply"](a, b), may_be_negative, may_be_positive)


def _strict_whole_power(z: Interval, n: int) -> Interval:
    base = z if n % 2 else absolute(z)
    return _clear_of_zero(OUTWARD["whole_power"](z, n), base.lo < 0, base.hi > 0)


def _strict_power(z: Interval, p: Interval) -> Interval:
    if is_integer(p) and p.lo:
        return _strict_whole_power(z, int(p.lo))
    return _clear_of_zero(OUTWARD["power"](z, p), False, z.hi > 0)


STRICT: Arithmetic = {
    **OUTWARD,
    "multiply": _strict_multiply,
    "whole_power": _strict_whole_power,
    "power": _strict_power,
}
