"""The baseline: deflated Newton on DOLFINx, after Farrell, Birkisson and Funke (2015).

Power 2, shift 1, the L2 norm, full steps, 50 steps a try, and MUMPS Cholesky with its analysis reused. The guesses are
zero, then plus and minus each mode of the fiber; each is tried again until it fails.

    python deflated_newton.py PROBLEM.toml [--steps N]

lyapschmidt reads the file and supplies the forms and the modes. The time for the modes is reported, to be taken off.
"""

import argparse
import json
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import lyapschmidt as ls
from lyapschmidt.io.problem import build, read_problem

STEPS, TOLERANCE = 50, 1e-9


class DeflatedNewton:
    def __init__(self, F, g, boundary):
        V, domain = F.V, F.V.mesh
        self.u, self.found, self.step_times = fem.Function(V), [], []
        v, dx = ufl.TestFunction(V), ufl.dx(domain=domain, metadata=F.form(self.u).integrals()[0].metadata())
        self.residual = fem.form(F.form(self.u) - fem.Constant(domain, 1.0) * g * v * dx if g else F.form(self.u))
        self.jacobian = fem.form(F.derivative(self.u))
        self.fixed = fem.locate_dofs_topological(
            V, domain.topology.dim - 1, mesh.exterior_facet_indices(domain.topology)
        )
        self.boundary = boundary[self.fixed]
        self.condition = fem.dirichletbc(0.0, self.fixed, V)
        self.M = petsc.assemble_matrix(fem.form(ufl.TrialFunction(V) * v * dx))
        self.M.assemble()
        self.J = petsc.create_matrix(self.jacobian)
        self.ksp = PETSc.KSP().create(domain.comm)
        self.ksp.setOperators(self.J)  # the pattern never changes, so PETSc keeps the analysis
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky")
        self.ksp.getPC().setFactorSolverType("mumps")
        self.b, self.step = self.M.createVecs()

    def mass(self, array):
        self.b.array[:] = array
        self.M.mult(self.b, self.step)
        return self.step.array.copy()

    def attempt(self, guess, most_steps):
        u = self.u.x.array
        u[:] = guess
        u[self.fixed] = self.boundary
        first = None
        for _ in range(most_steps):
            start = time.perf_counter()
            residual = fem.assemble_vector(self.residual).array
            residual[self.fixed] = 0
            norm = np.linalg.norm(residual)
            first = norm if first is None else first
            moments = [self.mass(u - known) for known in self.found]
            squares = np.array([m @ (u - known) for m, known in zip(moments, self.found)])
            if not np.isfinite(norm) or (squares == 0).any():
                return False
            if norm * np.prod(1 + 1 / squares) <= TOLERANCE * first and (squares > 1e-12).all():
                self.found.append(u.copy())
                return True
            self.J.zeroEntries()
            petsc.assemble_matrix(self.J, self.jacobian, bcs=[self.condition])
            self.J.assemble()
            self.b.array[:] = -residual
            self.ksp.solve(self.b, self.step)
            # The deflated step is a multiple of Newton's, by the Sherman-Morrison formula.
            slope = sum(-2 * (m @ self.step.array) / (s * (1 + s)) for m, s in zip(moments, squares))
            u += self.step.array / (1 - slope)
            self.step_times.append(time.perf_counter() - start)
        return False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--steps", type=int, help="stop after this many steps, to extrapolate from")
    options = parser.parse_args()
    problem = build(read_problem(options.path, {}, MPI.COMM_WORLD), MPI.COMM_WORLD)
    F, start = problem.F, time.perf_counter()
    split = ls.IDecomposition(F.V, F.slopes)
    modes = [np.sqrt(value) * phi.x.array for value, phi in zip(split.eigenvalues, split.eigenfunctions)]
    lift = F._state().lift
    aside = time.perf_counter() - start
    zero = np.zeros(F.V.dofmap.index_map.size_local)
    solver = DeflatedNewton(F, problem.g, zero if lift is None else lift.x.array)
    with np.errstate(all="ignore"):
        for guess in [zero, *(sign * mode for mode in modes for sign in (1, -1))]:
            while (left := min(STEPS, (options.steps or np.inf) - len(solver.step_times))) and solver.attempt(
                guess, left
            ):
                pass
    lo, hi = F.u_range or (-np.inf, np.inf)
    norms = [float(np.sqrt(u @ solver.mass(u))) for u in solver.found if lo <= u.min() and u.max() <= hi]
    answer = {"solutions": [{"l2_norm": norm} for norm in norms], "steps": len(solver.step_times), "aside": aside}
    print(json.dumps({**answer, "step_seconds": float(np.median(solver.step_times or [0]))}))


if __name__ == "__main__":
    main()
