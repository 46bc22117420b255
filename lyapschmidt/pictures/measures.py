"""What a diagram has on its vertical axis. This needs no Matplotlib, so a name can be checked before the work."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..records.diagram import Branch, DiagramRecord, SpecialPoint
from ..records.solutions import Solution
from ..support.arrays import Array
from ..support.errors import InputError

type Choice = str | Callable[[Solution], float]
type Choices = Choice | Sequence[Choice] | None

_LABELS = {"l2_norm": "$L^2$ norm of $u$", "min": r"$\min u$", "max": r"$\max u$", "energy": "energy"}
_HEIGHT = re.compile(r"height_([1-9]\d*)")
#: The second tells mirror images apart.
_USUAL = "l2_norm", "heights"


class Measure(NamedTuple):
    """A number for each point of each branch, and if it is known there, for each special point."""

    label: str
    values: list[Array]
    special: list[float] | None = None


def checked(choices: Choices) -> list[Choice]:
    """The choices as a list, or an error."""
    choices = _USUAL if choices is None else choices
    listed = list(choices) if isinstance(choices, Sequence) and not isinstance(choices, str) else [choices]
    if not listed:
        raise InputError("y must name at least one measure")
    for choice in listed:
        if not (callable(choice) or choice in (*_LABELS, "heights") or _HEIGHT.fullmatch(str(choice))):
            raise InputError(
                f"a diagram cannot show {choice!r}. Choose among {', '.join(_LABELS)}, heights (their sum), and "
                "height_1, height_2 and so on, or in Python give a function of a Solution"
            )
    return listed


def _of_heights(diagram: DiagramRecord, name: str) -> Measure:
    weights, label = np.ones(len(diagram.indices)), "sum of the heights of $u$"
    if name != "heights" or len(weights) == 1:
        index = int(match[1]) if (match := _HEIGHT.fullmatch(name)) else diagram.indices[0]
        if index not in diagram.indices:
            raise InputError(f"this diagram has no {name}: its heights are on the eigenfunctions {diagram.indices}")
        weights, label = 1.0 * np.equal(diagram.indices, index), rf"height of $u$ on $\varphi_{{{index}}}$"

    def of(item: Branch | SpecialPoint) -> Array:
        return item.heights @ weights

    return Measure(label, list(map(of, diagram.branches)), [float(of(point)) for point in diagram.special_points])


def measure(diagram: DiagramRecord, choice: Choice) -> Measure:
    """Take it along the branches. With a function of the user's, this is collective."""
    if callable(choice):
        values = [np.array([float(choice(b.solution(i))) for i in range(len(b.parameter))]) for b in diagram.branches]
        name = getattr(choice, "__name__", "")
        return Measure(name if name.isidentifier() else "", values)
    if choice not in _LABELS:
        return _of_heights(diagram, choice)
    if any(getattr(branch, choice) is None for branch in diagram.branches):
        raise InputError("this diagram was saved in version 1 of the format, which has no energies. Compute it again")
    special = [point.l2_norm for point in diagram.special_points] if choice == "l2_norm" else None
    return Measure(_LABELS[choice], [getattr(branch, choice) for branch in diagram.branches], special)
