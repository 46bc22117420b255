"""Writing the pictures of a saved result to files."""

from collections.abc import Callable

from matplotlib.figure import Figure

from ..records.solutions import SolutionsRecord
from ..storage.saving import Picture, Stage
from . import gallery
from .landscapes import draw_landscape
from .style import write

_PER_PAGE = 30


def picture(name: str, draw: Callable[[], Figure]) -> Picture:
    """A `Picture` that calls `draw` and writes the Figure to one file of this name."""
    return lambda stage: [write(draw(), stage.folder / name)]


def write_landscape(solutions: SolutionsRecord, format: str, stage: Stage) -> list[str]:
    """Write the graph of the connections, and return the file's name."""
    return [write(draw_landscape(stage.grid, solutions, solutions.orbits or ()), stage.folder / f"landscape.{format}")]


def write_gallery(solutions: SolutionsRecord, format: str, stage: Stage) -> list[str]:
    """Write the gallery of the solutions, on several pages if there are many, and return the files' names."""
    entries = gallery.entries_for(solutions, None)
    names, per_page = [], max(_PER_PAGE // (len(solutions.unknowns) or 1), 1)
    for page, first in enumerate(range(0, len(entries), per_page), start=1):
        drawn = gallery.draw_gallery(stage.grid, entries[first : first + per_page])
        names.append(write(drawn, stage.folder / f"solutions{f'-{page}' * (page > 1)}.{format}"))
    return names
