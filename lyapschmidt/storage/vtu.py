"""Solutions on a grid of linear cells, for the pictures and for the VTU file that ParaView reads."""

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

#: For each shape, VTK's cell type, and the permutation from Basix's order of the vertices to VTK's.
_VTK = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
#: For each shape, the neighbours of vertex 0, and a permutation of the vertices that reverses the orientation.
_AXES_AND_MIRROR = {
    "triangle": ([1, 2], [0, 2, 1]),
    "quadrilateral": ([1, 2], [0, 2, 1, 3]),
    "tetrahedron": ([1, 2, 3], [0, 2, 1, 3]),
    "hexahedron": ([1, 2, 4], [0, 2, 1, 3, 4, 6, 5, 7]),
}


def _positively_oriented(grid: Cells) -> Array:
    """The vertices of the cells, ordered so that each is positively oriented, as VTK expects.

    A surface in space is oriented by its projection on the xy plane.
    """
    if grid.dim == 1:
        return grid.nodes
    axes, mirror = _AXES_AND_MIRROR[grid.shape]
    x = grid.x[:, : grid.dim]
    inverted = np.linalg.slogdet(x[grid.nodes[:, axes]] - x[grid.nodes[:, :1]])[0] < 0
    return np.where(inverted[:, None], grid.nodes[:, mirror], grid.nodes)


def straight_grid(cells: Cells, element: FiniteElement, values: Sequence[Array]) -> Cells:
    """A mesh of linear cells whose `x` has three columns of coordinates, and then a column for each solution.

    `values` has each solution's coefficients in `element`, with a row for each cell. Curved cells and elements of a
    higher degree are subdivided into linear cells, which every viewer shows correctly.
    """
    order = max(cells.order, element.degree)
    points = lagrange(cells.shape, order).points
    x = cells.block().evaluate(slice(None), points)
    padding = np.zeros((*x.shape[:2], 3 - x.shape[2]))
    solutions = [v @ tabulate(element, points).T for v in values]
    grid = with_values(cells, order, np.dstack([x, padding, *solutions]))
    for _ in range(math.ceil(math.log2(order))):
        grid = refined(grid)
    used, vertices = np.unique(grid.vertices, return_inverse=True)
    return Cells(grid.shape, 1, grid.x[used], vertices.reshape(grid.vertices.shape))


def as_vtk(grid: Cells) -> "pyvista.UnstructuredGrid":
    """Convert the cells of a grid from `straight_grid` to a PyVista grid, without the solutions."""
    load_matplotlib()  # which PyVista imports
    import pyvista  # slow to import

    kind, permutation = _VTK[grid.shape]
    return pyvista.UnstructuredGrid({kind: _positively_oriented(grid)[:, permutation]}, grid.x[:, :3].copy())


def write_vtu(path: Path, grid: Cells, unknowns: Sequence[str] = ()) -> None:
    """Write a grid from `straight_grid` as a VTU file, with the solutions as the point arrays u1, u2, ...

    In a system, the arrays of an unknown T are T_1, T_2, and so on.
    """
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    data = as_vtk(grid)
    prefixes = [f"{name}_" for name in unknowns] or ["u"]
    for number, column in enumerate(grid.x[:, 3:].T):
        data.point_data[f"{prefixes[number % len(prefixes)]}{number // len(prefixes) + 1}"] = column
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(data)
    writer.SetDataModeToBinary()
    writer.SetHeaderTypeToUInt64()
    writer.WriteToOutputStringOn()  # VTK may crash when its own write fails
    writer.Write()
    path.write_text(writer.GetOutputString(), encoding="ascii")
