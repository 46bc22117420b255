"""The state of a map with one unknown: its f at the points, its slopes, and its lift."""

from dataclasses import replace

import numpy as np

from ..discrete.facet_rule import Rule, WithFacets
from ..discrete.linear_radius import DISTANCES, SAMPLED_POINTS
from ..discrete.space import Space
from ..support.arguments import ANYWHERE
from .flatness import cut_off, find_slopes
from .lift import BoundaryValues, Lift, checked_values
from .offset import offset_of
from .reaction import Reaction, with_formulas
from .state import State
from .steklov import facet_weight

type Ends = tuple[float, float]


def _with_facets(space: Space, rule: WithFacets, reaction: Reaction, u_range: Ends) -> Space:
    """Return the space whose M includes the facets with a flux, weighted to suit samples of df/du and dq/du."""
    df = reaction.checked(rule)[0].df
    evenly = np.linspace(*u_range, len(DISTANCES)) if np.isfinite(u_range).all() else np.empty(0)
    u = np.clip(np.concatenate([-DISTANCES, [0.0], DISTANCES, evenly]), *u_range)
    tables = [df.at(section).table(u, SAMPLED_POINTS).ravel() for section in rule.sections]
    return space.with_facets(rule, facet_weight(space, rule, tables))


def scalar_state(
    space: Space, rule: Rule, reaction: Reaction, boundary: BoundaryValues, u_range: Ends | None, stated: Ends | None
) -> State:
    """Sample f, bound its slopes, compute the lift, and add the space's shift to f. Collective."""
    if isinstance(rule, WithFacets):
        space = _with_facets(space, rule, reaction, u_range or ANYWHERE)
    pointwise, values = reaction.checked(space.rule)
    if u_range:
        pointwise = cut_off(space, pointwise, u_range)
    slopes = find_slopes(space, pointwise, values.__getitem__, stated)
    given = checked_values(space, boundary, u_range)
    lift = Lift.of(space, given, offset_of(space, pointwise, slopes, given.x.array[space.dofs.boundary]))
    without_nodes = slice(len(space.rule.weights))
    f = replace(pointwise.at(without_nodes), lift=lift.at_points(space))
    if not space.shift:
        return State(space, f, slopes, lift, u_range)
    shifted = reaction.shifted(space, values, lift.offset).at(without_nodes)
    with_shift = replace(with_formulas(f, shifted), shift=space.shift)
    return State(space, with_shift, slopes.shifted(space.shift), lift, u_range, unshifted=f)
