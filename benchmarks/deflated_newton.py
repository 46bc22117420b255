"""The baseline: deflated Newton on DOLFINx, after Farrell, Birkisson and Funke (2015).

Power 2, shift 1, the L2 norm, full steps, 50 steps a try, and MUMPS Cholesky with its analysis reused. The guesses are
zero, then plus and minus each mode of the fiber, or its lowest if it is large. Each is tried again until it fails.

Beyond one semilinear equation it takes LU, and the guesses start from the middle of the ranges. An integral of u enters
the Jacobian by Woodbury's formula.

    python deflated_newton.py PROBLEM.toml [--steps N] [--modes N]

lyapschmidt reads the file and supplies the forms and the modes. The time for the modes is reported, to be taken off.
"""

import argparse
import json
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import lyapschmidt as ls
from lyapschmidt.discrete.weak_form import WeakForm
from lyapschmidt.plan.engine import split_for
from lyapschmidt.plan.request import Request

STEPS, TOLERANCE = 50, 1e-9


def gluing(numbers):
    """The matrix that copies each unknown to its dofs. Those of periodic sides share one, and fixed ones have none."""
    free = numbers >= 0
    starts = np.concatenate([[0], np.cumsum(free)]).astype(PETSc.IntType)
    return PETSc.Mat().createAIJ((len(numbers), numbers.max() + 1), csr=(starts, numbers[free], np.ones(free.sum())))


