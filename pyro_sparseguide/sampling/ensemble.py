"""Chains that alternate HMC on ``z`` given the scales with a jump of the scales that keeps ``z``.

A point is ``m(theta) + T(theta)^-T z``. With a good transport ``z`` is nearly independent of the
scales ``theta``, so neither move meets a funnel. Without scales this is plain HMC.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .frames import FixedFrame, Frame
from .hmc import Hmc, State
from .precision import weighted_quantiles
from .proposal import Proposal, fit_proposal, moments
from .space import Space
from .survey import Survey, change

#: Other globals jump with the scales while all together are this few, which gives them as many
#: draws as there are tries. In more dimensions too few tries would succeed.
_MOST_JUMPING = 5
#: A chain whose own place has this much of the weight, so many times running, is stuck.
_STUCK_WEIGHT, _STUCK_SWEEPS = 0.9, 3
_LOST = 6  # refusals in a row, which a chain in the posterior's bulk all but never meets
_ROWS = 32  # tried at a time: fewer waste the passes over the nodes, and more leave the cache
_SCOUTS = 300  # draws of the proposal, among which new nodes are chosen
#: An interval's ends depend on the draws beyond them, which get this much more than their share.
_TAILS, _TAIL_BOOST = np.array([0.06, 0.94]), 8.0


class Sweep(NamedTuple):
    """Each chain's tries, with the chance that it moved to each: a weighted posterior sample."""

    points: np.ndarray  # (tries, chains, dim)
    weights: np.ndarray  # (tries, chains)
    diverged: np.ndarray  # (chains,)
    #: The share of the trajectories that were accepted.
    accepted: float


class Tries(NamedTuple):
    jumping: np.ndarray  # a row of the scales, and the riders' z, for each
    weights: np.ndarray
    watched: np.ndarray


