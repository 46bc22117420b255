"""The growing modes of a steady state with no energy, by SLEPc.

They are the eigenpairs of J z = mu B z with Re mu < 0, where B multiplies v_t. Let H and W be the symmetric and the
skew part of J. If B is symmetric and the Hermitian matrix H + R B + i W is positive definite, every eigenvalue has
|Im mu| < Re mu + R. The growing ones then lie in the disk of radius sqrt(2) R about -R, all of whose eigenvalues
shift-and-invert finds. One Krylov space holds a single vector of a multiple eigenvalue, so what it has found is
deflated, and new starts follow until one finds nothing in the disk.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..nonlinear.system import Linearisation
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.errors import ConvergenceError
from ..support.parallel import offset
from .assembly import asymmetry, symmetrised
from .equation import Equation
from .factorisation import Factors, can_factorise, why_no_factorisation
from .mesh_system import MeshSystem, jacobian_matrix
from .options import OWN_PREFIX

if TYPE_CHECKING:
    from scipy import sparse

#: The factors from one trial of R to the next.
_GROWTHS = (2.0,) * 4 + (4.0,) * 10
#: So many eigenvalues are computed at first, and at most.
_FEWEST, _MOST = 6, 800
#: The relative tolerance of the eigenvalues of the inverse.
_TOLERANCE = 1e-10
#: An eigenvalue grows if its real part is below minus this fraction of the eigenvalues' scale and of its own size.
NEUTRAL = 1e-7
#: R is multiplied by this irregular number, so that the centre of the disk is unlikely to be an eigenvalue.
_MARGIN = 1.0137

_FAILED = "SLEPc failed on the eigenvalues that decide the stability of a solution"


class Spectrum(NamedTuple):
    """Eigenpairs of J z = mu B z in order of their real parts, with all those that grow."""

    values: Array
    vectors: Array
    """Complex vectors, one to a row."""
    unit: float
    """The scale of the eigenvalues."""

    @property
    def grows(self) -> Array:
        """Whether each mode grows under B v_t = -J v."""
        return self.values.real < -NEUTRAL * (self.unit + abs(self.values))

    @property
    def oscillates(self) -> Array:
        """Whether each eigenvalue is not real. Rounding splits a defective one by the root of the tolerance."""
        return abs(self.values.imag) > 10 * _TOLERANCE**0.5 * (self.unit + abs(self.values))


class _Inverse:
    """The context of the shell matrix T = (J + R B)^-1 B, with an invariant subspace deflated."""

    def __init__(self, equation: Equation, jacobian: Linearisation) -> None:
        self._jacobian, self._B, self.dofs = jacobian, equation.time_mass, equation.space.dofs
        self.basis = self.dofs.zeros()[:0]
        """Orthonormal rows that span that subspace."""

    def whole(self, rows: Array) -> Array:
        """Return T times each row."""
        return self._jacobian.solve(self.dofs.apply(self._B.mult, rows))

    def deflated(self, rows: Array) -> Array:
        """Return the parts of some rows that are orthogonal to the subspace."""
        return rows - self.dofs.gram(rows, self.basis) @ self.basis if len(self.basis) else rows

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, result: PETSc.Vec) -> None:
        self._B.mult(z, result)
        result.array[:] = self.deflated(self._jacobian.solve(result.array_r[None].copy()))[0]

    def extend(self, count: int) -> Array:
        """Add at least so many of the largest remaining eigenvalues to the subspace, and return their moduli."""
        dofs = self.dofs
        T = PETSc.Mat().createPython((dofs.layout, dofs.layout), self, comm=dofs.comm)
        T.setUp()
        eps, start, vectors = SLEPc.EPS().create(dofs.comm), T.createVecRight(), list[PETSc.Vec]()
        try:
            eps.setOptionsPrefix(OWN_PREFIX)
            eps.setOperators(T)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setDimensions(count, min(2 * count + 20, dofs.size))
            eps.setTolerances(_TOLERANCE, 1000)
            rng = np.random.default_rng([offset(dofs.comm, dofs.local_size), len(self.basis)])
            start.array[:] = self.deflated(rng.standard_normal((1, dofs.local_size)))[0]
            eps.setInitialSpace(start)
            eps.solve()
            vectors = eps.getInvariantSubspace() if eps.getConverged() else []
            rows = np.array([z.array_r for z in vectors]).reshape(len(vectors), dofs.local_size)
            moduli = np.array([abs(eps.getEigenvalue(number)) for number in range(len(rows))])
        except (PETSc.Error, SystemError) as error:
            raise ConvergenceError(_FAILED) from error
        finally:
            for owned in (eps, T, start, *vectors):
                owned.destroy()
        if not len(rows):
            raise ConvergenceError(_FAILED)
        rows = self.deflated(rows)
        squares, axes = np.linalg.eigh(dofs.gram(rows, rows))
        new = squares > 1 / 4  # on a tiny mesh, SLEPc also returns the vectors that are deflated
        self.basis = np.vstack([self.basis, (axes[:, new] / np.sqrt(squares[new])).T @ rows])
        return moduli


def _rows_of(A: PETSc.Mat) -> "sparse.csr_array":
    """Return this rank's rows."""
    from scipy import sparse  # slow to import

    starts, columns, entries = A.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), (len(starts) - 1, A.getSize()[1]))


