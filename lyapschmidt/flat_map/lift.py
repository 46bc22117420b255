"""The Dirichlet data and their discrete harmonic extension, the lift. The unknown v = u - lift has zero data."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.action import applied_to, applied_to_one, harmonic, ignores_offset
from ..discrete.boundary import AtDofs, Condition, Dirichlet, default_facets, fixed_dofs, fixed_facets
from ..discrete.components import Components, count_of
from ..discrete.equation import Range
from ..discrete.expressions import as_expression, fingerprint, for_each_unknown
from ..discrete.fields import Field
from ..discrete.measures import within
from ..discrete.operator import Operator
from ..discrete.space import Space
from ..meshes.facets import in_cells
from ..support.arguments import RTOL
from ..support.arrays import Array, Values
from ..support.compat import is_complex, is_condition_on
from ..support.errors import InputError
from ..support.parallel import anywhere, extent, total

#: The rounding error of a formula's value, as a fraction of its typical size.
_FORMULA_ERROR = 1e-13


class BoundaryValues:
    """The Dirichlet data: one formula for all fixed dofs, or a list of conditions, of which a later one prevails."""

    def __init__(self, V: fem.FunctionSpace, everywhere: Field | None, conditions: Sequence[Condition] | None) -> None:
        if conditions is not None:
            if everywhere is not None:
                raise InputError("give the Dirichlet values as boundary or as bcs, and not as both")
            if not isinstance(conditions, Sequence) or not all(_is_on(V, condition) for condition in conditions):
                raise InputError("bcs must be a list of conditions on V, as fem.dirichletbc makes them")
            if any(isinstance(condition, fem.DirichletBC) and is_complex(condition) for condition in conditions):
                raise InputError("bcs holds a complex value; it must be real, of type float64")
        self.everywhere = everywhere
        self.conditions = None if conditions is None else list(conditions)
        components = Components(V)
        self._dofs = [fixed_dofs(components, condition) for condition in conditions or ()]
        self._size = components.size

    @classmethod
    def checked(
        cls, V: fem.FunctionSpace, operator: Operator, boundary: object, bcs: Sequence[Condition] | None
    ) -> "BoundaryValues":
        """Make the data from a user's arguments. A system always gets a list of conditions. Collective."""
        count = count_of(V)
        if count == 1 or bcs is not None:
            first = None if boundary is None else for_each_unknown(boundary, count, "boundary")[0]
            return cls(V, None if first is None else Field(first, V.mesh, "the boundary value"), bcs)
        facets = default_facets(V.mesh, operator.weight, operator.periodic)
        given = as_expression(0.0 if boundary is None else boundary, V.mesh, "the boundary value")
        fields = [Field(value, V.mesh, "the boundary value") for value in for_each_unknown(given, count, "boundary")]
        return cls(V, None, [Dirichlet(facets, field, number) for number, field in enumerate(fields)])

    @property
    def fixed(self) -> Array | None:
        """The sorted local dofs that the conditions fix, or None if no list of conditions was given."""
        return None if self.conditions is None else np.unique(np.concatenate([np.empty(0, np.int32), *self._dofs]))

    def checksums(self) -> tuple[int, ...]:
        """Return checksums of the data behind the boundary values, on this rank."""
        sums = list(fingerprint(self.everywhere and self.everywhere.expression))
        for condition in self.conditions or ():
            if isinstance(condition, Dirichlet):
                sums += fingerprint(condition.value.expression)
            else:
                values = np.zeros(self._size)
                condition.set(values)
                sums.append(zlib.crc32(values.tobytes()))
        return tuple(sums)

    def function(self, space: Space) -> fem.Function:
        """Return a Function that has the boundary values at the fixed dofs.

        At the free dofs it has the values or the magnitudes of the formulas, or 0. `_rounding_scale` reads their size
        there.
        """
        u = self.everywhere.interpolate(space.dofs.blank()) if self.everywhere else space.dofs.blank()
        for condition, dofs in zip(self.conditions or (), self._dofs):
            if isinstance(condition, Dirichlet) and space.components.count > 1:
                values = condition.value.at_dofs(
                    space.components, condition.unknown, lambda: space.dofs.all_coordinates
                )
                u.x.array[dofs] = values[dofs]
            elif isinstance(condition, Dirichlet):
                values = condition.value.interpolate(space.dofs.blank(), lambda: space.dofs.all_coordinates).x.array
                free = space.dofs.numbers >= 0
                u.x.array[free] = np.fmax(abs(u.x.array[free]), abs(values[free]))
                u.x.array[dofs] = values[dofs]
            else:
                condition.set(u.x.array)
        u.x.scatter_forward()
        return u


def _is_on(V: fem.FunctionSpace, condition: object) -> bool:
    return (
        is_condition_on(V, condition)
        if isinstance(condition, fem.DirichletBC)
        else isinstance(condition, Dirichlet | AtDofs)
    )


def _rounding_scale(space: Space, boundary: fem.Function, u_range: tuple[float, float]) -> float:
    """Return a spread for `within` such that its tolerance, RTOL * spread, is the rounding of the boundary values.

    That rounding follows the formula's typical size: sin(pi x) has an error of about EPS at x = 1, where it vanishes.
    Large values inside the domain must not count, so the mean is geometric, and is capped by the values on the cells at
    the boundary.
    """
    sizes = np.nan_to_num(abs(boundary.x.array), posinf=0.0)
    summed, count = total(space.comm, np.array([np.log(sizes[sizes > 0]).sum(), np.count_nonzero(sizes)]))
    cells = in_cells(space.V.mesh, fixed_facets(space.V, space.dofs))[0]
    nearby = extent(space.comm, sizes[space.V.dofmap.list[cells]].ravel())[1]
    typical = np.exp(summed / count) if count else 0.0
    return float(min(_FORMULA_ERROR / RTOL * float(typical), max(float(nearby), 0.0), u_range[1] - u_range[0]))


