"""Seeded one-dimensional problems, with their solutions by shooting on the discrete equations.

Run as a script, it checks many of them. A further word is one of --as-large, --shooting, --tubes and --smaller:

    python tests/random_problems.py 500
"""

import contextlib
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import as_if_large, only_by

import lyapschmidt as ls

NUMPY = SimpleNamespace(
    atan=np.arctan, ln=np.log, exp=np.exp, sin=np.sin, tanh=np.tanh, sinh=np.sinh,
    max_value=np.maximum, min_value=np.minimum, conditional=np.where,
)  # fmt: skip
SMOOTH_OR_KINKED = "bumps", "narrow", "near-fold", "waves", "kink"
KINDS = *SMOOTH_OR_KINKED, "switch", "halves", "cubic", "convex", "jump"
CELLS = 24
GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


@dataclass(frozen=True)
class Problem:
    """-u'' - f(x, u) = g on [0, pi], rescaled so that x is in units of `length` and u in units of `size`."""

    kind: str
    f: object
    g: object
    length: float
    size: float
    offset: float = 0.0
    """Added to u, in units of `size`."""
    ends: tuple = (0.0, 0.0)
    u_range: tuple | None = None
    mild_range: tuple = (-np.inf, np.inf)
    """Shooting continues f linearly beyond this. No solution in `u_range` comes near its ends."""
    robin: tuple = (None, None)
    """At each end, None where u is the number in `ends`, or else the a of du/dn + a u = that number."""
    weight: tuple = (1.0, 0)
    """c and m of the weight (x + c)^m."""

    def w(self, x):
        return (x + self.weight[0]) ** self.weight[1]


def linear_part(rng):
    """Two in five have Dirichlet conditions and no weight. The others mix all kinds, and some have an axis."""
    if rng.random() < 0.4:
        return {}
    robin = [[None, 0.0, 10 ** rng.uniform(-3, 2), rng.uniform(-0.5, 0)][kind] for kind in rng.integers(4, size=2)]
    start, power = rng.choice([0.0, rng.uniform(0.1, 3)]), int(rng.choice([0, 0, 1, 2]))
    on_axis = power and not start
    return {"robin": (0.0, robin[1]) if on_axis else tuple(robin), "weight": (start if power else 1.0, power)}


def draw(seed):
    """A problem of the seed's kind. Half have an offset, half boundary values, and a third a lopsided range."""
    rng, kind = np.random.default_rng([seed, 1]), KINDS[seed % len(KINDS)]
    ends = tuple(rng.uniform(-1, 1, 2)) if rng.random() < 0.5 else (0.0, 0.0)
    linear = {"ends": ends, **linear_part(more := np.random.default_rng([seed, 2]))}
    problem = plain(seed, kind, **linear) if kind in SMOOTH_OR_KINKED else switched_or_steep(rng, kind, linear)
    if rng.random() < 0.5:
        problem = replace(problem, offset=rng.choice([-1, 1]) * 10 ** rng.uniform(0, 3))
    if problem.u_range is None and rng.random() < 0.33:
        near, far = rng.uniform(1, 8), 10 ** rng.uniform(2, 12)
        problem = replace(problem, u_range=(-near, far) if rng.random() < 0.5 else (-far, near))
    if problem.u_range and more.random() < 0.5:  # the far end goes to infinity, and for a cubic perhaps both
        lo, hi = problem.u_range
        opened = (-np.inf, hi) if -lo > hi else (lo, np.inf)
        problem = replace(problem, u_range=None if kind == "cubic" and more.random() < 0.5 else opened)
    return problem


