"""The posterior as the samplers see it: a density, its Gaussian fit, and what calls have cost."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from ..distributed.ranks import Ranks
from ..graph.density import CompiledDensity, Conditioned
from ..linalg.gaussian import Gaussian

_CALL_WORK = 40_000  # Python's overhead for one batch, in the units of ``Density.work``
_SOLVE_WORK = 1.5  # for each entry of the factor, in and out of the whitened space
_VECTOR_WORK = 6  # for each coordinate: noise, copies and the integrator
_LARGE = 8000  # coordinates, past which thousands of whole draws would take too much memory


class Space:
    """Every method gives the same answer on all ranks, apart from each rank's own coordinates.

    :param watched: the coordinates of the global sites.
    :param logarithms: the coordinates that are known to be logarithms or logits.
    :param graph: the pairs that interact, if Hessians can be read from them.
    """

    def __init__(
        self,
        density: Conditioned,
        gaussian: Gaussian,
        watched: np.ndarray,
        logarithms: np.ndarray,
        graph: sp.csr_array | None,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.density, self.gaussian, self.ranks, self.graph = density, gaussian, ranks, graph
        self.dim, self.pattern = gaussian.dim, gaussian.pattern
        self.shared = ranks.shared[ranks.shared < self.dim]
        self.watched, self.logarithms = self.shared if ranks.size > 1 else watched, logarithms
        #: Decisions come from ``common``, and noise for a rank's own coordinates from ``_own``.
        self.common = np.random.default_rng([seed, 1, 0])
        self._own = np.random.default_rng([seed, 1, ranks.rank + 1])
        own_work = density.work + _SOLVE_WORK * self.pattern.nnz + _VECTOR_WORK * self.dim
        #: The cost of one point's gradient, as a count that does not depend on the clock.
        self.work = float(ranks.sum(own_work))
        self.size = int(self.total(np.ones(self.dim)))
        self.large, self.spent = self.size > _LARGE, 0.0

    def noise(self, count: int) -> np.ndarray:
        noise = self._own.standard_normal((count, self.dim))
        noise[:, self.shared] = self.common.standard_normal((count, len(self.shared)))
        return noise

    def total(self, terms: np.ndarray) -> np.ndarray:
        """Sum along the last axis over all ranks, counting shared coordinates once."""
        return self.ranks.sum(
            terms.sum(-1) - terms[..., self.shared].sum(-1) * bool(self.ranks.rank)
        )

    def square(self, x: np.ndarray) -> np.ndarray:
        """Each row's squared length."""
        twice = (x[..., self.shared] ** 2).sum(-1) if self.ranks.rank else 0
        return self.ranks.sum(np.einsum("...i,...i->...", x, x) - twice)

    def complete(self, pulls: np.ndarray) -> np.ndarray:
        """Add up the ranks' parts of a gradient in the shared coordinates, in place."""
        if self.ranks.size > 1:
            pulls[..., self.shared] = self.ranks.sum(pulls[..., self.shared])
        return pulls

    def log_q(self, noise: np.ndarray) -> np.ndarray:
        """The Gaussian's log density at the draws that ``noise`` gives."""
        pivots = self.gaussian.values[self.pattern.diagonal]
        return self.total(np.log(pivots) - np.log(2 * np.pi) / 2) - self.square(noise) / 2

    def value(self, points: np.ndarray) -> np.ndarray:
        """The log density, which is ``-inf`` wherever it cannot be computed."""
        self.charge(0.6 * len(points))
        values = self.ranks.sum(self.density.value(points))
        return np.where(np.isfinite(values), values, -np.inf)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """This rank's part, to be whitened and then completed."""
        self.charge(len(points))
        return self.density.gradient(points)

    def hessian_products(
        self, points: np.ndarray, vectors: Sequence[np.ndarray]
    ) -> Iterator[tuple[int, np.ndarray]]:
        whole, held = self.density.density, self.density.held
        assert isinstance(whole, CompiledDensity)
        if len(held):
            points = np.hstack([points, np.tile(held, (len(points), 1))])
            vectors = [np.pad(vector, (0, len(held))) for vector in vectors]
        return whole.hessian_products(points, vectors)

    def charge(self, gradients: float) -> None:
        self.spent += gradients * self.work + _CALL_WORK
