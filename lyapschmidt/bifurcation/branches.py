"""From the traced curves to the branches and special points of the result, with their images and the notes."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..meshes.motion import Moved
from ..records.diagram import MEASURES, Branch, SpecialPoint
from ..support.arrays import Array
from ..support.errors import ConvergenceError, InputError
from .following import Arc
from .growth import Ending
from .recording import Record, Records
from .survey import Survey
from .vertices import Vertex

#: A note names at most this many values.
_MOST_NAMED = 6


def _branch(
    records: Sequence[Record], nodes: Sequence[Array | None], names: Sequence[str], arc: Arc[Records], number: int
) -> Branch:
    *columns, energies, components, functions = zip(*records)
    moved = [x for x in nodes if x is not None]
    return Branch(
        **dict(zip(Record.__annotations__, map(np.array, columns))),
        energy=None if None in energies else np.array(energies),
        components={
            name: dict(zip(MEASURES, each.T)) for name, each in zip(names, np.array(components).swapaxes(0, 1))
        },
        functions=Moved(functions, moved) if moved else functions,
        closed=arc.closed,
        symmetry_class=number,
        orbit_dimension=arc.corrector.stratum.orbit_dimension,
    )


class Assembly:
    """The branches and the special points of a survey. Making it is collective."""

    def __init__(self, survey: Survey) -> None:
        self._survey, self._family, self._tracer = survey, survey.family, survey.tracer
        self.recorded: dict[Vertex, Records] = {}
        """The solutions at the special points."""
        for vertex in self._tracer.vertices:
            with contextlib.suppress(ConvergenceError, InputError):  # the change of the index then gets a note
                if records := survey.recorder.of(vertex.node, vertex.stratum, regular=False):
                    self.recorded[vertex] = records
        self.branches = [z for number, arc in enumerate(self._tracer.arcs, start=1) for z in self._images(arc, number)]

    def _images(self, arc: Arc[Records], symmetry_class: int) -> Iterator[Branch]:
        """Yield a curve and its images. A special point has the index of the curve beside it, or the lower of two."""
        group, stratum = self._family.group, arc.corrector.stratum
        stops = [stop for stop in arc.stops if stop.record or stop.vertex in self.recorded]
        for position in self._tracer.distinct_images(arc):
            records, nodes = [], []
            for number, stop in enumerate(stops):
                if stop.record:
                    records.append(stop.record.images[position])
                    nodes.append(stop.record.nodes)
                    continue
                assert stop.vertex is not None
                images, image = self.recorded[stop.vertex], group.matrices[stratum.images[position]] @ stop.node.t
                motions = replace(group, matrices=group.matrices[:1])
                places = group.matrices[stop.vertex.stratum.images] @ stop.vertex.node.t
                record = images.images[int(np.argmin([motions.nearest(t, image)[1] for t in places]))]
                beside = [z.record.images[0].morse_index for z in stops[max(number - 1, 0) : number + 2] if z.record]
                records.append(record._replace(morse_index=min(beside, default=record.morse_index)))
                nodes.append(images.nodes)
            yield _branch(records, nodes, self._family.problem.F.names, arc, symmetry_class)

    def special_points(self) -> tuple[list[SpecialPoint], Moved | None]:
        """Return the special points, sorted by parameter and heights, and their Functions if the mesh moves."""
        entries = [(vertex, z, records.nodes) for vertex, records in self.recorded.items() for z in records.images]
        entries.sort(key=lambda entry: (float(f"{entry[1].parameter:.7g}"), *entry[1].heights))
        classes = {
            vertex: number for number, vertex in enumerate(dict.fromkeys(entry[0] for entry in entries), start=1)
        }
        functions, moved = [record.functions for _, record, _ in entries], [x for *_, x in entries if x is not None]
        held = Moved(functions, moved) if moved else None
        points = [
            SpecialPoint(
                vertex.event.kind,
                float(record.parameter),
                record.heights,
                record.l2_norm,
                u,
                multiplicity=vertex.event.pairs or len(vertex.event.null),
                frequency=vertex.event.frequency,
                symmetry_class=classes[vertex],
            )
            for (vertex, record, _), u in zip(entries, held or functions)
        ]
        return points, held

    def _values(self, nodes_p: Sequence[float]) -> str:
        family = self._family
        texts = list(dict.fromkeys(family.text(p) for p in sorted(nodes_p)))
        return ", ".join(texts[:_MOST_NAMED]) + ", ..." * (len(texts) > _MOST_NAMED)

    def notes(self) -> Iterator[str]:
        """Yield the notes on the symmetries, on why branches end, and on what the check has found."""
        family, tracer, rtol = self._family, self._tracer, self._family.problem.request.rtol
        yield from family.remarks
        if any(branch.orbit_dimension for branch in self.branches):
            yield (
                "A branch that is marked as a family stands for all its rotations or shifts. Its Morse index is that "
                "across the family."
            )
        worst = max((float(branch.residual.max()) for branch in self.branches), default=0.0)
        if worst > rtol and (not family.action.is_exact or any(vertex.asymmetry for vertex in tracer.vertices)):
            yield (
                "The mesh lacks a symmetry of the problem, and the diagram keeps the bifurcations that follow from it. "
                "Near them, and on a family, a point solves the mesh's equations only to its residual, which reaches "
                f"{worst:.0e}."
            )
        for kind in Ending:
            causes = {end.node.y[-1]: end.cause for end in tracer.ends if end.kind is kind}
            for p, cause in sorted(causes.items()):
                reason = f": {str(cause).rstrip('.')}" if cause and kind is Ending.LOST else ""
                yield f"A branch {kind.value} near {family.text(p)}{reason}."
        if tracer.unexplored:
            where = self._values([vertex.node.y[-1] for vertex in tracer.unexplored])
            yield f"A side branch could not be started at {where}. It may be a continuum of solutions at one value."
        if tracer.unclear:
            yield (
                f"Near {self._values([vertex.node.y[-1] for vertex in tracer.unclear])} the mesh's lack of symmetry "
                "may decide the course and the Morse index of a side branch, and put false branch points on it. "
                "Use a finer mesh, or one that has the symmetries."
            )
        yield from self._survey.caveats
