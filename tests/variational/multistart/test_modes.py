"""The first optimum that `fit` meets is not always the answer."""

import math
from unittest.mock import patch

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
import torch
from pyro.infer.autoguide import init_to_value
from pyro.poutine import runtime

from benchmarks.gallery import cases
from benchmarks.models import posteriordb
from pyro_sparseguide import AutoSparseGaussian, fit
from pyro_sparseguide.errors import ConvergenceWarning
from pyro_sparseguide.variational.multistart.local_search import LocalSearch
from pyro_sparseguide.variational.step.stepper import Stepper
from tests.models import glmm, glmm_data
from tests.sampling import hierarchies
from tests.variational.solving import explore, solve


def clusters():
    x = pyro.sample("x", dist.Normal(0.0, 20.0))
    y = torch.tensor([-1.0, -1.1, 9.0, 9.1, 9.2])
    pyro.sample("y", dist.Cauchy(x, 0.3).expand([5]).to_event(1), obs=y)


def test_the_heavier_mode_is_kept():
    for seed in range(3):
        outcome, modes, _ = explore(clusters, seed=seed)
        assert outcome.gaussian.loc[0] == pytest.approx(9.1, abs=0.1) and not modes.rivals


def test_a_start_of_the_users_own_chooses_the_mode():
    start = init_to_value(values={"x": torch.tensor(-1.0)})
    trained = AutoSparseGaussian(clusters)
    trained()
    trained.loc.data.fill_(-1.0)
    for guide in (AutoSparseGaussian(clusters, init_loc_fn=start), trained):
        outcome, _, result = explore(clusters, guide=guide)
        assert outcome.gaussian.loc[0] == pytest.approx(-1, abs=0.2)
        assert "Other modes were not sought in full, because" in str(result)
        assert "chose the start" in result.diagnose().advice


@pytest.mark.parametrize("centre, warns", [(0.0, True), (2.0, True), (20.0, False)])
def test_another_mode_is_named_if_it_has_comparable_mass(centre, warns):
    """The modes are at 2 and -2, and the prior puts 4 * centre / 9 nats between them."""

    def model():
        pyro.sample("other", dist.Normal(0.0, 1.0))
        x = pyro.sample("x", dist.Normal(centre, 3.0))
        pyro.sample("y", dist.Normal(x * x, 0.3), obs=torch.tensor(4.0))

    outcome, modes, result = explore(model)
    masses = [rival.log_mass for rival in modes.rivals]
    assert masses == pytest.approx([-4 * centre / 9] * warns, abs=0.2)
    assert result.diagnose().doubtful == ["x"] * warns
    assert outcome.gaussian.loc[1] > 0 or not centre


