"""Carrier's problem, eps^2 u'' + 2 (1 - x^2) u + u^2 = 1 on [-1, 1], with u = 0 at the ends.

Chapman and Farrell (arXiv 1609.08842) count 36 solutions at eps = 1/20. The fiber has dimension 32.
"""

from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, mesh

import lyapschmidt as ls

V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 1000, [-1, 1]), ("Lagrange", 1))
F = ls.FlatMap(V, lambda x, u: 2 * (1 - x[0] ** 2) * u + u**2 - 1, diffusion=0.05**2, u_range=(-2.6, 2.2))

solutions = ls.solve(F)
figure = ls.plot.solutions(solutions, overlay=True, by_class=False)
if MPI.COMM_WORLD.rank == 0:
    print(solutions)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/carrier.png", dpi=150)
