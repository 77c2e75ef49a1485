"""The mass matrix, as the Gaussian that HMC rotates exactly. It is dense in the globals alone."""

import copy

import numpy as np
from scipy.special import ndtri

from ...linalg.gaussian import Gaussian
from ...linalg.pattern import Pattern
from ..reparam.layers import Whitening
from ..reparam.marginal import Marginals
from ..reparam.skew import MOMENTS, Skew
from ..target import Target

_MOST_DENSE = 64  # globals; the few draws of a warm-up cannot tell the covariance of more
_ALL_DENSE = 24  # a model this small has its whole covariance learned
#: Pseudo-draws that hold the present scales, so that a short window cannot add much noise.
_PRIOR_DRAWS = 4
_SKEW_DRAWS = 30  # likewise for the skewness, which they hold at zero
_MOST_CHANGE = 1e3  # of a scale in one window, which chains that stood still would exceed
_MOST_DRAWS = 3000  # that are learned from at a time


class MassMatrix:
    """From standard normal ``y`` to ``z``: ``skew``, ``linear``, and the globals' ``marginals``.

    :param centre: with ``sd``, a first guess at the law of each ``z``.
    """

    linear: Whitening

    def __init__(self, target: Target, centre: np.ndarray, sd: np.ndarray) -> None:
        small = target.dim <= _ALL_DENSE and target.ranks.size == 1
        self.dense = dense = np.arange(target.dim) if small else _of_smallest_sites(target)
        rest, block = np.delete(np.arange(target.dim), dense), Pattern.dense(len(dense))
        self._pattern = Pattern(
            np.append(np.arange(len(rest)), len(rest) + block.starts),
            np.append(np.arange(len(rest)), len(rest) + block.rows),
            np.append(rest, dense),
        )
        self._counted, normal = target.counted, ndtri((np.arange(200) + 0.5) / 200)
        self.marginals = Marginals(dense, centre[dense, None] + sd[dense, None] * normal)
        self.skew, self._shared = Skew(np.zeros(target.dim)), target.shared
        centre, sd = centre.copy(), sd.copy()
        centre[dense], sd[dense] = 0, 1
        self._set(centre, sd, np.eye(len(dense)))

    def observe(self, y: np.ndarray, gradient: np.ndarray, kept: np.ndarray) -> None:
        """Both have a column for each chain, of which those in the mask ``kept`` count."""
        self._count += kept.sum()
        self.skew.add_moments(y, gradient, kept, self._moments)
        self._new.append(np.array([y[self.dense], gradient[self.dense]])[..., kept])

    def learn(self) -> float:
        """Move to the Gaussian whose gradients best match those observed.

        Its covariance is the geometric mean of the draws' and the inverse of the gradients', which
        has no noise at all where the posterior is Gaussian. Returns the largest factor of change
        among the globals.
        """
        count, dense = self._count, self.dense
        if count < 8:
            return np.inf
        means, squares, (mixed, cube, bent) = np.split(self._moments.T / count, [2, 4])
        variances = (squares - means**2).clip(0)
        prior = np.sqrt(variances.prod(0)) * _PRIOR_DRAWS / count + 1e-300
        ratio = ((variances[0] + prior) / (variances[1] + prior)) ** 0.25
        ratio = np.nan_to_num(ratio, nan=1).clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        centre = self.linear.q.place(np.nan_to_num(means[0] + ratio**2 * means[1]))
        # The third moment, with the gradient as a control variate: cov(u + g, u^2) when standard.
        own = cube - 3 * means[0] * variances[0] - means[0] ** 3
        pulled = bent - 2 * means[0] * mixed + means[1] * (means[0] ** 2 - variances[0])
        third = np.nan_to_num(own / ratio**3 + pulled / ratio) * count / (count + _SKEW_DRAWS)
        third[dense] = third[self._shared] = 0
        self.skew, old = Skew(third), self._root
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
        centre[dense] = old @ (means[0] + root @ root @ means[1])
        self._set(centre, self._sd * ratio, old @ root)
        return float(np.exp(np.abs(np.log(ratio[dense])).max(initial=0)))

    def _reshape(self, seen: np.ndarray) -> np.ndarray:
        """Fit the marginals anew. Returns the globals and their gradients as these take them."""
        old, dense = copy.copy(self.marginals), self.dense
        old.coordinates = np.arange(len(dense))
        x = self._root @ seen[0] + self.linear.q.loc[dense, None]
        old.place(x)
        gradient = (np.linalg.solve(self._root.T, seen[1]) - old.last[1]) / old.last[0]
        new = Marginals(old.coordinates, x)
        new.locate(x)
        new.place(x.copy())
        new.pull(gradient)
        new.coordinates, self.marginals = dense, new
        return np.stack([x, gradient])

    def _set(self, centre: np.ndarray, sd: np.ndarray, root: np.ndarray) -> None:
        """:param root: any square root of the dense block's covariance."""
        size, q = len(root), Gaussian.diagonal(centre, self._pattern, sd)
        upper = np.asarray(np.linalg.qr(np.linalg.inv(root), mode="r"))
        upper *= np.sign(upper.diagonal())[:, None]
        q.values[q.dim - size :] = upper[np.triu_indices(size)]
        self.linear, self._root, self._sd = Whitening(q, self._counted), np.linalg.inv(upper), sd
        self._count, self._new = 0, list[np.ndarray]()
        self._moments = np.zeros((q.dim, MOMENTS))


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
