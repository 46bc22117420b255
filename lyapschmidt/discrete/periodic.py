"""Periodic boundary conditions: each dof on an upper side takes the number of its image on the lower side."""

import numpy as np
from dolfinx import la

from ..meshes.checks import COORDINATE_ROUNDING
from ..meshes.facets import ON_SIDE, boundary_facets, sides
from ..support.arrays import Array
from ..support.errors import InputError, position
from ..support.parallel import anywhere, extent, from_all_ranks, lasting, shared_errors
from .components import Components

#: Two nodes match if their distance is within this fraction of the mesh's extent. gmsh copies them to about 1e-12.
_MATCH = 100 * ON_SIDE
_CURE = "In gmsh, mesh one side as a copy of the other, with Periodic Curve or Periodic Surface"


class Images:
    """Pairs each owned dof on an upper periodic side, a *copy*, with its *original* on the lower sides.

    Only the originals are gathered from all ranks.
    """

    def __init__(self, components: Components, axes: tuple[int, ...]) -> None:
        from scipy.spatial import KDTree  # slow to import

        V, count = components.V, components.owned
        self._comm = comm = lasting(V.mesh.comm)
        lo, hi = extent(comm, V.mesh.geometry.x)
        facets = boundary_facets(V.mesh.topology)
        x = components.coordinates()[:count]
        if components.count > 1:  # a further coordinate keeps the unknowns apart
            x = np.column_stack([x, (hi - lo).max() * components.of_dof[:count]])
        target = x.copy()
        lower, upper = np.zeros((2, count), dtype=bool)
        for axis in axes:
            low, high = (dofs[dofs < count] for dofs in (components.on(side) for side in sides(V.mesh, facets, axis)))
            counts = [comm.allreduce(len(dofs)) for dofs in (low, high)]
            if not min(counts) or counts[0] != counts[1] or lo[axis] == hi[axis]:
                raise InputError(
                    f"the sides {'xyz'[axis]} = {lo[axis]:.6g} and {hi[axis]:.6g} must be flat, with nodes that match, "
                    f"but they have {counts[0]} and {counts[1]} dofs. {_CURE}",
                    part="periodic",
                )
            lower[low] = upper[high] = True
            target[high, axis] = lo[axis]
        self.copies, self._originals = np.flatnonzero(upper), np.flatnonzero(lower & ~upper)
        tree = KDTree(from_all_ranks(comm, x[self._originals]))
        twins = tree.query_pairs(COORDINATE_ROUNDING * (hi - lo).max(), output_type="ndarray")
        if len(twins):
            place = position(tree.data[twins[0, 0], : V.mesh.geometry.dim])
            raise InputError(
                f"a slit meets a periodic side at {place}, and its two sides cannot be told apart there. Shift the "
                "domain, so that the slit lies inside it",
                part="periodic",
            )
        distances, self._partners = tree.query(target[self.copies])
        unmatched = self.copies[distances > _MATCH * (hi - lo).max()]
        with shared_errors(comm):
            if len(unmatched):
                place = position(x[unmatched[0], : V.mesh.geometry.dim])
                complaint = f"the node at {place} has none to match it on the other side. {_CURE}"
                raise InputError(complaint, part="periodic")

    def number_copies(self, numbers: la.Vector, fixed: Array) -> None:
        """Give each copy the number of its original. Raise unless both are Dirichlet dofs, or neither is."""
        theirs = from_all_ranks(self._comm, numbers.array[self._originals])[self._partners]
        if anywhere(self._comm, ((theirs < 0) != fixed[self.copies]).any()):
            raise InputError(
                "u is given at a node of a periodic side, and not at its image on the other. Give both or neither",
                part="periodic",
            )
        numbers.array[self.copies] = theirs
