"""What each command does."""

import json
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from ..arguments import as_interval
from ..decomposition import eigenpairs
from ..diagram import diagram
from ..discrete.space import space_of
from ..errors import InputError, Interrupted, OutputError
from ..io import diagrams, results
from ..io.mesh_file import read_mesh
from ..io.problem import Names, build, function_space, read_problem, varied_parameter
from ..io.problem_file import ProblemFile
from ..solve import solve
from .terminal import progress_bar

type Emit = Callable[[str], None]

_EIGENVALUES = 6


def _check_output(check: Callable[..., None], options: Namespace, comm: MPI.Comm) -> None:
    """A folder that cannot be written is bad input, when it is noticed before the work."""
    try:
        if options.out is not None:
            check(options.out, comm)
    except OutputError as error:
        raise InputError(f"--out: {error}") from None


def _record(file: ProblemFile) -> dict[str, Any]:
    return {"file": file.path.name, "text": file.text, "set": file.overrides}


def run_solve(options: Namespace, comm: MPI.Comm, emit: Emit) -> None:
    """Print the solutions and save them, even if they are only those found before Ctrl-C."""
    file = read_problem(options.path, dict(options.set), comm)
    _check_output(results.check_folder, options, comm)
    interruption, refined = None, None
    with progress_bar(comm, "reading the problem") as progress:
        problem = build(file, comm, options.allow_slits)
        settings = {key: getattr(options, key) for key in ("certify", "radius", "budget", "effort", "max_dim")}
        try:
            solutions = solve(problem.F, problem.g, progress=progress, **settings)
        except Interrupted as error:
            if error.solutions is None:
                raise
            interruption, solutions = error, error.solutions
    solutions = replace(solutions, problem={**solutions.problem, **_record(file)})
    try:
        if options.check_refined and not interruption:
            with progress_bar(comm, "checking on a finer mesh"):
                refined = solutions.check_refined()
    finally:
        summary = solutions.summary() | ({} if refined is None else {"refined": [r.summary() for r in refined]})
        emit(json.dumps(summary) if options.json else "\n".join(map(str, [solutions, *(refined or ())])))
    if options.out is not None:
        with progress_bar(comm, "saving"):
            solutions.save(options.out)
    if interruption:
        raise interruption


def run_spectrum(options: Namespace, comm: MPI.Comm, emit: Emit) -> None:
    """Print the lowest eigenvalues of a problem's domain, or of a mesh at degree 1."""
    with progress_bar(comm, "computing eigenvalues"):
        if options.path.suffix.lower() in (".toml", ".txt", ""):
            file = read_problem(options.path, dict(options.set), comm)
            V = function_space(file, comm, options.allow_slits)
            diffusion = Names(file, V.mesh).field("diffusion")
        elif options.set:
            raise InputError("--set changes a problem file's parameters, and a mesh has none")
        else:
            V = fem.functionspace(read_mesh(options.path, comm, allow_slits=options.allow_slits), ("Lagrange", 1))
            diffusion = None
        space = space_of(V, diffusion)
        count = min(_EIGENVALUES, space.dofs.size) if options.count is None else options.count
        values = eigenpairs(V, count, diffusion=diffusion)[0]
    dofs = V.dofmap.index_map.size_global
    rows = [f"{index:4}  {value:.10g}" for index, value in enumerate(values, start=1)]
    table = "\n".join([f"Dirichlet eigenvalues, on {dofs} dofs in {space.dim}D", *rows])
    emit(json.dumps({"dimension": space.dim, "dofs": dofs, "eigenvalues": values.tolist()}) if options.json else table)


def run_diagram(options: Namespace, comm: MPI.Comm, emit: Emit) -> None:
    """Print the branches and their special points, and save them."""
    file = read_problem(options.path, dict(options.set), comm)
    name, (lo, hi) = varied_parameter(file, options.parameter), as_interval(options.range, "--range")
    _check_output(diagrams.check_folder, options, comm)
    with progress_bar(comm, "reading the problem") as progress:
        problem = build(file, comm, options.allow_slits, (name, min(max(file.numbers[name], lo), hi)))
        settings = {key: getattr(options, key) for key in ("samples", "effort", "max_dim")}
        result = diagram(problem.F, problem.g, problem.parameter, (lo, hi), name=name, progress=progress, **settings)
    emit(json.dumps(result.summary()) if options.json else str(result))
    if options.out is not None:
        replace(result, problem={**result.problem, **_record(file)}).save(options.out)


COMMANDS = {"solve": run_solve, "spectrum": run_spectrum, "diagram": run_diagram}
