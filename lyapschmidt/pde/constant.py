"""A priori bounds on the L2 error of the model's linear problem: step 2 of `docs/explanation/pde.md`."""

import itertools
from typing import NamedTuple

import numpy as np

from ..certificate.margins import EIGENVALUE_SAFETY, SAFETY
from ..discrete.space import Space
from ..discrete.spectrum import lowest_modes
from ..formulas import intervals as iv
from ..meshes.facets import boundary_facets, corners_of
from ..meshes.refinement import can_bisect
from ..support.arrays import EPS, Array, lengths
from ..support.parallel import anywhere, extent, total
from .coefficients import trace_constant
from .model import Model
from .nonconforming import Pairs
from .scope import NotCovered

#: A facet counts as lying on the convex hull within this fraction of the largest coordinate.
_ON_HULL = 16 * EPS
#: The facets are compared with the hull in blocks of this many.
_BLOCK = 1000
#: The mesh is refined locally only if at most this fraction of its cells are marked.
_FEW = 0.15
#: A cell is marked if its constant, or else its part of the norm of T_CR - T_h (its *gap*), exceeds the respective
#: fraction of the largest.
_OF_LARGEST, _OF_LARGEST_GAP = 0.4, 0.05
#: The gaps count only if the norm of T_CR - T_h is this many times the largest constant of a cell.
_DOMINANT = 2.0
#: The gaps add up, so the few cells must hold this fraction of the sum. Otherwise they would be bisected without end.
_OF_ALL_GAPS = 0.2


class Constants(NamedTuple):
    """The PDE's solution for a source psi is within tau |psi| + of_data of the model's."""

    tau: float
    of_data: float
    first: float
    """A lower bound on the PDE's first eigenvalue, with the shift."""


def is_regular(model: Model) -> bool:
    """Say whether the H^2 seminorm of a solution equals the L2 norm of its Laplacian. Collective.

    That holds with constant coefficients on a convex polygon, if the whole boundary is Dirichlet or all is insulated.
    """
    space, boundary, F = model.space, model.boundary, model.F
    is_plain = model.coefficients.is_uniform and not (boundary.is_mixed or boundary.has_robin)
    if space.dim != 2 or space.operator.periodic or not is_plain:
        return False
    from scipy.spatial import ConvexHull  # slow to import

    ends = corners_of(F.V.mesh, boundary_facets(F.V.mesh.topology))[:, :, :2]
    points = np.concatenate(space.comm.allgather(ends.reshape(-1, 2)))
    planes, middles = ConvexHull(points).equations, ends.mean(axis=1)
    blocks = (middles[start : start + _BLOCK] for start in range(0, len(middles), _BLOCK))
    depths = (-(block @ planes[:, :2].T + planes[:, 2]).max(axis=1).min() for block in blocks)
    return not anywhere(space.comm, max(depths, default=0.0) > _ON_HULL * abs(points).max())


def squared_interpolation_constants(edges: Array, areas: Array) -> Array:
    """Return Kobayashi's C^2 for each triangle: linear interpolation I has |grad (v - I v)| <= C |v''| in L2."""
    squares = edges**2
    return (squares / areas).prod(axis=0) * areas / 16 - squares.sum(axis=0) / 30 - areas * (areas / squares).sum(0) / 5


def local_constants(model: Model, regular: bool) -> Array:
    """Return the part of tau that each of this rank's cells gives by itself. `regular` is from `is_regular`."""
    coefficients, cells = model.coefficients, model.coefficients.cells
    if not regular:
        return coefficients.squares
    edges = np.array([lengths(a - b) for a, b in itertools.combinations(cells.x, 2)])
    squares = squared_interpolation_constants(edges, cells.sizes) * coefficients.density / coefficients.least
    return squares * (1 + model.space.shift * extent(model.space.comm, squares)[1])


def worst_cells(model: Model, regular: bool) -> Array | None:
    """Return a mask of a few of this rank's cells whose bisection would lower tau much, or None. Collective."""
    space = model.space
    if not can_bisect(space.V.mesh, space.operator.periodic):
        return None

    def few(indicators: Array, fraction: float) -> Array | None:
        marked = indicators > fraction * extent(space.comm, indicators)[1]
        count, of_all = total(space.comm, np.array([marked.sum(), len(marked)]))
        return marked if 0 < count <= _FEW * of_all else None

    local = local_constants(model, regular)
    if (marked := few(local, _OF_LARGEST)) is not None or regular:
        return marked
    notable = _DOMINANT * extent(space.comm, local)[1]
    if space.dim == 1:
        gaps = _excesses(model)
        estimate = space.comm.allreduce(gaps.sum())
    else:
        with Pairs(model) as pairs:
            gaps, estimate = pairs.indicators(), pairs.estimate
    if estimate <= notable or (marked := few(gaps, _OF_LARGEST_GAP)) is None:
        return None
    of_marked, of_all = total(space.comm, np.array([gaps[marked].sum(), gaps.sum()]))
    return marked if of_marked >= _OF_ALL_GAPS * of_all else None


def _has_trivial_data(model: Model) -> bool:
    """Say whether a constant solves the linear problem that has the boundary data and no source."""
    boundary, offset = model.boundary, model.F.state().lift.offset
    lo, hi = boundary.values if np.isfinite(boundary.values).all() else (offset, offset)
    return lo == hi and not (boundary.has_flux or (lo and boundary.has_robin) or (model.space.shift and lo != offset))


