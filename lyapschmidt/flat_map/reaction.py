"""The nonlinearity f as it is integrated on one space: its formula, its programs, and their values at the points."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from ..discrete.expressions import Expression, entries_of
from ..discrete.facet_rule import Rule, WithFacets
from ..discrete.fields import require, source_values
from ..discrete.space import Space
from ..formulas import from_ufl, symbolic
from ..formulas.coupled import Coupled, Scaling
from ..formulas.gradients import gradient_factors, ratios_of_opposite
from ..formulas.intervals import Interval
from ..formulas.literal import literal_values
from ..formulas.pointwise import Compiled, Nonlinearity
from ..formulas.program import Program
from ..formulas.sampled import Sampled
from ..formulas.symbolic import Expr, U, Unknown
from ..support.arrays import Array, Values
from ..support.errors import NOT_FINITE
from ..support.parallel import from_all_ranks

type Symbols = dict[Expr, Values]
"""The values of f's symbols at the points of a rule."""

_SHIFT, _OFFSET, _FACTOR, _SECTION, _BETA = sp.symbols("shift offset factor section beta")


def with_formulas(f: Nonlinearity, other: Nonlinearity) -> Nonlinearity:
    """Return `f` with the formulas for f, df/du and the switches taken from `other`. Its lift and range stay."""
    return replace(f, f=other.f, df=other.df, switches=other.switches)


def _with_shift(values: Symbols, space: Space, offset: float) -> Callable[[Expr], Values]:
    """Return a look-up for the values of f's symbols that also knows the shift and the offset."""
    return {**values, _SHIFT: np.float64(space.shift), _OFFSET: np.float64(offset)}.__getitem__


def _only_on(rule: WithFacets, section: slice, values: Values) -> Values:
    """Replace the values outside a section by one from inside it. A formula need not be defined elsewhere."""
    if not np.ndim(values):
        return values
    result = np.full(len(values), np.append(from_all_ranks(rule.comm, values[section][:1]), 1.0)[0])
    result[section] = values[section]
    return result