def checked_values(space: Space, boundary: BoundaryValues, u_range: Range | None) -> fem.Function:
    """Return a Function with the boundary values, or raise unless they are finite and lie in `u_range`.

    Values that leave the range only by rounding are clipped to it.
    """
    given, components = boundary.function(space), space.components
    values = given.x.array[space.dofs.boundary]
    if anywhere(space.comm, not np.isfinite(values).all()):
        raise InputError("the boundary value is not finite on all of the boundary", part="boundary")
    ranges = zip(*map(np.atleast_1d, u_range or ((), ())))
    for number, ((lo, hi), own) in enumerate(zip(ranges, components.split(values, space.dofs.boundary))):
        least, greatest = map(float, extent(space.comm, own))
        if least < lo or greatest > hi:
            size = np.nan_to_num(np.fmin(hi - lo, max(abs(least), abs(greatest), 1.0))) * _FORMULA_ERROR / RTOL
            if not within(
                (lo, hi), least, greatest, _rounding_scale(space, given, (lo, hi)) if components.count == 1 else size
            ):
                raise InputError(
                    f"{'u_range' if components.count == 1 else 'the range'} [{lo:.12g}, {hi:.12g}] must hold the "
                    f"boundary values, which run from {least:.12g} to {greatest:.12g}. Widen it, or set the boundary "
                    "values. A part that has been given no condition has u = 0, unless rest = { neumann = 0 } (in "
                    "Python, bcs) makes it insulated",
                    part="u_range",
                    unknown=number,
                )
            np.clip(given.x.array, *map(components.spread, u_range or ()), out=given.x.array)
    return given


@dataclass(frozen=True)
class Lift:
    """The function from which u is measured: a constant offset c, plus the harmonic extension of the data less c."""

    function: fem.Function | None = None
    """The lift itself. None stands for zero."""
    residual: Array | float = 0.0
    """K lift - s M c on the free dofs, where s is the space's shift."""
    offset: Values = 0.0
    """The constant c. A system has one for each unknown."""
    stiff: Array | None = None
    """K times the constant c. It determines the lift's heights, since the harmonic part has none."""
    spread: float = 0.0
    """The size of the values that K was applied to. The rounding error of `residual` is proportional to it."""

    @classmethod
    def of(cls, space: Space, given: fem.Function, offset: float) -> "Lift":
        """Return the lift with this offset for the boundary values of the Function `given`. Collective."""
        above = given.copy()
        above.x.array[:] -= offset
        if anywhere(space.comm, above.x.array[space.dofs.boundary].any()):
            function, residual = harmonic(space, above)
        elif offset:
            function, residual = space.dofs.blank(), np.zeros(space.dofs.local_size)
        else:
            return cls()
        least, greatest = extent(space.comm, function.x.array)
        spread = float((greatest - least) / 2 if ignores_offset(space) else max(-least, greatest))
        if not offset:
            return cls(function, residual, spread=spread)
        if isinstance(space.operator.form, ufl.Form):  # which is applied to the offset too
            spread += abs(offset)
        function.x.array[:] += offset
        function.x.array[space.dofs.boundary] = given.x.array[space.dofs.boundary]
        own, shifted = applied_to_one(space)
        return cls(function, residual + offset * own, offset, offset * shifted, spread)

    @classmethod
    def of_system(cls, space: Space, given: fem.Function, offsets: Array) -> "Lift":
        """Return the lift in a scaled space. Its heights count as 0. Collective."""
        above, constants = given.copy(), space.components.spread(offsets)
        above.x.array[:] -= constants
        if anywhere(space.comm, above.x.array[space.dofs.boundary].any()):
            function = harmonic(space, above)[0]
        elif offsets.any():
            function = space.dofs.blank()
        else:
            return cls(offset=offsets)
        spread = space.dofs.largest(
            (abs(function.x.array) + abs(constants) * bool(space.operator.form)) / space.dofs.units
        )
        function.x.array[:] += constants
        function.x.array[space.dofs.boundary] = given.x.array[space.dofs.boundary]
        return cls(function, offset=offsets, spread=spread).under_present_operator(space)

    def under_present_operator(self, space: Space) -> "Lift":
        """Return the lift with its residual recomputed for the present values of the operator's Constants."""
        if self.function is None:
            return self
        residual = applied_to(space, self.function.x.array - space.components.spread(self.offset))
        if np.any(self.offset):
            residual += space.dofs.spread(self.offset) * applied_to_one(space)[0]
        return replace(self, residual=residual)

    def at_points(self, space: Space) -> Array | None:
        """Return the lift of one unknown at this rank's points, or None if it is zero."""
        return None if self.function is None else space.rule.unknowns(self.function)[0]

    def of_each_unknown(self, space: Space) -> tuple[Values, ...]:
        """Return the lift of each unknown of a system: its offset if it is constant, or its values. Collective."""
        if self.function is None:
            return tuple(self.offset)
        nodal = zip(space.components.split(self.function.x.array), self.offset)
        varies = [anywhere(space.comm, (values != offset).any()) for values, offset in nodal]
        at_points = space.rule.unknowns(self.function) if any(varies) else self.offset
        return tuple(values if own else offset for values, offset, own in zip(at_points, self.offset, varies))
