"""From a mesh file, as people save them, to a DOLFINx mesh."""

import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from ..arguments import as_count
from ..errors import MeshError
from ..memory import check_fits, memory_of
from ..meshes.cells import SIMPLICES, Block, Cells, refined, tags, unified
from ..meshes.checks import check_cells
from ..meshes.transfer import distribute
from ..parallel import shared_errors, warn
from .msh import NO_CELLS, read_gmsh
from .xdmf import read_xdmf

READERS = {".msh": read_gmsh, ".geo": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf}
_HIGHEST_ORDER = 3


def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, refine: int = 0, allow_slits: bool = False
) -> mesh.Mesh:
    """Read the cells of the highest dimension from a .msh, .geo or .xdmf file, and check that they form a domain.

    A .geo file is a script, and gmsh runs it. Nothing is ever run for the other formats.

    Args:
        path: The file. Rank 0 reads it.
        comm: The ranks that share the mesh.
        refine: How many times to halve every edge.
        allow_slits: Accept parts that touch without sharing nodes, as the two sides of a slit. Both are boundary.
    """
    return read_for_degree(Path(path), comm, as_count(refine, "refine", 0), allow_slits, 1)


def read_for_degree(path: Path, comm: MPI.Comm, refine: int, allow_slits: bool, degree: int) -> mesh.Mesh:
    """`read_mesh`, refusing a mesh that is too large for elements of this degree."""
    available, cells, notes = memory_of(comm), None, list[str]()
    with shared_errors(comm):
        if comm.rank == 0:
            try:
                cells, notes = _read(path)
                check_cells(cells, allow_slits)
            except MeshError as error:
                raise MeshError(f"{path}: {error}") from None
            count = len(cells.nodes) * 2.0 ** min(cells.dim * refine, 900)
            check_fits(count, cells.dim, cells.shape in SIMPLICES.values(), degree, available)
            for _ in range(refine):
                cells = refined(cells)
    with shared_errors(comm):  # the user may have made warnings errors
        for note in notes:
            warn(comm, f"{path.name}: {note}")
    return distribute(comm, cells)


def _read(path: Path) -> tuple[Cells, list[str]]:
    if path.suffix.lower() not in READERS:
        raise MeshError("a mesh file must end in .msh, .geo or .xdmf. gmsh can convert most other formats to .msh")
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        reason = "there is no such file" if isinstance(error, FileNotFoundError) else f"it cannot be opened ({error})"
        raise MeshError(f"{reason}. Check the path") from None
    blocks, notes = READERS[path.suffix.lower()](path)
    if not blocks:
        raise MeshError(NO_CELLS)
    cells = _one_kind([_without_repeats(block) for block in blocks], notes)
    # Coordinates that are zero throughout are dropped from the end. A surface elsewhere in space keeps all three.
    gdim = cells.x.shape[1]
    while gdim > cells.dim and abs(cells.x[:, gdim - 1]).max() <= 1e-12 * np.ptp(cells.x, axis=0).max():
        gdim -= 1
    return replace(cells, x=cells.x[:, :gdim]), notes


def _without_repeats(block: Block) -> Block:
    """MSH 2 lists a cell once for each physical group that it is in."""
    first = np.unique(tags(block.vertices).sum(axis=1), return_index=True)[1]
    return block if len(first) == len(block.nodes) else replace(block, nodes=block.nodes[np.sort(first)])


def _one_kind(blocks: list[Block], notes: list[str]) -> Cells:
    shapes = sorted({block.shape for block in blocks})
    shape = shapes[0]
    if len(shapes) > 1 or shape in ("prism", "pyramid"):
        shape = SIMPLICES[blocks[0].dim]
        notes.append(f"its cells ({', '.join(shapes)}) were split so that every cell is a {shape}.")
    elements = [block.element() for block in blocks]
    highest = max(element.degree for element in elements)
    if highest > _HIGHEST_ORDER:
        notes.append(f"its cells of order {highest} were lowered to order {_HIGHEST_ORDER}.")
    for block, element in zip(blocks, elements):
        if element.dim < len(block.reference):
            notes.append(f"its incomplete {len(block.reference)}-node cells were lowered to straight ones.")
        elif element.family != basix.ElementFamily.P:
            notes.append(
                f"its {element.dim}-node serendipity cells were made complete cells of order {element.degree}."
            )
    return unified(blocks, shape, min(highest, _HIGHEST_ORDER))
