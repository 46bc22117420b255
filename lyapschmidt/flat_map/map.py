"""The map F(u) = -Laplace(u) - f(x, u) from H^1 to H^-1."""

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.action import acting_on
from ..discrete.boundary import Condition, warn_if_axis_is_fixed
from ..discrete.expressions import Coefficient, Expression, as_expression, called, describe, fingerprint
from ..discrete.factors import Role
from ..discrete.fields import Field, formula_of
from ..discrete.jit import made_safe
from ..discrete.operator import Added, Operator
from ..discrete.rough import Projected
from ..discrete.semilinear import SemilinearEquation
from ..discrete.space import Space, check_space, space_of
from ..discrete.weak_form import WeakForm
from ..formulas.intervals import Interval
from ..support.arguments import ANYWHERE, BOUNDED_ABOVE, as_interval
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import anywhere, extent, numerics
from .flatness import Slopes, cut_off, find_slopes
from .functional import Functional, warn_of_ignored_terms
from .lift import BoundaryValues, Lift, checked_values
from .offset import offset_of
from .reaction import Reaction, with_formulas
from .state import State


class FlatMap:
    r"""The left side of the equation :math:`F(u) = g`, on a finite element space:

    .. math:: F(u) = -\frac{1}{w} \nabla\cdot(w D \nabla u) - f(x, u).

    Args:
        V: A scalar, continuous Lagrange space of any degree.
        f: A function of the UFL coordinates x and the unknown u that returns a UFL expression. It may use Constants
            and Functions. If you change those, the next call uses the new values.
        slopes: Bounds (a, b) on df/du. They are computed if you leave them out, and checked if you give them. The
            lower bound may be -inf.
        u_range: Seek only the solutions with values in this interval (lo, hi). It is required if df/du has no upper
            bound. Either end may be infinite.
        boundary: The value of u on the whole boundary, except on axes of symmetry and periodic sides: a number, a
            UFL expression or a Function. The default is 0.
        diffusion: The coefficient D: a positive number, UFL expression or Function, or a symmetric positive definite
            UFL matrix. The default is 1.
        bcs: A list of conditions from ``fem.dirichletbc``, in the place of ``boundary``. The rest of the boundary has
            the natural condition, so an empty list means zero flux everywhere.
        operator: Any symmetric bilinear form, in the place of ``diffusion``. It need not be positive definite.
        weight: The positive weight w, such as the radius in cylindrical coordinates. It multiplies every integral,
            except those in forms that you pass as ``operator`` or as g. The default is 1.
        periodic: The axes along which opposite sides are identified, such as "x" or ["x", "y"].
        backend: With "pointwise", f is evaluated at the quadrature points, which is fast and allows a certificate.
            With "forms", DOLFINx assembles `form` and `derivative`.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Callable[[ufl.SpatialCoordinate, ufl.Coefficient], Expression | float],
        slopes: Sequence[float] | None = None,
        *,
        u_range: Sequence[float] | None = None,
        boundary: Coefficient | None = None,
        diffusion: Coefficient | None = None,
        bcs: Sequence[Condition] | None = None,
        operator: ufl.Form | Added | None = None,
        weight: Coefficient | None = None,
        periodic: str | Sequence[str] | None = None,
        backend: str = "pointwise",
    ) -> None:
        check_space(V)
        if backend not in ("pointwise", "forms"):
            raise InputError(f'backend must be "pointwise" or "forms", not {backend!r}')
        self.backend = backend
        if not callable(f) or isinstance(f, ufl.core.expr.Expr):
            raise InputError("f must be a function of x and u, such as lambda x, u: 9 * u + ufl.atan(u)")
        self._V = V
        self.unknown = ufl.Coefficient(V)
        self.stated_slopes = None if slopes is None else as_interval(slopes, "slopes", BOUNDED_ABOVE)
        self._u_range = None if u_range is None else as_interval(u_range, "u_range", ANYWHERE)
        if self._u_range and self._u_range[0] == self._u_range[1]:
            raise InputError("u_range must have two different ends", part="u_range")
        everywhere = None if boundary is None else Field(boundary, V.mesh, "the boundary value")
        self.boundary_values = BoundaryValues(V, everywhere, bcs)
        self._operator = Operator.checked(V, diffusion, operator, weight, periodic, self.boundary_values.fixed)
        self._f = as_expression(called(f, "f", x=ufl.SpatialCoordinate(V.mesh), u=self.unknown), V.mesh, "f")
        self._given = self.reaction = Reaction(self._f, self.unknown)
        self._projected: Projected | None = None
        self._projects = True
        self._checksums: dict[str, tuple[int, ...]] = {}
        self._last: State | None = None
        self._frozen: State | None = None
        space = self.state().space
        if weight is not None or diffusion is not None:
            warn_if_axis_is_fixed(V, space.dofs, self._operator, formula_of(self._given.translation))
        if isinstance(operator, ufl.Form):
            warn_of_ignored_terms(operator, space, "operator")

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._V

    @property
    def u_range(self) -> tuple[float, float] | None:
        """The range (lo, hi) within which solutions are sought, as it was given, or None."""
        return self._u_range

    @property
    def diffusion(self) -> Expression | None:
        """D as a UFL expression, or None."""
        return self._operator.diffusion

    @property
    def slopes(self) -> tuple[float, float]:
        """Bounds (a, b) with a <= df/du <= b, for the present values of the Constants and Functions. Collective."""
        return self.state().slopes.reported

    def __call__(self, u: Coefficient) -> Functional:
        """Return F(u) as a `Functional`. Collective.

        Args:
            u: A number, UFL expression or Function. It is interpolated, and takes the map's own Dirichlet values.
        """
        state = self.state()
        equation = state.equation(state.space.dofs.zeros()[0], state.space.poisson())
        v = state.unknowns(u)[None]
        with numerics():
            return Functional(state.space, (state.space.stiffness(v) - equation.reaction(v))[0] - equation.load)

    def form(self, u: fem.Function) -> ufl.Form:
        """Return F(u) as a linear UFL form, with the quadrature that the package uses and f cut off by `u_range`.

        Args:
            u: A Function on V.
        """
        state = self.state()
        return self._form(state.space, state.f.inner_range, u)

    def _form(self, space: Space, inner_range: tuple[float, float] | None, u: fem.Function) -> ufl.Form:
        """Return the residual form at u. Outside `u_range`, f has the slope that it has at the end of `inner_range`."""
        lo, hi = self._u_range or ANYWHERE
        clipped = ufl.max_value(lo, u) if np.isfinite(lo) else u
        clipped = ufl.min_value(hi, clipped) if np.isfinite(hi) else clipped
        f = ufl.replace(self.reaction.expression, {self.unknown: clipped})
        ends = [end for end in inner_range or () if np.isfinite(end)]
        if ends:
            end = ufl.variable(ufl.conditional(ufl.gt(u, ends[-1]), ends[-1], ends[0]))
            f += ufl.diff(ufl.replace(self.reaction.expression, {self.unknown: end}), end) * (u - clipped)
        reaction = space.integrated.weighted(f * ufl.TestFunction(self._V)) * space.quadrature.measure()
        return made_safe(acting_on(space.stiffness_form, u) - reaction)

    def derivative(self, u: fem.Function) -> ufl.Form:
        """Return DF(u) as a bilinear UFL form.

        Args:
            u: A Function on V.
        """
        return ufl.derivative(self.form(u), u, ufl.TrialFunction(self._V))

    def __repr__(self) -> str:
        assert self._last is not None
        a, b = self._last.slopes.reported
        return f"FlatMap on {self._last.space.dofs.size} unknowns, last slopes [{a:.6g}, {b:.6g}]"

    def expressions(self) -> dict[str, Expression | ufl.Form]:
        """Return, by name, the UFL expressions and forms that define the map. In that of f, u is `unknown`."""
        boundary = self.boundary_values.everywhere
        parts = {
            "f": self._f,
            "boundary": boundary and boundary.expression,
            "diffusion": self._operator.diffusion,
            "operator": self._operator.given_form,
            "weight": self._operator.weight,
        }
        return {name: part for name, part in parts.items() if part is not None}

    def checksums(self) -> dict[str, tuple[int, ...]]:
        """Return checksums of the Constants and Functions in each part of the map, on this rank."""
        return {
            "f": fingerprint(self._f),
            "boundary": self.boundary_values.checksums(),
            "operator": self._operator.checksums(),
            "measure": fingerprint(self._operator.weight),
        }

    def description(self) -> dict[str, str]:
        """Return the parts of the map as text, to be stored with the results."""
        return {name: describe(part, self.unknown) for name, part in self.expressions().items()}

    def state(self) -> State:
        """Return the map for the present values of its data. The result is reused until they change. Collective."""
        if self._frozen:
            return self._frozen
        space = space_of(self._V, self._operator)
        checksums = self.checksums()
        if self._last is None or anywhere(space.comm, space is not self._last.space or checksums != self._checksums):
            with numerics():
                self._last = self._new_state(space)
            self._checksums = checksums
        return self._last

    def resampled(self, state: State, slopes: tuple[float, float], changed: Collection[str]) -> State:
        """Return the state with the parts in `changed` updated to the present values of their Constants.

        The parts are "f", "boundary", "operator", and "measure" for the weight or the mesh's nodes. The space keeps its
        own K, and the caller answers for the slopes.
        """
        space, f, unshifted, lift = state.space, state.f, state.unshifted, state.lift
        if "measure" in changed:
            space = space.remeasured()
        if "f" in changed:
            self._project(space)
            values = self.reaction.symbols(space)
            f = with_formulas(f, self.reaction.shifted(space, values, lift.offset))
            unshifted = unshifted and with_formulas(unshifted, self.reaction.plain(values))
        if "boundary" in changed:
            lift = Lift.of(space, checked_values(space, self.boundary_values, None), lift.offset)
            f = replace(f, lift=lift.at_points(space))
            unshifted = unshifted and replace(unshifted, lift=f.lift)
        K = None
        if "operator" in changed:
            K = space.present_stiffness()
            lift = lift.under_present_operator(space)
        return replace(
            state, space=space, f=f, slopes=Slopes(slopes, slopes, None), lift=lift, K=K, unshifted=unshifted
        )

    def reweighted(
        self, equation: SemilinearEquation, weight: Array, ends: Interval | None, slopes: tuple[float, float]
    ) -> "FlatMap":
        """Return an equivalent discrete map, in which M has a further weight and f is divided by it. Collective.

        The new map is frozen: it ignores later changes of the data. f is cut off as in the equation, and also outside
        `ends`, which has an interval for each quadrature point. The caller answers for the slopes.
        """
        state = self.state()
        space = state.space
        lightest = float(extent(space.comm, weight)[0])
        f = with_formulas(equation.f, self.reaction.confined(space, state.lift.offset, weight, ends))
        bounds = Slopes(slopes, slopes, equation.caveat, equation.gap / lightest)
        frozen = copy.copy(self)
        frozen._frozen = replace(state, space=space.reweighted(weight), f=f, slopes=bounds, unshifted=None)
        return frozen

    def without_projection(self) -> "FlatMap":
        """Return the map in which f is only sampled, even where it varies within a cell. Collective."""
        self.state()
        if self.reaction is self._given:
            return self
        plain = copy.copy(self)
        plain.reaction, plain._projects, plain._projected, plain._last = self._given, False, None, None
        return plain

    @property
    def unresolved(self) -> Array:
        """This rank's cells on which a factor of f could not be integrated well enough, in the last state."""
        return np.empty(0, dtype=int) if self._projected is None else self._projected.unresolved

    def _project(self, space: Space) -> None:
        """Set `reaction` to f with its rough factors projected, for the present values of its data."""
        if not self._projects:
            return
        if self._projected is None or self._projected.projector is not space.projector:
            self._projected = Projected(self._f, space.projector, Role.SOURCE, self.unknown)
        if (expression := self._projected.update()) is self._f:
            self.reaction = self._given
        elif expression is not self.reaction.expression:
            self._given.checked(space)
            self.reaction = Reaction(expression, self.unknown)

    def _new_state(self, space: Space) -> State:
        """Sample f, bound its slopes, compute the lift, and add the space's shift to f."""
        self._project(space)
        pointwise, values = self.reaction.checked(space)
        if self._u_range:
            pointwise = cut_off(space, pointwise, self._u_range)
        slopes = find_slopes(space, pointwise, values.__getitem__, self.stated_slopes)
        given = checked_values(space, self.boundary_values, self._u_range)
        lift = Lift.of(space, given, offset_of(space, pointwise, slopes, given.x.array[space.dofs.boundary]))
        without_nodes = slice(len(space.quadrature.weights))
        f = replace(pointwise.at(without_nodes), lift=lift.at_points(space))
        unshifted = form = None
        if space.shift:
            unshifted = f
            shifted = self.reaction.shifted(space, values, lift.offset).at(without_nodes)
            f = replace(with_formulas(f, shifted), shift=space.shift)
            slopes = slopes.shifted(space.shift)
        if self.backend == "forms":
            u = space.dofs.blank()
            form = WeakForm(self._form(space, f.inner_range, u), u)
        return State(space, f, slopes, lift, self._u_range, unshifted=unshifted, form=form)
