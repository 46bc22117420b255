"""What all the pictures share."""

from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure

from ..support.signals import pause

_INDEX_COLOURS = colormaps["tab10"].colors


def figure(width: float = 6.0, height: float = 4.2) -> Figure:
    """A figure that belongs to no window, and leaves pyplot's state alone."""
    return Figure(figsize=(width, height), layout="constrained")


def index_colour(index: int) -> tuple[float, float, float]:
    """The colour of a Morse index."""
    return _INDEX_COLOURS[index % len(_INDEX_COLOURS)]


def write(picture: Figure, path: Path) -> str:
    """Save at a resolution fit for print, and return the file's name."""
    pause()
    picture.savefig(path, dpi=200)
    return path.name
