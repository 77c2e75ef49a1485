"""`fit` from its default start, on awkward units and geometry."""

import math
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import pyro_sparseguide
from benchmarks import models
from benchmarks.engine import stable
from pyro_sparseguide.errors import AccuracyWarning, ConvergenceWarning

fit = partial(pyro_sparseguide.fit, correct=False)


@pytest.mark.parametrize("unit", [1e-4, 1e3, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_units_do_not_matter(unit, dtype):
    torch.set_default_dtype(dtype)
    group = torch.arange(40).repeat(5)
    y = 8 + 0.7 * torch.randn(40)[group] + torch.randn(200)

    def model(unit):
        mean = pyro.sample("mean", dist.Normal(0.0, 100 * unit))
        tau, sigma = pyro.sample("sds", dist.HalfCauchy(10 * unit).expand([2]).to_event(1))
        with pyro.plate("groups", 40):
            b = pyro.sample("b", dist.Normal(0.0, tau))
        with pyro.plate("rows", 200):
            pyro.sample("y", dist.Normal(mean + b[group], sigma), obs=unit * y)

    plain, scaled = fit(model, (1.0,)), fit(model, (unit,))
    assert scaled.elbo + 200 * math.log(unit) == pytest.approx(plain.elbo, abs=0.2)
    np.testing.assert_allclose(scaled.summary() / unit, plain.summary(), rtol=0.05)
    assert scaled.sample(2)["b"].dtype == dtype


@pytest.mark.parametrize("groups", [3, 6])
def test_a_few_groups_in_large_units(groups):
    group, x = torch.arange(300) % groups, 5000 + 2000 * torch.randn(300)
    y = 2 + 3e-4 * x + torch.linspace(-1, 1, groups)[group] + torch.randn(300)

    def model(unit):
        a = pyro.sample("a", dist.Normal(0.0, 10 * unit))
        slope = pyro.sample("slope", dist.Normal(0.0, unit / 100))
        sigma, tau = (pyro.sample(name, dist.HalfCauchy(unit)) for name in ("sigma", "tau"))
        with pyro.plate("groups", groups):
            b = pyro.sample("b", dist.Normal(0.0, tau))
        pyro.sample("y", dist.Normal(a + slope * x + b[group], sigma).to_event(1), obs=unit * y)

    expected = fit(model, (1.0,)).elbo - 300 * math.log(3e4)
    for seed in range(3):
        assert fit(model, (3e4,), seed=seed).elbo == pytest.approx(expected, abs=0.3)


def test_first_order_steps_survive_long_columns(monkeypatch):
    """Hundreds of columns that each move a little can together throw a cumulative sum far out."""
    y = torch.randn(200) * (0.2 * torch.randn(200).cumsum(0)).exp()

    def model():
        steps = pyro.sample("steps", dist.Normal(torch.zeros(200), 0.5).to_event(1))
        pyro.sample("y", dist.Normal(0.0, steps.cumsum(0).exp()).to_event(1), obs=y)

    expected = fit(model).elbo
    monkeypatch.setattr("pyro_sparseguide.variational.choice._MOST_COLOURS", 0)
    result = fit(model, guide=pyro_sparseguide.AutoSparseGaussian(model, structure="dense"), seed=0)
    assert "first order" in repr(result) and result.elbo == pytest.approx(expected, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_stable_noise_ends_above_a_diagonal_guide(seed):
    y = models.load("dem")[1][0][:200] / 100
    diagonal = stable.auto_normal(y)
    elbo = -pyro.infer.Trace_ELBO(num_particles=200).loss(stable.model, diagonal, y)
    result = fit(stable.model, (y,), seed=seed)
    assert result.converged and result.elbo > elbo + 10


def test_first_order_steps_reach_the_optimum_of_a_dense_pattern(monkeypatch):
    first, second = torch.randint(150, (2, 3000))
    skill = torch.randn(150)
    wins = torch.bernoulli((skill[first] - skill[second]).sigmoid())

    def model():
        scale = pyro.sample("scale", dist.Exponential(1.0))
        with pyro.plate("players", 150):
            a = pyro.sample("a", dist.Normal(0.0, scale))
        pyro.sample("wins", dist.Bernoulli(logits=a[first] - a[second]).to_event(1), obs=wins)

    expected = fit(model).elbo
    monkeypatch.setattr("pyro_sparseguide.variational.choice._MOST_COLOURS", 0)
    result = fit(model, max_steps=200)
    assert "first order" in repr(result) and result.elbo == pytest.approx(expected, abs=0.3)


def test_raw_age_and_its_square(float32):
    age = 20 + 60 * torch.rand(2000)
    x = torch.stack([age**0, age, age**2], 1)
    y = torch.bernoulli(torch.sigmoid(1 - ((age - 50) / 20) ** 2))

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1000.0).expand([3]).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=x @ beta).to_event(1), obs=y)

    beta, design = torch.zeros(3).double(), x.double()
    for _ in range(20):
        p = (design @ beta).sigmoid()
        covariance = (design.T * (p * (1 - p)) @ design).inverse()
        beta += covariance @ design.T @ (y - p)
    table, sd = fit(model).summary(), covariance.diag().sqrt().numpy()
    assert (abs(table["mean"] - beta.numpy()) < 0.15 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.03)


