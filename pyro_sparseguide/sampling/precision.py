"""How precisely weighted chains give each quantity's median and 90% interval."""

from typing import NamedTuple

import numpy as np

from .chains import plain_ess

LEVELS = np.array([0.05, 0.5, 0.95])
SDS_IN_INTERVAL = 3.29
_SPANS = np.array([0.025, 0.1, 0.025])  # on either side of a level, for the quantiles' slope


class Precision(NamedTuple):
    """By quantity."""

    quantiles: np.ndarray  # (3, quantities)
    #: The least number of independent draws that would fix one of the quantiles as well.
    ess: np.ndarray
    #: Standard errors: of the median in SDs, and of the interval as a share of it.
    shift_error: np.ndarray
    width_error: np.ndarray


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of each column of ``values``, with a row for each level."""
    out = np.empty((len(levels), values.shape[1]))
    for k, column in enumerate(np.ascontiguousarray(values.T)):
        order = np.argsort(column)
        mass = weights[order]
        out[:, k] = np.interp(levels * weights.sum(), np.cumsum(mass) - mass / 2, column[order])
    return out


def measure_precision(
    values: np.ndarray, weights: np.ndarray, cells: np.ndarray, chains: int
) -> Precision:
    """
    :param values: a row for each point.
    :param cells: for each point, ``sweep * chains + chain``, in order. A cell's weights sum to one.
    """
    levels = np.concatenate([LEVELS - _SPANS, LEVELS, LEVELS + _SPANS])
    below, quantiles, above = np.split(weighted_quantiles(values, weights, levels), 3)
    slopes = (above - below) / (2 * _SPANS[:, None]) / (quantiles[2] - quantiles[0])
    heads = np.flatnonzero(np.diff(cells, prepend=-1))
    shares = [np.add.reduceat(weights[:, None] * (values <= q), heads) for q in quantiles]
    series = np.stack([*shares, slopes[2] * shares[2] - slopes[0] * shares[0]], 1)
    series = series.reshape(-1, chains, series[0].size).swapaxes(0, 1)
    variances = (series.var((0, 1)) / plain_ess(series)).reshape(4, -1)
    ess = ((LEVELS * (1 - LEVELS))[:, None] / variances[:3]).min(0)
    errors = SDS_IN_INTERVAL * slopes[1] * np.sqrt(variances[1]), np.sqrt(variances[3])
    return Precision(quantiles, np.nan_to_num(ess), *np.nan_to_num(errors, nan=np.inf))
