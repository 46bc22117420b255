"""Values that differ from one part of a mesh to the next, in UFL expressions whose size does not grow with the parts.

Numbers go into a Function that is constant on each cell, so hundreds of parts compile to the same code as two.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..formulas.parser import Value
from ..meshes.facets import cells_and_sides, facets_of_cells
from ..support.arrays import Array
from ..support.parallel import from_all_ranks


def _on_cells(space: fem.FunctionSpace, cells: Array | slice, values: Array | float, name: str) -> fem.Function:
    function = fem.Function(space, name=name)
    function.x.array[space.dofmap.list[cells, 0]] = values
    return function


def _selected(marker: fem.Function, choices: Sequence[Value], first: int = 0) -> Value:
    """The choice whose number the marker has, by a balanced tree of conditionals."""
    if len(choices) == 1:
        return choices[0]
    half = len(choices) // 2
    lower, upper = _selected(marker, choices[:half], first), _selected(marker, choices[half:], first + half)
    return ufl.conditional(ufl.gt(marker, first + half - 0.5), upper, lower)


def by_cell(domain: mesh.Mesh, name: str, values: Sequence[Value], regions: Array) -> Value:
    """The expression that is values[regions[i]] on this rank's cell i. It prints by the name."""
    space = fem.functionspace(domain, ("DG", 0))
    formulas = list(dict.fromkeys(value for value in values if not isinstance(value, float)))
    choices = list(formulas)
    if any(isinstance(value, float) for value in values):
        numbers = [value for value in values if isinstance(value, float)]
        filled = np.array([value if isinstance(value, float) else numbers[0] for value in values])
        choices.append(_on_cells(space, slice(None), filled[regions], name))
    places = {formula: place for place, formula in enumerate(formulas)}
    chosen = np.array([len(formulas) if isinstance(value, float) else places[value] for value in values])
    return _selected(_on_cells(space, slice(None), chosen[regions], "region"), choices)


class BoundaryTerms:
    """Integrals over named parts of the boundary, each part with a factor of its own. Collective.

    A cell may have several facets on the boundary. So there is one Function for each side of the reference cell, and a
    facet is tagged by the side that it is. A part that has a formula gets a further tag, which equal parts share.

    Args:
        domain: The mesh.
        parts: This rank's facets in each part.
        factors: All the sets of factors that `integrals` will be asked for, since they must share their tags.
        degree: That of the quadrature.
    """

    def __init__(
        self, domain: mesh.Mesh, parts: Mapping[str, Array], factors: Sequence[Mapping[str, Value]], degree: int
    ) -> None:
        self._domain, self._space = domain, fem.functionspace(domain, ("DG", 0))
        self._places = {name: cells_and_sides(domain, facets) for name, facets in parts.items()}
        self._side_count = facets_of_cells(domain.topology).shape[1]
        self._own_tags: dict[str, int] = {}
        tags_by_factors: dict[tuple[Value | None, ...], int] = {}
        for name in parts:
            key = tuple(values.get(name) for values in factors)
            if not all(value is None or isinstance(value, float) for value in key):
                self._own_tags[name] = tags_by_factors.setdefault(key, self._side_count + len(tags_by_factors))
        tags = [
            np.broadcast_to(self._own_tags.get(name, sides), len(sides)) for name, (_, sides) in self._places.items()
        ]
        taken = [any(name in values for values in factors) for name in parts]
        facets = np.concatenate([np.empty(0, np.int32), *itertools.compress(parts.values(), taken)]).astype(np.int32)
        numbers = np.concatenate([np.empty(0, np.int32), *itertools.compress(tags, taken)]).astype(np.int32)
        order = np.argsort(facets)
        marked = mesh.meshtags(domain, domain.topology.dim - 1, facets[order], numbers[order])
        self._ds = ufl.Measure("ds", domain, subdomain_data=marked, metadata={"quadrature_degree": degree})

    def integrals(self, factors: Mapping[str, Value], integrand: Value) -> list[ufl.Form]:
        """The terms whose sum is the integral of each part's factor times the integrand."""
        factors = {name: value for name, value in factors.items() if not (isinstance(value, float) and value == 0)}
        by_tag = {self._own_tags[name]: value for name, value in factors.items() if name in self._own_tags}
        if numbers := {name: value for name, value in factors.items() if name not in self._own_tags}:
            cells, sides = np.hstack([self._places[name] for name in numbers])
            values = np.repeat(list(numbers.values()), [len(self._places[name][0]) for name in numbers])
            for side in np.unique(from_all_ranks(self._domain.comm, np.unique(sides))).tolist():
                by_tag[side] = _on_cells(self._space, cells[sides == side], values[sides == side], "by_part")
        return [factor * integrand * self._ds(tag) for tag, factor in by_tag.items()]
