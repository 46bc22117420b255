"""The result of `phase_diagram`."""

import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..records.phase import PhaseDiagramRecord
from ..records.solutions import Solution
from ..storage import phase as storage
from ..storage.saving import checked_format
from ..support.arguments import as_path
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.startup import load_matplotlib


@dataclass(frozen=True, eq=False, repr=False)
class PhaseDiagram(PhaseDiagramRecord):
    """A diagram in two parameters: its curves, and the number of solutions between them. It is not certified."""

    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF, kw_only=True)
    _solve_at: Callable[[Array, list[Solution]], Sequence[Solution]] | None = field(default=None, kw_only=True)

    def solutions_at(self, values: Sequence[float]) -> Sequence[Solution]:
        """Return the `Solutions` of `solve` at one point of the plane, such as a region's `parameters`.

        Args:
            values: The two parameters.

        Raises:
            InputError: If the diagram was loaded from files, and so does not carry its equation.
        """
        if np.shape(values) != (2,) or not all(isinstance(z, numbers.Real) and np.isfinite(z) for z in values):
            raise InputError(f"give two numbers, for {self.names[0]} and {self.names[1]}, and not {values!r}")
        if self._solve_at is None:
            raise InputError("a loaded diagram does not carry its equation. Solve at these values instead")
        return self._solve_at(np.array(values, dtype=float), [])

    def save(self, folder: str | os.PathLike[str], *, pictures: bool = True, format: str = "png") -> list[str]:
        """Write the diagram as JSON and CSV, with its picture, and return the files' names. `load_diagram` reads it.

        Args:
            folder: The folder to write into, which is created if it does not exist.
            pictures: Whether to draw the picture.
            format: The file format of the picture: "png", "pdf" or "svg".
        """
        name = f"diagram.{checked_format(format)}"

        def draw(stage: Path) -> str:
            load_matplotlib()
            from ..pictures.phases import draw_phase_diagram  # Matplotlib is slow to import
            from ..pictures.style import write

            return write(draw_phase_diagram(self), stage / name)

        return storage.save(self, as_path(folder), self._comm, draw if pictures else None, format)
