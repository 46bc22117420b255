"""The switches of an expression: the quantities whose signs choose between its branches."""

import sympy as sp

from .symbolic import Expr, U, absolute, asin, asinh, atan, branch, erf, sign, sinh, tanh

#: Each switch that is brought to the front triples the expression, so only this many are.
_MOST_GATHERED = 3


def _nodes(expr: Expr, *kinds: Expr) -> list[Expr]:
    return sorted((node for node in expr.atoms(*kinds) if node.args[0].has(U)), key=sp.default_sort_key)


def conditionals(expr: Expr) -> list[Expr]:
    """The nodes at which the expression may jump as u varies."""
    return _nodes(expr, branch)


def switches(expr: Expr) -> list[Expr]:
    """What vanishes where a derivative changes its formula. Empty if it never does."""
    if not _nodes(expr, branch, sign):
        return []
    return list(dict.fromkeys(node.args[0] for node in _nodes(expr, branch, sign, absolute)))


def is_straight(z: Expr) -> bool:
    """Whether the switch has one simple root at every x, whatever the Constants are."""
    slope = z.diff(U)
    return bool(slope.is_Number and slope != 0)


def _without_modulus(z: Expr) -> Expr:
    return z.args[0] if z.func is absolute else z


def _shape(z: Expr) -> tuple[Expr, int]:
    """What z has in common with its multiples and their odd, increasing functions; and +1 if it has z's sign."""
    shape = z.primitive()[1]
    shape, orientation = (-shape, -1) if shape.could_extract_minus_sign() else (shape, 1)
    if shape.func in (asin, asinh, atan, erf, sinh, tanh) or (
        shape.is_Pow and shape.exp.is_odd and shape.exp.is_positive
    ):
        shape, inner = _shape(shape.args[0])
        return shape, orientation * inner
    return shape, orientation


def _on_side(expr: Expr, switch: Expr, side: int) -> Expr:
    """The expression where the switch has this sign."""
    shape, orientation = _shape(switch)

    def is_decided(node: Expr) -> bool:
        return node.func in (branch, sign) and _shape(_without_modulus(node.args[0]))[0] == shape

    def decide(node: Expr) -> Expr:
        z = node.args[0]
        positive = side != 0 if z.func is absolute else side * orientation * _shape(z)[1] > 0
        above, below = node.args[1:] or (sp.S.One, sp.S.NegativeOne)
        return above if positive else below

    return expr.replace(is_decided, decide)


def gathered(expr: Expr, almost_everywhere: bool = False, most: int = _MOST_GATHERED) -> Expr:
    """The same function, with each switch that several nodes share tested once, at the front.

    An enclosure across the switch then holds the function's true branches, and no mixture of their terms.
    With `almost_everywhere`, as for a derivative, the value on a simple root may change to that of one side.
    """
    groups: dict[Expr, list[Expr]] = {}
    for node in _nodes(expr, branch, sign):
        groups.setdefault(_shape(_without_modulus(node.args[0]))[0], []).append(node.args[0])
    shared = [group for group in groups.values() if len(group) > 1 or (almost_everywhere and group[0].func is absolute)]
    if not shared or not most:
        return expr
    z = _without_modulus(shared[0][0])
    above, below, on = (gathered(_on_side(expr, z, side), almost_everywhere, most - 1) for side in (1, -1, 0))
    if almost_everywhere and is_straight(_shape(z)[0]):
        return branch(z, above, below)
    return branch(z, above, branch(-z, below, on))
