"""What all the pictures share."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support.errors import InputError
from ..support.signals import pause

type Given = Axes | Sequence[Axes] | None
"""The user's axes, if any."""

#: Dots to the inch: in a file, for print; and in a notebook.
_PRINT, _SCREEN = 200, 100
#: TrueType, which journals ask for in the place of Type 3.
_FONTS = {"pdf.fonttype": 42}


class _Figure(Figure):
    """One that a notebook shows, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=_SCREEN)
        return image.getvalue()


def figure(width: float = 6.0, height: float = 4.2) -> Figure:
    """A figure that belongs to no window, and leaves pyplot's state alone."""
    return _Figure(figsize=(width, height), layout="constrained")


def panels(given: Given, counts: Sequence[int], make: Callable[[], object]) -> list[Axes]:
    """The user's axes, of which there must be one of these numbers; or else those that `make` gives."""
    found = list(np.ravel(np.array(make() if given is None else given, dtype=object)))
    if not all(isinstance(axes, Axes) for axes in found):
        raise InputError(f"ax must be Matplotlib's Axes, or a list of them, and not {type(given).__name__}")
    if given is not None and len(found) not in counts:
        raise InputError(f"this picture takes {' or '.join(map(str, sorted(set(counts))))} axes, and not {len(found)}")
    return found


def figure_of(axes: Axes) -> Figure:
    """The whole figure, also for axes in a subfigure."""
    whole = axes.figure
    while not isinstance(whole, Figure):
        whole = whole.figure
    return whole


def index_colour(index: int | None) -> str:
    """The colour of a Morse index, from the user's cycle. One that is not known has that of 0."""
    return f"C{index or 0}"


def write(picture: Figure, path: Path) -> str:
    """Save in the format of the path's suffix, and return the file's name."""
    pause()
    with matplotlib.rc_context(_FONTS):
        picture.savefig(path, dpi=_PRINT)
    return path.name
