"""Fronts and spikes that are narrower than the cells. A mesh pins them at any node, and their copies are countless."""

import numpy as np

from ..nonlinear.roots import Root
from ..search.fiber_search import FiberSearch
from ..search.solution_set import MOST_COPIES
from ..support.errors import ConvergenceError, InputError
from ..support.parallel import extent
from .estimator import Estimator

#: Each time that _EVERY more solutions have been found, the last _LOOKED_AT of them are examined.
_EVERY, _LOOKED_AT = 50, 10
#: A front has a width of sqrt(D / |df/du|). It is below two cells where |df/du| M_ii / K_ii is above about this.
_NARROW = 1 / 12
#: Copies of one front agree in their norms to this fraction.
_SAME_NORM = 0.01

PINNED = (
    "most of the solutions that it found were fronts or spikes too narrow for the cells, which the mesh holds in "
    "place wherever they are put"
)


def _is_pinned(search: FiberSearch, estimator: Estimator, root: Root) -> bool:
    """Say whether a solution has a narrow layer between stable states, is in doubt, and has several copies."""
    equation, space, (stiffness, mass) = estimator.walker.equation, estimator.space, estimator.space.diagonals
    damping = space.shift - equation.slope_range(equation.linearise(root.v[None]))[0][0]
    narrow = damping * extent(space.comm, mass / stiffness)[1] > _NARROW
    alike = [other for other in search.solutions if abs(other.size - root.size) <= _SAME_NORM * root.size]
    copies = sum(other.morse_index == root.morse_index for other in alike)
    return bool(narrow and copies > MOST_COPIES and estimator.of(root).doubt)


def finds_pinned_copies(search: FiberSearch, estimator: Estimator) -> bool:
    """Say whether the search has lately found little else. Collective, and cheap except at every fiftieth solution."""
    count = len(search.solutions)
    if not count or count % _EVERY:
        return False
    try:
        return bool(np.mean([_is_pinned(search, estimator, root) for root in search.solutions[-_LOOKED_AT:]]) > 1 / 2)
    except (InputError, ConvergenceError):  # the assessment will say why there are no estimates
        return False
