"""The hierarchical error estimate of Bank and Smith, for linear elements on a large mesh.

Degree 2 adds a bubble 4 l_i l_j on each edge, where the l are barycentric coordinates. Its integrals against linear
functions follow from the element matrices of degree 1, so no richer space is built, and f is not evaluated. Bubbles on
the boundary are left out, since their share of the error vanishes with the size of the cells.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem, la

from ..discrete.equation import Equation
from ..discrete.expressions import Expression
from ..discrete.fields import Field
from ..discrete.space import Space
from ..fiber.walker import FiberWalker
from ..meshes.background import background_of
from ..meshes.facets import boundary_facets, cells_and_sides
from ..support.arrays import Array
from ..support.compat import cell_nodes
from ..support.parallel import total
from .resolution import stretching

#: Cells are processed in blocks of this size, which stay in the cache.
_BLOCK = 8192
#: One Jacobi step finds the bubbles well enough up to this `stretching`.
#: A tensor diffusion or a user's form exceeds it.
_MOST_STRETCHING = 1.5


def suits_bubbles(walker: FiberWalker) -> bool:
    """Say whether the mesh is large, and the bubbles inside it hold all of the error to first order. Collective."""
    space, values = walker.split.space, walker.solver.F.boundary_values
    operator, domain = space.operator, space.V.mesh
    if walker.solver.F.terms.flux is not None or walker.solver.F.terms.residual or not space.components.alike:
        return False
    linear = space.degree == 1 and space.quadrature.affine and space.dim == domain.geometry.dim > 1
    formulas = [values.everywhere, *(getattr(condition, "value", None) for condition in values.conditions or ())]
    exact_boundary = not background_of(domain).true_shape and not any(z.varies for z in formulas if z is not None)
    smooth = all(z is given for z, given in zip(space.integrated.all_diffusions, operator.all_diffusions))
    return space.matrix_free.large and linear and exact_boundary and smooth and stretching(space) < _MOST_STRETCHING


class Surplus(NamedTuple):
    """The hierarchical surplus b of a function: the combination of edge bubbles that degree 2 would add to it."""

    load: Array
    """The stiffness form of b with each free basis function, with no shift."""
    means: Array
    """The mean of b around each free node, weighted by that node's basis function."""
    squared_norms: Array
    """The square of the L2 norm of b, for each unknown."""
    energy: float
    """The square of its energy norm."""

    def under_jacobian(self, equation: Equation, slope_values: Array) -> Array:
        """Return J b, tested with each free basis function, as one row. Collective.

        `slope_values` determine the Jacobian J. In its terms of order zero, b is replaced by its `means`.
        """
        space, means = equation.space, self.means[None]
        shifts = space.shift + space.dofs.spread(space.scaling.shifts)
        reaction = equation.reaction_derivative(slope_values, np.zeros(1, int), means)
        return self.load - reaction + shifts * space.mass(means)


def _minus_dots(corners: Array, ends: Array) -> Array:
    """Return -grad l_i . grad l_j for each edge (i, j), from coordinates of the shape (dim, vertices, cells)."""
    e = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
    if len(e) == 2:
        normals = [np.array([e[1, 1], -e[1, 0]]), np.array([-e[0, 1], e[0, 0]])]
    else:
        normals = [np.cross(e[(i + 1) % 3], e[(i + 2) % 3], axis=0) for i in range(3)]
    determinant, normals = (normals[0] * e[0]).sum(axis=0), [-np.sum(normals, axis=0), *normals]
    return np.array([(normals[i] * normals[j]).sum(axis=0) for i, j in ends]) / -(determinant**2)


