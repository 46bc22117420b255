"""Saving and loading the result of `solve`. `docs/reference/results.md` describes the format."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..records.connections import Connection, shifted
from ..records.pde import PDECertificate, PDESolution
from ..records.refined import Refined
from ..records.solutions import Component, Region, Solution, SolutionsRecord
from ..support.errors import InputError, LyapschmidtError
from ..support.parallel import lasting, on_root, shared_errors
from ..support.signals import held
from .folder import Layout, check_writable
from .functions import Stored, distributed
from .provenance import provenance
from .saving import Drawing, Picture, Stage, check_version, explained_damage, save_files, summary_in, write_summary
from .vtu import straight_grid, write_vtu

FORMAT, VERSION = "lyapschmidt-solutions", 7
SUMMARY, ARCHIVE, VTU = "summary.json", "solutions.npz", "solutions.vtu"
_PICTURES = "solutions", "slopes", "fiber", "boxes"
#: The prefix of the names of the PDE certificate's arrays in the archive.
_PDE = "pde_"


def _listed_in_archive(folder: Path) -> list[str]:
    """The files of the result saved in the folder, according to the archive's copy of the summary."""
    with np.load(folder / ARCHIVE, allow_pickle=False) as archive:
        summary = summary_in(archive)
    return summary["files"] if summary["format"] == FORMAT else []


def _layout(format: str) -> Layout:
    return Layout(SUMMARY, (SUMMARY, ARCHIVE, VTU, *(f"{name}.{format}" for name in _PICTURES)), _listed_in_archive)


def check_folder(folder: Path, comm: MPI.Comm, format: str = "png") -> None:
    """Raise an `OutputError` before the work starts if solutions could not be saved in the folder. Collective."""
    on_root(comm, lambda: check_writable(folder, _layout(format)))


@held()
def save(solutions: SolutionsRecord, folder: Path, pictures: Iterator[Picture], format: str) -> list[str]:
    """Write the solutions from rank 0, and return the names of their files. Collective.

    Advancing the iterator `pictures` is collective too, so it is exhausted on all ranks before rank 0 draws.
    """
    comm = lasting(solutions.V.mesh.comm)
    drawing = Drawing()
    if not solutions.interrupted:
        check_folder(folder, comm, format)
    between = [u for connection in solutions.orbits or () for u in connection.states[1:-1]]
    stored = Stored.gathered(solutions.V, [*(s.u for s in solutions), *between])
    pde_functions = [s.u for s in solutions.pde.solutions] if solutions.pde else []
    pde_stored = Stored.gathered(pde_functions[0].function_space, pde_functions) if pde_functions else None
    prepared: list[Picture] = []
    with drawing.optional(LyapschmidtError, ImportError):
        prepared.extend(pictures)

    def write(stage: Path) -> list[str]:
        grid = straight_grid(stored.cells, stored.element, stored.values[: len(solutions) * stored.unknowns])
        names = []
        with drawing.optional(ImportError, what=VTU):
            write_vtu(stage / VTU, grid, solutions.unknowns)
            names.append(VTU)
        for draw in prepared:
            with drawing.optional(Exception):
                names += [] if drawing.interruption else draw(Stage(stage, grid))
        names += [SUMMARY, ARCHIVE]
        summary = {"format": FORMAT, "format_version": VERSION, **provenance(), "problem": solutions.problem}
        summary |= stored.description()
        arrays = stored.arrays()
        if pde_stored:
            summary["pde_space"] = pde_stored.description()
            arrays |= pde_stored.arrays(_PDE)
        summary |= {**solutions.summary(), "files": names}
        write_summary(json.dumps(summary, indent=2), stage / SUMMARY, stage / ARCHIVE, arrays)
        return names

    return save_files(comm, folder, _layout(format), write, drawing, solutions.interrupted)


