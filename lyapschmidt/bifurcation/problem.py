"""An equation with the parameters that are to vary in it, checked, and how it is solved at each of their values."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..accuracy.adaptation import Adaptation
from ..accuracy.prolongation import Prolongation
from ..decomposition.split import IDecomposition
from ..discrete.expressions import holds, nodes_checksum
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide, Source
from ..flat_map.map import FlatMap
from ..meshes.motion import Motion, PointMap
from ..meshes.refinement import copied
from ..plan.engine import split_for, walker_for
from ..plan.request import Request
from ..records.solutions import Solution, range_text
from ..results.solutions import Solutions
from ..solving.solve import solve
from ..support.arguments import as_interval
from ..support.arrays import Array
from ..support.errors import InputError, MeshError
from ..support.parallel import anywhere, numerics
from .parameters import Parameters

#: A map is checked at this many values of each parameter.
_CHECKED = 9
#: The parts of a map that all change with the mesh's nodes or with the weight.
_WITH_THE_MEASURE = {"measure", "operator", "f", "boundary"}

type SolverAt = Callable[[Array, list[Solution]], Solutions]
"""Solves at some values of the parameters, from guesses."""


@dataclass(frozen=True)
class Problem:
    """F(u) = g with its parameters."""

    F: FlatMap
    source: Source
    parameters: Parameters
    changing: set[str]
    """The parts of the map that the parameters change, as `FlatMap.resampled` names them."""
    request: Request
    like: FiberWalker | None
    """The user's walker, whose classes and settings every other one takes."""

    @classmethod
    def checked(
        cls,
        F: FlatMap | FiberWalker,
        g: RightHandSide,
        constants: Sequence[fem.Constant],
        ranges: Sequence[Sequence[float]],
        names: Sequence[str],
        map: PointMap | None,
        request: Request,
    ) -> "Problem":
        """Make the problem from a user's arguments, or raise an `InputError`. Collective."""
        like = None
        if isinstance(F, FiberWalker):
            like, F = F, F.solver.F
            g = like.source.given if isinstance(g, numbers.Real) and g == 0 else g
        if not isinstance(F, FlatMap) or not all(isinstance(z, fem.Constant) and not z.ufl_shape for z in constants):
            raise InputError("a diagram takes a FlatMap, g, and for each parameter a scalar fem.Constant and (lo, hi)")
        ends = np.array([as_interval(ends, f"the range of {name}") for ends, name in zip(ranges, names)])
        for (lo, hi), name in zip(ends, names):
            if lo == hi:
                raise InputError(f"the range of {name} is empty: it must have two different ends, and both are {lo:g}")
        if map is not None and not callable(map):
            raise InputError("map must be a function of the points and the parameter, such as lambda x, L: L * x")
        if map is not None and F.terms.reason:
            raise InputError(f"a diagram can move the mesh only for a semilinear problem, and here {F.terms.reason}")
        if map is not None and F.backend == "forms":
            raise InputError('a diagram can move the mesh only with the default back end, backend="pointwise"')
        parameters = Parameters(list(constants), list(names), ends, map and Motion(F.V.mesh, map))
        source = Source(g, F.state().space)
        _check_motion(parameters)
        changing = {part for number in range(len(parameters)) for part in _changing(F, source, parameters, number)}
        if "measure" in changing and F.terms.flux is not None:
            raise InputError(
                "a diagram cannot vary the shape or the weight where a flux holds an unknown. Scale the coordinates, "
                "so that the parameter is in the diffusion and the flux"
            )
        return cls(F, source, parameters, changing, request, like)

    def on(self, adaptation: Adaptation) -> "Problem":
        """Return the problem on the present mesh of a refinement."""
        F, motion = adaptation.F, self.parameters.motion
        if F is self.F:
            return self
        parameters = replace(
            self.parameters, constants=adaptation.parameters, motion=motion and Motion(F.V.mesh, motion.map)
        )
        return replace(self, F=F, source=Source(adaptation.g, F.state().space), parameters=parameters)

    def walker(self, split: IDecomposition | None = None) -> FiberWalker:
        """Return a walker for the parameters' present values."""
        walker = walker_for(self.F, self.source.given, split or split_for(self.F, self.request), self.like)
        walker.refresh(self.request.rtol)
        return walker

    @contextmanager
    def walkers(self) -> Iterator[Callable[[float], FiberWalker]]:
        """Give a function that sets the one parameter and returns a walker. After the block it has its value again."""

        def walker_at(value: float) -> FiberWalker:
            self.parameters.set(np.array([value]))
            return self.walker()

        before = self.parameters.present
        try:
            yield walker_at
        finally:
            self.parameters.set(before)

    def slopes(self) -> tuple[float, float]:
        """Return the slopes for the parameters' present values, with no shift."""
        state = self.F.state()
        return state.slopes.working[0] - state.space.shift, state.slopes.working[1] - state.space.shift

    def sought(self) -> str:
        """Return the words that restrict the solutions to their range, or "" if there is none."""
        if not (text := self.F.u_range and range_text(self.F.u_range, self.F.names)):
            return ""
        return f"with {text}" if self.F.names else f"within u_range {text}"

    def description(self) -> dict[str, str]:
        """Return the equation as text, to be stored with the results."""
        return {**self.F.description(), "g": self.source.description()}

    def solver_at(self) -> SolverAt:
        """Return what solves at any values of the parameters, as long as nothing else in the equation changes."""
        F, source, parameters, request = self.F, self.source, self.parameters, self.request
        settings: dict[str, Any] = {name: getattr(request, name) for name in ("effort", "rtol", "seed", "max_index")}
        then, checksums = parameters.present, (F.checksums(), source.checksums())

        def solve_at(values: Array, guesses: list[Solution]) -> Solutions:
            with parameters.at(then):
                if anywhere(F.V.mesh.comm, checksums != (F.checksums(), source.checksums())):
                    raise InputError(
                        "a Constant or Function in the equation has changed since this diagram was computed"
                    )
            with parameters.at(values, true_shape=True):
                here = self
                if parameters.motion:  # the solutions keep a mesh of their own
                    copy = Prolongation(F.V, copied(F.V.mesh))
                    moved = copy.flat_map(F)
                    here = replace(
                        self, F=moved, source=Source(copy.source(source, F.state().space), moved.state().space)
                    )
                if self.like is None:
                    return solve(here.F, here.source.given, max_dim=request.max_dim, guesses=guesses, **settings)
                with numerics():
                    walker = here.walker(split_for(here.F, replace(request, certify=None)))
                return solve(walker, guesses=guesses, **settings)

        return solve_at


