"""The symmetries that the discrete equation has entry by entry, and that a certificate may therefore use.

A candidate is compared with everything that defines the equation: each entry of K and of the load, each quadrature
point with its weight and the basis functions there, and each coefficient of f. Nothing is sampled.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import sympy as sp

from ..discrete.semilinear import SemilinearEquation
from ..formulas.coupled import Coupled
from ..formulas.sampled import Sampled
from ..formulas.symbolic import Unknown
from ..support.arrays import Array
from ..support.parallel import anywhere, asked, extent, fetched, offset
from .group import Symmetry
from .nearest import GENERIC_DIRECTION
from .shape import shape_of

#: Two entries count as equal within this fraction of the largest in their cell, or in their row of the matrix.
SAME_ENTRY = 1e-12
#: A place and an image are matched if their coordinates in a generic direction differ by less than this fraction of
#: the domain's size.
_NEAR = 1e-9


def _matched(comm: MPI.Comm, keys: Array, wanted: Array) -> Array | None:
    """Return for each wanted key the global number of the nearest among all ranks' keys, if that is one to one."""
    lo, hi = extent(comm, keys)
    both = np.append(keys, wanted)
    numbers = np.append(offset(comm, len(keys)) + np.arange(len(keys)), -np.ones(len(wanted), dtype=int))
    # Each rank matches an interval of keys. Their ends avoid the centre, where a point of a symmetric mesh may lie.
    ranks = ((both - lo) / (np.sqrt(1.01) * (hi - lo) + _NEAR) * comm.size).astype(int).clip(0, comm.size - 1)

    def answer(all_keys: Array, all_numbers: Array) -> Array:
        order = np.argsort(all_keys, kind="stable")
        own, asking = order[all_numbers[order] >= 0], order[all_numbers[order] < 0]
        partners = np.full(len(all_keys), -1)
        if len(own) == len(asking) and (abs(all_keys[own] - all_keys[asking]) <= _NEAR).all():
            partners[asking] = all_numbers[own]
        return partners

    partners = asked(comm, ranks, [both, numbers], answer)[len(keys) :]
    return None if anywhere(comm, (partners < 0).any()) else partners


def _agree(comm: MPI.Comm, a: Array, b: Array, sizes: Array) -> bool:
    """Say whether two arrays are equal up to the rounding of numbers of these sizes."""
    return not anywhere(comm, (~(abs(a - b) <= SAME_ENTRY * sizes)).any())


def _same_rows(comm: MPI.Comm, columns: Array, entries: Array, sources: Array, renumbered: Array) -> bool:
    """Say whether a sparse matrix is the same with its rows taken from `sources` and its columns renumbered.

    Each row has the same number of places. An unused one has the column -1.
    """

    def ordered(columns: Array, entries: Array) -> Array:
        negligible = abs(entries) <= SAME_ENTRY / 2 * abs(entries).max(axis=1, keepdims=True, initial=0.0)
        columns = np.where(negligible, -1, columns)  # an entry that should be 0 may be stored in one row alone
        order = np.argsort(columns, axis=1, kind="stable")
        return np.array([np.take_along_axis(z, order, axis=1) for z in (columns, np.where(columns < 0, 0.0, entries))])

    own = ordered(renumbered, entries)
    other = ordered(fetched(comm, columns, sources), fetched(comm, entries, sources))
    largest = abs(own[1]).max(axis=1, keepdims=True, initial=0.0)
    return not anywhere(comm, (own[0] != other[0]).any() or (~(abs(own[1] - other[1]) <= SAME_ENTRY * largest)).any())


@dataclass(frozen=True)
class Permutation:
    """The map that takes a vector v to the one with the entries sign v[sources]."""

    comm: MPI.Comm
    sources: Array
    """Global numbers, one for each of this rank's free dofs."""
    sign: float

    def __call__(self, v: Array) -> Array:
        return self.sign * fetched(self.comm, v, self.sources)

    def after(self, other: "Permutation") -> "Permutation":
        """Return the map that applies the other one first."""
        return Permutation(self.comm, fetched(self.comm, other.sources, self.sources), self.sign * other.sign)


