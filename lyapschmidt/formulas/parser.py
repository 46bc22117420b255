"""A recursive-descent parser for the formulas of a problem file. A formula is data: it is parsed, never executed."""

import difflib
import math
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import ufl

from ..support.errors import NOT_FINITE, InputError
from .functions import FUNCTIONS, LISTED, Function
from .typography import RAISED_DOT, plain, spelt

type Value = float | ufl.core.expr.Expr

MAX_LENGTH = 2000
MAX_NESTING = 40

CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS = {
    "+": Function(operator.add, operator.add, 2),
    "-": Function(operator.sub, operator.sub, 2),
    "*": Function(operator.mul, operator.mul, 2),
    "/": Function(operator.truediv, operator.truediv, 2),
    "^": Function(math.pow, operator.pow, 2),
}
#: The functions that are taken over the whole domain. A formula's names hold them, each with a ( appended.
OVER_THE_DOMAIN = "integral", "mean"
_DERIVATIVES = (
    "In f and in the diffusion, write the first derivatives of an unknown u as u_x, u_y and u_z. The diffusion's term "
    "is implied, and a second derivative needs a further unknown. For u_x/x, as in a cylinder, take the weight x"
)
_TOKEN = re.compile(r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|\*\*|\S")
#: Ways to write a derivative, which get their own error: as a function, and as a name such as u_x, dudx or grad_u.
_DIFFERENTIAL = r"(?i:d|diff|deriv(ative)?|partial|grad(ient)?|nabla|div|curl|lap(lace|lacian)?|delta|d_?[xyz]{1,2})"
_DERIVATIVE = re.compile(
    r"u_?[xyzrt]{1,2}|u_?prime|d2?u(_?d[xyzrt]2?)?|(?i:grad|nabla|div|lap|laplace|laplacian|delta)_?u"
)


def suggestion(word: str, known: Collection[str]) -> str:
    """Return " Did you mean ...?" with the closest known word, or "" if none is close."""
    close = [name for name in known if name.lower() == word.lower()] or difflib.get_close_matches(word, known, 1)
    return f" Did you mean {close[0]}?" if close else ""


@dataclass(frozen=True)
class _Token:
    """A number, a name, a symbol, a unary sign or the end of the text, with its position."""

    kind: str
    text: str
    start: int


@dataclass(frozen=True)
class Formula:
    """A formula in postfix order. Each step is a token, with the number of operands that it takes."""

    text: str
    steps: tuple[tuple[_Token, int], ...]
    depth: int

    @property
    def names(self) -> list[str]:
        """The variables and parameters in the formula, once for each occurrence."""
        return [t.text for t, count in self.steps if t.kind == "name" and not count and t.text not in CONSTANTS]

    @property
    def integrates(self) -> bool:
        """Whether the formula holds an integral or a mean."""
        return any(token.kind == "integral" for token, _ in self.steps)

    def check_names(self, known: Collection[str], forbidden: Mapping[str, str]) -> None:
        """Refuse any name that is not known, with the reason from `forbidden` if it has one."""
        for token, count in self.steps:
            name = token.text
            if token.kind == "name" and not count and name not in CONSTANTS and name not in known:
                complaint = _unknown_name(name, self.text[token.start :], known)
                raise _error(self.text, token.start, forbidden.get(name, complaint))

    def value(self, names: Mapping[str, Any]) -> Value:
        """Evaluate the formula: to a float if all the names in it stand for floats, and else to a UFL expression."""
        stack: list[Value] = []
        for token, count in self.steps:
            operands = [stack.pop() for _ in range(count)][::-1]
            try:
                if token.kind == "number":
                    result = float(token.text)
                elif not count:
                    result = CONSTANTS[token.text] if token.text in CONSTANTS else names[token.text]
                elif token.kind == "integral":
                    result = names[f"{token.text}("](operands[0])
                elif token.kind == "sign":
                    result = -operands[0]
                else:
                    on_numbers, on_ufl, _ = (FUNCTIONS if token.kind == "name" else _OPERATORS)[token.text]
                    result = (on_numbers if all(isinstance(z, float) for z in operands) else on_ufl)(*operands)
                if isinstance(result, ufl.classes.ScalarValue | ufl.classes.Zero):  # UFL has folded it
                    result = float(result)
            except (ArithmeticError, ValueError, TypeError):
                result = math.nan
            if isinstance(result, float) and not math.isfinite(result):
                raise _error(self.text, token.start, f"this is not finite: {NOT_FINITE}")
            stack.append(result)
        return stack[0]


def _unknown_name(name: str, rest: str, known: Collection[str]) -> str:
    """Return the complaint about a name that is not known. `rest` is the formula's text from that name on."""
    if name in FUNCTIONS:
        return f"{name} needs its argument in parentheses, as in {name}(x)"
    usable = [*known, *CONSTANTS]
    is_product = any(name == a + b for a in usable for b in usable)
    hint = " Write a product with *." if is_product else suggestion(name, usable)
    # An unknown u shows itself among the names by its derivative u_x.
    subscripted = re.fullmatch(r"(\w+?)_[xyzrt]{1,2}|(\w+?)[xyz]{1,2}", name)
    of_an_unknown = subscripted and f"{subscripted[1] or subscripted[2]}_x" in known
    if _DERIVATIVE.fullmatch(name) or of_an_unknown or (name == "d" and re.match(r"d\s*/\s*d", rest)):
        return f"{name} looks like a derivative.{hint if is_product else ''} {_DERIVATIVES}"
    listed = ", ".join(z for z in usable if not (z[-2:] in ("_x", "_y", "_z") and z[:-2] in usable))
    complaint = f"unknown name {name}.{hint} The names here are {listed}; others go in [parameters]"
    if any(f"{z}_x" in known for z in known):
        complaint += f", and a further unknown needs a table [equation.{name}]"
    return complaint


def _error(text: str, position: int, complaint: str) -> InputError:
    """Make an error that shows an excerpt of the formula, with a caret under the position."""
    start = max(0, position - 50)
    excerpt = "".join(c if c.isprintable() else " " for c in text[start : position + 30])
    return InputError(f"{complaint}\n    {excerpt}\n    {' ' * (position - start)}^")


class _Parser:
    """A recursive-descent parser, which appends the formula to `steps` in postfix order.

    The grammar is: sum = product {+- product};  product = signed {*/ signed};  signed = {+-} atom [^ signed].
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.steps: list[tuple[_Token, int]] = []
        self._tokens = self._scan()
        self._next = next(self._tokens)
        self._depth = self.deepest = 0

    def _scan(self) -> Iterator[_Token]:
        for match in _TOKEN.finditer(self.text):
            word = spelt(match[0]) if match.lastgroup == "name" else match[0].replace("**", "^")
            yield _Token(match.lastgroup or "symbol", word, match.start())
        while True:
            yield _Token("end", "", len(self.text))

    def _take(self) -> _Token:
        token, self._next = self._next, next(self._tokens)
        return token

    def _fail(self, token: _Token, complaint: str) -> InputError:
        return _error(self.text, token.start, complaint)

    def whole(self) -> None:
        self._sum()
        if self._next.kind != "end":
            raise self._unexpected()

    def _unexpected(self, opened: _Token | None = None) -> InputError:
        """Make the error for a next token that cannot follow a complete operand. `opened` is a ( that is still open."""
        token = self._next
        if token.kind == "end" and opened:
            return self._fail(opened, "this ( is never closed: add a )")
        if token.text == ",":
            return self._fail(token, "a comma cannot stand here. For a decimal number use a point: 1.5, not 1,5")
        if token.text == ")":
            return self._fail(token, "this ) closes nothing: remove it, or add a (")
        raised = re.search(r"(\w+)\s*(\^|\*\*)\S+\Z", self.text[: token.start])
        if token.text == "(" and raised and raised[1] in FUNCTIONS:
            return self._fail(token, f"write a power as {raised[1]}(x)^2, and an inverse function as in asin(x)")
        if token.kind != "symbol" or token.text == "(":
            return self._fail(token, "an operator is missing here. Write a product with *, as in 2*u")
        return self._fail(token, _foreign(token.text))

    def _chain(self, operand: Callable[[], None], symbols: tuple[str, ...]) -> None:
        operand()
        while self._next.text in symbols:
            token = self._take()
            operand()
            self.steps.append((token, 2))

    def _sum(self) -> None:
        self._chain(lambda: self._chain(self._signed, ("*", "/")), ("+", "-"))

    def _signed(self) -> None:
        self._depth += 1
        self.deepest = max(self.deepest, self._depth)
        if self._depth > MAX_NESTING:
            raise self._fail(self._next, f"the formula is nested more than {MAX_NESTING} deep, which is the limit")
        if self._next.text in ("+", "-"):
            token = self._take()
            self._signed()
            if token.text == "-":
                self.steps.append((_Token("sign", "-", token.start), 1))
        else:
            self._atom()
            if self._next.text == "^":
                token = self._take()
                self._signed()
                self.steps.append((token, 2))
        self._depth -= 1

    def _close(self, opened: _Token) -> None:
        if self._next.text != ")":
            raise self._unexpected(opened)
        self._take()

    def _atom(self) -> None:
        token = self._take()
        if token.text == "(":
            self._sum()
            self._close(token)
        elif token.text in FUNCTIONS and self._next.text == "(":  # without the (, it may be a parameter's name
            self._call(token)
        elif token.text in OVER_THE_DOMAIN and self._next.text == "(":
            opened = self._take()
            self._sum()
            if self._next.text == "," and not self.text[self._next.start + 1 :][:1].isdigit():
                raise self._fail(self._next, f"{token.text} is taken over the whole domain, and has one argument")
            self._close(opened)
            self.steps.append((_Token("integral", token.text, token.start), 1))
        elif token.kind == "name" and self._next.text == "(" and token.text not in CONSTANTS:
            if re.fullmatch(_DIFFERENTIAL, token.text):
                product = f" For a product, write {token.text}*(...)." * (token.text.lower() in ("d", "delta"))
                raise self._fail(token, f"{token.text}(...) looks like a derivative.{product} {_DERIVATIVES}")
            hint = suggestion(token.text, [*FUNCTIONS, *OVER_THE_DOMAIN]) if len(token.text) > 2 else ""
            complaint = f"unknown function {token.text}.{hint} For a product, write {token.text}*(...)"
            raise self._fail(token, f"{complaint}. The functions are {', '.join(LISTED)}")
        elif token.text in FUNCTIONS and self._next.kind in ("name", "number"):
            raise self._fail(self._next, f"{token.text} needs its argument in parentheses, as in {token.text}(x)")
        elif token.kind in ("name", "number"):
            self.steps.append((token, 0))
        elif token.kind == "end" or token.text in ("*", "/", "^", ")", ","):
            raise self._fail(token, "a number, a name or a ( is missing here")
        else:
            raise self._fail(token, _foreign(token.text))

    def _call(self, function: _Token) -> None:
        name, opened = function.text, self._take()
        self._sum()
        count = 1
        while self._next.text == "," and (name in ("min", "max") or count < FUNCTIONS[name].arguments):
            self._take()
            self._sum()
            self.steps.append((function, 2))
            count += 1
        if count > 2 and (comma := re.search(r"(?<![\w.])\d+,\d", self.text[opened.start : self._next.start])):
            advice = "Write 1.5 for a number, or put a space after a comma between arguments"
            raise _error(self.text, opened.start + comma.end() - 2, f"is this a decimal comma? {advice}")
        self._close(opened)
        if FUNCTIONS[name].arguments == 1:
            self.steps.append((function, 1))
        elif count == 1:
            raise self._fail(function, f"{name} needs two arguments, as in {name}(u, 0)")


def _foreign(symbol: str) -> str:
    """Return the complaint about a symbol that the grammar does not have."""
    step = "for a kink, use min, max or abs, and for a step in x, heaviside"
    hints = {
        "<": step,
        ">": step,
        "|": "write abs(...)",
        "=": "give the right-hand side alone",
        ".": "write sin(x), with no module's name",
        RAISED_DOT: "between two whole numbers it may be a product or a decimal point, so write * or a point",
    }
    if symbol in "'′∇∂∆":
        return f"{symbol!r} looks like a derivative. {_DERIVATIVES}"
    hint = "use round parentheses" if symbol in "[]{}" else hints.get(symbol, "the operators are + - * / ^")
    return f"{symbol!r} has no meaning in a formula: {hint}"


def parse(text: str) -> Formula:
    """Parse a formula, or raise an error that points into it."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is too long: {len(text)} characters, and the limit is {MAX_LENGTH}")
    parser = _Parser(plain(text))
    parser.whole()
    return Formula(parser.text, tuple(parser.steps), parser.deepest)
