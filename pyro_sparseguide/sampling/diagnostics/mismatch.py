"""How far a Gaussian's marginals can be from the posterior's, judged from gradients alone.

Let ``r`` be the gradient of ``log p - log q`` at a draw from ``q``, and ``v`` the variance of its
component along the direction in which ``q`` moves when one coordinate moves by one standard
deviation. If the posterior is Gaussian, ``v`` is zero. Otherwise linear response says that the
true variance of the coordinate is about ``1 / (1 - v)`` times the Gaussian's. This looks at one
coordinate at a time, so unlike an importance ratio it does not grow with the dimension.
"""

from typing import NamedTuple

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto

from ...linalg.gaussian import chunks
from ...linalg.triangular import solve
from ..target import Target

#: A score past this predicts an interval of less than about 0.85 of the true width.
DOUBTFUL_SCORE = 0.53


class Mismatch(NamedTuple):
    """Two measures of a Gaussian's distance from the posterior."""

    #: By coordinate, the root mean square of the leftover gradient: ``v`` above, square-rooted.
    scores: np.ndarray
    #: The Pareto shape of the whole vector's importance ratios.
    k_hat: float


def measure_mismatch(target: Target, count: int) -> Mismatch:
    q, squares, ratios = target.gaussian, np.zeros(target.dim), np.empty(count)
    with np.errstate(all="ignore"):
        for rows in chunks(count, target.size):
            noise = target.noise(rows.stop - rows.start)
            values, gradients = target.density.value_and_gradient(q.place(noise))
            leftover = target.ranks.complete(q.whiten(gradients)) + noise
            squares += (solve(q.pattern, q.values, leftover, True) ** 2).sum(0)
            ratios[rows] = target.ranks.sum(values) - target.log_q(noise)
        scores = np.nan_to_num(np.sqrt(squares / count) / q.sd, nan=np.inf, posinf=np.inf)
    return Mismatch(scores, pareto_k(ratios))


def pareto_k(log_ratios: np.ndarray) -> float:
    if not np.isfinite(log_ratios).all():
        return np.inf
    if log_ratios.std() < 1e-3:  # the ratios are constant, and have no tail to fit
        return 0.0
    count = int(min(len(log_ratios) / 5, 3 * len(log_ratios) ** 0.5))
    tail = np.exp(np.sort(log_ratios)[-count - 1 :] - log_ratios.max())
    if not tail[count // 4] > tail[0]:  # a few ratios dwarf all the rest
        return np.inf
    shape = float(fit_generalized_pareto(torch.from_numpy(tail[1:] - tail[0]))[0])
    return np.inf if np.isnan(shape) else shape
