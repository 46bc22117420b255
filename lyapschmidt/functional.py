"""Elements of the range Y = H^-1, and the right-hand sides that become one."""

import numbers
from typing import Any

import numpy as np
import ufl

from .arrays import Array
from .discrete.fields import Field, describe, fingerprint
from .discrete.space import Space
from .errors import InputError
from .parallel import anywhere


class Functional:
    """An element of the range, such as F(u): its integrals against the basis functions that vanish on the boundary.

    Functionals can be added, subtracted and scaled, and can stand wherever g does.
    """

    __array_ufunc__ = None  # so that a NumPy number times a Functional is a Functional

    def __init__(self, space: Space, moments: Array) -> None:
        self._space, self._moments = space, moments

    def norm(self, kind: str = "H-1") -> float:
        """The norm in H^-1, sqrt(g' K^-1 g), or with "L2" the paper's H^0 norm, sqrt(g' M^-1 g)."""
        if kind not in ("H-1", "L2"):
            raise InputError(f'the norm must be "H-1" or "L2", not {kind!r}')
        measure = self._space.dual_l2_norms if kind == "L2" else self._space.poisson().dual_norms
        return float(measure(self._moments[None])[0])

    def __add__(self, other: Any) -> "Functional":
        return Functional(self._space, self._moments + Source(other, self._space).moments(self._space))

    def __sub__(self, other: Any) -> "Functional":
        return Functional(self._space, self._moments - Source(other, self._space).moments(self._space))

    def __mul__(self, factor: float) -> "Functional":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Functional(self._space, self._moments * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: float) -> "Functional":
        return self * (1 / divisor)

    def __neg__(self) -> "Functional":
        return self * -1.0

    def __repr__(self) -> str:
        return f"Functional on {self._space.dofs.size} unknowns"


class Source:
    """A right-hand side g in any of its forms: a number, a UFL expression or linear form, a Function, a Functional."""

    def __init__(self, g: Any, space: Space) -> None:
        self.given = g
        self.field = None if isinstance(g, Functional | ufl.Form) else Field(g, space.V.mesh, "g")
        if isinstance(g, Functional) and g._space.V != space.V:
            raise InputError("g is a value of F on another function space")
        if isinstance(g, ufl.Form) and [a.ufl_function_space() for a in g.arguments()] != [space.V]:
            raise InputError("as a UFL form, g must be linear in one test function of the problem's space")

    def moments(self, space: Space) -> Array:
        """The integrals of g, as it is now, against the free basis functions."""
        if self.field is not None:
            return space.quadrature.integrate(self.field.values(space.quadrature))
        moments = self.given._moments if isinstance(self.given, Functional) else space.assemble(self.given)
        if anywhere(space.comm, not np.isfinite(moments).all()):
            raise InputError("g is not finite")
        return moments

    def description(self) -> str:
        """g as text, for the record."""
        if self.field is None:
            return "a value of F" if isinstance(self.given, Functional) else str(self.given)
        return describe(self.field.expression)

    def checksums(self) -> tuple[int, ...]:
        """Checksums of the Constants and Functions in g."""
        return fingerprint(self.field and self.field.expression)
