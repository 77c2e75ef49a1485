"""The volatility model's globals by quadrature: a grid filter, run at a grid of globals.

The state is the log variance ``h = lambda + exp(alpha) b``. The grids suit returns in percent.
"""

import numba
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, logsumexp
from scipy.stats import norm

_STATES = (-7.0, 5.0)  # a log variance beyond these has no likelihood to speak of
_REACH = 6  # innovation SDs, and so grid points, that one step can move


def volatility_posterior(y: np.ndarray, levels: list[float]) -> tuple[dict[str, np.ndarray], float]:
    """The quantiles of ``alpha``, ``lambda`` and ``psi``, and the log evidence."""
    # As the persistence nears one, lambda is left to its prior: both grids widen towards the tails.
    stretched = {
        "alpha": (np.linspace(-3.6, -0.6, 21), lambda u: u, np.ones_like),
        "lambda": (np.linspace(-6, 6, 31), lambda u: 0.2 * np.sinh(u) - 0.75, _cosh_fifth),
        "psi": (np.linspace(0.4, 3.6, 33), np.exp, np.exp),
    }
    alphas, means, psis = (value(u) for u, value, _ in stretched.values())
    log_mass = np.array([_log_likelihoods(y, np.exp(alpha), means, psis) for alpha in alphas])
    for axis, (u, value, slope) in enumerate(stretched.values()):
        weights = norm.logpdf(value(u), scale=10) + np.log(slope(u) * (u[1] - u[0]))
        np.moveaxis(log_mass, axis, -1)[...] += weights
    quantiles = {}
    for axis, (site, (u, value, _)) in enumerate(stretched.items()):
        marginal = logsumexp(log_mass, axis=tuple({0, 1, 2} - {axis}))
        fine = np.linspace(u[0], u[-1], 20_001)
        mass = np.exp(CubicSpline(u, marginal - marginal.max())(fine)).cumsum()
        quantiles[site] = value(np.interp(levels, mass / mass[-1], fine))
    return quantiles, float(logsumexp(log_mass))


def _cosh_fifth(u: np.ndarray) -> np.ndarray:
    return 0.2 * np.cosh(u)


def _log_likelihoods(y: np.ndarray, sd: float, means: np.ndarray, psis: np.ndarray) -> np.ndarray:
    # A Gaussian summed at a spacing of its own SD errs by exp(-2 pi^2).
    h = np.arange(*_STATES, sd)
    emissions = norm.pdf(y[:, None], scale=np.exp(h / 2))
    found = np.empty((len(means), len(psis)))
    for i, j in np.ndindex(found.shape):
        phi, rest = expit(psis[j]), expit(-psis[j])
        first = sd * norm.pdf(h, means[i], sd / np.sqrt(rest * (1 + phi)))
        centres = np.arange(len(h)) + rest * (means[i] - h) / sd  # of the next state, as an index
        starts = np.clip(centres.round().astype(int) - _REACH, 0, len(h) - 2 * _REACH - 1)
        offsets = starts[:, None] + np.arange(2 * _REACH + 1) - centres[:, None]
        found[i, j] = _filter(first, starts, norm.pdf(offsets), emissions)
    return found


@numba.njit(fastmath={"reassoc", "contract"})
def _filter(
    first: np.ndarray, starts: np.ndarray, moves: np.ndarray, emissions: np.ndarray
) -> float:
    predicted, total = first.copy(), 0.0
    for emission in emissions:
        weights = predicted * emission
        likelihood = weights.sum()
        if likelihood < 1e-200:
            return -1e6  # impossible, yet finite for the spline
        total += np.log(likelihood)
        predicted[:] = 0
        for state in range(len(weights)):
            weight = weights[state] / likelihood
            if weight > 1e-14:
                for k in range(moves.shape[1]):
                    predicted[starts[state] + k] += weight * moves[state, k]
    return total
