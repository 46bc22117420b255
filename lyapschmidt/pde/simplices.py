"""The geometry of cells and of boundary facets, and enclosures of a coefficient on each of them.

Values at vertices have a row for each vertex of a simplex, and a column for each of this rank's simplices.
"""

import math
from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..discrete.expressions import Expression, is_lagrange
from ..discrete.fields import component
from ..discrete.quadrature import Quadrature, measure_of
from ..formulas import intervals as iv
from ..formulas.from_ufl import Translation, translate
from ..formulas.intervals import Interval
from ..formulas.program import evaluate
from ..formulas.spans import enclose, may_jump
from ..formulas.symbolic import Expr
from ..meshes.cells import tabulate
from ..support.arrays import EPS, NUMERICAL_ZERO, Array, Values, lengths
from ..support.compat import cell_nodes
from ..support.parallel import anywhere
from .scope import NotCovered

#: A step of a coefficient that is within this many roundings of the coordinates from a facet counts as lying on it.
_ON_FACET = 8 * EPS


def linear_range(at_vertices: Array) -> Interval:
    """Return the range of a linear function on each simplex, from its values at the vertices."""
    return Interval(at_vertices.min(axis=0), at_vertices.max(axis=0))


@dataclass(frozen=True)
class Radial:
    """The factor r^power of a weight, where r is one coordinate. With the power 0 there is no such factor."""

    axis: int = 0
    power: int = 0

    def expression(self, domain: ufl.Mesh) -> Expression:
        """Return the factor in UFL."""
        return ufl.SpatialCoordinate(domain)[self.axis] ** self.power if self.power else ufl.as_ufl(1.0)


@dataclass(frozen=True)
class Enclosed:
    """What is known of a coefficient on each simplex."""

    range: Interval
    at_vertices: Array
    from_linear: Array
    """A bound on the distance from the linear function that has the values `at_vertices`."""
    smooth: Array
    """Whether the coefficient is known to be Lipschitz continuous."""
    may_jump: Array
    """Whether a conditional in its formula may change its branch."""

    def mean(self, centroid: Array | None = None) -> Interval:
        """Enclose the coefficient's mean. For a weighted mean, give the barycentric coordinates of the `centroid`."""
        linear = self.at_vertices.mean(axis=0) if centroid is None else (centroid * self.at_vertices).sum(axis=0)
        return Interval(*(np.clip(linear + side * self.from_linear, *self.range) for side in (-1, 1)))


