"""Spaces, processes and comparisons that several test files use."""

import contextlib
import importlib.util
import json
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import lyapschmidt as ls
from lyapschmidt.certificate import certify, shortcuts, smaller
from lyapschmidt.certificate.verdict import Verdict
from lyapschmidt.cli.main import main
from lyapschmidt.discrete import matrix_free, poisson
from lyapschmidt.plan import plan

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "tests" / "cases"

parallel, slow, thorough = pytest.mark.parallel, pytest.mark.slow, pytest.mark.thorough
needs_wheel = pytest.mark.skipif(not importlib.util.find_spec("dolfinx_solver"), reason="for the DOLFINx wheel alone")


def further(*cases):
    """More cases for a parametrised test, marked as thorough. A tuple gives several arguments."""
    return [pytest.param(*(case if isinstance(case, tuple) else [case]), marks=thorough) for case in cases]


def line(cells=100, degree=1, length=np.pi):
    """A space on [0, length], with its coordinate. On [0, pi] the eigenvalues are 1, 4, 9, ..."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    domain.geometry.x[:] *= length
    return fem.functionspace(domain, ("Lagrange", degree)), ufl.SpatialCoordinate(domain)[0]


def rectangle(cells=(12, 24), degree=1, size=(1, 2), **options):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], size], cells, **options)
    return fem.functionspace(domain, ("Lagrange", degree)), *ufl.SpatialCoordinate(domain)


@contextlib.contextmanager
def as_if_large():
    """Spaces that are made inside take the ways of a large mesh: multigrid and compiled loops."""
    with mock.patch.object(matrix_free, "WORTH_COMPILING", 0), mock.patch.dict(poisson._SMALL, {1: 0, 2: 0, 3: 0}):
        yield


@contextlib.contextmanager
def only_by(method):
    """Inside, any fiber gets its certificate by "shooting", by "tubes" or on a "smaller" fiber, or gets none."""
    names = {"shooting": "by_shooting", "tubes": "by_tubes", "smaller": "on_a_smaller_fiber"}
    plain, has_shortcuts = certify._on_its_fiber, plan._has_shortcuts

    def with_any_fiber(walker, request):
        with mock.patch.object(plan, "SMALL_FIBER", 1):
            return has_shortcuts(walker, request)

    def on_its_fiber(search, work):
        is_smaller = np.ndim(search.walker.split.space.reweighting)
        return plain(search, work) if is_smaller or not search.walker.dim else Verdict.declined("No other method.")

    others = {name: lambda *_: None for key, name in names.items() if key != method}
    with (
        mock.patch.object(shortcuts, "SMALL_FIBER", 0),
        mock.patch.object(plan, "_has_shortcuts", with_any_fiber),
        mock.patch.object(smaller, "LEAST_GAIN", 0),
        mock.patch.multiple(certify, _on_its_fiber=on_its_fiber, SMALL_FIBER=0, **others),
    ):
        yield


def walker_of(F, g=0.0):
    return ls.FiberWalker(ls.HorizontalSolver(F, ls.IDecomposition.of(F)), g)


def function(V, values):
    u = fem.Function(V)
    u.interpolate(values)
    return u


def problem_file(folder, text):
    """The problem that this text poses, from a file in the folder."""
    if MPI.COMM_WORLD.rank == 0:
        (folder / "problem.toml").write_text(text)
    return ls.read_problem(folder / "problem.toml")


def indices(solutions):
    return sorted(s.morse_index for s in solutions)


def count_at(diagram, value):
    """How often the branches pass a value of the parameter."""
    return sum(np.count_nonzero(np.diff(branch.parameter > value)) for branch in diagram.branches)


def doubts(diagram):
    """The notes that say where a diagram has failed, or has not passed its own check."""
    return [note for note in diagram.notes if note.startswith(("At ", "Near ", "A curve is")) or "could not" in note]


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def run(*command, ranks=1, timeout=180, **options):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, *map(str, command)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=timeout,
        **options,
    )


def cli(*arguments, **options):
    return run(sys.executable, "-m", "lyapschmidt", *arguments, **options)


def printed(capfd, *arguments):
    """What a command prints with --json. It runs in this process, which saves the imports of a new one."""
    status = main([*map(str, arguments), "--json"])
    output, errors = capfd.readouterr()
    assert status == 0, errors
    return json.loads(output)


def script(source, *arguments, **options):
    """Run Python on some ranks, with this module's names at hand, and return the JSON that it prints last."""
    folders = sorted({str(path.parent) for path in (ROOT / "tests").rglob("test_*.py")})
    preamble = f"import lyapschmidt as ls, sys; sys.path[:0] = {folders!r}\nfrom support import *\n"
    done = run(sys.executable, "-c", preamble + textwrap.dedent(source), *arguments, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def answer(value):
    """Print a script's result from one rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(value))


def assert_matches(solutions, case):
    """Compare solutions, as in the JSON output, with those that a separate scikit-fem program found."""
    expected = json.loads((CASES / f"{case}.expected.json").read_text())["solutions"]
    assert len(solutions) == len(expected)
    assert all(s["residual"] <= 1e-9 for s in solutions)
    left = list(solutions)
    for wanted in expected:
        tolerance = 2e-3 * (wanted["max"] - wanted["min"]) + 1e-9
        close = [
            s
            for s in left
            if s["morse_index"] == wanted["morse_index"]
            and s["l2_norm"] == pytest.approx(wanted["l2_norm"], rel=2e-3, abs=1e-9)
            and max(abs(s["min"] - wanted["min"]), abs(s["max"] - wanted["max"])) <= tolerance
        ]
        assert close, f"nothing matches {wanted}"
        left.remove(close[0])
