"""Partial non-centring to first order: ``x = shifts @ d + exp(powers @ d) * z``.

A fixed Gaussian cannot let the locals' widths follow a scale. This layer does, in the Gaussian's
whitened coordinates, where ``d`` holds those of a few globals. Unlike ``conditional.py`` it sees
only the diagonal, and only the slope at the fit, so it straightens no deep funnel. But it needs no
tape and no factorisation, and so serves any size and any fill.
"""

import numpy as np

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import aligned, exp, load, repeat, store, transposed
from ...linalg.gaussian import chunks
from ...linalg.jit import bare_kernel
from ..target import Target
from .layers import Layer, Whitening

_LEAST_LEFTOVER = 0.05  # the variance of a global's gradient that whitening leaves; less is no harm
_MOST_SCALES = 8  # each costs a gradient at the start, and a pass over the locals at every step
_NUDGE = 0.5  # SDs; a shorter difference would see kinks as noise
_MOST_POWER = 0.5  # for each SD of a scale; a wild draw would otherwise overflow the widths


def whitening_layers(target: Target, draws: np.ndarray) -> list[Layer]:
    """The fitted Gaussian's, after a non-centring if some globals need one.

    :param draws: a row for each of a multiple of ``LANES``, from the posterior or near it.
    """
    whitening, z = Whitening(target.gaussian, target.counted), transposed(draws)
    whitening.locate(z)

    def gradient(nudged: np.ndarray) -> np.ndarray:
        x = aligned(len(z), z.shape[1], z)
        x[nudged] += _NUDGE
        whitening.place(x)
        target.charge(x.shape[1], whitening.work)
        found = target.gradient(x)
        whitening.pull(found)
        return target.ranks.complete(found.T).T

    watched = target.watched
    plain = gradient(watched[:0])
    leftover = (plain[watched] + z[watched]).var(1)
    ranked = np.argsort(-leftover, kind="stable")[:_MOST_SCALES]
    scales = watched[ranked[leftover[ranked] > _LEAST_LEFTOVER]]
    if not len(scales) or len(watched) == target.size:
        return [whitening]
    # If a scale adds d (a z + b z^2 / 2) to the log density, z moves by a d and widens by b d / 2.
    table, centred = np.empty((target.dim, len(scales), 2)), z - z.mean(1, keepdims=True)
    for k in range(len(scales)):
        mixed = (gradient(scales[k : k + 1]) - plain) / _NUDGE
        b = np.einsum("ij,ij->i", mixed, centred) / np.einsum("ij,ij->i", centred, centred)
        table[:, k, 0], table[:, k, 1] = mixed.mean(1) - b * z.mean(1), b / 2
    table[~np.isfinite(table)] = table[watched] = 0
    table[..., 1] = table[..., 1].clip(-_MOST_POWER, _MOST_POWER)
    return [Noncentring(scales, z[scales].mean(1), table), whitening]


class Noncentring:
    """A layer that leaves the ``scales`` alone.

    :param centre: where they have no effect.
    :param table: the shift and the power, for each coordinate and each scale.
    """

    def __init__(self, scales: np.ndarray, centre: np.ndarray, table: np.ndarray) -> None:
        self._scales, self._centre, self._table = scales, centre[:, None], table
        self._volumes, self.work = table[..., 1].sum(0), (8.0 + 3 * len(scales)) * len(table)
        self._z = np.empty((0, LANES))

    def place(self, x: np.ndarray) -> None:
        self._d = x[self._scales] - self._centre
        self._z = self._z if self._z.shape == x.shape else aligned(*x.shape)
        _place(self._table, self._d, x, self._z)

    def log_volume(self) -> np.ndarray:
        return self._volumes @ self._d

    def pull(self, gradient: np.ndarray) -> None:
        pulls = np.repeat(self._volumes[:, None], gradient.shape[1], 1)
        _pull(self._table, self._d, self._z, gradient, pulls)
        gradient[self._scales] += pulls

    def locate(self, x: np.ndarray) -> None:
        d = x[self._scales] - self._centre
        for rows in chunks(len(x), x.shape[1]):
            x[rows] = (x[rows] - self._table[rows, :, 0] @ d) * np.exp(self._table[rows, :, 1] @ -d)


@bare_kernel
def _place(table: np.ndarray, d: np.ndarray, x: np.ndarray, z: np.ndarray) -> None:
    """``z`` gets the values from before."""
    for i in range(len(x)):
        for c in range(0, x.shape[1], LANES):
            shift = power = repeat(0.0)
            for k in range(len(d)):
                shift += repeat(table[i, k, 0]) * load(d, k, c)
                power += repeat(table[i, k, 1]) * load(d, k, c)
            own = load(x, i, c)
            store(z, i, c, own)
            store(x, i, c, shift + exp(power) * own)


@bare_kernel
def _pull(
    table: np.ndarray, d: np.ndarray, z: np.ndarray, gradient: np.ndarray, pulls: np.ndarray
) -> None:
    for i in range(len(z)):
        for c in range(0, z.shape[1], LANES):
            power = repeat(0.0)
            for k in range(len(d)):
                power += repeat(table[i, k, 1]) * load(d, k, c)
            own = load(gradient, i, c)
            white = own * exp(power)
            store(gradient, i, c, white)
            for k in range(len(d)):
                more = repeat(table[i, k, 0]) * own + repeat(table[i, k, 1]) * white * load(z, i, c)
                store(pulls, k, c, load(pulls, k, c) + more)
