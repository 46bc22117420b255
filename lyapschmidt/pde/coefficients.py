"""Bounds on the weight and the diffusion over whole cells: step 1 of `docs/explanation/pde.md`.

The weight is w = r^n rho, with rho positive. The PDE's energy is the integral of r^n C grad u . grad u, with C = rho D.
A matrix on each cell has the shape (cells, size, size), and the size is 1 if D is a scalar.
"""

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.expressions import Expression
from ..discrete.space import Space
from ..formulas.from_ufl import translate
from ..formulas.intervals import Interval
from ..support.arrays import Array, Values
from ..support.parallel import anywhere, extent
from .scope import NotCovered, TooCoarse
from .simplices import Enclosed, Radial, Simplices

#: By the dimension: C in |e| <= C h |grad e|, for the error e of Crouzeix-Raviart interpolation and the longest edge h.
CROUZEIX_RAVIART = {1: 1 / np.pi, 2: 0.1893, 3: 0.3804}
#: Theta of step 2: where the diffusion varies, this fraction of e's energy absorbs its coupling to the interpolant.
_FOR_COUPLING = 0.25
#: The square of a Crouzeix-Raviart basis function has at most this mean on its cell.
_BASIS_SQUARE = 0.4
#: The highest power of r. The quadrature rule's degree grows with it.
_HIGHEST_POWER = 15


def radial_part(space: Space) -> Radial:
    """Return the factor of the weight that vanishes on an axis, if its formula has one. Collective."""
    if space.operator.weight is None:
        return Radial()
    translation, domain = translate(space.operator.weight, name="the weight"), space.V.mesh
    least = extent(space.comm, domain.geometry.x)[0]
    for axis in range(space.dim if space.dim < 3 else 0):
        symbols = (z for z, source in translation.sources.items() if source == ufl.SpatialCoordinate(domain)[axis])
        power = translation.expr.as_powers_dict().get(next(symbols, None))
        if power is not None and least[axis] == 0:
            if not (power.is_number and float(power).is_integer() and 0 < power <= _HIGHEST_POWER):
                raise NotCovered(f"The argument needs a whole number up to {_HIGHEST_POWER} as the weight's power.")
            if axis in space.operator.periodic:
                raise NotCovered("The argument needs the distance from an axis not to be a periodic coordinate.")
            return Radial(axis, int(power))
    return Radial()


def on_cells(space: Space, values: Array, name: str) -> Expression:
    """Return the coefficient that has a number, or a matrix, on each of this rank's own cells. Collective."""
    if values.shape[1:] not in ((), (1, 1)):
        return ufl.as_matrix([[on_cells(space, z, name) for z in row] for row in values.transpose(1, 2, 0)])
    function = fem.Function(fem.functionspace(space.V.mesh, ("DG", 0)), name=name)
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values.ravel()
    function.x.scatter_forward()
    return function


def trace_constant(dim: int, power: Values) -> Values:
    """Return C in the trace inequality on a facet F of a simplex T whose longest edge is h.

    With the weight r^power in both integrals and in the mean, it says that the integral of (z - mean)^2 over F is at
    most C h^2 |F|/|T| times that of |grad z|^2 over T.
    """
    return ((dim + power) / np.pi**2 + 2 / np.pi) / dim


def _centred(entries: list[Interval]) -> tuple[Array, Array]:
    """Return a symmetric matrix and a bound on the spectral norm of the distance from it, from the entries' bounds."""
    size = round(len(entries) ** 0.5)
    lo, hi = (np.array(ends).T.reshape(-1, size, size) for ends in zip(*entries))
    lo, hi = np.minimum(lo, lo.swapaxes(1, 2)), np.maximum(hi, hi.swapaxes(1, 2))
    return lo / 2 + hi / 2, (hi / 2 - lo / 2).sum(axis=2).max(axis=1, initial=0.0)


def _plus(matrices: Array, numbers: Array) -> Array:
    return np.asarray(matrices + numbers[:, None, None] * np.eye(matrices.shape[1]))


