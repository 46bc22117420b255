"""Adaptive quadrature of a coefficient that varies within a cell, such as a small heater or a thin layer.

Samples alone can miss a narrow feature altogether. So a cell is bisected wherever interval arithmetic allows the
coefficient to vary much on it. No certificate rests on this, and the enclosures are not rounded outwards.
"""

import functools
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem, mesh

from ..formulas import intervals as iv
from ..formulas.from_ufl import Translation, translate
from ..formulas.program import evaluate
from ..formulas.spans import Ranges, enclose, may_jump
from ..formulas.symbolic import Expr
from ..meshes.background import geometry_element
from ..meshes.cells import children, corners, lagrange, tabulate
from ..meshes.facets import in_cells
from ..support.arrays import ROUNDING, TINY, Array, Values
from ..support.compat import cell_nodes
from ..support.parallel import extent, lasting, total
from .expressions import Expression, is_lagrange
from .fields import component, value_at
from .quadrature import measure_of, positive_rule

#: A Gauss rule is trusted on a patch if the coefficient varies there by less than this fraction of its size. Across a
#: jump it is trusted only up to the second.
_SMOOTH, _SMALL_JUMP = 0.25, 1e-4
#: Bisection ends when the patches that are not trusted could hold no more than this fraction of the integral.
_NEGLIGIBLE = 1e-7
#: Each round bisects the patches that could hold at least this fraction of what the worst one could.
_WORST = 1e-3
_MOST_ROUNDS = 32
#: The budget of patches is _PATCHES, plus _PER_SUSPECT for each cell that needs bisection. That addition is limited to
#: _PER_CELL for each cell that was examined.
_PATCHES, _PER_SUSPECT, _PER_CELL = 20_000, 64, 2
#: The rule on the patches has this much more degree than the mesh's own.
_EXTRA_DEGREE = 3
#: A coefficient is not resolved if the error in its integral is this fraction of it. The cells at fault are those with
#: at least the second fraction of the largest error.
_UNRESOLVED, _LARGE_SHARE = 0.03, 0.1
#: An integral diverges if, after all rounds, patches with no bound could still hold this fraction of it.
_DIVERGENT = 0.01
#: A patch is enclosed without this fraction of its width, so that a jump along its side does not count.
_MARGIN = 1e-9
#: Patches are evaluated this many at a time. The size of a coefficient is first judged from as many.
_CHUNK = 4000


@dataclass(frozen=True)
class Patches:
    """Parts of some cells or facets, which are their `owners`. Each is an affine image of a reference shape."""

    shape: str
    owners: Array
    cells: Array
    """The cell that holds each patch."""
    vertices: Array
    """The vertices in that cell's reference coordinates, with the shape (patches, vertices, dim)."""

    @classmethod
    def of_cells(cls, domain: mesh.Mesh, cells: Array) -> "Patches":
        """Return one patch for each of these cells."""
        whole = corners(domain.topology.cell_name())
        vertices = np.broadcast_to(whole, (len(cells), *whole.shape))
        return cls(domain.topology.cell_name(), np.arange(len(cells)), cells, vertices)

    @classmethod
    def of_facets(cls, domain: mesh.Mesh, facets: Array) -> "Patches":
        """Return one patch for each of these facets, of a mesh in two or three dimensions."""
        cells, vertices = in_cells(domain, facets)
        shape = basix.cell.subentity_types(domain.basix_cell())[-2][0].name
        return cls(shape, np.arange(len(facets)), cells, corners(domain.topology.cell_name())[vertices])

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: Array | slice) -> "Patches":
        return Patches(self.shape, self.owners[which], self.cells[which], self.vertices[which])

    def __add__(self, other: "Patches") -> "Patches":
        pairs = (self.owners, other.owners), (self.cells, other.cells), (self.vertices, other.vertices)
        return Patches(self.shape, *map(np.concatenate, pairs))

    def renumbered(self) -> "Patches":
        """Return the same patches, each as an owner of its own."""
        return replace(self, owners=np.arange(len(self)))

    def chunks(self) -> list["Patches"]:
        """Split the patches into one or more runs, to bound the memory that their points take."""
        return [self[first : first + _CHUNK] for first in range(0, max(len(self), 1), _CHUNK)]

    def points(self, reference: Array) -> Array:
        """Map points of the reference shape into each patch. The result has the shape (patches, points, dim)."""
        return tabulate(lagrange(self.shape, 1), reference) @ self.vertices

    def bisected(self) -> "Patches":
        """Halve every edge. The children of one patch follow each other."""
        patterns = children(self.shape)
        vertices = self.points(np.concatenate(patterns)).reshape(-1, *self.vertices.shape[1:])
        return Patches(self.shape, self.owners.repeat(len(patterns)), self.cells.repeat(len(patterns)), vertices)

    def rule(self, domain: mesh.Mesh, degree: int) -> tuple[Array, Array]:
        """Return the points of a quadrature rule on each patch, and its weights for the true area or volume."""
        reference, weights, _ = positive_rule(basix.CellType[self.shape], degree)
        points, element = self.points(reference), geometry_element(domain)
        tangents = lagrange(self.shape, 1).tabulate(1, reference[:1])[1:, 0, :, 0] @ self.vertices
        gradients = _tabulated(element, points, derivatives=1)[1:]
        nodes = domain.geometry.x[cell_nodes(domain)[self.cells], : domain.geometry.dim]
        edges = np.einsum("pti,ipqx->txpq", tangents, gradients @ nodes)
        return points, measure_of(list(edges)) * weights