class Reaction:
    """A UFL expression of x and of the coefficient `unknown`, translated and compiled. For a system it is a vector.

    `fluxes` has such an expression q for each part of the boundary. At the quadrature points there, f is q / beta,
    where beta is the weight of those points in M (see `steklov`).
    """

    def __init__(self, expression: Expression, unknown: Expression, fluxes: Sequence[Expression] = ()) -> None:
        self.expression = expression
        self._sections = []
        for number, vector in enumerate([expression, *fluxes]):
            symbols, name = from_ufl.Symbols(f"q{number}_" if number else "s"), "the flux" if number else "f"
            self._sections.append([from_ufl.translate(z, unknown, name, symbols) for z in entries_of(vector)])
        self.translation = self._sections[0][0]
        """The translation to SymPy of the first unknown's f in the cells."""
        self._formulas = [translation.expr for translation in self._sections[0]]
        for number, flux in enumerate(self._sections[1:]):
            later = _SECTION - number - symbolic.HALF
            self._formulas = [symbolic.branch(later, q.expr / _BETA, f) for q, f in zip(flux, self._formulas)]

    def symbols(self, rule: Rule, nodes: bool = False) -> Symbols:
        """Return the present values of the symbols. With `nodes`, the nodes may follow the points. Collective."""
        if not isinstance(rule, WithFacets):
            return source_values(self.translation, rule, nodes)
        counts = [section.stop - section.start for section in rule.sections]
        values = {_SECTION: np.repeat(np.arange(len(counts), dtype=float), counts), _BETA: np.float64(rule.beta)}
        for section, (translation, *_) in zip(rule.sections, self._sections):
            values |= {symbol: _only_on(rule, section, z) for symbol, z in source_values(translation, rule).items()}
        return values

    def literal(self, values: Symbols, u: Values, unknown: int = 0) -> Interval:
        """Enclose one unknown's f as it was written, with no use of SymPy."""
        result = literal_values(self._sections[0][unknown], values, u)
        for number, flux in enumerate(self._sections[1:], start=1):
            q = literal_values(flux[unknown], values, u)
            result = Interval(*(np.where(values[_SECTION] == number, z / values[_BETA], f) for z, f in zip(q, result)))
        return result

    def _finite(self, rule: Rule, formulas: Sequence[Sampled]) -> Values:
        """Return where the fields of some formulas are finite. Raise unless they are at all the rule's points."""
        finite: Values = np.True_
        for field in (field for formula in formulas for field in formula.fields):
            finite = finite if field is None else finite & np.isfinite(field)
        at_points = finite[: len(rule.weights)] if finite.ndim else finite
        require(rule, at_points, f"f is not finite{{where}}: {NOT_FINITE}", "f")
        return finite

    # One unknown.

    @functools.cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self._formulas[0])

    @functools.cached_property
    def _compiled_with_shift(self) -> Compiled:
        return Compiled(self._formulas[0] + _SHIFT * (U - _OFFSET))

    def _compiled_on(self, space: Space) -> Compiled:
        """Return the programs of f(x, u) + s (u - offset). The added term makes up for s M in the space's K."""
        return self._compiled_with_shift if space.shift else self._compiled

    def plain(self, values: Symbols) -> Nonlinearity:
        """Return f for these values of its symbols."""
        return self._compiled.sampled(values.__getitem__)

    def shifted(self, space: Space, values: Symbols, offset: float) -> Nonlinearity:
        """Return f with the term that makes up for the space's shift."""
        return self._compiled_on(space).sampled(_with_shift(values, space, offset))

    def divided(self, space: Space, offset: float, weight: Array) -> Nonlinearity:
        """Return the shifted f divided by a weight at each point."""
        values = self.symbols(space.rule) | {_FACTOR: 1 / weight}
        return self._compiled_on(space).times(_FACTOR).sampled(_with_shift(values, space, offset))

    def checked(self, rule: Rule) -> tuple[Nonlinearity, Symbols]:
        """Return f at the points, and the values of its symbols there. Raise unless its data are finite.

        If only x varies, the mesh's nodes follow the quadrature points, since df/du often has its extremes on the
        boundary.
        """
        values = self.symbols(rule, nodes=True)
        pointwise = self.plain(values)
        finite = self._finite(rule, [pointwise.f, pointwise.df])
        if not finite.all():  # at a node alone, as sin(x)/x at 0
            values = {symbol: np.where(finite, z, z[0]) if np.ndim(z) else z for symbol, z in values.items()}
            pointwise = self.plain(values)
        return pointwise, values

    # A system.

    @functools.cached_property
    def _programs(self) -> list[Program]:
        """The programs of each f_i, and then of each entry of df/du, row by row."""
        pairs = itertools.product(self._formulas, map(symbolic.unknown, range(len(self._formulas))))
        return list(map(Program, [*self._formulas, *itertools.starmap(symbolic.derivative, pairs)]))

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether f has a conditional in the unknowns, or another function that is not continuous."""
        nodes = (node for f in self._formulas for node in f.atoms(symbolic.branch, symbolic.sign, symbolic.atan2))
        return any(node.has(Unknown) if node.func is symbolic.atan2 else node.args[0].has(Unknown) for node in nodes)

    def checked_system(self, rule: Rule) -> tuple[Coupled, Symbols]:
        """Return f at the points with no scaling, and the values of its symbols. Raise unless its data are finite."""
        values, count = self.symbols(rule), len(self._formulas)
        formulas = tuple(Sampled.of(program, values.__getitem__) for program in self._programs)
        self._finite(rule, formulas)
        kinks = self.may_jump or any(f.has(symbolic.absolute, symbolic.larger) for f in self._formulas)
        return Coupled(formulas[:count], formulas[count:], Scaling.none(count), (0.0,) * count, switches=kinks), values

    @functools.cached_property
    def _ratios(self) -> list[tuple[int, int, Expr]] | None:
        ratios = [ratios_of_opposite([translation.expr for translation in section]) for section in self._sections]
        return None if None in ratios else [ratio for some in ratios for ratio in some or ()]

    def gradient_factors(self, values: Symbols) -> tuple[Array, Array] | None:
        """Return the factors on the equations that make f a gradient, as `formulas.gradients` does, or None."""
        return None if self._ratios is None else gradient_factors(self._ratios, values.__getitem__, len(self._formulas))
