"""The main job: every solution of F(u) = g, with no initial guess."""

from typing import Any

from .arguments import as_count, as_positive
from .decomposition import MAX_DIM
from .discrete.options import Options
from .errors import InputError, Interrupted
from .flat_map import FlatMap
from .functional import Source
from .monitor import Monitor, Progress
from .parallel import numerics
from .solutions import UNCERTIFIED, Solutions
from .solving.certify import Verdict
from .solving.job import Job
from .solving.report import report


def solve(
    F: FlatMap,
    g: Any = 0.0,
    *,
    certify: bool | None = None,
    radius: float | None = None,
    budget: int | None = None,
    effort: float = 1.0,
    max_dim: int = MAX_DIM,
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "",
) -> Solutions:
    """Find every solution of F(u) = g.

    Args:
        F: The map.
        g: A number, a UFL expression, a Function, or a value F(u0).
        certify: True insists on showing that no solution is missing, False skips that, None tries on a modest budget.
        radius: Certify only among heights up to this Euclidean norm.
        budget: The most fiber points that the certificate may take.
        effort: Multiplies the work of the search, which matters where there is no certificate.
        max_dim: The largest dimension of the fiber to accept.
        progress: Called on rank 0 with the stage of the work, and the share done or None.
        petsc_options: For the preconditioner of the stiffness matrix.
        petsc_options_prefix: The prefix under which PETSc reads them.

    Raises:
        Interrupted: On Ctrl-C. Its `solutions` holds what had been found.
    """
    if not isinstance(F, FlatMap):
        raise InputError(f"solve takes a FlatMap first, such as FlatMap(V, lambda x, u: ...), not {type(F).__name__}")
    if certify not in (True, False, None):
        raise InputError(f"certify must be True, False or None, not {certify!r}")
    radius = None if radius is None else as_positive(radius, "radius")
    budget = None if budget is None else as_count(budget, "budget")
    effort = as_positive(effort, "effort")
    with numerics(), Monitor(F.V.mesh.comm, progress).listening() as monitor:
        job = Job(
            F, Source(g, F._state().space), monitor, certify, budget, max_dim, petsc_options, petsc_options_prefix
        )
        try:
            job.search(effort)
            verdict = job.certify(radius)
            monitor("done", 1.0)
        except Interrupted as interruption:
            interruption.solutions = report(job, Verdict(UNCERTIFIED, ("The work was interrupted.",)))
            raise
        return report(job, verdict)
