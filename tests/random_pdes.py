"""Seeded one-dimensional problems on coarse meshes, with the PDE's own solutions by an accurate ODE solver.

Run as a script, it holds many certificates of the PDE against them:  python tests/random_pdes.py 300
"""

import itertools
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from random_problems import NUMPY
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import lyapschmidt as ls

KINDS = "bumps", "fold", "pitchfork", "narrow-source", "narrow-slope", "kink", "waves", "step", "ends", "range"
#: The reference's relative tolerance, and what is allowed for its error in a distance.
TOLERANCE, REFERENCE_ERROR = 1e-11, 1e-7
GAUSS, WEIGHTS = np.polynomial.legendre.leggauss(5)


@dataclass(frozen=True)
class Problem:
    """-u'' - f(x, u) = g on [0, pi], rescaled so that x is in units of `length` and u in units of `size`."""

    kind: str
    f: object
    g: object
    cells: int = 10
    length: float = 1.0
    size: float = 1.0
    breaks: tuple = ()
    """Places at which the ODE solver starts anew, so that it cannot step over a narrow feature."""
    ends: tuple = (0.0, 0.0)
    free: tuple = (False, False)
    """At each end, whether the number in `ends` is du/dn and not u."""
    u_range: tuple | None = None
    mild_range: tuple = (-np.inf, np.inf)
    """The ODE solver continues f linearly beyond this, which holds every solution of interest."""


def draw(seed):
    rng, kind = np.random.default_rng([seed, 14]), KINDS[seed % len(KINDS)]
    a, b = rng.uniform(-0.5, 0.8), rng.choice([rng.uniform(1.3, 3.4), rng.uniform(4.4, 7.0)])
    c = rng.normal(size=3) * [3, 2, 1] * rng.choice([0.2, 1]) - [2, 0, 0]
    centre, width, height = rng.uniform(0.5, 2.6), 10 ** rng.uniform(-2.7, -1.3), rng.uniform(-1, 1)
    level, sign, near = rng.uniform(-2, 2), rng.choice([-1, 1]), 10 ** rng.uniform(-4, -1.5)
    mode, form = int(rng.choice([1, 1, 2])), rng.integers(3)

    def convex(m, u):
        return (a + b) / 2 * u + (b - a) / np.pi * (u * m.atan(u) - m.ln(1 + u**2) / 2)

    def spike(m, x):
        return m.exp(-(((x - centre) / width) ** 2))

    def f(m, x, u):
        if kind == "bumps":
            return convex(m, u) + height * m.exp(-((u - level) ** 2)) + 0.1 * x * m.tanh(u)
        if kind == "pitchfork":
            return mode**2 * (1 + sign * near) * [m.atan(u), m.tanh(u), u / (1 + u**2)][form]
        if kind == "narrow-slope":  # just enough, or not quite, to carry the first eigenvalue
            return (1 - width * (1 + height) + 2 * spike(m, x)) * m.atan(u)
        if kind == "kink":
            at = level / 2 + 0.2 * x * (form == 1)
            return a * u + (b - a) * (m.conditional(u > at, u - at, 0 * u) if form else m.max_value(u - at, 0))
        if kind == "waves":
            return a * u + 2 * height * m.sin(1.5 * u + x)
        if kind == "range":
            return [b * u - u**3, b / 8 * m.exp(u), a * u + u**2][form]
        return convex(m, u)

    def g(m, x):
        smooth = c[0] * m.sin(x) + c[1] * m.sin(2 * x) + c[2]
        if kind in ("pitchfork", "narrow-slope"):
            return 0 * x + (form == 2) * height * near**2
        if kind == "step":
            return smooth + m.conditional(x > centre, 2 * height + 0 * x, 0 * x)
        return smooth / (1 + 7 * (kind == "range")) + (kind == "narrow-source") * 3 * height / width * spike(m, x)

    breaks = centre + width * np.arange(-6, 7) if kind.startswith("narrow") else [centre] * (kind == "step")
    problem = Problem(kind, f, g, int(rng.integers(3, 25)), *10 ** rng.uniform(-3, 3, 2), tuple(breaks))
    if kind == "ends":
        return replace(problem, ends=tuple(rng.uniform(-1, 1, 2)), free=tuple(rng.random(2) < 0.6))
    if kind == "range":
        u_range = [None, (-rng.uniform(0, 2), rng.uniform(1, 2.5)), (-3.0, rng.uniform(1, 4))][form]
        return replace(problem, u_range=u_range, mild_range=u_range or (-4.0, 4.0))
    return near_fold(problem, sign * near) if kind == "fold" else problem


