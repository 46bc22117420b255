"""Asymptotic enclosures on a half-line, where plain interval arithmetic would give inf/inf.

A quantity that depends on s >= 1 is enclosed twice: by c s^p with c in an interval, and by a plain interval. The first
keeps track of growth, so that u/(1 + u^2) is seen to decay; the second knows bounds such as |atan| < pi/2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.arrays import Values
from . import intervals as iv
from .intervals import STRICT, Interval
from .program import Arithmetic

#: A logarithm is bounded by log(s) <= s^p / (e p), which holds for every p > 0, with this p.
_LOG_GROWTH = 1 / 16
#: Exponential growth or decay is bounded by s^p with |p| at most this.
_EXP_GROWTH = 1000.0


class Tail(NamedTuple):
    """A quantity that lies in `factor` s^`growth`, and in `range`, for every s >= 1."""

    factor: Interval
    growth: Values
    range: Interval


def _powers(p: Values) -> Interval:
    """Return the range of s^p for s >= 1."""
    return Interval(np.where(p >= 0, 1.0, 0.0), np.where(p > 0, np.inf, 1.0))


def _tail(factor: Interval, growth: Values, plain: Interval) -> Tail:
    """Make a `Tail` from the enclosures factor s^growth and `plain`, and tighten each by the other."""
    plain = iv.meet(plain, STRICT["multiply"](factor, _powers(growth)))
    bounded = np.isfinite(plain.lo) & np.isfinite(plain.hi)
    useless = np.isnan(factor.lo) | np.isnan(factor.hi) | (bounded & (growth >= 0))
    factor, growth = iv.where(useless, plain, factor), np.where(useless, 0.0, growth)
    return Tail(factor, np.where((factor.lo == 0) & (factor.hi == 0), -_EXP_GROWTH, growth), plain)


def steady(value: Interval) -> Tail:
    """Return the tail of a quantity of which only the range is known."""
    return _tail(value, 0.0, value)


def constant(value: Values) -> Tail:
    """Return the tail of a number that does not depend on s."""
    return steady(iv.exactly(value))


def ray(direction: Values) -> Tail:
    """Return the tail of s times `direction`."""
    return cone(iv.exactly(direction))


def cone(directions: Interval) -> Tail:
    """Return the tail of s times any number in an interval."""
    return _tail(directions, 1.0, iv.UNKNOWN)


def _factor_at(z: Tail, growth: Values) -> Interval:
    """Return an interval c with z in c s^growth, for a growth no smaller than that of z."""
    slower = z.growth < growth
    return iv.where(slower, iv.with_zero(z.factor), z.factor)


def add(a: Tail, b: Tail) -> Tail:
    """Enclose a + b."""
    growth = np.maximum(a.growth, b.growth)
    return _tail(STRICT["add"](_factor_at(a, growth), _factor_at(b, growth)), growth, STRICT["add"](a.range, b.range))


def multiply(a: Tail, b: Tail) -> Tail:
    """Enclose a b."""
    return _tail(STRICT["multiply"](a.factor, b.factor), a.growth + b.growth, STRICT["multiply"](a.range, b.range))


def per_s(z: Tail) -> Interval:
    """Enclose z / s for all s >= 1."""
    return STRICT["multiply"](z.factor, _powers(z.growth - 1))


def _whole_power(z: Tail, n: int) -> Tail:
    return _tail(STRICT["whole_power"](z.factor, n), z.growth * n, STRICT["whole_power"](z.range, n))


def _power(z: Tail, p: Tail) -> Tail:
    exponent = p.range
    if np.size(exponent.lo) and np.min(exponent.lo) == np.max(exponent.hi):
        exponent = iv.exactly(np.max(exponent.hi))
    factor = iv.where(exponent.lo == exponent.hi, STRICT["power"](z.factor, exponent), iv.UNKNOWN)
    return _tail(factor, z.growth * np.nan_to_num(exponent.lo), STRICT["power"](z.range, exponent))


def _exp(z: Tail) -> Tail:
    # For p > 0, s^p >= 1 + p log(s). So exp(c s^p) is below exp(c) s^(c p) if c < 0, and above it if c > 0.
    decays, grows = (z.factor.hi < 0) & (z.growth > 0), (z.factor.lo > 0) & (z.growth > 0)
    at_start = STRICT["exp"](z.factor)
    factor = iv.where(decays, Interval(0.0, at_start.hi), iv.where(grows, Interval(at_start.lo, np.inf), iv.UNKNOWN))
    rate = np.where(decays, z.factor.hi, np.where(grows, z.factor.lo, 0.0))
    return _tail(factor, np.clip(rate * z.growth, -_EXP_GROWTH, _EXP_GROWTH), STRICT["exp"](z.range))


def _by_bound(name: str, bound: Callable[[Tail], Tail]) -> Callable[[Tail], Tail]:
    """Return the rule that takes the factor and the growth from `bound`, and the range from interval arithmetic."""

    def enclose(z: Tail) -> Tail:
        factor, growth, _ = bound(z)
        return _tail(factor, growth, STRICT[name](z.range))

    return enclose


def _hyperbolic(name: str, sign: float) -> Callable[[Tail], Tail]:
    """Return the rule for (exp(z) + sign exp(-z)) / 2, which is cosh or sinh."""
    return _by_bound(name, lambda z: add(_scaled(_exp(z), 0.5), _scaled(_exp(_scaled(z, -1)), sign / 2)))


def _below(name: str, ceiling: Callable[[Tail], Tail]) -> Callable[[Tail], Tail]:
    """Return the rule for a positive function that is bounded above by `ceiling`, an exponential."""

    def enclose(z: Tail) -> Tail:
        bound = ceiling(z)
        return _tail(Interval(0.0 * bound.factor.lo, bound.factor.hi), bound.growth, STRICT[name](z.range))

    return enclose


def _scaled(z: Tail, c: float) -> Tail:
    return multiply(z, constant(np.float64(c)))


def _absolute(z: Tail) -> Tail:
    return _tail(iv.absolute(z.factor), z.growth, iv.absolute(z.range))


def _log(z: Tail) -> Tail:
    own = STRICT["log"](z.factor)
    rise = z.growth / (np.e * _LOG_GROWTH)
    factor = Interval(np.minimum(own.lo, 0.0) + np.minimum(rise, 0.0), np.maximum(own.hi, 0.0) + np.maximum(rise, 0.0))
    return _tail(factor, _LOG_GROWTH, STRICT["log"](z.range))


def _asinh(z: Tail) -> Tail:
    """Enclose asinh(z), by |asinh(z)| <= log(1 + 2 |z|)."""
    size = _log(add(_scaled(_absolute(z), 2), constant(np.float64(1))))
    largest = iv.absolute(size.factor).hi
    return _tail(Interval(-largest, largest), size.growth, STRICT["asinh"](z.range))


def _choice(name: str) -> Callable[..., Tail]:
    """Return the rule for `larger` or `branch`. A common power of s can be factored out of their last two operands."""

    def enclose(*operands: Tail) -> Tail:
        *switch, a, b = operands
        signs = [z.range for z in switch]
        growth = np.maximum(a.growth, b.growth)
        factor = STRICT[name](*signs, _factor_at(a, growth), _factor_at(b, growth))
        if switch:  # where the branch is known, the growth of the other one does not count
            for taken, z in ((signs[0].lo > 0, a), (signs[0].hi <= 0, b)):
                factor, growth = iv.where(taken, z.factor, factor), np.where(taken, z.growth, growth)
        return _tail(factor, growth, STRICT[name](*signs, a.range, b.range))

    return enclose


def _near(name: str, asymptote: Callable[[Tail], Tail], gap: Interval) -> Callable[[Tail], Tail]:
    """Return the rule for a function whose difference from `asymptote` lies in the bounded interval `gap`."""
    return _by_bound(name, lambda z: add(asymptote(z), steady(gap)))


def _by_range(name: str) -> Callable[..., Tail]:
    """Return the rule that ignores growth, and applies interval arithmetic to the ranges of the operands."""
    return lambda *operands: steady(STRICT[name](*(z.range for z in operands)))


TAILS: Arithmetic = {
    **{name: _by_range(name) for name in STRICT},
    "add": add,
    "multiply": multiply,
    "whole_power": _whole_power,
    "power": _power,
    "exp": _exp,
    "sinh": _hyperbolic("sinh", -1.0),
    "cosh": _hyperbolic("cosh", 1.0),
    "sigmoid": _below("sigmoid", _exp),
    "sech": _below("sech", lambda z: _scaled(_exp(_scaled(_absolute(z), -1)), 2)),
    "erfc": _below("erfc", lambda z: _scaled(_exp(_scaled(z, -1)), 2)),
    "asinh": _asinh,
    "log": _log,
    "log1p": lambda z: _log(add(z, constant(np.float64(1)))),
    "softplus": _near("softplus", lambda z: _choice("larger")(z, _scaled(z, 0)), Interval(0.0, np.log(2))),
    "logcosh": _near("logcosh", _absolute, Interval(-np.log(2), 0.0)),
    "absolute": _absolute,
    "larger": _choice("larger"),
    "branch": _choice("branch"),
}
