"""The coarse model's Jacobian K - B' W diag(q) B on one rank, factorised again and again for new slopes q."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..discrete.factorisation import without_pivoting
from ..nonlinear.system import Linearisation
from ..support.arrays import Array


class SparseJacobian(Linearisation):
    """The factors for the last q. With no pivoting they are quick, and now and then inexact."""

    def __init__(self, K: sparse.csr_array, unknowns: list[sparse.csr_array], weights: Array, symmetric: bool) -> None:
        """`unknowns` has a matrix B for each unknown, and q then has the entries of a matrix one after another."""
        B, self._symmetric = sum(map(abs, unknowns[1:]), abs(unknowns[0])), symmetric
        pattern = sparse.csr_array(abs(K) + B.T @ B)
        pattern = sparse.csr_array(pattern + pattern.T)
        pattern.sort_indices()
        rows, columns = pattern.nonzero()
        by_function = [sparse.csr_array(z.T) for z in unknowns]
        self._stiffness = np.asarray(sparse.csr_matrix(K)[rows, columns]).ravel()
        products = [a[rows].multiply(b[columns]) @ sparse.diags(weights) for a in by_function for b in by_function]
        self._reaction = sparse.csr_array(sparse.hstack(products))
        self._csr = pattern.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), self._stiffness.copy()
        self._A = PETSc.Mat().createAIJWithArrays(K.shape, self._csr, comm=PETSc.COMM_SELF)
        self._A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._b, self._x = self._A.createVecs()
        self._pc = without_pivoting(self._A, self._symmetric)
        self._pc.setUp()
        self.fill = float(self._pc.getFactorMatrix().getInfo()["nz_used"])
        """The entries of a factor."""

    def factorise(self, q: Array, factor: float) -> None:
        """Factorise factor K - B' W diag(q) B, for q at the points."""
        if self._pc.getFailedReason():  # which PETSc would remember
            self._pc = without_pivoting(self._A, self._symmetric)
        self._csr[2][:] = factor * self._stiffness - self._reaction @ q
        self._A.assemble()
        self._pc.setUp()

    def solve(self, b: Array) -> Array:
        """Return the inverse times a vector, or NaN if the matrix is singular."""
        if self._pc.getFailedReason():
            return np.full_like(b, np.nan)
        self._b.array[:] = b
        self._pc.apply(self._b, self._x)
        return self._x.array_r.copy()

    def negatives(self) -> int | None:
        """Count the negative eigenvalues, by Sylvester's law of inertia."""
        if not self._symmetric:
            return None
        return 0 if self._pc.getFailedReason() else int(self._pc.getFactorMatrix().getInertia()[0])
