"""Refinement of a distributed mesh, locally or uniformly, and the transfer of values from its cells to their children.

Each rank refines its own cells. The new mesh is then partitioned afresh, and nothing is gathered.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem, la, mesh

from ..support.arrays import Array
from ..support.compat import cell_nodes, create_mesh, in_place
from ..support.parallel import anywhere, extent, fetched, offset, shared_by_key
from .background import Background, background_of, geometry_element, with_background
from .cells import EQUISPACED, children, corners, exact_at_nodes, lagrange, tabulate
from .facets import boundary_facets, cells_and_sides, facet_count, facets_of_cells, sides
from .groups import facet_labels_of_child

#: Positions are compared on a grid of this fraction of the shortest edge or cell, with this offset from round numbers.
_GRID, _GRID_OFFSET = 0.01, 0.2718


@dataclass(frozen=True)
class Children:
    """The cells that a rank makes of its own. Child i has the vertices `patterns[kinds[i]]` in cell `parents[i]`."""

    parents: Array
    kinds: Array
    patterns: Array
    """Vertices in the reference cell, with the shape (patterns, vertices of a cell, dim)."""

    def evaluate(self, element: FiniteElement, values: Array, points: Array) -> Array:
        """Evaluate the parents' polynomials at reference points of the children.

        `values` has the shape (parents, nodes, components), and the result (children, points, components).
        """
        weights = tabulate(lagrange(element.cell_type.name, 1), points)
        result = np.empty((len(self.parents), len(points), values.shape[2]))
        for kind, pattern in enumerate(self.patterns):
            which = self.kinds == kind
            # Exact halves keep a new node on a side that is parallel to an axis.
            result[which] = exact_at_nodes(2 * tabulate(element, weights @ pattern)) / 2 @ values[self.parents[which]]
        return result


@dataclass(frozen=True)
class Refinement:
    """A mesh, and how its cells lie in those of a coarser one. Every method is collective."""

    coarse: mesh.Mesh
    mesh: mesh.Mesh
    children: Children

    def _delivered(self, rows: Array) -> Array:
        """Send a row for each child to the ranks that have it, ghosts included, and return them in the mesh's order."""
        return fetched(self.mesh.comm, rows, self.mesh.topology.original_cell_index)

    def values(self, element: FiniteElement, values: Array, points: Array) -> Array:
        """Evaluate a polynomial on each coarse cell at the same reference points of each new cell."""
        return self._delivered(self.children.evaluate(element, values, points))

    def cell_labels(self, labels: Array) -> Array:
        """Return for each new cell the label of its parent."""
        return self._delivered(labels[self.children.parents])

    def facet_labels(self, labels: Array) -> Array:
        """Return for each new facet the label of the coarse facet that it is a part of, or 0."""
        shape = self.mesh.topology.cell_name()
        of_parents = labels[facets_of_cells(self.coarse.topology)][self.children.parents]
        inherited = np.zeros_like(of_parents)
        for kind, pattern in enumerate(self.children.patterns):
            which = self.children.kinds == kind
            inherited[which] = facet_labels_of_child(shape, pattern, of_parents[which])
        result = np.zeros(facet_count(self.mesh.topology), dtype=labels.dtype)
        result[facets_of_cells(self.mesh.topology)] = self._delivered(inherited)
        return result


def _owned(domain: mesh.Mesh) -> int:
    return int(domain.topology.index_map(domain.topology.dim).size_local)


def _lattice(domain: mesh.Mesh, degree: int) -> fem.FunctionSpace:
    """Return the Lagrange space with equispaced nodes, whose dofmap gives those nodes a global numbering."""
    variant = basix.LagrangeVariant(EQUISPACED)
    return fem.functionspace(domain, basix.ufl.element("P", domain.basix_cell(), degree, variant))


def _mesh_on(lattice: fem.FunctionSpace, nodes: Array, x: Array, order: int, balanced: bool, ghosts: bool) -> mesh.Mesh:
    """Make a mesh of this order whose nodes are the dofs of a space.

    Args:
        lattice: The space.
        nodes: Its local dofs for each of this rank's new cells.
        x: Their coordinates, with the shape (cells, nodes of a cell, coordinates).
        order: The order of the new cells.
        balanced: Whether to partition the mesh afresh. Otherwise each cell stays on this rank.
        ghosts: Whether a balanced mesh is to have ghost cells.
    """
    index_map, domain, gdim = lattice.dofmap.index_map, lattice.mesh, x.shape[2]
    shared = la.vector(index_map, gdim + 1)
    table = shared.array.reshape(-1, gdim + 1)
    table[:] = 0.0
    table[nodes, :gdim], table[nodes, gdim] = x, 1.0
    shared.scatter_reverse(la.InsertMode.add)
    owned = table[: index_map.size_local]
    element = basix.ufl.element("P", domain.basix_cell(), order, basix.LagrangeVariant(EQUISPACED), shape=(gdim,))
    numbers = index_map.local_to_global(nodes.ravel().astype(np.int32)).reshape(nodes.shape)
    coordinates = owned[:, :gdim] / owned[:, gdim:]
    return create_mesh(domain.comm, numbers, coordinates, element, None if balanced else in_place(), ghosts)


