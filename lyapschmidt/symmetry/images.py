"""The symmetries as maps on values at scattered nodes, which give the search a start near each image of a solution."""

from dataclasses import dataclass

from ..fiber.walker import FiberWalker
from ..support.arrays import Array, vecdot
from .continuous import Motions
from .group import Symmetries
from .nearest import Nearest


@dataclass(frozen=True)
class Mirror:
    """One symmetry. Using it involves no other rank."""

    nodes: Array
    weights: Array
    flips: bool
    """Whether it takes u to -u."""

    def __call__(self, values: Array) -> Array:
        return vecdot(self.weights, values[self.nodes])


def images_on(x: Array, walker: FiberWalker) -> tuple[list[Mirror], bool]:
    """One for each symmetry but the identity; and whether there is a continuum of symmetries too. Collective."""
    symmetries, space = Symmetries(walker), walker.split.space
    x = x[:, : space.V.mesh.geometry.dim]
    nearest, mirrors, fits = Nearest(x), [], dict[bytes, tuple[Array, Array, Array]]()
    for symmetry in symmetries.discrete[1:]:
        if (motion := symmetry.Q.tobytes()) not in fits:
            fits[motion] = nearest.interpolation(symmetries.image(symmetry, x), space.dim)
        nodes, weights, _ = fits[motion]
        mirrors.append(Mirror(nodes, symmetry.sign * weights, symmetry.sign < 0))
    return mirrors, Motions(symmetries, []).are_symmetries()