class DeflatedNewton:
    def __init__(self, F, g):
        V, domain, state = F.V, F.V.mesh, F.state()
        self.u, self.found, self.found_at, self.step_times = fem.Function(V), [], [], []
        v, dx, weighted = ufl.TestFunction(V), state.space.quadrature.measure(), state.space.operator.weighted
        load = g if isinstance(g, ufl.Form) else weighted(ufl.inner(fem.Constant(domain, 1.0) * g, v)) * dx
        form, unknown = (F.form(self.u), self.u) if F.is_plain else (F.residual_as_given(), F.unknown)
        self.form = WeakForm(form if load == 0 or load.empty() else form - load, unknown, self.u, F.terms.integrals)
        self.residual, self.jacobian = self.form.residual, self.form.jacobian
        self.fixed, lift = state.space.dofs.boundary.astype(np.int32), state.lift.function
        self.boundary = 0.0 if lift is None else lift.x.array[self.fixed]
        self.glue = gluing(state.space.dofs.numbers) if state.space.dofs.periodic else None
        self.M = petsc.assemble_matrix(fem.form(weighted(ufl.inner(ufl.TrialFunction(V), v)) * dx))
        self.M.assemble()
        self.J = petsc.create_matrix(self.jacobian)
        self.J.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.factorisation = "cholesky" if F.is_plain else "lu"
        self.ksp = self.new_solver()
        self.b, self.step = self.M.createVecs()

    def new_solver(self):
        ksp = PETSc.KSP().create(self.J.comm)
        ksp.setOperators(self.J)  # the pattern never changes, so PETSc keeps the analysis
        ksp.setType("preonly")
        ksp.getPC().setType(self.factorisation)
        ksp.getPC().setFactorSolverType("mumps")
        return ksp

    def mass(self, array):
        self.b.array[:] = array
        self.M.mult(self.b, self.step)
        return self.step.array.copy()

    def unknowns(self, residual):
        """The residual's entries for the unknowns, as a Vec."""
        self.b.array[:] = residual
        if self.glue is None:
            return self.b
        glued = self.glue.createVecRight()
        self.glue.multTranspose(self.b, glued)
        return glued

    def solve(self, load):
        b = self.unknowns(load)
        if self.glue is None:
            self.ksp.solve(b, self.step)
        else:
            self.ksp.solve(b, step := b.duplicate())
            self.glue.mult(step, self.step)
        return self.step.array.copy()

    def vector(self, form):
        entries = fem.assemble_vector(form).array if form else 0 * self.u.x.array
        entries[self.fixed] = 0
        return entries

    def newton_step(self, residual):
        self.J.zeroEntries()
        petsc.assemble_matrix(self.J, self.jacobian)
        self.J.assemble()
        self.J.zeroRowsColumns(self.fixed)
        if self.glue is not None:
            self.ksp.setOperators(self.J.PtAP(self.glue))
        step, integrals = self.solve(-residual), self.form.integrals
        if not integrals:
            return step
        assert not any(partial for z in integrals for partial in z.partials), "the integrals are nested"
        responses = np.array([self.solve(self.vector(z.effect)) for z in integrals])
        gradients = np.array([self.vector(z.gradient) for z in integrals])
        capacitance = np.nan_to_num(np.eye(len(integrals)) + gradients @ responses.T)
        return step - np.linalg.pinv(capacitance) @ (gradients @ step) @ responses

    def attempt(self, guess, most_steps):
        u = self.u.x.array
        u[:] = guess
        u[self.fixed] = self.boundary
        first = None
        for _ in range(most_steps):
            start = time.perf_counter()
            for integral in self.form.integrals:
                integral.number.x.array[:] = fem.assemble_scalar(integral.value)
            residual = self.vector(self.residual)
            norm = np.linalg.norm(self.unknowns(residual).array)
            first = norm if first is None else first
            moments = [self.mass(u - known) for known in self.found]
            squares = np.array([m @ (u - known) for m, known in zip(moments, self.found)])
            if not np.isfinite(norm) or (squares == 0).any():
                return False
            if norm * np.prod(1 + 1 / squares) <= TOLERANCE * first and (squares > 1e-12).all():
                self.found.append(u.copy())
                self.found_at.append(time.time())
                return True
            try:
                step = self.newton_step(residual)
            except PETSc.Error:  # MUMPS does not recover from a matrix that has overflowed
                self.ksp, (self.b, self.step) = self.new_solver(), self.M.createVecs()
                return False
            # The deflated step is a multiple of Newton's, by the Sherman-Morrison formula.
            slope = sum(-2 * (m @ step) / (s * (1 + s)) for m, s in zip(moments, squares))
            u += step / (1 - slope)
            self.step_times.append(time.perf_counter() - start)
        return False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--steps", type=int, help="stop after this many steps, to extrapolate from")
    parser.add_argument("--modes", type=int, help="take guesses from no more than this many modes")
    options = parser.parse_args()
    problem = ls.read_problem(options.path, MPI.COMM_WORLD)
    F, start = problem.F, time.perf_counter()
    split = split_for(F, Request(certify=False))
    modes = [phi.x.array for phi in split.eigenfunctions[: options.modes]]
    aside = time.perf_counter() - start
    solver = DeflatedNewton(F, problem.g)
    lo, hi = (np.resize(ends, len(solver.u.x.array)) for ends in np.transpose(F.u_range or (-np.inf, np.inf)))
    modes = [mode / np.sqrt(mode @ solver.mass(mode)) for mode in modes]
    with np.errstate(all="ignore"):
        bounded = np.isfinite(hi - lo) & (not F.is_plain)
        base, size = np.where(bounded, (lo + hi) / 2, 0.0), np.where(bounded, (hi - lo) / 4, 1.0)
        for guess in [base, *(base + sign * size * mode for mode in modes for sign in (1, -1))]:
            while (left := min(STEPS, (options.steps or np.inf) - len(solver.step_times))) and solver.attempt(
                guess, left
            ):
                pass
    solutions = [
        {"l2_norm": np.sqrt(u @ solver.mass(u)), "min": u.min(), "max": u.max(), "at": at - aside}
        for u, at in zip(solver.found, solver.found_at)
        if ((lo - TOLERANCE <= u) & (u <= hi + TOLERANCE)).all()
    ]
    answer = {"solutions": solutions, "steps": len(solver.step_times), "aside": aside}
    print(json.dumps({**answer, "step_seconds": float(np.median(solver.step_times or [0]))}))


if __name__ == "__main__":
    main()
