"""All eigenpairs of K phi = lambda M phi up to a bound, counted by Sylvester's law of inertia, with canonical signs."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array
from ..support.errors import ConvergenceError
from ..support.parallel import extent
from ..support.signals import check
from .eigensolvers import MOST_ITERATIONS, krylov_schur, lobpcg
from .factorisation import Factors, UnstableCount, can_factorise, nominal_cost
from .mass import dual_l2_norms
from .poisson import Poisson
from .ritz import rayleigh_ritz
from .shift import eigenvalues_below, factors_at
from .space import Space

#: Eigenvalues within this relative distance of each other are copies of one multiple eigenvalue.
MULTIPLE = 1e-8
#: A bound at this relative distance above an eigenvalue lies above all its copies.
PAST_COPIES = 10 * MULTIPLE
#: The number of guard vectors, which are computed above the upper bound. With a factorisation there are twice as many.
_GUARDS = 2
#: LOBPCG gives up after this many steps if a factorisation can take over.
_STEPS_BEFORE_FACTORISING = 60
#: LOBPCG is used only if there are this many unknowns for each vector of its block.
_ROOM_FOR_BLOCK = 10
#: For more than _MANY eigenpairs a factorisation is used, if it is quicker than LOBPCG, which takes about _BY_LOBPCG
#: nominal seconds for each eigenpair and each unknown.
_MANY, _BY_LOBPCG = 16, 2.5e-6
#: If all guard values are within this relative distance of the upper bound, LOBPCG may have missed an eigenvalue.
_CROWDED = 0.05
#: A spectral gap of this relative width is wide enough to count in. The shift sigma of the count lies at the first of
#: these fractions of the gap, or at a later one if the factorisation meets a small pivot.
_CLEAR_GAP, _PLACES_IN_GAP = 0.02, (0.5, 0.3, 0.7)
#: The fractions for a gap that ends at a rough Ritz value, which errs by about a hundredth of the gap. They are high,
#: since the certificate's constants improve with the distance of sigma from the slopes.
_PLACES_BELOW_ROUGH = 0.85, 0.7, 0.5
#: The most times that the eigensolver is asked for further eigenpairs.
_MOST_ROUNDS = 40
#: The first test function of `_canonical` decays at these rates along the axes, so no symmetry of a box preserves it.
_DECAY = np.array([3.0, 2.2, 1.7])
#: A domain that is thinner along an axis than this fraction of its size counts as flat in that direction.
_FLAT = 1e-6
#: A safety factor for the error in the computed L2 norms of the eigenpairs' residuals.
_SAFETY = 1.005


@dataclass(frozen=True)
class Modes:
    """The lowest eigenpairs, as rows orthonormal in L2. Up to `upper` they are accurate and none is missing."""

    values: Array
    vectors: Array
    mass_vectors: Array
    """M times the vectors."""
    upper: float
    counted_below: float | None
    """A bound below which the inertia has shown that no eigenvalue is missing. None if they were not counted."""
    exact: bool
    """Whether all the eigenpairs, and not only those up to `upper`, are accurate to rounding."""

    def first(self, count: int) -> "Modes":
        """Return only the lowest `count` eigenpairs."""
        kept = slice(count)
        return replace(self, values=self.values[kept], vectors=self.vectors[kept], mass_vectors=self.mass_vectors[kept])


def kept_factors(space: Space, sigma: float) -> Factors:
    """Factorise K - sigma M. The space keeps the last factors, which both the count and the certificate use."""
    known, factors = space.cache.get("factors", (None, None))
    if known != sigma:
        if space.cache.pop("factors", None):
            factors.free()
        factors = factors_at(space.K, space.M, sigma, space.dim)
        space.cache["factors"] = sigma, factors
    return factors


def count_below(space: Space, sigma: float) -> int:
    """Count the eigenvalues below sigma by the inertia of K - sigma M. An eigenvalue at sigma may count or not."""
    return eigenvalues_below(space.K, space.M, sigma, space.dim) if sigma > 0 else 0


def _count_in_gap(space: Space, sigma: float, keep: bool) -> int:
    """Count the eigenvalues below a sigma in a spectral gap, with no zero pivot. `keep` caches the factors."""
    if keep:
        return kept_factors(space, sigma).count()
    with factors_at(space.K, space.M, sigma, space.dim) as factors:
        return factors.count()


def weyl_estimate(space: Space, upper: float) -> float:
    """Estimate the number of the PDE's eigenvalues below `upper` by Weyl's law, which errs on the high side."""
    ball = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}[space.dim]
    if space.insulated:  # tiny cells call for a large shift, below which there is no eigenvalue
        upper -= max(space.shift - space.unit, 0.0)
    return ball * space.weyl_volume * (max(upper, 0) / (2 * math.pi) ** 2) ** (space.dim / 2)


def weyl_count(space: Space, upper: float) -> float:
    """Estimate the number of discrete eigenvalues below `upper`: Weyl's law, capped by the number of unknowns."""
    return min(weyl_estimate(space, upper), space.dofs.size)