class _Tables:
    """The numbers that define a semilinear equation, in rows that belong to dofs and to quadrature points."""

    def __init__(self, equation: SemilinearEquation) -> None:
        space, f = equation.space, equation.f
        self._comm, self._load = space.comm, equation.load
        gdim, rule = space.V.mesh.geometry.dim, space.quadrature
        self.shape = shape_of(space)
        self._nodes = space.dofs.coordinates()[:, :gdim]
        self._unknowns = np.broadcast_to(space.dofs.spread(np.arange(space.components.count)), len(self._nodes))
        self._points = np.column_stack([rule.coordinate(axis) for axis in range(gdim)])

        starts, columns, entries = space.K.getValuesCSR()
        counts = np.diff(starts)
        used = np.arange(space.comm.allreduce(int(counts.max(initial=0)), MPI.MAX)) < counts[:, None]
        self._columns, self._entries = np.full(used.shape, -1), np.zeros(used.shape)
        self._columns[used], self._entries[used] = columns, entries
        self._nearby_loads = abs(fetched(space.comm, self._load, self._columns.ravel().clip(0))).reshape(used.shape)
        self._nearby_loads = self._nearby_loads.max(axis=1, where=used, initial=0.0)
        self._per_cell = len(rule.points)
        numbers = np.hstack(list(space.dofs.numbers_at_nodes()[:, rule.slots]))
        self._cell_dofs = np.repeat(numbers, len(rule.points), axis=0)
        self._basis = np.tile(rule.basis, (rule.cells, space.components.count))

        self._fields = np.column_stack([rule.weights, *(field for one in f.formulas for field in one.varying)])
        self._lifts = np.column_stack([np.broadcast_to(z, len(rule.weights)) for z in f.lifts])
        ranges = filter(None, [f.u_range, f.cut_off if isinstance(f, Coupled) else None])
        is_centred = all(np.array_equal(lo, -hi) for lo, hi in ranges)
        self.is_odd = is_centred and all(map(_is_odd, f.formulas[: space.components.count]))
        """Whether f, with its cut-off, changes its sign with the unknowns at this rank's points."""

    def _in_cell(self, values: Array) -> Array:
        """Return, for each point and column, the largest size in the point's cell."""
        return np.repeat(abs(values).reshape(-1, self._per_cell, values.shape[1]).max(axis=1), self._per_cell, axis=0)

    def _keys(self, x: Array) -> Array:
        return x @ GENERIC_DIRECTION[: x.shape[1]] / self.shape.radius

    def permutation(self, symmetry: Symmetry) -> Permutation | None:
        """Return how a candidate permutes the dofs, or None unless it leaves all the tables as they are."""
        comm, centre, sign = self._comm, self.shape.centre, symmetry.sign
        apart = 4 * self._unknowns  # farther than any two places
        nodes, points = (x - centre for x in (self._nodes, self._points))
        of_dofs = _matched(comm, self._keys(nodes) + apart, self._keys(nodes @ symmetry.Q.T) + apart)
        of_points = None if of_dofs is None else _matched(comm, self._keys(points), self._keys(points @ symmetry.Q.T))
        if of_dofs is None or of_points is None:
            return None

        def renumbered(columns: Array) -> Array:
            return np.where(columns < 0, -1, fetched(comm, of_dofs, columns.ravel().clip(0)).reshape(columns.shape))

        same = (
            _agree(comm, self._load, sign * fetched(comm, self._load, of_dofs), self._nearby_loads)
            and _agree(comm, self._fields, fetched(comm, self._fields, of_points), self._in_cell(self._fields))
            and _agree(comm, self._lifts, sign * fetched(comm, self._lifts, of_points), self._in_cell(self._lifts))
            and _same_rows(comm, self._columns, self._entries, of_dofs, renumbered(self._columns))
            and _same_rows(comm, self._cell_dofs, self._basis, of_points, renumbered(self._cell_dofs))
        )
        return Permutation(comm, of_dofs, sign) if same else None


def _is_odd(formula: Sampled) -> bool:
    """Say whether a formula can be seen to change its sign with the unknowns. A coefficient may be 0."""
    zeros = {
        part: sp.S.Zero
        for part, field in zip(formula.program.inputs, formula.fields)
        if field is not None and not np.ndim(field) and field == 0
    }
    expr = formula.program.expr.xreplace(zeros)
    return bool(sp.expand_mul(expr + expr.xreplace({u: -u for u in expr.atoms(Unknown)})) == 0)


def permutations_of(equation: SemilinearEquation, signs: bool = True, each_tested: bool = True) -> list[Permutation]:
    """Return the reflections and rotations of the discrete equation, with or without u -> -u, but not the identity.

    A flux that is nonlinear in u leaves none. Collective.

    Args:
        equation: The equation.
        signs: Whether u -> -u may be used.
        each_tested: Whether a product of two symmetries is compared with the tables too. Otherwise it may miss them by
            a few times `SAME_ENTRY`, which does no harm outside a certificate.
    """
    space = equation.space
    if space.rule is not space.quadrature:
        return []
    tables = _Tables(equation)
    is_odd = signs and not anywhere(space.comm, not tables.is_odd)
    candidates = [Symmetry(Q, 0 * Q[0], sign) for Q in tables.shape.symmetries for sign in (1.0, -1.0)[: 1 + is_odd]]
    products = _products(candidates)
    found, refuted = dict[int, Permutation](), list[int]()
    for number in range(1, len(candidates)):
        known = list(found)
        factors = np.argwhere(products[np.ix_(known, known)] == number)
        if len(factors) and not each_tested:
            found[number] = found[known[factors[0, 1]]].after(found[known[factors[0, 0]]])
        elif number in products[np.ix_(known, refuted)] or not (permutation := tables.permutation(candidates[number])):
            refuted.append(number)
        else:
            found[number] = permutation
    group = [0, *found]
    # Rounding may have told against one element alone.
    return list(found.values()) if np.isin(products[np.ix_(group, group)], group).all() else []


def _products(symmetries: list[Symmetry]) -> Array:
    """Return for each two symmetries the position of their product in the list, or -1."""
    Q, signs = np.array([one.Q for one in symmetries]), np.array([one.sign for one in symmetries])
    rows = []
    for one in symmetries:
        same = (abs((one.Q @ Q)[:, None] - Q).max(axis=(2, 3)) < _NEAR) & (one.sign * signs[:, None] == signs)
        rows.append(np.where(same.any(axis=1), same.argmax(axis=1), -1))
    return np.array(rows)
