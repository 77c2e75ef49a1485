"""The moves of an ensemble of chains, and their tuning."""

import math
from collections.abc import Sequence

import numpy as np

from ...graph.rounding import is_resolved
from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import transposed
from ...linalg.heap import make_room
from ..reparam.choice import Straightener
from ..reparam.layers import Layer
from ..reparam.noncentring import whitening_layers
from ..target import Target
from .mass import MassMatrix
from .trajectories import Dynamics, State, Trajectory

_UNSTABLE = 8.0  # an energy error past which the step was too long for the place
_SHORTER, _RETRIES = 4, 2  # of the step, in each further attempt at an unstable trajectory
_ACCEPTANCE = 0.8
_RETRY_PENALTY = 3.0  # as lost acceptance, since retries are dear
#: A quarter turn takes a Gaussian draw to an independent one. A scale needs a little longer.
_DURATION = 1.9
_FIRST_STEP, _STEP_DECAY = 2.5, 0.15  # a guess by dimension, which tuning soon corrects
_MOST_LEAPS = 256  # so that a collapsing step size cannot spend the budget on one trajectory
_JITTER = (0.7, 1.25)  # of each chain's step, so that no period or narrow place traps it
_SANE = 0.01  # nats of energy error for each coordinate
_LOST = 6  # refusals in a row, which a chain in the posterior's bulk all but never meets
_REACH = 60.0  # SDs, out to which a jump lands with a density of 1 / (1 + distance)
_FAR = 6.0  # SDs, past which it may have landed in rounding noise
_LEAPS_TO_A_JUMP, _EARLY_JUMPS, _LATE_JUMPS = 8, 8, 0.2
_SETTLED = 1.4  # the factor by which noise alone may change a global's mass in a window


