"""Enclosures of N(x, u) = f(x, u) + g(x) over whole cells, for a u of degree 1: step 3 of `docs/explanation/pde.md`.

Arrays have a column for each of this rank's cells. Values at the vertices have a row for each vertex of a cell.
"""

import functools
from dataclasses import replace

import numpy as np

from ..flat_map.flatness import local_slopes
from ..formulas import intervals as iv
from ..formulas.continuity import check_continuity
from ..formulas.directed import in_units, truly_enclose
from ..formulas.from_ufl import translate
from ..formulas.intervals import Interval
from ..formulas.pointwise import Compiled, Nonlinearity
from ..formulas.spans import Spanned, continued, enclose, has_moving_switch, joins_exactly, may_jump
from ..formulas.switches import gathered
from ..formulas.symbolic import Expr, U, derivative
from ..support.arguments import ANYWHERE
from ..support.arrays import TINY, Array, Values
from ..support.parallel import anywhere, extent, shared_errors
from .model import Model
from .scope import NotCovered, TooCoarse
from .simplices import linear_range

#: Rounding may move a coefficient's range by this fraction of its size. A peak exp(-(x/w - c)^2) needs c EPS.
_COEFFICIENT_ERROR = 1e-9
_NO_ENCLOSURE = "f or g holds a function, such as Bessel's or atan2, that interval arithmetic cannot enclose."


