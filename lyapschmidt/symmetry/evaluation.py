"""The values of finite element functions at given points, which may lie in the cells of any rank."""

import numpy as np
from petsc4py import PETSc

from ..discrete.space import Space
from ..meshes.background import geometry_element
from ..meshes.cells import corners, lagrange, tabulate
from ..support.arrays import Array, lengths, matvec, vecmat
from ..support.compat import cell_nodes
from ..support.parallel import asked, from_all_ranks
from .nearest import COINCIDENT, Nearest

#: A point is sought in the cells with the nearest centres: in `_FIRST` of them, and failing that in `_THEN`.
_FIRST, _THEN = 3, 24
#: Newton's steps towards a point's place in a cell that is not affine, and how far outside the cell they may lead.
_STEPS, _OUTSIDE = 5, 0.5
#: Points are located in batches of this many.
_BATCH = 4000
#: A weight below this is rounding.
_NEGLIGIBLE = 1e-13


class Locator:
    """Finds the cells of a space that hold some points. A point just outside the mesh gets the nearest cell."""

    def __init__(self, space: Space) -> None:
        self.space, domain = space, space.V.mesh
        self._x = domain.geometry.x[cell_nodes(domain)[: space.quadrature.cells], : domain.geometry.dim]
        self._centres = Nearest(self._x.mean(axis=1)) if len(self._x) else None
        margin = np.ptp(self._x, axis=1).max(initial=0.0)
        box = self._x.min(axis=(0, 1), initial=np.inf) - margin, self._x.max(axis=(0, 1), initial=-np.inf) + margin
        self._boxes = from_all_ranks(space.comm, np.array([box]))

    def _pulled_back(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """Return each point's place in the reference cell of its cell, and how far outside that is, relatively."""
        domain, x = self.space.V.mesh, self._x[cells]
        element, shape = geometry_element(domain), domain.topology.cell_name()
        places = np.tile(corners(shape).mean(axis=0), (len(points), 1))
        for _ in range(1 if self.space.quadrature.affine else _STEPS):
            table = element.tabulate(1, places)[..., 0]
            gradients, gaps = table[1:].swapaxes(0, 1) @ x, points - vecmat(table[0], x)
            steps = np.linalg.solve(gradients @ gradients.swapaxes(1, 2), matvec(gradients, gaps)[..., None])[..., 0]
            places = np.clip(places + steps, -_OUTSIDE, 1 + _OUTSIDE)
        left = lengths(points - vecmat(tabulate(element, places), x)) / np.ptp(x, axis=1).max(axis=1)
        return places, left + np.maximum(-tabulate(lagrange(shape, 1), places).min(axis=1), 0.0)

    def _among(self, points: Array, count: int) -> tuple[Array, Array, Array]:
        """Return the best of the nearest cells for each point, with its place there and how far outside that is."""
        assert self._centres is not None
        cells = self._centres.query(points, count)
        places, outside = self._pulled_back(np.repeat(points, cells.shape[1], axis=0), cells.ravel())
        best = np.argmin(outside.reshape(cells.shape), axis=1) + cells.shape[1] * np.arange(len(points))
        return cells.ravel()[best], places[best], outside[best]

    def _stencils(self, points: Array, unknowns: Array) -> Array:
        """Return a row for each point: how far outside this rank's cells it is, the free dofs, and their weights."""
        components = self.space.components
        width = max(element.dim for element in components.elements)
        rows = np.tile(np.repeat([0.0, -1.0, 0.0], [1, width, width]), (len(points), 1))
        for batch in (slice(first, first + _BATCH) for first in range(0, len(points), _BATCH)):
            cells, places, rows[batch, 0] = self._among(some := points[batch], _FIRST)
            if (lost := rows[batch, 0] > COINCIDENT).any():
                cells[lost], places[lost], rows[batch][lost, 0] = self._among(some[lost], _THEN)
            for number, (dofs, element) in enumerate(zip(components.cell_dofs, components.elements)):
                if (own := unknowns[batch] == number).any():
                    rows[batch][own, 1 : 1 + element.dim] = self.space.dofs.numbers[dofs[cells[own]]]
                    rows[batch][own, 1 + width : 1 + width + element.dim] = tabulate(element, places[own])
        return rows

    def stencils(self, points: Array, unknowns: Array) -> tuple[Array, Array]:
        """Return the global dofs behind an unknown's value at each point, and their weights. Collective."""
        lo, hi = self._boxes[:, 0], self._boxes[:, 1]
        distances = lengths(np.maximum(lo - points[:, None], points[:, None] - hi).clip(0.0))
        which, ranks = np.nonzero(distances <= distances.min(axis=1, keepdims=True))
        answers = asked(self.space.comm, ranks, [points[which], unknowns[which]], self._stencils)
        order = np.lexsort((answers[:, 0], which))
        best = answers[order[np.unique(which[order], return_index=True)[1]], 1:]
        numbers, weights = np.hsplit(best, 2)
        return numbers.astype(PETSc.IntType), weights


class Evaluation:
    """The linear map from vectors of the free dofs to their values at this rank's points. Every call is collective."""

    def __init__(self, locator: Locator, points: Array, unknowns: Array | int = 0) -> None:
        dofs = locator.space.dofs
        numbers, weights = locator.stencils(points, np.broadcast_to(unknowns, len(points)))
        kept = (numbers >= 0) & (abs(weights) > _NEGLIGIBLE)
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(PETSc.IntType)
        self._matrix = PETSc.Mat().createAIJ(((len(points), PETSc.DECIDE), dofs.layout), comm=dofs.comm)
        self._matrix.setPreallocationNNZ((max(numbers.shape[1], 1),) * 2)
        self._matrix.setValuesCSR(starts, numbers[kept], weights[kept], PETSc.InsertMode.ADD)
        self._matrix.assemble()
        self._input, self._output = self._matrix.createVecs()

    def __call__(self, rows: Array) -> Array:
        """Return the values of each row, with the shape (rows, points)."""
        values = np.empty((len(rows), self._output.getLocalSize()))
        for row, result in zip(rows, values):
            self._input.array[:] = row
            self._matrix.mult(self._input, self._output)
            result[:] = self._output.array
        return values
