"""The lowest eigenpairs of K phi = lambda M phi, by the method that suits the preconditioner."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..arrays import Array
from ..errors import ConvergenceError
from .poisson import Poisson
from .space import Space

#: Eigenpairs above those that are wanted only serve the preconditioner.
_GUARD_TOLERANCE = 3e-2
_MOST_STEPS = 400


def _noise(space: Space, count: int, seed: int) -> Array:
    return np.random.default_rng([seed, space.comm.rank]).standard_normal((count, space.dofs.local_size))


def _ritz(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """Eigenvalues and coefficient rows for a small pencil, leaving out directions that are nearly dependent."""
    scale = 1 / np.sqrt(np.diag(mass))
    weights, axes = np.linalg.eigh(mass * np.outer(scale, scale))
    keep = weights > 1e-12 * weights[-1]
    frame = scale[:, None] * axes[:, keep] / np.sqrt(weights[keep])
    values, vectors = np.linalg.eigh(frame.T @ stiffness @ frame)
    return values, (frame @ vectors).T


def rayleigh_ritz(space: Space, basis: Array) -> tuple[Array, Array]:
    """The best eigenpairs in the span of the rows, orthonormal in L2."""
    values, coefficients = _ritz(*(space.dofs.gram(basis, A(basis)) for A in (space.stiffness, space.mass)))
    return values, coefficients @ basis


class _Borrowed:
    """Lends a preconditioner to SLEPc, which would reset it along with its own objects."""

    def __init__(self, pc: Any) -> None:
        self._pc = pc

    def apply(self, _: Any, x: Any, y: Any) -> None:
        self._pc.apply(x, y)


def krylov_schur(space: Space, poisson: Poisson, known: Array, count: int) -> Array:
    """About `count` more eigenvectors, by SLEPc's shift-and-invert on the factorised K.

    It can pass over a copy of a multiple eigenvalue. The caller counts, and asks again.
    """
    dofs = space.dofs
    start = _noise(space, 1, len(known))
    if dofs.size - len(known) <= max(2 * count, count + 15) + 1:
        return _noise(space, dofs.size - len(known), len(known))  # the Krylov space would be all that is left
    eps = SLEPc.EPS().create(space.comm)
    eps.setOperators(space.K, space.M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setTolerances(1e-13, _MOST_STEPS)
    eps.getST().setType("sinvert")
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    pc = ksp.getPC()
    pc.setType("python")
    pc.setPythonContext(_Borrowed(poisson.pc))
    vectors = [PETSc.Vec().createWithArray(row, dofs.layout, comm=space.comm) for row in [*start, *known.copy()]]
    eps.setInitialSpace(vectors[0])
    if len(known):
        eps.setDeflationSpace(vectors[1:])
    try:
        eps.solve()
        found = np.empty((min(eps.getConverged(), count), dofs.local_size))
        for index, row in enumerate(found):
            eps.getEigenvector(index, vectors[0])
            row[:] = vectors[0].array_r
    except (SystemError, PETSc.Error) as error:
        raise ConvergenceError(f"SLEPc failed to compute eigenpairs: {error.__cause__ or error}") from error
    finally:
        # Left to PETSc's garbage collection, the shell would drop its loan during a collection, and that leaks.
        for owned in (pc, ksp, eps, *vectors):
            owned.destroy()
    if not len(found):
        raise ConvergenceError("SLEPc found no eigenpair")
    return found


def lobpcg(space: Space, poisson: Poisson, known: Array, count: int, level: float, tolerance: float) -> Array:
    """`known` and `count` more eigenvectors, by block iteration with multigrid from a random start.

    Those below `level` meet the tolerance, in the energy norm. The rest stop early, which SLEPc's LOBPCG cannot do
    and which saves most of the cycles. A block with room to spare holds every copy of a multiple eigenvalue.
    """
    dofs, size = space.dofs, len(known) + count
    # Rows: the iterates, the last steps, and the new directions; and the same times K and times M.
    basis, stiff, heavy = (np.empty((3 * size, dofs.local_size)) for _ in range(3))
    basis[: len(known)] = known
    basis[len(known) : size] = poisson.cycle(space.mass(_noise(space, count, len(known))))
    fresh, used = 0, size
    for _ in range(_MOST_STEPS):
        stiff[fresh:used], heavy[fresh:used] = space.stiffness(basis[fresh:used]), space.mass(basis[fresh:used])
        values, ritz = _ritz(dofs.gram(basis[:used], stiff[:used]), dofs.gram(basis[:used], heavy[:used]))
        values, ritz = values[:size], ritz[:size]
        if not fresh:
            active, steps = np.ones(size, dtype=bool), np.empty((0, used))
        else:
            steps = ritz[active] * (np.arange(used) >= size)
        change = np.vstack([ritz, steps])
        for block in (basis, stiff, heavy):
            for start in range(0, dofs.local_size, 4096):  # in place, and within the cache
                block[: len(change), start : start + 4096] = change @ block[:used, start : start + 4096]
        checking = not active.any()
        active |= checking
        residuals = stiff[:size][active] - values[active, None] * heavy[:size][active]
        directions = poisson.cycle(residuals)
        errors = np.sqrt(abs(dofs.dots(residuals, directions)) / values[active])
        # An error e in the vector leaves about e^2 in the value, and more when the next eigenvalue is close.
        goals = np.clip(np.sqrt(np.maximum(1 - level / values[active], 0)) / 10, tolerance, _GUARD_TOLERANCE)
        unfinished = errors > goals
        if not unfinished.any() and active.all():
            return basis[:size].copy()
        active[active] = unfinished
        fresh = len(change)
        used = fresh + unfinished.sum()
        basis[fresh:used] = directions[unfinished]
    raise ConvergenceError(f"the eigenpairs did not converge in {_MOST_STEPS} steps; is the mesh badly stretched?")
