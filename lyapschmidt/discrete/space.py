"""A function space with its stiffness matrix K and mass matrix M on the free dofs."""

import copy
import functools
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..formulas.coupled import Scaling
from ..support.arguments import RTOL
from ..support.arrays import EPS, NUMERICAL_ZERO, Array, Values
from ..support.errors import InputError
from ..support.parallel import anywhere, extent, total
from ..support.signals import long_call
from .assembly import Assembler, asymmetry, scale, symmetrised
from .boundary import dofs_fixed_by
from .components import Components, degree_of
from .differences import FluxForm
from .dofs import FreeDofs
from .expressions import Expression, nodes_checksum
from .facet_rule import Rule, WithFacets
from .factorisation import can_factorise
from .factors import Role
from .fields import Field, require
from .inverses import Inverses
from .jit import compile_form
from .matrix_free import MatrixFree
from .operator import Operator, mean_diffusion, mean_diffusions
from .options import DEFAULT_PREFIX, Options, in_database
from .periodic import Images
from .poisson import Poisson
from .quadrature import Quadrature
from .rough import Projected, Projector
from .shift import WRONG_SIGN, clearly_positive, least_shift, smallest_shift

#: With this many cells on a rank, assembly takes seconds.
_MANY_CELLS = 3e6
#: The error at a node may exceed what its norm suggests by sqrt(max K_ii / min K_ii). Up to this contrast an error
#: estimate allows for that factor. Above it, the space `is_uneven`.
_MOST_CONTRAST = 1e6
#: K v is computed in flux form if the plain product's relative rounding error in H^-1 lies between these. Beyond the
#: second, the rounding of K's own entries spoils a solution, and a residual that does not fall is the right outcome.
_FLUX_FORM = RTOL / 100, 1e-5


