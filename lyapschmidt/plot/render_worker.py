"""A script that renders each solution on a solid or a curved surface with PyVista.

It runs in a process of its own because VTK crashes, with no exception, when there is no GL library.
"""

import sys
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pyvista

COLOURS = "RdBu_r"
_PIXELS = 640


def _draw(plotter: "pyvista.Plotter", grid: "pyvista.UnstructuredGrid", name: str, limit: float) -> None:
    style = {"scalars": name, "cmap": COLOURS, "clim": (-limit, limit), "show_scalar_bar": False}
    surface = grid.extract_surface()
    outline = surface.extract_feature_edges(non_manifold_edges=False, manifold_edges=False)
    if outline.n_points:
        plotter.add_mesh(outline, color="black", line_width=2)
    if grid.get_cell(0).dimension == 3:
        # Slices through the largest value, a little aside so that they miss the faces of a regular mesh.
        x, y, z = 0.999 * grid.points[np.argmax(abs(grid[name]))] + 0.001 * np.array(grid.center)
        plotter.add_mesh(grid.slice_orthogonal(x, y, z).combine(), ambient=0.55, diffuse=0.5, **style)
        plotter.add_mesh(surface, color="grey", opacity=0.08)
        plotter.view_vector((1.0, -1.5, 0.9))
        return
    plotter.add_mesh(grid, ambient=0.5, diffuse=0.55, **style)
    levels = grid.contour(np.linspace(-limit, limit, 14)[1:-1], scalars=name)
    if levels.n_points:
        plotter.add_mesh(levels, color="dimgrey", line_width=1.5)
    normal = np.linalg.svd(grid.points - grid.points.mean(axis=0), full_matrices=False)[2][2]
    plotter.view_vector(normal * np.sign(normal[np.argmax(abs(normal))]) + np.array([0.4, -0.6, 0.4]))


def main(source: str, output: str, limit: str) -> None:
    """Write one image for each point array."""
    import pyvista
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()  # PyVista's would make the path absolute
    reader.SetFileName(source)
    reader.Update()
    grid = pyvista.wrap(reader.GetOutput())
    # VTK works in single precision, with absolute tolerances.
    grid.points = (grid.points - grid.center) / np.ptp(grid.points, axis=0).max()
    plotter = pyvista.Plotter(off_screen=True, window_size=[_PIXELS, _PIXELS])
    images = []
    for name in list(grid.point_data):
        grid[name] = grid[name] / float(limit)
        plotter.clear_actors()
        _draw(plotter, grid, name, 1.0)
        plotter.render()
        images.append(plotter.screenshot(return_img=True))
    np.save(output, np.array(images))


if __name__ == "__main__":
    main(*sys.argv[1:])
