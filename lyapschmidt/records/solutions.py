"""The solutions, and how complete their list is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
from dolfinx import fem

from ..support.arrays import Array
from ..support.errors import InputError
from . import html
from .connections import Connection, connection_rows
from .pde import PDECertificate
from .refined import Refined

CERTIFIED, WITHIN_RADIUS, UNCERTIFIED = "certified", "certified-within-radius", "uncertified"
#: The note by which an interrupted result is known, also when it has been saved.
INTERRUPTED = "The work was interrupted."
#: The table shows as 0 any height of a solution below this fraction of its largest.
_NOISE = 1e-7
#: A bound on df/du below this fraction of the distance between the bounds is a 0 that was rounded outwards, and is
#: shown as 0.
_ROUNDED_SLOPE = 1e-13
#: If the fiber has more eigenvalues than this, only the first and the last are shown.
_MOST_EIGENVALUES = 4
_HEADER = "", "Morse index", "min", "max", "L2 norm", "energy", "class", "error", "residual"
_ROW = "{:>3}  {:<14} {:>12} {:>12} {:>12} {:>12} {:>6} {:>8} {:>9}"


class Component(dict[str, float]):
    """The measures of one unknown of a system, both as a dictionary and as attributes."""

    @classmethod
    def of(cls, l2_norm: float, min: float, max: float) -> "Component":
        """Return the `Component` with these measures.

        :meta private:
        """
        return cls(l2_norm=l2_norm, min=min, max=max)

    @property
    def l2_norm(self) -> float:
        """The L2 norm of the unknown."""
        return self["l2_norm"]

    @property
    def min(self) -> float:
        """The least value of the unknown, as for `Solution.min`."""
        return self["min"]

    @property
    def max(self) -> float:
        """The greatest value of the unknown, as for `Solution.max`."""
        return self["max"]


@dataclass(frozen=True, eq=False)
class Solution:
    """A solution of the discrete problem."""

    u: fem.Function = field(repr=False)
    """The finite element function."""
    heights: Array
    """The coefficients of u on the fiber's eigenfunctions, which have norm 1 in H^1."""
    morse_index: int
    """The number of modes that grow under u_t = -(F(u) - g); 0 for a stable solution.

    With an energy, that is the number of negative eigenvalues of DF(u). A complex pair counts as two.
    """
    residual: float
    """The norm of F(u) - g, over the sum of the norms of Laplace(u), f and g. All are :math:`H^{-1}` norms."""
    l2_norm: float
    """The L2 norm of u."""
    min: float
    """The least nodal value of u. With a tolerance, it is sought between the nodes too."""
    max: float
    """The greatest nodal value of u. With a tolerance, it is sought between the nodes too."""
    degenerate: bool = False
    """Whether DF(u) is singular, to working accuracy. Its null directions do not count towards the index."""
    energy: float | None = None
    """The value of the functional whose critical points are the solutions.

    For the Laplacian it is the integral of ``grad(u)^2 / 2 - P(x, u) - g u``, where P is the primitive of f from u = 0,
    with f cut off outside ``u_range``. It is None without an energy, and in version 1 of the format.
    """
    symmetry_class: int | None = None
    """A number from 1, shared by the solutions that a symmetry of the problem maps to each other.

    It is None for a point of a branch, and in results that were saved in version 1 of the format.
    """
    error: float | None = None
    """The estimated L2 distance from the PDE's solution, over `l2_norm`. It is 0 for an exact zero.

    It is None for a point of a branch, after an interruption, and in results saved before version 5 of the format.
    """
    orbit_dimension: int = 0
    """The dimension of the family that a rotation or a periodic shift makes of the solution; 0 if it is isolated."""
    family: int | None = None
    """A number from 1, shared by the members of one such family. It is None for an isolated solution."""
    transverse_index: int | None = None
    """The Morse index across the family, which all its members share. It is None for an isolated solution."""
    components: dict[str, Component] = field(default_factory=dict)
    """In a system, `l2_norm`, `min` and `max` for each unknown by its name. Those above are over all the unknowns."""
    _modes: Callable[[fem.Function, int], tuple[Array, list[fem.Function]]] | None = field(
        default=None, repr=False, kw_only=True
    )

    def modes(self, count: int) -> tuple[Array, list[fem.Function]]:
        """Return the lowest eigenvalues of the linearisation DF(u), and their Functions, which have norm 1 in L2.

        The negative ones belong to the unstable modes, of which there are `morse_index`. Collective.

        Without an energy they may be complex, and are in order of their real parts. The two Functions of a complex pair
        are then the real and the imaginary part of the first one's mode.

        Args:
            count: The number of eigenpairs.

        Raises:
            InputError: If the solution was loaded from files, or its equation has changed since it was found.
        """
        if self._modes is None:
            raise InputError(
                "a solution that was loaded, or taken from a branch, does not carry its equation. Take it from solve, "
                "polish or solutions_at, or call eigenpairs(F, count, at=solution.u)"
            )
        return self._modes(self.u, count)

    def _repr_html_(self) -> str:
        return _html_table([self])