class Space:
    """The discretisation that all problems with one function space and one operator have in common.

    It holds the free dofs, the quadrature rule, and the matrices K and M. K is the operator's matrix plus `shift` times
    M, and is positive definite. The space of a system has no such shift, and K is positive only once it is `scaled`.

    Args:
        V: The function space.
        operator: The linear part of the equation.
        poorer: A space of lower degree whose errors this one is to estimate. Its shift is then taken over.
    """

    def __init__(self, V: fem.FunctionSpace, operator: Operator, poorer: "Space | None" = None) -> None:
        self.V, self.operator = V, operator
        self.dim = V.mesh.topology.dim
        fixed = dofs_fixed_by(V, operator)
        self.components = components = Components(V)
        self.dofs = FreeDofs(components, fixed, Images(components, operator.periodic) if operator.periodic else None)
        self.degree = degree_of(V)
        self.comm = self.dofs.comm
        self.assembler = Assembler(V, self.dofs)
        self.quadrature = quadrature = Quadrature(V, self.dofs, operator.extra_degree)
        self.rule: Rule = quadrature
        """The points at which f is evaluated, and that define M: those of `quadrature`, and any on facets."""
        self.matrix_free = MatrixFree(quadrature, self.dofs)
        self.scaling = Scaling.none(components.count)
        self.state = self.present_state()
        self.cache: dict[str, Any] = {}
        """Results that other modules derive from the space alone, such as its eigenpairs."""

        self.plain_volume, plain_weights = float(quadrature.volume), quadrature.weights
        diffusions = mean_diffusions(operator, quadrature)
        self._weight: fem.Function | float = 1.0
        self.reweighting: Array | float = 1.0
        """The factor by which `reweighted` has multiplied each quadrature weight."""
        self._coefficients: list[Projected] = []
        self.projector = Projector(quadrature, self.degree, None, poorer is not None)
        """The L2 projection that replaces the samples of data that vary within a cell."""
        weight = None
        if operator.weight is not None:
            self._weight_values(operator.weight)
            values = self._weight_values(weight := self._projected(operator.weight))
            quadrature.weigh(values)
            # M must have the very values that f is integrated with. At a step, compiled code may round otherwise.
            self._weight = quadrature.function(values)
            self.projector = Projector(quadrature, self.degree, self._coefficients[0], poorer is not None)
        self.integrated = replace(operator, weight=weight, diffusion=self._projected_diffusion())
        """The operator as it is integrated, with its rough coefficients projected."""
        self.stiffness_form = self.integrated.bilinear_form(V, quadrature)
        """The operator's bilinear form, with no shift."""
        self._stiffness = compile_form(self.stiffness_form)
        mass = compile_form(self._mass_form(ufl.TrialFunction(V)))
        with long_call(quadrature.cells > _MANY_CELLS):
            whole = self.assembler.work_space(self._stiffness)
            self.K = self._symmetric(self.assembler.matrix(self._stiffness, whole))
            self.M = self.assembler.matrix(mass, whole if operator.form is None else None)
        self.M.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.time_mass = self.M
        """The matrix that multiplies v_t in the parabolic equation. It is M, but for a scaling or for facets."""
        if isinstance(operator.form, ufl.Form):
            diffusions = self._apparent_diffusions()
        volumes = total(self.comm, np.array([np.sum(plain_weights * D ** (-self.dim / 2)) for D in diffusions]))
        self.weyl_volume = float(volumes.sum())
        """The integral of D^(-dim/2), summed over the unknowns, which sets the density of the eigenvalues."""
        self.units: Array = np.pi**2 / volumes ** (2 / self.dim)
        self.unit = float(self.units[0])
        """The scale of the eigenvalues. With a constant diffusion and Dirichlet conditions it is at most lambda_1."""
        self._inverses = Inverses(self.K, self.dofs, self.dim)
        self.shift: float = self._shift() if poorer is None else poorer.shift
        if self.shift:
            self.K.axpy(self.shift, self.M)

    def _weight_values(self, weight: Expression) -> Values:
        values = Field(weight, self.V.mesh, "the weight").values(self.quadrature)
        complaint = "the weight must be positive inside the domain, and is not{where}"
        require(self.quadrature, values > 0, complaint, "weight")
        return values

    def _projected(self, coefficient: Expression) -> Expression:
        self._coefficients.append(Projected(coefficient, self.projector, Role.COEFFICIENT))
        return self._coefficients[-1].expression

    def _projected_diffusion(self) -> Expression | None:
        """Return D with its rough factors projected.

        No polynomial follows the kink of u at an interface inside a cell, so a higher degree would share the error of
        the lower. An estimate therefore takes the harmonic mean of D there, which is right across the interface.
        """
        if (given := self.operator.diffusion) is None:
            return None
        harmonic = self.projector.for_estimate and not given.ufl_shape
        diffusion = 1 / self._projected(1 / given) if harmonic else self._projected(given)
        if diffusion is not given:
            mean_diffusion(diffusion, self.quadrature)
        return diffusion

    @property
    def unresolved(self) -> Array:
        """This rank's cells on which the weight or the diffusion could not be integrated well enough."""
        return np.concatenate([np.empty(0, dtype=int), *(projected.unresolved for projected in self._coefficients)])

    def reweighted(self, factor: Array) -> "Space":
        """Return a space with the same K, in whose M and integrals each quadrature weight has a factor in (0, 1]."""
        new = copy.copy(self)
        new.cache = {}
        new.quadrature = copy.copy(self.quadrature)
        new.quadrature.weigh(factor)
        new.rule, new.matrix_free = new.quadrature, MatrixFree(new.quadrature, self.dofs)
        new.M = self.weighted_mass(factor)
        new.M.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        new.reweighting = self.reweighting * factor
        new._inverses = copy.copy(self._inverses)
        vars(new).pop("diagonals", None)
        return new

    @property
    def is_simple(self) -> bool:
        """Whether there is one unknown, and f has no points on facets."""
        return self.components.count == 1 and self.rule is self.quadrature

    def _with_matrices(self, K: PETSc.Mat, M: PETSc.Mat) -> "Space":
        new = copy.copy(self)
        new.K, new.M, new.cache = symmetrised(K), M, {}
        new._inverses = Inverses(K, self.dofs, self.dim)
        for name in ("diagonals", "contrast", "_for_products"):
            vars(new).pop(name, None)
        return new

    def with_facets(self, rule: WithFacets, beta: float) -> "Space":
        """Return the space whose M has beta times a part on some facets. The shift applies to that part too."""
        if self.cache.get("facets", (None,))[0] != (rule, beta):
            self.cache["facets"] = (rule, beta), self._with_facets(rule.weighted(beta))
        return self.cache["facets"][1]

    def _with_facets(self, rule: WithFacets) -> "Space":
        matrix_free = MatrixFree(rule, self.dofs)
        M = symmetrised(matrix_free.matrix(list(np.eye(self.components.count).ravel())))
        K = self.K.copy()
        K.axpy(-self.shift, self.M)
        K.axpy(self.shift, M)
        new = self._with_matrices(K, M)
        new.rule, new.matrix_free = rule, matrix_free
        return new

    def scaled(self, scaling: Scaling) -> "Space":
        """Return the space of a scaled system, in which K_i becomes tau_i K_i + s_i M."""
        spread, K = self.dofs.spread, scale(self.K.copy(), self.dofs.spread(scaling.factors))
        K.axpy(1.0, scale(self.M.copy(), spread(scaling.shifts)))
        new = self._with_matrices(K, self.M)
        new.scaling, new.dofs = scaling, copy.copy(self.dofs)
        new.dofs.units = self.components.spread(scaling.sizes)
        new._inverses, new.matrix_free = Inverses(K, new.dofs, self.dim), MatrixFree(self.rule, new.dofs)
        new.assembler = Assembler(self.V, new.dofs)
        new.assembler.factors = spread(scaling.of_equations)
        new.time_mass = scale(self.time_mass.copy(), spread(scaling.factors))
        new.units = self.units * scaling.factors
        new.unit = float(new.units.min())
        new.weyl_volume = float(np.sum((np.pi**2 / new.units) ** (self.dim / 2)))
        return new

    def remeasured(self) -> "Space":
        """Return a space with the same K, whose M and integrals are for the present nodes and the present weight.

        A diagram uses it if its parameter moves the nodes or changes the weight.
        """
        new, weight = copy.copy(self), 1.0
        if self.operator.weight is not None:
            self._weight_values(self.operator.weight)
            self._coefficients[0].update()
            weight = self._weight_values(self.integrated.weight)
        own_weight = self.quadrature.sample(self._weight) if isinstance(self._weight, fem.Function) else 1.0
        factor, form, whole = self._mass_with_factor
        self.quadrature.fill(factor, np.broadcast_to(weight / own_weight, self.quadrature.weights.shape))
        new.M = scale(self.assembler.matrix(form, whole), self.dofs.spread(1 / self.scaling.factors))
        new.time_mass = scale(new.M.copy(), self.dofs.spread(self.scaling.factors))
        new.rule = new.quadrature = self.quadrature.remeasured(weight)
        new.dofs = copy.copy(self.dofs)
        new.matrix_free = MatrixFree(new.quadrature, new.dofs)
        vars(new).pop("diagonals", None)
        vars(new.dofs).pop("all_coordinates", None)
        return new

    def _mass_form(self, u: ufl.core.expr.Expr) -> ufl.Form:
        return self._weight * ufl.inner(u, ufl.TestFunction(self.V)) * self.quadrature.measure()

    def _symmetric(self, K: PETSc.Mat) -> PETSc.Mat:
        if isinstance(self.operator.form, ufl.Form) and not asymmetry(K) <= NUMERICAL_ZERO:
            raise InputError(
                "operator must be a symmetric form, with finite values. A drift that is the gradient of a potential p "
                "becomes symmetric with the weight exp(-p). FlatMap.from_form takes any other"
            )
        if isinstance(self.operator.form, ufl.Form) and self.components.count > 1:
            numbers = self.dofs.spread(np.arange(1.0, self.components.count + 1))
            if not asymmetry(scale(K.copy(), numbers)) <= NUMERICAL_ZERO:
                raise InputError(
                    "operator must not couple the unknowns. Put such terms into f, or use FlatMap.from_form"
                )
        return symmetrised(K)

    def _apparent_diffusions(self) -> list[Values]:
        """Estimate for each unknown the constant diffusion whose eigenvalues resemble those of the user's form.

        The estimate is a power mean of the ratios between the diagonals of the form's matrix and the Laplacian's.
        """
        laplacian = Operator(weight=self.operator.weight, diffusions=(None,) * len(self.operator.diffusions))
        plain = self.assembler.matrix(compile_form(laplacian.bilinear_form(self.V, self.quadrature)))
        diffusions: list[Values] = []
        for ratios in self.components.split(self.K.getDiagonal().array / plain.getDiagonal().array, self.dofs.owned):
            if anywhere(self.comm, not ratios.all()):
                raise InputError("operator vanishes on a part of the mesh: its integrals must cover all the cells")
            if not anywhere(self.comm, (ratios > 0).any()):
                raise InputError(WRONG_SIGN)
            summed, count = total(self.comm, np.array([np.sum(abs(ratios) ** (-self.dim / 2)), len(ratios)]))
            diffusions.append(float(summed / count) ** (-2 / self.dim))
        return diffusions

    @functools.cached_property
    def floats(self) -> bool:
        """Whether there is no Dirichlet dof, so that the constant functions are among the vectors."""
        return not anywhere(self.comm, len(self.dofs.boundary))

    @property
    def insulated(self) -> bool:
        """Whether the operator is known to take constants to 0, which is then its first eigenvalue."""
        return self.operator.form is None and self.floats and self.is_simple

    def _shift(self) -> float:
        """Choose the multiple of M that makes K safely positive definite, with no factorisation where possible."""
        if self.operator.is_plain or self.components.count > 1:
            return 0.0
        if self.insulated or not can_factorise(self.dofs, self.dim):
            return smallest_shift(self.K, self.M, self.unit)  # conjugate gradients will fail if that is too little
        if self.operator.form is None and self.matrix_free.large and not in_database(DEFAULT_PREFIX):
            if clearly_positive(self.poisson, self.matrix_free.load_vector(1.0), self.comm, self.unit):
                return 0.0
            self._inverses.forget_shared()
        return least_shift(self.K, self.M, self.unit, self.dim)

    def unshifted(self, values: Array) -> Array:
        """Subtract the shift from eigenvalues or slopes. A result that is only the shift's rounding becomes 0."""
        return np.where(abs(values - self.shift) <= NUMERICAL_ZERO * self.shift, 0.0, values - self.shift)

    def present_state(self) -> tuple[int, ...]:
        """Return checksums of the present mesh coordinates and of the operator's data, which determine K and M."""
        return nodes_checksum(self.V.mesh), *self.operator.checksums()

    def present_stiffness(self) -> PETSc.Mat:
        """Assemble a new K, with the same shift, for the present values of the operator's Constants."""
        if self.operator.diffusion is not None:
            mean_diffusion(self.operator.diffusion, self.quadrature)
            self._coefficients[-1].update()
        elif self.operator.diffusions:
            mean_diffusions(self.operator, self.quadrature)
        K = self.assembler.matrix(self._stiffness)
        K.axpy(1.0, scale(self.M.copy(), self.shift + self.dofs.spread(self.scaling.shifts)))
        return K

    @functools.cached_property
    def _mass_with_factor(self) -> tuple[fem.Function, fem.Form, la.MatrixCSR]:
        """A Function q at the points, the compiled form of M[q] for the present nodes, and a matrix to hold it."""
        factor = self.quadrature.function(0.0)
        form = compile_form(self._mass_form(factor * ufl.TrialFunction(self.V)))
        return factor, form, self.assembler.work_space(form)

    def weighted_mass(self, values: Array) -> PETSc.Mat:
        """Assemble M[q], the integrals of q times two basis functions, for q given at the points.

        For a system q is a matrix, whose entries come one after another.
        """
        return self.matrix_free.matrix(np.split(values, self.components.count**2))

    @property
    def padded_stiffness(self) -> PETSc.Mat:
        """K, with zeros stored wherever a `weighted_mass` has an entry, so that the two are added quickly."""
        if "padded K" not in self.cache:
            self.cache["padded K"] = padded = self.matrix_free.matrix([0.0] * self.components.count**2)
            padded.axpy(1.0, self.K, PETSc.Mat.Structure.DIFFERENT)
        return self.cache["padded K"]

    def poisson(self, exact: bool = False, options: Options | None = None, prefix: str = "") -> Poisson:
        """Return the shared inverse of K, or one for these options. `exact` asks for a factorisation, if they allow."""
        return self._inverses.poisson(exact, options, prefix)

    def factorised(self) -> Poisson:
        """Return an exact inverse of K, whatever PETSc's database asks for."""
        return self._inverses.factorised()

    def stiffness(self, rows: Array) -> Array:
        """Return K v for each row v."""
        return self.dofs.apply(self._for_products.mult, rows)

    @functools.cached_property
    def _for_products(self) -> PETSc.Mat | FluxForm:
        """K, in flux form if the rounding of a plain product would come near to the residual of a solution."""
        rounding = EPS * self.K.getDiagonal().norm() / (self.unit * self.quadrature.volume)
        return FluxForm(self.K, self.dofs) if _FLUX_FORM[0] < rounding < _FLUX_FORM[1] else self.K

    def mass(self, rows: Array) -> Array:
        """Return M v for each row v."""
        return self.dofs.apply(self.M.mult, rows)

    def l2_norms(self, rows: Array) -> Array:
        """Return the L2 norm sqrt(v' M v) of each row v."""
        return np.sqrt(abs(self.dofs.dots(rows, self.mass(rows))))

    @functools.cached_property
    def diagonals(self) -> tuple[Array, Array]:
        """This rank's parts of the diagonals of K and of M."""
        return self.K.getDiagonal().array.copy(), self.M.getDiagonal().array.copy()

    @functools.cached_property
    def contrast(self) -> float:
        """The ratio max K_ii / min K_ii."""
        least, greatest = extent(self.comm, self.diagonals[0])
        return float(greatest / least)

    @property
    def is_uneven(self) -> bool:
        """Whether the contrast is so high that a small residual may leave a large error at some nodes."""
        return self.contrast > _MOST_CONTRAST

    @property
    def root_volume(self) -> float:
        """The L2 norm of the constant 1."""
        return float(np.sqrt(self.components.count * self.rule.volume))

    def scaled_norm(self, u: fem.Function) -> float:
        """Return the L2 norm of a Function in the units of the vectors. Collective."""
        return float(np.hypot.reduce(self.quadrature.norms(u) / self.scaling.sizes))


_spaces: weakref.WeakValueDictionary[tuple[int, object], Space] = weakref.WeakValueDictionary()


def space_of(V: fem.FunctionSpace, operator: Operator) -> Space:
    """Return the `Space` of V and an operator. It is reused while anything holds it, unless their data have changed."""
    key = id(V), repr(operator.diffusion) if operator.is_plain else id(operator)
    space = _spaces.get(key)
    # The ranks collect their garbage at different times, so they must agree on whether it is still there.
    if anywhere(V.mesh.comm, space is None or space.state != space.present_state()) or space is None:
        space = _spaces[key] = Space(V, operator)
    return space
