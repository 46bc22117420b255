"""Matrix-free assembly: loops over the quadrature points, by a compiled kernel on a large mesh and else by NumPy."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ..kernels.compiler import CompilerFailure
from ..kernels.kernel import Kernel
from ..kernels.source import Result
from ..kernels.tracing import Untraceable
from ..support.arrays import Array, Values
from ..support.compat import coordinate_assembler
from ..support.parallel import anywhere, total, warn_all
from .dofs import FreeDofs
from .facet_rule import Rule
from .quadrature import Points

#: With fewer quadrature points than this, compiling would take longer than all the loops of a solve.
WORTH_COMPILING = 150_000


class Block(Protocol):
    """Gives pointwise code its inputs at some quadrature points, for some of the rows.

    Under NumPy the inputs are arrays. For a kernel they are symbolic, and record the operations on them.
    """

    def values(self, padded: Array, /) -> Values:
        """Return the values at the points of each row's padded vector."""

    def field(self, values: Array, /) -> Values:
        """Return the block's part of an array of point values that is the same for all rows."""

    def lookup(self, table: Array, owners: Array, /) -> Values:
        """Return for each row i the block's part of the point values table[owners[i]]."""

    def numbers(self, numbers: Array, /) -> Values:
        """Return one number for each row, to be broadcast over the points."""


type Code = Callable[[Block], Values | list[Values]]
"""Pointwise code. For a system it returns a list: a value for each unknown, or for each entry of a matrix."""


def as_list(values: Values | list[Values]) -> list[Values]:
    """Return the result of pointwise code as a list, also if there is one unknown."""
    return values if isinstance(values, list) else [values]


def values_on(block: Block, padded: Array) -> Any:
    """Return the values at a block's points of vectors from `MatrixFree.padded`: in a system, a list by unknown."""
    return block.values(padded) if padded.ndim == 2 else [block.values(z) for z in padded.swapaxes(0, 1)]


@dataclass(frozen=True)
class _Arrays:
    """A `Block` of NumPy arrays, for slices of the rows and of a piece's cells with their points."""

    piece: Points
    start: int
    """The position of the piece's first point among all."""
    rows: slice
    cells: slice
    own_points: slice

    @property
    def points(self) -> slice:
        return slice(self.start + self.own_points.start, self.start + self.own_points.stop)

    def values(self, padded: Array) -> Array:
        return self.piece.values(padded[self.rows], self.cells)

    def field(self, values: Array) -> Array:
        return values[self.points]

    def lookup(self, table: Array, owners: Array) -> Array:
        return table[owners[self.rows], self.points]

    def numbers(self, numbers: Array) -> Array:
        return numbers[self.rows, None]


