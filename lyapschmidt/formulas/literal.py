"""Interval evaluation of a UFL expression as it is written, without SymPy, as a check on what is derived from it.

Each value is a narrow interval that includes the rounding error, so a disagreement with it is a true one. Where the
written form cancels or overflows, the interval is wide or NaN, and refutes nothing.
"""

from collections.abc import Mapping

import numpy as np
from ufl import classes as uc

from ..support.arrays import Values
from . import intervals as iv
from .from_ufl import Rules, Translation, fold, number_of, rules_for_conditions
from .functions import Expression
from .intervals import STRICT, Interval
from .symbolic import Expr

#: An exponent is taken to be an integer if its enclosure contains one and has at most this relative width.
_WHOLE = 1e-12


def subtract(a: Interval, b: Interval) -> Interval:
    """Enclose a - b, with its rounding."""
    return STRICT["add"](a, iv.negative(b))


def divide(a: Interval, b: Interval) -> Interval:
    """Enclose a / b, with its rounding."""
    return STRICT["multiply"](a, STRICT["whole_power"](b, -1))


def _given(value: Values) -> Interval:
    """Widen an input by twice `ROUNDOFF`: the same operations in another order may round as if it had that error."""
    return iv.widened(iv.exactly(np.longdouble(value)), 2 * iv.ROUNDOFF)


def _power(z: Interval, p: Interval) -> Interval:
    """Enclose z^p. An exponent that is an integer to within its error is made exact, since z may be negative."""
    whole = np.round(p.lo)
    if np.ndim(p.lo) == 0 and p.lo <= whole <= p.hi <= p.lo + _WHOLE * abs(whole):
        p = iv.exactly(whole)
    return STRICT["power"](z, p)


_SAME_NAME = "Exp", "Sin", "Cos", "Tan", "Asin", "Atan", "Atan2", "Sinh", "Cosh", "Tanh", "Erf"
_RULES: Rules = {
    **{getattr(uc, name): STRICT[name.lower()] for name in _SAME_NAME},
    **dict.fromkeys((uc.BesselJ, uc.BesselY, uc.BesselI, uc.BesselK), lambda *_: iv.UNKNOWN),
    **dict.fromkeys((uc.Conj, uc.Real), lambda z: z),
    uc.Sum: STRICT["add"],
    uc.Product: STRICT["multiply"],
    uc.Division: divide,
    uc.Power: _power,
    uc.Sqrt: lambda z: STRICT["power"](z, iv.exactly(np.float64(0.5))),
    uc.Abs: iv.absolute,
    uc.Ln: STRICT["log"],
    uc.Acos: lambda z: subtract(_given(np.pi / 2), STRICT["asin"](z)),
    uc.MaxValue: STRICT["larger"],
    uc.MinValue: lambda a, b: iv.negative(STRICT["larger"](iv.negative(a), iv.negative(b))),
    **rules_for_conditions(STRICT["branch"], subtract, iv.absolute),
}


def literal_values(translation: Translation, values: Mapping[Expr, Values], u: Values = 0.0) -> Interval:
    """Enclose the expression that was translated, for these values of its symbols and of u."""
    inputs = {source: values[symbol] for symbol, source in translation.sources.items()}

    def leaf(node: Expression) -> Interval:
        if node is translation.unknown:
            return _given(u)
        if (number := number_of(node, translation.unknown)) is not None:
            return _given(u[number])
        return _given(inputs[node] if node in inputs else float(node))

    return fold(translation.original, _RULES, STRICT, leaf)
