"""Bratu's problem, -u'' = r exp(u) on [0, 1]: two solutions that meet in a fold at r = 3.513830719.

df/du is unbounded, so we ask for the solutions with values in a range.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 100)
V = fem.functionspace(domain, ("Lagrange", 2))
r = fem.Constant(domain, 2.0)
F = ls.FlatMap(V, lambda x, u: r * ufl.exp(u), u_range=(-1, 4.2))

diagram = ls.diagram(F, 0, r, (0.5, 4), name="r")
diagram.save("results/bratu")
if domain.comm.rank == 0:
    print(diagram)
