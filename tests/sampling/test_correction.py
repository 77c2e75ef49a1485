"""The default answer of `fit`, against quadrature and closed forms."""

import os
import subprocess
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import expit

from pyro_sparseguide import AutoSparseGaussian, fit, plots
from pyro_sparseguide.errors import AccuracyWarning, StructureWarning
from pyro_sparseguide.sampling.driver.goal import Bar
from pyro_sparseguide.sampling.hmc.chains import Chains
from tests.models import assert_posterior, mixed, mixed_data, mixed_posterior
from tests.monte_carlo import assert_within
from tests.sampling import exact
from tests.sampling.exact import (
    DEAR,
    LEVELS,
    NOISE,
    Y,
    assert_quantiles,
    assert_right,
    binary,
    binary_data,
    few_groups,
)


def test_a_funnel_and_all_that_describes_it():
    result, truth = fit(few_groups), exact.exact_few_groups()
    assert result.corrected and "Corrected" in repr(result)
    assert_right(result, truth)
    assert result.log_evidence == pytest.approx(truth.log_evidence, abs=0.2)
    diagnosis = result.diagnose()
    assert diagnosis.ok and diagnosis.table["ess"].min() >= 400

    true = truth.quantiles["scale"]
    for draws in result.sample(4000)["scale"], result.to_arviz(4000).posterior["scale"]:
        assert_quantiles(np.quantile(draws, LEVELS), true, 1 / (1 / exact.CHEAP + 1 / 4000))
    pull = truth.scale**2 / (truth.scale**2 + NOISE[3] ** 2)
    centre, weights = truth.mean + pull * (Y[3] - truth.mean), truth.weights
    mean = (weights * centre).sum()
    variance = (weights * ((centre - mean) ** 2 + pull * NOISE[3] ** 2)).sum()
    row = result.summary("b").iloc[3]
    assert_within([row["mean"], row["sd"]], [mean, variance**0.5], (variance / exact.CHEAP) ** 0.5)
    scale = truth.scale - (weights * truth.scale).sum()
    with_scale = (weights * (centre - mean) * scale).sum()
    square = (weights * ((centre - mean) ** 2 + pull * NOISE[3] ** 2) * scale**2).sum()
    assert_within(result.covariance("scale", "b")[3], with_scale, (square / exact.CHEAP) ** 0.5)
    predicted, total = result.predict(num_samples=4000)["y"][:, 3], variance + NOISE[3] ** 2
    assert_within(
        predicted.var(), total, (2 * total**2 / 4000 + 2 * variance**2 / exact.CHEAP) ** 0.5
    )
    gaussian, corrected = plots.marginals(result, sites="scale").axes[0].lines
    assert corrected.get_xdata().min() < true[0] < gaussian.get_xdata().min()


def test_the_guide_and_the_elbo_stay_the_gaussians():
    corrected, plain = fit(few_groups, seed=1), fit(few_groups, seed=1, correct=False)
    assert corrected.elbo == plain.elbo and torch.equal(corrected.guide.loc, plain.guide.loc)
    assert not plain.corrected and plain.log_evidence is None
    assert "scale" in plain.diagnose().doubtful


def test_the_papers_algorithm_is_corrected_only_on_request():
    assert not fit(few_groups, method="adadelta").corrected
    assert_right(fit(few_groups, method="adadelta", correct=True), exact.exact_few_groups())


@pytest.mark.parametrize("groups", [150, 12_000])
def test_binary_data(groups):
    args = binary_data(groups)
    result, truth = fit(binary, args), exact.exact_binary(*args)
    assert_right(result, truth)
    gaussian = result.guide.quantiles(LEVELS)["scale"]
    assert exact.errors(gaussian, truth.quantiles["scale"])[1] < 0.8
    draws, table = result.sample(600), result.summary("b")
    assert (np.abs(draws["b"].mean(0).numpy() - table["mean"]) < 0.25 * table["sd"]).all()
    b, (_, mean, _), (_, scale, _) = np.linspace(-15, 15, 3001), *truth.quantiles.values()
    for successes in range(6):
        mass = stats.binom.pmf(successes, 5, expit(b)) * stats.norm.pdf(b, mean, scale)
        law = stats.rv_discrete(values=(np.arange(len(b)), mass / mass.sum()))
        rows, sd = table[args[0].numpy() == successes], law.std() / 100
        assert rows["mean"].mean() == pytest.approx(law.mean() / 100 - 15, abs=0.1 * sd)
        assert rows["sd"].mean() == pytest.approx(sd, rel=0.13)
    assert np.mean(draws["b"].std(0).numpy() / table["sd"]) == pytest.approx(1, abs=0.02)
    assert draws["scale"].std().item() == pytest.approx(result.summary()["sd"]["scale"], rel=0.1)


