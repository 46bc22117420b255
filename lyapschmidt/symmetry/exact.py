"""The symmetries that a problem has exactly, and not only to within the sagittas of a curved boundary.

A diagram treats a bifurcation that the mesh breaks as perfect, so it must not take an ellipse for a disk.
"""

import copy

import basix
import numpy as np

from ..discrete.space import Space
from ..fiber.walker import FiberWalker
from ..formulas.program import NUMBERS
from ..meshes.background import background_of
from ..support.arrays import Array
from ..support.parallel import total
from .continuous import Field, generators, moved_by
from .group import Symmetries, Symmetry
from .nearest import COINCIDENT

#: A map preserves the curved domain if it preserves the integrals of some random polynomials. These are their number,
#: their degree, and the relative tolerance.
_POLYNOMIALS, _DEGREE, _SAME_INTEGRAL = 4, 8, 1e-5


def _true_rule(space: Space) -> tuple[Array, Array] | None:
    """Return the points and weights of a quadrature rule on the curved domain, if that is known."""
    if (shape := background_of(space.V.mesh).true_shape) is None:
        return None
    points, weights = basix.make_quadrature(space.V.mesh.basix_cell(), _DEGREE + 2)
    table, x = shape.element.tabulate(1, points)[..., 0], shape.x[: space.quadrature.cells]
    edges = np.einsum("ipn,cnd->cpid", table[1:], x)
    weights = (np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(2, 3)))) * weights).ravel()
    return (table[0] @ x).reshape(-1, x.shape[2]), weights / space.comm.allreduce(weights.sum())


class ExactSymmetries:
    """The exact symmetries of a walker's problem, for the present values of its data. Making them is collective."""

    def __init__(self, walker: FiberWalker) -> None:
        self.loose = loose = Symmetries(walker)
        """The symmetries that hold to within the error of the mesh's boundary."""
        self._rule = _true_rule(loose.space)
        centres, equation, count = [loose.centre], walker.equation, loose.space.components.count
        ends = np.reshape(equation.u_range or np.zeros(2 * count), (2, count))
        offsets = walker.solver.F.state().lift.offset
        # If u -> -u alone is a symmetry, u = 0 must be a solution, and not only nearly one.
        is_odd = equation.zero_solves or all(z.moves or np.ndim(z.sign) or z.keeps_values for z in loose.discrete)

        def keeps_the_rest(one: Symmetry) -> bool:
            """Say whether a symmetry also preserves the range, the offsets and the shifts of the unknowns."""
            targets, signs = one.sources(count)
            kept = np.sort(signs * ends, axis=0), signs * offsets, loose.space.scaling.shifts
            same = zip(kept, (ends, np.broadcast_to(offsets, count), kept[2]))
            return all(np.array_equal(a, b[..., targets]) for a, b in same) and (
                is_odd or np.ndim(one.sign) > 0 or one.keeps_values
            )

        if self._rule is not None:
            centres = [total(loose.space.comm, self._rule[1] @ self._rule[0])]
        elif loose.error_radius > 2 * COINCIDENT * loose.shape.radius:
            # A polygon's centroid may miss the centre of its circle, which is most often a round number.
            centres.append(loose.centre.round(-int(np.ceil(np.log10(loose.error_radius)))))
        self.discrete: list[Symmetry] = loose.discrete[:1]
        """The reflections and rotations, with or without u -> -u, the identity first."""
        self.fields: list[Field] = []
        """The vector fields whose flows are symmetries."""
        for centre in () if loose.is_opaque else centres:
            strict = copy.copy(loose)
            strict.centre, strict.error_radius = centre, COINCIDENT * loose.shape.radius
            maps = [Symmetry(one.Q, centre - one.Q @ centre, one.sign) for one in loose.discrete]
            maps = list(filter(keeps_the_rest, maps))
            maps = maps[:1] + [one for one in maps[1:] if strict.respects(one) and self._keeps_shape(one, centre)]
            fields = [one for one in generators(strict) if self._keeps_shape(moved_by(one, 1.0), centre)]
            if len(maps) + len(fields) > len(self.discrete) + len(self.fields):
                self.discrete, self.fields = maps, fields

    def _keeps_shape(self, symmetry: Symmetry, centre: Array) -> bool:
        """Say whether a symmetry keeps the moments of the curved domain. A periodic shift is not tested."""
        if self._rule is None:
            return True
        y = (self._rule[0] - centre) / self.loose.shape.radius
        directions = np.random.default_rng(0).standard_normal((len(centre), _POLYNOMIALS))
        directions /= np.linalg.norm(directions, axis=0)
        linear = 1 + np.array([y @ directions, y @ (symmetry.Q.T @ directions)])
        moments = self._rule[1] @ NUMBERS["whole_power"](linear, _DEGREE)
        before, after = total(self.loose.space.comm, moments)
        return bool((abs(after - before) <= _SAME_INTEGRAL * before).all())
