"""Laplace(u) + r u + u^3 = 0 on the unit square, with u = 0 on the boundary, from r = 0 to 105.

Neuberger and Swift (2001) followed the branches that leave u = 0 at its first six eigenvalues. Two of those are double,
at 5 pi^2 and at 10 pi^2. Further branches leave these branches where they lose a symmetry.
"""

from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, mesh

import lyapschmidt as ls

# With six cells to a side, the mesh repeats with a pattern of two or of three stripes, as the solutions do.
square = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6, mesh.CellType.quadrilateral)
r = fem.Constant(square, 0.0)
F = ls.FlatMap(fem.functionspace(square, ("Lagrange", 5)), lambda x, u: r * u + u**3, u_range=(-18, 18))

# There are solutions of every Morse index, so we limit that.
diagram = ls.diagram(F, 0, r, (0, 105), name="r", max_index=6, samples=2)
figure = ls.plot.diagram(diagram, y="l2_norm", insets=1)
if MPI.COMM_WORLD.rank == 0:
    print(diagram)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/neuberger-swift.png", dpi=150)
