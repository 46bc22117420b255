"""The paper's statements, on the discrete map."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import function, further, integral, line, rectangle

import lyapschmidt as ls


class Setting:
    def __init__(self):
        self.V, x, y = rectangle()
        arctan = ls.arctan_family(8.6, 23.4)
        self.F = ls.FlatMap(self.V, lambda x, u: arctan(x, u) + x[0] * ufl.sin(u) / 2)
        self.g = -400 * x * (x - 1) * y * (y - 2)
        self.split = ls.IDecomposition(self.V, self.F.slopes)
        self.solver = ls.HorizontalSolver(self.F, self.split)

    def random(self, seed, size=5.0):
        """A rough function that vanishes on the boundary."""
        rng = np.random.default_rng(seed)
        return function(self.V, lambda x: size * rng.normal(1, 1, x.shape[1]) * x[0] * (1 - x[0]) * x[1] * (2 - x[1]))


@pytest.fixture(scope="module")
def s():
    return Setting()


def distance(u, v):
    return abs(u.x.array - v.x.array).max()


def test_values_of_F_are_those_of_its_ufl_form(s):
    u = s.random(0)
    assert (s.F(u) - s.F.form(u)).norm() < 1e-13 * s.F(u).norm()


def test_cut_off_map_agrees_with_its_ufl_form():
    V, _ = line(30)
    F = ls.FlatMap(V, lambda x, u: u**3, u_range=(-1, 2))
    u = function(V, lambda x: 5 * np.sin(2 * x[0]))
    assert (F(u) - F.form(u)).norm() < 1e-13 * F(u).norm()


def test_projections_are_orthogonal_in_H1_and_in_its_dual(s):
    u, split = s.random(1), s.split
    Q, P = split.vertical(u), split.horizontal(u)
    assert abs(Q.x.array + P.x.array - u.x.array).max() < 1e-12
    assert abs(integral(ufl.inner(ufl.grad(Q), ufl.grad(P)) * ufl.dx)) < 1e-9
    products = [integral(ufl.inner(ufl.grad(u), ufl.grad(phi)) * ufl.dx) for phi in split.eigenfunctions]
    assert split.heights(u) == pytest.approx(products)
    image = s.F(u)
    assert split.vertical(image).norm() == pytest.approx(np.linalg.norm(split.heights(image)))
    assert np.hypot(split.vertical(image).norm(), split.horizontal(image).norm()) == pytest.approx(image.norm())


@pytest.mark.parametrize("c", [0.0, -7.0, 15.0])
def test_L_c_is_DF_v_horizontally_and_minus_laplace_minus_c_vertically(s, c):
    solver, u = ls.HorizontalSolver(s.F, s.split, c), s.random(2)
    w, v = s.split.horizontal(s.random(3)), s.split.vertical(s.random(4))
    derivative = 0 * s.F(u) + ufl.action(s.F.derivative(u), w)
    assert (solver.apply(u, w) - s.split.horizontal(derivative)).norm() < 1e-10 * derivative.norm()
    test = ufl.TestFunction(s.V)
    vertical = solver.apply(u, v)
    assert (
        vertical - (ufl.inner(ufl.grad(v), ufl.grad(test)) - c * v * test) * ufl.dx
    ).norm() < 1e-10 * vertical.norm()


def test_iterates_do_not_depend_on_c(s):
    steps = [ls.HorizontalSolver(s.F, s.split, c, method="newton").step(s.g, s.random(5)) for c in (0, -30, 15, 100)]
    assert max(distance(steps[0], step) for step in steps) < 1e-8


def test_c_must_not_be_an_eigenvalue(s):
    with pytest.raises(ls.InputError, match="singular"):
        ls.HorizontalSolver(s.F, s.split, s.split.eigenvalues[1])


@settings(max_examples=12)
@given(seed=st.integers(0, 1000), decades=st.integers(-3, 8))
def test_far_apart_starts_reach_the_same_point(s, seed, decades):
    reference = s.solver.solve(s.g, s.random(6))
    start = s.split.horizontal(s.random(seed, 10.0**decades))
    start.x.array[:] += s.split.vertical(reference.u).x.array
    point = s.solver.solve(s.g, start)
    assert distance(point.u, reference.u) < 1e-8 + 1e-13 * 10.0**decades
    assert s.split.horizontal(s.F(point.u) - s.g).norm() < 1e-9


def test_continuation_takes_over_where_full_steps_cycle():
    V, x = line(60)
    F = ls.FlatMap(V, lambda x, u: -300 * ufl.atan(u))
    solver = ls.HorizontalSolver(F, ls.IDecomposition(V, F.slopes), method="newton")
    start = u = function(V, lambda x: 50 * np.sin(x[0]))
    for _ in range(8):
        u = solver.step(ufl.sin(x), u)
    assert (F(u) - ufl.sin(x)).norm() > 1
    assert (F(solver.solve(ufl.sin(x), start).u) - ufl.sin(x)).norm() < 1e-9


def test_tangent_and_reduced_jacobian_against_finite_differences(s):
    walker, heights, step = ls.FiberWalker(s.solver, s.g), np.array([12.0, -30.0]), 1e-4
    point = walker.at(heights)
    assert point.heights == pytest.approx(heights)
    assert point.image == pytest.approx(s.split.heights(s.F(point.u)))
    for axis, offset in enumerate(step * np.eye(2)):
        before, after = walker.trace([heights - offset, heights + offset])
        assert point.jacobian[:, axis] == pytest.approx((after.image - before.image) / (2 * step), abs=1e-6)
        assert abs((after.u.x.array - before.u.x.array) / (2 * step) - point.tangent[axis].x.array).max() < 1e-6


@pytest.mark.parametrize("method", ["newton", "inexact"])
def test_errors_are_those_of_the_paper(method):
    V, x, y = rectangle((16, 16))
    F = ls.FlatMap(V, ls.arctan_family(7 * np.pi**2 / 8, 13 * np.pi**2 / 8))
    solver = ls.HorizontalSolver(F, ls.IDecomposition(V, F.slopes), method=method)
    errors = solver.solve(-100 * x * (x - 1) * y * (y - 2), 100 * ls.eigenpairs(V, 2)[1][1]).errors
    assert errors[1] / errors[0] == pytest.approx(1.70e-2, rel=0.1)
    assert errors[2] / errors[0] == pytest.approx(1.12e-4, rel=0.2)
    assert errors[3] / errors[0] <= 3.93e-8


@pytest.mark.parametrize(
    "cell, degree, coarse",
    [("interval", 3, 4), ("triangle", 2, 6), ("quadrilateral", 2, 4), ("tetrahedron", 2, 3), ("hexahedron", 1, 4),
     *further(("interval", 1, 16), ("triangle", 1, 12), ("quadrilateral", 1, 8), ("tetrahedron", 1, 8))],
)  # fmt: skip
def test_convergence_to_a_manufactured_solution_with_diffusion_and_boundary_values(cell, degree, coarse):
    errors = []
    for n in (coarse, 2 * coarse):
        kind = mesh.CellType[cell]
        dim = mesh.cell_dim(kind)
        create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
        domain = create(MPI.COMM_WORLD, *[n] * dim, *[kind] * (dim > 1))
        V, x = fem.functionspace(domain, ("Lagrange", degree)), ufl.SpatialCoordinate(domain)
        exact, D = 3 * ufl.sin(2 * x[0] + x[dim - 1]) - x[0], 1 + x[0] / 2
        f = ls.arctan_family(2, 20 * dim)
        F = ls.FlatMap(V, f, boundary=exact, diffusion=D)
        solutions = ls.solve(F, -ufl.div(D * ufl.grad(exact)) - f(x, exact), certify=False)
        assert solutions.indices == [1]
        errors.append(min(integral((s.u - exact) ** 2 * ufl.dx(degree=2 * degree + 3)) for s in solutions) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.3)


def test_second_order_convergence_with_zero_boundary_values():
    errors = []
    for n in (8, 16, 32):
        V, x, y = rectangle((n, 2 * n))
        exact, f = -5 * ufl.sin(np.pi * x) * y * (2 - y), ls.arctan_family(6, 16)
        solutions = ls.solve(ls.FlatMap(V, f), -ufl.div(ufl.grad(exact)) - f(None, exact))
        errors.append(min(integral((s.u - exact) ** 2 * ufl.dx(degree=5)) for s in solutions) ** 0.5)
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.1)
