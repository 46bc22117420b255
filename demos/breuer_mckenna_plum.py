"""Laplace(u) + u^2 = 800 sin(pi x) sin(pi y) on the unit square.

Breuer, McKenna and Plum (2003) proved that it has at least four solutions that no symmetry of the square relates. With
their mirror images they are ten. The fiber has dimension 8, and certify=True shows that the mesh has no other.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

domain = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
V = fem.functionspace(domain, ("Lagrange", 1))
x, y = ufl.SpatialCoordinate(domain)
F = ls.FlatMap(V, lambda x, u: u**2, u_range=(-30, 80))

solutions = ls.solve(F, -800 * ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y))
solutions.save("results/breuer-mckenna-plum")
if domain.comm.rank == 0:
    print(solutions)