class MatrixFree:
    """Evaluates and integrates pointwise code, with no assembled matrix. Each call is collective.

    The code is a function that computes values q from a `Block`. It is run for `count` rows at once. Where it has
    several results, an array of point values holds them one after another.
    """

    def __init__(self, rule: Rule, dofs: FreeDofs) -> None:
        self._rule, self._dofs, self._unknowns = rule, dofs, dofs.components.count
        self.large = self.compiles = rule.size * self._unknowns >= WORTH_COMPILING

    def padded(self, rows: Array) -> Array:
        """Return the rows as padded vectors. For a system the shape is (rows, unknowns, nodes)."""
        padded = self._dofs.padded(rows)
        return padded if self._unknowns == 1 else np.take(padded, self._dofs.node_slots, axis=1, mode="clip")

    def load_vectors(self, pointwise: Code, count: int) -> Array:
        """Return the integrals of q times each free basis function, with shape (count, n)."""
        dofs, is_system = self._dofs, self._unknowns > 1
        sums = np.zeros((self._unknowns, count, dofs.node_slots.shape[1] if is_system else dofs.padded_size))
        done = self._compiled_for_each(lambda block: self._weighted(pointwise, block), Result.LOAD_VECTORS, sums)
        for block in self._blocks(count, done):
            for target, values in zip(sums, as_list(pointwise(block))):
                block.piece.accumulate(target[block.rows], values, block.cells, block.own_points)
        if not is_system:
            return dofs.folded(sums[0])
        padded = [np.bincount(dofs.node_slots.ravel(), z.ravel(), dofs.padded_size) for z in sums.swapaxes(0, 1)]
        return dofs.folded(np.array(padded, dtype=float).reshape(count, dofs.padded_size))

    def values(self, pointwise: Code, count: int, results: int = 1) -> Array:
        """Return so many results of the code at this rank's points, with shape (count, results times points)."""
        values = np.empty((count, results, len(self._rule.weights)))
        done = self._compiled_for_each(pointwise, Result.VALUES, values.swapaxes(0, 1))
        for block in self._blocks(count, done):
            for number, result in enumerate(as_list(pointwise(block))):
                values[block.rows, number, block.points] = result
        return values.reshape(count, results * len(self._rule.weights))

    def integrals(self, pointwise: Callable[[Block], Values], count: int) -> Array:
        """Return the integral of q over the domain, for each row."""
        sums = np.zeros(count)
        done = self._compiled(lambda block: self._weighted(pointwise, block), Result.SUMS, sums)
        for block in self._blocks(count, done):
            sums[block.rows] += pointwise(block) @ self._weights(block)
        return total(self._dofs.comm, sums)

    def grams(self, pointwise: Callable[[Block, list[Values]], Sequence[Values]], Z: Array, count: int) -> Array:
        """Return the weighted Gram matrices, the integrals of q z_i . z_j, with shape (m, count, k, k).

        Z holds k vectors z_i from `padded` for each of m rows. The pointwise code returns `count` weights q. Its second
        argument has, for each unknown, the Euclidean norm of (z_1, ..., z_k) at each point.
        """
        m, k = Z.shape[:2]
        parts = [Z] if Z.ndim == 3 else [Z[:, :, i] for i in range(self._unknowns)]
        grams = np.zeros((m, count, k, k))

        def traced(first: int, block: Block) -> list[Values]:
            order = [first, *(i for i in range(len(parts)) if i != first)]  # the first k inputs are the factors
            norms = {i: np.sqrt(sum(block.values(parts[i][:, j]) ** 2 for j in range(k))) for i in order}
            return [q * self._weights(block) for q in pointwise(block, [norms[i] for i in range(len(parts))])]

        compiled = [self._compiled(functools.partial(traced, i), Result.GRAMS, grams) for i in range(len(parts))]
        done = all(compiled)
        grams = (grams + np.tril(grams, -1).swapaxes(2, 3)) * done
        for block in self._blocks(m, done):
            values = [block.values(part) for part in parts]
            weights = pointwise(block, [np.sqrt(np.einsum("ijk,ijk->ik", z, z)) for z in values])
            for (index, weight), z in itertools.product(enumerate(weights), values):
                grams[block.rows, index] += (z * (weight * self._weights(block))[:, None]) @ z.swapaxes(1, 2)
        return total(self._dofs.comm, grams)

    def at_points(self, rows: Array) -> Array:
        """Return the values of each row's vector at this rank's points."""
        padded = self.padded(rows)
        return self.values(lambda block: values_on(block, padded), len(rows), self._unknowns)

    def load_vector(self, values: Values) -> Array:
        """Return the load vector of one scalar function, given by its values at the points or as a number."""
        field = np.broadcast_to(values, len(self._rule.weights))
        return self.load_vectors(lambda block: block.lookup(field[None], np.zeros(1, dtype=int)), 1)[0]

    def matrix(self, entries: Sequence[Values]) -> PETSc.Mat:
        """Assemble the integrals of z' A y for the basis functions, given the entries of A at the points."""
        local, m = [], self._unknowns
        for piece, start in self._pieces():
            products = (piece.basis[:, :, None] * piece.basis[:, None]).reshape(len(piece.basis), -1)
            for entry in entries:
                values = np.broadcast_to(entry, self._rule.weights.shape)[start : start + len(piece.weights)]
                local.append(((values * piece.weights).reshape(-1, len(products)) @ products).ravel())
        assert len(entries) == m * m
        return self._assemble(np.concatenate(local))

    @functools.cached_property
    def _assemble(self) -> Callable[[Array], PETSc.Mat]:
        """The function that adds up the entries of all the element matrices."""
        dofs, rows, columns = self._dofs, [], []
        at_nodes = dofs.numbers_at_nodes()  # PETSc ignores a negative index
        for piece in self._rule.pieces:
            for first, second in itertools.product(at_nodes[:, piece.slots], repeat=2):
                rows.append(np.repeat(first, first.shape[1], axis=1).ravel())
                columns.append(np.tile(second, second.shape[1]).ravel())
        A = PETSc.Mat().create(dofs.comm)
        A.setSizes((dofs.layout, dofs.layout))
        A.setType("aij")
        return coordinate_assembler(A, np.concatenate(rows), np.concatenate(columns))

    def _weights(self, block: Block) -> Values:
        return block.field(self._rule.weights)

    def _weighted(self, pointwise: Code, block: Block) -> list[Values]:
        return [values * self._weights(block) for values in as_list(pointwise(block))]

    def _pieces(self) -> list[tuple[Points, int]]:
        pieces = self._rule.pieces
        return list(zip(pieces, itertools.accumulate((len(piece.weights) for piece in pieces), initial=0)))

    def _blocks(self, count: int, cells_are_done: bool) -> Iterator[_Arrays]:
        """Yield the blocks that are left to NumPy. A kernel covers the cells, and not the few points on facets."""
        pieces = self._pieces()[cells_are_done:]
        return (_Arrays(piece, start, *block) for piece, start in pieces for block in piece.blocks(count))

    def _compiled_for_each(self, pointwise: Code, kind: Result, results: Array) -> bool:
        """Fill an array for each of the code's results, by a kernel for each."""

        def one(number: int, block: Block) -> list[Values]:
            return as_list(pointwise(block))[number : number + 1]

        done = [self._compiled(functools.partial(one, number), kind, z) for number, z in enumerate(results)]
        if any(done) and not all(done):
            results[:] = 0.0
        return all(done)

    def _compiled(self, outputs: Callable[[Block], Sequence[Values]], kind: Result, result: Array) -> bool:
        """Fill `result` by a compiled kernel, and say whether this rank could. If not, the caller uses NumPy."""
        if not self.compiles:
            return False
        done, failure = False, ""
        comm = self._dofs.comm
        try:
            kernel = Kernel(len(result))
            kernel.run(outputs(kernel), self._rule.pieces[0].slots, self._rule.pieces[0].basis, kind, result)
            done = True
        except Untraceable:
            pass
        except CompilerFailure as error:
            failure = str(error)
        if anywhere(comm, failure):
            self.compiles = False
            cause = max(comm.allgather(failure))
            warn_all(comm, f"f could not be compiled, so NumPy evaluates it, which is slower. The cause: {cause}")
        return done
