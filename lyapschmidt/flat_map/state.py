"""A snapshot of the map for one set of values of its Constants and Functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..discrete.equation import Equation, Range
from ..discrete.expressions import Coefficient
from ..discrete.fields import interpolant
from ..discrete.poisson import Poisson
from ..discrete.rounding import AnyNonlinearity
from ..discrete.semilinear import SemilinearEquation
from ..discrete.space import Space
from ..discrete.weak_form import FormEquation, WeakForm
from ..formulas.pointwise import Nonlinearity
from ..support.arguments import RTOL
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import anywhere
from .flatness import Slopes
from .lift import Lift


@dataclass(frozen=True)
class State:
    """The map as its Constants and Functions stood at one moment."""

    space: Space
    f: AnyNonlinearity
    """f at the quadrature points, with the term that makes up for the space's shift."""
    slopes: Slopes
    lift: Lift
    u_range: Range | None
    K: PETSc.Mat | None = None
    """In a diagram, the stiffness matrix at another value of the parameter than the space's own."""
    unshifted: Nonlinearity | None = None
    """The user's own f, if the space has a shift."""
    form: WeakForm | None = None
    """The compiled form of F, if DOLFINx is to assemble the equation."""
    symmetric: bool = True
    """Whether the Jacobian is known to be symmetric."""
    mass: PETSc.Mat | None = None
    """The user's matrix on v_t."""

    @property
    def scalar_f(self) -> Nonlinearity:
        """f, for work that is done only where there is one unknown."""
        assert isinstance(self.f, Nonlinearity)
        return self.f

    def equation(self, source: Array, poisson: Poisson, rtol: float = RTOL) -> Equation:
        """Return F(u) = g on the free dofs, for the g with this load vector, on the map's back end."""
        shared: dict[str, Any] = {
            "space": self.space,
            "poisson": poisson,
            "slopes": self.slopes.working,
            "source": source,
            "load": source - self.lift.residual,
            "lift": self.lift.function,
            "stiff_lift": self.lift.stiff,
            "u_range": self.u_range,
            "K": self.K,
            "rtol": rtol,
            "symmetric": self.symmetric,
            "mass": self.mass,
        }
        if self.form is not None:
            return FormEquation(**shared, form=self.form, constants=self.form.constants())
        return SemilinearEquation(
            **shared,
            f=self.f,
            unshifted=self.unshifted,
            lift_spread=self.lift.spread,
            caveat=self.slopes.caveat,
            gap=self.slopes.gap,
        )

    def unknowns(self, u: Coefficient) -> Array:
        """Return v = u - lift on the free dofs, for the interpolant of u. Its own boundary values play no part."""
        dofs = self.space.dofs
        v = dofs.vector(interpolant(u, dofs), self.lift.function)
        if anywhere(dofs.comm, not np.isfinite(v).all()):
            raise InputError("u is not finite")
        return v
