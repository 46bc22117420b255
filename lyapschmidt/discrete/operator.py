"""The linear part of the equation as the user gave it: a symmetric operator, with its Dirichlet and periodic sides."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from ..support.arrays import NUMERICAL_ZERO, Array, Values
from ..support.errors import InputError
from .components import count_of
from .expressions import Coefficient, Expression, as_expression, entries_of, fingerprint, for_each_unknown
from .fields import Field, require
from .forms import check_form
from .jit import without_one_point_rules
from .quadrature import Quadrature

AXES = ("x", "y", "z")


@dataclass(frozen=True, eq=False)
class Added:
    """A bilinear form that is added to that of the diffusion, as a Robin condition's is."""

    form: ufl.Form


@dataclass(frozen=True, eq=False)
class Operator:
    """The operator -div(w D grad u)/w with diffusion D and weight w, or a bilinear form in its place."""

    diffusion: Expression | None = None
    form: ufl.Form | Added | None = None
    weight: Expression | None = None
    periodic: tuple[int, ...] = ()
    fixed: Array | None = None
    """This rank's Dirichlet dofs. None stands for the whole boundary, less axes and periodic sides."""
    diffusions: tuple[Expression | None, ...] = ()
    """In a system, the diffusion of each unknown, in the place of `diffusion`."""
    extra_degree: int = 0
    """By how much the degree of the quadrature rule exceeds the usual one."""

    @classmethod
    def checked(
        cls,
        V: fem.FunctionSpace,
        diffusion: Coefficient | Sequence[Coefficient | None] | None = None,
        form: ufl.Form | Added | None = None,
        weight: Coefficient | None = None,
        periodic: str | Sequence[str] | None = None,
        fixed: Array | None = None,
    ) -> "Operator":
        """Make the operator from a user's arguments, or raise an `InputError`."""
        if form is not None and not isinstance(form, Added):
            spaces = [a.ufl_function_space() for a in form.arguments()] if isinstance(form, ufl.Form) else []
            if spaces != [V, V]:
                raise InputError("operator must be a bilinear UFL form, in a trial and a test function of V")
            if diffusion is not None:
                raise InputError("operator replaces the diffusion's form, so give only one of them")
            check_form(form, V.mesh, "operator")
        axes = AXES[: V.mesh.geometry.dim]
        names = list(periodic or ())
        if not all(name in axes for name in names):
            raise InputError(f"the periodic axes must be among {', '.join(axes)}, not {periodic!r}", part="periodic")
        given = [
            None if z is None else as_expression(z, V.mesh, "the diffusion")
            for z in for_each_unknown(diffusion, count_of(V), "diffusion")
        ]
        return cls(
            given[0] if len(given) == 1 else None,
            form,
            None if weight is None else as_expression(weight, V.mesh, "the weight"),
            tuple(sorted({axes.index(name) for name in names})),
            fixed,
            tuple(given) if len(given) > 1 else (),
        )

    @property
    def given_form(self) -> ufl.Form | None:
        """The form that replaces the diffusion's, or is added to it."""
        return self.form.form if isinstance(self.form, Added) else self.form

    @property
    def all_diffusions(self) -> tuple[Expression | None, ...]:
        """The diffusion of each unknown. None stands for 1."""
        return self.diffusions or (self.diffusion,)

    @property
    def is_plain(self) -> bool:
        """Whether the operator is an unweighted diffusion with Dirichlet conditions on the whole boundary."""
        return self.form is None and self.weight is None and not self.periodic and self.fixed is None

    def checksums(self) -> tuple[int, ...]:
        """Return checksums of the operator's Constants and Functions, on this rank."""
        return fingerprint(self.diffusion, *self.diffusions, self.given_form, self.weight)

    def weighted(self, integrand: Expression) -> Expression:
        """Return an integrand times the weight, if there is one."""
        return integrand if self.weight is None else self.weight * integrand

    def bilinear_form(self, V: fem.FunctionSpace, quadrature: Quadrature) -> ufl.Form:
        """Return the bilinear form of the stiffness matrix, with no shift."""
        if isinstance(self.form, ufl.Form):
            return without_one_point_rules(self.form)
        trial, test, diffusions = ufl.TrialFunction(V), ufl.TestFunction(V), self.all_diffusions
        terms = [
            ufl.inner(ufl.grad(u) if D is None else D * ufl.grad(u), ufl.grad(v))
            for D, u, v in zip(diffusions, entries_of(trial), entries_of(test))
        ]
        # A coefficient is integrated at the points where it has been checked.
        checked = any(z is not None for z in (*diffusions, self.weight))
        form = self.weighted(sum(terms)) * quadrature.measure(0 if checked or quadrature.affine else 2)
        return form if self.form is None else form + self.form.form


def mean_diffusions(operator: Operator, quadrature: Quadrature) -> list[Values]:
    """Return the `mean_diffusion` of each unknown. An error knows which one it is about."""
    means: list[Values] = []
    try:
        means.extend(1.0 if D is None else mean_diffusion(D, quadrature) for D in operator.all_diffusions)
    except InputError as error:
        error.unknown = len(means)
        raise
    return means


def mean_diffusion(diffusion: Expression, quadrature: Quadrature) -> Values:
    """Check that the diffusion is symmetric and positive definite, and return it at the quadrature points.

    For a tensor, the value is the geometric mean of its eigenvalues.
    """
    domain, gdim = quadrature.mesh, quadrature.mesh.geometry.dim
    if not diffusion.ufl_shape:
        values = Field(diffusion, domain, "the diffusion").values(quadrature)
        require(quadrature, values > 0, "the diffusion must be positive, and is not{where}", "diffusion")
        return values
    if diffusion.ufl_shape != (gdim, gdim):
        shape = " by ".join(map(str, diffusion.ufl_shape))
        raise InputError(f"the diffusion must be a scalar or a {gdim} by {gdim} matrix, not {shape}", part="diffusion")
    entries = [Field(diffusion[index], domain, "the diffusion").values(quadrature) for index in np.ndindex(gdim, gdim)]
    D = np.stack(np.broadcast_arrays(*entries), axis=-1)
    D = D.reshape(*D.shape[:-1], gdim, gdim)
    symmetric = abs(D - D.swapaxes(-1, -2)).max(axis=(-1, -2)) <= NUMERICAL_ZERO * abs(D).max(axis=(-1, -2))
    complaint = "the diffusion must be a symmetric matrix, and is not{where}. Make its entries ij and ji the same"
    require(quadrature, symmetric, complaint, "diffusion")
    eigenvalues = np.linalg.eigvalsh(D)
    complaint = "the diffusion must be positive definite, and is not{where}. Its eigenvalues must all be positive"
    require(quadrature, eigenvalues[..., 0] > 0, complaint, "diffusion")
    return np.exp(np.log(eigenvalues).mean(axis=-1))
