"""How the symmetries of a problem act on the vectors of a mesh, and on their coordinates t.

A symmetry takes u to the function with the values sign u(Q x + shift). It maps each eigenspace of the operator to
itself, so on the vertical modes it is an orthogonal matrix. That matrix is fitted to the modes' values at sample nodes.
The misfit is rounding if the mesh has the symmetry too, and is otherwise about the discretisation error.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ..decomposition.split import IDecomposition
from ..support.arrays import TINY, Array, lengths
from .continuous import Field, moved_by
from .evaluation import Evaluation, Locator
from .exact import ExactSymmetries
from .group import Symmetry
from .representation import Group

#: The default for the approximate number of sample nodes.
_SAMPLES = 3000
#: A misfit below this is rounding, or the error of an eigenvector.
EXACT = 1e-5
#: A generator is fitted to a motion that turns no mode by more than about this angle.
_TURN = 1.2
#: Two matrices or fields, of different values of a parameter, are taken for the same symmetry within this.
_SAME = 1e-3
#: A generator is kept if this fraction of it is independent of the earlier ones.
_INDEPENDENT = 0.3


def _nearest_orthogonal(A: Array) -> Array:
    left, _, right = np.linalg.svd(A)
    return left @ right


class Fit:
    """Least-squares fits of the matrices by which a problem's symmetries act on some modes.

    The modes are compared with their images at about `samples` nodes. Every call is collective.
    """

    def __init__(self, symmetries: ExactSymmetries, samples: int = _SAMPLES) -> None:
        self.symmetries, self.space = symmetries, symmetries.loose.space
        dofs = self.space.dofs
        self._x = dofs.coordinates()[:, : self.space.V.mesh.geometry.dim]
        self._sample = np.random.default_rng(0).permutation(dofs.local_size)[
            : 1 + samples * dofs.local_size // dofs.size
        ]
        self._roots = np.sqrt(abs(self.space.diagonals[1][self._sample]))
        self._unknowns = np.broadcast_to(dofs.spread(np.arange(self.space.components.count)), dofs.local_size)
        moves = symmetries.fields or any(z.moves or np.ndim(z.sign) for z in symmetries.discrete)
        self._locator = Locator(self.space) if moves else None
        self._evaluations: dict[tuple[bytes, bool], Evaluation] = {}

    def values(self, symmetry: Symmetry, rows: Array, sampled: bool = False) -> Array:
        """Return the images of some vectors: at all the free dofs, or at the sample."""
        nodes = self._sample if sampled else slice(None)
        sources, signs = (z[self._unknowns[nodes]] for z in symmetry.sources(self.space.components.count))
        if not (symmetry.moves or np.ndim(symmetry.sign)) or self._locator is None:
            return signs * rows[:, nodes]
        key = symmetry.Q.tobytes() + symmetry.shift.tobytes() + np.abs(symmetry.sign).tobytes(), sampled
        if key not in self._evaluations:
            self._evaluations[key] = Evaluation(
                self._locator, self.symmetries.loose.image(symmetry, self._x[nodes]), sources
            )
        return signs * self._evaluations[key](rows)

    def matrix(self, symmetry: Symmetry, modes: Array) -> tuple[Array, Array]:
        """Return the orthogonal matrix by which a symmetry acts on the coordinates, and each mode's relative misfit."""
        if not (symmetry.moves or np.ndim(symmetry.sign)):
            return symmetry.sign * np.eye(len(modes)), np.zeros(len(modes))
        dofs = self.space.dofs
        before, after = modes[:, self._sample] * self._roots, self.values(symmetry, modes, True) * self._roots

        def misfits(A: Array) -> Array:
            return np.sqrt(dofs.dots(*[after - A.T @ before] * 2) / (dofs.dots(before, before) + TINY))

        A = np.linalg.lstsq(dofs.gram(before, before), dofs.gram(before, after), rcond=None)[0]
        exact = misfits(A) <= EXACT  # a mode that the mesh has exactly, such as a constant, must not mix with others
        A = _nearest_orthogonal(A * (exact[:, None] == exact))
        return A, misfits(A)

    def generator(self, field: Field, modes: Array) -> tuple[Array, Array]:
        """Return the antisymmetric matrix of a flow, whose eigenvalues are whole multiples of i, and the misfits."""
        angle = min(1.0, 2 * _TURN / (len(modes) + 1))
        A = self.matrix(moved_by(field, angle), modes)[0]
        sines, axes = np.linalg.eigh(0.5j * (A - A.T))
        wave_numbers = np.rint(np.arcsin(sines.clip(-1, 1)) / angle)
        return ((axes * wave_numbers) @ axes.conj().T).imag, self.matrix(moved_by(field, 1.0), modes)[1]

    def like(self, symmetry: Symmetry) -> Symmetry | None:
        """Return this problem's symmetry with the same matrix and sign as one of another value of the parameters."""
        same = (
            z
            for z in self.symmetries.discrete
            if np.array_equal(z.sign, symmetry.sign) and abs(z.Q - symmetry.Q).max() < _SAME
        )
        return next(same, None)

    def like_field(self, field: Field) -> Field | None:
        """Return this problem's field with the same axis, or direction, as one of another value of the parameters."""

        def direction(A: Array, b: Array) -> Array:
            return A.ravel() if A.any() else np.append(b / lengths(b), np.zeros(A.size - len(b)))

        return next((z for z in self.symmetries.fields if abs(direction(*z) - direction(*field)).max() < _SAME), None)


