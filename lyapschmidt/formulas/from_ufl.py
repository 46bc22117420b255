"""Translate a scalar UFL expression to SymPy."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp
import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from ..support.errors import NO_DERIVATIVES, InputError
from . import symbolic as sy
from .functions import Expression, piecewise_function
from .symbolic import Expr

type Rules = dict[type, Callable[..., Any]]
"""For each type of UFL node, the function that computes its result from the results of its operands."""


def rules_for_conditions(
    branch: Callable[[Any, Any, Any], Any], subtract: Callable[[Any, Any], Any], absolute: Callable[[Any], Any]
) -> Rules:
    """Return the rules for UFL's conditionals in any arithmetic, given three of its operations.

    branch(z, a, b) is a where z > 0, and b elsewhere. A condition becomes a function that chooses between two values.
    """

    def positive(z: Any) -> Callable[[Any, Any], Any]:
        return lambda yes, no: branch(z, yes, no)

    def negated(condition: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        return lambda yes, no: condition(no, yes)

    return {
        uc.Conditional: lambda condition, yes, no: condition(yes, no),
        uc.GT: lambda a, b: positive(subtract(a, b)),
        uc.LT: lambda a, b: positive(subtract(b, a)),
        uc.GE: lambda a, b: negated(positive(subtract(b, a))),
        uc.LE: lambda a, b: negated(positive(subtract(a, b))),
        uc.NE: lambda a, b: positive(absolute(subtract(a, b))),
        uc.EQ: lambda a, b: negated(positive(absolute(subtract(a, b)))),
        uc.NotCondition: negated,
        uc.AndCondition: lambda p, q: lambda yes, no: p(q(yes, no), no),
        uc.OrCondition: lambda p, q: lambda yes, no: p(yes, q(yes, no)),
    }


_RULES: Rules = {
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
    **rules_for_conditions(sy.branch, operator.sub, sy.absolute),
}
_PIECEWISE = {"asinh": sy.asinh, "erfc": sy.erfc}


@dataclass(frozen=True)
class Translation:
    """A SymPy expression in u and in symbols that stand for coordinates, Constants and other UFL expressions."""

    expr: Expr
    sources: dict[Expr, Expression]
    """The UFL expression that each symbol stands for."""
    original: Expression
    """The UFL expression that was translated, with any indices and derivatives expanded."""
    unknown: ufl.Coefficient | None


class Symbols:
    """Makes a symbol for each UFL expression that a translation does not look into. Their names begin with `prefix`."""

    def __init__(self, prefix: str = "s") -> None:
        self._prefix = prefix
        self._known: dict[Expression, Expr] = {}
        self.sources: dict[Expr, Expression] = {}

    def of(self, node: Expression) -> Expr:
        """Return the symbol for an expression."""
        if node not in self._known:
            self._known[node] = sp.Symbol(f"{self._prefix}{len(self._known)}")
            self.sources[self._known[node]] = node
        return self._known[node]


def fold(
    expression: Expression, rules: Rules, piecewise: Mapping[str, Callable[..., Any]], leaf: Callable[[Expression], Any]
) -> Any:
    """Evaluate a UFL expression in post-order, computing each common subexpression once.

    `piecewise` has the rules for asinh and erfc, which are subtrees and not single nodes. A node with no rule is passed
    to `leaf`.
    """
    done: dict[Expression, Any] = {}
    stack = [expression]
    while stack:  # not recursive: a long sum is a deep tree
        if (node := stack.pop()) in done:
            continue
        rule, operands = rules.get(type(node)), node.ufl_operands
        if call := piecewise_function(node):
            rule, operands = piecewise[call[0]], call[1:]
        if rule is None:
            done[node] = leaf(node)
        elif waiting := [operand for operand in operands if operand not in done]:
            stack += [node, *waiting]
        else:
            done[node] = rule(*(done[operand] for operand in operands))
    return done[expression]


def translate(
    expression: Expression, u: ufl.Coefficient | None = None, name: str = "f", symbols: Symbols | None = None
) -> Translation:
    """Translate `expression`, in which the UFL coefficient `u` is the unknown, or the vector of the unknowns.

    Several expressions have their symbols in common if they are given the same `symbols`.
    """
    if expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(f"{name} must be a scalar, but has shape {expression.ufl_shape}")
    nodes = list(unique_pre_traversal(expression))
    if any(isinstance(node, uc.Argument) for node in nodes):
        raise InputError(f"{name} holds a trial or test function; give the expression alone")
    if not all(type(node) in _RULES or node._ufl_is_terminal_ or _is_component(node) for node in nodes):
        expression = expand_indices(expand_derivatives(expression))
    symbols = symbols or Symbols()
    expr = fold(expression, _RULES, _PIECEWISE, lambda node: _leaf(node, u, symbols, name))
    return Translation(sy.tidy(expr), symbols.sources, expression, u)


def number_of(node: Expression, u: Expression | None) -> int | None:
    """Return the number of the unknown if a node is a component of u, and else None."""
    return int(node.ufl_operands[1][0]) if _is_component(node) and node.ufl_operands[0] is u else None


def _is_component(node: Expression) -> bool:
    return isinstance(node, uc.Indexed) and node.ufl_operands[0]._ufl_is_terminal_ and not node.ufl_free_indices


def _leaf(node: Expression, u: Expression, symbols: Symbols, name: str) -> Expr:
    if isinstance(node, uc.Zero | uc.RealValue):
        if not math.isfinite(float(node)):
            raise InputError(f"{name} holds the number {float(node)}, which is not finite")
        return sp.Rational(float(node))
    if node is u:
        return sy.U
    if (number := number_of(node, u)) is not None:
        return sy.unknown(number)
    if u is not None and u in ufl.algorithms.extract_coefficients(node):
        raise InputError(NO_DERIVATIVES)
    return symbols.of(node)
