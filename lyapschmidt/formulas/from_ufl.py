"""Translate a scalar UFL expression to SymPy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp
import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from ..support.errors import NO_DERIVATIVES, InputError
from . import symbolic as sy
from .symbolic import Expr

type Condition = Callable[[Expr, Expr], Expr]


def _positive(z: Expr) -> Condition:
    return lambda yes, no: sy.branch(z, yes, no)


def _negated(condition: Condition) -> Condition:
    return lambda yes, no: condition(no, yes)


_RULES: dict[type, Callable[..., Expr | Condition]] = {
    uc.Sum: lambda a, b: a + b,
    uc.Product: lambda a, b: a * b,
    uc.Division: lambda a, b: a * sy.power(b, sp.S.NegativeOne),
    uc.Power: sy.power,
    uc.Sqrt: lambda z: sy.power(z, sy.HALF),
    uc.Abs: sy.absolute,
    uc.Exp: sy.exp,
    uc.Ln: sy.log,
    uc.Sin: sy.sin,
    uc.Cos: sy.cos,
    uc.Tan: sy.tan,
    uc.Asin: sy.asin,
    uc.Acos: lambda z: sp.pi / 2 - sy.asin(z),
    uc.Atan: sy.atan,
    uc.Atan2: sy.atan2,
    uc.Sinh: sy.sinh,
    uc.Cosh: sy.cosh,
    uc.Tanh: sy.tanh,
    uc.Erf: sy.erf,
    uc.BesselJ: sp.besselj,
    uc.BesselY: sp.bessely,
    uc.BesselI: sp.besseli,
    uc.BesselK: sp.besselk,
    uc.MaxValue: sy.larger,
    uc.MinValue: lambda a, b: -sy.larger(-a, -b),
    uc.Conj: lambda z: z,
    uc.Real: lambda z: z,
    uc.Conditional: lambda condition, yes, no: condition(yes, no),
    uc.GT: lambda a, b: _positive(a - b),
    uc.LT: lambda a, b: _positive(b - a),
    uc.GE: lambda a, b: _negated(_positive(b - a)),
    uc.LE: lambda a, b: _negated(_positive(a - b)),
    uc.NE: lambda a, b: _positive(sy.absolute(a - b)),
    uc.EQ: lambda a, b: _negated(_positive(sy.absolute(a - b))),
    uc.NotCondition: _negated,
    uc.AndCondition: lambda p, q: lambda yes, no: p(q(yes, no), no),
    uc.OrCondition: lambda p, q: lambda yes, no: p(yes, q(yes, no)),
}


@dataclass(frozen=True)
class Translation:
    """A SymPy expression in u and in symbols that stand for coordinates, Constants and other UFL expressions."""

    expr: Expr
    sources: dict[Expr, ufl.core.expr.Expr]


def translate(expression: ufl.core.expr.Expr, u: ufl.Coefficient | None = None, name: str = "f") -> Translation:
    """Translate `expression`, in which the UFL coefficient `u` is the unknown."""
    if expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(f"{name} must be a scalar, but has shape {expression.ufl_shape}")
    nodes = list(unique_pre_traversal(expression))
    if any(isinstance(node, uc.Argument) for node in nodes):
        raise InputError(f"{name} holds a trial or test function; give the expression alone")
    if not all(type(node) in _RULES or node._ufl_is_terminal_ or _is_component(node) for node in nodes):
        expression = expand_indices(expand_derivatives(expression))
    sources: dict[Expr, ufl.core.expr.Expr] = {}
    done: dict[ufl.core.expr.Expr, Expr | Condition] = {}
    stack = [expression]
    while stack:  # not recursive: a long sum is a deep tree
        node = stack[-1]
        rule = _RULES.get(type(node))
        if rule and (waiting := [operand for operand in node.ufl_operands if operand not in done]):
            stack += waiting
            continue
        stack.pop()
        if node not in done:
            done[node] = rule(*(done[o] for o in node.ufl_operands)) if rule else _leaf(node, u, sources, name)
    return Translation(sy.tidy(done[expression]), sources)


def _is_component(node: ufl.core.expr.Expr) -> bool:
    return isinstance(node, uc.Indexed) and node.ufl_operands[0]._ufl_is_terminal_ and not node.ufl_free_indices


def _leaf(node: ufl.core.expr.Expr, u: ufl.core.expr.Expr, sources: dict[Expr, ufl.core.expr.Expr], name: str) -> Expr:
    if isinstance(node, uc.Zero | uc.RealValue):
        if not math.isfinite(float(node)):
            raise InputError(f"{name} holds the number {float(node)}, which is not finite")
        return sp.Rational(float(node))
    if isinstance(node, uc.ComplexValue):
        raise InputError(f"{name} holds the complex number {complex(node)}; it must be real")
    if node is u:
        return sy.U
    if u is not None and u in ufl.algorithms.extract_coefficients(node):
        raise InputError(NO_DERIVATIVES)
    symbol = sp.Symbol(f"s{len(sources)}")
    sources[symbol] = node
    return symbol
