"""Pictures of results, as Matplotlib Figures.

Each call is collective. Rank 0 gets the Figure, and the other ranks get None. A new Figure belongs to no window, and no
setting of Matplotlib's is changed: use its `savefig`, show it in a notebook, or pass axes of your own as `ax`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

from mpi4py import MPI

from .pictures import curves
from .pictures.insets import insets_of
from .pictures.measures import Choices, checked, measure
from .records.pde import PDESolution
from .records.solutions import Solution
from .results.diagram import Diagram, comm_of
from .results.phase import PhaseDiagram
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

__all__ = ["boxes", "diagram", "fiber", "landscape", "slopes", "solutions"]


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
    """Draw the solutions side by side, on a common scale.

    A solution that would look flat on that scale gets its own, and its title says so. A solution in a solid is shown by
    nested level surfaces, which are cut open. In a system, each unknown has its own panels and scale.

    Args:
        result: `Solutions`, one `Solution`, or a list of solutions in one function space.
        ax: Axes for each solution that is shown, with projection="3d" for a solid or a curved surface. In one
            dimension, a single pair of axes takes all the solutions. A system needs these for each unknown in turn.
            None makes a new Figure.
        overlay: In one dimension, draw all the solutions on one pair of axes.
        by_class: Show one solution of each symmetry class, with the class's size and energy. None does so if there are
            more than 8 solutions and some are in the same class.
        cmap: The colour map of the values, in two and three dimensions.
    """
    load_matplotlib()
    from matplotlib.axes import Axes

    from .pictures.gallery import draw_gallery, draw_overlay, entries_for

    listed = list(result) if isinstance(result, Iterable) else [result]
    if not all(isinstance(s, Solution | PDESolution) for s in listed):
        given = type(result).__name__
        raise InputError(f"plot.solutions takes the result of solve, or some of its solutions, not {given}")
    if not listed:
        raise InputError("there is no solution to draw")
    V = listed[0].u.function_space
    entries = entries_for(listed, by_class)
    if any(s.u.function_space != V for s in listed):
        raise InputError("solutions that are drawn together must lie in one function space")
    stored = Stored.gathered(V, [s.u for s in listed])
    together = overlay or (isinstance(ax, Axes) and len(entries) > 1)
    draw = draw_overlay if together else partial(draw_gallery, cmap=cmap)
    return _on_root(V.mesh.comm, lambda: draw(straight_grid(stored.cells, stored.element, stored.values), entries, ax))


def slopes(result: Solutions, ax: "Given" = None) -> "Figure | None":
    """Draw df/du against u, with the nearby eigenvalues as horizontal lines. If df/du depends on x, it is a band.

    Args:
        result: The result of `solve`. A result loaded from files cannot be drawn, since it does not hold f.
        ax: The axes to draw on. None makes a new Figure.
    """
    load_matplotlib()
    from .pictures.fibers import draw_slopes

    origin = origin_of(result, "draw the slopes")
    if not origin.walker.solver.F.is_plain:
        raise InputError("the slopes can be drawn only for one semilinear equation with linear boundary conditions")
    graph = curves.slope_graph(result, origin.walker, origin.scales)
    return _on_root(result.V.mesh.comm, lambda: draw_slopes(graph, ax))


def fiber(result: Solutions, ax: "Given" = None) -> "Figure | None":
    """Draw the image of the fiber under F, in heights. It meets g at each solution.

    For a fiber of dimension k = 1, this is the graph of the height of F(u) against the height of u. For k = 2, circles
    and rays of heights are shown beside their images.

    Args:
        result: The result of `solve`, with k = 1 or 2. A result loaded from files cannot be drawn.
        ax: The axes to draw on. For k = 2, two pairs of axes take the heights and their images, and a single pair takes
            the images alone. None makes a new Figure.
    """
    load_matplotlib()
    from .pictures.fibers import draw_fiber

    origin = origin_of(result, "draw the fiber")
    if not curves.can_draw_fiber(origin.walker):
        raise InputError(f"only a fiber of dimension 1 or 2 can be drawn, and this one has {origin.walker.dim}")
    image = curves.fiber_image(result, origin.walker, origin.scales)
    return _on_root(result.V.mesh.comm, lambda: draw_fiber(image, result, ax))


def boxes(result: Solutions, ax: "Given" = None) -> "Figure | None":
    """Draw the boxes with which the certificate covered the heights, coloured by what it showed in each.

    Args:
        result: The result of `solve`, with a certificate on a fiber of dimension 1 or 2. A result loaded from files
            cannot be drawn.
        ax: One pair of axes for the whole cover, or two, of which the second takes a close view of the solutions. None
            makes a new Figure.
    """
    load_matplotlib()
    from .pictures.boxes import draw_boxes

    if not (groups := origin_of(result, "draw the boxes").boxes):
        raise InputError("this result has no boxes: they come from a certificate, on a fiber of dimension 1 or 2")
    return _on_root(result.V.mesh.comm, lambda: draw_boxes(groups, result, ax))


def diagram(
    result: Diagram | PhaseDiagram, ax: "Given" = None, *, y: Choices = None, labels: bool = True, insets: int = 0
) -> "Figure | None":
    """Draw the branches against the parameter, solid where they are stable, with the special points.

    Of a diagram in two parameters, draw the curves, and the regions with their counts.

    Args:
        result: The result of `diagram`, `phase_diagram` or `load_diagram`.
        ax: Axes for each choice of y. None makes a new Figure.
        y: The quantity on the vertical axis, or a list with one for each panel: "l2_norm", "min", "max", "energy",
            "height_1" and the like, "heights" for their sum, or a function of a `Solution`, which all ranks call. An
            unknown T of a system has "l2_norm_T", "min_T" and "max_T". None is "l2_norm" beside "heights", or beside
            "max" if there are many heights or a family. On a single pair of axes it is "l2_norm" alone.
        labels: Whether to write the branches' numbers beside them, as in the printed table.
        insets: How many solutions to draw for each class of branches, in small pictures below a new Figure. Of a
            system they show the first unknown.
    """
    load_matplotlib()
    from matplotlib.axes import Axes

    from .pictures.bifurcations import draw_diagram

    if isinstance(result, PhaseDiagram):
        from .pictures.phases import draw_phase_diagram

        if y is not None or insets:
            raise InputError("y and insets are for a diagram in one parameter")
        return _on_root(comm_of(result), lambda: draw_phase_diagram(result, ax))
    if not isinstance(result, Diagram):
        raise InputError(f"plot.diagram takes the result of diagram or load_diagram, not {type(result).__name__}")
    if insets and ax is not None:
        raise InputError("insets need a Figure of their own. On your axes, use plot.solutions(branch.solution(i), ax)")
    choices = checked("l2_norm" if y is None and isinstance(ax, Axes) else y, result)
    measures, small = [measure(result, choice) for choice in choices], insets_of(result, insets)
    return _on_root(comm_of(result), lambda: draw_diagram(result, measures, ax, small, labels))


def landscape(
    result: Solutions, ax: "Given" = None, *, by: str = "index", by_class: bool | None = None
) -> "Figure | None":
    """Draw the graph of the `connections`, with a small picture of each solution and an arrow for each orbit.

    An orbit that passes over a Morse index is left out if others lead the same way in steps.

    Args:
        result: The result of `solve`, whose connections are followed now unless they have been.
        ax: The axes to draw on. None makes a new Figure.
        by: What the height shows: "index" or "energy".
        by_class: Show one solution of each symmetry class. None does so if there are more than 12 solutions.
    """
    load_matplotlib()
    from .pictures.landscapes import draw_landscape

    if not isinstance(result, Solutions) or not len(result):
        raise InputError("plot.landscape takes the result of solve, with at least one solution")
    if by not in ("index", "energy"):
        raise InputError(f'by must be "index" or "energy", not {by!r}')
    connections, stored = result.connections(), Stored.gathered(result.V, [s.u for s in result])
    grid = partial(straight_grid, stored.cells, stored.element, stored.values)
    return _on_root(result.V.mesh.comm, lambda: draw_landscape(grid(), result, connections, by, by_class, ax))