def _read(folder: Path) -> tuple[dict[str, Any], Stored, Stored | None]:
    """Read the summary, the solutions, and the solutions of the PDE certificate if it has any, from the archive."""
    path = folder if folder.suffix == ".npz" else folder / ARCHIVE
    try:
        beside = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        beside = None  # the archive has its own copy
    if isinstance(beside, dict) and beside.get("format") == FORMAT and isinstance(beside.get("format_version"), int):
        check_version(beside, FORMAT, VERSION)
    if not path.exists():
        raise InputError(
            f"{folder} holds no saved solutions: there is no {ARCHIVE} in it. load_diagram reads a diagram"
        )
    with explained_damage(path, "solve again"), np.load(path, allow_pickle=False) as archive:
        summary = summary_in(archive)
        check_version(summary, FORMAT, VERSION)
        between = sum(len(connection["energies"]) - 2 for connection in summary.get("connections", ()))
        stored = Stored.read(archive, summary, len(summary["solutions"]) + between)
        count = len(summary["pde"]["solutions"]) if "pde" in summary else 0
        pde_stored = Stored.read(archive, summary["pde_space"], count, _PDE) if count else None
    return summary, stored, pde_stored


def _ends(stored: list[Any]) -> Any:
    """An interval from its JSON form, in which an infinite end is null."""
    if isinstance(stored[0], list):  # a system has one for each unknown
        return list(map(_ends, stored))
    lo, hi = stored
    return -np.inf if lo is None else lo, np.inf if hi is None else hi


def _certificate(record: dict[str, Any], stored: Stored | None, comm: MPI.Comm) -> PDECertificate:
    functions = distributed(comm, stored)[1] if record["solutions"] else []
    solutions = tuple(PDESolution(u, **entry) for u, entry in zip(functions, record["solutions"]))
    return PDECertificate(**{**record, "solutions": solutions})


def _connections(record: dict[str, Any], functions: list[fem.Function]) -> list[Connection]:
    """Rebuild the connections. Their states follow the solutions among the Functions, without the two ends of each."""
    between, connections = iter(functions[len(record["solutions"]) :]), []
    for entry in record["connections"]:
        inner = itertools.islice(between, len(entry["energies"]) - 2)
        states = [
            functions[entry["source"] - 1],
            *inner,
            shifted(functions[entry["target"] - 1], entry.get("shift", 0)),
        ]
        connections.append(Connection(**{**entry, "energies": np.array(entry["energies"])}, states=states))
    return connections


def load(folder: Path, comm: MPI.Comm) -> SolutionsRecord:
    """Read saved solutions on rank 0, and distribute them over the communicator. Collective."""
    summary = stored = pde_stored = None
    with shared_errors(comm):
        if comm.rank == 0:
            summary, stored, pde_stored = _read(folder)
    record: dict[str, Any] = lasting(comm).bcast(summary)
    V, functions = distributed(comm, stored)
    entries = [{**entry, "heights": np.array(entry["heights"], dtype=float)} for entry in record["solutions"]]
    for entry in entries:
        entry["components"] = {name: Component(z) for name, z in entry.get("components", {}).items()}
    unconverted = "completeness", "radius", "notes", "dofs", "indices", "outside_range", "work", "problem"
    return SolutionsRecord(
        solutions=tuple(Solution(u, **entry) for u, entry in zip(functions, entries)),
        pde=_certificate(record["pde"], pde_stored, comm) if "pde" in record else None,
        refined=[Refined(**entry) for entry in record["refined"]] if "refined" in record else None,
        orbits=_connections(record, functions) if "connections" in record else None,
        undecided=[Region(np.array(r["lower"]), np.array(r["upper"]), r["cause"]) for r in record["undecided"]],
        V=V,
        slopes=_ends(record["slopes"]),
        eigenvalues=np.array(record["eigenvalues"], dtype=float),
        u_range=record["u_range"] and _ends(record["u_range"]),
        unknowns=record.get("unknowns", []),
        max_index=record.get("max_index"),
        resolved=record.get("resolved"),
        tolerance=record.get("tolerance"),
        whole_fiber=record.get("whole_fiber", True),
        **{key: record[key] for key in unconverted},
    )
