"""Seeded problems on coarse meshes, with the PDE's own solutions by an accurate ODE solver.

They are on an interval, or on a strip that is so thin that no solution depends on y.

Run as a script, it holds many certificates of the PDE against them:  python tests/random_pdes.py 300
"""

import itertools
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from random_problems import NUMPY
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import lyapschmidt as ls
from lyapschmidt.discrete.operator import Added

KINDS = "bumps", "fold", "pitchfork", "narrow-source", "narrow-slope", "kink", "waves", "step", "ends", "range"
KINDS += "radial", "weighted", "layers", "robin", "generous", "strip"
#: The reference's relative tolerance, and what is allowed for its error in a distance.
TOLERANCE, REFERENCE_ERROR = 1e-11, 1e-7
#: The width of a strip, whose first mode across is far above the slopes. Shooting starts so far from an axis.
WIDTH, OFF_AXIS = 0.6, 1e-7
GAUSS, WEIGHTS = np.polynomial.legendre.leggauss(5)


@dataclass(frozen=True)
class Problem:
    """-(w D u')'/w - f(x, u) = g on [0, pi], rescaled so that x is in units of `length` and u in units of `size`."""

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
    """At each end, whether the number in `ends` is D du/dn + a u, and not u."""
    robin: tuple = (0.0, 0.0)
    """The a at each end."""
    power: int = 0
    density: object = None
    """The weight w is x^power times this function of x, which is 1 if it is left out."""
    diffusion: object = None
    sides: str | None = None
    """On a strip, whether its long sides are "insulated" or "periodic"."""
    u_range: tuple | None = None
    mild_range: tuple = (-np.inf, np.inf)
    """The ODE solver continues f linearly beyond this, which holds every solution of interest."""

    def w(self, m, x):
        return (x**self.power if self.power else 1.0) * (self.density(m, x) if self.density else 1.0)

    def D(self, m, x):
        return self.diffusion(m, x) if self.diffusion else 1.0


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
    if kind == "generous":
        top = np.log(8 * rng.uniform(17, 70) / min(b, 2.6))
        steep = replace(problem, f=lambda m, x, u: min(b, 2.6) / 8 * m.exp(u), g=lambda m, x: g(m, x) / 30)
        return replace(steep, u_range=(-1.0, top), mild_range=(-1.0, top))
    if KINDS.index(kind) >= KINDS.index("radial"):
        return with_other_operator(problem, rng)
    if kind == "range":
        u_range = [None, (-rng.uniform(0, 2), rng.uniform(1, 2.5)), (-3.0, rng.uniform(1, 4))][form]
        return replace(problem, u_range=u_range, mild_range=u_range or (-4.0, 4.0))
    return near_fold(problem, sign * near) if kind == "fold" else problem


def with_other_operator(problem, rng):
    """Give it a weight, a diffusion and conditions. Each kind has its own for sure, and some of the others."""
    kind, (rate, tilt, contrast) = problem.kind, map(float, rng.uniform([-0.5, 0.1, 0.4], [0.5, 0.6, 3]))
    has = {name: name == kind or rng.random() < 0.3 for name in ("radial", "weighted", "layers", "robin")}
    cells = int(rng.integers(3, 9)) if kind == "strip" else problem.cells
    step = float(np.pi * rng.integers(1, cells) / cells if rng.random() < 0.5 else rng.uniform(0.5, 2.6))
    free = rng.random(2) < (0.8 if has["robin"] else 0.3)
    ends, robin = rng.uniform(-1, 1, 2), free * 10 ** rng.uniform(-1, 1, 2) * has["robin"]
    if has["radial"]:
        free[0], ends[0], robin[0] = True, 0.0, 0.0

    def diffusion(m, x):
        return m.conditional(x > step, contrast + 0 * x, 1 + 0 * x) if has["layers"] else 1 + tilt * m.sin(2 * x)

    def milder(m, x, u):
        return problem.f(m, x, u) / (2 if kind == "strip" else 1)

    reach = rng.uniform(2, 9)
    return replace(
        problem,
        f=milder,
        cells=cells,
        ends=tuple(ends),
        free=tuple(free),
        robin=tuple(robin),
        power=int(rng.integers(1, 2 if kind == "strip" else 4)) * has["radial"],
        density=(lambda m, x: m.exp(rate * x)) if has["weighted"] else None,
        diffusion=diffusion if has["layers"] or rng.random() < 0.5 else None,
        breaks=(step,),
        sides=str(rng.choice(["insulated", "periodic"])) if kind == "strip" else None,
        u_range=(-reach, reach) if rng.random() < 0.3 else None,
    )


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
    length, size, V = float(problem.length), float(problem.size), space_of(problem)
    domain, x = V.mesh, ufl.SpatialCoordinate(V.mesh)[0] / length
    places = V.tabulate_dof_coordinates()[:, 0] / length
    dofs = [np.flatnonzero(abs(places - end) < 1e-9).astype(np.int32) for end in (0, np.pi)]
    bcs = [fem.dirichletbc(size * end, at, V) for end, at, free in zip(problem.ends, dofs, problem.free) if not free]
    w, u, v = problem.w(ufl, x), ufl.TrialFunction(V), ufl.TestFunction(V)
    facets = [
        mesh.locate_entities_boundary(
            domain, domain.topology.dim - 1, lambda x, end=end: abs(x[0] / length - end) < 1e-9
        )
        for end in (0, np.pi)
    ]
    order, labels = np.argsort(np.concatenate(facets)), np.repeat(np.int32([0, 1]), list(map(len, facets)))
    ds = ufl.ds(
        domain,
        subdomain_data=mesh.meshtags(domain, domain.topology.dim - 1, np.concatenate(facets)[order], labels[order]),
    )

    def on_free_ends(numbers, factor):
        """With Constants, so that no new form is compiled."""
        return sum(
            fem.Constant(domain, float(z)) * factor * ds(end) for end, z in enumerate(numbers) if problem.free[end]
        )

    F = ls.FlatMap(
        V,
        lambda _, u: size / length**2 * problem.f(ufl, x, u / size),
        bcs=bcs if any(problem.ends) else None,
        u_range=problem.u_range and [size * end for end in problem.u_range],
        weight=w if problem.power or problem.density else None,
        diffusion=problem.diffusion and problem.D(ufl, x),
        operator=Added(on_free_ends(np.divide(problem.robin, length), w * u * v)) if any(problem.robin) else None,
        periodic="y" if problem.sides == "periodic" else None,
    )
    g = size / length**2 * problem.g(ufl, x)
    if not any(problem.free):
        return F, g
    return F, w * g * v * ufl.dx(degree=6) + on_free_ends(size / length * np.array(problem.ends), w * v)


