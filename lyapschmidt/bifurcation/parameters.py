"""The parameters that a diagram varies: their Constants, their ranges, and the mesh that they may move."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..meshes.motion import Motion
from ..support.arrays import Array

#: Places that have nothing special, one to a row. What holds at both is taken to hold at all.
GENERIC = np.array([[0.381966, 0.709017], [0.763932, 0.276393]])


@dataclass(frozen=True)
class Parameters:
    """One or two scalar Constants. A *place* has a number from 0 to 1 for each, which runs over its range."""

    constants: Sequence[fem.Constant]
    names: Sequence[str]
    ends: Array
    """The first and the last value of each, with the shape (parameters, 2)."""
    motion: Motion | None
    """How their values move the nodes of the mesh, if they do."""

    def __len__(self) -> int:
        return len(self.constants)

    @property
    def present(self) -> Array:
        """The values that the Constants have now."""
        return np.array([float(constant.value) for constant in self.constants])

    def values(self, place: Array) -> Array:
        """Return the parameters' values at a place."""
        return (1 - place) * self.ends[:, 0] + place * self.ends[:, 1]

    def text(self, place: Array, digits: int = 5) -> str:
        """Return the values at a place as in "r = 1.5, eps = 0.2"."""
        return ", ".join(f"{name} = {value:.{digits}g}" for name, value in zip(self.names, self.values(place)))

    def _assign(self, values: Array) -> None:
        for constant, value in zip(self.constants, values):
            constant.value = value

    def set(self, values: Array) -> None:
        """Give the Constants some values, and move the mesh for them. Collective."""
        self._assign(values)
        if self.motion:
            self.motion.place(list(values))

    @contextmanager
    def at(self, values: Array, true_shape: bool = False) -> Iterator[None]:
        """Do as `set` does for the time of a block. Without `true_shape`, a moved mesh is known only by its cells."""
        before = self.present
        try:
            self._assign(values)
            with self.motion.at(list(values), true_shape) if self.motion else nullcontext():
                yield
        finally:
            self._assign(before)
