"""Saving and reading diagrams in two parameters. `docs/reference/results.md` has the format."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..records.phase import PhaseCurve, PhaseDiagramRecord, PhasePoint, PhaseRegion
from ..support.signals import held
from .diagram_files import BRANCHES, PHASE_FORMAT, SPECIAL, save_diagram_files
from .saving import check_version

VERSION = 2


@held()
def save(
    diagram: PhaseDiagramRecord, folder: Path, comm: MPI.Comm, draw: Callable[[Path], str] | None, format: str
) -> list[str]:
    """Write the diagram from rank 0, and return the names of its files. Collective. `draw` is as for one parameter."""
    curves = [
        [number, curve.kind, *point["parameters"], point["l2_norm"]]
        for number, curve in enumerate(diagram.curves + diagram.limits, start=1)
        for point in curve.points
    ]
    special = [[point.kind, *point.parameters, point.l2_norm] for point in diagram.special_points]
    columns = ["kind", "parameter_1", "parameter_2", "l2_norm"]
    tables: dict[str, list[Any]] = {BRANCHES: [["curve", *columns], *curves], SPECIAL: [columns, *special]}
    record = {"format": PHASE_FORMAT, "format_version": VERSION, "problem": diagram.problem, **diagram.summary()}
    return save_diagram_files(comm, folder, record, tables, dict, draw, format, diagram.interrupted)


def _curve(record: dict[str, Any]) -> PhaseCurve:
    points = record["points"]
    columns = {key: np.array([point[key] for point in points], dtype=float) for key in points[0]}
    return PhaseCurve(record["kind"], multiplicity=record["multiplicity"], **columns)


def from_summary(record: dict[str, Any]) -> PhaseDiagramRecord:
    """Rebuild a diagram from the contents of its index."""
    check_version(record, PHASE_FORMAT, VERSION)
    (p, q), (p_range, q_range) = record["names"], record["ranges"]
    return PhaseDiagramRecord(
        names=(p, q),
        ranges=(tuple(p_range), tuple(q_range)),
        curves=list(map(_curve, record["curves"])),
        limits=list(map(_curve, record["limits"])),
        special_points=[PhasePoint(z["kind"], tuple(z["parameters"]), z["l2_norm"]) for z in record["special_points"]],
        regions=[
            PhaseRegion(tuple(z["parameters"]), z["count"], z["stable"], list(map(np.array, z["boundary"])))
            for z in record["regions"]
        ],
        **{key: record[key] for key in ("notes", "problem", "tolerance", "max_index")},
    )
