"""Checks that refuse a mesh on which a solve would silently go wrong: false boundaries, overlaps, degenerate cells."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import TINY, Array, lengths, vecmat
from ..support.errors import MeshError, position
from .cells import Cells, simplices, vertex_hashes

#: Relative to the local cell size, nodes closer than the first coincide, and parts closer than the second touch.
_COINCIDENT, _CONTACT = 1e-6, 1e-4
#: A simplex of size h is degenerate if the determinant of its edges is below this fraction of h^dim. The second bound
#: is for curves and surfaces in space, where the square root of the Gram determinant loses half of the digits.
_NO_VOLUME, _NO_AREA = 1e-13, 1e-7
#: The barycentric weights of a facet's probe point. It is off-centre, so that it falls on no line of a regular mesh.
_PROBE_WEIGHTS = np.array([0.43, 0.33, 0.24])
#: The rounding error allowed in a coordinate, relative to the size of the cell or the mesh in which it is measured.
COORDINATE_ROUNDING = 1e-12
#: A cell is tested against the probe points within this multiple of its size from its centre.
_SEARCH_RADIUS = 1.01
#: The overlap test takes this many cells at a time, which bounds its memory.
_BLOCK = 50_000

_FRAGMENT = "In gmsh, join the parts with BooleanFragments or Coherence before meshing"
_SLIT = "If the cut is a deliberate slit, set allow_slits (--allow-slits)"


class Allowed(NamedTuple):
    """Features of a mesh that are usually faults, but that the user may intend: slits, and parts with no boundary."""

    slits: bool = False
    closed: bool = False


def check_cells(cells: Cells, allowed: Allowed) -> None:
    """Raise a `MeshError` unless the cells tile a domain. The message gives the cause, a position and the remedy."""
    x, dim = cells.x, cells.dim
    if not np.isfinite(x).all():
        raise MeshError("a node has a coordinate that is not finite; save the mesh again")
    pieces = simplices(cells.shape, cells.vertices)
    vertices = np.concatenate([cells.vertices[some][:, local] for some, local in pieces])
    edges = x[vertices[:, 1:]] - x[vertices[:, :1]]
    sizes = lengths(edges).max(axis=1)
    edges /= np.maximum(sizes, TINY)[:, None, None]
    full_dim = dim == x.shape[1]
    volumes = np.linalg.det(edges) if full_dim else np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
    thin = np.flatnonzero(abs(volumes) < (_NO_VOLUME if full_dim else _NO_AREA))
    if len(thin):
        raise MeshError(
            f"the cell at {position(x[vertices[thin[0], 0]])} has no size. If the geometry has two points there, "
            "remove one, or merge them with Coherence; if not, mesh again and optimise"
        )

    # Facet j of a simplex is the one opposite its vertex j.
    hashes = vertex_hashes(vertices)
    _, facets, counts = np.unique(hashes.sum(axis=1)[:, None] - hashes, return_inverse=True, return_counts=True)
    cell_counts = counts[facets].reshape(vertices.shape)
    if len(crowded := np.flatnonzero((cell_counts > 2).any(axis=1))):
        cause = "cells overlap or branch"
        if not full_dim:
            cause += ", as when only the boundary and interfaces of a domain were meshed or saved"
        where = position(x[vertices[crowded[0], 0]])
        raise MeshError(f"{cause}: three or more share a side near {where}. {_remedy(dim, full_dim)}")
    owner, side = np.nonzero(cell_counts == 1)
    if not allowed.closed:
        _check_boundary(x, vertices, owner)
    if full_dim:
        _check_folds(x, vertices, facets.reshape(vertices.shape), cell_counts, volumes)
    elif not len(owner):
        return
    on_facet = vertices[owner][np.arange(dim + 1) != side[:, None]].reshape(len(owner), dim)
    touching = _check_overlap(x, vertices, sizes, owner, on_facet, vertices[owner, side])
    if not allowed.slits:
        _check_duplicates(x, on_facet, sizes[owner])
        if touching is not None:
            raise MeshError(
                f"two parts of the mesh touch near {position(touching)} without sharing nodes, which would put a false "
                f"boundary between them. {_FRAGMENT}. {_SLIT}"
            )


def _remedy(dim: int, full_dim: bool = False) -> str:
    if full_dim or dim == 3:
        return _FRAGMENT
    group = "Surface" if dim == 1 else "Volume"
    return f"In gmsh, mesh in {dim + 1}D (gmsh -{dim + 1}), and put the {group.lower()} itself in a Physical {group}"


def _check_boundary(x: Array, vertices: Array, on_boundary: Array) -> None:
    """Refuse a connected component that has no boundary. `on_boundary` lists the simplices with a boundary facet."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and only mesh files need it

    dim = vertices.shape[1] - 1
    starts, ends = np.repeat(vertices[:, 0], dim), vertices[:, 1:].ravel()
    links = coo_array((np.ones(len(ends)), (starts, ends)), (len(x),) * 2)
    part = csgraph.connected_components(links, directed=False)[1][vertices[:, 0]]
    if len(closed := np.flatnonzero(~np.isin(part, part[on_boundary]))):
        raise MeshError(
            f"the cells at {position(x[vertices[closed[0], 0]])} form a closed {'curve' if dim == 1 else 'surface'}: "
            f"only the boundary of a domain is there, and not its inside. {_remedy(dim)}. "
            "If it is meant to be closed, say so with rest = { neumann = 0 } under [boundary], or in Python with "
            "read_mesh_data and bcs=[]"
        )


