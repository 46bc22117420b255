"""The user's UFL expressions: their conversion and checks, checksums of their data, and their text."""

import numbers
import re
import warnings
import zlib
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..formulas.functions import piecewise_function
from ..support.arrays import Array
from ..support.errors import DIFFUSION_OF_U, InputError

type Expression = ufl.core.expr.Expr
type Coefficient = float | Expression | Callable[[ufl.SpatialCoordinate], Expression]
"""A number, a UFL expression or Function, or a function that gives one from x."""

#: Asked for the float of a coefficient, as by math.sin(u), UFL recurses without end, and gives this warning on the way.
_NO_FLOAT = "Couldn't map"


class _NeedsNumber(BaseException):
    """Raised to end a call in which UFL is asked for the float of a coefficient. UFL would swallow an `Exception`."""


def called(function: Callable[..., object], name: str, **arguments: Expression) -> object:
    """Call a user's function with UFL arguments. If it fails, raise an `InputError` that names the usual mistakes."""
    show = warnings.showwarning

    def show_or_stop(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message).startswith(_NO_FLOAT):
            raise _NeedsNumber
        show(message, *details, **more)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _NO_FLOAT)
            warnings.showwarning = show_or_stop
            return function(*arguments.values())
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError, ZeroDivisionError, _NeedsNumber) as error:
        advice = (
            f"It takes {' and '.join(arguments)}, which are UFL expressions and not numbers, so it must be written "
            "with UFL's functions: ufl.sin for math.sin or numpy.sin, ufl.max_value for max, ufl.conditional for if, "
            "** for ^"
        )
        if "positional argument" in str(error) and name == "the diffusion":
            advice = f"It takes x alone. {DIFFUSION_OF_U}"
        needs_number = "NotImplementedType" in str(error) or isinstance(error, _NeedsNumber)
        cause = "a function that needs a number" if needs_number else repr(error)
        raise InputError(f"calling {name} failed with {cause}. {advice}") from error


def as_expression(value: object, domain: mesh.Mesh, name: str) -> Expression:
    """Check a number, a UFL expression on this mesh, or a function of x, and return it as a UFL expression."""
    if callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form):
        value = called(value, name, x=ufl.SpatialCoordinate(domain))
    if isinstance(value, numbers.Real):
        return ufl.as_ufl(float(value))
    if isinstance(value, list | tuple) and value:
        return ufl.as_tensor([as_expression(entry, domain, name) for entry in value])
    if not isinstance(value, ufl.core.expr.Expr):
        raise InputError(f"{name} must be a number, a UFL expression or a Function, not {type(value).__name__}")
    for terminal in _terminals(value):
        if not isinstance(terminal, ufl.Constant) and set(ufl.domain.extract_domains(terminal)) - {domain.ufl_domain()}:
            raise InputError(f"{name} holds {terminal}, which lives on another mesh than the function space")
    check_real(value, name)
    return value


def entries_of(expression: Expression) -> list[Expression]:
    """Return the entries of a vector, or a list of a scalar alone."""
    return [expression[i] for i in range(expression.ufl_shape[0])] if expression.ufl_shape else [expression]


def for_each_unknown(value: Any, count: int, name: str) -> list[Any]:
    """Return a value for each unknown of a system, from a list or a UFL vector of them, or from one for all."""
    if count > 1 and callable(value) and not isinstance(value, ufl.core.expr.Expr):
        raise InputError(f"in a system, give {name} as a list with an entry for each unknown")
    if count == 1 or not (isinstance(value, list | tuple | np.ndarray) or len(getattr(value, "ufl_shape", ())) == 1):
        return [value] * count
    values = entries_of(value) if isinstance(value, ufl.core.expr.Expr) else list(value)
    if len(values) != count:
        raise InputError(f"{name} has {len(values)} entries, and there are {count} unknowns", part=name)
    return values


