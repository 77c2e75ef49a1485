import arviz
import matplotlib
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from pyro_sparseguide import fit, plots
from tests.models import glmm, glmm_data, mixed, mixed_data, mixed_posterior
from tests.monte_carlo import assert_moments, assert_within

matplotlib.use("agg")


def test_summary_labels_and_constrained_moments():
    def model():
        pyro.sample("scale", dist.LogNormal(1.0, 0.5))
        pyro.sample("w", dist.Normal(torch.zeros(2, 2), 1.0).to_event(2))

    table = fit(model).summary()
    assert list(table.index) == ["scale", "w[0, 0]", "w[0, 1]", "w[1, 0]", "w[1, 1]"]
    law = dist.LogNormal(1.0, 0.5)
    expected = [law.mean, law.stddev, *law.icdf(torch.tensor([0.05, 0.5, 0.95]))]
    np.testing.assert_allclose(table.loc["scale"], expected, rtol=1e-6)


def test_globals_by_default_and_any_site_on_request():
    result = fit(glmm, glmm_data())
    draws = result.refine()
    for posterior in (result, draws):
        assert list(posterior.summary().index) == ["beta[0]", "beta[1]", "scale"]
        assert (len(posterior.summary("b")), len(posterior.summary("all"))) == (12, 15)
        assert "Converged" in repr(posterior) and "<table" in posterior._repr_html_()
    table = draws.summary()
    assert table[["ess_bulk", "ess_tail"]].min().min() >= 400 and table["r_hat"].max() <= 1.01
    assert draws.get_samples(7, group_by_chain=True)["b"].shape == (8, 7, 12)
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        result.summary("betta")


def test_covariance_and_correlation():
    args = mixed_data()
    result, exact = fit(mixed, args), mixed_posterior(*args)[0]
    block = exact.covariance_matrix[:2, 2:]
    correlation = block / exact.stddev[:2].outer(exact.stddev[2:])
    assert_close(result.covariance("beta", "b"), block)
    assert_close(result.correlation("b", "beta"), correlation.T)
    assert_within(result.refine(min_ess=2500).correlation("beta", "b"), correlation, 2500**-0.5)
    positive = fit(lambda: pyro.sample("x", dist.LogNormal(1.0, 0.3)))
    assert positive.covariance("x", constrained=False).item() == pytest.approx(0.09)
    assert positive.covariance("x").item() == pytest.approx(
        dist.LogNormal(1.0, 0.3).variance.item(), rel=0.03
    )


def test_predictions_for_new_rows():
    args = mixed_data()
    result, exact = fit(mixed, args), mixed_posterior(*args)[0]
    assert not torch.equal(*result.predict(num_samples=2)["y"])
    y = result.predict((torch.tensor([[1.0, 2.0]]), torch.tensor([3]), 6), num_samples=8000)["y"]
    row = torch.tensor([1.0, 2, 0, 0, 0, 1, 0, 0])
    assert y.shape == (8000, 1)
    assert_moments(y, row @ exact.mean, row @ exact.covariance_matrix @ row + 0.25)


def test_a_linear_gaussian_model_passes_the_diagnosis():
    diagnosis = fit(mixed, mixed_data()).diagnose()
    assert diagnosis.ok and diagnosis.table["score"].max() < 1e-6 and "adequate" in repr(diagnosis)


@pytest.mark.parametrize("refine", [False, True])
def test_arviz(refine):
    x, group, _, y = args = mixed_data()
    result = fit(mixed, args)
    data = (result.refine() if refine else result).to_arviz()
    assert data.posterior["b"].dims == ("chain", "draw", "groups")
    assert data.observed_data["y"].dims == ("rows",)
    held_out = []
    for k in range(30):
        rest = torch.arange(30) != k
        held_out.append(
            mixed_posterior(*args)[1] - mixed_posterior(x[rest], group[rest], 6, y[rest])[1]
        )
    loo = arviz.loo(data)
    weights = np.exp(-data.log_likelihood["y"].values.reshape(-1, 30))
    error = (weights / weights.mean(0)).sum(1).std() / 400**0.5  # the least ESS that refine allows
    assert_within(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo, sum(held_out), error)
    plot = getattr(arviz, "plot_posterior", None) or arviz.plot_dist
    assert plot(data, var_names=["beta"]) is not None


def test_plots_show_the_fit():
    result = fit(glmm, glmm_data())
    draws = result.refine()
    legend = plots.pattern(result.guide).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["beta", "scale", "b"]
    assert len(plots.elbo(result).axes[0].lines[0].get_xdata()) == result.steps
    panels = plots.marginals(result, draws).axes
    assert [axes.get_title() for axes in panels] == ["beta[0]", "beta[1]", "scale"]
    x, density = panels[2].lines[0].get_data()
    assert (density[1:] * np.diff(x)).sum() == pytest.approx(1, abs=0.05)
    line = plots.series(result, "b", draws).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), result.summary("b")["50%"])
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("seed", range(3))
def test_a_corrected_density_is_positive_and_has_no_false_peak(seed):
    laws = {"a": dist.Gamma(3.0, 1.0), "b": dist.Beta(2.0, 5.0), "c": dist.LogNormal(0.0, 0.5)}

    def model():
        for name, law in laws.items():
            pyro.sample(name, law.expand([4]).to_event(1))

    panels = plots.marginals(fit(model, seed=seed), sites=list(laws)).axes
    assert len(panels) == 12
    for axes in panels:
        x, density = axes.lines[1].get_data()
        peak = laws[axes.get_title()[0]].log_prob(torch.as_tensor(x)).exp().max().item()
        assert (np.diff(x) >= 0).all() and (density > 0).all()
        assert peak / 2 < density.max() < 2 * peak
    matplotlib.pyplot.close("all")


def test_a_covariance_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.model.marginals._MOST_COVARIANCES", 35)
    result = fit(glmm, glmm_data(6))
    for posterior in (result.guide, result, result.refine()):
        with pytest.raises(ValueError, match="'b' and 'b' has 36 entries"):
            posterior.covariance("b")


@pytest.mark.parametrize("plot", [plots.marginals, plots.series])
def test_plots_refuse_draws_that_are_grouped_by_chain(plot):
    result = fit(mixed, mixed_data())
    site = {"sites" if plot is plots.marginals else "site": "b"}
    with pytest.raises(ValueError, match=r"'b' have shape \(8, 50, 6\).*group_by_chain"):
        plot(result, draws={"b": torch.randn(8, 50, 6)}, **site)
    assert plot(result, draws={"b": torch.randn(50, 1, 6)}, **site).axes
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("correct", [False, True])
def test_the_weights_of_a_mixture_of_one(correct):
    def model():
        pyro.sample("a", dist.Gamma(2.0, 1.0))
        pyro.sample("w", dist.Dirichlet(torch.ones(1)))

    result = fit(model, correct=correct)
    np.testing.assert_allclose(result.summary().loc["w[0]"], [1, 0, 1, 1, 1], atol=1e-12)
    assert result.guide.quantiles([0.1])["w"].item() == pytest.approx(1)
    assert result.covariance("w").item() == pytest.approx(0)
    assert result.covariance("w", constrained=False).shape == (0, 0)
    assert [axes.get_title() for axes in plots.marginals(result).axes] == ["a", "w[0]"]
    matplotlib.pyplot.close("all")
