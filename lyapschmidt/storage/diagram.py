"""Saved diagrams. `docs/results.md` describes the format."""

import csv
import json
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from ..records.diagram import COLUMNS, DiagramRecord
from ..support.parallel import on_root
from ..support.signals import held
from .folder import Layout, check_writable
from .provenance import provenance
from .saving import Drawing, save_files

FORMAT, VERSION = "lyapschmidt-diagram", 1
INDEX, BRANCHES, SPECIAL, PICTURE = "diagram.json", "diagram.csv", "special-points.csv", "diagram.png"


def _recognised(folder: Path) -> tuple[str, ...]:
    with (folder / BRANCHES).open(encoding="utf-8") as table:
        return _LAYOUT.names if table.readline().startswith(",".join(["branch", *COLUMNS])) else ()


_LAYOUT: Layout = Layout(INDEX, (INDEX, BRANCHES, SPECIAL, PICTURE), _recognised)


def check_folder(folder: Path, comm: MPI.Comm) -> None:
    """Raise now if a diagram could not be saved there later."""
    on_root(comm, lambda: check_writable(folder, _LAYOUT))


@held()
def save(diagram: DiagramRecord, folder: Path, comm: MPI.Comm, draw: Callable[[Path], str] | None) -> list[str]:
    """Write the diagram from rank 0. Collective."""
    heights = [f"height_{index}" for index in diagram.indices]
    branches = [
        [number, *(point[key] for key in COLUMNS), *point["heights"]]
        for number, branch in enumerate(diagram.branches, start=1)
        for point in branch.points()
    ]
    tables: dict[str, list[list[object]]] = {
        BRANCHES: [["branch", *COLUMNS, *heights], *branches],
        SPECIAL: [
            ["kind", "parameter", "l2_norm", *heights],
            *([s.kind, s.parameter, s.l2_norm, *s.heights.tolist()] for s in diagram.special_points),
        ],
    }

    drawing = Drawing()

    def write(stage: Path) -> list[str]:
        for name, rows in tables.items():
            with (stage / name).open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        names = list(tables)
        if draw is not None:
            with drawing.optional():
                names.append(draw(stage / PICTURE))
        names.append(INDEX)
        record = {"format": FORMAT, "format_version": VERSION, **provenance(), "problem": diagram.problem}
        (stage / INDEX).write_text(json.dumps({**record, **diagram.summary(), "files": names}) + "\n", encoding="utf-8")
        return names

    return save_files(comm, folder, _LAYOUT, write, drawing, diagram.interrupted)
