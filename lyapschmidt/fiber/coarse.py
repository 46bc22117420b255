"""A sparse model of the whole equation, whose cost does not depend on the dimension of the fiber."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..discrete.equation import Equation
from ..discrete.space import Space
from ..discrete.spectrum import weyl_count
from ..support.arrays import TINY, Array
from ..support.parallel import total
from ..support.signals import pause
from .coarsening import basis_for
from .pencil import Pencil

#: A coarse basis has this many functions for each eigenvalue below the slopes, within limits that go by the dimension.
_NODES_PER_MODE, _NODES = 60, {1: (1500, 1500), 2: (1800, 4000), 3: (1500, 2500)}
#: A step's cost in nominal seconds: for each operation of the factorisation, for each point, and in any case.
_FILL_COST, _POINT_COST, _OVERHEAD = 2e-9, 7e-8, 3e-4
#: Eigenvectors come from this many steps of inverse iteration, with this many to spare.
_INVERSE_STEPS, _SPARE = 4, 4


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


class CoarseModel:
    """K c - B' W f(B c) = load on a `Basis`. In one dimension the unknowns are in a row.

    Its size is bounded, and using it involves no other rank. No result rests on it unless it is `exact`.
    """

    def __init__(self, equation: Equation) -> None:
        space = equation.space
        wanted = _NODES_PER_MODE * weyl_count(space, equation.slopes[1])
        basis = basis_for(space, int(np.clip(wanted, *_NODES[space.dim])))
        K, B, bins = _projected(space, basis.at_dofs), basis.at_bins, basis.bins
        used = np.flatnonzero((K.diagonal() > 0) & (abs(B).sum(axis=0) > 0))
        order = used[_in_a_row(K[used][:, used], basis.x[used])] if space.dim == 1 else used
        self._comm, self._basis = space.comm, basis.at_dofs[:, order]
        self.K, self.B, self.weights = K[order][:, order], B[:, order], bins.weights
        self.x, self.size, self.exact, self.unit = basis.x[order], len(order), basis.exact, space.unit
        self.load = total(space.comm, equation.load @ self._basis)
        self.load_terms = total(space.comm, equation.load_terms @ self._basis)
        self._moments = sparse.csr_array(self.B.T @ sparse.diags(self.weights))
        self._mass = sparse.csr_array(self._moments @ self.B)
        f = equation.f
        pooled = f.mapped(bins.means if len(f.f.varying) <= 1 and len(f.df.varying) <= 1 else bins.samples)
        self.f = pooled if f.lift is None else replace(pooled, lift=bins.means(f.lift))
        self._pencil = Pencil(self.K, self.B, self.weights)
        self.cost = _FILL_COST * self._pencil.fill**2 / self.size + _POINT_COST * len(self.weights) + _OVERHEAD
        self.work = 0.0
        """The cost so far. It is counted, and not timed, so that a search always ends at the same place."""
        self.scale = equation.scale
        """The size of u - lift from which f is no longer nearly linear."""

    def on_mesh(self, c: Array) -> Array:
        """The vector of the mesh that some coefficients stand for."""
        return self._basis @ c

    def from_mesh(self, rows: Array) -> Array:
        """Coefficients for each of some vectors of the mesh. Collective."""
        return total(self._comm, rows @ self._basis) / total(self._comm, self._basis.sum(axis=0))

    def residual(self, c: Array) -> Array:
        """F(u) - g."""
        return self.K @ c - self._moments @ self.f.value(self.B @ c) - self.load

    def inverse(self, slopes: Array | float) -> Callable[[Array], Array]:
        """That of K - M[slopes], for a vector or for the columns of a matrix, until the next is asked for."""
        pause()
        self.work += self.cost
        self._pencil.factorise(slopes)
        return self._pencil.solve

    def negatives(self) -> int:
        """The number of negative eigenvalues of the matrix that was last inverted."""
        return self._pencil.negatives()

    def jacobian_inverse(self, c: Array) -> Callable[[Array], Array]:
        """That of DF(u)."""
        return self.inverse(self.f.slope(self.B @ c))

    def mass(self, c: Array) -> Array:
        """M c."""
        return self._mass @ c

    def stiffness(self, c: Array) -> Array:
        """K c."""
        return self.K @ c

    def dot(self, a: Array, b: Array) -> float:
        """That of two vectors."""
        return float(a @ b)

    def largest(self, c: Array) -> float:
        """The maximum norm."""
        return float(abs(c).max())

    def norm(self, c: Array) -> float:
        """The L2 norm."""
        return float(np.sqrt(c @ self.mass(c)))

    def excess(self, c: Array) -> float:
        """How far u leaves `u_range`, as a share of its distance from the lift."""
        if self.f.u_range is None:
            return 0.0
        u = self.B @ c + (0.0 if self.f.lift is None else self.f.lift)
        return float(max(self.f.u_range[0] - u.min(), u.max() - self.f.u_range[1], 0.0) / (self.largest(c) + TINY))

    def morse_index(self, c: Array) -> int:
        """The negative eigenvalues of DF(u)."""
        self.jacobian_inverse(c)
        return self.negatives()

    def soft_modes(self, c: Array, count: int) -> tuple[Array, Array]:
        """About the eigenpairs of DF(u) that are nearest to zero, the nearest first, with the vectors as rows."""
        inverse, slopes = self.jacobian_inverse(c), self.f.slope(self.B @ c)
        block = np.random.default_rng(0).standard_normal((self.size, min(count + _SPARE, self.size)))
        for _ in range(_INVERSE_STEPS):
            block = np.linalg.qr(np.nan_to_num(inverse(self._mass @ block)))[0]
        self.work += _INVERSE_STEPS * self.cost
        images = self.K @ block - self._moments @ (slopes[:, None] * (self.B @ block))
        to_unit = np.linalg.inv(np.linalg.cholesky(block.T @ (self._mass @ block))).T
        values, axes = np.linalg.eigh(to_unit.T @ block.T @ images @ to_unit)
        axes = to_unit @ axes
        nearest = np.argsort(abs(values))[:count]
        return values[nearest], (block @ axes[:, nearest]).T
