"""What the steps of a certificate cost, in the nominal seconds of `support/work.py`, and how much it may spend."""

from ..discrete.semilinear import SemilinearEquation

#: The nominal seconds that a certificate may take by default, and when it is insisted on.
MODEST, INSISTENT = 5.0, 300.0
#: A solve on the mesh with a residual has this fixed cost. The second number is for each quadrature point and each
#: operation in f, and a solve counts as the third number of operations.
_SOLVE, _OPERATION, _OPERATIONS_IN_SOLVE = 5e-5, 6e-9, 10
#: Each operation has a fixed cost, which is that of so many points.
_OVERHEAD = 500
#: The compiled loops of a large mesh take this fraction of that.
_COMPILED = 0.4
#: The usual number of points in the cover of a fiber of dimension 1, 2 and 3, and its growth with each further one.
_USUAL_POINTS, _GROWTH = (12, 60, 700), 14.0
#: From dimension 3 on, the tests of boxes add this for each point.
_TESTS_AT_POINT = 1e-3
#: A contraction of a tube has this fixed cost, this one for each pair of modes, and this for each pair and each point.
_CONTRACTION, _PAIR, _PAIR_AT_POINT = 3.5e-3, 4e-7, 2.5e-10
#: Apart from that it costs as much as so many solves.
_SOLVES_IN_CONTRACTION = 6


def solve_cost(equation: SemilinearEquation, compiled: bool = True) -> float:
    """Return the cost of one step of the horizontal solver. Without `compiled`, it is that with NumPy on any mesh."""
    space, formulas = equation.space, equation.f.formulas
    operations = _OPERATIONS_IN_SOLVE * space.components.count + sum(len(one.program) for one in formulas)
    factor = _COMPILED if compiled and space.matrix_free.large else 1.0
    return _SOLVE + factor * _OPERATION * operations * (space.quadrature.size + _OVERHEAD)


def cover_cost(equation: SemilinearEquation, dim: int) -> float:
    """Return what the cover of a fiber of this dimension usually costs."""
    points = _USUAL_POINTS[min(dim, len(_USUAL_POINTS)) - 1] * _GROWTH ** max(dim - len(_USUAL_POINTS), 0)
    return points * ((dim + 4) * solve_cost(equation) + _TESTS_AT_POINT * (dim > 2))


def contraction_cost(equation: SemilinearEquation, modes: float) -> float:
    """Return the cost of one contraction of a tube with so many modes."""
    points = equation.space.quadrature.size * equation.space.components.count
    products = (_PAIR + _PAIR_AT_POINT * points) * modes**2
    return _CONTRACTION + products + _SOLVES_IN_CONTRACTION * solve_cost(equation, compiled=False)


def forecast(seconds: float) -> str:
    """Return the sentence that tells the user what to expect of a certificate that needs so much work."""
    if seconds > 3 * INSISTENT:
        return f"certify=True (--certify) tries for up to {INSISTENT / 60:.0f} minutes, which is unlikely to be enough."
    seconds = max(seconds, 2 * MODEST)
    amount = f"{seconds / 60:.0f} minutes" if seconds > 90 else f"{float(f'{seconds:.1g}'):.0f} seconds"
    return f"certify=True (--certify) would be likely to take about {amount}."
