"""The numbers behind the pictures of a result. Computing them is collective; drawing them is not."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, lengths
from ..parallel import extent
from ..reduction.fine import Fiber
from ..reduction.model import Model
from ..solutions import Solutions
from ..solving.report import Origin

#: On a mesh with more quadrature points, the fiber's image is drawn from the small model.
_DRAWN_FROM_MESH = 60_000


@dataclass(frozen=True)
class SlopeGraph:
    """The least and greatest df/du over the domain at each u, and the eigenvalues nearby with their indices."""

    u: Array
    least: Array
    greatest: Array
    eigenvalues: dict[int, float]


@dataclass(frozen=True)
class FiberImage:
    """Paths of heights with their images, and the heights of g."""

    paths: list[tuple[str, Array, Array]]
    target: Array
    from_model: bool


def slope_graph(solutions: Solutions, origin: Origin) -> SlopeGraph:
    """df/du over `u_range`, or over the values that the solutions take and a little more."""
    f, splitting = origin.equation.f, origin.splitting
    space = splitting.space
    reach = max((max(-s.min, s.max) for s in solutions), default=0.0)
    reach = max(reach, 5 * origin.scales.inner / np.sqrt(space.quadrature.volume) if origin.scales else 0.0) or 1.0
    u = np.linspace(*(f.u_range or (-1.2 * reach, 1.2 * reach)), 801)
    df = f.df.mapped(lambda field: field[:: 1 + len(field) // 2000, None])
    values = df(np.tile(np.clip(u, *f.inner_range or (None, None)), (len(df.varying[0]) if df.varying else 1, 1)))
    first, last = max(splitting.vertical.start - 1, 0), max(splitting.vertical.stop + 1, 3)
    eigenvalues = dict(enumerate(splitting.modes.values[first:last].tolist(), start=first + 1))
    return SlopeGraph(u, *extent(space.comm, values), eigenvalues)


def fiber_image(solutions: Solutions, origin: Origin) -> FiberImage:
    """The image of a line through the solutions, for k = 1; of circles and rays around 0, for k = 2."""
    assert origin.scales is not None
    equation, splitting = origin.equation, origin.splitting
    roots, dofs = np.sqrt(splitting.values), splitting.space.dofs
    heights = np.array([s.heights for s in solutions]).reshape(-1, splitting.dim)
    reach = lengths(heights).max(initial=0.0) or origin.scales.outer * roots[0]
    if splitting.dim == 1:
        lo, hi = (heights.min(), heights.max()) if len(heights) > 1 else (-reach, reach)
        margin = 0.25 * max(hi - lo, reach)
        paths = [
            (
                "line",
                np.unique([*np.linspace(lo - margin, hi + margin, 150 + 10 * len(heights)), *heights[:, 0]])[:, None],
            )
        ]
    else:
        angles = np.linspace(0, 2 * np.pi, 97)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        middle = float(np.median(lengths(heights))) if len(heights) and np.median(lengths(heights)) else reach
        radii = [middle / 2, middle, max(1.1 * reach, 1.5 * middle)]
        paths = [("circle", radius * circle) for radius in radii]
        paths += [("ray", np.linspace(0, radii[-1], 25)[:, None] * direction) for direction in circle[:-1:12]]
    model = Model(equation, splitting)
    for _ in range(2):
        model.enrich(np.vstack([heights[:8], paths[0][1][:: len(paths[0][1]) // 3]]) / roots)
    fiber, from_model = Fiber(equation, splitting, model), splitting.space.quadrature.size > _DRAWN_FROM_MESH
    target = dofs.gram(splitting.phi, equation.load[None])[:, 0] / roots

    def image(t: Array) -> Array:
        if from_model:
            return model.evaluate(t).r
        solved = (fiber.correct(t[batch], fiber.predict(t[batch])[0], 1e-4) for batch in dofs.batches(len(t)))
        return np.vstack([dofs.gram(part.residuals, splitting.phi) for part in solved])

    return FiberImage([(kind, path, target + image(path / roots) / roots) for kind, path in paths], target, from_model)
