"""The paper's operator L_c(u), as a PETSc matrix with its preconditioner."""

from collections.abc import Callable
from typing import Self

import numpy as np
from petsc4py import PETSc

from ..decomposition.band import Parts
from ..decomposition.split import IDecomposition
from ..discrete.assembly import symmetrised
from ..discrete.dofs import dofs_of
from ..discrete.equation import Equation
from ..discrete.options import OWN_PREFIX
from ..discrete.poisson import Poisson
from ..discrete.semilinear import SemilinearEquation
from ..discrete.space import Space
from ..support.arrays import Array

#: With df/du below minus this many times the known eigenvalues, K alone no longer preconditions L_c.
_STEEP = 30.0


class ExtendedDerivative:
    """L_c(u) z = K z - P_Y A P_X z - c M Q_X z, with A = K - J, as the sparse Jacobian J plus a term of rank 2k.

    It is DF_v on the horizontal space and -Laplace - c on the vertical one, so it is invertible even at a fold. With
    B = Phi' A Phi + c I, it is J + M Phi Phi' A + A Phi Phi' M - M Phi B Phi' M. This class is the context of a PETSc
    shell matrix on the free dofs. A `with` block frees J, which in parallel PETSc would keep until the next collection.
    """

    def __init__(self, split: IDecomposition, equation: Equation, slope_values: Array, c: float) -> None:
        self._split = split
        self._dofs = dofs = split.space.dofs
        self._symmetric = equation.symmetric
        A, other_pattern = equation.reaction_matrix(slope_values), PETSc.Mat.Structure.DIFFERENT
        if equation.K is not None:  # the modes are those of the space's own matrix, so the difference is part of A
            A.axpy(1.0, split.space.K, other_pattern)
            A.axpy(-1.0, equation.K, other_pattern)
        self._right = dofs.apply(A.mult, split.phi)
        self._left = self._right if equation.symmetric else dofs.apply(A.multTranspose, split.phi)
        self._B = dofs.gram(split.phi, self._right) + c * np.eye(split.dim)
        A.aypx(-1.0, split.space.K, other_pattern)  # in place
        self._J = A

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._J.destroy()

    def _low_rank(self, rows: Array) -> Array:
        t = self._split.coordinates(rows)
        return (self._dofs.gram(rows, self._left) - t @ self._B.T) @ self._split.mass_phi + t @ self._right

    def times(self, rows: Array) -> Array:
        """L_c times each row."""
        return self._dofs.apply(self._J.mult, rows) + self._low_rank(rows)

    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        mass_phi = self._split.mass_phi
        return self._J.getDiagonal().array + ((self._left + self._right - self._B @ mass_phi) * mass_phi).sum(axis=0)

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, result: PETSc.Vec) -> None:
        """result = L_c z."""
        self._J.mult(z, result)
        result.array[:] += self._low_rank(z.array_r[None])[0]

    def on_free_dofs(self) -> PETSc.Mat:
        """The operator as a shell matrix."""
        return self._shell(self, self._dofs.layout)

    def on_whole_space(self) -> PETSc.Mat:
        """Return a shell matrix on all of V's dofs, with the identity on the boundary as DOLFINx would have it."""
        layout = self._dofs.components.owned, dofs_of(self._split.space.V)
        return self._shell(_WithBoundary(self, self._dofs.owned, self._split.space), layout)

    def _shell(self, context: object, layout: tuple[int, int]) -> PETSc.Mat:
        matrix = PETSc.Mat().createPython((layout, layout), context, comm=self._dofs.comm)
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)  # so that PETSc takes it for its own transpose
        return matrix


class _WithBoundary:
    """A shell matrix's context. PETSc fixes the names of its methods."""

    def __init__(self, operator: ExtendedDerivative, free: Array, space: Space) -> None:
        self._operator, self._free = operator, free
        self._columns, self._rows = (space.dofs.spread(z) for z in (space.scaling.sizes, space.scaling.of_equations))

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, result: PETSc.Vec) -> None:
        z.copy(result)
        result.array[self._free] = self._operator.times(z.array_r[None, self._free] / self._columns)[0] / self._rows

    def getDiagonal(self, _: PETSc.Mat, result: PETSc.Vec) -> None:
        result.set(1.0)
        result.array[self._free] = self._operator.diagonal() / (self._rows * self._columns)


class ApproximateInverse:
    """About L_c^-1, as the context of a PETSc shell preconditioner. `parts` brings the inverse of K."""

    def __init__(
        self, split: IDecomposition, equation: Equation, slope_values: Array, c: float, parts: Callable[[Array], Parts]
    ) -> None:
        self._split, self._parts, space = split, parts, split.space
        self._vertical_inverse = split.phi / (split.shifted_eigenvalues - c)[:, None]
        self._screened: Poisson | None = None
        steep = -equation.slope_range(slope_values[None])[0][0] > _STEEP * split.modes.values[-1]
        if steep and isinstance(equation, SemilinearEquation):
            on_the_diagonal = np.eye(space.components.count).reshape(-1, 1)
            damping = on_the_diagonal * np.maximum(-slope_values, 0.0).reshape(len(on_the_diagonal), -1)
            screened = space.weighted_mass(damping.ravel())
            screened.axpy(1.0, space.K)
            exact = equation.poisson.exact
            self._screened = Poisson(symmetrised(screened), space.dofs, space.dim, exact, None, OWN_PREFIX)
            lifted = self._screened.cycle(split.mass_phi)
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
