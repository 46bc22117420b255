"""The peer: pyoomph's deflation, on the same mesh and formulas. It runs in an environment of its own.

    python peer.py PROBLEM.json

Settings: linear elements, its default direct solver, power 2 and shift 0.1 (its defaults), 50 Newton steps a try,
perturbation along the leading eigenvector and then two at random for each solution. The amplitude is a help that no
user has: half the size of the largest solution. Its eigensolver fails on some problems; then it goes without.
"""

import json
import math
import operator
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyoomph
from pyoomph import expressions as ex

OPERATIONS = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"^": lambda a, b: a ** (int(b) if isinstance(b, float) and b.is_integer() else b)},
    **{name: getattr(ex, name) for name in ("sin", "cos", "atan", "exp", "log", "tanh")},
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
        backwards = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) * (-1 if x.shape[1] == 3 else 1) < 0
        cells[backwards, :2] = cells[backwards, 1::-1]
        nodes = [self.add_node(*point) for point in x]
        domain = self.new_domain("domain")
        add = [domain.add_line_1d_C1, domain.add_tri_2d_C1, domain.add_tetra_3d_C1][x.shape[1] - 1]
        for cell in cells:
            add(*(nodes[i] for i in cell))
        for facet in self.data["boundary"]:
            self.add_facet_to_boundary("wall", [nodes[i] for i in facet])


class Semilinear(pyoomph.Equations):
    def __init__(self, formulas, names):
        super().__init__()
        self.formulas, self.names = formulas, names

    def define_fields(self):
        self.define_scalar_field("u", "C1")

    def define_residuals(self):
        u, v = ex.var_and_test("u")
        source = sum(value(self.formulas[key], {**self.names, "u": u}) for key in ("f", "g"))
        # The time derivative vanishes at a solution, and gives the eigenproblem its mass matrix.
        self.add_residual(ex.weak(ex.partial_t(u) - source, v) + ex.weak(ex.grad(u), ex.grad(v)))


class Problem(pyoomph.Problem):
    def __init__(self, data):
        super().__init__()
        self.data = data

    def define_problem(self):
        self.add_mesh(Domain(self.data))
        names = {"pi": math.pi, "e": math.e, **{axis: ex.var(f"coordinate_{axis}") for axis in "xyz"}}
        for name, steps in self.data["parameters"].items():
            names[name] = steps if isinstance(steps, float) else value(steps, names)
        formulas = self.data["formulas"]
        equations = Semilinear(formulas, names) + pyoomph.IntegralObservables(square=ex.var("u") ** 2)
        equations += pyoomph.DirichletBC(u=value(formulas["boundary"], names) if "boundary" in formulas else 0) @ "wall"
        self.add_equations(equations @ "domain")


def main():
    data = json.loads(Path(sys.argv.pop()).read_text())
    norms, (lo, hi) = [], data["u_range"] or (-math.inf, math.inf)
    with tempfile.TemporaryDirectory() as folder, Problem(data) as problem:
        problem.set_output_directory(folder)
        problem.quiet()
        problem.max_residuals = 1e30
        problem.initialise()
        settings = {"perturbation_amplitude": data["amplitude"], "max_newton_iterations": 50, "num_random_tries": 2}
        for eigenvectors in (True, False):
            try:
                for u in problem.iterate_over_multiple_solutions_by_deflation(
                    use_eigenperturbation=eigenvectors, **settings
                ):
                    if lo <= u.min() and u.max() <= hi:
                        norms.append(float(problem.get_mesh("domain").evaluate_observable("square")) ** 0.5)
                break
            except Exception as error:
                print(repr(error), file=sys.stderr)
                if norms:
                    break
                problem.set_current_dofs(np.zeros(problem.ndof()))
    print("\n" + json.dumps({"solutions": [{"l2_norm": norm} for norm in norms]}))


if __name__ == "__main__":
    main()
