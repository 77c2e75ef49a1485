"""The noise of a step, which must show a scale the right mean square."""

import numpy as np
import pytest
from scipy import stats

from tests.variational.toys import objective_of


def test_a_large_site_has_a_mean_square_of_one_in_every_pair(seed):
    noise = objective_of(20, seed=seed).noise(1)
    assert np.mean(noise**2) == pytest.approx(1) and np.array_equal(noise[0], -noise[1])


def test_each_coordinate_has_one_magnitude_from_each_stratum(seed):
    levels = 2 * stats.norm.cdf(np.sort(np.abs(objective_of(5, seed=seed).noise(8)[::2]), 0)) - 1
    assert (np.abs(8 * levels - np.arange(0.5, 8)[:, None]) < 0.501).all()
