"""The default answer where scales are many or local, or tails long: against quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp, softmax

from pyro_sparseguide import fit
from tests.sampling import hierarchies
from tests.sampling.exact import DEAR, LEVELS, assert_quantiles


def assert_close(draws, true):
    assert_quantiles(np.quantile(draws, LEVELS), true, DEAR)


def quantiles(grid, logs):
    mass = softmax(logs)
    return np.interp(LEVELS, mass.cumsum() - mass / 2, grid)


@pytest.mark.parametrize("seed", range(3))
def test_a_horseshoe(seed):
    y = np.append(np.random.default_rng(seed).normal(size=57), [6.0, 7.0, -8.0])
    draws = fit(hierarchies.horseshoe, (torch.tensor(y),), seed=seed).sample(4000, seed=0)
    overall, own = np.linspace(-9, 2, 200), np.linspace(-12, 14, 300)  # logarithms
    sd = np.hypot(1, np.exp(overall[:, None] + own))
    terms = stats.norm.logpdf(y[:, None, None], 0, sd) + stats.hypsecant.logpdf(own)
    logs = logsumexp(terms, 2).sum(0) + stats.hypsecant.logpdf(overall, np.log(0.1))
    assert_close(draws["overall"].log(), quantiles(overall, logs))
    joint = terms[-1] - logsumexp(terms[-1], 1, keepdims=True) + logs[:, None]
    assert_close(draws["own"][:, -1].log(), quantiles(own, logsumexp(joint, 0)))


@pytest.mark.parametrize("seed", range(3))
def test_a_scale_for_each_group(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, np.hypot(1, rng.lognormal(0.3, 0.5, 12)), (5, 12))
    draws = fit(hierarchies.scale_for_each_group, (torch.tensor(y),), seed=seed).sample(4000)
    typical, spread = np.linspace(-4, 2, 90), (np.arange(70) + 0.5) / 28
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    variance = 1 + np.exp(2 * (typical[:, None, None] + spread[:, None] * nodes))
    terms = -2.5 * np.log(variance) - (y**2).sum(0)[:, None, None, None] / variance / 2
    logs = logsumexp(terms, 3, b=weights).sum(0) - typical[:, None] ** 2 / 2 - spread**2 / 0.98
    assert_close(draws["typical"], quantiles(typical, logsumexp(logs, 1)))
    assert_close(draws["spread"], quantiles(spread, logsumexp(logs, 0)))


def test_thirty_funnels():
    def model():
        with pyro.plate("funnels", 30):
            v = pyro.sample("v", dist.Normal(0.0, 3.0))
            with pyro.plate("items", 3):
                pyro.sample("x", dist.Normal(0.0, v.exp()))

    draws = fit(model).sample(4000)
    for white in draws["v"] / 3, draws["x"][:, 0] / draws["v"].exp():
        for column in white.T:
            assert_close(column, stats.norm.ppf(LEVELS))


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_along_a_ridge(seed):
    """A Gaussian process, whose amplitude and length can grow together."""
    x, frequency = np.linspace(-1, 1, 40), np.arange(1, 13) * np.pi / 3
    basis = np.sin((x[:, None] + 1.5) * frequency) / 1.5**0.5
    y = np.sin(2 * x) + np.random.default_rng(0).normal(0, 0.3, 40)

    def spectrum(amplitude, length, frequency, exp):
        return amplitude * (2.5 * length) ** 0.5 * exp(-((length * frequency) ** 2) / 4)

    def model():
        scales = [pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in ("amplitude", "length")]
        z = pyro.sample("z", dist.Normal(torch.zeros(12), 1.0).to_event(1))
        f = torch.tensor(basis) @ (spectrum(*scales, torch.tensor(frequency), torch.exp) * z)
        pyro.sample("y", dist.Normal(f, 0.3).to_event(1), obs=torch.tensor(y))

    grid = np.linspace(-4, 4, 130)
    sd = spectrum(np.exp(grid)[:, None, None], np.exp(grid)[:, None], frequency, np.exp)
    precision = np.eye(12) + sd[..., None] * (basis.T @ basis / 0.09) * sd[..., None, :]
    pull = (sd * (y @ basis / 0.09))[..., None]
    fitted = (pull * np.linalg.solve(precision, pull)).sum((2, 3))
    logs = (fitted - np.linalg.slogdet(precision)[1] - grid[:, None] ** 2 - grid**2) / 2
    draws = fit(model, seed=seed).sample(4000)
    assert_close(draws["amplitude"].log(), quantiles(grid, logsumexp(logs, 1)))
    assert_close(draws["length"].log(), quantiles(grid, logsumexp(logs, 0)))
