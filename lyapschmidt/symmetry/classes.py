"""Which solutions a symmetry of the problem maps to each other, to within the error of the mesh."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..fiber.walker import FiberWalker
from ..records.solutions import Solution
from ..support.arrays import Array, lengths, vecdot
from ..support.parallel import extent, from_all_ranks, offset, sample, total
from .continuous import Motions
from .group import Symmetries, Symmetry
from .nearest import Nearest

#: Solutions are compared at this many nodes, and at the peak of each of the first few.
_SAMPLES, _PEAKS = 400, 100
#: Where the mesh shares a symmetry, an image is good to this share of its size. It must also be that good where the
#: problem's data cannot be compared with their images.
_EXACT = 1e-5
#: Elsewhere it is good to this share of (k h)^2, for its wave number k, within these limits.
_DISPERSION, _LEAST, _MOST = 0.5, 5e-3, 0.25
#: The L2 norm errs by less than the values do: by at most this share of their error.
_NORM_SHARE = 0.5


def _errors(walker: FiberWalker, vectors: Sequence[Array]) -> tuple[Array, Array]:
    """The size of each solution, and about its relative distance from its images on this mesh."""
    space = walker.split.space
    sizes = np.array([space.l2_norms(v[None])[0] for v in vectors])
    energies = np.array([space.dofs.dots(v[None], space.stiffness(v[None]))[0] for v in vectors])
    cells = np.arange(0, space.quadrature.cells, 1 + space.quadrature.cells // _SAMPLES, dtype=np.int32)
    h = extent(space.comm, space.V.mesh.h(space.dim, cells))[1] / space.V.ufl_element().degree
    waves = np.nan_to_num(energies / sizes**2) * (space.weyl_volume / space.plain_volume) ** (2 / space.dim)
    return sizes, np.clip(_DISPERSION * waves * h**2, _LEAST, _MOST)


class _Comparison:
    """The solutions at some nodes, and at the images of those."""

    def __init__(self, symmetries: Symmetries, functions: Sequence[fem.Function], vectors: Sequence[Array]) -> None:
        self._symmetries, self._space = symmetries, symmetries.space
        dofs, self._arrays = self._space.dofs, [u.x.array for u in functions]
        x = dofs.all_coordinates[:, : len(symmetries.shape.centre)]
        self._nearest = Nearest(x) if len(x) else None
        first = offset(dofs.comm, dofs.local_size)
        drawn = list(sample(dofs.comm, first + np.arange(dofs.local_size), _SAMPLES))
        for v in vectors[:_PEAKS]:
            peak = (float(abs(v).max()), first + int(np.argmax(abs(v)))) if len(v) else (-1.0, 0)
            drawn.append(dofs.comm.allreduce(peak, max)[1])
        own = np.unique([number - first for number in drawn if 0 <= number - first < dofs.local_size]).astype(int)

        self._x = from_all_ranks(dofs.comm, x[dofs.owned[own]])
        self._values = from_all_ranks(dofs.comm, np.array([values[dofs.owned[own]] for values in self._arrays]).T).T
        self._sizes = lengths(from_all_ranks(dofs.comm, np.array([v[own] for v in vectors]).T).T)

    def _at(self, x: Array, solutions: Sequence[int]) -> tuple[Array, bool]:
        """Their values at some points, and whether those are all nodes."""
        values, distances = np.zeros((len(solutions), len(x))), np.full(len(x), np.inf)
        if self._nearest is not None:
            nodes, weights, distances = self._nearest.interpolation(x, self._space.dim)
            values = np.array([vecdot(weights, self._arrays[solution][nodes]) for solution in solutions])
        least = total(self._space.comm, distances, MPI.MIN)
        own = (distances == least).astype(float)
        return total(self._space.comm, values * own) / total(self._space.comm, own), not least.any()

    def matches(self, symmetry: Symmetry, targets: Sequence[int], errors: Array) -> list[tuple[int, int]]:
        """Pairs of a solution and the target that it becomes. Of several that are close, the closest is taken."""
        values, at_nodes = self._at(self._symmetries.image(symmetry, self._x), targets)
        shared = not symmetry.moves or self._symmetries.is_opaque or (at_nodes and self._space.dim == 1)
        pairs = []
        for target, row in zip(targets, values):
            distances = lengths(symmetry.sign * self._values - row)
            source = int(np.argmin(distances))
            if distances[source] <= (_EXACT if shared else errors[target]) * self._sizes[target]:
                pairs.append((source, target))
        return pairs


def symmetry_classes(walker: FiberWalker, solutions: Sequence[Solution], vectors: Sequence[Array]) -> list[int]:
    """A number from 1 for each solution. The vectors are their u - lift."""
    labels, functions = np.arange(len(solutions)), [s.u for s in solutions]
    norms, indices = np.array([(s.l2_norm, s.morse_index) for s in solutions]).T
    sizes, errors = _errors(walker, vectors)
    alike = abs(norms[:, None] - norms) <= _NORM_SHARE * errors * sizes
    # The mesh may tip a mode that a symmetry leaves neutral to either side.
    alike &= alike.T & (abs(indices[:, None] - indices) <= max(len(walker.split.space.operator.periodic), 1))
    if len(paired := np.flatnonzero(alike.sum(axis=1) > 1)):
        symmetries = Symmetries(walker)
        comparison, motions = _Comparison(symmetries, functions, vectors), Motions(symmetries, list(vectors))

        def join(symmetry: Symmetry, targets: Sequence[int]) -> None:
            for a, b in comparison.matches(symmetry, targets, errors):
                if alike[a, b]:
                    labels[labels == labels[[a, b]].max()] = labels[[a, b]].min()

        for symmetry in filter(symmetries.respects, symmetries.discrete[1:]):
            join(symmetry, list(paired))
        for b, a in zip(*np.nonzero(np.tril(alike, -1))) if motions.count else ():
            for symmetry in motions.between(a, b) if labels[a] == a and labels[b] == b else ():
                join(symmetry, [b])
                if labels[b] != b:
                    break
    return (np.unique(labels, return_inverse=True)[1] + 1).tolist()
