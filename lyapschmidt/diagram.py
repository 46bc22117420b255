"""How the solutions change with one parameter of f or g."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from .arguments import as_count, as_interval, as_positive
from .arrays import Array
from .decomposition import MAX_DIM, IDecomposition
from .diagrams.branches import Branch, Diagram, SpecialPoint
from .diagrams.family import FiberFamily, Record
from .discrete.fields import holds
from .errors import InputError
from .fiber import FiberWalker
from .flat_map import FlatMap
from .functional import Source
from .horizontal import HorizontalSolver
from .monitor import Monitor, Progress
from .parallel import numerics
from .reduced.arcs import Corrector, Node
from .reduced.continuation import Curve, Tracer
from .solving.job import Job

SAMPLES = 11
#: A branch that grows to this many times the largest sampled solution is taken to go to infinity.
_ESCAPE = 30.0


def diagram(
    F: FlatMap,
    g: Any,
    parameter: fem.Constant,
    range: Sequence[float],
    *,
    samples: int = SAMPLES,
    name: str = "parameter",
    effort: float = 1.0,
    max_dim: int = MAX_DIM,
    progress: Progress | None = None,
) -> Diagram:
    """The branches of solutions of F(u) = g as a Constant in f or g varies, with their folds and branch points.

    No starting solution is needed: the equation is solved in full at several values, and the solutions are joined by
    pseudo-arclength continuation. The Constant has its own value again afterwards.

    Args:
        F: The map.
        g: A number, a UFL expression, a Function, or a value F(u0).
        parameter: The scalar Constant to vary.
        range: Its first and last values.
        samples: At how many evenly spaced values to solve in full.
        name: The parameter's name, for the table and the picture.
        effort: As for `solve`.
        max_dim: As for `solve`, over the whole range.
        progress: As for `solve`.
    """
    if not isinstance(F, FlatMap) or not isinstance(parameter, fem.Constant) or parameter.ufl_shape:
        raise InputError("diagram takes a FlatMap, g, a scalar fem.Constant and its range (lo, hi)")
    ends = as_interval(range, "the range")
    if ends[0] == ends[1]:
        raise InputError("the range must have two different ends")
    values = np.linspace(*ends, as_count(samples, "samples", 2))
    effort, source = as_positive(effort, "effort"), Source(g, F._state().space)
    if holds(F.diffusion, parameter) or holds(F._boundary and F._boundary.expression, parameter):
        raise InputError("a diagram can vary only f and g, but the diffusion or the boundary values hold the parameter")
    if not holds(F._f, parameter) and not holds(source.field.expression if source.field else g, parameter):
        raise InputError(f"neither f nor g depends on {name}")
    own, comm = float(parameter.value), F._state().space.comm
    try:
        with numerics(), Monitor(F.V.mesh.comm, progress).listening() as monitor:
            thresholds = _thresholds(F, g, max_dim)
            seeds, misses, slopes = _sample(F, source, parameter, values, effort, max_dim, monitor)
            family = FiberFamily(F, source, parameter, ends, slopes, max_dim, monitor)
            tracer = _trace(family, seeds, misses)
            special = [SpecialPoint(event.kind, *family.describe(event.y, event.near)) for event in tracer.events]
    finally:
        parameter.value = own
    branches = [_branch(curve) for curve in tracer.curves]
    notes = [f"Solved in full at {len(values)} values. A branch that lies wholly between two of them may be missed."]
    for places, what in ((tracer.escaped, "grows without bound"), (tracer.lost, "could not be followed further")):
        notes += [
            f"A branch {what} near {name} = {at}." for at in dict.fromkeys(f"{family.value(p):.5g}" for p in places)
        ]
    return Diagram(
        branches=branches,
        special_points=sorted(special, key=lambda point: (float(f"{point.parameter:.7g}"), *point.heights)),
        name=name,
        range=ends,
        indices=family.indices,
        thresholds=thresholds,
        thresholds_at=own,
        notes=notes,
        problem={**F._description(), "g": source.description()},
        _comm=comm,
    )


type _Seed = tuple[float, Array]
"""A place in the range, from 0 to 1, and a vector."""


def _branch(curve: Curve[Record]) -> Branch:
    columns = {name: np.array(column) for name, column in zip(Record._fields, zip(*curve.records))}
    return Branch(**columns, closed=curve.closed)


def _thresholds(F: FlatMap, g: Any, max_dim: int) -> Array | None:
    split = IDecomposition(F.V, F._state().slopes.working, diffusion=F.diffusion, max_dim=max_dim)
    return FiberWalker(HorizontalSolver(F, split), g).thresholds() if split.dim == 1 else None


def _sample(
    F: FlatMap, g: Source, parameter: fem.Constant, values: Array, effort: float, max_dim: int, monitor: Monitor
) -> tuple[list[_Seed], list[_Seed], tuple[float, float]]:
    """The solutions and the near misses at each value, and slopes for the whole range."""
    seeds: list[_Seed] = []
    misses: list[_Seed] = []
    slopes: list[float] = []
    for value in (values[1:] + values[:-1]) / 2:
        parameter.value = value
        slopes += F._state().slopes.working
    for p, value in zip(np.linspace(0, 1, len(values)), values):
        parameter.value = value
        job = Job(F, g, monitor.as_stage("solving at each value", p), max_dim=max_dim)
        job.search(effort)
        slopes += job.state.slopes.working
        seeds += [(p, zero.v) for zero in job.zeros]
        if job.finder and len(job.finder.misses):
            misses += [(p, v) for v in job.finder.zeros.fiber.predict(job.finder.misses)[0]]
    return seeds, misses, (min(slopes), max(slopes))


def _trace(family: FiberFamily, seeds: list[_Seed], misses: list[_Seed]) -> Tracer:
    sizes = [size for _, v in seeds or misses if (size := family.size(v))] or [family.unit]
    corrector = Corrector(family, float(np.median(sizes)))
    family.negligible = 1e-9 * min(sizes)
    tracer = Tracer(corrector, family.record, _ESCAPE * max(sizes))

    def node(p: float, v: Array, exact: bool) -> Node | None:
        y = np.append(family.heights(v), p)
        metric = np.append(np.full(len(y) - 1, 1 / max(family.size(v), corrector.size)), 1.0)
        along_p = np.eye(len(y))[-1]
        return None if tracer.covers(y, metric) else corrector.node(y, along_p if exact else None, along_p, None, 20)

    for number, (p, v) in enumerate([*seeds, *misses]):
        family.share = number / (len(seeds) + len(misses))
        # From a near miss, Newton's method with p free reaches a branch that ends just short of the sampled value.
        tracer.add(node(p, v, number < len(seeds)))
    return tracer
