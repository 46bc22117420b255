"""SymPy expressions as straight-line programs, which one interpreter runs in any arithmetic.

An arithmetic is a table of operations. `NUMBERS` is floating point; `intervals`, `directed`, `lines` and `tails` define
others, in which the same program yields an enclosure.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ..support.arrays import TINY, Values
from .symbolic import Expr, Unknown

type Arithmetic = Mapping[str, Callable[..., Any]]
"""The implementation of each operation of a program, by the operation's name."""

#: Work on many points is done in batches of this size, which bounds the memory and keeps the arrays in the cache.
BATCH = 16384
#: The size of the cache of programs. The same coefficient is often evaluated again and again.
_KEPT = 256


def _special(name: str) -> Callable[..., Values]:
    """Return a function of `scipy.special`, which is imported at its first call."""

    def call(*arguments: Values) -> Values:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(*(np.multiply(z, 1.0, dtype=float) for z in arguments))

    return call


def _whole_power(z: Values, n: int) -> Values:
    """Compute z^n for an integer n other than 0, by repeated squaring."""
    if n < 0:
        return np.reciprocal(_whole_power(z, -n))
    if n == 1:
        return z
    square = np.square(_whole_power(z, n // 2))
    return square * z if n % 2 else square


NUMBERS: Arithmetic = {
    "add": np.add,
    "multiply": np.multiply,
    "whole_power": _whole_power,
    "power": np.power,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "asinh": np.arcsinh,
    "tanh": np.tanh,
    "sech": lambda z: 1 / np.cosh(z),
    "logcosh": lambda z: np.logaddexp(z, -z) - np.log(2),
    "sigmoid": lambda z: 1 / (1 + np.exp(-z)),
    "softplus": lambda z: np.logaddexp(0, z),
    "absolute": np.abs,
    "sign": lambda z: np.where(z == 0, -1.0, np.sign(z)),
    "larger": np.maximum,
    "branch": lambda z, a, b: np.where(z > 0, a, b),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "besselj": _special("jv"),
    "bessely": _special("yv"),
    "besseli": _special("iv"),
    "besselk": _special("kv"),
}


class Program:
    """An expression as a straight-line program, in which each common subexpression is computed once.

    Args:
        expr: The expression.
        atomic: If false, the `inputs` are u and the largest subexpressions without u, which the caller can compute once
            for all values of u. If true, they are the numbers and the symbols.
    """

    def __init__(self, expr: Expr, atomic: bool = False) -> None:
        self.expr = expr
        self.inputs: list[Expr] = []
        self._atomic = atomic
        self._steps: list[tuple[str, tuple[int, ...], tuple[int, ...]]] = []
        self._slots: dict[Expr, int] = {}
        self._result = self._slot(expr)
        self._parts = {slot: part for part, slot in self._slots.items()}
        # Dropping each value after its last use keeps the work in the cache.
        last_use = {slot: step for step, (_, operands, _) in enumerate(self._steps) for slot in operands}
        self._last_used = [{s for s in operands if last_use[s] == i} for i, (_, operands, _) in enumerate(self._steps)]

    def __len__(self) -> int:
        """Return the number of operations."""
        return len(self._steps)

    def run(self, arithmetic: Arithmetic, inputs: Sequence[Any], shared: dict[Expr, Any] | None = None) -> Any:
        """Evaluate the expression in an arithmetic, given a value for each of `self.inputs`.

        `shared` keeps the values of the subexpressions, for other programs that are run at the same values.
        """
        values = {-1 - index: value for index, value in enumerate(inputs)}
        for step, (name, operands, literals) in enumerate(self._steps):
            part = None if shared is None else self._parts.get(step)
            if shared is not None and part in shared:
                values[step] = shared[part]
            else:
                values[step] = arithmetic[name](*[values[slot] for slot in operands], *literals)
            if shared is not None and part is not None:
                shared[part] = values[step]
            for slot in self._last_used[step]:
                del values[slot]
        return values[self._result]

    def _slot(self, expr: Expr) -> int:
        """Return the index of the step that computes a subexpression, or -1 - i if that is the i-th input."""
        if expr not in self._slots:
            self._slots[expr] = self._compile(expr)
        return self._slots[expr]

    def _step(self, name: str, *operands: int, literals: tuple[int, ...] = ()) -> int:
        self._steps.append((name, operands, literals))
        return len(self._steps) - 1

    def _compile(self, expr: Expr) -> int:
        if expr.is_Atom or not (self._atomic or expr.has(Unknown)):
            self.inputs.append(expr)
            return -len(self.inputs)
        if expr.is_Add or expr.is_Mul:
            terms = [term for term in expr.args if self._atomic or term.has(Unknown)]
            if without_u := [term for term in expr.args if term not in terms]:
                terms.append(expr.func(*without_u))
            name = "add" if expr.is_Add else "multiply"
            return functools.reduce(lambda a, b: self._step(name, a, b), map(self._slot, terms))
        if expr.is_Pow and expr.exp.is_Integer:
            return self._step("whole_power", self._slot(expr.base), literals=(int(expr.exp),))
        return self._step("power" if expr.is_Pow else type(expr).__name__, *map(self._slot, expr.args))


@functools.lru_cache(_KEPT)
def of_symbols(expr: Expr) -> Program:
    """Return the program whose inputs are the symbols and numbers of an expression."""
    return Program(expr, atomic=True)


def evaluate(expr: Expr, values: Callable[[Expr], Values]) -> Values:
    """Evaluate an expression in floating point. `values` maps each symbol to a number or an array."""
    program = of_symbols(expr)
    with np.errstate(all="ignore"):
        return program.run(NUMBERS, [values(atom) if atom.is_Symbol else _number(atom) for atom in program.inputs])


def underflows(expr: Expr, value: Values, values: Callable[[Expr], Values]) -> bool:
    """Tell whether a coefficient is not zero, yet below the least normal double at every point.

    `value` is the coefficient `expr` as computed in double precision, and `values` maps its symbols to their values. A
    product is recomputed in long double, whose exponent has a wider range.
    """
    if not np.size(value) or np.max(abs(value)) >= TINY:
        return False
    if expr.is_Add:  # terms that cancel have lost nothing
        return any(underflows(term, evaluate(term, values), values) for term in expr.args)
    for base in (factor.as_base_exp()[0] for factor in sp.Mul.make_args(expr)):
        if base.is_Add and not np.any(cancelled := evaluate(base, values)):
            return underflows(base, cancelled, values)
    program = Program(expr, atomic=True)
    atoms = [np.longdouble(values(atom) if atom.is_Symbol else str(atom.evalf(20))) for atom in program.inputs]
    return bool(np.any(program.run(NUMBERS, atoms)))


def _number(atom: Expr) -> np.float64:
    return np.float64(np.nan if atom in (sp.zoo, sp.I) else float(atom))
