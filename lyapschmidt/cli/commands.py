"""The commands `solve`, `spectrum` and `diagram` of the command line."""

import json
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from ..accuracy.eigenvalues import for_eigenvalues
from ..accuracy.goal import Goal, checked_tolerance
from ..decomposition.eigenpairs import eigenpairs
from ..discrete.dofs import dofs_of
from ..flat_map.map import FlatMap
from ..landscape.connections import check_scope
from ..meshes.reading import read_mesh
from ..pictures import measures
from ..problems.file import ProblemFile
from ..problems.problem import build, linear_map, read_file, varied_parameter
from ..results.diagram import Diagram
from ..results.phase import PhaseDiagram
from ..results.solutions import Solutions
from ..solving.solve import solve
from ..storage import diagram_files as diagrams
from ..storage import solutions as results
from ..support.arguments import as_count, as_interval
from ..support.errors import InputError, Interrupted, OutputError, printable
from ..support.parallel import warn_all
from ..support.progress import Progress
from ..support.signals import check, held
from .terminal import progress_bar

type Emit = Callable[[str], None]
type Result = Solutions | Diagram | PhaseDiagram
type Work = Callable[[Progress | None], Result]

#: The number of eigenvalues that `spectrum` prints by default.
_EIGENVALUES = 6


def _check_output(check_folder: Callable[..., None], options: Namespace, comm: MPI.Comm) -> None:
    """Check before the work that the folder of --out can be written. At that stage a failure is an `InputError`."""
    try:
        if options.out is not None:
            check_folder(options.out, comm, options.format)
    except OutputError as error:
        raise InputError(f"--out: {error}") from None


def _keywords(options: Namespace, *names: str) -> dict[str, Any]:
    """Return the options that both `solve` and `diagram` take, and the named ones, as keyword arguments."""
    return {name: getattr(options, name) for name in ("effort", "max_dim", "rtol", "seed", *names)}


def _refinement_keywords(options: Namespace, file: ProblemFile, pde: bool = False) -> dict[str, Any]:
    """Check the options that refine the mesh, before that is made, and return them as keyword arguments."""
    refines = options.tolerance is not None or file.chooses_mesh
    if options.tolerance is not None:
        checked_tolerance(options.tolerance)
    for flag, value, used in (
        ("--max-dofs", options.max_dofs, refines or pde),
        ("--max-degree", options.max_degree, refines),
    ):
        if value is None:
            continue
        as_count(value, flag)
        if not used:
            raise InputError(
                f"{flag} limits the meshes of --tolerance{' or --pde' * (flag == '--max-dofs')}, so give that too"
            )
    return {name: getattr(options, name) for name in ("tolerance", "max_dofs", "max_degree") if refines}


def _vertical_axes(result: Diagram, options: Namespace, comm: MPI.Comm) -> list[str] | None:
    """Return the measures that --y asks for. If the diagram lacks one, warn and return None, to save it anyway."""
    try:
        for choice in options.y or ():
            measures.measure(result, choice)
    except InputError as error:
        warn_all(comm, f"--y is ignored, since {error}.")
        return None
    return options.y


def _save(result: Result, file: ProblemFile, options: Namespace, comm: MPI.Comm) -> None:
    """Save the result with its problem file, if --out was given. An interrupted result gets no pictures."""
    if options.out is not None:
        with progress_bar(comm, "saving"):
            origin = {"file": printable(file.path.name), "text": file.text, "set": file.overrides}
            recorded = replace(result, problem={**result.problem, **origin})
            axis: dict[str, Any] = {}
            if isinstance(result, Diagram):
                axis = {"y": _vertical_axes(result, options, comm), "insets": options.insets}
            recorded.save(options.out, pictures=not result.interrupted, format=options.format, **axis)


def _shown(result: Result, options: Namespace) -> str:
    if options.json:
        return json.dumps(result.summary())
    return result.table(heights=options.heights) if isinstance(result, Solutions) else str(result)


def _deliver(work: Work, file: ProblemFile, options: Namespace, comm: MPI.Comm, emit: Emit) -> None:
    """Do the work, then print and save its result. After a signal, that is the part that had been found."""
    with held():
        result = interruption = None
        try:
            with progress_bar(comm, "starting") as progress:
                result = work(progress)
        except Interrupted as error:
            interruption = error
            result = error.diagram or error.solutions
            if result is None:
                raise
        if (
            isinstance(result, Solutions)
            and (options.check_refined or options.pde or options.connections)
            and not interruption
        ):
            _deliver_with_follow_ups(result, file, options, comm, emit)
            return
        try:
            emit(_shown(result, options))
        finally:
            _save(result, file, options, comm)
        if interruption:
            raise interruption
        check(comm)


