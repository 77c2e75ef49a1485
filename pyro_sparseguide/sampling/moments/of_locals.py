"""Every coordinate's moments, as running sums, and the fitted Gaussian moved to match them."""

import numpy as np

from ...linalg.gaussian import Gaussian, chunks
from ..reparam.layers import Whitening
from ..target import Target
from ..weighted import Remainder
from . import stein

_LEAST_POOLED = 256  # elements of a site; fewer do not show how much of their scatter is noise
_FEW_ELEMENTS = 16  # the noise of so few is too uncertain to count in full


class RunningMoments:
    """Kept apart for two halves of the chains, whose difference shows their noise."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._sums, self._count = np.zeros((2, target.dim, stein.SUMS), np.float32), 0
        self._stale = False

    def add(self, points: np.ndarray, gradient: np.ndarray) -> None:
        """Each has a column for each chain. The gradient, this rank's part, is overwritten."""
        q = self._target.gaussian
        if self._stale:
            self._sums[:], self._count, self._stale = 0, 0, False
        whitening = Whitening(q, self._target.counted)  # not kept, since memory is short
        whitening.pull(gradient)
        self._target.ranks.complete(gradient.T)
        whitening.place(gradient)  # the covariance times the gradient, from the mean
        for rows in chunks(q.dim, 64 * points.shape[1]):
            loc, sd = q.loc[rows, None], q.sd[rows, None]
            sums = np.zeros((2, len(loc), stein.SUMS))
            stein.add((points[rows] - loc) / sd, (gradient[rows] - loc) / sd, sums)
            self._sums[:, rows] += sums
        self._count += points.shape[1]

    def restart(self) -> None:
        """With the next draws, if any come."""
        self._stale = True

    def least_ess(self) -> tuple[int, float]:
        """A local of the noisiest site, and the independent draws that would be as precise."""
        whole, noise = self._estimate()
        variances = np.maximum(noise[0], 2 * noise[1]) / whole[1] ** 2
        variances[self._target.watched] = 0
        owns = [variances[s.start : s.start + s.size] for s in self._target.layout]
        levels = np.nan_to_num([x.sum() / (len(x) + _FEW_ELEMENTS) for x in owns], nan=np.inf)
        k = int(levels.argmax())
        return list(self._target.layout)[k].start + int(owns[k].argmax()), 1 / (levels[k] + 1e-9)

    def remainder(self, held: np.ndarray, draws: np.ndarray) -> Remainder:
        """The departures from the Gaussian are shrunk to each site's own (James and Stein).

        :param draws: a row for each, of the coordinates that are ``held``.
        """
        q, (found, noise) = self._target.gaussian, self._estimate()
        for site in (site for site in self._target.layout if site.size > _LEAST_POOLED):
            own = found[:, site.start : site.start + site.size]
            share = noise[:, site.start : site.start + site.size].mean(1) / (own.var(1) + 1e-300)
            own -= share.clip(max=1)[:, None] * (own - own.mean(1, keepdims=True))
        shift, stretch, skewness = found
        shift[held] = (draws.mean(0) - q.loc[held]) / q.sd[held]
        stretch[held], skewness[held] = draws.std(0) / q.sd[held], 0
        values = q.values / stretch[q.pattern.row_coordinates]
        q = Gaussian(q.loc + shift * q.sd, q.pattern, values)
        return Remainder(q, q.regression(held), skewness)

    def _estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows of shifts, stretches and skewness, in the Gaussian's SDs; and of their variances."""
        whole, noise = np.empty((2, 3, self._target.dim))
        for rows in chunks(self._target.dim, 256):
            sums = self._sums[:, rows].astype(float)
            whole[:, rows] = stein.estimate(sums.sum(0), self._count)[:3]
            a, b = (np.array(stein.estimate(half, self._count // 2)[:3]) for half in sums)
            noise[:, rows] = (a - b) ** 2 / 4
        return whole, noise
