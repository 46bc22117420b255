"""A diagram has the topology of the problem, and not that of the mesh."""

import numpy as np
import pytest
import random_diagrams
import ufl
from dolfinx import fem, mesh
from support import count_at, doubts, further, line, parallel, rectangle, script, slow

import lyapschmidt as ls
from lyapschmidt.bifurcation.switching import Switch
from lyapschmidt.search.fiber_search import FiberSearch

SQUARE = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\nMesh.MeshSizeMax = 0.08;\n'
DISK = 'SetFactory("OpenCASCADE");\nDisk(1) = {{0, 0, 0, {}, 1}};\nMesh.MeshSizeMax = 0.3;\nMesh.ElementOrder = 2;\n'


def kinds(diagram):
    return [(point.kind, point.multiplicity) for point in diagram.special_points]


def cubic(V, ends, u_range=(-1.5, 1.5), **options):
    r = fem.Constant(V.mesh, float(ends[0]))
    return ls.diagram(ls.FlatMap(V, lambda x, u: r * u + u**3, u_range=u_range), 0, r, ends, samples=2, **options)


def disk(folder, width=1.0):
    (folder / "disk.geo").write_text(DISK.format(width))
    return fem.functionspace(ls.read_mesh(folder / "disk.geo"), ("Lagrange", 2))


@slow
@pytest.mark.parametrize("cell", ["triangle", *further("quadrilateral")])
def test_eight_branches_leave_a_double_eigenvalue_on_any_mesh(cell):
    """Neuberger and Swift (2001). The diagonals of the triangles split the eigenvalue 5 pi^2."""
    diagram = cubic(rectangle((6, 6), 2, (1, 1), cell_type=getattr(mesh.CellType, cell))[0], (48.5, 51))
    assert kinds(diagram) == [("branch", 2)]
    assert diagram.special_points[0].parameter == pytest.approx(5 * np.pi**2, rel=0.01)
    assert [branch.symmetry_class for branch in diagram.branches] == [1, 2, 2, 2, 2, 3, 3, 3, 3]
    assert {branch.parameter.max() for branch in diagram.branches[1:]} == {diagram.special_points[0].parameter}
    assert (count_at(diagram, 49), count_at(diagram, 50.5), doubts(diagram)) == (9, 1, [])


@slow
@pytest.mark.parametrize("a, b, reach", [(0, -1, 0.03), (2, -1, 0.15), *further((0, 1, 0.1), (2, -1, 0.6))])
def test_a_sample_that_the_splitting_of_an_eigenvalue_distorts_starts_no_second_copy(tmp_path, a, b, reach):
    """The mesh has none of the square's symmetries, and an end of the range lies just past the double eigenvalue."""
    (tmp_path / "square.geo").write_text(SQUARE)
    V = fem.functionspace(ls.read_mesh(tmp_path / "square.geo"), ("Lagrange", 1))
    r = fem.Constant(V.mesh, 0.0)
    F = ls.FlatMap(V, lambda x, u: r * u + a * u**2 + b * u**3, u_range=(-3.5, 3.5))
    double = ls.eigenpairs(F, 3)[0][1:].mean()
    diagram = ls.diagram(F, 0, r, sorted([double + 1.5 * b, double - reach * b]), samples=2)
    assert (kinds(diagram), len(diagram.branches)) == ([("branch", 2)], 9)


@slow
def test_a_rectangle_that_is_almost_a_square_has_two_simple_points():
    V = rectangle((6, 6), 2, (1, 1.002), cell_type=mesh.CellType.quadrilateral)[0]
    points = [point for point in cubic(V, (48.8, 50)).special_points if not point.l2_norm]
    assert [point.multiplicity for point in points] == [1, 1]
    assert points[1].parameter - points[0].parameter == pytest.approx(3 * np.pi**2 * (1 - 1.002**-2), rel=0.01)


@slow
def test_a_family_of_rotations_leaves_the_second_eigenvalue_of_a_disk(tmp_path):
    """That is the square of the first zero of J_1."""
    diagram = cubic(disk(tmp_path), (14, 16))
    assert kinds(diagram) == [("branch", 2)]
    assert diagram.special_points[0].parameter == pytest.approx(3.831706**2, rel=2e-3)
    assert [(branch.orbit_dimension, set(branch.morse_index)) for branch in diagram.branches] == [(0, {1, 3}), (1, {2})]
    assert not doubts(diagram)


