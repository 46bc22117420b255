"""The quadrature rule with further points on the facets that have a flux q(x, u).

Those points get their weights times a number beta > 0, and f is q / beta there. The mass matrix then has a boundary
part, as in Steklov's eigenproblem. The reduction and the certificate use only that all the weights are positive.
"""

import copy
import functools
import itertools
from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..meshes.facets import cells_and_sides
from ..support.arrays import Array, Values
from ..support.compat import cell_nodes
from ..support.parallel import total
from .jit import compile_expression
from .quadrature import Points, Quadrature, measure_of, positive_rule


def _reference_rule(cell: basix.CellType, side: int, degree: int) -> tuple[Array, Array, Array]:
    """Return the points and the weights of a rule on one facet of the reference cell, and the facet's edges."""
    corners = basix.geometry(cell)[basix.topology(cell)[-2][side]]
    if len(corners) == 1:
        return corners, np.ones(1), corners[:0]
    points, weights, _ = positive_rule(basix.cell.subentity_types(cell)[-2][side], degree)
    edges = corners[1 : 1 + points.shape[1]] - corners[0]
    return corners[0] + points @ edges, weights, edges


class _OnOneSide(Points):
    """The points on some facets that all have the same place in their cells."""

    def __init__(self, quadrature: Quadrature, cells: Array, side: int) -> None:
        domain = quadrature.mesh
        self.numbers = cells
        self.points, weights, edges = _reference_rule(domain.basix_cell(), side, quadrature.degree + 2)
        self.cells, self.slots = len(cells), quadrature.slots[cells]
        self.basis = quadrature.components.elements[0].tabulate(0, self.points)[0, :, :, 0]
        shape = domain.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, self.points)[..., 0]
        nodes = domain.geometry.x[cell_nodes(domain)[cells]]
        self.x = (shape[0] @ nodes).reshape(-1, 3)
        tangents = [np.moveaxis(np.tensordot(edge, shape[1:], 1) @ nodes, 2, 0) for edge in edges]
        self.weights = (weights * (measure_of(tangents) if tangents else np.ones((len(cells), 1)))).ravel()


class WithFacets:
    """The points of a `Quadrature`, followed by those on each of some parts of the boundary. Collective.

    Args:
        quadrature: The rule on the cells.
        parts: This rank's facets in each part. The parts may overlap.
    """

    def __init__(self, quadrature: Quadrature, parts: Sequence[Array]) -> None:
        self._quadrature, self.mesh, self.comm = quadrature, quadrature.mesh, quadrature.comm
        self._sides: list[_OnOneSide] = []
        ends = [0, len(quadrature.weights)]
        for facets in parts:
            cells, sides = cells_and_sides(self.mesh, facets)
            own = cells < quadrature.cells
            places = np.unique(np.concatenate(self.comm.allgather(np.unique(sides[own]))))
            self._sides += [_OnOneSide(quadrature, cells[own & (sides == side)], int(side)) for side in places]
            ends.append(ends[1] + sum(len(side.weights) for side in self._sides))
        self.sections = [slice(*pair) for pair in itertools.pairwise(ends)]
        """The points in the cells, and those on each part."""
        self.area = float(total(self.comm, np.array(sum(side.weights.sum() for side in self._sides), dtype=float)))
        self.size = int(self.comm.allreduce(ends[-1]))
        self.beta = 1.0

    def weighted(self, beta: float) -> "WithFacets":
        """Return the rule with this factor on the weights of the facets, where that is 1 so far."""
        new = copy.copy(self)
        vars(new).pop("weights", None)
        new.beta, new._sides = beta, [copy.copy(side) for side in self._sides]
        for side in new._sides:
            side.weights = beta * side.weights
        return new

    @property
    def pieces(self) -> list[Points]:
        """The groups of points that have one table of the basis functions each, in their order."""
        return [self._quadrature, *self._sides]

    @functools.cached_property
    def weights(self) -> Array:
        """The weight of each point."""
        return np.concatenate([piece.weights for piece in self.pieces])

    @property
    def volume(self) -> float:
        """The sum of the weights on all ranks."""
        return float(self._quadrature.volume + self.beta * self.area)

    def on_cells(self, values: Values) -> Array:
        """Extend some values at the cells' points by 0 on the facets."""
        extended = np.zeros(len(self.weights))
        extended[self.sections[0]] = values
        return extended

    def coordinate(self, axis: int) -> Array:
        """Return one coordinate of the points."""
        return np.concatenate([self._quadrature.coordinate(axis), *(side.x[:, axis] for side in self._sides)])

    def unknowns(self, u: fem.Function) -> list[Array]:
        """Return the values of each unknown of a Function at the points."""
        on_sides = [self._quadrature.components.at(u, side.points, side.numbers) for side in self._sides]
        in_cells = self._quadrature.unknowns(u)
        return [np.concatenate([z, *(values[i].ravel() for values in on_sides)]) for i, z in enumerate(in_cells)]

    def sample(self, expression: ufl.core.expr.Expr) -> Array:
        """Return the values of a scalar UFL expression at the points. On a facet they are those from inside."""
        compiled = (compile_expression(expression, side.points, self.comm) for side in self._sides)
        on_sides = [z.eval(self.mesh, side.numbers.astype(np.int32)).ravel() for z, side in zip(compiled, self._sides)]
        return np.concatenate([self._quadrature.sample(expression), *on_sides])


type Rule = Quadrature | WithFacets
"""All the points at which f is evaluated."""