def switched_or_steep(rng, kind, linear):
    a, b, c = rng.uniform(-0.5, 0.9), rng.uniform(1.3, 6.0), rng.normal(size=3) * rng.choice([0.1, 1]) - [1, 0, 0]
    level, zero, tilt, form = rng.uniform(-2, 2), 10 ** rng.uniform(1, 3), rng.uniform(-0.3, 0.3), rng.integers(4)
    step = (kind == "jump") * rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 0.5)

    def f(m, x, u):
        if kind == "cubic":
            return b * u + tilt * u**2 - (u**3 if form % 2 else m.sinh(u))
        if kind == "convex":
            return a * u + b / 10 * (u**2 if form % 2 else m.exp(u))
        if kind == "halves":  # smooth, though it is written in two parts
            return a * u + b * m.tanh(m.max_value(u, 0)) + b * m.atan(m.min_value(m.sinh(m.atan(u)) if form else u, 0))
        at = level + tilt * x * (form == 3)
        above = [(u + zero) / (zero + at) > 1, (u - at) ** 3 > 0, m.exp(u / 5) > m.exp(at / 5), u >= at][form]
        return a * u + m.conditional(above, (b - a) * (u - at) + step, tilt * m.tanh(u - at))

    def g(m, x):
        return (c[0] * m.sin(x) + c[1] * m.sin(2 * x) + c[2]) * (kind != "halves" or form > 1)

    problem = Problem(kind, f, g, *10 ** rng.uniform(-6, 6, 2), **linear)
    if kind == "cubic":
        far = 10 ** rng.uniform(1, 8) if form % 2 else rng.uniform(6, 60)
        mild = 3.6 if form % 2 else 4.4
        u_range = (-rng.uniform(1, mild), far) if form > 1 else (-far, rng.uniform(1, mild))
        return replace(problem, u_range=u_range, mild_range=(-mild - 0.6, mild + 0.6))
    if kind == "convex":
        top = rng.uniform(1, 7 if form % 2 else 2.6)
        return replace(
            problem, u_range=(-(10 ** rng.uniform(1, 9)), top), mild_range=(-60 if form % 2 else -np.inf, top)
        )
    return problem


def plain(seed, kind=None, **linear):
    rng = np.random.default_rng(seed)
    kind = kind or SMOOTH_OR_KINKED[seed % len(SMOOTH_OR_KINKED)]
    # The eigenvalues are near 1, 4 and 9, and the slopes stay below the third.
    a, b = rng.uniform(-0.5, 0.9), rng.choice([rng.uniform(1.3, 3.4), rng.uniform(4.4, 6.0)])
    if kind == "near-fold":
        b = rng.uniform(1.3, 3.0)
    if kind != "near-fold" and rng.random() < 0.3:
        a, b = (b, a) if rng.random() < 0.5 else (rng.uniform(1.3, 3.6), b)
    c = rng.normal(size=3) * [5, 3, 1] * rng.choice([0.2, 1, 3]) - [3, 0, 0]
    centres, widths, heights = rng.uniform(-8, 8, 3), rng.uniform(0.2, 2, 3), rng.uniform(-0.9, 0.9, 3)
    tilt, rate = rng.uniform(-0.2, 0.2), rng.uniform(0.5, 2)
    far = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 3)

    def arctan(m, u):
        return (b - a) / np.pi * (u * m.atan(u) - m.ln(1 + u**2) / 2) + (a + b) / 2 * u

    def f(m, x, u):
        if kind == "bumps":
            bumps = (h * w * m.exp(-(((u - p) / w) ** 2)) for p, w, h in zip(centres, widths, heights))
            return arctan(m, u) + sum(bumps) + tilt * x * m.tanh(u)
        if kind == "narrow":  # a line close to the first eigenvalue, with one steep step far from zero
            width = abs(far) * widths[0] / 60
            return (1 + tilt / 8) * u + 2.5 * np.sign(heights[0]) * width * m.tanh((u - far) / width)
        if kind == "waves":
            return (1 + 2 * tilt + np.copysign(0.08, tilt) + 3 * (b > 5)) * u + 2 * heights[0] / rate * m.sin(
                rate * u + x
            )
        if kind == "kink":
            return a * u + (b - a) * m.max_value(u - centres[0] / 4, 0)
        return arctan(m, u) + heights[0] / 2 * widths[0] * m.exp(-(((u - centres[0]) / widths[0]) ** 2))

    def g(m, x):
        return c[0] * m.sin(x) + c[1] * m.sin(2 * x) + c[2]

    if kind == "narrow":  # g cancels the step's constant part, so that solutions reach the step
        shift = (
            -2.5 * np.sign(heights[0]) * abs(far) * widths[0] / 60 * np.tanh(-np.sign(far) * 60) * rng.uniform(0.5, 1.1)
        )
        return Problem(kind, f, lambda m, x: g(m, x) / 20 + shift, *10 ** rng.uniform(-6, 6, 2), **linear)
    problem = Problem(kind, f, g, *10 ** rng.uniform(-6, 6, 2), **linear)
    return near_fold(problem, rng) if kind == "near-fold" else problem


