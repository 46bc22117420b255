"""The values of a problem file's formulas on a mesh."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.expressions import Expression
from ..discrete.fields import Field
from ..discrete.operator import AXES
from ..formulas.parser import Formula, Value
from ..support.compat import cell_nodes
from ..support.errors import InputError, position
from ..support.parallel import shared_errors
from .domain import Domain
from .file import REST, ProblemFile
from .piecewise import by_cell


class Names:
    """The values on a mesh of the coordinates and parameters of a problem file, and of the formulas that use them.

    `varied` has the initial value, by name, of each parameter that becomes a `fem.Constant` in `constants`.
    """

    def __init__(self, file: ProblemFile, domain: Domain, varied: Mapping[str, float] | None = None) -> None:
        self._file = file
        self._domain = domain
        self._mesh = domain.mesh
        x = ufl.SpatialCoordinate(domain.mesh)
        self._values: dict[str, Value] = {axis: x[i] for i, axis in enumerate(AXES[: domain.mesh.geometry.dim])}
        self.constants = {name: fem.Constant(domain.mesh, float(value)) for name, value in (varied or {}).items()}
        for name, given in file.parameters.items():
            if name in self.constants:
                self._values[name] = self.constants[name]
            elif isinstance(given, Formula):
                self._values[name] = self.of(given, "parameters", name)
            else:
                self._values[name] = self._by_region(name, given)

    def _by_region(self, name: str, formulas: dict[str, Formula]) -> Expression:
        """The expression of a parameter with a formula for each region. Each cell must be in exactly one region."""
        regions = list(formulas)
        numbers = np.full(len(cell_nodes(self._mesh)), -1)
        with self._file.at("parameters", name):
            members = {region: self._domain.cells(region) for region in regions if region != REST}
            with shared_errors(self._mesh.comm):
                for region, cells in members.items():
                    if len(taken := cells[numbers[cells] >= 0]):
                        other = regions[numbers[taken[0]]]
                        where = self._position(taken[0])
                        raise InputError(f"the regions {other} and {region} overlap at {where}. Keep one")
                    numbers[cells] = regions.index(region)
                if REST not in regions and (numbers < 0).any():
                    raise InputError(
                        f"the cell at {self._position(int(np.argmin(numbers)))} has no value. Add its region, or "
                        f"{REST} = ... for all that are not named. {self._domain.listing(self._mesh.topology.dim)}"
                    )
        if REST in regions:
            numbers[numbers < 0] = regions.index(REST)
        values = [self.of(formula, "parameters", name) for formula in formulas.values()]
        return by_cell(self._mesh, name, values, numbers)

    def _position(self, cell: int) -> str:
        return position(self._mesh.geometry.x[cell_nodes(self._mesh)[cell], : self._mesh.geometry.dim].mean(axis=0))

    def of(self, formula: Formula, section: str, key: str, u: ufl.Coefficient | None = None) -> Value:
        """Evaluate a formula to a number or a UFL expression. An error names this section and key of the file."""
        absent = {axis: f"the domain has no coordinate {axis}: it lies in {self._mesh.geometry.dim}D" for axis in AXES}
        with self._file.at(section, key):
            formula.check_names([*self._values, "u"], absent)
            return formula.value({**self._values, "u": u})

    def value(self, key: str, u: ufl.Coefficient | None = None) -> Value | None:
        """The value of the formula at this key of [equation], or None if the file has no such key."""
        formula = self._file.formulas.get(key)
        return None if formula is None else self.of(formula, "equation", key, u)

    def field(self, key: str) -> Value | None:
        """The value of a formula in x at this key of [equation], or None. Raises if it is infinite at a mesh node."""
        value = self.value(key)
        if value is not None:
            with self._file.at("equation", key), shared_errors(self._mesh.comm):
                Field(value, self._mesh, key).check_nodes(self._mesh)
        return value

    def diffusion(self) -> Value | None:
        """The diffusion coefficient D, as a scalar or a matrix, or None if the file gives none."""
        if self._file.tensor is None:
            return self.field("diffusion")
        return ufl.as_matrix([[self.of(entry, "equation", "diffusion") for entry in row] for row in self._file.tensor])
