"""A test of whether a datum is invariant under a symmetry, by its values at sample points and at their images."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array, Values
from ..support.parallel import anywhere, from_all_ranks, total
from .data import Datum
from .shape import Shape
from .states import States

#: All ranks together sample about this many sites at random.
_SAMPLES = 300
#: A Function adds a few sites from each of its level sets, up to this many sets, and a few from the rest.
_FEATURES = 100
#: A datum is evaluated at up to this many sites, to find its extrema.
_SCANNED = 20_000
#: Values, or positions, that differ by less than this fraction of their typical size are equal.
_TOLERANCE = 1e-9
#: A Function's value at a point is taken to be known to this many times its variation over the nearest sites.
_VARIATION = 4.0


def _sample_sites(datum: Datum, comm: MPI.Comm, states: States) -> Array:
    """Choose this rank's sample sites: random ones, and some at the extrema, in the level sets and in the supports.

    The latter make sure that no small feature of the datum is overlooked.
    """
    count = datum.sites.count
    rng = np.random.default_rng(0)
    own_samples = _SAMPLES * count // max(comm.allreduce(count), 1) + 1
    if not count:
        return np.zeros(0, dtype=int)
    scanned = np.arange(count) if count <= _SCANNED else rng.integers(count, size=_SCANNED)
    u = np.repeat(states.drawn(states.repeats).sum(axis=0, keepdims=True) / states.repeats, len(scanned), axis=0)
    values = np.nan_to_num(datum(datum.sites.places(scanned)[:, 0], scanned, u))
    chosen = [rng.integers(count, size=own_samples), scanned[values.argmin(axis=1)], scanned[values.argmax(axis=1)]]
    for term in datum.terms:
        supports = [] if term.support is None else [term.support]
        for field in [*term.fields.values(), *supports]:
            order = np.argsort(field, kind="stable")
            level_sets = np.split(order, 1 + np.flatnonzero(np.diff(field[order]))[:_FEATURES])
            chosen += [members[:: 1 + len(members) // 4] for members in level_sets] + [order[-1:]]
    return np.repeat(np.unique(np.concatenate(chosen)), states.repeats)


class Invariance:
    """The test of one datum for invariance. Every call is collective.

    Args:
        datum: The field that a symmetry must preserve.
        shape: The shape of the domain, which gives the scale of lengths.
        comm: The communicator of the mesh.
        states: The values of the unknowns at which the datum is compared.
    """

    def __init__(self, datum: Datum, shape: Shape, comm: MPI.Comm, states: States) -> None:
        self.datum, self._shape, self._comm = datum, shape, comm
        self._states, sites = states, _sample_sites(datum, comm, states)
        places, u = datum.sites.places(sites), states.drawn(len(sites))
        self._places, self._u = from_all_ranks(comm, places), from_all_ranks(comm, u)
        self._values = from_all_ranks(comm, datum(places[:, 0], sites, u).T).T

    def _sites_around(self, images: Array) -> tuple[Array, Array]:
        """Return this rank's sites around each image, and whether this rank has the nearest site of all ranks."""
        sites, distances = np.zeros((len(images), 1), dtype=int), np.full((len(images), 1), np.inf)
        if self.datum.is_formula:
            return sites, np.ones(len(images), dtype=bool)
        if self.datum.sites.count:
            sites, distances = self.datum.sites.around(images)
        nearest = distances[:, 0]
        least = total(self._comm, nearest, MPI.MIN)
        sites = np.where(np.isfinite(distances), sites, sites[:, :1])
        if (least <= _TOLERANCE * self._shape.radius).all():  # the mesh has the symmetry too
            sites = sites[:, :1]
        return sites, (nearest == least) & np.isfinite(least)

    def holds(self, Q: Array, sign: Values, image: Callable[[Array], Array], radius: float) -> bool:
        """Tell whether the datum is invariant under the map x -> image(x), whose matrix is Q, with u -> sign u.

        An image may be off by the distance `radius`, and a Function is known only at the sites around it. So each
        transformed value is compared with the range of the datum near the image.
        """
        if not len(self._places):
            return True
        gdim, datum = len(Q), self.datum
        on_jets = np.eye(gdim + 1)
        on_jets[1:, 1:] = Q
        action = [np.eye(1), on_jets, np.kron(on_jets, on_jets)][datum.rank]
        here = (sign if datum.odd else 1.0) * action @ self._values
        images = np.stack([image(self._places[:, 0]), self._places[:, 1] @ Q.T], axis=1)
        u = self._states.mapped(self._u, Q, sign)
        sites, own = self._sites_around(images)

        ends = np.full((2, *here.shape), -np.inf)
        if own.any():
            # The image itself is among the points, since a formula may peak there.
            perturbations = radius * np.vstack([np.zeros(gdim), np.eye(gdim), -np.eye(gdim)])
            x = [images[own, 0] + step for step in perturbations] + [images[own, 0]] * (sites.shape[1] - 1)
            at = [sites[own, 0]] * len(perturbations) + list(sites[own, 1:].T)
            there = datum(np.concatenate(x), np.concatenate(at), np.concatenate([u[own]] * len(x))).reshape(
                len(here), len(x), -1
            )
            ends[:, :, own] = np.nan_to_num([-there.min(axis=1), there.max(axis=1)], nan=np.inf)
        below, above = total(self._comm, ends, MPI.MAX)
        sizes = abs(here[np.isfinite(here) & (here != 0)])
        slack = _TOLERANCE * (abs(here) + (sizes.mean() if len(sizes) else 0.0))
        slack += (below + above) * (1.0 if datum.is_formula else _VARIATION)
        if datum.rank:  # the entries rotate with the axes, whose directions are uncertain too
            slack[1:] += radius / self._shape.radius * abs(here[1:]).max(axis=0)
        differs = np.isneginf(above) | (here > above + slack) | (here < -below - slack)
        if datum.depends_on_u:  # f says nothing of values outside the range
            differs = differs[:, self._states.in_range(u)]
        return not anywhere(self._comm, differs.any())
