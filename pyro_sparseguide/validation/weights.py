"""From importance weights to each set's log predictive density, and whether to believe it."""

from dataclasses import dataclass

import numpy as np

from ..linalg.gaussian import chunks
from ..sampling.diagnostics.mismatch import pareto_k

WORST_ERROR = 0.075  # nats; four such errors make the 0.3 that a term is held to
_WORST_SHAPE = 0.7  # past this Pareto shape, an error cannot be estimated (Vehtari and others)
#: The same shape by Hill's steadier estimate. Past a half the weights' variance is infinite.
_WORST_EXCESS = 0.55
_HEAVY = 5.0  # times the mean. If no weight is more, the tail's shape is noise and does not matter
_MANY_DOUBTFUL = 0.25  # of the sets; so many do not fail by chance
_BATCHES = 32  # of consecutive draws, whose means show the chains' autocorrelation


@dataclass
class Estimates:
    """An entry for each set."""

    value: np.ndarray
    #: The Monte Carlo error; infinite where the weights' tail is too heavy to tell.
    error: np.ndarray
    #: The variance of the log weights. Unlike the error, it is not low by luck.
    spread: np.ndarray

    @classmethod
    def unknown(cls, count: int) -> "Estimates":
        return cls(np.full(count, np.nan), np.full(count, np.inf), np.full(count, np.inf))

    @property
    def doubtful(self) -> np.ndarray:
        return ~(self.error <= WORST_ERROR)

    def discount_luck(self) -> None:
        """Where many fail the check, doubt those that passed it with weights just as uneven.

        Their errors are low because their draws missed the tail, which also leaves them too high.
        """
        doubtful = self.doubtful
        if doubtful.mean() > _MANY_DOUBTFUL:
            self.error[self.spread >= self.spread[doubtful].min()] = np.inf

    def improve(self, sets: np.ndarray, new: "Estimates") -> None:
        """Take those of the new estimates whose weights are more even, or alone are sound."""
        better = (new.spread < self.spread[sets]) | self.doubtful[sets] & ~new.doubtful
        for name in ("value", "error", "spread"):
            getattr(self, name)[sets[better]] = getattr(new, name)[better]


def estimate(log_weights: np.ndarray) -> Estimates:
    """:param log_weights: a row for each draw, in the chains' order, and a column for each set."""
    count, found = len(log_weights), Estimates.unknown(log_weights.shape[1])
    edges = np.linspace(0, count, min(_BATCHES, count) + 1).astype(int)
    for sets in chunks(log_weights.shape[1], count):
        own = log_weights[:, sets]
        weights = np.exp(own - (top := own.max(0)))
        mean = weights.mean(0)
        batches = np.stack([weights[a:b].mean(0) for a, b in zip(edges, edges[1:])])
        variance = np.maximum(weights.var(0) / count, batches.var(0) / (len(batches) - 1)) / mean**2
        found.value[sets] = -top - np.log(mean) - variance / 2  # the last is the logarithm's bias
        error = np.where(_mean_excess(own) <= _WORST_EXCESS, np.sqrt(variance), np.inf)
        for k in np.flatnonzero((mean * _HEAVY < 1) & (error <= WORST_ERROR)):
            error[k] = error[k] if pareto_k(own[:, k]) <= _WORST_SHAPE else np.inf
        found.error[sets], found.spread[sets] = error, own.var(0)
    return found


def _mean_excess(log_weights: np.ndarray) -> np.ndarray:
    """Of each column's largest few over the next largest. The tail is as long as in PSIS."""
    tail = int(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5)) + 1
    largest = np.partition(np.ascontiguousarray(log_weights.T), -tail - 1)[:, -tail - 1 :]
    return largest[:, 1:].mean(1) - largest[:, 0]
