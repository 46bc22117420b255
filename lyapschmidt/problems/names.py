"""The values of a problem file's formulas on a mesh."""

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
    """The values of a file's names on a mesh. One parameter may be a Constant, to be varied."""

    def __init__(self, file: ProblemFile, domain: Domain, varied: tuple[str, float] | None = None) -> None:
        self._file, self._domain, self._mesh = file, domain, domain.mesh
        x = ufl.SpatialCoordinate(domain.mesh)
        self._values: dict[str, Value] = {axis: x[i] for i, axis in enumerate(AXES[: domain.mesh.geometry.dim])}
        self.constant = None if varied is None else fem.Constant(domain.mesh, float(varied[1]))
        for name, given in file.parameters.items():
            if varied and name == varied[0]:
                self._values[name] = self.constant
            elif isinstance(given, Formula):
                self._values[name] = self.of(given, "parameters", name)
            else:
                self._values[name] = self._by_region(name, given)

    def _by_region(self, name: str, formulas: dict[str, Formula]) -> Expression:
        numbers, regions = np.full(len(cell_nodes(self._mesh)), -1), list(formulas)
        with self._file.at("parameters", name):
            members = {region: self._domain.cells(region) for region in regions if region != REST}
            with shared_errors(self._mesh.comm):
                for region, cells in members.items():
                    if len(taken := cells[numbers[cells] >= 0]):
                        other = regions[numbers[taken[0]]]
                        raise InputError(
                            f"the regions {other} and {region} overlap at {self._place(taken[0])}. Keep one"
                        )
                    numbers[cells] = regions.index(region)
                if REST not in regions and (numbers < 0).any():
                    raise InputError(
                        f"the cell at {self._place(int(np.argmin(numbers)))} has no value. Add its region, or "
                        f"{REST} = ... for all that are not named. {self._domain.listing(self._mesh.topology.dim)}"
                    )
        if REST in regions:
            numbers[numbers < 0] = regions.index(REST)
        return by_cell(
            self._mesh, name, [self.of(formula, "parameters", name) for formula in formulas.values()], numbers
        )

    def _place(self, cell: int) -> str:
        return position(self._mesh.geometry.x[cell_nodes(self._mesh)[cell], : self._mesh.geometry.dim].mean(axis=0))

    def of(self, formula: Formula, section: str, key: str, u: ufl.Coefficient | None = None) -> Value:
        """The value of a formula that stands at this key, as a number or in UFL."""
        with self._file.at(section, key):
            absent = {
                axis: f"the domain has no coordinate {axis}: it lies in {self._mesh.geometry.dim}D" for axis in AXES
            }
            formula.check_names([*self._values, "u"], absent)
            return formula.value({**self._values, "u": u})

    def value(self, key: str, u: ufl.Coefficient | None = None) -> Value | None:
        """That of one of the equation's formulas; None if the file does not have it."""
        formula = self._file.formulas.get(key)
        return None if formula is None else self.of(formula, "equation", key, u)

    def field(self, key: str) -> Value | None:
        """One of the equation's formulas in x, refused if it is infinite at a node."""
        value = self.value(key)
        if value is not None:
            with self._file.at("equation", key), shared_errors(self._mesh.comm):
                Field(value, self._mesh, key).check_nodes(self._mesh)
        return value

    def diffusion(self) -> Value | None:
        """The diffusion, which may be a matrix."""
        if self._file.tensor is None:
            return self.field("diffusion")
        return ufl.as_matrix([[self.of(entry, "equation", "diffusion") for entry in row] for row in self._file.tensor])
