"""The graph of the zeros of maps in a few unknowns, whose branches are known. They need no mesh."""

import itertools

import numpy as np
import pytest

from lyapschmidt.bifurcation.arcs import Corrector, Stratum
from lyapschmidt.bifurcation.growth import Growth
from lyapschmidt.bifurcation.tracer import Tracer
from lyapschmidt.nonlinear.reduced import Points
from lyapschmidt.symmetry.representation import Group

NO_GENERATORS = np.empty((0, 2, 2))
SQUARE = Group(
    np.array([np.diag(signs)[order] for order in ([0, 1], [1, 0]) for signs in itertools.product([1.0, -1], repeat=2)]),
    NO_GENERATORS,
)
CIRCLE = Group(np.array([np.eye(2), np.diag([1.0, -1])]), np.array([[[0.0, -1], [1, 0]]]))


class Family:
    """r(t, p) from a function that gives r, dr/dt and dr/dp."""

    scale, tolerance, least_size, lower_modes, homogeneous = 1.0, 1e-12, 1.0, 0, ()

    def __init__(self, function, group, is_smooth):
        self._function, self.group, self.is_smooth, self.eigenvalues = function, group, is_smooth, np.ones(group.dim)

    def asymmetry(self, t):
        return 0.0

    def evaluate(self, y, near):
        r, S, slope = (np.array(z, dtype=float) for z in self._function(*y))
        t, k = y[None, :-1], len(y) - 1
        size = np.linalg.norm(t, axis=1)
        return Points(t, r.reshape(1, k), S.reshape(1, k, k), size, np.full(1, 1e-15), t), slope.reshape(k)


def traced(function, *y, group=None, is_smooth=True):
    family = Family(function, group or Group.trivial(len(y) - 1), is_smooth)
    tracer = Tracer(family, lambda node, _: node.y, lambda: Growth(lambda node: np.inf, 1.0, 1.0), np.empty(0))
    with np.errstate(all="ignore"):
        tracer.add(tracer.start_at(family.evaluate(np.array(y, dtype=float), None)[0], y[-1], exact=True))
    assert (tracer.ends, tracer.unexplored) == ([], [])
    return tracer, [(z.event.kind, pytest.approx(z.node.y[-1], abs=1e-7), len(z.event.null)) for z in tracer.vertices]


def at_the_end(tracer):
    return [stop.node.t for arc in tracer.arcs for stop in arc.stops if stop.node.y[-1] == 1]


def test_an_isola_is_closed_and_has_two_folds():
    tracer, events = traced(lambda t, p: (t**2 + (p - 0.5) ** 2 - 0.09, 2 * t, 2 * p - 1), 0.3, 0.5)
    assert [arc.closed for arc in tracer.arcs] == [True]
    assert events == [("fold", 0.8, 1), ("fold", 0.2, 1)]


def test_a_pitchfork_is_located_and_its_side_branch_is_followed():
    tracer, events = traced(lambda t, p: (t**3 - (p - 0.36) * t, 3 * t**2 - p + 0.36, -t), 0, 0.1)
    assert events == [("branch", 0.36, 1)]
    assert sorted(t[0] for t in at_the_end(tracer)) == pytest.approx([-0.8, 0, 0.8])


def test_a_fold_of_a_map_that_is_no_gradient():
    """Its zeros have b = 3a and a^2 = 0.7 - p."""
    _, events = traced(lambda a, b, p: ([a**2 + p - 0.7, b - 3 * a], [[2 * a, 0], [-3, 1]], [1, 0]), 0.5, 1.5, 0.45)
    assert events == [("fold", 0.7, 1)]


def test_a_corner_is_passed():
    tracer, _ = traced(lambda t, p: (t - 1 - abs(p - 0.5) / 2, 1, -np.sign(p - 0.5) / 2), 1.2, 0.1, is_smooth=False)
    (arc,) = tracer.arcs
    assert [arc.stops[0].record, arc.stops[-1].record] == [pytest.approx([1.25, p]) for p in (0, 1)]


def double_point(coupling):
    def function(a, b, p):
        r = [a * (a**2 + coupling * b**2 - p + 0.36), b * (b**2 + coupling * a**2 - p + 0.36)]
        diagonal = np.array([3 * a**2 + coupling * b**2, 3 * b**2 + coupling * a**2]) - p + 0.36
        return r, np.diag(diagonal) + 2 * coupling * a * b * np.eye(2)[::-1], [-a, -b]

    return function


