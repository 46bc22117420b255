"""Saving and loading, pictures, and what survives a failure."""

import json
import os
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from matplotlib.image import imread
from support import CASES, ROOT, cli, integral, line, parallel, rectangle, run, script, slow

import lyapschmidt as ls


def solved(g=-3.0):
    return ls.solve(ls.FlatMap(line(20)[0], ls.arctan_family(0.3, 2)), g)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def by_position(u):
    x = np.round(u.function_space.tabulate_dof_coordinates(), 9)
    return u.x.array[np.lexsort(x.T)]


@parallel
def test_saved_on_two_ranks_loads_exactly_on_one_and_back(tmp_path):
    source = """
        from dolfinx.mesh import CellType
        def values(u):
            owned = u.function_space.dofmap.index_map.size_local
            x = np.round(u.function_space.tabulate_dof_coordinates()[:owned], 9)
            x, values = (np.concatenate(MPI.COMM_WORLD.allgather(part)) for part in (x, u.x.array[:owned]))
            return values[np.lexsort(x.T)].tolist()
        saved = []
        for cell, degree in ((CellType.tetrahedron, 4), (CellType.hexahedron, 3)):
            V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, cell), ("Lagrange", degree))
            x = ufl.SpatialCoordinate(V.mesh)
            F = ls.FlatMap(V, ls.arctan_family(20, 42))
            solutions = ls.solve(F, -200 * (1 + x[0] + 2 * x[1] ** 2), certify=False)
            solutions.save(f"{sys.argv[1]}/{degree}", pictures=False)
            saved.append([values(s.u) for s in solutions])
            assert [values(s.u) for s in ls.load(f"{sys.argv[1]}/{degree}")] == saved[-1]
        answer(saved)
    """
    for degree, saved in zip((4, 3), script(source, tmp_path, ranks=2)):
        assert [by_position(s.u).tolist() for s in ls.load(tmp_path / str(degree))] == saved != []


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_the_stored_sample_of_each_version(version):
    """-u'' - 2 atan(u) = 0.1 on [0, pi], with 8 cells of degree 3."""
    solutions = ls.load(ROOT / "tests" / "stored" / f"solutions-{version}")
    assert (solutions.completeness, solutions.indices, solutions.problem["g"]) == ("certified", [1], "0.1")
    fresh = ls.solve(ls.FlatMap(solutions.V, lambda x, u: 2 * ufl.atan(u)), 0.1)
    assert [s.morse_index for s in solutions] == [1, 0, 0]
    for old, new in zip(solutions, fresh):
        assert old.heights == pytest.approx(new.heights)
        assert integral((old.u - new.u) ** 2 * ufl.dx) < 1e-18
        assert (old.energy, old.symmetry_class) == (
            (None, None) if version == 1 else (pytest.approx(new.energy), new.symmetry_class)
        )
        assert old.error == (pytest.approx(new.error, rel=0.05) if version > 4 else None)
    assert solutions.resolved is (True if version > 4 else None)
    assert "certified" in repr(solutions)
    assert (solutions.pde is None) == (version < 3)
    if version > 5:
        assert sorted(z.target for z in solutions.connections()) == [2, 3]
        assert all(len(z.states) == len(z.energies) > 2 for z in solutions.connections())
    assert [entry.morse_index for entry in solutions.refined or ()] == ([1, 0, 0] if version > 3 else [])
    for old, new in zip(solutions.pde.solutions if solutions.pde else (), fresh):
        assert integral(old.u**2 * ufl.dx) == pytest.approx(old.l2_norm**2)
        assert abs(old.l2_norm - new.l2_norm) < old.error


@pytest.mark.parametrize("g", [-3.0, 3.0])
def test_everything_in_the_summary_comes_back(tmp_path, g):
    solutions = solved(g)
    solutions.save(tmp_path, pictures=False)
    assert ls.load(tmp_path).summary() == solutions.summary()
    assert json.loads((tmp_path / "summary.json").read_text())["versions"]["lyapschmidt"] == ls.__version__


def test_paraview_gets_the_values_at_the_nodes(tmp_path):
    V, x, _ = rectangle((3, 4), 2)
    solutions = ls.solve(ls.FlatMap(V, lambda x, u: u), x)
    solutions.save(tmp_path, pictures=False)
    grid = pyvista.read(tmp_path / "solutions.vtu")
    assert grid["u1"][np.lexsort(np.round(grid.points, 9).T)] == pytest.approx(by_position(solutions[0].u))
    assert grid.area == pytest.approx(2)


