"""The Crouzeix-Raviart problem whose energy lies below the PDE's, compared with the model, whose energy lies above.

On pairs (w, y) of both elements take K = a_CR(w, w) - a_h(y, y) and M = |w + y|^2. Then K^-1 M has the eigenvalues of
T_CR - T_h. This is step 2 of `docs/explanation/pde.md`, in two and three dimensions.
"""

import contextlib
import functools
from typing import Self

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..accuracy.prolongation import given_facets
from ..certificate.margins import ACCUMULATED_ROUNDING, INERTIA_SAFETY, SAFETY
from ..discrete.assembly import Assembler, symmetrised
from ..discrete.components import Components
from ..discrete.dofs import FreeDofs
from ..discrete.expressions import Expression
from ..discrete.factorisation import Factors, UnstableCount, can_factorise, solve_by, why_no_factorisation
from ..discrete.jit import compile_form
from ..discrete.periodic import Images
from ..discrete.shift import factors_at
from ..meshes.facets import dofs_on
from ..support.arrays import Array
from ..support.errors import ConvergenceError
from .coefficients import on_cells
from .model import Model
from .scope import NotCovered

#: The number of steps of the power method, which estimates the norm of T_CR - T_h from below.
_STEPS = 12
#: The inertia is counted at each of these multiples of the estimate in turn, until one confirms the bound.
_MARGINS = 1.15, 1.5, 3.0


