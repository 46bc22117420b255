"""Figures, axes, colours and file output that all the pictures have in common."""

import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.signals import pause

type Given = Axes | Sequence[Axes] | None
"""The user's axes, if any."""

#: The resolution of a saved file, in dots per inch, and that of a picture in a notebook.
_FILE_DPI, _NOTEBOOK_DPI = 200, 100
#: A PDF embeds TrueType fonts, which journals ask for, instead of Matplotlib's default of Type 3.
_FONTS = {"pdf.fonttype": 42}


class _Figure(Figure):
    """A Figure that a notebook displays, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
        return image.getvalue()


def figure(width: float = 6.0, height: float = 4.2) -> Figure:
    """A figure that belongs to no window, and leaves pyplot's state alone."""
    return _Figure(figsize=(width, height), layout="constrained")


def panels(given: Given, counts: Sequence[int], make: Callable[[], object]) -> list[Axes]:
    """The axes to draw on, as a flat list: the user's, whose number must be in `counts`, or else new from `make`."""
    found = list(np.ravel(np.array(make() if given is None else given, dtype=object)))
    if not all(isinstance(axes, Axes) for axes in found):
        raise InputError(f"ax must be Matplotlib's Axes, or a list of them, and not {type(given).__name__}")
    if given is not None and len(found) not in counts:
        raise InputError(f"this picture takes {' or '.join(map(str, sorted(set(counts))))} axes, and not {len(found)}")
    return found


def figure_of(axes: Axes) -> Figure:
    """The top-level Figure that holds these axes, even if they are in a subfigure."""
    return axes.figure.figure


def index_colour(index: int | None) -> str:
    """The colour of a Morse index, from Matplotlib's colour cycle. An unknown index gets the colour of index 0."""
    return f"C{index or 0}"


def plot_once(axes: Axes, points: Array, kind: str, style: Mapping[str, Any]) -> None:
    """Draw a line with `kind` as its `gid`. Only the first of a kind is labelled, so that a legend lists it once."""
    known = any(line.get_gid() == kind for line in axes.lines)
    axes.plot(*points.T, gid=kind, label="_" * known + kind, **style)


def write(picture: Figure, path: Path) -> str:
    """Save a Figure in the format of the path's suffix, and return the file's name."""
    pause()
    with matplotlib.rc_context(_FONTS):
        picture.savefig(path, dpi=_FILE_DPI)
    return path.name
