"""A signal ends any stage soon. What was found is saved, and never over an earlier result."""

import json
import signal
import sys

import pytest
from support import CASES, line, parallel, run, slow

import lyapschmidt as ls

#: The command line, with a signal sent to the last rank when a function is first called on it.
SOURCE = """
import importlib, os, signal, sys
from lyapschmidt.cli.main import main
from mpi4py import MPI
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
number, (module, *path), calls = int(sys.argv[1]), sys.argv[2].split(":"), [0]
owner = importlib.import_module("lyapschmidt." + module)
owner = getattr(owner, path[0]) if len(path) > 1 else owner
honest = getattr(owner, path[-1])
def signalled(*arguments, **options):
    calls[0] += 1
    if calls[0] == int(sys.argv[3]) and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        os.kill(os.getpid(), number)
    return honest(*arguments, **options)
setattr(owner, path[-1], signalled)
sys.exit(main(sys.argv[4:]))
"""


def signalled(number, place, *arguments, call=1, **options):
    done = run(sys.executable, "-c", SOURCE, int(number), place, call, *arguments, timeout=60, **options)
    assert done.returncode == 128 + number, done.stderr
    assert "PETSC ERROR" not in done.stderr and "Traceback" not in done.stderr
    return done


def earlier(folder):
    ls.solve(ls.FlatMap(line(10)[0], ls.arctan_family(0.3, 2)), -3).save(folder, pictures=False)


@slow
@pytest.mark.parametrize("ranks, number", [(1, signal.SIGTERM), pytest.param(2, signal.SIGINT, marks=parallel)])
def test_what_was_found_is_saved_beside_an_earlier_result(tmp_path, ranks, number):
    earlier(tmp_path)
    done = signalled(
        number, "certificate.certify:_cover_fiber", "solve", CASES / "saturating.toml", "--out", tmp_path, ranks=ranks
    )
    assert done.stdout.startswith("5 solutions found before the interruption: uncertified")
    assert str(tmp_path / "interrupted") in done.stderr
    kept, found = ls.load(tmp_path), ls.load(tmp_path / "interrupted")
    assert (len(kept), kept.completeness, len(found), found.interrupted) == (2, "certified", 5, True)
    with pytest.warns(ls.LyapschmidtWarning, match="earlier result"):
        assert "interrupted-2/solutions.npz" in found.save(tmp_path, pictures=False)


@parallel
def test_a_waiting_rank_stops_a_long_search_which_keeps_the_easy_solutions(tmp_path):
    arguments = "solve", CASES / "saturating.toml", "--out", tmp_path, "--effort", 1e6
    signalled(signal.SIGTERM, "search.reduced_basis:stoppable_on_root", *arguments, call=5, ranks=2)
    assert len(ls.load(tmp_path)) == 5


@slow
@pytest.mark.parametrize(
    "place", ["meshes.gmsh_file:run_child", "discrete.space:compile_form", "discrete.spectrum:factors_at"]
)
def test_before_the_search_the_run_just_ends(tmp_path, place):
    earlier(tmp_path)
    assert (
        "certified"
        not in signalled(signal.SIGTERM, place, "solve", CASES / "l-shape.toml", "--out", tmp_path).stdout.split()
    )
    assert ls.load(tmp_path).completeness == "certified"


@slow
@pytest.mark.parametrize(
    "place", ["pictures.curves:fiber_image", "pictures.gallery:draw_gallery", "accuracy.refinement:FiberSearch"]
)
def test_a_finished_result_outlives_a_signal_in_a_later_stage(tmp_path, place):
    done = signalled(signal.SIGHUP, place, "solve", CASES / "elastica.toml", "--out", tmp_path, "--check-refined")
    assert done.stdout.startswith("3 solutions: certified")
    assert ls.load(tmp_path).completeness == "certified"


@slow
def test_a_diagram_keeps_the_branches_that_were_followed(tmp_path):
    arguments = "diagram", CASES / "chafee-infante.toml", "--parameter", "r", "--range", 0.5, 3, "--samples", 2
    signalled(signal.SIGTERM, "bifurcation.following:Follower:follow", *arguments, "--out", tmp_path, call=3)
    saved = json.loads((tmp_path / "diagram.json").read_text())
    assert (len(saved["branches"]), len(saved["special_points"])) == (1, 1)


def test_a_script_gets_the_signal_as_an_exception_and_its_handlers_back():
    def progress(stage, share):
        if stage == "certifying":
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(ls.Interrupted) as caught:
        ls.solve(ls.FlatMap(line(10)[0], ls.arctan_family(0.3, 2)), -3, progress=progress)
    assert (caught.value.signal, len(caught.value.solutions)) == (signal.SIGTERM, 2)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
