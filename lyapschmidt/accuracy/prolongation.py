"""Prolongation of a problem to a finer mesh or a higher degree: Functions, expressions, tagged forms and conditions."""

from dataclasses import replace

import basix.ufl
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem, mesh

from ..discrete.boundary import AtDofs, Condition, Dirichlet, facets_with_a_condition, fixed_dofs, fixed_facets
from ..discrete.components import Components, degree_of
from ..discrete.equation import GOAL
from ..discrete.expressions import Expression, entries_of, is_lagrange
from ..discrete.fields import Field
from ..discrete.jit import compile_expression
from ..discrete.mass import inverse_mass
from ..discrete.mesh_integral import MeshIntegral
from ..discrete.operator import AXES, Added, Operator
from ..discrete.space import Space
from ..flat_map.functional import Source
from ..flat_map.map import FlatMap
from ..flat_map.terms import Terms
from ..meshes.background import geometry_element
from ..meshes.cells import lagrange, tabulate
from ..meshes.facets import facet_count
from ..meshes.refinement import Refinement
from ..meshes.transfer import nodal_variant
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.compat import interpolation_points
from ..support.errors import InputError
from ..support.parallel import anywhere, lasting


def given_facets(F: FlatMap, unknown: int = 0) -> Array:
    """Return this rank's facets that have a Dirichlet condition for an unknown. Collective."""
    conditions, space = F.boundary_values.conditions, F.state().space
    if conditions is None:
        return facets_with_a_condition(F.V.mesh, space.operator.weight, space.operator.periodic)
    if all(isinstance(condition, Dirichlet) for condition in conditions):
        return np.unique(
            np.concatenate([np.empty(0, np.int32), *(z.facets for z in conditions if z.unknown == unknown)])
        )
    return fixed_facets(space.V, space.dofs, unknown)  # DOLFINx's conditions know only their dofs


def fixes_other_nodes(F: FlatMap) -> bool:
    """Say whether u is given at a node that lies on none of the `given_facets`, such as one inside. Collective."""
    components, conditions = F.state().space.components, F.boundary_values.conditions or ()
    fixed = np.concatenate([np.empty(0, np.int32), *(fixed_dofs(components, z) for z in conditions)])
    on_facets = np.concatenate([components.on(given_facets(F, i), i) for i in range(components.count)])
    return anywhere(F.V.mesh.comm, len(np.setdiff1d(fixed, on_facets)))


def _element(element: ufl.AbstractFiniteElement, cell: basix.CellType, more: int) -> ufl.AbstractFiniteElement:
    """Return a nodal element like a Lagrange one or a mixture of those, with so many more degrees."""
    if element.is_mixed:
        return basix.ufl.mixed_element([_element(part, cell, more) for part in element.sub_elements])
    variant = basix.LagrangeVariant.unset if more else basix.LagrangeVariant(nodal_variant(element))
    options = {"shape": element.reference_value_shape or None, "discontinuous": element.discontinuous}
    return basix.ufl.element("P", cell, element.degree + more, variant, **options)


def _in_lagrange_space(u: fem.Function) -> fem.Function:
    """Return a Function of any element as a Lagrange Function. To values at quadrature points, one is fitted."""
    V, element = u.function_space, u.ufl_element()
    if element.is_mixed or is_lagrange(element):
        return u
    if not element.is_quadrature:
        W = fem.functionspace(V.mesh, ("DG", element.embedded_superdegree, u.ufl_shape))
        result = fem.Function(W)
        result.interpolate(compile_expression(u, interpolation_points(W), lasting(V.mesh.comm)))
        return result
    points, shape = element.custom_quadrature()[0], V.mesh.topology.cell_name()
    degree = int(len(points) >= lagrange(shape, 1).dim)
    W = fem.functionspace(V.mesh, ("DG", degree, u.ufl_shape))
    result, fit = fem.Function(W), np.linalg.pinv(tabulate(W.element.basix_element, points))
    result.x.array.reshape(-1, W.dofmap.bs)[W.dofmap.list] = fit @ u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
    return result