def near_fold(problem, distance):
    """Add to g the multiple of sin(x) that puts it at this distance from a fold, as a fine mesh sees that."""
    F, g = build(replace(problem, cells=2000, length=1.0, size=1.0))
    walker = ls.FiberWalker(ls.HorizontalSolver(F, ls.IDecomposition(F, F.slopes)), g)
    if walker.dim != 1:
        return problem
    unit = ls.FiberWalker(walker.solver, ufl.sin(ufl.SpatialCoordinate(F.V.mesh)[0])).target[0]
    shift = (walker.thresholds()[0] - walker.target[0]) / unit + distance
    return replace(problem, g=lambda m, x: problem.g(m, x) + shift * m.sin(x))


def build(problem):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, problem.cells)
    length, size = float(problem.length), float(problem.size)
    domain.geometry.x[:] *= np.pi * length
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)[0] / length
    places = V.tabulate_dof_coordinates()[:, 0]
    dofs = np.array([[places.argmin()], [places.argmax()]], dtype=np.int32)
    bcs = [fem.dirichletbc(size * end, at, V) for end, at, free in zip(problem.ends, dofs, problem.free) if not free]
    F = ls.FlatMap(
        V,
        lambda _, u: size / length**2 * problem.f(ufl, x, u / size),
        bcs=bcs if any(problem.ends) else None,
        u_range=problem.u_range and [size * end for end in problem.u_range],
    )
    g = size / length**2 * problem.g(ufl, x)
    if not any(problem.free):
        return F, g
    # As Constants and a Function, so that no new form is compiled.
    flux, v = fem.Function(V), ufl.TestFunction(V)
    flux.x.array[dofs[:, 0]] = size / length * np.array(problem.ends)
    waves = [ufl.sin(k * fem.Constant(domain, 1 / length) * ufl.SpatialCoordinate(domain)[0]) for k in (1, 2)]
    places = np.array([np.pi / 2, np.pi / 4, 0.0])
    basis = np.column_stack([np.sin(places), np.sin(2 * places), np.ones(3)])
    c = [fem.Constant(domain, z) for z in size / length**2 * np.linalg.solve(basis, problem.g(NUMPY, places))]
    return F, (c[0] * waves[0] + c[1] * waves[1] + c[2]) * v * ufl.dx + flux * v * ufl.ds


def shoot(problem, starts, tolerance=TOLERANCE, dense=False):
    """What the right condition is missed by, for each free value on the left; or else the pieces of the solutions."""
    starts, (left, right) = np.atleast_1d(starts), problem.ends
    state = np.concatenate([starts, 0 * starts - left] if problem.free[0] else [0 * starts + left, starts])

    def rates(x, state):
        u, slope = state.reshape(2, -1)
        inside = np.clip(u, *problem.mild_range)
        return np.concatenate([slope, u - inside - problem.f(NUMPY, x, inside) - problem.g(NUMPY, x)])

    edges, pieces = [0.0, *(x for x in problem.breaks if 0 < x < np.pi), np.pi], []
    for span in itertools.pairwise(edges):
        pieces.append(solve_ivp(rates, span, state, "DOP853", rtol=tolerance, atol=tolerance / 100, dense_output=dense))
        state = pieces[-1].y[:, -1]
    return pieces if dense else state.reshape(2, -1)[int(problem.free[1])] - right


