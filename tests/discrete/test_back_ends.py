"""The back end that evaluates f pointwise and the one that assembles forms are one equation."""

from dataclasses import fields

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import CASES, assert_matches, further, indices, line, parallel, rectangle, script, slow, walker_of

import lyapschmidt as ls
from lyapschmidt.discrete.equation import Equation
from lyapschmidt.discrete.weak_form import FormEquation, WeakForm
from lyapschmidt.plan.plan import Plan
from lyapschmidt.plan.request import Request
from lyapschmidt.search.fiber_search import FiberSearch
from lyapschmidt.search.routes import find_all
from lyapschmidt.support.parallel import numerics
from lyapschmidt.support.progress import Monitor


def plain():
    V, x = line(30)
    return V, lambda x, u: 5 * ufl.atan(u), {}, 0.3 * x


def cut_off_with_boundary_values():
    V, x, y = rectangle((5, 6), 2, (1, 1))
    return V, lambda x, u: (2 + x[0]) * ufl.exp(u), {"u_range": (-1, 4.5), "boundary": x * y / 4}, 0.0


def insulated_and_weighted():
    V, x = line(30, length=1.0)
    return V, lambda x, u: 3 * (u - u**3), {"bcs": [], "weight": 1 + x, "diffusion": 1 + x**2}, x / 5


def robin_and_periodic():
    V, x, _ = rectangle((6, 5), 1, (1, 1), cell_type=mesh.CellType.quadrilateral)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    operator = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx + w * v * ufl.ds
    return V, lambda x, u: 7 * ufl.tanh(u), {"bcs": [], "operator": operator, "periodic": "x"}, x / 9 * v * ufl.dx


PROBLEMS = [plain, cut_off_with_boundary_values, insulated_and_weighted, robin_and_periodic]


def both(problem):
    V, f, options, g = problem()
    return [ls.FlatMap(V, f, backend=backend, **options) for backend in ("pointwise", "forms")], g


def differences(problem):
    """The relative ones of the residuals, of J z without and with a matrix, and of the solutions."""
    maps, g = both(problem)
    dofs = maps[0].state().space.dofs
    x = dofs.coordinates()
    v = np.array([np.sin(7 * x[:, 0] + x[:, 1]), 6 * np.cos(3 * x[:, 0] - 2 * x[:, 1])])
    results = []
    for F in maps:
        equation = walker_of(F, g).equation
        slopes = equation.linearise(v)
        matrices = [dofs.apply(equation.reaction_matrix(row).mult, v) for row in slopes]
        solutions = np.array([equation.unknowns(s.u) for s in ls.solve(F, g, certify=False)])
        results.append(
            [equation.residual(v)[0], equation.derivative(slopes, np.array([1, 0]), v), *matrices, solutions]
        )
    assert len(results[0][-1]) == len(results[1][-1]) > 1
    return [float(dofs.largest((a - b).ravel()) / dofs.largest(a.ravel())) for a, b in zip(*results)]


@slow
@pytest.mark.parametrize("problem", PROBLEMS)
def test_residuals_jacobians_and_solutions_agree(problem):
    *operators, solutions = differences(problem)
    assert max(operators) < 1e-12 and solutions < 1e-7


@parallel
def test_they_agree_on_two_ranks():
    source = "from test_back_ends import *\nanswer([differences(problem) for problem in PROBLEMS[1::2]])"
    assert np.max(script(source, ranks=2)) < 1e-7


def test_the_four_classes_agree():
    V, x = line(30)
    walkers = [walker_of(ls.FlatMap(V, ls.arctan_family(0.3, 2), backend=b), -3.0) for b in ("pointwise", "forms")]
    results = []
    for walker in walkers:
        point, solver, t = walker.at(2.0), walker.solver, walker.coordinates(np.array([[-9.0]]))
        step, image = solver.step(1.0, x * (np.pi - x)), solver.apply(x, ufl.sin(2 * x)) + solver.F(x)
        rough = walker.evaluate(t)
        results.append([point.image[0], point.jacobian[0, 0], step.x.array.max(), image.norm(), *walker.thresholds()])
        assert rough.r[0] == pytest.approx(
            (walker.at(-9.0).image - walker.target) * walker.split.eigenvalues**0.5, 0.02
        )
    assert results[1][:-1] == pytest.approx(results[0][:-1], rel=1e-9)
    assert results[1][-1] == pytest.approx(results[0][-1], rel=1e-5)