class _OfOneUnknown:
    """The edge bubbles for one diffusion. Values belong to the local nodes of `dofmap`. Every call is collective."""

    def __init__(self, space: Space, dofmap: fem.DofMap, diffusion: Expression | None) -> None:
        self._space, domain, quadrature, dim = space, space.V.mesh, space.quadrature, space.dim
        topology, count = domain.topology, quadrature.cells
        topology.create_entities(1)
        topology.create_connectivity(dim, 1)
        ends = np.array(basix.topology(domain.basix_cell())[1])
        self._edges = topology.connectivity(dim, 1).array.reshape(-1, len(ends))[:count].T.astype(np.intp, order="C")
        self._nodes = dofmap.list[:count].T.astype(np.intp, order="C")
        self._on_edges, self._on_nodes = la.vector(topology.index_map(1)), la.vector(dofmap.index_map)
        identity = np.eye(dim + 1)
        self._difference, self._sum = (identity[ends[:, 0]] + sign * identity[ends[:, 1]] for sign in (-1, 1))

        weights = quadrature.weights
        D = 1.0 if diffusion is None else Field(diffusion, domain, "the diffusion").samples(quadrature)
        self._volumes, conductivities = (
            z.reshape(count, len(quadrature.points)) @ np.ones(len(quadrature.points)) for z in (weights, weights * D)
        )
        x, geometry = np.ascontiguousarray(domain.geometry.x.T[:dim]), cell_nodes(domain)
        self._conductances = np.empty(self._edges.shape)
        """For each edge (i, j) of each cell, minus the entry K_ij of the element matrix."""
        for cells in self._blocks():
            self._conductances[:, cells] = _minus_dots(x.take(geometry[cells].T, axis=1), ends) * conductivities[cells]

        self._integral = 4 / ((dim + 1) * (dim + 2))
        """The integral of a bubble over a cell of volume 1."""
        self._flux = 4 / (dim + 1)
        """a(u, bubble) on a cell is this times the sum of the entries of K u at the ends of the edge."""
        own = self._sum @ self._sum.T - np.eye(len(ends))  # K_ii + K_jj + K_ij from the conductances
        self._stiffness = self._summed(self._on_edges, self._edges, 8 * self._integral * own @ self._conductances)
        self._masses = self._summed(self._on_nodes, self._nodes, np.tile(self._volumes / (dim + 1), (dim + 1, 1)))
        self._edge_volumes = self._summed(self._on_edges, self._edges, np.tile(self._volumes, (len(ends), 1)))

        rim, sides = cells_and_sides(domain, boundary_facets(topology))
        rim, sides = rim[rim < count], sides[rim < count]
        outer = (self._sum[:, sides] == 0).astype(float)  # a facet has every vertex but the one of its number
        self._stiffness[self._summed(self._on_edges, self._edges[:, rim], outer) > 0] = np.inf
        self._inner = self._summed(self._on_nodes, self._nodes[:, rim], 1 - identity[:, sides]) == 0
        self._ends = np.zeros((2, len(self._stiffness)), dtype=np.intp)
        for edges, pair in zip(self._edges, ends):
            self._ends[:, edges] = self._nodes[pair]
        self._inner_ends = np.maximum(self._inner[self._ends].sum(axis=0), 1)

    def _blocks(self) -> Iterator[slice]:
        count = self._space.quadrature.cells
        return (slice(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK))

    @staticmethod
    def _summed(vector: la.Vector, places: Array, values: Array) -> Array:
        """Add up the cells' values by edge or by node, over all ranks."""
        vector.array[:] = np.bincount(places.ravel(), values.ravel(), len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def _times_elements(self, values: Array, places: Array, to_differences: Array) -> Array:
        """Return each element matrix times the nodal values whose differences along its edges these are."""
        result = np.empty(self._nodes.shape)
        for cells in self._blocks():
            fluxes = self._conductances[:, cells] * (to_differences @ values.take(places[:, cells]))
            np.matmul(self._difference.T, fluxes, out=result[:, cells])
        return result

    def coefficients(self, u: Array) -> Array:
        """Return each edge's coefficient in the surplus of the function with the nodal values u, by one Jacobi step.

        The source term f + g is not evaluated, but recovered from K u at the interior nodes.
        """
        forces = self._times_elements(u, self._nodes, self._difference)
        sources = self._summed(self._on_nodes, self._nodes, forces) / self._masses * self._inner
        loads = (
            self._integral * self._edge_volumes * (sources[self._ends[0]] + sources[self._ends[1]]) / self._inner_ends
        )
        return (loads - self._summed(self._on_edges, self._edges, self._flux * self._sum @ forces)) / self._stiffness

    def energy(self, coefficients: Array) -> float:
        """Estimate the squared energy norm of a combination of bubbles, from the diagonal of their stiffness matrix."""
        owned = slice(self._on_edges.index_map.size_local)
        terms = coefficients[owned] ** 2 * np.where(coefficients[owned] == 0, 0.0, self._stiffness[owned])
        return float(self._space.comm.allreduce(terms.sum()))

    def surplus(self, u: Array) -> Surplus:
        """Return the surplus of the function with the values u at all local nodes."""
        space, b, dim = self._space, self.coefficients(u), self._space.dim
        on_cells = self._times_elements(b, self._edges, self._flux * self._difference @ self._sum.T)
        whole = np.bincount(self._nodes.ravel(), on_cells.ravel(), len(u))
        moments, squared_norm = on_cells, 0.0  # the array is reused, since the solve's memory peaks here
        for cells in self._blocks():
            on_edges, volumes = b.take(self._edges[:, cells]), self._volumes[cells]
            sums, at_nodes = on_edges.sum(axis=0), self._sum.T @ on_edges
            # The integral of a product of barycentric coordinates is a ratio of factorials.
            moments[:, cells] = (sums + at_nodes) * (volumes * self._integral / (dim + 3))
            squares = sums**2 + (at_nodes**2).sum(axis=0) + (on_edges**2).sum(axis=0)
            squared_norm += 4 * self._integral / ((dim + 3) * (dim + 4)) * (squares @ volumes)
        means = self._summed(self._on_nodes, self._nodes, moments) / self._masses
        return Surplus(whole, means, total(space.comm, np.array([squared_norm])), self.energy(b))


class Bubbles:
    """The edge bubbles of a space of degree 1, in its scaled variables. Every call is collective."""

    def __init__(self, space: Space) -> None:
        self._space, components = space, space.components
        # The dofmap of a vector space numbers the nodes. That of a mixed space numbers each unknown's dofs apart.
        dofmap = (components.spaces[0].collapse()[0] if space.V.ufl_element().is_mixed else space.V).dofmap
        self._dofs = np.empty((components.count, components.size // components.count), dtype=np.intp)
        """The dof of each unknown at each local node."""
        for row, cell_dofs in zip(self._dofs, components.cell_dofs):
            row[dofmap.list] = cell_dofs
        make = functools.cache(functools.partial(_OfOneUnknown, space, dofmap))
        self._unknowns = list(map(make, space.operator.all_diffusions))
        self._of_energies = space.scaling.factors / space.scaling.sizes**2

    def _each(self, u: fem.Function) -> Iterator[tuple[_OfOneUnknown, Array]]:
        return zip(self._unknowns, u.x.array[self._dofs])

    def _joined(self, parts: tuple[Array, ...]) -> Array:
        """Return an array like a Function's, from each unknown's values at the local nodes."""
        values = np.empty(self._dofs.size)
        values[self._dofs] = parts
        return values

    def energy(self, u: fem.Function) -> float:
        """Estimate the squared energy norm of a Function's surplus."""
        return float(self._of_energies @ [one.energy(one.coefficients(values)) for one, values in self._each(u)])

    def surplus(self, u: fem.Function) -> Surplus:
        """Return the hierarchical surplus of a Function."""
        space, sizes = self._space, self._space.scaling.sizes
        loads, means, squares, energies = zip(*(one.surplus(values) for one, values in self._each(u)))
        return Surplus(
            space.assembler.restricted(self._joined(loads))[0],
            self._joined(means)[space.dofs.owned] / space.dofs.spread(sizes),
            np.concatenate(squares) / sizes**2,
            float(self._of_energies @ energies),
        )
