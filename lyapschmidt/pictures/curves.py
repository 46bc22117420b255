"""The numbers behind the pictures of a result. Computing them is collective; drawing them is not."""

from dataclasses import dataclass

import numpy as np

from ..discrete.semilinear import SemilinearEquation
from ..fiber.scales import Scales
from ..fiber.walker import FiberWalker
from ..records.solutions import SolutionsRecord
from ..support.arrays import Array, lengths
from ..support.parallel import extent, numerics

#: On a mesh with more quadrature points than this, the fiber's image is computed on the reduced basis.
_DRAWN_FROM_MESH = 60_000
#: The relative tolerance of a drawn value of r.
_RTOL = 1e-4
#: df/du is drawn at this many values of u, from at most this many of each rank's quadrature points.
_VALUES, _POINTS = 801, 2000


@dataclass(frozen=True)
class SlopeGraph:
    """The least and greatest df/du over the domain at each u, and the eigenvalues nearby with their indices."""

    u: Array
    least: Array
    greatest: Array
    eigenvalues: dict[int, float]


@dataclass(frozen=True)
class FiberImage:
    """Paths on the fiber, each as (kind, heights, heights of the image under F), and the heights of g as `target`.

    `from_model` says whether the images were computed on the reduced basis, and not on the mesh.
    """

    paths: list[tuple[str, Array, Array]]
    target: Array
    from_model: bool


@numerics()
def slope_graph(solutions: SolutionsRecord, walker: FiberWalker, scales: Scales | None) -> SlopeGraph:
    """Tabulate df/du over `u_range`, or else over the values that the solutions take and a little more."""
    split, equation = walker.split, walker.equation
    f = equation.scalar_f if isinstance(equation, SemilinearEquation) else walker.solver.F.state().scalar_f
    radius = max((max(-s.min, s.max) for s in solutions), default=0.0)
    radius = max(radius, 5 * scales.inner / split.space.root_volume if scales else 0.0) or 1.0
    ends = np.nan_to_num(f.inner_range or (-np.inf, np.inf), neginf=-1.2 * radius, posinf=1.2 * radius)
    u = np.linspace(ends[0], ends[1], _VALUES)
    first, last = max(split.positions.start - 1, 0), max(split.positions.stop + 1, 3)
    eigenvalues = dict(enumerate((split.modes.values[first:last] - split.space.shift).tolist(), start=first + 1))
    return SlopeGraph(u, *extent(split.space.comm, f.df.table(u, _POINTS) - split.space.shift), eigenvalues)


def can_draw_fiber(walker: FiberWalker) -> bool:
    """Say whether the fiber is a curve or a surface."""
    return 0 < walker.dim <= 2 and walker.flat


def _line(heights: Array, radius: float) -> list[tuple[str, Array]]:
    lo, hi = (heights.min(), heights.max()) if len(heights) > 1 else (-radius, radius)
    margin = max(hi - lo, radius) / 4
    along = np.linspace(lo - margin, hi + margin, 150 + 10 * len(heights))
    return [("line", np.unique([*along, *heights[:, 0]])[:, None])]


def _circles_and_rays(heights: Array, radius: float) -> list[tuple[str, Array]]:
    angles = np.linspace(0, 2 * np.pi, 97)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    middle = (float(np.median(lengths(heights))) if len(heights) else 0.0) or radius
    radii = [middle / 2, middle, max(1.1 * radius, 1.5 * middle)]
    rays = [("ray", np.linspace(0, radii[-1], 25)[:, None] * direction) for direction in circle[:-1:12]]
    return [("circle", radius * circle) for radius in radii] + rays


@numerics()
def fiber_image(solutions: SolutionsRecord, walker: FiberWalker, scales: Scales | None) -> FiberImage:
    """Compute the image under F of a line through the solutions if k = 1, or of circles and rays if k = 2."""
    walker = walker.on(walker.equation)  # so that the model is not kept
    split, dofs = walker.split, walker.split.space.dofs
    scaling = split.sqrt_eigenvalues
    heights = np.array([s.heights for s in solutions]).reshape(-1, walker.dim)
    origin = split.origin(walker.equation)
    radius = lengths(heights - origin).max(initial=0.0) or (scales or walker.scales()).outer * scaling[0]
    paths = (_line if walker.dim == 1 else _circles_and_rays)(heights - origin, radius)
    paths = [(kind, origin + path) for kind, path in paths]
    model = walker.add_model()
    if model is not None:
        first = paths[0][1]
        for _ in range(2):
            model.enrich(walker.coordinates(np.vstack([heights[:8], first[:: len(first) // 3]])))
    from_model = model is not None and split.space.quadrature.size > _DRAWN_FROM_MESH
    target = dofs.gram(split.phi, walker.equation.source[None])[:, 0] / scaling

    def r(t: Array) -> Array:
        if model and from_model:
            return model.evaluate(t).r
        solved = (walker.correct(t[rows], walker.predict(t[rows])[0], _RTOL) for rows in dofs.batches(len(t)))
        return np.vstack([dofs.gram(part.residuals, split.phi) for part in solved])

    images = [(kind, path, target + r(walker.coordinates(path)) / scaling) for kind, path in paths]
    return FiberImage(images, target, from_model)
