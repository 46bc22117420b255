"""The coarse model's Jacobian K - B' W diag(q) B on one rank, factorised again and again for new slopes q."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..discrete.factorisation import Factors, is_quick_without_pivoting
from ..nonlinear.system import Linearisation
from ..support.arrays import Array


class SparseJacobian(Linearisation):
    """The factors for the last q. Small ones do not pivot, so they are quick, and now and then inexact.

    Args:
        K: The stiffness matrix.
        unknowns: The matrix B for each unknown. With several, q has the entries of a matrix one after another.
        weights: The diagonal of W.
        symmetric: Whether the Jacobian is.
        dim: The dimension of the cells.
    """

    def __init__(
        self, K: sparse.csr_array, unknowns: list[sparse.csr_array], weights: Array, symmetric: bool, dim: int
    ) -> None:
        B = sum(map(abs, unknowns[1:]), abs(unknowns[0]))
        pattern = sparse.csr_array(abs(K) + B.T @ B)
        pattern = sparse.csr_array(sparse.triu(pattern + pattern.T) if symmetric else pattern + pattern.T)
        pattern.sort_indices()
        rows, columns = pattern.nonzero()
        by_function = [sparse.csr_array(z.T) for z in unknowns]
        self._stiffness = np.asarray(sparse.csr_matrix(K)[rows, columns]).ravel()
        products = [a[rows].multiply(b[columns]) @ sparse.diags(weights) for a in by_function for b in by_function]
        self._reaction = sparse.csr_array(sparse.hstack(products))

        # Of a symmetric matrix only the upper triangle is computed. `_sources` says where each entry is taken from.
        whole = sparse.csr_array((1 + np.arange(len(rows)), (rows, columns)), K.shape)
        whole = sparse.csr_array(whole + sparse.triu(whole, 1).T) if symmetric else whole
        whole.sort_indices()
        self._sources = whole.data - 1
        self._entries = self._stiffness[self._sources]
        self._csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), self._entries
        self._A = PETSc.Mat().createAIJWithArrays(K.shape, self._csr, comm=PETSc.COMM_SELF)
        self._A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._b, self._x = self._A.createVecs()
        self._factors = Factors(self._A, dim, symmetric, not is_quick_without_pivoting(K.shape[0], dim))
        self._failed = False
        self.fill = self._factors.entries
        """The entries of a factor."""

    def factorise(self, q: Array, factor: float) -> None:
        """Factorise factor K - B' W diag(q) B, for q at the points."""
        np.take(factor * self._stiffness - self._reaction @ q, self._sources, out=self._entries)
        self._failed = not np.isfinite(self._entries).all()
        if not self._failed:
            self._A.assemble()
            self._factors.update()
            self._failed = bool(self._factors.pc.getFailedReason())

    def solve(self, b: Array) -> Array:
        """Return the inverse times a vector, or NaN if the matrix is singular or has overflowed."""
        if self._failed:
            return np.full_like(b, np.nan)
        self._b.array[:] = b
        self._factors.pc.apply(self._b, self._x)
        return self._x.array_r.copy()

    def negatives(self) -> int | None:
        """Count the negative eigenvalues, by Sylvester's law of inertia."""
        if not self._factors.symmetric:
            return None
        return 0 if self._failed else self._factors.negative_pivots

    def has_null_pivot(self) -> bool:
        return not self._failed and self._factors.has_null_pivot()
