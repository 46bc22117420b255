"""A function space with its stiffness matrix K and mass matrix M on the free dofs."""

import functools
import weakref
import zlib
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..parallel import anywhere
from .dofs import FreeDofs
from .fields import Field, as_expression, fingerprint, require
from .options import Options
from .poisson import Poisson, factor_fits
from .quadrature import Quadrature

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def check_space(V: Any) -> None:
    """Refuse anything but scalar, continuous Lagrange elements in double precision."""
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f'V must be a space such as fem.functionspace(mesh, ("Lagrange", 1)), not {type(V).__name__}')
    element = V.ufl_element()
    if element.reference_value_shape or element.family_name != "P" or element.discontinuous or V.component():
        raise InputError(f"V must be a scalar, continuous Lagrange space, but its element is {element}")
    if V.mesh.topology.cell_name() not in _CELLS:
        raise InputError(f"cells of type {V.mesh.topology.cell_name()} are not supported; use {', '.join(_CELLS)}")
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh must be in double precision")


def _symmetrised(A: Any) -> Any:
    """(A + A')/2. An entry can round to zero, and be dropped, on one side alone; nested dissection then never ends."""
    transpose = A.transpose(PETSc.Mat())
    A.axpy(1.0, transpose, PETSc.Mat.Structure.UNKNOWN)
    transpose.destroy()
    A.scale(0.5)
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return A


