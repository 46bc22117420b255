"""Meshes as plain arrays: conversion of cells of any shape and order to one Lagrange cell, and uniform refinement."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import basix
import numpy as np
from basix.finite_element import FiniteElement

from ..support.arrays import Array

SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
EQUISPACED = int(basix.LagrangeVariant.equispaced)
#: A bound on the rounding error of the basis functions that Basix tabulates, up to degree 8.
_ROUNDING = 1e-11


def corners(shape: str) -> Array:
    """The vertices of Basix's reference cell, of shape (vertices, dim)."""
    return basix.geometry(basix.CellType[shape])


@functools.cache
def lagrange(shape: str, order: int, variant: int = EQUISPACED) -> FiniteElement:
    """Basix's Lagrange element of this order on the reference cell. For order 0 it is discontinuous."""
    kind = basix.LagrangeVariant(variant)
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order, kind, discontinuous=order == 0)


def tabulate(element: FiniteElement, points: Array) -> Array:
    """The values of the element's basis functions at reference points, of shape (points, basis functions)."""
    return element.tabulate(0, np.ascontiguousarray(points, dtype=float))[0, :, :, 0]


def exact_at_nodes(weights: Array) -> Array:
    """Round the interpolation weights that are integers up to rounding, so that nodal values are copied exactly."""
    nearest = np.round(weights)
    return np.where(abs(weights - nearest) < _ROUNDING, nearest, weights)


def change_of_basis(element: FiniteElement, nodal: FiniteElement) -> Array:
    """The matrix that maps coefficients in `element` to coefficients in `nodal`, a nodal element of the same degree.

    Entry (i, j) is basis function j of `element` at node i. That basis need not be nodal, and may be in any order.
    """
    return exact_at_nodes(tabulate(element, nodal.points))


def vertex_hashes(vertices: Array) -> Array:
    """A pseudo-random 64-bit hash of each vertex number, in an array of the same shape.

    The sum of the hashes of its vertices identifies an edge, a face or a cell, whatever their order.
    """
    return np.random.default_rng(0).integers(2**64, size=vertices.max(initial=0) + 1, dtype=np.uint64)[vertices]


@dataclass(frozen=True)
class Cells:
    """A mesh of Lagrange cells of one shape and order.

    `x` has a row of coordinates for each node. `nodes` has a row of node numbers for each cell, in Basix's order.
    """

    shape: str
    order: int
    x: Array
    nodes: Array
    variant: int = EQUISPACED
    file_vertices: Array | None = None
    """The vertices of each cell in the node numbering of the file's blocks. Only `unified` sets this."""

    @property
    def dim(self) -> int:
        """The topological dimension of the cells."""
        return int(corners(self.shape).shape[1])

    @property
    def vertices(self) -> Array:
        """The node numbers of each cell's vertices, of shape (cells, vertices of a cell)."""
        return self.nodes[:, : len(corners(self.shape))]

    def block(self) -> "Block":
        """Convert the mesh to a `Block`, which can evaluate the map from the reference cell."""
        return Block(self.shape, lagrange(self.shape, self.order, self.variant).points, self.nodes, self.x)


@dataclass(frozen=True)
class Block:
    """Cells of one type, with the nodes of a cell in any order, as a mesh file lists them.

    Column j of `nodes` is the node at the point `reference[j]` of the reference cell. `x` has a row for each node.
    """

    shape: str
    reference: Array
    nodes: Array
    x: Array

    @property
    def dim(self) -> int:
        """The topological dimension of the cells."""
        return int(self.reference.shape[1])

    def positions(self, points: Array) -> Array:
        """For each of these reference points, the column of `nodes` that holds the nearest node."""
        return np.argmin(abs(points[:, None] - self.reference).sum(axis=2), axis=1)

    @property
    def vertices(self) -> Array:
        """The node numbers of each cell's vertices, in Basix's order."""
        return self.nodes[:, self.positions(corners(self.shape))]

    def element(self) -> FiniteElement:
        """The Lagrange or serendipity element with as many nodes as a cell, or the linear element if there is none."""
        count = len(self.reference)
        for order in range(1, 11):
            if (element := lagrange(self.shape, order)).dim == count:
                return element
            if self.shape in ("quadrilateral", "hexahedron") and order in (2, 3):
                variants = basix.LagrangeVariant.legendre, basix.DPCVariant.legendre
                serendipity = basix.create_element(basix.ElementFamily.serendipity, element.cell_type, order, *variants)
                if serendipity.dim == count:
                    return serendipity
            if element.dim > count:
                break
        return lagrange(self.shape, 1)

    def evaluate(self, which: Array | slice, points: Array) -> Array:
        """Map reference points into the cells `which`. The result has shape (cells, points, columns of x)."""
        element = self.element()
        used = np.arange(len(self.reference)) if element.dim == len(self.reference) else self.positions(element.points)
        weights = tabulate(element, points) @ np.linalg.inv(tabulate(element, self.reference[used]))
        return exact_at_nodes(weights) @ self.x[self.nodes[which][:, used]]