def near_fold(problem, rng):
    """Move g to within 1e-2 to 1e-7 of a fold, on either side. Only shooting decides which."""
    F, g = build(replace(problem, length=1.0, size=1.0))
    walker = ls.FiberWalker(ls.HorizontalSolver(F, ls.IDecomposition(F, F.slopes)), g)
    if walker.dim != 1 or not len(thresholds := walker.thresholds()):
        return problem
    unit = ls.FiberWalker(walker.solver, ufl.sin(ufl.SpatialCoordinate(F.V.mesh)[0])).target[0]
    shift = (rng.choice(thresholds) - walker.target[0]) / unit + rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -2)
    return replace(problem, g=lambda m, x: problem.g(m, x) + shift * m.sin(x)) if abs(unit) > 0.01 else problem


def build(problem):
    """All numbers that enter a form are Constants, so that no new value is compiled."""
    domain = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
    length, size, offset = float(problem.length), float(problem.size), float(problem.offset)
    domain.geometry.x[:] *= np.pi * length
    V = fem.functionspace(domain, ("Lagrange", 1))
    x, g = ufl.SpatialCoordinate(domain)[0], problem.g(ufl, ufl.SpatialCoordinate(domain)[0] / length)

    def f(x, u):
        return size / length**2 * problem.f(ufl, x[0] / length, u / size - offset)

    def through(left, right):
        return fem.Constant(domain, float(left)) + fem.Constant(domain, (right - left) / np.pi / length) * x

    u_range = problem.u_range and [size * (offset + end) for end in problem.u_range]
    values = [size * (offset + end) for end in problem.ends]
    if problem.robin == (None, None) and not problem.weight[1]:
        return ls.FlatMap(V, f, boundary=through(*values), u_range=u_range), size / length**2 * g
    places = V.tabulate_dof_coordinates()[:, 0]
    dofs = np.array([[places.argmin()], [places.argmax()]], dtype=np.int32)
    bcs = [fem.dirichletbc(value, dof, V) for value, dof, a in zip(values, dofs, problem.robin) if a is None]
    w = through(problem.weight[0], problem.weight[0] + np.pi) ** problem.weight[1]
    trial, test, ds = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.ds(domain)
    robin = through(*((a or 0) / length for a in problem.robin))
    fluxes = [size / length * (end + (a or 0) * offset) for end, a in zip(problem.ends, problem.robin)]
    operator = w * trial.dx(0) * test.dx(0) * ufl.dx + w * robin * trial * test * ds
    F = ls.FlatMap(V, f, bcs=bcs, operator=operator, weight=w, u_range=u_range)
    source = 0 * F(size * offset) + size / length**2 * g
    return F, source if len(bcs) == 2 else source + w * through(*fluxes) * test * ds


def shoot(problem, first):
    """The values at all nodes from the first free one's, each by a row of the system, and the last row's residual."""
    h = np.pi / CELLS
    (left_a, right_a), (left_end, right_end) = problem.robin, problem.ends

    def load(cell, left, right, shape):
        x, u = (cell + GAUSS[:, None]) * h, left + GAUSS[:, None] * (right - left)
        inside = np.clip(u, *problem.mild_range)
        with np.errstate(over="ignore"):
            values = problem.f(NUMPY, x, inside) + problem.g(NUMPY, x) - 10 * (u - inside)
        return h / 2 * shape @ (problem.w(x) * values)

    def stiffness(cell):
        return problem.w((cell + GAUSS) * h).mean() / h

    def flux_after(cell, left, right):
        return stiffness(cell) * (right - left) - load(cell, left, right, GAUSS)

    if left_a is None:
        values = [np.full_like(first, left_end), first]
        flux = flux_after(0, *values)
    else:
        values, flux = [first], problem.w(0.0) * (left_a * first - left_end)
    for cell in range(len(values) - 1, CELLS):
        here = after = values[-1]
        for _ in range(9 if problem.mild_range[1] == np.inf else 20):  # contracts by h^2 |df/du| / 6
            after = here + (flux - load(cell, here, after, 1 - GAUSS)) / stiffness(cell)
        values.append(after)
        flux = flux_after(cell, here, after)
    last = values[-1] - right_end if right_a is None else flux / problem.w(np.pi) + right_a * values[-1] - right_end
    return np.array(values), last


def miss(problem, first):
    return shoot(problem, first)[1]


