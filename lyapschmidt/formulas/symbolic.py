"""Scalar expressions in SymPy, in forms that neither overflow nor widen an interval needlessly.

SymPy collects terms, so that u/(1 + u^2) - u/(1 + u^2) vanishes from a derivative, which interval arithmetic cannot do.
The functions are inert classes defined here, since SymPy's own rewrite themselves into complex logarithms, or into
differences such as 1 - tanh^2 that cancel. Numbers are exact rationals, so that terms that should cancel do.
"""

import math
from collections.abc import Callable

import sympy as sp

type Expr = sp.Expr


class Unknown(sp.Symbol):
    """The unknown u, or one of the unknowns of a system, which is named by its number."""


U = Unknown("u")
HALF = sp.Rational(1, 2)

#: Integer powers up to this exponent are left to SymPy. Higher ones are inert.
_LARGEST_WHOLE_POWER = 64
#: SymPy writes (u/K)^n as u^n K^-n. Beyond this n, either factor could overflow or underflow by itself.
_LARGEST_SPLIT_POWER = 8
#: With more oscillations than this in a period, one period is no easier to enclose than the whole line.
_MOST_HARMONICS = 64


def unknown(number: int) -> Expr:
    """Return the symbol for one of the unknowns of a system."""
    return Unknown(f"u{number}")


def _function(name: str, partials: Callable[..., tuple[Expr, ...]]) -> sp.FunctionClass:
    """Make an inert SymPy function. `partials` maps its arguments to its partial derivatives."""
    return type(name, (sp.Function,), {"fdiff": lambda self, argindex=1: sp.S(partials(*self.args)[argindex - 1])})


exp = sp.exp
sin = _function("sin", lambda z: (cos(z),))
cos: sp.FunctionClass = _function("cos", lambda z: (-sin(z),))
tan: sp.FunctionClass = _function("tan", lambda z: (1 + tan(z) ** 2,))
asin = _function("asin", lambda z: (power(1 - z**2, -HALF),))
atan = _function("atan", lambda z: (1 / (1 + z**2),))
atan2 = _function("atan2", lambda y, x: (x / (x**2 + y**2), -y / (x**2 + y**2)))
sinh = _function("sinh", lambda z: (cosh(z),))
cosh: sp.FunctionClass = _function("cosh", lambda z: (sinh(z),))
asinh = _function("asinh", lambda z: (power(1 + z**2, -HALF),))
tanh = _function("tanh", lambda z: (sech(z) ** 2,))
sech: sp.FunctionClass = _function("sech", lambda z: (-sech(z) * tanh(z),))
erf = _function("erf", lambda z: (2 / sp.sqrt(sp.pi) * exp(-(z**2)),))
erfc = _function("erfc", lambda z: (-2 / sp.sqrt(sp.pi) * exp(-(z**2)),))
absolute = _function("absolute", lambda z: (sign(z),))
#: The derivative of |z|. At z = 0 it evaluates to -1, the derivative from the left.
sign: sp.FunctionClass = _function("sign", lambda z: (0,))
#: branch(z, A, B) is A where z > 0, and B elsewhere.
branch: sp.FunctionClass = _function("branch", lambda z, a, b: (0, branch(z, 1, 0), branch(z, 0, 1)))
branch._eval_derivative = lambda self, x: branch(self.args[0], self.args[1].diff(x), self.args[2].diff(x))
branch.eval = classmethod(lambda cls, z, a, b: a if a == b else None)
larger = _function("larger", lambda a, b: (branch(a - b, 1, 0), branch(a - b, 0, 1)))
larger._eval_derivative = lambda self, x: _slope_of_larger(self.args[0], self.args[1], x)
sigmoid: sp.FunctionClass = _function("sigmoid", lambda z: (sigmoid(z) * sigmoid(-z),))
softplus = _function("softplus", lambda z: (sigmoid(z),))
logcosh = _function("logcosh", lambda z: (tanh(z),))
_log = _function("log", lambda z: (1 / z,))
_log1p = _function("log1p", lambda z: (1 / (1 + z),))
#: The inert power z^p, for an exponent p that does not depend on u.
_power: sp.FunctionClass = _function("power", lambda z, p: (p * power(z, p - 1), _log(z) * _power(z, p)))


def _slope_of_larger(a: Expr, b: Expr, x: Expr) -> Expr:
    """Differentiate max(a, b). The switch is oriented so that at z = 0, max(z, 0) and min(z, 0) use the same side."""
    if (a - b).could_extract_minus_sign():
        a, b = b, a
    return branch(a - b, a.diff(x), b.diff(x))


def _logistic(z: Expr) -> tuple[Expr, Expr] | None:
    """Return (c, y) with z = c (1 + exp(y)), or None if z is no sum of that kind."""
    if z.is_Add and len(z.args) == 2:
        c, term = z.as_coeff_Add()
        d, factor = term.as_coeff_Mul()
        if c > 0 and d > 0 and factor.func is exp:
            return c, factor.args[0] + (_log(d / c) if d != c else 0)
    return None


