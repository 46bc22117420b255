"""The Yamabe problem 8 Laplace(u) + u/10 = u^5/r^3 on the annulus 1 < r < 100, with u = 1 on both circles.

Farrell, Birkisson and Funke (arXiv 1410.5620) found seven solutions by deflation. There are far more, and each one that
is not radial can be turned, so they are counted in classes. The search ends with its budget: more effort finds more.
"""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem

import lyapschmidt as ls

V = fem.functionspace(ls.read_mesh(Path(__file__).with_name("annulus.geo")), ("Lagrange", 1))
F = ls.FlatMap(V, lambda x, u: u / 10 - u**5 / ufl.sqrt(ufl.dot(x, x)) ** 3, diffusion=8, boundary=1)

solutions = ls.solve(F, effort=0.5)
classes = max(s.symmetry_class for s in solutions)
figure = ls.plot.solutions(solutions, by_class=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"{solutions}\n{classes} classes")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/yamabe.png", dpi=100)
