"""The paper's operator L_c(u), as a PETSc matrix with its preconditioner."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..decomposition.band import Parts
from ..decomposition.split import IDecomposition
from ..discrete.assembly import symmetrised
from ..discrete.options import OWN_PREFIX
from ..discrete.poisson import Poisson
from ..support.arrays import Array
from ..support.parallel import extent

#: With df/du below minus this many times the known eigenvalues, K alone no longer preconditions L_c.
_STEEP = 30.0


class ExtendedDerivative:
    """L_c(u) z = K z - P_Y M[df/du] P_X z - c M Q_X z, as the sparse J = K - M[df/du] plus a term of rank 2k.

    It is DF_v on the horizontal space and -Laplace - c on the vertical one, so it is invertible even at a fold.
    With C = M[df/du] Phi and B = Phi' C + c I, it is J + M Phi C' + C Phi' M - M Phi B Phi' M.
    This class is the context of a PETSc shell matrix on the free dofs.
    """

    def __init__(self, split: IDecomposition, slope_values: Array, c: float, K: PETSc.Mat | None = None) -> None:
        self._split, self._dofs = split, split.space.dofs
        reaction = split.space.weighted_mass(slope_values)
        if K is not None:  # the modes are those of the space's own matrix, so the difference couples as df/du does
            reaction.axpy(1.0, split.space.K)
            reaction.axpy(-1.0, K)
        self._C = self._dofs.apply(reaction.mult, split.phi)
        self._B = self._dofs.gram(self._C, split.phi) + c * np.eye(split.dim)
        reaction.aypx(-1.0, split.space.K)  # in place
        self._J = reaction

    def _low_rank(self, rows: Array) -> Array:
        t, s = self._split.coordinates(rows), self._dofs.gram(rows, self._C)
        return (s - t @ self._B) @ self._split.moments + t @ self._C

    def times(self, rows: Array) -> Array:
        """L_c times each row."""
        return self._dofs.apply(self._J.mult, rows) + self._low_rank(rows)

    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        moments = self._split.moments
        return self._J.getDiagonal().array + ((2 * self._C - self._B @ moments) * moments).sum(axis=0)

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, result: PETSc.Vec) -> None:
        """result = L_c z."""
        self._J.mult(z, result)
        result.array[:] += self._low_rank(z.array_r[None])[0]

    def free(self) -> None:
        """Free J now: in parallel, PETSc would keep it until the next collection."""
        self._J.destroy()

    def on_free_dofs(self) -> PETSc.Mat:
        """The operator as a shell matrix."""
        return _shell(self, self._dofs.layout, self._dofs.comm)

    def on_whole_space(self) -> PETSc.Mat:
        """The same with the rows and columns of V, and the identity on the boundary, as DOLFINx assembles a matrix."""
        index_map = self._split.space.V.dofmap.index_map
        layout = index_map.size_local, index_map.size_global
        return _shell(_WithBoundary(self, self._dofs.owned), layout, self._dofs.comm)


def _shell(context: object, layout: tuple[int, int], comm: object) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython((layout, layout), context, comm=comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


class _WithBoundary:
    """A shell matrix's context. PETSc fixes the names of its methods."""

    def __init__(self, operator: ExtendedDerivative, free: Array) -> None:
        self._operator, self._free = operator, free

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, result: PETSc.Vec) -> None:
        z.copy(result)
        result.array[self._free] = self._operator.times(z.array_r[None, self._free])[0]

    multTranspose = mult

    def getDiagonal(self, _: PETSc.Mat, result: PETSc.Vec) -> None:
        result.set(1.0)
        result.array[self._free] = self._operator.diagonal()


class ApproximateInverse:
    """About L_c^-1, as the context of a PETSc shell preconditioner. `parts` brings the inverse of K."""

    def __init__(
        self, split: IDecomposition, slope_values: Array, c: float, parts: Callable[[Array], Parts], exact: bool
    ) -> None:
        self._split, self._parts, space = split, parts, split.space
        self._vertical_inverse = split.phi / (split.shifted_eigenvalues - c)[:, None]
        self._screened: Poisson | None = None
        if -extent(space.comm, slope_values)[0] > _STEEP * split.modes.values[-1]:
            screened = space.weighted_mass(np.maximum(-slope_values, 0.0))
            screened.axpy(1.0, space.K)
            self._screened = Poisson(symmetrised(screened), space.dofs, space.dim, exact, None, OWN_PREFIX)
            lifted = self._screened.cycle(split.moments)
            self._to_horizontal = np.linalg.pinv(split.coordinates(lifted)) @ lifted

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """result = about L_c^-1 residual."""
        split, row = self._split, residual.array_r[None].copy()
        if self._screened is None:
            parts = self._parts(row)
            horizontal, vertical = parts.correction, parts.vertical
        else:  # the inverse of K + M[max(-df/du, 0)] among the functions with no heights
            horizontal, vertical = self._screened.cycle(row), split.space.dofs.gram(row, split.phi)
            horizontal -= split.coordinates(horizontal) @ self._to_horizontal
        result.array[:] = (horizontal + vertical @ self._vertical_inverse)[0]
