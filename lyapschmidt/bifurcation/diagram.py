"""Bifurcation diagrams: how the solutions change with one parameter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..accuracy.goal import Goal
from ..fiber.walker import FiberWalker
from ..flat_map.functional import RightHandSide
from ..flat_map.map import FlatMap
from ..meshes.motion import PointMap
from ..plan.request import Request
from ..records.diagram import HOPF
from ..records.solutions import INTERRUPTED
from ..results.diagram import Diagram
from ..support.arguments import RTOL, SAMPLES, as_count
from ..support.arrays import Array
from ..support.errors import ConvergenceError, InputError, Interrupted
from ..support.parallel import numerics
from ..support.progress import Monitor, Progress
from ..support.signals import held
from .branches import Assembly
from .errors import with_errors
from .family import family_of
from .near_misses import about_near_branch_points
from .problem import Problem
from .refinement import FRACTION_OF_DOFS, DiagramRefinement
from .sampling import Sampler
from .survey import Survey


def diagram(
    F: FlatMap | FiberWalker,
    g: RightHandSide,
    parameter: fem.Constant,
    range: Sequence[float],
    *,
    samples: int = SAMPLES,
    name: str = "parameter",
    map: PointMap | None = None,
    max_index: int | None = None,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    max_degree: int | None = None,
    effort: float = 1.0,
    max_dim: int | None = None,
    rtol: float = RTOL,
    seed: int = 0,
    progress: Progress | None = None,
) -> Diagram:
    """Follow the solutions of F(u) = g as a Constant varies, and return the bifurcation `Diagram`.

    No starting solution is needed: all solutions are sought at several values, and are followed from there by
    pseudo-arclength continuation. Afterwards the Constant has its original value again.

    Args:
        F: The map. Or a `FiberWalker` of your own, whose classes and settings are then used at every value.
        g: A number, a UFL expression, a Function, or a value F(u0). With a walker, 0 stands for the walker's g.
        parameter: The scalar Constant to vary: in f, g, the operator, the weight or the boundary values.
        range: Its first and last values.
        samples: At how many evenly spaced values to seek all solutions, beside one between any two special points.
        name: The parameter's name, for the table and the picture.
        map: A shape that varies, such as ``lambda x, L: [L * x[0], x[1]]``. It takes the coordinates of the mesh's
            nodes, with a row for each axis, and the parameter's value, and returns where the nodes then lie.
        max_index: Follow the branches only as far as their Morse index is at most this.
        tolerance: Refine the mesh until the parameter of each special point has at most this relative error, and so
            have the solutions at the ends and the middle of the range. The default is as for `solve`.
        max_dofs: As for `solve`. The default is a tenth of that.
        max_degree: As for `solve`.
        effort: As for `solve`.
        max_dim: As for `solve`, over the whole range.
        rtol: As for `solve`.
        seed: As for `solve`.
        progress: As for `solve`. It gets a line for each special point as that is found.

    Raises:
        Interrupted: On Ctrl-C or SIGTERM. Its attribute ``diagram`` holds any branches followed so far.
    """
    request = Request(certify=False, effort=effort, max_dim=max_dim, max_index=max_index, rtol=rtol, seed=seed)
    problem = Problem.checked(F, g, [parameter], [range], [name], map, request)
    samples = as_count(samples, "samples", 2)
    goal = Goal.of(problem.F.V, tolerance, max_dofs, max_degree, FRACTION_OF_DOFS)
    monitor = Monitor(problem.F.state().space.comm, progress)
    with numerics(), held(), problem.parameters.at(problem.parameters.present, true_shape=True):
        if goal is None:
            result = _on_one_mesh(problem, samples, monitor)
            try:
                return with_errors(result, problem, monitor)
            except Interrupted as interruption:
                interruption.diagram = replace(result, notes=[*result.notes, INTERRUPTED])
                raise
        refinement = DiagramRefinement(problem, goal, monitor)
        return refinement.run(lambda problem, samples: _on_one_mesh(problem, samples, monitor), samples)


def _on_one_mesh(problem: Problem, samples: int, monitor: Monitor) -> Diagram:
    """Solve at `samples` evenly spaced values, and follow the branches."""
    parameters, places = problem.parameters, np.linspace(0, 1, samples)
    thresholds, sampler, interruption = _thresholds(problem), Sampler(problem, monitor), None
    sampler.along(places[:, None])
    with family_of(problem, sampler, (places[1:, None] + places[:-1, None]) / 2, monitor) as family:
        survey = Survey(family, sampler, places)
        try:
            survey.run()
            assembly = Assembly(survey)
            monitor("done", 1.0)
        except Interrupted as error:
            if not survey.tracer.arcs:
                raise
            interruption, assembly = error, Assembly(survey)
        if not survey.tracer.arcs and (causes := [end.cause for end in survey.tracer.ends if end.cause]):
            raise causes[0]
        special_points, moved = assembly.special_points()
    notes = [*_scope(survey), *assembly.notes()]
    notes += [INTERRUPTED] if interruption else about_near_branch_points(problem, survey.tracer.arcs, assembly.recorded)
    result = Diagram(
        branches=assembly.branches,
        special_points=special_points,
        name=parameters.names[0],
        range=(float(parameters.ends[0, 0]), float(parameters.ends[0, 1])),
        indices=family.split.indices,
        thresholds=thresholds,
        thresholds_at=float(parameters.present[0]),
        notes=list(dict.fromkeys(notes)),
        problem=problem.description(),
        max_index=problem.request.max_index,
        moved_points=moved,
        _comm=family.split.space.comm,
        _solve_at=problem.solver_at(),
    )
    if interruption is not None:
        interruption.diagram = result
        raise interruption
    return result


def _thresholds(problem: Problem) -> Array | None:
    if not problem.F.is_plain:
        return None
    try:
        walker = problem.walker()
        return walker.thresholds() if walker.flat and walker.dim == 1 else None
    except (InputError, ConvergenceError):  # the second, far out in a very wide u_range
        return None


def _scope(survey: Survey) -> list[str]:
    """Return the notes on what was sought."""
    family = survey.family
    notes = [
        f"All solutions were sought at {len(survey.samples)} values of the parameter, with one between any two special "
        "points, and followed from there. A closed branch that meets no other, and lies wholly between two of those "
        "values, may be missed; more samples (--samples) narrow the gaps."
    ]
    if not family.problem.F.is_plain:
        notes.append(f"The heights are those on the lowest {family.split.dim} modes.")
    elif not family.flat:
        notes.append(
            f"The heights are those on the lowest {family.split.dim} modes alone, since df/du meets too many "
            f"eigenvalues to compute them all."
        )
    if (max_index := family.problem.request.max_index) is not None:
        notes.append(f"A branch ends at any special point beyond which its Morse index is above {max_index}.")
    if sought := family.problem.sought():
        notes.append(f"Only solutions {sought} are followed.")
    if any(vertex.event.kind == HOPF for vertex in survey.tracer.vertices):
        notes.append("The periodic orbits that begin at a Hopf point are not followed.")
    return notes
