"""How precise chains are: rank-normalised R-hat and bulk and tail ESS (Vehtari et al., 2021).

Draws have shape ``(chains, draws, coordinates)``.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...linalg.jit import bare_kernel, kernel

SDS_IN_INTERVAL = 3.29
LEVELS = np.array([0.05, 0.5, 0.95])
_SPAN = 0.025  # on either side of a level, for the quantiles' slope


class Mixing(NamedTuple):
    """By coordinate; ``nan`` for one that is constant."""

    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray
    #: The 5, 50 and 95% points, and the standard errors of the outer two.
    quantiles: np.ndarray
    errors: np.ndarray

    @property
    def width_error(self) -> np.ndarray:
        """The standard error of the 90% interval, as a share of it."""
        return np.hypot(*self.errors) / (self.quantiles[2] - self.quantiles[0])

    @property
    def ess(self) -> np.ndarray:
        return np.nan_to_num(np.minimum(self.ess_bulk, self.ess_tail))


def mixing(draws: np.ndarray) -> Mixing:
    halves = _split(draws)
    with np.errstate(all="ignore"):
        bulk, ordered = _normal_scores(halves)
        below, quantiles, above = (_quantiles(ordered, LEVELS + k * _SPAN) for k in (-1, 0, 1))
        folded = _normal_scores(np.abs(halves - quantiles[1, :, None, None]))[0]
        ess, r_hat = _ess_and_r_hat(bulk)
        tails = np.array([_ess_and_r_hat(halves <= q[:, None, None])[0] for q in quantiles[::2]])
        errors = (above - below)[::2] / (2 * _SPAN) * np.sqrt(LEVELS[0] * LEVELS[2] / tails)
        r_hat = np.fmax(r_hat, _ess_and_r_hat(folded)[1])
        varies = np.where(ordered[:, -1] > ordered[:, 0], 1, np.nan)
        return Mixing(ess * varies, np.fmin(*tails), r_hat * varies, quantiles, errors)


def plain_ess(draws: np.ndarray) -> np.ndarray:
    """That of the mean."""
    return _ess_and_r_hat(_split(draws))[0]


def plain_r_hat(draws: np.ndarray) -> np.ndarray:
    """Split R-hat without ranks: cheap enough for every local."""
    half = draws.shape[1] // 2
    halves = draws[:, :half], draws[:, -half:]
    means = np.concatenate([x.mean(1) for x in halves])
    within = np.mean([x.var(1, ddof=1).mean(0) for x in halves], 0)
    with np.errstate(all="ignore"):
        return np.sqrt(1 - 1 / half + means.var(0, ddof=1) / within)


def _split(draws: np.ndarray) -> np.ndarray:
    """Each chain as two, with the coordinates first."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    return np.ascontiguousarray(halves.transpose(2, 0, 1), float)


def _normal_scores(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And each coordinate's draws in order."""
    flat = series.reshape(len(series), series.shape[1] * series.shape[2])
    order, scores, count = flat.argsort(1), np.empty(flat.shape), flat.shape[1]
    ordered = np.take_along_axis(flat, order, 1)
    _score(ordered, order, ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4)), scores)
    return scores.reshape(series.shape), ordered


@bare_kernel
def _score(ordered: np.ndarray, order: np.ndarray, by_halves: np.ndarray, out: np.ndarray) -> None:
    """Ties, which every refused move makes, share their mean rank."""
    for i in range(len(order)):
        first = 0
        for last in range(order.shape[1]):
            if last + 1 == order.shape[1] or ordered[i, last + 1] != ordered[i, last]:
                for k in range(first, last + 1):
                    out[i, order[i, k]] = by_halves[first + last]
                first = last + 1


def _quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    places = levels * (ordered.shape[1] - 1)
    return (
        ordered[:, np.floor(places).astype(int)] + ordered[:, np.ceil(places).astype(int)]
    ).T / 2


def _ess_and_r_hat(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (_, chains, length), series = series.shape, series.astype(float)
    means = series.mean(2)
    series -= means[..., None]
    within = np.einsum("ijk,ijk->i", series, series) / (chains * (length - 1))
    total = within * (1 - 1 / length) + means.var(1, ddof=1)
    time = np.empty(len(series))
    _autocorrelation_time(series, within, total, time)
    return chains * length / time.clip(1 / np.log10(chains * length)), np.sqrt(total / within)


def _geyer(series: np.ndarray, within: np.ndarray, total: np.ndarray, out: np.ndarray) -> None:
    """By Geyer's initial monotone sequence, which seldom needs more than a few lags."""
    chains, length = series.shape[1:]
    for i in range(len(series)):
        out[i], least = -1.0 if total[i] > 0 else np.nan, 2.0
        for first in range(0, length - 1 if total[i] > 0 else 0, 2):
            pair = even = 0.0 if first else 1.0
            for lag in range(first if first else 1, first + 2):
                products = 0.0
                for c in range(chains):
                    for k in range(np.uint64(length - lag)):
                        products += series[i, c, k] * series[i, c, k + np.uint64(lag)]
                pair += 1 - (within[i] - products / (chains * length)) / total[i]
                even = pair if lag == first else even
            if pair <= 0:
                out[i] += even if even > 0 else 0.0
                break
            least = pair if pair < least else least
            out[i] += 2 * least


_autocorrelation_time = kernel(_geyer, _nrt=False, fastmath={"reassoc", "contract"})