@slow
def test_an_ellipse_is_not_taken_for_a_disk(tmp_path):
    diagram = cubic(disk(tmp_path, 1.003), (14, 16))
    assert kinds(diagram) == [("branch", 1)] * 2
    assert [branch.orbit_dimension for branch in diagram.branches] == [0] * 5


@slow
def test_henons_radial_solution_loses_its_symmetry(tmp_path):
    """By shooting, that happens at 0.600515."""
    V = disk(tmp_path)
    p = fem.Constant(V.mesh, 0.3)
    F = ls.FlatMap(V, lambda x, u: ufl.dot(x, x) ** (p / 2) * u**3, u_range=(-0.5, 8))
    diagram = ls.diagram(F, 0, p, (0.3, 0.9), samples=2)
    assert (kinds(diagram), doubts(diagram)) == ([("branch", 2)], [])
    assert diagram.special_points[0].parameter == pytest.approx(0.600515, rel=0.03)
    assert [branch.orbit_dimension for branch in diagram.branches] == [0, 0, 1]


@slow
def test_the_shifts_of_a_periodic_solution_are_one_branch():
    """On a circle of length 2 pi, -u'' = r u - u^3 has the constants from r = 0 on, and one wave from r = 1 on."""
    V = line(24, 2, length=2 * np.pi)[0]
    r = fem.Constant(V.mesh, 0.5)
    F = ls.FlatMap(V, lambda x, u: r * u - u**3, periodic="x")
    diagram = ls.diagram(F, 0, r, (0.5, 2), samples=2)
    assert [(p.parameter, p.multiplicity) for p in diagram.special_points] == [(pytest.approx(1, abs=1e-4), 2)]
    assert sorted(branch.orbit_dimension for branch in diagram.branches) == [0, 0, 0, 1]


@slow
@pytest.mark.parametrize("g, expected", [(1e-8, "fold"), (1e-15, "branch"), *further((1e-5, "fold"), (0.0, "branch"))])
def test_a_pitchfork_that_the_problem_breaks_by_more_than_rounding_is_imperfect(g, expected):
    V = line(16)[0]
    p = fem.Constant(V.mesh, 1.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: p * ufl.atan(u)), g, p, (0.5, 2), samples=2)
    assert (kinds(diagram), count_at(diagram, 1.5), doubts(diagram)) == ([(expected, 1)], 3, [])


@slow
def test_a_small_loop_between_two_samples_is_followed_from_its_branch_points():
    """u = 0 is unstable only where 1.01 - (p - 3)^2 is above the first eigenvalue."""
    V = line(16, 2)[0]
    p = fem.Constant(V.mesh, 0.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: (1.01 - (p - 3) ** 2) * u - u**3), 0, p, (0, 10), samples=2)
    ends = [point.parameter for point in diagram.special_points]
    assert ends == pytest.approx([2.9, 3.1], abs=1e-4)
    assert [sorted(branch.parameter[[0, -1]]) for branch in diagram.branches[1:]] == [ends, ends]


@slow
def test_max_index_ends_a_branch_at_the_point_where_it_is_passed():
    V = line(30, 2)[0]
    r = fem.Constant(V.mesh, 1.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: r * u - u**3), 0, r, (0, 12), samples=2, max_index=1)
    assert [point.parameter for point in diagram.special_points] == pytest.approx([1, 4], abs=1e-3)
    assert diagram.branches[0].parameter.max() == diagram.special_points[1].parameter
    assert (count_at(diagram, 10), max(branch.morse_index.max() for branch in diagram.branches)) == (4, 1)


def pitchfork():
    V = line(10)[0]
    r = fem.Constant(V.mesh, 1.0)
    return ls.diagram(ls.FlatMap(V, lambda x, u: r * ufl.atan(u)), 0, r, (0.5, 2), samples=2, name="r")


