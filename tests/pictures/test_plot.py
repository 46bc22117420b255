"""The pictures, by what is in their Figures."""

import dataclasses
import re
import sys

from mpi4py import MPI

import matplotlib
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from support import CASES, cli, line, parallel, rectangle, run, script, slow

import lyapschmidt as ls


@pytest.fixture(scope="module")
def five():
    """On a line, with k = 2. One is tiny."""
    return ls.solve(ls.FlatMap(line(40)[0], lambda x, u: 6 * ufl.atan(u)), 1e-3)


@pytest.fixture(scope="module")
def pitchforks():
    V = line(30)[0]
    r = fem.Constant(V.mesh, 1.0)
    return ls.diagram(ls.FlatMap(V, lambda x, u: r * ufl.atan(u)), 0, r, (0.5, 6), samples=2, name="r")


def titles(figure):
    return [axes.get_title() for axes in figure.axes if axes.get_title()]


def test_a_line_holds_the_solution_and_a_small_one_says_that_it_has_its_own_scale(five):
    figure = ls.plot.solutions(five)
    assert ["own scale" in title for title in titles(figure)] == [True, False, False, False, False]
    for axes, s in zip(figure.axes, five):
        order = np.argsort(x := five.V.tabulate_dof_coordinates()[:, 0])
        assert axes.lines[0].get_xydata() == pytest.approx(np.column_stack([x, s.u.x.array])[order])
    assert np.ptp(figure.axes[0].get_ylim()) < 2 * (five[0].max - five[0].min)
    assert len({axes.get_ylim() for axes in figure.axes[1:]}) == 1


def test_one_pair_of_axes_takes_them_all_in_one_dimension(five):
    own = Figure().subplots()
    assert ls.plot.solutions(five, own) is own.figure
    assert len(own.lines) == len(ls.plot.solutions(five, overlay=True).axes[0].lines) == 5


def test_many_solutions_are_shown_by_class():
    solutions = ls.solve(ls.FlatMap(line(60)[0], lambda x, u: 20 * ufl.atan(u)), certify=False)
    shown = titles(ls.plot.solutions(solutions))
    assert [re.search(r"class of (\d)", title)[1] for title in shown] == ["1", "2", "2", "2", "2"]
    assert f"energy {solutions[-1].energy:.4g}" in shown[-1]
    assert len(titles(ls.plot.solutions(solutions, by_class=False))) == 9


def test_the_plane_has_its_coordinates_and_a_scale_that_suits_an_offset():
    V = rectangle((4, 8))[0]
    V.mesh.geometry.x[:, 0] += 7
    panel, bar = ls.plot.solutions(ls.solve(ls.FlatMap(V, lambda x, u: 0, boundary=300.0), 50)).axes
    assert (panel.get_xlim(), panel.get_ylim(), panel.get_xlabel()) == ((7, 8), (0, 2), "$x$")
    assert bar.get_ylim() == pytest.approx((300, 305.7), abs=0.3)


def test_colours_can_be_chosen_before_or_after(pitchforks):
    solutions = ls.solve(ls.FlatMap(rectangle((4, 8))[0], lambda x, u: 0), 1)
    field = ls.plot.solutions(solutions, cmap="Greys").axes[0].collections[0]
    assert (field.cmap.name, field.norm.vmin) == ("Greys", 0)
    field.set_cmap("magma")
    assert field.colorbar.cmap.name == "magma"
    with matplotlib.rc_context({"axes.prop_cycle": matplotlib.cycler(color=["k"]), "lines.linewidth": 3}):
        axes = ls.plot.diagram(pitchforks, y="max").axes[0]
        stable = next(line for line in axes.lines if line.get_gid() == "stable")
        assert (matplotlib.colors.to_hex(stable.get_color()), stable.get_linewidth()) == ("#000000", 3)
    assert sorted(axes.get_legend_handles_labels()[1]) == ["Morse index 1", "Morse index 2", "branch point", "stable"]


def test_a_solid_is_shown_by_level_surfaces():
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6), ("Lagrange", 1))
    solutions = ls.solve(ls.FlatMap(V, lambda x, u: 0, boundary=ufl.SpatialCoordinate(V.mesh)[2] ** 1), 30)
    axes = ls.plot.solutions(solutions).axes[0]
    assert (axes.name, axes.get_zlabel()) == ("3d", "$z$")
    axes.figure.draw_without_rendering()
    assert sum(len(c.get_paths()) for c in axes.collections if isinstance(c, Poly3DCollection)) > 100
    with pytest.raises(ls.InputError, match="3d"):
        ls.plot.solutions(solutions, Figure().subplots())


def test_each_picture_takes_axes_and_changes_no_setting(five, pitchforks):
    before = dict(matplotlib.rcParams)
    for draw, result in [
        *((draw, five) for draw in (ls.plot.fiber, ls.plot.slopes, ls.plot.boxes)),
        (ls.plot.diagram, pitchforks),
    ]:
        own = Figure().subfigures(1, 2)[1].subplots()
        assert draw(result, own).axes == [own]
        assert own.has_data()
        assert draw(result)._repr_png_().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams) == before


def test_mirror_branches_are_drawn_once_where_they_lie_on_each_other(pitchforks):
    def crossings(axes, style):
        lines = [line.get_xdata() for line in axes.lines if line.get_linestyle() == style]
        return sum(int(np.sum((x[:-1] - 5.01) * (x[1:] - 5.01) < 0)) for x in lines)

    norms, signed = ls.plot.diagram(pitchforks).axes
    assert [crossings(norms, "-"), crossings(norms, "--")] == [1, 2]
    assert [crossings(signed, "-"), crossings(signed, "--")] == [2, 3]


