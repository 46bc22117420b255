"""Turing patterns in Schnakenberg's model on an insulated interval, as the diffusion d of the substrate grows.

The uniform state u = 1, v = 2/3 is stable without diffusion. It loses that stability to the mode cos(n pi x) where
(gamma/3 - k)(d k + gamma) = 4 gamma^2/3, with k = (n pi)^2.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

line = mesh.create_unit_interval(MPI.COMM_WORLD, 24)
gamma, d = 200, fem.Constant(line, 50.0)


def reaction(x, w):
    u, v = w
    return gamma * ufl.as_vector([1 / 3 - u + u**2 * v, 2 / 3 - u**2 * v])


W = fem.functionspace(line, ("Lagrange", 2, (2,)))
F = ls.FlatMap(W, reaction, diffusion=[1, d], bcs=[], u_range=[(0, 5), (0, 5)], names=["u", "v"])

diagram = ls.diagram(F, 0, d, (35, 105), name="d", samples=3)
diagram.save("results/turing", y="max_u", insets=1)
if MPI.COMM_WORLD.rank == 0:
    print(diagram)
