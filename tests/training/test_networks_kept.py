"""A trained network survives resuming, and the hand-over to `fit`."""

import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDiagonalNormal
from pyro.nn import PyroModule
from torch.testing import assert_close

from pyro_sparseguide import AutoSparseGaussian, fit, load
from pyro_sparseguide.errors import SparseGuideWarning
from tests.monte_carlo import assert_within
from tests.sampling.exact import CHEAP
from tests.training.beside import ours, run

X = torch.linspace(-2, 2, 30, dtype=torch.float64)[:, None]
Y = 3 + 2 * X[:, 0] + 0.3 * (11 * X[:, 0]).sin()


def build(kind="module", width=4):
    net = torch.nn.Sequential(torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Linear(width, 1))
    if kind == "PyroModule":
        pyro.nn.module.to_pyro_module_(net)

    def model(y):
        if not isinstance(net, PyroModule):
            pyro.module("net", net, update_module_params=kind == "updated")
        noise = pyro.param("noise", torch.tensor(1.0), constraint=dist.constraints.positive)
        mean = pyro.sample("level", dist.Normal(0.0, 10.0)) + pyro.deterministic("f", net(X)[:, 0])
        pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)

    return net, model


def curve(net):
    return net(X)[:, 0].detach()


def reload_store():
    state = copy.deepcopy(pyro.get_param_store().get_state())
    pyro.clear_param_store()
    pyro.get_param_store().set_state(state)


@pytest.mark.parametrize("first", ["step", "evaluate_loss", "guide", "fit"])
@pytest.mark.parametrize("kind", ["module", "updated", "PyroModule"])
def test_resuming_from_the_store(kind, first):
    net, model = build(kind)
    loss, trained = run(ours(model, 0.05), 60, Y)[-1], curve(net)
    reload_store()
    fresh, model = build(kind)
    svi = ours(model, 1e-6)
    if first == "evaluate_loss":
        assert svi.evaluate_loss(Y) == pytest.approx(loss, abs=5)
    elif first == "guide":
        svi.guide(Y)
    elif first == "fit":
        fit(model, (Y,), guide=svi.guide, seed=0)
    assert svi.step(Y) < loss + 5
    assert_close(curve(fresh), trained, atol=1e-3, rtol=0)


@pytest.mark.parametrize("rate", [None, 1e-6])
def test_going_back_to_a_checkpoint(rate):
    net, model = build(width=12)
    svi = ours(model, 0.05)
    run(svi, 40, Y)
    state, trained = copy.deepcopy(pyro.get_param_store().get_state()), curve(net)
    run(svi, 40, -Y)
    pyro.get_param_store().set_state(state)
    svi.optim = pyro.optim.Adam({"lr": rate or 1e-6})
    (svi if rate else ours(model, 1e-6)).step(Y)
    assert_close(curve(net), trained, atol=1e-3, rtol=0)


def test_a_store_for_another_architecture_is_named():
    run(ours(build()[1], 0.05), 3, Y)
    reload_store()
    with pytest.warns(SparseGuideWarning, match=r"holds 'net.*with shape \(.*4"):
        ours(build(width=5)[1]).step(Y)


@pytest.mark.parametrize("way", ["NaturalSVI", "SVI", "baseline", "pickled", "state_dict"])
def test_fit_keeps_a_network_that_the_users_loop_trained(way, tmp_path):
    net, model = build()
    guide = (AutoDiagonalNormal if way == "baseline" else AutoSparseGaussian)(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    if way not in ("SVI", "baseline"):
        svi = ours(model, 0.05)
    run(svi, 60, Y)
    guide, trained = svi.guide, curve(net)
    if way == "pickled":
        guide = pickle.loads(pickle.dumps(guide))
    elif way == "state_dict":
        state, guide = copy.deepcopy(guide.state_dict()), AutoSparseGaussian(model)
        guide(Y)
        guide.load_state_dict(state)
    for _ in range(2):
        result = fit(model, (Y,), guide=guide, seed=0)
        assert_close(curve(net), trained, atol=0, rtol=0)
    precision = 30 / pyro.param("noise").item() ** 2
    expected = (Y - trained).mean().item() * precision / (precision + 0.01)
    assert_within(result.summary().loc["level", "mean"], expected, (precision * CHEAP) ** -0.5)
    if way != "pickled":
        assert_close(Predictive(model, guide=guide, num_samples=1)(None)["f"].flatten(), trained)
    result.save(tmp_path / "a.fit")
    pyro.clear_param_store()
    assert_close(load(tmp_path / "a.fit", build()[1], (Y,)).predict()["f"][0], trained)