class Coefficients:
    """The weight and the diffusion of a space on its cells. Making one is collective."""

    def __init__(self, space: Space) -> None:
        self._space, operator = space, space.operator
        self.radial = radial_part(space)
        self.cells = Simplices(space.quadrature, self.radial)
        factor = self.radial.expression(space.V.mesh)
        self.rho = ufl.as_ufl(1.0) if operator.weight is None else operator.weight / factor
        rho = self.cells.enclosed(self.rho, "the weight")
        diffusion = ufl.as_ufl(1.0) if operator.diffusion is None else operator.diffusion
        entries = [diffusion[index] if index else diffusion for index in np.ndindex(diffusion.ufl_shape)]
        C = [self.cells.enclosed(self.rho * entry, "the diffusion") for entry in entries]
        middle, radius = _centred([entry.range for entry in C])
        self._check(rho.range.lo, middle, radius)
        self.density = rho.range.middle
        """The constant that stands for rho on each cell."""
        self.distortion = float(extent(space.comm, self.density / rho.range.lo)[1])
        """A bound on both density/rho and rho/density."""
        self.least = np.linalg.eigvalsh(middle)[:, 0] - radius
        """A lower bound on the eigenvalues of C on each cell."""
        self.weight_is_flat = not anywhere(space.comm, rho.range.radius.any())
        self.is_flat = self.weight_is_flat and not anywhere(space.comm, radius.any())
        """Whether rho and C are constant on each cell."""
        ends = extent(space.comm, np.column_stack([self.density, middle[:, 0, 0]]))
        self.is_uniform = self.is_flat and len(entries) == 1 and not self.radial.power and np.array_equal(*ends)
        """Whether the weight and the diffusion are each one number."""
        self.upper = _plus(*_centred([entry.mean(self.cells.centroid) for entry in C]))
        """A constant matrix on each cell that is at least the mean of C there, with the weight r^n."""
        if self.radial.power:
            C = [self.cells.enclosed(factor * self.rho * entry, "the diffusion") for entry in entries]
        self.lower, self.squares = self._split(C)
        """With z_CR for the interpolant of z, a cell's energy is at least that of z_CR with the matrix `lower` and no
        weight, plus the weighted square of the L2 norm of z - z_CR divided by `squares`."""

    def _check(self, least_rho: Array, middle: Array, radius: Array) -> None:
        comm, known = self._space.comm, np.isfinite(middle).all() and np.isfinite(radius).all()
        if anywhere(
            comm, not known or not (least_rho > 0).all() or not (np.linalg.eigvalsh(middle)[:, 0] > radius).all()
        ):
            raise TooCoarse(
                "the weight and the diffusion could not be shown to be bounded and positive up to the boundary. Only a "
                "factor such as x or x^2 in the weight may vanish, on an axis in one or two dimensions"
            )

    def _split(self, entries: list[Enclosed]) -> tuple[Array, Array]:
        """Split the energy into that of the interpolant and that of the rest, given enclosures of r^n C."""
        cells, dim = self.cells, self._space.dim
        middle, radius = _centred([entry.range for entry in entries])
        mean, error = _centred([entry.mean() for entry in entries])
        heaviest, lightest = (extreme(cells.r, axis=0) ** self.radial.power for extreme in (np.max, np.min))
        least = np.maximum(np.linalg.eigvalsh(middle)[:, 0] - radius, lightest * self.least)
        loss = error + radius**2 / (_FOR_COUPLING * least)
        by_mean, by_range = (loss < radius / 2) & (radius < least), np.linalg.eigvalsh(middle)[:, 0] - radius >= least
        lower = np.where(by_range[:, None, None], _plus(middle, -radius), _plus(0 * middle, least))
        lower = np.where(by_mean[:, None, None], _plus(mean, -loss), lower)
        squares = heaviest * (CROUZEIX_RAVIART[dim] * cells.diameters) ** 2 / (least * (1 - _FOR_COUPLING * by_mean))
        if (on_axis := np.flatnonzero(cells.touch_axis)).size:
            stiffness, squares[on_axis] = self._on_the_axis(on_axis)
            lower[on_axis] = _plus(0 * middle[on_axis], stiffness)
        return lower, self.density * squares

    def _on_the_axis(self, numbers: Array) -> tuple[Array, Array]:
        """Split the energy on cells that touch the axis, by the weighted inequalities of Poincare and for traces.

        Half of the energy bounds each part. The interpolant takes weighted means on facets that touch the axis.
        """
        cells, dim, power = self.cells, self._space.dim, self.radial.power
        h, size, least = cells.diameters[numbers], cells.sizes[numbers], self.least[numbers]
        values, gradients = np.zeros((2, len(numbers)))
        for side in range(dim + 1):
            facets = Simplices(self._space.quadrature, self.radial, numbers, np.full(len(numbers), side))
            mass = np.where(facets.touch_axis, facets.masses, facets.sizes * facets.r.min(axis=0) ** power)
            trace = trace_constant(dim, power) * h**2 * facets.sizes / size
            offset = np.where(mass > 0, np.sqrt(trace / mass), 0.0)  # of the facet's mean from the cell's
            values, gradients = values + offset, gradients + offset * facets.sizes / size
        basis = np.sqrt(_BASIS_SQUARE * size * cells.r[:, numbers].max(axis=0) ** power)
        return least / (2 * size * gradients**2), 2 * (h / np.pi + values * basis) ** 2 / least
