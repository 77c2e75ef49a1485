"""Leave-out densities against quadrature and closed forms: the total to 1 nat, each term to 0.3."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats
from scipy.special import gammaln, voigt_profile

from benchmarks.models.leave_out_models import intercepts, local_level
from pyro_sparseguide import fit
from pyro_sparseguide.errors import AccuracyWarning

CASES = {
    "one count": lambda seed: intercepts("counts", 150, 1, seed),
    "three counts": lambda seed: intercepts("counts", 80, 3, seed),
    "binary panel": lambda seed: intercepts("binary", 120, 5, seed, 2.0),
    "local level": lambda seed: local_level(200, seed),
    "summed innovations": lambda seed: local_level(200, seed, centred=False),
}
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]


def assert_right(cv, exact):
    assert cv.doubtful == []
    np.testing.assert_allclose(cv.pointwise, exact, atol=0.3, rtol=0)
    assert cv.elpd == pytest.approx(np.sum(exact), abs=1)


def gaussian_scores(covariance, y, labels):
    whole = stats.multivariate_normal(cov=covariance).logpdf(y)
    rests = (labels != label for label in np.unique(labels))
    return [whole - stats.multivariate_normal(cov=covariance[k][:, k]).logpdf(y[k]) for k in rests]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", CASES)
def test_by_row_and_by_group(name, seed):
    model, groups, exact = CASES[name](seed)
    result = fit(model, seed=seed)
    assert_right(result.cross_validate(seed=seed), exact(np.arange(len(groups))))
    assert_right(result.cross_validate(groups, seed=seed), exact(groups))


def test_refined_draws_of_a_float32_model(float32):
    model, groups, exact = intercepts("counts", 60, 2, 0)
    assert_right(fit(model).refine().cross_validate(groups), exact(groups))


def test_a_python_loop_with_a_masked_step():
    y, seen = torch.randn(30).cumsum(0), np.arange(30) != 7

    def model():
        level = 0.0
        for t in pyro.markov(range(30)):
            level = pyro.sample(f"level_{t}", dist.Normal(level, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(level, 0.4).mask(bool(seen[t])), obs=y[t])

    times, result = np.flatnonzero(seen), fit(model)
    covariance = np.minimum(times, times[:, None]) + 1 + 0.16 * np.eye(29)
    assert_right(cv := result.cross_validate(), gaussian_scores(covariance, y[seen], times))
    assert list(cv.labels) == list(times)
    cv = result.cross_validate(np.arange(30) // 5, "y")
    assert_right(cv, gaussian_scores(covariance, y[seen], times // 5))


def test_crossed_effects_by_row_and_by_either_factor():
    a, b = torch.randint(30, (150,)), torch.randint(20, (150,))
    covariance = ((a == a[:, None]) + 1.0 * (b == b[:, None]) + 0.25 * torch.eye(150)).numpy()
    y = dist.MultivariateNormal(torch.zeros(150), torch.tensor(covariance)).sample()

    def model():
        u = pyro.sample("u", dist.Normal(0.0, 1.0).expand([30]).to_event(1))
        v = pyro.sample("v", dist.Normal(0.0, 1.0).expand([20]).to_event(1))
        pyro.sample("y", dist.Normal(u[a] + v[b], 0.5).to_event(1), obs=y)

    result = fit(model)
    for labels in (torch.arange(150), a, b):
        exact = gaussian_scores(covariance, y.numpy(), labels.numpy())
        assert_right(result.cross_validate(labels), exact)


@pytest.mark.parametrize("seed", range(2))
def test_a_heavy_tailed_prior_is_integrated_to_its_ends(seed):
    y = torch.linspace(-6, 6, 60)

    def model():
        with pyro.plate("rows", 60):
            pyro.sample("y", dist.Normal(pyro.sample("b", dist.Cauchy(0.0, 1.0)), 0.3), obs=y)

    exact = np.log(voigt_profile(y.numpy(), 0.3, 1.0))
    assert_right(fit(model, seed=seed).cross_validate(seed=seed), exact)


def test_a_factor_and_weighted_rows():
    times, weights = dist.Exponential(1.0).sample((40,)), 1.0 + torch.arange(40) % 2
    seen = times < 0.8

    def model():
        rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
        with poutine.scale(scale=weights[seen]), pyro.plate("events", int(seen.sum())):
            pyro.sample("y", dist.Exponential(rate), obs=times[seen])
        with pyro.plate("censored", int((~seen).sum())):
            pyro.factor("survived", -rate * 0.8)

    events = np.append(weights[seen], np.zeros((~seen).sum()))
    exposure = np.append((weights * times)[seen], np.full(int((~seen).sum()), 0.8))
    a, b, result = 1 + events.sum(), 1 + exposure.sum(), fit(model)
    exact = gammaln(a) - a * np.log(b) - gammaln(a - events) + (a - events) * np.log(b - exposure)
    assert_right(result.cross_validate(sites=["y", "survived"]), exact)
    assert_right(result.cross_validate(sites="survived"), exact[events == 0])
    with pytest.warns(AccuracyWarning, match="'survived'.*sites="):
        assert_right(result.cross_validate(), exact[events > 0])


@pytest.mark.parametrize("seed", range(2))
def test_terms_that_no_small_block_frees_are_right_or_doubted(seed):
    y = torch.randn(120)

    def model():
        b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([120]).to_event(1))
        pyro.sample("y", dist.Normal(b - b.mean(), 0.3).to_event(1), obs=y - y.mean())

    with pytest.warns(AccuracyWarning, match="cannot vouch"):
        cv = fit(model, seed=seed).cross_validate(seed=seed, max_refits=2)
    exact = gaussian_scores(1.09 * np.eye(120) - 1 / 120, (y - y.mean()).numpy(), np.arange(120))
    assert np.delete(np.abs(cv.pointwise - exact), cv.doubtful).max() < 0.3


def outlier(branching=False):
    """The first value alone decides the scale."""
    y = torch.cat([torch.tensor([9.0]), torch.randn(19)])

    def model():
        precision = pyro.sample("precision", dist.Gamma(2.0, 2.0))
        scale = precision.rsqrt() if not branching or precision > 0.2 else precision**-0.5
        pyro.sample("y", dist.Normal(0.0, scale).expand([20]).to_event(1), obs=y)

    shape, rate = 2 + 19 / 2, (2 + ((y**2).sum() - y**2) / 2).numpy()
    return model, stats.t.logpdf(y, 2 * shape, scale=(rate / shape) ** 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_an_outlier_is_refitted_or_else_doubted(seed):
    model, exact = outlier()
    result = fit(model, seed=seed)
    assert_right(cv := result.cross_validate(seed=seed), exact)
    assert cv.refitted == [0]
    with pytest.warns(AccuracyWarning, match=r"1 of 20 terms \(0\).*max_refits=1"):
        assert result.cross_validate(seed=seed, max_refits=0).doubtful == [0]


def test_a_model_that_branches_is_reweighted_and_checked():
    model, exact = outlier(branching=True)
    with pytest.warns(AccuracyWarning, match="branches"):
        cv = fit(model).cross_validate()
    assert cv.doubtful == [0]
    np.testing.assert_allclose(cv.pointwise[1:], exact[1:], atol=0.05)