@slow
def test_a_result_by_forms_is_whole_but_never_certified(tmp_path):
    (pointwise, forms), g = both(plain)
    expected, result = ls.solve(pointwise, g), ls.solve(forms, g, certify=True)
    assert (expected.completeness, result.completeness) == ("certified", "uncertified")
    assert "a form cannot be enclosed" in str(result) and not result.certify_pde().certified
    assert indices(result) == indices(expected)
    assert [s.energy for s in result] == pytest.approx([s.energy for s in expected])
    assert not any(entry.vanished for entry in result.check_refined())
    assert "solutions.png" in result.save(tmp_path)
    with pytest.raises(ls.InputError, match="backend"):
        ls.FlatMap(forms.V, lambda x, u: u, backend="form")


@slow
def test_a_diagram_by_forms_has_bratus_fold():
    V, _ = line(30, 2, 1.0)
    load = fem.Constant(V.mesh, 1.0)
    F = ls.FlatMap(V, lambda x, u: load * ufl.exp(u), u_range=(0, 2.2), backend="forms")
    diagram = ls.diagram(F, 0, load, (3, 3.6), samples=2)
    assert [(p.kind, p.parameter) for p in diagram.special_points] == [("fold", pytest.approx(3.513830719, rel=1e-6))]
    assert set(diagram.branches[0].morse_index) == {0, 1}


@slow
def test_a_residual_that_is_neither_symmetric_nor_semilinear():
    """With w = exp(u) - 1, -u'' - u'^2 + b u' = h(w) exp(-u) becomes -w'' + b w' = h(w).

    The weight exp(-b x) makes that symmetric, with the eigenvalues n^2 + b^2/4. Only the first lies below h'(0), so
    there are three solutions.
    """
    (V, x), b = line(60, 2), 1.0
    weighted = ls.solve(ls.FlatMap(V, lambda x, w: 0.7 * ufl.atan(w) + 0.6 * ufl.tanh(w), weight=ufl.exp(-b * x)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    source = (0.7 * ufl.atan(ufl.exp(u) - 1) + 0.6 * ufl.tanh(ufl.exp(u) - 1)) * ufl.exp(-u)
    form = WeakForm((u.dx(0) * v.dx(0) + (b * u.dx(0) - u.dx(0) ** 2 - source) * v) * ufl.dx(degree=6), u, u)
    walker = walker_of(ls.FlatMap(V, lambda x, u: 5 * ufl.atan(u), backend="forms"))
    shared = {field.name: getattr(walker.equation, field.name) for field in fields(Equation)} | {"symmetric": False}
    walker = walker.on(FormEquation(**shared, form=form, constants=form.constants()))
    with numerics():
        search = find_all(FiberSearch(walker, Plan.of(walker, Request(False, effort=0.3)), Monitor(V.mesh.comm)))
        t = np.array([[0.1, 0.05]])
        S = walker.evaluate(t).S[0]
        r = [
            walker.evaluate_from(walker.correct(s, s @ walker.split.phi).vectors).r
            for s in t + 1e-5 * np.eye(2)[:, None]
        ]
        here = walker.evaluate_from(walker.correct(t, t @ walker.split.phi).vectors).r
    found = sorted(np.expm1(root.v).sum() for root in search.solutions)
    assert found == pytest.approx(sorted(s.u.x.array.sum() for s in weighted), rel=1e-4) and len(found) == 3
    assert abs(S[0, 1] - S[1, 0]) > 1 and pytest.approx((np.vstack(r) - here).T / 1e-5, abs=0.05) == S


@slow
@pytest.mark.parametrize(
    "name", ["elastica", "boundary-data", *further("close-pair", "far-solution", "two-eigenvalues")]
)
def test_problem_files_are_solved_by_forms(name):
    problem = ls.read_problem(CASES / f"{name}.toml")
    problem.F.backend, problem.F._last = "forms", None
    assert_matches(ls.solve(problem.F, problem.g).summary()["solutions"], name)