def test_two_branch_points_that_the_mesh_just_misses_get_a_note():
    """The slope at u = 0 passes the first eigenvalue, 1, at r = -0.03 and 0.03. On 16 cells that is 1.0032."""
    V, _ = line(16)
    r = fem.Constant(V.mesh, 0.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: (1.0009 - r**2) * u - u**3), 0, r, (-0.5, 0.4), samples=2, name="r")
    (note,) = doubts(diagram)
    assert "the PDE may have branch points" in note and abs(float(note.split()[3])) < 0.03


def insulated_bratu():
    """Uecker, Wetzel and Rademacher (2014). A cosine expansion has a branch point on the stripes at 0.1434652."""
    V = rectangle((6, 6), 2, (1, 1), cell_type=mesh.CellType.quadrilateral)[0]
    r = fem.Constant(V.mesh, 0.139)
    return ls.FlatMap(V, lambda x, u: 10 * (r * ufl.exp(u) - u), u_range=(0, 5), bcs=[]), r


@slow
def test_side_branches_that_break_no_symmetry_of_the_domain_are_followed():
    F, r = insulated_bratu()
    diagram = ls.diagram(F, 0, r, (0.1, 0.148), samples=2)
    point = diagram.special_points[0]
    assert point.error / 4 < abs(point.parameter / 0.1434652 - 1) < 2 * point.error
    assert count_at(diagram, 0.139) == 18


@slow
def test_the_search_leaves_a_constant_along_the_symmetric_ones_of_its_double_eigenvectors():
    assert sorted(s.morse_index for s in ls.solve(insulated_bratu()[0])) == [0, *[2] * 8, *[3] * 8, 4]


@slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("gap", "in_doubt"), [(0.0, True), (0.005, False)])
def test_a_crossing_that_the_mesh_opens_gets_a_note(sign, gap, in_doubt):
    """With no gap, u = sin x solves the PDE for every r, and another branch crosses it at r = 1."""
    V, x = line(30)
    r = fem.Constant(V.mesh, 0.0)
    F = ls.FlatMap(V, lambda _, u: r * (u - ufl.sin(x)) + sign * (u - ufl.sin(x)) ** 2, u_range=(-1, 2))
    diagram = ls.diagram(F, (1 - gap) * ufl.sin(x), r, (0.5, 1.5), samples=2)
    assert "branch" not in dict(kinds(diagram))
    assert any("the PDE may have branch points" in note for note in diagram.notes) == in_doubt


def test_a_side_branch_that_cannot_be_started_gets_a_note_and_is_followed_from_a_sample(monkeypatch):
    monkeypatch.setattr(Switch, "_first_node", lambda *_: None)
    diagram = pitchfork()
    assert count_at(diagram, 1.5) == 3
    assert any(note.startswith("A side branch could not be started at r = 1.0") for note in diagram.notes)


def test_a_value_at_which_the_search_fails_costs_a_note(monkeypatch):
    calls, plain = [], FiberSearch.__init__

    def fail_at_the_second(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise ls.ConvergenceError("it is made to fail")
        plain(*arguments)

    monkeypatch.setattr(FiberSearch, "__init__", fail_at_the_second)
    diagram = pitchfork()
    assert count_at(diagram, 1.5) == 3
    assert doubts(diagram) == ["At r = 2 there was no search for solutions, since it is made to fail."]


@slow
@pytest.mark.parametrize("seed", [2, *further(1, *range(3, 13))])
def test_random_diagrams_against_shooting(seed):
    tally = random_diagrams.check(seed)[2]
    assert tally["values"] >= 15 and tally["solutions"] >= 10
    assert (tally["missing"], tally["surplus"], tally["false"], tally["doubts"]) == (0, 0, 0, 0)


@parallel
def test_a_symmetry_that_the_mesh_lacks_on_two_ranks():
    source = """
        from test_symmetric_diagrams import cubic, kinds
        diagram = cubic(rectangle((6, 6), 2, (1, 1))[0], (48.5, 51))
        norms = [integral(z.functions[-1] ** 2 * ufl.dx) ** 0.5 / z.l2_norm[-1] for z in diagram.branches[1:]]
        answer([kinds(diagram), int(count_at(diagram, 49)), doubts(diagram), norms])
    """
    assert script(source, ranks=2) == [[["branch", 2]], 9, [], pytest.approx([1] * 8)]