class Pairs:
    """The matrices on pairs, with the factors of K. A `with` block frees them. Every call is collective."""

    def __init__(self, model: Model) -> None:
        self._model, self._space = model, model.space
        space, cell = model.space, model.space.V.mesh.basix_cell()
        pair = basix.ufl.mixed_element([basix.ufl.element("CR", cell, 1), basix.ufl.element("P", cell, 1)])
        self._W = W = fem.functionspace(space.V.mesh, pair)
        self._components = components = Components(W)
        images = Images(components, space.operator.periodic) if space.operator.periodic else None
        self._dofs = dofs = FreeDofs(components, dofs_on(W, given_facets(model.given)), images)
        if not can_factorise(dofs, space.dim):
            why = why_no_factorisation(space.comm)
            raise NotCovered(f"The argument needs a matrix of {dofs.size} unknowns factorised, and {why}.")
        self._assembler = Assembler(W, dofs)
        facets = model.boundary.facets
        self._at_facets = components.cell_dofs[0][facets.cells, facets.sides]
        self._lower = on_cells(space, model.coefficients.lower, "diffusion")
        self._shift = fem.Constant(space.V.mesh, float(space.shift))
        self._robin = model.boundary.least_robin()
        (w, y), (w_test, y_test) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        forms = self._lower_form(w, w_test) - self._upper_form(y, y_test), self._mass(w + y, w_test + y_test)
        self._K, self._M = (symmetrised(self._assembler.matrix(compile_form(form))) for form in forms)
        diagonal = self._K.getDiagonal()
        diagonal.array[:] += self._on_facets(self._robin)
        self._K.setDiagonal(diagonal)
        self._factors = Factors(self._K.copy(), space.dim)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._factors.free()
        self._K.destroy()
        self._M.destroy()

    def _mass(self, u: Expression, v: Expression) -> ufl.Form:
        return self._space.operator.weighted(u * v) * self._space.quadrature.measure()

    def _lower_form(self, u: Expression, v: Expression, offset: Expression = 0.0) -> ufl.Form:
        """Return a_CR without its Robin term, which is diagonal. The shift acts on u less the offset."""
        diffusion = ufl.inner(self._lower * ufl.grad(u), ufl.grad(v)) * self._space.quadrature.measure()
        return diffusion + self._mass(self._shift * (u - offset), v)

    def _upper_form(self, u: Expression, v: Expression, offset: Expression = 0.0) -> ufl.Form:
        form = self._space.stiffness_form
        return ufl.replace(form, dict(zip(form.arguments(), (v, u)))) + self._mass(self._shift * (u - offset), v)

    def _on_facets(self, values: Array) -> Array:
        """Return the vector that has a value at the Crouzeix-Raviart dof of each boundary facet, if that is free."""
        return self._assembler.restricted(np.bincount(self._at_facets, values, len(self._dofs.numbers)))[0]

    def _integral(self, form: ufl.Form) -> float:
        return float(self._space.comm.allreduce(fem.assemble_scalar(compile_form(form))))

    @functools.cached_property
    def _power_method(self) -> tuple[float, Array]:
        dofs = self._dofs
        rows = np.random.default_rng(0).uniform(size=(1, dofs.local_size))
        for _ in range(_STEPS):
            rows = solve_by(self._factors.pc, dofs, dofs.apply(self._M.mult, rows))
            size = float(np.sqrt(abs(dofs.dots(rows, dofs.apply(self._M.mult, rows))[0])))
            rows /= size
        return size, rows[0]

    @property
    def estimate(self) -> float:
        """An estimate of the norm of T_CR - T_h. No claim rests on it."""
        return self._power_method[0]

    def indicators(self) -> Array:
        """Return what each of this rank's cells adds to that estimate: the energy of the gap between the elements."""
        w, y = ufl.split(self._dofs.function(self._power_method[1]))
        test = ufl.TestFunction(fem.functionspace(self._space.V.mesh, ("DG", 0)))
        cells = self._model.coefficients.cells
        upper = on_cells(
            self._space, self._model.coefficients.upper * (cells.masses / cells.sizes)[:, None, None], "diffusion"
        )
        gap = ufl.inner(self._lower * ufl.grad(w + y), ufl.grad(w + y))
        gap += ufl.inner((upper - self._lower) * ufl.grad(y), ufl.grad(y))
        sums = fem.assemble_vector(compile_form(gap * test * self._space.quadrature.measure())).array
        return np.asarray(sums[test.ufl_function_space().dofmap.list[: len(cells), 0]])

    def excess(self) -> float:
        """Bound the norm of T_CR - T_h in L2.

        By Haynsworth's inertia formula it is below t exactly if K - M/t has no more negative eigenvalues than K.
        """
        for bound in (margin * self.estimate for margin in _MARGINS):
            if 0 < bound < np.inf:
                with (
                    factors_at(self._K, self._M, 1 / bound, self._space.dim) as factors,
                    contextlib.suppress(UnstableCount),
                ):
                    if factors.count() == self._space.dofs.size:
                        return INERTIA_SAFETY * bound
        raise ConvergenceError("the constant in the finite element error bound could not be confirmed")

    def energy_gap(self) -> tuple[float, float]:
        """Solve both linear problems with the boundary data alone. Bound by how much their least energies differ.

        Also return the L2 norm of the Crouzeix-Raviart solution less the offset.
        """
        boundary, dofs, comm = self._model.boundary, self._dofs, self._space.comm
        facets, offset = boundary.facets, fem.Constant(self._space.V.mesh, float(self._model.F.state().lift.offset))
        at_nodes = self._components.cell_dofs[1][facets.cells, facets.corners]
        centroid = np.where(facets.touch_axis, facets.centroid, 1 / len(at_nodes))
        pair, lift = dofs.blank(), self._model.F.state().lift.function
        pair.x.array[self._at_facets] = (centroid * boundary.at_nodes).sum(axis=0)
        if lift is not None:
            pair.x.array[self._components.cell_dofs[1]] = lift.x.array[self._space.V.dofmap.list]
        pair.x.scatter_forward()
        (w, y), (w_test, y_test) = ufl.split(pair), ufl.TestFunctions(self._W)
        residual = self._assembler.vector(self._lower_form(w, w_test, offset) - self._upper_form(y, y_test, offset))[0]
        residual += self._on_facets(self._robin * pair.x.array[self._at_facets] - boundary.loads)
        loads = np.broadcast_to(boundary.loads / len(at_nodes), at_nodes.shape)
        residual += self._assembler.restricted(np.bincount(at_nodes.ravel(), loads.ravel(), len(dofs.numbers)))[0]
        pair.x.array[:] -= dofs.function(solve_by(self._factors.pc, dofs, residual[None])[0]).x.array

        means = pair.x.array[self._at_facets], pair.x.array[at_nodes].mean(axis=0)
        of_offset = [self._integral(self._mass(self._shift * (z - offset), offset)) for z in (w, y)]
        lower = (
            self._integral(self._lower_form(w, w, offset)) - of_offset[0] + comm.allreduce(self._robin @ means[0] ** 2)
        )
        upper = self._integral(self._upper_form(y, y, offset)) - of_offset[1]
        work = [comm.allreduce(boundary.loads @ z) for z in means]
        terms = upper + abs(of_offset[1]) + comm.allreduce(abs(boundary.loads) @ abs(means[1]))
        gap = (upper - lower) / 2 - work[1] + work[0] + 100 * ACCUMULATED_ROUNDING * terms
        return max(gap, 0.0), float(np.sqrt(self._integral(self._mass(w - offset, w - offset))))

    def dual_norm(self, loads: Array) -> float:
        """Bound the norm, dual to the energy, of the functional that multiplies the mean on each facet by a load."""
        vector = self._on_facets(loads)[None]
        return SAFETY * float(np.sqrt(abs(self._dofs.dots(vector, solve_by(self._factors.pc, self._dofs, vector))[0])))
