"""Saving and loading bifurcation diagrams. `docs/reference/results.md` describes the format."""

import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from ..meshes.motion import Moved, with_nodes
from ..meshes.transfer import gather_cells, scatter_by_cell
from ..records.diagram import COLUMNS, MEASURES, Branch, DiagramRecord, SpecialPoint
from ..records.phase import PhaseDiagramRecord
from ..support.arrays import Array
from ..support.compat import cell_nodes
from ..support.errors import InputError
from ..support.parallel import lasting, shared_errors
from ..support.signals import held
from . import phase
from .diagram_files import ARCHIVE, BRANCHES, FORMAT, INDEX, PHASE_FORMAT, SPECIAL, save_diagram_files
from .functions import Stored, distributed, packed, unpacked
from .saving import check_version, explained_damage, summary_in

VERSION = 5


def _tables(diagram: DiagramRecord) -> dict[str, list[list[object]]]:
    """The rows of the two CSV files, headers included, by file name."""
    heights = [f"height_{index}" for index in diagram.indices]
    each = [(name, key) for branch in diagram.branches[:1] for name in branch.components for key in MEASURES]
    branches = [
        [number, *(point[key] for key in COLUMNS), *point["heights"], point.get("energy"), branch.symmetry_class]
        + [point["components"][name][key] for name, key in each]
        for number, branch in enumerate(diagram.branches, start=1)
        for point in branch.points()
    ]
    more = "error", "multiplicity", "symmetry_class", "frequency"
    special = [
        [s.kind, s.parameter, s.l2_norm, *s.heights.tolist(), *(getattr(s, key) for key in more)]
        for s in diagram.special_points
    ]
    header: list[object] = [
        "branch",
        *COLUMNS,
        *heights,
        "energy",
        "symmetry_class",
        *(f"{key}_{name}" for name, key in each),
    ]
    return {BRANCHES: [header, *branches], SPECIAL: [["kind", "parameter", "l2_norm", *heights, *more], *special]}


def _functions(diagram: DiagramRecord) -> tuple[list[fem.Function], list[Array]]:
    """Return the Functions in the order of the archive, on one mesh. If that moves, also return its nodes for each."""
    special = diagram.moved_points or [point.u for point in diagram.special_points if point.u is not None]
    functions, nodes = list[fem.Function](), list[Array]()
    for some in [*(branch.functions or () for branch in diagram.branches), special]:
        functions += some.plain if isinstance(some, Moved) else cast(Sequence[fem.Function], some)
        nodes += some.nodes if isinstance(some, Moved) else ()
    return functions, nodes


def _gathered(domain: mesh.Mesh, nodes: list[Array]) -> Array:
    """Gather each set of positions of a mesh's nodes on rank 0, in the order of `gather_cells`. Collective."""
    gathered = []
    for x in nodes:
        with with_nodes(domain, x):
            gathered.append(gather_cells(domain).x)
    return np.array(gathered)


def _scattered(domain: mesh.Mesh, stored: Stored | None, x: Array | None) -> Array:
    """Scatter one set of positions from rank 0, and return those of this rank's nodes. Collective."""
    nodes = domain.geometry.x.copy()
    by_cell = scatter_by_cell(domain, x[stored.cells.nodes] if stored and x is not None else None)
    nodes[cell_nodes(domain), : domain.geometry.dim] = by_cell
    return nodes


@held()
def save(
    diagram: DiagramRecord, folder: Path, comm: MPI.Comm, draw: Callable[[Path], str] | None, format: str
) -> list[str]:
    """Write the diagram from rank 0, and return the names of its files. Collective.

    `draw`, if given, writes the picture into the folder that it is passed, and returns the picture's file name.
    """
    functions, nodes = _functions(diagram)
    stored = Stored.gathered(functions[0].function_space, functions) if functions else None
    moved = {"moved_x": _gathered(functions[0].function_space.mesh, nodes)} if nodes else {}

    record = {"format": FORMAT, "format_version": VERSION, "problem": diagram.problem}
    record |= {**(stored.description() if stored else {}), **diagram.summary()}

    def arrays() -> dict[str, Any]:
        return packed(stored) | moved if stored else {}

    return save_diagram_files(comm, folder, record, _tables(diagram), arrays, draw, format, diagram.interrupted)