def test_a_skewed_global_of_a_large_model():
    (y,) = binary_data(9000)

    def skewed():
        binary(y)
        pyro.sample("rare", dist.Gamma(0.6, 1.0))

    found = np.log(fit(skewed).summary("rare")[["5%", "50%", "95%"]])
    assert_quantiles(found, np.log(stats.gamma.ppf(LEVELS, 0.6)), DEAR)


def test_the_evidence_of_a_conjugate_regression():
    x = torch.randn(12, 3)
    y = x @ torch.tensor([1.0, -2.0, 0.5]) + torch.randn(12)

    def model():
        sd = pyro.sample("variance", dist.InverseGamma(2.0, 3.0)).sqrt()
        beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 2 * sd).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, sd).to_event(1), obs=y)

    marginal = stats.multivariate_t(np.zeros(12), 1.5 * (torch.eye(12) + 4 * x @ x.T), 4)
    assert fit(model).log_evidence == pytest.approx(marginal.logpdf(y), abs=0.1)


def test_an_exact_gaussian_keeps_its_noise_free_answers():
    args = mixed_data()
    result, (posterior, evidence) = fit(mixed, args), mixed_posterior(*args)
    assert not result.corrected and result.log_evidence == pytest.approx(evidence, abs=1e-6)
    assert_posterior(result.guide, posterior)
    np.testing.assert_allclose(result.summary("all")["sd"], posterior.stddev, rtol=1e-6)


def test_a_gaussian_that_cannot_be_told_from_the_correction_stands():
    result = fit(lambda: pyro.sample("x", dist.Gamma(40.0, 1.0)))
    assert not result.corrected and result.log_evidence == pytest.approx(0, abs=0.05)


def test_a_pattern_that_lacks_links_is_corrected():
    args = mixed_data(num_groups=15)
    result = fit(mixed, args, guide=AutoSparseGaussian(mixed, structure="diagonal"))
    sd = mixed_posterior(*args)[0].stddev
    np.testing.assert_allclose(result.summary("all")["sd"], sd, rtol=0.13)


def test_a_truncated_pattern_is_corrected():
    a, b, y = torch.randint(40, (900,)), torch.randint(30, (900,)), torch.randn(900)

    def model():
        u = pyro.sample("u", dist.Normal(torch.zeros(40), 3.0).to_event(1))
        v = pyro.sample("v", dist.Normal(torch.zeros(30), 3.0).to_event(1))
        pyro.sample("y", dist.Normal(u[a] + v[b], 1.0).to_event(1), obs=y)

    with pytest.warns(StructureWarning):
        result = fit(model, guide=AutoSparseGaussian(model, max_nnz=300))
    design = torch.hstack([torch.eye(40)[a], torch.eye(30)[b]])
    sd = torch.linalg.inv(design.T @ design + torch.eye(70) / 9).diagonal().sqrt()
    np.testing.assert_allclose(result.summary("all")["sd"], sd, rtol=0.15)


def test_a_spent_budget_names_every_doubtful_site(monkeypatch):
    for name in "_SMALL_BUDGET", "_BUDGET_GRADIENTS":
        monkeypatch.setattr(f"pyro_sparseguide.sampling.driver.correction.{name}", 1)
    monkeypatch.setattr("pyro_sparseguide.sampling.driver.correction._TRUSTED", Bar(10_000))
    names = [f"rate_{k}" for k in range(9)]

    with pytest.warns(AccuracyWarning, match=r"too slowly.*'rate_.*refine\(\)"):
        result = fit(lambda: [pyro.sample(name, dist.Gamma(2.0, 1.0)) for name in names])
    assert "WARNING" in repr(result) and "doubtful" in result._repr_html_()
    diagnosis = result.diagnose()
    assert sorted(diagnosis.doubtful) == names and result.log_evidence is None
    assert set(diagnosis.table["cause"]) == {"slow mixing"}


