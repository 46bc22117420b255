"""One solution in space: on a curved surface, or in a solid by its level surfaces. VTK only cuts, and needs no GL."""

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

from ..meshes.cells import Cells
from ..storage.vtu import as_vtk
from ..support.arrays import TINY, Array, lengths
from .flat import rim_of, triangles_of
from .scales import Scale, is_constant

#: The eye's elevation and azimuth, in degrees, and the direction of the light.
_VIEW, _LIGHT = (24, -62), np.array([0.15, -0.75, 0.64])
#: The share of its colour that a face keeps when it is edge-on to the light.
_AMBIENT = 0.6
#: Level surfaces lie at these shares of the way from the level outside to each extreme.
_SHARES = 0.3, 0.6, 0.87
#: An extreme that is below this share of the other one gets none.
_MINOR = 0.1
#: Matplotlib sorts and draws each triangle itself. A surface is thinned to this many, or refined to a tenth of that.
_MOST_TRIANGLES = 24_000
#: Faces that meet at more than this angle, in degrees, have their edge drawn.
_CREASE = 35.0


def _paint(axes: Axes, corners: Array, values: Array, scale: Scale) -> None:
    """Lit triangles. They are one collection, so that those in front hide the rest."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = _AMBIENT + (1 - _AMBIENT) * abs(normals @ _LIGHT) / (lengths(normals) + TINY)
    colours = scale.colours.to_rgba(values)[:, :3] * light[:, None].clip(0, 1)
    axes.add_collection3d(
        Poly3DCollection(corners, facecolors=colours, edgecolors=colours, linewidths=0.2, rasterized=True)
    )


def _frame(axes: Axes, x: Array) -> None:
    lo, hi = x.min(axis=0), x.max(axis=0)
    sides = np.maximum(hi - lo, (hi - lo).max() / 5)
    for name, middle, side in zip("xyz", (lo + hi) / 2, sides):
        axes.set(**{f"{name}lim": (middle - side / 2, middle + side / 2)})
        getattr(axes, f"set_{name}label")(f"${name}$", labelpad=-5)
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(2))
        getattr(axes, f"{name}axis").pane.set_visible(False)
    axes.grid(False)
    axes.tick_params(labelsize=7, pad=-2)
    axes.set_box_aspect(sides, zoom=0.88)
    axes.view_init(*_VIEW)


def _quartered(corners: Array) -> Array:
    """Each triangle as four. The last axis may hold values beside the coordinates."""
    points = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
    return points[:, [(0, 3, 5), (1, 4, 3), (2, 5, 4), (3, 4, 5)]].reshape(-1, 3, corners.shape[2])


def draw_surface(axes: Axes, grid: Cells, values: Array, scale: Scale) -> None:
    """The surface itself, coloured by the solution."""
    triangles, x = triangles_of(grid), grid.x[:, :3]
    corners = np.column_stack([x, values])[triangles]
    while 4 * len(corners) <= _MOST_TRIANGLES / 2:
        corners = _quartered(corners)
    _paint(axes, corners[:, :, :3], corners[:, :, 3].mean(axis=1), scale)
    if len(rim := rim_of(triangles)):
        axes.add_collection3d(Line3DCollection(x[rim], colors="black", linewidths=0.8))
    _frame(axes, x)


def _skin(solid: pyvista.UnstructuredGrid) -> pyvista.PolyData:
    """By VTK itself, since PyVista's versions disagree on the arguments."""
    (surface := vtkDataSetSurfaceFilter()).SetInputData(solid)
    surface.Update()
    return pyvista.wrap(surface.GetOutput())


def _corners(surface: pyvista.PolyData, most: float) -> Array:
    if not surface.n_points:
        return np.empty((0, 3, 3))
    surface = surface.triangulate()
    if surface.n_cells > most:
        surface = surface.decimate(1 - most / surface.n_cells)
    return np.asarray(surface.points)[surface.faces.reshape(-1, 4)[:, 1:]]


def _shells(solid: pyvista.UnstructuredGrid, values: Array, outside: float) -> list[tuple[float, Array]]:
    """Levels with their triangles. Around each extreme, all but the innermost are cut open towards the eye."""
    shells, reach = [], abs(values - outside).max()
    elevation, azimuth = np.radians(_VIEW)
    eye = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    for extreme in (values.min(), values.max()):
        if abs(extreme - outside) >= _MINOR * reach:
            levels = [outside + share * (extreme - outside) for share in _SHARES]
            surfaces = [solid.contour([level], scalars="u") for level in levels]
            peak = solid.points[np.argmin(abs(values - extreme))]
            surfaces[:-1] = [s.clip(eye, origin=peak) if s.n_points else s for s in surfaces[:-1]]
            shells += [(level, _corners(s, _MOST_TRIANGLES / len(levels))) for level, s in zip(levels, surfaces)]
    return shells


def draw_solid(axes: Axes, grid: Cells, values: Array, scale: Scale) -> None:
    """Nested level surfaces, inside the edges of the domain."""
    x, solid = grid.x[:, :3], as_vtk(grid)
    # VTK works in single precision, with absolute tolerances.
    centre, size = x.mean(axis=0), np.ptp(x, axis=0).max()
    solid.points, solid["u"] = (x - centre) / size, (values - scale.lo) / (scale.hi - scale.lo)
    skin = _skin(solid)
    if not is_constant(values):
        shells = _shells(solid, solid["u"], float(np.median(skin["u"])))
        levels = np.concatenate([np.full(len(corners), level) for level, corners in shells])
        corners = centre + size * np.concatenate([corners for _, corners in shells])
        _paint(axes, corners, scale.lo + levels * (scale.hi - scale.lo), scale)
    edges = skin.extract_feature_edges(_CREASE, non_manifold_edges=False, manifold_edges=False)
    for outline in [edges] if edges.n_points else skin.slice_orthogonal():
        if outline.n_points:
            ends = centre + size * np.asarray(outline.points)[outline.lines.reshape(-1, 3)[:, 1:]]
            axes.add_collection3d(Line3DCollection(ends, colors="grey", linewidths=0.6))
    _frame(axes, x)
