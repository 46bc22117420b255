"""`solve` on problems whose answers are theorems, and its promises to callers."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import function, further, line, parallel, rectangle, script, slow

import lyapschmidt as ls
from lyapschmidt.search.multistart import MultiStart


@pytest.mark.parametrize("slope, index", [(0, 0), (-40, 0), (2, 1), (10, 3)])
def test_a_linear_problem_has_its_one_solution_and_its_index(slope, index):
    V, x = line(40, 2)
    (s,) = solutions = ls.solve(ls.FlatMap(V, lambda x, u: slope * u), ufl.sin(x))
    assert (solutions.completeness, s.morse_index) == ("certified", index)
    assert s.min + s.max == pytest.approx(1 / (1 - slope), rel=1e-5)


@pytest.mark.parametrize("r, n", [(0.9, 0), (5, 2), (20, 4), *further((40, 6))])
def test_chafee_infante_has_2n_plus_1_solutions(r, n):
    solutions = ls.solve(ls.FlatMap(line(150)[0], lambda x, u: r * (u - u**3), u_range=(-1, 1)))
    assert sorted(s.morse_index for s in solutions) == sorted([*range(n), *range(n), n])
    assert (solutions[0].l2_norm, solutions[0].residual) == (0, 0)


def test_every_form_of_g_gives_the_same():
    V, x = line(40)
    F = ls.FlatMap(V, ls.arctan_family(0.3, 2))
    reference = ls.solve(F, -3 - x)
    for g in (function(V, lambda x: -3 - x[0]), (-3 - x) * ufl.TestFunction(V) * ufl.dx, F(reference[0].u)):
        assert [s.l2_norm for s in ls.solve(F, g)] == pytest.approx([s.l2_norm for s in reference])
    assert len(reference) == 2


def test_zero_is_found_when_f_vanishes_there_only_up_to_rounding():
    solutions = ls.solve(ls.FlatMap(line()[0], lambda x, u: -2 * ufl.sin(u + np.pi)))
    assert [s.l2_norm > 0 for s in solutions] == [False, True, True]


def test_softplus_does_not_overflow_far_out():
    solutions = ls.solve(ls.FlatMap(line()[0], lambda x, u: 0.3 * u + 2 * ufl.ln(1 + ufl.exp(u))), -1e6)
    assert (len(solutions), solutions.completeness) == (2, "certified")


def test_a_solution_beyond_the_range_is_mentioned():
    solutions = ls.solve(ls.FlatMap(line(length=1.0)[0], lambda x, u: 2 * ufl.exp(u), u_range=(-1, 2.5)))
    assert (len(solutions), solutions.outside_range, solutions.completeness) == (1, 1, "certified")
    assert "wider range" in str(solutions)


def test_the_search_goes_on_while_the_degree_shows_that_a_solution_is_missing(monkeypatch):
    honest = MultiStart.run
    monkeypatch.setattr(MultiStart, "run", lambda self, effort: tuple(points[:1] for points in honest(self, effort)))
    solutions = ls.solve(ls.FlatMap(line()[0], ls.arctan_family(0.3, 2)), -3, certify=False)
    assert [s.morse_index for s in solutions] in ([0, 1], [1, 0])


@slow
@pytest.mark.parametrize("cells", [(150, 300), (1000, 44)])
def test_multigrid_takes_as_many_cycles_on_a_finer_or_stretched_mesh(cells):
    def solve(cells):
        V, x, y = rectangle(cells)
        F = ls.FlatMap(V, ls.arctan_family(8.6, 23.4))
        options = {"pc_type": "gamg", "pc_gamg_threshold": 0.02} if cells[0] < 100 else None
        return ls.solve(F, -400 * x * (x - 1) * y * (y - 2), certify=False, petsc_options=options)

    coarse, fine = solve((40, 80)), solve(cells)
    assert [s.l2_norm for s in fine] == pytest.approx([s.l2_norm for s in coarse], rel=1e-2)
    assert len(fine) == 4
    assert max(s.residual for s in fine) <= 1e-9
    assert fine.work["cycles"] < 1.4 * coarse.work["cycles"]


def test_options_are_used_and_removed_and_arguments_are_left_alone():
    V, _ = line()
    F, start, before = (
        ls.FlatMap(V, ls.arctan_family(0.3, 2)),
        function(V, lambda x: np.sin(3 * x[0])),
        PETSc.Options().getAll(),
    )
    values, split = start.x.array.copy(), ls.IDecomposition(V, F.slopes)
    ls.HorizontalSolver(
        F, split, petsc_options={"ksp_type": "bcgs", "pc_type": "lu"}, petsc_options_prefix="mine_"
    ).solve(1, start)
    with pytest.raises(ls.ConvergenceError):
        ls.HorizontalSolver(F, split, petsc_options={"ksp_max_it": 0}).solve(1, start)
    with pytest.raises(ls.InputError, match="no_such"):
        ls.solve(F, 1, petsc_options={"pc_type": "no_such"})
    assert PETSc.Options().getAll() == before
    assert (start.x.array == values).all()


def test_moving_the_mesh_or_changing_the_diffusion_is_noticed():
    V, _ = line()
    D = fem.Constant(V.mesh, 1.0)
    F = ls.FlatMap(V, lambda x, u: 2 * ufl.sin(u), diffusion=D)
    assert len(ls.solve(F)) == 3
    D.value = 3.0
    assert len(ls.solve(F)) == 1
    V.mesh.geometry.x[:] *= 2
    assert len(ls.solve(F)) == 3


def test_bad_arguments_are_refused_with_the_reason():
    V, x = line()
    F = ls.FlatMap(V, lambda x, u: u / 2)
    for call, message in [
        (lambda: ls.solve(F, "sin(x)"), "number, a UFL expression"),
        (lambda: ls.solve(F, line()[1]), "another mesh"),
        (lambda: ls.solve(F, ufl.ln(x - 1)), "not finite at x ="),
        (lambda: ls.solve(F, radius=-1), "radius"),
        (lambda: ls.FlatMap(fem.functionspace(V.mesh, ("DG", 1)), lambda x, u: u), "continuous"),
        (lambda: ls.FlatMap(V, lambda x, u: u, diffusion=x - 1), "positive"),
        (lambda: ls.FlatMap(V, lambda x, u: u, u_range=(1, 2)), "boundary values"),
        (lambda: ls.FiberWalker(ls.HorizontalSolver(F, ls.IDecomposition(V, (0, 2)))).at([1, 2]), "dimension 1"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            call()


@parallel
def test_errors_reach_every_rank_and_any_communicator_can_be_used():
    caught, counts = script(
        """
        V, x = line()
        caught = 0
        for call in (
            lambda: ls.solve(ls.FlatMap(V, lambda x, u: u), ufl.sqrt(3.1 - x)),
            lambda: ls.FlatMap(V, lambda x, u: x[0] * u, slopes=(0, 3)),
            lambda: ls.read_mesh("missing.msh"),
        ):
            try:
                call()
            except ls.InputError:
                caught += 1
        alone = mesh.create_interval(MPI.COMM_SELF, 50, [0, np.pi * (1 + MPI.COMM_WORLD.rank)])
        found = ls.solve(ls.FlatMap(fem.functionspace(alone, ("Lagrange", 1)), lambda x, u: 0.5 * ufl.sin(u)))
        answer([MPI.COMM_WORLD.gather(caught), MPI.COMM_WORLD.gather(len(found))])
        """,
        ranks=2,
    )
    assert (caught, counts) == ([3, 3], [1, 3])


@parallel
def test_ranks_with_no_ghost_cells_or_no_unknowns():
    source = """
        counts = []
        for cells in (2, 3, 40):
            domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0, np.pi], ghost_mode=mesh.GhostMode.none)
            V = fem.functionspace(domain, ("Lagrange", 1))
            solutions = ls.solve(ls.FlatMap(V, lambda x, u: 3 * ufl.atan(u)), 0.1)
            counts.append([len(solutions), solutions.completeness])
        answer(counts)
    """
    assert script(source, ranks=2) == [[3, "certified"]] * 3


@parallel
def test_many_results_use_up_no_communicators():
    source = """
        V, x = line(8)
        F = ls.FlatMap(V, ls.arctan_family(0.3, 2))
        points = walker_of(F).trace([0.0] * 1100)
        answer(len(points))
    """
    assert script(source, ranks=2) == 1100  # MPICH has 2,048 communicators, and each new Function takes two


def test_a_mesh_that_ufl_has_differentiated_on_is_freed():
    V, x = line(10)
    ufl.algorithms.expand_derivatives(ufl.grad(x**2 * ufl.TestFunction(V)))
    held = weakref.ref(V.mesh)
    del V, x
    ls.solve(ls.FlatMap(line(10)[0], lambda x, u: -u), 1.0)
    gc.collect()
    assert held() is None


@parallel
def test_solves_leak_no_communicators():
    source = """
        import gc
        def free():
            gc.collect()
            held = []
            try:
                while len(held) < 5000:
                    held.append(MPI.COMM_SELF.Dup())
            except MPI.Exception:
                pass
            return len([comm.Free() for comm in held])
        counts = []
        for _ in range(6):
            F = ls.FlatMap(line(40)[0], ls.arctan_family(0.3, 2))
            ls.solve(F, -3)
            walker_of(F, -3).at(1.0)
            counts.append(free())
        for _ in range(2):
            line(40)
        answer([*counts, free()])
    """
    *_, before, _, after_solves, after_meshes = script(source, ranks=2)
    assert before - after_solves == after_solves - after_meshes  # DOLFINx 0.10 itself leaks one for each mesh


def test_a_double_eigenvalue_gives_all_the_symmetric_solutions():
    V = rectangle((10, 10), 2, (1, 1), cell_type=mesh.CellType.quadrilateral)[0]
    solutions = ls.solve(ls.FlatMap(V, lambda x, u: 60 * ufl.atan(u)), certify=False)
    # Zero, a pair on the first mode, and two orbits of four on the double eigenvalue.
    assert sorted(s.morse_index for s in solutions) == [0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3]
