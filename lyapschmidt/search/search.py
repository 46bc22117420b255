"""The search for all the solutions on a fiber: which methods run, and in what order."""

import numpy as np

from ..decomposition.split import IDecomposition
from ..discrete.factorisation import can_factorise
from ..fiber.walker import FiberWalker
from ..flat_map.ranges import narrowed, nested_ranges
from ..support.arrays import Array, lengths
from ..support.errors import ConvergenceError
from ..support.progress import FOUND, Monitor
from ..support.signals import mark_precious
from .degree import index_sum
from .direct import DirectSearch
from .on_model import SMALL_FIBER, ModelSearch
from .singular import is_singular
from .zeros import Zero, only_zero, seen_by

#: The small model serves a fiber of up to this dimension. Beyond it, it costs more than the mesh.
LARGEST_MODELLED = 10
#: By the dimension of the cells: with more unknowns than this it serves better than factorisations do.
_SLOW_TO_FACTORISE = {1: np.inf, 2: 100_000, 3: 3000}
#: On the lowest modes alone, the heights of two solutions must hold this share of their distance.
_TOLD_APART = 0.05
#: For that, no more modes than this are computed.
_MOST_MODES = 1000


def prefers_factorising(walker: FiberWalker) -> bool:
    """Whether to work on the whole equation by factorisations, and not on the fiber by its small model."""
    space = walker.split.space
    if not walker.flat:
        return True
    if walker.dim <= SMALL_FIBER or is_singular(walker) or not can_factorise(space.dofs, space.dim):
        return False
    from ..fiber.coarsening import has_basis  # SciPy is slow to import

    return has_basis(space) and (walker.dim > LARGEST_MODELLED or space.dofs.size <= _SLOW_TO_FACTORISE[space.dim])


class Search:
    """Fills `zeros`, which holds what has been found at any moment, also after an interruption."""

    def __init__(self, walker: FiberWalker, monitor: Monitor, max_index: int | None = None) -> None:
        self.walker, self.max_index = walker, max_index
        self.monitor = monitor.with_news(self._news)
        """It reports each solution as it is found."""
        self.zeros: list[Zero] = []
        self.on_model: ModelSearch | None = None
        """The search of the whole fiber through its small model, if there has been one."""
        self.direct: DirectSearch | None = None
        self.failure: str | None = None
        """Why the search of the whole of `u_range` was given up, after those of narrower ones."""
        self._seen = self._shown = 0

    @property
    def scale(self) -> float:
        """The size in L2 below which f is nearly linear."""
        if self.on_model:
            return self.on_model.scales.inner
        return self.walker.equation.l2_scale

    @property
    def degree(self) -> int | None:
        """The topological degree, where it is known."""
        search = self.on_model or self.direct
        return search.degree if search else None

    def wants(self, zero: Zero) -> bool:
        """Whether its Morse index is one that is sought."""
        return self.max_index is None or zero.morse_index <= self.max_index

    def run(self, effort: float, hints: Array | None = None, for_certificate: bool = False) -> None:
        """Search with this effort. `hints` are vectors near which to look first."""
        walker = self.walker
        self.monitor("searching")
        mark_precious()
        hints = np.empty((0, walker.split.space.dofs.local_size)) if hints is None else hints
        if walker.dim == 0:
            self.zeros.append(only_zero(walker))
        elif prefers_factorising(walker):
            self._directly(effort, hints, for_certificate)
        else:
            self._on_the_fiber(effort, hints)
        self.monitor("searching", 1.0)

    def _news(self) -> list[str]:
        fresh, self._seen = self.zeros[self._seen :], len(self.zeros)
        lines = []
        for zero in filter(self.wants, fresh):
            if (measures := zero.measured(self.walker.equation)[1]).in_range:
                self._shown += 1
                lines.append(
                    f"{FOUND} {self._shown}: Morse index {zero.morse_index}, L2 norm {measures.l2_norm:.6g}, "
                    f"values from {measures.min:.6g} to {measures.max:.6g}"
                )
        return lines

    def _directly(self, effort: float, hints: Array, for_certificate: bool) -> None:
        walker = self.walker
        self.direct = DirectSearch(
            walker, self.monitor, self.zeros, np.inf if self.max_index is None else self.max_index
        )
        self.direct.run(effort, hints)
        if not walker.flat:
            self._tell_apart()
        elif walker.dim <= LARGEST_MODELLED and (for_certificate or self._lacks_a_zero()):
            self.on_model = ModelSearch(walker, self.monitor, self.zeros)
            self.on_model.run(effort, hints[:0])
        elif for_certificate:  # which needs the small model, but no search of it
            self.on_model = ModelSearch(walker, self.monitor, self.zeros)

    def _lacks_a_zero(self) -> bool:
        """Whether the degree proves that one is missing, of those that are sought."""
        if self.degree is None or self.max_index is not None or self.walker.equation.u_range:
            return False
        return index_sum(self.walker, self.zeros, self.scale) not in (None, self.degree)

    def _tell_apart(self) -> None:
        """Take in more of the lowest modes, until the heights differ wherever the solutions do."""
        space = self.walker.split.space

        def confused(a: Zero, b: Zero) -> bool:
            apart = lengths(a.t - b.t) / _TOLD_APART
            return bool(apart < a.size + b.size and apart < space.l2_norms((a.v - b.v)[None])[0])

        while self.walker.dim < min(_MOST_MODES, space.dofs.size) and any(
            confused(a, b) for i, a in enumerate(self.zeros) for b in self.zeros[:i]
        ):
            split = IDecomposition.lowest(self.walker.solver.F, 2 * self.walker.dim)
            self.walker = self.walker.on(self.walker.equation, split)
            self.zeros[:] = [seen_by(self.walker, zero) for zero in self.zeros]

    def _on_the_fiber(self, effort: float, hints: Array) -> None:
        searched: tuple[float, float] | None = None
        try:
            for u_range in nested_ranges(self.walker.equation):
                hints = np.vstack([hints, *self._within(u_range, effort, hints)])
                searched = u_range
            self.on_model = ModelSearch(self.walker, self.monitor, self.zeros)
            self.on_model.run(effort, hints)
        except ConvergenceError as error:
            if searched is None:
                raise
            self.failure = f"The search beyond the values [{searched[0]:.3g}, {searched[1]:.3g}] was given up: {error}"

    def _within(self, u_range: tuple[float, float], effort: float, hints: Array) -> list[Array]:
        """Add the solutions in a narrower range, which has a fiber of its own. Return those that leave it."""
        equation = narrowed(self.walker.equation, u_range)
        inner = self.walker.on(equation, self.walker.split.for_slopes(equation.slopes))
        found = [seen_by(inner, zero) for zero in self.zeros]
        known, leaving = len(found), []
        try:
            if inner.dim:
                ModelSearch(inner, self.monitor, found).run(effort, hints)
            elif not found:
                found.append(only_zero(inner))
        finally:  # an interruption keeps them too
            for zero in found[known:]:
                if zero.measured(equation)[1].in_range:
                    self.zeros.append(seen_by(self.walker, zero))
                else:
                    leaving.append(zero.v)
        return leaving
