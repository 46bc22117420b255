"""Saved results. `docs/results.md` describes the format."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..records.pde import PDECertificate, PDESolution
from ..records.refined import Refined
from ..records.solutions import Region, Solution, SolutionsRecord
from ..support.errors import InputError, LyapschmidtError
from ..support.parallel import on_root, shared_errors
from ..support.signals import held
from .folder import Layout, check_writable
from .functions import Stored, shared_out
from .provenance import provenance
from .saving import DAMAGE, Drawing, Picture, Stage, check_version, explained_damage, save_files
from .vtu import straight_grid, write_vtu

FORMAT, VERSION = "lyapschmidt-solutions", 4
SUMMARY, ARCHIVE, VTU = "summary.json", "solutions.npz", "solutions.vtu"
_PICTURES = "solutions", "slopes", "fiber", "boxes"
#: What the names of the PDE certificate's arrays begin with.
_PDE = "pde_"


def _listed_in_archive(folder: Path) -> list[str]:
    try:
        with np.load(folder / ARCHIVE, allow_pickle=False) as archive:
            summary = json.loads(archive["summary"].tobytes())
    except DAMAGE as error:
        raise ValueError(error) from error
    return summary["files"] if summary["format"] == FORMAT else []


def _layout(format: str) -> Layout:
    return Layout(SUMMARY, (SUMMARY, ARCHIVE, VTU, *(f"{name}.{format}" for name in _PICTURES)), _listed_in_archive)


def check_folder(folder: Path, comm: MPI.Comm, format: str = "png") -> None:
    """Raise now if results could not be saved there later."""
    on_root(comm, lambda: check_writable(folder, _layout(format)))


@held()
def save(solutions: SolutionsRecord, folder: Path, pictures: Iterator[Picture], format: str) -> list[str]:
    """Write the results from rank 0. Collective, and so is asking for the next picture."""
    V, drawing = solutions.V, Drawing()
    if not solutions.interrupted:
        check_folder(folder, V.mesh.comm, format)
    stored, of_pde = Stored.gathered(V, [s.u for s in solutions]), None
    if functions := [s.u for s in (solutions.pde.solutions if solutions.pde else ())]:
        of_pde = Stored.gathered(functions[0].function_space, functions)
    prepared: list[Picture] = []
    with drawing.optional(LyapschmidtError, ImportError):
        prepared.extend(pictures)

    def write(stage: Path) -> list[str]:
        grid, names = straight_grid(stored.cells, stored.element, stored.values), []
        with drawing.optional(ImportError, what=VTU):
            write_vtu(stage / VTU, grid)
            names.append(VTU)
        for draw in prepared:
            with drawing.optional(Exception):
                names += [] if drawing.interruption else draw(Stage(stage, grid))
        names += [SUMMARY, ARCHIVE]
        summary = {
            "format": FORMAT,
            "format_version": VERSION,
            **provenance(),
            "problem": solutions.problem,
            **stored.description(),
            **({"pde_space": of_pde.description()} if of_pde else {}),
            **solutions.summary(),
            "files": names,
        }
        text = json.dumps(summary, indent=2) + "\n"
        (stage / SUMMARY).write_text(text, encoding="utf-8")
        arrays = stored.arrays() | (of_pde.arrays(_PDE) if of_pde else {})
        np.savez(stage / ARCHIVE, summary=np.frombuffer(text.encode(), np.uint8), **arrays)
        return names

    return save_files(V.mesh.comm, folder, _layout(format), write, drawing, solutions.interrupted)


def _read(folder: Path) -> tuple[dict[str, Any], Stored, Stored | None]:
    path = folder if folder.suffix == ".npz" else folder / ARCHIVE
    try:
        beside = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        beside = None  # the archive has its own copy
    if isinstance(beside, dict) and beside.get("format") == FORMAT and isinstance(beside.get("format_version"), int):
        check_version(beside, FORMAT, VERSION)
    if not path.exists():
        raise InputError(f"{folder} holds no saved solutions: there is no {ARCHIVE} in it")
    with explained_damage(path, "solve again"), np.load(path, allow_pickle=False) as archive:
        summary = json.loads(archive["summary"].tobytes())
        check_version(summary, FORMAT, VERSION)
        stored, of_pde = Stored.read(archive, summary, len(summary["solutions"])), None
        if "pde" in summary and (count := len(summary["pde"]["solutions"])):
            of_pde = Stored.read(archive, summary["pde_space"], count, _PDE)
    return summary, stored, of_pde


def _ends(stored: list[float | None]) -> tuple[float, float]:
    lo, hi = stored
    return -np.inf if lo is None else lo, np.inf if hi is None else hi


def _certificate(record: dict[str, Any], stored: Stored | None, comm: MPI.Comm) -> PDECertificate:
    functions = shared_out(comm, stored)[1] if record["solutions"] else []
    solutions = tuple(PDESolution(u, **entry) for u, entry in zip(functions, record["solutions"]))
    return PDECertificate(**{**record, "solutions": solutions})


def load(folder: Path, comm: MPI.Comm) -> SolutionsRecord:
    """Read the results on rank 0, and share them out."""
    summary, stored, of_pde = None, None, None
    with shared_errors(comm):
        if comm.rank == 0:
            summary, stored, of_pde = _read(folder)
    record: dict[str, Any] = comm.bcast(summary)
    V, functions = shared_out(comm, stored)
    entries = ({**entry, "heights": np.array(entry["heights"], dtype=float)} for entry in record["solutions"])
    return SolutionsRecord(
        solutions=tuple(Solution(u, **entry) for u, entry in zip(functions, entries)),
        pde=_certificate(record["pde"], of_pde, comm) if "pde" in record else None,
        refined=[Refined(**entry) for entry in record["refined"]] if "refined" in record else None,
        undecided=[Region(np.array(r["lower"]), np.array(r["upper"]), r["cause"]) for r in record["undecided"]],
        V=V,
        slopes=_ends(record["slopes"]),
        eigenvalues=np.array(record["eigenvalues"], dtype=float),
        u_range=record["u_range"] and _ends(record["u_range"]),
        max_index=record.get("max_index"),
        whole_fiber=record.get("whole_fiber", True),
        **{
            key: record[key]
            for key in ("completeness", "radius", "notes", "dofs", "indices", "outside_range", "work", "problem")
        },
    )
