"""The conditional Gaussian as a function of the scales: solved at a few nodes, and interpolated.

Any such function gives an exact change of variables. A better one only makes the chains mix faster.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.gaussian import Gaussian
from ..linalg.triangular import solve
from .conditional import ConditionalSolver, Solved
from .frames import Frames
from .interpolation import Interpolator
from .space import Space

_FIRST_REACH = 2.5  # SDs of the fit, whose scales are nearly always too narrow
_TOLERATED = 0.15  # nats of interpolation error in the bulk; more lowers the jumps' acceptance
_FADING = 2.5  # nats of lower density that make an error matter e times less
_DEEPEST = 10.0  # nats below the top, past which no interval is affected
_NEIGHBOURS = 3  # nodes whose lessons are pooled, since one may have been guessed by luck
_WORST_SURPRISE = 10.0  # nats; a wild guess says little of how rough the map is
LONGEST_STRIDE = 2.0  # SDs from the nearest node; a guess further out may be beyond saving
#: Even a smooth map needs nodes near the marginal's edge, or a long tail there would go unseen.
_LEAST_ROUGHNESS = 0.4
_MOST_NODES = 96
_PLANNED = 0.75  # of the room for nodes; the rest is kept for places where chains get stuck
_CLOSEST = 0.1  # SDs between nodes, below which their own errors would make the map steep
_MOST_NUMBERS = 6e7  # in all nodes together, unless the first ones need more
_MOST_FAILURES = 6
_PRODUCT_SPEED = 20  # multiply-adds of a matrix product in one unit of work


class _Node(NamedTuple):
    theta: np.ndarray
    height: float
    #: The error of the guess that it replaced, in nats, over the kriging variance there...
    roughness: float
    #: ...with this step, from the nearest node before it, as the unit of length.
    unit: np.ndarray


class Transport:
    interpolator: Interpolator

    def __init__(self, space: Space, scales: np.ndarray) -> None:
        self.space, self.scales = space, scales
        self._solver = ConditionalSolver(space, scales)
        self.nodes: list[_Node] = []
        self._chart, width = self._solver.chart, self._solver.chart.width
        self._width = space.ranks.sum(width)
        room = max(min(_MOST_NODES, _MOST_NUMBERS // self._width), 2 * len(scales) + 6)
        self._columns = np.empty((int(room), width))
        self._failed = np.empty((0, len(scales)))

    @property
    def least_work(self) -> float:
        """About what the first nodes cost."""
        return 2 * (2 * len(self.scales) + 1) * self._solver.step_cost * self.space.work

    def begin(self) -> bool:
        """Solve at the fit's mean and on either side of it. False if that fails."""
        q, start = self.space.gaussian, self._solver.from_fit()
        centre = None if start is None else self._solver.solve(start)
        if centre is None:
            return False
        units = q.whiten(self.scales[:, None] == np.arange(q.dim))
        covariances = solve(q.pattern, q.values, units, transpose=True)
        root = np.linalg.cholesky(covariances[:, self.scales])
        self._keep(centre, 0.0, root[:, 0])
        for step in _FIRST_REACH * np.linalg.solve(root, covariances):
            one = self._solver.solve(replace(centre.gaussian, loc=centre.gaussian.loc + step))
            if one is None:
                return False
            mirrored = 2 * self._columns[0] - self._chart.to_column(one.gaussian)
            other = self._solver.solve(self._chart.from_column(mirrored))
            if other is None:
                return False
            for solved in (one, other):  # a line, continued by its length, has kriging variance 8
                self._keep(solved, min(other.surprise, _WORST_SURPRISE) / 8, step[self.scales])
        self.measure_by(root)
        return True

    def measure_by(self, root: np.ndarray) -> None:
        """:param root: the Cholesky factor of the scales' covariance, as now estimated."""
        self.interpolator = Interpolator(np.array([node.theta for node in self.nodes]), root)

    def frames(self, theta: np.ndarray) -> Frames:
        """For each row of ``theta``."""
        count = len(self.nodes)
        self.space.charge(len(theta) * count * self._width / (_PRODUCT_SPEED * self.space.work))
        table = self._columns[:count].T @ self.interpolator.weights(theta)
        table[self._chart.slopes + self.scales] = theta.T
        return Frames(self._chart, table)

    def gaussian(self, theta: np.ndarray) -> Gaussian:
        column = self.interpolator.weights(theta[None])[:, 0] @ self._columns[: len(self.nodes)]
        return self._chart.from_column(column)

    def heights(self, theta: np.ndarray) -> np.ndarray:
        """About the scales' log marginal density, up to a constant."""
        heights = np.array([node.height for node in self.nodes])
        return (heights - heights.max()) @ self.interpolator.weights(theta)

    def improve(self, theta: np.ndarray, heights: np.ndarray, most: int) -> int:
        """Solve at those rows of ``theta`` where the error is likely to matter; returns how many.

        :param heights: their log densities, up to a constant.
        """
        least = _LEAST_ROUGHNESS / len(self.scales) * (not self.space.large)
        depth = heights.max() - heights
        theta, worth = theta[depth < _DEEPEST], np.exp(-depth[depth < _DEEPEST] / _FADING)
        for added in range(most):
            between = self.interpolator
            gaps, ignorance = between.gaps(theta), between.ignorance(theta)
            near, gap = gaps.argsort(1)[:, :_NEIGHBOURS], gaps.min(1)
            units = np.linalg.norm(between.white(np.array([n.unit for n in self.nodes])), axis=1)
            roughness = np.array([node.roughness for node in self.nodes]) / units**3
            feared = (
                worth
                * roughness[near].mean(1).clip(least)
                * ignorance
                * (gap < LONGEST_STRIDE)
                * (gap > _CLOSEST)
            )
            for failed in self._failed:
                feared[np.linalg.norm(between.white(theta - failed), axis=1) < gap] = 0
            if not feared.max(initial=0) > _TOLERATED or len(self._failed) >= _MOST_FAILURES:
                return added
            if len(self.nodes) >= _PLANNED * len(self._columns) and not self._drop_furthest(gaps):
                return added
            self._solve_at(theta[feared.argmax()])
        return most

    def mend(self, theta: np.ndarray) -> bool:
        """Solve at a place that has proved troublesome, if there is room. True if it did."""
        room = len(self.nodes) < len(self._columns) and len(self._failed) < _MOST_FAILURES
        return (
            room and self.interpolator.gaps(theta[None]).min() > _CLOSEST and self._solve_at(theta)
        )

    def _solve_at(self, theta: np.ndarray) -> bool:
        between, solved = self.interpolator, self._solver.solve(self.gaussian(theta))
        if solved is None:
            self._failed = np.vstack([self._failed, theta])
            return False
        gaps, surprise = between.gaps(theta[None])[0], min(solved.surprise, _WORST_SURPRISE)
        roughness = surprise * gaps.min() ** 3 / between.ignorance(theta[None])[0]
        self._keep(solved, roughness, theta - self.nodes[gaps.argmin()].theta)
        self.measure_by(between.root)
        return True

    def _drop_furthest(self, gaps: np.ndarray) -> bool:
        """Make room by giving up a node that the chains have left behind."""
        distances = np.median(gaps, 0)
        k = int(distances.argmax())
        if distances[k] < 2 * _FIRST_REACH:
            return False
        self.nodes[k], self._columns[k] = self.nodes[-1], self._columns[len(self.nodes) - 1]
        self.nodes.pop()
        self.measure_by(self.interpolator.root)
        return True

    def _keep(self, solved: Solved, roughness: float, unit: np.ndarray) -> None:
        self._columns[len(self.nodes)] = self._chart.to_column(solved.gaussian)
        self.nodes.append(_Node(solved.gaussian.loc[self.scales], solved.height, roughness, unit))
