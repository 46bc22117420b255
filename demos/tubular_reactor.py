"""A tubular reactor with an exothermic reaction, after Heinemann and Poore, as the Damkohler number varies.

The flow carries the concentration c and the temperature T along the tube, so there is no energy. Between two folds
there are three steady states. Between two Hopf points none is stable, and the reactor oscillates.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

tube = mesh.create_unit_interval(MPI.COMM_WORLD, 24)
W = fem.functionspace(tube, ("Lagrange", 2, (2,)))
state, test, Da = fem.Function(W), ufl.TestFunction(W), fem.Constant(tube, 0.17)
(c, T), x = state, ufl.SpatialCoordinate(tube)[0]

rate = Da * c * ufl.exp(25 - 25 / T)
sources = ufl.as_vector([-rate, 0.5 * rate - 2.5 * (T - 1)])
residual = (0.2 * ufl.inner(state.dx(0), test.dx(0)) + ufl.inner(state.dx(0) - sources, test)) * ufl.dx
residual += (1 - x) * ((c - 1) * test[0] + (T - 1) * test[1]) * ufl.ds  # Danckwerts' condition, at x = 0 alone

F = ls.FlatMap.from_form(residual, state, u_range=[(0, 1), (1, 1.5)], names=["c", "T"])
diagram = ls.diagram(F, 0, Da, (0.14, 0.21), name="Da", samples=2)
diagram.save("results/tubular-reactor")
if MPI.COMM_WORLD.rank == 0:
    print(diagram)