def _built(
    domain: mesh.Mesh,
    made: Children,
    lattice: fem.FunctionSpace,
    nodes: Array,
    order: int,
    on_true_shape: bool,
    balanced: bool,
) -> Refinement:
    """Place the children's nodes, on the true shape if that is wanted and known, and make their mesh."""
    background = background_of(domain)
    shape, points = background.true_shape, lagrange(domain.topology.cell_name(), order).points
    if shape and on_true_shape:
        x = made.evaluate(shape.element, shape.x, points)
    else:
        own = domain.geometry.x[cell_nodes(domain), : domain.geometry.dim]
        x = made.evaluate(geometry_element(domain), own, points)
    ghosts = anywhere(domain.comm, domain.topology.index_map(domain.topology.dim).num_ghosts)
    refinement = Refinement(domain, _mesh_on(lattice, nodes, x, order, balanced, ghosts), made)
    if balanced:
        shape, reference = (
            one and replace(one, x=refinement.values(one.element, one.x, one.element.points))
            for one in (shape, background.reference)
        )
        with_background(refinement.mesh, Background(shape, reference=reference))
    return refinement


def _nearest(points: Array, candidates: Array) -> Array:
    """Return the index of the nearest candidate to each point. The points and the candidates are the last two axes."""
    return np.argmin(((points[..., None, :] - candidates[..., None, :, :]) ** 2).sum(axis=-1), axis=-1)


def _by_patterns(
    domain: mesh.Mesh, patterns: Array, cuts: int, order: int, on_true_shape: bool, balanced: bool
) -> Refinement:
    """Divide every cell into the same subcells, `patterns`, which cut each edge into `cuts` parts."""
    shape, count = domain.topology.cell_name(), _owned(domain)
    lattice = _lattice(domain, cuts * order)
    weights = tabulate(lagrange(shape, 1), lagrange(shape, order).points)
    places = _nearest(weights @ patterns, lattice.element.basix_element.points)
    nodes = lattice.dofmap.list[:count, places].reshape(-1, places.shape[1])
    made = Children(np.repeat(np.arange(count), len(patterns)), np.tile(np.arange(len(patterns)), count), patterns)
    return _built(domain, made, lattice, nodes, order, on_true_shape, balanced)


def uniformly(domain: mesh.Mesh, order: int | None = None) -> Refinement:
    """Halve every edge, which keeps the shapes of the cells.

    With an `order`, the new cells have that order, and follow the true shape. Otherwise they fill the coarse cells.
    """
    patterns = children(domain.topology.cell_name())
    return _by_patterns(domain, patterns, 2, order or geometry_element(domain).degree, order is not None, True)


def curved(domain: mesh.Mesh, order: int, balanced: bool) -> Refinement:
    """Keep the cells, and fit them to the true shape at this order. Unless `balanced`, each stays on its rank."""
    return _by_patterns(domain, corners(domain.topology.cell_name())[None], 1, order, True, balanced)


def copied(domain: mesh.Mesh) -> Refinement:
    """Return a new mesh with the same cells."""
    patterns = corners(domain.topology.cell_name())[None]
    return _by_patterns(domain, patterns, 1, geometry_element(domain).degree, on_true_shape=False, balanced=True)


def _grid_keys(points: Array, spacing: float) -> Array:
    return np.floor(points / (_GRID * spacing) + _GRID_OFFSET).astype(np.int64)


def with_images(domain: mesh.Mesh, marked: Array, motions: list[Callable[[Array], Array]]) -> Array:
    """Extend a mask of this rank's cells to their images under a group of motions, wherever those are cells too."""
    vertices = cell_nodes(domain)[: _owned(domain), : len(basix.geometry(domain.basix_cell()))]
    x = domain.geometry.x[vertices, : domain.geometry.dim]
    spacing = float(extent(domain.comm, np.linalg.norm(x[:, 1] - x[:, 0], axis=1))[0])
    # Each orbit gets one key, which is the sum of hashes of the positions of its cells.
    keys = sum(_hashes(_grid_keys(motion(x.mean(axis=1)), spacing)) for motion in motions)
    return shared_by_key(domain.comm, np.asarray(keys), marked)


def _hashes(keys: Array) -> Array:
    """Mix the integers in each row into one, by rounds of multiplying and shifting."""
    multipliers = np.random.default_rng(0).integers(2**64, size=keys.shape[1], dtype=np.uint64) | np.uint64(1)
    mixed = np.zeros(len(keys), dtype=np.uint64)
    for column, multiplier in zip(keys.T, np.atleast_1d(multipliers)):
        mixed = (mixed + column.astype(np.uint64)) * multiplier
        mixed = (mixed ^ (mixed >> np.uint64(32))) * multiplier
    return mixed


