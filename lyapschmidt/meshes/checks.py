"""Refusing meshes that would give a wrong answer without an error: false boundaries, overlaps, flat cells."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import TINY, Array, lengths, vecmat
from ..support.errors import MeshError
from .cells import Cells, simplices, tags

#: Relative to the local cell size: nodes this close coincide, and a gap this narrow is a contact.
_COINCIDENT, _CONTACT = 1e-6, 1e-4
#: A cell whose volume is below this share of its edges' has none. That of a surface comes from its square.
_NO_VOLUME, _NO_AREA = 1e-13, 1e-7
#: Probes lie at these weights on a facet: off the middle, so that none falls on a line of a regular mesh.
_PROBE_WEIGHTS = np.array([0.43, 0.33, 0.24])
#: The rounding error of a barycentric coordinate; and a cell's reach from its centre, in its own sizes.
_ROUNDING, _REACH = 1e-12, 1.01
_BLOCK = 50_000

_FRAGMENT = "In gmsh, join the parts with BooleanFragments or Coherence before meshing"
_SLIT = "If the cut is a deliberate slit, set allow_slits (--allow-slits)"


def _at(point: Array) -> str:
    return "(" + ", ".join(f"{c:.6g}" for c in point) + ")"


class Allowed(NamedTuple):
    """What is usually a fault, but is meant."""

    slits: bool = False
    closed: bool = False


def check_cells(cells: Cells, allowed: Allowed) -> None:
    """Raise a `MeshError` that names the cause, a place and the cure, unless the cells tile a domain."""
    x, dim, corners = cells.x, cells.dim, cells.vertices
    if not np.isfinite(x).all():
        raise MeshError("a node has a coordinate that is not finite; save the mesh again")
    vertices = np.concatenate([corners[some][:, local] for some, local in simplices(cells.shape, corners)])
    edges = x[vertices[:, 1:]] - x[vertices[:, :1]]
    sizes = lengths(edges).max(axis=1)
    edges /= np.maximum(sizes, TINY)[:, None, None]
    flat = dim == x.shape[1]
    volumes = np.linalg.det(edges) if flat else np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
    if len(thin := np.flatnonzero(abs(volumes) < (_NO_VOLUME if flat else _NO_AREA))):
        raise MeshError(
            f"the cell at {_at(x[vertices[thin[0], 0]])} has no size. If the geometry has two points there, remove "
            "one, or merge them with Coherence; if not, mesh again and optimise"
        )

    # Facet j of a simplex is the one opposite its vertex j.
    names = tags(vertices)
    _, facets, counts = np.unique(names.sum(axis=1)[:, None] - names, return_inverse=True, return_counts=True)
    sharing = counts[facets].reshape(vertices.shape)
    if len(crowded := np.flatnonzero((sharing > 2).any(axis=1))):
        cause = "cells overlap or branch"
        if not flat:
            cause += ", as when only the boundary and interfaces of a domain were meshed or saved"
        raise MeshError(
            f"{cause}: three or more share a side near {_at(x[vertices[crowded[0], 0]])}. {_cure(dim, flat)}"
        )
    owner, side = np.nonzero(sharing == 1)
    if not allowed.closed:
        _check_boundary(x, vertices, owner)
    if not len(owner) and not flat:
        return
    if flat:
        _check_folds(x, vertices, facets.reshape(vertices.shape), sharing, volumes)
    on_facet = vertices[owner][np.arange(dim + 1) != side[:, None]].reshape(len(owner), dim)
    touching = _check_overlap(x, vertices, sizes, owner, on_facet, vertices[owner, side])
    if not allowed.slits:
        _check_duplicates(x, on_facet, sizes[owner])
        if touching is not None:
            raise MeshError(
                f"two parts of the mesh touch near {_at(touching)} without sharing nodes, which would put a false "
                f"boundary between them. {_FRAGMENT}. {_SLIT}"
            )


def _cure(dim: int, flat: bool = False) -> str:
    if flat or dim == 3:
        return _FRAGMENT
    group = "Surface" if dim == 1 else "Volume"
    return f"In gmsh, mesh in {dim + 1}D (gmsh -{dim + 1}), and put the {group.lower()} itself in a Physical {group}"


def _check_boundary(x: Array, vertices: Array, on_boundary: Array) -> None:
    from scipy.sparse import coo_array, csgraph  # slow to import, and only mesh files need it

    dim = vertices.shape[1] - 1
    links = coo_array(
        (np.ones(vertices[:, 1:].size), (np.repeat(vertices[:, 0], dim), vertices[:, 1:].ravel())), (len(x),) * 2
    )
    part = csgraph.connected_components(links, directed=False)[1][vertices[:, 0]]
    if len(closed := np.flatnonzero(~np.isin(part, part[on_boundary]))):
        raise MeshError(
            f"the cells at {_at(x[vertices[closed[0], 0]])} form a closed {'curve' if dim == 1 else 'surface'}: only "
            f"the boundary of a domain is there, and not its inside. {_cure(dim)}. "
            "If it is meant to be closed, say so with rest = { neumann = 0 } under [boundary], or in Python with "
            "read_mesh_data and bcs=[]"
        )


def _check_folds(x: Array, vertices: Array, facets: Array, sharing: Array, volumes: Array) -> None:
    """The two cells at a facet must induce opposite orientations on it."""
    dim = vertices.shape[1] - 1
    inversions = sum(vertices[:, i] > vertices[:, j] for j in range(dim + 1) for i in range(j))
    rank = (vertices[:, :, None] > vertices[:, None]).sum(axis=2)
    induced = np.sign(volumes)[:, None] * (1 - 2 * ((np.asarray(inversions)[:, None] + rank) % 2))
    balance = np.bincount(facets.ravel(), induced.ravel())
    if len(folded := np.flatnonzero(((balance[facets] != 0) & (sharing == 2)).any(axis=1))):
        raise MeshError(
            f"cells overlap near {_at(x[vertices[folded[0], 0]])}: one is inverted, or two parts are laid on each "
            f"other. {_FRAGMENT}, or mesh again"
        )


def _check_overlap(
    x: Array, vertices: Array, sizes: Array, owner: Array, facets: Array, opposite: Array
) -> Array | None:
    """Probe just inside and just outside each boundary facet. Return a place where another cell lies just outside."""
    from scipy.spatial import KDTree

    weights = _PROBE_WEIGHTS[: facets.shape[1]]
    middles = weights / weights.sum() @ x[facets]
    inward = _CONTACT * (x[opposite] - middles)
    tree, centres = KDTree(middles), x[vertices].mean(axis=1)
    near = np.flatnonzero(tree.query_ball_point(centres, _REACH * sizes, return_length=True))
    touching = None
    for start in range(0, len(near), _BLOCK):
        some = near[start : start + _BLOCK]
        found = tree.query_ball_point(centres[some], _REACH * sizes[some])
        cell, probe = np.repeat(some, [len(f) for f in found]), np.concatenate(found).astype(int)
        cell, probe = cell[cell != owner[probe]], probe[cell != owner[probe]]
        origin = x[vertices[cell, 0]]
        edges = (x[vertices[cell, 1:]] - origin[:, None]) / sizes[cell, None, None]
        for direction in (1, -1):
            offset = (middles[probe] + direction * inward[probe] - origin) / sizes[cell, None]
            if edges.shape[1] == edges.shape[2]:
                local = np.linalg.solve(edges.swapaxes(1, 2), offset[..., None])[..., 0]
            else:
                local = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ offset[..., None])[..., 0]
            in_plane = lengths(vecmat(local, edges) - offset) < _CONTACT
            hits = probe[(local.min(axis=1) > -_ROUNDING) & (local.sum(axis=1) < 1 + _ROUNDING) & in_plane]
            if len(hits) and direction == 1:
                raise MeshError(
                    f"two parts of the mesh overlap near {_at(middles[hits[0]])}. In gmsh, cut one from the other with "
                    "BooleanDifference, or join them with BooleanFragments, before meshing"
                )
            if len(hits):
                touching = middles[hits[0]]
    return touching


def _check_duplicates(x: Array, facets: Array, sizes: Array) -> None:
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
            f"the mesh has duplicate nodes: two coincide at {_at(x[nodes[twice[0]]])}, so its parts touch without "
            f"sharing nodes, which would put a false boundary between them. {_FRAGMENT}. {_SLIT}"
        )
