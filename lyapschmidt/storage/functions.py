"""Functions on one mesh as plain arrays on rank 0, from which they can be rebuilt on any number of ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem

from ..discrete.components import Components
from ..meshes.cells import Cells, lagrange, with_values
from ..meshes.transfer import distribute, gather_by_cell, gather_cells, gather_values, nodal_variant, scatter_values
from ..support.arrays import Array
from ..support.parallel import lasting


@dataclass(frozen=True)
class Stored:
    """A mesh and some Functions on it, in the nodal Lagrange element of this `degree` and `variant`.

    `values` has an array of shape (cells, nodes of the element) for each Function. In a system it has one for
    each of a Function's unknowns in turn, all in the highest of their degrees.
    """

    cells: Cells
    degree: int
    variant: int
    values: list[Array]
    unknowns: int = 1

    @classmethod
    def gathered(cls, V: fem.FunctionSpace, functions: Sequence[fem.Function]) -> "Stored":
        """Gather the mesh of V and these Functions on rank 0. The other ranks get arrays with no rows. Collective."""
        components = Components(V)
        highest = max(components.spaces, key=lambda space: space.ufl_element().degree).ufl_element()
        stored = cls(gather_cells(V.mesh), highest.degree, nodal_variant(highest), [], components.count)
        for u in functions:
            if components.count == 1:
                stored.values.append(gather_values(u, stored.element)[:, :, 0])
            else:
                stored.values.extend(
                    gather_by_cell(V.mesh, z) for z in components.at(u, stored.element.points, slice(None))
                )
        return stored

    @classmethod
    def read(cls, archive: Mapping[str, Array], description: dict[str, Any], count: int, prefix: str = "") -> "Stored":
        """Rebuild `count` Functions from the output of `arrays` and `description`.

        Raises a LookupError or a ValueError if the data are damaged.
        """
        mesh, element = description["mesh"], description["element"]
        cells = Cells(mesh["cell"], mesh["order"], archive[f"{prefix}x"], archive[f"{prefix}cells"], mesh["variant"])
        unknowns = element.get("unknowns", 1)
        values = [archive[f"{prefix}u{number + 1}"] for number in range(count * unknowns)]
        expected = len(cells.nodes), lagrange(cells.shape, element["degree"]).dim
        sound = cells.nodes.shape[1] == lagrange(cells.shape, cells.order).dim and cells.nodes.min() >= 0
        if not sound or cells.nodes.max() >= len(cells.x) or any(array.shape != expected for array in values):
            raise ValueError("its arrays do not fit together")
        return cls(cells, element["degree"], element["variant"], values, unknowns)

    @property
    def element(self) -> FiniteElement:
        """The nodal Lagrange element to which the coefficients refer."""
        return lagrange(self.cells.shape, self.degree, self.variant)

    def description(self) -> dict[str, Any]:
        """The type of the cells and of the element, as data for JSON."""
        cells = self.cells
        return {
            "mesh": {"cell": cells.shape, "order": cells.order, "variant": cells.variant, "cells": len(cells.nodes)},
            "element": {
                "degree": self.degree,
                "variant": self.variant,
                **({"unknowns": self.unknowns} if self.unknowns > 1 else {}),
            },
        }

    def arrays(self, prefix: str = "") -> dict[str, Any]:
        """The arrays by their names in an archive: `x`, `cells`, `u1`, `u2`, ..., each after the prefix."""
        values = {f"{prefix}u{number}": array for number, array in enumerate(self.values, start=1)}
        return {f"{prefix}x": self.cells.x, f"{prefix}cells": self.cells.nodes, **values}


def packed(stored: Stored) -> dict[str, Any]:
    """The arrays for an archive of many Functions, with the value at a shared node stored once.

    `u` has shape (Functions, nodes), and `dofs` has a row for each cell with its columns in `u`.
    """
    numbers = with_values(stored.cells, stored.degree, np.zeros((len(stored.cells.nodes), stored.element.dim, 1))).nodes
    u = np.empty((len(stored.values), numbers.max() + 1))
    for row, values in zip(u, stored.values):
        row[numbers] = values
    return {**replace(stored, values=[]).arrays(), "dofs": numbers, "u": u}


def unpacked(archive: Mapping[str, Array], description: dict[str, Any], count: int) -> Stored:
    """Invert `packed`. Raises as `Stored.read` does if the data are damaged, or hold fewer than `count` Functions."""
    u, numbers = archive["u"], archive["dofs"]
    arrays = {"x": archive["x"], "cells": archive["cells"], **{f"u{n}": row[numbers] for n, row in enumerate(u, 1)}}
    return Stored.read(arrays, description, max(count, len(u) // description["element"].get("unknowns", 1)))


def distributed(comm: MPI.Comm, stored: Stored | None) -> tuple[fem.FunctionSpace, list[fem.Function]]:
    """Build the distributed space and Functions from rank 0's `stored`. The other ranks pass None. Collective."""
    degree, variant, count, m = lasting(comm).bcast(
        stored and (stored.degree, stored.variant, len(stored.values), stored.unknowns)
    )
    domain = distribute(comm, stored.cells if stored else None)
    kind = basix.LagrangeVariant(variant) if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("P", domain.basix_cell(), degree, kind, shape=(m,) if m > 1 else None)
    blank = fem.Function(fem.functionspace(domain, element), name="u")
    rows = (np.dstack(stored.values[first : first + m]) if stored else None for first in range(0, count, m))
    return blank.function_space, [scatter_values(blank.copy(), values) for values in rows]
