"""A nematic liquid crystal in a square well, in the reduced model of Landau and de Gennes.

The unknowns p and q are the two entries of the order tensor, and the molecules lie along the walls. In the two stable
states they follow a diagonal. In the four saddles between those, they turn by half a circle from one wall to the
opposite one.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

well = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
x, y = ufl.SpatialCoordinate(well)
wall = ufl.max_value(-1, ufl.min_value(1, 6 * (abs(y - 0.5) - abs(x - 0.5))))  # it passes through 0 at the corners

W = fem.functionspace(well, ("Lagrange", 1, (2,)))
F = ls.FlatMap(W, lambda x, u: 75 * (1 - ufl.dot(u, u)) * u, boundary=[wall, 0], names=["p", "q"])

solutions = ls.solve(F)
solutions.save("results/liquid-crystal")
if MPI.COMM_WORLD.rank == 0:
    print(solutions)
