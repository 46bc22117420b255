"""The unit of cost: one Poisson solve on a problem file's mesh, with DOLFINx and PETSc as they come.

It is the assembly of the matrix and the load, then conjugate gradients with GAMG to 1e-10. Imports, making the mesh and
the space, and compiling the forms are not part of it.
"""

import json
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import lyapschmidt as ls


def main(path):
    F = ls.read_problem(path).F
    V, nodes = F.V, np.unique(F.state().space.dofs.boundary // F.V.dofmap.bs).astype(np.int32)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [fem.dirichletbc(fem.Function(V), nodes)]
    a, L = (
        fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx),
        fem.form(sum(v) * ufl.dx if v.ufl_shape else v * ufl.dx),
    )

    start = time.perf_counter()
    A, b = petsc.assemble_matrix(a, bcs), petsc.assemble_vector(L)
    A.assemble()
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    ksp, x = PETSc.KSP().create(MPI.COMM_WORLD), b.duplicate()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.getPC().setType("gamg")
    ksp.setTolerances(rtol=1e-10)
    ksp.solve(b, x)
    seconds = time.perf_counter() - start
    assert ksp.getConvergedReason() > 0
    print(json.dumps({"seconds": seconds, "steps": ksp.getIterationNumber()}))


if __name__ == "__main__":
    main(sys.argv[1])
