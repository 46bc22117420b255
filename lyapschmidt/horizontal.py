"""Moving horizontally: from any point to the fiber of g, at the same heights."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from .arrays import Array
from .decomposition import IDecomposition
from .discrete.equation import Equation
from .discrete.extended import EXACTLY, ExtendedDerivative, Newton
from .discrete.options import Options
from .discrete.spectrum import MULTIPLE
from .discrete.splitting import Splitting
from .errors import InputError, SlopeError
from .flat_map import FlatMap, State
from .functional import Functional, Source
from .parallel import numerics


@dataclass(frozen=True)
class FiberPoint:
    """A point of a fiber."""

    u: fem.Function = field(repr=False)
    heights: Array
    """Those of u."""
    image: Array
    """The heights of F(u). The point solves F(u) = g when they are the heights of g."""
    errors: Array = field(repr=False)
    """The H^-1 norm of P(g - F(u)): at the start, then after each step."""
    tangent: list[fem.Function] | None = field(default=None, repr=False)
    """The derivatives of u by each height. A `FiberWalker` fills this in."""
    jacobian: Array | None = field(default=None, repr=False)
    """The reduced Jacobian: the derivative of `image` by `heights`, which is symmetric. Likewise."""


@dataclass(frozen=True)
class _Setting:
    """F(u) = g as it stands now, with what it takes to move horizontally."""

    state: State
    equation: Equation
    splitting: Splitting
    newton: Newton

    def point(self, v: Array, errors: list[float]) -> FiberPoint:
        splitting, roots = self.splitting, np.sqrt(self.splitting.values)
        value = self.equation.residual(v[None])[0] + self.equation.load + self.state.lift_residual
        image = splitting.space.dofs.gram(value, splitting.phi)[0] / roots
        return FiberPoint(self.equation.function(v), splitting.heights(v[None])[0] * roots, image, np.array(errors))


class HorizontalSolver:
    """The paper's iteration u += P_X L_c(u)^-1 (g - F(u)), which converges from any start.

    Args:
        F: The map.
        split: A decomposition for an interval that holds every eigenvalue in `F.slopes`.
        c: The constant of L_c. It must not be one of `split.eigenvalues`, and the iterates do not depend on it.
        method: "inexact" solves each step only as well as it needs; "newton" solves each exactly.
        petsc_options: Those that begin with ksp_ go to the solver for L_c, the others to the preconditioner of K.
        petsc_options_prefix: The prefix under which PETSc reads them.
    """

    def __init__(
        self,
        F: FlatMap,
        split: IDecomposition,
        c: float = 0.0,
        *,
        method: str = "inexact",
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        if not isinstance(F, FlatMap) or not isinstance(split, IDecomposition):
            raise InputError("HorizontalSolver takes a FlatMap and then an IDecomposition")
        if method not in ("inexact", "newton"):
            raise InputError(f'method must be "inexact" or "newton", not {method!r}')
        if not math.isfinite(c) or np.any(abs(split.eigenvalues - c) <= MULTIPLE * split.eigenvalues):
            raise InputError(f"c = {c:.9g} makes L_c singular: it must be finite, and no eigenvalue of the interval")
        self.F, self.split, self._c, self._method = F, split, float(c), method
        self._options, self._prefix = dict(petsc_options or {}), petsc_options_prefix
        preconditioner = {name: value for name, value in self._options.items() if not name.startswith("ksp_")}
        with numerics():
            self._poisson = self._state().space.poisson(False, preconditioner, self._prefix)

    def solve(self, g: Any, u0: Any = 0.0) -> FiberPoint:
        """The point of g's fiber that has the heights of u0."""
        with numerics():
            setting = self._setting(g)
            return setting.point(*setting.newton.solve(setting.equation, setting.state.unknowns(u0)))

    def step(self, g: Any, u: Any) -> fem.Function:
        """The iterate after u: one full step, solved exactly."""
        with numerics():
            setting = self._setting(g)
            equation, v = setting.equation, setting.state.unknowns(u)[None]
            step = setting.newton.linear_solve(equation.slope_values(v)[0], equation.residual(v)[0], EXACTLY, True)
            return equation.function((v - step)[0])

    def apply(self, u: Any, z: Any) -> Functional:
        """L_c(u) z, for a z that vanishes on the boundary."""
        with numerics():
            setting = self._setting(0.0)
            state, dofs = setting.state, setting.state.space.dofs
            slopes = setting.equation.slope_values(state.unknowns(u)[None])[0]
            shell = ExtendedDerivative(setting.splitting, slopes, self._c).matrix()
            result = dofs.apply(shell.mult, self.split._function(z).x.array[dofs.owned][None])
            shell.destroy()
            return Functional(state.space, result[0])

    def _state(self) -> State:
        """The map as it is now, after checking that it is still flat for the decomposition."""
        state = self.F._state()
        self.split._check_current()
        if state.space is not self.split._space:
            raise InputError(
                "F and the IDecomposition must be made on the same function space, with the same diffusion"
            )
        (a, b), (below, above) = state.slopes.working, self.split._gap
        if not below < a <= b < above:
            raise SlopeError(
                f"the slopes [{a:.9g}, {b:.9g}] reach the eigenvalue {below if a <= below else above:.9g}, which the "
                "decomposition leaves out, so F is not flat for it. Make a new IDecomposition from F.slopes."
            )
        return state

    def _setting(self, g: Any) -> _Setting:
        state = self._state()
        source = g if isinstance(g, Source) else Source(g, state.space)
        equation = state.equation(source.moments(state.space), self._poisson)
        splitting = Splitting(state.space, self._poisson, self.split._modes, self.split._vertical, equation.slopes)
        newton = Newton(splitting, self._c, self._method == "newton", self._options, self._prefix)
        return _Setting(state, equation, splitting, newton)