def _branch(record: dict[str, Any]) -> Branch:
    points = record["points"]
    keys = [*COLUMNS, "heights", *["energy"] * ("energy" in points[0])]
    columns: dict[str, Any] = {key: np.array([point[key] for point in points]) for key in keys}
    return Branch(
        **columns,
        components={
            name: {key: np.array([point["components"][name][key] for point in points]) for key in MEASURES}
            for name in points[0].get("components", ())
        },
        closed=record["closed"],
        symmetry_class=record.get("symmetry_class"),
        orbit_dimension=record.get("orbit_dimension", 0),
    )


def _without_functions(record: dict[str, Any]) -> DiagramRecord | PhaseDiagramRecord:
    if record["format"] == PHASE_FORMAT:
        return phase.from_summary(record)
    check_version(record, FORMAT, VERSION)
    return DiagramRecord(
        branches=[_branch(branch) for branch in record["branches"]],
        special_points=[SpecialPoint(**{**s, "heights": np.array(s["heights"])}) for s in record["special_points"]],
        name=record["parameter"],
        range=(record["range"][0], record["range"][1]),
        thresholds=None if record["thresholds"] is None else np.array(record["thresholds"], dtype=float),
        tolerance=record.get("tolerance"),
        max_index=record.get("max_index"),
        **{key: record[key] for key in ("indices", "thresholds_at", "notes", "problem")},
    )


def _read(folder: Path) -> tuple[DiagramRecord | PhaseDiagramRecord, Stored | None, Array | None]:
    """Read a diagram, its Functions, and any moved nodes. Without an archive, read the index, which has neither."""
    if (path := folder / ARCHIVE).exists():
        with explained_damage(path, "compute it again"), np.load(path, allow_pickle=False) as archive:
            record = summary_in(archive)
            diagram = _without_functions(record)
            count = sum(len(branch["points"]) for branch in record.get("branches", ()))
            stored, moved = unpacked(archive, record, count) if "mesh" in record else None, archive.get("moved_x")
            if (
                stored
                and moved is not None
                and moved.shape != (len(stored.values) // stored.unknowns, *stored.cells.x.shape)
            ):
                raise ValueError("its arrays do not fit together")
            return diagram, stored, moved
    if not (path := folder / INDEX).exists():
        raise InputError(f"{folder} holds no saved diagram: there is no {INDEX} in it")
    with explained_damage(path, "compute it again"):
        return _without_functions(json.loads(path.read_text(encoding="utf-8"))), None, None


def load(folder: Path, comm: MPI.Comm) -> DiagramRecord | PhaseDiagramRecord:
    """Read a saved diagram on rank 0, and distribute it over the communicator. Collective."""
    read = stored = moved = None
    with shared_errors(comm):
        if comm.rank == 0:
            read, stored, moved = _read(folder.parent if folder.name in (INDEX, ARCHIVE) else folder)
    diagram, has_functions, moves = lasting(comm).bcast((read, stored is not None, moved is not None))
    if not has_functions:
        return diagram
    V, plain = distributed(comm, stored)
    functions: Sequence[fem.Function] = tuple(plain)
    if moves:
        functions = Moved(
            plain, [_scattered(V.mesh, stored, None if moved is None else moved[n]) for n in range(len(plain))]
        )
    ends = np.cumsum([0, *(len(branch.parameter) for branch in diagram.branches)])
    branches = [replace(b, functions=functions[start:stop]) for b, start, stop in zip(diagram.branches, ends, ends[1:])]
    rest = functions[ends[-1] :]
    special = [replace(point, u=u) for point, u in itertools.zip_longest(diagram.special_points, rest)]
    return replace(diagram, branches=branches, special_points=special, moved_points=rest if moves else None)
