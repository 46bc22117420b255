"""The curves of Hopf points in two parameters.

The scalar that vanishes is the sum of the two eigenvalues that oscillate. Their product is then the square of the
frequency. Both stay smooth where the two meet at 0 and become real, which is where the curve ends.
"""

import itertools

import numpy as np

from ..discrete.stability import spectrum_at
from ..nonlinear.reduced import Points
from ..records.diagram import HOPF
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.errors import ConvergenceError
from .arcs import INSIDE, Stratum
from .family import FiberFamily
from .loci import Critical, Locus

#: The step of the difference quotients, relative to the solution.
_STEP = 1e-5


class Oscillations(Locus):
    """A curve of Hopf points, at which `pairs` complex pairs of eigenvalues cross. Every call is collective."""

    def __init__(self, family: FiberFamily, stratum: Stratum, pairs: int) -> None:
        super().__init__(family, stratum, HOPF)
        self.multiplicity = pairs

    def _pair(self, place: Array, v: Array, frequency: float) -> tuple[float, float]:
        """Return the relative sum, and the product, of the two eigenvalues nearest to +-i times a frequency."""
        try:
            spectrum = spectrum_at(self.family.at(place)[0].equation, v)
        except ConvergenceError:
            return np.nan, np.nan
        across = self.stratum.across_the_orbit(spectrum.values)
        values, oscillates = spectrum.values[across], spectrum.oscillates[across]
        pairs = [(z, z.conjugate()) for z in values[oscillates]]
        pairs += itertools.combinations(values[~oscillates][: 2 * self.multiplicity][:: self.multiplicity], 2)
        misfits = [abs(a - 1j * frequency) + abs(b + 1j * frequency) for a, b in pairs]
        a, b = pairs[int(np.argmin(misfits))] if pairs else (np.nan, np.nan)
        return float(np.real(a + b) / (spectrum.unit + frequency)), float(np.real(a * b))

    def null(self, y: Array, point: Points, mode: Critical) -> tuple[Critical, Array]:
        square = self._pair(y[-2:], point.state[0, 0], mode.frequency)[1]
        return mode._replace(frequency=float(np.sqrt(np.fmax(square, 0.0)))), np.array([square])

    def conditions(self, y: Array, point: Points, mode: Critical) -> Array:
        return np.array(self._pair(y[-2:], point.state[0, 0], mode.frequency)[:1])

    def gradients_in_t(
        self, y: Array, point: Points, mode: Critical, size: float, beside: list[Points]
    ) -> Array | None:
        """Differentiate only in the directions in which the solutions move. Across those, r itself fixes the step."""
        basis, (v, *tangents) = self.stratum.frames(y[:-2])[INSIDE], point.state[0]
        if not len(basis):
            return np.zeros((1, len(tangents)))
        changes = np.array([there.r[0] - point.r[0] for there in beside])
        jacobian = basis @ np.column_stack([point.S[0] @ basis.T * size * _STEP, changes.T])
        _, weights, directions = np.linalg.svd(np.linalg.svd(jacobian)[2][-2:, :-2], full_matrices=False)
        directions = directions[weights > NUMERICAL_ZERO] @ basis
        points = [v, *(v + _STEP * size * directions @ np.array(tangents))]
        sums = np.array([self._pair(y[-2:], z, mode.frequency)[0] for z in points])
        return ((sums[1:] - sums[0]) / (_STEP * size) @ directions)[None]
