"""Saving and loading, pictures, and what survives a failure."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
from matplotlib.image import imread
from support import CASES, ROOT, cli, integral, line, parallel, rectangle, run, script

import lyapschmidt as ls
from lyapschmidt.plot import render_worker


def solved(g=-3.0):
    return ls.solve(ls.FlatMap(line(20)[0], ls.arctan_family(0.3, 2)), g)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def by_position(u):
    x = np.round(u.function_space.tabulate_dof_coordinates(), 9)
    return u.x.array[np.lexsort(x.T)]


@parallel
def test_saved_on_two_ranks_loads_exactly_on_one_and_back(tmp_path):
    source = """
        from dolfinx.mesh import CellType
        def values(u):
            owned = u.function_space.dofmap.index_map.size_local
            x = np.round(u.function_space.tabulate_dof_coordinates()[:owned], 9)
            x, values = (np.concatenate(MPI.COMM_WORLD.allgather(part)) for part in (x, u.x.array[:owned]))
            return values[np.lexsort(x.T)].tolist()
        saved = []
        for cell, degree in ((CellType.tetrahedron, 4), (CellType.hexahedron, 3)):
            V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, cell), ("Lagrange", degree))
            x = ufl.SpatialCoordinate(V.mesh)
            F = ls.FlatMap(V, ls.arctan_family(20, 42))
            solutions = ls.solve(F, -200 * (1 + x[0] + 2 * x[1] ** 2), certify=False)
            solutions.save(f"{sys.argv[1]}/{degree}", pictures=False)
            saved.append([values(s.u) for s in solutions])
            assert [values(s.u) for s in ls.load(f"{sys.argv[1]}/{degree}")] == saved[-1]
        answer(saved)
    """
    for degree, saved in zip((4, 3), script(source, tmp_path, ranks=2)):
        assert [by_position(s.u).tolist() for s in ls.load(tmp_path / str(degree))] == saved != []


def test_the_stored_sample_of_version_1():
    """-u'' - 2 atan(u) = 0.1 on [0, pi], with 8 cells of degree 3."""
    import ufl

    solutions = ls.load(ROOT / "tests" / "stored" / "solutions-1")
    assert (solutions.completeness, solutions.indices, solutions.problem["g"]) == ("certified", [1], "0.1")
    fresh = ls.solve(ls.FlatMap(solutions.V, lambda x, u: 2 * ufl.atan(u)), 0.1)
    assert [s.morse_index for s in solutions] == [1, 0, 0]
    for old, new in zip(solutions, fresh):
        assert old.heights == pytest.approx(new.heights)
        assert integral((old.u - new.u) ** 2 * ufl.dx) < 1e-18


@pytest.mark.parametrize("g", [-3.0, 3.0])
def test_everything_in_the_summary_comes_back(tmp_path, g):
    solutions = solved(g)
    solutions.save(tmp_path, pictures=False)
    assert ls.load(tmp_path).summary() == solutions.summary()
    assert json.loads((tmp_path / "summary.json").read_text())["versions"]["lyapschmidt"] == ls.__version__


def test_paraview_gets_the_values_at_the_nodes(tmp_path):
    V, x, _ = rectangle((3, 4), 2)
    solutions = ls.solve(ls.FlatMap(V, lambda x, u: u), x)
    solutions.save(tmp_path, pictures=False)
    grid = pyvista.read(tmp_path / "solutions.vtu")
    assert grid["u1"][np.lexsort(np.round(grid.points, 9).T)] == pytest.approx(by_position(solutions[0].u))
    assert grid.area == pytest.approx(2)


def test_missing_damaged_and_newer_results_are_refused(tmp_path):
    with pytest.raises(ls.InputError, match="no saved solutions"):
        ls.load(tmp_path)
    solved().save(tmp_path, pictures=False)
    summary = (tmp_path / "summary.json").read_text()
    (tmp_path / "summary.json").write_text(summary.replace('"format_version": 1', '"format_version": 99'))
    with pytest.raises(ls.InputError, match="version 99"):
        ls.load(tmp_path)
    (tmp_path / "summary.json").write_text(summary)
    (tmp_path / "solutions.npz").write_bytes((tmp_path / "solutions.npz").read_bytes()[:500])
    with pytest.raises(ls.InputError, match="damaged"):
        ls.load(tmp_path)


@pytest.mark.parametrize("failing", range(4))
def test_a_write_that_fails_at_any_move_leaves_the_earlier_results(tmp_path, monkeypatch, failing):
    solved().save(tmp_path, pictures=False)
    before, replace, calls = contents(tmp_path), os.replace, iter(range(99))

    def flaky(*paths):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")
        replace(*paths)

    monkeypatch.setattr(os, "replace", flaky)
    with pytest.raises(ls.OutputError, match="No space"):
        solved(-5.0).save(tmp_path, pictures=False)
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)


@pytest.mark.parametrize("where", ["np.savez", "os.replace"])
def test_a_write_killed_half_way_loses_nothing(tmp_path, where):
    earlier = solved()
    earlier.save(tmp_path, pictures=False)
    before = contents(tmp_path)
    source = f"""