def _deliver_with_follow_ups(
    solutions: Solutions, file: ProblemFile, options: Namespace, comm: MPI.Comm, emit: Emit
) -> None:
    """Run --connections, --pde and --check-refined, then print. Save beforehand, since those are slow and may fail."""
    try:
        _save(solutions, file, options, comm)
        if options.connections:
            with progress_bar(comm, "following the orbits") as progress:
                solutions.connections(progress=progress)
            _save(solutions, file, options, comm)
        if options.pde:
            with progress_bar(comm, "certifying the PDE") as progress:
                solutions.certify_pde(max_dofs=options.max_dofs, budget=options.budget, progress=progress)
            _save(solutions, file, options, comm)
        if options.check_refined:
            with progress_bar(comm, "checking on a finer mesh"):
                solutions.check_refined()
            _save(solutions, file, options, comm)
    finally:
        emit(_shown(solutions, options))
    check(comm)


def run_solve(options: Namespace, comm: MPI.Comm, emit: Emit) -> None:
    """Solve a problem file, print the solutions, and save them."""
    file = read_file(options.path, dict(options.set), comm)
    limits = _refinement_keywords(options, file, options.pde)
    _check_output(results.check_folder, options, comm)
    with progress_bar(comm, "reading the problem"):
        problem = build(file, comm, options.allow_slits)
    if options.connections:
        check_scope(problem.F)
    keywords = _keywords(options, "certify", "radius", "budget", "max_index") | limits
    _deliver(lambda progress: solve(problem.F, problem.g, progress=progress, **keywords), file, options, comm, emit)


def run_spectrum(options: Namespace, comm: MPI.Comm, emit: Emit) -> None:
    """Print the lowest eigenvalues of a problem's domain, or of a mesh at degree 1."""
    with progress_bar(comm, "computing eigenvalues"):
        if options.path.suffix.lower() in (".toml", ".txt", ""):
            file = read_file(options.path, dict(options.set), comm)
            F = linear_map(file, comm, options.allow_slits)
        elif options.set:
            raise InputError("--set changes a problem file's parameters, and a mesh has none")
        else:
            V = fem.functionspace(read_mesh(options.path, comm, allow_slits=options.allow_slits), ("Lagrange", 1))
            F = FlatMap(V, lambda x, u: 0.0)
        count = min(_EIGENVALUES, F.state().space.dofs.size) if options.count is None else options.count
        if goal := Goal.of(F.V, None):
            F = for_eigenvalues(F, as_count(count, "--count"), goal)
        space = F.state().space
        values = eigenpairs(F, count)[0]
    dofs = dofs_of(F.V)
    rows = [f"{index:4}  {value:.10g}" for index, value in enumerate(values, start=1)]
    title = "Dirichlet eigenvalues" if space.operator.is_plain else "Eigenvalues"
    table = "\n".join([f"{title}, on {dofs} dofs in {space.dim}D", *rows])
    emit(json.dumps({"dimension": space.dim, "dofs": dofs, "eigenvalues": values.tolist()}) if options.json else table)


def run_diagram(options: Namespace, comm: MPI.Comm, emit: Emit) -> None:
    """Compute a bifurcation diagram, print its branches and special points, and save it."""
    from ..bifurcation.diagram import diagram  # the other commands start sooner without these
    from ..bifurcation.phase import phase_diagram

    file = read_file(options.path, dict(options.set), comm)
    names = [varied_parameter(file, name) for name in options.parameter]
    ranges = [as_interval(ends, "--range") for ends in options.range]
    if len(names) != len(ranges) or len(names) > 2 or len(set(names)) < len(names):
        raise InputError("a diagram varies one parameter, or two different ones. Give one --range for each --parameter")
    if len(names) == 2 and (options.y or options.insets):
        raise InputError("--y and --insets are for a diagram in one parameter")
    keywords = _keywords(options, "max_index") | _refinement_keywords(options, file)
    keywords |= {} if options.samples is None else {"samples": options.samples}
    measures.checked(options.y)
    as_count(options.insets, "--insets", 0)
    _check_output(diagrams.check_folder, options, comm)
    if file.slopes:
        warn_all(comm, "a diagram works out the slopes for each value, so those in the file are ignored.")
    with progress_bar(comm, "reading the problem"):
        values = {name: min(max(file.numbers[name], lo), hi) for name, (lo, hi) in zip(names, ranges)}
        problem = build(file, comm, options.allow_slits, values)

    def work(progress: Progress | None) -> Diagram | PhaseDiagram:
        shared = {"map": problem.map, "progress": progress, **keywords}
        if len(names) == 2:
            return phase_diagram(problem.F, problem.g, problem.parameters, ranges, names=names, **shared)
        return diagram(problem.F, problem.g, problem.parameters[0], ranges[0], name=names[0], **shared)

    _deliver(work, file, options, comm, emit)


COMMANDS = {"solve": run_solve, "spectrum": run_spectrum, "diagram": run_diagram}
