"""N(x, u) = f(x, u) + g(x) over whole cells, for a u of degree 1. Step 2 of the argument.

Arrays have a column for each of this rank's cells. Values at the vertices have a row for each vertex.
"""

import numpy as np

from ..discrete.expressions import Expression
from ..discrete.fields import vertex_values
from ..flat_map.flatness import local_slopes
from ..flat_map.map import FlatMap
from ..formulas import intervals as iv
from ..formulas.continuity import check_continuity
from ..formulas.directed import in_units, truly_enclose
from ..formulas.from_ufl import translate
from ..formulas.intervals import Interval
from ..formulas.pointwise import Nonlinearity
from ..formulas.spans import Spanned, continued, enclose, has_moving_switch, joins_exactly, may_jump
from ..formulas.switches import gathered
from ..formulas.symbolic import Expr, U, derivative
from ..support.arguments import ANYWHERE
from ..support.arrays import TINY, Array, Values
from ..support.parallel import anywhere, extent, shared_errors
from .scope import NotCovered, TooCoarse

#: The share of its size by which rounding may move a coefficient's range. A peak exp(-(x/w - c)^2) needs c EPS.
_COEFFICIENT_ERROR = 1e-9
_NO_ENCLOSURE = "f or g holds a function, such as Bessel's or atan2, for which there is no enclosure."


def hull(at_vertices: Array) -> Interval:
    """The range of a linear function on each cell."""
    return Interval(at_vertices.min(axis=0), at_vertices.max(axis=0))


def _deviation(at_vertices: Array) -> Array:
    """The root mean square, on each cell, of a linear function less its mean."""
    count = len(at_vertices)
    return np.sqrt(((at_vertices - at_vertices.mean(axis=0)) ** 2).sum(axis=0) / (count * (count + 1)))


def _radius(z: Interval) -> Values:
    return z.hi / 2 - z.lo / 2


