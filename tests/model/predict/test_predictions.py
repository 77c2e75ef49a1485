"""Predictions and log likelihoods, against Pyro run once for each draw, or a closed form."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from torch.testing import assert_close

from pyro_sparseguide import fit, load
from tests.models import mixed, mixed_data, mixed_posterior
from tests.monte_carlo import assert_mean, assert_moments, assert_within


def in_place(w):
    path = torch.zeros(4)
    for t in range(1, 4):
        path[t] = w[0] * path[t - 1].clone() + w[1]
    return path


def accumulated(w):
    total = 2 * torch.arange(4.0)
    total += w[0]
    total[total > 3] = 0.0
    return total


STYLES = {
    "accumulated": accumulated,
    "indexing": lambda w: w[0] + w[1] * torch.arange(4.0),
    "matrix": lambda w: torch.ones(4, 2) @ w,
    "reduction": lambda w: (w - w.mean()).sum() + w.repeat(2),
    "in place": in_place,
    "branch": lambda w: w.repeat(2) if w[0] > 0 else (w.exp() if w[1] > 0 else -w).repeat(2),
    "item": lambda w: torch.full((4,), w[0].item()),
}


@pytest.mark.parametrize("style", STYLES)
def test_a_model_need_not_broadcast(style):
    runs = []

    def model():
        runs.append(None)
        w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.deterministic("copy", w)
        pyro.deterministic("out", STYLES[style](w))

    result = fit(model)
    runs.clear()
    found = result.predict(num_samples=300)
    assert_close(found["out"], torch.stack([STYLES[style](w) for w in found["copy"]]))
    assert len(found["copy"].unique()) == 600 and (len(runs) < 12 or style == "item")


FAMILIES = {
    "Beta": lambda a: dist.Beta(a, 2.0),
    "Gamma": lambda a: dist.Gamma(a, 2.0),
    "StudentT": lambda a: dist.StudentT(9.0, a),
    "Laplace": lambda a: dist.Laplace(a, 1.0),
    "Exponential": lambda a: dist.Exponential(2.0),
    "Binomial": lambda a: dist.Binomial(9, (a / 10).expand(3)),
    "Bernoulli": lambda a: dist.Bernoulli(a / 10),
    "Geometric": lambda a: dist.Geometric(a / 10),
    "Dirichlet": lambda a: dist.Dirichlet(a.expand(3)),
    "Normal": lambda a: dist.Normal(1.0, a),
    "Poisson": lambda a: dist.Poisson(a),
    "NegativeBinomial": lambda a: dist.NegativeBinomial(a, 0.4),
    "BetaBinomial": lambda a: dist.BetaBinomial(a, 2.0, 7),
    "ZeroInflatedPoisson": lambda a: dist.ZeroInflatedPoisson(a, gate=torch.tensor(0.3)),
    "Multinomial": lambda a: dist.Multinomial(5, torch.stack([a, a**2])),
    "MultivariateNormal": lambda a: dist.MultivariateNormal(a.expand(2), a * torch.eye(2)),
    "Mixture": lambda a: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Normal(torch.stack([a, -a]), 1.0)
    ),
}


@pytest.mark.parametrize("varying", [False, True])
def test_every_draw_is_fresh_and_of_its_family(varying):
    runs = []

    def model(predicting):
        runs.append(None)
        a = 3 + 1e-6 * pyro.sample("a", dist.Normal(0.0, 1.0))
        for name in FAMILIES if predicting else ():
            pyro.sample(name, FAMILIES[name](a if varying else torch.tensor(3.0)))

    result = fit(model, (False,))
    runs.clear()
    found = result.predict((True,), num_samples=8000)
    assert len(runs) < 8
    for name, make in FAMILIES.items():
        law = make(torch.tensor(3.0))
        assert_moments(found[name], law.mean, law.variance, name)


@pytest.mark.parametrize("source", ["torch", "numpy"])
def test_randomness_within_the_model_is_not_shared_or_biased(source):
    def model(predicting):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        if predicting:
            rare = (torch.rand(()) if source == "torch" else np.random.rand()) < 0.2
            pyro.deterministic("rare", a * 0 + (1.0 if rare else 0.0))

    found = fit(model, (False,)).predict((True,), num_samples=1500)["rare"]
    assert_mean(found, 0.2)


def test_draws_arrive_in_blocks(monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.model.bound._BLOCK", 100)
    x, group, _, y = args = mixed_data()
    data = fit(mixed, args).to_arviz(50)
    beta, b = (data.posterior[name].values[0] for name in ("beta", "b"))
    expected = scipy.stats.norm.logpdf(y, beta @ x.numpy().T + b[:, group], 0.5)
    np.testing.assert_allclose(data.log_likelihood["y"].values[0], expected)


def test_a_given_value_flows_downstream():
    def model(x, y=None):
        mu, b = (pyro.sample(name, dist.Normal(0.0, 10.0)) for name in ("mu", "b"))
        with pyro.plate("rows", len(x)):
            x = pyro.sample("x", dist.Normal(mu, 2.0), obs=x)
            pyro.sample("y", dist.Normal(b * x, 0.1), obs=y)

    x = 3 + 2 * torch.randn(100)
    found = fit(model, (x, 2 * x)).predict((torch.tensor([-1.0, 7.0]),))
    assert_mean(found["y"], [-2.0, 14.0])
    assert_mean(found["x"], x.sum() / (100 + 4 / 100))


@pytest.mark.parametrize("kind", ["discrete", "gaussian"])
def test_a_hidden_markov_model_takes_the_length_of_its_data(kind):
    def model(y):
        mean = pyro.deterministic("copy", pyro.sample("mean", dist.Normal(0.0, 10.0)))
        if kind == "discrete":
            fn = dist.DiscreteHMM(
                torch.zeros(2), torch.eye(2), dist.Normal(mean + torch.arange(2), 1.0)
            )
        else:
            unit, one = dist.Normal(torch.zeros(1), 1.0).to_event(1), torch.eye(1)
            fn = dist.GaussianHMM(
                unit, one / 2, unit, one, dist.Normal(mean[None], 1.0).to_event(1)
            )
        pyro.sample("y", fn, obs=y)

    y = 5 + torch.randn((12,) if kind == "discrete" else (12, 1))
    result = fit(model, (y,))
    found = result.predict(num_samples=400)
    assert found["y"].shape == (400, *y.shape)
    assert_mean(found["y"].flatten(1).mean(1) - found["copy"], 0.5 * (kind == "discrete"))
    with pytest.raises(NotImplementedError, match="'y' cannot be drawn.*duration="):
        result.predict((None,))


@pytest.mark.parametrize("way", ["handler", "method", "obs_mask"])
def test_the_log_likelihood_has_no_masked_rows_and_no_weights(way):
    y, keep = torch.randn(2, 3), torch.tensor([[1, 0, 1], [0, 1, 1]]).bool()

    def model():
        fn = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0)
        with poutine.mask(mask=False):
            pyro.sample("unused", fn, obs=y)
        with pyro.plate("i", 3), pyro.plate("j", 2), poutine.scale(scale=3.0):
            with poutine.mask(mask=keep if way == "handler" else True):
                seen = keep if way == "obs_mask" else None
                pyro.sample("y", fn.mask(keep) if way == "method" else fn, obs=y, obs_mask=seen)

    data, name = fit(model).to_arviz(10), "y_observed" if way == "obs_mask" else "y"
    expected = scipy.stats.norm.logpdf(y[keep], data.posterior["mu"].values[..., None])
    np.testing.assert_allclose(data.log_likelihood[name], expected)
    np.testing.assert_allclose(data.observed_data[name], y[keep])
    assert list(data.log_likelihood) == [name]
    assert list(data.log_likelihood[f"{name}_row"]) == [0, 2, 4, 5]


def test_the_summary_of_a_deterministic_site(tmp_path):
    def model(x, group, num_groups, y):
        beta = poutine.trace(mixed).get_trace(x, group, num_groups, y).nodes["beta"]["value"]
        pyro.deterministic("total", beta.sum())

    args = mixed_data()
    result, exact = fit(model, args), mixed_posterior(*args)[0]
    mean, sd = exact.mean[:2].sum(), exact.covariance_matrix[:2, :2].sum().sqrt()
    for posterior in (result, result.refine(min_ess=8000)):
        table = posterior.summary(["total", "beta"])
        assert list(table.index) == ["total", "beta[0]", "beta[1]"]
        error = sd * (1 / 4000 + (posterior is not result) / 8000) ** 0.5
        assert_within(table.loc["total", ["mean", "sd"]].tolist(), [mean, sd], error)
    with pytest.raises(ValueError, match="Did you mean 'total'"):
        result.summary("totl")
    with pytest.raises(ValueError, match="'y' is neither.*predict"):
        result.summary("y")
    result.save(tmp_path / "a.fit")
    with pytest.raises(ValueError, match="arguments to load"):
        load(tmp_path / "a.fit", model).summary("total")


def test_the_summary_of_a_reparametrised_site():
    model = poutine.reparam(
        lambda: pyro.sample("x", dist.Normal(3.0, 2.0)), {"x": LocScaleReparam(0.0)}
    )
    np.testing.assert_allclose(fit(model).summary("x")[["mean", "sd"]], [[3, 2]], atol=0.1)


def test_a_printed_result_shows_learned_parameters():
    def model():
        scale = pyro.param("spread", torch.tensor(1.0), dist.constraints.positive)
        pyro.sample("b", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(0.0, scale), obs=torch.tensor(2.5))

    result = fit(model)
    assert "spread = 2.5" in repr(result) and "spread = 2.5" in result._repr_html_()


def test_log_likelihoods_of_float32_data_are_not_clamped(float32):
    x, y = torch.tensor([-60.0, -1.0, 0.5, 60.0]), torch.tensor([1.0, 0.0, 1.0, 1.0])

    def model():
        a = pyro.sample("a", dist.Normal(1.0, 0.01))
        pyro.sample("rare", dist.Binomial(1e8, 3e-8 * a), obs=torch.tensor(3.0))
        pyro.sample("y", dist.Bernoulli(logits=a * x), obs=y)

    data = fit(model).to_arviz(6)
    a = data.posterior["a"].values.astype(float)
    expected = scipy.special.log_expit(a[..., None] * (x * (2 * y - 1)).numpy())
    np.testing.assert_allclose(data.log_likelihood["y"], expected, atol=1e-5)
    expected = scipy.stats.binom.logpmf(3, 1e8, 3e-8 * a)
    np.testing.assert_allclose(data.log_likelihood["rare"], expected, atol=1e-4)
