"""The globals' law from their scores, where it is nearly Gaussian.

The scores are taken in the variables ``z`` of the chains' layers. There the locals move with the
globals, so little of a score is the locals' noise. That noise is measured. Where it is
large, or a global is far from Gaussian, there is no estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..diagnostics.mixing import LEVELS, Mixing, plain_ess
from ..reparam.skew import skewing
from . import stein

#: Of a global's variance, that its score may leave unexplained. This bounds the marginal's Fisher
#: divergence from a Gaussian: Student's law passes with 4 degrees of freedom, and fails with 3.
_MOST_RESIDUAL = 0.4
_MOST_SKEWNESS = 0.5  # past this, three moments do not tell the tails
_MOST_NONLINEAR = 0.1  # SDs, by which a global may differ from a linear function of the globals' z
_LEAST_PRECISION = 1e-3  # of a direction, which a noisy regression could make negative
_DRAWS = 4096


class Matched(NamedTuple):
    """A Gaussian copula with skewed marginals."""

    moments: stein.Moments
    #: Its rows have length one, and its square is the correlation.
    root: np.ndarray
    #: With the number of independent draws that would be as precise.
    mixing: Mixing

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        even = qmc.Sobol(len(self.root), seed=rng).random(_DRAWS).clip(1e-9)
        return _values(self.moments, ndtri(rng.permutation(even)) @ self.root.T)


def match(x: np.ndarray, z: np.ndarray, scores: np.ndarray, slopes: np.ndarray) -> Matched | None:
    """The first three arguments have shape ``(globals, chains, sweeps)``.

    :param scores: the gradient in ``z``.
    :param slopes: those of ``x`` in ``z``.
    """
    shape = x.shape
    x, z, scores = (a.reshape(len(a), -1) for a in (x, z, scores))
    origin, count = x.mean(1), x.shape[1]
    t, z = x - origin[:, None], z - z.mean(1, keepdims=True)
    if not ((t - slopes @ z).std(1) < _MOST_NONLINEAR * t.std(1)).all():
        return None
    root, fitted = _covariance_root(z, scores)
    directions = slopes @ root
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    s, sums = directions @ root.T @ scores / lengths**2, np.zeros((1, len(t), stein.SUMS))
    stein.add(t, s, sums)
    found = stein.estimate(sums[0], count)
    white = (t - found.mean[:, None]) / found.sd[:, None]
    left = white + (found.multiple / found.sd)[:, None] * s
    left *= (count / (count - fitted - 2)) ** 0.5  # the regressions have absorbed some noise
    if not ((left.var(1) < _MOST_RESIDUAL) & (abs(found.skewness) < _MOST_SKEWNESS)).all():
        return None
    shift, width = (_variance_of_mean(a.reshape(shape)) for a in (left, left * white / 2))
    found = found._replace(mean=origin + found.mean)
    quantiles = _values(found, ndtri(LEVELS)[:, None])
    errors = np.tile(np.sqrt(width / 2) * (quantiles[2] - quantiles[0]), (2, 1))
    ess = np.minimum(1 / shift, _DRAWS)
    return Matched(found, directions / lengths, Mixing(ess, ess, 0 * ess + 1, quantiles, errors))


def _values(moments: stein.Moments, normal: np.ndarray) -> np.ndarray:
    return moments.mean + moments.sd * skewing(moments.skewness)(normal)


def _covariance_root(z: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float]:
    """By a ridge regression of the scores, whose degrees of freedom are returned too."""
    unit, size = np.sqrt(z.std(1) / scores.std(1))[:, None], len(z)
    z, scores = z / unit, scores * unit
    ridged = z @ z.T + size * np.eye(size)
    change = np.linalg.solve(ridged, z @ (scores + z).T)
    values, vectors = np.linalg.eigh(np.eye(size) - (change + change.T) / 2)
    fitted = np.trace(np.linalg.solve(ridged, z @ z.T))
    return unit * vectors / values.clip(_LEAST_PRECISION) ** 0.5, fitted


def _variance_of_mean(series: np.ndarray) -> np.ndarray:
    ess = np.fmin(plain_ess(series.transpose(1, 2, 0)), series[0].size)
    return series.var((1, 2)) / ess + 1e-300
