"""The result of `solve`."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from mpi4py import MPI

from ..accuracy.refinement import Refined, check_refined
from ..certificate.boxes import Boxes
from ..certificate.verdict import Request
from ..fiber.scales import Scales
from ..fiber.walker import FiberWalker
from ..flat_map.functional import Source
from ..flat_map.map import FlatMap
from ..flat_map.state import State
from ..pde.certify import certify_pde
from ..records.pde import PDECertificate
from ..records.solutions import SolutionsRecord
from ..storage import solutions as storage
from ..storage.saving import Picture
from ..support.arguments import as_count
from ..support.errors import InputError
from ..support.parallel import anywhere
from ..support.progress import Monitor, Progress


@dataclass(frozen=True)
class Origin:
    """What a result was computed from, kept for its pictures and for the check on a finer mesh."""

    walker: FiberWalker
    state: State
    checksums: tuple[int, ...]
    """Those of g."""
    scales: Scales | None
    boxes: list[tuple[int, Boxes]]


@dataclass(frozen=True, eq=False, repr=False)
class Solutions(SolutionsRecord):
    """The solutions, in order of L2 norm and then of heights."""

    _origin: Origin | None = field(default=None, kw_only=True)

    def save(self, folder: str | os.PathLike[str], *, pictures: bool = True) -> list[str]:
        """Write a JSON summary, the solutions and the pictures into the folder, and return the files' names.

        An interrupted result never replaces another: it then goes into a folder `interrupted` inside this one.
        """
        return storage.save(self, Path(folder), self._pictures() if pictures else iter(()))

    def _pictures(self) -> Iterator[Picture]:
        """Each is computed by all ranks, when it is asked for, and drawn by one."""
        from ..plot import curves, gallery, pictures  # Matplotlib is slow to import

        if len(self):
            yield partial(gallery.draw_gallery, [s.morse_index for s in self])
        if (origin := self._origin) is None:
            return
        yield partial(pictures.draw_slopes, curves.slope_graph(self, origin.walker, origin.scales))
        if origin.scales and origin.walker.dim <= 2:
            yield partial(pictures.draw_fiber, curves.fiber_image(self, origin.walker, origin.scales), self)
        if origin.boxes:
            yield partial(pictures.draw_boxes, origin.boxes, self)

    def check_refined(self) -> list[Refined]:
        """Carry each solution to a finer mesh, to estimate its discretisation error or find that it vanishes."""
        return check_refined(self, *self._equation())

    def certify_pde(
        self, *, max_dofs: int | None = None, budget: int | None = None, progress: Progress | None = None
    ) -> PDECertificate:
        """Try to show how many solutions the PDE itself has, on a mesh that is refined as far as that takes.

        The answer is also kept as `pde`, and is saved with the rest, which goes on speaking of the user's mesh.

        Args:
            max_dofs: The size of the largest mesh to make.
            budget: The most fiber points on each mesh.
            progress: As for `solve`.
        """
        max_dofs = None if max_dofs is None else as_count(max_dofs, "max_dofs")
        request, (F, source) = Request.checked(True, None, budget), self._equation()
        certificate = certify_pde(F, source, max_dofs, request, Monitor(F.state().space.comm, progress))
        object.__setattr__(self, "pde", certificate)
        return certificate

    def _equation(self) -> tuple[FlatMap, Source]:
        if (origin := self._origin) is None:
            raise InputError("loaded solutions do not carry their equation: solve again to check them on a finer mesh")
        F, source = origin.walker.solver.F, origin.walker.source
        if anywhere(origin.state.space.comm, F.state() is not origin.state or source.checksums() != origin.checksums):
            raise InputError("a Constant or Function in the equation has changed since these solutions were found")
        return F, source


def load(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Solutions:
    """The solutions that `Solutions.save` or --out wrote into the folder, exactly, on any number of ranks."""
    return Solutions(**vars(storage.load(Path(folder), comm)))
