"""Ridge functions: parts of a formula that depend on the unknowns only through one linear combination p of them.

Interval arithmetic cannot bound p / sqrt(1 + p^2) on an unbounded box of the unknowns, however that is divided. As a
function of p alone it can.
"""

import sympy as sp

from .symbolic import Expr, U, Unknown, unknown

type Direction = tuple[Expr, ...]
"""The coefficients of a linear combination, of which one is 1. The others are infinite if that one had vanished."""


def _linear(expr: Expr, unknowns: list[Expr]) -> Direction | None:
    """Return the direction of an expression that is affine in the unknowns, and None for any other."""
    if not expr.is_polynomial(*unknowns):
        return None
    slopes = [expr.diff(z) for z in unknowns]
    first = min((slope for slope in slopes if slope != 0), key=lambda slope: not slope.is_number, default=None)
    if first is None or any(slope.has(Unknown) for slope in slopes):
        return None
    return tuple(sp.S.One if slope == first else slope / first for slope in slopes)


def _directions(expr: Expr, unknowns: list[Expr]) -> set[Direction]:
    """Return the directions of the largest affine parts of an expression."""
    if not expr.has(Unknown):
        return set()
    if direction := _linear(expr, unknowns):
        return {direction}
    return set().union(*(_directions(operand, unknowns) for operand in expr.args))


class Ridges:
    """Replaces each ridge function in a formula by a further unknown, numbered on from the `count` true ones."""

    def __init__(self, count: int) -> None:
        self._unknowns = [unknown(i) for i in range(count)]
        self.parts: dict[Expr, tuple[Direction, Expr]] = {}
        """For each part that has been replaced, its direction, and the same as a function of p, which is written u."""

    def replaced(self, expr: Expr) -> Expr:
        """Return an expression with a new unknown for each of its largest parts that have one direction."""
        directions = _directions(expr, self._unknowns)
        if not directions or _linear(expr, self._unknowns):
            return expr
        if len(directions) == 1:
            (direction,), (number, rest) = directions, expr.as_content_primitive(clear=False)
            sign = -1 if rest.could_extract_minus_sign() else 1
            factor, part = (sign * rest).as_independent(*self._unknowns, as_Add=False)
            pivot = self._unknowns[direction.index(sp.S.One)]
            of_p = part.xreplace({z: U if z == pivot else sp.S.Zero for z in self._unknowns})
            self.parts.setdefault(part, (direction, of_p))
            return sign * number * factor * unknown(len(self._unknowns) + list(self.parts).index(part))
        if expr.is_Add or expr.is_Mul:
            groups: dict[object, list[Expr]] = {}
            for operand in expr.args:
                own = _directions(operand, self._unknowns)
                groups.setdefault(frozenset(own) if len(own) == 1 else operand, []).append(operand)
            return expr.func(*(self.replaced(expr.func(*group)) for group in groups.values()))
        return expr.func(*map(self.replaced, expr.args))
