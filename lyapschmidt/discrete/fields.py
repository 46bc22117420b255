"""UFL expressions in x, Constants and Functions, evaluated at the quadrature points."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..formulas.from_ufl import Translation, translate
from ..formulas.program import Program, evaluate
from ..formulas.sampled import Sampled
from ..formulas.symbolic import Expr
from ..support.arrays import Array, Values
from ..support.compat import interpolation_points
from ..support.errors import NOT_FINITE, InputError, position
from ..support.parallel import lasting, shared_errors
from .components import Components
from .dofs import FreeDofs
from .expressions import Expression, as_expression, for_each_unknown
from .facet_rule import Rule
from .jit import compile_expression
from .quadrature import Quadrature

type Formula = Callable[[Array, Array], Array]
"""A function that evaluates an expression at points x, one to a row, with a value of u at each."""

#: The key of the problem file for each name that a field has in messages.
_PARTS = {"the diffusion": "diffusion", "the boundary value": "boundary", "the weight": "weight"}


def component(source: Expression) -> tuple[Expression, tuple[int, ...]]:
    """Split an indexed expression such as x[0] into the whole and its indices. Any other expression has no indices."""
    if isinstance(source, ufl.classes.Indexed):
        return source.ufl_operands[0], tuple(int(i) for i in source.ufl_operands[1])
    return source, ()


def is_formula(source: Expression) -> bool:
    """Say whether the source of a symbol is a Constant or a coordinate, and so can be evaluated at any point."""
    return isinstance(component(source)[0], fem.Constant | ufl.SpatialCoordinate)


def _needs_only_x(translation: Translation) -> bool:
    return all(map(is_formula, translation.sources.values()))


def value_at(source: Expression, x: Array) -> Values:
    """Return the value of a Constant, or the values of a coordinate at the points x."""
    whole, index = component(source)
    return np.float64(whole.value[index]) if isinstance(whole, fem.Constant) else x[:, index[0]]


def source_values(translation: Translation, quadrature: Rule, nodes: bool = False) -> dict[Expr, Values]:
    """Return the present values of a translation's symbols at the quadrature points. Collective.

    With `nodes`, and if only coordinates vary, the mesh's nodes follow the quadrature points.
    """
    nodes = nodes and _needs_only_x(translation)
    values: dict[Expr, Values] = {}
    for symbol, source in translation.sources.items():
        whole, index = component(source)
        if isinstance(whole, fem.Constant):
            values[symbol] = np.float64(whole.value[index])
        elif isinstance(whole, ufl.SpatialCoordinate):
            values[symbol] = _coordinates(quadrature, index[0], nodes)
        else:
            values[symbol] = quadrature.sample(source)
    return values


def formula_of(translation: Translation) -> Formula | None:
    """Return a translated expression as a function of x and u, or None if it holds more than those and Constants."""
    if not _needs_only_x(translation):
        return None
    program = Program(translation.expr)

    def formula(x: Array, values_of_u: Array) -> Array:
        values = {symbol: value_at(source, x) for symbol, source in translation.sources.items()}
        return Sampled.of(program, values.__getitem__)(values_of_u)

    return formula


def _coordinates(quadrature: Rule, axis: int, nodes: bool) -> Array:
    """Return one coordinate of the quadrature points, followed by that of the mesh's nodes if `nodes` is set."""
    x = quadrature.coordinate(axis)
    return np.concatenate([x, quadrature.mesh.geometry.x[:, axis]]) if nodes else x


def place(quadrature: Rule, point: int) -> str:
    """Return the position of a quadrature point as text. An index beyond those points is a node of the mesh."""
    return position([_coordinates(quadrature, axis, True)[point] for axis in range(quadrature.mesh.geometry.dim)])


def require(quadrature: Rule, holds: Values, complaint: str, part: str) -> None:
    """Raise an `InputError` on every rank unless a condition holds at all points. Collective.

    "{where}" in the complaint is replaced by the position of a point at which the condition fails.
    """
    with shared_errors(quadrature.comm):
        if not np.all(holds):
            where = f" at {place(quadrature, int(np.argmin(holds)))}" if np.ndim(holds) else ""
            raise InputError(complaint.replace("{where}", where), part=part)


