"""Laplace(u) + r u + u^3 = 0 on the unit square, by Galerkin's method with the functions 2 sin(i pi x) sin(j pi y)."""

import numpy as np
from dolfinx import geometry
from scipy.optimize import brentq

#: One primary branch of each class, by the modes (i, j) that it starts from. At 10 pi^2 the last is only near the
#: branch's direction, which Newton's method then finds.
PRIMARY = [
    {(1, 1): 1},
    {(1, 2): 1},
    {(1, 2): 1, (2, 1): 1},
    {(2, 2): 1},
    {(1, 3): 1, (3, 1): 1},
    {(1, 3): 1, (3, 1): -1},
    {(1, 3): 1},
]


class SineGalerkin:
    """The modes up to n in each direction. The midpoint rule on 2n + 1 points integrates the cubic term exactly."""

    def __init__(self, n):
        self.x, i = (np.arange(2 * n + 1) + 0.5) / (2 * n + 1), np.arange(1, n + 1)
        sines = np.sqrt(2) * np.sin(np.pi * np.outer(i, self.x))
        self.n, self.basis = n, np.kron(sines, sines)
        self.eigenvalues = np.pi**2 * (i[:, None] ** 2 + i**2).ravel()

    def _projected(self, values):
        return self.basis @ values / self.basis.shape[1]

    def residual(self, c, r):
        return (self.eigenvalues - r) * c - self._projected((c @ self.basis) ** 3)

    def hessian(self, c, r):
        return np.diag(self.eigenvalues - r) - self._projected((3 * (c @ self.basis) ** 2 * self.basis).T)

    def index(self, c, r):
        return int(np.sum(np.linalg.eigvalsh(self.hessian(c, r)) < 0))

    def solved(self, c, r):
        for _ in range(30):
            if np.linalg.norm(residual := self.residual(c, r)) < 1e-8:
                return c
            c = c - np.linalg.solve(self.hessian(c, r), residual)
        raise AssertionError(f"Newton's method fails at r = {r}")

    def _eigenvalue(self, r, near, position):
        return np.linalg.eigvalsh(self.hessian(self.solved(near, r), r))[position]

    def coefficients(self, u):
        """Those of a DOLFINx Function on one rank."""
        mesh, points = u.function_space.mesh, np.array([(x, y, 0.0) for x in self.x for y in self.x])
        boxes = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2), points)
        cells = geometry.compute_colliding_cells(mesh, boxes, points)
        return self._projected(u.eval(points, cells.array[cells.offsets[:-1]])[:, 0])

    def changes_of_index(self, modes, max_index):
        """The values of r at which the index changes on a primary branch, down to r = 0 or to too high an index."""
        c = np.zeros(self.n**2)
        c[[(i - 1) * self.n + j - 1 for i, j in modes]] = list(modes.values())
        start, found = self.eigenvalues[np.argmax(c)], []
        values = start - np.linspace(0.5, np.sqrt(start), 25) ** 2
        c /= np.sqrt(np.mean((c @ self.basis) ** 4) / (c @ c))  # the amplitude at the distance 1 from the start
        index = None
        for before, r in zip([start - 1, *values], values):
            c = self.solved(c * np.sqrt((start - r) / (start - before)), r)
            last, index = index, self.index(c, r)
            if last not in (None, index):
                found.append(brentq(self._eigenvalue, before, r, (c, min(last, index)), xtol=1e-3))
            if index > max_index:
                break
        return found

    def singular_near(self, u, r):
        """The value of r at the fold or the branch point near a Function, by Gauss-Newton on the extended system."""
        c, size = self.coefficients(u), self.n**2
        values, vectors = np.linalg.eigh(self.hessian(c, r))
        z = vectors[:, np.argmin(abs(values))]
        for _ in range(6):
            H, zero = self.hessian(c, r), np.zeros((size, size))
            second = -self._projected((6 * (c @ self.basis) * (z @ self.basis) * self.basis).T)
            jacobian = np.block([[H, zero, -c[:, None]], [second, H, -z[:, None]], [0 * z, z, 0]])
            step = np.linalg.lstsq(jacobian, np.r_[self.residual(c, r), H @ z, (z @ z - 1) / 2], rcond=1e-7)[0]
            c, z, r = c - step[:size], z - step[size:-1], r - step[-1]
        assert np.linalg.norm(np.r_[self.residual(c, r), self.hessian(c, r) @ z]) < 1e-3
        return r