class Prolongation:
    """The space that takes the place of V, and the means to rebuild a problem on it. Every method is collective.

    A Function in an expression keeps its own degree, and so its values exactly.

    Args:
        V: The present space.
        refinement: The new mesh, or None to keep that of V.
        degree: The new degree. By default it is that of V.
    """

    def __init__(self, V: fem.FunctionSpace, refinement: Refinement | None, degree: int | None = None) -> None:
        self._coarse, self.refinement = V, refinement
        self.mesh = refinement.mesh if refinement else V.mesh
        more = 0 if degree is None else degree - degree_of(V)
        self.V = self._space(V, more)
        more_curved = geometry_element(self.mesh).degree - geometry_element(V.mesh).degree
        self._extra_degree = 2 * max(more, 0) + 2 * more_curved
        """By how much the degree of a form's quadrature rule must rise."""
        self._tags: dict[int, mesh.MeshTags] = {}
        self._terminals: dict[Expression, Expression] = {}

    def _space(self, V: fem.FunctionSpace, more: int = 0) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, _element(V.ufl_element(), self.mesh.basix_cell(), more))

    def _interpolated(self, element: FiniteElement, values: Array, into: FiniteElement) -> Array:
        if self.refinement:
            return self.refinement.values(element, values, into.points)
        return tabulate(element, into.points) @ values

    def function(self, u: fem.Function, target: fem.Function) -> fem.Function:
        """Interpolate a Lagrange Function into `target`, a Function on the new mesh, and return that."""
        V, W = u.function_space, target.function_space
        if V.ufl_element().is_mixed:
            old, new = Components(V), Components(W)
            for dofs, element, places, into in zip(old.cell_dofs, old.elements, new.cell_dofs, new.elements):
                target.x.array[places] = self._interpolated(element, u.x.array[dofs][..., None], into)[..., 0]
        else:
            values = u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
            values = self._interpolated(V.element.basix_element, values, W.element.basix_element)
            target.x.array.reshape(-1, W.dofmap.bs)[W.dofmap.list] = values
        target.x.scatter_forward()
        return target

    def _terminal(self, terminal: Expression) -> Expression:
        if isinstance(terminal, ufl.Argument):
            return ufl.Argument(self.V, terminal.number())
        if isinstance(terminal, fem.Function) and (self.refinement or terminal.ufl_element().is_quadrature):
            u = _in_lagrange_space(terminal)
            return self.function(u, fem.Function(self._space(u.function_space), name=terminal.name))
        if type(terminal) is ufl.Coefficient:  # a placeholder: for the unknown, or for an integral
            own = terminal.ufl_function_space()
            return ufl.Coefficient(self.V if own == self._coarse else self._space(own))
        if isinstance(terminal, MeshIntegral):
            return MeshIntegral(self.expression(terminal.integrand), self.V)
        if isinstance(terminal, fem.Constant) and self.refinement:
            return fem.Constant(self.mesh, np.array(terminal.value))
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            return type(terminal)(self.mesh.ufl_domain())
        return terminal

    def expression(self, expression: Expression, given: dict[Expression, Expression] | None = None) -> Expression:
        """Rebuild a UFL expression, with the replacements that are `given`. None stays None.

        A Constant or a Function has the same successor in every expression.
        """
        if expression is None:
            return None
        mapping = {}
        for terminal in ufl.corealg.traversal.traverse_unique_terminals(expression):
            if terminal not in self._terminals:
                self._terminals[terminal] = self._terminal(terminal)
            if self._terminals[terminal] is not terminal:
                mapping[terminal] = self._terminals[terminal]
        return ufl.replace(expression, mapping | (given or {}))

    def _labels(self, dim: int, entities: Array, labels: Array | int) -> Array:
        """Return, for each new cell or facet, the label of the coarse entity that it is part of, or 0."""
        topology = self._coarse.mesh.topology
        on_cells = dim == topology.dim
        coarse = np.zeros(len(self._coarse.dofmap.list) if on_cells else facet_count(topology), np.int32)
        coarse[entities] = labels
        if self.refinement is None:
            return coarse
        return self.refinement.cell_labels(coarse) if on_cells else self.refinement.facet_labels(coarse)

    def _meshtags(self, tags: mesh.MeshTags | None) -> mesh.MeshTags | None:
        if tags is None or self.refinement is None:
            return tags
        if not hasattr(tags, "indices") or tags.dim < self.mesh.topology.dim - 1:
            raise InputError("only a measure whose subdomain_data are tags of cells or facets can go to a finer mesh")
        if id(tags) not in self._tags:
            least = lasting(self.mesh.comm).allreduce(int(tags.values.min(initial=0)), min)
            labels = self._labels(tags.dim, tags.indices, tags.values - least + 1)
            tagged = np.flatnonzero(labels).astype(np.int32)
            self._tags[id(tags)] = mesh.meshtags(self.mesh, tags.dim, tagged, labels[tagged] + np.int32(least - 1))
        return self._tags[id(tags)]

    def _rule(self, metadata: dict[str, object]) -> dict[str, object]:
        """Return the options of a measure, with a rule that is as adequate for the new space as it was for the old."""
        degree = metadata.get("quadrature_degree")
        if not self._extra_degree:
            return metadata
        return {"quadrature_degree": degree + self._extra_degree} if isinstance(degree, int) else {}

    def form(self, form: ufl.Form) -> ufl.Form:
        """Rebuild a UFL form, with the tags of its measures."""
        return ufl.Form(
            [
                integral.reconstruct(
                    self.expression(integral.integrand()),
                    domain=self.mesh.ufl_domain(),
                    metadata=self._rule(integral.metadata()),
                    subdomain_data=self._meshtags(integral.subdomain_data()),
                )
                for integral in form.integrals()
            ]
        )

    def _dirichlet(self, facets: Array, value: Expression, unknown: int) -> Dirichlet:
        finer = np.flatnonzero(self._labels(self.mesh.topology.dim - 1, facets, 1))
        return Dirichlet(finer, Field(self.expression(value), self.mesh, "the boundary value"), unknown)

    def conditions(self, F: FlatMap) -> list[Condition] | None:
        """Rebuild the list of Dirichlet conditions of F, if it has one."""
        conditions, space = F.boundary_values.conditions, F.state().space
        if conditions is None:
            return None
        if all(isinstance(condition, Dirichlet) for condition in conditions):
            return [
                self._dirichlet(condition.facets, condition.value.expression, condition.unknown)
                for condition in conditions
            ]
        values = F.boundary_values.function(space)
        if not fixes_other_nodes(F):
            return [self._dirichlet(given_facets(F, i), value, i) for i, value in enumerate(entries_of(values))]
        # A new node is fixed if every function that meets the old conditions has the same value there.
        generic = space.dofs.function(1 + np.random.default_rng(0).random(space.dofs.local_size))
        fixed = abs(self.function(generic, fem.Function(self.V)).x.array) < NUMERICAL_ZERO * space.scaling.sizes.min()
        return [AtDofs(np.flatnonzero(fixed), self.function(values, fem.Function(self.V)).x.array[fixed])]

    def operator(self, operator: Operator) -> Operator:
        """Rebuild an operator, without its Dirichlet dofs."""
        form = None if operator.given_form is None else self.form(operator.given_form)
        form = Added(form) if isinstance(operator.form, Added) else form
        diffusion, weight, *diffusions = map(
            self.expression, (operator.diffusion, operator.weight, *operator.diffusions)
        )
        return Operator(diffusion, form, weight, operator.periodic, None, tuple(diffusions))

    def terms(self, terms: Terms) -> Terms:
        """Rebuild a map's further terms. Their `unknown` is the successor of the old one in every expression."""
        flux, residual, mass = (None if z is None else self.form(z) for z in (terms.flux, terms.residual, terms.mass))
        integrals = tuple((self.expression(number), self.form(form)) for number, form in terms.integrals)
        return replace(
            terms, unknown=self.expression(terms.unknown), flux=flux, residual=residual, mass=mass, integrals=integrals
        )

    def source(self, g: Source, space: Space) -> Expression | ufl.Form:
        """Rebuild the right-hand side g. `space` is the coarse one."""
        if isinstance(g.given, ufl.Form):
            return self.form(g.given)
        if g.expression is not None:
            return self.expression(g.expression)
        # A g that is known only by its load vector is taken to be the function of V with that load vector.
        load = g.load_vector(space) / space.dofs.spread(space.scaling.factors)
        return self.expression(space.dofs.function(inverse_mass(space, load[None], GOAL)[0]))

    def flat_map(self, F: FlatMap) -> FlatMap:
        """Rebuild the map F, with its operator, range and boundary conditions."""
        parts, operator = F.expressions(), self.operator(F.state().space.operator)
        return FlatMap(
            self.V,
            lambda x, u: self.expression(parts["f"]),
            F.stated_slopes,
            u_range=F.u_range,
            boundary=self.expression(parts.get("boundary")),
            diffusion=operator.diffusions or operator.diffusion,
            bcs=self.conditions(F),
            operator=operator.form,
            weight=operator.weight,
            periodic=[AXES[axis] for axis in operator.periodic],
            backend=F.backend,
            names=F.names,
            terms=self.terms(F.terms),
        )
