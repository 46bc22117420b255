"""From the discrete problem towards the PDE: the same equation on a mesh with every edge halved."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..arrays import Array
from ..errors import InputError
from ..flat_map import FlatMap
from ..functional import Source
from ..memory import check_fits, memory_of
from ..meshes.cells import SIMPLICES, children, lagrange, refined, tabulate
from ..meshes.transfer import distribute, gather_cells, gather_values, scatter_values
from ..monitor import Monitor
from ..parallel import anywhere, numerics, shared_errors, warn
from ..solutions import Solutions
from .job import Job
from .report import Origin

#: A solution that is farther than this, relatively, from every one on the finer mesh has vanished.
_FARTHEST = 0.5


@dataclass(frozen=True)
class Refined:
    """What became of one solution on the finer mesh."""

    number: int
    """Its place in the table, counted from 1."""
    vanished: bool
    error: float | None
    """Its relative error in L2, by Richardson's estimate for convergence of order degree + 1."""
    morse_index: int | None
    """The index on the finer mesh."""

    def summary(self) -> dict[str, Any]:
        """The same as plain data for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        if self.vanished:
            return f"Solution {self.number} vanished on a finer mesh: it may be an artefact of this one."
        return (
            f"Solution {self.number} persists on a finer mesh with index {self.morse_index}; "
            f"its relative error is about {self.error:.1e}."
        )


class _Carrier:
    """Carries Functions and UFL expressions to the finer mesh. A Function keeps its values exactly."""

    def __init__(self, coarse: mesh.Mesh) -> None:
        cells = gather_cells(coarse)
        self._shape, self._root = cells.shape, coarse.comm.rank == 0
        with shared_errors(coarse.comm):
            finer = refined(cells) if self._root else None
        self.mesh = distribute(coarse.comm, finer)

    def space(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        if V.ufl_element().family_name != "P":
            raise InputError(f"only Lagrange Functions can be carried to a finer mesh, and not {V.ufl_element()}")
        return fem.functionspace(self.mesh, V.ufl_element())

    def function(self, u: fem.Function, target: fem.Function) -> fem.Function:
        element = u.function_space.element.basix_element
        nodes = tabulate(lagrange(self._shape, 1), element.points)
        values = gather_values(u)
        values = np.concatenate([tabulate(element, nodes @ child) @ values for child in children(self._shape)])
        return scatter_values(target, values if self._root else None)

    def expression(self, expression: Any, replacements: dict[Any, Any] | None = None) -> Any:
        if expression is None:
            return None
        mapping = dict(replacements or {})
        for terminal in ufl.corealg.traversal.traverse_unique_terminals(expression):
            if isinstance(terminal, fem.Function):
                mapping[terminal] = self.function(terminal, fem.Function(self.space(terminal.function_space)))
            elif isinstance(terminal, fem.Constant):
                mapping[terminal] = fem.Constant(self.mesh, np.array(terminal.value))
            elif isinstance(terminal, ufl.classes.GeometricQuantity):
                mapping[terminal] = type(terminal)(self.mesh.ufl_domain())
        return ufl.replace(expression, mapping)


def check_refined(solutions: Solutions, origin: Origin) -> list[Refined]:
    """Solve on the finer mesh, starting from the solutions, and pair each with the nearest there."""
    F, g, space = origin.F, origin.g, origin.state.space
    if anywhere(space.comm, F._state() is not origin.state or g.checksums() != origin.checksums):
        raise InputError("a Constant or Function in the equation has changed since these solutions were found")
    degree, topology = F.V.ufl_element().degree, F.V.mesh.topology
    count = topology.index_map(space.dim).size_global * 2**space.dim
    check_fits(count, space.dim, topology.cell_name() in SIMPLICES.values(), degree, memory_of(space.comm))
    with numerics(), Monitor(space.comm).listening() as monitor:
        carrier = _Carrier(F.V.mesh)
        V = carrier.space(F.V)
        finer = FlatMap(
            V,
            lambda _, u: carrier.expression(F._f, {F._u: u}),
            F._stated,
            u_range=F.u_range,
            boundary=carrier.expression(F._boundary and F._boundary.expression),
            diffusion=carrier.expression(F.diffusion),
        )
        # A g that is known only by its moments is taken to be the function of V that has them.
        given = (
            g.field.expression if g.field else space.dofs.function(space.inverse_mass(g.moments(space)[None], 1e-12)[0])
        )
        state = finer._state()
        job = Job(
            finer, Source(carrier.expression(given), state.space), monitor, max_dim=2 * len(solutions.indices) + 10
        )
        carried = [state.unknowns(carrier.function(s.u, state.space.dofs.blank())) for s in solutions]
        hints = np.array(carried).reshape(len(carried), state.space.dofs.local_size)
        job.search(1.0, hints)
        zeros = [zero for zero in job.zeros if job.equation.measures(job.equation.function(zero.v)).in_range]
        distances: Array = np.array([state.space.l2_norms(hints - zero.v) for zero in zeros]).reshape(
            len(zeros), len(hints)
        )
    outcome = []
    for number, solution in enumerate(solutions):
        nearest = int(np.argmin(distances[:, number])) if zeros else None
        if nearest is not None and np.argmin(distances[nearest]) == number:
            change = distances[nearest, number] / (max(solution.l2_norm, zeros[nearest].size) or 1.0)
            if change <= _FARTHEST:
                outcome.append(
                    Refined(number + 1, False, float(change / (1 - 0.5 ** (degree + 1))), zeros[nearest].morse_index)
                )
                continue
        outcome.append(Refined(number + 1, True, None, None))
    if new := len(zeros) - sum(not entry.vanished for entry in outcome):
        with shared_errors(space.comm):
            warn(space.comm, f"the finer mesh has {new} solution{'s' * (new > 1)} that this one lacks.")
    return outcome