import os, sys, numpy as np
from test_results import solved
honest = {where}
def fatal(path, *rest, **more):
    if str(path).endswith(".npz"):
        os.kill(os.getpid(), 9)
    honest(path, *rest, **more)
{where} = fatal
solved(-5.0).save(sys.argv[1], pictures=False)
"""
    assert run(sys.executable, "-c", source, tmp_path, cwd=ROOT / "tests").returncode == -9
    assert ls.load(tmp_path).summary() == earlier.summary()
    ls.io.results.check_folder(tmp_path, earlier.V.mesh.comm)  # as the next write does first
    assert contents(tmp_path) == before


def test_the_users_own_files_are_never_replaced_and_stale_pictures_go(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "solutions.png" in solved().save(tmp_path)
    names = solved(3.0).save(tmp_path)
    assert set(contents(tmp_path)) == {*names, "notes.txt"}
    (tmp_path / "solutions.png").write_text("mine too")
    with pytest.raises(ls.OutputError, match="not one of"):
        solved().save(tmp_path)
    assert (tmp_path / "solutions.png").read_text() == "mine too"


def test_pictures_of_a_two_dimensional_fiber(tmp_path):
    done = cli("solve", ROOT / "demos" / "l-shape.toml", "--out", tmp_path, "--json", env={**os.environ, "DISPLAY": ""})
    assert (done.returncode, done.stderr) == (0, "")
    for name in ("solutions", "slopes", "fiber", "boxes"):
        pixels = imread(tmp_path / f"{name}.png")[..., :3]
        assert (np.ptp(pixels, axis=2) > 0.1).mean() > (0.1 if name == "solutions" else 0.005)
    assert "x*sin(u)/2" in json.loads((tmp_path / "summary.json").read_text())["problem"]["text"]


def test_with_no_gl_library_the_numbers_are_saved(tmp_path, monkeypatch):
    (tmp_path / "crash.py").write_text("import os; os.abort()")
    monkeypatch.setattr(render_worker, "__file__", str(tmp_path / "crash.py"))
    solutions = ls.solve(ls.FlatMap(rectangle()[0], lambda x, u: u), 1)
    with pytest.warns(ls.LyapschmidtWarning, match="apt-get install libegl1"):
        names = solutions.save(tmp_path / "out")
    assert "slopes.png" in names
    assert len(ls.load(tmp_path / "out")) == 1


def test_a_folder_that_cannot_be_written_is_noticed_first(tmp_path):
    (tmp_path / "file").touch()
    done = cli("solve", CASES / "square.toml", "--out", tmp_path / "file" / "results")
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot write" in done.stderr


@parallel
@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_keeps_the_solutions_found(tmp_path, ranks):
    source = """
import os, signal, sys
from lyapschmidt.solving import job
from lyapschmidt.cli.main import main
honest = job.certify_fiber
def interrupted(finder, *rest):
    if finder.zeros.fiber.dofs.comm.rank == finder.zeros.fiber.dofs.comm.size - 1:
        os.kill(os.getpid(), signal.SIGINT)
    return honest(finder, *rest)
signal.signal(signal.SIGINT, signal.default_int_handler)
job.certify_fiber = interrupted
sys.exit(main(sys.argv[1:]))
"""
    done = run(sys.executable, "-c", source, "solve", CASES / "saturating.toml", "--out", tmp_path, ranks=ranks)
    assert done.returncode == 128 + signal.SIGINT
    kept = ls.load(tmp_path)
    assert (len(kept), kept.completeness) == (5, "uncertified")
    assert "interrupted" in done.stdout


def test_a_terminal_shows_progress_and_nothing_is_written_unasked(tmp_path):
    primary, secondary = os.openpty()
    command = [sys.executable, "-m", "lyapschmidt", "solve", CASES / "square.toml", "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=secondary, cwd=tmp_path, env={**os.environ, "TERM": "xterm"}
    ) as process:
        os.close(secondary)
        shown = b""
        with pytest.raises(OSError), open(primary, "rb", buffering=0) as terminal:  # which ends with the process
            while True:
                shown += terminal.read(4096)
        assert len(json.load(process.stdout)["solutions"]) == 10
    assert b"certifying" in shown
    assert not list(Path(tmp_path).iterdir())
