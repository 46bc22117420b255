"""The result of `solve`."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from mpi4py import MPI

from ..accuracy.refinement import check_refined
from ..certificate.boxes import Boxes
from ..fiber.scales import Scales
from ..fiber.walker import FiberWalker
from ..flat_map.state import State
from ..landscape.connections import MORE_EFFORT, Landscape
from ..pde.certify import certify_pde
from ..plan.engine import with_own_classes
from ..plan.request import Request
from ..records.connections import Connection
from ..records.pde import PDECertificate
from ..records.refined import Refined
from ..records.solutions import SolutionsRecord
from ..storage import solutions as storage
from ..storage.saving import Picture, checked_format
from ..support.arguments import as_count, as_path, as_positive
from ..support.errors import InputError
from ..support.parallel import anywhere, numerics, shared_errors, warn_all
from ..support.progress import Monitor, Progress
from ..support.signals import held
from ..support.startup import load_matplotlib


@dataclass(frozen=True)
class Origin:
    """The problem that a result was computed from, kept for its pictures and for the work on finer meshes."""

    walker: FiberWalker
    request: Request
    state: State
    checksums: tuple[int, ...]
    """The checksums of the Constants and Functions in g, which show whether it has changed since."""
    scales: Scales | None
    boxes: list[tuple[int, Boxes]]


@dataclass(frozen=True, eq=False, repr=False)
class Solutions(SolutionsRecord):
    """The solutions, in order of L2 norm and then of heights."""

    _origin: Origin | None = field(default=None, kw_only=True)

    def save(self, folder: str | os.PathLike[str], *, pictures: bool = True, format: str = "png") -> list[str]:
        """Write a JSON summary, the solutions and the pictures into a folder, and return the files' names.

        An interrupted result never replaces another: it then goes into a folder `interrupted` inside this one.

        Args:
            folder: The folder to write into, which is created if it does not exist.
            pictures: Whether to draw the pictures.
            format: The file format of the pictures: "png", "pdf" or "svg".
        """
        format = checked_format(format)
        return storage.save(self, as_path(folder), self._pictures(format) if pictures else iter(()), format)

    def _pictures(self, format: str) -> Iterator[Picture]:
        """Yield a drawing function for each picture. Advancing the iterator is collective, and one rank draws."""
        with shared_errors(self.V.mesh.comm):
            load_matplotlib()
            from ..pictures import boxes, curves, fibers, files  # Matplotlib is slow to import

        if len(self):
            yield partial(files.write_gallery, self, format)
        if self.orbits:
            yield partial(files.write_landscape, self, format)
        if (origin := self._origin) is None:
            return
        if origin.walker.solver.F.is_plain:
            graph = curves.slope_graph(self, origin.walker, origin.scales)
            yield files.picture(f"slopes.{format}", partial(fibers.draw_slopes, graph))
        if origin.scales and curves.can_draw_fiber(origin.walker):
            image = curves.fiber_image(self, origin.walker, origin.scales)
            yield files.picture(f"fiber.{format}", partial(fibers.draw_fiber, image, self))
        if origin.boxes:
            yield files.picture(f"boxes.{format}", partial(boxes.draw_boxes, origin.boxes, self))

    def check_refined(self) -> list[Refined]:
        """Solve again with every edge halved, to estimate each solution's discretisation error or see it vanish.

        Return a list with a `Refined` for each solution. It is also kept as `refined`, and is saved with the rest.
        """
        walker, request = self._problem()
        refined, notes = with_own_classes(partial(check_refined, self, walker, request), walker)
        object.__setattr__(self, "refined", refined)
        self.notes.extend(note for note in notes if note not in self.notes)
        for note in notes:
            warn_all(self.V.mesh.comm, note)
        return refined

    def certify_pde(
        self, *, max_dofs: int | None = None, budget: int | None = None, progress: Progress | None = None
    ) -> PDECertificate:
        """Try to show how many solutions the PDE itself has, on a mesh that is refined as far as that takes.

        Return a `PDECertificate`. It is also kept as `pde`, and is saved. The other members still describe your mesh.

        Args:
            max_dofs: The number of dofs of the largest mesh to make. The default depends on the dimension.
            budget: The most fiber points, or steps of tubes, on each mesh. The default is as for `certify=True`.
            progress: Called on rank 0 with the stage of the work, and the fraction done or None.
        """
        max_dofs = None if max_dofs is None else as_count(max_dofs, "max_dofs")
        walker, request = self._problem()
        request = replace(request, certify=True, radius=None, budget=budget, effort=1.0, max_index=None)
        monitor = Monitor(walker.split.space.comm, progress)
        certificate = with_own_classes(partial(certify_pde, walker, max_dofs, request, monitor), walker)
        object.__setattr__(self, "pde", certificate)
        return certificate

    def connections(self, *, effort: float | None = None, progress: Progress | None = None) -> list[Connection]:
        """Follow the orbits of the flow u_t = -(F(u) - g) between the solutions, and return a `Connection` for each.

        A saddle of index one has two, which may end at the same solution. One that leaves `u_range`, or ends at no
        listed solution, gets a note. From a higher index, one orbit is listed for each target that is found. The list
        is kept, and is printed and saved with the rest.

        Args:
            effort: A factor on the work for the higher indices. By default it is that of `solve`. If you give it, the
                orbits are followed anew.
            progress: Called on rank 0 with the stage of the work, and the fraction done or None.
        """
        if self.orbits is None or effort is not None:
            walker, request = self._problem("follow their connections")
            effort = request.effort if effort is None else as_positive(effort, "effort")
            with numerics(), held():
                landscape = Landscape(walker, self, effort, Monitor(walker.split.space.comm, progress))
                landscape.explore()
            object.__setattr__(self, "orbits", landscape.connections)
            self.notes[:] = dict.fromkeys([*(z for z in self.notes if not z.endswith(MORE_EFFORT)), *landscape.notes])
        assert self.orbits is not None
        return self.orbits

    def _problem(self, purpose: str = "check them on a finer mesh") -> tuple[FiberWalker, Request]:
        origin = origin_of(self, purpose)
        F, source = origin.walker.solver.F, origin.walker.source
        if anywhere(origin.state.space.comm, F.state() is not origin.state or source.checksums() != origin.checksums):
            raise InputError("a Constant or Function in the equation has changed since these solutions were found")
        return origin.walker, origin.request


def origin_of(result: Solutions, purpose: str) -> Origin:
    """Return a result's `Origin`, or raise an `InputError` that names the purpose for which it is needed."""
    if not isinstance(result, Solutions):
        raise InputError(f"it takes the result of solve to {purpose}, and not {type(result).__name__}")
    if result._origin is None:
        raise InputError(f"loaded solutions do not carry their equation: solve again to {purpose}")
    return result._origin


def load(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Solutions:
    """Read the solutions that `Solutions.save` or --out wrote. Their values are restored exactly.

    Args:
        folder: The folder that they were saved in.
        comm: The ranks to distribute them over. Their number need not be that which saved them.
    """
    return Solutions(**vars(storage.load(as_path(folder), comm)))