class _Bisection:
    """DOLFINx's longest-edge bisection, of the straight cells that have the vertices of a mesh of simplices."""

    def __init__(self, domain: mesh.Mesh) -> None:
        self._shape, count = domain.topology.cell_name(), _owned(domain)
        x = domain.geometry.x[cell_nodes(domain)[:count, : len(corners(self._shape))], : domain.geometry.dim]
        vertices = _lattice(domain, 1)
        self.straight = _mesh_on(vertices, vertices.dofmap.list[:count], x, 1, balanced=False, ghosts=False)
        topology = self.straight.topology
        self.originals = topology.original_cell_index - offset(domain.comm, count)
        """For each straight cell, its number in the mesh that was given."""
        topology.create_entities(1)
        topology.create_connectivity(topology.dim, 1)
        self._ends = np.array(basix.topology(domain.basix_cell())[1])
        self.edges = topology.connectivity(topology.dim, 1).array.reshape(count, len(self._ends))
        self._x = x[self.originals]

    def refined(self, edges: Array) -> tuple[mesh.Mesh, Children, Array]:
        """Split some edges, and others as conformity needs. Return the mesh, its cells, and all the split edges."""
        dim, cells = self.straight.topology.dim, np.arange(len(self.edges), dtype=np.int32)
        option = mesh.RefinementOption.parent_cell
        fine, parents, _ = mesh.refine(self.straight, np.unique(edges).astype(np.int32), None, option)
        parents = mesh.transfer_meshtag(mesh.meshtags(self.straight, dim, cells, cells), fine, parents).values
        # Each vertex of a child is a vertex of its parent, or the midpoint of an edge.
        pairs = np.vstack([np.repeat(np.arange(dim + 1)[:, None], 2, axis=1), self._ends])
        x = fine.geometry.x[cell_nodes(fine), : fine.geometry.dim]
        places = _nearest(x, self._x[:, pairs].mean(axis=2)[parents])
        codes, kinds = np.unique(places @ len(pairs) ** np.arange(dim + 1), return_inverse=True)
        patterns = corners(self._shape)[pairs].mean(axis=1)[
            codes[:, None] // len(pairs) ** np.arange(dim + 1) % len(pairs)
        ]
        child, vertex = np.nonzero(places > dim)
        split = self.edges[parents[child], places[child, vertex] - dim - 1]
        return fine, Children(self.originals[parents], kinds, patterns), split

    def periodic_edges(self, axes: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the edges on the periodic sides of a plane mesh, with keys that opposite edges have in common."""
        domain = self.straight
        outer, (lo, hi) = boundary_facets(domain.topology), extent(domain.comm, domain.geometry.x)
        edges, ends = [np.empty(0, np.int32)], [np.empty((0, 2, domain.geometry.dim))]
        for axis in axes if domain.topology.dim == 2 else ():
            edges.append(np.concatenate(sides(domain, outer, axis)))
            cells, places = cells_and_sides(domain, edges[-1])
            ends.append(self._x[cells[:, None], self._ends[places]])
            ends[-1][:, :, axis] = lo[axis]
        x = np.concatenate(ends)
        shortest = min(extent(domain.comm, np.linalg.norm(x[:, 1] - x[:, 0], axis=1))[0], max(hi - lo))
        return np.concatenate(edges), _hashes(_grid_keys(x.mean(axis=1), float(shortest)))


def can_bisect(domain: mesh.Mesh, periodic: tuple[int, ...]) -> bool:
    """Say whether a mesh can be refined locally. Two periodic faces of a solid might be divided differently."""
    dim = domain.topology.dim
    return len(basix.geometry(domain.basix_cell())) == dim + 1 and not (periodic and dim == 3)


def locally(domain: mesh.Mesh, marked: Array, order: int | None, periodic: tuple[int, ...] = ()) -> Refinement:
    """Halve the edges of the marked cells, and those that conformity and the periodic axes call for.

    `marked` is a mask of this rank's own cells. `order` is as for `uniformly`.
    """
    bisection = _Bisection(domain)
    on_sides, keys = bisection.periodic_edges(periodic)
    edges = bisection.edges[marked[bisection.originals]].ravel()
    while True:
        fine, made, split = bisection.refined(edges)
        is_split = np.isin(on_sides, split)
        lacking = on_sides[shared_by_key(domain.comm, keys, is_split) & ~is_split]
        if not anywhere(domain.comm, len(lacking)):
            break
        edges = np.concatenate([edges, lacking])
    on_true_shape = order is not None
    order = order or geometry_element(domain).degree
    lattice = _lattice(fine, order)
    return _built(domain, made, lattice, lattice.dofmap.list, order, on_true_shape, balanced=True)
