"""Saved results. `docs/results.md` describes the format."""

import datetime
import importlib.metadata
import json
import os
import platform
import zipfile
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from slepc4py import SLEPc

from ..arrays import Array
from ..errors import InputError
from ..meshes.cells import Cells, lagrange
from ..meshes.transfer import distribute, gather_cells, gather_values, scatter_values
from ..parallel import on_root, shared_errors
from ..solutions import Region, Solution, Solutions
from .folder import check_writable, publish
from .vtu import write_vtu

FORMAT, VERSION = "lyapschmidt-solutions", 1
SUMMARY, ARCHIVE, VTU = "summary.json", "solutions.npz", "solutions.vtu"
_PICTURES = "solutions.png", "slopes.png", "fiber.png", "boxes.png"


def provenance() -> dict[str, Any]:
    """When, and with which versions, a result was made."""
    from .. import __version__

    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {
            "lyapschmidt": __version__,
            "python": platform.python_version(),
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
            **{name: importlib.metadata.version(name) for name in ("numpy", "sympy")},
        },
    }


def check_folder(folder: Path, comm: MPI.Comm) -> None:
    """Raise now if results could not be saved there later."""
    on_root(comm, lambda: check_writable(folder, SUMMARY, (SUMMARY, ARCHIVE, VTU, *_PICTURES)))


def save(solutions: Solutions, folder: str | os.PathLike[str], pictures: bool) -> list[str]:
    """Write the results from rank 0. Collective."""
    from ..plot.pictures import Pictures  # Matplotlib is slow to import

    V, folder = solutions.V, Path(folder)
    check_folder(folder, V.mesh.comm)
    cells, values = gather_cells(V.mesh), [gather_values(s.u)[:, :, 0] for s in solutions]
    element = V.ufl_element()
    variant = int(element.lagrange_variant if element.degree > 2 else basix.LagrangeVariant.equispaced)
    drawing = Pictures(solutions) if pictures else None

    def write(stage: Path) -> list[str]:
        grid = write_vtu(stage / VTU, cells, lagrange(cells.shape, element.degree, variant), values)
        names = [VTU, *(drawing.draw(stage, stage / VTU, grid) if drawing else ()), SUMMARY, ARCHIVE]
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

    return on_root(V.mesh.comm, lambda: publish(folder, SUMMARY, write))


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
        if isinstance(beside, dict) and beside.get("format") == FORMAT:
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
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged, or was not written by lyapschmidt: {error}") from error
    return summary, cells, values


def load(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Solutions:
    """The solutions that `Solutions.save` or --out wrote into the folder, exactly, on any number of ranks."""
    summary, cells, values = None, None, None
    with shared_errors(comm):
        if comm.rank == 0:
            summary, cells, values = _read(Path(folder))
    record: dict[str, Any] = comm.bcast(summary)
    domain = distribute(comm, cells)
    degree, variant = record["element"]["degree"], basix.LagrangeVariant(record["element"]["variant"])
    element = basix.ufl.element("P", domain.basix_cell(), degree, variant) if degree > 2 else ("Lagrange", degree)
    blank = fem.Function(fem.functionspace(domain, element), name="u")
    solutions = []
    for number, entry in enumerate(record["solutions"]):
        u = scatter_values(blank.copy(), None if values is None else values[number][:, :, None])
        solutions.append(Solution(u, **{**entry, "heights": np.array(entry["heights"], dtype=float)}))
    return Solutions(
        solutions=tuple(solutions),
        undecided=[Region(np.array(r["lower"]), np.array(r["upper"]), r["cause"]) for r in record["undecided"]],
        V=blank.function_space,
        slopes=tuple(record["slopes"]),
        eigenvalues=np.array(record["eigenvalues"], dtype=float),
        u_range=record["u_range"] and tuple(record["u_range"]),
        **{
            key: record[key]
            for key in ("completeness", "radius", "notes", "dofs", "indices", "outside_range", "work", "problem")
        },
    )
