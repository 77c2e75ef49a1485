"""The dynamics, in variables ``y`` in which the posterior is close to standard normal.

The Gaussian part of the motion is a rotation, done exactly, and only the rest is integrated. Where
the posterior is nearly Gaussian, a gradient or two then give an independent draw. Arrays have a
column for each chain, as in ``reparam/layers.py``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import aligned, load, store
from ...linalg.jit import bare_kernel
from ..reparam.layers import Layer
from ..target import Target
from .mass import MassMatrix

_NO_KICK = np.array([[1.0], [1.0], [0.0]])


class State(NamedTuple):
    """Where the chains are."""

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
    """A proposal for each chain."""

    end: State
    momentum: np.ndarray
    #: The rise in energy.
    error: np.ndarray
    #: Where the last gradient was taken, and that gradient, in the mass matrix's rows.
    last: tuple[np.ndarray, np.ndarray]


class Dynamics:
    """The density of ``y``, which the mass matrix takes to ``z`` and the layers to the points."""

    def __init__(self, target: Target, layers: Sequence[Layer], mass: MassMatrix) -> None:
        self.target, self.layers, self.mass = target, layers, mass
        #: That of the changes of variables, at each point.
        self.work = float(target.ranks.sum(mass.work + sum(layer.work for layer in layers)))

    def at(self, y: np.ndarray) -> State:
        x, target = self._place(y), self.target
        volume = self.mass.log_volume(y, target.ranks.share)
        volume += sum(layer.log_volume() for layer in self.layers)
        value = target.ranks.sum(target.density.value(x.T) + volume)
        return State(y, x, np.where(np.isfinite(value), value, -np.inf))

    def locate(self, points: np.ndarray) -> State:
        """The state keeps ``points``."""
        y = np.array(points, order="C")
        for layer in self.layers[::-1]:
            layer.locate(y)
        self.mass.locate(y)
        return self.at(y)._replace(points=points)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        """In another mode's region it is a standard normal's, or a spike there would throw chains.

        HMC is exact with any force that depends on the position alone.
        """
        points, region = self._place(y), self.target.region
        outside = region and ~region(points.T)
        gradient = self._pull(self.target.gradient(points))
        self.mass.pull(y, gradient)
        if outside is not None:
            gradient[:, outside] = -y[:, outside]
        return gradient

    def scores(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """This rank's part of the gradient in the points; and the globals' ``z`` and gradient."""
        z, watched = self._to_z(y), self.target.watched
        own = z[watched]
        gradient = self.target.gradient(self._to_points(z))
        z[:] = gradient
        return gradient, np.array([own, self._pull(z)[watched]])

    def slopes(self, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The Jacobian of the globals in their ``z``, by differences from a centre."""
        watched, count = self.target.watched, len(centre)
        moves, found = np.eye(count, (count // LANES + 1) * LANES, 1) * steps[:, None], []
        for start in range(0, count + 1, LANES):
            z = self._to_z(np.zeros((self.target.dim, LANES)))
            z[watched] = centre[:, None] + moves[:, start : start + LANES]
            found.append(self._to_points(z)[watched])
        ends = np.hstack(found)
        return (ends[:, 1 : count + 1] - ends[:, :1]) / steps

    def run(self, start: State, momentum: np.ndarray, size: np.ndarray, leaps: int) -> Trajectory:
        """:param size: each chain's step."""
        y, p = (aligned(len(x), x.shape[1], x) for x in (start.y, momentum))
        half, whole = (np.array([np.cos(a), np.sin(a), size]) for a in (size / 2, size))
        _leap(y, p, y, half * _NO_KICK)
        for _ in range(leaps - 1):
            _leap(y, p, self.gradient(y), whole)
        gradient = self.gradient(y)
        last = y[self.mass.rows].copy(), gradient[self.mass.rows]
        _leap(y, p, gradient, half)
        del gradient
        end, square = self.at(y), self.target.square
        error = (square(p.T) - square(momentum.T)) / 2 + start.value - end.value
        return Trajectory(end, p, np.where(np.isnan(error), np.inf, error), last)

    def _place(self, y: np.ndarray) -> np.ndarray:
        return self._to_points(self._to_z(y))

    def _to_z(self, y: np.ndarray) -> np.ndarray:
        self.target.charge(y.shape[1], self.work)
        return self.mass.place(y)

    def _to_points(self, z: np.ndarray) -> np.ndarray:
        """In place."""
        for layer in self.layers:
            layer.place(z)
        return z

    def _pull(self, gradient: np.ndarray) -> np.ndarray:
        """From the points to ``z``, in place."""
        for layer in self.layers[::-1]:
            layer.pull(gradient)
        return self.target.ranks.complete(gradient.T).T


@bare_kernel
def _leap(y: np.ndarray, p: np.ndarray, gradient: np.ndarray, turn: np.ndarray) -> None:
    """Kick and then rotate. ``turn`` has the angle's cosine and sine, and the kick's length."""
    for i in range(len(y)):
        for c in range(0, y.shape[1], LANES):
            cos, sin, a = load(turn, 0, c), load(turn, 1, c), load(y, i, c)
            b = load(p, i, c) + load(turn, 2, c) * (load(gradient, i, c) + a)
            store(y, i, c, cos * a + sin * b)
            store(p, i, c, cos * b - sin * a)
