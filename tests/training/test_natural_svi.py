"""`NaturalSVI` on whole data sets, against closed forms."""

import copy
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoNormal
from torch.testing import assert_close

from pyro_sparseguide import AutoSparseGaussian, NaturalSVI, fit
from pyro_sparseguide.errors import ConvergenceWarning, SparseGuideWarning
from pyro_sparseguide.variational.objective import Objective
from tests.models import assert_posterior, glmm, glmm_data, mixed, mixed_data, mixed_posterior
from tests.variational.solving import solve


def trainer(model, optim=None, **options):
    return NaturalSVI(model, AutoSparseGaussian(model, **options), optim)


def run(svi, args, steps):
    return [svi.step(*args) for _ in range(steps)]


def state(svi):
    return [p.detach().clone() for p in pyro.get_param_store().values()]


def test_a_linear_mixed_model_is_exact_and_stays_so():
    args, svi = mixed_data(), trainer(mixed)
    losses, (exact, evidence) = run(svi, args, 40), mixed_posterior(*args)
    assert_posterior(svi.guide, exact)
    assert losses[15:] == pytest.approx([-evidence] * 25)
    before = state(svi)
    assert svi.evaluate_loss(*args) == pytest.approx(-evidence)
    assert_close(state(svi), before, rtol=0, atol=0)


def test_it_reaches_the_optimum_of_fit_which_goes_on_from_it(float32):
    args, svi = glmm_data(), trainer(glmm)
    losses, best = run(svi, args, 100), solve(glmm, args)[1]
    assert -np.mean(losses[50:]) == pytest.approx(best, abs=0.2)
    assert fit(glmm, args, guide=svi.guide, correct=False).elbo == pytest.approx(best, abs=0.2)


@pytest.mark.parametrize("how", ["argument", "in place", "numpy", "closure", "covariate", "groups"])
def test_stale_data_are_never_used(how):
    x, group, count, y = mixed_data()
    held = {"y": y}

    def closed(x, group, count, y):
        mixed(x, group, count, held["y"])

    svi = trainer(closed if how == "closure" else mixed)
    run(svi, (x, group, count, y), 20)
    if how == "in place":
        y += 3
    elif how == "numpy":
        y.numpy()[0] += 3
    elif how == "covariate":
        x.data[:, 1] *= 2
    elif how == "groups":
        group = group.roll(1)
    else:
        held["y"] = y + 3
    given = held["y"] if how == "argument" else y
    exact, evidence = mixed_posterior(x, group, count, held["y"])
    losses = run(svi, (x, group, count, given), 25)
    assert losses[0] > -evidence + 0.1 and losses[-1] == pytest.approx(-evidence)
    assert_posterior(svi.guide, exact)


def test_data_that_change_at_every_step_are_averaged_and_followed():
    (x, group, count, y), svi = mixed_data(), trainer(mixed)
    for shift in (0, 4):
        for _ in range(70):
            svi.step(x, group, count, y + shift + 0.1 * torch.randn_like(y))
        assert_posterior(svi.guide, mixed_posterior(x, group, count, y + shift)[0], 0.15)


def normal_means(y):
    mean = pyro.param("mean", torch.tensor(0.0))
    scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(mean, scale)), 1.0), obs=y)


@pytest.mark.parametrize("rate", [None, 0.1])
def test_the_models_parameters_are_learned(rate):
    y = 3 + 2 * torch.randn(50)
    run(trainer(normal_means, rate and pyro.optim.Adam({"lr": rate})), (y,), 120)
    expected = y.mean().item(), (y.var(unbiased=False) - 1).sqrt().item()
    found = pyro.param("mean").item(), pyro.param("scale").item()
    assert found == pytest.approx(expected, abs=0.05)


def test_the_users_optimiser_alone_moves_the_parameters():
    run(trainer(normal_means, pyro.optim.SGD({"lr": 0.0})), (torch.randn(9) + 3,), 5)
    assert (pyro.param("mean"), pyro.param("scale")) == (0, 1)


