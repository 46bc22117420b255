"""The result of `diagram`."""

import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from mpi4py import MPI

from ..records.diagram import DiagramRecord
from ..storage import diagram as storage


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(DiagramRecord):
    """The solutions over a range of one parameter. It is not certified."""

    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF, kw_only=True)

    def save(self, folder: str | os.PathLike[str], *, pictures: bool = True) -> list[str]:
        """Write the diagram as JSON, as CSV and as a picture into the folder, and return the files' names."""
        if not pictures:
            return storage.save(self, Path(folder), self._comm, None)
        from ..plot.bifurcations import draw_diagram  # Matplotlib is slow to import

        return storage.save(self, Path(folder), self._comm, partial(draw_diagram, self))
