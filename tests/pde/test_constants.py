"""The constants of the certificate for the PDE, against much finer discretisations and closed forms."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from support import problem_file, rectangle

import lyapschmidt as ls
from lyapschmidt.flat_map.functional import Source
from lyapschmidt.pde.constant import constants_of, is_regular, worst_cells
from lyapschmidt.pde.level_sets import LevelSets, pieces_of
from lyapschmidt.pde.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::lyapschmidt.LyapschmidtWarning", "ignore::RuntimeWarning")
LINE, SQUARE = "interval = [0, 1]\ncells = 5", "rectangle = [[0, 0], [1, 1]]\ncells = 4"
ROBIN = "[boundary]\nright = { robin = ['2 + x', 1] }\nrest = { neumann = 0 }"


def model_of(F, g=0.0):
    return Model(F, Source(g, F.state().space))


def excess_over(model, fine):
    """The norm of T_fine - T_h, both with the model's shift. T_fine lies between T_h and the PDE's T."""
    space, coarse = fine.state().space, model.space
    K, M = (times(np.eye(space.dofs.size)) for times in (space.stiffness, space.mass))
    P = np.array([space.dofs.vector(on(fine.V, coarse.dofs.function(row))) for row in np.eye(coarse.dofs.size)]).T
    inverse = P @ np.linalg.solve(coarse.stiffness(np.eye(coarse.dofs.size)), P.T)
    values = np.linalg.eigvals((np.linalg.inv(K + (coarse.shift - space.shift) * M) - inverse) @ M).real
    assert values.min() > -1e-12
    return values.max()


def on(V, u):
    """A Function of degree 1 in a space on a copy of its mesh."""
    same = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1)))
    same.x.array[:] = u.x.array
    result = fem.Function(V)
    result.interpolate(same)
    return result


@pytest.mark.parametrize(
    "domain, more, slack",
    [
        (LINE, "", 2),
        (LINE, "diffusion = '1 + 4*x'", 50),
        (LINE, f"weight = 'x^2'\n{ROBIN}", 200),
        (SQUARE, "", 15),
        (SQUARE.replace("[1, 1]", "[1, 0.2]"), "", 15),
        (SQUARE, f"diffusion = [['1 + x', 0.5], [0.5, 2]]\n{ROBIN}", 15),
        (SQUARE, f"weight = 'x'\n{ROBIN}", 600),
        (f"{SQUARE}\nperiodic = ['y']", "", 15),
    ],
)
def test_tau_bounds_the_excess_of_a_much_finer_inverse(tmp_path, domain, more, slack):
    linear, fine = (
        problem_file(tmp_path, f"[domain]\n{domain}\ndegree = {p}\n[equation]\nf = 0\n{more}") for p in (1, 4)
    )
    model = model_of(linear.F, linear.g)
    excess = excess_over(model, fine.F)
    assert excess <= constants_of(model, is_regular(model)).tau <= slack * excess


def l_shape(cells):
    domain = rectangle((cells, cells), size=(1, 1))[0].mesh
    kept = mesh.locate_entities(domain, 2, lambda x: (x[0] < 0.501) | (x[1] < 0.501))
    return mesh.create_submesh(domain, 2, kept)[0]


def laplacian(domain, degree=1, **options):
    return ls.FlatMap(fem.functionspace(domain, ("Lagrange", degree)), lambda x, u: 0.0, **options)


def test_tau_on_a_domain_that_is_not_convex():
    domain = l_shape(4)
    model = model_of(laplacian(domain))
    assert not is_regular(model)
    excess = excess_over(model, laplacian(domain, 4))
    assert excess <= constants_of(model, False).tau <= 15 * excess


def test_the_cells_at_a_re_entrant_corner_are_the_worst():
    model = model_of(laplacian(l_shape(32)))
    centres = model.coefficients.cells.x.mean(axis=0)[worst_cells(model, False)]
    assert 0 < np.linalg.norm(centres - 0.5, axis=1).max() < 0.1


@pytest.mark.parametrize("bcs, constant", [(None, np.pi * 2.40483**2), ([], np.pi * 2.40483**2 / 4)])
def test_no_small_set_has_a_lower_eigenvalue_than_is_claimed(bcs, constant):
    """The best sets are a disk, and on an insulated boundary a quarter of one in a corner."""
    model = model_of(laplacian(rectangle((4, 4), size=(1, 1))[0].mesh, bcs=bcs))
    measures = np.geomspace(1e-6, 0.2, 30)
    claimed = LevelSets(model, pieces_of(model), 0.0).eigenvalues(measures)
    assert (claimed <= constant / measures).all()
    assert (claimed >= constant / measures / 8).all()


def test_a_narrow_peak_is_not_ruled_out():
    """u = H (1 - (r/R)^2)^2 on a disk has -Laplace(u) <= 8 H/R^2 and the squared norm pi H^2 R^2/5."""
    model = model_of(laplacian(rectangle((4, 4), size=(1, 1))[0].mesh))
    sets, height, radius = LevelSets(model, pieces_of(model), 0.0), 0.3, 0.05
    data = np.sqrt(np.pi / 5) * height * radius, 8 * height / radius**2, 0.0, 0.0
    assert not sets.stays_within(np.linspace(0.01, 1, 100) * height, *data)
    assert sets.stays_within(np.array([3 * height]), *data)
    assert not sets.stays_within(np.array([1.0]), 1e-3, np.inf, 0.0, 0.0)
