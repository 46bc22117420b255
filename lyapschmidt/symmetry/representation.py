"""A compact group of orthogonal matrices that acts on the coordinates t: orbits, isotropy subgroups and fixed spaces.

The matrices may be a little inexact, as they are when a mesh lacks a symmetry of the problem. So every decision here is
taken by a tolerance that the caller gives, or across a gap of the order of 1. Nothing here knows of a mesh.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..support.arrays import TINY, Array, lengths

#: By the number of generators: how many elements of the connected part are tried, before the best are improved.
_SAMPLED = {1: 96, 2: 400}
_MOST_SAMPLED = 1500
#: The number of sampled elements that are improved: in a search for the nearest image, and for all near ones.
_FOR_NEAREST, _FOR_ALL = 4, 48
#: The most Gauss-Newton steps that improve an element.
_STEPS = 4
#: The relative damping of a step, needed since a motion may move nothing; and the angle below which the steps end.
_DAMPING, _SETTLED = 1e-5, 1e-4
#: Two orthogonal matrices that differ by less than this in the Frobenius norm stand for the same element.
_SAME = 0.7
#: The number of random vectors from which a Frobenius norm is estimated.
_PROBES = 6
#: A vector is fixed if the elements move it by less than this, in the mean of the squares.
_FIXED = 0.1
#: The number of elements that are sampled to see which vectors belong to one irreducible subspace.
_MIXING = 24
#: A motion moves a vector if it changes it by this fraction for each radian.
_MOVES = 1e-6
#: An average over a sample of a continuous group is repeated this many times, which brings it nearer the true one.
_SWEEPS = 4


def _from_spectra(values: Array, axes: Array) -> Array:
    """Return exp(X) for each antisymmetric matrix X, from the eigenpairs of the Hermitian i X."""
    return ((axes * np.exp(-1j * values)[..., None, :]) @ axes.conj().swapaxes(-1, -2)).real


def _distances(matrices: Array, rows: Array, targets: Array) -> Array:
    """Return, for each matrix h, the Frobenius norm of the differences h t - target over all rows."""
    count, dim, _ = matrices.shape
    differences = (matrices.reshape(count * dim, dim) @ rows.T).reshape(count, rows.size) - targets.T.ravel()
    return lengths(differences)


@dataclass(frozen=True, eq=False)
class Group:
    """The products exp(X) h, for X in the span of the `generators` and h among the `matrices`."""

    matrices: Array
    """One element from each connected component, the identity first, with the shape (n, k, k)."""
    generators: Array
    """Antisymmetric matrices, with the shape (q, k, k). A finite group has none."""

    @classmethod
    def trivial(cls, dim: int) -> "Group":
        """Return the group of the identity alone."""
        return cls(np.eye(dim)[None], np.empty((0, dim, dim)))

    @property
    def dim(self) -> int:
        """k, the dimension of the space that the group acts on."""
        return int(self.matrices.shape[1])

    @functools.cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(1j * self.generators[0])

    def _exponentials(self, angles: Array) -> Array:
        """Return exp(X) for the combination X of the generators that each row of angles gives."""
        if len(self.generators) == 1:
            return _from_spectra(angles * self._spectrum[0], self._spectrum[1])
        return _from_spectra(*np.linalg.eigh(1j * np.tensordot(angles, self.generators, 1)))

    @functools.cached_property
    def _period(self) -> float:
        """The range of the angles. A combination of the problem's own generators may take longer than 2 pi to close."""
        closes = np.allclose(self._exponentials(2 * np.pi * np.eye(len(self.generators))), self.matrices[0])
        return 2 * np.pi * (1 if closes else 2)

    @functools.cached_property
    def _rotations(self) -> Array:
        """A sample of the connected part, the identity first."""
        if not len(self.generators):
            return self.matrices[:1]
        count = _SAMPLED.get(len(self.generators), _MOST_SAMPLED)
        fractions = np.random.default_rng(0).random((count, len(self.generators)))
        fractions[:, 0], fractions[0] = np.arange(count) / count, 0.0
        return self._exponentials(self._period * fractions)

    @functools.cached_property
    def elements(self) -> Array:
        """All the elements of a finite group, or a sample of any other."""
        return (self._rotations[:, None] @ self.matrices).reshape(-1, self.dim, self.dim)

    def sample(self, count: int) -> Array:
        """Return some of the `elements`, evenly spread along every component. That is about `count` of them."""
        components = self.elements.reshape(len(self._rotations), -1, self.dim, self.dim)
        return components[:: 1 + len(self.elements) // count].reshape(-1, self.dim, self.dim)

    def _improved(self, matrices: Array, rows: Array, targets: Array) -> Array:
        """Move each matrix within its component, so that it takes the rows nearer to the targets."""
        distances, identity = _distances(matrices, rows, targets), np.eye(len(self.generators))
        for _ in range(_STEPS):
            images = rows @ matrices.swapaxes(1, 2)
            velocities = (images[:, None] @ self.generators.swapaxes(1, 2)).reshape(len(matrices), len(identity), -1)
            normal = velocities @ velocities.swapaxes(1, 2)
            damping = _DAMPING * np.trace(normal, axis1=1, axis2=2) + TINY
            sides = velocities @ (targets - images).reshape(len(matrices), -1, 1)
            angles = np.linalg.solve(normal + damping[:, None, None] * identity, sides)[..., 0].clip(-_SAME, _SAME)
            trials = self._exponentials(angles) @ matrices
            better = (reached := _distances(trials, rows, targets)) <= distances
            matrices, distances = np.where(better[:, None, None], trials, matrices), np.fmin(reached, distances)
            if abs(angles).max() < _SETTLED:
                break
        return matrices

    def _near(self, elements: Array, rows: Array, targets: Array, within: float, count: int) -> tuple[Array, Array]:
        """Return elements that take some rows to within a distance of their targets, the best first, and the distances.

        Of a sample, up to `count` are improved, unless the spacing of the sample cannot explain their distance.
        """
        rows, targets = np.atleast_2d(rows, targets)
        distances = _distances(elements, rows, targets)
        if len(self.generators):
            spacing = self._period / len(self._rotations) ** (1 / len(self.generators))
            slack = spacing * np.linalg.norm(self.generators @ rows.T)
            if len(best := np.argsort(distances)[: min(count, np.sum(distances <= within + slack))]):
                elements = self._improved(elements[best], rows, targets)
                distances = _distances(elements, rows, targets)
        order = np.argsort(distances, kind="stable")[: np.sum(distances <= within)]
        return elements[order], distances[order]

    def nearest(self, t: Array, target: Array) -> tuple[Array, float]:
        """Return the element h for which h t is nearest to the target, and that distance."""
        elements, distances = self._near(self.elements, t, target, np.inf, _FOR_NEAREST)
        return elements[0], float(distances[0])

    def _components(self, matrices: Array, rows: Array) -> list[int]:
        """Choose one of any matrices that act alike on some orthonormal rows, up to the connected part."""
        if len(self.generators) and len(rows) > _PROBES:  # a few random combinations have about the same distances
            rows = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(rows))) @ rows / np.sqrt(_PROBES)
        images, kept = rows @ matrices.swapaxes(1, 2), list[int]()
        left = np.arange(len(matrices))
        while len(left):
            kept.append(int(left[0]))
            own, left = images[left[0]], left[1:]
            left = left[np.linalg.norm(images[left] - own, axis=(1, 2)) > _SAME]
            if len(self.generators):
                joined = [len(self._near(self._rotations, own, z, _SAME, _FOR_NEAREST)[1]) for z in images[left]]
                left = left[np.equal(joined, 0)]
        return kept

    def distinct(self) -> list[int]:
        """Return the positions of the `matrices`, less those that lie in the component of an earlier one."""
        return self._components(self.matrices, np.eye(self.dim))

    def images(self, basis: Array) -> list[int]:
        """Return the positions of `matrices` that take a typical point of a subspace to its distinct images.

        The rows of `basis` span the subspace. Images that a continuous motion joins count as one.
        """
        return self._components(self.matrices, basis)

    def isotropy(self, t: Array, tolerance: float) -> "Group":
        """Return the subgroup of the elements that move t by no more than this fraction of its length."""
        if not (size := float(lengths(t))):
            return self
        velocities = self.generators @ t / size
        squares, axes = np.linalg.eigh(velocities @ velocities.T)
        generators = np.tensordot(axes[:, squares <= max(tolerance, _MOVES) ** 2].T, self.generators, 1)
        generators = generators[np.linalg.norm(generators, axis=(1, 2)) > _SAME]
        if len(generators) == len(self.generators):  # then a component fixes t if any of its elements does
            found = [self.matrices[_distances(self.matrices, t[None], t[None]) <= tolerance * size]]
        else:
            components = self.elements.reshape(len(self._rotations), -1, self.dim, self.dim).swapaxes(0, 1)
            found = [self._near(some, t, t, tolerance * size, _FOR_ALL)[0] for some in components]
        group = Group(np.concatenate([self.matrices[:1], *found]), generators)
        return Group(group.matrices[group.distinct()], generators)

    @functools.cached_property
    def fixed(self) -> Array:
        """An orthonormal basis, one vector to a row, of the subspace that every element fixes."""
        changes = self.matrices - np.eye(self.dim)
        squares = (changes.swapaxes(1, 2) @ changes).mean(axis=0) - (self.generators @ self.generators).sum(axis=0)
        values, axes = np.linalg.eigh(squares)
        return np.eye(self.dim) if (values < _FIXED).all() else axes[:, values < _FIXED].T

    def averaged(self, S: Array) -> Array:
        """Return the mean of h' S h over the group, which commutes with all its elements."""
        elements = self.sample(_MOST_SAMPLED)
        for _ in range(_SWEEPS if len(self.generators) else 1):
            S = (elements.swapaxes(1, 2) @ S @ elements).mean(axis=0)
        return S

    def mixes(self, rows: Array) -> Array:
        """Say for each two of some orthonormal rows whether the elements turn a good part of one into the other."""
        return ((rows @ self.sample(_MIXING) @ rows.T) ** 2).max(axis=0) > _FIXED

    def span(self, rows: Array) -> Array:
        """Return an orthonormal basis of the least invariant subspace that holds some rows of length 1."""
        values, axes = np.linalg.eigh(self.averaged(rows.T @ rows))
        return axes[:, values > _FIXED * values.max(initial=TINY)].T

    def tangents(self, t: Array, dimension: int) -> Array:
        """Return an orthonormal basis of the tangent space at t to its orbit, which has this dimension."""
        return np.linalg.svd(self.generators @ t)[2][:dimension] if dimension else np.empty((0, self.dim))

    def orbit_dimension(self, isotropy: "Group") -> int:
        """Return the dimension of the orbits of the points that have this isotropy subgroup."""
        return len(self.generators) - len(isotropy.generators)
