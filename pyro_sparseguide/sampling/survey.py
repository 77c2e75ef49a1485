"""Find the scales, and map out their marginal from the conditional Gaussians alone.

Each node gives a lower bound on the marginal's log density. Following those bounds finds a long
tail in a few dozen solves, where chains would have to stumble on it.
"""

from typing import NamedTuple

import numpy as np

from .proposal import Proposal, fit_proposal, moments
from .scales import find_scales
from .space import Space
from .transport import LONGEST_STRIDE, Transport

_SCOUTS = 600
_WIDER = 1.6  # than the marginal so far, for the scouts to see past its edge
_MOST_ROUNDS = 12
_SETTLED = 0.1  # SDs of change in the marginal's mean or spread
_NODES_PER_SCALE = 3  # in one round, since the next may look elsewhere


class Survey(NamedTuple):
    transport: Transport
    #: Weighted points from the marginal, roughly.
    theta: np.ndarray
    weights: np.ndarray


def first_transport(space: Space, budget: float) -> Transport | None:
    """``None`` if there are no scales, or Hessians are missing, useless or dearer than this."""
    if space.ranks.max(space.graph is None) or not len(scales := find_scales(space)):
        return None
    transport = Transport(space, scales)
    return transport if transport.least_work < budget and transport.begin() else None


def survey_scales(space: Space, budget: float) -> Survey | None:
    transport = first_transport(space, budget)
    return _explore(transport, space.spent + budget / 2) if transport else None


def _explore(transport: Transport, limit: float) -> Survey:
    space, root = transport.space, transport.interpolator.root
    mean, spread = transport.nodes[0].theta, root @ root.T
    proposal = Proposal.single(mean, spread)
    for _ in range(_MOST_ROUNDS):
        wide = proposal._replace(roots=_WIDER * proposal.roots)
        theta = wide.sample(_SCOUTS, space.common)
        theta = theta[transport.interpolator.gaps(theta).min(1) < LONGEST_STRIDE]
        most = _NODES_PER_SCALE * len(mean) * (space.spent < limit)
        added = transport.improve(theta, transport.heights(theta), most)
        logs = transport.heights(theta) - wide.log_prob(theta)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        proposal, before = fit_proposal(theta, weights, spread), (mean, spread)
        mean, spread = moments(theta, weights, spread)
        transport.measure_by(np.linalg.cholesky(spread))
        if not added or added <= len(mean) and change(before, (mean, spread)) < _SETTLED:
            break
    return Survey(transport, theta, weights)


def change(old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]) -> float:
    """Between two pairs of a mean and a covariance: the largest shift in SDs, or growth in logs."""
    shift = np.linalg.solve(np.linalg.cholesky(new[1]), new[0] - old[0])
    return float(max(np.abs(shift).max(), np.log(new[1].diagonal() / old[1].diagonal()).max() / 2))
