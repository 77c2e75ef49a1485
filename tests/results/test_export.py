"""ArviZ gets each observation once, and draws that claim no more than they are worth."""

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import norm

from pyro_sparseguide import fit
from pyro_sparseguide.errors import AccuracyWarning


def exported(observe, **options):
    data = fit(lambda: observe(pyro.sample("mu", dist.Normal(0.0, 1.0)))).to_arviz(8, **options)
    return data, data.posterior["mu"].values[..., None]


def test_the_sites_of_a_loop_become_one_array_and_keep_their_data():
    y, seen = torch.randn(12), torch.arange(12) != 4

    def observe(mu):
        for t in pyro.markov(range(12)):
            pyro.sample(f"y_{t}", dist.Normal(mu, 1.0).mask(bool(seen[t])), obs=y[t])

    data, mu = exported(observe)
    assert list(data.log_likelihood) == ["y"] and 4 not in data.log_likelihood["y_row"]
    np.testing.assert_allclose(data.log_likelihood["y"], norm.logpdf(y[seen], mu))
    np.testing.assert_allclose(data.observed_data["y"], y[seen])
    assert data.observed_data["y_7"].item() == y[7]


def test_two_numbered_responses_stay_apart():
    y = torch.randn(2, 5)
    data, mu = exported(
        lambda mu: [
            pyro.sample(f"y{k}", dist.Normal(mu, 1.0).expand([5]).to_event(1), obs=y[k])
            for k in range(2)
        ]
    )
    for k in range(2):
        np.testing.assert_allclose(data.log_likelihood[f"y{k}"], norm.logpdf(y[k], mu))


def test_a_multivariate_value_is_one_observation():
    y = torch.randn(5, 2)

    def observe(mu):
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.MultivariateNormal(mu.expand(2), torch.eye(2)), obs=y)

    data, mu = exported(observe)
    np.testing.assert_allclose(data.log_likelihood["y"], norm.logpdf(y, mu[..., None]).sum(-1))
    assert data.log_likelihood["y"].dims[-1] == "rows"


def test_a_factor_is_exported_if_named_and_else_reported():
    y = torch.randn(4)

    def observe(mu):
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)
            pyro.factor("censored", -(mu - y).exp())

    with pytest.warns(AccuracyWarning, match="'censored'.*log_likelihood="):
        exported(observe)
    assert list(exported(observe, log_likelihood=["y"])[0].log_likelihood) == ["y"]
    data, mu = exported(observe, log_likelihood=["y", "censored"])
    np.testing.assert_allclose(data.log_likelihood["censored"], -np.exp(mu - y.numpy()))
    with pytest.raises(ValueError, match="'mu' is neither observed.*'y', 'censored'"):
        exported(observe, log_likelihood=["mu"])


@pytest.mark.parametrize("seed", range(2))
def test_more_draws_than_the_chains_made_are_worth_no_more(seed):
    y = 2 * torch.randn(12)

    def model():
        pyro.sample("skewed", dist.Gamma(1.0, 1.0))  # so that the answer is the chains' draws
        scale = pyro.sample("scale", dist.HalfNormal(2.0))
        with pyro.plate("groups", 12):
            pyro.sample("y", dist.Normal(pyro.sample("b", dist.Normal(0.0, scale)), 1.0), obs=y)

    data = fit(model, seed=seed).to_arviz(100_000, log_likelihood=False, seed=seed)
    distinct = len(np.unique(data.posterior["scale"]))
    assert distinct < 20_000 and arviz.ess(data, var_names=["scale"])["scale"] < 1.5 * distinct
