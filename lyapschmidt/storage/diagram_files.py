"""The files of a saved diagram, which are the same for one parameter and for two."""

import contextlib
import csv
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..records.diagram import COLUMNS
from ..support.parallel import on_root
from .folder import DAMAGE, Layout, check_writable
from .provenance import provenance
from .saving import Drawing, save_files, summary_in, write_summary

FORMAT, PHASE_FORMAT = "lyapschmidt-diagram", "lyapschmidt-phase-diagram"
INDEX, BRANCHES, SPECIAL, ARCHIVE = "diagram.json", "diagram.csv", "special-points.csv", "diagram.npz"


def _recovered_names(folder: Path) -> tuple[str, ...]:
    """The files of the diagram saved in the folder, found without its index: from the archive, or by the CSV header."""
    with contextlib.suppress(*DAMAGE), np.load(folder / ARCHIVE, allow_pickle=False) as archive:
        record = summary_in(archive)
        if record["format"] in (FORMAT, PHASE_FORMAT):
            return tuple(record["files"])
    with (folder / BRANCHES).open(encoding="utf-8") as table:  # version 1 has no archive
        return _layout("png").names if table.readline().startswith(",".join(["branch", *COLUMNS])) else ()


def _layout(format: str) -> Layout:
    return Layout(INDEX, (INDEX, BRANCHES, SPECIAL, ARCHIVE, f"diagram.{format}"), _recovered_names)


def check_folder(folder: Path, comm: MPI.Comm, format: str = "png") -> None:
    """Raise an `OutputError` before the work starts if a diagram could not be saved in the folder. Collective."""
    on_root(comm, lambda: check_writable(folder, _layout(format)))


def save_diagram_files(
    comm: MPI.Comm,
    folder: Path,
    record: dict[str, Any],
    tables: dict[str, list[Any]],
    arrays: Callable[[], dict[str, Any]],
    draw: Callable[[Path], str] | None,
    format: str,
    interrupted: bool,
) -> list[str]:
    """Write a diagram from rank 0, and return the names of its files. Collective.

    Args:
        comm: The communicator.
        folder: Where to write.
        record: The contents of the index, to which the provenance and the files' names are added.
        tables: The rows of the CSV files, headers included, by file name.
        arrays: Returns the arrays of the archive. Rank 0 alone calls it.
        draw: Writes the picture into the folder that it is passed, and returns the picture's file name.
        format: The file format of the picture.
        interrupted: Whether the diagram is unfinished, and so must not replace another.
    """
    drawing = Drawing()

    def write(stage: Path) -> list[str]:
        names = list(tables)
        for name, rows in tables.items():
            with (stage / name).open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        if draw is not None:
            with drawing.optional(Exception):
                names.append(draw(stage))
        names += [INDEX, ARCHIVE]
        write_summary(json.dumps(record | provenance() | {"files": names}), stage / INDEX, stage / ARCHIVE, arrays())
        return names

    return save_files(comm, folder, _layout(format), write, drawing, interrupted)