def _check_folds(x: Array, vertices: Array, facets: Array, cell_counts: Array, volumes: Array) -> None:
    """Refuse a folded mesh: the two cells at an interior facet must induce opposite orientations on it."""
    dim = vertices.shape[1] - 1
    inversions = sum(vertices[:, i] > vertices[:, j] for j in range(dim + 1) for i in range(j))
    rank = (vertices[:, :, None] > vertices[:, None]).sum(axis=2)
    induced = np.sign(volumes)[:, None] * (1 - 2 * ((np.asarray(inversions)[:, None] + rank) % 2))
    balance = np.bincount(facets.ravel(), induced.ravel())
    folded = np.flatnonzero(((balance[facets] != 0) & (cell_counts == 2)).any(axis=1))
    if len(folded):
        raise MeshError(
            f"cells overlap near {position(x[vertices[folded[0], 0]])}: one is inverted, or two parts are laid on each "
            f"other. {_FRAGMENT}, or mesh again"
        )


def _check_overlap(
    x: Array, vertices: Array, sizes: Array, owner: Array, facets: Array, opposite: Array
) -> Array | None:
    """Probe just inside and just outside each boundary facet for a cell other than the facet's `owner`.

    A cell just inside is an overlap, and is refused. Returns a point where a cell lies just outside, or None.
    """
    from scipy.spatial import KDTree

    weights = _PROBE_WEIGHTS[: facets.shape[1]]
    probes = weights / weights.sum() @ x[facets]
    inward = _CONTACT * (x[opposite] - probes)
    tree = KDTree(probes)
    centres = x[vertices].mean(axis=1)
    near = np.flatnonzero(tree.query_ball_point(centres, _SEARCH_RADIUS * sizes, return_length=True))
    touching = None
    for start in range(0, len(near), _BLOCK):
        some = near[start : start + _BLOCK]
        found = tree.query_ball_point(centres[some], _SEARCH_RADIUS * sizes[some])
        pairs = np.array([np.repeat(some, [len(f) for f in found]), np.concatenate(found)], dtype=int)
        cell, probe = pairs[:, pairs[0] != owner[pairs[1]]]
        origin = x[vertices[cell, 0]]
        edges = (x[vertices[cell, 1:]] - origin[:, None]) / sizes[cell, None, None]
        for direction in (1, -1):
            offset = (probes[probe] + direction * inward[probe] - origin) / sizes[cell, None]
            if edges.shape[1] == edges.shape[2]:
                local = np.linalg.solve(edges.swapaxes(1, 2), offset[..., None])[..., 0]
            else:
                local = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ offset[..., None])[..., 0]
            in_plane = lengths(vecmat(local, edges) - offset) < _CONTACT
            inside = (local.min(axis=1) > -COORDINATE_ROUNDING) & (local.sum(axis=1) < 1 + COORDINATE_ROUNDING)
            hits = probe[inside & in_plane]
            if len(hits) and direction == 1:
                raise MeshError(
                    f"two parts of the mesh overlap near {position(probes[hits[0]])}. In gmsh, cut one from the other "
                    "with BooleanDifference, or join them with BooleanFragments, before meshing"
                )
            if len(hits):
                touching = probes[hits[0]]
    return touching


def _check_duplicates(x: Array, facets: Array, sizes: Array) -> None:
    """Refuse two boundary nodes that coincide, relative to the size of the cells and facets at them."""
    from scipy.spatial import KDTree

    nodes, first = np.unique(facets, return_index=True)
    distances = KDTree(x[nodes]).query(x[nodes], [2])[0][:, 0]
    local = sizes[first // facets.shape[1]]
    if facets.shape[1] > 1:  # a stretched cell has close nodes of its own
        shortest = np.full(len(x), np.inf)
        np.minimum.at(shortest, facets, lengths(x[facets] - x[np.roll(facets, 1, axis=1)]).min(axis=1)[:, None])
        local = np.minimum(local, shortest[nodes])
    if len(twice := np.flatnonzero(distances < _COINCIDENT * local)):
        raise MeshError(
            f"the mesh has duplicate nodes: two coincide at {position(x[nodes[twice[0]]])}, so its parts touch without "
            f"sharing nodes, which would put a false boundary between them. {_FRAGMENT}. {_SLIT}"
        )
