"""A domain drawn in gmsh, with curved cells and quadratic elements. The slopes are chosen from its own spectrum."""

from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

import lyapschmidt as ls

mesh = ls.read_mesh(Path(__file__).with_name("keyhole.geo"), MPI.COMM_WORLD)
V = fem.functionspace(mesh, ("Lagrange", 2))
(first, second), _ = ls.eigenpairs(V, 2)

# These slopes hold the first eigenvalue alone, so the Ambrosetti-Prodi theorem applies.
F = ls.FlatMap(V, ls.arctan_family(first / 2, (first + second) / 2))
split = ls.IDecomposition(V, F.slopes)
walker = ls.FiberWalker(ls.HorizontalSolver(F, split), -20)
target, (threshold,) = walker.target[0], walker.thresholds()

solutions = ls.solve(F, -20)
solutions.save("results/keyhole")
if mesh.comm.rank == 0:
    print(f"g has the height {target:.4f}, below the threshold {threshold:.4f}\n{solutions}")
