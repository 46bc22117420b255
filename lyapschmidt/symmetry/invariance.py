"""Whether a datum has the same values at some sample points and at their images under a symmetry."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array
from ..support.parallel import anywhere, from_all_ranks, total
from .data import Datum
from .shape import Shape

#: All ranks together sample about this many sites at random, and at most this many for each feature of the data.
_SAMPLES, _FEATURES = 300, 100
#: A formula is looked at on this many sites, to find its peaks.
_SCANNED = 20_000
#: Values that differ by less than this fraction of their typical size are equal.
_EQUAL = 1e-9
#: A Function's value at a point is within this many times its variation over the nearest sites.
_VARIATION = 4.0


def _sample_sites(datum: Datum, comm: MPI.Comm, values_of_u: Callable[[int], Array]) -> Array:
    """Random ones; and so that no small part is overlooked, some at each peak, each level and each support."""
    count, rng = datum.sites.count, np.random.default_rng(0)
    share = _SAMPLES * count // max(comm.allreduce(count), 1) + 1
    if not count:
        return np.zeros(0, dtype=int)
    scanned = np.arange(count) if count <= _SCANNED else rng.integers(count, size=_SCANNED)
    u = np.full(len(scanned), values_of_u(1)[0])
    values = np.nan_to_num(datum(datum.sites.places(scanned)[:, 0], scanned, u))
    chosen = [rng.integers(count, size=share), scanned[values.argmin(axis=1)], scanned[values.argmax(axis=1)]]
    for term in datum.terms:
        supports = [] if term.support is None else [term.support]
        for field in [*term.fields.values(), *supports]:
            order = np.argsort(field, kind="stable")
            levels = np.split(order, 1 + np.flatnonzero(np.diff(field[order]))[:_FEATURES])
            chosen += [level[:: 1 + len(level) // 4] for level in levels] + [order[-1:]]
    return np.unique(np.concatenate(chosen))


class Invariance:
    """The test for one datum. Every call is collective.

    Args:
        datum: What must be kept.
        shape: The domain's, which says how accurate an image is.
        comm: The ranks.
        values_of_u: Gives so many values of u to compare f at.
    """

    def __init__(self, datum: Datum, shape: Shape, comm: MPI.Comm, values_of_u: Callable[[int], Array]) -> None:
        self.datum, self._shape, self._comm = datum, shape, comm
        sites = _sample_sites(datum, comm, values_of_u)
        places, u = datum.sites.places(sites), values_of_u(len(sites))
        self._places, self._u = from_all_ranks(comm, places), from_all_ranks(comm, u)
        self._values = from_all_ranks(comm, datum(places[:, 0], sites, u).T).T

    def _sites_around(self, images: Array) -> tuple[Array, Array]:
        """This rank's sites that stand for each image, and whether it has the nearest of all."""
        sites, distances = np.zeros((len(images), 1), dtype=int), np.zeros((len(images), 1))
        if self.datum.is_formula:
            return sites, np.ones(len(images), dtype=bool)
        if self.datum.sites.count:
            sites, distances = self.datum.sites.around(images)
        nearest = distances[:, 0] if self.datum.sites.count else np.full(len(images), np.inf)
        least = total(self._comm, nearest, MPI.MIN)
        if (least <= _EQUAL * self._shape.radius).all():  # the mesh has the symmetry too
            sites = sites[:, :1]
        else:
            sites = np.where(np.isfinite(distances), sites, sites[:, :1])
        return sites, (nearest == least) & np.isfinite(least)

    def holds(self, Q: Array, sign: float, image: Callable[[Array], Array], u_range: tuple[float, float]) -> bool:
        """Whether the datum is kept by the map x -> image(x), whose matrix is Q, together with u -> sign u.

        An image may be off by the shape's blur, and a Function is known only at the sites around it.
        """
        if not len(self._places):
            return True
        gdim, datum = len(Q), self.datum
        on_jets = np.eye(gdim + 1)
        on_jets[1:, 1:] = Q
        turn = [np.eye(1), on_jets, np.kron(on_jets, on_jets)][datum.rank]
        here = (sign if datum.odd else 1.0) * turn @ self._values
        images, u = np.stack([image(self._places[:, 0]), self._places[:, 1] @ Q.T], axis=1), sign * self._u
        sites, own = self._sites_around(images)

        ends = np.full((2, *here.shape), -np.inf)
        if own.any():
            # The image itself is among the points, since a formula may peak there.
            nudges = self._shape.blur * np.vstack([np.zeros(gdim), np.eye(gdim), -np.eye(gdim)])
            x = [images[own, 0] + nudge for nudge in nudges] + [images[own, 0]] * (sites.shape[1] - 1)
            at = [sites[own, 0]] * len(nudges) + list(sites[own, 1:].T)
            there = datum(np.concatenate(x), np.concatenate(at), np.tile(u[own], len(x))).reshape(len(here), len(x), -1)
            ends[:, :, own] = np.nan_to_num([-there.min(axis=1), there.max(axis=1)], nan=np.inf)
        below, above = total(self._comm, ends, MPI.MAX)
        sizes = abs(here[np.isfinite(here) & (here != 0)])
        slack = _EQUAL * (abs(here) + (sizes.mean() if len(sizes) else 0.0))
        slack += (below + above) * (1.0 if datum.is_formula else _VARIATION)
        if datum.rank:  # the entries turn with the axes, which are as blurred
            slack[1:] += self._shape.blur / self._shape.radius * abs(here[1:]).max(axis=0)
        differs = np.isneginf(above) | (here > above + slack) | (here < -below - slack)
        if datum.depends_on_u:  # f says nothing of values outside the range
            differs = differs[:, (u_range[0] <= u) & (u <= u_range[1])]
        return not anywhere(self._comm, differs.any())
