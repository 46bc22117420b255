"""The growing modes along a branch that has no energy, and the Hopf points at which two of them begin to grow."""

import itertools
from collections import OrderedDict
from dataclasses import replace

import numpy as np

from ..discrete.stability import Spectrum, spectrum_at
from ..records.diagram import HOPF
from ..support.arrays import Array
from .arcs import Corrector, Node, Stratum, between
from .events import Event
from .family import FiberFamily

#: The spectra of this many nodes are kept.
_KEPT = 8
#: A Hopf point is located until the real part is below this fraction of the frequency, in at most this many steps.
_LOCATED, _MOST_STEPS = 1e-8, 12
#: Eigenvalues are one if they are this close, relatively, or this multiple of the mesh's asymmetry.
_SAME, _ASYMMETRIES = 1e-6, 3.0


class Stability:
    """The spectra at the nodes of a family's curves. Every call is collective."""

    def __init__(self, family: FiberFamily) -> None:
        self._family = family
        self._spectra: OrderedDict[bytes, Spectrum] = OrderedDict()

    def _spectrum(self, node: Node, stratum: Stratum) -> Spectrum:
        """Return the eigenvalues at a node, without those that move it along its family."""
        if (key := node.y.tobytes()) not in self._spectra:
            assert node.point is not None
            equation = self._family.at(self._family.place(node.y[-1]))[0].equation
            values, _, unit = spectrum_at(equation, node.point.state[0, 0])
            across = np.sort(stratum.across_the_orbit(values))
            self._spectra[key] = Spectrum(values[across], np.empty(0), unit)
        self._spectra.move_to_end(key)
        if len(self._spectra) > _KEPT:
            self._spectra.popitem(last=False)
        return self._spectra[key]

    def index(self, node: Node, stratum: Stratum) -> int:
        """Return the number of growing modes."""
        return int(self._spectrum(node, stratum).grows.sum())

    def least_damping(self, node: Node, stratum: Stratum) -> float:
        """Return the ratio Re mu / |mu| that is nearest to 0 among the modes that oscillate, or 1 if none does."""
        spectrum = self._spectrum(node, stratum)
        values = spectrum.values[spectrum.oscillates]
        return float(min(values.real / abs(values), key=abs, default=1.0))

    def hopf_points(self, corrector: Corrector, a: Node, b: Node, steady: int) -> list[Event] | None:
        """Return the Hopf points between two nodes, or None if a shorter step is needed to tell.

        `steady` is the number of real eigenvalues that pass 0 in between. Two growing modes may also meet and begin to
        oscillate, which is no bifurcation.
        """
        spectra = [self._spectrum(node, corrector.stratum) for node in (a, b)]
        indices, oscillating = np.array([(z.grows.sum(), (z.grows & z.oscillates).sum()) for z in spectra]).T
        change, of_oscillating = indices[1] - indices[0], oscillating[1] - oscillating[0]
        if not (change or steady) or (not of_oscillating and (abs(change) <= steady or abs(change) < 2)):
            return []
        if steady or change != of_oscillating:
            return None
        events, position = list[Event](), min(indices)
        while position < max(indices):
            if (event := self._locate(corrector, a, b, position)) is None:
                return None
            events.append(event)
            position += event.crossed
        return events

    def _locate(self, corrector: Corrector, a: Node, b: Node, position: int) -> Event | None:
        """Find where one real part vanishes, counted from the least, by the secant method within a bracket."""

        def eigenvalue(node: Node) -> complex:
            spectrum = self._spectrum(node, corrector.stratum)
            return complex(spectrum.values[position] if position < len(spectrum.values) else spectrum.unit)

        def real_part_at(s: float) -> tuple[Node | None, float]:
            node = corrector.correct_between(between(a, b, s), a, b)
            return node, np.nan if node is None else eigenvalue(node).real

        tried = [(0.0, eigenvalue(a).real), (1.0, eigenvalue(b).real)]
        for _ in range(_MOST_STEPS):
            node, value = real_part_at(s := _next_trial(tried))
            if node is None:
                return None
            tried.append((s, value))
            if abs(value) <= _LOCATED * abs(eigenvalue(node).imag):
                break
        assert node is not None
        spectrum, crossing = self._spectrum(node, corrector.stratum), eigenvalue(node)
        crossing = complex(crossing.real, abs(crossing.imag))
        if not abs(crossing.real) < np.sqrt(_LOCATED) * crossing.imag:
            return None
        within = _SAME + _ASYMMETRIES * self._family.worst_asymmetry
        pairs = int(np.sum(abs(spectrum.values - crossing) <= min(within, 1 / 2) * crossing.imag))
        node = replace(node, orientation=a.orientation)
        return Event(HOPF, node, np.empty((0, len(node.t))), False, frequency=crossing.imag, pairs=pairs)


def _next_trial(tried: list[tuple[float, float]]) -> float:
    """Return the secant's zero through the last two trials, or the middle of the bracket if it leaves that."""
    (s, f), (t, g) = tried[-2:]
    brackets: list[Array] = [np.array([p[0], q[0]]) for p, q in itertools.pairwise(sorted(tried)) if p[1] * q[1] <= 0]
    lo, hi = brackets[0] if brackets else (0.0, 1.0)
    zero = t - g * (t - s) / (g - f) if f != g else np.nan
    return float(zero if lo <= zero <= hi else (lo + hi) / 2)
