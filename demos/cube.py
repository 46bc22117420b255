"""Three dimensions, in parallel:  mpirun -n 2 python cube.py

Every call is collective, so all ranks make it; only the printing is left to one.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 10, 10, 10)
V = fem.functionspace(domain, ("Lagrange", 1))
F = ls.FlatMap(V, ls.arctan_family(20, 42))
g = -200 * (1 + ufl.SpatialCoordinate(domain)[2])

solutions = ls.solve(F, g)
solutions.save("results/cube")

# At a solution's heights, the image of the fiber has the height of g.
walker = ls.FiberWalker(ls.HorizontalSolver(F, ls.IDecomposition(V, F.slopes)), g)
images, target = [walker.at(s.heights).image[0] for s in solutions], walker.target[0]
if domain.comm.rank == 0:
    print(solutions)
    print("heights of F(u) over that of g:", *(f"{image / target:.6f}" for image in images))