def test_a_networks_weights_reach_generalised_least_squares():
    x, group, layer = torch.randn(200, 40), torch.arange(200) % 20, torch.nn.Linear(40, 1)
    y = 2 + x[:, 0] + torch.randn(20)[group] + 0.5 * torch.randn(200)

    def model():
        pyro.module("layer", layer)
        b = pyro.sample("b", dist.Normal(torch.zeros(20), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(layer(x)[:, 0] + b[group], 0.5).to_event(1), obs=y)

    run(trainer(model), (), 12)
    design = torch.cat([x, torch.ones(200, 1)], 1)
    weighted = torch.linalg.solve((group == group[:, None]) + 0.25 * torch.eye(200), design).T
    expected = torch.linalg.solve(weighted @ design, weighted @ y)
    assert_close(torch.cat([layer.weight[0], layer.bias]), expected, atol=0.005, rtol=0)


@pytest.mark.parametrize("means", ["store", "pickle", "same objects"])
def test_it_is_saved_and_resumed(means, tmp_path):
    args, svi = glmm_data(), trainer(glmm)
    trained = np.mean(run(svi, args, 60)[-20:])
    pyro.get_param_store().save(tmp_path / "store")
    saved = copy.deepcopy(pyro.get_param_store().get_state())
    if means == "pickle":
        svi = pickle.loads(pickle.dumps(svi))
    elif means == "store":
        pyro.clear_param_store()
        svi = trainer(glmm)
        pyro.get_param_store().set_state(torch.load(tmp_path / "store", weights_only=False))
    else:
        run(svi, (*args[:3], args[3] + 20), 30)
        pyro.get_param_store().set_state(saved)
    assert run(svi, args, 3) == pytest.approx([trained] * 3, abs=1)


def test_an_interrupted_step_is_not_taken_for_convergence(monkeypatch):
    args, svi = mixed_data(), trainer(mixed)
    svi.step(*args)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Objective, "noise", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        svi.step(*args)
    run(svi, args, 20)
    assert_posterior(svi.guide, mixed_posterior(*args)[0])


@pytest.mark.parametrize("bad", [math.nan, pytest.param(math.inf, marks=pytest.mark.slow)])
@pytest.mark.parametrize("rate", [None, 0.1])
def test_a_step_that_is_not_finite_changes_nothing(bad, rate):
    y, svi = torch.randn(9), trainer(normal_means, rate and pyro.optim.Adam({"lr": rate}))
    run(svi, (y,), 3)
    before = state(svi)
    with pytest.warns(SparseGuideWarning, match="not finite at site 'y'"):
        assert np.isnan(run(svi, (y.index_fill(0, torch.tensor(2), bad),), 5)).all()
    assert_close(state(svi), before, rtol=0, atol=0)
    assert np.isfinite(run(svi, (y,), 5)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["enumerated", "branching", "kinked"])
def test_awkward_models_on_changing_data(kind):
    y = torch.cat([torch.randn(20) - 2, torch.randn(10) + 2])

    def model(y):
        if kind == "enumerated":
            means = pyro.sample("means", dist.Normal(torch.tensor([-2.0, 2.0]), 1.0).to_event(1))
            with pyro.plate("rows", 30):
                choice = dist.Categorical(torch.ones(2))
                z = pyro.sample("z", choice, infer={"enumerate": "parallel"})
                pyro.sample("y", dist.Normal(means[z], 1.0), obs=y)
            return
        x = pyro.sample("x", dist.Laplace(0.0, 0.1) if kind == "kinked" else dist.Normal(0.0, 1.0))
        centre = 0 * x if kind == "branching" and x > 100 else x
        pyro.sample("y", dist.Normal(centre, 3.0).expand([30]).to_event(1), obs=y)

    (expected, elbo), svi = solve(model, (y,)), trainer(model)
    for _ in range(100):
        svi.step(y + 1e-6 * torch.randn(30))
    found, sd = svi.guide.get_posterior(), expected.gaussian.sd
    assert (abs(found.mean.detach().numpy() - expected.gaussian.loc) < 0.15 * sd).all()
    np.testing.assert_allclose(found.stddev.detach(), sd, rtol=0.15)
    assert -np.mean([svi.evaluate_loss(y) for _ in range(30)]) == pytest.approx(elbo, abs=0.3)


def test_an_improper_posterior_is_named_once():
    def model():
        pyro.sample("loose", dist.ImproperUniform(dist.constraints.real, (), ()))

    with pytest.warns(ConvergenceWarning, match="nothing bounds site 'loose'") as caught:
        run(trainer(model), (), 100)
    assert len(caught) == 1


def test_bad_arguments():
    with pytest.raises(TypeError, match="guide must be an AutoSparseGaussian"):
        NaturalSVI(mixed, AutoNormal(mixed))
    with pytest.raises(TypeError, match="optim must be a PyroOptim"):
        trainer(mixed, torch.optim.Adam)
    part = AutoSparseGaussian(pyro.poutine.block(mixed, hide=["b"]))
    with pytest.raises(ValueError, match="does not cover latent site 'b'"):
        NaturalSVI(mixed, part).step(*mixed_data())
    svi = trainer(mixed)
    svi.step(*mixed_data())
    with pytest.raises(ValueError, match="Site 'b' has shape"):
        svi.step(*mixed_data(7))
