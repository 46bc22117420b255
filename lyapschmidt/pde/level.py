"""One level of refinement: its model, the enclosures of N over its cells, and its error constants."""

from dataclasses import replace

import numpy as np

from ..discrete.factorisation import can_factorise, why_no_factorisation
from ..discrete.semilinear import SemilinearEquation, semilinear
from ..flat_map.ranges import narrowed
from ..support.parallel import extent
from .cells import WholeCells
from .constant import constants_of, local_constants
from .distance import check_resolved
from .errors import Forces
from .level_sets import LevelSets, Pieces
from .model import Model
from .ranges import Range, barriers
from .scope import NotCovered

#: The slopes are widened to this relative half-width w, since the weighted norm of a residual is known as epsilon/w.
_LEAST_HALF_WIDTH = 1e-3
#: If the lower slope is below minus this many times the upper one, the range is narrowed by the maximum principle.
_STEEP = 4.0


class Level:
    """A model with its enclosures and its constants. Making one is collective, and may raise `TooCoarse`.

    Args:
        model: The discrete problem.
        regular: From `is_regular`.
        pieces: From `pieces_of`.
        rtol: The relative residual of a solution on the mesh.
    """

    def __init__(self, model: Model, regular: bool, pieces: Pieces, rtol: float) -> None:
        self.model = model
        self.space = space = model.space
        if not can_factorise(space.dofs, space.dim):
            raise NotCovered(
                f"The argument needs the stiffness matrix factorised, and {why_no_factorisation(space.comm)}."
            )
        self.cells = cells = WholeCells(model, _working_range(model))
        self.steepest = max(map(abs, cells.enclose_slopes())) + space.shift
        """L, which bounds |df/du| with the operator's shift and without it."""
        gap = cells.gap()
        check_resolved(float(extent(space.comm, local_constants(model, regular))[1]), self.steepest)
        constants = constants_of(model, regular)
        check_resolved(constants.tau, self.steepest)
        self.equation = self._equation(gap, rtol)
        """The model's equation. Its slopes, and its bound on the jumps of f, hold for all x in the domain."""
        self.forces = Forces(self.equation, model, cells, constants)
        self.range = Range(self.forces, model.boundary, LevelSets(model, pieces, constants.first - space.shift))

    def _equation(self, gap: float, rtol: float) -> SemilinearEquation:
        model, space, cells = self.model, self.space, self.cells
        a, b = np.nextafter(np.add(cells.slopes, space.shift), [-np.inf, np.inf])
        margin = max(_LEAST_HALF_WIDTH * max(abs(a), abs(b), space.unit) - (b - a) / 2, 0.0)
        # It is the error of plain samples by our rule that is enclosed, whatever rule a form has.
        load = space.matrix_free.load_vector(model.source_at_points)
        space.poisson(exact=True)
        equation = semilinear(model.F.state().equation(load + model.boundary.load_vector(), space.poisson(), rtol))
        if cells.f.u_range and cells.f.u_range != model.F.u_range:
            equation = narrowed(equation, cells.f.u_range)
        if equation.scalar_f.inner_range != equation.scalar_f.u_range:
            raise NotCovered("f has a kink at an end of u_range. Move that end a little.")
        return replace(equation, slopes=(float(a - margin), float(b + margin)), gap=max(gap, equation.gap), caveat=None)


def _working_range(model: Model) -> tuple[float, float] | None:
    """Return the range to cut f off at: `u_range`, narrowed to constant barriers if the lower slope is steep."""
    F, space = model.F, model.space
    a, b = F.state().slopes.reported
    reached = F.u_range
    if a <= -_STEEP * max(abs(b), space.unit):
        reached = barriers(WholeCells(model, F.u_range), model.boundary, space.comm)
    if np.isinf(a) and reached in (F.u_range, (-np.inf, np.inf)):
        raise NotCovered(
            "df/du has no lower bound, and no bound on the solutions could be derived from the equation. Set a u_range."
        )
    return reached if reached and np.isfinite(reached).any() else None
