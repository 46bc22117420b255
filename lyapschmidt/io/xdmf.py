"""Reading XDMF meshes, with h5py: the HDF5 that comes with DOLFINx may not read meshio's compressed ones."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..arrays import Array
from ..errors import MeshError
from ..meshes.cells import Block

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
#: For each shape, in VTK's order: its corners, then its further nodes by the corners that they lie midway between.
_NODES = {
    "interval": ([(0,), (1,)], "01"),
    "triangle": (_TRIANGLE, "01 12 20"),
    "quadrilateral": (_SQUARE, "01 12 23 30 02"),
    "tetrahedron": ([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], "01 12 20 03 13 23"),
    "hexahedron": (
        [(*p, z) for z in (0, 1) for p in _SQUARE],
        "01 12 23 30 45 56 67 74 04 15 26 37 07 16 05 27 02 46 06",
    ),
    "prism": ([(*p, z) for z in (0, 1) for p in _TRIANGLE], "01 12 20 34 45 53 03 14 25 04 15 23"),
    "pyramid": ([*((*p, 0) for p in _SQUARE), (0, 0, 1)], "01 12 23 30 04 14 24 34"),
}
#: XDMF's number for each kind of cell, with its names, its shape and its number of nodes.
_KINDS = {
    2: ("polyline", "interval", 2),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quadrilateral", 4),
    6: ("tetrahedron", "tetrahedron", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "prism", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "interval", 3),
    35: ("quadrilateral_9 quad_9", "quadrilateral", 9),
    36: ("triangle_6 tri_6", "triangle", 6),
    37: ("quadrilateral_8 quad_8", "quadrilateral", 8),
    38: ("tetrahedron_10 tet_10", "tetrahedron", 10),
    39: ("pyramid_13", "pyramid", 13),
    40: ("wedge_15", "prism", 15),
    41: ("wedge_18", "prism", 18),
    48: ("hexahedron_20 hex_20", "hexahedron", 20),
    50: ("hexahedron_27 hex_27", "hexahedron", 27),
}


def _data(item: ElementTree.Element, folder: Path) -> Array:
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    if storage == "XML":
        return np.array(text.split(), dtype=float)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    source = next((path for path in (folder / name, folder / Path(name).name) if path.is_file()), None)
    if source is None:
        raise MeshError(f"its data file {name} is missing. Keep it in the same folder as the .xdmf file")
    if storage == "HDF":
        import h5py  # slow to import

        with h5py.File(source, "r") as file:
            return np.asarray(file[dataset]).ravel()
    kind = {"float": "f", "int": "i", "uint": "u"}[item.get("DataType", item.get("NumberType", "Float")).lower()]
    return np.fromfile(
        source, {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=") + kind + item.get("Precision", "4")
    )


def _mixed(numbers: list[int]) -> dict[int, Array]:
    found: dict[int, list[int]] = {}
    at = 0
    while at < len(numbers):
        kind = numbers[at]
        if kind in (1, 2):  # points and lines state their length
            at, count = at + 2, numbers[at + 1]
        elif kind in _KINDS:
            at, count = at + 1, _KINDS[kind][2]
        else:
            raise MeshError(f"cells of XDMF type {kind} are not supported. Save the mesh as .msh")
        if kind in _KINDS and count == _KINDS[kind][2]:
            found.setdefault(kind, []).extend(numbers[at : at + count])
        at += count
    return {kind: np.array(nodes) for kind, nodes in found.items()}


def _blocks(topology: ElementTree.Element, geometry: ElementTree.Element, folder: Path) -> list[Block]:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise MeshError(f"the geometry type {layout} is not supported. Save the mesh as an unstructured one")
    columns = [_data(item, folder) for item in geometry.findall("DataItem")]
    x = (np.column_stack(columns) if "_" in layout else columns[0].reshape(-1, len(layout))).astype(float)
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    numbers = _data(topology.findall("DataItem")[0], folder).astype(np.int64)
    kinds = {kind: numbers for kind, (names, _, _) in _KINDS.items() if name in names.split()}
    if not kinds and name not in ("mixed", "polyvertex"):
        raise MeshError(f"cells of type {name} are not supported. Save the mesh as .msh")
    blocks = []
    for kind, nodes in (_mixed(numbers.tolist()) if name == "mixed" else kinds).items():
        _, shape, count = _KINDS[kind]
        points = np.array(_NODES[shape][0], dtype=float)
        middles = [(points[int(pair[0])] + points[int(pair[1])]) / 2 for pair in _NODES[shape][1].split()]
        nodes = nodes.reshape(-1, count) - int(topology.get("BaseOffset", 0))
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(x):
            raise MeshError("a cell names a node that is not in the file. Save the mesh again")
        blocks += [Block(shape, np.vstack([points, middles])[:count], nodes, x)] * bool(nodes.size)
    return blocks


def read_xdmf(path: Path) -> tuple[list[Block], list[str]]:
    """The cells of the highest dimension, from the first grid that has such cells."""
    try:
        grids = [(grid.find("Topology"), grid.find("Geometry")) for grid in ElementTree.parse(path).iter("Grid")]
        found = [_blocks(t, g, path.parent) for t, g in grids if t is not None and g is not None]
    except MeshError:
        raise
    except (ElementTree.ParseError, OSError, LookupError, ValueError) as error:
        raise MeshError(f"it is truncated, damaged or not XDMF ({error}). Save the mesh again") from error
    dim = max((block.dim for blocks in found for block in blocks), default=0)
    found = [top for blocks in found if (top := [block for block in blocks if block.dim == dim])]
    notes = [f"the file has {len(found)} meshes, and the first is taken as the domain."] * (len(found) > 1)
    return found[0] if found else [], notes
