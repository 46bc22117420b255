"""Enclosures of formulas over whole cells, where each symbol that varies in x is given by an interval on each cell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from ..support.arrays import Array, Values
from . import intervals as iv
from .directed import truly_enclose
from .intervals import INTERVALS, Interval
from .program import Program, evaluate, of_symbols
from .sampled import Sampled
from .switches import conditionals, is_straight
from .symbolic import Expr, U, branch, derivative, larger, sign

type Ranges = Mapping[Expr, Interval]
"""For each symbol, its range on each cell. A constant has a point interval of scalars."""


def _varies(expr: Expr, ranges: Ranges) -> bool:
    return any(np.ndim(ranges[symbol].lo) for symbol in expr.free_symbols - {U})


def enclose(expr: Expr, ranges: Ranges) -> Interval:
    """Enclose an expression without u on each cell, with no outward rounding."""
    if not _varies(expr, ranges):
        return iv.exactly(evaluate(expr, lambda symbol: ranges[symbol].lo))
    program = of_symbols(expr)
    return program.run(INTERVALS, [ranges[z] if z.is_Symbol else enclose(z, ranges) for z in program.inputs])


@dataclass(frozen=True)
class Spanned(Sampled):
    """A function of u on cells. Its enclosures hold on the whole of each cell; its values use the fields' midpoints."""

    spans: tuple[Interval, ...]

    @classmethod
    def over(cls, expr: Expr, ranges: Ranges) -> "Spanned":
        """Compile an expression, and enclose its subexpressions without u on each cell."""
        program = Program(expr)
        parts = [None if part == U else enclose(part, ranges) for part in program.inputs]
        middles = tuple(part and (part.middle if np.ndim(part.lo) else part.lo) for part in parts)
        return cls(program, middles, tuple(part for part in parts if part and np.ndim(part.lo)))

    @property
    def ranges(self) -> list[Interval]:
        """The range of each varying field on each cell."""
        return list(self.spans)

    def mapped(self, change: Callable[[Array], Array]) -> "Spanned":
        """Return the function with `change` applied to each array of values on the cells."""
        spans = tuple(Interval(change(span.lo), change(span.hi)) for span in self.spans)
        return Spanned(self.program, super().mapped(change).fields, spans)


def continued(expr: Expr, u_range: tuple[float, float] | None) -> Expr:
    """Continue an expression by its tangents beyond the finite ends of `u_range`."""
    inside, tangents = U, sp.S.Zero
    for side, end in zip((-1, 1), u_range or ()):
        if np.isfinite(end):
            exact = sp.Rational(end)
            inside = -side * larger(-side * inside, -side * exact)
            tangents += side * derivative(expr).xreplace({U: exact}) * larger(side * (U - exact), 0)
    return expr.xreplace({U: inside}) + tangents


def may_jump(expr: Expr, ranges: Ranges) -> Values:
    """Tell on which cells a conditional whose switch has no u may change its branch."""
    found = np.False_
    for node in expr.atoms(branch, sign):
        if not node.args[0].has(U):
            switch = enclose(node.args[0], ranges)
            found = found | ~((switch.lo > 0) | (switch.hi <= 0))
    return found


def has_moving_switch(expr: Expr, ranges: Ranges) -> bool:
    """Tell whether the value of u at which some conditional changes its branch may depend on x."""
    return any(_varies(node.args[0], ranges) for node in conditionals(expr))


def _differs_from_zero(difference: Expr, root: Expr, ranges: Ranges) -> bool:
    """Tell whether directed rounding shows the unsimplified expression to be nonzero at u = root on some cell.

    Each symbol is set to the lower end of its range.
    """
    corners = {symbol: iv.exactly(z.lo) for symbol, z in ranges.items()}
    values = truly_enclose(difference, {**corners, U: truly_enclose(root, corners)})
    return bool(np.any((values.lo > 0) | (values.hi < 0)))


def joins_exactly(expr: Expr, ranges: Ranges) -> bool:
    """Tell whether SymPy shows that the branches of every conditional in u meet, and no enclosure refutes that.

    Each switch must be linear in u, with a constant slope.
    """
    nodes = conditionals(expr)
    for node in nodes:
        switch, above, below = node.args
        if not is_straight(switch):
            return False
        root = sp.expand(U - switch / switch.diff(U))
        whole = expr if len(nodes) == 1 else node
        difference = whole.xreplace({node: above}) - whole.xreplace({node: below})
        if root.has(U) or conditionals(difference) or sp.expand(difference.xreplace({U: root})) != 0:
            return False
        if _differs_from_zero(difference, root, ranges):
            return False
    return True