def _vertex(equation: Equation, v: Array, unit: float) -> float | None:
    """Return an R for which H + R B + i W is positive definite, or None if none is found, as for a singular B.

    H and W are those of the sparse part of J. The Hermitian matrix is factorised as a real one of twice the size. The
    trials begin below the last R.
    """
    from scipy import sparse  # slow to import

    space, J = equation.space, jacobian_matrix(equation, v)
    transpose = J.transpose(PETSc.Mat())
    A, A_transposed, B = map(_rows_of, (J, transpose, equation.time_mass))
    J.destroy()
    transpose.destroy()
    if equation.mass is not None and asymmetry(equation.mass) > NUMERICAL_ZERO:
        return None
    of_j = sparse.kron(A + A_transposed, np.eye(2) / 2) + sparse.kron(A - A_transposed, [[0, -1 / 2], [1 / 2, 0]])
    of_b, layout = sparse.kron(B, np.eye(2)), (2 * space.dofs.local_size, 2 * space.dofs.size)
    for R in max(space.cache.get("vertex", unit) / 2, unit) * np.cumprod([1, *_GROWTHS]):
        rows = sparse.csr_array(of_j + R * of_b)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        real = symmetrised(PETSc.Mat().createAIJ((layout, layout), csr=csr, comm=space.comm))
        with Factors(real, space.dim) as factors:
            if not factors.negatives() and not factors.has_null_pivot():
                space.cache["vertex"] = float(R)
                return float(R)
    return None


def _in_a_disk(equation: Equation, v: Array, centre: float, radius: float, least: int, unit: float) -> Spectrum:
    """Return the eigenpairs within a radius of -centre, and the next ones up to `least` in all."""
    dofs, count = equation.space.dofs, max(least, _FEWEST)
    with MeshSystem(equation) as system:
        T = _Inverse(equation, system.linearise(v, time_shift=centre))
        while len(T.basis) < dofs.size:
            if len(T.basis) > _MOST:
                raise ConvergenceError(f"the stability of a solution depends on over {_MOST} eigenvalues")
            moduli = T.extend(min(count, dofs.size - len(T.basis)))
            if moduli.max() * radius < 1:
                break
            count = 1 if moduli.min() * radius < 1 else len(T.basis)
        inverses, axes = np.linalg.eig(dofs.gram(T.basis, T.whole(T.basis)))
    finite = abs(inverses) > NUMERICAL_ZERO * abs(inverses).max()  # a singular B has infinite ones
    values, vectors = 1 / inverses[finite].astype(complex) - centre, axes.T[finite].astype(complex) @ T.basis
    order = np.lexsort((-values.imag, values.real))
    return Spectrum(values[order], vectors[order], unit)


def spectrum_at(equation: Equation, v: Array, least: int = 0) -> Spectrum:
    """Return the growing modes at a solution, and the next ones up to at least `least` in all. Collective."""
    space = equation.space
    if not can_factorise(space.dofs, space.dim):
        raise ConvergenceError(f"the stability needs the Jacobian factorised, and {why_no_factorisation(space.comm)}")
    unit = space.unit * float(space.M.norm() / equation.time_mass.norm())
    vertex = _vertex(equation, v, unit)
    centre = _MARGIN * (vertex or _GROWTHS[-1] * unit)
    beyond = (np.sqrt(2) - 1) * centre
    spectrum = _in_a_disk(equation, v, centre, centre + beyond, least, unit)
    # With no bound, the disk grows until it takes in no further growing mode.
    for _ in _GROWTHS if vertex is None or len(equation.low_rank(v)[0]) else ():
        centre *= _GROWTHS[-1] ** 2
        wider = _in_a_disk(equation, v, centre, centre + beyond, least, unit)
        if wider.grows.sum() <= spectrum.grows.sum():
            break
        spectrum = wider
    return spectrum
