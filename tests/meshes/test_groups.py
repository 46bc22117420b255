"""Named parts of a mesh: reading them, and naming them in a problem file."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import io
from support import integral, parallel, problem_file, script
from test_meshes import JOINED, OCC, saved

import lyapschmidt as ls

#: Two unit squares side by side.
PLATE = JOINED + (
    'Physical Surface("soft", 1) = {1}; Physical Surface("hard", 2) = {2};\n'
    'Physical Curve("west", 3) = Curve In BoundingBox{-0.1, -1, -1, 0.1, 2, 1};\n'
    'Physical Curve("seam", 4) = Curve In BoundingBox{0.9, -1, -1, 1.1, 2, 1};\n'
    "Physical Curve(5) = Curve In BoundingBox{1.9, -1, -1, 2.1, 2, 1};\n"
)
FILE = """[domain]
mesh = "plate.geo"

[parameters]
k = { soft = 1, hard = 4 }

[equation]
f = "0"
diffusion = "k"

[boundary]
west = { dirichlet = 0 }
5 = { dirichlet = 5 }
rest = { neumann = 0 }
"""


def moments(data):
    """The integrals of 1 + x over the two regions and the three curves."""
    x = ufl.SpatialCoordinate(data.mesh)[0]
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    seam = data.facet_tags.find(4)
    seam = seam[seam < data.mesh.topology.index_map(data.facet_tags.dim).size_local]
    length = data.mesh.comm.allreduce(float(data.mesh.h(data.facet_tags.dim, seam).sum()))
    return [*(integral((1 + x) * measure) for measure in (dx(1), dx(2), ds(3), ds(5))), length]


MOMENTS = pytest.approx([1.5, 2.5, 1, 3, 1])


def as_xdmf(data, path):
    with io.XDMFFile(data.mesh.comm, path, "w") as file:
        file.write_mesh(data.mesh)
        for tags, name in ((data.cell_tags, "cells"), (data.facet_tags, "facets")):
            tags.name = name
            file.write_meshtags(tags, data.mesh.geometry)
    return path


@pytest.mark.parametrize("refine", [0, 2])
@pytest.mark.parametrize(
    "options", [{}, {"MshFileVersion": 2.2}, {"Binary": 1, "ElementOrder": 2}, {"RecombineAll": 1}], ids=str
)
def test_tags_from_gmsh_survive_refining(tmp_path, options, refine):
    data = ls.read_mesh_data(saved(tmp_path, PLATE, **options), refine=refine)
    assert data.physical_groups == {"soft": (2, 1), "hard": (2, 2), "west": (1, 3), "seam": (1, 4)}
    assert moments(data) == MOMENTS


def test_tags_in_three_dimensions(tmp_path):
    (tmp_path / "box.geo").write_text(
        OCC + 'Box(1) = {0, 0, 0, 1, 2, 1}; Physical Volume("all") = {1}; Physical Surface("lid", 7) = {6};\n'
    )
    data = ls.read_mesh_data(tmp_path / "box.geo", refine=1)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    assert integral(ufl.SpatialCoordinate(data.mesh)[2] * ds(7)) == pytest.approx(2)


@parallel
def test_tags_from_each_format_on_two_ranks(tmp_path):
    path = saved(tmp_path, PLATE)
    paths = path, tmp_path / "source.geo", as_xdmf(ls.read_mesh_data(path, MPI.COMM_SELF), tmp_path / "plate.xdmf")
    source = "from test_groups import moments\nanswer([moments(ls.read_mesh_data(p, refine=1)) for p in sys.argv[1:]])"
    assert script(source, *paths, ranks=2) == [MOMENTS] * 3


@pytest.fixture
def plate(tmp_path):
    (tmp_path / "plate.geo").write_text(PLATE + 'Physical Curve("ends") = {1:7}; Physical Surface("all") = {1, 2};\n')
    return tmp_path


def test_two_materials_in_series_share_the_flux(plate):
    problem = problem_file(plate, FILE)
    (s,) = ls.solve(problem.F, problem.g)
    x = problem.V.tabulate_dof_coordinates()[:, 0]
    assert s.u.x.array == pytest.approx(np.minimum(4 * x, 3 + x), abs=1e-9)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("west =", "wets =", r"line 12: \[boundary\] wets: .*Did you mean west\?.* west, seam, ends, 3"),
        ("west =", "soft =", "line 12: .*That is among the regions"),
        ("west =", "seam =", r"line 12: .*lies inside the domain, as at x = \(1, "),
        ("5 =", "3 =", "line 13: .*has the condition of west too"),
        (", hard = 4", "", r"line 5: \[parameters\] k: the cell at .* has no value. Add its region, or rest"),
        ("hard = 4", "all = 4", "line 5: .*the regions soft and all overlap"),
        ("hard = 4", "herd = 4", "line 5: .*Did you mean hard"),
        ("dirichlet = 5", "dirichlet = 5, neumann = 0", "line 13: .*exactly one condition"),
        ("dirichlet = 5", "neuman = 5", "Did you mean neumann"),
        ("dirichlet = 5", "robin = 5", "a list of 2"),
        ("dirichlet = 5", 'dirichlet = "u^4"', "u cannot appear"),
        ("dirichlet = 5", 'neumann = "log(-x)"', "line 13: .*not finite"),
        ('"plate.geo"', '"plate.geo"\nperiodic = ["x"]', "line 13: .*on a periodic side"),
        ('"k"', "[[1, 2], [2, 1]]", r"line 9: \[equation\] diffusion: .*positive definite"),
        ('"k"', "[[2, 1], [0, 1]]", "line 9: .*symmetric"),
        ('"k"', "[[1]]", "line 9: .*2 by 2"),
        ('diffusion = "k"', 'weight = "x - 1"', r"line 9: \[equation\] weight: .*must be positive"),
        ("dirichlet = 5", "periodic = true", r"under \[domain\]"),
        ('"k"', "{ soft = 1, hard = 4 }", r"by region go under \[parameters\]"),
        ('f = "0"', 'f = "-T"', "The unknown is called u"),
        ("west =", "west side =", "a name with a space"),
    ],
    ids=range(21),
)
def test_mistakes_in_names_and_conditions_are_pointed_out(plate, old, new, message):
    with pytest.raises(ls.InputError, match=message):
        problem_file(plate, FILE.replace(old, new))


def test_periodic_sides_must_match(tmp_path):
    (tmp_path / "p.geo").write_text(OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; MeshSize{1} = 0.05;\n")
    with pytest.raises(ls.InputError, match=r"line 3: \[domain\] periodic: .*Periodic Curve"):
        problem_file(tmp_path, '[domain]\nmesh = "p.geo"\nperiodic = ["x"]\n[equation]\nf = "-u"')


def test_a_closed_curve_is_refused_unless_the_file_allows_it(tmp_path):
    (tmp_path / "p.geo").write_text(OCC + "Circle(1) = {0, 0, 0, 1};\n")
    text = '[domain]\nmesh = "p.geo"\n[equation]\nf = "1 - u"\n'
    with pytest.raises(ls.MeshError, match=r"rest = \{ neumann = 0 \}"):
        problem_file(tmp_path, text)
    problem = problem_file(tmp_path, text + "[boundary]\nrest = { neumann = 0 }")
    assert [(s.min, s.max) for s in ls.solve(problem.F)] == [pytest.approx((1, 1))]


def test_where_a_dirichlet_part_meets_another_kind_it_wins(tmp_path):
    text = '[domain]\nrectangle = [[0, 0], [1, 1]]\ncells = 4\n[equation]\nf = "-u"\n[boundary]\n'
    problem = problem_file(tmp_path, text + "left = { dirichlet = 2 }\nrest = { robin = [1, 7] }")
    u = ls.solve(problem.F, problem.g)[0].u
    assert list(u.x.array[problem.V.tabulate_dof_coordinates()[:, 0] < 1e-9]) == [2] * 5


def test_sign_and_heaviside_may_name_parameters(tmp_path):
    text = '[domain]\ninterval = [0, 1]\ncells = 10\n[parameters]\nsign = -1\nheaviside = 2\n[equation]\nf = "sign*u"\n'
    problem = problem_file(
        tmp_path, text + 'g = "heaviside*heaviside(x + 1)*sign(x + 1)"\n[boundary]\nrest.neumann = 0'
    )
    assert ls.solve(problem.F, problem.g)[0].min == pytest.approx(2)
    with pytest.raises(ls.SlopeError, match="jumps at u = 1"):
        problem_file(tmp_path, text.replace("sign*u", "heaviside(u - 1)"))