def _for_json(ends: Sequence[Any]) -> list[Any]:
    return [_for_json(end) if np.ndim(end) else end if np.isfinite(end) else None for end in ends]


def range_text(u_range: Sequence[Any], names: Sequence[str]) -> str:
    """Return a range as "[0, 1]", or a system's as "u in [0, 1], v in [0, 2]". One with no finite end is left out."""
    if not names:
        return f"[{u_range[0]:.12g}, {u_range[1]:.12g}]"
    return ", ".join(
        f"{name} in {range_text(ends, ())}" for name, ends in zip(names, u_range) if np.isfinite(ends).any()
    )


def _heights(s: Solution) -> str:
    shown = np.where(abs(s.heights) > _NOISE * abs(s.heights).max(initial=0.0), s.heights, 0.0)
    return " ".join(f"{height:12.6g}" for height in shown)


def _cells(number: int, s: Solution) -> list[str]:
    """Return a solution's row of the table."""
    remark = " (degenerate)" if s.degenerate else " (stable)" * (s.morse_index == 0)
    index = f"{s.transverse_index} (family)" if s.family else f"{s.morse_index}{remark}"
    values = ("" if value is None else f"{value:.6g}" for value in (s.min, s.max, s.l2_norm, s.energy))
    error = "" if s.error is None else f"{s.error:.0e}" if s.error else "0"
    return [str(number), index, *values, str(s.symmetry_class or ""), error, f"{s.residual:.1e}"]


def _rows(number: int, s: Solution) -> list[list[str]]:
    """Return a solution's row of the table, and in a system one more for each unknown."""
    measures = ((name, (f"{z[key]:.6g}" for key in ("min", "max", "l2_norm"))) for name, z in s.components.items())
    return [_cells(number, s), *(["", f"  {name}", *values, "", "", "", ""] for name, values in measures)]


def shortfall(errors: Sequence[float | None], tolerance: float | None) -> str:
    """Return the clause of a headline that says by how much some errors miss a tolerance, if they do."""
    worst = max(filter(None, errors), default=0.0)
    return f"; the errors reach {worst:.1e}, above the tolerance {tolerance:g}" if worst > (tolerance or np.inf) else ""


def once_for_each_family(solutions: Sequence[Solution]) -> list[tuple[int, Solution]]:
    """Return the isolated solutions and the first member of each family, with their numbers from 1."""
    families = [s.family for s in solutions]
    return [(i + 1, s) for i, s in enumerate(solutions) if s.family is None or families.index(s.family) == i]


def _html_table(solutions: Sequence[Solution]) -> str:
    return html.table(_HEADER, [row for number, s in once_for_each_family(solutions) for row in _rows(number, s)])


@dataclass(frozen=True, eq=False)
class Region:
    """A box of heights that a certificate left undecided."""

    lower: Array
    """The least value of each height in the box."""
    upper: Array
    """The greatest value of each height in the box."""
    cause: str
    """The reason, in words, why the box is undecided."""

    def __str__(self) -> str:
        return " x ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(self.lower, self.upper)) + f": {self.cause}"


