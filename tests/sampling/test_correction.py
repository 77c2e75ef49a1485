"""The default answer of `fit`, against quadrature and closed forms."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats
from scipy.special import expit

from pyro_sparseguide import AutoSparseGaussian, fit, plots
from pyro_sparseguide.errors import AccuracyWarning, StructureWarning
from pyro_sparseguide.sampling.ensemble import Ensemble
from tests.models import assert_posterior, mixed, mixed_data, mixed_posterior
from tests.sampling import exact
from tests.sampling.exact import LEVELS, NOISE, Y, assert_right, binary, binary_data, few_groups


def test_a_funnel_and_all_that_describes_it():
    result, truth = fit(few_groups), exact.exact_few_groups()
    assert result.corrected and "Corrected" in repr(result)
    assert_right(result, truth)
    assert result.log_evidence == pytest.approx(truth.log_evidence, abs=0.2)
    diagnosis = result.diagnose()
    assert diagnosis.ok and diagnosis.table["ess"].min() >= 400

    true = truth.quantiles["scale"]
    for draws in result.sample(4000)["scale"], result.to_arviz(4000).posterior["scale"]:
        assert exact.errors(np.quantile(draws, LEVELS), true)[1] == pytest.approx(1, abs=0.13)
    pull = truth.scale**2 / (truth.scale**2 + NOISE[3] ** 2)
    centre, weights = truth.mean + pull * (Y[3] - truth.mean), truth.weights
    mean = (weights * centre).sum()
    variance = (weights * ((centre - mean) ** 2 + pull * NOISE[3] ** 2)).sum()
    row = result.summary("b").iloc[3]
    assert (row["mean"], row["sd"]) == pytest.approx((mean, variance**0.5), abs=0.35)
    with_scale = (weights * (centre - mean) * truth.scale).sum()
    assert result.covariance("scale", "b")[3].item() == pytest.approx(with_scale, rel=0.25)
    predicted = result.predict(num_samples=4000)["y"][:, 3]
    assert predicted.var().item() == pytest.approx(variance + NOISE[3] ** 2, rel=0.1)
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


def test_a_large_model_with_a_skewed_global_warns():
    (y,) = binary_data(9000, scale=0.5)

    def skewed():
        binary(y)
        pyro.sample("rare", dist.Gamma(0.6, 1.0))

    with pytest.warns(AccuracyWarning, match="skewed.*'rare'"):
        fit(skewed)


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


def test_a_truncated_pattern_that_is_too_dear_warns(monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.fitting.correcting._budget", lambda *_: 1e5)
    a, b, y = torch.randint(40, (900,)), torch.randint(30, (900,)), torch.randn(900)

    def model():
        u = pyro.sample("u", dist.Normal(torch.zeros(40), 3.0).to_event(1))
        v = pyro.sample("v", dist.Normal(torch.zeros(30), 3.0).to_event(1))
        pyro.sample("y", dist.Normal(u[a] + v[b], 1.0).to_event(1), obs=y)

    with pytest.warns(StructureWarning), pytest.warns(AccuracyWarning, match="too long.*'u'"):
        assert not fit(model, guide=AutoSparseGaussian(model, max_nnz=300)).corrected


def test_a_horseshoe_warns_and_points_to_refine():
    y = torch.cat([torch.randn(97), torch.full((3,), 8.0)])

    def model():
        overall = pyro.sample("overall", dist.HalfCauchy(0.1))
        with pyro.plate("effects", 100):
            own = pyro.sample("own", dist.HalfCauchy(1.0))
            pyro.sample(
                "y", dist.Normal(pyro.sample("b", dist.Normal(0.0, overall * own)), 1), obs=y
            )

    with pytest.warns(AccuracyWarning, match=r"'overall'.*refine\(\)"):
        result = fit(model)
    assert "WARNING" in repr(result) and "doubtful" in result._repr_html_()
    assert "overall" in result.diagnose().doubtful and result.log_evidence is None


def test_ctrl_c_returns_the_gaussian(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Ensemble, "sweep", interrupt)
    with pytest.warns(AccuracyWarning, match="interrupted"):
        result = fit(few_groups, seed=1)
    assert result.converged and not result.corrected
    assert result.summary().equals(fit(few_groups, seed=1, correct=False).summary())


@pytest.mark.parametrize("correct", [False, True])
def test_refine_gets_through_the_funnel(correct):
    draws = fit(few_groups, correct=correct).refine(min_ess=1500)
    assert draws.converged and draws.gradients < 20_000
    assert_right(draws, exact.exact_few_groups())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["few groups", "binary"])
def test_simulation_based_calibration(kind):
    def trials(y):
        mean, scale = (
            pyro.sample("mean", dist.Normal(0.0, 1.0)),
            pyro.sample("scale", dist.HalfNormal(2.0)),
        )
        with pyro.plate("groups", 40):
            b = pyro.sample("b", dist.Normal(mean, scale))
            pyro.sample("y", dist.Binomial(5, logits=b), obs=y)

    model, ranks, warned = few_groups if kind == "few groups" else trials, [], 0
    for _ in range(200):
        truth = poutine.trace(poutine.uncondition(model)).get_trace(None).nodes
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            draws = fit(model, (truth["y"]["value"],)).sample(1000)
        warned += bool(caught)
        below = [(draws[name] < truth[name]["value"]).double().mean(0) for name in draws]
        ranks.append(torch.cat([rank.reshape(-1)[:1] for rank in below]))
    assert warned <= 10
    for column in torch.stack(ranks).T:
        assert stats.kstest(column, "uniform").pvalue > 0.002