class Field:
    """A scalar UFL expression that does not depend on u. Coordinates and Constants need no compiler."""

    def __init__(self, value: object, domain: mesh.Mesh, name: str) -> None:
        self.name = name
        self.expression = as_expression(value, domain, name)
        self.translation = translate(self.expression, name=name)

    @property
    def varies(self) -> bool:
        """Whether the expression may vary in space, because it holds more than numbers and Constants."""
        return not all(isinstance(component(z)[0], fem.Constant) for z in self.translation.sources.values())

    def samples(self, quadrature: Quadrature) -> Values:
        """Return the present values at the quadrature points, or one number for a constant."""
        return evaluate(self.translation.expr, source_values(self.translation, quadrature).__getitem__)

    def values(self, quadrature: Quadrature) -> Values:
        """Return the `samples`, which must be finite."""
        values = self.samples(quadrature)
        complaint = f"{self.name} is not finite{{where}}: {NOT_FINITE}"
        require(quadrature, np.isfinite(values), complaint, _PARTS.get(self.name, self.name))
        return values

    def at(self, x: Array) -> Values:
        """Evaluate a formula in x and Constants at the points x, one to a row."""
        return evaluate(self.translation.expr, lambda symbol: value_at(self.translation.sources[symbol], x))

    def check_nodes(self, domain: mesh.Mesh) -> None:
        """Raise if a formula in x and Constants is infinite at one of this rank's nodes.

        NaN passes: sin(x)/x has one at 0, and the quadrature points are checked for the rest.
        """
        if any(isinstance(source, fem.Function) for source in self.translation.sources.values()):
            return  # a parameter by region has no one value at a node
        infinite = np.isinf(self.at(domain.geometry.x))
        if infinite.any():
            where = position(domain.geometry.x[np.argmax(infinite), : domain.geometry.dim])
            raise InputError(f"{self.name} is not finite at {where}: {NOT_FINITE}")

    def at_dofs(self, components: Components, unknown: int, nodes: Callable[[], Array]) -> Array:
        """Return an array like a Function's, whose entries for one unknown interpolate the expression."""
        values, dofs, domain = np.zeros(components.size), components.cell_dofs[unknown], components.V.mesh
        if _needs_only_x(self.translation):
            own = components.of_dof == unknown
            values[own] = self.at(nodes()[own])
        else:
            compiled = compile_expression(self.expression, components.elements[unknown].points, lasting(domain.comm))
            values[dofs] = compiled.eval(domain, np.arange(len(dofs), dtype=np.int32)).reshape(dofs.shape)
        return values

    def interpolate(self, u: fem.Function, nodes: Callable[[], Array] | None = None) -> fem.Function:
        """Set a Function to the interpolant of the expression, and return it.

        `nodes` returns the coordinates of its dofs. With them a formula in x needs no compiler.
        """
        V = u.function_space
        if not self.varies:
            u.x.array[:] = self.at(np.zeros((1, 3)))
        elif isinstance(self.expression, fem.Function) and self.expression.function_space == V:
            u.x.array[:] = self.expression.x.array
        elif nodes and _needs_only_x(self.translation) and V.element.basix_element.interpolation_is_identity:
            u.x.array[:] = self.at(nodes())
        else:
            u.interpolate(compile_expression(self.expression, interpolation_points(V), lasting(V.mesh.comm)))
        u.x.scatter_forward()
        return u


def interpolant(u: object, dofs: FreeDofs, name: str = "u") -> fem.Function:
    """Return a new Function that interpolates a number, an expression or a Function, or one for each unknown."""
    result, components = dofs.blank(), dofs.components
    if components.count == 1:
        return Field(u, components.V.mesh, name).interpolate(result)
    if isinstance(u, fem.Function) and u.function_space == components.V:
        result.x.array[:] = u.x.array
    else:
        u = as_expression(u, components.V.mesh, name) if callable(u) else u
        for number, entry in enumerate(for_each_unknown(u, components.count, name)):
            field = Field(entry, components.V.mesh, name)
            result.x.array[:] += field.at_dofs(components, number, lambda: dofs.all_coordinates)
    result.x.scatter_forward()
    return result
