"""The values of a problem file's formulas on a mesh."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.expressions import Expression, entries_of
from ..discrete.fields import Field
from ..discrete.mesh_integral import MeshIntegral
from ..discrete.operator import AXES
from ..discrete.quadrature import measure_for
from ..formulas.parser import Formula, Value
from ..support.compat import cell_nodes
from ..support.errors import InputError, position
from ..support.parallel import shared_errors
from .domain import Domain
from .file import REST, ProblemFile
from .integrals import accurate_integral
from .piecewise import by_cell
from .unknowns import Unknown


class Names:
    """The values on a mesh of the coordinates and parameters of a problem file, and of the formulas that use them.

    `varied` has the initial value, by name, of each parameter that becomes a `fem.Constant` in `constants`.
    """

    def __init__(self, file: ProblemFile, domain: Domain, varied: Mapping[str, float] | None = None) -> None:
        self._file = file
        self._domain = domain
        self.mesh = domain.mesh
        x = ufl.SpatialCoordinate(domain.mesh)
        self._values: dict[str, Value] = {axis: x[i] for i, axis in enumerate(AXES[: domain.mesh.geometry.dim])}
        self.constants = {name: fem.Constant(domain.mesh, float(value)) for name, value in (varied or {}).items()}
        element = ("Lagrange", file.degree, (len(file.unknowns),)) if file.is_system else ("Lagrange", file.degree)
        self.V = fem.functionspace(domain.mesh, element)
        self.u = ufl.Coefficient(self.V)
        """The unknown, or the vector of the unknowns."""
        self.integrals: list[tuple[ufl.Coefficient, ufl.Form]] = []
        """A placeholder for each integral that can change, with its form."""
        self.sources_must_balance = False
        """Whether to integrate by the mesh's own rule, so that h - mean(h) sums to 0 in a singular Neumann problem."""
        for unknown, u in zip(file.unknowns, entries_of(self.u)):
            self._values[unknown.name] = u
            self._values |= {name: u.dx(i) for i, name in enumerate(unknown.derivatives[: domain.mesh.geometry.dim])}
        for name, given in file.parameters.items():
            if name in self.constants:
                self._values[name] = self.constants[name]
            elif isinstance(given, Formula):
                self._values[name] = self.of(given, "parameters", name)
            else:
                self._values[name] = self._by_region(name, given)
        self.weight = self.field(file.unknowns[0], "weight")

    def _integral(self, integrand: Value, on_each_mesh: bool = False) -> Value:
        """Return the integral over the domain, with the weight.

        The result is a number, unless it can change or is wanted `on_each_mesh`. It is then a placeholder, whose form
        is assembled along with the residual. Where the sources must balance, the number is a `MeshIntegral`.
        """
        if not isinstance(integrand, ufl.core.expr.Expr) and not integrand:
            return 0.0
        weighted = ufl.as_ufl(integrand * (1.0 if self.weight is None else self.weight))
        form = weighted * measure_for(self.V)
        has_parameters = any(not isinstance(constant, MeshIntegral) for constant in form.constants())
        can_change = self.varies_with_u(integrand) or has_parameters or (self.constants and self._file.moves)
        if not can_change and not on_each_mesh:
            by_own_rule = MeshIntegral(weighted, self.V)
            if not np.isfinite(by_own_rule.value):
                return float(by_own_rule.value)
            return by_own_rule if self.sources_must_balance else accurate_integral(weighted, self.V)
        if not any(form.equals(known) for _, known in self.integrals):
            self.integrals.append((ufl.Coefficient(fem.functionspace(self.mesh, ("DG", 0))), form))
        return next(number for number, known in self.integrals if form.equals(known))

    def _mean(self, integrand: Value) -> Value:
        """Return the integral over the volume. Both are taken alike, so that the mean of a constant is exact."""
        integral = self._integral(integrand)
        return integral / self._integral(1.0, on_each_mesh=isinstance(integral, ufl.Coefficient))

    def varies_with_u(self, value: Value | None) -> bool:
        """Say whether a value holds an unknown, or the placeholder of an integral."""
        held = ufl.algorithms.extract_coefficients(value) if isinstance(value, ufl.core.expr.Expr) else ()
        return any(z is self.u or any(z is number for number, _ in self.integrals) for z in held)

    def holds_gradient(self, value: Value) -> bool:
        """Say whether a value holds a derivative of an unknown. Formulas have no others."""
        return isinstance(value, ufl.core.expr.Expr) and bool(ufl.algorithms.extract_type(value, ufl.classes.Grad))

    def _by_region(self, name: str, formulas: dict[str, Formula]) -> Expression:
        """The expression of a parameter with a formula for each region. Each cell must be in exactly one region."""
        regions = list(formulas)
        numbers = np.full(len(cell_nodes(self.mesh)), -1)
        with self._file.at("parameters", name):
            members = {region: self._domain.cells(region) for region in regions if region != REST}
            with shared_errors(self.mesh.comm):
                for region, cells in members.items():
                    if len(taken := cells[numbers[cells] >= 0]):
                        other = regions[numbers[taken[0]]]
                        where = self._position(taken[0])
                        raise InputError(f"the regions {other} and {region} overlap at {where}. Keep one")
                    numbers[cells] = regions.index(region)
                if REST not in regions and (numbers < 0).any():
                    raise InputError(
                        f"the cell at {self._position(int(np.argmin(numbers)))} has no value. Add its region, or "
                        f"{REST} = ... for all that are not named. {self._domain.listing(self.mesh.topology.dim)}"
                    )
        if REST in regions:
            numbers[numbers < 0] = regions.index(REST)
        values = [self.of(formula, "parameters", name) for formula in formulas.values()]
        return by_cell(self.mesh, name, values, numbers)

    def _position(self, cell: int) -> str:
        return position(self.mesh.geometry.x[cell_nodes(self.mesh)[cell], : self.mesh.geometry.dim].mean(axis=0))

    def of(self, formula: Formula, section: str, key: str) -> Value:
        """Evaluate a formula to a number or a UFL expression. An error names this section and key of the file."""
        absent: dict[str, str] = {}
        for number, axis in enumerate(AXES):
            names = [axis, *(unknown.derivatives[number] for unknown in self._file.unknowns)]
            absent |= dict.fromkeys(names, f"the domain has no coordinate {axis}: it lies in {self.mesh.geometry.dim}D")
        over_the_domain = {"integral(": self._integral, "mean(": self._mean}
        with self._file.at(section, key):
            formula.check_names(self._values, absent)
            return formula.value(self._values | over_the_domain)

    def value(self, unknown: Unknown, key: str) -> Value | None:
        """The value of the formula at this key of an unknown's table, or None if that has no such key."""
        formula = unknown.formulas.get(key)
        return None if formula is None else self.of(formula, unknown.section, key)

    def field(self, unknown: Unknown, key: str) -> Value | None:
        """Return the `value` at a key, and raise if it is a formula in x alone that is infinite at a node."""
        value = self.value(unknown, key)
        if value is not None and not self.varies_with_u(value):
            with self._file.at(unknown.section, key), shared_errors(self.mesh.comm):
                Field(value, self.mesh, key).check_nodes(self.mesh)
        return value

    def diffusion(self, unknown: Unknown) -> Value | None:
        """An unknown's diffusion coefficient D, as a scalar or a matrix, or None if the file gives none."""
        if unknown.tensor is None:
            return self.field(unknown, "diffusion")
        return ufl.as_matrix(
            [[self.of(entry, unknown.section, "diffusion") for entry in row] for row in unknown.tensor]
        )
