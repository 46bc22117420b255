"""The error of each solution, and whether the mesh can be trusted with its existence and its Morse index."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from ..discrete.space import Space
from ..discrete.stability import spectrum_at
from ..fiber.walker import FiberWalker
from ..meshes.background import background_of
from ..nonlinear.roots import DEGENERATE, Root
from ..support.arrays import TINY, Array, lengths
from ..support.parallel import extent, offset, total
from .bubbles import Bubbles, suits_bubbles
from .comparison import REGULARISATION, Comparison
from .enrichment import Enrichment, check_room
from .families import NEARLY_NULL, Orbit, Orbits
from .indicators import of_a_solution, of_approximation
from .resolution import eigenvalue_errors

#: A difference from the enrichment is multiplied by a factor between these, since that has an error too.
_SAFETY = 1.5, 3.0
#: A solution with a larger estimate differs from the enrichment's by up to a tenth, and may have no correct digit.
FIRST_DIGIT = 0.15
#: In judging whether a sign is in doubt, the enrichment is taken to achieve only this fraction of `_least_gain`.
_RELIED_ON = 0.85
#: The sign of a relative eigenvalue is safe if its size exceeds _SAFE plus _CAUTION times the estimated errors.
_SAFE, _CAUTION = 0.03, 10.0
#: An error above this is too large for the bubbles, which are right only to first order.
_FOR_BUBBLES = 0.05
#: The number of the Jacobian's eigenvalues nearest to 0 that are examined, and the steps of inverse iteration for them.
_PROBES, _INVERSE_STEPS = 3, 2

#: The measures of a solution and of its image on the same mesh agree to this fraction.
_MIRRORED = 1e-7
INACCURATE, VANISHES = "may have no correct digit", "has no counterpart at a higher degree"
NEARLY_SINGULAR = "has an eigenvalue of DF(u) within its error of 0, so it may vanish, split or change its Morse index"

NEARLY_NEUTRAL = "has a complex eigenvalue within its error of the imaginary axis, so its stability may differ"


@dataclass(frozen=True)
class Estimate:
    """The estimated discretisation error of one solution, and any reason to distrust it."""

    error: float
    """The estimated L2 distance from the PDE's solution, over the norm of u."""
    orbit: Orbit
    extremes: Array
    """About how far the least and the greatest value of each unknown would move, with the shape (2, unknowns)."""
    largest: Array
    """The estimated error of each unknown in the maximum norm."""
    doubt: str | None = None
    """Why the solution cannot be trusted, as the predicate of a sentence about it."""
    indicators: Array | None = None
    """For each of this rank's cells, its share in the error or in the doubt, if that was asked for."""


def _least_gain(space: Space) -> float:
    """Return the share of an error that one more degree removes at the tip of a slit, where it does worst."""
    degree = 1 if space.dim == 1 else space.degree
    return float(1 - (degree / (degree + 1)) ** 2)


def safety_factor(space: Space) -> float:
    """Return the factor that turns a difference from the enrichment into an estimate of the error."""
    return float(np.clip(1 / _least_gain(space), *_SAFETY))


def relative_distance(space: Space, distances: Array, norms: Array, floor: float = 0.0) -> float:
    """Return the ratio of two L2 norms, given by unknown: in the user's units or the scaled ones, if that is larger."""
    sizes = space.scaling.sizes
    pairs = [(float(lengths(distances / z)), max(float(lengths(norms / z)), floor)) for z in (sizes, sizes.max())]
    return max(distance / size if size else float(distance > 0) for distance, size in pairs)


def is_singular(root: Root) -> bool:
    """Say whether the Jacobian at a solution is singular, or has an eigenvalue as small as if it were."""
    return root.degenerate or abs(root.least_eigenvalue) <= DEGENERATE


