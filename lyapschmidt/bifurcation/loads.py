"""The load vector of g at each value of a diagram's parameters. On a large mesh, sampling g anew takes a while."""

import itertools

import numpy as np
import sympy as sp

from ..discrete.expressions import holds
from ..discrete.space import Space
from ..flat_map.functional import Source
from ..support.arrays import Array
from .problem import Problem


def _is_affine(source: Source, problem: Problem) -> bool:
    """Say whether g is a formula that is a polynomial of degree 1 at most in the parameters."""
    if source.field is None:
        return False
    translation, constants = source.field.translation, problem.parameters.constants
    symbols = [symbol for symbol, z in translation.sources.items() if any(z is constant for constant in constants)]
    others = (z for symbol, z in translation.sources.items() if symbol not in symbols)
    if any(holds(z, constant) for z, constant in itertools.product(others, constants)):
        return False
    pairs = itertools.combinations_with_replacement(symbols, 2)
    return not symbols or bool(
        translation.expr.is_polynomial(*symbols) and all(sp.diff(translation.expr, *pair) == 0 for pair in pairs)
    )


class Loads:
    """Gives the load vector for the parameters' present values. Every call is collective.

    If g is affine in the parameters, and the measure is fixed, that is a combination of a few vectors.
    """

    def __init__(self, problem: Problem, source: Source, space: Space) -> None:
        self._source, self._parameters = source, problem.parameters
        self._terms: Array | None = None
        """The load vector where the parameters vanish, and then its derivative by each."""
        if "measure" not in problem.changing and _is_affine(source, problem):
            sizes, loads = abs(problem.parameters.ends).max(axis=1), []
            for values in (0 * sizes, *np.diag(sizes)):
                with problem.parameters.at(values):
                    loads.append(source.load_vector(space))
            if source.is_sampled:  # a projection sets in gradually, which is not affine
                self._terms = np.vstack([loads[0], (loads[1:] - loads[0]) / sizes[:, None]])

    def __call__(self, space: Space) -> Array:
        if self._terms is None:
            return self._source.load_vector(space)
        return np.append(1.0, self._parameters.present) @ self._terms
