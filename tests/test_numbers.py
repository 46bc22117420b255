"""The numbers and notes beside the solutions: energies, the doubt about the mesh, and the check on a finer one."""

import json

import numpy as np
import pytest
import ufl
from scipy.special import erf
from support import function, integral, line, printed

import lyapschmidt as ls
from lyapschmidt.formulas.primitive import primitive


def log_cosh(z):
    return np.logaddexp(z, -z)


#: Each f with a primitive. They bend within a tiny part of the way from 0.
PRIMITIVES = {
    "a step": (lambda x, u: ufl.tanh(50 * (u - 300)), lambda x, u: log_cosh(50 * (u - 300)) / 50),
    "a separable step": (
        lambda x, u: (1 + x) * ufl.tanh(4 * (u - 300)) - x**2,
        lambda x, u: (1 + x) * log_cosh(4 * (u - 300)) / 4 - x**2 * u,
    ),
    "a moving step": (lambda x, u: ufl.tanh(20 * (u - 300 - x)), lambda x, u: log_cosh(20 * (u - 300 - x)) / 20),
    "a moving kink": (lambda x, u: abs(u - 300 - x), lambda x, u: (u - 300 - x) * abs(u - 300 - x) / 2),
    "a narrow peak on the way": (
        lambda x, u: ufl.exp(-((100 * (u - 171.3 - x)) ** 2)),
        lambda x, u: np.sqrt(np.pi) / 200 * erf(100 * (u - 171.3 - x)),
    ),
    "a steep power": (lambda x, u: -((u - 300) ** 3), lambda x, u: -((u - 300) ** 4) / 4),
}


@pytest.mark.parametrize("kind", PRIMITIVES)
@pytest.mark.parametrize("spread", [0.0, 2.0, 200.0])
def test_the_primitive_is_accurate_far_from_zero(kind, spread):
    f, exact = PRIMITIVES[kind]
    state = ls.FlatMap(line(300, length=1.0)[0], lambda x, u: f(x[0], u)).state()
    x = state.space.quadrature.coordinate(0)
    u = 300.2 + spread * np.random.default_rng(0).uniform(-1, 1, len(x)) ** 5
    assert primitive(state.f, u) == pytest.approx(exact(x, u) - exact(x, 0 * u), rel=1e-13, abs=1e-7 * (1 + spread**2))


@pytest.mark.parametrize("offset", [300.0, -4000.0])
@pytest.mark.parametrize("insulated", [False, True])
@pytest.mark.parametrize("has_range", [False, True])
def test_an_offset_changes_no_barrier(offset, insulated, has_range):
    def barriers(offset):
        conditions = {"bcs": []} if insulated else {"boundary": offset}
        F = ls.FlatMap(
            line(40, length=1.0)[0],
            lambda x, u: 4 * ufl.tanh((4 + x[0]) * (u - offset)) - 9 * insulated * (u - offset),
            u_range=(offset - 10, offset + 10) if has_range else None,
            **conditions,
        )
        return np.diff(sorted(s.energy for s in ls.solve(F, certify=False)))

    expected = barriers(0.0)
    assert len(expected) == 2
    assert barriers(offset) == pytest.approx(expected, abs=1e-5 * expected.max())


@pytest.mark.parametrize(
    "f, u_range, doubted",
    [
        (lambda x, u: 1.002 * ufl.atan(u), (-100, 100), True),
        (lambda x, u: 1.002 * u - u**3, (0, 2), True),
        (lambda x, u: 1.002 * u + u**3 - u**5, (-1.5, 1.5), True),
        (lambda x, u: 1.002 * u - ufl.atan(u), (-1e5, 1e5), True),
        (lambda x, u: 0.5 * u + u**2, (-1, 0.251), False),  # its slope 1.002 is only where the range ends
    ],
)
def test_a_range_hides_no_doubt_about_the_mesh(f, u_range, doubted):
    """The PDE's first eigenvalue is 1, and that of this mesh 1.0032."""
    notes = ls.solve(ls.FlatMap(line(16)[0], f, u_range=u_range), certify=False).notes
    assert any("lambda_1 " in note and "another number of solutions" in note for note in notes) == doubted


def test_the_check_on_a_finer_mesh_is_saved_with_its_notes(tmp_path, capfd):
    """With 8 cells the first eigenvalue is 1.0129, and with 16 it is 1.0032, so two solutions appear."""
    (tmp_path / "p.toml").write_text('[domain]\ninterval = [0, "pi"]\ncells = 8\n[equation]\nf = "1.01*atan(u)"\n')
    shown = printed(capfd, "solve", tmp_path / "p.toml", "--check-refined", "--out", tmp_path / "out")
    saved, loaded = json.loads((tmp_path / "out/summary.json").read_text()), ls.load(tmp_path / "out")
    assert saved["refined"] == shown["refined"] == [entry.summary() for entry in loaded.refined] != []
    assert "The finer mesh has 2 solutions that this one lacks." in loaded.notes
    assert "persists on a finer mesh" in str(loaded)


def test_the_finer_mesh_estimates_the_error():
    V, x = line(20)
    weight = function(V, lambda x: 1 + x[0])
    F = ls.FlatMap(V, lambda x, u: weight * u / 10)
    solutions = ls.solve(F, (4 - weight / 10) * ufl.sin(2 * x))
    error = np.sqrt(integral((solutions[0].u - ufl.sin(2 * x)) ** 2 * ufl.dx) / (np.pi / 2))
    assert solutions.check_refined()[0].error == pytest.approx(error, rel=0.3)


def test_an_artefact_of_the_mesh_is_warned_of_and_vanishes_on_a_finer_one():
    # On 10 cells the first eigenvalue is 1.008, and on 20 it is 1.002. The PDE has no solution.
    V, x = line(10)
    with pytest.warns(ls.LyapschmidtWarning, match="discretisation error"):
        solutions = ls.solve(ls.FlatMap(V, ls.arctan_family(0.2, 1.005)), 3 * ufl.sin(x))
    assert [entry.vanished for entry in solutions.check_refined()] == [True]
