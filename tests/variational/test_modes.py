"""The first optimum that `fit` meets is not always the answer."""

import importlib.util

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

from benchmarks.models import SHARED
from pyro_sparseguide import AutoSparseGaussian
from tests.models import glmm, glmm_data
from tests.variational.solving import solve


def clusters():
    x = pyro.sample("x", dist.Normal(0.0, 20.0))
    y = torch.tensor([-1.0, -1.1, 9.0, 9.1, 9.2])
    pyro.sample("y", dist.Cauchy(x, 0.3).expand([5]).to_event(1), obs=y)


def test_the_heavier_mode_is_kept():
    for seed in range(3):
        outcome, _ = solve(clusters, seed=seed)
        assert outcome.gaussian.loc[0] == pytest.approx(9.1, abs=0.1) and not outcome.doubts


def test_a_start_of_the_users_own_chooses_the_mode():
    start = init_to_value(values={"x": torch.tensor(-1.0)})
    trained = AutoSparseGaussian(clusters)
    trained()
    trained.loc.data.fill_(-1.0)
    for guide in (AutoSparseGaussian(clusters, init_loc_fn=start), trained):
        assert solve(clusters, guide=guide)[0].gaussian.loc[0] == pytest.approx(-1, abs=0.2)


@pytest.mark.parametrize("centre, warns", [(0.0, True), (2.0, True), (20.0, False)])
def test_another_mode_is_named_if_it_has_comparable_mass(centre, warns):
    """The modes are at 2 and -2, and the prior puts 4 * centre / 9 nats between them."""

    def model():
        pyro.sample("other", dist.Normal(0.0, 1.0))
        x = pyro.sample("x", dist.Normal(centre, 3.0))
        pyro.sample("y", dist.Normal(x * x, 0.3), obs=torch.tensor(4.0))

    outcome, _ = solve(model)
    assert ["of site 'x'." in doubt for doubt in outcome.doubts] == [True] * warns
    assert outcome.gaussian.loc[1] > 0 or not centre


def test_a_relabelled_mixture_is_no_doubt():
    y = torch.cat([0.5 * torch.randn(40), 5 + torch.randn(80)])

    def model():
        weights = dist.Categorical(pyro.sample("w", dist.Dirichlet(torch.ones(2))))
        means = pyro.sample("means", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        sds = pyro.sample("sds", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.MixtureSameFamily(weights, dist.Normal(means, sds)), obs=y)

    outcome, _ = solve(model)
    np.testing.assert_allclose(np.sort(outcome.gaussian.loc[1:3]), [0, 5], atol=0.3)
    assert not outcome.doubts


def test_an_ordinary_model_is_fitted_once(monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.variational.multistart.fits.Fitter.fit", None)
    assert not solve(glmm, glmm_data())[0].doubts


@pytest.mark.parametrize("seed", range(3))
def test_a_very_vague_scale_leaves_its_ridge(seed):
    group = torch.arange(300) % 3
    y = 1e-3 * (1 + group + torch.randn(300))

    def model():
        a = pyro.sample("a", dist.Normal(0.0, 100.0))
        tau, sigma = (pyro.sample(name, dist.HalfCauchy(100.0)) for name in ("tau", "sigma"))
        z = pyro.sample("z", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(a + tau * z[group], sigma).to_event(1), obs=y)

    start = init_to_value(values={"tau": torch.tensor(1e-3), "sigma": torch.tensor(1e-3)})
    best = solve(model, guide=AutoSparseGaussian(model, init_loc_fn=start))[1]
    assert solve(model, seed=seed)[1] > best - 0.7


@pytest.mark.slow
@pytest.mark.skipif(not (SHARED / "posteriordb").is_dir(), reason="../shared is absent")
def test_lotka_volterra_on_ten_seeds():
    spec = importlib.util.spec_from_file_location("cases", SHARED / "posteriordb/posteriors.py")
    cases = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(cases)
    data, _ = cases.read("lotka_volterra")
    for seed in range(10):
        outcome, _ = solve(cases.lotka_volterra, (data,), seed)
        theta = np.exp(outcome.gaussian.loc[:4])
        np.testing.assert_allclose(theta, [0.55, 0.028, 0.80, 0.024], rtol=0.1)
