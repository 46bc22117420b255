"""A mesh file's physical groups: finding their cells and facets, and keeping them through refinement and over ranks."""

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh

from ..support.arrays import Array
from ..support.errors import MeshError, position
from .cells import Block, Cells, children, corners, lagrange, tabulate, tags
from .facets import facet_count, facets_of_cells
from .transfer import scatter_by_cell


class PhysicalGroup(NamedTuple):
    """A group's dimension, and its number in the tags."""

    dim: int
    tag: int


class Entities(NamedTuple):
    """Cells or facets of one kind, by the numbers of their corners among the nodes `x`."""

    corners: Array
    x: Array


@dataclass(frozen=True)
class Group:
    """A group as the file has it. The two lips of a slit lie at one place, so only node numbers tell them apart."""

    key: PhysicalGroup
    name: str
    entities: list[Entities]


class GroupsByName(dict[str, PhysicalGroup]):
    """The groups that have a name of their own. Asking for a name that several share is an error that lists them."""

    def __init__(self, names: dict[PhysicalGroup, str]) -> None:
        uses = Counter(names.values())
        super().__init__({name: key for key, name in names.items() if name and uses[name] == 1})
        self._names = names

    def __missing__(self, name: str) -> PhysicalGroup:
        sharing = [f"{key.tag} of dimension {key.dim}" for key, own in self._names.items() if own == name]
        if name and sharing:
            raise MeshError(f"several groups have the name {name}: {' and '.join(sharing)}. Use these numbers")
        raise KeyError(name)