def is_lagrange(element: ufl.AbstractFiniteElement) -> bool:
    """Say whether an element is a Lagrange element of any shape and degree, continuous or not."""
    return bool(element.family_name == "P" and element.pullback == ufl.identity_pullback)


def _integrands(expression: Expression | ufl.Form | None) -> list[Expression]:
    """Return the integrands of a form, or a list of the expression alone."""
    if isinstance(expression, ufl.Form):
        return [integral.integrand() for integral in expression.integrals()]
    return [] if expression is None else [expression]


def _terminals(expression: Expression | ufl.Form | None) -> list[Expression]:
    traverse = ufl.corealg.traversal.traverse_unique_terminals
    return [terminal for integrand in _integrands(expression) for terminal in traverse(integrand)]


def _data(expression: Expression | ufl.Form | None) -> list[fem.Constant | fem.Function]:
    """Return the Constants and Functions in an expression or a form."""
    return [terminal for terminal in _terminals(expression) if isinstance(terminal, fem.Constant | fem.Function)]


def _values(terminal: fem.Constant | fem.Function) -> Array:
    return np.asarray(terminal.value if isinstance(terminal, fem.Constant) else terminal.x.array)


def check_real(expression: Expression | ufl.Form, name: str) -> None:
    """Refuse a complex number, and a Constant or Function of any type but float64.

    An imaginary part would be dropped silently, and DOLFINx cannot mix single and double precision in a form.
    """
    for terminal in _terminals(expression):
        if isinstance(terminal, ufl.classes.ComplexValue):
            raise InputError(f"{name} holds the complex number {complex(terminal)}; it must be real")
        if isinstance(terminal, fem.Constant | fem.Function) and _values(terminal).dtype != np.float64:
            kind = "complex" if np.iscomplexobj(_values(terminal)) else _values(terminal).dtype.name
            raise InputError(f"{name} holds a {kind} {type(terminal).__name__}; it must be real, of type float64")


def fingerprint(*expressions: Expression | ufl.Form | None) -> tuple[int, ...]:
    """Return checksums of the Constants and Functions in the expressions, which show when one has changed."""
    data = [terminal for expression in expressions for terminal in _data(expression)]
    return tuple(zlib.crc32(np.ascontiguousarray(_values(terminal)).tobytes()) for terminal in data)


def nodes_checksum(domain: mesh.Mesh) -> int:
    """Return a checksum of the coordinates of this rank's nodes, which shows when they have moved."""
    return zlib.crc32(domain.geometry.x)


def holds(expression: Expression | ufl.Form | None, constant: fem.Constant) -> bool:
    """Say whether an expression or a form holds the Constant."""
    return any(found is constant for found in _data(expression))


def _any_mesh() -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))


def _piecewise_calls(expression: Expression | ufl.Form) -> dict[Expression, tuple[str, Expression]]:
    """Find the outermost calls of asinh and erfc, and map each to its name and its argument."""
    calls, seen = {}, set()
    stack = _integrands(expression)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            if call := piecewise_function(node):
                calls[node] = call
            else:
                stack += node.ufl_operands
    return calls


def describe(expression: Expression | ufl.Form, u: ufl.Coefficient | None = None) -> str:
    """Return an expression as text, with the unknown written as u and each Constant as its present value."""
    names = {} if u is None else {str(u): "u"}
    for terminal in _data(expression):
        if isinstance(terminal, fem.Constant):
            names[str(terminal)] = str(terminal.value.tolist())
    try:
        stand_ins = {}
        for node, (name, argument) in _piecewise_calls(expression).items():  # which would print as all their pieces
            stand_ins[node] = ufl.Constant(_any_mesh())
            names[str(stand_ins[node])] = f"{name}({describe(argument, u)})"
        text = str(ufl.replace(expression, stand_ins) if stand_ins else expression)
        return re.sub(r"\b[cw]_(\d+|\{\d+\})", lambda match: names.get(match[0], match[0]), text)
    except RecursionError:
        return "an expression too deep to print"
