"""The quadrature and discretisation errors of a computed point: steps 3 and 4 of `docs/explanation/pde.md`, joined."""

from typing import NamedTuple

import numpy as np

from ..certificate.inexactness import Inexactness
from ..certificate.margins import UNDERFLOW
from ..discrete.matrix_free import Block
from ..discrete.semilinear import SemilinearEquation
from ..fiber.walker import FiberWalker
from ..support.arrays import Array, Values
from ..support.parallel import extent
from .cells import WholeCells
from .constant import Constants
from .distance import Distance
from .model import Model


class Defects(NamedTuple):
    """Bounds that hold with exact integrals in the place of the quadrature, with an entry for each point."""

    error: Array
    """A bound on epsilon, the error in r."""
    star_norm: Array
    """A bound on the weighted norm |.|_* of the residual."""
    force: Array
    """A bound on the force that tau multiplies. With no shift and no boundary data it is the L2 norm of N(p)."""


class Forces:
    """Bounds on N along finite element functions, and on the error of its quadrature. Every call is collective."""

    def __init__(self, equation: SemilinearEquation, model: Model, cells: WholeCells, constants: Constants) -> None:
        self.equation, self.cells, self.tau = equation, cells, constants.tau
        self._space = space = model.space
        self.offset = model.F.state().lift.offset
        self.of_data = constants.of_data / constants.tau
        """The force that would cause as large an error as the boundary data do."""
        self._g = model.source_at_points
        spread = np.ptp([*extent(space.comm, cells.lift.ravel()), self.offset])
        self.of_lift = space.shift * spread * space.root_volume
        """A bound on the shift times |lift - offset| in L2."""
        self.rest_of_load = equation.load - space.matrix_free.load_vector(self._g)
        """The load vector without that of g, which counts as a part of N."""

    def of_points(self, v: Array) -> tuple[Array, Array]:
        """Bound, for each row, the quadrature's error in the residual and the force that tau multiplies, in L2."""
        space, cells = self._space, self.cells
        padded = space.dofs.padded(v)

        def squares(block: Block) -> Values:
            f, values = self.equation.f_on(block), block.values(padded)
            N = f.value(values) + (block.field(self._g) if np.ndim(self._g) else self._g)
            if space.shift:
                N = N - space.shift * (values if f.lift is None else values + f.lift - self.offset)
            return N**2

        quadrature = 2 * np.array([cells.nonlinearity(cells.lift + values) for values in cells.at_vertices(v)])
        quadrature += UNDERFLOW * max(1.0, np.ptp(self.equation.slopes), space.root_volume)
        force = np.sqrt(space.matrix_free.integrals(squares, len(v))) + quadrature + self.of_data
        if space.shift:
            force += space.shift * space.l2_norms(v) + self.of_lift
        return quadrature, force


class Errors:
    """Converts the errors that `Inexactness` measures on the mesh to errors for the PDE. Every call is collective."""

    def __init__(self, walker: FiberWalker, forces: Forces, steepest: float) -> None:
        self._forces = forces
        self.inexactness = Inexactness(walker)
        self.distance = Distance(forces.tau, steepest, self.inexactness)
        self._rest_of_load = self.inexactness.of_load(forces.rest_of_load)

    def of_points(self, v: Array, error: Array) -> Defects:
        """Return the defects of the rows of v, whose residuals on the mesh give the epsilon `error`."""
        quadrature, force = self._forces.of_points(v)
        star_norm = error / self.inexactness.band.half_width + self.distance.weight * quadrature
        return Defects(error + self.inexactness.kappa * quadrature, star_norm, force)

    def of_cones(self, v: Array, error: Array) -> Defects:
        """Return bounds on the defects of s v, divided by s, that hold for all s >= 1."""
        at_points, cells = self.of_points(v, error), self._forces.cells
        drift = np.array([cells.drift(values) for values in cells.at_vertices(v)]) + self._forces.of_lift
        error = at_points.error + self._rest_of_load + self.inexactness.kappa * drift
        star_norm = (
            at_points.star_norm + self._rest_of_load / self.inexactness.band.half_width + self.distance.weight * drift
        )
        return Defects(error, star_norm, at_points.force + drift)

    def for_pde(self, defects: Defects) -> Array:
        """Return the epsilon with which the exclusion tests hold for the solutions of the PDE."""
        return defects.error + self.inexactness.kappa * self.distance.residual(defects.force, defects.star_norm)
