"""The Allen-Cahn equation -Laplace(u) = 2 (u - u^3) in an insulated dumbbell, and the orbits between its solutions.

In a convex domain only the constants can be stable. Matano (1979) showed that a narrow neck can also hold a front, with
u near 1 in one half and near -1 in the other. The landscape shows the saddles by which such a front escapes.
"""

from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

import lyapschmidt as ls

V = fem.functionspace(ls.read_mesh(Path(__file__).with_name("dumbbell.geo")), ("Lagrange", 2))
solutions = ls.solve(ls.FlatMap(V, lambda x, u: 2 * (u - u**3), bcs=[]))
connections = solutions.connections()
figure = ls.plot.landscape(solutions)
if MPI.COMM_WORLD.rank == 0:
    print(solutions)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/dumbbell.png", dpi=150)
