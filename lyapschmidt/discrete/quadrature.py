"""The one quadrature rule behind the mass matrix, f and g.

Its weights are positive and it defines the mass matrix, so a <= df/du <= b at its points gives
a M <= M[df/du] <= b M exactly: the discrete map is flat.
"""

import functools
from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Array
from ..errors import MeshError
from ..parallel import anywhere, total
from .dofs import FreeDofs

#: Point values are worked on in blocks of this many, which stay in the cache.
_BLOCK = 16_000


def _positive_rule(cell: basix.CellType, degree: int) -> tuple[Array, Array, str]:
    points, weights = basix.make_quadrature(cell, degree)
    if weights.min() > 0:
        return points, weights, "default"
    # Some of the default rules on tetrahedra have a negative weight.
    points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.xiao_gimbutas)
    return points, weights, "xiao_gimbutas"


class Quadrature:
    """Values at the quadrature points of this rank's cells, in one flat array, cell after cell."""

    def __init__(self, V: fem.FunctionSpace, dofs: FreeDofs) -> None:
        self.mesh, self.comm, self._dofs = V.mesh, dofs.comm, dofs
        topology, geometry = V.mesh.topology, V.mesh.geometry
        self._cell, dim, order = V.mesh.basix_cell(), topology.dim, geometry.cmaps[0].degree
        self.cells = topology.index_map(dim).size_local
        simplex = len(basix.geometry(self._cell)) == dim + 1
        self.affine = simplex and order == 1
        # Exact for the mass matrix: two basis functions and the Jacobian's determinant.
        self.degree = 2 * V.ufl_element().degree + (dim * (order - 1) if simplex else dim * order - 1)
        self.points, weights, self.scheme = _positive_rule(self._cell, self.degree)
        self._table = V.element.basix_element.tabulate(0, self.points)[0, :, :, 0]
        self._slots = dofs.slots[V.dofmap.list[: self.cells]]
        self._nodes = geometry.dofmaps[0][: self.cells]
        variant = basix.LagrangeVariant(int(geometry.cmaps[0].variant))
        self._shape = basix.create_element(basix.ElementFamily.P, self._cell, order, variant)
        self.weights = (self._determinants() * weights).ravel()
        if anywhere(dofs.comm, not (self.weights > 0).all()):
            raise MeshError("the mesh has a cell of zero size, or a coordinate that is not finite")
        self.volume, size = total(dofs.comm, np.array([self.weights.sum(), len(self.weights)]))
        self.size = int(size)
        self._compiled = functools.lru_cache(16)(functools.partial(fem.Expression, X=self.points, comm=self.comm))

    def measure(self, extra_degree: int = 0) -> ufl.Measure:
        """The rule as a UFL measure, or one of a higher degree."""
        degree = self.degree + extra_degree
        metadata = {"quadrature_degree": degree, "quadrature_rule": _positive_rule(self._cell, degree)[2]}
        return ufl.Measure("dx", domain=self.mesh, metadata=metadata)

    def _determinants(self) -> Array:
        points = self.points[:1] if self.affine else self.points
        gradients = self._shape.tabulate(1, points)[1:, :, :, 0]
        result = np.empty((self.cells, len(points)))
        for _, cells, _ in self.blocks(1):
            x = self.mesh.geometry.x.T[:, self._nodes[cells]]
            edges = [x @ gradient.T for gradient in gradients]
            area = edges[0] if len(edges) == 1 else np.cross(edges[0], edges[1], axis=0)
            result[cells] = abs((area * edges[2]).sum(axis=0)) if len(edges) == 3 else np.sqrt((area**2).sum(axis=0))
        return result

    def coordinate(self, axis: int) -> Array:
        """One coordinate of the points."""
        x = np.ascontiguousarray(self.mesh.geometry.x[:, axis])
        return (x[self._nodes] @ self._shape.tabulate(0, self.points)[0, :, :, 0].T).ravel()

    def sample(self, expression: Any) -> Array:
        """The values of a scalar UFL expression at the points."""
        if isinstance(expression, fem.Function) and not expression.function_space.element.needs_dof_transformations:
            W = expression.function_space
            if W.ufl_element().family_name == "P" and W.ufl_element().pullback == ufl.identity_pullback:
                table = W.element.basix_element.tabulate(0, self.points)[0, :, :, 0]
                return (expression.x.array[W.dofmap.list[: self.cells]] @ table.T).ravel()
        return self._compiled(expression).eval(self.mesh, np.arange(self.cells, dtype=np.int32)).ravel()

    def blocks(self, count: int) -> Iterator[tuple[slice, slice, slice]]:
        """Cover `count` rows of point values with blocks: their rows, their cells and their points."""
        per_cell = len(self.points)
        cell_step = max(1, min(self.cells, _BLOCK // per_cell))
        row_step = max(1, _BLOCK // (cell_step * per_cell))
        for first in range(0, self.cells, cell_step):
            last = min(first + cell_step, self.cells)
            for row in range(0, count, row_step):
                yield slice(row, row + row_step), slice(first, last), slice(first * per_cell, last * per_cell)

    def values(self, padded: Array, cells: slice) -> Array:
        """The point values on some cells of padded vectors."""
        local = np.take(padded, self._slots[cells], axis=-1, mode="clip")  # "clip" skips a bounds check
        return (local.reshape(-1, local.shape[-1]) @ self._table.T).reshape(*padded.shape[:-1], -1)

    def all_values(self, rows: Array) -> Array:
        """The values of vectors at all points."""
        padded = self._dofs.padded(rows)
        result = np.empty((len(rows), len(self.weights)))
        for some, cells, points in self.blocks(len(rows)):
            result[some, points] = self.values(padded[some], cells)
        return result

    def accumulate(self, padded: Array, values: Array, cells: slice, points: slice) -> None:
        """Add to each padded vector the integrals, over some cells, of its row of values times each basis function."""
        local = ((values * self.weights[points]).reshape(-1, len(self.points)) @ self._table).reshape(len(padded), -1)
        slots = self._slots[cells].ravel()
        for row, entries in zip(padded, local):
            np.add.at(row, slots, entries)

    def integrate(self, values: Any) -> Array:
        """The integral of one function, given by its point values or as a number, times each basis function."""
        values = np.broadcast_to(values, (1, len(self.weights)))
        padded = np.zeros((1, self._dofs.padded_size))
        for _, cells, points in self.blocks(1):
            self.accumulate(padded, values[:, points], cells, points)
        return self._dofs.folded(padded)[0]
