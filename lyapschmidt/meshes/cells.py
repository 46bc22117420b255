"""Cells of any shape and order, and how to make them one kind of Lagrange cell."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import basix
import numpy as np
from basix.finite_element import FiniteElement

from ..support.arrays import Array

SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
EQUISPACED = int(basix.LagrangeVariant.equispaced)
#: The error of Basix's tables, up to degree 8.
_ROUNDING = 1e-11


def corners(shape: str) -> Array:
    """The vertices of Basix's reference cell."""
    return basix.geometry(basix.CellType[shape])


def lagrange(shape: str, order: int, variant: int = EQUISPACED) -> FiniteElement:
    """A Lagrange element of Basix."""
    kind = basix.LagrangeVariant(variant)
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order, kind, discontinuous=order == 0)


def tabulate(element: FiniteElement, points: Array) -> Array:
    """The element's basis functions, with a row for each point."""
    return element.tabulate(0, np.ascontiguousarray(points, dtype=float))[0, :, :, 0]


def _exact_at_nodes(weights: Array) -> Array:
    """Interpolation weights, cleaned so that the value at a node stays exactly as it is."""
    whole = np.round(weights)
    return np.where(abs(weights - whole) < _ROUNDING, whole, weights)


def change_of_basis(element: FiniteElement, nodal: FiniteElement) -> Array:
    """The matrix from coefficients in any basis, in any order, to those of a nodal element of the same degree."""
    return _exact_at_nodes(tabulate(element, nodal.points))


def tags(vertices: Array) -> Array:
    """A random 64-bit number for each vertex. Their sums name edges, faces and cells, whatever the order."""
    return np.random.default_rng(0).integers(2**64, size=vertices.max(initial=0) + 1, dtype=np.uint64)[vertices]


@dataclass(frozen=True)
class Cells:
    """A mesh of one kind of Lagrange cell, with its nodes in Basix's order."""

    shape: str
    order: int
    x: Array
    nodes: Array
    variant: int = EQUISPACED
    file_vertices: Array | None = None
    """For cells from `unified`: their corners by the numbers that those had in the blocks."""

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return int(corners(self.shape).shape[1])

    @property
    def vertices(self) -> Array:
        """Each cell's corner nodes."""
        return self.nodes[:, : len(corners(self.shape))]

    def block(self) -> "Block":
        """The same cells as a `Block`."""
        return Block(self.shape, lagrange(self.shape, self.order, self.variant).points, self.nodes, self.x)


@dataclass(frozen=True)
class Block:
    """Cells of one kind with their nodes in any order. `reference` has their places on the reference cell."""

    shape: str
    reference: Array
    nodes: Array
    x: Array

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return int(self.reference.shape[1])

    def positions(self, points: Array) -> Array:
        """Which of a cell's nodes lie at these places."""
        return np.argmin(abs(points[:, None] - self.reference).sum(axis=2), axis=1)

    @property
    def vertices(self) -> Array:
        """Each cell's corner nodes, in Basix's order."""
        return self.nodes[:, self.positions(corners(self.shape))]

    def element(self) -> FiniteElement:
        """The Lagrange or serendipity element with as many nodes, or else the linear one."""
        cell, count = basix.CellType[self.shape], len(self.reference)
        for order in range(1, 11):
            if (element := lagrange(self.shape, order)).dim == count:
                return element
            if self.shape in ("quadrilateral", "hexahedron") and order in (2, 3):
                variants = basix.LagrangeVariant.legendre, basix.DPCVariant.legendre
                partial = basix.create_element(basix.ElementFamily.serendipity, cell, order, *variants)
                if partial.dim == count:
                    return partial
            if element.dim > count:
                break
        return lagrange(self.shape, 1)

    def evaluate(self, which: Array | slice, points: Array) -> Array:
        """The images of reference points in some of the cells."""
        element = self.element()
        used = np.arange(len(self.reference)) if element.dim == len(self.reference) else self.positions(element.points)
        weights = tabulate(element, points) @ np.linalg.inv(tabulate(element, self.reference[used]))
        return _exact_at_nodes(weights) @ self.x[self.nodes[which][:, used]]


