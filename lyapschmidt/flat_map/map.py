"""The map F(u) = -Laplace(u) - f(x, u) from H^1 to H^-1."""

import copy
import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..discrete.action import acting_on
from ..discrete.boundary import Condition, warn_if_axis_is_fixed
from ..discrete.components import Components, check_space, count_of
from ..discrete.expressions import Coefficient, Expression, as_expression, called, describe, entries_of, fingerprint
from ..discrete.facet_rule import Rule, WithFacets
from ..discrete.factors import Role
from ..discrete.fields import formula_of
from ..discrete.jit import compile_form, made_safe
from ..discrete.operator import Added, Operator
from ..discrete.quadrature import measure_for
from ..discrete.rough import Projected
from ..discrete.semilinear import SemilinearEquation
from ..discrete.space import Space, space_of
from ..discrete.weak_form import WeakForm
from ..formulas.coupled import Box, Coupled
from ..formulas.pointwise import Nonlinearity
from ..support.arguments import ANYWHERE, BOUNDED_ABOVE, as_interval, as_names, as_range
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import anywhere, extent, numerics
from .flatness import Slopes
from .from_form import arguments_for
from .functional import Functional, warn_of_ignored_terms
from .lift import BoundaryValues, Lift, checked_values
from .reaction import Reaction, with_formulas
from .scalar import scalar_state
from .scaling import keeps_symmetry
from .state import State
from .systems import system_state
from .terms import Terms, checked_terms