def _tabulated(element: FiniteElement, points: Array, derivatives: int = 0) -> Array:
    """Tabulate an element at points of the shape (patches, points, dim). The result has its derivatives first."""
    table = element.tabulate(derivatives, np.ascontiguousarray(points.reshape(-1, points.shape[2])))
    return table.reshape(len(table), *points.shape[:2], element.dim)


@dataclass(frozen=True)
class _Polynomials:
    """A coordinate, or a component of a Lagrange Function: on cell i, the coefficients `values[dofs[i]]`."""

    element: FiniteElement
    dofs: Array
    values: Array

    @classmethod
    def of(cls, source: Expression, domain: mesh.Mesh) -> "_Polynomials | None":
        whole, index = component(source)
        if isinstance(whole, ufl.SpatialCoordinate):
            return cls(geometry_element(domain), cell_nodes(domain), domain.geometry.x[:, index[0]])
        if not isinstance(whole, fem.Function) or not is_lagrange(whole.ufl_element()):
            return None
        W = whole.function_space
        values = whole.x.array.reshape(-1, *whole.ufl_shape)[:, *index]
        return cls(W.element.basix_element, W.dofmap.list, values)

    def at(self, cells: Array, points: Array) -> Array:
        return (_tabulated(self.element, points)[0] @ self.values[self.dofs[cells], None])[..., 0]

    def widest(self) -> float:
        """Return the largest difference between two coefficients on one cell of this rank."""
        columns = [self.values[dofs] for dofs in self.dofs.T]
        return float((functools.reduce(np.maximum, columns) - functools.reduce(np.minimum, columns)).max(initial=0.0))


@dataclass(frozen=True)
class Subdivision:
    """Patches that fill some cells or facets, on each of which a Gauss rule integrates a coefficient well."""

    owners: Array
    """The positions of those cells or facets among the ones that were examined."""
    patches: Patches
    """The patches, whose own `owners` are positions in the array above."""
    size: float
    """The mean of the coefficient's absolute value, over all that was examined."""
    volume: float
    """The measure of all that was examined."""
    doubts: Array
    """For each owner, about the error that is left in its integral where the budget of patches did not suffice."""
    divergent: Array
    """For each owner, whether its integral seems to be infinite, as that of 1/x is at 0."""
    comm: MPI.Comm

    def completed(self, whole: Patches) -> "Subdivision":
        """Return the subdivision of all that was examined, with single patches where none are needed or of any use."""
        useful = self.patches[~self.divergent[self.patches.owners]]
        rest = whole[np.setdiff1d(whole.owners, self.owners[~self.divergent])]
        return replace(self, owners=whole.owners, patches=replace(useful, owners=self.owners[useful.owners]) + rest)

    def unresolved(self, fixed: Array, errors: Array | float = 0.0) -> Array:
        """Return the owners with the largest errors and doubts, if together those are too much. Collective.

        A divergent integral is no fault on an owner that is `fixed`, since test functions vanish on a part of it.
        """
        errors = (abs(errors) + self.doubts) * ~(self.divergent & fixed)
        too_much = np.sqrt(total(self.comm, np.array(errors @ errors))) > _UNRESOLVED * self.size * self.volume
        return self.owners[too_much & (errors >= _LARGE_SHARE * extent(self.comm, errors)[1])]


