"""The mass matrix, as the Gaussian that HMC rotates exactly. It is dense in the globals alone."""

import copy

import numpy as np
from scipy.special import ndtri

from ...graph.runtime.simd import aligned
from ...linalg.gaussian import Gaussian
from ...linalg.pattern import Pattern
from ..moments.stein import SUMS
from ..reparam.layers import Whitening
from ..reparam.marginal import Marginals
from ..reparam.skew import Skew
from ..target import Target

_MOST_DENSE = 64  # globals; the few draws of a warm-up cannot tell the covariance of more
#: Pseudo-draws that hold the present scales, so that a short window cannot add much noise.
_PRIOR_DRAWS = 4
_SKEW_DRAWS = 30  # likewise for the skewness, which they hold at zero
_MOST_CHANGE = 1e3  # of a scale in one window, which chains that stood still would exceed
_MOST_DRAWS = 3000  # that are learned from at a time
_LEAST_DRAWS = 8
_GUESSED_DRAWS = 200  # evenly spread, that stand for the first guess at a marginal
#: Times the root of the dimension, for the locals to be learned. Maps from fewer draws overfit the
#: chains' own points, and the way back from there biases a scale by a large part of its SD.
_LOCAL_DRAWS = 0.4
_MOST_LEARNED = 250_000  # latents; a larger model seldom gets so many draws, and needs the memory


class MassMatrix:
    """From standard normal ``y`` to ``z``: a skew, a linear map, and the globals' marginals.

    Arrays have a column for each chain.

    :param centre: with ``sd``, a first guess at the law of each ``z``.
    """

    _linear: Whitening
    _count: int
    _new: list[np.ndarray]

    def __init__(self, target: Target, centre: np.ndarray, sd: np.ndarray) -> None:
        self.dense = _of_smallest_sites(target)
        #: The coordinates that it maps, among which its own indices count. In others, z is y.
        self.rows: np.ndarray | slice = slice(None)
        if target.size > _MOST_LEARNED:
            self.rows = np.union1d(self.dense, np.flatnonzero(sd != 1))
        rows = np.arange(target.dim)[self.rows]
        centre, sd = centre[self.rows].copy(), sd[self.rows].copy()
        self._dense = dense = np.searchsorted(rows, self.dense)
        self._counted, self._shared = target.counted[rows], np.isin(rows, target.shared)
        rest, block = np.delete(np.arange(len(rows)), dense), Pattern.dense(len(dense))
        self._pattern = Pattern(
            np.append(np.arange(len(rest)), len(rest) + block.starts),
            np.append(np.arange(len(rest)), len(rest) + block.rows),
            np.append(rest, dense),
        )
        normal = ndtri((np.arange(_GUESSED_DRAWS) + 0.5) / _GUESSED_DRAWS)
        self._marginals = Marginals(dense, centre[dense, None] + sd[dense, None] * normal)
        self._skew = Skew(np.zeros(len(rows)))
        centre[dense], sd[dense] = 0, 1
        self._set(centre, sd, np.eye(len(dense)))
        self._moments, self._pooled = np.zeros((len(rows), SUMS)), 0
        self._least_pooled = _LOCAL_DRAWS * target.size**0.5
        self.work = self._skew.work + self._linear.work

    def place(self, y: np.ndarray) -> np.ndarray:
        """Returns ``z``."""
        z = aligned(len(y), y.shape[1], None if isinstance(self.rows, slice) else y)
        own = z[self.rows]
        self._skew.place(y[self.rows], own)
        self._linear.place(own)
        self._marginals.place(own)
        z[self.rows] = own
        return z

    def log_volume(self, y: np.ndarray, share: float) -> np.ndarray:
        """This rank's part, where ``y`` was placed last.

        :param share: the weight of a term that every rank computes.
        """
        own = self._linear.log_volume() + self._skew.log_volume(y[self.rows])
        return own + share * self._marginals.log_volume()

    def pull(self, y: np.ndarray, gradient: np.ndarray) -> None:
        own = gradient[self.rows]
        self._marginals.pull(own)
        self._linear.pull(own)
        self._skew.pull(y[self.rows], own)
        gradient[self.rows] = own

    def locate(self, z: np.ndarray) -> None:
        own = z[self.rows]
        for layer in self._marginals, self._linear, self._skew:
            layer.locate(own)
        z[self.rows] = own

    def exchange(self, y: np.ndarray, chosen: np.ndarray, new: np.ndarray) -> np.ndarray:
        """In each chain, give one dense coordinate a new normal score. Returns the old ones."""
        places = self._dense[np.searchsorted(self.dense, chosen)], np.arange(len(chosen))
        own = y[self.rows]
        self._linear.place(own)
        old, own[places] = own[places], new
        self._linear.locate(own)
        y[self.rows] = own
        return old

    def observe(self, y: np.ndarray, gradient: np.ndarray, kept: np.ndarray) -> None:
        """Both hold only its ``rows``. The chains in the mask ``kept`` count."""
        self._count, self._pooled = self._count + kept.sum(), self._pooled + kept.sum()
        self._skew.add_moments(y, gradient, kept, self._moments)
        self._new.append(np.array([y[self._dense], gradient[self._dense]])[..., kept])

    def learn(self) -> float:
        """Move to the Gaussian whose gradients best match those observed.

        Its covariance is the geometric mean of the draws' and the inverse of the gradients', which
        has no noise at all where the posterior is Gaussian. Returns the largest factor of change
        among the globals.
        """
        if self._count < _LEAST_DRAWS:
            return np.inf
        dense, centre, sd = self._dense, self._linear.q.loc.copy(), self._sd
        change = np.abs(np.log(_match(self._moments[dense], self._count)[1])).max(initial=0)
        self._moments[dense] = 0
        if self._pooled >= self._least_pooled:
            shift, ratio, third = _match(self._moments, self._pooled)
            ratio[dense], third[dense], third[self._shared] = 1, 0, 0
            centre, sd, self._skew = self._linear.q.place(shift), sd * ratio, Skew(third)
            self._moments[:], self._pooled = 0, 0
        centre[dense], root = self._learn_dense()
        self._set(centre, sd, root)
        return float(np.exp(change))

    def _learn_dense(self) -> tuple[np.ndarray, np.ndarray]:
        """The dense block's centre, and a square root of its covariance."""
        dense, old = self._dense, self._root
        seen = self._reshape(np.concatenate(self._new, 2)[..., -_MOST_DRAWS:])
        seen = np.stack([np.linalg.solve(old, seen[0]), old.T @ seen[1]])
        means, count = seen.mean(2), seen.shape[2]
        block = seen @ seen.swapaxes(1, 2) / count - means[..., None] * means[:, None]
        variances = block.diagonal(0, 1, 2)
        ridge = (variances * len(dense) + np.sqrt(variances.prod(0)) * _PRIOR_DRAWS) / count
        block = block + np.eye(len(dense)) * ridge[:, None]
        half = _power(block[1], 0.5)
        back = np.linalg.inv(half)
        covariance = back @ _power(half @ block[0] @ half, 0.5) @ back
        root = _power(covariance, 0.5, 1 / _MOST_CHANGE**2, _MOST_CHANGE**2)
        return old @ (means[0] + root @ root @ means[1]), old @ root

    def _reshape(self, seen: np.ndarray) -> np.ndarray:
        """Fit the marginals anew. Returns the globals and their gradients as these take them."""
        old, dense = copy.copy(self._marginals), self._dense
        old.coordinates = np.arange(len(dense))
        x = self._root @ seen[0] + self._linear.q.loc[dense, None]
        old.place(x)
        gradient = (np.linalg.solve(self._root.T, seen[1]) - old.last[1]) / old.last[0]
        new = Marginals(old.coordinates, x)
        new.locate(x)
        new.place(x.copy())
        new.pull(gradient)
        new.coordinates, self._marginals = dense, new
        return np.stack([x, gradient])

    def _set(self, centre: np.ndarray, sd: np.ndarray, root: np.ndarray) -> None:
        """:param root: any square root of the dense block's covariance."""
        size, q = len(root), Gaussian.diagonal(centre, self._pattern, sd)
        upper = np.asarray(np.linalg.qr(np.linalg.inv(root), mode="r"))
        upper *= np.sign(upper.diagonal())[:, None]
        q.values[q.dim - size :] = upper[np.triu_indices(size)]
        self._linear, self._root, self._sd = Whitening(q, self._counted), np.linalg.inv(upper), sd
        self._count, self._new = 0, []


