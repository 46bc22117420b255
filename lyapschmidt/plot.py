"""Pictures of results, as Matplotlib Figures.

Each call is collective. Rank 0 gets the Figure, and the other ranks get None. A new Figure belongs to no window, and no
setting of Matplotlib's is changed: use its `savefig`, show it in a notebook, or pass axes of your own as `ax`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

from mpi4py import MPI

from .pictures import curves
from .pictures.measures import Choices, checked, measure
from .records.pde import PDESolution
from .records.solutions import Solution
from .results.diagram import Diagram, comm_of
from .results.solutions import Solutions, origin_of
from .storage.functions import Stored
from .storage.vtu import straight_grid
from .support.errors import InputError
from .support.parallel import shared_errors
from .support.startup import load_matplotlib

if TYPE_CHECKING:  # Matplotlib is slow to import, so each function imports what it draws with
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from .pictures.style import Given

__all__ = ["boxes", "diagram", "fiber", "slopes", "solutions"]


def _on_root(comm: MPI.Comm, draw: Callable[[], "Figure"]) -> "Figure | None":
    with shared_errors(comm):
        return draw() if comm.rank == 0 else None


def solutions(
    result: Solution | Iterable[Solution | PDESolution],
    ax: "Given" = None,
    *,
    overlay: bool = False,
    by_class: bool | None = None,
    cmap: "str | Colormap | None" = None,
) -> "Figure | None":
    """The solutions side by side, on one scale. One that this would show as flat has its own, and says so.

    A solid is shown by level surfaces, which are cut open.

    Args:
        result: `Solutions`, one `Solution`, or a list of them on one space.
        ax: Axes for each solution that is shown, with projection="3d" for a solid or a curved surface. In one
            dimension, a single pair takes them all.
        overlay: In one dimension, draw them all on one pair of axes.
        by_class: Show one of each symmetry class, with its size and energy. None does so if there are more than 8.
        cmap: The colours of the values, in two and three dimensions.
    """
    load_matplotlib()
    from matplotlib.axes import Axes

    from .pictures.gallery import draw_gallery, draw_overlay, entries_for

    listed = list(result) if isinstance(result, Iterable) else [result]
    if not all(isinstance(s, Solution | PDESolution) for s in listed):
        raise InputError(
            f"plot.solutions takes the result of solve, or some of its solutions, not {type(result).__name__}"
        )
    if not listed:
        raise InputError("there is no solution to draw")
    V, entries = listed[0].u.function_space, entries_for(listed, by_class)
    if any(s.u.function_space != V for s in listed):
        raise InputError("solutions that are drawn together must lie in one function space")
    stored = Stored.gathered(V, [s.u for s in listed])
    together = overlay or (isinstance(ax, Axes) and len(entries) > 1)
    draw = draw_overlay if together else partial(draw_gallery, cmap=cmap)
    return _on_root(V.mesh.comm, lambda: draw(straight_grid(stored.cells, stored.element, stored.values), entries, ax))


def slopes(result: Solutions, ax: "Given" = None) -> "Figure | None":
    """df/du against u, with the eigenvalues nearby. It needs a result that was not loaded."""
    load_matplotlib()
    from .pictures.fibers import draw_slopes

    origin = origin_of(result, "draw the slopes")
    graph = curves.slope_graph(result, origin.walker, origin.scales)
    return _on_root(result.V.mesh.comm, lambda: draw_slopes(graph, ax))


def fiber(result: Solutions, ax: "Given" = None) -> "Figure | None":
    """The image of the fiber under F, which meets g at each solution. It needs a result that was not loaded.

    For k = 1 it is a curve. For k = 2, circles and rays of heights are shown beside their images, and a single pair of
    axes takes the images.
    """
    load_matplotlib()
    from .pictures.fibers import draw_fiber

    origin = origin_of(result, "draw the fiber")
    if not curves.can_draw_fiber(origin.walker):
        raise InputError(f"only a fiber of dimension 1 or 2 can be drawn, and this one has {origin.walker.dim}")
    image = curves.fiber_image(result, origin.walker, origin.scales)
    return _on_root(result.V.mesh.comm, lambda: draw_fiber(image, result, ax))


def boxes(result: Solutions, ax: "Given" = None) -> "Figure | None":
    """How the certificate covered the heights, for k = 1 or 2. A second pair of axes takes a close view."""
    load_matplotlib()
    from .pictures.boxes import draw_boxes

    if not (groups := origin_of(result, "draw the boxes").boxes):
        raise InputError("this result has no boxes: they come from a certificate, on a fiber of dimension 1 or 2")
    return _on_root(result.V.mesh.comm, lambda: draw_boxes(groups, result, ax))


def diagram(result: Diagram, ax: "Given" = None, *, y: Choices = None) -> "Figure | None":
    """The branches against the parameter, solid where they are stable, with the folds and branch points.

    Args:
        result: What `diagram` or `load_diagram` gave.
        ax: Axes for each choice of y.
        y: What is on the vertical axis, or a list with one for each panel: "l2_norm", "min", "max", "energy",
            "height_1" and the like, "heights" for their sum, or a function of a `Solution`, which all ranks call.
            None is "l2_norm" beside "heights", or on a single pair of axes the first alone.
    """
    load_matplotlib()
    from matplotlib.axes import Axes

    from .pictures.bifurcations import draw_diagram

    if not isinstance(result, Diagram):
        raise InputError(f"plot.diagram takes the result of diagram or load_diagram, not {type(result).__name__}")
    choices = checked("l2_norm" if y is None and isinstance(ax, Axes) else y)
    measures = [measure(result, choice) for choice in choices]
    return _on_root(comm_of(result), lambda: draw_diagram(result, measures, ax))
