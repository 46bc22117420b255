"""One equation F(u) = g on its way to being solved: the decomposition, the search, the certificate."""

import numpy as np

from ..arrays import Array
from ..decomposition import MAX_DIM, IDecomposition
from ..discrete.options import Options
from ..discrete.poisson import factor_fits
from ..discrete.splitting import Splitting
from ..errors import ConvergenceError
from ..flat_map import FlatMap
from ..functional import Source
from ..monitor import Monitor
from ..reduction.finder import Finder
from ..reduction.fine import Fiber
from ..reduction.model import Model
from ..reduction.polish import Zero, only_zero
from ..solutions import CERTIFIED, UNCERTIFIED
from .certify import Verdict, certify_fiber, default_budget, within_reach


class Job:
    """Takes F and g as their Constants and Functions stand now. The arguments are those of `solve`."""

    def __init__(
        self,
        F: FlatMap,
        g: Source,
        monitor: Monitor,
        certify: bool | None = False,
        budget: int | None = None,
        max_dim: int = MAX_DIM,
        options: Options | None = None,
        prefix: str = "",
    ) -> None:
        self.F, self.g, self._monitor, self._certify = F, g, monitor, certify
        self.state = state = F._state()
        space, slopes = state.space, state.slopes.working
        load = g.moments(space)
        self._insists = bool(certify) or (certify is None and budget is not None)
        self._budget = budget or default_budget(space, self._insists)
        monitor("computing eigenpairs")
        # A certificate measures its residuals with a factorisation, which then serves the rest of the work too.
        likely = certify is not False and (self._insists or within_reach(1, self._budget))
        exact = likely and factor_fits(space.dofs, space.dim)
        poisson = space.poisson(exact, options, prefix)
        self._first_cycle = poisson.cycles
        self.split = IDecomposition._well_separated(space, poisson, slopes, max_dim, False)
        if not self.split.dim and certify is not False:
            self.split = IDecomposition._well_separated(space, poisson, slopes, max_dim, True)
        self.equation = state.equation(load, poisson)
        self.splitting = Splitting(space, poisson, self.split._modes, self.split._vertical, self.split.interval)
        self.finder: Finder | None = None
        self.zeros: list[Zero] = []

    @property
    def cycles(self) -> int:
        """The applications of the preconditioner so far."""
        return self.splitting.poisson.cycles - self._first_cycle

    def search(self, effort: float, hints: Array | None = None) -> None:
        """Fill `zeros`. `hints` are vectors near which to look first."""
        equation, splitting = self.equation, self.splitting
        self._monitor("searching")
        if splitting.dim == 0:
            self.zeros = [only_zero(Fiber(equation, splitting))]
            return
        self.finder = Finder(Fiber(equation, splitting, Model(equation, splitting)), self._monitor)
        self.zeros = self.finder.zeros.found
        self.finder.run(effort, np.empty((0, splitting.dim)) if hints is None else splitting.heights(hints))

    def certify(self, radius: float | None) -> Verdict:
        """Try for a certificate, if one is wanted and can be had. That may add to `zeros`."""
        if obstacle := self._obstacle():
            return Verdict(UNCERTIFIED, (obstacle,))
        if self.finder is None:
            return Verdict(CERTIFIED, ("No eigenvalue lies in the slopes, so F is invertible.",))
        try:
            return certify_fiber(self.finder, radius, self._budget, self._monitor)
        except ConvergenceError as error:
            return Verdict(UNCERTIFIED, (f"The certificate was given up: {error}",))

    def _obstacle(self) -> str | None:
        """Why no certificate is tried."""
        splitting, dim = self.splitting, self.splitting.dim
        counted = splitting.modes.counted_below is not None
        if self._certify is False and (dim or not counted):
            return "No certificate was asked for."
        if self.state.slopes.doubt:
            return f"There can be no certificate: {self.state.slopes.doubt}."
        if dim and not self._insists and not (within_reach(dim, self._budget) and splitting.poisson.exact):
            large = f"A fiber of dimension {dim}" if dim > 3 else "This mesh"
            return f"{large} is too large for a certificate unasked; certify=True (--certify) tries for one."
        if not counted or (dim and not splitting.poisson.exact):
            return "A certificate needs the stiffness matrix factorised, which the memory or the PETSc options forbid."
        return None
