"""The solutions do not depend on the units of u and x, on an offset of u, or on how generous `u_range` is."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from support import further, indices, line, problem_file, rectangle, slow

import lyapschmidt as ls

#: f, g, a range that holds every solution, and the Morse indices that shooting gives.
PROBLEMS = {
    "cubic": (lambda u: 6 * u - u**3, 0.1, (-3, 3), [0, 0, 1, 1, 2]),
    "sinh": (lambda u: 6 * u - ufl.sinh(u), 0.0, (-5, 5), [0, 0, 1, 1, 2]),
    "saturating": (lambda u: 6 * u / (1 + u**2), 0.3, (-9, 9), [0, 0, 1, 1, 2]),
    "fold": (lambda u: ls.arctan_family(0.3, 2)(None, u), -3.0, (-20, 20), [0, 1]),
    "kink": (lambda u: 3 * ufl.max_value(u, 0), -1.0, (-9, 9), [0, 1]),
}
NAMES = st.sampled_from(list(PROBLEMS))


def solved(name, length=1.0, size=1.0, offset=0.0, u_range=None):
    """The result, and each solution's extremes in the problem's own units."""
    f, g, narrow, _ = PROBLEMS[name]
    V, _ = line(30, length=np.pi * length)
    unit, ends = size / length**2, [size * (end + offset) for end in u_range or narrow]
    F = ls.FlatMap(V, lambda x, u: unit * f(u / size - offset), boundary=size * offset, u_range=ends)
    result = ls.solve(F, unit * g)
    extremes = np.array([(s.min, s.max) for s in result]) / size - offset
    return result, np.sort(extremes, axis=0)


def assert_unchanged(name, **changes):
    result, extremes = solved(name, **changes)
    assert (result.completeness, indices(result)) == ("certified", PROBLEMS[name][3])
    assert extremes == pytest.approx(solved(name)[1], abs=1e-7)
    assert not any(s.degenerate for s in result)


@slow
@settings(max_examples=12)
@given(NAMES, st.floats(-12, 12), st.floats(-8, 8))
def test_scaling_u_and_x_changes_no_solution(name, size, length):
    assert_unchanged(name, size=10**size, length=10**length)


@slow
@settings(max_examples=12)
@given(NAMES, st.floats(0, 6), st.sampled_from([-1, 1]))
def test_shifting_u_changes_no_solution(name, decades, side):
    assert_unchanged(name, offset=side * 10**decades)


@slow
@settings(max_examples=12)
@given(NAMES, st.floats(1, 25), st.booleans())
def test_widening_the_range_at_one_end_changes_no_solution(name, decades, upper):
    lo, hi = PROBLEMS[name][2]
    factor = 5 * decades if name == "sinh" else 10**decades  # which has slopes up to 1e271
    assert_unchanged(name, u_range=(lo, hi * factor) if upper else (lo * factor, hi))


def test_a_range_with_steep_rising_slopes_keeps_the_small_solutions():
    """Bratu's problem has two solutions, with maxima of 0.329 and 2.896. On 8 cells every mode is in the fiber."""
    result = ls.solve(ls.FlatMap(line(8, length=1.0)[0], lambda x, u: 2 * ufl.exp(u), u_range=(0, 40)))
    assert [s.max for s in result] == pytest.approx([0.329, 2.896], rel=0.03)


@pytest.mark.parametrize("side", [1, -1])
def test_each_end_of_the_range_has_its_own_tolerance(side):
    F = ls.FlatMap(line(30)[0], lambda x, u: 0.5 * u / (1 + side * u), u_range=sorted((0, side * 1e10)))
    assert len(ls.solve(F, -1e-3 * side)) == 0
    with pytest.raises(ls.InputError, match="must hold the boundary values"):
        ls.FlatMap(F.V, lambda x, u: u / 2, u_range=F.u_range, boundary=-1e-3 * side)


def test_boundary_values_may_leave_the_range_by_their_rounding():
    V, x = line(30)
    (s,) = ls.solve(ls.FlatMap(V, lambda x, u: u / 2, u_range=(0, 9), boundary=-ufl.sin(x)), 1.0)
    assert s.min == 0


def test_a_far_lower_slope_does_not_loosen_the_upper_one():
    F = ls.FlatMap(line(30)[0], lambda x, u: 2 * u + 3 * u**2 - u**3, u_range=(-1, 1e6))
    assert F.slopes[1] == pytest.approx(5, rel=1e-3)
    with pytest.raises(ls.SlopeError, match="do not bound"):
        ls.FlatMap(F.V, lambda x, u: 2 * u - u**3, (-4e12, 1.9), u_range=(-1, 1e6))


