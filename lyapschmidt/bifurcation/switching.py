"""The branches that leave a branch point, at any multiplicity.

Let the rows of N span the null space of S there. For x on a small sphere, eliminate the other coordinates, and let
g(x) be the part of r(t0 + x N) along N. Let A be the derivative of N S N' along the known curve. The side branches then
leave in the directions x that solve g(x) + mu A x = 0 for some mu, which is Keller's algebraic bifurcation equation
with the terms of third order kept. g is fitted by a polynomial, whose zeros are sought from many starts. Each axis of a
symmetry is taken too: by the equivariant branching lemma a branch leaves along it, however degenerate g is.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..support.arrays import TINY, Array, lengths
from ..symmetry.representation import Group
from .arcs import Corrector, Node, Stratum
from .blocks import left_null
from .defect import Defect
from .events import orthonormal
from .vertices import Vertex

#: g is sampled at this many times as many points as each of its components has coefficients.
_OVERSAMPLING = 1.6
#: The sphere has at least this relative radius.
_LEAST_RADIUS = 0.005
#: The starts for each pair of null directions, and Newton's steps from each, none longer than the third.
_STARTS, _STEPS, _LONGEST_STEP = 60, 40, 0.3
#: A zero of the scaled equation has a residual below the first, and is isolated if its Jacobian stays above the second.
_ZERO, _ISOLATED = 1e-9, 0.01
#: The step of a difference quotient: on the sphere, and along the known curve.
_STEP, _ALONG = 1e-6, 1e-3
#: About this many of the symmetries are sampled.
_MOST_ELEMENTS = 100
#: A direction has the symmetries that move it by less than this.
_SYMMETRIC = 0.15
#: The first node of a side branch lies this near the branch point's p, if a smaller amplitude allows that.
NEAR_IN_P = 0.02
#: The amplitude shrinks or grows by this factor, up to this many times, and stays below the third.
_FACTOR, _MOST_TRIES, _LARGEST = 4.0, 7, 0.35
#: Newton's steps to a first node.
_SWITCHING_STEPS = 12


def _monomials(x: Array) -> Array:
    """Return the monomials of degree 2 and 3 at each row. On a sphere they span the lower degrees too."""
    powers = (itertools.combinations_with_replacement(range(x.shape[-1]), degree) for degree in (2, 3))
    return np.concatenate([x[..., np.array(list(indices))].prod(axis=-1) for indices in powers], axis=-1)


def _on_the_sphere(rng: np.random.Generator, count: int, dim: int) -> Array:
    x = rng.standard_normal((count, dim))
    return x / lengths(x)[:, None]


def bifurcating_directions(coefficients: Array, A: Array) -> tuple[Array, Array]:
    """Return the unit vectors x at which g(x) is parallel to A x, and the dimension of the set of zeros through each.

    g(x) is `_monomials(x)` times the coefficients. Most zeros are returned many times.
    """
    dim = len(A)
    x = _on_the_sphere(np.random.default_rng(0), _STARTS * dim**2, dim)
    coefficients = coefficients / (abs(_monomials(x) @ coefficients).max() + TINY)

    def residual(x: Array) -> Array:
        x = x / lengths(x)[..., None]
        g, along = _monomials(x) @ coefficients, x @ A.T
        return g - along * ((g * along).sum(axis=-1) / (lengths(along) ** 2 + TINY))[..., None]

    for _ in range(_STEPS):
        r = residual(x)
        jacobians = (residual(x[:, None] + _STEP * np.eye(dim)) - r[:, None]) / _STEP
        steps = (r[:, None] @ np.linalg.pinv(jacobians, rcond=_ISOLATED / 10))[:, 0]
        x = x - steps * np.minimum(1.0, _LONGEST_STEP / (lengths(steps) + TINY))[:, None]
        x /= lengths(x)[:, None]
    flat = (np.linalg.svd(jacobians, compute_uv=False) < _ISOLATED).sum(axis=1) - 1
    return x[lengths(residual(x)) < _ZERO], flat[lengths(residual(x)) < _ZERO]


def _axes(isotropy: Group, null: Array) -> Iterator[Array]:
    """Yield the directions in the null space that are all that one or two of the symmetries fix of it."""
    changes = null @ isotropy.sample(_MOST_ELEMENTS) @ null.T - np.eye(len(null))
    squares = changes.swapaxes(1, 2) @ changes
    values, axes = np.linalg.eigh((squares[:, None] + squares)[np.triu_indices(len(squares))])
    lines = axes[(values < _SYMMETRIC**2 / 10).sum(axis=1) == 1, :, 0]
    lines *= np.sign(lines @ np.sqrt(np.arange(2, 2 + len(null))))[:, None]
    for row in np.sort(np.unique(lines.round(2) + 0.0, axis=0, return_index=True)[1]):
        yield from (lines[row] @ null, -lines[row] @ null)


class Switch:
    """Starts the branches that leave one vertex."""

    def __init__(self, vertex: Vertex) -> None:
        self._vertex, self._node, self._null = vertex, vertex.node, vertex.event.null
        identity = np.eye(vertex.family.group.dim)
        self._anchor = vertex.anchor(identity, self._node.point, np.inf) if vertex.asymmetry else None

    def _corrector(self, stratum: Stratum) -> Corrector:
        defect = Defect()
        defect.anchors += [self._anchor] if self._anchor else []
        return Corrector(self._vertex.family, stratum, defect)

    def _generic_directions(self) -> Iterator[Array]:
        """Yield the isolated zeros of the bifurcation equation, and those that only a continuous symmetry moves."""
        node, null, group = self._node, self._null, self._vertex.family.group
        plain = self._corrector(Stratum(Group.trivial(group.dim), Group.trivial(group.dim)))
        others = np.vstack(self._vertex.stratum.frames(node.t))
        others = orthonormal(others - others @ null.T @ null)
        count = int(_OVERSAMPLING * _monomials(null[:, 0]).size) + 1
        x, values = _on_the_sphere(np.random.default_rng(1), count, len(null)), []
        for offset in max(self._vertex.amplitude, _LEAST_RADIUS) * node.size * x @ null:
            if (here := plain.at(node.y + np.append(offset, 0.0), node.tangent, node.point)) is None:
                return
            correction = np.linalg.lstsq(others @ here.S @ others.T, others @ here.r, rcond=None)[0] @ others
            values.append(null @ (here.r - here.S @ correction))
        along = _ALONG * node.tangent * (1 if 0 <= node.y[-1] + _ALONG * node.tangent[-1] <= 1 else -1)
        ends = [plain.at(y, node.tangent, node.point) for y in (node.y, node.y + along)]
        if ends[0] is None or ends[1] is None:
            return
        coefficients = np.linalg.lstsq(_monomials(x), np.array(values), rcond=None)[0]
        isotropy = self._vertex.stratum.isotropy
        # Both are averaged over the point's symmetries, or the mesh's error would add zeros of its own.
        elements = null @ isotropy.sample(_MOST_ELEMENTS) @ null.T
        averaged = (_monomials(x @ elements.swapaxes(1, 2)) @ coefficients @ elements).mean(axis=0)
        coefficients = np.linalg.lstsq(_monomials(x), averaged, rcond=None)[0]
        A = left_null(node.S, null) @ isotropy.averaged(ends[1].S - ends[0].S) @ null.T
        zeros, dimensions = bifurcating_directions(coefficients, A)
        for row in np.unique(zeros.round(2), axis=0, return_index=True)[1]:
            direction = zeros[row] @ null
            moved = np.linalg.svd(isotropy.generators @ direction, compute_uv=False) > _SYMMETRIC
            if dimensions[row] <= moved.sum():
                yield direction

    def _first_node(self, corrector: Corrector, direction: Array) -> Node | None:
        """Return a regular node on the branch that leaves in a direction of length 1, near the branch point."""
        node, amplitude, shrunk, best = self._node, self._vertex.amplitude, False, None
        for _ in range(_MOST_TRIES):
            first = corrector.node(node.y + amplitude * direction, direction, direction, node.point, _SWITCHING_STEPS)
            if first is None or abs(first.y[-1] - node.y[-1]) > NEAR_IN_P:
                if best is not None:
                    break
                amplitude, shrunk = amplitude / _FACTOR, True
                continue
            best, amplitude = first, amplitude * _FACTOR
            if self._vertex.is_clear(first) or shrunk or amplitude > _LARGEST:
                break
        return best

    def along_the_curve(self) -> Iterator[tuple[Corrector, Node | None]]:
        """Yield a start on each half of the symmetric curve through a point that was reached on a side branch."""
        for side in (1.0, -1.0):
            corrector = self._corrector(self._vertex.stratum)
            direction = side * np.eye(len(self._node.y))[-1]
            if 0 <= self._node.y[-1] + side * self._vertex.amplitude <= 1:
                yield (
                    corrector,
                    self._first_node(corrector, direction * min(1.0, NEAR_IN_P / 2 / self._vertex.amplitude)),
                )

    def side_branches(self) -> Iterator[tuple[Corrector, Node | None]]:
        """Yield a start on one side branch of each class that is not yet known, or None where none is found."""
        vertex, node, null = self._vertex, self._node, self._null
        isotropy, tangent = vertex.stratum.isotropy, node.tangent * node.metric
        candidates = itertools.chain(_axes(isotropy, null), self._generic_directions() if len(null) > 1 else ())
        tried: list[Array] = []
        for candidate in candidates:
            if not vertex.is_new(candidate) or any(isotropy.nearest(z, candidate)[1] < _SYMMETRIC for z in tried):
                continue
            tried.append(candidate)
            fixed = isotropy.isotropy(candidate, _SYMMETRIC).fixed
            direction = candidate @ fixed.T @ fixed
            stratum = Stratum(vertex.family.group, isotropy.isotropy(direction, _SYMMETRIC))
            direction = np.append(direction, 0.0)
            direction -= (direction @ tangent) * tangent * vertex.event.crossing
            corrector = self._corrector(stratum)
            first = self._first_node(corrector, direction / lengths(direction) / node.metric)
            leaving = candidate if first is None else vertex.transverse(first.y - node.y)
            if vertex.is_new(leaving):
                vertex.depart(leaving)
                yield corrector, first
