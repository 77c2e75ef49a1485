"""Each rule of the chains' moves, on a density of one coordinate that goes wrong without it."""

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_sparseguide.graph.runtime.lanes import LANES
from pyro_sparseguide.sampling.hmc import mass
from pyro_sparseguide.sampling.hmc.chains import Chains
from tests.monte_carlo import ERRORS, assert_within
from tests.sampling.targets import target_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def chains_at(log_density, starts, seed, jumps=False):
    chains = Chains(target_of(log_density, seed), [], np.array(starts)[:, None], len(starts))
    if not jumps:
        chains._jumping = chains._jumping[:0]
    return chains


def walled(x):
    return -(x**2) / 2 - 200 * (x - 1).relu() ** 2


def test_a_trajectory_that_strikes_a_wall_is_retried_in_shorter_steps(seed):
    chains, diverged = chains_at(walled, [0.0] * 64, seed), []
    for _ in range(20):
        chains.step_size = 0.5
        diverged.append(chains.sweep())
    assert np.mean(diverged) < 0.005


def test_the_step_is_tuned_so_that_retries_are_rare(seed):
    """Acceptance alone would settle where a fifth of the trajectories fail."""
    chains = chains_at(lambda x: walled(x) - 1e5 * (x - 1).relu() ** 2, [0.0] * 64, seed)
    unstable = [chains.sweep(warming=True) for _ in range(60)]
    assert np.mean(unstable[30:]) < 0.1


def test_no_period_traps_the_chains(seed):
    """With this SD, a trajectory of the usual length is one whole turn."""
    sd = 1.9 / (2 * np.pi)
    chains = chains_at(lambda x: -((x / sd) ** 2) / 2, [sd] * 64, seed)
    for _ in range(8):
        chains.step_size = 1.9 / 100
        chains.sweep()
    assert_within(chains.state.points.mean(), 0.0, sd / 8)


def test_a_chain_that_begins_where_no_step_is_accepted_joins_the_others(seed):
    """The peak at 1 is high, but far too narrow to hold any mass, like the neck of a funnel."""

    def peaked(x):
        return torch.logaddexp(-(x**2) / 2, 12 - (1e9 * (x - 1)) ** 2)

    chains = chains_at(peaked, [1.0] + [0.0] * 31, seed)
    for _ in range(10):
        chains.sweep(warming=True)
    assert np.abs(chains.state.points - 1).min() > 1e-8


def test_a_far_mode_is_found_within_a_short_run(seed):
    """Its share of the chains is then 0.43 with an SD of 0.18, or 0.02 without the early jumps."""

    def two_modes(x):
        return torch.logaddexp(-(x**2) / 2, -(((x - 25) / 4) ** 2) / 2)

    found = []
    for k in range(16):
        chains = chains_at(two_modes, [0.0] * 32, seed + k, jumps=True)
        for _ in range(40):
            chains.sweep(warming=True)
        found.append(np.mean(chains.state.points > 10))
    assert np.mean(found) > 0.43 - ERRORS * 0.18 / len(found) ** 0.5


def test_chains_approach_a_posterior_from_which_every_move_would_be_refused(seed):
    """In many dimensions, a slightly wrong width puts the start far outside the typical set."""
    target = target_of(lambda x: -2 * x**2, seed, 3000)
    chains = Chains(target, [], target.noise(LANES), LANES)
    near = [chains.approach() for _ in range(24)]
    assert near[-1] and chains.state.points.std() < 0.55


def observed(target, y, gradient):
    matrix = mass.MassMatrix(target, np.zeros(target.dim), np.ones(target.dim))
    matrix.observe(y, gradient, np.ones(y.shape[1], bool))
    matrix.learn()
    return matrix


def test_a_short_window_moves_the_mass_only_part_of_the_way():
    y = np.linspace(-1, 1, 8)[None]
    moments = np.zeros((1, mass.SUMS))
    moments[0, 2:5] = (y**2).sum() * np.array([1, 1e4, -100])  # the SD seems to be a tenth
    assert 0.2 < mass._match(moments, 8)[1] < 0.5


@pytest.mark.parametrize("draws, learned", [(16, False), (256, True)])
def test_the_locals_mass_is_learned_only_from_enough_draws(draws, learned, seed):
    target = target_of(lambda x: -2 * x**2, seed, 3000)
    y = 0.5 * target.noise(draws).T
    matrix = observed(target, y, -4 * y)
    sd = np.delete(matrix.place(np.ones_like(y)) - matrix.place(-np.ones_like(y)), matrix.dense, 0)
    assert np.median(sd / 2) == pytest.approx(0.5 if learned else 1, abs=0.02)


def test_the_locals_skew_is_learned(seed):
    target, count = target_of(lambda x: -(x**2) / 2, seed, 300), 1024
    y = np.log(np.random.default_rng(seed).gamma(4.0, 0.25, (300, count))) * 2
    matrix = observed(target, y, 2 - 2 * np.exp(y / 2))
    drawn = np.delete(matrix.place(np.array(target.noise(count).T)), matrix.dense, 0)
    assert stats.skew(drawn, 1).mean() == pytest.approx(stats.skew(y, 1).mean(), rel=0.2)
