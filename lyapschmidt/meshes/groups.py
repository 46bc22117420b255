"""A mesh file's physical groups: finding their cells and facets, and keeping them through refinement and over ranks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh

from ..support.arrays import Array
from .cells import Cells, children, corners, lagrange, tabulate
from .facets import facet_count, facets_of_cells
from .transfer import scatter_by_cell

#: The constants of the SplitMix64 generator, which turn the bits of a number into a random one.
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class PhysicalGroup(NamedTuple):
    """A group's dimension, and its number in the tags."""

    dim: int
    tag: int


@dataclass(frozen=True)
class Group:
    """A group as the file has it. Its entities are known by where their corners are, since nodes get renumbered."""

    key: PhysicalGroup
    name: str
    entities: list[Array]
    """For each kind of entity, the coordinates by entity and corner."""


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
    """The groups that have a name."""
    members: dict[PhysicalGroup, Array] = field(repr=False)
    """This rank's cells or facets in each group, ghosts included."""


def _hashes(x: Array) -> Array:
    """A random 64-bit number for each point. Their sums name entities, whatever the order of the corners."""
    state = np.zeros(x.shape[:-1], dtype=np.uint64)
    for bits in np.moveaxis((x + 0.0).view(np.uint64), -1, 0):
        state += bits + _MIXERS[0]
        for mixer in _MIXERS:
            state = (state ^ (state >> np.uint64(30))) * mixer
    return state


def _keys(group: Group, corner_count: int, gdim: int) -> Array:
    """Those of the group's entities, and of all the simplices that they may have been cut into."""
    keys = [np.empty(0, dtype=np.uint64)]
    for x in group.entities:
        hashes = _hashes(np.ascontiguousarray(x[:, :, :gdim]))
        keys += [hashes[:, list(some)].sum(axis=1) for some in itertools.combinations(range(x.shape[1]), corner_count)]
    return np.concatenate(keys)


def labelled(cells: Cells, groups: Sequence[Group]) -> Labels:
    """The labels of a mesh's cells and facets."""
    hashes = _hashes(np.ascontiguousarray(cells.x))[cells.vertices]
    sides = basix.topology(basix.CellType[cells.shape])[-2]
    keys = {cells.dim: hashes.sum(axis=1), cells.dim - 1: hashes[:, sides].sum(axis=2)}
    counts = {cells.dim: hashes.shape[1], cells.dim - 1: len(sides[0])}
    result = Labels(np.zeros(len(hashes), np.int32), np.zeros((len(hashes), len(sides)), np.int32))
    for group in (group for group in groups if group.key.dim in keys):
        labels = result.cells if group.key.dim == cells.dim else result.facets
        inside = np.isin(keys[group.key.dim], _keys(group, counts[group.key.dim], cells.x.shape[1]))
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
    return MeshData(domain, cell_tags, facet_tags, {name: key for key, name in names.items() if name}, members)
