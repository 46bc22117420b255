"""One pass over the cells in C: its inputs, what is done with them, and running it."""

import ctypes
from collections.abc import Sequence

import numpy as np

from ..support.arrays import Array, Values
from .compiler import library
from .processor import vectors
from .source import Kind, Result, Shape, source
from .tracing import Trace, Traced, Untraceable

#: With more steps than this, the compiler would take longer than NumPy.
_MOST_STEPS = 8000
#: In doubles, for the widest vectors.
_ALIGNMENT = 8


def _addresses(rows: Array) -> Array:
    return rows.ctypes.data + rows.strides[0] * np.arange(len(rows), dtype=np.intp)


class Kernel:
    """Gives stand-ins for its inputs, and then runs what was done with them on each of some rows."""

    def __init__(self, rows: int) -> None:
        self._rows, self._trace = rows, Trace()
        self._kinds: list[Kind] = []
        self._addresses: list[Array] = []
        self._arrays: list[Array] = []
        """Keeps what the addresses point to."""
        self._fields: dict[int, Traced] = {}

    def _input(self, kind: Kind, table: Array, rows: Array | slice = slice(None)) -> Traced:
        if table.dtype != float or table.strides[-1] != table.itemsize:
            table = np.ascontiguousarray(table, dtype=float)
        self._kinds.append(kind)
        self._arrays.append(table)
        self._addresses.append(np.broadcast_to(_addresses(table)[rows], self._rows))
        return self._trace.record("input", len(self._kinds) - 1)

    def values(self, padded: Array) -> Values:
        """The point values of each row's vector."""
        return self._input(Kind.VECTOR, padded)

    def field(self, values: Array) -> Values:
        """Point values that all rows share."""
        if id(values) not in self._fields:
            self._arrays.append(values)
            self._fields[id(values)] = self._input(Kind.FIELD, values[None])
        return self._fields[id(values)]

    def lookup(self, table: Array, owners: Array) -> Values:
        """For each row, the point values in its owner's row of a table."""
        return self._input(Kind.FIELD, table, owners)

    def numbers(self, numbers: Array) -> Values:
        """One number for each row."""
        return self._input(Kind.NUMBER, numbers[:, None])

    def run(self, outputs: Sequence[Values], slots: Array, basis: Array, kind: Result, result: Array) -> None:
        """Fill each row of `result`, which is contiguous and zero.

        `slots` has the dofs of each cell, and `basis` the values of the basis functions at each of its points.
        """
        places, trace = tuple(map(self._trace.number, outputs)), self._trace
        if len(trace.steps) > _MOST_STEPS:
            raise Untraceable("too many steps")
        factors = result.shape[-1] if kind is Result.GRAMS else 0
        points, nodes = basis.shape
        shape = Shape(
            tuple(trace.steps), places, tuple(self._kinds), len(trace.constants), points, nodes, kind, factors
        )
        text, functions = source(shape)
        blocks = (len(self._kinds) + len(places)) * shape.cells * points
        room = np.zeros(blocks + len(trace.constants) * vectors().lanes + _ALIGNMENT)
        arrays = (
            np.ascontiguousarray(slots, dtype=np.int32),
            np.ascontiguousarray(basis),
            np.ascontiguousarray(np.column_stack([*self._addresses, _addresses(result)])),
            np.array(trace.constants, dtype=float),
            np.array(functions, dtype=np.uintp),
            room[-room.ctypes.data // room.itemsize % _ALIGNMENT :],
        )
        counts = map(ctypes.c_ssize_t, (len(slots), self._rows))
        library(text).run(*counts, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
