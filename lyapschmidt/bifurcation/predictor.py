"""A predictor of high order: the polynomial through the last points of a curve, with their points of the fiber.

The tangent predicts the next point to second order in the step, and says nothing of how the horizontal part of u moves
with the parameter. The polynomial usually leaves an error of 1e-6 or less in both, which one Newton step removes.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ..nonlinear.reduced import Points
from ..support.arrays import Array, lengths

#: The polynomial goes through at most this many points.
_MOST_POINTS = 7
#: Each of the chords between them must have at least this cosine with the direction that parametrises the polynomial.
_LEAST_COSINE = 0.5


def lagrange_weights(s: Array) -> Array:
    """Return the weights that give a polynomial's value at 0 from its values at the distinct places s."""
    is_other = ~np.eye(len(s), dtype=bool)
    return np.where(is_other, s / np.where(is_other, s - s[:, None], 1.0), 1.0).prod(axis=1)


class Predictor:
    """Holds the last points of the curve that is being followed."""

    def __init__(self) -> None:
        self._points: deque[tuple[Array, Points]] = deque(maxlen=_MOST_POINTS)
        """The pairs of y = (t, p) and the fiber's point there, the newest first."""

    def add(self, y: Array, point: Points | None) -> None:
        """Take in the next point of the curve."""
        if point is not None:
            self._points.appendleft((y, point))

    def clear(self) -> None:
        """Forget the points, which are large."""
        self._points.clear()

    def on_plane(self, y: Array, across: Array, metric: Array) -> tuple[Array, Points] | None:
        """Predict where the curve meets the hyperplane through y that is normal to `across` in the metric.

        Return that place and the fiber's point there, or None if fewer than three points lead towards the hyperplane.
        The degree is the one that changes the prediction least, so it stays low beside a corner.
        """
        normal = across * metric / lengths(across * metric)
        offsets = np.array([(known - y) * metric for known, _ in self._points]).reshape(-1, len(y))
        chords = offsets[:-1] - offsets[1:]
        count = 1 + int(np.cumprod(chords @ normal > _LEAST_COSINE * lengths(chords)).sum())
        if count < 3:
            return None
        weights = [lagrange_weights(offsets[:used] @ normal) for used in range(2, count + 1)]
        predictions = np.array([w @ offsets[: len(w)] for w in weights])
        best = 1 + int(np.argmin(lengths(np.diff(predictions, axis=0))))
        offset = predictions[best] - (predictions[best] @ normal) * normal  # rounding must not move it off the plane
        place = y + offset / metric
        return place, self._fiber_point(place[:-1], weights[best], weights[0])

    def _fiber_point(self, t: Array, weights: Array, linear_weights: Array) -> Points:
        """Extrapolate the fiber's point to t with the curve's own weights.

        Its tangents are extrapolated along a line, since a high degree would amplify their larger errors.
        """
        points = [point for _, point in self._points]
        state = np.empty_like(points[0].state)
        state[:, :1] = sum(w * point.state[:, :1] for w, point in zip(weights, points))
        state[:, 1:] = sum(w * point.state[:, 1:] for w, point in zip(linear_weights, points))
        return replace(points[0], t=t[None], state=state)
