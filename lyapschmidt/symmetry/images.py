"""The symmetries as maps on values at scattered nodes, which give the search a start near each image of a solution."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..fiber.walker import FiberWalker
from ..support.arrays import Array, vecdot
from .action import Fit
from .continuous import Motions
from .exact import ExactSymmetries
from .group import Symmetries, Symmetry
from .nearest import Nearest
from .states import as_matrix


@dataclass(frozen=True)
class Image:
    """The action of one symmetry on nodal values, by interpolation. Using it involves no other rank."""

    nodes: Array
    weights: Array

    def __call__(self, values: Array) -> Array:
        return vecdot(self.weights, values[self.nodes])


def images_on(x: Array, unknowns: Array, walker: FiberWalker) -> tuple[list[Image], bool]:
    """Return the action of each symmetry but the identity, and whether there is a continuum of them. Collective.

    Each entry of a vector has its position in x, and the number of its unknown in `unknowns`.
    """
    symmetries, space, count = Symmetries(walker), walker.split.space, walker.split.space.components.count
    x, entries = x[:, : space.V.mesh.geometry.dim], [np.flatnonzero(unknowns == i) for i in range(count)]
    trees, images = [Nearest(x[own]) for own in entries], []
    if not np.array_equal(x, space.cache.get("images", (None,))[0]):  # a diagram asks again for each value
        space.cache["images"] = x, {}
    fits: dict[bytes, list[tuple[Array, Array, Array]]] = space.cache["images"][1]
    for symmetry in sorted(symmetries.discrete[1:], key=lambda z: (np.trace(as_matrix(z.sign, count)), z.moves)):
        if (motion := symmetry.Q.tobytes()) not in fits:
            fits[motion] = [tree.interpolation(symmetries.image(symmetry, x), space.dim) for tree in trees]
        width = max(fit[0].shape[1] for fit in fits[motion])
        nodes, weights = np.zeros((len(x), width), dtype=int), np.zeros((len(x), width))
        for own, source, sign in zip(entries, *symmetry.sources(count)):
            near, factors, _ = fits[motion][source]
            nodes[own, : near.shape[1]], weights[own, : near.shape[1]] = entries[source][near[own]], sign * factors[own]
        images.append(Image(nodes, weights))
    return images, Motions(symmetries, []).are_symmetries()


def images_on_the_mesh(walker: FiberWalker) -> tuple[list[Callable[[Array], Array]], bool]:
    """Return what `images_on` does, for the mesh's own vectors. Using one of these maps is collective too."""
    fit = Fit(ExactSymmetries(walker))

    def image(symmetry: Symmetry, v: Array) -> Array:
        return fit.values(symmetry, v[None])[0]

    maps = sorted(fit.symmetries.discrete[1:], key=lambda z: (z.keeps_values, z.moves))
    return [functools.partial(image, symmetry) for symmetry in maps], bool(fit.symmetries.fields)
