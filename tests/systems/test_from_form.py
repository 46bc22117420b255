"""Residuals as a user of DOLFINx writes them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import indices, line, slow
from ufl import dx, grad, inner

import lyapschmidt as ls


def held(W):
    W.mesh.topology.create_connectivity(0, 1)
    ends = fem.locate_dofs_topological(W, 0, mesh.exterior_facet_indices(W.mesh.topology))
    return [fem.dirichletbc(fem.Function(W), ends)]


@pytest.fixture
def unit():
    V = line(100, length=1.0)[0]
    return V, fem.Function(V), ufl.TestFunction(V)


def test_a_semilinear_form_is_certified(unit):
    """The maxima are those of the closed form of Bratu's problem."""
    V, u, v = unit
    F = ls.FlatMap.from_form(inner(grad(u), grad(v)) * dx - 3 * ufl.exp(u) * v * dx, u, held(V), u_range=(0, 3))
    result = ls.solve(F)
    assert [s.max for s in result] == pytest.approx([0.640147, 1.975267], rel=1e-3)
    assert result.completeness == "certified" and not u.x.array.any()


def test_a_flux_in_a_form_is_certified(unit):
    """u = c x needs c = 2 tanh(c) at x = 1."""
    V, u, v = unit
    left = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    result = ls.solve(ls.FlatMap.from_form(u.dx(0) * v.dx(0) * dx - 2 * ufl.tanh(u) * v * ufl.ds, u, [left]))
    assert (result[-1].max - result[-1].min, result.completeness) == (pytest.approx(1.915008), "certified")
    assert indices(result) == [0, 0, 1]


def test_a_step_in_a_flux_is_no_robin_term(unit):
    _, u, v = unit
    residual = (u.dx(0) * v.dx(0) + u * v) * dx - ufl.conditional(ufl.lt(u, 0.5), 1, 0) * v * ufl.ds
    with pytest.raises(ls.InputError, match=r"jumps at u = 0\.5"):
        ls.FlatMap.from_form(residual, u)


def test_convection_sets_the_scale(unit):
    """u = tanh((1/2 - x)/0.2) solves 0.1 u'' = u u'. The term u u' does no work, so no energy shows its size."""
    V, u, v = unit
    (ends := fem.Function(V)).interpolate(lambda x: np.tanh((0.5 - x[0]) / 0.2))
    bcs = [fem.dirichletbc(ends, held(V)[0].dof_indices()[0])]
    F = ls.FlatMap.from_form((0.1 * u.dx(0) * v.dx(0) + u * u.dx(0) * v) * dx, u, bcs)
    assert ls.polish(F, 0, 0.0).u.x.array == pytest.approx(ends.x.array, abs=1e-3)


@slow
def test_a_drift_that_is_zero_at_first_is_varied(unit):
    """-u'' + c u' = 12 atan(u) loses its nontrivial solutions where pi^2 + c^2/4 = 12."""
    V, u, v = unit
    c = fem.Constant(V.mesh, 0.0)
    F = ls.FlatMap.from_form((u.dx(0) * v.dx(0) - c * u * v.dx(0) - 12 * ufl.atan(u) * v) * dx, u, held(V))
    (point,) = ls.diagram(F, 0, c, (0, 4), samples=2).special_points
    assert (point.kind, point.parameter) == ("branch", pytest.approx(2 * np.sqrt(12 - np.pi**2), rel=2e-3))


@slow
def test_fourth_order_as_two_equations():
    """u_t = 0.3 u - (1 + d^2/dx^2)^2 u - u^3 on [0, 2 pi], where only sin x grows."""
    domain, P1 = mesh.create_interval(MPI.COMM_WORLD, 100, [0, 2 * np.pi]), basix.ufl.element("P", "interval", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))
    state, (p, q) = fem.Function(W), ufl.TestFunctions(W)
    u, w = ufl.split(state)
    residual = (w * p - w.dx(0) * p.dx(0) - (0.3 * u - u**3) * p + (w - u) * q + u.dx(0) * q.dx(0)) * dx
    mass = ufl.TrialFunctions(W)[0] * p * dx
    result = ls.solve(ls.FlatMap.from_form(residual, state, held(W), mass=mass, u_range=[(-2, 2), (-5, 5)]))
    assert indices(result) == [0, 0, 1]
    assert result[-1].components["u0"].max == pytest.approx(np.sqrt(0.3 * 4 / 3), rel=0.01)


@pytest.mark.parametrize("factor", [1.0, 0.01])
def test_a_factor_on_the_mass_leaves_a_fast_oscillation_growing(factor):
    """The eigenvalues are (n^2 - 1.2 +- 300 i)/factor."""
    W = fem.functionspace(line(60)[0].mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(W), ufl.TestFunction(W)
    residual = (inner(grad(u), grad(v)) - inner(ufl.as_matrix([[1.2, 300], [-300, 1.2]]) * u, v)) * dx
    F = ls.FlatMap.from_form(residual, u, held(W), mass=factor * inner(ufl.TrialFunction(W), v) * dx)
    assert ls.polish(F, 0, ufl.zero(2)).morse_index == 2


@pytest.mark.parametrize(
    ("integrand", "message"),
    [
        (lambda u, v: u.dx(0) * v.dx(0) - u * v**2, "linear in"),
        (lambda u, v: u.dx(0) * v.dx(0) - ufl.exp(u), "linear in"),
        (lambda u, v: u.dx(0) * v.dx(0) - 1j * u * v, "complex"),
        (lambda u, v: (1 - u) * u.dx(0) * v.dx(0) - v, "diffusion in the residual is negative"),
        (lambda u, v: ufl.TrialFunction(u.function_space).dx(0) * v.dx(0), "not as a trial function"),
    ],
)
def test_a_bad_residual_is_named(unit, integrand, message):
    V, u, v = unit
    with pytest.raises(ls.InputError, match=message):
        ls.FlatMap.from_form(integrand(u, v) * dx, u, held(V), u_range=(0, 2))


@pytest.mark.parametrize("names", ["ab", ["a"], ["a", "a"], ["a", "$b"], [1, 2]])
def test_bad_names_for_the_unknowns_are_refused(names):
    with pytest.raises(ls.InputError, match="names needs"):
        ls.FlatMap(fem.functionspace(line(4)[0].mesh, ("Lagrange", 1, (2,))), lambda x, u: -u, names=names)


def test_a_fold_from_a_flux():
    """u = c x with the flux r exp(u) at x = 1 needs c = r exp(c), which folds at r = 1/e."""
    V = line(4, length=1.0)[0]
    u, v, r = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.2)
    left = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    F = ls.FlatMap.from_form(u.dx(0) * v.dx(0) * ufl.dx - r * ufl.exp(u) * v * ufl.ds, u, [left], u_range=(0, 3))
    (point,) = ls.diagram(F, 0, r, (0.2, 0.5), samples=2).special_points
    assert (point.kind, point.parameter) == ("fold", pytest.approx(1 / np.e))