def constants_of(model: Model, regular: bool) -> Constants:
    """Return the constants of a model. `regular` is from `is_regular`. Collective."""
    space, trivial = model.space, _has_trivial_data(model)
    tau = SAFETY * float(extent(space.comm, local_constants(model, regular))[1])
    gap = distance = remainder = 0.0
    if space.dim == 1:
        excess = SAFETY * space.comm.allreduce(float(_excesses(model).sum()))
        tau += excess
        gap, distance = (0.0, 0.0) if trivial else _gap_on_an_interval(model, excess)
    elif not (regular and trivial):
        with Pairs(model) as pairs:
            tau += 0.0 if regular else pairs.excess()
            gap, distance = (0.0, 0.0) if trivial else pairs.energy_gap()
            remainder = _rest_of_flux(model, pairs) if model.boundary.has_flux else 0.0
    first = 1 / (1 / _first_on_mesh(space) + tau)
    gap += float(extent(space.comm, model.coefficients.squares)[1]) * (space.shift * distance) ** 2 / 2
    of_data = np.sqrt(2 * gap * tau) + remainder / np.sqrt(first) + model.boundary.misfit * space.root_volume
    return Constants(tau, SAFETY * float(of_data), first)


def _rest_of_flux(model: Model, pairs: Pairs) -> float:
    """Bound the norm, dual to the energy, of the true flux less the model's.

    Its mean on each facet is tested by the Crouzeix-Raviart problem. The rest meets only the variation of the test
    function, which the trace inequality bounds on the facet's cell.
    """
    boundary, coefficients, dim = model.boundary, model.coefficients, model.space.dim
    facets, cells, own = boundary.facets, coefficients.cells, boundary.facets.cells
    on_axis = iv.absolute(boundary.flux_per_weight.range).hi * facets.masses
    means = np.where(facets.touch_axis, on_axis, np.ptp(boundary.flux.mean(), axis=0) / 2 * facets.sizes)
    power = coefficients.radial.power
    # On a cell at the axis the inequality is the weighted one, and the facet's least weight takes the cell's place.
    lightest = np.where(cells.touch_axis[own], facets.r.min(axis=0), cells.r[:, own].min(axis=0)) ** power
    traces = trace_constant(dim, power * cells.touch_axis[own]) * cells.diameters[own] ** 2
    traces *= facets.sizes / (cells.sizes[own] * lightest * coefficients.least[own])
    squares = np.where(facets.touch_axis, 0.0, boundary.flux.range.radius**2 * facets.sizes * traces)
    # The means have unknown signs, but |z| has the energy of z. The shift acts on z, and not quite on its interpolant.
    by_shift = np.sqrt(1 + model.space.shift * extent(model.space.comm, coefficients.squares)[1])
    of_variation = np.sqrt((dim + 1) * model.space.comm.allreduce(squares.sum()))
    return float(by_shift * pairs.dual_norm(means) + of_variation)


def _first_on_mesh(space: Space) -> float:
    """Return a lower bound on the first eigenvalue of K."""
    return float(lowest_modes(space, space.factorised(), 1).values[0]) / EIGENVALUE_SAFETY


def _resistances(model: Model) -> tuple[Array, Array]:
    """Return the model's resistance for each cell of an interval, and how much greater it is in a_CR."""
    coefficients, cells = model.coefficients, model.coefficients.cells
    own = cells.sizes**2 / (coefficients.upper[:, 0, 0] * cells.masses)
    # The difference of two roundings of one number is no resistance.
    return own, (cells.sizes / coefficients.lower[:, 0, 0] - own * (1 + 8 * EPS)).clip(0.0)


def _excesses(model: Model) -> Array:
    """Bound what each cell of an interval adds to the norm of T_CR - T_h, by the largest flux of a source of norm 1."""
    space, coefficients = model.space, model.coefficients
    own, more = _resistances(model)
    if not anywhere(space.comm, more.any()):
        return more
    if not is_one_piece(model):
        raise NotCovered("With coefficients that vary within a cell, the argument needs an interval in one piece.")
    if power := coefficients.radial.power:
        heaviest, r = extent(space.comm, coefficients.density)[1], coefficients.cells.r.max(axis=0)
        return np.asarray(more * heaviest * r ** (power + 1) / (power + 1))
    least_flux = 1 / np.sqrt(_first_on_mesh(space) * space.comm.allreduce(own.sum()))
    return np.asarray(more * (space.root_volume + least_flux) ** 2)


def _gap_on_an_interval(model: Model, excess: float) -> tuple[float, float]:
    """Return what `Pairs.energy_gap` does, from the model's flux. `excess` bounds the norm of T_CR - T_h."""
    space, lift = model.space, model.F.state().lift
    own, more = _resistances(model)
    load = model.boundary.load_vector() - lift.residual
    u = space.dofs.function(space.factorised().cycle(load[None])[0], lift.function)
    ends = space.quadrature.at_vertices(u)
    gap = SAFETY * space.comm.allreduce(float(more @ ((ends[1] - ends[0]) / own) ** 2)) / 2
    u.x.array[:] -= lift.offset
    return gap, SAFETY * space.quadrature.norm(u) + float(np.sqrt(2 * gap * excess))


def is_one_piece(model: Model) -> bool:
    """Say whether a mesh in one dimension is connected, in which case it has one vertex more than it has cells."""
    topology = model.space.V.mesh.topology
    return bool(topology.index_map(0).size_global == topology.index_map(1).size_global + 1)