def _match(moments: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each coordinate's shift, the factor on its scale, and its third moment."""
    means, squares, (mixed, cube, bent) = np.split(moments.T / count, [2, 4])
    variances = (squares - means**2).clip(0)
    prior = np.sqrt(variances.prod(0)) * _PRIOR_DRAWS / count + 1e-300
    ratio = ((variances[0] + prior) / (variances[1] + prior)) ** 0.25
    ratio = np.nan_to_num(ratio, nan=1).clip(1 / _MOST_CHANGE, _MOST_CHANGE)
    # The third moment, with the gradient as a control variate: cov(u + g, u^2) when standard.
    own = cube - 3 * means[0] * variances[0] - means[0] ** 3
    pulled = bent - 2 * means[0] * mixed + means[1] * (means[0] ** 2 - variances[0])
    third = np.nan_to_num(own / ratio**3 + pulled / ratio) * count / (count + _SKEW_DRAWS)
    return np.nan_to_num(means[0] + ratio**2 * means[1]), ratio, third


def _of_smallest_sites(target: Target) -> np.ndarray:
    """Among many globals, those are the hyperparameters."""
    sizes = [site.size for site in target.layout]
    ranked = np.argsort(np.repeat(sizes, sizes)[target.watched], kind="stable")
    return target.watched[np.sort(ranked[:_MOST_DENSE])]


def _power(
    matrix: np.ndarray, power: float, least: float = 1e-30, most: float = 1e30
) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    return vectors * values.clip(least, most) ** power @ vectors.T