def brackets(problem):
    """Intervals of the first free value, each with a solution, from a fine grid that zooms in on every dip."""
    first = np.unique(np.concatenate([0.3 * np.sinh(np.linspace(-16, 16, 8000)), np.linspace(-30, 30, 4000)]))
    last = miss(problem, first)
    # Far out, a wave of f may fit between two points.
    changes = np.flatnonzero(last[:-1] * last[1:] < 0).clip(10, len(first) - 11)
    first = np.union1d(first, np.linspace(first[changes - 10], first[changes + 10], 399) * (1 + 1e-8))
    last = miss(problem, first)
    for _ in range(5):
        dips = 1 + np.flatnonzero((abs(last[1:-1]) <= abs(last[:-2])) & (abs(last[1:-1]) <= abs(last[2:])))
        more = np.linspace(first[dips - 1], first[dips + 1], 23)[1:-1].ravel() * (1 + 1e-9)
        first, unique = np.unique(np.concatenate([first, more]), return_index=True)
        last = np.concatenate([last, miss(problem, more)])[unique]
    # Where the grid has become finer than rounding, signs mean nothing.
    clear = abs(last) > 1e-11 * (1 + abs(first))
    first, last = first[clear], last[clear]
    crossings = np.flatnonzero(last[:-1] * last[1:] < 0)
    return np.column_stack([first[crossings], first[crossings + 1]])


def overshoots(problem, pairs):
    """How far the solution in each bracket leaves `u_range`. Negative if it does not."""
    if problem.u_range is None or not len(pairs):
        return np.full(len(pairs), -np.inf)
    lo, hi = pairs.T
    for _ in range(8):
        grid = np.linspace(lo, hi, 65)
        signs = np.sign(miss(problem, grid.ravel())).reshape(grid.shape)
        change = np.maximum(np.argmax(signs != signs[0], axis=0), 1)
        lo, hi = grid[change - 1, np.arange(len(lo))], grid[change, np.arange(len(lo))]
    values = shoot(problem, lo)[0][: CELLS + (problem.robin[1] is not None)]
    return np.maximum(problem.u_range[0] - values.min(axis=0), values.max(axis=0) - problem.u_range[1])


def check(problem, certify=True):
    """Solve one problem. Return the result, or None if f is refused, and how many solutions are missing and false."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.LyapschmidtWarning)
        try:
            F, g = build(problem)
        except ls.SlopeError:
            return None, 0, 0
        result = ls.solve(F, g, certify=certify)
    node = np.argsort(F.V.tabulate_dof_coordinates()[:, 0])[int(problem.robin[0] is None)]
    found = [s.u.x.array[node] / problem.size - problem.offset for s in result]
    missing, pairs = 0, brackets(problem)
    for (lo, hi), overshoot in zip(pairs, overshoots(problem, pairs)):
        margin = 1e-7 * (1 + abs(lo))
        inside = [value for value in found if lo - margin <= value <= hi + margin and overshoot < 1e-6]
        missing += not inside and overshoot < -1e-6
        if inside:
            found.remove(inside[0])
    return result, int(missing), len(found)


def main(count, first=0, certify=True):
    tally, start = Counter(), time.perf_counter()
    for seed in range(first, first + count):
        problem = draw(seed)
        result, missing, false = check(problem, bool(certify))
        if result is None:
            if problem.kind != "jump":
                print(f"seed {seed}, {problem.kind}: refused")
            tally["jumps refused" if problem.kind == "jump" else "refused wrongly"] += 1
            continue
        tally[result.completeness] += 1
        tally[f"k = {len(result.indices)}"] += 1
        tally["solutions"] += len(result)
        tally["missing"] += missing
        tally["false solutions"] += false
        tally["false certificates"] += bool(
            (missing or false or problem.kind == "jump") and result.completeness == "certified"
        )
        if missing or false or problem.kind == "jump" or (certify and result.completeness != "certified"):
            print(
                f"seed {seed}, {problem.kind}: {len(result)} found, {missing} missing, {false} false,",
                result.completeness,
                flush=True,
            )
    print(dict(sorted(tally.items())), f"in {time.perf_counter() - start:.0f} s")
    return bool(tally["false solutions"] or tally["false certificates"] or tally["refused wrongly"])


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if not word.startswith("--")]
    ways = {"--as-large": as_if_large(), **{f"--{way}": only_by(way) for way in ("shooting", "tubes", "smaller")}}
    with next((ways[word] for word in sys.argv if word in ways), contextlib.nullcontext()):
        sys.exit(main(*numbers or [500]))
