"""Hamiltonian Monte Carlo in a whitened space, with all chains in one batch.

The Gaussian part of the motion is a rotation, done exactly, and only the rest is integrated. Where
the posterior is nearly Gaussian, a gradient or two then give an independent draw.
"""

import math
from typing import NamedTuple

import numpy as np

from .frames import Frame
from .metric import Metric
from .space import Space

_DIVERGENCE = 1000.0  # an energy error past which the integrator has failed
_MOST_LEAPS = 128  # so that a collapsing step size cannot spend the budget on one trajectory
_ACCEPTANCE = 0.8
_QUARTER_TURN = math.pi / 2  # which takes a Gaussian draw to an independent one
_LONGEST = 12.0  # turning for longer no more than doubles back
_SANE = 0.01  # nats of energy error for each coordinate
_JITTER = (0.7, 1.25)  # of each chain's step, so that no period or narrow place traps it
_DIVERGENCE_PENALTY = 0.3  # as lost acceptance: the mean alone hides the chain that fares worst


class State(NamedTuple):
    z: np.ndarray
    points: np.ndarray
    value: np.ndarray  # the log density of the points


class Hmc:
    def __init__(self, space: Space, pinned: np.ndarray) -> None:
        """:param pinned: the coordinates that it leaves alone."""
        self.space, self.metric = space, Metric(space, pinned)
        self.step_size, self.duration = min(2.5 * space.size**-0.15, 1.0), _QUARTER_TURN
        #: Batched gradients so far, with each try of a jump counted as one.
        self.gradients = 0
        self._tuned = 0

    def move(
        self, state: State, frame: Frame, learning: bool = False, lenient: bool = False
    ) -> tuple[State, np.ndarray]:
        """Returns the new state, and which chains diverged.

        :param lenient: accept any sane trajectory. In many dimensions, all those that start from
            the Gaussian rather than from the posterior would be refused.
        """
        space, metric, rng, chains = self.space, self.metric, self.space.common, len(state.z)
        leaps = min(math.ceil(self.duration / self.step_size - rng.random()), _MOST_LEAPS) or 1
        size = min(self.duration / leaps, self.step_size * _JITTER[1])
        size = size * rng.uniform(*_JITTER, (chains, 1))
        momentum = space.noise(chains) * metric.free
        energy = space.square(momentum) / 2 - state.value
        # With y + i p as one number, the Gaussian's flow is a multiplication.
        both, half_turn = metric.to_y(state.z) + 1j * momentum, np.exp(-0.5j * size)
        for leap in range(leaps):
            both *= half_turn**2 if leap else half_turn
            y = np.ascontiguousarray(both.real)
            gradient = space.gradient(frame.place(metric.to_z(y, state.z)))
            pull = metric.pull(space.complete(frame.pull(gradient)))
            both.imag += size * (pull + y)
        both *= half_turn
        self.gradients += leaps
        z = metric.to_z(both.real, state.z)
        points = frame.place(z)
        value = space.value(points)
        error = np.nan_to_num(space.square(both.imag) / 2 - value - energy, nan=np.inf)
        chance, diverged = np.exp(-error.clip(0)), error > _DIVERGENCE
        stay = ~((rng.random(chains) < chance) | lenient & (error < _SANE * space.size))
        if learning:
            metric.observe(y[~stay], pull[~stay])
            if not lenient:
                self._tune(chance.mean() - _DIVERGENCE_PENALTY * diverged.any())
            elif (spread := np.nan_to_num(error.std())) > 1:
                # The errors share a drift. Their spread grows as the step's square.
                self.step_size *= max(spread**-0.5, 0.6)
        z[stay], points[stay], value[stay] = state.z[stay], state.points[stay], state.value[stay]
        return State(z, points, value), diverged

    def lengthen(self) -> None:
        self.duration = min(1.4 * self.duration, _LONGEST)

    def retune(self) -> None:
        """Let the step size move quickly again, as after a change of metric."""
        self._tuned = min(self._tuned, 2)

    def _tune(self, acceptance: float) -> None:
        """A Robbins-Monro update."""
        self._tuned += 1
        self.step_size *= math.exp(1.5 * (acceptance - _ACCEPTANCE) / self._tuned**0.5)
        self.step_size = min(self.step_size, _QUARTER_TURN)
