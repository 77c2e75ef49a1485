"""Rank-normalised R-hat and bulk and tail ESS (Vehtari et al., 2021), for many coordinates at once.

Draws have shape ``(chains, draws, coordinates)``.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata


class Mixing(NamedTuple):
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray


def mixing(draws: np.ndarray) -> Mixing:
    """All three measures; ``nan`` for a coordinate that is constant."""
    with np.errstate(all="ignore"):
        halves = _split(draws)
        bulk = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
        tails = [
            plain_ess(halves <= edge) for edge in np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        ]
        return Mixing(plain_ess(bulk), np.fmin(*tails), np.fmax(_r_hat(bulk), _r_hat(folded)))


def plain_r_hat(draws: np.ndarray) -> np.ndarray:
    """Split R-hat without ranks: cheap enough for every local."""
    with np.errstate(all="ignore"):
        return _r_hat(_split(draws))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and in all."""
    within = draws.var(1, ddof=1).mean(0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(1).var(0, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, total = _variances(draws)
    return np.sqrt(total / within)


def plain_ess(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    chains, length = draws.shape[:2]
    size = fft.next_fast_len(2 * length)
    spectrum = np.abs(fft.rfft(draws - draws.mean(1, keepdims=True), size, axis=1)) ** 2
    autocovariance = fft.irfft(spectrum.mean(0), size, axis=0)[: length // 2 * 2] / length
    within, total = _variances(draws)
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1
    pairs = np.minimum.accumulate(correlation[::2] + correlation[1::2]).clip(0)
    time = np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(chains * length))
    return chains * length / time