class FlatMap:
    r"""The left side of the equation :math:`F(u) = g`, on a finite element space:

    .. math:: F(u) = -\frac{1}{w} \nabla\cdot(w D \nabla u) - f(x, u).

    For a system, u and f are vectors. `u_range`, ``boundary`` and ``diffusion`` are then lists, with an entry for each
    unknown. `from_form` takes any other steady problem.

    Args:
        V: A continuous Lagrange space of any degree: a scalar one, or for a system a vector or a mixed one.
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
        names: The names of a system's unknowns, for the table and the pictures. The default is u0, u1 and so on.
        terms: For the package's own use. To give fluxes or any other residual, call `from_form`.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Callable[[ufl.SpatialCoordinate, ufl.Coefficient], Expression | float],
        slopes: Sequence[float] | None = None,
        *,
        u_range: Sequence[Any] | None = None,
        boundary: Coefficient | Sequence[Coefficient] | None = None,
        diffusion: Coefficient | Sequence[Coefficient | None] | None = None,
        bcs: Sequence[Condition] | None = None,
        operator: ufl.Form | Added | None = None,
        weight: Coefficient | None = None,
        periodic: str | Sequence[str] | None = None,
        backend: str = "pointwise",
        names: Sequence[str] | None = None,
        terms: Terms | None = None,
    ) -> None:
        check_space(V, several=True)
        if backend not in ("pointwise", "forms"):
            raise InputError(f'backend must be "pointwise" or "forms", not {backend!r}')
        if not callable(f) or isinstance(f, ufl.core.expr.Expr):
            raise InputError("f must be a function of x and u, such as lambda x, u: 9 * u + ufl.atan(u)")
        self._V, count = V, count_of(V)
        self.terms = terms or Terms(ufl.Coefficient(V))
        self.unknown = self.terms.unknown
        self.backend = "forms" if self.terms.residual or not Components(V).alike else backend
        self.names = as_names(names, count)
        if slopes is not None and count > 1:
            raise InputError("slopes are for one unknown. Those of a system are always computed", part="slopes")
        self.stated_slopes = None if slopes is None else as_interval(slopes, "slopes", BOUNDED_ABOVE)
        self._u_range = self._sought = as_range(u_range, count)
        self._operator = Operator.checked(V, diffusion, operator, weight, periodic)
        self.boundary_values = BoundaryValues.checked(V, self._operator, boundary, bcs)
        self._operator = replace(self._operator, fixed=self.boundary_values.fixed)
        self._f = as_expression(called(f, "f", x=ufl.SpatialCoordinate(V.mesh), u=self.unknown), V.mesh, "f")
        if count > 1 and self._f.ufl_shape != (count,):
            raise InputError(
                f"f must be a vector with an entry for each of the {count} unknowns, as from ufl.as_vector"
            )
        if count == 1 and self._f.ufl_shape:
            raise InputError(f"f must be a scalar, but has shape {self._f.ufl_shape}")
        self._fluxes = self.terms.flux_parts()
        self._unprojected = self.reaction = self._reaction_of(self._f)
        self._projected: list[Projected] = []
        self._projects = True
        self._checksums: dict[str, tuple[int, ...]] = {}
        self._last: State | None = None
        self._frozen: State | None = None
        self._space_and_rule: tuple[Space, Rule] | None = None
        space = self.state().space
        if count == 1 and (weight is not None or diffusion is not None) and not self.terms.residual:
            warn_if_axis_is_fixed(V, space.dofs, self._operator, formula_of(self._unprojected.translation))
        if count == 1 and isinstance(operator, ufl.Form) and not self.terms.flux:
            warn_of_ignored_terms(operator, space, "operator")

    @classmethod
    def from_form(
        cls,
        residual: ufl.Form,
        u: fem.Function,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        u_range: Sequence[Any] | None = None,
        mass: ufl.Form | None = None,
        periodic: str | Sequence[str] | None = None,
        names: Sequence[str] | None = None,
    ) -> "FlatMap":
        """Return the map of any steady problem, given as for DOLFINx's ``NonlinearProblem``. Collective.

        A residual that is semilinear, with any fluxes q(x, u) on the boundary, gets the reduction and the certificate.
        Its f and q are then integrated by the package's own rule. Any other is assembled as it is, and searched.

        Args:
            residual: A form that is linear in one test function. Its sign is that of minus the Laplacian.
            u: The Function in it that is the unknown. It is neither read nor changed.
            bcs: The Dirichlet conditions. The rest of the boundary has the residual's natural condition.
            u_range: As for the constructor.
            mass: The bilinear form that multiplies u_t. It matters only for stability, and may be singular. The default
                is the L2 product.
            periodic: As for the constructor.
            names: As for the constructor.
        """
        terms = checked_terms(residual, u, mass)
        check_space(V := u.function_space, several=True)
        ends = np.broadcast_to(np.transpose(as_range(u_range, count_of(V)) or ANYWHERE), (count_of(V), 2))
        with numerics():
            arguments = arguments_for(terms, ends.tolist())
        return cls(V, **arguments, u_range=u_range, bcs=list(bcs or ()), periodic=periodic, names=names)

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._V

    @property
    def u_range(self) -> Any:
        """The range (lo, hi) within which solutions are sought, or None. For a system it is a list of such ranges."""
        if self._u_range is None or not self.names:
            return self._u_range
        return [(float(lo), float(hi)) for lo, hi in zip(*self._u_range)]

    @property
    def is_plain(self) -> bool:
        """Whether this is one semilinear equation, whose boundary conditions are linear.

        :meta private:
        """
        return not self.names and self.terms.flux is None and self.terms.residual is None

    @property
    def diffusion(self) -> Expression | None:
        """D as a UFL expression, or None."""
        return self._operator.diffusion

    @property
    def slopes(self) -> tuple[float, float]:
        """Bounds (a, b) with a <= df/du <= b, for the present values of the Constants and Functions. Collective.

        For a system, they bound its scaled matrix. They are infinite if none are known.
        """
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
        if self.terms.integrals:
            raise InputError("a map with integrals of u is no single UFL form")
        return ufl.replace(self._form(self.state()), {self.unknown: u})

    def residual_as_given(self) -> ufl.Form:
        """Return F as a form in `unknown`, with no cut-off and no projection.

        :meta private:
        """
        if self.terms.residual is not None:
            return self.terms.residual
        space = self.state().space
        return self._semilinear_form(space.operator.bilinear_form(self._V, space.quadrature), space.operator, self._f)

    def _semilinear_form(self, stiffness: ufl.Form, operator: Operator, f: Expression) -> ufl.Form:
        """Return a(u, v) less the integrals of f v and of the fluxes, where a is the form `stiffness`."""
        form = acting_on(stiffness, self.unknown)
        form -= operator.weighted(ufl.inner(f, ufl.TestFunction(self._V))) * measure_for(self._V, operator.extra_degree)
        return made_safe(form if self.terms.flux is None else form - self.terms.flux)

    def _form(self, state: State) -> ufl.Form:
        """Return the residual form in `unknown`. A scalar f is continued outside `u_range` as in the state."""
        if self.terms.residual is not None:
            return self.terms.residual
        space, u, f = state.space, self.unknown, self.reaction.expression
        if isinstance(state.f, Nonlinearity):
            lo, hi = self._u_range or ANYWHERE
            clipped = ufl.max_value(lo, u) if np.isfinite(lo) else u
            clipped = ufl.min_value(hi, clipped) if np.isfinite(hi) else clipped
            f = ufl.replace(f, {u: clipped})
            if ends := [end for end in state.f.inner_range or () if np.isfinite(end)]:
                end = ufl.variable(ufl.conditional(ufl.gt(u, ends[-1]), ends[-1], ends[0]))
                f += ufl.diff(ufl.replace(self.reaction.expression, {u: end}), end) * (u - clipped)
        return self._semilinear_form(space.stiffness_form, space.integrated, f)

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
            **{f"diffusion of {name}": D for name, D in zip(self.names, self._operator.diffusions)},
            **self.terms.forms(),
        }
        return {name: part for name, part in parts.items() if part is not None}

    def checksums(self) -> dict[str, tuple[int, ...]]:
        """Return checksums of the Constants and Functions in each part of the map, on this rank."""
        return {
            "f": fingerprint(self._f, *self.terms.forms().values()),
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
        is_new = self._space_and_rule is None or space is not self._space_and_rule[0]
        if anywhere(space.comm, is_new):
            facets = [facets for facets, _ in self._fluxes]
            self._space_and_rule = space, WithFacets(space.quadrature, facets) if facets else space.quadrature
        if self._last is None or anywhere(space.comm, is_new or checksums != self._checksums):
            assert self._space_and_rule is not None
            self._checksums = {}
            with numerics():
                self._last = self._new_state(*self._space_and_rule)
            self._checksums = checksums
        return self._last

    def resampled(self, state: State, slopes: tuple[float, float], changed: Collection[str]) -> State:
        """Return the state with the parts in `changed` updated to the present values of their Constants.

        The parts are "f", "boundary", "operator", and "measure" for the weight or the mesh's nodes. The space keeps its
        own K, and the caller answers for the slopes.
        """
        space, f, unshifted, lift, symmetric = state.space, state.f, state.unshifted, state.lift, state.symmetric
        if "measure" in changed:
            space = space.remeasured()
        if "f" in changed and not self.terms.residual:
            self._project(space)
        if "boundary" in changed:
            given = checked_values(space, self.boundary_values, None)
            lift = (Lift.of_system if self.names else Lift.of)(space, given, lift.offset)
        if isinstance(f, Coupled):
            new, values = self.reaction.checked_system(space.rule)
            f = replace(f, f=new.f, df=new.df, lift=lift.of_each_unknown(space))
            symmetric &= keeps_symmetry(space.scaling, self.reaction.gradient_factors(values))
        else:
            if "f" in changed:
                values = self.reaction.symbols(space.rule)
                f = with_formulas(f, self.reaction.shifted(space, values, lift.offset))
                unshifted = unshifted and with_formulas(unshifted, self.reaction.plain(values))
            if "boundary" in changed:
                f = replace(f, lift=lift.at_points(space))
                unshifted = unshifted and replace(unshifted, lift=f.lift)
        K = None
        if "operator" in changed:
            K = space.present_stiffness()
            lift = lift.under_present_operator(space)
        updated: dict[str, Any] = {"lift": lift, "K": K, "unshifted": unshifted, "symmetric": symmetric}
        return replace(state, space=space, f=f, slopes=Slopes(slopes, slopes, None), mass=self._mass(space), **updated)

    def within(self, box: Box) -> "FlatMap":
        """Return the map of a system whose solutions are known to lie in a box, with the slopes there. Collective."""
        narrower = copy.copy(self)
        narrower._sought, narrower._last = box, None
        narrower.state()
        return narrower

    def reweighted(self, equation: SemilinearEquation, weight: Array, slopes: tuple[float, float]) -> "FlatMap":
        """Return an equivalent discrete map, in which M has a further weight and f is divided by it. Collective.

        The new map is frozen: it ignores later changes of the data. f is cut off as in the equation, and the caller
        answers for the slopes.
        """
        state = self.state()
        space = state.space
        lightest = float(extent(space.comm, weight)[0])
        f = with_formulas(equation.scalar_f, self.reaction.divided(space, state.lift.offset, weight))
        bounds = Slopes(slopes, slopes, equation.caveat, equation.gap / lightest)
        frozen = copy.copy(self)
        frozen._frozen = replace(state, space=space.reweighted(weight), f=f, slopes=bounds, unshifted=None)
        return frozen

    def with_higher_rule(self, extra_degree: int) -> "FlatMap":
        """Return the map whose quadrature rule has a degree that is higher by `extra_degree`."""
        if not extra_degree:
            return self
        higher = copy.copy(self)
        higher._operator, higher._last = replace(self._operator, extra_degree=extra_degree), None
        return higher

    def without_projection(self) -> "FlatMap":
        """Return the map in which f is only sampled, even where it varies within a cell. Collective."""
        self.state()
        if self.reaction is self._unprojected:
            return self
        plain = copy.copy(self)
        plain.reaction, plain._projects, plain._projected, plain._last = self._unprojected, False, [], None
        return plain

    @property
    def unresolved(self) -> Array:
        """This rank's cells on which a factor of f could not be integrated well enough, in the last state."""
        return np.concatenate([np.empty(0, dtype=int), *(projected.unresolved for projected in self._projected)])

    def _reaction_of(self, f: Expression) -> Reaction:
        return Reaction(f, self.unknown, [q for _, q in self._fluxes])

    def _project(self, space: Space) -> None:
        """Set `reaction` to f with its rough factors projected, for the present values of its data."""
        if not self._projects or self._fluxes:  # a projection has no values on the facets
            return
        if not self._projected or self._projected[0].projector is not space.projector:
            self._projected = [Projected(z, space.projector, Role.SOURCE, self.unknown) for z in entries_of(self._f)]
        entries = [projected.update() for projected in self._projected]
        if all(z is projected.given for z, projected in zip(entries, self._projected)):
            self.reaction = self._unprojected
        elif any(z is not known for z, known in zip(entries, entries_of(self.reaction.expression))):
            (self._unprojected.checked_system if self.names else self._unprojected.checked)(space.rule)
            self.reaction = self._reaction_of(ufl.as_vector(entries) if self.names else entries[0])

    def _mass(self, space: Space) -> PETSc.Mat | None:
        return None if self.terms.mass is None else space.assembler.matrix(self._mass_form)

    @functools.cached_property
    def _mass_form(self) -> fem.Form:
        return compile_form(self.terms.mass)

    def _new_state(self, space: Space, rule: Rule) -> State:
        """Sample f, bound its slopes, and compute the lift."""
        self._project(space)
        if self.names:
            state = system_state(space, rule, self.reaction, self.boundary_values, self._u_range, self._sought)
        else:
            state = scalar_state(space, rule, self.reaction, self.boundary_values, self._u_range, self.stated_slopes)
        if self.terms.residual:
            state = replace(state, slopes=Slopes.unknown(self.terms.reason), symmetric=False)
        if self.backend == "forms":
            last = self._last.form if self._last and self.terms.residual else None
            form = last or WeakForm(self._form(state), self.unknown, space.dofs.blank(), self.terms.integrals)
            state = replace(state, form=form)
        return replace(state, mass=self._mass(state.space))
