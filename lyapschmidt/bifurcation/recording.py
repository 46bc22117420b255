"""From a node of a branch to the solutions of the mesh that it and its images stand for, with their measures."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..discrete.measures import measure
from ..discrete.mesh_system import MeshSystem
from ..fiber.walker import FiberWalker
from ..flat_map.energy import energy
from ..horizontal.whole import UNEVEN
from ..nonlinear.roots import ACCURACY, Root
from ..support.arrays import TINY, Array, lengths
from ..support.errors import ConvergenceError, SlopeError
from .arcs import Corrector, Node, Stratum
from .blocks import NULL
from .family import FiberFamily
from .stability import Stability

#: The mesh's own solution stands for a node if it is no farther than its least eigenvalue, nor than this.
_FARTHEST = 0.05
#: One image is taken for another's if it misses that by less than this fraction of their distance.
_SAME_IMAGE = 0.01
#: A point whose symmetry the mesh lacks may have a relative residual of up to this many times the asymmetry, plus the
#: second.
_ASYMMETRIES, _OF_SPECIAL_POINTS = 10.0, 1e-3


class Record(NamedTuple):
    """A solution on a branch. The fields are those of `Branch`."""

    parameter: float
    heights: Array
    morse_index: int
    residual: float
    l2_norm: float
    min: float
    max: float
    energy: float | None
    components: tuple[tuple[float, float, float], ...]
    functions: fem.Function


class Records(NamedTuple):
    """The solutions that one node stands for."""

    images: list[Record]
    """One for each of the stratum's images."""
    nodes: Array | None
    """The positions of the mesh's nodes, if the parameter moves them."""


