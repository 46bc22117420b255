"""Seeded systems and fluxes on [0, pi], whose solutions are known by shooting on the discrete equations.

A system either mixes separate equations by a random matrix, or drives a second equation by the solutions of a first.
In both, the growing modes are those of the separate equations. Each unknown then gets a random size and offset.

Run as a script, it checks many of them:  python tests/random_systems.py 300 [first seed]
"""

import itertools
import sys
import tempfile
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import lyapschmidt as ls

KINDS = "pair", "flux", "driven", "boxed", "pair with fluxes", "steep flux", "pair", "triple"
CELLS = 24
H = np.pi / CELLS
GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
NUMPY = {"atan": np.arctan, "tanh": np.tanh, "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "exp": np.exp}
STARTS = np.sinh(np.linspace(-8, 8, 8001) + 3e-4) / 3


@dataclass(frozen=True)
class Scalar:
    """-D p'' = f. At each end the outward flux D dp/dn is a formula, or None for p = 0. In a formula, P is p."""

    f: str
    ends: tuple = (None, None)
    D: float = 1.0

    def _of(self, formula, p, x=0.0, driver=0.0):
        return eval(formula, NUMPY, {"P": p, "x": x, "Q": driver}) + 0 * p

    def _cell(self, cell, left, right, driver):
        """The cell's terms in the residuals of its two nodes."""
        flux, terms = self.D * (right - left) / H, 0.0
        for s in GAUSS:
            f = self._of(self.f, left + s * (right - left), (cell + s) * H, driver[cell : cell + 2] @ [1 - s, s])
            terms = terms + np.multiply.outer([1 - s, s], f) * H / 2
        return -flux - terms[0], flux - terms[1]

    def _shot(self, starts, driver):
        """The nodal values from each start, and the misfit at the right end."""
        left, right = self.ends
        values, carried = [starts * (left is not None)], -(starts if left is None else self._of(left, starts))
        for cell in range(CELLS):
            ahead = values[-1]
            for _ in range(9):
                ahead = ahead + H / self.D * (carried + self._cell(cell, values[-1], ahead, driver)[0])
            carried = self._cell(cell, values[-1], ahead, driver)[1]
            values.append(ahead)
        return np.array(values), values[-1] if right is None else carried - self._of(right, values[-1])

    def residual(self, p, driver):
        result = np.zeros(CELLS + 1)
        for cell in range(CELLS):
            result[cell : cell + 2] += self._cell(cell, p[cell], p[cell + 1], driver)
        for node, flux in zip((0, -1), self.ends):
            result[node] = p[node] if flux is None else result[node] - self._of(flux, p[node])
        return result

    def index(self, p, driver):
        free = slice(int(self.ends[0] is None), CELLS + int(self.ends[1] is not None))
        step, nodes, J = 1e-6 * (1 + abs(p).max()), np.arange(CELLS + 1), np.zeros((CELLS + 1, CELLS + 1))
        for colour in range(3):
            change = np.subtract(*(self.residual(p + side * step * (nodes % 3 == colour), driver) for side in (1, -1)))
            J += change[:, None] * (nodes % 3 == colour) * (abs(nodes - nodes[:, None]) <= 1)
        return int(np.sum(np.linalg.eigvalsh((J + J.T)[free, free]) < 0))

    def solutions(self, driver):
        with np.errstate(all="ignore"):
            misfits = self._shot(STARTS, driver)[1]
            crossings = np.flatnonzero(misfits[:-1] * misfits[1:] < 0)
            lo, hi = STARTS[crossings], STARTS[crossings + 1]
            for _ in range(5):
                trials = np.linspace(lo, hi, 129)
                signs = np.sign(self._shot(trials.ravel(), driver)[1].reshape(trials.shape))
                first, each = np.argmax(signs != signs[0], axis=0), np.arange(len(lo))
                lo, hi = trials[first - 1, each], trials[first, each]
            found = self._shot(lo, driver)[0].T
            return [p for p in found if abs(self.residual(p, driver)).max() < 1e-6 * (1 + abs(p).max())]


def reaction(rng, eigenvalue, D=1.0):
    """A formula whose slopes hold an eigenvalue, and stay clear of it far out."""
    below, above = eigenvalue - rng.uniform(0.15, 0.9), eigenvalue + rng.uniform(0.15, 0.9)
    mean, half, width = (above + below) / 2, (above - below) / 2, rng.uniform(0.5, 2)
    formula = [
        f"{below:.3f}*P + {2 * half * width:.3f}*atan(P/{width:.3f})",
        f"{above:.3f}*P - {2 * half * width:.3f}*tanh(P/{width:.3f})",
        f"{mean:.3f}*P + {half:.3f}*sqrt({width:.3f} + P**2) - {rng.uniform(0, 3):.3f}",
        f"{below:.3f}*P + {half:.3f}*(1.5 + 0.5*cos(x))*P/sqrt(1 + P**2)",
    ][rng.integers(4)]
    return f"{D}*({formula} + {rng.normal(0, 0.1):.3f} + {rng.normal(0, 0.1):.3f}*x)"


def flux(rng):
    return f"{rng.uniform(-1, -0.2):.3f}*P + {rng.uniform(-0.5, 2):.3f}*tanh(P + {rng.normal(0, 0.1):.3f})"


@dataclass(frozen=True)
class Problem:
    """The unknowns are offsets + mixing @ p, for the solutions p of the equations."""

    kind: str
    equations: list
    mixing: np.ndarray
    offsets: np.ndarray
    box: np.ndarray | None

    def text(self):
        names, inverse = "uvw"[: len(self.equations)], np.linalg.inv(self.mixing)
        p = [
            " + ".join(f"{c:.17g}*({u} - {o:.17g})" for c, u, o in zip(row, names, self.offsets) if c)
            for row in inverse
        ]

        def mixed(number, formulas):
            own = (z.replace("Q", f"({p[0]})").replace("P", f"({q})") for z, q in zip(formulas, p))
            return " + ".join(f"{c:.17g}*({z})" for c, z in zip(self.mixing[number], own) if c)

        lines = [f'[domain]\ninterval = [0, "pi"]\ncells = {CELLS}']
        for number, (name, equation) in enumerate(zip(names, self.equations)):
            table = f".{name}" * (len(names) > 1)
            lines += [f"[equation{table}]", f'f = "{mixed(number, [z.f for z in self.equations])}"']
            lines += [f"diffusion = {equation.D}"] * (equation.D != 1)
            if self.box is not None:
                lines.append(f"{'range' if table else 'u_range'} = {self.box[number].tolist()}")
            lines.append(f"[boundary{table}]")
            for end, side in enumerate(["left", "right"]):
                given = equation.ends[end] is None
                value = self.offsets[number] if given else f'"{mixed(number, [z.ends[end] for z in self.equations])}"'
                lines.append(f"{side} = {{ {'dirichlet' if given else 'neumann'} = {value} }}")
        return "\n".join(lines)

    def separated(self, u):
        return np.linalg.solve(self.mixing, u - self.offsets[:, None])

    def excess(self, p):
        """By how much a solution leaves the box, relatively."""
        u = self.offsets[:, None] + self.mixing @ p
        lo, hi = (np.array([[-1e300, 1e300]]) if self.box is None else self.box).T[..., None]
        return (np.maximum(lo - u, u - hi) / (hi - lo)).max()

    def solutions(self):
        first, *others = self.equations
        zero = np.zeros(CELLS + 1)
        if self.kind == "driven":
            return [np.array([p, q]) for p in first.solutions(zero) for q in others[0].solutions(p)]
        return list(map(np.array, itertools.product(*(z.solutions(zero) for z in self.equations))))


def draw(seed):
    rng, kind = np.random.default_rng([seed, 3]), KINDS[seed % len(KINDS)]
    ends, eigenvalue = [((None, None), 1.0), (("0", None), 0.25), (("0", "0"), 0.0)][rng.integers(3)]
    count = {"flux": 1, "steep flux": 1, "triple": 3}.get(kind, 2)
    equations = [Scalar(reaction(rng, eigenvalue), ends) for _ in range(count)]
    mixing, half_widths = np.eye(count) + rng.uniform(-0.4, 0.4, (count, count)) * (1 - np.eye(count)), None
    if kind in ("flux", "pair with fluxes"):
        left = rng.random() < 0.5
        equations = [Scalar(reaction(rng, -0.3), (flux(rng) if left else None, flux(rng))) for _ in range(count)]
    elif kind == "steep flux":
        power = [f"{rng.uniform(0.5, 2):.3f}*P - P**3", f"{rng.uniform(0.02, 0.15):.3f}*exp(P)", "-0.1*(P + 2)**4 + 1"]
        equations = [Scalar(reaction(rng, -0.3), ([None, "0", flux(rng)][rng.integers(3)], power[rng.integers(3)]))]
        half_widths = rng.uniform(2, 4, 1)
    elif kind == "driven":
        D, mixing = float(rng.choice([0.1, 1.0, 30.0])), np.eye(2)
        equations[1] = Scalar(f"{reaction(rng, eigenvalue, D)} + {rng.normal(0, 0.3) * D:.4f}*atan(Q)", ends, D)
    elif kind == "boxed":
        equations[0] = Scalar(
            f"{eigenvalue + rng.uniform(0.1, 0.6):.3f}*P - 0.2*P**3 + {rng.normal(0, 0.05):.3f}", ends
        )
        half_widths = rng.uniform(1.5, 3, 2)
    sizes = 10.0 ** (rng.uniform(-3, 3, count) * (rng.random() < 0.5))
    offsets = sizes * rng.choice([0.0, 0.0, 5.0, 300.0], count)
    box = None if half_widths is None else offsets[:, None] + np.outer(sizes * half_widths, [-1, 1])
    return Problem(kind, equations, sizes[:, None] * mixing, offsets, box)


def check(seed):
    """Solve one, with a certificate unless it has three unknowns. Count what was known, missed and false."""
    problem, zero = draw(seed), np.zeros(CELLS + 1)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder) / "p.toml").write_text(problem.text())
        read = ls.read_problem(path)
        result = ls.solve(read.F, read.g, certify=problem.kind != "triple", budget=700)
    order = np.argsort(read.V.tabulate_dof_coordinates()[:, 0])
    found = [problem.separated(s.u.x.array.reshape(CELLS + 1, -1)[order].T) for s in result]
    counts = Counter(certified=int(result.completeness == "certified"))
    for s, p in zip(result, found):
        parts = list(zip(problem.equations, p, [zero, *[p[0]] * len(p)]))
        residual = max(abs(z.residual(q, driver)).max() / z.D for z, q, driver in parts)
        counts["false solutions"] += not (residual < 1e-6 * (1 + abs(p).max()) and problem.excess(p) < 1e-6)
        counts["wrong indices"] += s.morse_index != sum(z.index(q, driver) for z, q, driver in parts)
    for p in (p for p in problem.solutions() if problem.excess(p) < 0):
        is_found = any(abs(p - q).max() < 1e-5 * (1 + abs(p).max()) for q in found)
        counts.update({"known": 1, "missed": int(not is_found)})
    counts["false certificates"] = counts["certified"] * bool(counts["missed"])
    return counts


def main(count, first=0):
    total = Counter()
    for seed in range(first, first + count):
        started = time.perf_counter()
        total.update(counts := check(seed))
        print(seed, KINDS[seed % len(KINDS)], dict(+counts), f"{time.perf_counter() - started:.1f} s", flush=True)
    print(dict(total))
    return bool(total["false solutions"] or total["wrong indices"] or total["false certificates"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:] or [300])))