def _check_motion(parameters: Parameters) -> None:
    """Raise a `MeshError` if the map folds the mesh anywhere on a grid over the ranges."""
    for index in np.ndindex(*[_CHECKED] * len(parameters)) if parameters.motion else ():
        assert parameters.motion is not None
        place = np.array(index) / (_CHECKED - 1)
        try:
            parameters.motion.check(list(parameters.values(place)))
        except MeshError as error:
            raise MeshError(f"at {parameters.text(place)}, {error}") from None


def _changing(F: FlatMap, source: Source, parameters: Parameters, number: int) -> set[str]:
    """Return the parts of the map that one parameter changes. Raise an `InputError` if it changes nothing."""
    comm, middle = F.V.mesh.comm, np.full(len(parameters), 0.5)
    states = []
    for place in (0.0, 0.618, 1.0):
        with parameters.at(parameters.values(np.where(np.arange(len(parameters)) == number, place, middle))):
            states.append(F.checksums() | {"nodes": (nodes_checksum(F.V.mesh),)})
    changing = {part for part in states[0] if anywhere(comm, any(z[part] != states[0][part] for z in states))}
    if not changing and not holds(source.expression, parameters.constants[number]):
        name = parameters.names[number]
        raise InputError(f"neither f nor g depends on {name}, nor do the operator, the boundary values and the shape")
    return _WITH_THE_MEASURE if changing & {"nodes", "measure"} else changing
