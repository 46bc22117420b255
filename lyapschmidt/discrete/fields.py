"""UFL expressions in x, Constants and Functions, evaluated at the quadrature points."""

import numbers
import re
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..arrays import Array
from ..errors import NOT_FINITE, InputError
from ..formulas.from_ufl import Translation, translate
from ..formulas.program import evaluate
from ..formulas.symbolic import Expr
from ..parallel import shared_errors
from .quadrature import Quadrature


def as_expression(value: Any, domain: mesh.Mesh, name: str) -> Any:
    """A number, a UFL expression on this mesh, or a callable that gives one from x, as a UFL expression."""
    if callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form):
        value = value(ufl.SpatialCoordinate(domain))
    if isinstance(value, numbers.Real):
        return ufl.as_ufl(float(value))
    if not isinstance(value, ufl.core.expr.Expr):
        raise InputError(f"{name} must be a number, a UFL expression or a Function, not {type(value).__name__}")
    for terminal in ufl.corealg.traversal.traverse_unique_terminals(value):
        if not isinstance(terminal, ufl.Constant) and set(ufl.domain.extract_domains(terminal)) - {domain.ufl_domain()}:
            raise InputError(f"{name} holds {terminal}, which lives on another mesh than the function space")
    return value


def fingerprint(*expressions: Any) -> tuple[int, ...]:
    """Checksums of the Constants and Functions in the expressions, by which to notice that one has changed."""
    sums = []
    for expression in expressions:
        if expression is not None:
            for terminal in ufl.corealg.traversal.traverse_unique_terminals(expression):
                if isinstance(terminal, fem.Constant | fem.Function):
                    values = terminal.value if isinstance(terminal, fem.Constant) else terminal.x.array
                    sums.append(zlib.crc32(np.ascontiguousarray(values).tobytes()))
    return tuple(sums)


def holds(expression: Any, constant: fem.Constant) -> bool:
    """Whether a UFL expression or form, if it is one, holds the Constant."""
    is_ufl = isinstance(expression, ufl.core.expr.Expr | ufl.Form)
    return is_ufl and any(found is constant for found in ufl.algorithms.analysis.extract_constants(expression))


def describe(expression: Any, u: Any = None) -> str:
    """An expression as text, with `u` by that name and the present values of its Constants."""
    names = {} if u is None else {str(u): "u"}
    for terminal in ufl.corealg.traversal.traverse_unique_terminals(expression):
        if isinstance(terminal, fem.Constant):
            names[str(terminal)] = str(terminal.value.tolist())
    try:
        return re.sub(r"\b[cw]_(\d+|\{\d+\})", lambda match: names.get(match[0], match[0]), str(expression))
    except RecursionError:
        return "an expression too deep to print"


def _component(source: Any) -> tuple[Any, tuple[int, ...]]:
    if isinstance(source, ufl.classes.Indexed):
        return source.ufl_operands[0], tuple(int(i) for i in source.ufl_operands[1])
    return source, ()


def source_values(translation: Translation, quadrature: Quadrature, nodes: bool = False) -> Callable[[Expr], Any]:
    """The present values of a translation's symbols at the quadrature points. Collective.

    With `nodes`, and if only coordinates vary, the mesh's nodes follow the quadrature points.
    """
    parts = {symbol: _component(source) for symbol, source in translation.sources.items()}
    nodes = nodes and all(isinstance(whole, fem.Constant | ufl.SpatialCoordinate) for whole, _ in parts.values())
    values: dict[Expr, Any] = {}
    for symbol, (whole, index) in parts.items():
        if isinstance(whole, fem.Constant):
            values[symbol] = np.float64(whole.value[index])
        elif isinstance(whole, ufl.SpatialCoordinate):
            values[symbol] = coordinates(quadrature, index[0], nodes)
        else:
            values[symbol] = quadrature.sample(translation.sources[symbol])
    return values.__getitem__


def coordinates(quadrature: Quadrature, axis: int, nodes: bool) -> Array:
    """One coordinate of the quadrature points, followed by that of the mesh's nodes if asked."""
    x = quadrature.coordinate(axis)
    return np.concatenate([x, quadrature.mesh.geometry.x[:, axis]]) if nodes else x


def place(quadrature: Quadrature, point: int) -> str:
    """The position of a point as text. An index beyond the quadrature points is a node of the mesh."""
    return _position([coordinates(quadrature, axis, True)[point] for axis in range(quadrature.mesh.geometry.dim)])


def _position(x: Any) -> str:
    return "x = " + (f"{x[0]:.6g}" if len(x) == 1 else "(" + ", ".join(f"{c:.6g}" for c in x) + ")")


def require(quadrature: Quadrature, holds: Any, complaint: str) -> None:
    """Raise on every rank, naming a place, unless a condition holds at all points."""
    with shared_errors(quadrature.comm):
        if not np.all(holds):
            where = f" at {place(quadrature, int(np.argmin(holds)))}" if np.ndim(holds) else ""
            raise InputError(complaint.replace("{where}", where))


class Field:
    """A scalar UFL expression that does not depend on u. Coordinates and Constants need no compiler."""

    def __init__(self, value: Any, domain: mesh.Mesh, name: str) -> None:
        self.name = name
        self.expression = as_expression(value, domain, name)
        self.translation = translate(self.expression, name=name)

    def values(self, quadrature: Quadrature) -> Any:
        """The present values at the quadrature points, or a number if they are all the same."""
        values = evaluate(self.translation.expr, source_values(self.translation, quadrature))
        require(quadrature, np.isfinite(values), f"{self.name} is not finite{{where}}: {NOT_FINITE}")
        return values

    def check_nodes(self, domain: mesh.Mesh) -> None:
        """Raise if a formula in x and Constants is infinite at one of this rank's nodes.

        NaN passes: sin(x)/x has one at 0, and the quadrature points are checked for the rest.
        """

        def at_nodes(symbol: Expr) -> Any:
            whole, index = _component(self.translation.sources[symbol])
            return np.float64(whole.value[index]) if isinstance(whole, fem.Constant) else domain.geometry.x[:, index[0]]

        infinite = np.isinf(evaluate(self.translation.expr, at_nodes))
        if infinite.any():
            where = _position(domain.geometry.x[np.argmax(infinite), : domain.geometry.dim])
            raise InputError(f"{self.name} is not finite at {where}: {NOT_FINITE}")

    def interpolate(self, u: fem.Function) -> fem.Function:
        """Set a Function to the interpolant, and return it."""
        V = u.function_space
        if not self.translation.sources:
            u.x.array[:] = evaluate(self.translation.expr, float)
        elif isinstance(self.expression, fem.Function) and self.expression.function_space == V:
            u.x.array[:] = self.expression.x.array
        else:
            u.interpolate(fem.Expression(self.expression, V.element.interpolation_points, comm=V.mesh.comm))
        u.x.scatter_forward()
        return u
