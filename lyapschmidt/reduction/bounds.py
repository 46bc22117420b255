"""Rigorous bounds on the reduced map, from inexact points on the mesh. `docs/certificate.md` has the argument."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import TINY, Array, lengths
from ..discrete.spectrum import defect
from ..discrete.splitting import Splitting
from ..errors import ConvergenceError
from ..parallel import total
from ..reduced.certificate import Balls
from ..reduced.exclusion import Bounds, Sector
from .fine import Fiber, Solved
from .polish import Zero, Zeros

#: Covers the relative rounding error of the factorisation and of the norms.
_SAFETY = 1.001
#: The radii at which the variation of df/du is enclosed, as multiples of the one expected to be of most use.
_LADDER = np.array([0.3, 0.6, 1.0, 1.7])
#: Around a zero, theta must stay below this share of sigma.
_CONTRACTION = 0.9


@dataclass(frozen=True)
class _Linearised:
    """Approximate points of the fiber with their tangents, and the errors that they leave in r and in S."""

    v: Array
    r: Array
    error: Array
    Z: Array
    S: Array
    tangent_error: Array


class Enclosures:
    """The fiber as a `BoundedMap`. It needs K factorised, and the eigenvalues counted."""

    def __init__(self, zeros: Zeros) -> None:
        self._zeros, plain = zeros, zeros.fiber.splitting
        self._space, self._equation, modes = plain.space, zeros.fiber.equation, plain.modes
        assert plain.poisson.exact and modes.counted_below is not None
        # The computed eigenpairs are exact for a matrix within `epsilon` of K. That difference is charged to f.
        epsilon = defect(self._space, modes) + 1e-13 * modes.values[-1]
        a, b = plain.slopes[0] - epsilon, plain.slopes[1] + epsilon
        a, b = min(a, plain.values[0]), max(b, plain.values[-1])
        floor = modes.counted_below - epsilon
        modes = replace(modes, counted_below=floor)
        others = np.append(np.delete(modes.values, plain.vertical), floor)
        if epsilon > 0.5 * modes.values[0] or ((others >= a) & (others <= b)).any():
            raise ConvergenceError(
                "the eigenpairs are too inexact on this mesh to keep the fiber's modes from the rest"
            )
        splitting = Splitting(self._space, plain.poisson, modes, plain.vertical, (a, b))
        self._splitting, self._fiber = splitting, Fiber(self._equation, splitting, zeros.fiber.model)
        self.sector = Sector(splitting.values - splitting.centre, splitting.half_width)
        self._kappa = _SAFETY * np.hypot(1, splitting.coupling)
        self._weight = _SAFETY * splitting.half_width / (1 - epsilon / modes.values[0])
        self._balls = Balls(np.empty((0, plain.dim)), np.empty(0), np.empty(0, dtype=bool))
        self._errors: list[float] = []

        load = splitting.parts(self._equation.load[None], weighted=True)
        self._load = float(lengths(load.vertical)[0] + self._weight * load.weighted[0])

    @property
    def count(self) -> int:
        """The fiber points computed so far."""
        return self._fiber.count

    def _value(self, solved: Solved) -> tuple[Array, Array]:
        r = self._space.dofs.gram(solved.residuals, self._splitting.phi)
        return r, self._weight * solved.errors + self._kappa * self._equation.rounding(solved.vectors)

    def _linearise(self, t: Array, v: Array, Z: Array, share: float) -> _Linearised:
        fiber, w, (m, k) = self._fiber, self.sector.half_width, t.shape
        solved = fiber.correct(t, v, share)
        r, error = self._value(solved)
        # Near a fold sigma vanishes, and what counts is the change in S over the distance that r allows.
        floor = 0.3 * np.sqrt(lengths(r) * w / (lengths(t) + self._zeros.inner))
        tangents = fiber.tangents(solved.vectors, Z, lambda sigma: (share or 0.01) * np.maximum(sigma, floor), True)
        S = self._space.dofs.gram(self._splitting.phi, tangents.residuals)
        rounding = self._equation.rounding(tangents.vectors.reshape(m * k, -1), load=False).reshape(m, k)
        tangent_error = self._weight * lengths(tangents.errors) + self._kappa * lengths(rounding)
        return _Linearised(solved.vectors, r, error, tangents.vectors, S, tangent_error)

    def _variation(self, point: _Linearised, radii: Array, blur: float = 0.0) -> tuple[Array, Array]:
        """kappa^2 times the Gram matrices of omega Z for each radius, and the roots of their largest eigenvalues.

        omega bounds how far a secant slope of f, from u to u + Z d, lies from df/du at u. It is a mean of df/du, so the
        enclosures at the smaller radii count for their part of the way. `blur` bounds, in L2, a shift of u itself.
        """
        dofs, quadrature, (m, k, n) = self._space.dofs, self._space.quadrature, point.Z.shape
        a, b = self._equation.slopes
        v, Z = dofs.padded(point.v), dofs.padded(point.Z.reshape(m * k, n)).reshape(m, k, -1)
        gram = np.zeros((m, radii.shape[1], k, k))
        inner_share = np.hstack([np.zeros((m, 1)), radii[:, :-1] / radii[:, 1:]])
        for some, cells, points in quadrature.blocks(m):
            f, weights = self._equation.f.at(points), quadrature.weights[points]
            u, z = quadrature.values(v[some], cells), quadrature.values(Z[some], cells)
            slope, speed = f.slope(u), np.sqrt(np.einsum("ijk,ijk->ik", z, z))
            omega: Array | float = 0.0
            for level in range(radii.shape[1]):
                reach = speed * radii[some, level, None]
                near = f.slopes_near(u, reach + blur / np.sqrt(weights) if blur else reach)
                outer = np.maximum(np.fmin(near.hi, b) - slope, slope - np.fmax(near.lo, a))
                omega = outer + inner_share[some, level, None] * (omega - outer)
                gram[some, level] += (z * (omega**2 * weights)[:, None]) @ z.swapaxes(1, 2)
        gram = np.nan_to_num(self._kappa**2 * total(dofs.comm, gram), nan=1e100 * self.sector.half_width**2)
        return gram, np.sqrt(np.linalg.eigvalsh(gram)[..., -1].clip(0))

    def bounds(self, t: Array, spans: Array) -> Bounds:
        """Both kinds of bounds around each row of t."""
        tables = []
        for batch in self._space.dofs.batches(len(t), self._fiber.dim):
            point = self._linearise(t[batch], *self._fiber.predict(t[batch]), share=0.1)
            size = lengths(point.r) + point.error
            # Probe at the first test's reach, take theta to be linear in the radius, and solve theta rho = |r + S d|.
            probe = size / self.sector.half_width + TINY
            curvature = self._variation(point, probe[:, None])[1][:, 0] / probe + TINY
            slope = 0.5 * np.linalg.svd(point.S, compute_uv=False)[:, -1]
            useful = (slope + np.sqrt(slope**2 + 4 * curvature * size)) / (2 * curvature)
            radii = np.minimum(useful, 2 * (lengths(t[batch]) + spans[batch]))[:, None] * _LADDER
            gram, theta = self._variation(point, radii)
            tables.append(Bounds(t[batch], point.r, point.error, point.S, point.tangent_error, radii, gram, theta))
        return Bounds.joined(tables)

    def cones(self, t: Array) -> Bounds:
        """Bounds for F(s u)/s - g/s, for all s >= 1 at once, where u is the fiber's point at a row of t."""
        dofs, quadrature = self._space.dofs, self._space.quadrature
        tables = []
        for batch in dofs.batches(len(t), self._fiber.dim):
            solved = self._fiber.correct(t[batch], self._fiber.predict(t[batch])[0], 0.05)
            r, error = self._value(solved)
            v, squares = dofs.padded(solved.vectors), np.zeros(len(r))
            for some, cells, points in quadrature.blocks(len(r)):
                drift = self._equation.f.at(points).drift(quadrature.values(v[some], cells), self._equation.slopes)
                squares[some] += np.maximum(drift.lo**2, drift.hi**2) @ quadrature.weights[points]
            error += self._load + self._kappa * np.sqrt(total(dofs.comm, squares))
            tables.append(Bounds.from_slopes(t[batch], r, error))
        return Bounds.joined(tables)

    def seek(self, t: Array) -> None:
        """Look for a new zero near these heights."""
        self._zeros.descend(t[None])

    def balls(self) -> Balls:
        """A ball around each zero found so far, isolated if it provably holds one zero, and not an earlier ball's."""
        for zero in self._zeros.found[len(self._balls) :]:
            radius, error = self._isolate(zero)
            distinct = (lengths(self._balls.centres - zero.t) > error + np.array(self._errors)).all()
            isolated = bool(radius > 0 and distinct)
            radius = radius if isolated else 1e-3 * max(zero.size, self._zeros.inner)
            self._balls = Balls.joined([self._balls, Balls(zero.t[None], np.array([radius]), np.array([isolated]))])
            self._errors.append(error)
        return self._balls

    def _isolate(self, zero: Zero) -> tuple[float, float]:
        """A radius within which there is exactly one zero, or 0; and that zero's greatest distance from this one."""
        t, w, coupling = zero.t[None], self.sector.half_width, self._splitting.coupling
        point = self._linearise(t, zero.v[None], self._fiber.predict(t)[1], share=0.0)
        sigma = np.linalg.svd(point.S[0], compute_uv=False)[-1]
        room = _CONTRACTION * sigma - point.tangent_error[0]
        if zero.degenerate or room <= 0:
            return 0.0, 0.0
        error = float(lengths(point.r[0]) + point.error[0]) / ((1 - _CONTRACTION) * sigma)
        blur = (1 + coupling) * error + (coupling + self._kappa) * point.error[0] / w + TINY
        radius, best = max(zero.size, self._zeros.inner) * sigma / w, 0.0
        for _ in range(12):
            radii = radius * np.array([0.125, 0.25, 0.5, 0.7, 1.0])
            theta = self._variation(point, radii[None], blur)[1][0]
            best = max(best, radii[theta <= room].max(initial=0.0))
            if radius / 4 <= best < radius or radius < error or best > 1e3 * max(zero.size, self._zeros.inner):
                break
            radius *= float(np.clip(1.4 * room / (theta[-1] + TINY), 1 / 30, 8))
        return (best - error, error) if best > 2 * error else (0.0, 0.0)
