"""Branches of solutions, with their folds and branch points."""

from dataclasses import dataclass, field
from typing import Any

from ..support.arrays import Array
from .solutions import INTERRUPTED

COLUMNS = "parameter", "l2_norm", "min", "max", "morse_index", "residual"


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of solutions. Each array has an entry, or a row, for each point along it."""

    parameter: Array
    heights: Array
    morse_index: Array
    residual: Array
    l2_norm: Array
    min: Array
    max: Array
    closed: bool
    """Whether it returns to its start. Its last point is then its first."""

    def points(self) -> list[dict[str, Any]]:
        """The same as plain data, point by point."""
        keys = (*COLUMNS, "heights")
        return [dict(zip(keys, row)) for row in zip(*(getattr(self, key).tolist() for key in keys))]

    def __repr__(self) -> str:
        indices = ", ".join(map(str, sorted(set(self.morse_index.tolist()))))
        return (
            f"{'closed' if self.closed else 'open'} branch "
            f"from {self.parameter.min():.6g} to {self.parameter.max():.6g}: "
            f"{len(self.parameter)} points, L2 norm up to {self.l2_norm.max():.6g}, Morse index {indices}"
        )


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A point at which DF(u) is singular."""

    kind: str
    """"fold" or "branch"."""
    parameter: float
    heights: Array
    l2_norm: float


@dataclass(frozen=True, eq=False, repr=False)
class DiagramRecord:
    """The solutions over a range of one parameter. It is not certified."""

    branches: list[Branch]
    special_points: list[SpecialPoint]
    """In order of the parameter. Mirror images under a symmetry are different points."""
    name: str
    range: tuple[float, float]
    indices: list[int]
    """The eigenfunctions that the heights refer to, counted from 1."""
    thresholds: Array | None
    """If the fiber is a curve at `thresholds_at`, the heights of g at which the number of solutions changes."""
    thresholds_at: float
    notes: list[str]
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

    def __repr__(self) -> str:
        count = {0: "No branch found", 1: "1 branch"}.get(len(self.branches), f"{len(self.branches)} branches")
        cut_short = " before the interruption" * self.interrupted
        lines = [f"{count} for {self.name} from {self.range[0]:g} to {self.range[1]:g}{cut_short}: uncertified"]
        lines += [f"{number:3}  {branch}" for number, branch in enumerate(self.branches, start=1)]
        if self.special_points:
            lines += ["", f"{'kind':>8} {self.name:>14} {'L2 norm':>12}"]
            lines += [f"{s.kind:>8} {s.parameter:14.8g} {s.l2_norm:12.6g}" for s in self.special_points]
        lines.append("")
        if self.thresholds is not None and len(self.thresholds):
            heights = ", ".join(f"{height:.8g}" for height in self.thresholds)
            lines.append(
                f"At {self.name} = {self.thresholds_at:g}, the number of solutions changes "
                f"where g has the height {heights}."
            )
        return "\n".join(lines + self.notes)
