"""The solutions for ParaView."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..meshes.cells import Cells, lagrange, refined, tabulate, with_values

#: VTK's number for each shape, and its order of Basix's vertices.
_VTK = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def write_vtu(path: Path, cells: Cells, element: Any, values: Sequence[Array]) -> Cells:
    """Write the solutions as the point arrays u1, u2, ... and return the grid, with them as further columns of x.

    Curved cells and higher degrees are cut into straight cells, which every viewer shows correctly.
    """
    import pyvista  # slow to import

    order = max(cells.order, element.degree)
    points = lagrange(cells.shape, order).points
    x = cells.block().evaluate(slice(None), points)
    columns = [
        x,
        np.zeros((*x.shape[:2], 3 - x.shape[2])),
        *((v @ tabulate(element, points).T)[..., None] for v in values),
    ]
    grid = with_values(cells, order, np.concatenate(columns, axis=2))
    for _ in range(math.ceil(math.log2(order))):
        grid = refined(grid)
    used, vertices = np.unique(grid.vertices, return_inverse=True)
    grid = Cells(grid.shape, 1, grid.x[used], vertices.reshape(grid.vertices.shape))
    kind, permutation = _VTK[grid.shape]
    data = pyvista.UnstructuredGrid({kind: grid.nodes[:, permutation]}, grid.x[:, :3].copy())
    for number, column in enumerate(grid.x[:, 3:].T, start=1):
        data.point_data[f"u{number}"] = column
    data.save(path)
    with path.open("rb") as file:  # VTK only logs a failure to write
        file.seek(max(0, path.stat().st_size - 30))
        if b"</VTKFile>" not in file.read():
            raise OSError(f"{path.name} was cut short; the disk may be full")
    return grid
