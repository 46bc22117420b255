"""The symmetries of the domain, with or without u -> -u, that the equation's formulas respect."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..discrete.expressions import Expression
from ..discrete.fields import formula_at
from ..fiber.walker import FiberWalker
from ..support.arrays import Array
from ..support.parallel import extent, sample
from .shape import Shape

type Formula = Callable[[Array, Array], Array]

#: The points at which the formulas are compared.
_SAMPLES = 300
#: Values that differ by less than this share of their typical size are equal.
_EQUAL = 1e-9
#: u is drawn around 0 and around the lift, at distances between these multiples of the equation's scale.
_SIZES = 0.1, 10.0


@dataclass(frozen=True)
class Symmetry:
    """If u is a solution, so is the function with the value sign u(x) at Q x + shift."""

    Q: Array
    shift: Array
    sign: float

    @property
    def moves(self) -> bool:
        """Whether it moves any point."""
        return bool((np.eye(len(self.Q)) != self.Q).any() or self.shift.any())

    def then(self, Q: Array, shift: Array) -> "Symmetry":
        """This one, followed by another motion."""
        return Symmetry(Q @ self.Q, Q @ self.shift + shift, self.sign)


class Symmetries:
    """Every call is collective. Functions and forms are not looked into, so an image must still be checked."""

    def __init__(self, walker: FiberWalker) -> None:
        self.space = space = walker.split.space
        self._gdim, self._walker = space.V.mesh.geometry.dim, walker
        self.box = extent(space.comm, space.V.mesh.geometry.x[:, : self._gdim])
        self.shape = Shape(space)
        self._inside = sample(space.comm, space.dofs.coordinates()[:, : self._gdim], _SAMPLES)

    def image(self, symmetry: Symmetry, x: Array) -> Array:
        """Where it takes some points."""
        x, (lo, hi) = x @ symmetry.Q.T + symmetry.shift, self.box
        for axis in self.space.operator.periodic:
            outside = (x[:, axis] < lo[axis] - self.shape.blur) | (x[:, axis] > hi[axis] + self.shape.blur)
            x[outside, axis] = lo[axis] + (x[outside, axis] - lo[axis]) % (hi[axis] - lo[axis])
        return x

    @functools.cached_property
    def discrete(self) -> list[Symmetry]:
        """All of them, the identity first; of a continuum, a few."""
        centre = self.shape.centre
        maps = [Symmetry(Q, centre - Q @ centre, sign) for Q in self.shape.symmetries() for sign in (1.0, -1.0)]
        return [symmetry for symmetry in maps if self.respects(symmetry)]

    @functools.cached_property
    def _formulas(self) -> dict[str, list[Formula]]:
        """The entries of each part that is a formula in x, u and Constants."""
        F, source = self._walker.solver.F, self._walker.source
        parts: dict[str, Expression] = {name: part for name, part in F.expressions().items() if name != "operator"}
        if source.field is not None:
            parts["f"] = parts["f"] + source.field.expression
        elif source.expression is None:  # a value of F, which may make up for anything in f
            del parts["f"]
        formulas = {}
        for name, part in parts.items():
            entries = [formula_at(part[index] if index else part, F.unknown) for index in np.ndindex(part.ufl_shape)]
            if None not in entries:
                formulas[name] = [entry for entry in entries if entry]
        return formulas

    @functools.cached_property
    def _values_of_u(self) -> Array:
        equation, rng, count = self._walker.equation, np.random.default_rng(0), len(self._inside)
        lift = 0.0 if equation.f.lift is None else np.mean(extent(self.space.comm, equation.f.lift))
        sizes = equation.scale * rng.permutation(np.geomspace(*_SIZES, count))
        return lift * rng.integers(2, size=count) + sizes * rng.choice([-1, 1], count)

    def respects(self, symmetry: Symmetry) -> bool:
        """Whether the formulas are the same at x and at its image, or would be if that moved by the shape's blur."""
        lo, hi = self._walker.equation.u_range or (-np.inf, np.inf)
        # The image itself is among them, since a formula may peak there.
        nudges = self.shape.blur * np.vstack([np.zeros(self._gdim), np.eye(self._gdim), -np.eye(self._gdim)])
        for name, entries in self._formulas.items():
            x = self.shape.samples + self.shape.centre if name == "boundary" else self._inside
            u = np.resize(self._values_of_u, len(x))
            u[(np.minimum(u, symmetry.sign * u) < lo) | (np.maximum(u, symmetry.sign * u) > hi)] = np.nan
            here = np.array([entry(x, u) for entry in entries])
            if len(entries) > 1:
                here = np.kron(symmetry.Q, symmetry.Q) @ here
            here *= symmetry.sign if name in ("f", "boundary") else 1.0
            y = (self.image(symmetry, x) + nudges[:, None]).reshape(-1, self._gdim)
            w = np.tile(symmetry.sign * u, len(nudges))
            there = np.stack([entry(y, w).reshape(len(nudges), -1) for entry in entries], axis=1)
            sizes = abs(here[np.isfinite(here)])
            slack = np.ptp(there, axis=0) + _EQUAL * (abs(here) + (sizes.mean() if len(sizes) else 0.0))
            if len(entries) > 1:  # a tensor turns with the axes
                slack = slack + self.shape.blur / self.shape.radius * abs(here).max(axis=0)
            if (abs(here - there.mean(axis=0)) > slack).any():
                return False
        return True
