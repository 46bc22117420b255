"""Random starts on the coarse model, each scaled until the equation holds along its own direction."""

from collections.abc import Iterator

import numpy as np

from ..support.arrays import Array
from . import deflation
from .descent import descend
from .landscape import Landscape
from .trails import with_mixtures

#: A start mixes up to this many of the low modes, and this many more for each unit of the highest Morse index met.
_MODES, _MODES_PER_INDEX = 5, 2
#: The shares of the starts that are bumps in the place of modes, that leave a known solution, and that are deflated.
_BUMPS, _FROM_KNOWN, _DEFLATED = 0.35, 0.4, 0.5
#: The most bumps in a start, and the share of such starts in which each bump draws its own sign.
_MOST_BUMPS, _OWN_SIGNS = 3, 0.5
#: The share that go down the energy, in the place of Newton's method.
_DESCENDING = 0.12
#: A bump decays as under a reaction of up to this many times the scale of the eigenvalues.
_SHARPEST = 300.0
#: A ray is searched at these multiples of the size of its base, until it leaves `u_range` by this share.
_MULTIPLES, _FAR_OUT = np.geomspace(0.1, 3e3, 36), 0.2
_STEPS, _REACH = 25, 0.4


class Scatter:
    """Seeded, and with no regard to how wide `u_range` is."""

    def __init__(self, landscape: Landscape, modes: Array) -> None:
        self._landscape, self._model, self._modes = landscape, landscape.model, modes
        self._rng = np.random.default_rng(0)

    def _direction(self, highest_index: int) -> Array:
        model, rng = self._model, self._rng
        if rng.random() < _BUMPS:
            smooth, sources = model.inverse(-model.unit * _SHARPEST ** rng.random()), np.zeros(model.size)
            places = rng.integers(model.size, size=rng.integers(_MOST_BUMPS) + 1)
            sources[places] = rng.choice([-1, 1], len(places)) if rng.random() < _OWN_SIGNS else rng.choice([-1, 1])
            return smooth(model.mass(smooth(sources)))
        modes = self._modes[: _MODES + _MODES_PER_INDEX * highest_index]
        modes = modes[rng.permutation(len(modes))[: round(len(modes) ** rng.random())]]
        return rng.standard_normal(len(modes)) @ modes

    def _on_ray(self, base: Array, direction: Array, nearest: bool = False) -> tuple[Array, bool]:
        """A point of the ray, and whether the equation holds along it there."""
        model, forces, points = self._model, [], []
        direction = direction * max(model.scale, model.largest(base)) / model.largest(direction)
        for multiple in _MULTIPLES:
            points.append(base + multiple * direction)
            forces.append(direction @ model.residual(points[-1]))
            if model.excess(points[-1]) > _FAR_OUT:
                break
        model.work += model.cost
        if len(changes := np.flatnonzero(np.diff(np.sign(forces)))):
            first = changes[0] if nearest else self._rng.choice(changes)
            return (points[first] + points[first + 1]) / 2, True
        return points[self._rng.integers(min(len(points), len(_MULTIPLES) // 2))], False

    def _highest_index(self) -> int:
        return max((peak.morse_index for peak in self._landscape.peaks if not peak.excess), default=0)

    def along_the_modes(self) -> Iterator[None]:
        """From each mode, both ways, up to a little beyond the highest Morse index that has been met."""
        model = self._model
        values = np.array([z @ model.stiffness(z) / model.norm(z) ** 2 for z in self._modes])
        for number, direction in with_mixtures(values, self._modes):
            for sign in (1, -1) if number <= self._highest_index() + 1 else ():
                start, balanced = self._on_ray(np.zeros(model.size), sign * direction, nearest=True)
                if balanced:
                    deflation.run(self._landscape, start, _STEPS, _REACH, deflated=False)
                    yield

    def run(self) -> None:
        """One more start."""
        rng, known = self._rng, [peak for peak in self._landscape.peaks if not peak.excess]
        base = known[rng.integers(len(known))].c if known and rng.random() < _FROM_KNOWN else np.zeros(self._model.size)
        start, _ = self._on_ray(base, self._direction(self._highest_index()))
        if rng.random() < _DESCENDING:
            descend(self._landscape, start)
        else:
            deflation.run(self._landscape, start, _STEPS, _REACH, rng.random() < _DEFLATED)
