"""Mesh files as gmsh and others write them. The unit disk's first eigenvalue is j_0^2, and the unit cube's 3 pi^2."""

import contextlib
import json
import warnings

from mpi4py import MPI

import gmsh
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx import mesh as dolfinx_mesh
from support import cli, integral, parallel, problem_file

import lyapschmidt as ls
from lyapschmidt.meshes.background import background_of

DISK = 2.404825557695773**2
OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.25;\n'
ONE_DISK = OCC + "Disk(1) = {0, 0, 0, 1};\n"
HALVES = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};\n"
JOINED = HALVES + "Coherence;\n"


def saved(folder, script, dim=2, **options):
    (folder / "source.geo").write_text(script + "\n")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(folder / "source.geo"))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(folder / "domain.msh"))
    finally:
        gmsh.finalize()
    return folder / "domain.msh"


def first_eigenvalue(path, degree=2, **options):
    return ls.eigenpairs(fem.functionspace(ls.read_mesh(path, **options), ("Lagrange", degree)), 1)[0][0]


def told(message):
    return pytest.warns(ls.LyapschmidtWarning, match=message) if message else contextlib.nullcontext()


@pytest.mark.parametrize("version, binary", [(1, 0), (2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_every_version_with_groups_and_an_unused_node(tmp_path, version, binary):
    groups = "Point(9) = {3, 3, 0}; Physical Point(1) = {9}; Physical Surface(2) = {1}; Physical Surface(3) = {1};"
    path = saved(tmp_path, ONE_DISK + groups, MshFileVersion=version, Binary=binary, FirstNodeTag=500)
    assert first_eigenvalue(path) == pytest.approx(DISK, rel=0.015)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"ElementOrder": 2}, None),
        ({"ElementOrder": 3}, None),
        ({"ElementOrder": 5}, "lowered"),
        ({"ElementOrder": 2, "SubdivisionAlgorithm": 1}, None),
        ({"ElementOrder": 2, "SubdivisionAlgorithm": 1, "SecondOrderIncomplete": 1}, "serendipity"),
        ({"ElementOrder": 2, "RecombineAll": 1, "RecombinationAlgorithm": 0}, "split"),
    ],
)
def test_curved_cells_stay_curved(tmp_path, options, message):
    with told(message):
        domain = ls.read_mesh(saved(tmp_path, ONE_DISK, **options), refine=1)
    assert integral(1 * ufl.dx(domain)) == pytest.approx(np.pi, rel=3e-5)
    assert ls.eigenpairs(fem.functionspace(domain, ("Lagrange", 2)), 1)[0][0] == pytest.approx(DISK, rel=1e-3)


@pytest.mark.parametrize(
    "script, message",
    [
        ("Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.ElementOrder = 2;", None),
        (
            "Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.SubdivisionAlgorithm = 2; Mesh.MeshSizeMax = 1; Mesh.MeshSizeMin = 1;",
            None,
        ),
        ("Rectangle(1) = {0, 0, 0, 1, 1}; Extrude {0, 0, 1} {Surface{1}; Layers{4}; Recombine;}", "prism"),
    ],
)
def test_solids(tmp_path, script, message):
    with told(message):
        assert first_eigenvalue(saved(tmp_path, OCC + script, 3)) == pytest.approx(3 * np.pi**2, rel=0.015)


def test_a_cube_of_six_pyramids_and_the_same_turned_inside_out(tmp_path):
    """Written by hand, since gmsh's own pyramids on a box leave inverted tetrahedra."""

    def written(apex):
        corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1), apex]
        nodes = [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(corners, start=1)]
        faces = ["1 2 3 4", "8 7 6 5", "1 5 6 2", "2 6 7 3", "3 7 8 4", "4 8 5 1"]
        cells = [f"{i} 7 2 1 1 {face} 9" for i, face in enumerate(faces, start=1)]
        header = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "9"]
        (tmp_path / "p.msh").write_text(
            "\n".join([*header, *nodes, "$EndNodes", "$Elements", "6", *cells, "$EndElements\n"])
        )
        return tmp_path / "p.msh"

    with told("pyramid"):
        assert first_eigenvalue(written((0.5, 0.5, 0.5)), refine=2) == pytest.approx(3 * np.pi**2, rel=0.015)
    with pytest.raises(ls.MeshError, match="inverted"):
        ls.read_mesh(written((0.5, 0.5, 1.3)))


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_a_tilted_disk_in_any_units_keeps_three_coordinates(tmp_path, scale):
    path = saved(tmp_path, ONE_DISK + "Rotate {{1, 0, 0}, {0, 0, 0}, 1} {Surface{1};}", ScalingFactor=scale)
    assert ls.read_mesh(path).geometry.dim == 3
    assert first_eigenvalue(path) * scale**2 == pytest.approx(DISK, rel=0.015)


@pytest.mark.parametrize(
    "script, dim, message",
    [
        (ONE_DISK, 0, "no cells"),
        (ONE_DISK, 1, "closed curve.*gmsh -2"),
        (ONE_DISK + "Physical Curve(1) = {1};", 2, "Physical Surface"),
        (JOINED, 1, "boundary and interfaces"),
        (OCC + "Sphere(1) = {0, 0, 0, 1};", 2, "closed surface"),
        (HALVES, 2, "duplicate nodes.*BooleanFragments"),
        (OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0.13, 0, 1, 0.6};", 2, "touch"),
        (OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0.1, 0.2, 0.5, 0.5, 0.5};", 3, "touch"),
        (ONE_DISK + "Disk(2) = {0.2, 0, 0, 0.3};", 2, "overlap"),
    ],
)
def test_broken_meshes_are_refused_with_their_cause(tmp_path, script, dim, message):
    with pytest.raises(ls.MeshError, match=message):
        ls.read_mesh(saved(tmp_path, script, dim))