def test_missing_damaged_and_newer_results_are_refused(tmp_path):
    with pytest.raises(ls.InputError, match="no saved solutions"):
        ls.load(tmp_path)
    solved().save(tmp_path, pictures=False)
    summary = (tmp_path / "summary.json").read_text()
    (tmp_path / "summary.json").write_text(summary.replace('"format_version": 7', '"format_version": 99'))
    with pytest.raises(ls.InputError, match="version 99"):
        ls.load(tmp_path)
    (tmp_path / "summary.json").write_text(summary)
    (tmp_path / "solutions.npz").write_bytes((tmp_path / "solutions.npz").read_bytes()[:500])
    with pytest.raises(ls.InputError, match="damaged"):
        ls.load(tmp_path)


@pytest.mark.parametrize("failing", range(4))
def test_a_write_that_fails_at_any_move_leaves_the_earlier_results(tmp_path, monkeypatch, failing):
    solved().save(tmp_path, pictures=False)
    before, replace, calls = contents(tmp_path), os.replace, iter(range(99))

    def flaky(*paths):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")
        replace(*paths)

    monkeypatch.setattr(os, "replace", flaky)
    with pytest.raises(ls.OutputError, match="No space"):
        solved(-5.0).save(tmp_path, pictures=False)
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)


@slow
@pytest.mark.parametrize("where", ["np.savez", "os.replace"])
def test_a_write_killed_half_way_loses_nothing(tmp_path, where):
    earlier = solved()
    earlier.save(tmp_path, pictures=False)
    before = contents(tmp_path)
    source = f"""
import os, sys, numpy as np
sys.path.append("storage")
from test_results import solved
honest = {where}
def fatal(path, *rest, **more):
    if str(path).endswith(".npz"):
        os.kill(os.getpid(), 9)
    honest(path, *rest, **more)
{where} = fatal
solved(-5.0).save(sys.argv[1], pictures=False)
"""
    assert run(sys.executable, "-c", source, tmp_path, cwd=ROOT / "tests").returncode == -9
    assert ls.load(tmp_path).summary() == earlier.summary()
    ls.storage.solutions.check_folder(tmp_path, earlier.V.mesh.comm)  # as the next write does first
    assert contents(tmp_path) == before


@slow
def test_the_users_own_files_are_never_replaced_and_stale_pictures_go(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "solutions.png" in solved().save(tmp_path)
    names = solved(3.0).save(tmp_path)
    assert set(contents(tmp_path)) == {*names, "notes.txt"}
    (tmp_path / "solutions.png").write_text("mine too")
    with pytest.raises(ls.OutputError, match="not one of"):
        solved().save(tmp_path)
    assert (tmp_path / "solutions.png").read_text() == "mine too"


@slow
def test_pictures_of_a_two_dimensional_fiber(tmp_path):
    done = cli("solve", ROOT / "demos" / "l-shape.toml", "--out", tmp_path, "--json", env={**os.environ, "DISPLAY": ""})
    assert (done.returncode, done.stderr) == (0, "")
    for name in ("solutions", "slopes", "fiber", "boxes"):
        pixels = imread(tmp_path / f"{name}.png")[..., :3]
        assert (np.ptp(pixels, axis=2) > 0.1).mean() > (0.1 if name == "solutions" else 0.005)
    assert "x*sin(u)/2" in json.loads((tmp_path / "summary.json").read_text())["problem"]["text"]


def test_a_picture_that_fails_does_not_cost_the_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("lyapschmidt.pictures.gallery.draw_gallery", lambda *_: 1 / 0)
    with pytest.warns(ls.LyapschmidtWarning, match="a picture was left out"):
        names = solved().save(tmp_path)
    assert ("slopes.png" in names, "solutions.png" in names) == (True, False)
    assert len(ls.load(tmp_path)) == 2


def test_the_numbers_are_saved_without_pyvista(tmp_path, monkeypatch):
    solved(-4.0).save(tmp_path, pictures=False)
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.warns(ls.LyapschmidtWarning, match="solutions.vtu was left out.*pyvista"):
        names = (solutions := solved()).save(tmp_path, pictures=False)
    assert sorted(names) == sorted(contents(tmp_path)) == ["solutions.npz", "summary.json"]
    assert ls.load(tmp_path).summary() == solutions.summary()


@parallel
def test_the_numbers_are_saved_if_one_rank_lacks_matplotlib(tmp_path):
    source = """
        if MPI.COMM_WORLD.rank == 1:
            sys.modules["matplotlib"] = None
        answer(ls.solve(ls.FlatMap(line(20)[0], ls.arctan_family(0.3, 2)), -3).save(sys.argv[1]))
    """
    assert sorted(script(source, tmp_path, ranks=2, timeout=60)) == ["solutions.npz", "solutions.vtu", "summary.json"]
    assert len(ls.load(tmp_path)) == 2


def test_a_folder_that_cannot_be_written_is_noticed_first(tmp_path):
    (tmp_path / "file").touch()
    done = cli("solve", CASES / "square.toml", "--out", tmp_path / "file" / "results")
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot write" in done.stderr


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_paraview_gets_cells_the_right_way_round(tmp_path, cell):
    kind = mesh.CellType[cell]
    create = mesh.create_unit_square if mesh.cell_dim(kind) == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[2] * mesh.cell_dim(kind), kind)
    domain.geometry.x[:, 0] *= -1
    ls.solve(ls.FlatMap(fem.functionspace(domain, ("Lagrange", 2)), lambda x, u: u), 1).save(tmp_path, pictures=False)
    grid = pyvista.read(tmp_path / "solutions.vtu")
    corners = grid.points[grid.cells.reshape(grid.n_cells, -1)[:, 1:]]
    edges = corners[:, {"quadrilateral": [1, 3], "hexahedron": [1, 3, 4]}.get(cell, slice(1, None))] - corners[:, :1]
    assert (np.linalg.det(edges[:, :, : edges.shape[1]]) > 0).all()


