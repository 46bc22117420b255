"""The same equation at the next higher degree, on the same cells, against which a solution's error is measured."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..discrete.components import count_of, degree_of
from ..discrete.expressions import entries_of
from ..discrete.facet_rule import WithFacets
from ..discrete.factors import Role
from ..discrete.fields import Field
from ..discrete.jit import compile_expression, compile_form
from ..discrete.options import OWN_PREFIX
from ..discrete.poisson import Poisson
from ..discrete.rough import Projected
from ..discrete.semilinear import SemilinearEquation
from ..discrete.space import Space
from ..discrete.weak_form import WeakForm
from ..fiber.walker import FiberWalker
from ..flat_map.functional import Source
from ..flat_map.lift import BoundaryValues
from ..flat_map.reaction import Reaction
from ..flat_map.state import State
from ..formulas.coupled import Coupled
from ..meshes.background import background_of, geometry_element
from ..meshes.cells import SIMPLICES, tabulate
from ..meshes.refinement import Refinement, curved
from ..support.arrays import NUMERICAL_ZERO, Array
from ..support.compat import cell_nodes
from ..support.errors import InputError, LyapschmidtWarning
from ..support.memory import check_fits, memory_of
from ..support.parallel import anywhere, lasting, offset
from .prolongation import Prolongation


def _more_curved(walker: FiberWalker) -> Refinement | None:
    """Return the same cells, fitted more closely to the true shape, or None if there is none to follow.

    Except in a solid, an odd order is no closer than the even one below it.
    """
    space, domain = walker.split.space, walker.split.space.V.mesh
    forms = [z for z in (space.operator.given_form, walker.source.given) if isinstance(z, ufl.Form)]
    needs_ghosts = (
        any(space.dim == 1 or form.integrals_by_type("interior_facet") for form in forms) and space.comm.size > 1
    )
    shape, order = background_of(domain).true_shape, geometry_element(domain).degree
    if shape is None or shape.order <= order or needs_ghosts:
        return None
    return curved(domain, min(order + 1 + (space.dim < 3 and order % 2 == 0), shape.order), balanced=False)


class NoRoom(InputError):
    """The memory cannot hold an enrichment."""


def check_memory(V: fem.FunctionSpace, degree: int, halvings: int = 0) -> None:
    """Raise an `InputError` unless the memory can hold a space of this degree on V's mesh, with its edges halved."""
    topology = V.mesh.topology
    cells = topology.index_map(topology.dim).size_global * 2 ** (topology.dim * halvings)
    simplex = topology.cell_name() in SIMPLICES.values()
    check_fits(cells * count_of(V) ** 2, topology.dim, simplex, degree, memory_of(lasting(V.mesh.comm)))


def check_room(V: fem.FunctionSpace) -> None:
    """Raise `NoRoom` unless the memory can hold the enrichment of a space."""
    try:
        check_memory(V, degree_of(V) + 1)
    except InputError:
        raise NoRoom("the memory would not hold a finer mesh with its error estimate") from None


