"""The ignition of a slab, -u'' = r exp(u/(1 + eps u)) on [-1, 1], as both parameters vary.

Between two curves of folds there are three steady states, and the slab ignites with a jump. The curves meet in a cusp
at r = 1.3073736 and eps = 0.2457804. Beyond it the temperature rises smoothly.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls

slab = mesh.create_interval(MPI.COMM_WORLD, 40, [-1, 1])
r, eps = fem.Constant(slab, 1.0), fem.Constant(slab, 0.2)
F = ls.FlatMap(fem.functionspace(slab, ("Lagrange", 2)), lambda x, u: r * ufl.exp(u / (1 + eps * u)), u_range=(0, 300))

diagram = ls.phase_diagram(F, 0, (r, eps), ((0.8, 1.6), (0.2, 0.3)), names=("r", "eps"), samples=3)
diagram.save("results/ignition-cusp")
if slab.comm.rank == 0:
    print(diagram)