@pytest.mark.parametrize("rate", [0.5, 16.0])
@pytest.mark.parametrize("tiny", [0.0, 1e-12])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_solution_may_equal_a_lift_that_is_not_constant(rate, tiny, degree):
    V, x, y = rectangle((6, 12), degree)
    result = ls.solve(ls.FlatMap(V, lambda _, u: rate * ufl.atan(u - 300 - x + y), boundary=300 + x - y), tiny)
    assert (result.completeness, len(result)) == ("certified", 1 if rate < 1 else 3)
    exact = np.array([1, -1, 0]) @ V.tabulate_dof_coordinates().T + 300
    assert min(abs(s.u.x.array - exact).max() for s in result) < 1e-10


def test_a_solution_that_moves_out_of_the_range_on_a_finer_mesh_has_not_vanished():
    result = ls.solve(ls.FlatMap(line(16)[0], lambda x, u: 1.0035 * ufl.atan(u), u_range=(-0.06, 0.06)))
    assert [(entry.vanished, entry.morse_index) for entry in result.check_refined()] == [(False, 1), *[(False, 0)] * 2]


def test_the_check_on_a_finer_mesh_does_not_depend_on_an_offset():
    F = ls.FlatMap(line(16)[0], lambda x, u: 1.0035 * ufl.atan(u - 300), boundary=300)
    assert sorted(entry.morse_index for entry in ls.solve(F).check_refined()) == [0, 0, 1]


@slow
@pytest.mark.parametrize("q, top, far", [(0.005, 2, 2), (-0.02, 2, 1e4), *further((0.002, 1.5, 2), (0.05, 3.9, 2))])
def test_a_fold_beside_a_branch_point_is_a_fold(q, top, far):
    """To leading order the fold lies (8q/3pi)^2/3 before the branch point."""
    V, _ = line(16)
    c = fem.Constant(V.mesh, 0.5)
    F = ls.FlatMap(V, lambda x, u: c * u + q * u**2 - u**3, u_range=(-far, 2))
    fold, branch = ls.diagram(F, 0.0, c, (0.5, top), samples=3).special_points
    assert (fold.kind, branch.kind) == ("fold", "branch")
    assert branch.parameter - fold.parameter == pytest.approx((8 * q / 3 / np.pi) ** 2 / 3, rel=0.05)


@slow
def test_a_wide_range_of_the_parameter_keeps_branch_points_apart():
    V, _ = line(16)
    c = fem.Constant(V.mesh, 0.5)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: c * ufl.atan(u)), 0.0, c, (-2e4, 6), samples=3)
    assert [point.parameter for point in diagram.special_points] == pytest.approx(ls.eigenpairs(V, 2)[0], rel=1e-5)


@pytest.mark.parametrize("size", [1e9, 1e-9])
@pytest.mark.parametrize("constant", [False, True])
def test_a_high_power_in_large_units_does_not_underflow(size, constant):
    """The steepest slope of 2 z^40/(1 + z^40) is 20.01."""
    V, _ = line(10)
    K = fem.Constant(V.mesh, size) if constant else size
    F = ls.FlatMap(V, lambda x, u: 2 * K * (u / K) ** 40 / (1 + (u / K) ** 40))
    assert F.slopes == pytest.approx((-20.01, 20.01), rel=2e-3)
    with pytest.raises(ls.InputError, match="too small for double precision"):
        ls.FlatMap(V, lambda x, u: (u / K / 1e70) ** 6)


def test_boundary_values_are_not_moved_into_the_range_for_being_large_inside():
    V, x = line(30)
    for boundary in (ufl.exp(25 * ufl.sin(x)), 1 / abs(x - np.pi / 2 - 1e-13)):
        with pytest.raises(ls.InputError, match="must hold the boundary values"):
            ls.FlatMap(V, lambda x, u: -u, u_range=(-1e6, 0.5), boundary=boundary)


@pytest.mark.parametrize("potential", [20.0, 40.0])
def test_a_steep_f_at_the_boundary_does_not_excuse_a_residual(potential):
    """The weak form, assembled by DOLFINx, must vanish at the solution."""
    F = ls.FlatMap(line(40)[0], lambda x, u: -ufl.sinh(u), boundary=potential, u_range=(-100, 41))
    (s,) = ls.solve(F)
    assert (0 * F(s.u) + F.form(s.u)).norm() < 1e-8 * potential


@pytest.mark.parametrize(
    "f, top",
    [
        (lambda x, u: 2 * u * (1 - (u / 1e37) ** 9), 1.1e37),
        (lambda x, u: 2 * u - 2 * u * (1 + x[0]) * (u / 1e14) ** 8 * (u / 1e14) ** 8 * (u / 1e14) ** 8, 1.05e14),
    ],
)
def test_a_term_of_f_is_never_lost_to_underflow(f, top):
    with pytest.raises(ls.InputError, match="too small for double precision"):
        ls.FlatMap(line(10)[0], f, u_range=(0, top))


