"""Branches of solutions, with their folds, branch points and Hopf points."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from dolfinx import fem

from ..support.arrays import Array
from ..support.errors import InputError
from . import html
from .solutions import INTERRUPTED, Component, Solution, shortfall

COLUMNS = "parameter", "l2_norm", "min", "max", "morse_index", "residual"
#: What is recorded of each unknown of a system.
MEASURES = "l2_norm", "min", "max"
FOLD, BRANCH, HOPF = "fold", "branch", "hopf"
#: What each kind of special point is called in messages and legends.
KIND_NAMES = {FOLD: "fold", BRANCH: "branch point", HOPF: "Hopf point"}


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of solutions, as the parameter varies. Each array has an entry, or a row, for each point along it.

    The special points that it passes, or ends at, are among those points.
    """

    parameter: Array
    """The value of the parameter at each point."""
    heights: Array
    """The coefficients of u on the fiber's eigenfunctions, of shape (points, k)."""
    morse_index: Array
    """The number of growing modes at each point. A special point has the least of its neighbours'."""
    residual: Array
    """The relative residual at each point, as defined for a `Solution`."""
    l2_norm: Array
    """The L2 norm of u at each point."""
    min: Array
    """The least nodal value of u at each point."""
    max: Array
    """The greatest nodal value of u at each point."""
    closed: bool
    """Whether the branch returns to its start. Its last point is then its first."""
    energy: Array | None = None
    """The energy at each point, as defined for a `Solution`. It is None with no energy, or if saved in version 1."""
    functions: Sequence[fem.Function] | None = None
    """The Function u at each point. It is None in a diagram saved in version 1 of the format.

    If the parameter changes the shape, each gets a mesh of its own when you take it, which is collective.
    """
    symmetry_class: int | None = None
    """A number from 1, shared by the branches that a symmetry maps to each other. Before version 4 it is None."""
    orbit_dimension: int = 0
    """The dimension of the family that a rotation or a periodic shift makes of each solution; 0 if it is isolated."""
    components: dict[str, dict[str, Array]] = field(default_factory=dict)
    """In a system, the arrays "l2_norm", "min" and "max" of each unknown, by its name."""

    def solution(self, i: int) -> Solution:
        """Return the solution at one point of the branch, with its Function.

        Args:
            i: The index of the point, from 0, or from the end if negative. The solution is the one for `parameter[i]`.

        Raises:
            InputError: If there is no such point, or if the diagram was loaded without its Functions.
        """
        if self.functions is None:
            reason = "it was saved in version 1 of the format, or its diagram.npz is gone"
            raise InputError(f"this diagram has no Functions: {reason}. Compute it again")
        if not isinstance(i, numbers.Integral) or not -len(self.functions) <= int(i) < len(self.functions):
            raise InputError(f"this branch has {len(self.functions)} points, counted from 0, and none at {i!r}")
        floats: dict[str, Any] = {name: float(getattr(self, name)[i]) for name in ("residual", *MEASURES)}
        floats["energy"] = None if self.energy is None else float(self.energy[i])
        index = int(self.morse_index[i])
        return Solution(self.functions[i], self.heights[i], index, **floats, components=self._components_at(i))

    def _components_at(self, i: int) -> dict[str, Component]:
        return {name: Component({key: float(z[key][i]) for key in z}) for name, z in self.components.items()}

    def points(self) -> list[dict[str, Any]]:
        """Return a dictionary of plain data for each point, with its entries of the arrays."""
        keys = (*COLUMNS, "heights", *["energy"] * (self.energy is not None))
        points = [dict(zip(keys, row)) for row in zip(*(getattr(self, key).tolist() for key in keys))]
        return [z | {"components": self._components_at(i)} if self.components else z for i, z in enumerate(points)]

    def summary(self) -> dict[str, Any]:
        """Return everything but the Functions, as plain data for JSON."""
        more = {"symmetry_class": self.symmetry_class, "orbit_dimension": self.orbit_dimension}
        return {"closed": self.closed, **(more if self.symmetry_class else {}), "points": self.points()}

    def __repr__(self) -> str:
        values = f"the parameter between {self.parameter.min():.6g} and {self.parameter.max():.6g}"
        contents = f"L2 norm up to {self.l2_norm.max():.6g}, Morse index {_indices(self)}"
        return f"{_kind(self)} of {len(self.parameter)} points, with {values}, {contents}"


