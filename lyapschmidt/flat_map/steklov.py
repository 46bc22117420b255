"""The weight beta of the facets' points in M, chosen so that the slopes there and in the cells are of one size."""

from collections.abc import Sequence

import numpy as np

from ..discrete.facet_rule import WithFacets
from ..discrete.space import Space
from ..support.arrays import Array
from ..support.parallel import extent

#: The slopes in the cells count as at least this fraction of the eigenvalues' scale.
_LEAST_SLOPE = 0.1
#: As multiples of the volume: the least mass of the facets, the most that a falling flux calls for, and the most.
_LEAST, _FOR_FALLING, _MOST = 1 / 16, 1 / 4, 1e6


def facet_weight(space: Space, rule: WithFacets, slopes: Sequence[Array]) -> float:
    """Return beta, a power of 2. `slopes` has samples of df/du in the cells, and then of dq/du on each part.

    A larger beta lowers the slopes on the facets, and the eigenvalues with them. The upper slopes set the dimension of
    the fiber, so they are made equal. The lower ones matter less.
    """
    inside, outside = (
        np.nan_to_num(extent(space.comm, np.concatenate([z[np.isfinite(z)] for z in some])), posinf=0.0, neginf=0.0)
        for some in (slopes[:1], slopes[1:])
    )
    thickness = space.quadrature.volume / (rule.area or np.inf) or 1.0
    for_rising = outside[1] / max(inside[1], _LEAST_SLOPE * space.unit)
    for_falling = min(-outside[0] / max(abs(inside).max(), space.unit), _FOR_FALLING * thickness)
    return float(2 ** np.ceil(np.log2(np.clip(max(for_rising, for_falling), _LEAST * thickness, _MOST * thickness))))
