"""Moments by Stein's identity: zero-variance MCMC (Mira, Solgi and Imparato, 2013).

Let ``s`` be the gradient of the log density along a direction that moves ``t`` by one. Then
``E[f(t) s + f'(t)] = 0``, whatever the posterior, so any multiple may be added to an estimate. If
``t`` is Gaussian and ``s`` depends on nothing else, the right multiple leaves no noise at all.
"""

from typing import NamedTuple

import numpy as np

from ...linalg.jit import bare_kernel

#: A table of sums has those of t, s, t^2, s^2, t s, t^3 and t^2 s.
SUMS = 7


class Moments(NamedTuple):
    """An array of each, with an element for each coordinate."""

    mean: np.ndarray
    sd: np.ndarray
    skewness: np.ndarray
    #: The multiple of ``s`` that, added to ``t``, leaves it the least variance.
    multiple: np.ndarray


def estimate(sums: np.ndarray, count: int) -> Moments:
    t, s, tt, ss, ts, ttt, tts = sums.T / count
    spread, covariance = tt - t * t, ts - t * s
    multiple = np.nan_to_num(-covariance / (ss - s * s)).clip(0)
    mean = t + multiple * s
    variance = np.maximum(spread + multiple * (covariance + 1), 1e-300)
    cubes = ttt - 3 * mean * (tt - mean * t) - mean**3
    third = cubes + multiple * (tts - 2 * mean * ts + mean**2 * s)
    return Moments(mean, variance**0.5, third / variance**1.5, multiple)


@bare_kernel
def add(t: np.ndarray, s: np.ndarray, sums: np.ndarray) -> None:
    """Draws have a column for each, and go in turn to the tables along the first axis of sums."""
    for i in range(len(t)):
        for c in range(t.shape[1]):
            add_draw(t[i, c], s[i, c], sums[c % len(sums), i])


@bare_kernel
def add_draw(t: float, s: float, sums: np.ndarray) -> None:
    for k, term in enumerate((t, s, t * t, s * s, t * s, t * t * t, t * t * s)):
        sums[k] += term
