"""The result of `solve`: the solutions, and how complete their list is."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, overload

from dolfinx import fem

from .arrays import Array
from .errors import InputError

if TYPE_CHECKING:
    from .solving.refinement import Refined
    from .solving.report import Origin

CERTIFIED, WITHIN_RADIUS, UNCERTIFIED = "certified", "certified-within-radius", "uncertified"


@dataclass(frozen=True, eq=False)
class Solution:
    """One solution of the discrete problem."""

    u: fem.Function = field(repr=False)
    heights: Array
    """Its coefficients on the fiber's eigenfunctions, which have norm 1 in H^1."""
    morse_index: int
    """The number of negative eigenvalues of DF(u); 0 for a stable solution."""
    residual: float
    """|F(u) - g| / (|Laplace(u)| + |f(x, u)| + |g|), all in H^-1."""
    l2_norm: float
    min: float
    max: float
    """`min` and `max` are over the nodes."""
    degenerate: bool = False
    """Whether DF(u) is singular, to working accuracy. Its null directions do not count towards the index."""


@dataclass(frozen=True, eq=False)
class Region:
    """A box of heights that a certificate left undecided."""

    lower: Array
    upper: Array
    cause: str

    def __str__(self) -> str:
        return " x ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(self.lower, self.upper)) + f": {self.cause}"


@dataclass(frozen=True, eq=False, repr=False)
class Solutions(Sequence[Solution]):
    """The solutions, in order of L2 norm and then of heights."""

    solutions: tuple[Solution, ...]
    completeness: str
    """"certified", "certified-within-radius" or "uncertified"."""
    radius: float | None
    """The Euclidean norm of the heights up to which a certificate looked. If "certified", no solution lies beyond."""
    undecided: list[Region]
    notes: list[str]
    """What was shown and on what it rests, or why it was not."""
    V: fem.FunctionSpace
    dofs: int
    """The size of V, boundary included."""
    slopes: tuple[float, float]
    indices: list[int]
    eigenvalues: Array
    u_range: tuple[float, float] | None = None
    outside_range: int = 0
    """How many solutions of the cut-off problem were met that leave `u_range`."""
    work: dict[str, int] = field(default_factory=dict)
    """Counts of fiber points and preconditioner cycles."""
    problem: dict[str, Any] = field(default_factory=dict)
    """The equation as text, for the record."""
    _origin: "Origin | None" = None

    def __len__(self) -> int:
        return len(self.solutions)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | Sequence[Solution]:
        return self.solutions[index]

    def summary(self) -> dict[str, Any]:
        """Everything but the Functions, as plain data for JSON."""
        keys = "l2_norm", "min", "max", "morse_index", "residual", "degenerate"
        return {
            "dofs": self.dofs,
            "slopes": list(self.slopes),
            "indices": self.indices,
            "eigenvalues": self.eigenvalues.tolist(),
            "completeness": self.completeness,
            "radius": self.radius,
            "undecided": [
                {"lower": r.lower.tolist(), "upper": r.upper.tolist(), "cause": r.cause} for r in self.undecided
            ],
            "solutions": [{**{key: getattr(s, key) for key in keys}, "heights": s.heights.tolist()} for s in self],
            "u_range": self.u_range and list(self.u_range),
            "outside_range": self.outside_range,
            "notes": self.notes,
            "work": self.work,
        }

    def __repr__(self) -> str:
        count = {0: "No solution", 1: "1 solution"}.get(len(self), f"{len(self)} solutions")
        fiber = ", ".join(f"lambda_{i} = {value:.6g}" for i, value in zip(self.indices, self.eigenvalues))
        lines = [
            f"{count}{' found' * (self.completeness == UNCERTIFIED)}: {self.completeness}",
            f"{self.dofs} dofs, slopes [{self.slopes[0]:.6g}, {self.slopes[1]:.6g}], "
            f"holding {fiber or 'no eigenvalue'}",
        ]
        if self.solutions:
            lines += ["", f"{'':>3} {'index':>6} {'L2 norm':>12} {'min':>12} {'max':>12} {'residual':>9}  heights"]
        for number, s in enumerate(self, start=1):
            noise = 1e-7 * abs(s.heights).max(initial=0.0)
            heights = " ".join(f"{h * (abs(h) > noise) + 0.0:11.6g}" for h in s.heights[:4]) + " ..." * (
                len(s.heights) > 4
            )
            sizes = f"{s.l2_norm:12.6g} {s.min:12.6g} {s.max:12.6g}"
            row = f"{number:3} {s.morse_index:6} {sizes} {s.residual:9.1e}  {heights}"
            lines.append(row.rstrip() + "  (degenerate)" * s.degenerate)
        return "\n".join([*lines, "", *self.notes, *(f"Undecided: heights {region}." for region in self.undecided)])

    def save(self, folder: str | os.PathLike[str], *, pictures: bool = True) -> list[str]:
        """Write a JSON summary, the solutions and the pictures into the folder, and return the files' names."""
        from .io.results import save  # output stands above this module

        return save(self, folder, pictures)

    def check_refined(self) -> "list[Refined]":
        """Carry each solution to a finer mesh, to estimate its discretisation error or find that it vanishes."""
        from .solving.refinement import check_refined  # as above

        if self._origin is None:
            raise InputError("loaded solutions do not carry their equation: solve again to check them on a finer mesh")
        return check_refined(self, self._origin)