class Recorder:
    """Describes the nodes of a family's curves. Every call is collective."""

    def __init__(self, family: FiberFamily, axis: int = 0, stability: Stability | None = None) -> None:
        self._family, self._split, self._axis, self._stability = family, family.split, axis, stability

    def _check_slopes(self, walker: FiberWalker, v: Array) -> None:
        if not self._family.flat:
            return
        below, above = self._split.neighbours
        least, greatest = np.ravel(walker.equation.slope_range(walker.equation.linearise(v)))
        if not (below < least or np.isinf(below)) or not greatest < above:
            raise SlopeError(
                "df/du passes the bounds that it has at all the sampled values. Use more samples (--samples)"
            )

    def _on_the_mesh(
        self, walker: FiberWalker, node: Node, stratum: Stratum, v: Array, regular: bool
    ) -> tuple[Array, Array]:
        """Return the vector of each image, and its residual. Each is the mesh's own solution, if that is near."""
        assert node.point is not None
        action, equation, is_isolated = self._family.action, walker.equation, regular and not stratum.orbit_dimension
        vectors = np.vstack([action.image(number, v) for number in stratum.images])
        residuals = equation.relative_residuals(vectors)
        if not len(rows := np.flatnonzero(~(residuals <= equation.rtol))):
            return vectors, residuals
        t, left = action.group.matrices[stratum.images] @ node.t, list(rows)
        while left:
            row = left.pop(0)
            polished = self._polished(walker, node, stratum.images[row], vectors[row]) if is_isolated else None
            if polished is not None:
                vectors[row] = polished
            elif row:
                vectors[row] = walker.correct(t[[row]], vectors[[row]]).vectors[0]
            residuals[row] = equation.relative_residuals(vectors[[row]])[0]
            # Its images under the mesh's own symmetries are solutions too, and good starts at the least.
            images = action.group.matrices[action.of_the_mesh] @ t[row]
            for other in left if polished is not None else ():
                distances = lengths(images - t[other])
                if distances.min() <= _SAME_IMAGE * lengths(t[other] - t[row]):
                    vectors[other] = action.image(action.of_the_mesh[np.argmin(distances)], vectors[[row]])[0]
                    residuals[other] = equation.relative_residuals(vectors[[other]])[0]
            left = [other for other in left if not residuals[other] <= equation.rtol]
        return vectors, residuals

    def _polished(self, walker: FiberWalker, node: Node, number: int, v: Array) -> Array | None:
        """Return the mesh's own solution near the image v of a node under one of the symmetries, if there is one."""
        assert node.point is not None
        action, h = self._family.action, self._family.group.matrices[number]
        Z, S = h @ action.image(number, node.point.state[0, 1:]), h @ node.point.S[0] @ h.T
        tolerances = np.array([ACCURACY * node.size])
        solved, converged = walker.solver.polish(walker.equation, v[None].copy(), Z[None], S[None], tolerances)
        distance = lengths(self._split.coordinates(solved.vectors)[0] - h @ node.t)
        is_near = distance <= min(node.least_eigenvalue, _FARTHEST) * node.size
        return solved.vectors[0] if converged[0] and is_near else None

    def _check_residual(self, node: Node, stratum: Stratum, residual: float, regular: bool) -> None:
        """Raise a `ConvergenceError` unless a residual is below rtol, or the mesh's asymmetry explains it."""
        family, rtol = self._family, self._family.problem.request.rtol
        assert node.point is not None
        corrected = lengths((node.point.r[0] - node.r) / family.eigenvalues) / node.size
        allowed = _ASYMMETRIES * (family.worst_asymmetry + corrected)
        if not regular or stratum.orbit_dimension:  # it is located to a fraction of `size`, however small u is
            allowed += _OF_SPECIAL_POINTS * node.size / (node.point.size[0] + TINY)
        if not residual <= rtol + allowed:
            varies = "operator" in family.problem.changing
            advice = "Split the range into shorter ones" if varies else "Rewrite f to avoid cancellation"
            raise ConvergenceError(
                f"rounding allows no residual below {residual:.1e}. {advice}, use a coarser mesh, or raise rtol "
                "(--rtol)"
            )

    def _morse_index(self, walker: FiberWalker, node: Node, stratum: Stratum, v: Array) -> int:
        """Return a node's Morse index. Unless the map is known to be flat, a mode that is left out may count too."""
        family = self._family
        assert node.point is not None
        if self._stability is not None:
            return self._stability.index(node, stratum)
        if family.flat and "measure" not in family.problem.changing:
            return family.lower_modes + node.index
        with MeshSystem(walker.equation) as system:
            negatives = system.linearise(v, NULL).negatives()
        vertical = int(np.sum(self._split.relative_eigenvalues(node.point.S[0]) < -NULL))
        return node.index + (family.lower_modes if negatives is None else max(negatives - vertical, 0))

    def __call__(self, node: Node, corrector: Corrector) -> Records | None:
        """Return the solutions at a node of a corrector's curve, or None if they leave `u_range`."""
        return self.of(node, corrector.stratum, node.regular)

    def of(self, node: Node, stratum: Stratum, regular: bool) -> Records | None:
        """Return the solutions at a point of a stratum, which is a special point unless it is `regular`."""
        assert node.point is not None
        family, parameters = self._family, self._family.parameters
        walker, state = family.at(place := family.place(node.y[-1]))
        equation, v = walker.equation, node.point.state[:, 0]
        if lengths(node.point.r[0]) > family.tolerance * node.point.size[0]:  # v is only as accurate as that r needs
            v = walker.correct(node.point.t, v).vectors
        self._check_slopes(walker, v)
        vectors, residuals = self._on_the_mesh(walker, node, stratum, v, regular)
        self._check_residual(node, stratum, float(residuals.max()), regular)
        roots = []
        for row, residual in zip(vectors, residuals):
            root = Root(row, float(self._split.space.l2_norms(row[None])[0]), 0.0, float(residual))
            if (sharp := walker.sharpen(row, root.residual) if residual <= equation.limit else root) is None:
                raise ConvergenceError(UNEVEN)
            roots.append(replace(sharp, error=ACCURACY * sharp.size + sharp.error))
        index, records = self._morse_index(walker, node, stratum, v[0]), list[Record]()
        with parameters.at(values := parameters.values(place)):  # the measures may assemble forms that hold them
            for root in roots:
                u, measures = measure(equation, root)
                if not measures.in_range:
                    return None
                heights = walker.heights(self._split.coordinates(root.v[None])[0])
                is_known = records and family.action.is_exact
                value = records[0].energy if is_known else energy(state, walker.source, equation.source, u)
                sizes = *measures[:3], value, measures.components
                records.append(Record(values[self._axis], heights, index, root.residual, *sizes, u))
            return Records(records, parameters.motion.mesh.geometry.x.copy() if parameters.motion else None)
