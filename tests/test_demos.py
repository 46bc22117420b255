"""Every demo is run and held to a number."""

import sys
from collections import Counter

import draw
import numpy as np
import pytest
from dolfinx import fem
from sine_galerkin import PRIMARY, SineGalerkin
from support import ROOT, assert_matches, count_at, doubts, parallel, run, slow

pytestmark = slow

DEMOS = ROOT / "demos"


@pytest.fixture
def demo(request):
    """The variables left by the demo that the test is named after."""
    variables, _ = draw.outcome(request.node.originalname.removeprefix("test_"))
    return variables


def test_every_demo_has_a_test():
    assert {path.stem for path in DEMOS.glob("*.py")} - {name.removeprefix("test_") for name in globals()} == {"paper"}


def test_horizontal_errors(demo):
    paper = {
        ("H-1", 3): (1.42e-2, 5.27e-5, 4.48e-8),
        ("H-1", 4): (1.70e-2, 1.12e-4, 3.93e-8),
        ("H-1", 5): (1.75e-2, 1.31e-4, 4.25e-8),
        ("L2", 3): (1.97e-2, 9.37e-5, 7.45e-8),
        ("L2", 4): (2.36e-2, 1.74e-4, 1.21e-7),
        ("L2", 5): (2.44e-2, 1.93e-4, 1.11e-7),
    }
    for key, (e1, e2, e3) in paper.items():
        assert demo["table"][key][0] == pytest.approx(e1, rel=0.1)
        assert demo["table"][key][1] == pytest.approx(e2, rel=0.2)
        assert demo["table"][key][2] <= e3


def test_dolph_hammerstein(demo):
    assert (np.diff(demo["images"]["below"]) > 0).all()
    assert (np.diff(demo["images"]["between"]) < 0).all()
    assert [[s.morse_index for s in solutions] for solutions in demo["solutions"].values()] == [[0], [1]]


def test_ambrosetti_prodi(demo):
    assert_matches(demo["solutions"].summary()["solutions"], "ambrosetti-prodi")
    assert 0 <= demo["threshold"] - max(demo["image"]) < 0.1


def test_non_convex(demo):
    assert len(demo["solutions"]) == 3
    assert min(abs(s.heights[0] + 50) for s in demo["solutions"]) < 1e-7
    assert (len(demo["turns"][10]), len(demo["turns"][100])) == (2, 0)  # the fold flattens out, as in the paper


def test_second_eigenvalue(demo):
    assert (len(demo["solutions"]), demo["solutions"].indices) == (3, [2])
    assert min(abs(s.heights[0] + 50) for s in demo["solutions"]) < 1e-7


def test_exactly_four(demo):
    """The norms are those that a separate program gives for the PDE."""
    assert demo["certificate"].certified
    for s, norm in zip(demo["certificate"].solutions, [8.2048326, 11.909678, 11.909678, 25.9309594], strict=True):
        assert abs(s.l2_norm - norm) <= s.error < 0.5


def test_two_dimensional_fiber(demo):
    heights = np.array([s.heights for s in demo["solutions"]])
    assert len(heights) == 4
    assert np.sum(abs(np.linalg.norm(heights, axis=1) - 50) < 1e-6) == 2
    assert np.sum(abs(heights[:, 1]) < 1e-6) == 2


def test_the_notebook():
    names, files = draw.outcome("from_drawing_to_figure")
    folds = [point.parameter for point in names["diagram"].special_points]
    assert len(folds) == 2
    assert folds[0] < names["branch"].parameter[names["i"]] < folds[1]
    assert names["unstable"].morse_index == 1
    assert [s.morse_index for s in names["states"]] == [0, 1, 0]
    assert files["ignition.pdf"].startswith(b"%PDF")


def test_new_domain(demo):
    assert demo["target"] < demo["threshold"]
    assert (sorted(s.morse_index for s in demo["solutions"]), demo["solutions"].completeness) == ([0, 1], "certified")


def test_bratu(demo):
    assert [(p.kind, p.parameter) for p in demo["diagram"].special_points] == [
        ("fold", pytest.approx(3.513830719, abs=1e-6))
    ]


def test_neuberger_swift(demo):
    """The expansion in sines shares no code with the package."""
    diagram, square = demo["diagram"], SineGalerkin(20)
    on_zero = [(p.parameter / np.pi**2, p.multiplicity) for p in diagram.special_points if not p.l2_norm]
    assert on_zero == [(pytest.approx(n, rel=1e-4), count) for n, count in [(2, 1), (5, 2), (8, 1), (10, 2)]]
    assert [count_at(diagram, r * np.pi**2) for r in (10.01, 9.99, 7.99)] == [1, 9, 11]

    # Each branch point on a primary branch is there, as far as the index stays within the limit.
    secondary = sorted({p.parameter for p in diagram.special_points if p.kind == "branch" and p.l2_norm})
    crossings = [r for modes in PRIMARY for r in square.changes_of_index(modes, 6)]
    assert len(crossings) == 5
    assert [min(secondary, key=lambda p: abs(p - r)) for r in crossings] == pytest.approx(crossings, rel=5e-3)

    # Each special point and each branch is one of the expansion's too.
    for point in {p.symmetry_class: p for p in diagram.special_points if p.l2_norm}.values():
        assert square.singular_near(point.u, point.parameter) == pytest.approx(point.parameter, rel=5e-3)
    for branch in {b.symmetry_class: b for b in diagram.branches}.values():
        middle = len(branch.parameter) // 2
        c = square.solved(square.coefficients(branch.functions[middle]), r := branch.parameter[middle])
        assert np.linalg.norm(c) == pytest.approx(branch.l2_norm[middle], rel=5e-3, abs=1e-9)
        assert square.index(c, r) == branch.morse_index[middle]
    assert not doubts(diagram)


