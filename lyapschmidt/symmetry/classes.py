"""Sorting the solutions into orbits under the problem's symmetry group, to within the discretisation error."""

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

#: Solutions are compared at about `_SAMPLES` random nodes, and at the peaks of |u - lift| of the first `_PEAKS`.
_SAMPLES, _PEAKS = 400, 100
#: The relative tolerance for a solution's image when the mesh has the symmetry too. It also applies when the problem's
#: data cannot be compared with their images.
_EXACT = 1e-5
#: Otherwise the relative tolerance is this multiple of (k h)^2, for the solution's wave number k, within these limits.
_DISPERSION, _LEAST, _MOST = 0.5, 5e-3, 0.25
#: The L2 norms of a solution and its image differ by at most this fraction of the tolerance on their values.
_NORM_FRACTION = 0.5


def _errors(walker: FiberWalker, vectors: Sequence[Array]) -> tuple[Array, Array]:
    """Return the L2 norm of each vector v, and an estimate of its relative distance from its images on this mesh.

    The estimate is `_DISPERSION` (k h)^2, with k^2 from the Rayleigh quotient v' K v / v' M v.
    """
    space = walker.split.space
    sizes = np.array([space.l2_norms(v[None])[0] for v in vectors])
    energies = np.array([space.dofs.dots(v[None], space.stiffness(v[None]))[0] for v in vectors])
    cells = np.arange(0, space.quadrature.cells, 1 + space.quadrature.cells // _SAMPLES, dtype=np.int32)
    h = extent(space.comm, space.V.mesh.h(space.dim, cells))[1] / space.degree
    k_squared = np.nan_to_num(energies / sizes**2) * (space.weyl_volume / space.plain_volume) ** (2 / space.dim)
    return sizes, np.clip(_DISPERSION * k_squared * h**2, _LEAST, _MOST)


class _Comparison:
    """A comparison of the solutions' values at sample nodes with their values at the images of those nodes."""

    def __init__(self, symmetries: Symmetries, functions: Sequence[fem.Function], vectors: Sequence[Array]) -> None:
        self._symmetries, self._space = symmetries, symmetries.space
        dofs, components = self._space.dofs, self._space.components
        self._arrays = [u.x.array / dofs.units if components.count > 1 else u.x.array for u in functions]
        x = dofs.all_coordinates[:, : len(symmetries.shape.centre)]
        self._dofs_of = components.split(np.arange(len(x)))
        self._nearest = [Nearest(x[own]) for own in self._dofs_of if len(x)]
        first = offset(dofs.comm, dofs.local_size)
        drawn = list(sample(dofs.comm, first + np.arange(dofs.local_size), _SAMPLES))
        for v in vectors[:_PEAKS]:
            peak = (float(abs(v).max()), first + int(np.argmax(abs(v)))) if len(v) else (-1.0, 0)
            drawn.append(dofs.comm.allreduce(peak, max)[1])
        own = np.unique([number - first for number in drawn if 0 <= number - first < dofs.local_size]).astype(int)

        self._x = from_all_ranks(dofs.comm, x[dofs.owned[own]])
        unknowns = components.spread(np.arange(components.count), dofs.owned[own])
        self._unknowns = from_all_ranks(dofs.comm, np.broadcast_to(unknowns, len(own)))
        self._values = from_all_ranks(dofs.comm, np.array([values[dofs.owned[own]] for values in self._arrays]).T).T
        self._sizes = lengths(from_all_ranks(dofs.comm, np.array([v[own] for v in vectors]).T).T)

    def _at(self, x: Array, unknowns: Array, solutions: Sequence[int]) -> tuple[Array, bool]:
        """Interpolate an unknown of some solutions at each point, one solution to a row. Tell whether all are nodes."""
        values, distances = np.zeros((len(solutions), len(x))), np.full(len(x), np.inf)
        for number, (nearest, dofs) in enumerate(zip(self._nearest, self._dofs_of)):
            if (own := unknowns == number).any():
                nodes, weights, distances[own] = nearest.interpolation(x[own], self._space.dim)
                values[:, own] = [vecdot(weights, self._arrays[solution][dofs[nodes]]) for solution in solutions]
        least = total(self._space.comm, distances, MPI.MIN)
        own = (distances == least).astype(float)
        return total(self._space.comm, values * own) / total(self._space.comm, own), not least.any()

    def matches(self, symmetry: Symmetry, targets: Sequence[int], errors: Array) -> list[tuple[int, int]]:
        """List the pairs (source, target) of solutions that the symmetry relates, each with the closest source."""
        unknowns, signs = (z[self._unknowns] for z in symmetry.sources(self._space.components.count))
        values, at_nodes = self._at(self._symmetries.image(symmetry, self._x), unknowns, targets)
        exact = not symmetry.moves or self._symmetries.is_opaque or (at_nodes and self._space.dim == 1)
        pairs = []
        for target, row in zip(targets, values):
            distances = lengths(signs * self._values - row)
            source = int(np.argmin(distances))
            if distances[source] <= (_EXACT if exact else errors[target]) * self._sizes[target]:
                pairs.append((source, target))
        return pairs


def symmetry_classes(walker: FiberWalker, solutions: Sequence[Solution], vectors: Sequence[Array]) -> list[int]:
    """Number the orbits of the solutions from 1, and return each solution's number. `vectors` are their u - lift."""
    families = [s.family or -number for number, s in enumerate(solutions, start=1)]
    labels = np.array([families.index(family) for family in families])  # the members of a family are in one class
    norms, indices = np.array([(s.l2_norm, s.morse_index) for s in solutions]).T
    sizes, errors = _errors(walker, vectors)
    alike = abs(norms[:, None] - norms) <= _NORM_FRACTION * errors * sizes
    # A continuous symmetry gives DF(u) a zero eigenvalue, which the mesh may perturb to either sign.
    alike &= alike.T & (abs(indices[:, None] - indices) <= max(len(walker.split.space.operator.periodic), 1))
    paired = np.flatnonzero(alike.sum(axis=1) > 1)
    if len(paired):
        symmetries = Symmetries(walker)
        comparison = _Comparison(symmetries, [s.u for s in solutions], vectors)
        motions = Motions(symmetries, list(vectors))

        def join(symmetry: Symmetry, targets: Sequence[int]) -> None:
            for a, b in comparison.matches(symmetry, targets, errors):
                if alike[a, b]:
                    labels[labels == labels[[a, b]].max()] = labels[[a, b]].min()

        for symmetry in filter(symmetries.respects, symmetries.discrete[1:]):
            join(symmetry, list(paired))
        for b, a in np.argwhere(np.tril(alike, -1)):
            if not motions.count or labels[a] != a or labels[b] != b:
                continue
            for symmetry in motions.between(a, b):
                join(symmetry, [b])
                if labels[b] != b:
                    break
    return (np.unique(labels, return_inverse=True)[1] + 1).tolist()
