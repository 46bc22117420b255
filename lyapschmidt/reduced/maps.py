"""What the algorithms on R^k see of a fiber."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, Self

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Rows:
    """A table whose fields are arrays with one row for each entry."""

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, which: Any) -> Self:
        return type(self)(*(column[which] for column in self._columns()))

    def __setitem__(self, which: Any, rows: Self) -> None:
        for column, values in zip(self._columns(), rows._columns()):
            column[which] = values

    def _columns(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """The tables, one after another."""
        return cls(*map(np.concatenate, zip(*(table._columns() for table in tables))))


@dataclass(frozen=True)
class Points(Rows):
    """Values of r, which is a gradient."""

    t: Array
    r: Array
    S: Array
    """The Jacobian of r, which is symmetric."""
    size: Array
    """The norm of the fiber's point, at least |t|. Steps are measured against it."""
    noise: Array
    """The error that rounding leaves in r."""
    state: Array
    """Whatever helps the map to evaluate itself nearby."""

    def bare(self) -> "Points":
        """The same without the state, which is large."""
        return replace(self, state=np.empty((len(self), 0)))


class ReducedMap(Protocol):
    """A map r on R^k with a symmetric Jacobian."""

    dim: int
    half_width: float
    """The eigenvalues of the Jacobian lie within twice this of zero."""

    def evaluate(self, t: Array, near: Points | None = None) -> Points:
        """r at each row of t, starting from the corresponding row of `near`."""
