"""Elements of the range Y = H^-1, and the conversion of a right-hand side g to its load vector."""

import numbers

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.boundary import fixed_facets
from ..discrete.expressions import Coefficient, as_expression, describe, fingerprint, for_each_unknown
from ..discrete.factors import Role
from ..discrete.fields import Field
from ..discrete.forms import check_form, covers
from ..discrete.jit import compile_form
from ..discrete.mass import dual_l2_norms
from ..discrete.rough import Projected
from ..discrete.rough_forms import LinearForm
from ..discrete.space import Space
from ..support.arrays import NUMERICAL_ZERO, Array, Values
from ..support.errors import InputError
from ..support.parallel import anywhere, extent, warn_all

type RightHandSide = Coefficient | ufl.Form | Functional
"""A right-hand side g in any of the forms that a user may give."""


class Functional:
    """An element of the range H^-1, such as F(u), held as its load vector.

    The load vector has the integrals against the basis functions that vanish on the Dirichlet boundary. Functionals can
    be added, subtracted and scaled, and can stand wherever g does.
    """

    __array_ufunc__ = None  # so that a NumPy number times a Functional is a Functional

    def __init__(self, space: Space, vector: Array) -> None:
        self.space, self.vector = space, vector

    def norm(self, kind: str = "H-1") -> float:
        """Return the norm of the functional, whose load vector is b.

        Args:
            kind: "H-1" for the norm in H^-1, sqrt(b' K^-1 b), or "L2" for the paper's H^0 norm, sqrt(b' M^-1 b).
        """
        if kind not in ("H-1", "L2"):
            raise InputError(f'the norm must be "H-1" or "L2", not {kind!r}')
        row = self.vector[None]
        return float((dual_l2_norms(self.space, row) if kind == "L2" else self.space.poisson().dual_norms(row))[0])

    def __add__(self, other: RightHandSide) -> "Functional":
        return Functional(self.space, self.vector + Source(other, self.space).load_vector(self.space))

    def __sub__(self, other: RightHandSide) -> "Functional":
        return Functional(self.space, self.vector - Source(other, self.space).load_vector(self.space))

    def __mul__(self, factor: float) -> "Functional":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Functional(self.space, self.vector * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: float) -> "Functional":
        return self * (1 / divisor)

    def __neg__(self) -> "Functional":
        return self * -1.0

    def __repr__(self) -> str:
        return f"Functional on {self.space.dofs.size} unknowns"


def warn_of_ignored_terms(form: ufl.Form, space: Space, name: str) -> None:
    """Warn if a linear or bilinear form has a boundary integral that lies wholly on the Dirichlet boundary."""
    integrals = [integral for integral in form.integrals() if integral.integral_type() != "cell"]
    fixed = fixed_facets(space.V, space.dofs) if integrals else np.empty(0, dtype=int)
    for integral in integrals:
        if not anywhere(space.comm, covers(integral, fixed).any()):
            continue
        term = ufl.Form([integral])
        if len(term.arguments()) == 2:
            one = space.dofs.blank()
            one.x.array[:] = 1.0
            term = ufl.replace(term, {term.arguments()[1]: one})
        inside, boundary = (extent(space.comm, abs(part))[1] for part in space.assembler.vector(term))
        if inside <= NUMERICAL_ZERO * boundary and boundary > 0:
            warn_all(
                space.comm,
                f"{name} has an integral over the boundary, such as a flux, and it is ignored, since u is given there. "
                "Pass bcs for the Dirichlet parts alone, or bcs=[] if there are none.",
            )


def _same_dofs(a: Space, b: Space) -> bool:
    """Say whether two spaces have the same function space and the same free dofs. Collective."""
    return a is b or (a.V == b.V and not anywhere(a.comm, not np.array_equal(a.dofs.numbers, b.dofs.numbers)))


