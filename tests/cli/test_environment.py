"""Shells, home folders and caches as users have them."""

import os
import sys
import time

import pytest
import ufl
from support import CASES, cli, line, parallel, run, slow

import lyapschmidt as ls

PLAIN = '[domain]\ninterval = [0, 1]\ncells = 8\n[equation]\nf = "3*atan(u)"\ng = 1\n'
ROBIN = PLAIN + "[boundary]\nright = { robin = [3, 1] }\n"


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "p.toml").write_text(ROBIN)
    return tmp_path / "p.toml"


@slow
def test_a_backend_that_is_not_installed_costs_no_picture(problem, tmp_path):
    source = f"""
import lyapschmidt as ls, os
problem = ls.read_problem({str(problem)!r})
result = ls.solve(problem.F, problem.g)
print(result.save({str(tmp_path / "out")!r}), ls.plot.solutions(result), os.environ["MPLBACKEND"])
"""
    done = run(
        sys.executable, "-c", source, env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    )
    assert all(word in done.stdout for word in ("solutions.png", "solutions.vtu", "Figure", "inline")), done.stderr


@slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=parallel)])
def test_a_home_that_cannot_be_written(problem, ranks):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("XDG_")}
    done = cli("solve", problem, env=environment | {"HOME": str(problem / "home")}, ranks=ranks)
    assert "1 solution: certified" in done.stdout, done.stderr


@slow
def test_the_lock_of_a_killed_compiler_is_passed_and_in_time_removed(tmp_path):
    (tmp_path / "p.toml").write_text(PLAIN)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    first = cli("solve", tmp_path / "p.toml", env=environment)
    finished = next(tmp_path.glob("cache/**/*.c.cached"))
    finished.unlink()
    os.utime(lock := finished.with_suffix(""), (time.time() - 3600,) * 2)
    second = cli("solve", tmp_path / "p.toml", env=environment)
    assert (second.returncode, second.stdout) == (0, first.stdout)
    assert not lock.exists()


def test_a_tilde_is_the_home_folder_in_every_path(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(tmp_path)
    (home / "line.geo").write_text("Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};\n")
    (home / "p.toml").write_text('[domain]\nmesh = "~/line.geo"\n[equation]\nf = "u"\n')
    assert ls.read_problem("~/p.toml").V.mesh.topology.dim == ls.read_mesh("~/line.geo").topology.dim == 1
    ls.solve(ls.FlatMap(line(10)[0], lambda x, u: 2 * ufl.atan(u))).save("~/out", pictures=False)
    assert len(ls.load("~/out")) == len(ls.load(home / "out")) == 3
    assert not (tmp_path / "~").exists()


@slow
@pytest.mark.parametrize("name", ["elastica", "l-shape", "operators/robin-feedback", "operators/duffing-periodic"])
def test_a_slip_that_drops_a_problem_is_an_error_and_does_not_hang(name):
    """The mesh is freed while the TypeError is pending."""
    slip = f"import lyapschmidt as ls; F, g = ls.read_problem({str(CASES / name)!r} + '.toml')"
    done = run("timeout", 20, sys.executable, "-c", slip)
    assert done.returncode == 1 and done.stderr.endswith("cannot unpack non-iterable Problem object\n")


@slow
def test_the_same_slip_does_not_hang_after_an_integral_was_summed_over_the_ranks(problem):
    problem.write_text(PLAIN.replace("g = 1", 'g = "integral(x)"'))
    done = run("timeout", 60, sys.executable, "-c", f"import lyapschmidt as ls; F, g = ls.read_problem('{problem}')")
    assert done.returncode == 1 and done.stderr.endswith("cannot unpack non-iterable Problem object\n")
