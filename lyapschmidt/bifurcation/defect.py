"""The correction that makes a branch point perfect where only the mesh breaks it.

At such a point the reduced map has a small residual e, and its Jacobian differs by a small E from one with the right
null space. A branch that ends there is followed for r(t) - w (e + E (t - t0)), where the weight w is 1 at the point,
and gives way to that of any other such point. The weights are those of Shepard's interpolation, in the form of Franke
and Little.
"""

from typing import NamedTuple

import numpy as np

from ..support.arrays import TINY, Array, lengths

#: At this distance from a lone point, its weight is a half. That is far, since the mesh's error varies slowly.
_DECAY = 5.0
#: The step of a difference quotient, in the points' metric.
_STEP = 1e-7


class Anchor(NamedTuple):
    """A branch point, with the defect that the mesh has there."""

    y: Array
    metric: Array
    radius: float
    """Beyond this distance it has no weight."""
    residual: Array
    """The residual e of the reduced map at the point."""
    jacobian: Array
    """The error E in its Jacobian there."""


class Defect:
    """The part of the reduced map that is taken for the mesh's error. It is 0 until there is an anchor."""

    def __init__(self) -> None:
        self.anchors: list[Anchor] = []

    def _weights(self, y: Array) -> Array:
        """Return the weight of each anchor at each row of y, with the shape (anchors, rows)."""
        distances = np.array([lengths((y - anchor.y) * anchor.metric) for anchor in self.anchors]) + TINY**0.25
        radii = np.array([[anchor.radius] for anchor in self.anchors])
        weights = np.maximum(1 / distances - 1 / radii, 0.0) ** 2
        return weights / (weights.sum(axis=0) + 1 / _DECAY**2)

    def at(self, y: Array) -> tuple[Array | float, Array | float, Array | float]:
        """Return the defect at y = (t, p), its Jacobian in y, and the symmetric part of that which belongs to S."""
        if not self.anchors:
            return 0.0, 0.0, 0.0
        steps = _STEP / self.anchors[0].metric
        rows = np.vstack([y, y + np.diag(steps)])
        weights = self._weights(rows)
        linear = np.array([z.residual + (rows - z.y)[:, :-1] @ z.jacobian.T for z in self.anchors])
        values = (weights[:, :, None] * linear).sum(axis=0)
        in_s = np.tensordot(weights[:, 0], [anchor.jacobian for anchor in self.anchors], 1)
        return values[0], (values[1:] - values[0]).T / steps, in_s
