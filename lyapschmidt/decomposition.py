"""The I-decomposition: vertical spaces from the eigenvalues in an interval, horizontal ones from the rest."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from dolfinx import fem

from .arguments import as_count, as_interval
from .arrays import Array
from .discrete.fields import Field
from .discrete.options import Options
from .discrete.poisson import Poisson, factor_fits
from .discrete.space import Space, space_of
from .discrete.spectrum import MULTIPLE, Modes, count_below, lowest_modes, modes_up_to, weyl_count
from .errors import InputError
from .functional import Functional, Source
from .parallel import anywhere, numerics

#: The largest dimension of a fiber, unless the user raises it.
MAX_DIM = 50
#: Every eigenpair up to the interval's upper end is held in memory: at most this many times the limit above.
_MODES_PER_DIM = 20


def eigenpairs(
    V: fem.FunctionSpace,
    count: int,
    *,
    diffusion: Any = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "",
) -> tuple[Array, list[fem.Function]]:
    """The lowest `count` Dirichlet eigenvalues, with eigenfunctions of norm 1 in H^1. The first is positive."""
    space = space_of(V, diffusion)
    count = as_count(count, "the number of eigenpairs")
    if count > space.dofs.size:
        raise InputError(f"{count} eigenpairs were asked for, but there are only {space.dofs.size} unknowns: refine")
    with numerics():
        modes = lowest_modes(space, space.poisson(False, petsc_options, petsc_options_prefix), count)
    return modes.values[:count].copy(), _eigenfunctions(space, modes, range(count))


def _eigenfunctions(space: Space, modes: Modes, which: range) -> list[fem.Function]:
    return [space.dofs.function(modes.vectors[i] / np.sqrt(modes.values[i]), name=f"phi_{i + 1}") for i in which]


def _refuse_if_too_many(space: Space, lo: float, hi: float, max_dim: int) -> None:
    """Count before computing, when Weyl's law says that there may be too many eigenpairs."""
    below, up_to = weyl_count(space, lo), weyl_count(space, hi)
    if up_to > max_dim:
        # On a large mesh a count takes a while, and an estimate ten times over the limit is proof enough.
        if space.dofs.size < 20_000 or (up_to - below < 10 * max_dim and factor_fits(space.dofs, space.dim)):
            below, up_to = count_below(space, lo), count_below(space, hi)
        _check_dimension(up_to - below, lo, hi, max_dim)
        if up_to > _MODES_PER_DIM * max_dim:
            raise InputError(
                f"about {up_to:.0f} eigenvalues lie below the slope {hi:.6g}, and the limit is {_MODES_PER_DIM} times "
                f"that on the fiber's dimension, {max_dim}. Check the units, or raise max_dim (--max-dim)."
            )


def _check_dimension(dim: float, lo: float, hi: float, max_dim: int) -> None:
    if dim > max_dim:
        raise InputError(
            f"{'' if isinstance(dim, int) else 'about '}{dim:.0f} eigenvalues lie in the slopes [{lo:.6g}, {hi:.6g}], "
            f"and the limit on the fiber's dimension is {max_dim}. "
            "Narrow the slopes or u_range, check the mesh's units, or raise max_dim (--max-dim)."
        )


