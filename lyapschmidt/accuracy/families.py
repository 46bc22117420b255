"""Families: the continua of solutions that a rotation or a periodic shift makes of one.

A mesh breaks that symmetry slightly. It keeps a few members of the family, and at each the zero eigenvalue along the
family becomes a small one of either sign.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.factorisation import can_factorise
from ..discrete.jit import compile_form
from ..discrete.mass import inverse_mass
from ..discrete.mesh_system import MeshSystem
from ..discrete.stability import spectrum_at
from ..fiber.walker import FiberWalker
from ..records.solutions import Solution
from ..support.arrays import TINY, Array
from ..symmetry.continuous import generators
from ..symmetry.group import Symmetries
from .comparison import REGULARISATION, Comparison

#: A motion moves a solution if it changes it at this fraction of its size for each radian. Less is the mesh's noise.
_MOVES = 1e-3
#: z is a null direction of the PDE if y = J^-1 M z has a |cosine| above _PARALLEL with z, and if the Rayleigh quotient
#: |y' J y| / y' K y is below NEARLY_NULL.
_PARALLEL, NEARLY_NULL = 0.5, 0.1
#: The tolerance of the projection of such a direction into the space.
_PROJECTION = 1e-3
#: Members of one family agree in their extremes to the fraction _SAME_EXTREMES of their range. The relative difference
#: of their norms is at most _ERRORS times the sum of their errors, plus _SAME_NORM.
_SAME_EXTREMES, _ERRORS, _SAME_NORM = 0.1, 2.0, 1e-6


class Orbit(NamedTuple):
    """The tangent space of a family at one member."""

    tangents: Array
    """A basis, one vector to a row. There is none at an isolated solution."""
    morse_index: int | None = None
    """The Morse index across the family."""

    @property
    def dimension(self) -> int:
        """The dimension of the family, which is 0 for an isolated solution."""
        return len(self.tangents)


class Orbits:
    """Finds the directions in which a continuous symmetry moves a solution. Every call is collective."""

    def __init__(self, walker: FiberWalker) -> None:
        self._walker, self._space = walker, walker.split.space

    @functools.cached_property
    def _generators(self) -> list[tuple[Array, Array]]:
        may_move = self._space.operator.periodic or self._space.V.mesh.geometry.dim > 1
        symmetries = Symmetries(self._walker) if may_move else None
        return [] if symmetries is None or symmetries.is_opaque else generators(symmetries)

    @functools.cached_property
    def _form(self) -> tuple[fem.Function, fem.Constant, fem.Constant, fem.Form]:
        """The load vector of (A x + b).grad u, with its u, A and b."""
        space, domain = self._space, self._space.V.mesh
        u, (A, b) = space.dofs.blank(), (fem.Constant(domain, z) for z in self._generators[0])
        moved = ufl.inner(ufl.dot(ufl.grad(u), A * ufl.SpatialCoordinate(domain) + b), ufl.TestFunction(space.V))
        return u, A, b, compile_form(space.integrated.weighted(moved) * space.quadrature.measure())

    def _derivatives(self, v: Array) -> Array:
        """Return an orthonormal basis for the derivatives of u along those motions that seem to move it."""
        space, (u, A, b, form), loads = self._space, self._form, []
        u.x.array[:] = self._walker.equation.function(v).x.array
        for A.value, b.value in self._generators:
            loads.append(space.assembler.vector(form)[0])
        rows = inverse_mass(space, np.array(loads) / space.dofs.spread(space.scaling.factors), _PROJECTION)
        squares, axes = np.linalg.eigh(space.dofs.gram(rows, space.mass(rows)))
        moves = squares > (_MOVES * space.l2_norms(v[None])[0]) ** 2
        return (axes[:, moves] / np.sqrt(squares[moves])).T @ rows

    def tangents(self, point: Comparison) -> Array:
        """Return a basis of the null directions along which a motion moves a point, one to a row."""
        space, none = self._space, point.fixed
        if not self._generators or not space.dofs.largest(point.v):
            return none
        candidates, tangents = self._derivatives(point.v), []
        for number, z in enumerate(candidates):
            point.fixed, load = np.delete(candidates, number, axis=0), space.mass(z[None])
            y = point.solve(load)
            product, energy = abs(space.dofs.dots(y, load)[0]), space.dofs.dots(y, space.stiffness(y))[0]
            if product > _PARALLEL * space.l2_norms(y)[0] and product < NEARLY_NULL * energy:
                tangents.append(z)
        point.fixed = none
        return np.vstack([none, *tangents])

    def through(self, point: Comparison, morse_index: int) -> Orbit:
        """Return the orbit through a solution of this Morse index, and fix its tangents in the comparison."""
        space, tangents = self._space, self.tangents(point)
        if not len(tangents):
            return Orbit(tangents)
        loads = space.mass(tangents)
        if not self._walker.equation.has_inertia:
            spectrum, point.fixed = spectrum_at(self._walker.equation, point.v), tangents
            return Orbit(tangents, int(spectrum.grows[np.argsort(abs(spectrum.values))[len(tangents) :]].sum()))
        if can_factorise(space.dofs, space.dim):  # so that both counts are of one matrix, however small its eigenvalues
            with MeshSystem(self._walker.equation) as system:
                jacobian = system.linearise(point.v, REGULARISATION)
                morse_index, responses = jacobian.negatives() or 0, jacobian.solve(loads)
        else:
            responses = point.solve(loads)
        # By Haynsworth's formula, these are the negative eigenvalues that the Jacobian loses across the family.
        along, point.fixed = space.dofs.gram(responses, loads), tangents
        return Orbit(tangents, max(morse_index - int(np.sum(np.linalg.eigvalsh(along + along.T) < 0)), 0))


def _are_alike(a: Solution, b: Solution) -> bool:
    same_kind = (a.orbit_dimension, a.transverse_index) == (b.orbit_dimension, b.transverse_index)
    extremes = max(abs(a.min - b.min), abs(a.max - b.max)) / (a.max - a.min + TINY)
    allowed = _ERRORS * ((a.error or 0.0) + (b.error or 0.0)) + _SAME_NORM
    return same_kind and extremes <= _SAME_EXTREMES and abs(a.l2_norm - b.l2_norm) <= allowed * a.l2_norm


def family_numbers(solutions: Sequence[Solution]) -> list[int | None]:
    """Number the families from 1, by what a motion leaves unchanged. An isolated solution gets None."""
    firsts: list[Solution] = []
    numbers: list[int | None] = []
    for solution in solutions:
        if solution.orbit_dimension and not any(_are_alike(first, solution) for first in firsts):
            firsts.append(solution)
        numbers.append(next((n for n, first in enumerate(firsts, start=1) if _are_alike(first, solution)), None))
    return numbers
