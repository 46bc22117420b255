"""Piecewise coefficients on the regions of a mesh and on the parts of its boundary.

Constant values go into a piecewise constant (DG0) Function, so that the UFL expression does not grow with the number of
parts, and hundreds of parts compile to the same code as two.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..formulas.parser import Value
from ..meshes.facets import cells_and_sides, facets_of_cells
from ..support.arrays import Array
from ..support.parallel import from_all_ranks


def _on_cells(space: fem.FunctionSpace, cells: Array | slice, values: Array | float, name: str) -> fem.Function:
    """A Function in the DG0 space with these values on these cells, and 0 elsewhere."""
    function = fem.Function(space, name=name)
    function.x.array[space.dofmap.list[cells, 0]] = values
    return function


def _selected(marker: fem.Function, choices: Sequence[Value], first: int = 0) -> Value:
    """The expression `choices[marker - first]`, for an integer-valued marker, as a balanced tree of conditionals."""
    if len(choices) == 1:
        return choices[0]
    half = len(choices) // 2
    lower, upper = _selected(marker, choices[:half], first), _selected(marker, choices[half:], first + half)
    return ufl.conditional(ufl.gt(marker, first + half - 0.5), upper, lower)


def by_cell(domain: mesh.Mesh, name: str, values: Sequence[Value], regions: Array) -> Value:
    """The expression that equals `values[regions[i]]` on this rank's cell i. Its constant values print as `name`."""
    space = fem.functionspace(domain, ("DG", 0))
    formulas = list(dict.fromkeys(value for value in values if not isinstance(value, float)))
    choices = list(formulas)
    if numbers := [value for value in values if isinstance(value, float)]:
        filled = np.array([value if isinstance(value, float) else numbers[0] for value in values])
        choices.append(_on_cells(space, slice(None), filled[regions], name))
    indices = {formula: index for index, formula in enumerate(formulas)}
    chosen = np.array([len(formulas) if isinstance(value, float) else indices[value] for value in values])
    return _selected(_on_cells(space, slice(None), chosen[regions], "region"), choices)


class BoundaryTerms:
    """Integrals over named parts of the boundary, with a different factor on each part. Collective.

    Constant factors are stored in DG0 Functions. A cell may have several boundary facets, so there is one Function for
    each local facet index, and a facet is tagged with that index. A part with a formula among its factors gets a
    further tag instead, which is common to all the parts with the same factors.

    Args:
        domain: The mesh.
        parts: This rank's facets in each part, by name.
        factors: Every mapping from parts to factors that will be passed to `integrals`, since all use the same tags.
        degree: The degree of the quadrature rule.
    """

    def __init__(
        self, domain: mesh.Mesh, parts: Mapping[Any, Array], factors: Sequence[Mapping[Any, Value]], degree: int
    ) -> None:
        self._space = fem.functionspace(domain, ("DG", 0))
        self._cells_and_sides = {name: cells_and_sides(domain, facets) for name, facets in parts.items()}
        side_count = facets_of_cells(domain.topology).shape[1]
        self._own_tags: dict[Any, int] = {}
        tags_by_factors: dict[tuple[Value | None, ...], int] = {}
        for name in parts:
            key = tuple(values.get(name) for values in factors)
            if not all(value is None or isinstance(value, float) for value in key):
                self._own_tags[name] = tags_by_factors.setdefault(key, side_count + len(tags_by_factors))
        used = {name: sides for name, (_, sides) in self._cells_and_sides.items() if any(name in f for f in factors)}
        tags = [np.broadcast_to(self._own_tags.get(name, sides), len(sides)) for name, sides in used.items()]
        facets = np.concatenate([np.empty(0, np.int32), *(parts[name] for name in used)]).astype(np.int32)
        numbers = np.concatenate([np.empty(0, np.int32), *tags]).astype(np.int32)
        order = np.argsort(facets)
        marked = mesh.meshtags(domain, domain.topology.dim - 1, facets[order], numbers[order])
        self._ds = ufl.Measure("ds", domain, subdomain_data=marked, metadata={"quadrature_degree": degree})

    def integrals(self, factors: Mapping[Any, Value], integrand: Value) -> list[ufl.Form]:
        """Forms whose sum is the integral of factor times integrand over the parts in `factors`. Collective."""
        factors = {name: value for name, value in factors.items() if not (isinstance(value, float) and value == 0)}
        by_tag = {self._own_tags[name]: value for name, value in factors.items() if name in self._own_tags}
        if numbers := {name: value for name, value in factors.items() if name not in self._own_tags}:
            cells, sides = np.hstack([self._cells_and_sides[name] for name in numbers])
            values = np.repeat(list(numbers.values()), [len(self._cells_and_sides[name][0]) for name in numbers])
            for side in np.unique(from_all_ranks(self._space.mesh.comm, np.unique(sides))).tolist():
                by_tag[side] = _on_cells(self._space, cells[sides == side], values[sides == side], "by_part")
        return [factor * integrand * self._ds(tag) for tag, factor in by_tag.items()]
