"""Multiple eigenvalues that no symmetry explains, such as 10 pi^2 on the unit square, and that a mesh splits.

Where df/du is a constant, the branch points are at the operator's eigenvalues. Two of those are one for the PDE if
their distance falls fast with the degree of the elements, twice in a row. A true distance, however small, stops
falling.
"""

import functools

import numpy as np

from ..accuracy.prolongation import Prolongation
from ..decomposition.eigenpairs import eigenpairs
from ..discrete.components import degree_of
from ..discrete.dofs import dofs_of
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.errors import ConvergenceError, InputError
from .events import Event
from .family import FiberFamily

#: Two eigenvalues are examined if they are within this relative distance on the mesh.
_NEAR = 0.08
#: Their distance must fall by this factor with each degree.
_FALL = 5.0
#: No space with more dofs than this is made.
_MOST_DOFS = 200_000


class Coincidences:
    """Tells whether two branch points on a curve of homogeneous states are one. Every call is collective."""

    def __init__(self, family: FiberFamily) -> None:
        self._family = family
        self._spectra = functools.cache(self._computed_spectra)

    def _computed_spectra(self, place: tuple[float, ...]) -> Array:
        """Return the operator's eigenvalues at a place, with a row for the present degree and for the next two."""
        F, parameters, count = self._family.problem.F, self._family.parameters, self._family.split.positions.stop
        with parameters.at(parameters.values(np.array(place))):
            higher = [Prolongation(F.V, None, degree_of(F.V) + more).flat_map(F) for more in (1, 2)]
            return np.array([eigenpairs(one, count)[0] for one in (F, *higher)])

    def __call__(self, first: Event, second: Event) -> bool:
        family, node = self._family, first.node
        if not family.problem.F.is_plain:
            return False
        V, (walker, _) = family.problem.F.V, family.at(place := family.place(node.y[-1]))
        values = np.concatenate([block.values for block in node.blocks])
        vectors = np.vstack([block.vectors for block in node.blocks])
        crossing = np.linalg.norm(vectors @ np.vstack([first.null, second.null]).T, axis=1) > 1 / 2
        own = values[crossing]
        size = dofs_of(V) * (1 + 2 / degree_of(V)) ** V.mesh.topology.dim
        if len(own) < 2 or np.ptp(own) > _NEAR or V.mesh.topology.dim == 1 or size > _MOST_DOFS:
            return False
        assert node.point is not None
        least, greatest = np.ravel(walker.equation.slope_range(walker.equation.linearise(node.point.state[:, 0])))
        if greatest - least > NUMERICAL_ZERO**0.5 * family.scale:
            return False
        lowest, highest = family.lower_modes + np.searchsorted(np.sort(values), [own.min(), own.max()])
        try:
            spectra = self._spectra(tuple(place if "operator" in family.problem.changing else 0 * place + 0.5))
        except (ConvergenceError, InputError):
            return False
        gaps = np.maximum(
            spectra[:, highest] - spectra[:, lowest] - 10 * NUMERICAL_ZERO * abs(spectra[:, highest]), 0.0
        )
        return bool((gaps[1:] <= gaps[:-1] / _FALL).all())
