"""A sector of the heights that holds an image of every solution under the symmetries: step 9 of the argument."""

from collections.abc import Sequence

import numpy as np

from ...support.arrays import Array, lengths
from ...symmetry.permutations import Permutation
from ..margins import WALL_MARGIN
from .modes import LowModes

#: Walls are made from no more than this many of the lowest modes, since higher ones are seldom held.
_MODES = 8
#: A symmetry must fix a mode, or else move it by at least this much.
_CLEARLY_MOVED = 1e-3


def walls_of(modes: LowModes, symmetries: Sequence[Permutation]) -> Array:
    """Return rows l such that every function has an image whose heights satisfy l a >= 0, up to `WALL_MARGIN`.

    Take the image with the greatest first height. Among its images under the symmetries that fix the first mode, take
    the one with the greatest second height, and so on. Collective.
    """
    walls, left = [], list(symmetries)
    for mode in modes.vectors[:_MODES]:
        if not left:
            break
        differences = mode - np.array([symmetry(mode) for symmetry in left])
        rows = modes.heights_of(differences)
        if modes.space.l2_norms(differences - rows @ modes.vectors).max() > WALL_MARGIN / (4 * _MODES):
            break
        fixes = lengths(rows) < WALL_MARGIN / (4 * _MODES)
        if (lengths(rows[~fixes]) < _CLEARLY_MOVED).any():  # those that fix the mode might not form a group
            break
        walls += list(rows[~fixes])
        left = [symmetry for symmetry, stays in zip(left, fixes) if stays]
    return np.reshape(walls, (-1, len(modes)))