class Estimator:
    """Compares the solutions of a walker's equation with its enrichment. Every call is collective.

    Args:
        walker: The equation.
        locates: Whether to find the cells that each error comes from.
    """

    def __init__(self, walker: FiberWalker, locates: bool = False) -> None:
        self.walker, self.locates = walker, locates
        self.space = walker.split.space
        self.orbits = Orbits(walker)
        self.safety = safety_factor(self.space)
        self.erosion = _RELIED_ON * _least_gain(self.space)
        """A quantity whose sign matters is in doubt if the enrichment takes away this fraction of it."""
        self._known: dict[int, tuple[Root, Estimate]] = {}

    @functools.cached_property
    def rich(self) -> Enrichment:
        """The enrichment. Asking for it raises an `InputError` if it does not fit, or meets data that are not valid."""
        check_room(self.space.V)
        return Enrichment(self.walker)

    def comparison(self, v: Array, singular: bool) -> Comparison:
        """Return the comparison at a point."""
        return Comparison(self.walker, lambda: self.rich, v, singular)

    @functools.cached_property
    def _bubbles(self) -> Bubbles | None:
        """The edge bubbles, which replace the enrichment on a large mesh as long as nothing is in doubt."""
        return Bubbles(self.space) if not self.locates and suits_bubbles(self.walker) else None

    @functools.cached_property
    def _reach(self) -> float:
        """A generous bound on the relative errors of the lowest eigenvalues, which takes no solve."""
        split, space = self.walker.split, self.space
        used = slice(split.positions.stop + 1)
        dispersion = float((eigenvalue_errors(space, split.modes)[used] / split.modes.values[used]).max())
        volume = self.rich.space.plain_volume if background_of(space.V.mesh).true_shape else space.plain_volume
        return _SAFE + _CAUTION * (dispersion + abs(volume / space.plain_volume - 1))

    @functools.cached_property
    def _reach_by_bubbles(self) -> float:
        """A closer bound than `_reach`, from the energy of the eigenfunctions' hierarchical surplus."""
        if self._bubbles is None:
            return np.inf
        split, bubbles = self.walker.split, self._bubbles
        modes = split.modes.vectors[max(split.positions.start - 1, 0) : split.positions.stop + 1]
        gains = [bubbles.energy(self.space.dofs.function(z)) for z in modes]
        return _CAUTION * float(np.max(gains / self.energy_norms(modes) ** 2))

    def may_reach(self, relative: float, error: float = 0.0) -> bool:
        """Say whether the mesh's errors could matter for a relative eigenvalue or residual of this size.

        `error` is that of the solution at which it is taken.
        """
        relative -= _CAUTION * error
        return bool(relative < self._reach and relative < self._reach_by_bubbles)

    def of(self, root: Root, probes: bool = True) -> Estimate:
        """Return the estimate for a solution. Without `probes`, its near-null directions are not examined."""
        if id(root.v) not in self._known:
            if (estimate := self._of_a_mirror_image(root)) is None:
                with self.comparison(root.v, is_singular(root)) as point:
                    estimate = self._estimate(point, root, probes)
            self._known[id(root.v)] = root, estimate
        return self._known[id(root.v)][1]

    def _of_a_mirror_image(self, root: Root) -> Estimate | None:
        """Return the estimate of an earlier solution that a symmetry of the mesh takes to this one, if there is any.

        It has the same norm and index, and the same extreme values or the opposite ones. Indicators cannot be carried
        over in this way, and each member of a family has an orbit of its own.
        """

        def extremes(v: Array) -> Array:
            unknowns = self.space.components.split(self.walker.equation.function(v).x.array)
            return np.transpose([extent(self.space.comm, z) for z in unknowns])

        for other, estimate in () if self.locates else self._known.values():
            is_alike = other.morse_index == root.morse_index and abs(other.size - root.size) < _MIRRORED * root.size
            if is_alike and not estimate.orbit.dimension and not root.degenerate:
                own, theirs = extremes(root.v), extremes(other.v)
                for sign in (1, -1):
                    if (abs(own - sign * theirs[::sign]) <= _MIRRORED * np.ptp(own, axis=0)).all():
                        return replace(estimate, extremes=sign * estimate.extremes[::sign])
        return None

    def _estimate(self, point: Comparison, root: Root, probes: bool) -> Estimate:
        least = 0.0 if root.degenerate else abs(root.least_eigenvalue)
        orbit = self.orbits.through(point, root.morse_index or 0) if least < NEARLY_NULL else Orbit(point.fixed)
        if self._bubbles and not is_singular(root):
            estimate, energy_error = self._by_bubbles(self._bubbles, point, orbit, least)
            if estimate.error < _FOR_BUBBLES and not self.may_reach(least, estimate.error + energy_error**2):
                return estimate
        modes = functools.cache(functools.partial(self.nearly_null, point))
        if root.degenerate and not orbit.dimension:  # nothing holds it in its null directions
            directions, responses = modes()
            null = np.flatnonzero(self.energy_norms(responses) > 1 / (2 * REGULARISATION))
            point.held = directions[null]
        estimate = self._error(point, orbit)
        if probes and not estimate.doubt and not orbit.dimension and self._may_start_to_oscillate(point):
            mode = point.change[0][0]
            indicators = of_approximation(self.rich, mode, mode, point.diagonal) if self.locates else None
            return replace(estimate, doubt=NEARLY_NEUTRAL, indicators=indicators)
        if estimate.doubt or not probes or not self.may_reach(least, estimate.error):
            return estimate
        return self._probed(point, estimate, modes)

    def _may_start_to_oscillate(self, point: Comparison) -> bool:
        """Say whether the enrichment takes a complex eigenvalue much of the way to the imaginary axis."""
        equation = self.walker.equation
        if equation.has_inertia or self.space.matrix_free.large:
            return False
        spectrum = spectrum_at(equation, point.v)
        near = [z for z in spectrum.values[spectrum.oscillates] if self.may_reach(abs(z.real) / abs(z))]
        if not near:
            return False
        richer = spectrum_at(self.rich.equation, (point.start + point.change[0])[0], len(spectrum.values)).values
        return any(richer[np.argmin(abs(richer - z))].real / z.real < 1 - self.erosion for z in near)

    def _relative(self, distances: Array, u: fem.Function) -> float:
        """Return the error for the L2 distance of each unknown."""
        norms, floor = self.space.quadrature.norms(u), self.walker.equation.least_size
        return relative_distance(self.space, self.safety * distances, norms, floor)

    def _by_bubbles(self, bubbles: Bubbles, point: Comparison, orbit: Orbit, least: float) -> tuple[Estimate, float]:
        """Estimate the error as b - w, where b is the surplus of u and w its Galerkin projection, with J w = J b.

        Also return the energy norm of b, relative to that of v.
        """
        space, equation, u = self.space, self.walker.equation, self.walker.equation.function(point.v)
        surplus = bubbles.surplus(u)
        means, load = surplus.means[None], surplus.under_jacobian(equation, point.slope_values)
        weighted = space.mass(means)
        smooth = -(point.solve(load) if least < NEARLY_NULL else point.inverse()(load))
        products = space.components.split((smooth * (space.mass(smooth) + 2 * weighted))[0], space.dofs.owned)
        squares = surplus.squared_norms + total(space.comm, np.array([z.sum() for z in products]))
        difference = space.dofs.function((smooth + means)[0]).x.array
        error = self._relative(np.sqrt(abs(squares)) * space.scaling.sizes, u)
        energy = self.energy_norms(point.v[None])[0]
        estimate = Estimate(error, orbit, *self._pointwise(space, u.x.array, difference))
        return estimate, float(np.sqrt(surplus.energy) / energy if energy else 0.0)

    def _pointwise(self, space: Space, before: Array, difference: Array) -> tuple[Array, Array]:
        """Return the `extremes` and the `largest` of an estimate, from nodal values in some space."""
        pairs = list(zip(space.components.split(before), space.components.split(difference)))
        moves = [np.subtract(extent(space.comm, u + change), extent(space.comm, u)) for u, change in pairs]
        return self.safety * np.transpose(moves), self.safety * np.array([space.dofs.largest(z) for _, z in pairs])

    def _error(self, point: Comparison, orbit: Orbit) -> Estimate:
        rich, equation = self.rich, self.walker.equation
        change, converged = point.change
        difference = rich.space.dofs.function(change[0], point.misfit)
        distance = rich.space.scaled_norm(difference)
        error = self._relative(rich.space.quadrature.norms(difference), equation.function(point.v))
        doubt = VANISHES if not converged else INACCURATE if error > FIRST_DIGIT else None
        indicators = None
        if self.locates and distance:
            load = rich.space.mass(change)[0] / distance
            if rich.space.is_simple:  # with the part at the boundary's nodes
                load = rich.space.matrix_free.load_vector(rich.space.quadrature.sample(difference) / distance)
            indicators = of_a_solution(point, point.solve_rich(load[None])[0][0])
        before = rich.equation.function(point.start[0]).x.array - point.misfit.x.array
        error = max(error, FIRST_DIGIT * (not converged))
        return Estimate(error, orbit, *self._pointwise(rich.space, before, difference.x.array), doubt, indicators)

    def energy_norms(self, rows: Array) -> Array:
        """Return sqrt(z' K z) for each row z."""
        return np.sqrt(abs(self.space.dofs.dots(rows, self.space.stiffness(rows))))

    def nearly_null(self, point: Comparison) -> tuple[Array, Array]:
        """Approximate the eigenvectors x of J x = mu K x with mu nearest to 0. Return them, and J^-1 K x for each."""
        space, dofs = self.space, self.space.dofs
        count = min(_PROBES, dofs.size - len(point.fixed))
        numbers = offset(space.comm, dofs.local_size) + np.arange(dofs.local_size)
        responses = point.solve(space.mass(np.sin(np.outer(np.arange(1, count + 1), numbers**1.5) + 1)))
        for _ in range(_INVERSE_STEPS):
            squares, axes = np.linalg.eigh(np.nan_to_num(dofs.gram(responses, space.stiffness(responses))))
            independent = squares > REGULARISATION**2 * squares.max()
            directions = (axes[:, independent] / np.sqrt(squares[independent])).T @ responses
            loads = space.stiffness(directions)
            responses = point.solve(loads) if len(loads) else loads
        products = np.nan_to_num(dofs.gram(responses, loads))
        axes = np.linalg.eigh(products + products.T)[1].T
        return axes @ directions, axes @ responses

    def _probed(self, point: Comparison, estimate: Estimate, modes: Callable[[], tuple[Array, Array]]) -> Estimate:
        """Compare the responses of the two Jacobians to the same loads. Each is the reciprocal of an eigenvalue."""
        rich, (directions, responses) = self.rich, modes()
        if not len(directions):
            return estimate
        before = self.space.dofs.dots(responses, self.space.stiffness(directions))
        loads = rich.space.stiffness(rich.prolonged(directions))
        rich_responses, converged = point.solve_rich(loads)
        growth = (rich.space.dofs.dots(rich_responses, loads) - before) * np.sign(before)
        growth /= self.energy_norms(responses) + TINY
        # Near a fold, an eigenvalue is the square root of the distance from it.
        eroded = np.flatnonzero((1 + growth > 1 / np.sqrt(1 - self.erosion)) | (1 + growth < 0))
        if converged and not len(eroded):
            return estimate
        mode = rich_responses[eroded[0] if len(eroded) else 0]
        indicators = of_approximation(rich, mode, mode, point.diagonal) if self.locates else None
        return replace(estimate, doubt=NEARLY_SINGULAR, indicators=indicators)
