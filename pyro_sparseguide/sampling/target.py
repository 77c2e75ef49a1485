"""The posterior as the sampler sees it: a density, its Gaussian fit, and what calls have cost."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..distributed.ranks import Ranks
from ..graph.compile.rolling import Rolled
from ..graph.density import CompiledDensity, Conditioned
from ..graph.runtime.simd import transposed
from ..linalg.gaussian import Gaussian
from ..model.layout import Layout

_CALL_WORK = 100_000  # Python's overhead for one batch, in the units of ``Density.work``
_VECTOR_WORK = 10  # for each coordinate: noise, copies and the integrator


class Target:
    """Every method gives the same answer on all ranks, apart from each rank's own coordinates.

    Arrays have a row for each point.

    :param watched: the coordinates of the global sites.
    :param graph: the pairs that interact, if all are known.
    """

    #: If set, gives a mask of the points that lie in the part of the space being sampled.
    region: Callable[[np.ndarray], np.ndarray] | None = None

    def __init__(
        self,
        density: Conditioned,
        gaussian: Gaussian,
        layout: Layout,
        watched: np.ndarray,
        graph: sp.csr_array | None,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.density, self.gaussian, self.layout = density, gaussian, layout
        self.dim, self.ranks, self.graph = gaussian.dim, ranks.within(gaussian.dim), graph
        self.shared = self.ranks.shared
        self.watched = watched if ranks.is_alone else self.shared
        #: The coordinates that this rank answers for in a sum over all ranks.
        self.counted = np.ones(self.dim, bool)
        self.counted[self.shared] = not ranks.rank
        #: Decisions come from ``common``, and noise for a rank's own coordinates from ``_own``.
        self.common = np.random.default_rng([seed, 1, 0])
        self._own = np.random.Generator(np.random.SFC64([seed, 1, ranks.rank + 1]))
        #: The cost of one point's gradient, as a count that does not depend on the clock.
        self.work = float(ranks.sum(density.work + _VECTOR_WORK * self.dim))
        self.size = int(ranks.sum(self.counted.sum()))
        #: The work so far, and the batched gradients.
        self.spent, self.gradients = 0.0, 0

    @property
    def tape(self) -> Rolled | None:
        """The density's operations, if they can be read."""
        whole = self.density.density
        readable = self.graph is not None and isinstance(whole, CompiledDensity)
        return whole.tapes[0] if readable else None  # type: ignore[attr-defined]

    @property
    def has_linked_locals(self) -> bool:
        """Whether the Gaussian has any entry between two coordinates that are not watched."""
        pattern, local = self.gaussian.pattern, np.ones(self.dim, bool)
        local[self.watched] = False
        return bool(local[pattern.row_coordinates].sum() > local.sum())

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """This rank's part. Here the points, and the result, have a column for each."""
        found = self.density.gradient(points.T)
        return found.T if found.flags.f_contiguous else transposed(found)

    def noise(self, count: int) -> np.ndarray:
        """Standard normal. It is the transpose that is contiguous."""
        noise = self._own.standard_normal((self.dim, count))
        if len(self.shared):
            noise[self.shared] = self.common.standard_normal((len(self.shared), count))
        return noise.T

    def square(self, x: np.ndarray) -> np.ndarray:
        """Each row's squared length."""
        twice = (x[..., self.shared] ** 2).sum(-1) if self.ranks.rank else 0
        return self.ranks.sum(np.einsum("...i,...i->...", x, x) - twice)

    def log_q(self, noise: np.ndarray) -> np.ndarray:
        """The Gaussian's log density at the draws that ``noise`` gives."""
        pivots = self.gaussian.values[self.gaussian.pattern.diagonal][self.counted]
        return self.ranks.sum(np.log(pivots / np.sqrt(2 * np.pi)).sum()) - self.square(noise) / 2

    def charge(self, points: int, more: float = 0.0) -> None:
        """:param more: work for each point, besides the density's."""
        self.spent += points * (self.work + more) + _CALL_WORK
