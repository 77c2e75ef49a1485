"""Moments from scores, against closed forms."""

import numpy as np
import pytest

from pyro_sparseguide.sampling.moments import stein
from pyro_sparseguide.sampling.moments.of_globals import match


def estimated(t, s):
    stein.add(t, s, sums := np.zeros((1, len(t), stein.SUMS)))
    return stein.estimate(sums[0], t.shape[1])


def test_a_few_draws_give_a_gaussian_exactly(seed):
    t = 3 + 2 * np.random.default_rng(seed).normal(size=(5, 6))
    for found, true in zip(estimated(t, (3 - t) / 4), (3, 2, 0)):
        np.testing.assert_allclose(found, true, atol=1e-8)


def test_a_skewed_law_is_unbiased_and_less_noisy_than_its_draws(seed):
    shape, repeats, count = 20.0, 400, 2000
    t = np.random.default_rng(seed).gamma(shape, size=(repeats, count))
    found = estimated(t, (shape - 1) / t - 1)
    for values, true in zip(found, (shape, shape**0.5, 2 / shape**0.5)):
        # The multiple is fitted to the same draws, which biases by the order of 1 / count.
        assert abs(values.mean() - true) < 4 * values.std() / repeats**0.5 + 10 / count
    assert found.mean.std() < t.mean(1).std() / 2 and found.sd.std() < t.std(1).std()


def test_correlated_globals_come_with_honest_errors(seed):
    rng, root = np.random.default_rng(seed), np.array([[2.0, 0.0], [0.9, 0.4]])
    slopes, errors = np.array([[1.0, 0.5], [0.0, 3.0]]), []
    covariance = slopes @ root @ root.T @ slopes.T
    sd = covariance.diagonal() ** 0.5
    for _ in range(100):
        white, noise = rng.normal(size=(2, 2, 8 * 12))
        z, scores = root @ white, np.linalg.solve(root.T, 0.2 * noise - white)
        found = match(*(a.reshape(2, 8, 12) for a in (5 + slopes @ z, z, scores)), slopes)
        errors.append((found.moments.mean - 5) / sd * found.mixing.ess**0.5)
        assert found.mixing.ess.min() > 5 * 8 * 12
    assert 0.7 < np.std(errors) < 1.2  # of 200 standard normal values; the ESS errs low
    np.testing.assert_allclose(np.cov(found.draws(rng).T), covariance, rtol=0.2)


@pytest.mark.parametrize("flaw", ["skew", "heavy tails", "noisy scores", "curved map"])
def test_globals_far_from_gaussian_have_no_estimate(flaw, seed):
    rng, shape = np.random.default_rng(seed), (1, 8, 500)
    z, count, t = rng.normal(size=shape), rng.exponential(size=shape), rng.standard_t(2, shape)
    x, z, scores = {
        "skew": (np.log(count), np.log(count), 1 - count),
        "heavy tails": (t, t, -3 * t / (2 + t * t)),
        "noisy scores": (z, z, 2 * rng.normal(size=shape) - z),
        "curved map": (z + 0.2 * z * z, z, -z),
    }[flaw]
    assert match(x, z, scores, np.eye(1)) is None
