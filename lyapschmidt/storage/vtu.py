"""The solutions for ParaView."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from basix.finite_element import FiniteElement

from ..meshes.cells import Cells, lagrange, refined, tabulate, with_values
from ..support.arrays import Array
from ..support.startup import load_matplotlib

if TYPE_CHECKING:
    import pyvista

#: VTK's number for each shape, and its order of Basix's vertices.
_VTK = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
#: For each shape: the vertices at the ends of the edges from vertex 0, and an order that mirrors the cell.
_AXES_AND_MIRROR = {
    "triangle": ([1, 2], [0, 2, 1]),
    "quadrilateral": ([1, 2], [0, 2, 1, 3]),
    "tetrahedron": ([1, 2, 3], [0, 2, 1, 3]),
    "hexahedron": ([1, 2, 4], [0, 2, 1, 3, 4, 6, 5, 7]),
}


def _right_way_round(grid: Cells) -> Array:
    """The cells' vertices, positively oriented as VTK wants them. A surface is seen from above."""
    if grid.dim == 1:
        return grid.nodes
    axes, mirror = _AXES_AND_MIRROR[grid.shape]
    x = grid.x[:, : grid.dim]
    inverted = np.linalg.slogdet(x[grid.nodes[:, axes]] - x[grid.nodes[:, :1]])[0] < 0
    return np.where(inverted[:, None], grid.nodes[:, mirror], grid.nodes)


def straight_grid(cells: Cells, element: FiniteElement, values: Sequence[Array]) -> Cells:
    """The mesh with the solutions as further columns of x, after three for the coordinates.

    Curved cells and higher degrees are cut into straight cells, which every viewer shows correctly.
    """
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
    return Cells(grid.shape, 1, grid.x[used], vertices.reshape(grid.vertices.shape))


def as_vtk(grid: Cells) -> "pyvista.UnstructuredGrid":
    """The cells of a straight grid."""
    load_matplotlib()  # which PyVista imports
    import pyvista  # slow to import

    kind, permutation = _VTK[grid.shape]
    return pyvista.UnstructuredGrid({kind: _right_way_round(grid)[:, permutation]}, grid.x[:, :3].copy())


def write_vtu(path: Path, grid: Cells) -> None:
    """Write a straight grid, with its solutions as the point arrays u1, u2, ..."""
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    data = as_vtk(grid)
    for number, column in enumerate(grid.x[:, 3:].T, start=1):
        data.point_data[f"u{number}"] = column
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(data)
    writer.SetDataModeToBinary()
    writer.SetHeaderTypeToUInt64()
    writer.WriteToOutputStringOn()  # VTK may crash when its own write fails
    writer.Write()
    path.write_text(writer.GetOutputString(), encoding="ascii")
