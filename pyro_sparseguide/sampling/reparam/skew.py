"""Take the skew out of each local, by a hyperbola: ``u = shift + scale * (y + bend * root(y))``.

A group with few events has a wall on one side, which would set the step for all. Arrays are as in
``layers.py``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import load, repeat, sqrt, store
from ...linalg.jit import bare_kernel
from ..moments.stein import add_draw

_KNEE = 2.0  # root(y) = sqrt(y^2 + _KNEE^2)
_MOST_BEND = 0.9  # the slopes far out are 1 - bend and 1 + bend
_MULTIPLIED = 128  # slopes, whose product stays within the range of a double


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Rows of third moments, bends, shifts and scales.

    In the first the variance is one. In the second it is the mass matrix that is one.
    """
    (y, weights), bend = hermegauss(40), np.linspace(-_MOST_BEND, _MOST_BEND, 37)[:, None]
    root, weights = np.hypot(y, _KNEE), weights / weights.sum()
    u, slope = y + bend * root, 1 + bend * y / root
    gradient = -(y + bend * _KNEE**2 / root**3 / slope) / slope
    mean = u @ weights
    second, third = ((u - mean[:, None]) ** k @ weights for k in (2, 3))
    by_variance, by_mass = (
        np.stack([third * scale**3, bend[:, 0], -mean * scale, scale])
        for scale in (second**-0.5, (gradient**2 @ weights / second) ** 0.25)
    )
    return by_variance, by_mass


_BY_VARIANCE, _BY_MASS = _tables()


def skewing(skewness: np.ndarray) -> Callable[[Any], np.ndarray]:
    """The rising map from standard normal values to ones with this skewness, and no other change
    of mean or variance."""
    bend, shift, scale = (np.interp(skewness, _BY_VARIANCE[0], row) for row in _BY_VARIANCE[1:])

    def apply(y: Any) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(y), y, shift + scale * (y + bend * np.hypot(y, _KNEE)))

    return apply


class Skew:
    """A layer that gives standard normal coordinates these third moments."""

    def __init__(self, third: np.ndarray) -> None:
        self._map = np.column_stack([np.interp(third, _BY_MASS[0], row) for row in _BY_MASS[1:]])
        self._volume, self.work = np.log(self._map[:, 2]).sum(), 6.0 * len(third)

    def place(self, y: np.ndarray, out: np.ndarray) -> None:
        _place(self._map, y, out)

    def log_volume(self, y: np.ndarray) -> np.ndarray:
        products = np.ones((len(y) // _MULTIPLIED + 1, y.shape[1]))
        _multiply_slopes(self._map, y, products)
        return np.log(products).sum(0) + self._volume

    def pull(self, y: np.ndarray, gradient: np.ndarray) -> None:
        _pull(self._map, y, gradient)

    def locate(self, x: np.ndarray) -> None:
        bend, shift, scale = self._map.T[..., None]
        v, flat = (x - shift) / scale, 1 - bend**2
        x[:] = (v - bend * np.sqrt(v * v + flat * _KNEE**2)) / flat

    def add_moments(self, y: np.ndarray, g: np.ndarray, kept: np.ndarray, out: np.ndarray) -> None:
        """Stein's sums for ``u``, from the gradients ``g`` at ``y`` of the chains in ``kept``."""
        _add_moments(self._map, y, g, np.flatnonzero(kept), out)


@bare_kernel
def _place(maps: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(y)):
        bend, shift, scale = repeat(maps[i, 0]), repeat(maps[i, 1]), repeat(maps[i, 2])
        for c in range(0, y.shape[1], LANES):
            a = load(y, i, c)
            store(out, i, c, shift + scale * (a + bend * sqrt(a * a + repeat(_KNEE**2))))


@bare_kernel
def _multiply_slopes(maps: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(y)):
        for c in range(0, y.shape[1], LANES):
            a = load(y, i, c)
            slope = repeat(1.0) + repeat(maps[i, 0]) * a / sqrt(a * a + repeat(_KNEE**2))
            store(out, i // _MULTIPLIED, c, load(out, i // _MULTIPLIED, c) * slope)


@bare_kernel
def _pull(maps: np.ndarray, y: np.ndarray, gradient: np.ndarray) -> None:
    for i in range(len(y)):
        bend, scale, knee = repeat(maps[i, 0]), repeat(maps[i, 2]), repeat(_KNEE**2)
        for c in range(0, y.shape[1], LANES):
            a = load(y, i, c)
            square = a * a + knee
            root = sqrt(square)
            rise = root + bend * a
            total = load(gradient, i, c) * scale * rise * rise * root + bend * knee
            store(gradient, i, c, total / (square * rise))


@bare_kernel
def _add_moments(
    maps: np.ndarray, y: np.ndarray, gradient: np.ndarray, chains: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(y)):
        bend, shift, scale = maps[i, 0], maps[i, 1], maps[i, 2]
        for c in chains:
            square = y[i, c] ** 2 + _KNEE**2
            root = np.sqrt(square)
            rise, u = root + bend * y[i, c], shift + scale * (y[i, c] + bend * root)
            g = (gradient[i, c] * square * rise - bend * _KNEE**2) / (scale * rise * rise * root)
            add_draw(u, g, out[i])
