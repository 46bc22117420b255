"""The peer: pyoomph's deflation, on the same mesh and formulas. It runs in an environment of its own.

    python peer.py PROBLEM.json

Settings: linear elements, its default direct solver, power 2 and shift 0.1 (its defaults), 50 Newton steps a try,
perturbation along the leading eigenvector and then two at random for each solution. The amplitude is a help that no
user has: half the size of the largest solution. Its eigensolver fails on some problems; then it goes without.
"""

import functools
import json
import math
import operator
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyoomph
from pyoomph import expressions as ex

OPERATIONS = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"^": lambda a, b: a ** (int(b) if isinstance(b, float) and b.is_integer() else b)},
    **{name: getattr(ex, name) for name in ("sin", "cos", "atan", "exp", "log", "sinh", "cosh", "tanh", "heaviside")},
    **{"sqrt": ex.square_root, "max": ex.maximum, "min": ex.minimum, "abs": ex.absolute},
}


def value(steps, names):
    stack = []
    for kind, text, count in steps:
        operands = [stack.pop() for _ in range(count)][::-1]
        if count:
            stack.append(-operands[0] if kind == "sign" else OPERATIONS[text](*operands))
        else:
            stack.append(float(text) if kind == "number" else names[text])
    return stack[0]


class Domain(pyoomph.MeshTemplate):
    def __init__(self, data):
        super().__init__()
        self.data = data

    def define_geometry(self):
        x, cells = np.array(self.data["x"]), np.array(self.data["cells"])
        dim = cells.shape[1] - 1
        if dim == x.shape[1]:
            backwards = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) * (-1 if dim == 3 else 1) < 0
            cells[backwards, :2] = cells[backwards, 1::-1]
        nodes = [self.add_node(*point) for point in x]
        domain = self.new_domain("domain", x.shape[1])
        add = [domain.add_line_1d_C1, domain.add_tri_2d_C1, domain.add_tetra_3d_C1][dim - 1]
        for cell in cells:
            add(*(nodes[i] for i in cell))
        for name, (facets, *_) in self.data["parts"].items():
            for facet in facets:
                self.add_facet_to_boundary(name, [nodes[i] for i in facet])


class Indicator(ex.CustomMathExpression):
    """1 in the given simplices, and 0 elsewhere."""

    def __init__(self, corners):
        super().__init__()
        to_barycentric = np.linalg.inv(np.insert(corners, 0, 1.0, axis=2))
        self.inside = functools.cache(lambda *x: float(((1.0, *x) @ to_barycentric >= 0).all(axis=1).any()))

    def eval(self, arg_array):
        return self.inside(*arg_array)


def parameter(given, names, data):
    if not isinstance(given, dict):
        return given if isinstance(given, float) else value(given, names)
    (_, first), *others = given["regions"]
    x, cells, base = np.array(data["x"]), np.array(data["cells"]), value(first, names)
    point = [names[axis] for axis in "xyz"[: x.shape[1]]]
    return base + sum(Indicator(x[cells[own]])(*point) * (value(steps, names) - base) for own, steps in others)


def condition(kind, data, names, weight):
    if kind == "periodic":
        return pyoomph.PeriodicBC(*data)
    *coefficient, given = (value(steps, names) for steps in data)
    if kind == "dirichlet":
        return pyoomph.DirichletBC(u=given)
    return pyoomph.WeakContribution(weight * (sum(coefficient) * ex.var("u") - given), "u")


class Semilinear(pyoomph.Equations):
    def __init__(self, data, names, weight):
        super().__init__()
        self.formulas, self.tensor, self.names, self.weight = data["formulas"], data["tensor"], names, weight

    def define_fields(self):
        self.define_scalar_field("u", "C1")

    def define_residuals(self):
        u, v = ex.var_and_test("u")
        source = sum(value(self.formulas[key], {**self.names, "u": u}) for key in ("f", "g") if key in self.formulas)
        if self.tensor:
            flux = ex.matproduct(
                ex.matrix([[value(entry, self.names) for entry in row] for row in self.tensor]), ex.grad(u)
            )
        else:
            flux = (value(self.formulas["diffusion"], self.names) if "diffusion" in self.formulas else 1) * ex.grad(u)
        # The time derivative vanishes at a solution, and gives the eigenproblem its mass matrix.
        self.add_residual(
            ex.weak(self.weight * (ex.partial_t(u) - source), v) + ex.weak(self.weight * flux, ex.grad(v))
        )


class Problem(pyoomph.Problem):
    def __init__(self, data):
        super().__init__()
        self.data = data

    def define_problem(self):
        self.add_mesh(Domain(self.data))
        names = {"pi": math.pi, "e": math.e, **{axis: ex.var(f"coordinate_{axis}") for axis in "xyz"}}
        for name, given in self.data["parameters"].items():
            names[name] = parameter(given, names, self.data)
        formulas = self.data["formulas"]
        weight = value(formulas["weight"], names) if "weight" in formulas else 1
        equations = Semilinear(self.data, names, weight) + pyoomph.IntegralObservables(square=weight * ex.var("u") ** 2)
        for name, (_, kind, data) in self.data["parts"].items():
            if kind != "joined":
                equations += condition(kind, data, names, weight) @ name
        self.add_equations(equations @ "domain")


def main():
    data = json.loads(Path(sys.argv.pop()).read_text())
    found, (lo, hi) = [], data["u_range"] or (-math.inf, math.inf)
    with tempfile.TemporaryDirectory() as folder, Problem(data) as problem:
        problem.set_output_directory(folder)
        problem.quiet()
        problem.max_residuals = 1e30
        problem.initialise()
        settings = {"perturbation_amplitude": data["amplitude"], "max_newton_iterations": 50, "num_random_tries": 2}
        for eigenvectors in (True, False):
            try:
                for _ in problem.iterate_over_multiple_solutions_by_deflation(
                    use_eigenperturbation=eigenvectors, **settings
                ):
                    domain = problem.get_mesh("domain")
                    u = [node.value(0) for node in domain.nodes()]
                    if lo <= min(u) and max(u) <= hi:
                        norm = float(domain.evaluate_observable("square")) ** 0.5
                        found.append({"l2_norm": norm, "min": min(u), "max": max(u), "at": time.time()})
                break
            except Exception as error:
                print(repr(error), file=sys.stderr)
                if found:
                    break
                problem.set_current_dofs(np.zeros(problem.ndof()))
    print("\n" + json.dumps({"solutions": found}))


if __name__ == "__main__":
    main()
