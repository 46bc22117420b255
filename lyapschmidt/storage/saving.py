"""The steps common to saving solutions and saving diagrams.

A failed picture never loses the numerical results, and an interrupted result never replaces an earlier one.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..meshes.cells import Cells
from ..support.arguments import PICTURE_FORMATS
from ..support.arrays import Array
from ..support.errors import InputError, Interrupted
from ..support.parallel import warn_all
from ..support.signals import stoppable_on_root
from .folder import DAMAGE, Layout, publish, unused_folder


@dataclass(frozen=True)
class Stage:
    """The input of a `Picture`: the staging folder to write into, and the solutions on a grid from `straight_grid`."""

    folder: Path
    grid: Cells


type Picture = Callable[[Stage], list[str]]
"""A function that draws a picture into the staging folder, and returns the names of its files."""


def checked_format(name: str) -> str:
    """Return the name if it is a supported picture format, and raise an `InputError` otherwise."""
    if name not in PICTURE_FORMATS:
        raise InputError(f"format must be one of {', '.join(PICTURE_FORMATS)}, not {name!r}")
    return name


@contextmanager
def explained_damage(path: Path, remedy: str) -> Iterator[None]:
    """Turn an exception from reading a damaged file into an `InputError` that names the file and the remedy."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or was not written by lyapschmidt: {error}. Restore it from a copy, or {remedy}"
        ) from error


def check_version(summary: dict[str, Any], name: str, newest: int) -> None:
    """Raise unless the summary is of the format `name`, in a version no later than `newest`."""
    if summary["format"] != name:
        raise ValueError(f"its format is {summary['format']!r}")
    if summary["format_version"] > newest:
        raise InputError(
            f"these results are in version {summary['format_version']} of the format, and this lyapschmidt reads up to "
            f"version {newest}. Upgrade it"
        )


def write_summary(text: str, index: Path, archive: Path, arrays: dict[str, Any]) -> None:
    """Write the JSON summary to `index`, and the arrays to `archive` with a copy of it, so that each is complete."""
    index.write_text(text + "\n", encoding="utf-8")
    np.savez(archive, summary=np.frombuffer(f"{text}\n".encode(), np.uint8), **arrays)


def summary_in(archive: Mapping[str, Array]) -> dict[str, Any]:
    """Return the copy of the summary that `write_summary` has put into an archive."""
    return json.loads(archive["summary"].tobytes())


class Drawing:
    """A record of the failures and the interruption, if any, met while making the files that are only for viewing.

    They are reported after the numerical results have been saved, so that neither can lose those.
    """

    def __init__(self) -> None:
        self.failures: list[str] = []
        self.interruption: Interrupted | None = None

    @contextmanager
    def optional(self, *failures: type[Exception], what: str = "a picture") -> Iterator[None]:
        """Run a block that makes an optional file. Record an interruption or one of these exceptions, and go on."""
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
    """Publish the files that `write` makes on rank 0, and return their paths relative to the folder. Collective.

    The failures in `drawing` then become warnings, and its interruption is raised.
    """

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
