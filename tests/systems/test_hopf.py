"""Stability and diagrams with no energy."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import ROOT, doubts, line, parallel, script, slow, thorough

import lyapschmidt as ls


def pair(domain, degree=2):
    return fem.functionspace(domain, ("Lagrange", degree, (2,)))


def oscillator(W, r, **options):
    """u = 0 is its only solution. There, a mode of the Laplacian has the eigenvalues lambda - r +- 3 i."""

    def f(x, w):
        u, v = w
        return ufl.as_vector([r * u + 3 * v, r * v - 3 * u]) - w * ufl.dot(w, w)

    return ls.FlatMap(W, f, u_range=[(-1, 1)] * 2, names=["u", "v"], **options)


def two_hopf_points(**options):
    W = pair(line(12)[0].mesh)
    r = fem.Constant(W.mesh, 0.0)
    return ls.diagram(oscillator(W, r), 0, r, (0, 5), samples=2, **options)


def test_hopf_points_with_their_errors_are_saved_and_drawn(tmp_path):
    diagram = two_hopf_points()
    assert [(z.kind, z.multiplicity) for z in diagram.special_points] == [("hopf", 1)] * 2
    for point, exact in zip(diagram.special_points, (1, 4)):
        assert point.frequency == pytest.approx(3)
        assert 0.5 < point.error / abs(point.parameter / exact - 1) < 4
    (branch,) = diagram.branches
    assert np.unique(branch.morse_index).tolist() == [0, 2, 4] and branch.energy is None and not doubts(diagram)
    assert "diagram.png" in diagram.save(tmp_path, y=["max_v", "l2_norm"])
    assert ls.load_diagram(tmp_path).summary() == diagram.summary()
    assert "frequency" in str(diagram) and "max_v" in (tmp_path / "diagram.csv").read_text()
    with pytest.raises(ls.InputError, match="no max_w"):
        ls.plot.diagram(diagram, y="max_w")


@thorough
def test_hopf_points_meet_a_tolerance_and_the_branch_ends_at_max_index():
    diagram = two_hopf_points(tolerance=1e-7, max_index=2)
    assert [z.parameter for z in diagram.special_points] == pytest.approx([1, 4], rel=1e-7)
    assert diagram.branches[0].parameter.max() == pytest.approx(4)


@parallel
def test_two_ranks_find_the_hopf_points():
    source = "from test_hopf import two_hopf_points\nanswer([z.parameter for z in two_hopf_points().special_points])"
    assert script(source, ranks=2) == pytest.approx([1, 4], rel=1e-3)


def test_a_multiple_eigenvalue_is_counted_in_full():
    """On a square with the side pi, the eigenvalues below 10.5 are 2, 5, 5, 8, 10 and 10."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [np.pi, np.pi]], [6, 6], mesh.CellType.quadrilateral)
    s = ls.polish(oscillator(pair(square), 10.5), 0, ufl.zero(2))
    assert s.morse_index == 12


def takens():
    """The uniform states of u_t = v, v_t = p + q u + u^2 - u v have their folds on p = q^2/4.

    The Hopf points lie on p = 0 for q < 0, with the frequency sqrt(-q).
    """
    W = pair(line(3, length=0.5)[0].mesh, 1)
    p, q = fem.Constant(W.mesh, 0.0), fem.Constant(W.mesh, 0.0)

    def f(x, w):
        u, v = w
        return ufl.as_vector([v, p + q * u + u**2 - u * v])

    F = ls.FlatMap(W, f, bcs=[], u_range=[(-3, 3), (-1, 1)])
    return ls.phase_diagram(F, 0, (p, q), ((-0.3, 0.4), (-1, 0.6)), samples=2)


@slow
def test_a_curve_of_hopf_points_ends_on_the_folds(tmp_path):
    diagram = takens()
    curves = {curve.kind: curve for curve in diagram.curves}
    assert len(diagram.curves) == 2 and not doubts(diagram)
    p, q = curves["fold"].parameters.T
    assert p == pytest.approx(q**2 / 4, abs=1e-5)
    p, q = curves["hopf"].parameters.T
    assert p == pytest.approx(0, abs=1e-5) and curves["hopf"].frequency ** 2 == pytest.approx(-q, abs=1e-4)
    ((kind, place),) = ((z.kind, z.parameters) for z in diagram.special_points)
    assert (kind, place) == ("bogdanov-takens", pytest.approx((0, 0), abs=1e-4))
    assert sorted((z.count, z.stable) for z in diagram.regions) == [(0, 0), (2, 0), (2, 1)]
    assert "diagram.png" in diagram.save(tmp_path)
    assert ls.load_diagram(tmp_path).summary() == diagram.summary()


def test_a_stored_curve_of_hopf_points_still_loads():
    folder = ROOT / "tests" / "stored" / "phase-diagram-2"
    diagram = ls.load_diagram(folder)
    assert diagram.summary().items() <= json.loads((folder / "diagram.json").read_text()).items()
    assert max(curve.frequency.max() for curve in diagram.curves if curve.kind == "hopf") == pytest.approx(1)


@thorough
def test_a_transcritical_curve_with_no_energy():
    """A prey that grows at the rate a feeds a predator that dies at the rate b. The predator invades where a = b."""
    W = pair(line(3, length=0.5)[0].mesh, 1)
    a, b = fem.Constant(W.mesh, 1.0), fem.Constant(W.mesh, 1.0)
    F = ls.FlatMap(
        W,
        lambda x, w: ufl.as_vector([w[0] * (a - w[0] - w[1]), w[1] * (w[0] - b)]),
        bcs=[],
        u_range=[(0.1, 5), (-3, 3)],
    )
    (curve,) = ls.phase_diagram(F, 0, (a, b), ((1, 2), (0.7, 1.6)), samples=2).curves
    assert curve.kind == "branch" and np.subtract(*curve.parameters.T) == pytest.approx(0, abs=1e-4)


@slow
def test_the_length_of_a_system_varies():
    W = pair(line(12)[0].mesh)
    length = fem.Constant(W.mesh, 1.0)
    diagram = ls.diagram(oscillator(W, 1.0), 0, length, (0.5, 1.5), map=lambda x, L: L * x, samples=2)
    assert [(z.parameter, z.frequency) for z in diagram.special_points] == [pytest.approx((1, 3), rel=1e-4)]