@pytest.mark.parametrize("group, classes", [(None, 9), (SQUARE, 3)], ids=["unknown", "known"])
def test_eight_branches_leave_a_double_point_whether_its_symmetries_are_known_or_not(group, classes):
    tracer, events = traced(double_point(3.0), 0, 0, 0.1, group=group)
    assert (events, len(tracer.arcs)) == ([("branch", 0.36, 2)], classes)
    assert sum(len(tracer.distinct_images(arc)) for arc in tracer.arcs) == 9
    assert {round(float(abs(t).max()), 6) for t in at_the_end(tracer)} == {0, 0.4, 0.8}


def test_a_circle_of_branches_is_followed_once():
    tracer, events = traced(double_point(1.0), 0, 0, 0.1, group=CIRCLE)
    assert events == [("branch", 0.36, 2)]
    assert [arc.corrector.stratum.orbit_dimension for arc in tracer.arcs] == [0, 1]
    assert [np.linalg.norm(t) for t in at_the_end(tracer)] == pytest.approx([0, 0.8])


AXIS = np.array([np.cos(0.4), np.sin(0.4)])
MIRROR = Group(np.array([np.eye(2), 2 * np.outer(AXIS, AXIS) - np.eye(2)]), NO_GENERATORS)
ROTATIONS = Group(np.eye(2)[None], CIRCLE.generators)


@pytest.mark.parametrize("group", [MIRROR, ROTATIONS], ids=["symmetry", "phase"])
def test_a_long_branch_keeps_its_symmetry_and_its_phase(group):
    """The zeros have |t| = 2 + sin(15 p). Nothing in r draws one back to the axis, so errors there must not grow."""

    def function(a, b, p):
        t, radius = np.array([a, b]), 2 + np.sin(15 * p)
        excess = t @ t - radius**2
        if group is MIRROR:
            return t - radius * AXIS, np.eye(2), -15 * np.cos(15 * p) * AXIS
        return excess * t, excess * np.eye(2) + 2 * np.outer(t, t), -30 * radius * np.cos(15 * p) * t

    (arc,) = traced(function, *2 * AXIS, 0.0, group=group)[0].arcs
    y = np.array([stop.node.y for stop in arc.stops])
    assert (y[0, -1], y[-1, -1]) == (0, 1)
    assert y[:, :2] == pytest.approx(np.outer(2 + np.sin(15 * y[:, -1]), AXIS), abs=1e-9)


def test_a_minimum_of_the_residual_is_no_zero_though_newtons_step_vanishes_there():
    family = Family(lambda t, p: (t**2 + 1, 2 * t, 0), Group.trivial(1), True)
    corrector, along_p = Corrector(family, Stratum(family.group, family.group)), np.array([0.0, 1.0])
    assert corrector.node(np.array([0.0, 0.5]), along_p, along_p) is None


def crossing(frequency, slope, at):
    """The zeros are the curve t = 2 + sin(frequency p), and that plus slope (p - at)."""

    def function(t, p):
        first, speed = t - 2 - np.sin(frequency * p), frequency * np.cos(frequency * p)
        second = first - slope * (p - at)
        return first * second, first + second, -speed * second - (speed + slope) * first

    return function


@pytest.mark.parametrize("frequency, slope, at", [(3, 1, 0.4), (6, 1, 0.45), (10, 1, 0.37), (6, 3, 0.3)])
def test_the_crossing_of_two_curved_branches_is_located(frequency, slope, at):
    assert traced(crossing(frequency, slope, at), 2, 0.0)[1] == [("branch", at, 1)]


@pytest.mark.parametrize("frequency, slope, at", [(11.5, 0.3, 0.44), (4.7, 0.03, 0.62)])
def test_a_step_does_not_jump_to_a_branch_that_crosses_at_a_small_angle(frequency, slope, at):
    vertices = traced(crossing(frequency, slope, at), 2, 0.0)[0].vertices
    assert [(z.event.kind, z.node.y[-1]) for z in vertices] == [("branch", pytest.approx(at, abs=1e-4))]
