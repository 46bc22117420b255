"""Saved diagrams. `docs/results.md` describes the format."""

import csv
import json
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..diagrams.branches import COLUMNS, Diagram
from ..parallel import on_root
from .folder import check_writable, publish
from .results import provenance

FORMAT, VERSION = "lyapschmidt-diagram", 1
INDEX, BRANCHES, SPECIAL, PICTURE = "diagram.json", "diagram.csv", "special-points.csv", "diagram.png"


def check_folder(folder: Path, comm: MPI.Comm) -> None:
    """Raise now if a diagram could not be saved there later."""
    on_root(comm, lambda: check_writable(folder, INDEX, (INDEX, BRANCHES, SPECIAL, PICTURE)))


def save(diagram: Diagram, folder: str | os.PathLike[str], pictures: bool) -> list[str]:
    """Write the diagram from rank 0. Collective."""
    heights = [f"height_{index}" for index in diagram.indices]
    branches = [
        [number, *(point[key] for key in COLUMNS), *point["heights"]]
        for number, branch in enumerate(diagram.branches, start=1)
        for point in branch.points()
    ]
    tables: dict[str, list[list[Any]]] = {
        BRANCHES: [["branch", *COLUMNS, *heights], *branches],
        SPECIAL: [
            ["kind", "parameter", "l2_norm", *heights],
            *([s.kind, s.parameter, s.l2_norm, *s.heights.tolist()] for s in diagram.special_points),
        ],
    }

    def write(stage: Path) -> list[str]:
        for name, rows in tables.items():
            with (stage / name).open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        if pictures:
            from ..plot.bifurcations import draw_diagram  # Matplotlib is slow to import

            draw_diagram(diagram, stage / PICTURE)
        names = [*tables, *[PICTURE] * pictures, INDEX]
        record = {"format": FORMAT, "format_version": VERSION, **provenance(), "problem": diagram.problem}
        (stage / INDEX).write_text(json.dumps({**record, **diagram.summary(), "files": names}) + "\n", encoding="utf-8")
        return names

    return on_root(diagram._comm, lambda: publish(Path(folder), INDEX, write))