class IDecomposition:
    """Splits X = H^1_0 and Y = H^-1 into the span of the eigenfunctions of an interval, and its complement.

    The projections act on X when given a Function or UFL expression, and on Y when given a value of F.

    Args:
        V: The function space.
        interval: (a, b), usually `F.slopes`. A multiple eigenvalue at an end is taken whole.
        diffusion: The map's D, if it has one.
        max_dim: The most eigenvalues that the interval may hold.
        petsc_options: For the preconditioner of the stiffness matrix.
        petsc_options_prefix: The prefix under which PETSc reads them.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        interval: Sequence[float],
        *,
        diffusion: Any = None,
        max_dim: int = MAX_DIM,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        ends = as_interval(interval, "the interval")
        space = space_of(V, diffusion)
        with numerics():
            self._build(space, space.poisson(False, petsc_options, petsc_options_prefix), ends, max_dim, True)

    def _build(self, space: Space, poisson: Poisson, ends: tuple[float, float], max_dim: int, count: bool) -> None:
        lo, hi = self._interval = ends
        _refuse_if_too_many(space, lo, hi, as_count(max_dim, "max_dim", 0))
        self._space = space
        self._modes = modes_up_to(space, poisson, hi + 10 * MULTIPLE * abs(hi), count)
        values = self._modes.values
        first, last = int(np.sum(values < lo * (1 - MULTIPLE))), int(np.sum(values <= hi * (1 + MULTIPLE)))
        while 0 < first < last and values[first] - values[first - 1] <= MULTIPLE * values[first]:
            first -= 1
        while first < last < len(values) and values[last] - values[last - 1] <= MULTIPLE * values[last]:
            last += 1
        self._vertical = slice(first, last)
        _check_dimension(self.dim, lo, hi, max_dim)

    @classmethod
    def _well_separated(
        cls, space: Space, poisson: Poisson, ends: tuple[float, float], max_dim: int, count: bool
    ) -> Self:
        """The decomposition for these slopes, widened to take in eigenvalues that nearly touch them.

        The horizontal problem's condition, and with it every bound, grows as the nearest other eigenvalue closes in.
        """
        split = cls.__new__(cls)
        half_width = (ends[1] - ends[0]) / 2
        for widenings_left in range(3, -1, -1):
            split._build(space, poisson, ends, max_dim, count)
            below, above = split._gap
            near = min(0.01 * half_width, 0.003 * abs(ends[1])) if split.dim and widenings_left > 1 else 0.0
            near = max(near, 100 * MULTIPLE * abs(ends[1]))
            wider = below if ends[0] - below < near else ends[0], above if above - ends[1] < near else ends[1]
            if wider == ends:
                break
            ends = wider
        return split

    @property
    def _gap(self) -> tuple[float, float]:
        """The nearest horizontal eigenvalues, below and above."""
        padded = np.concatenate([[-np.inf], self._modes.values, [np.inf]])
        return float(padded[self._vertical.start]), float(padded[self._vertical.stop + 1])

    @property
    def interval(self) -> tuple[float, float]:
        """The interval I."""
        return self._interval

    @property
    def dim(self) -> int:
        """The dimension of the vertical spaces, and so of each fiber."""
        return self._vertical.stop - self._vertical.start

    @property
    def indices(self) -> list[int]:
        """The index set: the positions, counted from 1, of the eigenvalues in the interval."""
        return list(range(self._vertical.start + 1, self._vertical.stop + 1))

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues in the interval."""
        return self._modes.values[self._vertical].copy()

    @functools.cached_property
    def eigenfunctions(self) -> list[fem.Function]:
        """Their eigenfunctions, orthonormal in H^1."""
        return _eigenfunctions(self._space, self._modes, range(self._vertical.start, self._vertical.stop))

    def heights(self, u: Any) -> Array:
        """The coefficients on the eigenfunctions of norm 1: in H^1 for a function, in H^-1 for a value of F."""
        dofs, roots = self._space.dofs, np.sqrt(self.eigenvalues)
        if isinstance(u, Functional):
            return dofs.gram(self._modes.vectors[self._vertical], self._moments(u)[None])[:, 0] / roots
        u = self._function(u)
        v = u.x.array[dofs.owned]
        if anywhere(dofs.comm, u.x.array[dofs.boundary].any()):
            v = v - self._space.harmonic(u)[0].x.array[dofs.owned]  # which is orthogonal to H^1_0
        return dofs.gram(self._modes.moments[self._vertical], v[None])[:, 0] * roots

    def vertical(self, u: Any) -> Any:
        """Q_X u, or Q_Y of a value of F."""
        heights, roots = self.heights(u), np.sqrt(self.eigenvalues)
        if isinstance(u, Functional):
            return Functional(self._space, (heights * roots) @ self._modes.moments[self._vertical])
        return self._space.dofs.function((heights / roots) @ self._modes.vectors[self._vertical])

    def horizontal(self, u: Any) -> Any:
        """P_X u, or P_Y of a value of F."""
        if isinstance(u, Functional):
            return u - self.vertical(u)
        result = self._function(u)
        result.x.array[:] -= self.vertical(result).x.array
        return result

    def _function(self, u: Any) -> fem.Function:
        self._check_current()
        return Field(u, self._space.V.mesh, "u").interpolate(self._space.dofs.blank())

    def _moments(self, g: Functional) -> Array:
        self._check_current()
        return Source(g, self._space).moments(self._space)

    def _check_current(self) -> None:
        if anywhere(self._space.comm, self._space.state != self._space.present_state()):
            raise InputError("the mesh or the diffusion has changed since this IDecomposition was made: make a new one")

    def __repr__(self) -> str:
        values = ", ".join(f"{value:.6g}" for value in self.eigenvalues)
        return f"IDecomposition(indices={self.indices}, eigenvalues=[{values}])"
