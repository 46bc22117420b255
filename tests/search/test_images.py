"""Work that is done for one solution of a symmetry class, and carried over to the others."""

import numpy as np
import pytest
import ufl
from support import indices, line, parallel, rectangle, script

import lyapschmidt as ls
from lyapschmidt.accuracy.estimator import Estimator


class Counting(ls.FiberWalker):
    settled = 0

    def settle(self, *arguments):
        Counting.settled += 1
        return super().settle(*arguments)


def lane_emden():
    """Li and Zhou's eleven solutions, the number of solves on the mesh, and the greatest residual."""
    F = ls.FlatMap(rectangle((64, 64), size=(2, 2))[0], lambda x, u: u**3, u_range=(-5.9, 5.9))
    Counting.settled = 0
    solutions = ls.solve(Counting(ls.HorizontalSolver(F, ls.IDecomposition.of(F))), certify=False)
    return [indices(solutions), Counting.settled, max(s.residual for s in solutions)]


def assert_copied(found, settled, residual):
    assert found == [0, 1, 1, *[2] * 4, *[3] * 4] and residual < 1e-9
    assert settled < len(found)


def test_images_on_a_symmetric_mesh_are_not_solved_for():
    assert_copied(*lane_emden())


@parallel
def test_images_on_two_ranks():
    assert_copied(*script("from test_images import lane_emden; answer(lane_emden())", ranks=2))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_range_on_one_side_keeps_the_rays_on_that_side(sign):
    """f is odd, and the range is not. The ground state on the unit square has the maximum 6.62 (Chen, Zhou and Ni)."""
    F = ls.FlatMap(rectangle((24, 24), size=(1, 1))[0], lambda x, u: u**3, u_range=sorted([0, 8 * sign]))
    assert [sign * (s.min + s.max) for s in ls.solve(F, certify=False)] == pytest.approx([0, 6.62], abs=0.07)


def test_a_close_mirror_pair_is_told_apart():
    """Just past the fourth eigenvalue of the interval, each of the four modes has a pair of solutions."""
    solutions = ls.solve(ls.FlatMap(line(200, 2)[0], lambda x, u: 16.002 * (u - u**3)), certify=False)
    assert indices(solutions) == [0, 0, 1, 1, 2, 2, 3, 3, 4]


def test_an_image_has_the_error_that_it_would_get_by_itself(monkeypatch):
    F = ls.FlatMap(rectangle((12, 12), size=(1, 1))[0], lambda x, u: 60 * ufl.sin(u))
    shared = [s.error for s in ls.solve(F, certify=False)]
    monkeypatch.setattr(Estimator, "_of_a_mirror_image", lambda *_: None)
    assert shared == pytest.approx([s.error for s in ls.solve(F, certify=False)], rel=1e-3)
    assert len(np.unique(shared)) < len(shared) / 2
