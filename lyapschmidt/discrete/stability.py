"""The growing modes of a steady state with no energy, by SLEPc.

They are the eigenpairs of J z = mu B z with Re mu < 0, where B multiplies v_t. None has Re mu <= -R if the symmetric
part of J + R B is positive definite. And |Im mu| is at most the norm S of the skew part of J against B. So they lie in
the disk of radius sqrt(R^2 + S^2) about -R, all of whose eigenvalues shift-and-invert finds. One Krylov space holds
a single vector of a multiple eigenvalue, so what it has found is deflated, and new starts follow until one finds
nothing in the disk.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.errors import ConvergenceError
from ..support.parallel import offset
from .assembly import symmetrised
from .equation import Equation
from .factorisation import Factors, can_factorise, why_no_factorisation
from .mesh_system import FactorisedJacobian, MeshSystem, jacobian_matrix
from .options import OWN_PREFIX

#: Each trial of R is this multiple of the last, and there are at most so many.
_GROWTH, _MOST_TRIALS = 4.0, 12
#: So many eigenvalues are computed at first, and at most.
_FEWEST, _MOST = 6, 800
#: The relative tolerance of the eigenvalues of the inverse.
_TOLERANCE = 1e-10
#: An eigenvalue grows if its real part is below minus this fraction of the eigenvalues' scale and of its own size.
NEUTRAL = 1e-7
#: The disk is this much wider than it need be, to hold the modes that are about to grow.
_MARGIN = 1.1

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

    def __init__(self, equation: Equation, jacobian: FactorisedJacobian) -> None:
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


def _leftmost(equation: Equation, v: Array, unit: float) -> float | None:
    """Return an R for which the sparse part of J + R B is positive definite, or None, as if B is singular."""
    J = symmetrised(jacobian_matrix(equation, v))
    try:
        for shift in unit * _GROWTH ** np.arange(_MOST_TRIALS):
            shifted = J.copy()
            shifted.axpy(shift, equation.time_mass, PETSc.Mat.Structure.DIFFERENT)
            with Factors(symmetrised(shifted), equation.space.dim) as factors:
                if not factors.negatives():
                    return float(shift)
    finally:
        J.destroy()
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
    skew, unit = equation.skew_bound(v), space.unit * float(space.M.norm() / equation.time_mass.norm())
    leftmost = _leftmost(equation, v, unit)
    centre = max(leftmost or unit, skew) * np.sqrt(1.1)  # which is no eigenvalue, unless by chance
    spectrum = _in_a_disk(equation, v, centre, _MARGIN * np.hypot(centre, skew), least, unit)
    # With no bound on R, the disk grows until it takes in no further growing mode.
    for _ in range(_MOST_TRIALS * (leftmost is None or len(equation.low_rank(v)[0]) > 0)):
        centre *= _GROWTH**2
        wider = _in_a_disk(equation, v, centre, centre, least, unit)
        if wider.grows.sum() <= spectrum.grows.sum():
            break
        spectrum = wider
    return spectrum
