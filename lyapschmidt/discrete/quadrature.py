"""The one quadrature rule behind the mass matrix, f and g.

Its weights are positive and it defines the mass matrix, so a <= df/du <= b at its points gives
a M <= M[df/du] <= b M exactly: the discrete map is flat.
"""

import copy
import functools
from collections.abc import Iterator

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..support.arrays import NUMERICAL_ZERO, Array, Values
from ..support.compat import cell_nodes
from ..support.errors import MeshError
from ..support.parallel import anywhere, total
from .components import degree_of
from .dofs import FreeDofs
from .expressions import is_lagrange
from .jit import compile_expression

#: Point values are worked on in blocks of this many, which stay in the cache.
_BLOCK = 16_000
#: The fixed cost of one matrix-free assembly, as the number of quadrature points that take as long.
_OVERHEAD = 2500


@functools.cache
def positive_rule(cell: basix.CellType, degree: int) -> tuple[Array, Array, str]:
    """Return the points, weights and name of a rule with positive weights and only interior points.

    On a cell's boundary, a coefficient may have two values.
    """
    for scheme in ("default", "xiao_gimbutas"):  # the default rules on tetrahedra fail at degrees 3, 4, 5, 7 and 8
        points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType[scheme])
        vertex_weights = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, points)
        if weights.min() > 0 and vertex_weights.min() > NUMERICAL_ZERO:
            break
    return points, weights, scheme


def measure_of(edges: list[Array]) -> Array:
    """Return the length, area or volume that one, two or three vectors span. Components lie along the first axis."""
    if len(edges) == 1:
        return np.sqrt((edges[0] ** 2).sum(axis=0))
    a, b, *third = edges
    planes = [(1, 2), (2, 0), (0, 1)] if len(a) == 3 else [(0, 1)]
    normal = np.array([a[i] * b[j] - a[j] * b[i] for i, j in planes])
    return abs((normal * third[0]).sum(axis=0)) if third else measure_of([normal])


def rule_degree(V: fem.FunctionSpace) -> int:
    """Return the degree that is exact for the mass matrix: two basis functions and the Jacobian's determinant.

    On tetrahedra, degree 4 is raised to 5. The rule of degree 4 depends on the order of a cell's vertices, and so would
    break the symmetries of the mesh. That of degree 5 is invariant under their permutations.
    """
    dim, order = V.mesh.topology.dim, V.mesh.ufl_domain().ufl_coordinate_element().basix_element.degree
    simplex = len(basix.geometry(V.mesh.basix_cell())) == dim + 1
    degree = int(2 * degree_of(V) + (dim * (order - 1) if simplex else dim * order - 1))
    return 5 if simplex and dim == 3 and degree == 4 else degree


def measure_for(V: fem.FunctionSpace, extra_degree: int = 0) -> ufl.Measure:
    """Return the rule of a space as a UFL measure, or a rule whose degree is higher by `extra_degree`."""
    degree = rule_degree(V) + extra_degree
    metadata = {"quadrature_degree": degree, "quadrature_rule": positive_rule(V.mesh.basix_cell(), degree)[2]}
    return ufl.Measure("dx", domain=V.mesh, metadata=metadata)


