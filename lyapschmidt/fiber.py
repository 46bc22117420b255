"""Moving along the fiber of g, where all the solutions of F(u) = g lie."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError
from .functional import Functional, Source
from .horizontal import FiberPoint, HorizontalSolver
from .parallel import numerics
from .reduced import line
from .reduced.scales import find_scales
from .reduction.fine import Fiber
from .reduction.model import Model


class FiberWalker:
    """The fiber of g as a function of the heights.

    Args:
        solver: The corrector.
        g: A number, a UFL expression, a Function, or a value F(u0).
    """

    def __init__(self, solver: HorizontalSolver, g: Any = 0.0) -> None:
        if not isinstance(solver, HorizontalSolver):
            raise InputError(f"FiberWalker takes a HorizontalSolver first, not {type(solver).__name__}")
        self.solver = solver
        self._source = Source(g, solver.split._space)

    @property
    def target(self) -> Array:
        """The heights of g. A point of the fiber is a solution when its image has them."""
        split = self.solver.split
        return split.heights(Functional(split._space, self._source.moments(split._space)))

    def at(self, heights: Any) -> FiberPoint:
        """The fiber's point at these heights, with its image, tangent and reduced Jacobian."""
        return self.trace([heights])[0]

    def trace(self, path: Iterable[Any]) -> list[FiberPoint]:
        """The points along a path of heights. Each is predicted from the last one's tangent, then corrected."""
        points = []
        with numerics():
            setting = self.solver._setting(self._source)
            splitting, roots = setting.splitting, np.sqrt(setting.splitting.values)
            fiber, dofs = Fiber(setting.equation, splitting), splitting.space.dofs
            last, v, Z = np.zeros(fiber.dim), np.zeros(dofs.local_size), splitting.phi
            for heights in path:
                t = self._checked(heights) / roots
                v, errors = setting.newton.solve(
                    setting.equation, splitting.at_heights((v + (t - last) @ Z)[None], t)[0]
                )
                last, S = t, np.zeros((0, 0))
                if fiber.dim:
                    tangents = fiber.tangents(v[None], Z[None], np.zeros_like)
                    Z, S = tangents.vectors[0], dofs.gram(tangents.vectors[0], tangents.residuals[0])
                tangent = [dofs.function(z, name="tangent") for z in Z / roots[:, None]]
                jacobian = (S + S.T) / 2 / np.outer(roots, roots)
                points.append(replace(setting.point(v, errors), tangent=tangent, jacobian=jacobian))
        return points

    def thresholds(self) -> Array:
        """On a one-dimensional fiber, the heights of g at which the number of solutions changes, in increasing order.

        They are the turning values of the image. In the Ambrosetti-Prodi case there is one, with no solution above it.
        """
        if self.solver.split.dim != 1:
            raise InputError(f"thresholds need a fiber of dimension 1, and this one has {self.solver.split.dim}")
        with numerics():
            setting = self.solver._setting(self._source)
            equation, splitting = setting.equation, setting.splitting
            model = Model(equation, splitting)
            scales = splitting.space.comm.bcast(find_scales(model, np.sqrt(splitting.space.quadrature.volume)))
            model.enrich(np.outer([-1, 1], [scales.inner, scales.outer]).reshape(-1, 1))
            fiber = Fiber(equation, splitting, model)
            turns = line.turning_points(fiber, line.scan(fiber, scales, everywhere=True)).t[:, 0]
        return np.sort([point.image[0] for point in self.trace(turns * np.sqrt(splitting.values[0]))])

    def _checked(self, heights: Any) -> Array:
        dim = self.solver.split.dim
        try:
            values = np.atleast_1d(np.asarray(heights, dtype=float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.shape != (dim,) or not np.isfinite(values).all():
            raise InputError(f"the fiber has dimension {dim}, so heights must be {dim} finite numbers, not {heights!r}")
        return values