def log(z: Expr) -> Expr:
    """Build log(z), in a form that stays finite and accurate for z = 1 + exp(y), cosh(y) and 1 + y."""
    if form := _logistic(z):
        return _log(form[0]) + softplus(form[1])
    if z.func is cosh:
        return logcosh(z.args[0])
    if z.func is exp:
        return z.args[0]
    return _log1p(z - 1) if z.is_Add and z.as_coeff_Add()[0] == 1 else _log(z)


def power(z: Expr, p: Expr) -> Expr:
    """Build z^p for any real p, in a form that avoids overflow of its parts."""
    if p.has(Unknown):
        return exp(p * log(z))
    if p.is_Integer and abs(p) <= _LARGEST_WHOLE_POWER and not z.is_Number:
        if p < 0 and (form := _logistic(z)):
            return (sigmoid(-form[1]) / form[0]) ** -p
        if p < 0 and z.func is cosh:
            return sech(z.args[0]) ** -p
        highest = max(abs(factor.exp) if factor.is_Pow else 1 for factor in sp.Mul.make_args(z**p))
        return _power(z, p) if z.is_Mul and highest > _LARGEST_SPLIT_POWER else z**p
    if p == -1 and z != 0:
        return 1 / z
    if z.func is exp:
        return exp(p * z.args[0])
    if z.is_Pow and z.exp.is_even:
        return power(absolute(z.base), z.exp * p)
    return _power(z, p)


def _merge_factors(product: Expr) -> Expr:
    """Merge factors whose product has a tighter enclosure than they give: z sign(z), |z|^p |z|, exp(z) sigmoid(-z)."""
    exponents: dict[Expr, Expr] = {}
    for factor in product.args:
        base, p = factor.args if factor.is_Pow or factor.func is _power else (factor, sp.S.One)
        exponents[base] = exponents.get(base, sp.S.Zero) + p

    roots = [factor.args[0] for factor in product.args if factor.func is _power and not factor.args[1].is_Integer]
    for root in roots:
        whole = exponents[root].is_Integer or (not exponents[root].is_Number and roots.count(root) > 1)
        if whole and root.func is not absolute:
            return product  # sqrt(z) sqrt(z) is not defined everywhere that z is

    def trade(given: list[Expr], gained: Expr) -> None:
        """Replace the product of the given factors by the gained one."""
        for base, count in {**dict.fromkeys(given, -1), gained: 1}.items():
            exponents[base] = exponents.get(base, sp.S.Zero) + count

    for base in [base for base in exponents if base.func in (sign, sigmoid, sech) and exponents[base].is_positive]:
        z = base.args[0]
        if base.func is sign and exponents.get(z.as_coeff_Mul()[1], sp.S.Zero).is_positive:
            c, y = z.as_coeff_Mul()
            trade([base, y], absolute(z))
            trade([], 1 / c)
        elif base.func is sech and exponents.get(sinh(z)) == 1:
            trade([base, sinh(z)], tanh(z))
        elif base.func is sigmoid:
            for growth in [other for other in exponents if other.func is exp and exponents[other] == 1]:
                # Where nothing cancels, the new factors could overflow and underflow while their product does not.
                offset = growth.args[0] + z
                if offset.is_Number or (z.has(Unknown) and not offset.has(Unknown)):
                    trade([base, growth], exp(offset) * sigmoid(-z))
                    break
    return sp.Mul(*(base if p == 1 else power(base, p) for base, p in exponents.items() if p != 0))


def tidy(expr: Expr) -> Expr:
    """Rewrite each product in an expression so that it has a tighter enclosure and does not overflow needlessly."""
    if not expr.has(sign, sigmoid, sech, _power):
        return expr
    return expr.replace(lambda node: node.is_Mul, _merge_factors)


def derivative(expr: Expr, by: Expr = U) -> Expr:
    """Differentiate with respect to an unknown. The result is valid wherever the derivative exists."""
    return tidy(expr.diff(by))


def has_roots(expr: Expr) -> bool:
    """Tell whether the expression has a root, or another non-integer power, of something that depends on u."""
    return any(node.has(U) and not node.args[1].is_Integer for node in expr.atoms(_power))


def _holds_u_outside(expr: Expr, parts: set[Expr]) -> bool:
    """Tell whether u occurs anywhere but inside these parts. The tree is only read, so no terms can cancel."""
    return expr not in parts and (expr == U or any(_holds_u_outside(operand, parts) for operand in expr.args))


def period(expr: Expr) -> float | None:
    """Return a period in u, rounded up, if u enters only through sines and cosines of commensurate frequencies."""
    waves = [wave for wave in expr.atoms(sin, cos) if wave.has(U)]
    rates = [wave.args[0].diff(U) for wave in waves]
    linear = all(rate.is_Rational and not (wave.args[0] - rate * U).has(U) for wave, rate in zip(waves, rates))
    if not waves or not linear or _holds_u_outside(expr, set(waves)):
        return None
    fundamental = sp.Rational(math.gcd(*(rate.p for rate in rates)), math.lcm(*(rate.q for rate in rates)))
    if not fundamental or max(map(abs, rates)) > _MOST_HARMONICS * fundamental:
        return None
    return math.nextafter(float(2 * sp.pi / fundamental), math.inf)