def _kind(branch: Branch) -> str:
    return ("closed loop" if branch.closed else "curve") + " (family)" * bool(branch.orbit_dimension)


def _indices(branch: Branch) -> str:
    return ", ".join(map(str, sorted(set(branch.morse_index.tolist()))))


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A solution at which the stability changes."""

    kind: str
    """At a "fold" or a "branch" point DF(u) is singular. At a "hopf" point, a mode that oscillates begins to grow."""
    parameter: float
    """The value of the parameter at the point."""
    heights: Array
    """The coefficients of u on the fiber's eigenfunctions."""
    l2_norm: float
    """The L2 norm of u."""
    u: fem.Function | None = field(default=None, repr=False)
    """The Function at the point. It is None in a diagram saved in version 1 of the format."""
    error: float | None = None
    """The estimated discretisation error of `parameter`, or None if there is no estimate.

    It is relative to the parameter's value, or to a tenth of the range if that is larger.
    """
    multiplicity: int | None = None
    """The number of eigenvalues that pass 0 there, or of pairs at a Hopf point. Before version 4 it is None."""
    symmetry_class: int | None = None
    """A number from 1, shared by the points that a symmetry maps to each other. Before version 4 it is None."""
    frequency: float | None = None
    """At a Hopf point, the angular frequency of the oscillation: its period is 2 pi over this."""

    def summary(self) -> dict[str, Any]:
        """Return everything but the Function, as plain data for JSON."""
        plain = {"kind": self.kind, "parameter": self.parameter, "l2_norm": self.l2_norm}
        optional = {key: getattr(self, key) for key in ("error", "multiplicity", "symmetry_class", "frequency")}
        return plain | {"heights": self.heights.tolist()} | {key: z for key, z in optional.items() if z is not None}


class OnMovedMeshes(Protocol):
    """Functions that share the cells of one mesh, and have each their own positions of its nodes."""

    @property
    def plain(self) -> Sequence[fem.Function]:
        """The Functions' values, on the one mesh."""

    @property
    def nodes(self) -> Sequence[Array]:
        """The coordinates of this rank's nodes for each."""


def by_class[Item: (Branch, SpecialPoint)](items: Sequence[Item]) -> list[list[int]]:
    """Return the positions of some branches or special points, in a list for each symmetry class."""
    classes: dict[int, list[int]] = {}
    for number, item in enumerate(items):
        classes.setdefault(item.symmetry_class or -1 - number, []).append(number)
    return list(classes.values())


def numbers_of(positions: list[int]) -> str:
    """Return the numbers, from 1, of the branches at some consecutive positions."""
    return f"{positions[0] + 1}" + f"-{positions[-1] + 1}" * (len(positions) > 1)