def simplices(shape: str, vertices: Array) -> Iterator[tuple[Array, list[int]]]:
    """Cut cells into simplices that match across faces: for each kind of simplex, its cells and its local vertices.

    A cell becomes the cone from its lowest vertex, and each four-sided face is cut through its own lowest vertex.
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


type _Piece = tuple[Block, Array, Array, Array]
"""Some cells of a block, the corners of one part of each on the reference cell, and the vertex numbers of that part."""


def _join(pieces: Sequence[_Piece], shape: str, order: int) -> Cells:
    weights = tabulate(lagrange(shape, 1), lagrange(shape, order).points)
    x = np.concatenate([block.evaluate(cells, weights @ part) for block, cells, part, _ in pieces])
    return _merged(shape, order, np.concatenate([piece[3] for piece in pieces]), x)


def with_values(cells: Cells, order: int, values: Array) -> Cells:
    """The same cells at another order, with given values, by cell and node, in the place of the coordinates."""
    return _merged(cells.shape, order, cells.vertices, values)


def _merged(shape: str, order: int, vertices: Array, x: Array) -> Cells:
    """Number the nodes of all cells, merging those with the same weights on the same vertices."""
    weights = tabulate(lagrange(shape, 1), lagrange(shape, order).points)
    first, nodes = _merge(vertices, weights * order ** corners(shape).shape[1])
    return Cells(shape, order, x.reshape(-1, x.shape[2])[first], nodes)


def _merge(vertices: Array, whole_weights: Array) -> tuple[Array, Array]:
    names = tags(vertices) @ np.rint(whole_weights).astype(np.uint64).T
    _, first, numbers = np.unique(names.ravel(), return_index=True, return_inverse=True)
    return first, numbers.reshape(names.shape)


def unified(blocks: Sequence[Block], shape: str, order: int) -> Cells:
    """One mesh of this shape and order. Blocks of another shape are cut into simplices."""
    target = lagrange(shape, order).points
    if len(blocks) == 1 and (block := blocks[0]).shape == shape and len(block.reference) == len(target):
        nodes = block.nodes[:, block.positions(target)]
        if np.allclose(block.reference[block.positions(target)], target):
            used = np.zeros(len(block.x), dtype=bool)
            used[nodes] = True
            return Cells(shape, order, block.x[used], (np.cumsum(used) - 1)[nodes], file_vertices=block.vertices)
    pieces: list[_Piece] = []
    for block in blocks:
        vertices = block.vertices
        whole = [(np.arange(len(vertices)), list(range(vertices.shape[1])))]
        for cells, local in whole if block.shape == shape else simplices(block.shape, vertices):
            if len(cells):
                pieces.append((block, cells, corners(block.shape)[local], vertices[cells][:, local]))
    return replace(_join(pieces, shape, order), file_vertices=np.concatenate([piece[3] for piece in pieces]))


def children(shape: str) -> Array:
    """The corners, on the reference cell, of the cells that halve its edges."""
    points = corners(shape)
    around_corners = (points[:, None] + points) / 2
    inner = {
        "triangle": [[(0, 1), (0, 2), (1, 2)]],
        # Bey's order, with which repeated refinement makes only three shapes.
        "tetrahedron": [
            [(0, 1), (0, 2), (0, 3), (1, 3)],
            [(0, 1), (0, 2), (1, 2), (1, 3)],
            [(0, 2), (0, 3), (1, 3), (2, 3)],
            [(0, 2), (1, 2), (1, 3), (2, 3)],
        ],
    }.get(shape)
    return around_corners if inner is None else np.concatenate([around_corners, points[np.array(inner)].mean(axis=2)])


def refined(cells: Cells) -> Cells:
    """Every edge halved, with curved cells following their own curves. Child j of cell i is cell j n + i."""
    block, parts = cells.block(), children(cells.shape)
    weights = tabulate(lagrange(cells.shape, 1), parts.reshape(-1, cells.dim))
    vertices = _merge(cells.vertices, 2**cells.dim * weights)[1].reshape(len(cells.nodes), len(parts), -1)
    everything = np.arange(len(cells.nodes))
    return _join([(block, everything, part, vertices[:, j]) for j, part in enumerate(parts)], cells.shape, cells.order)
