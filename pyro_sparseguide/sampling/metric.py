"""The Gaussian that HMC rotates exactly: standard normal at first, then learned in warm-up."""

import numpy as np

from .space import Space

_MOST_DENSE = 64
_ALL_DENSE = 24  # a model this small has its whole covariance learned
#: Pseudo-draws that hold the present scales, so that a short window cannot add much noise.
_PRIOR_DRAWS = 4
_MOST_CHANGE = 1e3  # of a scale in one window, which chains that stood still would exceed


class Metric:
    """``z = centre + scale * (root @ y)``, where ``root`` mixes only the globals."""

    def __init__(self, space: Space, pinned: np.ndarray) -> None:
        small = space.dim <= _ALL_DENSE and space.ranks.size == 1
        dense = np.arange(space.dim) if small else space.watched
        self._dense = dense[~np.isin(dense, pinned)][-_MOST_DENSE:]
        self._pinned, self.free = pinned, ~np.isin(np.arange(space.dim), pinned)
        self._centre, self._scale = np.zeros(space.dim), self.free.astype(float)
        self._root = self._inverse = np.eye(len(self._dense))
        self._forget()

    def to_z(self, y: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The pinned coordinates are those of ``like``."""
        z = y * self._scale
        z[:, self._dense] = y[:, self._dense] @ self._root.T
        z += self._centre
        z[:, self._pinned] = like[:, self._pinned]
        return z

    def to_y(self, z: np.ndarray) -> np.ndarray:
        y = z - self._centre
        y /= np.where(self.free, self._scale, np.inf)
        y[:, self._dense] = y[:, self._dense] @ self._inverse.T
        return y

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in ``z`` as one in ``y``, in place."""
        gradient *= self._scale
        gradient[:, self._dense] = gradient[:, self._dense] @ self._root
        return gradient

    def observe(self, y: np.ndarray, gradient: np.ndarray) -> None:
        self._count += len(y)
        for k, x in enumerate((y, gradient)):
            self._sums[k] += x.sum(0)
            self._squares[k] += np.einsum("ij,ij->j", x, x)
            self._products[k] += x[:, self._dense].T @ x[:, self._dense]

    def learn(self) -> float:
        """Move to the Gaussian whose gradients best match those observed.

        Its covariance is the geometric mean of the draws' and the inverse of the gradients', which
        has no noise at all where the posterior is Gaussian. Returns the largest factor of change
        among the globals.
        """
        count, dense = self._count, self._dense
        if count < 2:
            return 1.0
        means = self._sums / count
        variances = (self._squares / count - means**2).clip(0)
        prior = np.sqrt(variances.prod(0)) * _PRIOR_DRAWS / count + 1e-300
        ratio = ((variances[0] + prior) / (variances[1] + prior)) ** 0.25
        ratio = np.where(self.free, ratio, 1).clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        shift = means[0] + ratio**2 * means[1]
        block = self._products / count - means[:, dense, None] * means[:, None, dense]
        block += (
            np.eye(len(dense))
            * (block.diagonal(0, 1, 2) * len(dense) / count + prior[dense])[:, None]
        )
        half = _power(block[1], 0.5)
        back = np.linalg.inv(half)
        covariance = back @ _power(half @ block[0] @ half, 0.5) @ back
        root = _power(covariance, 0.5, 1 / _MOST_CHANGE**2, _MOST_CHANGE**2)
        shift[dense], ratio[dense] = means[0, dense] + root @ root @ means[1, dense], 1
        self._centre = self.to_z(shift[None], self._centre[None])[0]
        self._scale, self._root = self._scale * ratio, self._root @ root
        self._inverse = np.linalg.inv(self._root)
        self._forget()
        return float(np.exp(np.abs(np.log(root.diagonal())).max(initial=0)))

    def _forget(self) -> None:
        self._count, size = 0, len(self._dense)
        self._sums, self._squares = np.zeros((2, 2, len(self.free)))
        self._products = np.zeros((2, size, size))


def _power(
    matrix: np.ndarray, power: float, least: float = 1e-30, most: float = 1e30
) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    return vectors * values.clip(least, most) ** power @ vectors.T
