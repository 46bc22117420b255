"""The result of `diagram`."""

import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..pictures.insets import insets_of
from ..pictures.measures import Choices, checked, measure
from ..records.diagram import DiagramRecord
from ..records.solutions import Solution
from ..storage import diagram as storage
from ..storage.saving import checked_format
from ..support.arguments import as_path
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import warn_all
from ..support.startup import load_matplotlib
from .phase import PhaseDiagram

#: Two values of the parameter count as equal if they differ by at most this fraction of the range.
_SAME_VALUE = 1e-12
_AT_SPECIAL = (
    "{} = {:.8g} is a {} point, where rounding decides how many solutions there are. "
    "The state there is the u of its entry in special_points."
)


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(DiagramRecord):
    """A bifurcation diagram: the branches of solutions over a range of one parameter. It is not certified."""

    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF, kw_only=True)
    _solve_at: Callable[[Array, list[Solution]], Sequence[Solution]] | None = field(default=None, kw_only=True)

    def solutions_at(self, value: float) -> Sequence[Solution]:
        """Return the solutions at one value of the parameter, in order of L2 norm.

        They are the `Solutions` of `solve` there, which starts from the branches and may give a certificate. A loaded
        diagram has no equation, so it accepts only values at which every branch that passes has a stored point, such as
        the ends of the range.

        Args:
            value: The value of the parameter, within `range`.

        Raises:
            InputError: If the value is outside the range, or a loaded diagram has no points there.
        """
        lo, hi = self.range
        if not isinstance(value, numbers.Real) or not lo <= float(value) <= hi:
            raise InputError(f"{self.name} must be a number in the diagram's range [{lo:g}, {hi:g}], not {value!r}")
        for special in self.special_points:
            if abs(special.parameter - value) <= _SAME_VALUE * (hi - lo):
                warn_all(self._comm, _AT_SPECIAL.format(self.name, value, special.kind))
                break
        nearby = []
        exact = True
        for branch in self.branches:
            offsets = branch.parameter - value
            offsets[abs(offsets) <= _SAME_VALUE * (hi - lo)] = 0.0
            crossings = np.flatnonzero(offsets[:-1] * offsets[1:] < 0)
            hits = np.flatnonzero(offsets[: len(offsets) - branch.closed] == 0)
            nearer_ends = crossings + (abs(offsets[crossings + 1]) < abs(offsets[crossings]))
            nearby += map(branch.solution, [*hits, *nearer_ends])
            exact &= not len(crossings)
        if self._solve_at is not None:
            return self._solve_at(np.array([float(value)]), nearby)
        if not exact or any(self._turns_past(value, special.parameter) for special in self.special_points):
            raise InputError(
                f"a loaded diagram does not carry its equation, and has no points at {self.name} = {value:g}. Take "
                "one nearby with branch.solution(i), and give it to polish, or to solve as a guess"
            )
        return sorted(nearby, key=lambda solution: solution.l2_norm)

    def _turns_past(self, value: float, special: float) -> bool:
        """Say whether a value lies between a special point and its nearest stored point, where no step crosses it."""
        points = np.concatenate([branch.parameter for branch in self.branches])
        gaps = abs(points - special)[(points - special) * (value - special) > 0]
        return value == special or bool(len(gaps) and abs(value - special) < gaps.min() * (1 - _SAME_VALUE))

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        pictures: bool = True,
        format: str = "png",
        y: Choices = None,
        insets: int = 0,
    ) -> list[str]:
        """Write the diagram as JSON and CSV, with its Functions and its picture, and return the files' names.

        Args:
            folder: The folder to write into, which is created if it does not exist.
            pictures: Whether to draw the picture.
            format: The file format of the picture: "png", "pdf" or "svg".
            y: The quantities on the picture's vertical axis, as for `plot.diagram`.
            insets: How many small pictures of solutions to draw for each class of branches.
        """
        name = f"diagram.{checked_format(format)}"
        measures = [measure(self, choice) for choice in checked(y, self)]
        small = insets_of(self, insets if pictures else 0)

        def draw(stage: Path) -> str:
            load_matplotlib()
            from ..pictures.bifurcations import draw_diagram  # Matplotlib is slow to import
            from ..pictures.style import write

            return write(draw_diagram(self, measures, insets=small), stage / name)

        return storage.save(self, as_path(folder), self._comm, draw if pictures else None, format)


def comm_of(diagram: Diagram | PhaseDiagram) -> MPI.Comm:
    """Return the communicator of the ranks that share a diagram."""
    return diagram._comm


def load_diagram(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Diagram | PhaseDiagram:
    """Read a diagram that `Diagram.save`, `PhaseDiagram.save` or --out wrote, in one parameter or in two.

    Args:
        folder: The folder that it was saved in.
        comm: The ranks to distribute its Functions over. Their number need not be that which saved it.
    """
    record = storage.load(as_path(folder), comm)
    return (Diagram if isinstance(record, DiagramRecord) else PhaseDiagram)(**vars(record), _comm=comm)