class Enrichment:
    """A walker's equation with one more degree, truer cells, and the boundary values at the new nodes.

    Only what a residual needs is set up: no slopes are bounded, and no eigenpairs computed. Every call is collective.
    """

    def __init__(self, walker: FiberWalker) -> None:
        F, self.poor = walker.solver.F, walker.split.space
        state = F.state()
        self._prolongation = prolongation = Prolongation(F.V, _more_curved(walker), degree_of(F.V) + 1)
        everywhere = F.boundary_values.everywhere
        everywhere = everywhere and Field(prolongation.expression(everywhere.expression), prolongation.mesh, "boundary")
        boundary = BoundaryValues(prolongation.V, everywhere, prolongation.conditions(F))
        operator = replace(prolongation.operator(self.poor.operator), fixed=boundary.fixed)
        terms, space = prolongation.terms(F.terms), Space(prolongation.V, operator, poorer=self.poor)
        fluxes = terms.flux_parts()
        if isinstance(self.poor.rule, WithFacets):
            space = space.with_facets(WithFacets(space.quadrature, [part for part, _ in fluxes]), self.poor.rule.beta)
        self.space = space = space.scaled(self.poor.scaling) if F.names else space

        lift = space.dofs.blank()
        if state.lift.function is not None:
            prolongation.function(state.lift.function, lift)
        self._misfit = space.dofs.blank()
        """What the boundary values at the new nodes add to those of the poorer space."""
        self._misfit.x.array[space.dofs.boundary] = (boundary.function(space).x.array - lift.x.array)[
            space.dofs.boundary
        ]
        if anywhere(space.comm, not np.isfinite(self._misfit.x.array).all()):
            raise InputError("the boundary value is not finite on all of the boundary")
        lift.x.array[:] += self._misfit.x.array
        own = replace(state.lift, function=lift if anywhere(space.comm, lift.x.array.any()) else None)
        own = own.under_present_operator(space)

        given = entries_of(prolongation.expression(F.expressions()["f"]))
        if not fluxes:
            given = [Projected(z, space.projector, Role.SOURCE, terms.unknown).expression for z in given]
        reaction = Reaction(ufl.as_vector(given) if F.names else given[0], terms.unknown, [q for _, q in fluxes])
        if isinstance(f := state.f, Coupled):
            new = reaction.checked_system(space.rule)[0]
            f = replace(f, f=new.f, df=new.df, lift=own.of_each_unknown(space))
        else:
            new_f = reaction.shifted(space, reaction.symbols(space.rule), own.offset)
            f = replace(new_f, lift=own.at_points(space), u_range=f.u_range, inner_range=f.inner_range)
        form = mass = None
        if terms.residual or not space.components.alike:
            residual = terms.residual or prolongation.form(F.residual_as_given())
            form = WeakForm(residual, terms.unknown, space.dofs.blank(), terms.integrals)
        if terms.mass is not None:
            mass = space.assembler.matrix(compile_form(terms.mass))
        with warnings.catch_warnings(action="ignore", category=LyapschmidtWarning):  # they have been given once
            load = Source(prolongation.source(walker.source, self.poor), space).load_vector(space)
        cheap = Poisson(space.K, space.dofs, space.dim, False, {"pc_type": "jacobi"}, OWN_PREFIX)
        rich = State(space, f, state.slopes, own, state.u_range, form=form, symmetric=state.symmetric, mass=mass)
        self.equation = rich.equation(load, cheap)

    @functools.cached_property
    def parents(self) -> Array:
        """For each of this rank's own cells, its number in the poorer mesh."""
        if self._prolongation.refinement is None:
            return np.arange(self.poor.quadrature.cells)
        return self.space.V.mesh.topology.original_cell_index - offset(self.space.comm, self.poor.quadrature.cells)

    @functools.cached_property
    def tables(self) -> list[tuple[Array, Array]]:
        """For each unknown, the interpolation on one cell from the poorer element into the richer, and the one back."""
        pairs = zip(self.poor.components.elements, self.space.components.elements)
        return [
            (tabulate(poor, rich.points), poor.interpolation_matrix @ tabulate(rich, poor.points))
            for poor, rich in pairs
        ]

    @functools.cached_property
    def _interpolation(self) -> PETSc.Mat:
        """The matrix P that takes a vector of the poorer space to the same function in the richer."""
        poor, rich = self.poor, self.space
        parents = (
            np.arange(len(poor.components.cell_dofs[0])) if self._prolongation.refinement is None else self.parents
        )
        shape = rich.components.size, max(table.shape[1] for table, _ in self.tables)
        columns, entries = np.full(shape, -1, dtype=PETSc.IntType), np.zeros(shape)
        for dofmap, poor_dofs, (table, _) in zip(rich.components.cell_dofs, poor.components.cell_dofs, self.tables):
            places = np.full(rich.components.size, -1)
            places[dofmap.ravel()] = np.arange(dofmap.size)
            own = rich.dofs.owned[places[rich.dofs.owned] >= 0]
            cells, nodes = np.divmod(places[own], dofmap.shape[1])
            columns[own, : table.shape[1]] = poor.dofs.numbers[poor_dofs[parents[cells]]]
            entries[own, : table.shape[1]] = table[nodes]
        columns, entries = columns[rich.dofs.owned], entries[rich.dofs.owned]
        order = np.argsort(columns, axis=1)
        columns, entries = (np.take_along_axis(z, order, axis=1) for z in (columns, entries))
        keep = (columns >= 0) & (abs(entries) > NUMERICAL_ZERO)
        csr = np.append(0, np.cumsum(keep.sum(axis=1))).astype(PETSc.IntType), columns[keep], entries[keep]
        return PETSc.Mat().createAIJ((rich.dofs.layout, poor.dofs.layout), csr=csr, comm=rich.comm)

    def _times(self, rows: Array, transposed: bool) -> Array:
        P = self._interpolation
        given, result = P.createVecs()[:: -1 if transposed else 1]
        results = np.empty((len(rows), result.getLocalSize()))
        for row, target in zip(rows, results):
            given.array[:] = row
            (P.multTranspose if transposed else P.mult)(given, result)
            target[:] = result.array_r
        given.destroy()
        result.destroy()
        return results

    def prolonged(self, rows: Array) -> Array:
        """Return vectors of the poorer space as vectors of the richer."""
        return self._times(rows, False)

    def restricted(self, loads: Array) -> Array:
        """Return load vectors of the richer space as those of the poorer."""
        return self._times(loads, True)

    def diagonal(self, slope_values: Array) -> Array:
        """Return the diagonal of the Jacobian with these values of df/du, leaving out those that are positive."""
        quadrature, dofs = self.space.quadrature, self.space.dofs
        if not (self.space.is_simple and isinstance(self.equation, SemilinearEquation)):
            return self.equation.diagonal
        damping = (np.fmax(-slope_values, 0.0) * quadrature.weights).reshape(quadrature.cells, len(quadrature.points))
        padded = np.bincount(quadrature.slots.ravel(), (damping @ quadrature.basis**2).ravel(), dofs.padded_size)
        return self.equation.diagonal + dofs.folded(padded.astype(float)[None])[0]

    @functools.cached_property
    def _drift(self) -> tuple[fem.Function, list[fem.Expression]] | None:
        """A Function u, and each unknown's grad u times each point's move from the poorer cells to the truer ones."""
        refinement, V = self._prolongation.refinement, self.space.V
        if refinement is None:
            return None
        domain, gdim = refinement.coarse, V.mesh.geometry.dim
        before = fem.Function(W := fem.functionspace(V.mesh, ("Lagrange", geometry_element(V.mesh).degree, (gdim,))))
        nodes = refinement.values(
            geometry_element(domain), domain.geometry.x[cell_nodes(domain), :gdim], W.element.basix_element.points
        )
        before.x.array.reshape(-1, gdim)[W.dofmap.list] = nodes
        u = self.space.dofs.blank()
        moved = (ufl.dot(ufl.grad(z), ufl.SpatialCoordinate(V.mesh) - before) for z in entries_of(u))
        return u, [
            compile_expression(z, one.points, self.space.comm) for z, one in zip(moved, self.space.components.elements)
        ]

    def carried(self, v: Array) -> tuple[Array, fem.Function]:
        """Return a point of the poorer space as one row of the richer, and the misfit of its boundary values.

        Where the nodes move to truer cells, each takes the value that u has at its new place.
        """
        start, misfit, dofs = self.prolonged(v[None]), self._misfit.copy(), self.space.dofs
        if self._drift is not None:
            (u, expressions), cells = self._drift, np.arange(len(self.parents), dtype=np.int32)
            u.x.array[:] = self.equation.function(start[0]).x.array - misfit.x.array
            dofmap = self.space.V.dofmap
            places = np.concatenate([z.ravel() for z in self.space.components.cell_dofs])
            values = np.concatenate([z.eval(self.space.V.mesh, cells).ravel() for z in expressions])
            sums = la.vector(dofmap.index_map, 2 * dofmap.index_map_bs)
            sums.array[:] = np.column_stack([np.bincount(places, z, len(u.x.array)) for z in (values, None)]).ravel()
            sums.scatter_reverse(la.InsertMode.add)
            sums.scatter_forward()
            drift = sums.array[::2] / sums.array[1::2]
            start += (drift / dofs.units)[dofs.owned]
            misfit.x.array[dofs.boundary] -= drift[dofs.boundary]
        return start, misfit
