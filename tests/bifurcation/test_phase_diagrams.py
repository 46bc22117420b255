"""Diagrams in two parameters. With insulated ends and a strong diffusion, the solutions are the zeros of f."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import ROOT, cli, doubts, line, parallel, slow

import lyapschmidt as ls
from lyapschmidt.cli.main import main

CUSP = """[domain]
interval = [0, 0.5]
cells = 4
[parameters]
a = 1
b = 0
[equation]
f = "b + a*u - u^3"
[boundary]
rest = { neumann = 0 }
"""


def plane(f, ranges, u_range=None, samples=2, **options):
    V = line(4, length=0.5)[0]
    p, q = fem.Constant(V.mesh, 0.25), fem.Constant(V.mesh, 0.5)
    F = ls.FlatMap(V, lambda x, u: f(u, p, q), bcs=[], u_range=u_range)
    diagram = ls.phase_diagram(F, 0, (p, q), ranges, samples=samples, names=("a", "b"), **options)
    assert (p.value, q.value) == (0.25, 0.5)
    return diagram


def counts(diagram):
    return [(region.count, region.stable) for region in diagram.regions]


@pytest.fixture(scope="module")
def cusp():
    return plane(lambda u, a, b: b + a * u - u**3, ((-1, 2), (-2, 2.5)))


@slow
def test_the_folds_of_a_cubic_lie_on_its_discriminant(cusp):
    (curve,), (point,) = cusp.curves, cusp.special_points
    a, b = curve.parameters.T
    assert (curve.kind, 4 * a**3) == ("fold", pytest.approx(27 * b**2, abs=1e-5))
    assert (point.kind, point.parameters) == ("cusp", pytest.approx((0, 0), abs=1e-5))
    assert (counts(cusp), doubts(cusp)) == ([(1, 1), (3, 2)], [])
    assert [len(cusp.solutions_at(region.parameters)) for region in cusp.regions] == [1, 3]


@slow
def test_it_is_saved_loaded_and_drawn(cusp, tmp_path):
    assert "diagram.png" in cusp.save(tmp_path)
    loaded = ls.load_diagram(tmp_path)
    assert (loaded.summary(), str(loaded)) == (cusp.summary(), str(cusp))
    (axes,) = ls.plot.diagram(loaded).axes
    assert [text.get_text() for text in axes.texts] == ["1 (1)", "3 (2)"]
    with pytest.raises(ls.InputError, match="does not carry"):
        loaded.solutions_at((0, 1))


def test_the_stored_sample():
    folder = ROOT / "tests" / "stored" / "phase-diagram-1"
    diagram = ls.load_diagram(folder)
    assert diagram.summary().items() <= json.loads((folder / "diagram.json").read_text()).items()
    assert counts(diagram) == [(1, 1), (3, 2)]


@slow
def test_a_pitchfork_that_changes_its_direction():
    """u^2 solves a quadratic equation, whose discriminant is b^2 + 4 a."""
    diagram = plane(lambda u, a, b: a * u + b * u**3 - u**5, ((-1, 0.7), (-1, 1.5)))
    curves = {curve.kind: curve.parameters.T for curve in diagram.curves}
    assert (len(diagram.curves), curves["branch"][0]) == (2, pytest.approx(0, abs=1e-6))
    assert -4 * curves["fold"][0] == pytest.approx(curves["fold"][1] ** 2, abs=1e-4)
    assert [(p.kind, p.parameters) for p in diagram.special_points] == [("degenerate", pytest.approx((0, 0), abs=5e-3))]
    assert (counts(diagram), doubts(diagram)) == ([(1, 1), (3, 2), (5, 3)], [])


@slow
def test_the_end_of_the_range_bounds_a_region_too():
    diagram = plane(lambda u, a, b: a + b - u, ((0, 1), (0, 1)), u_range=(-1, 1.5))
    (limit,) = diagram.limits
    assert (limit.kind, limit.parameters.sum(axis=1)) == ("range", pytest.approx(1.5))
    assert (diagram.curves, counts(diagram)) == ([], [(0, 0), (1, 1)])


@slow
def test_to_a_tolerance():
    """Bratu's fold is where a/b = 3.51383, if b is the diffusion."""
    V = line(4, length=1)[0]
    a, b = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    F = ls.FlatMap(V, lambda x, u: a * ufl.exp(u), diffusion=b, u_range=(-1, 2.5))
    (curve,) = ls.phase_diagram(F, 0, (a, b), ((3.2, 4.5), (1, 1.1)), samples=2, tolerance=1e-4).curves
    assert np.divide(*curve.parameters.T) == pytest.approx(3.513830719, rel=1e-4)


@slow
def test_an_interruption_keeps_the_curves(monkeypatch):
    def interrupt(_):
        raise ls.Interrupted(2)

    monkeypatch.setattr("lyapschmidt.bifurcation.phase._Plane.regions", interrupt)
    with pytest.raises(ls.Interrupted) as caught:
        plane(lambda u, a, b: a + b - u**2, ((-1, 1), (-1, 0.5)), u_range=(-3, 3))
    assert (len(caught.value.diagram.curves), caught.value.diagram.interrupted) == (1, True)


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--parameter a --range 0 1 --parameter b", "one --range for each"),
        ("--parameter a --range 0 1 --parameter a --range 1 2", "two different"),
        ("--parameter a --range 0 1 --parameter b --range 1 1", "range of b is empty"),
        ("--parameter a --range 0 1 --parameter c --range 1 2", "c"),
        ("--parameter a --range 0 1 --parameter b --range 1 2 --y max", "one parameter"),
    ],
)
def test_bad_options_are_refused(tmp_path, capfd, flags, message):
    (tmp_path / "p.toml").write_text(CUSP.replace("b = 0", "b = 0\nc = 1"))
    assert main(["diagram", str(tmp_path / "p.toml"), *flags.split()]) == 2
    assert message in capfd.readouterr().err


@parallel
def test_from_the_command_line_on_two_ranks(tmp_path):
    (tmp_path / "p.toml").write_text(CUSP)
    flags = "--parameter a --range -1 2 --parameter b --range -2 2.5 --samples 2 --json --out"
    found = json.loads(cli("diagram", tmp_path / "p.toml", *flags.split(), tmp_path / "out", ranks=2).stdout)
    assert [point["parameters"] for point in found["special_points"]] == [pytest.approx([0, 0], abs=1e-5)]
    assert ls.load_diagram(tmp_path / "out").summary() == found
