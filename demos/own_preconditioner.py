"""A solver of your own: the fast sine transform in the place of a factorisation or multigrid.

On a rectangle cut into equal right triangles, the stiffness matrix of linear elements is the five-point Laplacian,
which the sine transform makes diagonal. `HorizontalSolver.precondition` is all that has to change. The search and the
certificate then work through the subclass. The transform needs the whole grid, so this runs on one rank.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.fft import dstn, idstn

import lyapschmidt as ls

SIDES, CELLS = np.array([1.0, 2.0]), np.array([24, 48])


class SineTransformSolver(ls.HorizontalSolver):
    def __init__(self, F, split):
        super().__init__(F, split)
        hx, hy = SIDES / CELLS
        # Each free dof's place in the grid of inner nodes.
        self.i, self.j = np.rint(self.dof_coordinates[:, :2] / (hx, hy)).astype(int).T - 1
        along_x, along_y = (2 - 2 * np.cos(np.pi * np.arange(1, n) / n) for n in CELLS)
        self.eigenvalues = hy / hx * along_x[:, None] + hx / hy * along_y
        self.transforms = 0

    def precondition(self, residuals):
        self.transforms += len(residuals)
        grids = np.zeros((len(residuals), *self.eigenvalues.shape))
        grids[:, self.i, self.j] = residuals
        solved = idstn(dstn(grids, type=1, axes=(1, 2)) / self.eigenvalues, type=1, axes=(1, 2))
        return solved[:, self.i, self.j]


domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], SIDES], CELLS)
x, y = ufl.SpatialCoordinate(domain)
F = ls.FlatMap(fem.functionspace(domain, ("Lagrange", 1)), ls.arctan_family(8.6, 23.4))

solver = SineTransformSolver(F, ls.IDecomposition.of(F))
solutions = ls.solve(ls.FiberWalker(solver, -400 * x * (x - 1) * y * (y - 2)), certify=True)
print(solutions)
print(solver.transforms, "transforms")