@dataclass(frozen=True, eq=False, repr=False)
class DiagramRecord:
    """A bifurcation diagram: the solutions over a range of one parameter. It is not certified."""

    branches: list[Branch]
    """The curves of solutions that were found."""
    special_points: list[SpecialPoint]
    """The special points, in order of the parameter. Images under a symmetry count as different points."""
    name: str
    """The name of the parameter."""
    range: tuple[float, float]
    """The ends of the parameter's range."""
    indices: list[int]
    """The eigenfunctions that the heights refer to, counted from 1."""
    thresholds: Array | None
    """The heights of g at which the number of solutions would change, if g were moved along the eigenfunction.

    They are computed with the parameter fixed at `thresholds_at`, and only if df/du meets exactly one eigenvalue.
    """
    thresholds_at: float
    """The value that the parameter had when the diagram was asked for."""
    notes: list[str]
    """Remarks on what may be missing, and on why branches end."""
    problem: dict[str, Any] = field(default_factory=dict)
    """The equation as text, for the record."""
    tolerance: float | None = None
    """The error that the mesh was refined for, or None if it was left as it was given."""
    max_index: int | None = None
    """The highest Morse index at which branches were followed, if there was a limit."""
    moved_points: OnMovedMeshes | None = None
    """If the parameter changes the shape: the special points' Functions on the one mesh.

    :meta private:
    """

    @property
    def interrupted(self) -> bool:
        """Whether a signal stopped the work."""
        return INTERRUPTED in self.notes

    def summary(self) -> dict[str, Any]:
        """Return the diagram, without its Functions and its `problem`, as plain data for JSON."""
        return {
            "parameter": self.name,
            "range": list(self.range),
            "indices": self.indices,
            "branches": [branch.summary() for branch in self.branches],
            "special_points": [point.summary() for point in self.special_points],
            "thresholds": None if self.thresholds is None else self.thresholds.tolist(),
            "thresholds_at": self.thresholds_at,
            **({"tolerance": self.tolerance} if self.tolerance else {}),
            **({} if self.max_index is None else {"max_index": self.max_index}),
            "notes": self.notes,
        }

    def _headline(self) -> str:
        count = {0: "No branch found", 1: "1 branch"}.get(len(self.branches), f"{len(self.branches)} branches")
        classes = len(by_class(self.branches))
        count += f" in {classes} symmetry class{'es' * (classes > 1)}" * (classes < len(self.branches))
        count += f" of Morse index up to {self.max_index}" * (self.max_index is not None)
        cut_short = " before the interruption" * self.interrupted
        line = f"{count} for {self.name} from {self.range[0]:g} to {self.range[1]:g}{cut_short}: uncertified"
        return line + shortfall([point.error for point in self.special_points], self.tolerance)

    def _remarks(self) -> list[str]:
        if self.thresholds is None or not len(self.thresholds) or self.problem.get("g") == "0":
            return self.notes
        heights = ", ".join(f"{height:.8g}" for height in self.thresholds)
        changes = (
            f"the number of solutions would change if the height of g, which is its coefficient on eigenfunction "
            f"{self.indices[0]}, passed {heights}"
        )
        return [*self.notes, f"With {self.name} held at {self.thresholds_at:g}, {changes}."]

    def _special_table(self) -> list[list[str]]:
        """Return the header, and a row for each class of special points. A column that says nothing is left out."""
        rows = [["kind", self.name, "L2 norm", "frequency", "error", "multiplicity", "images"]]
        for positions in by_class(self.special_points):
            s = self.special_points[positions[0]]
            error = "" if s.error is None else f"{s.error:.0e}"
            frequency = "" if s.frequency is None else f"{s.frequency:#.6g}"
            counts = str(s.multiplicity or 1), str(len(positions))
            rows.append([s.kind, f"{s.parameter:.8g}", f"{s.l2_norm:.6g}", frequency, error, *counts])
        shown = [i for i, column in enumerate(zip(*rows)) if i < 3 or set(column[1:]) - {"", "1"}]
        return [[row[i] for i in shown] for row in rows]

    def _repr_html_(self) -> str:
        header = "", "kind", f"least {self.name}", f"greatest {self.name}", "points", "greatest L2 norm", "index"
        firsts = [(numbers_of(positions), self.branches[positions[0]]) for positions in by_class(self.branches)]
        branches = [
            (numbers, _kind(b), min(b.parameter), max(b.parameter), len(b.parameter), max(b.l2_norm), _indices(b))
            for numbers, b in firsts
        ]
        columns, *special = self._special_table()
        tables = html.table(header, branches) + html.table(columns, special)
        return html.headline(self._headline()) + tables + html.paragraphs(*self._remarks())

    def __repr__(self) -> str:
        lines = [self._headline()]
        lines += [f"{numbers_of(positions):>7}  {self.branches[positions[0]]}" for positions in by_class(self.branches)]
        if self.special_points:
            table = self._special_table()
            widths = [8, 14, 12, *(max(len(title), 7) + 1 for title in table[0][3:])]
            lines += ["", *(" ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in table)]
        return "\n".join([*lines, "", *self._remarks()])
