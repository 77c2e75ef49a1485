"""Cubic radial interpolation, which goes on linearly outside its nodes, as funnels do."""

import numpy as np
from scipy.spatial.distance import cdist


class Interpolator:
    """:param root: distances are in the units of the covariance that this is the factor of."""

    def __init__(self, nodes: np.ndarray, root: np.ndarray) -> None:
        self._origin, self.root, self._whitener = nodes[0].copy(), root, np.linalg.inv(root).T
        self._nodes, count = self.white(nodes - self._origin), len(nodes)
        system = np.zeros((count + 1 + len(root),) * 2)
        system[:count] = self._basis(nodes)
        system[count:, :count] = system[:count, count:].T
        self._inverse = np.linalg.inv(system)

    def white(self, offsets: np.ndarray) -> np.ndarray:
        return offsets @ self._whitener

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """From each point to each node."""
        return cdist(self.white(points - self._origin), self._nodes)

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Of each node's value, in a column for each point."""
        weights = self._inverse[: len(self._nodes)] @ self._basis(points).T
        return weights / weights.sum(0)  # exactly one, or a value far from zero would show it

    def ignorance(self, points: np.ndarray) -> np.ndarray:
        """The kriging variance: up to a factor, the squared error to expect at each point."""
        basis = self._basis(points)
        return np.abs(np.einsum("ij,ij->i", basis @ self._inverse, basis))

    def _basis(self, points: np.ndarray) -> np.ndarray:
        gaps, white = self.gaps(points), self.white(points - self._origin)
        return np.hstack([gaps * gaps * gaps, np.ones((len(points), 1)), white])
