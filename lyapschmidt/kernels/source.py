"""The C text of a kernel. It is made of fixed names and whole numbers, and holds no value and no text of the user's."""

import enum
import functools
from dataclasses import dataclass
from importlib import resources

from .processor import vector_function, vectors
from .tracing import FUNCTIONS, Step

#: A block of cells has about this many points.
_BLOCK = 400
_OPERATORS = {
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "negative": "-"},
    **{"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==", "not_equal": "!="},
    **{"bitwise_and": "&", "bitwise_or": "|", "invert": "~"},
}
#: Those that `loop.c` defines.
_HELPERS = {
    **{name: name for name in ("where", "as_number", "absolute", "maximum", "minimum")},
    **{"fmax": "known_maximum", "fmin": "known_minimum"},
}


class Kind(enum.Enum):
    """What an input is given by: its values on the dofs, its values at the points, or one number."""

    VECTOR, FIELD, NUMBER = range(3)


class Result(enum.Enum):
    """What is made of the outputs."""

    MOMENTS, VALUES, SUMS, GRAMS = range(4)


@dataclass(frozen=True)
class Shape:
    """All that a kernel's text depends on."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    kinds: tuple[Kind, ...]
    constants: int
    points: int
    nodes: int
    result: Result
    factors: int
    """How many of the first inputs the Gram matrices are made of."""

    @property
    def cells(self) -> int:
        """Those of a block."""
        return vectors().lanes * (1 + _BLOCK // (vectors().lanes * self.points))


def _expression(step: Step, kinds: tuple[Kind, ...], functions: list[int]) -> str:
    name, operands = step.name, [f"x{place}" for place in step.operands]
    if name == "input":
        return f"in[{step.operands[0]}].groups[{'0' if kinds[step.operands[0]] is Kind.NUMBER else 'g'}]"
    if name == "constant":
        return f"constants[{step.operands[0]}]"
    if name in _OPERATORS:
        text = " ".join([*operands[:-1], _OPERATORS[name], operands[-1]])
        return f"(truth)({text})" if step.is_truth else text
    if name in _HELPERS:
        return f"{_HELPERS[name]}({', '.join(operands)})"
    if (address := vector_function(FUNCTIONS[name], len(operands))) is None:
        return f"by_lanes_{len(operands)}({FUNCTIONS[name]}, {', '.join(operands)})"
    functions.append(address)
    # The name keeps kernels for different functions apart in the cache.
    kind = "unary" if len(operands) == 1 else "binary"
    return f"(({kind})functions[{len(functions) - 1}] /* {FUNCTIONS[name]} */)({', '.join(operands)})"


def _needed(shape: Shape) -> list[int]:
    """The steps that some output rests on. The compiler would keep every call of a function."""
    needed = set(shape.outputs)
    for place, step in reversed(list(enumerate(shape.steps))):
        if place in needed and step.name not in ("input", "constant"):
            needed.update(step.operands)
    return sorted(needed)


@functools.lru_cache(64)
def source(shape: Shape) -> tuple[str, tuple[int, ...]]:
    """The text, and the addresses of the vector functions that it calls."""
    macros = {
        "LANES": vectors().lanes,
        "CELLS": shape.cells,
        "POINTS": shape.points,
        "NODES": shape.nodes,
        "INPUTS": len(shape.kinds),
        "OUTPUTS": len(shape.outputs),
        "CONSTANTS": shape.constants,
        "FACTORS": shape.factors,
        "KINDS": ", ".join(kind.name for kind in shape.kinds),
        "RESULT": shape.result.name,
    }
    functions, body = list[int](), []
    for place in _needed(shape):
        step = shape.steps[place]
        body.append(
            f"const {'truth' if step.is_truth else 'vec'} x{place} = {_expression(step, shape.kinds, functions)};"
        )
    body += [f"out[{index}].groups[g] = x{place};" for index, place in enumerate(shape.outputs)]
    lines = [
        *(f"#define {name} {value}" for name, value in macros.items()),
        resources.files(__package__).joinpath("loop.c").read_text(),
        "EVALUATE { for (int g = 0; g < GROUPS; g++) {",
        *body,
        "} }\n",
    ]
    return "\n".join(lines), tuple(functions)