@pytest.mark.parametrize("basis", ["tensor order", "bernstein"])
def test_any_basis_of_a_lagrange_space_is_saved_and_refined_whole(tmp_path, basis):
    if basis == "bernstein":
        domain = rectangle((3, 4))[0].mesh
        element = basix.ufl.element("P", "triangle", 2, basix.LagrangeVariant.bernstein)
    else:
        domain = rectangle((3, 4), cell_type=mesh.CellType.quadrilateral)[0].mesh
        arguments = basix.ElementFamily.P, basix.CellType.quadrilateral, 3, basix.LagrangeVariant.gll_warped
        element = basix.ufl.wrap_element(basix.create_tp_element(*arguments))
    result, plain = (
        ls.solve(ls.FlatMap(fem.functionspace(domain, kind), lambda x, u: u), ufl.SpatialCoordinate(domain)[0])
        for kind in (element, ("Lagrange", element.degree))
    )
    result.save(tmp_path, pictures=False)
    assert by_position(ls.load(tmp_path)[0].u) == pytest.approx(by_position(plain[0].u))
    assert result[0].max == pytest.approx(plain[0].max)
    assert result.check_refined()[0].error == pytest.approx(plain.check_refined()[0].error)


@pytest.mark.parametrize("damage", ["", "{", "[]", '{"format": "lyapschmidt-solutions"}', "\0" * 50, None])
def test_a_damaged_or_missing_index_does_not_block_its_folder(tmp_path, damage):
    V, _ = line(10)
    load = fem.Constant(V.mesh, -3.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: u / 2), load, load, (0, 1), samples=2)
    for result, index in ((solved(), tmp_path / "summary.json"), (diagram, tmp_path / "diagram.json")):
        result.save(tmp_path, pictures=False)
        index.unlink() if damage is None else index.write_text(damage)
        assert len(ls.load(tmp_path)) == 2
        result.save(tmp_path, pictures=False)
        assert json.loads(index.read_text())["format_version"] == (5 if result is diagram else 7)


@slow
def test_a_file_that_outgrows_its_limit_is_an_output_error(tmp_path):
    solved().save(tmp_path, pictures=False)
    before = contents(tmp_path)

    source = """
import resource, sys
from lyapschmidt.cli.main import main
main(sys.argv[1:3])  # so that nothing is left to compile
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, -1))
sys.exit(main(sys.argv[1:]))
"""
    done = run(sys.executable, "-c", source, "solve", CASES / "elastica.toml", "--out", tmp_path)
    assert (done.returncode, contents(tmp_path)) == (1, before)
    assert done.stdout.startswith("3 solutions") and "File too large" in done.stderr


@slow
def test_a_full_standard_output_does_not_cost_the_result(tmp_path):
    done = run(
        "sh",
        "-c",
        '"$@" >/dev/full',
        "sh",
        sys.executable,
        "-m",
        "lyapschmidt",
        "solve",
        CASES / "elastica.toml",
        "--out",
        tmp_path,
    )
    assert (done.returncode, len(ls.load(tmp_path))) == (1, 3)
    assert "standard output" in done.stderr


@slow
def test_names_from_another_code_page_or_with_markup_stay_text(tmp_path):
    folder = tmp_path / os.fsdecode(b"caf\xe9 $x$ [red]")
    folder.mkdir()
    (folder / "a.geo").write_text('SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 1};\n')
    (problem := folder / os.fsdecode(b"\xe9t\xe9.toml")).write_text(
        '[domain]\nmesh = "a.geo"\n[equation]\nf = "u"\ng = 1'
    )
    done = cli("solve", problem, "--out", folder / "out", errors="replace")
    assert (done.returncode, done.stderr) == (0, "")
    assert (folder / "out" / "solutions.png").exists()
    V, _ = line(10)
    load = fem.Constant(V.mesh, -3.0)
    diagram = ls.diagram(ls.FlatMap(V, lambda x, u: u / 2), load, load, (0, 1), samples=2, name=folder.name + r"$\x{$")
    assert "diagram.png" in diagram.save(folder)
