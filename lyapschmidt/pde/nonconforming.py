"""A bound on T_CR - T_h, the Crouzeix-Raviart solution operator less the conforming one, by a count of inertia."""

import contextlib

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..certificate.margins import INERTIA_SAFETY
from ..discrete.assembly import Assembler, symmetrised
from ..discrete.components import Components
from ..discrete.dofs import FreeDofs
from ..discrete.factorisation import Factors, UnstableCount, can_factorise, solve_by, why_no_factorisation
from ..discrete.jit import compile_form
from ..discrete.shift import factors_at
from ..discrete.space import Space
from ..meshes.facets import dofs_on
from ..support.arrays import Array
from ..support.errors import ConvergenceError
from .scope import NotCovered

#: The number of steps of the power method, which estimates the norm of T_CR - T_h from below.
_STEPS = 12
#: The inertia is counted at each of these multiples of the estimate in turn, until one confirms the bound.
_MARGINS = 1.15, 1.5, 3.0


def _estimate(K: PETSc.Mat, M: PETSc.Mat, dofs: FreeDofs, dim: int) -> float:
    """Estimate the largest eigenvalue of K^-1 M by the power method. No claim rests on the result."""
    rows = np.random.default_rng(0).uniform(size=(1, dofs.local_size))
    with Factors(K.copy(), dim) as factors:
        for _ in range(_STEPS):
            rows = solve_by(factors.pc, dofs, dofs.apply(M.mult, rows))
            size = float(np.sqrt(abs(dofs.dots(rows, dofs.apply(M.mult, rows))[0])))
            rows /= size
    return size


def excess_over_conforming(space: Space, given: Array, diffusion: float) -> float:
    """Bound the norm of T_CR - T_h in L2, with u = 0 on the given facets. Collective.

    On pairs (w, y) of both elements take K = a(w, w) - a(y, y) and M = |w + y|^2. Then K^-1 M has the eigenvalues of
    T_CR - T_h. By Haynsworth's inertia formula they lie below t exactly if K - M/t has no more negative ones than K.
    """
    cell = space.V.mesh.basix_cell()
    pair = basix.ufl.mixed_element([basix.ufl.element("CR", cell, 1), basix.ufl.element("P", cell, 1)])
    W = fem.functionspace(space.V.mesh, pair)
    dofs = FreeDofs(Components(W), dofs_on(W, given), None)
    if not can_factorise(dofs, space.dim):
        why = why_no_factorisation(space.comm)
        raise NotCovered(f"The argument needs a matrix of {dofs.size} unknowns factorised, and {why}.")
    (w, y), (w_test, y_test) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    D, shift = (fem.Constant(space.V.mesh, float(number)) for number in (diffusion, space.shift))

    def energy(u: ufl.Argument, v: ufl.Argument) -> ufl.core.expr.Expr:
        return D * ufl.inner(ufl.grad(u), ufl.grad(v)) + shift * u * v

    integrands = energy(w, w_test) - energy(y, y_test), (w + y) * (w_test + y_test)
    K, M = (symmetrised(Assembler(W, dofs).matrix(compile_form(z * space.quadrature.measure()))) for z in integrands)
    try:
        estimate = _estimate(K, M, dofs, space.dim)
        for bound in (margin * estimate for margin in _MARGINS):
            if 0 < bound < np.inf:
                with factors_at(K, M, 1 / bound, space.dim) as factors, contextlib.suppress(UnstableCount):
                    if factors.count() == space.dofs.size:
                        return INERTIA_SAFETY * bound
    finally:
        K.destroy()
        M.destroy()
    raise ConvergenceError("the constant in the finite element error bound could not be confirmed")