class Points:
    """The images of the same reference points in some cells. Values at them form one flat array, cell after cell."""

    cells: int
    points: Array
    """Their places in the reference cell."""
    weights: Array
    basis: Array
    """The values of a cell's basis functions, with a row for each point."""
    slots: Array
    """For each cell, the indices of its nodes in the values of one unknown, as `MatrixFree.padded` gives them."""

    def blocks(self, count: int) -> Iterator[tuple[slice, slice, slice]]:
        """Split `count` rows of point values into blocks that fit the cache. Yield slices of rows, cells and points."""
        per_cell = len(self.points)
        cell_step = max(1, min(self.cells, _BLOCK // per_cell))
        row_step = max(1, _BLOCK // (cell_step * per_cell))
        for first in range(0, self.cells, cell_step):
            last = min(first + cell_step, self.cells)
            for row in range(0, count, row_step):
                yield slice(row, row + row_step), slice(first, last), slice(first * per_cell, last * per_cell)

    def values(self, padded: Array, cells: slice) -> Array:
        """Evaluate padded vectors at the quadrature points of some cells."""
        local = np.take(padded, self.slots[cells], axis=-1, mode="clip")  # "clip" skips a bounds check
        return (local.reshape(-1, local.shape[-1]) @ self.basis.T).reshape(*padded.shape[:-1], -1)

    def accumulate(self, padded: Array, values: Array, cells: slice, points: slice) -> None:
        """Add to each padded vector the integrals, over some cells, of its row of values times each basis function."""
        local = ((values * self.weights[points]).reshape(-1, len(self.points)) @ self.basis).reshape(len(padded), -1)
        slots = self.slots[cells].ravel().astype(np.intp)
        for row, entries in zip(padded, local):
            np.add.at(row, slots, entries)


class Quadrature(Points):
    """The quadrature rule on this rank's cells. Values at its points form one flat array, cell after cell."""

    def __init__(self, V: fem.FunctionSpace, dofs: FreeDofs, extra_degree: int = 0) -> None:
        self.mesh, self.comm, self.components = V.mesh, dofs.comm, dofs.components
        self._cell = V.mesh.basix_cell()
        self._shape = V.mesh.ufl_domain().ufl_coordinate_element().basix_element
        dim = V.mesh.topology.dim
        self.cells = V.mesh.topology.index_map(dim).size_local
        self.affine = len(basix.geometry(self._cell)) == dim + 1 and self._shape.degree == 1
        self.degree = rule_degree(V) + extra_degree
        self.points, self._reference_weights, self.scheme = positive_rule(self._cell, self.degree)
        self.basis = self.components.elements[0].tabulate(0, self.points)[0, :, :, 0]
        self.slots = dofs.cell_nodes[: self.cells]
        self._fixed_slot = dofs.padded_size - 1
        self.weights = (self._determinants() * self._reference_weights).ravel()
        if anywhere(dofs.comm, not (self.weights > 0).all()):
            raise MeshError("the mesh has a cell of zero size, or a coordinate that is not finite")
        self.volume, size = total(dofs.comm, np.array([self.weights.sum(), len(self.weights)]))
        self.size = int(size)
        self.cost = self.size + _OVERHEAD
        """The cost of one matrix-free assembly, in units of the work at one point."""
        compile_at_points = functools.partial(compile_expression, points=self.points, comm=self.comm)
        self._compiled = functools.lru_cache(16)(compile_at_points)

    @property
    def pieces(self) -> list[Points]:
        """The groups of points that have one table of the basis functions each. Here there is only one."""
        return [self]

    @property
    def sections(self) -> list[slice]:
        """The groups of points on which f has one formula each."""
        return [slice(0, len(self.weights))]

    def on_cells(self, values: Values) -> Values:
        """Return values at the cells' points as values at all points, which here are the same."""
        return values

    def has_fixed_dofs(self, cells: Array) -> Array:
        """Say for each of these cells whether u is given at one of its nodes."""
        return (self.slots[cells] == self._fixed_slot).any(axis=1)

    def weigh(self, weight: Values) -> None:
        """Multiply the quadrature weights by a positive function. The integrals of `measure` are not affected."""
        self.weights = self.weights * weight
        self.volume = self.comm.allreduce(float(self.weights.sum()))

    def remeasured(self, weight: Values) -> "Quadrature":
        """Return the rule for the present positions of the mesh's nodes, with these values of the weight."""
        new = copy.copy(self)
        new.weights = (self._determinants() * self._reference_weights).ravel()
        new.weigh(weight)
        return new

    def measure(self, extra_degree: int = 0) -> ufl.Measure:
        """Return the rule as a UFL measure, or a rule whose degree is higher by `extra_degree`."""
        return measure_for(self.components.V, self.degree - rule_degree(self.components.V) + extra_degree)

    def function(self, values: Values) -> fem.Function:
        """Return a Function on a quadrature element with these point values, for use in a form with `measure`."""
        return self.fill(self._blank.copy(), values)

    @functools.cached_property
    def _element(self) -> ufl.AbstractFiniteElement:
        return basix.ufl.quadrature_element(self._cell, scheme=self.scheme, degree=self.degree)

    @functools.cached_property
    def _blank(self) -> fem.Function:
        return fem.Function(fem.functionspace(self.mesh, self._element))

    def fill(self, function: fem.Function, values: Values) -> fem.Function:
        """Overwrite the point values of a Function that `function` has made, and return it."""
        function.x.array[function.function_space.dofmap.list[: self.cells].ravel()] = values
        return function

    def _determinants(self) -> Array:
        """Return |det J| of the map from the reference cell, with shape (cells, points), or (cells, 1) if affine."""
        points = self.points[:1] if self.affine else self.points
        gradients = self._shape.tabulate(1, points)[1:, :, :, 0]
        axes = np.ascontiguousarray(self.mesh.geometry.x.T[: self.mesh.geometry.dim])
        all_nodes = cell_nodes(self.mesh)
        result = np.empty((self.cells, len(points)))
        for _, cells, _ in self.blocks(1):
            nodes = all_nodes[cells]
            edges = [np.array([axis.take(nodes) @ gradient.T for axis in axes]) for gradient in gradients]
            result[cells] = measure_of(edges)
        return result

    def coordinate(self, axis: int) -> Array:
        """Return one coordinate of the quadrature points."""
        x = np.ascontiguousarray(self.mesh.geometry.x[:, axis])
        return (x[cell_nodes(self.mesh)[: self.cells]] @ self._shape.tabulate(0, self.points)[0, :, :, 0].T).ravel()

    def sample(self, expression: ufl.core.expr.Expr) -> Array:
        """Return the values of a scalar UFL expression at the quadrature points."""
        if isinstance(expression, fem.Function) and not expression.function_space.element.needs_dof_transformations:
            W = expression.function_space
            if is_lagrange(W.ufl_element()) and not expression.ufl_shape:
                return self._tabulated(expression, self.points).ravel()
            if W.ufl_element() == self._element:
                return expression.x.array[W.dofmap.list[: self.cells].ravel()]
        return self._compiled(expression).eval(self.mesh, np.arange(self.cells, dtype=np.int32)).ravel()

    def unknowns(self, u: fem.Function) -> list[Array]:
        """Return the values of each unknown of a Function at the quadrature points."""
        if not u.ufl_shape:
            return [self.sample(u)]
        return [z.ravel() for z in self.components.at(u, self.points, slice(self.cells))]

    def norms(self, u: fem.Function) -> Array:
        """Return the L2 norm of each unknown of a Function, with the weight. Collective."""
        return np.sqrt(total(self.comm, np.array([z**2 @ self.weights for z in self.unknowns(u)])))

    def norm(self, u: fem.Function) -> float:
        """Return the L2 norm of a Function, over all its unknowns. Collective."""
        return float(np.hypot.reduce(self.norms(u)))

    def _tabulated(self, u: fem.Function, points: Array) -> Array:
        table = u.function_space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        return u.x.array[u.function_space.dofmap.list[: self.cells]] @ table.T

    def at_vertices(self, u: fem.Function) -> Array:
        """Return the values of a scalar Lagrange Function at the vertices, with shape (vertices of a cell, cells)."""
        return np.ascontiguousarray(self._tabulated(u, basix.geometry(self._cell)).T)
