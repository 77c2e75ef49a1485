"""Straighten the funnel of a dense block, whose factor is too dear to compute at every point.

The block's precision and its derivative in the scales are diagonal together in one basis, which is
found once. Along each of its directions, the latent is then centred as far as the data warrant.
"""

import numpy as np
import scipy.linalg

from ...graph.density import CompiledDensity
from ...graph.runtime.dense_products import dense_product
from ..target import Target

_LEAST, _MOST = 128, 2048  # latents: fewer can be factorised at every point, and more not even once
_MOST_SCALES, _MOST_GIVEN = 4, 64  # each scale costs a Hessian, and no basis suits many
_DENSE = 0.25  # of the square: a factor with fewer entries is cheaper than the basis
_NEWTON_STEPS = 2  # from the Gaussian's mean, which in a funnel is not the mode given the scales
_STEP = 1e-4  # of a scale's logarithm, over which the Hessian is differenced
_LEAST_SHARE = 1e-6  # of a precision, which so stays positive however far a scale goes


class Spectral:
    """``x = basis @ (mean + z / sqrt(precision))``, with both as a Gaussian likelihood makes them.

    A share of each direction's precision goes with the square of a scale, if the block is
    non-centred, or else with its inverse. The scales' coordinates are taken to be logarithms.

    :param drifts: the derivative of the block's mean in each of the ``given`` coordinates.
    :param precision: that of the block given them.
    :param changes: its derivative in some of them, by their places in ``given``.
    :param sd: that of each given coordinate.
    """

    def __init__(
        self,
        mapped: np.ndarray,
        given: np.ndarray,
        loc: np.ndarray,
        drifts: np.ndarray,
        precision: np.ndarray,
        changes: dict[int, np.ndarray],
        sd: np.ndarray,
    ) -> None:
        self.mapped, self._given, self._loc = mapped, given, loc[given, None]
        mixed = sum(sd[k] * change for k, change in changes.items())
        self._basis = basis = np.ascontiguousarray(scipy.linalg.eigh(mixed, precision)[1])
        self._inverse, self._scales = basis.T @ precision, np.array(list(changes))
        rates = np.stack([np.einsum("ij,ij->j", basis, x @ basis) / 2 for x in changes.values()], 1)
        self._signs = np.where(rates.sum(0) < 0, -1.0, 1.0)[:, None]
        shares = (rates * self._signs.T).clip(_LEAST_SHARE)
        total = shares.sum(1, keepdims=True)
        #: Of each direction's precision, and of the data's pull on it, that go with each scale.
        self._shares = shares / np.maximum(total / (1 - _LEAST_SHARE), 1)
        self._pulls = shares / total * (self._signs.T > 0)
        self._centre, self._slopes = self._inverse @ loc[mapped, None], self._inverse @ drifts
        self._slopes[:, self._scales] += self._centre * (
            2 * self._signs.T * self._shares - self._pulls
        )
        self._volume = -np.linalg.slogdet(precision)[1] / 2
        self.work = float(basis.size + 4 * drifts.size)

    def place(self, x: np.ndarray) -> None:
        self._condition(x)
        self._offsets = x[self.mapped] / np.sqrt(self._precision)
        x[self.mapped] = dense_product(self._basis, self._mean + self._offsets)

    def log_volume(self) -> np.ndarray:
        return self._volume - np.log(self._precision).sum(0) / 2

    def pull(self, gradient: np.ndarray) -> None:
        turned = dense_product(self._basis.T, gradient[self.mapped]) / self._precision
        gradient[self.mapped] = turned * np.sqrt(self._precision)
        narrowing = turned * (2 * self._mean + self._offsets) + 1 / self._precision
        own = self._slopes.T @ (turned * self._strength)
        own[self._scales] += self._ratios * (self._pulls.T @ (turned * self._line))
        own[self._scales] -= self._signs * self._squares * (self._shares.T @ narrowing)
        gradient[self._given] += own

    def locate(self, x: np.ndarray) -> None:
        self._condition(x)
        x[self.mapped] = (self._inverse @ x[self.mapped] - self._mean) * np.sqrt(self._precision)

    def _condition(self, x: np.ndarray) -> None:
        shift = x[self._given] - self._loc
        self._ratios = np.exp(shift[self._scales])
        self._squares = self._ratios ** (2 * self._signs)
        self._precision = 1 + self._shares @ (self._squares - 1)
        self._strength = 1 + self._pulls @ (self._ratios - 1)
        self._line = self._centre + self._slopes @ shift
        self._mean = self._line * self._strength / self._precision


def spectral_layers(target: Target, scales: np.ndarray, most: float) -> list[Spectral]:
    """One for the large sites of a dense model, unless ``most`` would pay for their factor.

    :param scales: a mask of the coordinates that multiply others.
    """
    q, density = target.gaussian, target.density.density
    large = np.concatenate([np.full(site.size, site.size > _MOST_GIVEN) for site in target.layout])
    mapped, given = np.flatnonzero(large & ~scales), np.flatnonzero(~large | scales)
    count, few = len(mapped), 0 < scales.sum() <= _MOST_SCALES and len(given) <= _MOST_GIVEN
    dense = _LEAST <= count <= _MOST and q.pattern.nnz > _DENSE * count**2 and count**3 / 2 > most
    if not (few and dense and target.ranks.is_alone and isinstance(density, CompiledDensity)):
        return []
    try:
        return [_expanded(target, density, mapped, given, np.flatnonzero(scales[given]))]
    except (ValueError, RuntimeError):  # the Hessian is not definite or finite, or torch has none
        return []


def _expanded(
    target: Target,
    density: CompiledDensity,
    mapped: np.ndarray,
    given: np.ndarray,
    scales: np.ndarray,
) -> Spectral:
    """About the block's mode, given the rest at their means.

    :param scales: places in ``given``.
    """

    def curvature(point: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        units = np.eye(density.dim)[coordinates]
        target.charge(len(units))
        products = density.hessian_products(target.density.whole(point[None]), units)
        return -np.array([rows[0, mapped] for _, rows in products])

    loc = target.gaussian.loc.copy()
    factor = scipy.linalg.cho_factor(curvature(loc, mapped))
    for _ in range(_NEWTON_STEPS):
        loc[mapped] += scipy.linalg.cho_solve(factor, target.density.gradient(loc[None])[0, mapped])
    precision, changes = curvature(loc, mapped), {}
    drifts = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(precision), curvature(loc, given).T)
    for k in scales.tolist():
        moved = loc.copy()
        moved[given[k]] += _STEP
        moved[mapped] += _STEP * drifts[:, k]
        changes[k] = (curvature(moved, mapped) - precision) / _STEP
    return Spectral(mapped, given, loc, drifts, precision, changes, target.gaussian.sd[given])
