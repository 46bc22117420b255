"""The driver of the PDE's certificate: it refines the mesh until the argument holds with small errors."""

from collections.abc import Iterator

from ..accuracy.enrichment import check_memory
from ..accuracy.prolongation import Prolongation
from ..accuracy.resolution import polytope
from ..discrete.dofs import dofs_of
from ..fiber.walker import FiberWalker
from ..flat_map.functional import Source
from ..meshes.refinement import Refinement, locally, uniformly
from ..plan.request import Request
from ..records.pde import PDECertificate
from ..support.arguments import RTOL
from ..support.arrays import TINY
from ..support.errors import ConvergenceError, InputError
from ..support.parallel import numerics
from ..support.progress import Monitor
from ..support.signals import held
from .attempt import Attempt, OnTheFiber
from .by_tubes import ByTubes, suits_tubes
from .constant import is_regular, worst_cells
from .level import Level
from .level_sets import Pieces, pieces_of
from .model import Model
from .scope import NotCovered, TooCoarse, check_scope, has_nodal_conditions

#: By the dimension: the dofs of the largest mesh by default. On an interval, rounding outgrows the gain beyond it.
MOST_DOFS = {1: 150_000, 2: 320_000, 3: 40_000}
#: By the dimension: refinement goes on, if it can, until the error bounds are this fraction of the largest norm.
_RTOL = {1: 0.01, 2: 0.05, 3: 0.1}
#: Each mesh is refined locally up to this many times, while it has less than the second fraction of the dofs allowed.
_LOCAL_ROUNDS, _ROOM = 4, 0.8
_BASIS = (
    "This is for weak solutions on the domain that the cells cover, which in the plane is a polygon. It rests on "
    "interval enclosures of f and g over whole cells, and on a bound for the finite element error. Rounding errors "
    "are covered by safety margins and not bounded rigorously, so it is not a proof."
)
_BY_NODES = " u is taken to be given on each facet of your mesh whose nodes are all fixed."


def certify_pde(
    walker: FiberWalker, max_dofs: int | None, request: Request, monitor: Monitor, like: FiberWalker | None
) -> PDECertificate:
    """Return the certificate, or a record of why there is none. `like` is as for `walker_for`. Collective."""
    with numerics(), held():
        return _Refinement(walker, max_dofs or MOST_DOFS[walker.split.space.dim], request, monitor, like).run()


class _Refinement:
    """The attempts on ever finer meshes."""

    def __init__(
        self, walker: FiberWalker, max_dofs: int, request: Request, monitor: Monitor, like: FiberWalker | None
    ) -> None:
        self._like = like
        self._F, self._g = walker.solver.F, walker.source
        self._max_dofs = max_dofs
        self._request = request
        self._monitor = monitor
        self._shape: tuple[bool, Pieces] | None = None
        """Whether the domain `is_regular`, and its pieces, as the coarsest mesh shows them."""
        self._tubes = ByTubes(like, request)
        self._dim = walker.split.space.dim
        shape = polytope(walker.split.space)
        self._domain = f" on the {shape} that the cells cover" if shape else ""
        self._basis = _BASIS + _BY_NODES * (self._dim > 1 and has_nodal_conditions(self._F))

    def run(self) -> PDECertificate:
        try:
            if not self._F.is_plain:
                raise NotCovered("The argument needs one semilinear equation, whose boundary conditions are linear.")
            if self._F.backend != "pointwise":
                raise NotCovered('With backend="forms", f cannot be enclosed in intervals. Use the default back end.')
            check_scope(self._F, self._g)
            return self._on_finer_meshes()
        except NotCovered as obstacle:
            return PDECertificate(False, str(obstacle), dofs_of(self._F.V))
        except InputError as error:  # a finer mesh has seen more of f or g, or does not fit
            return PDECertificate(False, f"On a finer mesh, {str(error).rstrip('.')}.", dofs_of(self._F.V))

    def _on_finer_meshes(self) -> PDECertificate:
        best, why = None, ""
        for _ in self._meshes():
            try:
                attempt = self._attempt()
                if _relative_error(attempt) <= _RTOL[self._dim]:
                    return self._completed(attempt)
                best = min(attempt, best or attempt, key=_relative_error)
            except (TooCoarse, ConvergenceError) as obstacle:
                why = str(obstacle)
        try:
            if best:
                return self._completed(best)
        except (TooCoarse, ConvergenceError) as obstacle:
            why = str(obstacle)
        raise NotCovered(
            f"On {dofs_of(self._F.V)} dofs, {why}. Where a finer mesh would help, max_dofs (--max-dofs) allows one."
        )

    def _attempt(self) -> Attempt:
        """Refine the present mesh wherever a few cells spoil its constant tau, and try the argument on it."""
        model = Model(self._F, self._g)
        self._shape = regular, pieces = self._shape or (is_regular(model), pieces_of(model))
        for _ in range(_LOCAL_ROUNDS):
            self._stage()("")
            if dofs_of(self._F.V) > _ROOM * self._max_dofs or (marked := worst_cells(model, regular)) is None:
                break
            self._refine(locally(self._F.V.mesh, marked, None, model.space.operator.periodic))
            model = Model(self._F, self._g)
        level = Level(model, regular, pieces, max(self._request.rtol, RTOL))
        if self._tubes.leftovers is not None or suits_tubes(level):
            return self._tubes.attempt(level, self._stage())
        return OnTheFiber(level, self._like, self._request, self._stage())

    def _stage(self) -> Monitor:
        return self._monitor.as_stage(f"certifying the PDE on {dofs_of(self._F.V)} dofs", None)

    def _meshes(self) -> Iterator[None]:
        """Move on to each mesh of degree 1 in turn, beginning with the user's own."""
        if self._F.V.ufl_element().degree == 1:
            yield
        while self._next_dofs() <= self._max_dofs or self._F.V.ufl_element().degree > 1:
            check_memory(self._F.V, 1, halvings=1)
            self._refine(uniformly(self._F.V.mesh))
            yield

    def _next_dofs(self) -> int:
        """Return the dofs of degree 1 after one more refinement: one for each present vertex and each present edge."""
        topology = self._F.V.mesh.topology
        topology.create_entities(1)
        return sum(topology.index_map(dim).size_global for dim in (0, 1))

    def _refine(self, refinement: Refinement) -> None:
        space = self._F.state().space
        prolongation = Prolongation(self._F.V, refinement, 1)
        if self._tubes.leftovers is not None:
            self._tubes.leftovers.prolong(prolongation)
        g = prolongation.source(self._g, space)
        self._F = prolongation.flat_map(self._F)
        self._g = Source(g, self._F.state().space)

    def _completed(self, attempt: Attempt) -> PDECertificate:
        attempt.exclude_the_rest()
        count, u_range = len(attempt.solutions), self._F.u_range
        claim = {0: "no solution", 1: "exactly 1 solution"}.get(count, f"exactly {count} solutions")
        claim += f" with values in [{u_range[0]:.12g}, {u_range[1]:.12g}]" if u_range else ""
        dofs = dofs_of(attempt.level.space.V)
        reason = f"The PDE has {claim}{self._domain}, as shown on {dofs} dofs. {self._basis}"
        reason += " A curved domain that this stands for may have another number." * bool(self._domain)
        return PDECertificate(True, reason, dofs, attempt.solutions)


def _relative_error(attempt: Attempt) -> float:
    """Return the largest error bound of the solutions, divided by the largest L2 norm."""
    error = max((s.error for s in attempt.solutions), default=0.0)
    size = max((s.l2_norm for s in attempt.solutions), default=0.0)
    return error / (size + TINY)
