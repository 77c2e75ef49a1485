"""`fit` against independent answers."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.optimize
import scipy.stats
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.infer.autoguide import AutoDiagonalNormal, AutoMultivariateNormal
from torch.testing import assert_close

from pyro_sparseguide import AutoSparseGaussian, fit
from pyro_sparseguide.errors import StructureWarning
from tests.models import (
    assert_posterior,
    mixed,
    mixed_data,
    mixed_posterior,
    train,
)
from tests.monte_carlo import assert_within


def test_a_linear_mixed_model_is_exact():
    args = mixed_data()
    result, (exact, evidence) = fit(mixed, args), mixed_posterior(*args)
    assert result.converged and result.steps == len(result.history) < 15
    assert result.elbo == pytest.approx(evidence, abs=1e-6)
    assert_posterior(result.guide, exact)


def test_a_trend_and_season_match_the_kalman_smoother():
    length = 40
    y = torch.randn(length).cumsum(0) + torch.tensor([2.0, -1, 0, -1]).repeat(10)

    def model():
        level = pyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), (length,)))
        season = pyro.sample("season", dist.ImproperUniform(dist.constraints.real, (), (42,)))
        start = torch.cat([level[:1], season[:3]])
        pyro.factor("start", dist.Normal(0.0, 10.0).log_prob(start).sum())
        pyro.factor("trend", dist.Normal(0.0, 0.5).log_prob(level.diff()).sum())
        pyro.factor("cycle", dist.Normal(0.0, 0.1).log_prob(season.unfold(0, 4, 1).sum(-1)).sum())
        pyro.sample("y", dist.Normal(level + season[2:], 0.7).to_event(1), obs=y)

    step = np.array([[1.0, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]])
    shock, look = np.diag([0.25, 0.01, 0, 0]), np.array([1.0, 1, 0, 0])
    mean, cov, filtered = np.zeros(4), 100 * np.eye(4), []
    for value in y.numpy():
        gain = cov @ look / (look @ cov @ look + 0.49)
        filtered.append((mean + gain * (value - look @ mean), cov - np.outer(gain, look @ cov)))
        mean, cov = step @ filtered[-1][0], step @ filtered[-1][1] @ step.T + shock
    smoothed = [filtered[-1]]
    for mean, cov in filtered[-2::-1]:
        ahead = step @ cov @ step.T + shock
        gain, (later, spread) = cov @ step.T @ np.linalg.inv(ahead), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later - step @ mean), cov + gain @ (spread - ahead) @ gain.T)
        )

    result = fit(model)
    for k, table in enumerate([result.summary("level"), result.summary("season")[2:]]):
        np.testing.assert_allclose(table["mean"], [m[k] for m, _ in smoothed], atol=1e-6)
        np.testing.assert_allclose(table["sd"], [c[k, k] ** 0.5 for _, c in smoothed], rtol=1e-6)


def test_a_kink_against_the_closed_form():
    y = torch.tensor([0.0, 0.4, 1.0, -2.5])

    def model():
        with pyro.plate("items", 4):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Laplace(0.0, 0.3)), 1.0), obs=y)

    def loss(p, y):
        mean, sd = p[0], math.exp(p[1])
        absolute = scipy.stats.foldnorm.mean(abs(mean) / sd, scale=sd)
        return absolute / 0.3 + ((y - mean) ** 2 + sd**2) / 2 - p[1]

    best = np.array([scipy.optimize.minimize(loss, [0.1, 0], (v,)).x for v in y.tolist()])
    table = fit(model, correct=False).summary("x")
    np.testing.assert_allclose(table["mean"], best[:, 0], atol=0.02)
    np.testing.assert_allclose(table["sd"], np.exp(best[:, 1]), rtol=0.03)


def test_a_diagonal_structure_reaches_the_mean_field_optimum():
    args = mixed_data(num_groups=15)
    exact = mixed_posterior(*args)[0]
    guide = fit(mixed, args, guide=AutoSparseGaussian(mixed, structure="diagonal")).guide
    assert ((guide.loc - exact.mean) / exact.stddev).abs().max() < 0.15
    assert_close(
        guide.get_posterior().stddev, exact.precision_matrix.diag() ** -0.5, rtol=0.05, atol=0
    )


def test_a_truncated_guide_reports_its_own_quantiles():
    a, b, y = torch.randint(40, (300,)), torch.randint(30, (300,)), torch.randn(300)

    def model():
        u = pyro.sample("u", dist.Normal(torch.zeros(40), 0.5).to_event(1))
        v = pyro.sample("v", dist.Normal(torch.zeros(30), 0.5).to_event(1))
        pyro.sample("y", dist.Normal(u[a] + v[b], 1.0).to_event(1), obs=y)

    with pytest.warns(StructureWarning, match="'u', 'v' needs at least.*max_nnz=300.*Raise"):
        result = fit(model, guide=AutoSparseGaussian(model, max_nnz=300))
    assert result.guide.structure.truncated and result.guide.structure.nnz <= 300
    assert 0 < fit(model).elbo - result.elbo < 5
    sd = result.sample(40_000)["u"].std(0).numpy()
    np.testing.assert_allclose(result.summary("u")["sd"], sd, rtol=0.02)


def test_a_missing_second_derivative():
    def model():
        x = pyro.sample("x", dist.Normal(torch.ones(2, 2), 0.01).to_event(2))
        pyro.factor("f", -torch.cdist(x, torch.zeros(1, 2)).sum())

    result = fit(model)
    assert result.converged
    np.testing.assert_allclose(result.summary()["sd"], 0.01, rtol=0.02)


def test_constrained_supports_have_the_right_jacobian():
    """With normalised priors and no data the evidence is one, so the ELBO is just below zero."""
    ordered = dist.transforms.OrderedTransform()

    def model():
        pyro.sample("L2", dist.LKJCholesky(2, 8.0))
        pyro.sample("L3", dist.LKJCholesky(3, 20.0))
        pyro.sample("w", dist.Dirichlet(torch.tensor([20.0, 30.0, 50.0])))
        pyro.sample("rate", dist.Gamma(30.0, 0.1))
        pyro.sample("bounded", dist.Uniform(-3.0, 20.0))
        base = dist.Normal(torch.zeros(3), 1.0).to_event(1)
        pyro.sample("cuts", dist.TransformedDistribution(base, [ordered]))

    result = fit(model)
    draws = result.sample(4000)
    assert -0.2 < result.elbo < 0.1
    assert [v.shape[1:] for v in draws.values()] == [(2, 2), (3, 3), (3,), (), (), (3,)]
    assert_close(draws["w"].mean(0), torch.tensor([0.2, 0.3, 0.5]), atol=0.01, rtol=0)
    assert (draws["cuts"].diff() > 0).all()


def test_a_marked_discrete_latent_is_summed_out():
    y = torch.cat([torch.randn(40) - 2, torch.randn(20) + 2])

    def model(enumerated):
        means = pyro.sample("means", dist.Normal(torch.tensor([-4.0, 4.0]), 2.0).to_event(1))
        choice = dist.Categorical(pyro.sample("w", dist.Dirichlet(torch.ones(2))))
        with pyro.plate("rows", 60):
            if enumerated:
                z = pyro.sample("z", choice, infer={"enumerate": "parallel"})
                pyro.sample("y", dist.Normal(means[z], 1.0), obs=y)
            else:
                pyro.sample("y", dist.MixtureSameFamily(choice, dist.Normal(means, 1.0)), obs=y)

    summed, direct = fit(model, (True,)), fit(model, (False,))
    np.testing.assert_allclose(summed.summary(), direct.summary(), atol=0.02)
    losses = train(model, summed.guide, (True,), 30, TraceEnum_ELBO(max_plate_nesting=1))
    assert -np.mean(losses) == pytest.approx(direct.elbo, abs=0.3)


def test_scale_mask_and_condition():
    x, group, _, y = mixed_data()
    keep = torch.arange(30) % 3 > 0

    def masked():
        beta = pyro.sample("beta", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        b = pyro.sample("b", dist.Normal(0.0, 0.8).expand([6]).to_event(1))
        with pyro.plate("rows", 30), poutine.mask(mask=keep), poutine.scale(scale=4.0):
            pyro.sample("y", dist.Normal(x @ beta + b[group], 1.0))

    guide = fit(poutine.condition(masked, {"y": y})).guide
    assert_posterior(guide, mixed_posterior(x[keep], group[keep], 6, y[keep])[0])


def test_obs_mask_imputes():
    y, seen = torch.tensor([1.0, 2.0, 0.0, 3.0]), torch.tensor([True, True, False, True])

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=seen)

    row = fit(model).summary("all").loc["y_unobserved[2]"]
    assert (row["mean"], row["sd"]) == pytest.approx((1.5, 1.25**0.5))


@pytest.mark.parametrize("method", ["natural", "adadelta"])
def test_the_models_parameters_are_learned(method):
    y = 3 + 2 * torch.randn(50)

    def model():
        mean = pyro.param("mean", torch.tensor(0.0))
        scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
        with pyro.plate("rows", 50):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(mean, scale)), 1.0), obs=y)

    fit(model, method=method)
    expected = y.mean().item(), (y.var(unbiased=False) - 1).sqrt().item()
    found = pyro.param("mean").item(), pyro.param("scale").item()
    assert found == pytest.approx(expected, abs=0.03 if method == "natural" else 0.15)


@pytest.mark.parametrize("make", [AutoSparseGaussian, AutoMultivariateNormal, AutoDiagonalNormal])
def test_the_papers_algorithms(make):
    args = mixed_data()
    exact, evidence = mixed_posterior(*args)
    sd = exact.stddev
    if make is AutoDiagonalNormal:
        sd = exact.precision_matrix.diag() ** -0.5
        evidence -= (exact.entropy() - dist.Normal(0, sd).entropy().sum()).item()
    result = fit(mixed, args, guide=make(mixed), method="adadelta")
    assert result.converged and result.steps % 2500 == 0
    assert evidence - 0.5 < result.elbo < evidence + 0.2
    low, high = result.guide.quantiles([0.1587, 0.8413])["b"]
    assert_close((high - low) / 2, sd[2:], rtol=0.25, atol=0)
    np.testing.assert_allclose(result.summary("b")["sd"], (high - low) / 2, rtol=1e-3)


def test_a_branch_is_never_frozen():
    def model(branching):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        if branching:
            pyro.factor("f", -4 * x**2 if x > 0 else 0 * x)
        else:
            pyro.factor("f", -4 * x.relu() ** 2)

    guarded, traced = fit(model, (True,)), fit(model, (False,))
    assert "untraced" not in repr(guarded) + repr(traced)
    # Halves of N(0, 1) and N(0, 1 / 9), weighed 3 to 1. At an ESS of 1,000 the error is 0.022.
    mean = (2 / np.pi) ** 0.5 * (1 / 12 - 3 / 4)
    for result in guarded, traced:
        found = result.summary().loc["x", ["mean", "sd"]]
        assert_within(found.to_list(), [mean, (7 / 9 - mean**2) ** 0.5], 0.022)
