"""The lowest eigenpairs of a space: all of them up to a level, counted, and with a fixed choice of signs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import ConvergenceError
from ..parallel import extent
from .eigensolvers import krylov_schur, lobpcg, rayleigh_ritz
from .poisson import Poisson, factor_fits, negative_eigenvalues
from .space import Space

#: Eigenvalues this close, relatively, are copies of one.
MULTIPLE = 1e-8
#: Of an eigenvector computed with multigrid, in the energy norm. With a factorisation they are good to rounding.
TOLERANCE = 1e-7
#: This many modes above the level are computed too.
_GUARDS = 2


@dataclass(frozen=True)
class Modes:
    """The lowest eigenpairs, orthonormal in L2. Up to `level` they are accurate and none is missing."""

    values: Array
    vectors: Array
    moments: Array
    """M times the vectors."""
    level: float
    counted_below: float | None
    """A count of pivots has shown that no other eigenvalue lies below this."""
    exact: bool
    """Whether all, and not only those up to `level`, are good to rounding."""


def count_below(space: Space, level: float) -> int:
    """The number of eigenvalues below the level, from the inertia of K - level M."""
    if level <= 0:
        return 0
    shifted = space.K.duplicate(copy=True)
    shifted.axpy(-level, space.M)
    shifted.setOption(shifted.Option.SPD, False)
    shifted.setOption(shifted.Option.SYMMETRIC, True)
    try:
        return negative_eigenvalues(shifted)
    finally:
        shifted.destroy()


def weyl_count(space: Space, level: float) -> float:
    """Weyl's estimate of the number of eigenvalues below the level. It errs on the high side."""
    ball = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}[space.dim]
    return min(ball * space.weyl_volume * (max(level, 0) / (2 * math.pi) ** 2) ** (space.dim / 2), space.dofs.size)


def _extended(space: Space, poisson: Poisson, known: Array, count: int, level: float) -> tuple[Array, Array]:
    count = min(count, space.dofs.size - len(known))
    if poisson.exact or space.dofs.size < 10 * (len(known) + count):
        exact = poisson if poisson.exact else space.poisson(exact=True)
        return rayleigh_ritz(space, np.vstack([known, krylov_schur(space, exact, known, count)]))
    return rayleigh_ritz(space, lobpcg(space, poisson, known, count, level, TOLERANCE))


def _gap_above(values: Array, level: float) -> float:
    """The middle of the highest clear gap between eigenvalues above the level."""
    edges = np.concatenate([[level], values[values > level]])
    widths = np.diff(edges) / edges[1:]
    gap = np.flatnonzero(widths >= min(widths.max(), 0.02))[-1]
    return float((edges[gap] + edges[gap + 1]) / 2)


def modes_up_to(space: Space, poisson: Poisson, level: float, count: bool = True) -> Modes:
    """All eigenpairs up to the level, and a few more.

    Their number is checked against the inertia, unless K is not factorised and `count` is false or memory is short.
    Then it rests on a block iteration from a random start having converged, with room to spare, above the level.
    """
    count = poisson.exact or (count and factor_fits(space.dofs, space.dim))
    old: Modes | None = space.cache.get("modes")
    if old and old.exact < poisson.exact:
        old = None
    if old and old.level >= level and (old.counted_below is not None or not count):
        return old
    level = max(level, 0.0, old.level if old else 0.0)
    size, guards = space.dofs.size, _GUARDS + 2 * poisson.exact
    vectors = old.vectors if old else np.empty((0, space.dofs.local_size))
    wanted = max(round(weyl_count(space, level) / 2) + guards - len(vectors), 0 if old and not old.exact else 1)
    bound, true_count = None, 0
    for _ in range(40):
        values, vectors = _extended(space, poisson, vectors, wanted, level)
        above = int(np.sum(values > level * (1 + MULTIPLE)))
        if len(values) == size:
            bound = level = np.inf
            break
        if above < guards:
            wanted = guards - above + (0 if above else max(1, len(values) // 2))
            continue
        if not count:
            break
        if bound is None:
            # Under multigrid the values above the level are rough, so the count is taken below the first of them.
            bound = _gap_above(values if poisson.exact else values[: len(values) - above + 1], level)
            true_count = count_below(space, bound)
        wanted = true_count - int(np.sum(values < bound))
        if wanted == 0:
            break
        if wanted < 0:
            raise ConvergenceError(f"the eigensolver found more eigenvalues below {bound:.6g} than there are")
    else:
        raise ConvergenceError(f"the eigensolver did not find all the eigenvalues up to {level:.6g}")
    if poisson.exact and bound is not None:
        level = bound
    modes = Modes(values, vectors, vectors, level, bound, poisson.exact)
    space.cache["modes"] = modes = _canonical(space, modes)
    return modes


def lowest_modes(space: Space, poisson: Poisson, count: int) -> Modes:
    """At least the lowest `count` eigenpairs, with every copy of the last."""
    modes: Modes | None = space.cache.get("modes")
    if modes is None or len(modes.values) < count:
        values, vectors = _extended(space, poisson, np.empty((0, space.dofs.local_size)), count, 0.0)
        modes = space.cache["modes"] = Modes(values, vectors, vectors, -np.inf, None, poisson.exact)
    # A Ritz value lies above its eigenvalue.
    return modes_up_to(space, poisson, float(modes.values[min(count, len(modes.values)) - 1]) * (1 + 10 * MULTIPLE))


def _canonical(space: Space, modes: Modes) -> Modes:
    """Fix signs and the bases of multiple eigenvalues by rules that depend on the domain alone.

    The moments against a fixed list of functions are made triangular, with a positive diagonal. The first of these
    is positive and decays away from the corner of least coordinates, so that sin(j x) keeps its sign.
    """
    values, vectors = modes.values, modes.vectors
    gdim = space.V.mesh.geometry.dim
    x = space.V.tabulate_dof_coordinates()[space.dofs.owned, :gdim]
    lo, hi = extent(space.comm, space.V.mesh.geometry.x[:, :gdim])
    x = (x - lo) / np.maximum(hi - lo, 1e-6 * (hi - lo).max())
    moments = space.mass(vectors)
    first_probe = np.exp(-x @ np.array([3.0, 2.2, 1.7])[:gdim])
    for cluster in np.split(np.arange(len(values)), 1 + np.flatnonzero(np.diff(values) > MULTIPLE * values[1:])):
        waves = np.random.default_rng(0).uniform(-1, 1, (len(cluster) - 1, gdim + 1))
        waves *= 2 * np.pi * (cluster[0] + 1) ** (1 / space.dim)
        probes = np.vstack([first_probe, np.cos(waves[:, 1:] @ x.T + waves[:, :1])])
        rotation, triangle = np.linalg.qr(space.dofs.gram(moments[cluster], probes))
        rotation = rotation * np.where(np.diag(triangle) < 0, -1, 1)
        vectors[cluster], moments[cluster] = rotation.T @ vectors[cluster], rotation.T @ moments[cluster]
    return replace(modes, vectors=vectors, moments=moments)


def defect(space: Space, modes: Modes) -> float:
    """A bound, as an operator on L2, on a symmetric change of K that makes these eigenpairs exact."""
    residuals = space.stiffness(modes.vectors) - modes.values[:, None] * modes.moments
    return 2.01 * float(np.linalg.norm(space.dual_l2_norms(residuals)))
