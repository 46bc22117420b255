"""Symmetry classes, against what the problems' groups imply."""

from collections import Counter

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import line, rectangle
from test_meshes import OCC

import lyapschmidt as ls
from lyapschmidt.symmetry.nearest import Nearest
from lyapschmidt.symmetry.shape import Shape


def class_sizes(F, g=0.0):
    return sorted(Counter(s.symmetry_class for s in ls.solve(F, g, certify=False)).values())


def drawn(folder, text, size=0.15):
    (folder / "shape.geo").write_text(f"{OCC}{text}\nMesh.MeshSizeMax = {size};\n")
    return fem.functionspace(ls.read_mesh(folder / "shape.geo"), ("Lagrange", 1))


def pierced(x):
    cut = "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    return f"Rectangle(1) = {{0, 0, 0, 2, 2}}; Disk(2) = {{{x}, 0.7, 0, 0.2}}; {cut}"


def polygon(sides):
    corners = (
        f"Point({i + 1}) = {{3 + Cos(0.3 + 2*Pi*{i}/{sides}), Sin(0.3 + 2*Pi*{i}/{sides}), 0}};" for i in range(sides)
    )
    edges = (f"Line({i + 1}) = {{{i + 1}, {(i + 1) % sides + 1}}};" for i in range(sides))
    return "".join([*corners, *edges, f"Curve Loop(1) = {{1:{sides}}}; Plane Surface(1) = {{1}};"])


@pytest.mark.parametrize(
    "text, order",
    [
        (polygon(3), 6),
        (polygon(5), 10),
        ("Rectangle(1) = {0, 0, 0, 1, 1.01};", 4),
        ("Disk(1) = {1, 2, 0, 1, 0.8}; Rotate{{0, 0, 1}, {0, 0, 0}, 0.4}{Surface{1};}", 4),
        (pierced(1), 2),
        (pierced(0.9), 1),
        ("Box(1) = {0, 0, 0, 0.5, 0.5, 0.5};", 48),
        ("Box(1) = {0, 0, 0, 0.5, 0.6, 0.7}; Rotate{{1, 2, 3}, {0, 0, 0}, 0.4}{Volume{1};}", 8),
    ],
    ids=range(8),
)
def test_the_group_of_a_domain_on_a_mesh_that_has_none(tmp_path, text, order):
    assert len(Shape(ls.FlatMap(drawn(tmp_path, text), lambda x, u: -u).state().space).symmetries) == order


@pytest.mark.parametrize(
    "g, boundary, sizes",
    [
        (lambda x: 0, lambda x: 0, [1, 2, 2]),
        (lambda x: 1e-4, lambda x: 0, [1, 1, 1, 2]),
        (lambda x: 1e-4 * ufl.cos(x), lambda x: 0, [1, 1, 1, 2]),
        (lambda x: 1e-4 * x, lambda x: 0, [1] * 5),
        (lambda x: 0, lambda x: 1e-4 * x, [1] * 5),
    ],
)
def test_the_data_must_respect_a_symmetry(g, boundary, sizes):
    V, x = line()
    assert class_sizes(ls.FlatMap(V, lambda x, u: 6 * ufl.atan(u), boundary=boundary(x)), g(x)) == sizes


@pytest.mark.parametrize("diffusion, sizes", [(1, [1, 2, 4, 4]), (1.002, [1, 2, 2, 2, 4])])
def test_a_tensor_may_break_the_quarter_turn(diffusion, sizes):
    V = rectangle((20, 20), size=(np.pi, np.pi))[0]
    F = ls.FlatMap(V, lambda x, u: 6.5 * u - u**3, diffusion=ufl.as_matrix([[diffusion, 0], [0, 1]]))
    assert class_sizes(F) == sizes


def test_a_formula_may_peak_where_it_is_compared():
    F = ls.FlatMap(line(20)[0], lambda x, u: 600 * ufl.exp(-(((x[0] - np.pi / 2) / 0.004) ** 2)) * ufl.atan(u))
    assert class_sizes(F) == [1, 2]


def test_turned_copies_on_a_disk_are_one_class(tmp_path):
    solutions = ls.solve(
        ls.FlatMap(drawn(tmp_path, "Disk(1) = {0, 0, 0, 1};"), lambda x, u: 20 * u - u**3), certify=False
    )
    assert len(solutions) >= 5
    assert max(s.symmetry_class for s in solutions) == 3


def test_shifted_copies_on_a_ring_are_one_class():
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 101, [0, 2 * np.pi]), ("Lagrange", 1))
    solutions = ls.solve(ls.FlatMap(V, lambda x, u: 5 * u - u**3, periodic="x"))
    assert max(s.symmetry_class for s in solutions) == 4  # 0, the constants, one wave and two


@settings(max_examples=20)
@given(st.integers(1, 3), st.integers(1, 3000))
def test_the_nearest_node_is_found_and_a_plane_is_fitted(dim, seed):
    rng = np.random.default_rng(seed)
    x, slope = rng.random((50 + seed, dim)), rng.random(dim)
    points = x[:40] + 1e-4 * rng.standard_normal((40, dim))
    nodes, weights, distances = Nearest(x).interpolation(points, dim)
    assert distances == pytest.approx(np.linalg.norm(x - points[:, None], axis=2).min(axis=1), abs=1e-7)
    assert (weights * (x @ slope)[nodes]).sum(axis=1) == pytest.approx(points @ slope, abs=3e-4)
