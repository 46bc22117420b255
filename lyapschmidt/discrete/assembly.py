"""Assembly of forms by DOLFINx on the whole space, and their restriction to the free dofs."""

import functools

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..support.arrays import Array, Values
from .dofs import FreeDofs
from .jit import compile_form


def symmetrised(A: PETSc.Mat) -> PETSc.Mat:
    """Replace A by (A + A')/2 in place, and return it.

    An entry can round to zero, and be dropped, on one side of the diagonal alone. Nested dissection never ends on such
    a pattern.
    """
    transpose = A.transpose(PETSc.Mat())
    A.axpy(1.0, transpose, PETSc.Mat.Structure.UNKNOWN)
    transpose.destroy()
    A.scale(0.5)
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return A


def scale(A: PETSc.Mat, rows: Values, columns: Values = 1.0) -> PETSc.Mat:
    """Multiply this rank's rows and columns of A by some factors, in place, and return it."""
    right, left = A.createVecs()
    left.array[:], right.array[:] = rows, columns
    A.diagonalScale(left, right)
    left.destroy()
    right.destroy()
    return A


def asymmetry(A: PETSc.Mat) -> float:
    """Return the infinity norm of D (A' - A) D, where D = |diag A|^(-1/2)."""
    diagonal = A.getDiagonal().array
    factors = 1 / np.sqrt(np.where(diagonal == 0, 1.0, abs(diagonal)))
    difference = A.transpose(PETSc.Mat())
    difference.axpy(-1.0, A, PETSc.Mat.Structure.DIFFERENT)
    return float(scale(difference, factors, factors).norm(PETSc.NormType.NORM_INFINITY))


class Assembler:
    """Assembles forms on the free dofs. The packed values in `constants`, if given, replace a form's Constants."""

    def __init__(self, V: fem.FunctionSpace, dofs: FreeDofs) -> None:
        self._V, self._dofs = V, dofs
        self.factors: Array | None = None
        """In a scaled system, the factor on each of this rank's equations."""

    def vector(self, form: ufl.Form | fem.Form, constants: Array | None = None) -> tuple[Array, Array]:
        """Assemble a linear form. Return its entries on the owned free dofs, and this rank's part on the fixed dofs."""
        compiled = compile_form(form) if isinstance(form, ufl.Form) else form
        return self.restricted(fem.assemble_vector(compiled, constants).array)

    def restricted(self, whole: Array) -> tuple[Array, Array]:
        """Split this rank's contributions at all local dofs, as `vector` does."""
        dofs = self._dofs
        padded = np.bincount(dofs.slots, whole, dofs.padded_size).astype(float)
        inside = dofs.folded(padded[None])[0]
        return inside if self.factors is None else self.factors * inside, whole[dofs.boundary]

    def work_space(self, form: fem.Form) -> la.MatrixCSR:
        """Return a DOLFINx matrix with the pattern of a bilinear form, and with a row for each dof."""
        return fem.create_matrix(form, la.BlockMode.expanded if self._V.dofmap.index_map_bs > 1 else None)

    def matrix(self, form: fem.Form, whole: la.MatrixCSR | None = None, constants: Array | None = None) -> PETSc.Mat:
        """Assemble a bilinear form on the free dofs. `whole` is a `work_space` for it."""
        A = self._unscaled(form, self.work_space(form) if whole is None else whole, constants)
        if self.factors is not None:
            scale(A, self.factors, np.asarray(self._dofs.units)[self._dofs.owned])
        return A

    def _unscaled(self, form: fem.Form, whole: la.MatrixCSR, constants: Array | None) -> PETSc.Mat:
        whole.data[:] = 0.0
        fem.assemble_matrix(whole, form, constants=constants)
        whole.scatter_reverse()
        starts = whole.indptr[: whole.index_map(0).size_local + 1]
        columns, entries = self._numbers(whole)[whole.indices[: starts[-1]]], whole.data[: starts[-1]]
        free = self._dofs.numbers[: len(starts) - 1] >= 0
        keep = (columns >= 0) & (entries != 0) & np.repeat(free, np.diff(starts))
        rows = np.concatenate([[0], np.cumsum(keep, dtype=PETSc.IntType)])[starts]
        if not self._dofs.periodic:
            return self._from_rows(np.append(rows[self._dofs.owned], rows[-1]), columns[keep], entries[keep])
        # A periodic copy and its original have one column, and the copy's row goes to its original's rank.
        import scipy.sparse  # slow to import

        local = scipy.sparse.csr_array((entries[keep], columns[keep], rows), (len(free), self._dofs.size))
        local.sum_duplicates()
        return self._prolongation.transposeMatMult(self._from_rows(local.indptr, local.indices, local.data))

    def _numbers(self, whole: la.MatrixCSR) -> Array:
        """Return the free dof of each column of the matrix, or -1. The columns have more ghosts than the space has."""
        numbers = la.vector(whole.index_map(1), dtype=np.int32)
        count = whole.index_map(1).size_local
        numbers.array[:count] = self._dofs.numbers[:count]
        numbers.scatter_forward()
        return numbers.array

    def _from_rows(self, starts: Array, columns: Array, entries: Array) -> PETSc.Mat:
        """Create a PETSc matrix from this rank's rows in CSR form, whose columns are the free dofs."""
        sizes = (len(starts) - 1, PETSc.DECIDE), self._dofs.layout
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False), entries
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._dofs.comm)

    @functools.cached_property
    def _prolongation(self) -> PETSc.Mat:
        """The matrix that gives each of V's dofs the value of its free dof, which periodic copies have in common."""
        numbers = self._dofs.numbers[: self._dofs.components.owned]
        free = numbers >= 0
        return self._from_rows(np.append(0, np.cumsum(free)), numbers[free], np.ones(free.sum()))
