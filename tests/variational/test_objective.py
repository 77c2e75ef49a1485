"""The noise of a step, which must show a scale the right mean square."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pyro_sparseguide.variational.objective import Objective


def noise_of(dim, pairs, seed):
    parts = [("x", dim)], dim, np.zeros(dim, bool), np.empty(0, int)
    return Objective(SimpleNamespace(dim=dim, work=1), *parts, seed).noise(pairs)


def test_a_large_site_has_a_mean_square_of_one_in_every_pair(seed):
    noise = noise_of(20, 1, seed)
    assert np.mean(noise**2) == pytest.approx(1) and np.array_equal(noise[0], -noise[1])


def test_each_coordinate_has_one_magnitude_from_each_stratum(seed):
    levels = 2 * stats.norm.cdf(np.sort(np.abs(noise_of(5, 8, seed)[::2]), 0)) - 1
    assert (np.abs(8 * levels - np.arange(0.5, 8)[:, None]) < 0.501).all()