def test_a_slit_can_be_allowed(tmp_path):
    assert first_eigenvalue(saved(tmp_path, HALVES), allow_slits=True) == pytest.approx(2 * np.pi**2, rel=3e-3)
    assert first_eigenvalue(saved(tmp_path, JOINED)) == pytest.approx(1.25 * np.pi**2, rel=3e-3)


def test_a_part_left_out_of_the_groups_is_mentioned(tmp_path):
    for path in (saved(tmp_path, JOINED + "Physical Surface(1) = {1};"), tmp_path / "source.geo"):
        with told("physical group"):
            assert first_eigenvalue(path) == pytest.approx(2 * np.pi**2, rel=3e-3)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("share", [0.0, 0.3, 0.99])
def test_truncated_files(tmp_path, share, binary):
    path = saved(tmp_path, ONE_DISK, Binary=binary)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ls.MeshError, match="truncated" if share else "empty"):
        ls.read_mesh(path)


def test_opening_a_msh_runs_no_script(tmp_path):
    path, trap = saved(tmp_path, ONE_DISK), f'Printf("run") > "{tmp_path}/was-run";\n'
    (tmp_path / "domain.msh.opt").write_text(trap)
    ls.read_mesh(path)
    path.write_text(trap)
    with pytest.raises(ls.MeshError, match="not a gmsh mesh"):
        ls.read_mesh(path)
    assert not (tmp_path / "was-run").exists()


def test_the_last_statement_of_a_script_counts_without_a_line_end(tmp_path):
    (tmp_path / "halves.geo").write_text(HALVES)
    (tmp_path / "a.geo").write_text('Include "halves.geo";\nCoherence;')
    assert first_eigenvalue(tmp_path / "a.geo") == pytest.approx(1.25 * np.pi**2, rel=3e-3)


def test_a_script_with_a_syntax_error_does_not_spoil_the_next(tmp_path):
    (tmp_path / "a.geo").write_text("Point(1) = {0, 0;\n")
    with pytest.raises(ls.MeshError, match="line 1"):
        ls.read_mesh(tmp_path / "a.geo")
    (tmp_path / "a.geo").write_text(ONE_DISK)
    assert first_eigenvalue(tmp_path / "a.geo") == pytest.approx(DISK, rel=0.015)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(tmp_path, cell):
    with io.XDMFFile(MPI.COMM_WORLD, tmp_path / "cube.xdmf", "w") as file:
        file.write_mesh(dolfinx_mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4, dolfinx_mesh.CellType[cell]))
    assert first_eigenvalue(tmp_path / "cube.xdmf") == pytest.approx(3 * np.pi**2, rel=0.015)


def test_xdmf_as_meshio_writes_it_compressed_and_mixed(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.create_dataset(
            "x", data=[[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [2, 1, 0.0]], compression="gzip"
        )
        file.create_dataset("cells", data=[2, 2, 0, 1, 5, 0, 1, 2, 3, 4, 1, 4, 5, 4, 1, 5, 2], compression="gzip")
    (tmp_path / "m.xdmf").write_text(
        '<Xdmf><Domain><Grid><Geometry GeometryType="XYZ"><DataItem Format="HDF">m.h5:/x</DataItem></Geometry>'
        '<Topology TopologyType="Mixed"><DataItem Format="HDF">m.h5:/cells</DataItem></Topology></Grid></Domain></Xdmf>'
    )
    with warnings.catch_warnings(action="ignore"):
        assert first_eigenvalue(tmp_path / "m.xdmf", refine=3) == pytest.approx(1.25 * np.pi**2, rel=1e-3)
    (tmp_path / "m.h5").unlink()
    with pytest.raises(ls.MeshError, match=r"m\.h5 is missing"):
        ls.read_mesh(tmp_path / "m.xdmf")


@parallel
def test_a_curve_is_read_and_a_broken_mesh_refused_on_two_ranks(tmp_path):
    path = saved(tmp_path, "Point(1) = {0, 0, 0, 0.02}; Point(2) = {1, 1, 1, 0.02}; Line(1) = {1, 2};", 1)
    result = json.loads(cli("spectrum", path, "--count", 2, "--json", ranks=2).stdout)
    assert (result["dimension"], result["eigenvalues"]) == (1, pytest.approx(np.pi**2 / 3 * np.array([1, 4]), rel=1e-3))
    refused = cli("spectrum", saved(tmp_path, HALVES), ranks=2)
    assert (refused.returncode, refused.stderr.count("duplicate nodes")) == (2, 1)


def test_the_scaling_factor_of_a_script_applies_once(tmp_path):
    path = saved(tmp_path, ONE_DISK + "Mesh.ScalingFactor = 0.001;")
    for source in (path, tmp_path / "source.geo"):
        assert first_eigenvalue(source) == pytest.approx(1e6 * DISK, rel=0.015)


def test_an_affine_map_into_the_negative_quadrant_leaves_the_domain_straight(tmp_path):
    domain = '[domain]\nrectangle = [[0, 0], [1, 1]]\ncells = 3\nmap = ["-x", "-0.7*y"]\n'
    assert background_of(problem_file(tmp_path, f"{domain}[equation]\nf = 0\n").V.mesh).true_shape is None