@slow
def test_a_branch_is_not_drawn_through_a_special_point_that_it_only_passes():
    """The spruce budworm. Its refuge state is small beside the outbreak, and passes over a branch point of u = 0."""
    V, _ = line(30, length=1.0)
    size = fem.Constant(V.mesh, 8.0)
    F = ls.FlatMap(V, lambda x, u: size**2 * (u * (1 - u / 20) - u**2 / (0.6 * (1 + u**2))), u_range=(0, 20))
    diagram = ls.diagram(F, 0, size, (4, 9), samples=2)
    assert [point.kind for point in diagram.special_points] == ["fold", "branch", "fold"]
    lines = ls.plot.diagram(diagram, y="l2_norm").axes[0].lines
    assert min(line.get_ydata().min() for line in lines if line.get_gid() == "stable") > 0.1
    assert max(line.get_ydata().max() for line in lines if line.get_gid() == "Morse index 2") < 1e-3


@pytest.mark.parametrize(
    "name, label",
    [("lambda", r"$\lambda$"), ("μ1", r"$\mu_{\mathrm{1}}$"), ("r", "$r$"), ("speed", "speed"), ("$a_$", r"\$a_\$")],
)
def test_a_parameter_is_set_as_a_symbol_and_any_other_text_stays_text(pitchforks, name, label):
    assert ls.plot.diagram(dataclasses.replace(pitchforks, name=name), y="max").axes[0].get_xlabel() == label


def test_each_class_of_branches_has_its_label_and_small_pictures_of_the_positive_solution(pitchforks):
    panel, *small = sorted(ls.plot.diagram(pitchforks, y="max", insets=2).axes, key=lambda axes: axes.get_title())
    assert [text.get_text() for text in panel.texts if text.get_gid() == "label"] == ["1", "2-3", "4-5"]
    assert [axes.get_title().split("\n")[0][5:] for axes in small] == ["branch 2-3"] * 2 + ["branch 4-5"] * 2
    assert small[0].lines[0].get_ydata().min() >= 0
    assert not ls.plot.diagram(pitchforks, y="max", labels=False).axes[0].texts


def test_the_vertical_axis_can_be_chosen(pitchforks):
    def lowest(solution):
        return solution.u.x.array.min()

    named, own, energy, _ = ls.plot.diagram(pitchforks, y=["min", lowest, "energy", "height_2"]).axes
    assert named.dataLim.bounds == pytest.approx(own.dataLim.bounds)
    assert (own.get_ylabel(), energy.dataLim.y1) == ("lowest", pytest.approx(0, abs=1e-3))


def test_what_cannot_be_drawn_says_why(five, pitchforks, tmp_path):
    five.save(tmp_path, pictures=False)
    none, one = (ls.solve(ls.FlatMap(line(9)[0], f), 3) for f in (ls.arctan_family(0.3, 2), lambda x, u: 0))
    for call, cause in [
        (lambda: ls.plot.fiber(ls.load(tmp_path)), "solve again"),
        (lambda: ls.plot.solutions(none), "no solution"),
        (lambda: ls.plot.solutions(pitchforks), "result of solve"),
        (lambda: ls.plot.solutions(five, Figure().subplots(2)), "takes 5 axes"),
        (lambda: ls.plot.slopes(five, "left"), "Axes"),
        (lambda: ls.plot.fiber(one), "dimension 1 or 2"),
        (lambda: ls.plot.boxes(one), "no boxes"),
        (lambda: ls.plot.diagram(five), "result of diagram"),
        (lambda: ls.plot.diagram(pitchforks, y="norm"), "Choose among"),
        (lambda: ls.plot.diagram(pitchforks, y="height_9"), "eigenfunctions"),
        (lambda: five.save(tmp_path, format="jpg"), "png, pdf, svg"),
    ]:
        with pytest.raises(ls.InputError, match=cause):
            call()


@slow
def test_files_as_pdf_and_svg_have_vector_text_and_replace_the_earlier_ones(tmp_path, five):
    assert "solutions.svg" in five.save(tmp_path, format="svg")
    assert "<image" not in (tmp_path / "solutions.svg").read_text()
    assert cli("solve", CASES / "dolph-below.toml", "--out", tmp_path, "--format", "pdf").returncode == 0
    assert b"/FontFile2" in (tmp_path / "solutions.pdf").read_bytes()
    assert not list(tmp_path.glob("*.svg"))


def test_results_show_as_tables(five, pitchforks):
    assert five._repr_html_().count("<tr>") == 1 + 5
    assert "5 solutions: certified" in five._repr_html_()
    assert five[0]._repr_html_().count("<tr>") == 1 + 1
    assert pitchforks._repr_html_().count("<td>branch</td>") == 2


def test_importing_the_package_does_not_import_matplotlib():
    source = (
        "import sys, lyapschmidt as ls; print(callable(ls.plot.fiber), {'matplotlib', 'pyvista'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", source).stdout == "True set()\n"


@parallel
def test_rank_zero_alone_gets_the_figure_and_all_get_an_error():
    source = """
        solutions = ls.solve(ls.FlatMap(line(20)[0], ls.arctan_family(0.3, 2)), -3)
        figures = [draw(solutions) for draw in (ls.plot.solutions, ls.plot.fiber, ls.plot.slopes, ls.plot.boxes)]
        with pytest.raises(ls.InputError):
            ls.plot.slopes(solutions, "left")
        points = figures[0] and len(figures[0].axes[0].lines[0].get_xdata())
        answer(MPI.COMM_WORLD.gather([points, [figure is None for figure in figures]]))
    """
    assert script(source, ranks=2) == [[21, [False] * 4], [None, [True] * 4]]
