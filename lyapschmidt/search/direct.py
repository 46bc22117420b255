"""Search a coarse model of the whole equation, and settle each find on the mesh. The cost does not go by k."""

from functools import partial

import numpy as np

from ..fiber.walker import FiberWalker
from ..horizontal.settling import Settled
from ..support.arrays import Array, lengths
from ..support.progress import Monitor
from ..support.signals import stoppable_on_root
from ..symmetry.images import images_on
from .degree import degree
from .singular import balances
from .zeros import DEGENERATE_BLUR, MOST_DEGENERATE, Zero, degenerate_blur, regular_blur

#: Newton's steps on the mesh and their reach: from the model's solutions, and from a user's guess.
FROM_MODEL, FROM_GUESS = (25, 0.3), (100, 1.0)
#: On a coarser basis, a solution that leaves `u_range` by less than this share of its size may lie within on the mesh.
_NEARLY_INSIDE = 0.1
#: Of those farther out, this many are settled, for the result to mention.
_MOST_OUTSIDE = 4
#: Degenerate solutions whose sizes agree to this share stand for one continuum. No more than so many are kept in all.
_ALIKE, _MOST_DEGENERATE_IN_ALL = 0.01, 60
#: This many times the scale is far out, where rounding can swallow g and make anything look like a degenerate solution.
_FAR_OUT = 1e5


def as_zero(walker: FiberWalker, settled: Settled) -> Zero | None:
    """The solution as the search holds it, or None if it may be only rounding."""
    equation, space, v = walker.equation, walker.split.space, settled.v
    size, scale = float(space.l2_norms(v[None])[0]), equation.l2_scale
    blur = regular_blur(settled.error, size, scale)
    if settled.degenerate:
        if size > _FAR_OUT * scale or not balances(equation, v, DEGENERATE_BLUR):
            return None
        blur = degenerate_blur(size, scale)
    t = walker.split.coordinates(v[None])[0]
    return Zero(t, v, None, size, settled.residual, settled.morse_index, settled.degenerate, blur, settled.error)


class DirectSearch:
    """Adds solutions to a list, of Morse index up to `max_index` and some more."""

    def __init__(self, walker: FiberWalker, monitor: Monitor, found: list[Zero], max_index: float) -> None:
        self._walker, self._monitor, self._found, self._max_index = walker, monitor, found, max_index
        self._space = walker.split.space
        self.degree = degree(walker)
        self.ending = ""
        """Why it stopped."""
        self.unsettled = 0
        """The model's solutions in `u_range` from which Newton's method reached none on the mesh."""

    def run(self, effort: float, hints: Array) -> None:
        """Search with this effort. `hints` are vectors near which to look first."""
        from .explorer import Explorer  # SciPy is slow to import

        walker, equation = self._walker, self._walker.equation
        for hint in hints:
            self._add(walker.settle(hint, *FROM_GUESS))
            self._monitor("searching")
        model = walker.coarse_model()
        modes = model.from_mesh(walker.split.modes.vectors)
        explorer = Explorer(model, modes, *images_on(model.x, walker), self.degree, self._max_index, effort)
        known = np.array([zero.v for zero in self._found]).reshape(-1, self._space.dofs.local_size)
        peaks = explorer.solutions(model.from_mesh(known), equation.zero_solves, model.from_mesh(self._ends()))
        outside = 0
        while peak := stoppable_on_root(self._space.comm, partial(next, peaks, None)):
            far_out = peak.excess > _NEARLY_INSIDE
            outside += far_out
            if peak.morse_index > self._max_index + 1 or (far_out and outside > _MOST_OUTSIDE):
                continue
            settled = walker.settle(model.on_mesh(peak.c), *FROM_MODEL)
            self.unsettled += settled is None and not peak.excess
            self._add(settled)
            self._monitor("searching")
        self.ending = self._space.comm.bcast(explorer.ending)

    def _ends(self) -> Array:
        """A vector for each finite end of `u_range`, with that value wherever u is free."""
        equation, dofs = self._walker.equation, self._space.dofs
        lift = np.zeros(dofs.local_size) if equation.lift is None else equation.lift.x.array[dofs.owned]
        ends = np.array(equation.u_range or ())
        return ends[np.isfinite(ends), None] - lift

    def _add(self, settled: Settled | None) -> None:
        zero = as_zero(self._walker, settled) if settled else None
        if zero and not any(self._is_same(zero, known) for known in self._found) and not self._is_surplus(zero):
            self._found.append(zero)

    def _is_same(self, a: Zero, b: Zero) -> bool:
        blur = a.blur + b.blur
        return bool(lengths(a.t - b.t) <= blur and self._space.l2_norms((a.v - b.v)[None])[0] <= blur)

    def _is_surplus(self, zero: Zero) -> bool:
        sizes = np.array([known.size for known in self._found if known.degenerate])
        alike = np.sum(abs(sizes - zero.size) <= _ALIKE * zero.size)
        return zero.degenerate and bool(alike >= MOST_DEGENERATE or len(sizes) >= _MOST_DEGENERATE_IN_ALL)