class Chains:
    """An ensemble that shares one step size and one mass matrix.

    :param conditionals: the change of variables. Without any, the fitted Gaussian whitens.
    :param draws: a row for each, from near the posterior. The first ``count`` start the chains.
        Both numbers are multiples of ``LANES``.
    """

    def __init__(
        self, target: Target, conditionals: list[Straightener], draws: np.ndarray, count: int
    ) -> None:
        self.target, self.count, q = target, count, target.gaussian
        centre, sd = np.zeros(target.dim), np.ones(target.dim)
        layers: Sequence[Layer] = conditionals or whitening_layers(target, draws)
        self.conditionals, given = conditionals, np.arange(target.dim)
        if conditionals:
            given = np.delete(given, np.concatenate([c.mapped for c in conditionals]))
            centre[given], sd[given] = q.loc[given], q.sd[given]
        self.dynamics = Dynamics(target, layers, MassMatrix(target, centre, sd))
        self.state, dense = (
            self.dynamics.locate(transposed(draws[:count])),
            self.dynamics.mass.dense,
        )
        self._jumping = dense[np.isin(dense, given)]
        self.step_size = min(_FIRST_STEP * target.size**-_STEP_DECAY, 1.0)
        #: Those of each sweep since the variables last changed.
        self.log_ratios: list[np.ndarray] = []
        self._jumps = 0
        self._tuned, self._refusals = 0, np.zeros(self.count, int)
        self._rescue(~(np.isfinite(self.state.value) & self.allowed(self.state)))

    @property
    def least_price(self) -> float:
        """The work of one chain's trajectory, for less than which no new draw can be had."""
        return _DURATION / self.step_size * (self.target.work + self.dynamics.work)

    def approach(self) -> bool:
        """Accept any sane trajectory. Returns whether the chains have come near the posterior.

        In many dimensions, all trajectories that start from the Gaussian would be refused.
        """
        momentum, size, leaps = self._plan()
        path = self.dynamics.run(self.state, momentum, np.full(self.count, size.mean()), leaps)
        sane = (path.error < max(_SANE * self.target.size, 2)) & self.allowed(path.end)
        self._advance(path.end, sane)
        low, drift, high = np.quantile(path.error.clip(-1e9, 1e9), [0.16, 0.5, 0.84])
        # With one step, the errors share a drift. Their spread grows as the step's square.
        self.step_size *= np.clip(((high - low) / 2 + 1e-9) ** -0.5, 0.4, 1)
        return bool(abs(drift) < 2)

    def sweep(self, warming: bool = False) -> np.ndarray:
        """One trajectory and one jump. Returns which chains diverged at every step size."""
        diverged, leaps = self._follow_trajectory(warming)
        # A jump costs a gradient. Jumps grow rarer after the first few, which find most far modes.
        chance = leaps / _LEAPS_TO_A_JUMP * min(1, _LATE_JUMPS + _EARLY_JUMPS / (1 + self._jumps))
        if len(self._jumping) and self.target.common.random() < chance:
            self._jumps += 1
            self._jump()
        if not warming:
            self.log_ratios.append(self.log_ratio(self.state))
        return diverged

    def _follow_trajectory(self, warming: bool) -> tuple[np.ndarray, int]:
        """Returns which chains diverged, and the number of leaps."""
        start, (momentum, size, leaps) = self.state, self._plan()
        path = self.dynamics.run(start, momentum, size, leaps)
        unstable = (path.error > _UNSTABLE) | (path.error < -_UNSTABLE) & (not warming)
        moved = self._accepted(path) & ~unstable
        self.dynamics.mass.observe(*path.last, moved)
        chance = np.exp(-path.error.clip(0)).mean()
        self._tune(max(chance - _RETRY_PENALTY * unstable.mean(), 0.0))
        self._advance(path.end, moved)
        del path
        if unstable.any() and not warming:
            unstable = self._retry(start, momentum, size, leaps, unstable)
        self._refusals = (self._refusals + 1) * ~moved
        if warming:
            self._rescue(self._refusals >= _LOST)
        return unstable, leaps

    def _advance(self, end: State, moved: np.ndarray) -> None:
        for new, old in zip(end, self.state):
            np.copyto(new, old, where=~moved)
        self.state = end

    def log_ratio(self, state: State) -> np.ndarray:
        """That of the posterior to the standard normal law of the chains' variables."""
        target = self.target
        found = state.value + (target.square(state.y.T) + target.size * np.log(2 * np.pi)) / 2
        return np.where(self.allowed(state), found, -np.inf)

    def adapt(self) -> bool:
        """Learn from the sweeps since the last call. Returns whether little had to change."""
        change = self.dynamics.mass.learn()
        self.state, self.log_ratios = self.dynamics.locate(self.state.points), []
        return change < _SETTLED

    def _plan(self) -> tuple[np.ndarray, np.ndarray, int]:
        """A momentum, each chain's step, and their number."""
        rng = self.target.common
        leaps = min(math.ceil(_DURATION / self.step_size - rng.random()), _MOST_LEAPS) or 1
        size = min(_DURATION / leaps, self.step_size * _JITTER[1])
        self.target.gradients += leaps
        make_room(self.state.y.nbytes)
        low, high = _JITTER
        return self.target.noise(self.count).T, size * rng.uniform(low, high, self.count), leaps

    def _accepted(self, path: Trajectory) -> np.ndarray:
        luck = self.target.common.standard_exponential(len(path.error))
        return (path.error < luck) & self.allowed(path.end)

    def allowed(self, state: State) -> np.ndarray | bool:
        return self.target.region is None or self.target.region(state.points.T)

    def _retry(
        self, start: State, momentum: np.ndarray, size: np.ndarray, leaps: int, left: np.ndarray
    ) -> np.ndarray:
        """Follow unstable trajectories again in shorter steps (delayed rejection).

        That takes chains into a neck or a tail that the usual step cannot enter. For detailed
        balance, the way back must be unstable at all the longer steps too.
        """
        left = left.copy()
        for retry in range(1, _RETRIES + 1):
            if not (count := left.sum()):
                break
            chains = np.resize(np.flatnonzero(left), -(-count // LANES) * LANES)
            steps = [(size[chains] / _SHORTER**k, leaps * _SHORTER**k) for k in range(retry + 1)]
            path = self.dynamics.run(start.take(chains), momentum.take(chains, 1), *steps.pop())
            stable = np.abs(path.error) < _UNSTABLE
            moved = self._accepted(path) & stable
            for longer in steps:
                if moved[:count].any():
                    back = self.dynamics.run(path.end, -path.momentum, *longer)
                    moved &= np.abs(back.error) > _UNSTABLE
            taken = np.flatnonzero(moved[:count])
            self.state.put(chains[taken], path.end.take(taken))
            left[chains[:count]] = ~stable[:count]
            self.target.gradients += leaps * _SHORTER**retry * len(chains) // self.count
        return left

    def _jump(self) -> None:
        """Draw one global of each chain afresh from a law with very heavy tails.

        It enters and leaves a far mode or tail of a scale, which no trajectory would reach.
        """
        rng = self.target.common
        chosen = rng.choice(self._jumping, self.count)
        new = (_REACH ** rng.random(self.count) - 1) * rng.choice([-1, 1], self.count)
        y = self.state.y.copy()
        old = self.dynamics.mass.exchange(y, chosen, new)
        tried, odds = self.dynamics.at(y), (1 + np.abs(new)) / (1 + np.abs(old))
        loss = np.where(np.abs(old) < _REACH - 1, self.state.value - tried.value, np.inf)
        moved = loss - np.log(odds) < rng.standard_exponential(self.count)
        for k in np.flatnonzero(moved & (np.abs(new) > _FAR)):
            moved[k] = is_resolved(self._log_density, tried.points[:, k])
        taken = np.flatnonzero(moved & self.allowed(tried))
        self.state.put(taken, tried.take(taken))

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        self.target.charge(len(points))
        return self.target.ranks.sum(self.target.density.value(points))

    def _tune(self, acceptance: float) -> None:
        """A Robbins-Monro update."""
        self._tuned += 1
        self.step_size *= math.exp(1.5 * (acceptance - _ACCEPTANCE) / self._tuned**0.6)
        self.step_size = min(self.step_size, _DURATION)

    def _rescue(self, lost: np.ndarray) -> None:
        """Move the chains that began where no step is accepted to where others are."""
        sound = np.flatnonzero(~lost & (self._refusals == 0))
        if lost.any() and len(sound):
            self.state.put(lost, self.state.take(self.target.common.choice(sound, lost.sum())))
            self._refusals[lost] = 0
