"""A density to approximate, with the draws and ELBO estimates that every loop takes of it."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from ..distributed.ranks import Ranks
from ..errors import name_sites
from ..graph.density import Conditioned, Density
from ..linalg.gaussian import Gaussian
from ..linalg.threads import by_pieces
from ..structure.sparsity import sites_of

_POOL = 2048  # stratified columns that coordinates choose among
_LEAST_BALANCED = 16  # a site of this many coordinates has its noise's variance made exact
_MOST_PAIRS = 128  # in a step; averaging the iterates removes what noise is left
_ELBO_ERROR = 0.05  # nats; a tenth of the gain for which one fit is preferred to another
_ELBO_BATCH_WORK, _MOST_ELBO_PAIRS = 4e6, 64  # larger batches would overshoot that error
_ELBO_WORK, _ELBO_BATCHES = 4e7, (4, 100)  # or the estimate could cost more than the fit
_LEAST_JUDGED = 6  # batches; the spread of fewer is often small by luck


@dataclass
class Outcome:
    """How a fitting loop ended. ``trouble`` says why it did not converge, or is empty."""

    gaussian: Gaussian
    history: list[float]
    method: str
    trouble: str = ""


class Objective:
    """The ELBO of a density, and the noise from which it is estimated.

    :param names: the owner of each run of coordinates.
    :param latents: how many coordinates are random. The rest, the model's own parameters, come
        last in the order and get no noise.
    :param globals_: a mask of the coordinates with dense rows.
    :param logarithms: the coordinates that are known to be logarithms or logits.
    """

    #: The SD of each coordinate's noise.
    spread: np.ndarray | float = 1.0

    def __init__(
        self,
        density: Density,
        names: Sequence[tuple[str, int]],
        latents: int,
        globals_: np.ndarray,
        logarithms: np.ndarray,
        seed: int,
        ranks: Ranks | None = None,
    ) -> None:
        self.density, self.names, self.latents = density, names, latents
        self.ranks = ranks or Ranks()
        self.dim, self.logarithms = density.dim, logarithms
        self.globals = np.pad(globals_, (0, self.dim - latents), constant_values=True)
        self.work = int(self.ranks.sum(density.work))  # so that ranks take the steps of one process
        #: The coordinates of all ranks.
        self.count = int(self.ranks.total(np.ones(self.dim)))
        self.rng = np.random.default_rng([seed, self.ranks.rank + 1])
        self._common = np.random.default_rng([seed, 0])
        ends = np.cumsum([size for _, size in names])
        self._balanced = [
            slice(end - size, end)
            for end, (_, size) in zip(ends, names)
            if size >= _LEAST_BALANCED and end <= latents
        ]

    def given(self, params: np.ndarray) -> "Objective":
        """The objective in the latents alone, with the model's own parameters held."""
        held, count = copy.copy(self), self.latents
        held.density, held.dim = Conditioned(self.density, params), count
        held.ranks = self.ranks.within(count)
        held.globals, held.count = self.globals[:count], self.count - len(params)
        return held

    def noise(self, pairs: int) -> np.ndarray:
        """Standard normal noise, with rows ``2k`` and ``2k + 1`` opposite."""
        return mirrored(self.half_noise(pairs))

    def half_noise(self, pairs: int) -> np.ndarray:
        """One row of each opposite pair.

        Each coordinate's magnitudes are stratified, and a large site's mean square is made one.
        Opposite rows cancel the gradient's linear part; the other two measures remove most of its
        quadratic part, which is what a scale parameter sees.
        """
        half = _stratified(pairs, self.dim, self.rng)
        for block in self._balanced:
            part = half[:, block]
            part *= 1 / math.sqrt(np.einsum("ij,ij->", part, part) / part.size)
        half[:, self.ranks.shared] = _stratified(pairs, len(self.ranks.shared), self._common)
        half[:, self.latents :] = 0
        return half

    def elbo(self, gaussian: Gaussian, noise: np.ndarray) -> float:
        """:param noise: in opposite pairs."""
        value = self.density.value(gaussian.place_pairs(noise[::2])).mean()
        return float(self.ranks.sum(value + self.own_entropy(gaussian, noise[::2])))

    def own_entropy(self, gaussian: Gaussian, noise: np.ndarray) -> float:
        """This rank's part of the mean of ``-log q`` over these draws."""

        def some(piece: slice) -> np.ndarray:
            squares = np.einsum("ij,ij->j", noise[:, piece], noise[:, piece]) / len(noise)
            pivots = gaussian.values[gaussian.pattern.diagonal[piece]]
            return (squares + math.log(2 * math.pi)) / 2 - np.log(pivots)

        terms = by_pieces(some, self.dim)
        terms[self.latents :] = 0
        return float(self.ranks.own(terms))

    def mean_value(self, points: np.ndarray) -> float:
        return float(self.ranks.sum(self.density.value(points).mean()))

    def conditional_sd(self, q: Gaussian) -> np.ndarray:
        """Each coordinate's SD, given all the others."""
        return 1 / np.sqrt(np.bincount(q.pattern.row_coordinates, q.values**2))

    def sites(self, mask: np.ndarray) -> str:
        """The owners of some coordinates, in words."""
        if not mask.any():
            return "a site on another rank"
        return name_sites(sites_of(self.names, np.flatnonzero(mask)))

    def pairs_within(self, work: float, least: int, most: int) -> int:
        """A power of two: the pairs of evaluations that cost about ``work``."""
        return int(np.clip(2 ** math.floor(math.log2(work / (2 * self.work))), least, most))

    def more_pairs(self, pairs: int, work: float) -> int:
        """Twice as many pairs, if they cost no more than ``work``."""
        return max(min(2 * pairs, self.pairs_within(work, 1, _MOST_PAIRS)), pairs)

    def estimate_elbo(self, gaussian: Gaussian) -> float:
        """The ELBO to a small standard error, or as nearly as a bounded effort allows."""
        pairs, estimates = self.pairs_within(_ELBO_BATCH_WORK, 1, _MOST_ELBO_PAIRS), list[float]()
        for _ in range(int(np.clip(_ELBO_WORK / (pairs * self.work), *_ELBO_BATCHES))):
            estimates.append(self.elbo(gaussian, self.noise(pairs)))
            count = len(estimates)
            if count >= _LEAST_JUDGED and not np.var(estimates, ddof=1) / count > _ELBO_ERROR**2:
                break
        return float(np.mean(estimates))


def mirrored(half: np.ndarray) -> np.ndarray:
    noise = np.empty((2 * len(half), half.shape[1]))
    noise[::2] = half
    np.negative(half, out=noise[1::2])
    return noise


def _stratified(pairs: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    pool = _pool(pairs)
    return pool.take(rng.integers(pool.shape[1], size=dim), axis=1)


@cache
def _pool(pairs: int) -> np.ndarray:
    """Columns with one magnitude from each stratum; together they are a fine grid of quantiles."""
    rng = np.random.default_rng(pairs)
    count = max(_POOL, 8 * _POOL // pairs)
    grid = ndtri(0.5 + (np.arange(pairs * count) + 0.5) / (2 * pairs * count))
    grid = (grid / np.sqrt(np.mean(grid**2))).reshape(pairs, count)
    pool = rng.permuted(rng.permuted(grid, axis=1), axis=0) * rng.choice([-1.0, 1.0], grid.shape)
    return np.hstack([pool, -pool])