@dataclass(frozen=True)
class Labels:
    """A label for each cell and for each facet of each cell. The label 0 stands for no group."""

    cells: Array
    facets: Array
    groups: list[tuple[PhysicalGroup, ...]] = field(default_factory=lambda: [()])
    """The groups that each label stands for, since an entity may be in several."""
    names: dict[PhysicalGroup, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class MeshData:
    """A mesh with its physical groups. An entity that is in several has the tag of the last."""

    mesh: mesh.Mesh
    cell_tags: mesh.MeshTags
    facet_tags: mesh.MeshTags
    physical_groups: dict[str, PhysicalGroup]
    """The groups that have a name. A name that several share is refused when it is looked up."""
    members: dict[PhysicalGroup, Array] = field(repr=False)
    """This rank's cells or facets in each group, ghosts included."""
    names: dict[PhysicalGroup, str] = field(default_factory=dict, repr=False)
    """The name of each group, which may be empty."""


def on_mesh_nodes(groups: Sequence[Group], blocks: Sequence[Block]) -> list[Group]:
    """The groups with their corners numbered as in the mesh's cells, which all share their nodes.

    A corner that is no node of a cell is matched to one by its place, and its entity is dropped if there is none.
    """
    if not groups:
        return []
    x = blocks[0].x
    used = np.zeros(len(x), dtype=bool)
    for block in blocks:
        used[block.vertices] = True

    @functools.cache
    def by_place() -> dict[bytes, list[int]]:
        nodes: dict[bytes, list[int]] = {}
        for node in np.flatnonzero(used).tolist():
            nodes.setdefault(_place(x[node]), []).append(node)
        return nodes

    def node_at(point: Array, group: Group) -> int:
        first, *twins = by_place().get(_place(point), [-1])
        if twins:
            raise MeshError(
                f"the group {group.name or group.key.tag} has nodes of its own, and at {position(point)} it could lie "
                "on either lip of a slit. Save the groups with the nodes of the mesh itself"
            )
        return first

    def renumbered(entities: Entities, group: Group) -> Entities:
        corners, shares_nodes = entities.corners.copy(), entities.x is x or np.array_equal(entities.x, x)
        foreign = ~used[corners] if shares_nodes else np.ones(corners.shape, dtype=bool)
        nodes, places = np.unique(corners[foreign], return_inverse=True)
        corners[foreign] = np.array([node_at(point, group) for point in entities.x[nodes]], dtype=int)[places]
        return Entities(corners[(corners >= 0).all(axis=1)], x)

    return [replace(group, entities=[renumbered(part, group) for part in group.entities]) for group in groups]


def _place(point: Array) -> bytes:
    """A key that is the same for a point in the plane and in space, and for 0 and -0."""
    return (np.append(point, [0.0, 0.0])[:3] + 0.0).tobytes()


def _keys(group: Group, corner_count: int, hashes: Array) -> Array:
    """The sums of the corners' hashes: for the group's entities, and for all simplices that they may be cut into."""
    keys = [np.empty(0, dtype=np.uint64)]
    for corners_of_each, _ in group.entities:
        for some in itertools.combinations(range(corners_of_each.shape[1]), corner_count):
            keys.append(hashes[corners_of_each[:, list(some)]].sum(axis=1))
    return np.concatenate(keys)


def labelled(cells: Cells, groups: Sequence[Group]) -> Labels:
    """The labels of the cells and facets of a mesh that was read from a file, for groups from `on_mesh_nodes`."""
    assert cells.file_vertices is not None
    of_nodes = tags(np.arange(cells.file_vertices.max() + 1))
    hashes = of_nodes[cells.file_vertices]
    sides = basix.topology(basix.CellType[cells.shape])[-2]
    keys = {cells.dim: hashes.sum(axis=1), cells.dim - 1: hashes[:, sides].sum(axis=2)}
    counts = {cells.dim: hashes.shape[1], cells.dim - 1: len(sides[0])}
    result = Labels(np.zeros(len(hashes), np.int32), np.zeros((len(hashes), len(sides)), np.int32))
    for group in (group for group in groups if group.key.dim in keys):
        labels = result.cells if group.key.dim == cells.dim else result.facets
        inside = np.isin(keys[group.key.dim], _keys(group, counts[group.key.dim], of_nodes))
        before, places = np.unique(labels[inside], return_inverse=True)
        labels[inside] = len(result.groups) + places
        result.groups.extend([(*result.groups[label], group.key) for label in before])
        result.names[group.key] = group.name
    return result


def refined_labels(shape: str, labels: Labels) -> Labels:
    """The labels of the cells that `refined` makes. A facet inside its parent has none."""
    sides, facets = basix.topology(basix.CellType[shape])[-2], []
    for child in children(shape):
        used = tabulate(lagrange(shape, 1), child) > 1 / 2 / len(corners(shape))  # the least weight is twice this
        inherited = np.zeros_like(labels.facets)
        for (own, side), (parents, parent) in itertools.product(enumerate(sides), repeat=2):
            if not np.delete(used[side], parent, axis=1).any():
                inherited[:, own] = labels.facets[:, parents]
        facets.append(inherited)
    return replace(labels, cells=np.tile(labels.cells, len(facets)), facets=np.concatenate(facets))


def local_labels(domain: mesh.Mesh, labels: Labels | None) -> tuple[Array, Array]:
    """Those of this rank's cells and facets, from rank 0's, on a mesh from `distribute`."""
    on_facets = np.zeros(facet_count(domain.topology), dtype=np.int32)
    on_facets[facets_of_cells(domain.topology)] = scatter_by_cell(domain, labels.facets if labels else None)
    return scatter_by_cell(domain, labels.cells if labels else None), on_facets


def mesh_data(domain: mesh.Mesh, labels: Labels | None) -> MeshData:
    """A mesh from `distribute`, with the groups that rank 0 has the labels of."""
    groups, names = domain.comm.bcast(labels and (labels.groups, labels.names))
    local = dict(zip((domain.topology.dim, domain.topology.dim - 1), local_labels(domain, labels)))
    last = np.array([keys[-1].tag if keys else 0 for keys in groups], dtype=np.int32)
    tagged = {dim: np.flatnonzero(values).astype(np.int32) for dim, values in local.items()}
    cell_tags, facet_tags = (mesh.meshtags(domain, dim, tagged[dim], last[local[dim][tagged[dim]]]) for dim in local)
    members = {
        key: np.flatnonzero(np.array([key in keys for keys in groups])[local[key.dim]]).astype(np.int32)
        for key in names
    }
    return MeshData(domain, cell_tags, facet_tags, GroupsByName(names), members, names)