class WholeCells:
    """The user's N, with no shift, and continued by its tangents outside `u_range`. Every call is collective."""

    def __init__(self, model: Model, u_range: tuple[float, float] | None) -> None:
        F, source, state = model.F, model.source, model.F.state()
        self._space, quadrature = state.space, state.space.quadrature
        translation = translate(F.expressions()["f"] + source, F.unknown)
        if (values := model.coefficients.cells.vertex_values(translation, highest_degree=1)) is None:
            raise NotCovered("The argument needs f and g as formulas in x, Constants, and Functions of degree 0 or 1.")
        self._ranges = {symbol: linear_range(z) if np.ndim(z) else iv.exactly(z) for symbol, z in values.items()}
        self._expr = translation.expr
        whole = continued(gathered(self._expr), u_range)
        weights = quadrature.weights.reshape(-1, len(quadrature.points))
        self.sizes = weights.sum(axis=1)
        """The volume of each cell, with the weight."""
        self.products = np.einsum("cq,qi,qj->ijc", weights / self.sizes[:, None], quadrature.basis, quadrature.basis)
        """The means of the products of two barycentric coordinates."""
        self._centroid, self._values = self.products.sum(axis=0), values
        self.lift = np.zeros((state.space.dim + 1, quadrature.cells))
        if state.lift.function is not None:
            self.lift = quadrature.at_vertices(state.lift.function)
        N, slope = map(self._spanned, (gathered(self._expr), gathered(derivative(self._expr), almost_everywhere=True)))
        self.f = Nonlinearity(N, slope, (), True, self.mean(self.lift), u_range, u_range)
        """N with no cut-off in its formula, and with each cell's mean for the lift."""
        self._check_enclosed(N.fields + slope.fields)
        for part in N.program.inputs:
            if part != U:
                self._check_coefficient(part)
        self._whole, self._may_jump = self._spanned(whole), may_jump(whole, self._ranges)
        varying = [symbol for symbol, z in values.items() if np.ndim(z) and whole.has(symbol)]
        self._partials = [(self._spanned(whole.diff(z)), values[z], self._deviation(values[z])) for z in varying]
        self.depends_on_x = anywhere(state.space.comm, varying)
        self.slopes = ANYWHERE
        """The bounds (a, b) on df/du for all x and u, once `enclose_slopes` has been called."""

    def mean(self, at_vertices: Array) -> Array:
        """Return the mean of a linear function over each cell, from its values at the vertices."""
        return np.asarray((self._centroid * at_vertices).sum(axis=-2))

    def _deviation(self, at_vertices: Array) -> Array:
        """Return the standard deviation of a linear function on each cell, from its values at the vertices."""
        offsets = at_vertices - self.mean(at_vertices)
        return np.sqrt(abs(np.einsum("ijc,ic,jc->c", self.products, offsets, offsets)))

    def at_points(self, at_vertices: Array) -> Array:
        """Interpolate from the vertices of each cell to its quadrature points."""
        return np.asarray((self._space.quadrature.basis @ at_vertices).T.ravel())

    @functools.cached_property
    def at_centroids(self) -> Nonlinearity:
        """N at the centroid of each cell, as a function of u."""
        values = {symbol: self.mean(z) if np.ndim(z) else z for symbol, z in self._values.items()}
        return replace(
            Compiled(self._expr).sampled(values.__getitem__), u_range=self.f.u_range, inner_range=self.f.u_range
        )

    def variation_in_x(self, middle: Array, radius: Array) -> tuple[Array, Array]:
        """Enclose N(x, u) less its value at the centroid, for u within a radius of `middle` on each cell.

        Return the values at the vertices of a linear function, and a bound on the root mean square of the rest.
        """
        tilt, error = np.zeros(self.lift.shape), np.zeros(len(middle))
        if not self._partials:
            return tilt, error
        u = Interval(middle - radius, middle + radius)
        for partial, values, deviation in self._partials:
            lo, hi = iv.where(deviation > 0, partial.on_interval(u), iv.exactly(0.0))
            tilt, error = tilt + (lo + hi) / 2 * (values - self.mean(values)), error + (hi - lo) / 2 * deviation
        if not (rough := self._may_jump | ~np.isfinite(error)).any():
            return tilt, error
        by_values = 2 * (self.values_on(iv.exactly(middle)).radius + radius * self.slopes_on(u).radius)
        return np.where(rough, 0.0, tilt), np.where(rough, by_values, error)

    def _check_enclosed(self, middles: tuple[Values, ...]) -> None:
        unknown = [z for z in middles if z is not None and not np.isfinite(z).all()]
        if anywhere(self._space.comm, any(np.ndim(z) == 0 for z in unknown)):
            raise NotCovered(_NO_ENCLOSURE)
        if anywhere(self._space.comm, len(unknown)):
            raise TooCoarse("f or g could not be enclosed on some cell, as at a pole or a removable singularity")

    def _check_coefficient(self, part: Expr, beside: float = 0.0) -> None:
        """Raise `NotCovered` if underflow or cancellation spoils the computed range of a subexpression without u.

        `beside` is the size of a sum that it is a term of.
        """
        comm = self._space.comm
        computed, true = enclose(part, self._ranges), truly_enclose(part, self._ranges)
        unknown = np.isnan(true.lo + true.hi)  # as where a root's argument touches 0
        if np.ndim(unknown) == 0 and unknown:
            raise NotCovered(_NO_ENCLOSURE)
        plain, wide = (np.array(extent(comm, np.ravel(z))) for z in (computed, iv.where(unknown, computed, true)))
        size = max(float(abs(plain).max()), beside)
        if 0 < max(float(abs(wide).max()), beside) < TINY / _COEFFICIENT_ERROR:
            raise NotCovered("A coefficient in f or g is too small for double precision. Choose other units.")
        if abs(wide - plain).max() > _COEFFICIENT_ERROR * size:
            raise NotCovered("A coefficient in f or g loses its digits to rounding. Rewrite it to avoid cancellation.")
        if anywhere(comm, np.any(unknown)):
            self._check_operands(part, size)

    def _check_operands(self, part: Expr, size: float) -> None:
        """Check the operands of a coefficient that has no enclosure on some cell.

        The terms of a sum that do have one may cancel each other, so they are checked together.
        """
        known = []
        for operand in part.args:
            lo, hi = truly_enclose(operand, self._ranges)
            if part.is_Add and not anywhere(self._space.comm, not np.isfinite(lo + hi).all()):
                known.append(operand)
            else:
                self._check_coefficient(operand)
        if 0 < len(known) < len(part.args):
            self._check_coefficient(part.func(*known), size)

    def _spanned(self, expr: Expr) -> Spanned:
        return Spanned.over(expr, self._ranges)

    def enclose_slopes(self) -> tuple[float, float]:
        """Bound df/du for all x in the domain and all u."""
        local = np.empty((0, 2))
        with shared_errors(self._space.comm):
            if len(self.sizes):
                bounds = local_slopes(self.f, self._space.unit)
                local = np.array([[bounds.lower, bounds.upper]])
        least, greatest = extent(self._space.comm, local)
        self.slopes = float(least[0]), float(greatest[1])
        if not np.isfinite(self.slopes).all():
            raise TooCoarse("df/du could not be bounded over whole cells")
        return self.slopes

    def gap(self) -> float:
        """Bound the jumps of f that cannot be told from rounding, for all x."""
        comm = self._space.comm
        if has_moving_switch(self._expr, self._ranges):
            if not anywhere(comm, not joins_exactly(self._expr, self._ranges)):
                return 0.0
            raise NotCovered(
                "f has a conditional whose switch moves with x, and could not be shown continuous between the "
                "quadrature points. Written with max, min or abs, it would be."
            )
        gap = 0.0
        with shared_errors(comm):
            if len(self.sizes):
                gap = check_continuity(self.f.f, self.f.df, self._spanned, *self.f.u_range or ANYWHERE).gap
        gap = float(extent(comm, np.array([gap]))[1])
        if not np.isfinite(gap):
            raise TooCoarse("f could not be shown continuous in u over whole cells")
        return gap

    def at_vertices(self, rows: Array) -> Array:
        """Return the values of m vectors at the vertices, with the shape (m, vertices of a cell, cells)."""
        return np.take(self._space.dofs.padded(rows), self._space.quadrature.slots.T, axis=-1)

    def norm(self, sizes: Values) -> float:
        """Return the L2 norm of a function with this root mean square on each cell. A NaN makes it infinite."""
        squares = self._space.comm.allreduce(float(np.sum(sizes**2 * self.sizes)))
        return np.inf if np.isnan(squares) else float(np.sqrt(squares))

    def values_on(self, u: Interval) -> Interval:
        """Enclose N on each cell, for u in that cell's interval."""
        return self._whole.on_interval(u)

    def signs_at(self, u: float) -> Interval:
        """Enclose N(x, u) at one u by directed rounding, which keeps an exact 0. Outside the range it is unknown."""
        lo, hi = self.f.u_range or ANYWHERE
        if not lo <= u <= hi:
            return iv.UNKNOWN
        comm = self._space.comm
        ranges = {**self._ranges, U: iv.exactly(u)}
        largest = {symbol: float(extent(comm, iv.absolute(z).hi)[1]) for symbol, z in ranges.items() if np.ndim(z.lo)}
        units = {symbol: size for symbol, size in largest.items() if 0 < size < np.inf}
        return iv.meet(truly_enclose(self._expr, ranges), in_units(self._expr, ranges, units))

    def slopes_on(self, u: Interval) -> Interval:
        """Enclose df/du on each cell, for u in that cell's interval."""
        return iv.meet(self.f.slopes_on(u), Interval(*self.slopes))

    def nonlinearity(self, u: Array) -> float:
        """Bound the distance from N(x, u(x)) to a function that is linear on each cell, for u given at the vertices.

        The bound holds both in L2 and in the norm by quadrature.
        """
        values = linear_range(u)
        distance = self.slopes_on(values).radius * self._deviation(u)
        for partial, _, deviation in self._partials:
            distance = distance + np.where(deviation > 0, partial.on_interval(values).radius * deviation, 0.0)
        from_constant = self.values_on(values).radius  # the only bound at a jump, and the better for sqrt near 0
        return self.norm(np.where(self._may_jump, from_constant, np.fmin(distance, from_constant)))

    def drift(self, v: Array) -> float:
        """Bound the L2 norm of zeta = N(lift + v) - N(lift + s v)/s for all s >= 1, for v given at the vertices."""
        values = linear_range(v)
        nearest = np.clip(0.0, *values)
        zeta, beyond = self.f.drift(nearest, self.values_on(iv.exactly(self.f.lift + nearest)), self.slopes)
        slope = np.where(nearest == 0, self.slopes[1] - self.slopes[0], beyond.hi - beyond.lo)
        across = slope * np.maximum(values.hi - nearest, nearest - values.lo)
        return self.norm(iv.absolute(zeta).hi + across + 2 * max(map(abs, self.slopes)) * self._deviation(self.lift))
