"""Curves of special points in the plane of two parameters, and the regions between them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..support.arrays import Array
from . import html
from .solutions import INTERRUPTED

CUSP, DEGENERATE, DOUBLE, BOGDANOV_TAKENS = "cusp", "degenerate", "double", "bogdanov-takens"
RANGE, INFINITY = "range", "infinity"


@dataclass(frozen=True, eq=False)
class PhaseCurve:
    """A curve in the plane of the parameters, across which the number of solutions or their stability may change."""

    kind: str
    """A "fold", "branch" or "hopf". On one of the `limits`, a solution leaves the "range", or goes to "infinity"."""
    parameters: Array
    """The two parameters at each of its points, with the shape (points, 2)."""
    l2_norm: Array
    """At each point, the L2 norm of the solution that bifurcates or leaves."""
    multiplicity: int
    """The number of eigenvalues of DF(u) that vanish on it, or of pairs that oscillate."""
    frequency: Array | None = None
    """On a curve of Hopf points, the angular frequency at each point."""

    @property
    def points(self) -> list[dict[str, Any]]:
        """A dictionary of plain data for each point."""
        keys = "parameters", "l2_norm", *["frequency"] * (self.frequency is not None)
        return [dict(zip(keys, row)) for row in zip(*(getattr(self, key).tolist() for key in keys))]

    def summary(self) -> dict[str, Any]:
        """Return the curve as plain data for JSON."""
        return {"kind": self.kind, "multiplicity": self.multiplicity, "points": self.points}


@dataclass(frozen=True)
class PhasePoint:
    """A bifurcation of codimension two."""

    kind: str
    """At a "cusp", two folds merge. At a "degenerate" point, a curve of folds touches one of branch points, whose side
    branches there change their direction. At a "double" point, two bifurcations happen to one solution. At a
    "bogdanov-takens" point the frequency vanishes, and a curve of Hopf points ends."""
    parameters: tuple[float, float]
    """The two parameters."""
    l2_norm: float
    """The L2 norm of the solution."""

    def summary(self) -> dict[str, Any]:
        """Return the point as plain data for JSON."""
        return {"kind": self.kind, "parameters": list(self.parameters), "l2_norm": self.l2_norm}


@dataclass(frozen=True, eq=False)
class PhaseRegion:
    """A part of the plane between the curves."""

    parameters: tuple[float, float]
    """A point well inside the region."""
    count: int
    """The number of solutions there. A family that a rotation or a shift makes counts as one."""
    stable: int
    """The number of those solutions that have the Morse index 0."""
    boundary: list[Array] = field(repr=False)
    """The outline and then that of each hole, as closed polygons with a row for each corner."""

    def summary(self) -> dict[str, Any]:
        """Return the region as plain data for JSON."""
        plain = {"parameters": list(self.parameters), "count": self.count, "stable": self.stable}
        return plain | {"boundary": [ring.tolist() for ring in self.boundary]}


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


@dataclass(frozen=True, eq=False, repr=False)
class PhaseDiagramRecord:
    """A bifurcation diagram in two parameters. It is not certified."""

    names: tuple[str, str]
    """The names of the parameters."""
    ranges: tuple[tuple[float, float], tuple[float, float]]
    """The ends of the two parameters' ranges."""
    curves: list[PhaseCurve]
    """The curves of special points. Images under a symmetry lie on the same curve, which is listed once."""
    limits: list[PhaseCurve]
    """The curves on which a solution leaves `u_range`, or grows without bound. They bound the regions too."""
    special_points: list[PhasePoint]
    """The cusps, and the other points of codimension two."""
    regions: list[PhaseRegion]
    """The parts of the plane between all those curves, in order of their counts."""
    notes: list[str]
    """Remarks on what may be missing."""
    problem: dict[str, Any] = field(default_factory=dict)
    """The equation as text, for the record."""
    tolerance: float | None = None
    """The error that the mesh was refined for, or None if it was left as it was given."""
    max_index: int | None = None
    """The highest Morse index of the solutions that are counted, if there was a limit."""

    @property
    def interrupted(self) -> bool:
        """Whether a signal stopped the work."""
        return INTERRUPTED in self.notes

    def summary(self) -> dict[str, Any]:
        """Return the diagram, without its `problem`, as plain data for JSON."""
        lists = {
            key: [one.summary() for one in getattr(self, key)]
            for key in ("curves", "limits", "special_points", "regions")
        }
        plain = {"names": list(self.names), "ranges": [list(ends) for ends in self.ranges]}
        return plain | lists | {"tolerance": self.tolerance, "max_index": self.max_index, "notes": self.notes}

    def _headline(self) -> str:
        ranges = " and ".join(f"{name} from {lo:g} to {hi:g}" for name, (lo, hi) in zip(self.names, self.ranges))
        found = f"{_counted(len(self.curves), 'curve')} and {_counted(len(self.regions), 'region')}"
        found += f" of solutions of Morse index up to {self.max_index}" * (self.max_index is not None)
        return f"{found} for {ranges}{' before the interruption' * self.interrupted}: uncertified"

    def _tables(self) -> list[list[list[str]]]:
        """Return the tables that are not empty, each with its header first."""

        def pair(values: Array | tuple[float, float], digits: int) -> list[str]:
            return [f"{value:.{digits}g}" for value in np.ravel(values)]

        ends = [f"{word} {name}" for word in ("from", "to") for name in self.names]
        tables = [
            [["curve", *ends], *([z.kind, *pair(z.parameters[[0, -1]], 6)] for z in self.curves + self.limits)],
            [
                ["point", *self.names, "L2 norm"],
                *([z.kind, *pair(z.parameters, 8), f"{z.l2_norm:.6g}"] for z in self.special_points),
            ],
            [
                ["region", *(f"at {name}" for name in self.names), "solutions", "stable"],
                *(
                    [str(n), *pair(z.parameters, 6), str(z.count), str(z.stable)]
                    for n, z in enumerate(self.regions, start=1)
                ),
            ],
        ]
        return [table for table in tables if len(table) > 1]

    def _repr_html_(self) -> str:
        tables = "".join(html.table(header, rows) for header, *rows in self._tables())
        return html.headline(self._headline()) + tables + html.paragraphs(*self.notes)

    def __repr__(self) -> str:
        tables = []
        for table in self._tables():
            first = max(12, *(len(row[0]) for row in table))
            tables.append("\n".join(" ".join([row[0].rjust(first), *(z.rjust(12) for z in row[1:])]) for row in table))
        return "\n\n".join([self._headline(), *tables, "\n".join(self.notes)])