def test_a_symmetric_start_leaves_its_saddle_point():
    loadings = torch.tensor([1.0, 2.0, -1.0])
    y = torch.randn(200, 1) * loadings + 0.5 * torch.randn(200, 3)

    def model():
        w = pyro.sample("w", dist.Normal(0.0, 2.0).expand([3]).to_event(1))
        with pyro.plate("rows", 200):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(z[:, None] * w, 0.5).to_event(1), obs=y)

    with pytest.warns(AccuracyWarning, match="another mode.*'w'"):
        w = fit(model).guide.median()["w"]
    values, vectors = torch.linalg.eigh(y.T @ y / len(y))
    best = vectors[:, -1] * (values[-1] - 0.5**2).sqrt()  # Tipping and Bishop's estimate
    assert_close(w * w[0].sign(), best * best[0].sign(), atol=0.1, rtol=0)  # a posterior SD


def test_a_variance_near_zero_and_sparse_groups():
    group = torch.cat([torch.arange(60).repeat(5), torch.tensor([60])])  # group 61 has no rows
    y = torch.randn(301)

    def model():
        tau = pyro.sample("tau", dist.HalfNormal(5.0))
        with pyro.plate("groups", 62):
            b = pyro.sample("b", dist.Normal(0.0, tau))
        pyro.sample("y", dist.Normal(b[group], 1.0).to_event(1), obs=y)

    table = fit(model).summary("all")
    assert 0.02 < table["mean"]["tau"] < 0.35
    assert table["sd"]["b[61]"] == pytest.approx(table["50%"]["tau"], rel=0.05)


@pytest.mark.parametrize("kind", ["real", "positive", "sum"])
def test_an_improper_posterior_is_named(kind):
    def model():
        support = getattr(dist.constraints, kind, dist.constraints.real)
        pyro.sample("fine", dist.Normal(0.0, 1.0))
        loose = pyro.sample("loose", dist.ImproperUniform(support, (), (2,)))
        if kind == "sum":
            pyro.sample("y", dist.Normal(loose.sum(), 1.0), obs=torch.tensor(1.0))

    with pytest.warns(ConvergenceWarning, match="improper: nothing bounds site 'loose',"):
        result = fit(model)
    assert not result.converged and not result.diagnose().ok


@pytest.mark.parametrize("kink", ["prior", "likelihood"])
def test_a_kink_beside_a_parameter(kink, seed):
    """With one latent, the ELBO of a Gaussian is a one-dimensional integral."""
    y = 300 + torch.tensor([-1.5, 0.3, 1.1, -0.2, 0.6, 2.0])
    prior, noise = (dist.Laplace, dist.Normal) if kink == "prior" else (dist.Normal, dist.Laplace)

    def log_joint(x, centre, scale):
        return prior(centre, 0.3).log_prob(x) + noise(x[..., None], scale).log_prob(y).sum(-1)

    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
        pyro.factor("f", log_joint(x, pyro.param("centre", torch.tensor(0.0)), scale))

    z = dist.Normal(0.0, 1.0).icdf((torch.arange(2000) + 0.5) / 2000)

    def loss(p):
        return -(log_joint(p[0] + math.exp(p[1]) * z, p[2], math.exp(p[3])).mean().item() + p[1])

    best = scipy.optimize.minimize(loss, [300.0, -1, 300, 0], method="Nelder-Mead").x
    widths = []
    for k in range(5):
        pyro.clear_param_store()
        result = fit(model, seed=seed + k)
        assert result.converged and result.steps < 600
        assert pyro.param("centre").item() == pytest.approx(best[2], abs=0.06)
        assert pyro.param("scale").item() == pytest.approx(math.exp(best[3]), rel=0.04)
        widths.append(result.summary()["sd"]["x"])
    # Few draws meet the kink, so one fit in ten is further off than this.
    assert np.median(widths) == pytest.approx(math.exp(best[1]), rel=0.08)