def test_ignition_cusp(demo):
    """The cusp is from shooting."""
    diagram = demo["diagram"]
    assert [(p.kind, p.parameters) for p in diagram.special_points] == [
        ("cusp", pytest.approx((1.3073736, 0.2457804), rel=1e-6))
    ]
    assert [(region.count, region.stable) for region in diagram.regions] == [(1, 1), (3, 2)]


def test_dumbbell(demo):
    """The halves are two nearly independent double wells, so the minima and the saddles alternate on a ring."""
    solutions, connections = demo["solutions"], demo["connections"]
    assert ([s.morse_index for s in solutions], solutions.completeness) == ([2, 1, 1, 1, 1, 0, 0, 0, 0], "certified")
    targets = {n: sorted(z.target for z in connections if z.source == n) for n in range(1, 6)}
    assert targets.pop(1) == list(range(2, 10))
    assert sorted(targets.values()) == [[6, 8], [6, 9], [7, 8], [7, 9]]


def test_own_preconditioner(demo):
    assert demo["solutions"].completeness == "certified"
    assert_matches(demo["solutions"].summary()["solutions"], "two-eigenvalues")
    assert demo["solver"].transforms > 100


def test_breuer_mckenna_plum(demo):
    assert_matches(demo["solutions"].summary()["solutions"], "breuer-mckenna-plum")
    assert demo["solutions"].completeness == "uncertified"
    assert [s.symmetry_class for s in demo["solutions"]] == [1, 2, 3, 3, 3, 3, 4, 4, 4, 4]


def test_carrier(demo):
    assert_matches(demo["solutions"].summary()["solutions"], "many/carrier-thin")
    mirrored = [s for s in demo["solutions"] if abs(s.heights[1]) > 1e-6]
    assert max(s.symmetry_class for s in demo["solutions"]) == 36 - len(mirrored) / 2


def test_liquid_crystal(demo):
    solutions = demo["solutions"]
    assert_matches(solutions.summary()["solutions"], "systems/liquid-crystal")
    classes = Counter((s.morse_index, s.symmetry_class) for s in solutions)
    assert [size for (index, _), size in sorted(classes.items()) if index < 2] == [2, 4]


def test_turing(demo):
    squares, gamma = (np.pi * np.array([2, 1])) ** 2, demo["gamma"]
    onsets = (4 * gamma**2 / 3 / (gamma / 3 - squares) - gamma) / squares
    uniform = [z for z in demo["diagram"].special_points if z.l2_norm == pytest.approx(np.hypot(1, 2 / 3))]
    assert [z.parameter for z in uniform] == pytest.approx(onsets, rel=1e-4)
    assert not doubts(demo["diagram"])


def test_tubular_reactor(demo):
    """The Hopf points are those of a separate program, by Chebyshev collocation on 31 points."""
    points = demo["diagram"].special_points
    assert [z.kind for z in points] == ["hopf", "fold", "hopf", "fold"] and not doubts(demo["diagram"])
    assert [points[0].parameter, points[2].parameter] == pytest.approx([0.1650388, 0.1814222], rel=1e-4)
    assert count_at(demo["diagram"], 0.179) == 3


def test_yamabe(demo):
    assert demo["classes"] >= 7
    for s in demo["solutions"]:
        residual = fem.assemble_vector(fem.form(demo["F"].form(s.u))).array
        assert abs(residual[s.u.x.array != 1]).max() < 1e-8


def test_l_shape(demo):
    """Only the first eigenvalue lies between the slopes at infinity and at 0, which gives a pitchfork."""
    assert (sorted(s.morse_index for s in demo["solutions"]), demo["solutions"].completeness) == (
        [0, 0, 1],
        "certified",
    )


def test_fiber_and_image(demo):
    misfits = [point.image[0] - demo["walker"].target[0] for point in demo["points"]]
    assert np.count_nonzero(np.diff(np.sign(misfits))) == len(demo["solutions"]) == 3


def test_the_gallery_is_drawn_and_has_every_demo(tmp_path):
    draw.main(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in draw.HERE.glob("*.png")}
    page = (ROOT / "docs" / "gallery.md").read_text()
    assert {path.name for path in DEMOS.glob("*.*[by]") if f"/{path.name})" not in page} == set()


@parallel
def test_cube(tmp_path):
    done = run(sys.executable, DEMOS / "cube.py", ranks=2, cwd=tmp_path)
    assert done.stdout.startswith("2 solutions: certified"), done.stderr
    assert done.stdout.endswith("1.000000 1.000000\n")
    assert (tmp_path / "results/cube/solutions.png").exists()