class Simplices:
    """The cells of this rank, or some of their facets.

    Args:
        quadrature: The rule, which knows the cells.
        radial: The factor of the weight that vanishes on an axis.
        cells: The cell of each facet. If it is left out, the simplices are the cells themselves.
        sides: The number of each facet in its cell.
    """

    def __init__(
        self, quadrature: Quadrature, radial: Radial, cells: Array | None = None, sides: Array | None = None
    ) -> None:
        self._quadrature, domain = quadrature, quadrature.mesh
        self.cells = np.arange(quadrature.cells) if cells is None else cells
        self.sides = sides
        topology = basix.topology(domain.basix_cell())
        self._patterns = np.array(topology[-1 if sides is None else -2])
        self._kinds = np.zeros(len(self.cells), dtype=int) if sides is None else sides
        self.corners = self._patterns[self._kinds].T
        """The numbers of the vertices in their cell."""
        self._cell_x = domain.geometry.x[cell_nodes(domain)[self.cells].T][..., : domain.geometry.dim]
        self.x = self.at_corners(self._cell_x)
        dim = len(self.x) - 1
        edges = [(corner - self.x[0]).T for corner in self.x[1:]]
        self.sizes = measure_of(edges) / math.factorial(dim) if dim else np.ones(len(self.cells))
        self.diameters = lengths(self.x[:, None] - self.x).max(axis=(0, 1))
        self.r = self.x[..., radial.axis] if radial.power else np.ones(self.x.shape[:2])
        """The distance of each vertex from the axis, or 1 if there is none."""
        self.touch_axis = self.r.min(axis=0) <= 0
        # The integral of r^n times a barycentric coordinate is a complete symmetric polynomial in the vertices' r.
        sums = [np.ones_like(self.r), *[np.zeros_like(self.r)] * radial.power]
        for r in (*self.r, self.r):
            for degree in range(1, radial.power + 1):
                sums[degree] = sums[degree] + r * sums[degree - 1]
        integrals = sums[-1] * self.sizes / math.comb(dim + radial.power, dim) / (dim + radial.power + 1)
        self.masses = integrals.sum(axis=0)
        """The integral of r^n."""
        self.centroid = np.where(self.masses > 0, integrals / self.masses, 1 / len(integrals))
        """The barycentric coordinates of the centroid with the weight r^n."""

    def __len__(self) -> int:
        return len(self.cells)

    def at_corners(self, of_cells: Array) -> Array:
        """Select the values at the simplices' vertices from those at the vertices of their cells."""
        return np.asarray(of_cells[self.corners, np.arange(len(self))])

    def _normals(self) -> Array:
        inwards = self._cell_x.mean(axis=0) - self.x[0]
        along = (self.x[1:] - self.x[0]).transpose(1, 2, 0)
        across = inwards - (along @ np.linalg.pinv(along) @ inwards[..., None])[..., 0]
        return np.asarray(-across / lengths(across)[:, None])

    def _of_function(self, u: fem.Function) -> Array | None:
        """Return a Function's values at the vertices, or None unless it is linear on each simplex. Collective."""
        element, cell = u.function_space.element.basix_element, self._quadrature.mesh.basix_cell()
        coefficients = u.x.array[u.function_space.dofmap.list[self.cells]]
        values = self.at_corners(tabulate(element, basix.geometry(cell)) @ coefficients.T)
        if element.degree <= 1:
            return values
        # A polynomial is linear on a simplex if it is so at a lattice of its own degree.
        lattice = basix.create_lattice(cell, element.degree, basix.LatticeType.equispaced, True)
        barycentric = np.column_stack([1 - lattice.sum(axis=1), lattice])
        on_lattice, is_curved = coefficients @ tabulate(element, lattice).T, [False]
        for kind, pattern in enumerate(self._patterns):
            own, inside = self._kinds == kind, barycentric[:, pattern].sum(axis=1) > 1 - NUMERICAL_ZERO
            misfit = on_lattice[own][:, inside] - values.T[own] @ barycentric[inside][:, pattern].T
            is_curved.append(bool((abs(misfit) > 64 * EPS * abs(coefficients).max(initial=0.0)).any()))
        return None if anywhere(self._quadrature.comm, any(is_curved)) else values

    def _values(self, source: Expression, highest_degree: float) -> Values:
        """Return a symbol's values at the vertices, or None unless it is linear on each simplex. Collective."""
        whole, index = component(source)
        if isinstance(whole, fem.Constant):
            return np.float64(whole.value[index])
        if isinstance(whole, ufl.SpatialCoordinate):
            return self.x[..., index[0]]
        if isinstance(whole, ufl.FacetNormal) and self.sides is not None:
            return np.broadcast_to(self._normals()[:, index[0]], self.corners.shape)
        if isinstance(whole, fem.Function) and not index and is_lagrange(whole.ufl_element()):
            return self._of_function(whole) if whole.ufl_element().degree <= highest_degree else None
        return None

    def vertex_values(self, translation: Translation, highest_degree: float = np.inf) -> dict[Expr, Values] | None:
        """Return the values of a translation's symbols at the vertices. Collective.

        The result is None unless each symbol is linear on each simplex, and no Function has a higher degree than given.
        """
        values = {symbol: self._values(source, highest_degree) for symbol, source in translation.sources.items()}
        return None if any(z is None for z in values.values()) else values

    def enclosed(self, expression: Expression, name: str) -> Enclosed:
        """Enclose a scalar expression on each simplex. Where that fails, the range is NaN. Collective."""
        translation = translate(ufl.as_ufl(expression), name=name)
        expr = translation.expr
        if (values := self.vertex_values(translation)) is None:
            raise NotCovered(f"The argument needs {name} as a formula in x, Constants, and Functions of degree 0 or 1.")
        varying = {symbol: z for symbol, z in values.items() if np.ndim(z) and expr.has(symbol)}
        ranges = {symbol: iv.exactly(z) for symbol, z in values.items()}
        ranges |= {symbol: linear_range(z) for symbol, z in varying.items()}
        inner = ranges | {symbol: _without_ends(ranges[symbol]) for symbol in varying}
        jumps, zero = np.broadcast_to(may_jump(expr, ranges), len(self)), np.zeros(len(self))
        lo, hi = (end + zero for end in iv.where(jumps, enclose(expr, inner), enclose(expr, ranges)))
        from_linear = zero
        for symbol, z in varying.items():
            slope = enclose(expr.diff(symbol), ranges)
            from_linear = from_linear + np.where(
                np.ptp(z, axis=0) > 0, (slope.hi - slope.lo) * np.ptp(z, axis=0) / 4, 0.0
            )
        at_vertices = evaluate(expr, values.__getitem__) + np.zeros(self.corners.shape)
        smooth = ~jumps & np.isfinite(from_linear + at_vertices.sum(axis=0))
        rough = ~smooth | (hi - lo < 2 * from_linear)
        linear = np.where(smooth, at_vertices, lo / 2 + hi / 2)
        return Enclosed(Interval(lo, hi), linear, np.where(rough, (hi - lo) / (2 - smooth), from_linear), smooth, jumps)


def _without_ends(z: Interval) -> Interval:
    margin = np.minimum(_ON_FACET * iv.absolute(z).hi, (z.hi - z.lo) / 2)
    return Interval(z.lo + margin, z.hi - margin)
