"""The map at one moment."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..discrete.equation import Equation
from ..discrete.expressions import Coefficient
from ..discrete.fields import Field
from ..discrete.poisson import Poisson
from ..discrete.space import Space
from ..formulas.pointwise import Nonlinearity
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import anywhere
from .flatness import Slopes
from .lift import Lift


@dataclass(frozen=True)
class State:
    """The map as its Constants and Functions stood at one moment."""

    space: Space
    f: Nonlinearity
    slopes: Slopes
    lift: Lift
    u_range: tuple[float, float] | None
    K: PETSc.Mat | None = None
    unshifted: Nonlinearity | None = None

    def equation(self, source: Array, poisson: Poisson) -> Equation:
        """F(u) = g on the free dofs, for the g with these moments."""
        return Equation(
            space=self.space,
            poisson=poisson,
            f=self.f,
            slopes=self.slopes.working,
            source=source,
            load=source - self.lift.residual,
            lift=self.lift.function,
            lift_moments=self.lift.moments,
            lift_spread=self.lift.spread,
            doubt=self.slopes.doubt,
            gap=self.slopes.gap,
            u_range=self.u_range,
            K=self.K,
            unshifted=self.unshifted,
        )

    def unknowns(self, u: Coefficient) -> Array:
        """v = u - lift on the free dofs. u's own boundary values play no part."""
        dofs = self.space.dofs
        v = Field(u, self.space.V.mesh, "u").interpolate(dofs.blank()).x.array[dofs.owned]
        if anywhere(dofs.comm, not np.isfinite(v).all()):
            raise InputError("u is not finite")
        return v if self.lift.function is None else v - self.lift.function.x.array[dofs.owned]
