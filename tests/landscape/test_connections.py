"""The orbits between the solutions, against theorems in one dimension."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import cli, integral, line, parallel, rectangle, slow, thorough

import lyapschmidt as ls


def ends(result, source=None):
    return sorted((z.source, z.target) for z in result.connections() if source in (None, z.source))


@pytest.fixture(scope="module")
def chafee_infante():
    return ls.solve(ls.FlatMap(line(40)[0], lambda x, u: 6 * (u - u**3)))


def test_the_modes_of_zero_are_sines(chafee_infante):
    values, modes = chafee_infante[0].modes(3)
    assert values == pytest.approx([-5, -2, 3], abs=0.05)
    x = ufl.SpatialCoordinate(chafee_infante.V.mesh)[0]
    assert integral(modes[1] * ufl.sin(2 * x) * ufl.dx) ** 2 == pytest.approx(
        integral(modes[1] ** 2 * ufl.dx) * np.pi / 2, rel=1e-4
    )
    assert [np.sum(s.modes(3)[0] < 0) for s in chafee_infante] == [s.morse_index for s in chafee_infante]


@slow
def test_each_solution_leads_to_every_one_of_lower_index(chafee_infante):
    """Henry (1985)."""
    index = {number: s.morse_index for number, s in enumerate(chafee_infante, start=1)}
    assert ends(chafee_infante) == [(a, b) for a in index for b in index if index[a] > index[b]]
    for z in chafee_infante.connections():
        source, target = chafee_infante[z.source - 1], chafee_infante[z.target - 1]
        assert z.barrier == pytest.approx(source.energy - target.energy)
        assert (z.states[0], z.states[-1]) == (source.u, target.u)
        assert (np.diff(z.energies) < 0).all()
        u = z.states[len(z.states) // 2]
        energy = integral((u.dx(0) ** 2 / 2 - 3 * u**2 + 1.5 * u**4) * ufl.dx)
        assert z.energies[len(z.states) // 2] == pytest.approx(energy)


@slow
def test_connections_are_saved_loaded_and_drawn(chafee_infante, tmp_path):
    connections = chafee_infante.connections()
    assert "landscape.png" in chafee_infante.save(tmp_path)
    loaded = ls.load(tmp_path)
    assert [z.summary() for z in loaded.connections()] == [z.summary() for z in connections]
    assert sorted(loaded.connections()[3].states[4].x.array) == sorted(connections[3].states[4].x.array)
    for by, by_class, arrows in ("index", False, 6), ("energy", True, 2):
        axes = ls.plot.landscape(loaded, by=by, by_class=by_class).axes[0]
        assert sum(text.get_gid() == "connection" for text in axes.texts) == arrows
    with pytest.raises(ls.InputError, match="equation"):
        loaded[0].modes(1)


@slow
def test_a_saddle_leads_only_to_its_neighbours():
    """The constants are ordered, and the flow keeps that order."""
    F = ls.FlatMap(line(4, length=0.3)[0], lambda x, u: -(u - 1) * (u - 2) * (u - 3) * (u - 4.5) * (u - 5), bcs=[])
    assert ends(ls.solve(F)) == [(2, 1), (2, 3), (4, 3), (4, 5)]


@slow
def test_an_orbit_that_blows_up_gets_a_note():
    """Above Bratu's upper solution, u becomes infinite in a finite time."""
    result = ls.solve(ls.FlatMap(line(20, length=1)[0], lambda x, u: 3 * ufl.exp(u), u_range=(0, 4)))
    assert ends(result) == [(2, 1)]
    assert "An orbit from solution 2 leaves u_range, or grows without bound." in result.notes


@slow
def test_both_orbits_of_a_pendulum_end_at_one_state(tmp_path):
    """Each state is listed once for all periods, and the top lies between two copies of the bottom."""
    result = ls.solve(ls.FlatMap(line(4, length=1)[0], lambda x, u: 0.2 - ufl.sin(u), bcs=[]))
    assert ends(result) == [(2, 1), (2, 1)]
    tilt = np.arcsin(0.2)
    barriers = [2 * np.cos(tilt) + 0.4 * tilt + side * 0.2 * np.pi for side in (-1, 1)]
    assert sorted(z.barrier for z in result.connections()) == pytest.approx(barriers)
    result.save(tmp_path, pictures=False)
    last = [z.states[-1].x.array[0] for z in ls.load(tmp_path).connections()]
    assert sorted(last) == pytest.approx([tilt, tilt + 2 * np.pi])


@thorough
def test_a_family_of_shifted_waves_is_one_saddle():
    result = ls.solve(ls.FlatMap(line(30, 2, length=2 * np.pi)[0], lambda x, u: 2 * u - u**3, periodic="x"))
    stable = [number for number, s in enumerate(result, start=1) if not s.morse_index and not s.family]
    assert ends(result, 2) == [(2, number) for number in stable]
    assert [target for _, target in ends(result, 1)] == [2, *stable]
    assert len(ls.plot.landscape(result).axes[0].child_axes) == 4


@thorough
def test_the_saddles_of_a_square_on_a_mesh_that_lacks_its_symmetries():
    result = ls.solve(ls.FlatMap(rectangle((8, 8), 2, (1, 1))[0], lambda x, u: 56 * u - u**3))
    stable = [number for number, s in enumerate(result, start=1) if not s.morse_index]
    for number, s in enumerate(result, start=1):
        lower = [result[target - 1].morse_index for _, target in ends(result, number)]
        assert lower.count(0) == len(stable) * bool(s.morse_index)
        assert lower.count(1) == {0: 0, 1: 0, 2: 2, 3: 4}[s.morse_index]


def test_a_polished_solution_has_modes_until_its_equation_changes():
    V = line(30, 2)[0]
    r = fem.Constant(V.mesh, 0.5)
    solution = ls.polish(ls.FlatMap(V, lambda x, u: r * ufl.atan(u)), 0, 0.0)
    assert solution.modes(2)[0] == pytest.approx([0.5, 3.5], abs=1e-4)
    r.value = 0.7
    with pytest.raises(ls.InputError, match="has changed"):
        solution.modes(2)


@parallel
def test_from_the_command_line_on_two_ranks(tmp_path):
    (tmp_path / "p.toml").write_text('[domain]\ninterval = [0, "pi"]\ncells = 20\n[equation]\nf = "6*(u - u^3)"')
    found = json.loads(cli("solve", tmp_path / "p.toml", "--connections", "--json", "--out", tmp_path, ranks=2).stdout)
    assert len(found["connections"]) == 8
    assert [z.summary() for z in ls.load(tmp_path).connections()] == found["connections"]