def simplices(shape: str, vertices: Array) -> Iterator[tuple[Array, list[int]]]:
    """Split cells into simplices that are conforming across faces.

    A cell becomes the cone from its lowest-numbered vertex, and a quadrilateral face is cut along the diagonal through
    its own lowest-numbered vertex. Yields pairs: the cells that contain a simplex, and its local vertex numbers.
    """
    count, dim = corners(shape).shape
    if count == dim + 1:
        yield np.arange(len(vertices)), list(range(count))
        return
    apexes = np.argmin(vertices, axis=1)
    for apex, face in itertools.product(range(count), basix.topology(basix.CellType[shape])[dim - 1]):
        cells = np.flatnonzero(apexes == apex) if apex not in face else apexes[:0]
        if len(face) == 4:
            first_diagonal = np.isin(np.argmin(vertices[cells][:, face], axis=1), (0, 3))
            for left_out, cut in enumerate((~first_diagonal, first_diagonal, first_diagonal, ~first_diagonal)):
                yield cells[cut], [apex, *face[:left_out], *face[left_out + 1 :]]
        else:
            yield cells, [apex, *face]


type _Piece = tuple[Block, Array | slice, Array, Array]
"""A subcell of some cells: the block, the cells' indices, the subcell's reference vertices, and its vertex numbers."""


def _join(pieces: Sequence[_Piece], shape: str, order: int) -> Cells:
    """The mesh whose cells are these subcells. Their nodes are placed by the geometry maps of the parent cells."""
    weights = tabulate(lagrange(shape, 1), lagrange(shape, order).points)
    x = np.concatenate([block.evaluate(cells, weights @ part) for block, cells, part, _ in pieces])
    return _with_shared_nodes(shape, order, np.concatenate([piece[3] for piece in pieces]), x)


def with_values(cells: Cells, order: int, values: Array) -> Cells:
    """The mesh with the cells of `cells` at another order, whose `x` holds `values` in place of coordinates.

    `values` has shape (cells, nodes of a cell, components).
    """
    return _with_shared_nodes(cells.shape, order, cells.vertices, values)


def _with_shared_nodes(shape: str, order: int, vertices: Array, x: Array) -> Cells:
    """Build a mesh from coordinates of shape (cells, nodes of a cell, components), storing each shared node once."""
    weights = tabulate(lagrange(shape, 1), lagrange(shape, order).points)
    first, nodes = _number_nodes(vertices, weights * order ** corners(shape).shape[1])
    return Cells(shape, order, x.reshape(-1, x.shape[2])[first], nodes)


def _number_nodes(vertices: Array, integer_weights: Array) -> tuple[Array, Array]:
    """Number points that are given in every cell as weights on its vertices. Equal weights on equal vertices coincide.

    Returns the flat index of each node's first occurrence, and the node numbers, of shape (cells, points).
    """
    keys = vertex_hashes(vertices) @ np.rint(integer_weights).astype(np.uint64).T
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return first, numbers.reshape(keys.shape)


def unified(blocks: Sequence[Block], shape: str, order: int) -> Cells:
    """Combine the blocks into one mesh of this shape and order. Blocks of another shape are split into simplices."""
    target = lagrange(shape, order).points
    block = blocks[0]
    if len(blocks) == 1 and block.shape == shape and len(block.reference) == len(target):
        nodes = block.nodes[:, block.positions(target)]
        if np.allclose(block.reference[block.positions(target)], target):
            used = np.zeros(len(block.x), dtype=bool)
            used[nodes] = True
            return Cells(shape, order, block.x[used], (np.cumsum(used) - 1)[nodes], file_vertices=block.vertices)
    pieces: list[_Piece] = []
    for block in blocks:
        vertices = block.vertices
        unsplit = [(np.arange(len(vertices)), list(range(vertices.shape[1])))]
        for cells, local in unsplit if block.shape == shape else simplices(block.shape, vertices):
            if len(cells):
                pieces.append((block, cells, corners(block.shape)[local], vertices[cells][:, local]))
    return replace(_join(pieces, shape, order), file_vertices=np.concatenate([piece[3] for piece in pieces]))


def children(shape: str) -> Array:
    """The reference vertices of the subcells that bisecting every edge makes, of shape (2^dim, vertices, dim)."""
    points = corners(shape)
    around_corners = (points[:, None] + points) / 2
    inner = {
        "triangle": [[(0, 1), (0, 2), (1, 2)]],
        # With Bey's ordering, repeated refinement makes at most three classes of similar tetrahedra.
        "tetrahedron": [
            [(0, 1), (0, 2), (0, 3), (1, 3)],
            [(0, 1), (0, 2), (1, 2), (1, 3)],
            [(0, 2), (0, 3), (1, 3), (2, 3)],
            [(0, 2), (1, 2), (1, 3), (2, 3)],
        ],
    }.get(shape)
    return around_corners if inner is None else np.concatenate([around_corners, points[np.array(inner)].mean(axis=2)])


def refined(cells: Cells) -> Cells:
    """Refine uniformly by bisecting every edge. The children of a curved cell follow its geometry map.

    In a mesh of n cells, child j of cell i becomes cell j n + i.
    """
    parts = children(cells.shape)
    weights = tabulate(lagrange(cells.shape, 1), parts.reshape(-1, cells.dim))
    vertices = _number_nodes(cells.vertices, 2**cells.dim * weights)[1].reshape(len(cells.nodes), len(parts), -1)
    pieces = [(cells.block(), slice(None), part, vertices[:, j]) for j, part in enumerate(parts)]
    return _join(pieces, cells.shape, cells.order)
