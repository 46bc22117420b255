"""Reading a gmsh or XDMF file into a checked and distributed DOLFINx mesh."""

import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from ..support.arguments import as_count, as_path
from ..support.errors import MeshError
from ..support.memory import check_fits, memory_of
from ..support.parallel import anywhere, lasting, shared_errors, warn_all
from .background import Background, TrueShape, with_background
from .cells import SIMPLICES, Block, Cells, refined, unified, vertex_hashes
from .checks import COORDINATE_ROUNDING, Allowed, check_cells
from .gmsh_file import NO_CELLS, read_gmsh
from .groups import Group, MeshData, labelled, mesh_data, on_mesh_nodes, refined_labels
from .scripts import Constants
from .transfer import distribute, scatter_by_cell

_GMSH, _XDMF = (".msh", ".geo"), (".xdmf", ".xmf")
#: Curved cells of a higher order are interpolated at this one.
_HIGHEST_ORDER = 3
#: On a refined mesh of this many cells, the true shape is kept at the order 2 alone, to save memory.
_MANY_CURVED = 200_000
#: When cells are counted, the doublings along an axis are capped here, far beyond any memory, lest a float overflow.
MOST_DOUBLINGS = 300


def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, refine: int = 0, allow_slits: bool = False
) -> mesh.Mesh:
    """Read the cells of the highest dimension from a .msh, .geo or .xdmf file, and check that they form a domain.

    A .geo file is a script, and gmsh runs it. Nothing is ever run for the other formats.

    Args:
        path: The mesh file. Rank 0 reads it.
        comm: The communicator over which the mesh is distributed.
        refine: The number of uniform refinements, each of which halves every edge.
        allow_slits: Accept parts that touch without sharing nodes, as the two sides of a slit. Both are boundary.

    Raises:
        MeshError: If the file cannot be read as a mesh, or its cells do not form a domain.
    """
    return read_for_degree(as_path(path), comm, as_count(refine, "refine", 0), Allowed(allow_slits), 1, False)[0]


def read_mesh_data(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, refine: int = 0, allow_slits: bool = False
) -> MeshData:
    """Read a mesh as `read_mesh` does, with its physical groups as `cell_tags`, `facet_tags` and `physical_groups`.

    Unlike `read_mesh`, this accepts a closed curve or surface. A `FlatMap` on such a mesh needs `bcs=[]`.

    Args:
        path: The mesh file. Rank 0 reads it.
        comm: The communicator over which the mesh is distributed.
        refine: The number of uniform refinements. The new cells and facets inherit the groups.
        allow_slits: Accept parts that touch without sharing nodes, as the two sides of a slit. Both are boundary.

    Raises:
        MeshError: If the file cannot be read as a mesh, or its cells do not form a domain.
    """
    allowed = Allowed(allow_slits, closed=True)
    data = read_for_degree(as_path(path), comm, as_count(refine, "refine", 0), allowed, 1, True)[1]
    assert data is not None
    for marked in (data.cell_tags, data.facet_tags):
        members = sum(len(part) for key, part in data.members.items() if key.dim == marked.dim)
        if anywhere(comm, members > len(marked.indices)):
            overlap = f"groups of dimension {marked.dim} overlap, and the tags hold only the last."
            warn_all(comm, f"{Path(path).name}: {overlap}")
    return data


def read_for_degree(
    path: Path,
    comm: MPI.Comm,
    refine: int,
    allowed: Allowed,
    degree: int,
    with_groups: bool,
    constants: Constants = None,
) -> tuple[mesh.Mesh, MeshData | None]:
    """Read, check, refine and distribute a mesh. Returns it with its groups, or with None unless `with_groups` is set.

    A mesh on which a solve with elements of this degree would run out of memory is refused before it is refined.
    `constants` replace the values that a .geo file gives to its own.
    """
    available = memory_of(comm)
    cells = labels = true_shape = None
    notes: list[str] = []
    with shared_errors(comm):
        if comm.rank == 0:
            try:
                cells, groups, notes, true_shape = read_cells(path, with_groups, constants)
                check_cells(cells, allowed)
            except MeshError as error:
                raise MeshError(f"{path}: {error}") from None
            count = len(cells.nodes) * 2.0 ** (cells.dim * min(refine, MOST_DOUBLINGS))
            check_fits(count, cells.dim, cells.shape in SIMPLICES.values(), degree, available)
            labels = labelled(cells, groups) if with_groups else None
            for _ in range(refine):
                cells = refined(cells)
                labels = labels and refined_labels(cells.shape, labels)
                true_shape = true_shape and true_shape.refined(true_shape.order if count < _MANY_CURVED else 2)
    for note in lasting(comm).bcast(notes):
        warn_all(comm, f"{path.name}: {note}")
    domain = distribute(comm, cells)
    if order := lasting(comm).bcast(true_shape and true_shape.order):
        x = scatter_by_cell(domain, true_shape.x if true_shape else None)
        with_background(domain, Background(TrueShape(domain.topology.cell_name(), order, x)))
    return domain, mesh_data(domain, labels) if with_groups else None


def read_cells(
    path: Path, with_groups: bool = False, constants: Constants = None
) -> tuple[Cells, list[Group], list[str], TrueShape | None]:
    """Read a file on one rank.

    Returns its unchecked cells, its groups if `with_groups` is set, warnings, and the curved domain if it has one.
    """
    if path.suffix.lower() not in _GMSH + _XDMF:
        raise MeshError("a mesh file must end in .msh, .geo or .xdmf. gmsh can convert most other formats to .msh")
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        reason = "there is no such file" if isinstance(error, FileNotFoundError) else f"it cannot be opened ({error})"
        raise MeshError(f"{reason}. Check the path") from None
    curved: list[Block] = []
    if path.suffix.lower() in _GMSH:
        blocks, groups, notes, curved = read_gmsh(path, with_groups, constants)
    else:
        from .xdmf import read_xdmf  # only these files need lxml

        blocks, groups, notes = read_xdmf(path, with_groups)
    if not blocks:
        raise MeshError(NO_CELLS)
    cells = _one_kind([_without_repeats(block) for block in blocks], notes)
    # Coordinates that are zero throughout are dropped from the end. A surface elsewhere in space keeps all three.
    gdim = cells.x.shape[1]
    while gdim > cells.dim and abs(cells.x[:, gdim - 1]).max() <= COORDINATE_ROUNDING * np.ptp(cells.x, axis=0).max():
        gdim -= 1
    cells, true_shape = replace(cells, x=cells.x[:, :gdim]), None
    if curved and (order := curved[0].element().degree) > cells.order:
        true_shape = TrueShape.of(cells, unified(curved, cells.shape, order))
    return cells, on_mesh_nodes(groups, blocks), notes, true_shape


def _without_repeats(block: Block) -> Block:
    """Drop repeated cells. The MSH 2 format lists a cell once for each physical group that contains it."""
    first = np.unique(vertex_hashes(block.vertices).sum(axis=1), return_index=True)[1]
    return block if len(first) == len(block.nodes) else replace(block, nodes=block.nodes[np.sort(first)])


def _one_kind(blocks: list[Block], notes: list[str]) -> Cells:
    """Convert the blocks to Lagrange cells of one shape and order, and append a warning to `notes` for each change."""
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
            kind = f"{element.dim}-node serendipity cells"
            notes.append(f"its {kind} were made complete cells of order {element.degree}.")
    return unified(blocks, shape, min(highest, _HIGHEST_ORDER))
