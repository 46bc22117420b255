"""The eigenpairs and the null vectors of a reduced Jacobian S, on a subspace that the symmetries keep."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, lengths
from ..symmetry.representation import Group

#: A relative eigenvalue of the Jacobian below this is zero.
NULL = 1e-7
#: A Jacobian is symmetric if it differs from its transpose by less than this fraction of its largest entry.
_SYMMETRIC = 1e-12


def is_symmetric(S: Array) -> bool:
    """Say whether a Jacobian is symmetric, up to rounding."""
    return bool(abs(S - S.T).max() <= _SYMMETRIC * abs(S).max())


def left_null(S: Array, null: Array) -> Array:
    """Return the rows W with W N' = I for which W S vanishes across N, the orthonormal rows of a near-null space."""
    if is_symmetric(S):
        return null
    across = np.linalg.svd(null)[2][len(null) :]
    return null - null @ S @ across.T @ np.linalg.pinv(across @ S @ across.T) @ across


class Block(NamedTuple):
    """The eigenpairs of the Jacobian in t on a subspace."""

    values: Array
    """The relative eigenvalues, in order."""
    vectors: Array
    """Their vectors of length 1, one to a row."""
    is_complex: Array

    @classmethod
    def of(cls, S: Array, basis: Array, eigenvalues: Array, within: float = NULL) -> "Block":
        """Solve S z = mu D z on the span of `basis`, where D is the diagonal matrix of `eigenvalues`.

        A complex mu stands as its modulus, with the sign of its real part. That sign may change with S regular. An
        imaginary part below `within` does not count.
        """
        basis = np.linalg.solve(np.linalg.cholesky(basis * eigenvalues @ basis.T), basis)
        scaled = basis @ S @ basis.T
        if is_symmetric(S):
            (values, axes), is_complex = np.linalg.eigh(scaled), np.zeros(len(basis), dtype=bool)
        else:
            roots, modes = np.linalg.eig(scaled)
            axes, is_complex = np.where(roots.imag < 0, modes.imag, modes.real), abs(roots.imag) > within
            values = np.where(is_complex, np.copysign(abs(roots), roots.real), roots.real)
        order = np.argsort(values)
        vectors = axes.T[order] @ basis
        return cls(values[order], vectors / lengths(vectors)[:, None], is_complex[order])

    def with_multiplets(self, group: Group, eigenvalues: Array, within: float) -> "Block":
        """Give their mean to the eigenvalues that a group makes equal, which inexact matrices leave a little apart."""
        close = abs(self.values[:, None] - self.values) < within
        if close.sum() == len(close):
            return self
        from scipy.sparse.csgraph import connected_components  # slow to import

        rows = self.vectors * np.sqrt(eigenvalues)
        labels = connected_components(close & group.mixes(rows / lengths(rows)[:, None]), directed=False)[1]
        values = (np.bincount(labels, self.values) / np.bincount(labels))[labels]
        order = np.argsort(values, kind="stable")
        return Block(values[order], self.vectors[order], self.is_complex[order])

    @property
    def index(self) -> int:  # type: ignore[override]
        """The number of negative eigenvalues."""
        return int(np.sum(self.values < -NULL))

    @property
    def complex_index(self) -> int:
        """The number of negative values that stand for complex eigenvalues."""
        return int(np.sum(self.is_complex & (self.values < -NULL)))