class Source:
    """A right-hand side g in any of its forms: a number, a UFL expression or linear form, a Function, a Functional."""

    def __init__(self, g: RightHandSide, space: Space) -> None:
        self.given = g
        is_expression, count = not isinstance(g, Functional | ufl.Form), space.components.count
        self.field = Field(g, space.V.mesh, "g") if is_expression and count == 1 else None
        self.expression = self.field.expression if self.field else None
        """g as a UFL expression or form. It is None if g is a `Functional`."""
        if is_expression and count > 1:
            entries = for_each_unknown(as_expression(g, space.V.mesh, "g"), count, "g")
            self.expression = ufl.as_vector([Field(entry, space.V.mesh, "g").expression for entry in entries])
        self._system_form: tuple[Space, fem.Form] | None = None
        if isinstance(g, Functional) and not _same_dofs(g.space, space):
            raise InputError("g is a value of F on another function space, or with other boundary conditions")
        if isinstance(g, ufl.Form):
            if [argument.ufl_function_space() for argument in g.arguments()] != [space.V]:
                raise InputError("as a UFL form, g must be linear in one test function of the problem's space")
            self.expression = g
            check_form(g, space.V.mesh, "g")
            if count == 1:
                warn_of_ignored_terms(g, space, "g")
        self._projected: Projected | None = None
        self._integrated = self.field
        self._form: tuple[Space, LinearForm] | None = None

    def values(self, space: Space) -> Values:
        """Return the values that stand for a g that is an expression, at the quadrature points."""
        assert self.field is not None and self._integrated is not None
        if self._projected is None or self._projected.projector is not space.projector:
            self._projected = Projected(self.field.expression, space.projector, Role.SOURCE)
        if (expression := self._projected.update()) is not self._integrated.expression:
            self.field.values(space.quadrature)  # which must be finite too
            self._integrated = Field(expression, space.V.mesh, "g")
        return self._integrated.values(space.quadrature)

    def assembled(self, space: Space) -> tuple[Array, Array]:
        """Return the entries of a g that is a form: on the free dofs, and this rank's part on the fixed dofs.

        In a system, an expression is integrated as a form too.
        """
        if space.components.count > 1:
            return self._assembled_in_system(space)
        if self._form is None or self._form[0].projector is not space.projector:
            self._form = space, LinearForm(self.given, space)
        return self._form[1].assembled()

    def _assembled_in_system(self, space: Space) -> tuple[Array, Array]:
        if isinstance(form := self.expression, ufl.classes.Zero):
            return space.dofs.zeros()[0], np.zeros(len(space.dofs.boundary))
        if self._system_form is None or self._system_form[0].projector is not space.projector:
            if not isinstance(form, ufl.Form):
                form = (
                    space.integrated.weighted(ufl.inner(form, ufl.TestFunction(space.V))) * space.quadrature.measure()
                )
            self._system_form = space, compile_form(form)
        return space.assembler.vector(self._system_form[1])

    @property
    def is_sampled(self) -> bool:
        """Whether g is an expression that has never been so rough as to be projected."""
        return self.field is not None and self._integrated is self.field

    @property
    def unresolved(self) -> Array:
        """This rank's cells on which the last load vector could not be integrated well enough."""
        integrator = self._form[1] if self._form else self._projected
        return np.empty(0, dtype=int) if integrator is None else integrator.unresolved

    def load_vector(self, space: Space) -> Array:
        """Return the integrals of g against the free basis functions, for the present values of its data."""
        if self.field is not None:
            return space.matrix_free.load_vector(space.rule.on_cells(self.values(space)))
        if isinstance(self.given, Functional):
            factors = space.scaling.of_equations / self.given.space.scaling.of_equations
            vector = self.given.vector * space.dofs.spread(factors)
        else:
            vector = self.assembled(space)[0]
        if anywhere(space.comm, not np.isfinite(vector).all()):
            raise InputError("g is not finite")
        return vector

    def description(self) -> str:
        """Return g as text, to be stored with the results."""
        if self.expression is None:
            return "a value of F"
        return str(self.given) if isinstance(self.given, ufl.Form) else describe(self.expression)

    def checksums(self) -> tuple[int, ...]:
        """Return checksums of the Constants and Functions in g."""
        return fingerprint(self.expression)