def test_an_exponential_factor_that_underflows_costs_the_certificate():
    V, _ = line(10)
    F = ls.FlatMap(V, lambda x, u: u / 2 - ufl.exp(-fem.Constant(V.mesh, 760.0)) * u * ufl.exp(u), u_range=(0, 700))
    assert "too small for double precision" in str(ls.solve(F))


@pytest.mark.parametrize("stiffness, size", [(1e-150, 1.0), (1.0, 1e-150), (1e-80, 1e-80), (1e-40, 1e-40)])
def test_units_in_which_errors_would_underflow_cost_the_certificate(stiffness, size):
    V, _ = line(40)
    diffusion = fem.Constant(V.mesh, stiffness)
    F = ls.FlatMap(V, lambda x, u: 2 * stiffness * size * ufl.atan(u / size), diffusion=diffusion)
    result = ls.solve(F, 0.1 * stiffness * size, certify=True)
    plain = ls.solve(ls.FlatMap(V, lambda x, u: 2 * ufl.atan(u)), 0.1)
    assert result.completeness == ("certified" if stiffness * size > 1e-100 else "uncertified")
    assert len(result) == len(plain) or result.completeness == "uncertified"
    for s in result:
        assert any((s.min + s.max) / size == pytest.approx(known.min + known.max, rel=1e-6) for known in plain)


@pytest.mark.parametrize("level, inside", [(0.3, 0), (1e6, 0), (0, 1)])
def test_a_solution_that_rests_on_a_kink_is_listed_once(level, inside):
    """-v'' = 2 max(v, 0) has v = 0 alone, since 2 is no eigenvalue. Here rounding moves the kink off it."""
    F = ls.FlatMap(line(20)[0], lambda x, u: 2 * ufl.max_value(u - level + inside, inside), boundary=level)
    assert len(ls.solve(F, -2 * inside)) == 1


@pytest.mark.parametrize("slope, cells", [(2, 512), (2, 1000), *further((20, 512))])
def test_the_rounding_of_a_sloping_lift_gives_no_false_count(slope, cells):
    """u = x is the only solution, and rests on the kink. The least error in the lift makes that none, or several."""
    V, x = line(cells)
    result = ls.solve(ls.FlatMap(V, lambda x, u: slope * ufl.max_value(u - x[0], 0), boundary=x), budget=300)
    assert result.completeness == "uncertified" or len(result) == 1


@pytest.mark.parametrize("as_form", [False, True])
def test_the_rounding_of_a_constant_lift_under_a_robin_condition_gives_no_false_count(tmp_path, as_form):
    """u = 300 is the only solution, and rests on the kink."""
    problem = problem_file(
        tmp_path,
        '[domain]\ninterval = [0, 1]\ncells = 1000\ndegree = 3\n[equation]\nf = "4*min(u - 300, 0)"\n'
        "[boundary]\nleft = { dirichlet = 300 }\nright = { robin = [0.01, 3] }",
    )
    F, V = problem.F, problem.V
    if as_form:
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        left = fem.dirichletbc(300.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
        operator = w.dx(0) * v.dx(0) * ufl.dx + 0.01 * w * v * ufl.ds
        F = ls.FlatMap(V, lambda x, u: 4 * ufl.min_value(u - 300, 0), bcs=[left], operator=operator)
    result = ls.solve(F, 3 * v * ufl.ds if as_form else problem.g, budget=300)
    assert result.completeness == "uncertified" or len(result) == 1


def test_solutions_far_smaller_than_the_boundary_value_are_found():
    F = ls.FlatMap(line(30)[0], lambda x, u: 0.02 * ufl.atan((u - 2e9) / 0.01), boundary=2e9)
    assert len(ls.solve(F)) == 3


def test_an_offset_that_leaves_no_digits_is_pointed_out():
    result = ls.solve(ls.FlatMap(line(30)[0], lambda x, u: 2 * ufl.atan(u - 1e14), boundary=1e14), 0.1, budget=100)
    assert result.completeness == "uncertified" and "Measure u from its boundary value" in str(result)


@pytest.mark.parametrize("length, size", [(1e-9, 1e12), (1e7, 1e-11)])
def test_the_heights_in_the_plane_do_not_depend_on_the_units(length, size):
    def solve(length, size):
        V, x, y = rectangle(size=(1, 2))
        V.mesh.geometry.x[:] *= length
        f, unit = ls.arctan_family(8.6, 23.4), size / length**2
        return ls.solve(ls.FlatMap(V, lambda x, u: unit * f(x, u / size)), -400 * unit * x / length * y / length)

    scaled, plain = solve(length, size), solve(1.0, 1.0)
    assert scaled.completeness == plain.completeness == "certified"
    assert np.array([s.heights for s in scaled]) / size == pytest.approx(np.array([s.heights for s in plain]), rel=1e-7)
