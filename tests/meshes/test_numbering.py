"""The meshes that the package lays out or numbers itself, against those of DOLFINx."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import integral, parallel, script

from lyapschmidt.meshes import transfer
from lyapschmidt.meshes.regular import regular_mesh
from lyapschmidt.support.compat import cell_nodes, takes_numbered_meshes


def mesh_figures(counts):
    """Sizes and integrals of our regular mesh, and of DOLFINx's."""
    dim = len(counts)
    lo, hi = np.array([-1.0, 0.5, 2.0][:dim]), np.array([2.0, 1.5, 2.5][:dim])
    create, figures = mesh.create_rectangle if dim == 2 else mesh.create_box, []
    for domain in regular_mesh(MPI.COMM_WORLD, lo, hi, counts), create(MPI.COMM_WORLD, [lo, hi], counts):
        V = fem.functionspace(domain, ("Lagrange", 2))
        u = fem.Function(V)
        u.interpolate(lambda x: np.sin(9 * x[0] + 7 * x[1] + 5 * x[2]))
        forms = ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx, u**2 * ufl.ds
        sizes = V.dofmap.index_map.size_global, domain.topology.index_map(dim).size_global
        figures.append([*sizes, *map(integral, forms)])
    return figures


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=parallel)])
def test_a_regular_mesh_is_dolfinxs(ranks):
    shapes = [[5, 9], [3, 2], [2, 3, 9]]
    text = f"from test_numbering import mesh_figures; answer([mesh_figures(counts) for counts in {shapes}])"
    for ours, theirs in map(mesh_figures, shapes) if ranks == 1 else script(text, ranks=ranks):
        assert ours == pytest.approx(theirs, rel=1e-12)


@pytest.mark.skipif(not takes_numbered_meshes(), reason="DOLFINx numbers every mesh in this version")
@pytest.mark.parametrize("dim, shape", [(1, "interval"), (2, "triangle"), (2, "quadrilateral"), (3, "tetrahedron")])
def test_a_mesh_that_is_numbered_here_keeps_its_cells_and_their_first_numbers(dim, shape, monkeypatch):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    given = transfer.gather_cells(create(MPI.COMM_SELF, *[5] * dim, *[mesh.CellType[shape]] * (dim > 1)))
    with_a_spare_node = replace(given, x=np.vstack([np.full(dim, 9.0), given.x]), nodes=given.nodes + 1)
    monkeypatch.setattr(transfer, "WORTH_NUMBERING", 0)
    domain = transfer.distribute(MPI.COMM_SELF, with_a_spare_node)
    nodes, original = cell_nodes(domain), domain.topology.original_cell_index
    assert sorted(original) == list(range(len(given.nodes)))
    assert (domain.geometry.input_global_indices[nodes] == with_a_spare_node.nodes[original]).all()
    assert (domain.geometry.x[nodes, :dim] == given.x[given.nodes[original]]).all()
    assert [integral(1 * measure(domain)) for measure in (ufl.dx, ufl.ds)] == pytest.approx([1, 2 * dim])