def interrupt_at(monkeypatch, sweep):
    calls, original = iter(range(sweep, -1, -1)), Chains.sweep

    def interrupted(self, warming=False):
        if not warming and not next(calls):
            raise KeyboardInterrupt
        return original(self, warming)

    monkeypatch.setattr(Chains, "sweep", interrupted)


def test_ctrl_c_before_any_draws_returns_the_gaussian(monkeypatch):
    interrupt_at(monkeypatch, 0)
    with pytest.warns(AccuracyWarning, match="interrupted.*answer is the Gaussian"):
        result = fit(few_groups, seed=1)
    assert result.converged and not result.corrected
    assert result.summary().equals(fit(few_groups, seed=1, correct=False).summary())


def test_a_later_ctrl_c_returns_the_draws_so_far(monkeypatch):
    interrupt_at(monkeypatch, 15)
    with pytest.warns(AccuracyWarning, match="interrupted at an ESS.*draws so far"):
        result = fit(few_groups)
    diagnosis = result.diagnose()
    assert result.corrected and not diagnosis.ok
    assert_right(result, exact.exact_few_groups(), diagnosis.table["ess"].min())


def test_the_progress_bar_shows_the_ess(capsys):
    fit(few_groups, progress_bar=True)
    last = [bar for bar in capsys.readouterr().err.split("\r") if bar.startswith("correct")][-1]
    assert int(last.split("ESS ")[1].split("]")[0].replace(",", "")) > 100


def test_a_seed_gives_the_same_text_in_another_process():
    script = """
import pyro, pyro.distributions as dist
from pyro_sparseguide import fit
from pyro_sparseguide.sampling.driver import correction

def model():
    for name in "north", "east", "south", "west", "up", "down":
        pyro.sample(name + "_x", dist.Normal(0.0, pyro.sample(name, dist.HalfCauchy(1.0))))

print(fit(model, seed=4))
correction._SMALL_BUDGET = correction._BUDGET_GRADIENTS = 1
print(fit(model, seed=4))
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-Wignore", "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert b"WARNING" in first and first == second


@pytest.mark.parametrize("correct", [False, True])
def test_refine_gets_through_the_funnel(correct):
    draws = fit(few_groups, correct=correct).refine(min_ess=1500)
    assert draws.converged and draws.gradients < 20_000
    assert_right(draws, exact.exact_few_groups())


@pytest.mark.parametrize("count", [15, 120])
@pytest.mark.parametrize("prior", [dist.LogNormal, dist.HalfCauchy])
def test_rounding_noise_far_out_is_no_mode(prior, count, seed):
    y = dist.GammaPoisson(3.0, 0.3).sample((count,))
    prior = prior(0.0, 1.0) if prior is dist.LogNormal else prior(1.0)

    def model():
        shape = pyro.sample("shape", prior)
        mean = pyro.sample("log_mean", dist.Normal(0.0, 5.0)).exp()
        pyro.sample("y", dist.GammaPoisson(shape, shape / mean).expand([count]).to_event(1), obs=y)

    grid = torch.linspace(-3, 12, 1500)
    shape, log_mean = grid.exp()[:, None, None], torch.linspace(1, 4, 60)[:, None]
    logs = dist.GammaPoisson(shape, shape / log_mean.exp()).log_prob(y).sum(-1)
    logs = (logs - log_mean.T**2 / 50).logsumexp(1) + prior.log_prob(grid.exp()) + grid
    true = np.interp(LEVELS, logs.softmax(0).cumsum(0), grid)
    for k in range(4):
        found = np.log(fit(model, seed=seed + k).summary("shape")[["5%", "50%", "95%"]])
        assert_quantiles(found, true, DEAR)


def test_a_funnel_beside_a_call_to_torch():
    times = torch.linspace(0, 5, 60)
    covariance = (-(times[:, None] - times).abs()).exp()
    y = dist.MultivariateNormal(torch.zeros(60), covariance).sample()

    def model():
        few_groups()
        variance = pyro.sample("variance", dist.InverseGamma(2.0, 3.0))
        pyro.sample("series", dist.MultivariateNormal(0 * y, variance * covariance), obs=y)

    result = fit(model)
    ess = result.diagnose().table["ess"].min()  # the call makes its draws dear
    assert ess >= DEAR
    assert_right(result, exact.exact_few_groups(), ess)
    true = stats.invgamma.ppf(LEVELS, 32, scale=3 + (y @ covariance.inverse() @ y).item() / 2)
    assert_quantiles(result.summary("variance")[["5%", "50%", "95%"]], true, ess)
