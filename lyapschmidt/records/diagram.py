"""Branches of solutions, with their folds and branch points."""

import numbers
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem

from ..support.arrays import Array
from ..support.errors import InputError
from . import html
from .solutions import INTERRUPTED, Solution

COLUMNS = "parameter", "l2_norm", "min", "max", "morse_index", "residual"


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of solutions. Each array has an entry, or a row, for each point along it, as on a `Solution`."""

    parameter: Array
    heights: Array
    morse_index: Array
    residual: Array
    l2_norm: Array
    min: Array
    max: Array
    closed: bool
    """Whether it returns to its start. Its last point is then its first."""
    energy: Array | None = None
    functions: tuple[fem.Function, ...] | None = None
    """u at each point. This and `energy` are None in a diagram of version 1 of the format."""

    def solution(self, i: int) -> Solution:
        """The solution at the i-th point, from 0, with its Function. It is that for `parameter[i]`."""
        if self.functions is None or self.energy is None:
            raise InputError(
                "this diagram has no Functions: it was saved in version 1 of the format, or its diagram.npz is gone. "
                "Compute it again"
            )
        if not isinstance(i, numbers.Integral) or not -len(self.functions) <= int(i) < len(self.functions):
            raise InputError(f"this branch has {len(self.functions)} points, counted from 0, and none at {i!r}")
        sizes = (float(column[i]) for column in (self.residual, self.l2_norm, self.min, self.max))
        residual, l2_norm, least, greatest = sizes
        index, energy = int(self.morse_index[i]), float(self.energy[i])
        return Solution(self.functions[i], self.heights[i], index, residual, l2_norm, least, greatest, energy=energy)

    def points(self) -> list[dict[str, Any]]:
        """The same as plain data, point by point."""
        keys = (*COLUMNS, "heights", *["energy"] * (self.energy is not None))
        return [dict(zip(keys, row)) for row in zip(*(getattr(self, key).tolist() for key in keys))]

    def __repr__(self) -> str:
        return (
            f"{'closed' if self.closed else 'open'} branch "
            f"from {self.parameter.min():.6g} to {self.parameter.max():.6g}: "
            f"{len(self.parameter)} points, L2 norm up to {self.l2_norm.max():.6g}, Morse index {_indices(self)}"
        )


def _indices(branch: Branch) -> str:
    return ", ".join(map(str, sorted(set(branch.morse_index.tolist()))))


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A point at which DF(u) is singular."""

    kind: str
    """"fold" or "branch"."""
    parameter: float
    heights: Array
    l2_norm: float
    u: fem.Function | None = field(default=None, repr=False)
    """The state there. It is interpolated along the branch, and so less exact than a `Solution`. None in version 1."""


@dataclass(frozen=True, eq=False, repr=False)
class DiagramRecord:
    """The solutions over a range of one parameter. It is not certified."""

    branches: list[Branch]
    special_points: list[SpecialPoint]
    """In order of the parameter. Mirror images under a symmetry are different points."""
    name: str
    """That of the parameter."""
    range: tuple[float, float]
    indices: list[int]
    """The eigenfunctions that the heights refer to, counted from 1."""
    thresholds: Array | None
    """If the fiber is a curve at `thresholds_at`, the heights of g at which the number of solutions changes."""
    thresholds_at: float
    """The value that the parameter had when the diagram was asked for."""
    notes: list[str]
    """What may be missing, and why branches end."""
    problem: dict[str, Any] = field(default_factory=dict)
    """The equation as text, for the record."""

    @property
    def interrupted(self) -> bool:
        """Whether a signal stopped the work."""
        return INTERRUPTED in self.notes

    def summary(self) -> dict[str, Any]:
        """Everything as plain data for JSON."""
        return {
            "parameter": self.name,
            "range": list(self.range),
            "indices": self.indices,
            "branches": [{"closed": branch.closed, "points": branch.points()} for branch in self.branches],
            "special_points": [
                {"kind": s.kind, "parameter": s.parameter, "l2_norm": s.l2_norm, "heights": s.heights.tolist()}
                for s in self.special_points
            ],
            "thresholds": None if self.thresholds is None else self.thresholds.tolist(),
            "thresholds_at": self.thresholds_at,
            "notes": self.notes,
        }

    def _headline(self) -> str:
        count = {0: "No branch found", 1: "1 branch"}.get(len(self.branches), f"{len(self.branches)} branches")
        cut_short = " before the interruption" * self.interrupted
        return f"{count} for {self.name} from {self.range[0]:g} to {self.range[1]:g}{cut_short}: uncertified"

    def _remarks(self) -> list[str]:
        if self.thresholds is None or not len(self.thresholds):
            return self.notes
        heights = ", ".join(f"{height:.8g}" for height in self.thresholds)
        changes = f"the number of solutions changes where g has the height {heights}"
        return [f"At {self.name} = {self.thresholds_at:g}, {changes}.", *self.notes]

    def _repr_html_(self) -> str:
        header = "branch", "", f"least {self.name}", f"greatest {self.name}", "points", "greatest L2 norm", "index"
        branches = [
            (
                number,
                "closed" if b.closed else "open",
                min(b.parameter),
                max(b.parameter),
                len(b.parameter),
                max(b.l2_norm),
                _indices(b),
            )
            for number, b in enumerate(self.branches, start=1)
        ]
        special = [(s.kind, f"{s.parameter:.8g}", s.l2_norm) for s in self.special_points]
        tables = html.table(header, branches) + html.table(["kind", self.name, "L2 norm"], special)
        return html.headline(self._headline()) + tables + html.paragraphs(*self._remarks())

    def __repr__(self) -> str:
        lines = [self._headline()]
        lines += [f"{number:3}  {branch}" for number, branch in enumerate(self.branches, start=1)]
        if self.special_points:
            lines += ["", f"{'kind':>8} {self.name:>14} {'L2 norm':>12}"]
            lines += [f"{s.kind:>8} {s.parameter:14.8g} {s.l2_norm:12.6g}" for s in self.special_points]
        return "\n".join([*lines, "", *self._remarks()])