def reference(problem):
    """The solutions, as functions of x: from the changes of sign on a fine grid, and from every dip between them."""

    def miss(start):
        return shoot(problem, start)[0]

    grid = np.union1d(1e-3 * np.sinh(np.linspace(-16, 16, 1500)), np.linspace(-12, 12, 1500) + 1e-3)
    values = shoot(problem, grid, 1e-10)
    dips = (abs(values[1:-1]) < abs(values[:-2])) & (abs(values[1:-1]) < abs(values[2:]))
    for at in 1 + np.flatnonzero(dips & (values[:-2] * values[2:] > 0) & (abs(values[1:-1]) < 0.1)):
        side = np.sign(values[at - 1])
        lowest = minimize_scalar(lambda z, side=side: side * miss(z), bounds=grid[[at - 1, at + 1]], method="bounded")
        if side * values[at] > 0:
            grid[at], values[at] = lowest.x, side * lowest.fun
    roots = [brentq(miss, *grid[at : at + 2], xtol=1e-14) for at in np.flatnonzero(values[:-1] * values[1:] < 0)]
    solutions = [_as_function(shoot(problem, root, dense=True)) for root in roots]
    lo, hi = problem.u_range or problem.mild_range
    return [u for u in solutions if lo - 1e-9 <= (z := u(np.linspace(0, np.pi, 4001))).min() and z.max() <= hi + 1e-9]


def _as_function(pieces):
    def u(x):
        which = np.searchsorted([piece.t[-1] for piece in pieces[:-1]], x)
        return np.choose(which, [piece.sol(np.clip(x, piece.t[0], piece.t[-1]))[0] for piece in pieces])

    return u


def distance(problem, solution, exact):
    """In L2, and in the problem's own units."""
    x = solution.u.function_space.tabulate_dof_coordinates()[:, 0] / problem.length
    order = np.argsort(x)
    edges = np.union1d(x, np.linspace(0, np.pi, 200))
    points = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + GAUSS) / 2).ravel()
    error = np.interp(points, x[order], solution.u.x.array[order] / problem.size) - exact(points)
    return np.sqrt(error**2 @ np.outer(np.diff(edges) / 2, WEIGHTS).ravel())


def check(problem):
    """The mesh's result with the certificate, the PDE's true count, and each solution's true error and bound."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.LyapschmidtWarning)
        result = ls.solve(*build(problem), certify=False)
    exact, errors = reference(problem), []
    left = list(exact)
    for solution in result.certify_pde().solutions[: len(exact)]:
        distances = [distance(problem, solution, u) for u in left]
        errors.append((min(distances), solution.error / problem.size / np.sqrt(problem.length)))
        del left[np.argmin(distances)]
    return result, len(exact), errors


def main(count, first=0):
    tally, ratios, shares, start = Counter(), [], [], time.perf_counter()
    for seed in range(first, first + count):
        problem = draw(seed)
        result, true_count, errors = check(problem)
        pde = result.pde
        false_count = pde.certified and len(pde.solutions) != true_count
        false_bounds = sum(error > bound + REFERENCE_ERROR for error, bound in errors)
        tally["certified" if pde.certified else f"declined: {problem.kind}"] += 1
        tally["certified, with another count than the mesh"] += pde.certified and len(result) != true_count
        tally["solutions"] += len(errors)
        tally["false counts"] += false_count
        tally["false bounds"] += false_bounds
        ratios += [bound / error for error, bound in errors if error > REFERENCE_ERROR]
        if size := max((s.l2_norm for s in pde.solutions), default=0.0):
            shares.append(max(s.error for s in pde.solutions) / size)
        if false_count or false_bounds or not pde.certified:
            print(f"seed {seed}, {problem.kind}: {true_count} solutions, {errors}. {pde.reason[:170]}", flush=True)
    print(dict(sorted(tally.items())), f"in {time.perf_counter() - start:.0f} s")
    print("bound over true error, least, median and ninth decile:", np.quantile(ratios, [0, 0.5, 0.9]).round(1))
    print("bound over largest norm, median and greatest:", np.quantile(shares, [0.5, 1]).round(4))
    return bool(tally["false counts"] or tally["false bounds"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:] or [300])))
