import numpy as np
import pyro.distributions as dist
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from pyro_sparseguide.distributions import AutoRegressive, RandomWalk, SparseMultivariateNormal

COEFFICIENTS = [[0.9], [0.5, -0.3], [0.4, 0.2, -0.5]]


def dense_series(coefficients, scale, length, start):
    """The same series as a dense Gaussian, from its companion form."""
    order = len(coefficients)
    step = np.vstack([coefficients, np.eye(order)[:-1]])
    shock = np.diag([scale**2] + [0.0] * (order - 1))
    mean, state = np.array(start or [0.0] * order)[::-1], np.zeros((order, order))
    if start is None:
        state = scipy.linalg.solve_discrete_lyapunov(step, shock)
    means, covariance = [], np.zeros((length, length))
    for t in range(length):
        mean, state = step @ mean, step @ state @ step.T + shock
        means.append(mean[0])
        for u in range(t, length):
            covariance[t, u] = covariance[u, t] = (np.linalg.matrix_power(step, u - t) @ state)[
                0, 0
            ]
    return dist.MultivariateNormal(torch.tensor(means), torch.tensor(covariance))


@pytest.mark.parametrize("coefficients", COEFFICIENTS)
@pytest.mark.parametrize("length", [1, 2, 3, 11])
@pytest.mark.parametrize("stationary", [True, False])
def test_autoregressive_is_the_dense_gaussian(coefficients, length, stationary):
    start = None if stationary else [1.0, -2.0, 0.5][: len(coefficients)]
    series = AutoRegressive(coefficients, 0.7, length, start)
    dense = dense_series(coefficients, 0.7, length, start)
    x = torch.randn(4, length)
    assert_close(series.log_prob(x), dense.log_prob(x))
    assert_close(series.mean, dense.mean)
    torch.manual_seed(1)
    draws = series.rsample((4,))
    torch.manual_seed(1)
    assert_close(draws, dense.mean + torch.randn(4, length) @ dense.scale_tril.T)


def test_random_walk_batches_and_gradients():
    scale = torch.tensor([0.5, 2.0], requires_grad=True)
    walk = RandomWalk(scale, 6, start=3.0).expand((4, 2))
    x = walk.rsample()
    steps = x.diff(prepend=torch.full((4, 2, 1), 3.0))
    assert_close(walk.log_prob(x), dist.Normal(0, scale[:, None]).log_prob(steps).sum(-1))
    assert_close(torch.autograd.grad(x.sum(), scale)[0], (x - 3).sum((0, 2)) / scale)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1.1], 1.0, 5), "stationary"),
        (([0.7, 0.6], 1.0, 5), "stationary"),
        (([0.5], 1.0, 0), "num_steps"),
        (([0.5, 0.1], 1.0, 5, [1.0, 2.0, 3.0]), "start"),
    ],
)
def test_bad_series_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        AutoRegressive(*arguments)


@pytest.mark.parametrize("layout", [torch.Tensor.to_sparse, torch.Tensor.clone])
def test_sparse_normal_is_the_dense_gaussian(layout):
    factor = (torch.randn(8, 8) * (torch.rand(8, 8) < 0.3)).tril(-1) + 2 * torch.eye(8)
    loc, x = torch.randn(3, 8), torch.randn(5, 1, 8)
    sparse = SparseMultivariateNormal(loc, layout(factor))
    dense = dist.MultivariateNormal(loc, precision_matrix=factor @ factor.T)
    assert_close(sparse.log_prob(x), dense.log_prob(x))
    assert_close(sparse.variance, dense.variance)
    assert_close(sparse.entropy(), dense.entropy())
    draws = sparse.rsample((40000,))[:, 0]
    assert_close(draws.T.cov(), dense.covariance_matrix[0], atol=0.02, rtol=0.03)
    with pytest.raises(ValueError, match="lower triangular"):
        SparseMultivariateNormal(loc, factor.T)
