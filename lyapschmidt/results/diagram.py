"""The result of `diagram`."""

import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..pictures.measures import Choices, checked, measure
from ..records.diagram import DiagramRecord
from ..records.solutions import Solution
from ..storage import diagram as storage
from ..storage.saving import checked_format
from ..support.arguments import as_path
from ..support.errors import InputError
from ..support.parallel import warn_all
from ..support.startup import load_matplotlib

#: A value within this share of the range from a stored point's is that one.
_SAME_VALUE = 1e-12
_AT_SPECIAL = (
    "{} = {:.8g} is a {} point, where rounding decides how many solutions there are. "
    "The state there is the u of its entry in special_points."
)


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(DiagramRecord):
    """The solutions over a range of one parameter. It is not certified."""

    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF, kw_only=True)
    _solve_at: Callable[[float, list[Solution]], Sequence[Solution]] | None = field(default=None, kw_only=True)

    def solutions_at(self, value: float) -> Sequence[Solution]:
        """All the solutions at one value of the parameter, in order of L2 norm.

        They are the `Solutions` of `solve` there, which starts from the branches and may give a certificate. A loaded
        diagram has no equation, and gives only values at which each branch that passes has a point, as at the ends.
        """
        lo, hi = self.range
        if not isinstance(value, numbers.Real) or not lo <= float(value) <= hi:
            raise InputError(f"{self.name} must be a number in the diagram's range [{lo:g}, {hi:g}], not {value!r}")
        for special in self.special_points:
            if abs(special.parameter - value) <= _SAME_VALUE * (hi - lo):
                warn_all(self._comm, _AT_SPECIAL.format(self.name, value, special.kind))
                break
        nearby, exact = [], True
        for branch in self.branches:
            offsets = branch.parameter - value
            offsets[abs(offsets) <= _SAME_VALUE * (hi - lo)] = 0.0
            crossings = np.flatnonzero(offsets[:-1] * offsets[1:] < 0)
            hits = np.flatnonzero(offsets[: len(offsets) - branch.closed] == 0)
            nearby += map(
                branch.solution, [*hits, *(crossings + (abs(offsets[crossings + 1]) < abs(offsets[crossings])))]
            )
            exact &= not len(crossings)
        if self._solve_at is not None:
            return self._solve_at(float(value), nearby)
        if not exact or any(self._turns_past(value, special.parameter) for special in self.special_points):
            raise InputError(
                f"a loaded diagram does not carry its equation, and has no points at {self.name} = {value:g}. Take "
                "one nearby with branch.solution(i), and give it to polish, or to solve as a guess"
            )
        return sorted(nearby, key=lambda solution: solution.l2_norm)

    def _turns_past(self, value: float, special: float) -> bool:
        """Whether a value lies between a special point and the points nearest to that, where no step crosses it."""
        points = np.concatenate([branch.parameter for branch in self.branches])
        beyond = (points - special) * (value - special) > 0
        return value == special or bool(
            beyond.any() and abs(value - special) < abs(points[beyond] - special).min() * (1 - _SAME_VALUE)
        )

    def save(
        self, folder: str | os.PathLike[str], *, pictures: bool = True, format: str = "png", y: Choices = None
    ) -> list[str]:
        """Write the diagram as JSON and CSV, with its Functions and its picture, and return the files' names.

        Args:
            folder: It is made if need be.
            pictures: False leaves the picture out.
            format: That of the picture: "png", "pdf" or "svg".
            y: What is on its vertical axis, as for `plot.diagram`.
        """
        name = f"diagram.{checked_format(format)}"
        measures = [measure(self, choice) for choice in checked(y)]

        def draw(stage: Path) -> str:
            load_matplotlib()
            from ..pictures.bifurcations import draw_diagram  # Matplotlib is slow to import
            from ..pictures.style import write

            return write(draw_diagram(self, measures), stage / name)

        return storage.save(self, as_path(folder), self._comm, draw if pictures else None, format)


def comm_of(diagram: Diagram) -> MPI.Comm:
    """The ranks that share it."""
    return diagram._comm


def load_diagram(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Diagram:
    """The diagram that `Diagram.save` or --out wrote into the folder, on any number of ranks."""
    return Diagram(**vars(storage.load(as_path(folder), comm)), _comm=comm)
