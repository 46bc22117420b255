"""A branch ends only for a true reason, and a picture has only steps that were computed."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import count_at, doubts, further, line, slow

import lyapschmidt as ls


def diagram(f, g, ends, cells=30, length=np.pi, samples=11, **options):
    V = line(cells, length=length)[0]
    p = fem.Constant(V.mesh, float(ends[0]))
    return ls.diagram(ls.FlatMap(V, lambda x, u: f(u, p), **options), g(p), p, ends, samples=samples)


@pytest.mark.parametrize("top", [1, np.inf])
def test_a_half_branch_outside_the_range_is_no_failure(top):
    """The logistic equation has one positive solution beyond its first eigenvalue, and a negative one before it."""
    found = diagram(lambda u, p: p * u * (1 - u), lambda p: 0, (0.5, 3), samples=3, u_range=(0, top))
    assert [count_at(found, p) for p in (0.7, 2)] == [1, 2]
    assert not doubts(found)


@slow
def test_a_fold_far_above_the_only_sampled_solution():
    """Bratu's is at 3.51383."""
    found = diagram(lambda u, p: p * ufl.exp(u), lambda p: 0, (0.05, 100), length=1.0, samples=3, u_range=(0, 3))
    assert [(point.kind, point.parameter) for point in found.special_points] == [
        ("fold", pytest.approx(3.514, rel=2e-3))
    ]
    assert "without bound" not in str(found)


@slow
@pytest.mark.parametrize(
    "slope, centre, width", [(0.995, 4.5, 0.05), (0.0, 5.01, 0.0005), *further((0.0, 4.5, 0.05), (0.0, 4.1, 0.005))]
)
def test_a_linear_problem_has_one_branch_however_its_source_peaks(slope, centre, width):
    """The solution is the source times a fixed function."""
    found = diagram(lambda u, p: slope * u, lambda p: ufl.exp(-((p - centre) ** 2) / width) + 0.02, (0, 10), cells=12)
    (branch,) = found.branches
    assert branch.max.max() / branch.max.min() == pytest.approx(51, rel=1e-2)
    assert len(found.notes) == 1


@slow
def test_only_resonance_is_called_unbounded():
    """-u'' = p u + 1 has solutions of any size near p = 1. Within a range they leave that."""
    found = diagram(lambda u, p: p * u, lambda p: 1, (0, 2.1), samples=4)
    assert [float(note.split()[-1][:-1]) for note in found.notes if "without bound" in note] == pytest.approx(
        [1, 1], abs=0.01
    )
    confined = diagram(lambda u, p: p * u, lambda p: 1, (0, 2.1), samples=4, u_range=(-500, 500))
    assert "without bound" not in str(confined)
    assert [max(branch.max.max(), -branch.min.min()) for branch in confined.branches] == pytest.approx(
        [500, 500], rel=0.01
    )


@slow
@pytest.mark.parametrize("y", ["l2_norm", "energy"])
def test_each_drawn_line_lies_on_a_branch(y):
    """A line to a special point of another branch would be longer than any step."""
    found = diagram(lambda u, p: p * u - u**3, lambda p: 0, (0, 10), cells=60, samples=2)
    lines = [line.get_xydata() for line in ls.plot.diagram(found, y=y).axes[0].lines if line.get_linestyle() != "None"]
    longest = max(abs(np.diff(branch.parameter)).max() for branch in found.branches)
    assert max(abs(np.diff(points[:, 0])).max(initial=0) for points in lines) <= longest * (1 + 1e-9)
