"""The general back end: DOLFINx assembles any UFL residual and its derivative.

Nothing is assumed of the form, so nothing is enclosed, and no certificate follows.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type

from ..support.arguments import RTOL
from ..support.arrays import EPS, Array
from ..support.compat import packed_constants
from ..support.parallel import anywhere
from .equation import UNCUT_MARGIN, Equation
from .jit import compile_form
from .linear_radius import DISTANCES, first_change
from .rounding import HEADROOM
from .spectrum import lowest_modes

#: Each trial of a distance from the lift costs an assembly, so `DISTANCES` is sampled with this stride.
_STRIDE = 6
#: Beyond this argument tanh is 1 in double precision.
_SATURATED = 20.0
#: The square of a number up to this does not overflow.
_HUGE = 1e100
#: The number of eigenfunctions for each unknown in the smooth vector at which N' is probed.
_MODES = 5


def _with_saturated_tanh(form: ufl.Form) -> ufl.Form:
    """Clip the argument of each tanh. UFL writes the derivative with cosh, which makes it inf/inf from 710 on."""

    def clipped(tanh: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return ufl.tanh(ufl.max_value(-_SATURATED, ufl.min_value(tanh.ufl_operands[0], _SATURATED)))

    return ufl.replace(form, {tanh: clipped(tanh) for tanh in extract_type(form, ufl.classes.Tanh)})


def _compiled_unless_zero(form: ufl.Form) -> fem.Form | None:
    form = expand_derivatives(form)
    return None if form.empty() else compile_form(form)


class _Integral(NamedTuple):
    """A number c that is an integral of the unknowns, and on which the residual R depends."""

    number: fem.Function
    """c, as a constant Function."""
    value: fem.Form
    gradient: fem.Form | None
    """dc/du with the earlier numbers held. None stands for zero, here and below."""
    partials: list[fem.Form | None]
    """The derivative of c by each earlier number."""
    effect: fem.Form | None
    """dR/dc."""


class WeakForm:
    """A residual form with its derivative, compiled once.

    Args:
        residual: A form that is linear in its test function.
        unknown: The coefficient in it that is the unknown.
        u: A Function to take its place. Its values are overwritten at each assembly.
        integrals: Further coefficients in it, each with the integral that gives its one value from those before.
    """

    def __init__(
        self,
        residual: ufl.Form,
        unknown: ufl.Coefficient,
        u: fem.Function,
        integrals: Sequence[tuple[ufl.Coefficient, ufl.Form]] = (),
    ) -> None:
        self.u, self.z = u, u.copy()
        numbers = {number: fem.Function(number.ufl_function_space()) for number, _ in integrals}
        residual, *values = (
            _with_saturated_tanh(ufl.replace(form, {unknown: u, **numbers}))
            for form in (residual, *(form for _, form in integrals))
        )
        self.residual = compile_form(residual)
        self.action = compile_form(ufl.derivative(residual, u, self.z))
        self.jacobian = compile_form(ufl.derivative(residual, u, ufl.TrialFunction(u.function_space)))
        self.work_space: la.MatrixCSR | None = None
        """The matrix into which the Jacobian is assembled, once it has been."""
        self.integrals: list[_Integral] = []
        for number, value in zip(numbers.values(), values):
            one = number.copy()
            one.x.array[:] = 1.0
            gradient = _compiled_unless_zero(ufl.derivative(value, u, ufl.TestFunction(u.function_space)))
            partials = [_compiled_unless_zero(ufl.derivative(value, z.number, one)) for z in self.integrals]
            effect = _compiled_unless_zero(ufl.derivative(residual, number, one))
            self.integrals.append(_Integral(number, compile_form(value), gradient, partials, effect))

    def constants(self) -> dict[fem.Form, Array]:
        """Return a copy of the present values of the Constants in each form."""
        forms = [self.residual, self.action, self.jacobian]
        forms += [form for z in self.integrals for form in (z.value, z.gradient, *z.partials, z.effect) if form]
        return {form: packed_constants(form) for form in forms}


@dataclass(frozen=True, kw_only=True)
class FormEquation(Equation):
    """The equation R(u) = g of a form R. Here N(v) = K u - R(u), and the slope values at v are v itself."""

    form: WeakForm
    constants: dict[fem.Form, Array]
    """The values that the form's Constants had when the equation was made. Its Functions are read as they are."""

    def _set(self, v: Array) -> None:
        """Set the forms' unknown to lift + v, and evaluate the integrals that they depend on."""
        self.form.u.x.array[:] = self.function(v).x.array
        for integral in self.form.integrals:
            integral.number.x.array[:] = self._number(integral.value)

    def _number(self, form: fem.Form | None) -> float:
        return self.space.comm.allreduce(fem.assemble_scalar(form, self.constants[form])) if form else 0.0

    def _vector(self, form: fem.Form | None) -> Array:
        return self.space.assembler.vector(form, self.constants[form])[0] if form else self.space.dofs.zeros()[0]

    def low_rank(self, v: Array) -> tuple[Array, Array]:
        if not self.form.integrals:
            return super().low_rank(v)
        self._set(v)
        scaling, gradients = self.space.scaling, list[Array]()
        for integral in self.form.integrals:
            own = self._vector(integral.gradient) * self.space.dofs.spread(scaling.sizes / scaling.of_equations)
            gradients.append(sum((self._number(z) * earlier for z, earlier in zip(integral.partials, gradients)), own))
        return np.array([self._vector(integral.effect) for integral in self.form.integrals]), np.array(gradients)

    def reaction(self, rows: Array) -> Array:
        results = self.stiffness(rows) + (self.source - self.load)
        for result, v in zip(results, rows):
            self._set(v)
            result -= self._vector(self.form.residual)
        return results

    def linearise(self, rows: Array) -> Array:
        return rows.copy()

    def reaction_derivative(self, slope_values: Array, owners: Array, rows: Array) -> Array:
        results = self.stiffness(rows)
        for owner in np.unique(owners):
            own, (U, W) = np.flatnonzero(owners == owner), self.low_rank(slope_values[owner])
            self._set(slope_values[owner])
            for row in own:
                self.form.z.x.array[:] = self.space.dofs.function(rows[row]).x.array
                results[row] -= self._vector(self.form.action)
            if len(U):
                results[own] -= self.space.dofs.gram(rows[own], W) @ U
        return results

    def reaction_matrix(self, slope_values: Array) -> PETSc.Mat:
        self._set(slope_values)
        form, assembler = self.form, self.space.assembler
        form.work_space = form.work_space or assembler.work_space(form.jacobian)
        matrix = assembler.matrix(form.jacobian, form.work_space, self.constants[form.jacobian])
        matrix.aypx(-1.0, self.space.K if self.K is None else self.K, PETSc.Mat.Structure.DIFFERENT)
        return matrix

    @functools.cached_property
    def _probe(self) -> Array:
        """A smooth vector of maximum norm 1, as one row: the response to a uniform source.

        That may be a constant, which a gradient or a difference from the mean does not feel. So some modes are added
        to it, unless the form is known to be semilinear.
        """
        response = self.poisson.cycle(self.space.mass(self.space.dofs.zeros() + 1))
        if np.isinf(self.slopes[1]):
            count = min(_MODES * self.space.components.count, self.space.dofs.size)
            modes = lowest_modes(self.space, self.space.factorised(), count).vectors[1:]
            response = response + (self.space.l2_norms(response) / np.arange(3, 3 + len(modes))) @ modes
        return response / self.space.dofs.largest(response[0])

    def slope_range(self, slope_values: Array) -> tuple[Array, Array]:
        """Return the Rayleigh quotient of N' at a smooth vector, as both ends."""
        dots, probes = self.space.dofs.dots, np.repeat(self._probe, len(slope_values), axis=0)
        images = self.reaction_derivative(slope_values, np.arange(len(probes)), probes)
        quotients = dots(probes, images) / dots(self._probe, self.space.mass(self._probe))
        return quotients, quotients

    @functools.cached_property
    def linear_radius(self) -> float:
        """Measure the change of N' z in H^-1. Its Rayleigh quotient may never change, as for the term u u_x."""
        distances, dots, z = DISTANCES[::_STRIDE], self.space.dofs.dots, self._probe
        points = np.outer(np.append(0.0, np.outer(distances, [-1, 1])), z)
        images = self.reaction_derivative(points, np.arange(len(points)), np.repeat(z, len(points), axis=0))
        differences = np.nan_to_num(images[1:] - images[0], posinf=0.0, neginf=0.0).clip(-_HUGE, _HUGE)
        changes = np.sqrt(abs(dots(differences, self.poisson.cycle(differences)))).reshape(-1, 2).max(axis=1)
        changes *= np.sqrt(dots(z, self.stiffness(z))) / dots(z, self.space.mass(z))
        start = self.slope_range(self.space.dofs.zeros())[0]
        return first_change(self.space, distances, start, changes * (changes > RTOL * self.space.unit))

    @functools.cached_property
    def _rounding_at_lift(self) -> Array:
        """A bound on the rounding of each entry of the residual at v = 0, where the terms of K lift cancel."""
        largest = 0.0 if self.lift is None else self.space.dofs.largest(self.lift.x.array / self.space.dofs.units)
        return HEADROOM * EPS * (self.diagonal * largest + abs(self.source))

    @functools.cached_property
    def _floor(self) -> float:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.space.dofs.zeros().shape)
        return 0.0 if self.lift is None else float(self.poisson.dual_norms(signs * self._rounding_at_lift)[0]) / RTOL

    def size_floor(self, rows: Array, sizes: Array) -> float:
        return self._floor

    @functools.cached_property
    def zero_solves(self) -> bool:
        residual = self.value(self.space.dofs.zeros())
        return not anywhere(self.space.comm, not (abs(residual) <= self._rounding_at_lift).all())

    def solves_uncut(self, v: Array, negligible: bool) -> bool:
        """Say whether it still solves the equation once it is clipped to the range, where nothing is cut off."""
        u = self.function(v)
        np.clip(u.x.array, *map(self.space.components.spread, self.u_range or (-np.inf, np.inf)), out=u.x.array)
        return negligible and bool(self.relative_residuals(self.unknowns(u)[None])[0] <= UNCUT_MARGIN * self.limit)
