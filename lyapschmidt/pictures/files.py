"""The pictures of a saved result."""

from collections.abc import Callable

from matplotlib.figure import Figure

from ..records.solutions import SolutionsRecord
from ..storage.saving import Picture, Stage
from . import gallery
from .style import write

_PER_PAGE = 30


def picture(name: str, draw: Callable[[], Figure]) -> Picture:
    """One that goes into one file."""
    return lambda stage: [write(draw(), stage.folder / name)]


def write_gallery(solutions: SolutionsRecord, format: str, stage: Stage) -> list[str]:
    """The solutions, on several pages if there are many."""
    entries, names = gallery.entries_for(solutions, None), []
    for page, first in enumerate(range(0, len(entries), _PER_PAGE), start=1):
        drawn = gallery.draw_gallery(stage.grid, entries[first : first + _PER_PAGE])
        names.append(write(drawn, stage.folder / f"solutions{f'-{page}' * (page > 1)}.{format}"))
    return names