class Ensemble:
    state: State
    _frame: Frame

    def __init__(
        self, space: Space, survey: Survey | None, chains: int, start: np.ndarray | None = None
    ) -> None:
        """:param start: a point for each chain; by default, draws from the Gaussians."""
        self.space, self.chains, self.transport = space, chains, survey and survey.transport
        self.scales = self.transport.scales if self.transport else np.empty(0, int)
        others = space.watched[~np.isin(space.watched, self.scales)]
        #: The coordinates whose ``z`` jumps with the scales.
        self.riders = others if survey and len(space.watched) <= _MOST_JUMPING else others[:0]
        self.hmc, self.tries = Hmc(space, self.scales), 2
        #: What the proposal is next fitted to.
        self.recent: list[Tries] = []
        self._planned, self._stays = np.empty((0, 0)), np.zeros(chains, int)
        self._refusals = np.zeros(chains, int)
        self._moments = np.empty(0), np.empty((0, 0))
        self.proposal, first = Proposal.single(*self._moments), np.empty((chains, 0))
        if survey:
            noise = space.common.standard_normal((len(survey.theta), len(self.riders)))
            jumping, root = np.hstack([survey.theta, noise]), survey.transport.interpolator.root
            floor = block_diag(root @ root.T, np.eye(len(self.riders)))
            self.proposal = fit_proposal(jumping, survey.weights, floor)
            self._moments = moments(jumping, survey.weights, floor)
            self.recent.append(
                Tries(
                    jumping,
                    chains * survey.weights,
                    np.full((len(noise), len(space.watched)), np.nan),
                )
            )
            first = space.common.choice(jumping, chains, p=survey.weights)
        if start is None:
            self._begin(first)
        else:
            self.state = State(start, start, space.value(start))
            self._reframe()

    def sweep(self, learning: bool = False, lenient: bool = False) -> Sweep:
        before = self.state.value
        self.state, diverged = self.hmc.move(self.state, self._frame, learning, lenient)
        self._refusals = (self._refusals + 1) * (self.state.value == before)
        accepted = float(np.mean(self._refusals == 0))
        if learning:
            self._rescue(self._refusals >= _LOST)
        if self.transport is None:
            return Sweep(self.state.points[None], np.ones((1, self.chains)), diverged, accepted)
        points, weights = self._jump()
        # A place that a chain cannot leave is usually one where the map is poor.
        self._stays = (self._stays + 1) * ((weights[0] > _STUCK_WEIGHT) | diverged)
        for chain in np.flatnonzero(self._stays == _STUCK_SWEEPS)[:1]:
            if self.transport.mend(self.state.points[chain, self.scales]):
                self._reframe()
        return Sweep(points, weights, diverged, accepted)

    def plan(self, sweeps: int) -> None:
        """Spread the tries of the coming sweeps evenly, which halves the variance in the tails."""
        if self.transport:
            count = sweeps * self.tries * self.chains
            self._planned = self.proposal.sample_evenly(count, self.space.common)

    def adapt(self, most_nodes: int, tails: np.ndarray | None = None) -> float:
        """Learn from the recent tries. Returns how far their mean or spread changed, in SDs.

        :param tails: the watched coordinates, by position, whose tails should get more tries.
        """
        if self.transport is None:
            return 0.0
        jumping, weights, watched = map(np.concatenate, zip(*self.recent))
        count, before = len(self.scales), self._moments
        boost = np.ones(len(weights))
        for column in watched.T[[] if tails is None else tails]:
            known = np.isfinite(column)
            low, high = weighted_quantiles(column[known, None], weights[known], _TAILS)
            boost[(column < low) | (column > high)] = _TAIL_BOOST
        self.proposal, self._planned = (
            fit_proposal(jumping, weights * boost, before[1]),
            self._planned[:0],
        )
        self._moments = mean, spread = moments(jumping, weights / weights.sum(), before[1])
        self.transport.measure_by(np.linalg.cholesky(spread[:count, :count]))
        # The chains know better than the nodes' bounds where the mass is, unless it is in a tail.
        theta = self.proposal.sample(_SCOUTS, self.space.common)[:, :count]
        bulk = -(self.transport.interpolator.white(theta - mean[:count]) ** 2).sum(1) / 2
        heights = self.transport.heights(theta)
        heights -= heights[bulk > np.median(bulk)].max()
        self.transport.improve(theta, np.maximum(bulk, heights.clip(None, 0)), most_nodes)
        self._reframe()
        return change(before, self._moments)

    def log_ratios(self, fresh: bool = False) -> np.ndarray:
        """The log ratio of the posterior's unnormalised density to a normalised one.

        That one takes the scales from the proposal, and ``z`` standard normal. The points are the
        chains', or if ``fresh`` new draws from it.
        """
        space, (z, points, value), frame = self.space, self.state, self._frame
        if fresh:
            jumping = self.proposal.sample(self.chains, space.common)
            noise = space.noise(self.chains) * self.hmc.metric.free
            (z, points, value), frame = self._visit(jumping, noise)
        squares = space.square(z) - (z[:, self.riders] ** 2).sum(1)
        normal = -(squares + (space.size - len(self._moments[0])) * np.log(2 * np.pi)) / 2
        jumping = np.hstack([points[:, self.scales], z[:, self.riders]])
        return value + space.total(frame.log_scales) - normal - self.proposal.log_prob(jumping)

    def _frames(self, theta: np.ndarray) -> Frame:
        return self.transport.frames(theta) if self.transport else FixedFrame(self.space.gaussian)

    def _visit(self, jumping: np.ndarray, z: np.ndarray) -> tuple[State, Frame]:
        """The riders' part of ``z`` is overwritten."""
        frame = self._frames(jumping[:, : len(self.scales)])
        z[:, self.riders] = jumping[:, len(self.scales) :]
        points = frame.place(z)
        return State(z, points, self.space.value(points)), frame

    def _begin(self, jumping: np.ndarray) -> None:
        z, centre = self.space.noise(self.chains) * self.hmc.metric.free, self._moments[0]
        for _ in range(30):  # draw back the chains that start where the density fails
            self.state, self._frame = self._visit(jumping, z)
            failed = ~np.isfinite(self.state.value)
            if not failed.any():
                break
            z[failed], jumping[failed] = z[failed] / 2, (jumping[failed] + centre) / 2

    def _rescue(self, lost: np.ndarray) -> None:
        """Move the chains that began where no step is accepted to where others are."""
        if lost.any() and (self._refusals == 0).any():
            models = self.space.common.choice(np.flatnonzero(self._refusals == 0), lost.sum())
            for part in self.state:
                part[lost] = part[models]
            self._refusals[lost] = 0
            self._reframe()

    def _reframe(self) -> None:
        """After the transport has changed, leaving the chains where they are."""
        points = self.state.points
        self._frame = self._frames(points[:, self.scales])
        self.state = self.state._replace(z=self._frame.locate(points) * self.hmc.metric.free)

    def _jump(self) -> tuple[np.ndarray, np.ndarray]:
        """Each chain picks among its own scales and some fresh ones, by importance weights."""
        space, state, chains = self.space, self.state, np.arange(self.chains)
        own = np.hstack([state.points[:, self.scales], state.z[:, self.riders]])
        fresh, self._planned = np.split(self._planned, [self.tries * self.chains])
        if not len(fresh):
            fresh = self.proposal.sample(self.tries * self.chains, space.common)
        jumping = np.vstack([own, fresh]).reshape(self.tries + 1, self.chains, -1)
        points = np.empty((self.tries + 1, *state.points.shape))
        values, volumes = np.empty((2, self.tries + 1, self.chains))
        points[0], values[0] = state.points, state.value
        volumes[0] = space.total(self._frame.log_scales)
        at_once = 1 if space.large else max(_ROWS // self.chains, 1)
        for k in range(1, self.tries + 1, at_once):
            rows = slice(k, k + at_once)
            count = len(jumping[rows])
            tried, frame = self._visit(np.concatenate(jumping[rows]), np.tile(state.z, (count, 1)))
            points[rows] = tried.points.reshape(count, self.chains, -1)
            values[rows] = tried.value.reshape(count, -1)
            volumes[rows] = space.total(frame.log_scales).reshape(count, -1)
        density = np.nan_to_num(values + volumes, nan=-np.inf, neginf=-np.inf)
        logs = density - self.proposal.log_prob(jumping.reshape(-1, own.shape[1])).reshape(
            density.shape
        )
        weights = np.exp(logs - logs.max(0))
        weights /= weights.sum(0)
        self.hmc.gradients += self.tries
        self.recent.append(
            Tries(
                jumping.reshape(weights.size, -1),
                weights.ravel(),
                points[..., space.watched].reshape(weights.size, -1),
            )
        )
        pick = (np.cumsum(weights, 0)[:-1] < space.common.random(self.chains)).sum(0)
        chosen = jumping[pick, chains]
        state.z[:, self.riders] = chosen[:, len(self.scales) :]
        self.state = State(state.z, points[pick, chains], values[pick, chains])
        self._frame = self._frames(chosen[:, : len(self.scales)])
        return points, weights
