"""The dynamics, in variables ``y`` in which the posterior is close to standard normal.

The Gaussian part of the motion is a rotation, done exactly, and only the rest is integrated. Where
the posterior is nearly Gaussian, a gradient or two then give an independent draw. Arrays have a
column for each chain, as in ``reparam/layers.py``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import aligned, load, store, transposed
from ...linalg.jit import bare_kernel
from ..reparam.layers import Layer
from ..target import Target
from .mass import MassMatrix

_NO_KICK = np.array([[1.0], [1.0], [0.0]])


class State(NamedTuple):
    y: np.ndarray
    points: np.ndarray
    #: The log density of ``y``; ``-inf`` wherever it cannot be computed.
    value: np.ndarray

    def take(self, chains: np.ndarray) -> "State":
        return State(*(part.take(chains, -1) for part in self))

    def put(self, chains: np.ndarray, other: "State") -> None:
        for part, new in zip(self, other):
            part[..., chains] = new


class Trajectory(NamedTuple):
    end: State
    momentum: np.ndarray
    #: The rise in energy.
    error: np.ndarray
    #: Where the last gradient was taken, and that gradient.
    last: tuple[np.ndarray, np.ndarray]


class Dynamics:
    def __init__(self, target: Target, layers: Sequence[Layer], mass: MassMatrix) -> None:
        self.target, self.layers, self.mass = target, layers, mass
        #: That of the changes of variables, at each point.
        work = mass.skew.work + sum(layer.work for layer in (mass.linear, *layers))
        self.work = float(target.ranks.sum(work))

    def at(self, y: np.ndarray) -> State:
        x, target = self._place(y), self.target
        volume = sum(layer.log_volume() for layer in (self.mass.linear, *self.layers))
        volume += self.mass.skew.log_volume(y)
        value = target.ranks.sum(target.density.value(transposed(x)) + volume)
        value += self.mass.marginals.log_volume()
        return State(y, x, np.where(np.isfinite(value), value, -np.inf))

    def locate(self, points: np.ndarray) -> State:
        y = np.array(points, order="C")
        for layer in self._layers()[::-1]:
            layer.locate(y)
        self.mass.skew.locate(y)
        return self.at(y)._replace(points=np.array(points, order="C"))

    def gradient(self, y: np.ndarray) -> np.ndarray:
        gradient = transposed(self.target.density.gradient(transposed(self._place(y))))
        for layer in self.layers[::-1]:
            layer.pull(gradient)
        self.target.complete(gradient.T)
        self.mass.marginals.pull(gradient)
        self.mass.linear.pull(gradient)
        self.mass.skew.pull(y, gradient)
        return gradient

    def run(self, start: State, momentum: np.ndarray, size: np.ndarray, leaps: int) -> Trajectory:
        """:param size: each chain's step."""
        y, p = (aligned(len(x), x.shape[1], x) for x in (start.y, momentum))
        half, whole = (np.array([np.cos(a), np.sin(a), size]) for a in (size / 2, size))
        _leap(y, p, y, half * _NO_KICK)
        for _ in range(leaps - 1):
            _leap(y, p, self.gradient(y), whole)
        last = y.copy(), self.gradient(y)
        _leap(y, p, last[1], half)
        end, square = self.at(y), self.target.square
        error = (square(p.T) - square(momentum.T)) / 2 + start.value - end.value
        return Trajectory(end, p, np.where(np.isnan(error), np.inf, error), last)

    def _layers(self) -> list[Layer]:
        return [self.mass.linear, self.mass.marginals, *self.layers]

    def _place(self, y: np.ndarray) -> np.ndarray:
        self.target.charge(y.shape[1], self.work)
        x = aligned(*y.shape)
        self.mass.skew.place(y, x)
        for layer in self._layers():
            layer.place(x)
        return x


@bare_kernel
def _leap(y: np.ndarray, p: np.ndarray, gradient: np.ndarray, turn: np.ndarray) -> None:
    """Kick and then rotate. ``turn`` has the angle's cosine and sine, and the kick's length."""
    for i in range(len(y)):
        for c in range(0, y.shape[1], LANES):
            cos, sin, a = load(turn, 0, c), load(turn, 1, c), load(y, i, c)
            b = load(p, i, c) + load(turn, 2, c) * (load(gradient, i, c) + a)
            store(y, i, c, cos * a + sin * b)
            store(p, i, c, cos * b - sin * a)
