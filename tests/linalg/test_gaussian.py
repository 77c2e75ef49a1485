"""A Gaussian's covariances and regressions, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyro_sparseguide.linalg.gaussian import Gaussian
from tests.dense import random_factor, to_dense


@pytest.mark.parametrize("seed", range(10))
def test_covariance_and_regression(seed):
    (pattern, values), rng = random_factor(seed), np.random.default_rng(seed)
    q, factor = Gaussian(np.zeros(pattern.dim), pattern, values), to_dense(pattern, values).numpy()
    dense = np.linalg.inv(factor @ factor.T)
    a, b = (rng.permutation(q.dim)[: rng.integers(q.dim) + 1] for _ in range(2))
    assert_allclose(q.covariance(a, b), dense[np.ix_(a, b)], atol=1e-8)
    assert_allclose(q.covariance(a), dense[a], atol=1e-8)
    assert_allclose(dense[np.ix_(a, a)] @ q.regression(a), dense[a], atol=1e-8)
