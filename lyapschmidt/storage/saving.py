"""What saving any result has in common: the numbers come first, and an interrupted result replaces nothing."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..meshes.cells import Cells
from ..support.arguments import PICTURE_FORMATS
from ..support.errors import InputError, Interrupted
from ..support.parallel import warn_all
from ..support.signals import stoppable_on_root
from .folder import Layout, publish, unused_folder

#: What reading a damaged archive may raise.
DAMAGE = OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error


@dataclass(frozen=True)
class Stage:
    """The folder that a result is being written into, with its solutions on a straight grid."""

    folder: Path
    grid: Cells


type Picture = Callable[[Stage], list[str]]
"""Draws a picture, and returns the names of its files."""


def checked_format(name: str) -> str:
    """That of the pictures, or an error."""
    if name not in PICTURE_FORMATS:
        raise InputError(f"format must be one of {', '.join(PICTURE_FORMATS)}, not {name!r}")
    return name


@contextmanager
def explained_damage(path: Path, remedy: str) -> Iterator[None]:
    """Turn what reading a damaged file may raise into an error for the user."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or was not written by lyapschmidt: {error}. Restore it from a copy, or {remedy}"
        ) from error


def check_version(summary: dict[str, Any], name: str, newest: int) -> None:
    """Raise unless a stored result is in this format, and in a version that can be read."""
    if summary["format"] != name:
        raise ValueError(f"its format is {summary['format']!r}")
    if summary["format_version"] > newest:
        raise InputError(
            f"these results are in version {summary['format_version']} of the format, and this lyapschmidt reads up to "
            f"version {newest}. Upgrade it"
        )


class Drawing:
    """What went wrong with the files that are only for viewing. Neither that nor a signal may cost the numbers."""

    def __init__(self) -> None:
        self.failures: list[str] = []
        self.interruption: Interrupted | None = None

    @contextmanager
    def optional(self, *failures: type[Exception], what: str = "a picture") -> Iterator[None]:
        """A block that may fail in these ways, or be interrupted. It then only leaves out what it was to make."""
        try:
            yield
        except Interrupted as interruption:
            self.interruption = interruption
        except failures as error:
            self.failures.append(f"{what} was left out, and everything else is saved: {str(error).rstrip('.')}.")


def save_files(
    comm: MPI.Comm,
    folder: Path,
    layout: Layout,
    write: Callable[[Path], list[str]],
    drawing: Drawing,
    interrupted: bool,
) -> list[str]:
    """Let rank 0 write a set of files, and return their names within the folder. Collective."""

    def work() -> tuple[Path, list[str], Drawing]:
        place = unused_folder(folder, layout) if interrupted else folder
        return place, publish(place, layout, write), drawing

    place, names, drawing = stoppable_on_root(comm, work)
    if place != folder:
        warn_all(comm, f"{folder} holds an earlier result, so what was found is saved in {place}.")
    for failure in drawing.failures:
        warn_all(comm, failure)
    if drawing.interruption:
        raise drawing.interruption
    return [str(place.relative_to(folder) / name) for name in names]
