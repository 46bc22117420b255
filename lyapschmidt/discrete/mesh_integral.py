"""A number in a problem's data that is an integral by the mesh's own rule, and so is taken anew on each mesh."""

from dolfinx import fem

from ..support.parallel import lasting
from .expressions import Expression
from .jit import compile_form
from .quadrature import measure_for


class MeshIntegral(fem.Constant):
    """The integral of an expression over the cells of V, by the rule with which V's load vectors are assembled.

    With it h - mean(h) sums to 0 on every mesh, as a singular Neumann problem requires. Making one is collective.
    """

    def __init__(self, integrand: Expression, V: fem.FunctionSpace) -> None:
        local = fem.assemble_scalar(compile_form(integrand * measure_for(V)))
        super().__init__(V.mesh, float(lasting(V.mesh.comm).allreduce(local)))
        self.integrand = integrand
