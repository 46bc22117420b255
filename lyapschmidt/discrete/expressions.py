"""The user's UFL expressions: taking them in, and the Constants and Functions that they hold."""

import numbers
import re
import zlib
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..support.errors import KIRCHHOFF, InputError

type Expression = ufl.core.expr.Expr
type Coefficient = float | Expression | Callable[[ufl.SpatialCoordinate], Expression]
"""A number, a UFL expression or Function, or a function that gives one from x."""


def _has_no_value(*_: object) -> float:
    raise TypeError("it is no number")


def called(function: Callable[..., object], name: str, **arguments: Expression) -> object:
    """What one of the user's functions gives for UFL arguments, or an error that names the usual slips."""
    # Asked for the float of a coefficient, as by math.sin(u), UFL recurses without end.
    own, ufl.Coefficient.evaluate = ufl.Coefficient.evaluate, _has_no_value
    try:
        return function(*arguments.values())
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError, ZeroDivisionError) as error:
        advice = (
            f"It takes {' and '.join(arguments)}, which are UFL expressions and not numbers, so it must be written "
            "with UFL's functions: ufl.sin for math.sin or numpy.sin, ufl.max_value for max, ufl.conditional for if, "
            "** for ^"
        )
        if "positional argument" in str(error) and name == "the diffusion":
            advice = f"It takes x alone. {KIRCHHOFF}"
        cause = "a function that needs a number" if "NotImplementedType" in str(error) else repr(error)
        raise InputError(f"calling {name} failed with {cause}. {advice}") from error
    finally:
        ufl.Coefficient.evaluate = own


def as_expression(value: object, domain: mesh.Mesh, name: str) -> Expression:
    """A number, a UFL expression on this mesh, or a callable that gives one from x, as a UFL expression."""
    if callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form):
        value = called(value, name, x=ufl.SpatialCoordinate(domain))
    if isinstance(value, numbers.Real):
        return ufl.as_ufl(float(value))
    if not isinstance(value, ufl.core.expr.Expr):
        raise InputError(f"{name} must be a number, a UFL expression or a Function, not {type(value).__name__}")
    for terminal in ufl.corealg.traversal.traverse_unique_terminals(value):
        if not isinstance(terminal, ufl.Constant) and set(ufl.domain.extract_domains(terminal)) - {domain.ufl_domain()}:
            raise InputError(f"{name} holds {terminal}, which lives on another mesh than the function space")
    return value


def _data(expression: Expression | ufl.Form | None) -> list[fem.Constant | fem.Function]:
    """The Constants and Functions in an expression or a form."""
    integrands = (
        [part.integrand() for part in expression.integrals()] if isinstance(expression, ufl.Form) else [expression]
    )
    traverse = ufl.corealg.traversal.traverse_unique_terminals
    terminals = [terminal for integrand in integrands if integrand is not None for terminal in traverse(integrand)]
    return [terminal for terminal in terminals if isinstance(terminal, fem.Constant | fem.Function)]


def fingerprint(*expressions: Expression | ufl.Form | None) -> tuple[int, ...]:
    """Checksums of the Constants and Functions in the expressions, by which to notice that one has changed."""
    data = [terminal for expression in expressions for terminal in _data(expression)]
    arrays = (terminal.value if isinstance(terminal, fem.Constant) else terminal.x.array for terminal in data)
    return tuple(zlib.crc32(np.ascontiguousarray(array).tobytes()) for array in arrays)


def holds(expression: Expression | ufl.Form | None, constant: fem.Constant) -> bool:
    """Whether an expression or a form holds the Constant."""
    return any(found is constant for found in _data(expression))


def describe(expression: Expression | ufl.Form, u: ufl.Coefficient | None = None) -> str:
    """An expression as text, with `u` by that name and the present values of its Constants."""
    names = {} if u is None else {str(u): "u"}
    for terminal in _data(expression):
        if isinstance(terminal, fem.Constant):
            names[str(terminal)] = str(terminal.value.tolist())
    try:
        return re.sub(r"\b[cw]_(\d+|\{\d+\})", lambda match: names.get(match[0], match[0]), str(expression))
    except RecursionError:
        return "an expression too deep to print"
