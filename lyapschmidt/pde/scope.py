"""Which problems the argument covers, and the two ways in which an attempt can fail."""

import numpy as np
import ufl

from ..accuracy.prolongation import fixes_other_nodes, given_facets
from ..discrete.boundary import Dirichlet
from ..discrete.expressions import Expression, as_expression
from ..discrete.space import Space
from ..flat_map.functional import Source
from ..flat_map.map import FlatMap
from ..meshes.facets import boundary_facets
from ..support.parallel import anywhere


class NotCovered(Exception):
    """The argument fails, and no finer mesh would help. The message is a whole sentence."""


class TooCoarse(Exception):
    """The argument fails on this mesh, and a finer one may help. The message completes "On that mesh, ..."."""


def _needs(what: str) -> NotCovered:
    return NotCovered(f"The argument needs {what}.")


def check_scope(F: FlatMap, g: Source) -> None:
    """Raise `NotCovered` unless the argument holds for this operator, domain and data. Collective."""
    space, domain = F.state().space, F.V.mesh
    operator = space.operator
    if not space.quadrature.affine:
        raise _needs("intervals, triangles or tetrahedra with straight sides, and this mesh has other cells")
    if domain.geometry.dim != space.dim:
        raise _needs("a flat domain, and this is a curve or a surface in a larger space")
    if isinstance(operator.form, ufl.Form):
        raise _needs("the operator as a diffusion, and not as a form")
    source_term(g, space)
    if fixes_other_nodes(F):
        raise _needs("Dirichlet conditions on whole facets of the boundary")
    if space.dim == 3 and F.V.ufl_element().degree == 1 and has_nodal_conditions(F) and not is_given_everywhere(F):
        raise NotCovered(
            "At degree 1 in 3D, a dirichletbc does not tell a free triangle between fixed nodes from a fixed one. "
            "Use degree 2, or a problem file."
        )


def fluxes(g: Source) -> list[ufl.classes.Integral]:
    """Return the boundary integrals among the terms of g."""
    terms = g.given.integrals() if isinstance(g.given, ufl.Form) else ()
    return [term for term in terms if term.integral_type() != "cell"]


def has_nodal_conditions(F: FlatMap) -> bool:
    """Say whether some condition is a `dirichletbc` of DOLFINx, which knows its nodes and not its facets."""
    return not all(isinstance(condition, Dirichlet) for condition in F.boundary_values.conditions or ())


def is_given_everywhere(F: FlatMap) -> bool:
    """Say whether the whole boundary has a Dirichlet condition. Collective."""
    return not anywhere(F.V.mesh.comm, len(np.setdiff1d(boundary_facets(F.V.mesh.topology), given_facets(F))))


def source_term(g: Source, space: Space) -> Expression:
    """Return the part of g inside the domain as an expression, or raise `NotCovered` if it is no formula."""
    if g.field is not None:
        return g.field.expression
    if not isinstance(g.given, ufl.Form):
        raise _needs("g as a formula, and a value of F is known only on the mesh")
    (test,) = g.given.arguments()
    terms = []
    for integral in g.given.integrals():
        inside = integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"
        nodes = ufl.corealg.traversal.unique_pre_traversal(integral.integrand())
        if any(map(_depends_on_mesh, nodes)) or not (inside or integral.integral_type() == "exterior_facet"):
            raise _needs("a form g whose terms are a formula times the test function, with dx on the whole domain")
        terms += [ufl.replace(integral.integrand(), {test: 1.0})] * inside
    weight = space.operator.weight  # which a form does not get by itself
    return as_expression(sum(terms) / (1.0 if weight is None else weight), space.V.mesh, "g")


def _depends_on_mesh(node: Expression) -> bool:
    """Say whether a node of a UFL expression is a derivative, or a geometric quantity such as a cell's size."""
    if isinstance(node, ufl.SpatialCoordinate | ufl.FacetNormal):
        return False
    return isinstance(node, ufl.classes.Derivative | ufl.classes.GeometricQuantity)