def test_a_relabelled_mixture_is_no_doubt():
    y = torch.cat([0.5 * torch.randn(40), 5 + torch.randn(80)])

    def model():
        weights = dist.Categorical(pyro.sample("w", dist.Dirichlet(torch.ones(2))))
        means = pyro.sample("means", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        sds = pyro.sample("sds", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.MixtureSameFamily(weights, dist.Normal(means, sds)), obs=y)

    outcome, modes, _ = explore(model)
    means = [y[:40].mean(), y[40:].mean()]  # the posterior SDs are 0.08 and 0.11
    np.testing.assert_allclose(np.sort(outcome.gaussian.loc[1:3]), means, atol=0.1)
    assert modes.relabellings == 2 and not modes.rivals and not len(modes.unlisted)


def test_an_ordinary_model_is_fitted_once(monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.variational.multistart.fits.Fitter.fit", None)
    modes = explore(glmm, glmm_data())[1]
    assert not (modes.rivals or len(modes.unlisted) or modes.skipped) and modes.relabellings == 1


def test_one_block_of_locals_whose_values_can_trade_places_is_found(seed):
    """Only in the first group do the priors allow either order."""
    y = torch.tensor([2.5, 1.0]).expand(30, 2)
    widths = torch.tensor([5.0] + [0.2] * 29)

    def model():
        with pyro.plate("groups", 30):
            a, b = (pyro.sample(x, dist.Normal(m, widths)) for x, m in [("a", 2.0), ("b", 0.5)])
            c = pyro.sample("c", dist.Normal(0.0, 0.01))
            mean = torch.stack([a + b + c, a * b], -1)
            pyro.sample("y", dist.Normal(mean, 0.05).to_event(1), obs=y)

    for k in range(24):  # the other groups' climbs must not throw this one's off
        (rival,) = explore(model, seed=seed + k)[1].rivals
        assert sorted(rival.coordinates) == [0, 30]
        assert abs(rival.log_mass) == pytest.approx(2 * 1.5**2 / 50, abs=0.3)


def test_the_neck_of_a_locals_own_funnel_is_no_mode(seed):
    for k in range(12):
        y = np.append(np.random.default_rng(seed + k).normal(size=57), [6.0, 7.0, -8.0])
        modes = explore(hierarchies.horseshoe, (torch.tensor(y),), seed + k)[1]
        assert not modes.rivals and not len(modes.unlisted)


@pytest.mark.parametrize("seed", range(3))
def test_a_sign_is_found_among_many_rows(seed):
    y = torch.randn(100_000)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(x * x - 4, 1.0), obs=y)

    outcome, modes, _ = explore(model, seed=seed)
    ends = sorted(q.loc[0] for q in (outcome.gaussian, modes.rivals[0].gaussian))
    assert ends == pytest.approx([-2, 2], abs=0.01)


def test_a_model_too_large_to_search_says_so():
    def model():
        with pyro.plate("groups", 40_000):
            pyro.sample("x", dist.Normal(0.0, 1.0))

    assert "not sought in full, because the model has more than" in str(explore(model)[2])


@pytest.mark.parametrize(
    "seed", [0, 1, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("frequency, phase", [(3.4, 0.0), (6.3, 2.0)])
def test_a_frequency_is_found_and_lost_starts_are_dropped(frequency, phase, seed):
    t = torch.linspace(0, 10, 800)
    y = 2 * torch.sin(2 * math.pi * frequency * t + phase) + torch.randn(len(t))

    def model():
        angle = 2 * math.pi * pyro.sample("frequency", dist.LogNormal(1.4, 0.4)) * t
        angle = angle + (pyro.sample("phase", dist.Uniform(-math.pi, math.pi)) if phase else 0)
        mean = pyro.sample("height", dist.Normal(0.0, 2.0)) * angle.sin()
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    with patch.object(Stepper, "step", autospec=True, side_effect=Stepper.step) as step:
        found = fit(model, seed=seed).summary("frequency")["50%"].item()
    assert found == pytest.approx(frequency, abs=0.01) and step.call_count < 400


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_stock_is_not_left_on_the_models_own_clamp(seed):
    case = cases.load("models", "surplus_production")
    _, modes, result = explore(case.module.model, (cases.tensors(case.data),), seed)
    true = case.reference()["sd_process"]
    assert true["q05"][0] < result.summary("sd_process")["50%"].item() < true["q95"][0]
    assert not modes.rivals and not len(modes.unlisted)


@pytest.mark.parametrize("seed", range(3))
def test_a_very_vague_scale_leaves_its_ridge(seed):
    torch.manual_seed(seed)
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
def test_lotka_volterra_on_ten_seeds():
    """Against least squares from the truth, which 42 observations leave about 12% uncertain."""
    times, truth = np.arange(21.0), np.log([0.55, 0.028, 0.80, 0.024, 34, 6])

    def path(logs):
        a, b, c, d = np.exp(logs[:4])
        return scipy.integrate.odeint(
            lambda z, t: [a - b * np.exp(z[1]), d * np.exp(z[0]) - c], logs[4:], times
        )

    y = path(truth) + 0.25 * np.random.default_rng(0).standard_normal((21, 2))
    best = scipy.optimize.least_squares(lambda p: (path(p) - y).ravel(), truth, diff_step=1e-4).x
    y = torch.tensor(y).exp()
    data = {"ts": torch.tensor(times[1:]), "y_init": y[0], "y": y[1:]}
    for seed in range(10):
        outcome, _ = solve(posteriordb.lotka_volterra, (data,), seed)
        np.testing.assert_allclose(np.exp(outcome.gaussian.loc[:4]), np.exp(best[:4]), rtol=0.1)


def test_ctrl_c_in_the_search_leaves_pyro_as_it_was(monkeypatch):
    def interrupted(*_):
        pyro.poutine.block().__enter__()  # as when it comes within a run of the model
        raise KeyboardInterrupt

    monkeypatch.setattr(LocalSearch, "climb_from", interrupted)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        outcome, modes, _ = explore(glmm, glmm_data())
    assert not runtime._PYRO_STACK and "interrupted" in modes.skipped and len(outcome.history) > 5


def test_a_scale_is_tried_where_its_prior_would_put_it(seed):
    """This prior peaks at a group SD of 0.007, and the data say 4.1."""
    means = torch.tensor(scipy.stats.norm.ppf(np.arange(0.5, 100) / 100)) * 6.1
    y = means[:, None] + 10 * torch.tensor([-1.0, -1.0, 0.0, 1.0, 1.0])

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        precision = pyro.sample("precision", dist.Gamma(1.0, 5e-5))
        with pyro.plate("groups", len(y)):
            b = pyro.sample("b", dist.Normal(0.0, precision.rsqrt()))
            pyro.sample("y", dist.Normal((mean + b)[:, None], 10.0).to_event(1), obs=y)

    outcome, modes, _ = explore(model, seed=seed)
    ends = [outcome.gaussian.loc[1], *(rival.gaussian.loc[1] for rival in modes.rivals)]
    assert min(ends) < 0 and max(ends) > 8
