"""The discrete problem that stands for the PDE on one mesh. Its matrices are integrated exactly.

Its weight is r^n times a constant on each cell, and the rest of the true weight is a factor of f and g. Its stiffness
is nowhere below the true one. Step 1 of `docs/explanation/pde.md` has the reasons.
"""

import functools

import ufl

from ..discrete.fields import Field
from ..discrete.operator import AXES
from ..flat_map.functional import Source
from ..flat_map.map import FlatMap
from ..support.arrays import Values
from .boundary import Boundary
from .coefficients import Coefficients, on_cells
from .scope import source_term


class Model:
    """The PDE F(u) = g on a mesh of degree 1. Making one is collective, and may raise `TooCoarse` or `NotCovered`."""

    def __init__(self, F: FlatMap, g: Source) -> None:
        self.given = F
        space = F.state().space
        self.coefficients = coefficients = Coefficients(space)
        self.boundary = Boundary(F, g, coefficients.radial)
        operator, radial = space.operator, coefficients.radial
        weight, diffusion, ratio = operator.weight, operator.diffusion, ufl.as_ufl(1.0)
        if not coefficients.weight_is_flat:
            density = on_cells(space, coefficients.density, "weight")
            weight, ratio = radial.expression(space.V.mesh) * density, coefficients.rho / density
        if not coefficients.is_flat:
            diffusion = on_cells(space, coefficients.upper / coefficients.density[:, None, None], "diffusion")
        self.source = ratio * source_term(g, space)
        """The part of g inside the domain."""
        if not coefficients.is_flat or self.boundary.has_robin or radial.power:
            parts = F.expressions()
            F = FlatMap(
                F.V,
                lambda x, u: ratio * ufl.replace(parts["f"], {self.given.unknown: u}),
                u_range=F.u_range,
                boundary=parts.get("boundary"),
                diffusion=diffusion,
                bcs=F.boundary_values.conditions,
                operator=self.boundary.robin_form(),
                weight=weight,
                periodic=[AXES[axis] for axis in operator.periodic],
            ).with_higher_rule(radial.power)
        self.F = F.without_projection()
        self.space = self.F.state().space

    @functools.cached_property
    def source_at_points(self) -> Values:
        """The values of `source` at the quadrature points, or one number if it is constant. Collective."""
        return Field(self.source, self.space.V.mesh, "g").values(self.space.quadrature)
