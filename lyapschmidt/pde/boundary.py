"""Bounds on the boundary conditions over whole facets: step 1 of `docs/explanation/pde.md`.

Away from the Dirichlet part the condition is w D du/dn + A u = H, where A and H include the weight.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..accuracy.prolongation import given_facets
from ..discrete.boundary import Dirichlet
from ..discrete.expressions import Expression
from ..discrete.forms import covers
from ..discrete.operator import Added
from ..flat_map.functional import Source
from ..flat_map.map import FlatMap
from ..formulas import intervals as iv
from ..formulas.intervals import Interval
from ..meshes.facets import ON_SIDE, boundary_facets, facets_of_cells
from ..support.arrays import Array
from ..support.parallel import anywhere, extent, from_all_ranks
from .scope import NotCovered, TooCoarse, fluxes
from .simplices import Enclosed, Radial, Simplices

#: Two boundary values at one node count as equal within this fraction of the largest.
_SAME_VALUE = 1e-12
_NOT_CONTINUOUS = (
    "The argument needs boundary values that are continuous, also where two parts or two periodic sides meet. Write a "
    "kink with min, max or abs, and not with a conditional."
)


class Boundary:
    """The conditions of a problem of degree 1, on this rank's boundary facets. Every call is collective."""

    def __init__(self, F: FlatMap, g: Source, radial: Radial) -> None:
        self._space = space = F.state().space
        self._radial, topology = radial, space.V.mesh.topology
        of_cells = facets_of_cells(topology)[: space.quadrature.cells]
        cells, sides = np.nonzero(np.isin(of_cells, boundary_facets(topology)))
        self._numbers = of_cells[cells, sides]
        self.facets = facets = Simplices(space.quadrature, radial, cells, sides)
        self.given = np.isin(self._numbers, given_facets(F))
        """Which facets have a Dirichlet condition."""
        self.is_mixed = anywhere(space.comm, self.given.any()) and anywhere(space.comm, not self.given.all())
        """Whether some facets have a Dirichlet condition, and others do not."""
        if anywhere(space.comm, (self.given & (facets.masses == 0)).any()):
            raise NotCovered("The argument needs an axis, where the weight vanishes, to have no condition.")
        lift = F.state().lift.function or space.dofs.blank()
        self.at_nodes = self.values_of(lift)
        """The values that the mesh gives u at the vertices of the facets, of which only the given ones count."""
        self.values, self.misfit = self._dirichlet_values(F)
        """The range of the Dirichlet values, and a bound on their distance from those of the mesh."""
        for axis in space.operator.periodic:
            self._check_seam(axis)
        form = space.operator.form
        robin = list(form.form.integrals()) if isinstance(form, Added) else []
        self.robin, self.robin_per_weight = self._enclosed(robin, "a Robin coefficient")
        """Enclosures of A and of A/r^n."""
        self.flux, self.flux_per_weight = self._enclosed(fluxes(g), "a flux")
        """Enclosures of H and of H/r^n."""
        if anywhere(space.comm, (self.robin_per_weight.at_vertices < 0).any()):
            raise NotCovered("The argument needs Robin coefficients that are not negative.")
        if anywhere(space.comm, (self.robin_per_weight.range.lo < 0).any()):
            raise TooCoarse("a Robin coefficient could not be shown not to be negative")
        self.has_robin, self.has_flux = (anywhere(space.comm, np.any(z.range)) for z in (self.robin, self.flux))
        self.loads = np.where(facets.touch_axis, 0.0, np.mean(self.flux.mean(), axis=0) * facets.sizes)
        """The flux through each facet, as the mesh takes it: spread evenly, and none where it touches the axis."""

    def values_of(self, u: fem.Function) -> Array:
        """Return the values of a Function at the vertices of the facets."""
        return self.facets.at_corners(self._space.quadrature.at_vertices(u)[:, self.facets.cells])

    def _on(self, mask: Array) -> Simplices:
        assert self.facets.sides is not None
        return Simplices(self._space.quadrature, self._radial, self.facets.cells[mask], self.facets.sides[mask])

    def _dirichlet_values(self, F: FlatMap) -> tuple[Interval, float]:
        comm, data, left = self._space.comm, F.boundary_values, self.given.copy()
        parts = [(self.given, data.everywhere)] if data.everywhere else []
        parts += [
            (np.isin(self._numbers, z.facets), z.value) for z in data.conditions or () if isinstance(z, Dirichlet)
        ]
        ends, misfits = [self.at_nodes[:, self.given].ravel()], [np.zeros(1)]
        for mask, formula in reversed(parts):  # a later condition prevails
            own, left = mask & left, left & ~mask
            values = self._on(own).enclosed(formula.expression, "the boundary values")
            size = extent(comm, np.append(abs(np.array(values.range)), abs(ends[0])))[1]
            jumps = abs(values.at_vertices - self.at_nodes[:, own]).max(axis=0) * values.smooth
            if anywhere(comm, (jumps > _SAME_VALUE * size).any() or values.may_jump.any()):
                raise NotCovered(_NOT_CONTINUOUS)
            if anywhere(comm, not values.smooth.all()):
                raise TooCoarse("the boundary values could not be shown to have a bounded slope")
            ends += list(values.range) * (self._space.dim > 1)
            misfits.append(values.from_linear)
        return Interval(*extent(comm, np.concatenate(ends))), float(extent(comm, np.concatenate(misfits))[1])

    def _check_seam(self, axis: int) -> None:
        """Raise `NotCovered` unless the boundary values agree where they meet across two periodic sides."""
        from scipy.spatial import KDTree  # slow to import

        comm, x, values = self._space.comm, self.facets.x[:, self.given], self.at_nodes[:, self.given]
        lo, hi = extent(comm, self._space.V.mesh.geometry.x[:, axis])
        rows = np.concatenate([x, values[..., None]], axis=2)
        low, high = (from_all_ranks(comm, rows[abs(x[..., axis] - end) <= ON_SIDE * (hi - lo)]) for end in (lo, hi))
        if len(low) and len(high):
            jumps = low[KDTree(low[:, :-1]).query(high[:, :-1])[1], -1] - high[:, -1]
            if abs(jumps).max() > _SAME_VALUE * abs(np.array(self.values)).max():
                raise NotCovered(_NOT_CONTINUOUS)

    def _enclosed(self, integrals: list[ufl.classes.Integral], name: str) -> list[Enclosed]:
        """Enclose what multiplies the arguments in some integrals over the boundary, and the same divided by r^n."""
        results, count = [], len(self.facets)
        for divisor in (1.0, self._radial.expression(self._space.V.mesh))[: 1 + bool(self._radial.power)]:
            sums, at_vertices = np.zeros((3, count)), np.zeros(self.at_nodes.shape)
            for integral in integrals:
                own = covers(integral, self._numbers) & ~self.given
                term = self._on(own).enclosed(_factor(integral) / divisor, name)
                sums[:, own] += [*term.range, term.from_linear]
                at_vertices[:, own] += term.at_vertices
            if anywhere(self._space.comm, not np.isfinite(sums).all()):
                raise TooCoarse(f"{name} could not be bounded on some facet")
            smooth = np.ones(count, dtype=bool)
            results.append(Enclosed(Interval(*sums[:2]), at_vertices, sums[2], smooth, ~smooth))
        return [results[0], results[-1]]

    def robin_form(self) -> Added | None:
        """Return the Robin term with a coefficient that is at least A, and r^n times a linear one on each facet."""
        if not self.has_robin:
            return None
        space, facets, domain = self._space, self.facets, self._space.V.mesh
        assert facets.sides is not None
        order = np.argsort(self._numbers)
        tags = mesh.meshtags(domain, space.dim - 1, self._numbers[order], facets.sides[order].astype(np.int32))
        ds = ufl.ds(domain, subdomain_data=tags, degree=3 + self._radial.power)
        product = self._radial.expression(domain) * ufl.TrialFunction(space.V) * ufl.TestFunction(space.V)
        W, terms = fem.functionspace(domain, ("DG", 1)), []
        upper = self.robin_per_weight.at_vertices + self.robin_per_weight.from_linear
        for side in range(space.dim + 1):  # a cell may have several facets on the boundary
            coefficient, own = fem.Function(W, name="robin"), facets.sides == side
            coefficient.x.array[W.dofmap.list[facets.cells[own], facets.corners[:, own]]] = upper[:, own]
            terms.append(coefficient * product * ds(side))
        return Added(sum(terms))

    def least_robin(self) -> Array:
        """Return for each facet a number a such that the integral of A z^2 is at least a times z's mean, squared."""
        facets, least = self.facets, np.maximum(self.robin.range.lo, 0.0)
        harmonic = np.fmax(least, self.robin.mean().lo - self.robin.range.radius**2 / least)
        return np.where(facets.touch_axis, self.robin_per_weight.range.lo * facets.masses, harmonic * facets.sizes)

    def load_vector(self) -> Array:
        """Return the load vector of `loads`."""
        space, facets = self._space, self.facets
        nodes = space.V.dofmap.list[facets.cells, facets.corners]
        at_nodes = np.broadcast_to(self.loads / len(nodes), nodes.shape)
        whole = np.bincount(nodes.ravel(), at_nodes.ravel(), len(space.dofs.numbers))
        return space.assembler.restricted(whole)[0]

    def inflow(self, side: int, level: float) -> float:
        """Bound side (H - A u)/r^n from above at u = level: the inward flux for side = 1, and the outward for -1."""
        push = iv.add(
            self.flux_per_weight.range, iv.multiply(self.robin_per_weight.range, iv.exactly(np.float64(-level)))
        )
        return float(extent(self._space.comm, np.append(push.hi if side > 0 else -push.lo, 0.0))[1])

    def levels(self) -> Interval:
        """Return an interval that holds the Dirichlet values, with H - A u <= 0 above it and >= 0 below it.

        An end may be infinite.
        """
        (least, greatest), (lo, hi) = self.robin_per_weight.range, self.flux_per_weight.range
        ends = np.concatenate(
            [lo / least, lo / greatest, hi / least, hi / greatest, np.array(self.values)[np.isfinite(self.values)]]
        )
        return Interval(*extent(self._space.comm, ends[~np.isnan(ends)]))


def _factor(integral: ufl.classes.Integral) -> Expression:
    arguments = ufl.algorithms.extract_arguments(integral.integrand())
    return ufl.replace(integral.integrand(), dict.fromkeys(arguments, 1.0))
