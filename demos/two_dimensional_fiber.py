"""Slopes that hold lambda_1 and lambda_2: the fiber through 0 is a surface, and a circle on it maps to a fish.

The point where the fish crosses itself has two preimages on the circle, the paper's U and D, and two more on the first
axis, L and R. The paper gives neither its slopes nor its radius; these are ours. The fish is in fiber.png.
"""

import numpy as np
from paper import rectangle, show
from scipy.optimize import brentq

import lyapschmidt as ls

V = rectangle()
F = ls.FlatMap(V, ls.arctan_family(8.6, 23.4))
split = ls.IDecomposition(V, F.slopes)
walker = ls.FiberWalker(ls.HorizontalSolver(F, split), 0)


def on_circle(angle):
    return walker.at(50 * np.array([np.cos(angle), np.sin(angle)]))


# The rectangle's symmetry reverses the second height, so the fish crosses itself on its axis.
upper = on_circle(brentq(lambda angle: on_circle(angle).image[1], 0.3, np.pi - 0.3))
solutions = ls.solve(F, F(upper.u))
show(solutions)
solutions.save("results/two-dimensional-fiber")