class WholeCells:
    """The user's N, with no shift, and continued by its tangents outside a range. Every call is collective."""

    def __init__(self, F: FlatMap, source: Expression, u_range: tuple[float, float] | None) -> None:
        state = F.state()
        self._space, quadrature = state.space, state.space.quadrature
        translation = translate(F.expressions()["f"] + source, F.unknown)
        if (values := vertex_values(translation, quadrature)) is None:
            raise NotCovered("The argument needs f and g as formulas in x, Constants, and Functions of degree 0 or 1.")
        self._ranges = {symbol: hull(z) if np.ndim(z) else iv.exactly(z) for symbol, z in values.items()}
        self._expr, whole = translation.expr, continued(gathered(translation.expr), u_range)
        self.sizes = quadrature.weights.reshape(-1, len(quadrature.points)).sum(axis=1)
        self.lift = np.zeros((state.space.dim + 1, quadrature.cells))
        if state.lift.function is not None:
            self.lift = quadrature.at_vertices(state.lift.function)
        N, slope = map(self._spanned, (gathered(self._expr), gathered(derivative(self._expr), almost_everywhere=True)))
        self.f = Nonlinearity(N, slope, (), True, self.lift.mean(axis=0), u_range, u_range)
        """N with no cut-off in its formula, and with each cell's mean for the lift."""
        self._check_enclosed(N.fields + slope.fields)
        for part in N.program.inputs:
            if part != U:
                self._check_coefficient(part)
        self._whole, self._may_jump = self._spanned(whole), may_jump(whole, self._ranges)
        varying = [symbol for symbol, z in values.items() if np.ndim(z) and whole.has(symbol)]
        self._partials = [(self._spanned(whole.diff(symbol)), _deviation(values[symbol])) for symbol in varying]
        self.slopes = ANYWHERE
        """a and b for all x, once `enclose_slopes` has been called."""

    def _check_enclosed(self, middles: tuple[Values, ...]) -> None:
        unknown = [z for z in middles if z is not None and not np.isfinite(z).all()]
        if anywhere(self._space.comm, any(np.ndim(z) == 0 for z in unknown)):
            raise NotCovered(_NO_ENCLOSURE)
        if anywhere(self._space.comm, len(unknown)):
            raise TooCoarse("f or g could not be enclosed on some cell, as at a pole or a removable singularity")

    def _check_coefficient(self, part: Expr, beside: float = 0.0) -> None:
        """Refuse one whose range, as it is computed, has been lost to underflow or to cancellation.

        `beside` is the size of a sum that it is a term of.
        """
        comm, computed, true = self._space.comm, enclose(part, self._ranges), truly_enclose(part, self._ranges)
        unknown = np.isnan(true.lo + true.hi)  # as where a root's argument touches 0
        if np.ndim(unknown) == 0 and unknown:
            raise NotCovered(_NO_ENCLOSURE)
        plain, wide = (np.array(extent(comm, np.ravel(z))) for z in (computed, iv.where(unknown, computed, true)))
        size = max(float(abs(plain).max()), beside)
        if 0 < max(float(abs(wide).max()), beside) < TINY / _COEFFICIENT_ERROR:
            raise NotCovered("A coefficient in f or g is too small for double precision. Choose other units.")
        if abs(wide - plain).max() > _COEFFICIENT_ERROR * size:
            raise NotCovered("A coefficient in f or g loses its digits to rounding. Write it so that none cancel.")
        if anywhere(comm, np.any(unknown)):
            self._check_operands(part, size)

    def _check_operands(self, part: Expr, size: float) -> None:
        """Those of a coefficient with no enclosure on some cell. Terms that have one may cancel, so go together."""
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
        comm, local = self._space.comm, np.empty((0, 2))
        with shared_errors(comm):
            if len(self.sizes):
                bounds = local_slopes(self.f, self._space.unit)
                local = np.array([[bounds.lower, bounds.upper]])
        least, greatest = extent(comm, local)
        self.slopes = float(least[0]), float(greatest[1])
        if not np.isfinite(self.slopes).all():
            raise TooCoarse("df/du could not be bounded over whole cells")
        return self.slopes

    def gap(self) -> float:
        """A bound on the jumps of f that cannot be told from rounding, for all x."""
        comm, gap = self._space.comm, 0.0
        if has_moving_switch(self._expr, self._ranges):
            if not anywhere(comm, not joins_exactly(self._expr, self._ranges)):
                return 0.0
            raise NotCovered(
                "f has a conditional whose switch moves with x, and could not be shown continuous between the "
                "quadrature points. Written with max, min or abs, it would be."
            )
        with shared_errors(comm):
            if len(self.sizes):
                gap = check_continuity(self.f.f, self.f.df, self._spanned, *self.f.u_range or ANYWHERE).gap
        if not np.isfinite(gap := float(extent(comm, np.array([gap]))[1])):
            raise TooCoarse("f could not be shown continuous in u over whole cells")
        return gap

    def at_vertices(self, rows: Array) -> Array:
        """The values of each vector."""
        return np.take(self._space.dofs.padded(rows), self._space.quadrature.slots.T, axis=-1)

    def norm(self, sizes: Values) -> float:
        """The L2 norm of a function with this root mean square on each cell. One that is unknown is infinite."""
        squares = self._space.comm.allreduce(float(np.sum(sizes**2 * self.sizes)))
        return np.inf if np.isnan(squares) else float(np.sqrt(squares))

    def values_on(self, u: Interval) -> Interval:
        """An enclosure of N."""
        return self._whole.on_interval(u)

    def signs_at(self, u: float) -> Interval:
        """An enclosure of N at one value, for where an exact 0 matters. Outside the range nothing is known."""
        lo, hi = self.f.u_range or ANYWHERE
        if not lo <= u <= hi:
            return iv.UNKNOWN
        comm, ranges = self._space.comm, {**self._ranges, U: iv.exactly(u)}
        largest = {symbol: float(extent(comm, iv.absolute(z).hi)[1]) for symbol, z in ranges.items() if np.ndim(z.lo)}
        units = {symbol: size for symbol, size in largest.items() if 0 < size < np.inf}
        return iv.meet(truly_enclose(self._expr, ranges), in_units(self._expr, ranges, units))

    def slopes_on(self, u: Interval) -> Interval:
        """An enclosure of df/du."""
        return iv.meet(self.f.slopes_on(u), Interval(*self.slopes))

    def nonlinearity(self, u: Array) -> float:
        """At least the distance from N(x, u(x)) to a function that is linear on each cell, in L2 or by quadrature."""
        values = hull(u)
        distance = _radius(self.slopes_on(values)) * _deviation(u)
        for partial, deviation in self._partials:
            distance = distance + np.where(deviation > 0, _radius(partial.on_interval(values)) * deviation, 0.0)
        from_constant = _radius(self.values_on(values))  # all that serves at a jump, and the better near a root's end
        return self.norm(np.where(self._may_jump, from_constant, np.fmin(distance, from_constant)))

    def drift(self, v: Array) -> float:
        """At least the L2 norm of N(lift + v) - N(lift + s v)/s, for all s >= 1."""
        values, steepest = hull(v), max(map(abs, self.slopes))
        nearest = np.clip(0.0, *values)
        zeta, beyond = self.f.drift(nearest, self.values_on(iv.exactly(self.f.lift + nearest)), self.slopes)
        slope = np.where(nearest == 0, self.slopes[1] - self.slopes[0], beyond.hi - beyond.lo)
        across = slope * np.maximum(values.hi - nearest, nearest - values.lo)
        return self.norm(iv.absolute(zeta).hi + across + 2 * steepest * _deviation(self.lift))
