"""Saved results. `docs/results.md` describes the format."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

from ..meshes.cells import Cells, lagrange
from ..meshes.transfer import distribute, gather_cells, gather_values, nodal_variant, scatter_values
from ..records.solutions import Region, Solution, SolutionsRecord
from ..support.arrays import Array
from ..support.errors import InputError, LyapschmidtError
from ..support.parallel import on_root, shared_errors
from ..support.signals import held
from .folder import Layout, check_writable
from .provenance import provenance
from .saving import Drawing, Picture, Stage, save_files
from .vtu import straight_grid, write_vtu

FORMAT, VERSION = "lyapschmidt-solutions", 2
SUMMARY, ARCHIVE, VTU = "summary.json", "solutions.npz", "solutions.vtu"
_PICTURES = "solutions.png", "slopes.png", "fiber.png", "boxes.png"
#: What reading a damaged archive may raise.
_DAMAGE = OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error


def _listed_in_archive(folder: Path) -> list[str]:
    try:
        with np.load(folder / ARCHIVE, allow_pickle=False) as archive:
            summary = json.loads(archive["summary"].tobytes())
    except _DAMAGE as error:
        raise ValueError(error) from error
    return summary["files"] if summary["format"] == FORMAT else []


_LAYOUT = Layout(SUMMARY, (SUMMARY, ARCHIVE, VTU, *_PICTURES), _listed_in_archive)


def check_folder(folder: Path, comm: MPI.Comm) -> None:
    """Raise now if results could not be saved there later."""
    on_root(comm, lambda: check_writable(folder, _LAYOUT))


@held()
def save(solutions: SolutionsRecord, folder: Path, pictures: Iterator[Picture]) -> list[str]:
    """Write the results from rank 0. Collective, and so is asking for the next picture."""
    V, drawing = solutions.V, Drawing()
    if not solutions.interrupted:
        check_folder(folder, V.mesh.comm)
    cells, variant = gather_cells(V.mesh), nodal_variant(V.ufl_element())
    element = lagrange(cells.shape, V.ufl_element().degree, variant)
    values = [gather_values(s.u, element)[:, :, 0] for s in solutions]
    prepared: list[Picture] = []
    with drawing.optional(LyapschmidtError):
        prepared.extend(pictures)

    def write(stage: Path) -> list[str]:
        grid, names = straight_grid(cells, element, values), [VTU]
        write_vtu(stage / VTU, grid)
        for draw in prepared:
            with drawing.optional():
                names += [] if drawing.interruption else draw(Stage(stage, VTU, grid))
        names += [SUMMARY, ARCHIVE]
        summary = {
            "format": FORMAT,
            "format_version": VERSION,
            **provenance(),
            "problem": solutions.problem,
            "mesh": {"cell": cells.shape, "order": cells.order, "variant": cells.variant, "cells": len(cells.nodes)},
            "element": {"degree": element.degree, "variant": variant},
            **solutions.summary(),
            "files": names,
        }
        text = json.dumps(summary, indent=2) + "\n"
        (stage / SUMMARY).write_text(text, encoding="utf-8")
        arrays: dict[str, Any] = {f"u{number}": array for number, array in enumerate(values, start=1)}
        np.savez(
            stage / ARCHIVE, summary=np.frombuffer(text.encode(), np.uint8), x=cells.x, cells=cells.nodes, **arrays
        )
        return names

    return save_files(V.mesh.comm, folder, _LAYOUT, write, drawing, solutions.interrupted)


def _check_version(summary: dict[str, Any]) -> None:
    if summary["format"] != FORMAT:
        raise ValueError(f"its format is {summary['format']!r}")
    if summary["format_version"] > VERSION:
        raise InputError(
            f"these results are in version {summary['format_version']} of the format, and this lyapschmidt reads up to "
            f"version {VERSION}. Upgrade it"
        )


def _read(folder: Path) -> tuple[dict[str, Any], Cells, list[Array]]:
    path = folder if folder.suffix == ".npz" else folder / ARCHIVE
    try:
        try:
            beside = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            beside = None  # the archive has its own copy
        if (
            isinstance(beside, dict)
            and beside.get("format") == FORMAT
            and isinstance(beside.get("format_version"), int)
        ):
            _check_version(beside)
        with np.load(path, allow_pickle=False) as archive:
            summary = json.loads(archive["summary"].tobytes())
            _check_version(summary)
            described, degree = summary["mesh"], summary["element"]["degree"]
            cells = Cells(described["cell"], described["order"], archive["x"], archive["cells"], described["variant"])
            values = [archive[f"u{number + 1}"] for number in range(len(summary["solutions"]))]
        expected = len(cells.nodes), lagrange(cells.shape, degree).dim
        sound = cells.nodes.shape[1] == lagrange(cells.shape, cells.order).dim and cells.nodes.min() >= 0
        if not sound or cells.nodes.max() >= len(cells.x) or any(array.shape != expected for array in values):
            raise ValueError("its arrays do not fit together")
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} holds no saved solutions: there is no {ARCHIVE} in it") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or was not written by lyapschmidt: {error}. Restore it from a copy, or solve again"
        ) from error
    return summary, cells, values


def _ends(stored: list[float | None]) -> tuple[float, float]:
    lo, hi = stored
    return -np.inf if lo is None else lo, np.inf if hi is None else hi


def load(folder: Path, comm: MPI.Comm) -> SolutionsRecord:
    """Read the results on rank 0, and share them out."""
    summary, cells, values = None, None, None
    with shared_errors(comm):
        if comm.rank == 0:
            summary, cells, values = _read(folder)
    record: dict[str, Any] = comm.bcast(summary)
    domain = distribute(comm, cells)
    degree, variant = record["element"]["degree"], basix.LagrangeVariant(record["element"]["variant"])
    element = basix.ufl.element("P", domain.basix_cell(), degree, variant) if degree > 2 else ("Lagrange", degree)
    blank = fem.Function(fem.functionspace(domain, element), name="u")
    solutions = []
    for number, entry in enumerate(record["solutions"]):
        u = scatter_values(blank.copy(), None if values is None else values[number][:, :, None])
        solutions.append(Solution(u, **{**entry, "heights": np.array(entry["heights"], dtype=float)}))
    return SolutionsRecord(
        solutions=tuple(solutions),
        undecided=[Region(np.array(r["lower"]), np.array(r["upper"]), r["cause"]) for r in record["undecided"]],
        V=blank.function_space,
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