class Integrand:
    """A scalar expression that can be evaluated and enclosed anywhere in a cell, for the present values of its data."""

    def __init__(self, translation: Translation, domain: mesh.Mesh, fields: dict[Expr, _Polynomials]) -> None:
        self._expr, self._domain, self._fields = translation.expr, domain, fields
        self._constants = {symbol: z for symbol, z in translation.sources.items() if symbol not in fields}
        self._comm = lasting(domain.comm)

    @classmethod
    def of(cls, expression: Expression, domain: mesh.Mesh) -> "Integrand | None":
        """Return the integrand, or None if it holds more than x, Constants and Lagrange Functions."""
        translation, fields = translate(expression), {}
        for symbol, source in translation.sources.items():
            if not isinstance(component(source)[0], fem.Constant):
                if (field := _Polynomials.of(source, domain)) is None:
                    return None
                fields[symbol] = field
        return cls(translation, domain, fields)

    @functools.cached_property
    def _partials(self) -> dict[Expr, Expr]:
        """The derivatives by those symbols that are not constant on each cell."""
        varying = (symbol for symbol, field in self._fields.items() if field.element.degree and self._expr.has(symbol))
        return {symbol: self._expr.diff(symbol) for symbol in varying}

    @property
    def is_linear(self) -> bool:
        """Whether it is a polynomial of degree 0 or 1 on each cell, which no quadrature rule can misjudge."""
        linear = all(self._fields[symbol].element.degree == 1 for symbol in self._partials)
        jumps = may_jump(self._expr, self._everywhere()) if self._partials else False
        return linear and not any(z.has(*self._partials) for z in self._partials.values()) and not np.any(jumps)

    def _numbers(self) -> dict[Expr, Values]:
        return {symbol: value_at(source, np.empty((0, 3))) for symbol, source in self._constants.items()}

    def _ranges(self, varying: dict[Expr, iv.Interval]) -> Ranges:
        return {symbol: iv.exactly(value) for symbol, value in self._numbers().items()} | varying

    def _everywhere(self) -> Ranges:
        ends = {symbol: extent(self._comm, field.values[:, None]) for symbol, field in self._fields.items()}
        return self._ranges({symbol: iv.Interval(*pair) for symbol, pair in ends.items()})

    def at(self, cells: Array, points: Array) -> Array:
        """Evaluate at reference points of the shape (cells, points, dim). A singular point counts as 0."""
        values = self._numbers() | {symbol: field.at(cells, points) for symbol, field in self._fields.items()}
        result = np.broadcast_to(evaluate(self._expr, values.__getitem__), points.shape[:2])
        return np.where(np.isfinite(result), result, 0.0)

    def _variation(self, ranges: Ranges, widths: dict[Expr, Values]) -> tuple[Values, Values, Values]:
        """Bound its variation while its symbols vary by these widths. Also bound it away from 0, and find jumps."""
        values, jumps = enclose(self._expr, ranges), may_jump(self._expr, ranges)
        by_slopes = sum(iv.absolute(enclose(z, ranges)).hi * widths[symbol] for symbol, z in self._partials.items())
        variation = np.fmin(values.hi - values.lo, np.where(jumps, np.inf, by_slopes))
        return variation, np.nan_to_num(iv.absolute(values).lo), jumps

    def _examined(self, patches: Patches) -> Array:
        """Return five rows: the mean of |c| on each patch, the results of `_variation`, and where those are unknown."""
        inner = patches.points(positive_rule(basix.CellType[patches.shape], 2)[0])
        samples, inside, around = self.at(patches.cells, inner), {}, {}
        for symbol, field in self._fields.items():
            at_nodes = field.at(patches.cells, patches.points(lagrange(patches.shape, field.element.degree).points))
            lo, hi = at_nodes.min(axis=1), at_nodes.max(axis=1)
            margin = np.minimum(_MARGIN * (hi - lo) + ROUNDING * abs(hi), (hi - lo) / 4)
            inside[symbol], around[symbol] = (
                iv.Interval(lo + margin, hi - margin),
                iv.Interval(lo - margin, hi + margin),
            )
        widths = {symbol: z.hi - z.lo for symbol, z in inside.items()}
        variation, least, jumps = self._variation(self._ranges(inside), widths)
        enclosed = np.isfinite(variation + sum(enclose(self._expr, self._ranges(around))))  # a pole may lie on a side
        # With no enclosure the samples must do, unless a branch that they have missed may be taken.
        variation = np.where(enclosed, variation, np.where(jumps, np.inf, 2 * np.ptp(samples, axis=1)))
        return np.array(np.broadcast_arrays(abs(samples).mean(axis=1), variation, least * enclosed, jumps, ~enclosed))

    def _volumes_and_findings(self, patches: Patches) -> Array:
        chunks = patches.chunks()
        return np.hstack([np.vstack([z.rule(self._domain, 0)[1].sum(axis=1), self._examined(z)]) for z in chunks])

    def _is_smooth_everywhere(self, whole: Patches) -> bool:
        """Try to settle all cells at once, by one enclosure over the mesh's bounding box."""
        some = whole[:: 1 + len(whole) // _CHUNK]
        points, weights = some.rule(self._domain, 2)
        sums = total(self._comm, np.array([np.sum(abs(self.at(some.cells, points)) * weights), weights.sum()]))
        widths: dict[Expr, Values] = {z: self._comm.allreduce(self._fields[z].widest(), max) for z in self._partials}
        variation, _, jumps = self._variation(self._everywhere(), widths)
        return bool(np.all(variation <= _SMOOTH * sums[0] / (sums[1] + TINY)) and not np.any(jumps))

    def subdivided(self, whole: Patches) -> Subdivision | None:
        """Bisect those cells or facets that need it. The result is None if none does, on any rank. Collective."""
        with np.errstate(all="ignore"):
            if self.is_linear or self._is_smooth_everywhere(whole):
                return None
            findings = self._volumes_and_findings(whole)
            integral, volume = total(self._comm, np.array([findings[0] @ findings[1], findings[0].sum()]))
            owners = np.flatnonzero(_risks(findings, integral / volume))
            suspects, count = total(self._comm, np.array([len(owners), len(whole)]))
            if not suspects:
                return None
            rest = integral - self._comm.allreduce(findings[0, owners] @ findings[1, owners])
            budget = _PATCHES + min(_PER_SUSPECT * suspects, _PER_CELL * count)
            patches, findings = whole[owners].renumbered(), findings[:, owners]
            for rounds in range(_MOST_ROUNDS + 1):
                size = float(rest + self._comm.allreduce(findings[0] @ findings[1])) / volume
                risks = _risks(findings, size)
                split = risks > _WORST * extent(self._comm, risks)[1]
                halves = patches[split].bisected()
                risk, planned = total(self._comm, np.array([risks.sum(), np.sum(~split) + len(halves)]))
                if risk <= _NEGLIGIBLE * size * volume or planned > budget or rounds == _MOST_ROUNDS:
                    break
                patches = patches[~split] + halves
                findings = np.hstack([findings[:, ~split], self._volumes_and_findings(halves)])
        # The errors on different patches are independent, and add up in squares.
        doubts = np.sqrt(np.bincount(patches.owners, risks**2, len(owners)))
        unbounded, integrals = (
            np.bincount(patches.owners, z, len(owners)) for z in (risks * findings[-1], findings[0] * findings[1])
        )
        return Subdivision(owners, patches, size, volume, doubts, unbounded > _DIVERGENT * integrals, self._comm)

    def moments(
        self, subdivision: Subdivision, element: FiniteElement, degree: int, weight: "Integrand | None" = None
    ) -> tuple[Array, iv.Interval]:
        """Integrate against an element's basis functions, by a rule of more than this degree on each patch.

        Return the sums for each owner, and the range of the values that were met on it.
        """
        count = len(subdivision.owners)
        sums, least, greatest = np.zeros((count, element.dim)), np.full(count, np.inf), np.full(count, -np.inf)
        for some in subdivision.patches.chunks():
            points, weights = some.rule(self._domain, degree + _EXTRA_DEGREE)
            values = self.at(some.cells, points)
            weights = weights * values * (1.0 if weight is None else weight.at(some.cells, points))
            np.add.at(sums, some.owners, (weights[:, None] @ _tabulated(element, points)[0])[:, 0])
            np.minimum.at(least, some.owners, values.min(axis=1))
            np.maximum.at(greatest, some.owners, values.max(axis=1))
        return sums, iv.Interval(least, greatest)


def _risks(findings: Array, size: float) -> Array:
    """Return for each patch how much of the integral a Gauss rule might miss, or 0 where that rule is trusted."""
    volumes, means, variations, least, jumps, _ = findings
    variations = np.where(np.isinf(variations), np.maximum(means, size or 1.0), variations)
    trusted = variations <= np.where(jumps, _SMALL_JUMP, _SMOOTH) * np.maximum(size, least)
    return np.where(trusted, 0.0, variations * volumes)
