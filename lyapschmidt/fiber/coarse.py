"""A sparse model of the whole equation, whose cost does not depend on the dimension of the fiber."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..discrete.factorisation import step_cost
from ..discrete.rounding import AnyNonlinearity
from ..discrete.semilinear import SemilinearEquation
from ..discrete.space import Space
from ..discrete.spectrum import weyl_count
from ..formulas.pointwise import Nonlinearity
from ..nonlinear.system import EllipticSystem, excess_of
from ..support.arrays import Array
from ..support.parallel import total
from ..support.signals import pause
from .aggregation import stacked
from .coarsening import basis_for
from .sparse_jacobian import SparseJacobian

#: A coarse basis has this many functions for each eigenvalue below the slopes, within limits that go by the dimension.
_NODES_PER_MODE, _NODES = 60, {1: (1500, 1500), 2: (1800, 4000), 3: (1500, 2500)}


def _projected(space: Space, P: sparse.csr_array) -> sparse.csr_array:
    """P' K P, on every rank."""
    csr = P.indptr.astype(PETSc.IntType), P.indices.astype(PETSc.IntType), P.data
    basis = PETSc.Mat().createAIJ((space.dofs.layout, (PETSc.DECIDE, P.shape[1])), csr=csr, comm=space.comm)
    product = space.K.ptap(basis)
    starts, columns, entries = product.getValuesCSR()
    rows = sparse.csr_array((entries, columns, starts), (len(starts) - 1, P.shape[1]))
    basis.destroy()
    product.destroy()
    return sparse.csr_array(sparse.vstack(space.comm.allgather(rows)))


def _in_a_row(pattern: sparse.csr_array, x: Array) -> Array:
    """The nodes of a curve in their order: along its axis if it is straight, else by Cuthill and McKee."""
    if np.count_nonzero(np.ptp(x, axis=0)) <= 1:
        return np.argsort(x.sum(axis=1), kind="stable")
    from scipy.sparse import csgraph  # slow to import

    return csgraph.reverse_cuthill_mckee(sparse.csr_matrix(pattern), True)


class CoarseModel(EllipticSystem):
    """The Galerkin model K c - B' W f(B c) = load on a coarse space, with B its values at the points and W the weights.

    In one dimension the entries of a scalar problem are in a row. In a system B has the rows of each unknown in turn.

    Its size is bounded, and using it involves no other rank. No result rests on it unless it is `exact`.
    """

    def __init__(self, equation: SemilinearEquation) -> None:
        space = equation.space
        self.count = count = space.components.count
        self.is_simple = space.is_simple
        wanted = _NODES_PER_MODE * weyl_count(space, equation.slopes[1]) / count if equation.slopes[1] < np.inf else 0
        basis = basis_for(space, int(np.clip(wanted, *_NODES[space.dim])))
        K, B, aggregates = _projected(space, basis.at_dofs), basis.at_aggregates, basis.aggregates
        used = np.flatnonzero((K.diagonal() > 0) & (abs(B).sum(axis=0) > 0))
        order = used[_in_a_row(K[used][:, used], basis.x[used])] if space.dim == 1 and count == 1 else used
        self._comm, self._basis = space.comm, basis.at_dofs[:, order]
        self.K, self.B, self.weights = K[order][:, order], B[:, order], np.tile(aggregates.weights, count)
        self.nodes = basis.x[order]
        self.size = len(order)
        self.exact = basis.exact
        self.load = self.restricted(equation.load)
        self._to_loads = sparse.csr_array(self.B.T @ sparse.diags(self.weights))
        self._mass = sparse.csr_array(self._to_loads @ self.B)
        f = equation.f
        if isinstance(f, Nonlinearity) and space.is_simple:
            by_means = len(f.f.varying) <= 1 and len(f.df.varying) <= 1
            aggregated = f.mapped(aggregates.means if by_means else aggregates.samples)
            self.f: AnyNonlinearity = (
                aggregated if f.lift is None else replace(aggregated, lift=aggregates.means(f.lift))
            )
        else:
            self.f = f.mapped(aggregates.samples)
        points = len(aggregates.weights)
        lift = np.concatenate([np.broadcast_to(z, points) for z in self.f.lifts])
        sizes = np.repeat(space.scaling.sizes, points)
        self._ends = f.u_range and [(np.repeat(end, points) - lift) / sizes for end in f.u_range]
        self._diagonal = np.repeat(np.eye(count).ravel(), points)
        unknowns = [self.B[i * points : (i + 1) * points] for i in range(count)]
        self._jacobian = SparseJacobian(self.K, unknowns, aggregates.weights, equation.symmetric, space.dim)
        self._cost = step_cost(self.size, space.dim, len(self.weights), self._jacobian.fill)
        self.work = 0.0
        self._last = np.zeros(self.size), np.zeros(self.B.shape[0])
        self._scale = equation.scale
        self.unknowns = np.argmax([abs(B).sum(axis=0) for B in unknowns], axis=0)
        """The unknown of each entry."""

    @property
    def scale(self) -> float:
        return self._scale

    def on_mesh(self, c: Array) -> Array:
        """The vector of the mesh that some coefficients stand for."""
        return self._basis @ c

    def restricted(self, loads: Array) -> Array:
        """Return the model's load vectors for some of the mesh's. Collective."""
        return total(self._comm, loads @ self._basis)

    def from_mesh(self, rows: Array) -> Array:
        """Coefficients for each of some vectors of the mesh. Collective."""
        return self.restricted(rows) / total(self._comm, self._basis.sum(axis=0))

    def _at_points(self, c: Array) -> Array:
        """Return B c. The last product is kept, since the residual and the Jacobian are often wanted together."""
        if not np.array_equal(c, self._last[0]):
            self._last = c.copy(), self.B @ c
        return self._last[1]

    def residual(self, c: Array) -> Array:
        return self.K @ c - self._to_loads @ stacked(self.f.value, self._at_points(c), self.count) - self.load

    def linearise(self, c: Array, stiffness_shift: float = 0.0, mass_shift: float = 0.0) -> SparseJacobian:
        pause()
        self.work += self._cost
        self._jacobian.factorise(
            stacked(self.f.slope, self._at_points(c), self.count) - mass_shift * self._diagonal, 1 + stiffness_shift
        )
        return self._jacobian

    def mass(self, c: Array) -> Array:
        return self._mass @ c

    def stiffness(self, c: Array) -> Array:
        return self.K @ c

    def excess(self, c: Array) -> float:
        if not self._ends:
            return 0.0
        v = self._at_points(c)
        return excess_of(max((self._ends[0] - v).max(), (v - self._ends[1]).max()), self.largest(c))
