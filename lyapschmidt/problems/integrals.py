"""The value of an integral that holds no unknown, which is a datum of the PDE just as pi is.

The number is computed once, and stays when the mesh is refined. No estimate of the discretisation error can see a fault
in it. So it is taken over the curved domain, if that is known, and by a far better rule than the mesh's own.
"""

import numpy as np
from dolfinx import fem, mesh

from ..accuracy.prolongation import Prolongation
from ..discrete.expressions import Expression
from ..discrete.subdivision import Integrand, Patches
from ..meshes.background import background_of
from ..meshes.refinement import curved
from ..support.parallel import total, warn_all

#: The degree of the rule is chosen to give about this many points in all, but is kept between these limits.
_POINTS, _LEAST_DEGREE, _MOST_DEGREE = 300_000, 5, 15
#: The user is warned if the value may be wrong by more than this fraction of the integral of the absolute value.
_NOTICEABLE = 1e-6


def _by_gauss_rule(integrand: Integrand, patches: Patches, domain: mesh.Mesh) -> float:
    """Integrate over the patches of all ranks. Collective."""
    count = float(total(domain.comm, np.array(len(patches))))
    points_along_an_axis = int((_POINTS / count) ** (1 / domain.topology.dim))
    degree = int(np.clip(2 * points_along_an_axis - 1, _LEAST_DEGREE, _MOST_DEGREE))
    local = 0.0
    for chunk in patches.chunks():
        points, weights = chunk.rule(domain, degree)
        local += np.sum(weights * integrand.at(chunk.cells, points))
    return float(total(domain.comm, np.array(local)))


@np.errstate(all="ignore")
def accurate_integral(expression: Expression, V: fem.FunctionSpace) -> float:
    """Integrate a formula in x and in coefficients by region over the domain that V's mesh stands for. Collective.

    Cells on which it jumps or varies much are subdivided. A warning gives the uncertainty if that does not suffice.
    """
    domain = V.mesh
    if shape := background_of(domain).true_shape:
        prolongation = Prolongation(V, curved(domain, shape.order, balanced=False))
        domain, expression = prolongation.mesh, prolongation.expression(expression)
    integrand = Integrand.of(expression, domain)
    assert integrand is not None
    patches = Patches.of_cells(domain, np.arange(domain.topology.index_map(domain.topology.dim).size_local))
    if subdivision := integrand.subdivided(patches):
        patches = subdivision.patches + patches[np.setdiff1d(patches.owners, subdivision.owners)]
        uncertainty = np.sqrt(total(domain.comm, np.array(subdivision.doubts @ subdivision.doubts)))
        if (relative := uncertainty / (subdivision.size * subdivision.volume)) > _NOTICEABLE:
            warn_all(
                domain.comm,
                f"an integral or a mean may have a relative error of {relative:.0e}, since its integrand jumps or is "
                "singular within cells. The errors of the solutions do not include that. If you know its value, write "
                "that instead.",
            )
    return _by_gauss_rule(integrand, patches, domain)