def _extended(space: Space, poisson: Poisson, known: Array, count: int, upper: float) -> tuple[Array, Array] | None:
    """Return the values and vectors of the known eigenpairs and `count` more.

    The result is None if the caller should try again with a factorisation, as for a cluster, for many
    eigenpairs, or on a small space.
    """
    count = min(count, space.dofs.size - len(known))
    if not poisson.exact:
        factorisable, block = can_factorise(space.dofs, space.dim), len(known) + count
        by_factors = nominal_cost(space.dofs.size, space.dim, 0)
        if factorisable and block > _MANY and by_factors < _BY_LOBPCG * block * space.dofs.size:
            return None
        if space.dofs.size >= _ROOM_FOR_BLOCK * block:
            steps = _STEPS_BEFORE_FACTORISING if factorisable else MOST_ITERATIONS
            with contextlib.suppress(ConvergenceError):
                return lobpcg(space, poisson, known, count, upper, steps)
        if factorisable:
            return None
    new = krylov_schur(space, poisson, known, count) if count else known[:0]
    return rayleigh_ritz(space, np.vstack([known, new]))


def _count_above(space: Space, values: Array, upper: float, rough: bool) -> tuple[float, int]:
    """Return a sigma in the highest clear gap above `upper`, and the number of eigenvalues below sigma.

    If the values above `upper` are rough, sigma lies below the first of them, and the factors are kept.
    """
    above = values[values > upper * (1 + MULTIPLE)][:1] if rough else values[values > upper]
    edges = np.concatenate([[upper], above])
    fractions = _PLACES_BELOW_ROUGH if rough else _PLACES_IN_GAP
    widths = np.diff(edges) / edges[1:]
    gap = np.flatnonzero(widths >= min(widths.max(), _CLEAR_GAP))[-1]
    *earlier, last = (float(edges[gap] + fraction * (edges[gap + 1] - edges[gap])) for fraction in fractions)
    for bound in earlier:
        with contextlib.suppress(UnstableCount):
            return bound, _count_in_gap(space, bound, rough)
    return last, _count_in_gap(space, last, rough)


