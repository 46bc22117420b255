"""The setting of all the examples of Cal Neto and Tomei: the rectangle [0, 1] x [0, 2], with linear elements."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

LAMBDA_1, LAMBDA_2 = 5 * np.pi**2 / 4, 2 * np.pi**2
HALF_GAP = (LAMBDA_2 - LAMBDA_1) / 2


def rectangle(nx=24, ny=48):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 2]], [nx, ny])
    return fem.functionspace(domain, ("Lagrange", 1))


def draw_fibers(name, heights, images, targets=None):
    """One panel for each titled image of a fiber, in results/NAME.png."""
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure(figsize=(4 * len(images), 3.2), layout="constrained")
        for axes, (title, image) in zip(figure.subplots(1, len(images), squeeze=False)[0], images.items()):
            axes.plot(heights, image)
            axes.set(title=title, xlabel="height of $u$", ylabel="height of $F(u)$")
            if targets:
                axes.axhline(targets[title], color="grey", linestyle="--")
        keep(figure, name)


def keep(figure, name):
    """Save it as results/NAME.png, on the rank that has it."""
    if figure is not None:
        Path("results").mkdir(exist_ok=True)
        figure.savefig(f"results/{name}.png", dpi=150)


def show(*items):
    if MPI.COMM_WORLD.rank == 0:
        print(*items)