def space_of(problem):
    if problem.sides:
        domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, WIDTH / np.pi]], [problem.cells, 2])
    else:
        domain = mesh.create_unit_interval(MPI.COMM_SELF, problem.cells)
    domain.geometry.x[:] *= np.pi * problem.length
    return fem.functionspace(domain, ("Lagrange", 1))


def shoot(problem, starts, tolerance=TOLERANCE, dense=False):
    """What the right condition is missed by, for each free value on the left; or else the pieces of the solutions."""
    starts, (left, right), first = np.atleast_1d(starts), problem.ends, OFF_AXIS * bool(problem.power)
    flux = problem.robin[0] * starts - left
    state = np.concatenate([starts, flux] if problem.free[0] else [0 * starts + left, starts])

    def rates(x, state):
        """The state is u and D u'."""
        u, flux = state.reshape(2, -1)
        inside = np.clip(u, *problem.mild_range)
        spreading = np.imag(problem.w(NUMPY, x + 1e-30j)) / 1e-30 / problem.w(NUMPY, x)
        source = problem.f(NUMPY, x, inside) + problem.g(NUMPY, x) + inside - u
        return np.concatenate([flux / problem.D(NUMPY, x), -spreading * flux - source])

    edges, pieces = [first, *(x for x in problem.breaks if 0 < x < np.pi), np.pi], []
    for start, end in itertools.pairwise(edges):
        span = np.nextafter(start, end), np.nextafter(end, start)  # so that a step in D is seen from one side
        pieces.append(solve_ivp(rates, span, state, "DOP853", rtol=tolerance, atol=tolerance / 100, dense_output=dense))
        state = pieces[-1].y[:, -1]
    u, flux = state.reshape(2, -1)
    return pieces if dense else (flux + problem.robin[1] * u if problem.free[1] else u) - right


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
    """In L2 with the weight, and in the problem's own units."""
    V = solution.u.function_space
    x, u = V.tabulate_dof_coordinates()[:, :2] / problem.length, solution.u.x.array / problem.size
    if problem.sides:
        rule, shares = basix.make_quadrature(basix.CellType.triangle, 8)
        basis, cells = np.column_stack([1 - rule.sum(axis=1), rule]).T, V.dofmap.list
        points, values = (x[cells, 0] @ basis).ravel(), (u[cells] @ basis).ravel()
        weights = np.outer(abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])), shares).ravel()
    else:
        order, edges = np.argsort(x[:, 0]), np.union1d(x[:, 0], [*np.linspace(0, np.pi, 200), *problem.breaks])
        edges = edges[(edges >= 0) & (edges <= np.pi)]
        points = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + GAUSS) / 2).ravel()
        values, weights = np.interp(points, x[order, 0], u[order]), np.outer(np.diff(edges) / 2, WEIGHTS).ravel()
    return np.sqrt((values - exact(points)) ** 2 @ (weights * problem.w(NUMPY, points)))


def check(problem):
    """The mesh's result with the certificate, the PDE's true count, and each solution's true error and bound."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.LyapschmidtWarning)
        result = ls.solve(*build(problem), certify=False)
    exact, errors = reference(problem), []
    left = list(exact)
    for solution in result.certify_pde(max_dofs=problem.sides and 60_000).solutions[: len(exact)]:
        distances = [distance(problem, solution, u) for u in left]
        errors.append((min(distances), solution.error / problem.size / problem.length ** (1 if problem.sides else 0.5)))
        del left[np.argmin(distances)]
    return result, len(exact), errors


def main(count, first=0):
    tally, ratios, shares, start = Counter(), [], [], time.perf_counter()
    for seed in range(first, first + count):
        problem, before = draw(seed), time.perf_counter()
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
        if false_count or false_bounds or not pde.certified or time.perf_counter() - before > 20:
            print(f"seed {seed}, {problem.kind}: {true_count} solutions, {errors}. {pde.reason[:170]}", flush=True)
    print(dict(sorted(tally.items())), f"in {time.perf_counter() - start:.0f} s")
    print("bound over true error, least, median and ninth decile:", np.quantile(ratios, [0, 0.5, 0.9]).round(1))
    print("bound over largest norm, median and greatest:", np.quantile(shares, [0.5, 1]).round(4))
    return bool(tally["false counts"] or tally["false bounds"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:] or [300])))
