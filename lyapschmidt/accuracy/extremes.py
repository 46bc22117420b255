"""The least and the greatest value of a finite element function, which at a higher degree may lie between the nodes."""

import itertools

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem

from ..discrete.dofs import FreeDofs
from ..meshes.cells import lagrange, tabulate
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.parallel import extent, lasting

#: The best _CELLS cells are searched, each on a grid with _POINTS points along an axis, which is halved _ROUNDS times.
_CELLS, _POINTS, _ROUNDS = 24, 5, 16
#: Boundary values jump in a cell if they span this fraction of the range of u there.
_JUMP = 0.3


def _greatest(V: fem.FunctionSpace, element: FiniteElement, coefficients: Array) -> float:
    shape, degree = V.mesh.topology.cell_name(), element.degree
    lattice = lagrange(shape, degree + 1).points
    samples = coefficients @ tabulate(element, lattice).T
    cells = np.argsort(-samples.max(axis=1))[:_CELLS]
    best, rows = lattice[samples[cells].argmax(axis=1)], np.arange(len(cells))
    grid = np.array(list(itertools.product(np.linspace(-1, 1, _POINTS), repeat=lattice.shape[1]))) / (degree + 1)
    for halvings in range(_ROUNDS if len(cells) else 0):
        points = (best[:, None] + grid / 2**halvings).reshape(-1, lattice.shape[1])
        values = (tabulate(element, points).reshape(len(cells), len(grid), -1) @ coefficients[cells, :, None])[..., 0]
        inside = (tabulate(lagrange(shape, 1), points) >= -NUMERICAL_ZERO).all(axis=1).reshape(values.shape)
        samples = np.where(inside, values, -np.inf)
        best = points.reshape(*values.shape, -1)[rows, samples.argmax(axis=1)]
    return float(lasting(V.mesh.comm).allreduce(samples.max(initial=-np.inf), max))


def extremes(u: fem.Function, dofs: FreeDofs, unknown: int = 0) -> tuple[float, float]:
    """Return the least and the greatest value of one unknown of u, wherever they lie. Collective.

    A polynomial overshoots a jump in the boundary values on any mesh, so the cells at one are left out.
    """
    dofmap, element = dofs.components.cell_dofs[unknown], dofs.components.elements[unknown]
    least, greatest = extent(dofs.comm, dofs.components.split(u.x.array)[unknown])
    values, given = u.x.array[dofmap], dofs.numbers[dofmap] < 0
    spreads = values.max(axis=1, where=given, initial=-np.inf) - values.min(axis=1, where=given, initial=np.inf)
    searched = spreads <= _JUMP * (greatest - least)
    V = u.function_space
    return -_greatest(V, element, -values[searched]) + 0.0, _greatest(V, element, values[searched]) + 0.0