class Action:
    """The symmetries that a problem keeps at several values of its parameters, on the modes of a decomposition.

    Args:
        fits: The problem at each value. The first is the one on whose mesh and modes the work is done.
        split: The decomposition.
        most_misfit: A symmetry is left out unless every mode has at most this misfit.
    """

    def __init__(self, fits: Sequence[Fit], split: IDecomposition, most_misfit: float = np.inf) -> None:
        self._fit, modes = fits[0], split.phi
        self.misfits = np.zeros(split.dim)
        """For each mode, the largest relative distance of its image from the vertical space."""
        self._most_misfit = most_misfit
        exact = list[bool]()
        symmetries, matrices, generators = list[Symmetry](), list[Array](), list[Array]()
        is_nodal = split.space.components.elements[0].interpolation_is_identity
        for symmetry in self._fit.symmetries.discrete:
            others = [fit.like(symmetry) for fit in fits]
            if None not in others and (is_nodal or not symmetry.moves):
                fitted = [fit.matrix(one, modes) for fit, one in zip(fits, others) if one and self._differs(fit)]
                if self._accepts(fitted):
                    symmetries.append(symmetry)
                    matrices.append(fitted[0][0])
                    exact.append(all(misfits.max() <= EXACT for _, misfits in fitted))
        for field in self._fit.symmetries.fields if is_nodal else ():
            fields = [fit.like_field(field) for fit in fits]
            if all(fields):
                fitted = [fit.generator(one, modes) for fit, one in zip(fits, fields) if one and self._differs(fit)]
                known, X = np.reshape(generators, (-1, split.dim**2)), fitted[0][0].ravel()
                is_new = lengths(X - X @ np.linalg.pinv(known) @ known) > _INDEPENDENT * lengths(X)
                if self._accepts(fitted) and is_new:
                    generators.append(fitted[0][0])
        group = Group(np.array(matrices), np.reshape(generators, (-1, split.dim, split.dim)))
        kept = group.distinct()
        self._symmetries = [symmetries[number] for number in kept]
        self.group = Group(group.matrices[kept], group.generators)
        """The symmetries as matrices on the coordinates."""
        self.of_the_mesh = np.flatnonzero(np.array(exact)[kept])
        """The positions, among the group's `matrices`, of the symmetries that the mesh seems to have too."""

    def _differs(self, fit: Fit) -> bool:
        """Say whether a fit must be made: it is the first, or its nodes lie elsewhere."""
        return fit is self._fit or bool(self._fit.space.comm.allreduce(fit.space.state[0] != self._fit.space.state[0]))

    def _accepts(self, fitted: list[tuple[Array, Array]]) -> bool:
        """Say whether a symmetry's misfits are small, and if so record them. A change between meshes is a misfit."""
        misfits = np.max([misfit + lengths((A - fitted[0][0]).T) for A, misfit in fitted], axis=0)
        if accepted := bool(misfits.max() <= self._most_misfit):
            self.misfits = np.maximum(self.misfits, misfits)
        return accepted

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether the mesh has all these symmetries too."""
        return bool(self.misfits.max() <= EXACT)

    def asymmetry(self, t: Array) -> float:
        """Return about the relative distance between the image of a vertical vector and the nearest one of the mesh."""
        return 0.0 if self.is_exact else float(lengths(self.misfits * t) / (lengths(t) + TINY))

    def image(self, number: int, rows: Array) -> Array:
        """Return the images of some vectors under the symmetry of one of the group's `matrices`. Collective."""
        return self._fit.values(self._symmetries[number], rows) if number else rows