class Space:
    """What all problems on one function space and with one diffusion coefficient share."""

    def __init__(self, V: fem.FunctionSpace, diffusion: Any) -> None:
        self.V, self.dim, self.diffusion = V, V.mesh.topology.dim, diffusion
        self.dofs = FreeDofs(V)
        self.comm = self.dofs.comm
        self.quadrature = quadrature = Quadrature(V, self.dofs)
        self.state = self.present_state()
        self.cache: dict[str, Any] = {}
        """For what other modules derive from the space alone."""
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.stiffness_form = ufl.inner(ufl.grad(u), ufl.grad(v)) * quadrature.measure(0 if quadrature.affine else 2)
        self.weyl_volume = quadrature.volume
        """The integral of D^(-dim/2), which sets the density of the eigenvalues."""
        if diffusion is not None:
            D = Field(diffusion, V.mesh, "the diffusion").values(quadrature)
            require(quadrature, D > 0, "the diffusion must be positive, and is not{where}")
            self.weyl_volume = self.comm.allreduce(float(np.sum(quadrature.weights * D ** (-self.dim / 2))))
            self.stiffness_form = diffusion * ufl.inner(ufl.grad(u), ufl.grad(v)) * quadrature.measure()
        stiffness = fem.form(self.stiffness_form)
        whole = fem.create_matrix(stiffness)
        self.K = _symmetrised(self._assemble(stiffness, whole))
        self.M = self._assemble(fem.form(u * v * quadrature.measure()), whole)
        self.M.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._poisson: Poisson | None = None

    def present_state(self) -> tuple[int, ...]:
        """Checksums of the data behind K and M."""
        return zlib.crc32(self.V.mesh.geometry.x), *fingerprint(self.diffusion)

    def _assemble(self, form: fem.Form, whole: la.MatrixCSR) -> Any:
        """Assemble into `whole`, and return its part on the free dofs as a PETSc matrix."""
        whole.data[:] = 0.0
        fem.assemble_matrix(whole, form)
        whole.scatter_reverse()
        if "columns" not in self.cache:  # the matrix has more ghost columns than the space has ghosts
            numbers, count = la.vector(whole.index_map(1), dtype=np.int32), whole.index_map(1).size_local
            numbers.array[:count] = self.dofs.numbers[:count]
            numbers.scatter_forward()
            self.cache["columns"] = numbers.array.astype(PETSc.IntType)
        starts = whole.indptr[: whole.index_map(0).size_local + 1]
        columns, entries = self.cache["columns"][whole.indices[: starts[-1]]], whole.data[: starts[-1]]
        keep = (columns >= 0) & (entries != 0) & np.repeat(self.dofs.numbers[: len(starts) - 1] >= 0, np.diff(starts))
        kept = np.concatenate([[0], np.cumsum(keep, dtype=PETSc.IntType)])
        rows = np.append(kept[starts[self.dofs.owned]], kept[-1]).astype(PETSc.IntType)
        A = PETSc.Mat().createAIJ((self.dofs.layout,) * 2, csr=(rows, columns[keep], entries[keep]), comm=self.comm)
        return A

    @functools.cached_property
    def _weighted_mass(self) -> tuple[fem.Function, fem.Form, la.MatrixCSR]:
        quadrature, domain = self.quadrature, self.V.mesh
        element = basix.ufl.quadrature_element(domain.basix_cell(), scheme=quadrature.scheme, degree=quadrature.degree)
        weight = fem.Function(fem.functionspace(domain, element))
        form = fem.form(weight * ufl.TrialFunction(self.V) * ufl.TestFunction(self.V) * quadrature.measure())
        return weight, form, fem.create_matrix(form)

    def weighted_mass(self, values: Array) -> Any:
        """M[q] for q given at the quadrature points. One compiled form serves every q."""
        weight, form, whole = self._weighted_mass
        weight.x.array[weight.function_space.dofmap.list[: self.quadrature.cells].ravel()] = values
        return self._assemble(form, whole)

    def poisson(self, exact: bool = False, options: Options | None = None, prefix: str = "") -> Poisson:
        """The shared inverse of K, or a new one if there are options for it."""
        self.K.setOption(PETSc.Mat.Option.SPD, True)
        if options or prefix:
            return Poisson(self.K, self.dofs, self.dim, exact, options, prefix)
        if self._poisson is None or (exact and not self._poisson.exact):
            self._poisson = Poisson(self.K, self.dofs, self.dim, exact)
            if self._poisson.sluggish() and factor_fits(self.dofs, self.dim):
                self._poisson = Poisson(self.K, self.dofs, self.dim, True)
        return self._poisson

    def stiffness(self, rows: Array) -> Array:
        """K times each row."""
        return self.dofs.apply(self.K.mult, rows)

    def mass(self, rows: Array) -> Array:
        """M times each row."""
        return self.dofs.apply(self.M.mult, rows)

    def l2_norms(self, rows: Array) -> Array:
        """The L2 norm of each row."""
        return np.sqrt(abs(self.dofs.dots(rows, self.mass(rows))))

    def dual_l2_norms(self, rows: Array) -> Array:
        """The L2 norm of the function that each row is the moments of: sqrt(r' M^-1 r)."""
        return np.sqrt(abs(self.dofs.dots(rows, self.inverse_mass(rows, 1e-6))))

    def inverse_mass(self, rows: Array, tolerance: float) -> Array:
        """M^-1 times each row."""
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(self.M)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=tolerance, atol=0.0)
        solved = self.dofs.apply(ksp.solve, rows)
        ksp.destroy()
        return solved

    @functools.cached_property
    def diagonals(self) -> tuple[Array, Array]:
        """Those of K and of M."""
        stiffness, mass = (A.getDiagonal().array.copy() for A in (self.K, self.M))
        return stiffness, mass

    def assemble(self, form: ufl.Form) -> Array:
        """A linear form on the free dofs."""
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[self.dofs.owned]

    def harmonic(self, u: fem.Function) -> tuple[fem.Function, Array]:
        """The discrete harmonic function with u's boundary values, and the small residual that it leaves."""
        lift = self.dofs.blank()
        lift.x.array[self.dofs.boundary] = u.x.array[self.dofs.boundary]
        load = self.assemble(ufl.action(self.stiffness_form, lift))[None]
        inside = self.poisson().solve(-load, 1e-13)
        return self.dofs.function(inside[0], lift), (load + self.stiffness(inside))[0]


_spaces: weakref.WeakValueDictionary[tuple[int, Any], Space] = weakref.WeakValueDictionary()


def space_of(V: fem.FunctionSpace, diffusion: Any = None) -> Space:
    """The `Space` of V. It is shared while anything holds it, and made anew if the mesh or the diffusion changed."""
    check_space(V)
    diffusion = None if diffusion is None else as_expression(diffusion, V.mesh, "the diffusion")
    key = id(V), repr(diffusion)
    space = _spaces.get(key)
    # The ranks collect their garbage at different times, so they must agree on whether it is still there.
    if anywhere(V.mesh.comm, space is None or space.state != space.present_state()) or space is None:
        space = _spaces[key] = Space(V, diffusion)
    return space