@dataclass(frozen=True, eq=False, repr=False)
class SolutionsRecord(Sequence[Solution]):
    """The solutions, in order of L2 norm and then of heights."""

    solutions: tuple[Solution, ...]
    """The solutions as a tuple. The record can also be indexed and iterated itself."""
    completeness: str
    """The verdict, which is "certified", "certified-within-radius" or "uncertified"."""
    radius: float | None
    """A bound on the norm of the heights: of every solution if "certified", and else of those that the claim covers."""
    undecided: list[Region]
    """The boxes of heights that an attempt at a certificate left undecided."""
    notes: list[str]
    """Remarks on what was shown and on what it rests, or on why it was not shown."""
    V: fem.FunctionSpace
    """The function space of the solutions."""
    dofs: int
    """The dimension of V, boundary dofs included."""
    slopes: tuple[float, float]
    """The bounds on df/du. With a flux, or in a system, they and the `eigenvalues` are those of the scaled problem."""
    indices: list[int]
    """The positions in the spectrum, from 1, of the eigenvalues that df/du meets. They are not Morse indices."""
    eigenvalues: Array
    """The eigenvalues that df/du meets. The heights are coefficients on their eigenfunctions."""
    u_range: Any = None
    """The range (lo, hi) to which the solutions were restricted, if any. A system has a list, by unknown."""
    outside_range: int = 0
    """The number of solutions found that leave `u_range`, and so solve only the problem with f cut off there."""
    work: dict[str, int] = field(default_factory=dict)
    """Counts of fiber points and preconditioner cycles, without those for the errors."""
    problem: dict[str, Any] = field(default_factory=dict)
    """The equation as text, for the record."""
    max_index: int | None = None
    """The highest Morse index that was sought, if there was a limit."""
    whole_fiber: bool = True
    """False if df/du meets over 50 eigenvalues. The heights, `indices` and `eigenvalues` then cover only the lowest."""
    resolved: bool | None = None
    """False if the mesh is too coarse to trust the number of solutions, their indices or their first digit.

    It is None if that was not examined: after an interruption, for lack of memory, and in results that were saved
    before version 5 of the format.
    """
    tolerance: float | None = None
    """The error that the mesh was refined for, or None if it was left as it was given."""
    unknowns: list[str] = field(default_factory=list)
    """The names of a system's unknowns. The default is u0, u1, and so on. The list is empty for one unknown."""
    pde: PDECertificate | None = None
    """The certificate for the PDE itself, once `certify_pde` has been called."""
    refined: list[Refined] | None = None
    """The comparison of each solution with a finer mesh, once `check_refined` has been called."""
    orbits: list[Connection] | None = None
    """The result of `connections`, once that has been called.

    :meta private:
    """

    def __len__(self) -> int:
        return len(self.solutions)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | Sequence[Solution]:
        return self.solutions[index]

    @property
    def interrupted(self) -> bool:
        """Whether a signal stopped the work."""
        return INTERRUPTED in self.notes

    def _headline(self) -> str:
        """Return the number of solutions with all that qualifies it, so that the line is true when read alone."""
        line = {0: "No solution", 1: "1 solution"}.get(len(self), f"{len(self)} solutions")
        line += f" of Morse index up to {self.max_index}" * (self.max_index is not None)
        line += " found" * (self.completeness != CERTIFIED) + " before the interruption" * self.interrupted
        if self.u_range:
            line += f" {'with' if self.unknowns else 'within u_range'} {range_text(self.u_range, self.unknowns)}"
        line += f": {self.completeness}"
        if self.completeness == WITHIN_RADIUS:
            line += f" {self.radius:g}, and nothing is claimed for larger heights"
        line += f"; the search met {self.outside_range} outside that range" * bool(self.outside_range)
        if families := [s.family for s in self if s.family]:
            count = "1 family" if len(set(families)) == 1 else f"{len(set(families))} families"
            line += f"; {len(families)} of them stand{'s' * (len(families) == 1)} for {count} of the PDE"
        line += shortfall([s.error for s in self], self.tolerance)
        if self.resolved is False:
            cure = "see the notes below" if self.tolerance else "refine it, or give a tolerance (--tolerance 1e-3)"
            line += f"; the mesh is too coarse to trust this for the PDE: {cure}"
        return line

    def summary(self) -> dict[str, Any]:
        """Return the result, without the Functions, `V` and `problem`, as plain data for JSON."""
        keys = "l2_norm", "min", "max", "morse_index", "residual", "degenerate", "energy", "symmetry_class"
        more = "error", "orbit_dimension", "family", "transverse_index"
        undecided = [{"lower": r.lower.tolist(), "upper": r.upper.tolist(), "cause": r.cause} for r in self.undecided]
        return {
            "dofs": self.dofs,
            "slopes": _for_json(self.slopes),
            "indices": self.indices,
            "eigenvalues": self.eigenvalues.tolist(),
            "completeness": self.completeness,
            "radius": self.radius,
            "undecided": undecided,
            "solutions": [
                {key: getattr(s, key) for key in keys + more + ("components",) * bool(self.unknowns)}
                | {"heights": s.heights.tolist()}
                for s in self
            ],
            **({"unknowns": self.unknowns} if self.unknowns else {}),
            "resolved": self.resolved,
            "tolerance": self.tolerance,
            "u_range": self.u_range and _for_json(self.u_range),
            "outside_range": self.outside_range,
            "max_index": self.max_index,
            "whole_fiber": self.whole_fiber,
            "notes": self.notes,
            "work": self.work,
            **({"pde": self.pde.summary()} if self.pde else {}),
            **({} if self.refined is None else {"refined": [entry.summary() for entry in self.refined]}),
            **({} if self.orbits is None else {"connections": [one.summary() for one in self.orbits]}),
        }

    def _second_line(self) -> str:
        """Return the line with the size of the mesh, the bounds on df/du, and the eigenvalues between them."""
        listed = [f"lambda_{i} = {value:.6g}" for i, value in zip(self.indices, self.eigenvalues)]
        fiber = f"{listed[0]} to {listed[-1]}" if len(listed) > _MOST_EIGENVALUES else ", ".join(listed)
        width = np.nan_to_num(self.slopes[1] - self.slopes[0], posinf=0.0)
        a, b = (slope if abs(slope) > _ROUNDED_SLOPE * width else 0.0 for slope in self.slopes)
        degree = f" of degree {self.V.ufl_element().embedded_subdegree}" * bool(self.tolerance)
        if self.unknowns or "flux" in self.problem or "residual" in self.problem:
            return f"{self.dofs} dofs{degree}" + f"; the fiber has dimension {len(listed)}" * self.whole_fiber
        slopes = f"{self.dofs} dofs{degree}; df/du lies in [{a:.6g}, {b:.6g}]"
        if not self.whole_fiber:
            return f"{slopes}, which meets more eigenvalues than were computed: {fiber}"
        count = {0: "no eigenvalue", 1: "1 eigenvalue: "}.get(len(listed), f"{len(listed)} eigenvalues: ")
        return f"{slopes}, which meets {count}{fiber}"

    def _remarks(self) -> list[str]:
        undecided = (f"Undecided: heights {region}." for region in self.undecided)
        return [*self.notes, *undecided, *map(str, self.refined or ())]

    def _repr_html_(self) -> str:
        above = html.headline(self._headline()) + html.paragraphs(self._second_line())
        below = html.paragraphs(*self._remarks()) + (self.pde._repr_html_() if self.pde else "")
        header, *rows = connection_rows(self.orbits or ())
        return above + _html_table(self) + html.table(header, rows) * bool(rows) + below

    def table(self, *, heights: bool = False) -> str:
        """Return the text that `print` shows: the verdict, a row for each solution or family, and the notes.

        Args:
            heights: Whether to add each solution's heights to its row.
        """
        lines = [self._headline(), self._second_line()]
        if self.solutions:
            lines += ["", _ROW.format(*_HEADER) + f" {'heights':>12}" * heights]
            for number, s in once_for_each_family(self):
                first, *others = (_ROW.format(*row) for row in _rows(number, s))
                lines += [first + f" {_heights(s)}" * heights, *map(str.rstrip, others)]
        if self.orbits:
            lines += ["", *(f"{source:>4}  {targets}" for source, targets in connection_rows(self.orbits))]
        lines += ["", *self._remarks()]
        return "\n".join(lines + ["", str(self.pde)] * bool(self.pde))

    def __repr__(self) -> str:
        return self.table()
