"""The state of a system's map: its scaling, its lift, and the bounds on its matrix df/du."""

from dataclasses import replace

import numpy as np

from ..discrete.facet_rule import Rule, WithFacets
from ..discrete.shift import least_shift
from ..discrete.space import Space
from ..discrete.spectrum import weyl_count
from ..formulas.coupled import Box, Coupled, Scaling
from ..formulas.sectors import MatrixBounds
from ..support.arrays import Array
from ..support.parallel import anywhere, extent
from .flatness import Slopes
from .lift import BoundaryValues, Lift, checked_values
from .reaction import Reaction, Symbols
from .scaling import (
    Samples,
    best_centre,
    linear_radius,
    natural_sizes,
    recentred,
    scaled_matrices,
    scaling_for,
    values_in,
    with_shifts,
)
from .state import State
from .steklov import facet_weight

#: f is cut off this fraction of an unknown's size beyond its range, so that no solution in the range meets that kink.
_MARGIN = 0.02
#: df/du is not enclosed if its samples already meet about this many eigenvalues.
_MOST_MODES = 100
#: For the scaling, the samples go out to this multiple of each unknown's size.
_TYPICAL = 3.0

NO_BOUND = "no bound on df/du was found"
_TOO_STEEP = "df/du meets so many eigenvalues that the fiber is too large to compute. Narrower ranges may help"
_JUMPS = "f has a conditional in the unknowns, and may jump"


def _offsets(space: Space, boundary_values: Array, box: Box) -> tuple[Array, Array, Array]:
    """Return three arrays, by unknown: its offset, the size of its Dirichlet values, and whether it is unanchored.

    The offset is the midpoint of the Dirichlet values. With none it is 0 if the range allows that, or else the middle
    or the finite end of the range. An unknown is unanchored if it has neither Dirichlet values nor a finite range.
    """
    ends = np.array([extent(space.comm, z) for z in space.components.split(boundary_values, space.dofs.boundary)])
    is_given, nearest = ends[:, 0] <= ends[:, 1], np.clip(0.0, *box)
    inside = np.where(np.isfinite(box[1] - box[0]) & (nearest != 0), box[0] / 2 + box[1] / 2, nearest)
    unanchored = ~is_given & np.isinf(box[1] - box[0])
    return np.where(is_given, ends.mean(axis=1), inside), np.where(is_given, abs(ends).max(axis=1), 0.0), unanchored


def _scaled_space(space: Space, scaling: Scaling) -> Space:
    """Return the scaled space, with larger shifts if the operator needs them. The last one is kept."""
    key = np.array([scaling.sizes, scaling.factors, scaling.shifts]).tobytes()
    if space.cache.get("scaled", (None,))[0] != key:
        scaled = space.scaled(scaling)
        if space.operator.form is not None and (more := least_shift(scaled.K, scaled.M, scaled.unit, space.dim)):
            scaled = space.scaled(replace(scaling, shifts=scaling.shifts + more))
        space.cache["scaled"] = key, scaled
    return space.cache["scaled"][1]


def _bounds(space: Space, f: Coupled, values: Symbols, box: Box, centre: float | None) -> tuple[float, float] | None:
    """Enclose df/du on a box: by its eigenvalues, or by its distance from a centre if it is not symmetric."""
    bounds = MatrixBounds(f, values.__getitem__, box, space.rule.sections, space.unit)
    if anywhere(space.comm, not bounds.is_defined()):
        return None
    if centre is None:
        a, b = space.comm.allreduce(bounds.extreme_eigenvalue(-1), min), np.inf
        b = space.comm.allreduce(bounds.extreme_eigenvalue(1), max) if np.isfinite(a) else b
    else:
        radius = space.comm.allreduce(bounds.distance_from(centre), max)
        a, b = np.nextafter([centre - radius, centre + radius], [-np.inf, np.inf])
    return (float(a), float(b)) if np.isfinite(b - a) else None


def _with_slopes(space: Space, f: Coupled, values: Symbols, samples: Array, symmetric: bool) -> tuple[Coupled, Slopes]:
    """Return f with its cut-off, and its slopes. If there are none, f is not cut off."""
    matrices = scaled_matrices(samples, space.scaling)
    if not len(matrices):
        return f, Slopes.unknown(NO_BOUND)
    centre, radius = best_centre(matrices[:: 1 + len(matrices) // 1000], space.unit)
    box = f.u_range or (np.full(f.count, -np.inf), np.full(f.count, np.inf))
    if weyl_count(space, centre + radius) > _MOST_MODES:
        return f, Slopes.unknown(_TOO_STEEP if np.isfinite(box).all() else NO_BOUND)
    margins = _MARGIN * np.fmin(box[1] - box[0], space.scaling.sizes)
    for cut_off in ((box[0] - margins, box[1] + margins), box) if f.u_range else (box,):
        if slopes := _bounds(space, f, values, cut_off, None if symmetric else centre):
            cut = replace(f, cut_off=cut_off if f.u_range else None, centre=float(np.mean(slopes)))
            return cut, Slopes(slopes, slopes, None)
    return f, Slopes.unknown(NO_BOUND)


def system_state(
    space: Space, rule: Rule, reaction: Reaction, boundary: BoundaryValues, u_range: Box | None, sought: Box | None
) -> State:
    """Scale a system, and bound its slopes for the values `sought`, which are all in `u_range` or some. Collective."""
    count = space.components.count
    anywhere_at_all = np.full(count, -np.inf), np.full(count, np.inf)
    box = sought or anywhere_at_all
    given = checked_values(space, boundary, u_range)
    offsets, given_sizes, unanchored = _offsets(space, given.x.array[space.dofs.boundary], u_range or anywhere_at_all)

    def sampled(rule: Rule) -> tuple[Coupled, Symbols, Samples]:
        f, values = reaction.checked_system(rule)
        return f, values, Samples(space, f, rule)

    f, values, samples = sampled(rule)
    offsets = recentred(samples, offsets, unanchored, u_range or anywhere_at_all, space.units)
    sizes = natural_sizes(samples, offsets, box, space.units, given_sizes)
    typical, gradient = values_in(box, offsets, sizes, _TYPICAL), reaction.gradient_factors(values)
    slopes = samples.slopes(typical)
    scaling = scaling_for(space, slopes[:, samples.sections == 0].reshape(-1, count, count), sizes, gradient)
    if isinstance(rule, WithFacets):
        parts = (slopes[:, samples.sections == n].reshape(-1, count, count) for n in range(len(rule.sections)))
        matrices = (scaled_matrices(part, scaling) for part in parts)
        beta = facet_weight(space, rule, [np.linalg.eigvalsh(A + A.swapaxes(1, 2)).ravel() / 2 for A in matrices])
        space = space.with_facets(rule, beta)
        f, values, samples = sampled(space.rule)
    slopes = samples.slopes(values_in(box, offsets, sizes)).reshape(-1, count, count)
    space = _scaled_space(space, with_shifts(space, scaling, slopes, aligns=not reaction.may_jump))
    lift = Lift.of_system(space, given, offsets)
    radius = linear_radius(space, samples, offsets, box)
    f = replace(f, scaling=space.scaling, lift=lift.of_each_unknown(space), u_range=sought, radius=radius)
    f, bounds = (
        (f, Slopes.unknown(_JUMPS)) if reaction.may_jump else _with_slopes(space, f, values, slopes, bool(gradient))
    )
    return State(space, f, bounds, lift, u_range, symmetric=bool(gradient))
