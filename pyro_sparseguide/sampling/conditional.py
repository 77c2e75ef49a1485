"""The best Gaussian for all other coordinates, given the scales.

It lives on the fit's own pattern, with the scales' rows and columns those of the identity. Newton
steps average over a few fixed draws, which makes the answer a smooth function of the scales, and
on skewed posteriors a much better one than the mode and its curvature.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from ..linalg.cholesky import cholesky, gram
from ..linalg.gaussian import Gaussian
from ..linalg.triangular import multiply, solve
from ..structure.colouring import Colouring
from .frames import Chart
from .space import Space

_SOLVED = 0.03  # nats from the fixed point; the chains would feel more as a rough map
_MOST_STEPS = 25
_MEMORY = 3  # steps that are mixed
_RIDGE = 0.01  # keeps nearly parallel steps from being mixed into a far one
_SAFE_STEP = 4.0  # squared SDs; a shorter Newton step needs no line search
_HESSIAN_WORK = 1.5e6  # for one step's draws
_KEPT = 0.15  # of the precision in every direction, or one bad Hessian could flatten it


class Solved(NamedTuple):
    gaussian: Gaussian
    #: How far the start was from it, in nats.
    surprise: float
    #: About the scales' log marginal density, up to a constant.
    height: float


class ConditionalSolver:
    def __init__(self, space: Space, scales: np.ndarray) -> None:
        assert space.graph is not None
        self.space, self.scales, pattern = space, scales, space.pattern
        self.chart = Chart(pattern, scales)
        self._free = free = ~np.isin(np.arange(space.dim), scales)
        keep = sp.diags_array(free.astype(np.int8), dtype=np.int8)
        graph = sp.csr_array(keep @ space.graph @ keep, dtype=bool)
        graph.eliminate_zeros()
        self._colouring = Colouring(graph)
        self._entries = pattern.locate(self._colouring.rows, self._colouring.columns)
        self._pinned = ~(free[pattern.row_coordinates] & free[pattern.order][pattern.columns])
        self._colours = float(space.ranks.max(len(self._colouring)))
        pairs = int(np.clip(_HESSIAN_WORK / (space.work * (1 + self._colours)), 1, 4))
        self._noise = _stratified(space, pairs if pairs != 3 else 2) * free
        #: The cost of one Newton step, in gradients.
        self.step_cost = len(self._noise) * (2 + self._colours)
        self._shrinkage: deque[float] = deque(maxlen=3)  # of the error, from one step to the next

    def from_fit(self) -> Gaussian | None:
        """The fitted Gaussian, given that the scales are at its mean."""
        q = self.space.gaussian
        values = self._factor(self._precision_of(q))
        return None if values is None else replace(q, values=values)

    def solve(self, q: Gaussian) -> Solved | None:
        """From a start whose mean holds the scales. ``None`` if the steps do not settle."""
        space, errors = self.space, list[float]()
        past: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        for _ in range(_MOST_STEPS):
            stepped = self._step(q)
            if stepped is None:
                return None
            q, residual, whole = stepped
            errors.append(float(space.square(residual).sum() / 2))
            if len(errors) > 1:
                self._shrinkage.append(min(errors[-1] / errors[-2], 1.0))
            # Earlier steps tell how much of the error this one leaves, without another Hessian.
            if errors[-1] * max(self._shrinkage or [1.0]) < _SOLVED:
                volume = -space.total(np.log(q.values[q.pattern.diagonal]))
                return Solved(q, errors[0], space.value(q.place(self._noise)).mean() + volume)
            if not whole:
                past.clear()
                continue
            past.append((self.chart.to_column(q), residual))
            q = self._extrapolate(past) if len(past) > 1 else q
        return None

    def _step(self, q: Gaussian) -> tuple[Gaussian, np.ndarray, bool] | None:
        """The next Gaussian, its whitened change, and whether the step was taken whole."""
        space, points = self.space, q.place(self._noise)
        gradient = space.gradient(points).mean(0) * self._free
        blended = self._blend(q, self._negative_hessian(points))
        if blended is None or space.ranks.max(not np.isfinite(gradient).all()):
            return None
        values, rate = blended
        white = space.complete(solve(q.pattern, values, gradient))
        step, slope = solve(q.pattern, values, white, transpose=True), float(space.square(white))
        length = 1.0
        if slope > max(_SAFE_STEP, 1e-3 * space.size):
            length = self._step_length(points, step, slope)
        pairs = len(points) // 2
        spread = multiply(q.pattern, values, points[:pairs] - q.loc, True) - self._noise[:pairs]
        residual = np.vstack([white, (2 / pairs) ** 0.5 * spread])
        return Gaussian(q.loc + length * step, q.pattern, values), residual, length == rate == 1

    def _extrapolate(self, past: Iterable[tuple[np.ndarray, np.ndarray]]) -> Gaussian:
        """Anderson's mixing. Means and variances pull on each other, and plain steps can swing."""
        columns, residuals = zip(*past)
        products = np.array([[self.space.total(a * b).sum() for a in residuals] for b in residuals])
        ridge = _RIDGE * np.diag(products.diagonal())
        shares = np.linalg.solve(products + ridge, np.ones(len(columns)))
        mixed: Any = sum(share * column for share, column in zip(shares / shares.sum(), columns))
        return self.chart.from_column(mixed)

    def _negative_hessian(self, points: np.ndarray) -> np.ndarray:
        colouring, found = self._colouring, np.zeros(len(self._entries))
        self.space.charge(self.step_cost - len(points))
        vectors = [vector & self._free for vector in colouring]
        for k, products in self.space.hessian_products(points, vectors):
            entries = colouring.entries(k)
            found[entries] -= products.sum(0)[colouring.rows[entries]]
        matrix = np.zeros(self.space.pattern.nnz)
        matrix[self._entries] = found / len(points)
        return matrix

    def _blend(self, q: Gaussian, target: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The factor of a precision as near to ``target`` as is safely definite, and how near."""
        present = self._precision_of(q)
        for rate in (1.0, 0.8, 0.4, 0.15, 0.05, 0.01):
            blend = present + rate * (target - present)
            if self._factor(blend - _KEPT * present) is not None:
                values = self._factor(blend)
                return None if values is None else (values, rate)
        return None

    def _precision_of(self, q: Gaussian) -> np.ndarray:
        """Each rank carries its share of the shared block."""
        values, space = q.values.copy(), self.space
        values[q.pattern.starts[q.dim - len(space.shared)] :] /= space.ranks.size**0.5
        return gram(q.pattern, values)

    def _factor(self, matrix: np.ndarray) -> np.ndarray | None:
        pattern, ranks, spared = self.space.pattern, self.space.ranks, len(self.space.shared)
        matrix = np.where(self._pinned, 0, matrix)
        matrix[pattern.diagonal[self.scales]] = 1 / ranks.size
        factored = cholesky(pattern, matrix, spared)
        if ranks.max(factored is None or not np.isfinite(factored[0]).all()) or factored is None:
            return None
        entries, rows, columns = pattern.tail_entries(spared)
        try:
            factored[0][entries] = np.linalg.cholesky(ranks.sum(factored[1]))[rows, columns]
        except np.linalg.LinAlgError:
            return None
        return factored[0]

    def _step_length(self, points: np.ndarray, step: np.ndarray, slope: float) -> float:
        before, length = self.space.value(points).mean(), 1.0
        while length > 1e-6:
            if self.space.value(points + length * step).mean() - before > 0.1 * length * slope:
                break
            length /= 3
        return length


def _stratified(space: Space, pairs: int) -> np.ndarray:
    """Opposite pairs of rows, in which each column has mean square one."""
    sizes, noise = ndtri(0.5 + (np.arange(pairs) + 0.5) / (2 * pairs)), space.noise(pairs)
    half = np.sign(noise) * (sizes / np.sqrt(np.mean(sizes**2)))[np.abs(noise).argsort(0)]
    return np.vstack([half, -half])
