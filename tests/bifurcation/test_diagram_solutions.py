"""Going on from a diagram: its solutions, and loading it."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import ROOT, integral, line, parallel, rectangle, script, slow

import lyapschmidt as ls

STORED = ROOT / "tests" / "stored"


@pytest.fixture(scope="module")
def bratu():
    V = line(40, 2, length=1)[0]
    r = fem.Constant(V.mesh, 1.0)
    F = ls.FlatMap(V, lambda x, u: r * ufl.exp(u), u_range=(-1, 3.3))
    return F, r, ls.diagram(F, 0, r, (1.8, 4), samples=2, name="r")


@slow
def test_the_solutions_at_a_value_are_the_closed_forms(bratu):
    _, r, diagram = bratu
    assert [s.max for s in diagram.solutions_at(2)] == pytest.approx([0.328952, 2.895531], rel=1e-5)
    assert [len(diagram.solutions_at(value)) for value in (3.5138, 3.514)] == [2, 0]
    assert r.value == 1.0
    (fold,) = diagram.special_points
    assert fold.u.x.array.max() == pytest.approx(1.186842, rel=1e-4)
    with pytest.warns(ls.LyapschmidtWarning, match="fold point"):
        diagram.solutions_at(fold.parameter)
    with pytest.raises(ls.InputError, match="range"):
        diagram.solutions_at(5)


@pytest.mark.parametrize("part", ["f", "g", "boundary", "diffusion", "insulated"])
def test_each_point_solves_the_equation_and_has_the_energy_that_solve_gives(part):
    V, x = line(12)
    p = fem.Constant(V.mesh, 1.0)
    options = {"boundary": {"boundary": p * x}, "diffusion": {"diffusion": p}, "insulated": {"bcs": []}}.get(part, {})
    factor, g = p if part in ("f", "insulated") else 1, p * x if part == "g" else x
    F = ls.FlatMap(V, lambda x, u: -factor * (u + ufl.atan(u)), **options)
    (branch,) = ls.diagram(F, g, p, (1, 2), samples=2).branches
    for i in (0, len(branch.parameter) // 2, -1):
        p.value = branch.parameter[i]
        point, (fresh,) = branch.solution(i), ls.solve(F, g)
        assert point.u.x.array == pytest.approx(fresh.u.x.array, abs=1e-7)
        assert (point.energy, point.l2_norm) == pytest.approx((fresh.energy, fresh.l2_norm))
    with pytest.raises(ls.InputError, match="counted from 0"):
        branch.solution(len(branch.parameter))


def test_another_constant_that_has_changed_is_noticed():
    V = line(8)[0]
    p, q = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.5)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: q * u), p, p, (0, 1), samples=2)
    p.value = 7
    assert len(diagram.solutions_at(0.5)) == 1
    q.value = 0.1
    with pytest.raises(ls.InputError, match="has changed"):
        diagram.solutions_at(0.5)


def test_a_loaded_diagram_has_it_all_but_the_equation(bratu, tmp_path):
    diagram = bratu[2]
    diagram.save(tmp_path, pictures=False)
    loaded = ls.load_diagram(tmp_path)
    assert (loaded.summary(), loaded.problem) == (diagram.summary(), diagram.problem)
    for old, new in zip(diagram.branches[0].functions, loaded.branches[0].functions, strict=True):
        assert sorted(old.x.array) == sorted(new.x.array)
    assert sorted(loaded.special_points[0].u.x.array) == sorted(diagram.special_points[0].u.x.array)
    assert [s.max for s in loaded.solutions_at(1.8)] == pytest.approx([s.max for s in diagram.solutions_at(1.8)])
    assert len(loaded.solutions_at(3.9)) == 0
    for value in (2.0, diagram.special_points[0].parameter - 1e-9):
        with pytest.raises(ls.InputError, match="does not carry"):
            loaded.solutions_at(value)


def test_missing_damaged_and_newer_diagrams_are_refused(bratu, tmp_path):
    with pytest.raises(ls.InputError, match="no saved diagram"):
        ls.load_diagram(tmp_path)
    (tmp_path / "diagram.json").write_text('{"format": "lyapschmidt-diagram", "format_version": 99, "files": []}')
    with pytest.raises(ls.InputError, match="version 99"):
        ls.load_diagram(tmp_path)
    (tmp_path / "diagram.npz").write_text("PK")
    with pytest.raises(ls.InputError, match="damaged"):
        ls.load_diagram(tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_stored_sample_of_each_version(version, tmp_path):
    diagram = ls.load_diagram(STORED / f"diagram-{version}")
    stored = json.loads((STORED / f"diagram-{version}" / "diagram.json").read_text())
    assert diagram.summary().items() <= stored.items()
    assert "diagram.svg" in diagram.save(tmp_path, format="svg", y="max")
    assert ls.load_diagram(tmp_path).summary() == diagram.summary()
    if version == 1:
        for call in (lambda: diagram.solutions_at(0), lambda: ls.plot.diagram(diagram, y="energy")):
            with pytest.raises(ls.InputError, match="version 1"):
                call()
    else:
        s = diagram.branches[-1].solution(3)
        assert integral(s.u**2 * ufl.dx) == pytest.approx(s.l2_norm**2)


@parallel
def test_saved_on_one_rank_loads_on_two_and_back(tmp_path):
    V, x, _ = rectangle((3, 4), 3)
    p = fem.Constant(V.mesh, 1.0)
    ls.diagram(ls.FlatMap(V, lambda x, u: ufl.atan(u)), p * x, p, (0, 9), samples=2).save(tmp_path, pictures=False)
    source = """
        diagram = ls.load_diagram(sys.argv[1])
        diagram.save(sys.argv[1], y=lambda s: integral(s.u * ufl.dx))
        answer([integral(u**2 * ufl.dx) for u in diagram.branches[0].functions])
    """
    squares, (branch,) = script(source, tmp_path, ranks=2), ls.load_diagram(tmp_path).branches
    assert np.sqrt(squares) == pytest.approx(branch.l2_norm)
    assert [integral(u**2 * ufl.dx) for u in branch.functions] == pytest.approx(squares)
