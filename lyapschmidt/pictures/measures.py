"""The quantities on the vertical axis of a diagram. Their names can be checked early, without importing Matplotlib."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..records.diagram import DiagramRecord
from ..records.solutions import Solution
from ..support.arrays import Array
from ..support.errors import InputError
from .labels import as_label

type Choice = str | Callable[[Solution], float]
type Choices = Choice | Sequence[Choice] | None

_LABELS = {"l2_norm": "$L^2$ norm of $u$", "min": r"$\min u$", "max": r"$\max u$", "energy": "energy"}
_HEIGHT = re.compile(r"height_[1-9]\d*")
_OF_AN_UNKNOWN = re.compile(r"(l2_norm|min|max)_(\w+)")
#: The sum of the heights is shown by default for no more of them than this.
_FEW_HEIGHTS = 3


class Measure(NamedTuple):
    """A quantity's axis label, its values along each branch, and its values at the special points, if known."""

    label: str
    values: list[Array]
    special: list[float] | None = None


def _default(diagram: DiagramRecord | None) -> list[Choice]:
    """Return the default panels. The sum of a few heights separates mirror branches, but is arbitrary on a family."""
    if names := [name for branch in diagram.branches[:1] for name in branch.components] if diagram else []:
        return [f"l2_norm_{names[0]}", f"max_{names[-1]}"]
    if diagram and (len(diagram.indices) > _FEW_HEIGHTS or any(z.orbit_dimension for z in diagram.branches)):
        return ["l2_norm", "max"]
    return ["l2_norm", "heights"]


def checked(choices: Choices, diagram: DiagramRecord | None = None) -> list[Choice]:
    """The argument `y` as a list of choices, with the default for None. Raises an `InputError` for an unknown name."""
    choices = _default(diagram) if choices is None else choices
    listed = list(choices) if isinstance(choices, Sequence) and not isinstance(choices, str) else [choices]
    if not listed:
        raise InputError("y must name at least one measure")
    for choice in listed:
        matches = _HEIGHT.fullmatch(str(choice)) or _OF_AN_UNKNOWN.fullmatch(str(choice))
        if not (callable(choice) or choice in (*_LABELS, "heights") or matches):
            raise InputError(
                f"a diagram cannot show {choice!r}. Choose among {', '.join(_LABELS)}, heights (their sum), "
                "height_1 and so on, and for an unknown T of a system max_T and the like, or in Python "
                "give a function of a Solution"
            )
    return listed


def _of_heights(diagram: DiagramRecord, name: str) -> Measure:
    """The measure "heights", which is the sum of all the heights, or "height_i", the height on eigenfunction i."""
    weights = np.ones(len(diagram.indices))
    label = "sum of the heights of $u$"
    if name != "heights" or len(weights) == 1:
        index = diagram.indices[0] if name == "heights" else int(name.removeprefix("height_"))
        if index not in diagram.indices:
            raise InputError(f"this diagram has no {name}: its heights are on the eigenfunctions {diagram.indices}")
        weights = 1.0 * np.equal(diagram.indices, index)
        label = rf"height of $u$ on $\varphi_{{{index}}}$"
    special = [float(point.heights @ weights) for point in diagram.special_points]
    return Measure(label, [branch.heights @ weights for branch in diagram.branches], special)


def measure(diagram: DiagramRecord, choice: Choice) -> Measure:
    """Evaluate a choice from `checked` along the branches. If the choice is a user's function, this is collective."""
    if callable(choice):
        values = [np.array([float(choice(b.solution(i))) for i in range(len(b.parameter))]) for b in diagram.branches]
        name = getattr(choice, "__name__", "")
        return Measure(name if name.isidentifier() else "", values)
    if match := _OF_AN_UNKNOWN.fullmatch(choice):
        key, name = match.groups()
        if any(name not in branch.components for branch in diagram.branches):
            raise InputError(f"this diagram has no {choice}: it is not that of a system with an unknown {name}")
        label = f"{'$L^2$ norm of' if key == 'l2_norm' else key} {as_label(name)}"
        return Measure(label, [branch.components[name][key] for branch in diagram.branches])
    if choice not in _LABELS:
        return _of_heights(diagram, choice)
    if any(getattr(branch, choice) is None for branch in diagram.branches):
        raise InputError("this diagram has no energies: its problem has none, or it was saved in version 1")
    special = [point.l2_norm for point in diagram.special_points] if choice == "l2_norm" else None
    return Measure(_LABELS[choice], [getattr(branch, choice) for branch in diagram.branches], special)
