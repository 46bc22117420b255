"""All the branches along one line of places, and the check that none is missing.

Between two special points the number of solutions is constant. So one search in each such gap tests the whole diagram:
each solution that it finds must lie on a branch, and otherwise starts a new one.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from ..records.diagram import KIND_NAMES
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.progress import FOUND
from .coincidences import Coincidences
from .family import FiberFamily
from .following import Arc
from .growth import Ending, Growth
from .recording import Recorder, Records
from .sampling import Sample, Sampler, Seed
from .stability import Stability
from .tracer import Tracer
from .vertices import Vertex

#: A gap in p that is narrower than this is not searched, and a search within the second of its end does not count.
_NARROWEST, _MARGIN = 1e-6, 0.02
#: The most searches in gaps.
_MOST_GAPS = 80
_STAGE = "checking between the special points"
_STRAY = (
    "At {} a solution of the mesh lies on no branch. Either a branch is missing, or the mesh's lack of symmetry has "
    "moved a bifurcation past that value. A finer mesh would tell."
)


class Survey:
    """Traces a family from the solutions at some values of p. Every call is collective.

    Args:
        family: The equation, on a line of places.
        sampler: Searches at single places.
        sampled: The values of p to begin with.
        axis: The parameter that p varies.
    """

    def __init__(self, family: FiberFamily, sampler: Sampler, sampled: Array, axis: int = 0) -> None:
        self.family, self._sampler, self._sampled = family, sampler, sampled
        stability = None if family.has_inertia else Stability(family)
        self.recorder = Recorder(family, axis, stability)
        max_index = family.problem.request.max_index

        def growth() -> Growth:
            return Growth(family.inhomogeneity, max(family.sizes), family.linear_size)

        limit = np.inf if max_index is None else max_index
        self.tracer: Tracer[Records] = Tracer(
            family, self.recorder, growth, sampled, limit, Coincidences(family), stability
        )
        self.samples: dict[float, Sample] = {}
        """The searches so far, by their p."""
        self.caveats: list[str] = []
        """Where the branches and the searches disagree, as notes."""
        self._stray: list[tuple[float, Seed]] = []
        self._reported: set[Vertex] = set()
        family.monitor = family.monitor.with_news(self._news)

    def _news(self) -> list[str]:
        """Return a line for each special point that has been found since the last call."""
        family, fresh = self.family, [vertex for vertex in self.tracer.vertices if vertex not in self._reported]
        self._reported.update(fresh)
        return [f"{FOUND}a {KIND_NAMES[z.event.kind]} at {family.text(z.node.y[-1])}" for z in fresh]

    def run(self) -> None:
        """Follow the branches from the samples, and then from a search in each gap, until no gap is left."""
        family = self.family
        self.samples = {p: self._sampler.at(family.place(p), [], _STAGE, None) for p in self._sampled.tolist()}
        self._start_from(self.samples)
        for p, sample in self.samples.items():
            for seed in sample.misses:
                self.tracer.add(self.tracer.start_at(family.guess(sample.place, seed.u), p, exact=False))
        while (gaps := self._unsearched_gaps()) and len(self.samples) < len(self._sampled) + _MOST_GAPS:
            p = float(np.mean(gaps[0]))
            family.fraction_done = len(self.samples) / (len(self.samples) + len(gaps))
            self.samples[p] = self._sampler.at(family.place(p), self._guesses(p), _STAGE, family.fraction_done)
            self._start_from({p: self.samples[p]})
        family.monitor(_STAGE, 1.0)
        if gaps:
            widest = " and ".join(family.text(p) for p in gaps[0])
            self.caveats.append(
                f"{len(gaps)} narrow gaps between special points were not searched, the widest between {widest}."
            )
        self.caveats += dict.fromkeys([*self._about_the_samples(), *self._about_the_indices()])

    def _start_from(self, samples: dict[float, Sample]) -> None:
        """Follow the branch of each solution, the most symmetric first, so that side branches find their ends known."""
        family, tracer, seeds = self.family, self.tracer, []
        for p, sample in samples.items():
            try:
                seeds += [
                    (tracer.order_of(family.guess(sample.place, seed.u).t[0]), p, seed) for seed in sample.solutions
                ]
            except InputError as error:
                sample.failure = error
        seeds.sort(key=lambda entry: (entry[0], -entry[2].least_eigenvalue * (not family.action.is_exact)))
        for number, (_, p, seed) in enumerate(seeds):
            family.fraction_done = number / len(seeds) if len(samples) > 1 else family.fraction_done
            if not self._is_accounted_for(p, seed):
                start = tracer.start_at(family.guess(family.place(p), seed.u), p, exact=True)
                if not tracer.add(start) and seed.morse_index is not None:
                    self._stray.append((p, seed))

    def _arc_of(self, p: float, seed: Seed) -> Arc[Records] | None:
        guess = self.family.guess(self.family.place(p), seed.u)
        return self.tracer.arc_through(np.append(guess.t[0], p), float(guess.size[0]), seed.least_eigenvalue)

    def _is_accounted_for(self, p: float, seed: Seed) -> bool:
        y = np.append(self.family.guess(self.family.place(p), seed.u).t[0], p)
        return bool(self._arc_of(p, seed)) or any(z.obscures(y, seed.least_eigenvalue) for z in self.tracer.vertices)

    def _unsearched_gaps(self) -> list[tuple[float, float]]:
        """Return the intervals between special points that hold no search, the widest first."""
        special = np.unique([0.0, 1.0, *(vertex.node.y[-1] for vertex in self.tracer.vertices)])
        searched, gaps = np.array(list(self.samples)), []
        for lo, hi in itertools.pairwise(special):
            margins = _MARGIN * (hi - lo) * np.array([lo > 0, hi < 1])
            if hi - lo > _NARROWEST and not ((lo + margins[0] <= searched) & (searched <= hi - margins[1])).any():
                gaps.append((float(lo), float(hi)))
        return sorted(gaps, key=lambda gap: gap[0] - gap[1])

    def crossings(self, p: float) -> Iterator[tuple[Arc[Records], Records]]:
        """Yield each curve as often as it passes p, with the nearer of its regular points there."""
        for arc in self.tracer.arcs:
            for a, b in itertools.pairwise(arc.stops):
                ends = a.node.y[-1] - p, b.node.y[-1] - p
                at_an_end = (ends[0] == 0 and a is arc.stops[0] and not arc.closed) or ends[1] == 0
                records = [stop.record for stop in ((a, b) if abs(ends[0]) < abs(ends[1]) else (b, a)) if stop.record]
                if records and (ends[0] * ends[1] < 0 or at_an_end):
                    yield arc, records[0]

    def _guesses(self, p: float) -> list[fem.Function]:
        return [
            records.images[n].functions for arc, records in self.crossings(p) for n in self.tracer.distinct_images(arc)
        ]

    def _about_the_samples(self) -> Iterator[str]:
        family, parameters = self.family, self.family.parameters
        for p, sample in self.samples.items():
            if sample.failure:
                cause = str(sample.failure).rstrip(".")
                yield f"At {parameters.text(sample.place)} there was no search for solutions, since {cause}."
            elif any(at == p and not self._is_accounted_for(p, seed) for at, seed in self._stray):
                if not any(end.node.y[-1] == p for end in self.tracer.ends):
                    where = parameters.text(sample.place)
                    exact = family.action.is_exact
                    yield f"A branch {Ending.LOST.value} near {where}." if exact else _STRAY.format(where)
            elif family.action.is_exact and not len(family.group.generators) and self._is_clear_of_breaks(p):
                yield from self._about_the_count(p, sample)

    def _is_clear_of_breaks(self, p: float) -> bool:
        """Say whether p is far enough from the special points and the ends of curves to count solutions there."""
        near = [abs(end.node.y[-1] - p) < _MARGIN for end in self.tracer.ends]
        near += [abs(z.node.y[-1] - p) < _NARROWEST + _MARGIN * bool(z.asymmetry) for z in self.tracer.vertices]
        return not any(near)

    def _about_the_count(self, p: float, sample: Sample) -> Iterator[str]:
        """Yield a note if the branches pass p more often than there are solutions, or with other Morse indices."""
        passing = [
            records.images[0].morse_index
            for arc, records in self.crossings(p)
            for _ in self.tracer.distinct_images(arc)
        ]
        found = sample.solutions
        if len(found) < len(passing):  # the search may have missed some
            found = self._sampler.near(sample.place, [*(seed.u for seed in found), *self._guesses(p)], _STAGE).solutions
        indices, where = [seed.morse_index for seed in found], self.family.parameters.text(sample.place)
        if None in indices:
            return
        if len(found) != len(passing):
            yield f"At {where} the branches pass {len(passing)} times, and a search finds {len(found)} solutions."
        elif sorted(index or 0 for index in indices) != sorted(passing):
            varies = "operator" in self.family.problem.changing
            advice = " One set of eigenfunctions may not serve the whole range: split it into shorter ones." * varies
            yield f"At {where} the Morse indices on the branches are not those that a search finds.{advice}"

    def _about_the_indices(self) -> Iterator[str]:
        """Yield a note wherever the Morse index along a branch changes by what no special point accounts for."""
        for arc in self.tracer.arcs:
            last, passed = None, 0
            for stop in arc.stops:
                if stop.record is None:
                    passed += stop.vertex.event.crossed if stop.vertex else 0
                    continue
                index = stop.record.images[0].morse_index
                change = abs(index - last) if last is not None and stop.node.regular else passed
                if change > passed or (change - passed) % 2:
                    where = self.family.text(stop.node.y[-1])
                    yield (
                        f"Near {where} the Morse index on a branch changes from {last} to {index}, which its special "
                        "points do not explain."
                    )
                last, passed = (index, 0) if stop.node.regular else (last, passed)