def modes_up_to(space: Space, poisson: Poisson, upper: float, count: bool = True) -> Modes:
    """Return all eigenpairs up to `upper`, and a few more. The result is cached in the space.

    Their number is checked against the inertia, unless K is not factorised and `count` is false, or it cannot be
    factorised. It then rests on LOBPCG having converged from a random start, with guard vectors above `upper`.
    """
    countable = poisson.exact or can_factorise(space.dofs, space.dim)
    count = poisson.exact or (count and countable)
    old: Modes | None = space.cache.get("modes")
    if old and old.exact < poisson.exact:
        old = None
    if old and old.upper >= upper and (old.counted_below is not None or not count):
        return old
    if old and old.exact > poisson.exact and old.upper > -np.inf:
        return modes_up_to(space, space.factorised(), upper)
    upper = max(upper, 0.0, old.upper if old else 0.0)
    guards = _GUARDS * (1 + poisson.exact)
    vectors = old.vectors if old else np.empty((0, space.dofs.local_size))
    wanted = max(round(weyl_count(space, upper) / 2) + guards - len(vectors), 0 if old and not old.exact else 1)
    bound, true_count = None, 0
    for _ in range(_MOST_ROUNDS):
        check(space.comm)
        pairs = _extended(space, poisson, vectors, wanted, upper)
        if pairs is None:
            return modes_up_to(space, space.factorised(), upper)
        values, vectors = pairs
        above = int(np.sum(values > upper * (1 + MULTIPLE)))
        if len(values) == space.dofs.size:
            bound = upper = np.inf
            break
        if above < guards:
            wanted = guards - above + (0 if above else max(1, len(values) // 2))
            continue
        if not count and not (countable and values[-1] < (1 + _CROWDED) * upper):
            break
        if bound is None:
            bound, true_count = _count_above(space, values, upper, rough=not poisson.exact)
        wanted = true_count - int(np.sum(values < bound))
        if wanted == 0:
            break
        if wanted < 0:
            raise ConvergenceError(f"the eigensolver found more eigenvalues below {bound:.6g} than there are")
    else:
        raise ConvergenceError(f"the eigensolver did not find all the eigenvalues up to {upper:.6g}")
    if poisson.exact and bound is not None:
        upper = bound
    space.cache["modes"] = modes = Modes(values, *_canonical(space, values, vectors), upper, bound, poisson.exact)
    return modes


def lowest_modes(space: Space, poisson: Poisson, count: int, counted: bool = True) -> Modes:
    """Return at least the lowest `count` eigenpairs, with every copy of the last.

    Without `counted`, no factorisation is made only to count them.
    """
    modes: Modes | None = space.cache.get("modes")
    if modes is None or len(modes.values) < count:
        pairs = _extended(space, poisson, np.empty((0, space.dofs.local_size)), count, 0.0)
        if pairs is None:
            return lowest_modes(space, space.factorised(), count)
        values, vectors = pairs
        modes = space.cache["modes"] = Modes(values, vectors, vectors, -np.inf, None, poisson.exact)
    # A Ritz value lies above its eigenvalue.
    last = float(modes.values[min(count, len(modes.values)) - 1])
    return modes_up_to(space, poisson, last * (1 + PAST_COPIES), counted)


def _by_unknown(space: Space, cluster: Array, vectors: Array, mass_vectors: Array) -> list[Array]:
    """Rotate an eigenspace's basis in place, so that each vector has one unknown. Return their indices by unknown."""
    numbers = space.dofs.spread(np.arange(space.components.count))
    unknowns, rotation = np.linalg.eigh(space.dofs.gram(mass_vectors[cluster], numbers * vectors[cluster]))
    vectors[cluster], mass_vectors[cluster] = rotation.T @ vectors[cluster], rotation.T @ mass_vectors[cluster]
    return np.split(cluster, 1 + np.flatnonzero(np.diff(unknowns.round())))


def _canonical(space: Space, values: Array, vectors: Array) -> tuple[Array, Array]:
    """Fix the signs and the bases of multiple eigenvalues by rules that depend on the domain alone.

    The vectors are changed in place, and returned with M times them. In each eigenspace, a QR factorisation makes the
    L2 products with a fixed list of test functions triangular, with a positive diagonal. The first test function is
    positive and decays away from the corner of least coordinates, so that sin(j x) keeps its sign.
    """
    gdim = space.V.mesh.geometry.dim
    x = space.dofs.coordinates()[:, :gdim]
    space.dofs.release_coordinates()
    lo, hi = extent(space.comm, space.V.mesh.geometry.x[:, :gdim])
    x = (x - lo) / np.maximum(hi - lo, _FLAT * (hi - lo).max())
    mass_vectors = space.mass(vectors)
    first_probe = np.exp(-x @ _DECAY[:gdim])
    clusters = np.split(np.arange(len(values)), 1 + np.flatnonzero(np.diff(values) > MULTIPLE * values[1:]))
    if space.components.count > 1:
        clusters = [part for cluster in clusters for part in _by_unknown(space, cluster, vectors, mass_vectors)]
    for cluster in clusters:
        waves = np.random.default_rng(0).uniform(-1, 1, (len(cluster) - 1, gdim + 1))
        waves *= 2 * np.pi * (cluster[0] + 1) ** (1 / space.dim)
        probes = np.vstack([first_probe, np.cos(waves[:, 1:] @ x.T + waves[:, :1])])
        rotation, triangle = np.linalg.qr(space.dofs.gram(mass_vectors[cluster], probes))
        rotation = rotation * np.where(np.diag(triangle) < 0, -1, 1)
        vectors[cluster], mass_vectors[cluster] = rotation.T @ vectors[cluster], rotation.T @ mass_vectors[cluster]
    return vectors, mass_vectors


def defect(space: Space, modes: Modes) -> float:
    """Bound the backward error of the eigenpairs: the norm on L2 of a symmetric change of K that makes them exact."""
    residuals = space.stiffness(modes.vectors) - modes.values[:, None] * modes.mass_vectors
    return 2 * _SAFETY * float(np.linalg.norm(dual_l2_norms(space, residuals)))
