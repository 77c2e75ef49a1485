"""Nothing that happens after a fit changes its answers, and a fit changes nothing else."""

import pickle
import threading
import time

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch.testing import assert_close

from pyro_sparseguide import AutoSparseGaussian, fit, load
from tests.stored.models import kept

X = torch.linspace(-1, 1, 40, dtype=torch.float64)[:, None]
Y = 5 + 3 * X[:, 0] + 0.1 * torch.sin(40 * X[:, 0])


class Line(PyroModule):
    def __init__(self, kind="pyro"):
        super().__init__()
        self.linear = (torch.nn.Linear if kind == "plain" else PyroModule[torch.nn.Linear])(1, 1)
        if kind == "constrained":
            self.linear.weight = PyroParam(torch.rand(1, 1), dist.constraints.positive)
        self.register_buffer("offset", torch.zeros(()))

    def forward(self, x, y):
        sd = pyro.sample("sd", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(self.linear(x)[:, 0] + self.offset, sd), obs=y)


def at_one(result):
    return result.predict((torch.ones(1, 1), None), num_samples=50, seed=0)["y"].mean().item()


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("kind", ["pyro", "plain", "constrained"])
def test_module_weights(kind, local, tmp_path):
    with pyro.settings.context(module_local_params=local):
        module = Line(kind)
        first = fit(module, (X, Y), seed=0)
        second = fit(Line(kind), (X, Y - 4), seed=0)
        first.save(tmp_path / "a.fit")
        for tensor in (*module.parameters(), module.offset):
            tensor.data.fill_(-7.0)
        assert (at_one(first), at_one(second)) == pytest.approx((8, 4), abs=0.1)
        assert all((tensor == -7).all() for tensor in module.parameters())
        pyro.clear_param_store()
        assert at_one(first) == pytest.approx(8, abs=0.1) and len(pyro.get_param_store()) == 0
        for args in (None, (X, Y)):
            fresh = Line(kind)
            loaded = load(tmp_path / "a.fit", fresh, args)
            assert fresh.linear.bias.item() == pytest.approx(5, abs=0.1)
            fresh.linear.bias.data.zero_()
            assert at_one(loaded) == at_one(first)
        assert_close(
            loaded.diagnose().table.to_numpy(float), first.diagnose().table.to_numpy(float)
        )


class Frozen(PyroModule):
    def __init__(self, centre):
        super().__init__()
        self.centre = torch.nn.Parameter(torch.tensor(centre), requires_grad=False)

    def forward(self):
        b = pyro.sample("b", dist.Normal(self.centre, 1.0))
        pyro.sample("y", dist.Normal(b + self.centre, 1.0), obs=torch.tensor(6.0))


@pytest.mark.parametrize("local", [False, True])
def test_a_frozen_weight_is_a_constant(local, tmp_path):
    with pyro.settings.context(module_local_params=local):
        module = Frozen(1.0)
        result = fit(module)
        assert result.summary()["mean"].item() == pytest.approx(3)
        assert module.centre == 1 and not module.centre.requires_grad
        result.save(tmp_path / "a.fit")
        loaded = load(tmp_path / "a.fit", Frozen(9.0))
        assert_close(loaded.predict(seed=0), result.predict(seed=0))


GLOBAL = {"scale": torch.tensor(1.0, dtype=torch.float64)}


def answers(result):
    data = result.to_arviz(20, seed=0)
    return (
        result.predict(num_samples=5, seed=0)["y"],
        data.log_likelihood["y"].values,
        data.observed_data["y"].values,
        result._bound.density().value(np.ones((1, 1))),
    )


@pytest.mark.parametrize("untraced", [False, True])
def test_later_changes_to_data_and_store(untraced, monkeypatch):
    y, x, shift = torch.randn(6), np.linspace(0, 1, 6), torch.tensor(0.5)

    def model(data):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        slope = pyro.param("slope", torch.tensor(0.0)) if not untraced else float(a.item() < 99)
        mean = a + shift + slope * torch.from_numpy(x)
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.Normal(mean, GLOBAL["scale"]), obs=data["y"])

    data = {"y": y}
    result = fit(model, (data,), seed=0)
    before = answers(result)
    y += 5
    x *= 3
    data["y"], shift = torch.zeros(9), torch.tensor(-4.0)
    monkeypatch.setitem(GLOBAL, "scale", torch.tensor(7.0))
    pyro.clear_param_store()
    pyro.param("slope", torch.ones(3))
    assert_close(answers(result), before)
    assert x[-1] == 3 and shift == -4 and len(data["y"]) == 9 and pyro.param("slope").sum() == 3


def test_a_pickle_holds_the_fitted_data():
    y = torch.tensor([1.0, 2.0, 6.0])
    result = fit(kept, (y,))
    y.zero_()
    assert pickle.loads(pickle.dumps(result)).to_arviz(5).observed_data["y"].values[2] == 6


def test_numbers_and_lists_are_given_back_but_a_switch_still_works():
    settings, rows = {"noise": 0.01, "forecast": False}, [1.0, 2.0]

    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(a, settings["noise"]), obs=torch.tensor(rows))
        if settings["forecast"]:
            pyro.deterministic("future", a)

    result = fit(model)
    before = result.predict(seed=0)
    settings["forecast"] = True
    assert "future" in result.predict()
    settings["noise"] = 2.0
    rows.append(7.0)
    assert_close(result.predict(seed=0), before)
    assert settings["noise"] == 2 and len(rows) == 3


def test_a_change_that_cannot_be_undone_is_an_error():
    def model(frame):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(a, 1.0), obs=torch.tensor(frame["y"].to_numpy()))

    frame = pd.DataFrame({"y": [1.0, 2.0]})
    result = fit(model, (frame,))
    frame["y"] += 5
    with pytest.raises(ValueError, match="changed since it was fitted"):
        result.predict()


def test_another_models_parameter_of_the_same_name():
    def model(y, constraint):
        pyro.sample("a", dist.Normal(0.0, 1.0))
        w = pyro.param("w", lambda: torch.ones(len(y)), constraint)
        pyro.sample("y", dist.Normal(w, 1.0).to_event(1), obs=torch.tensor(y))

    kinds = dist.constraints
    for y, constraint in (([2.0], kinds.positive), ([-2.0], kinds.real), ([1.0, 3.0], kinds.real)):
        fit(model, (y, constraint))
        assert pyro.param("w").tolist() == pytest.approx(y, abs=0.01)


def test_predicting_leaves_a_new_guide_fresh():
    y = torch.tensor([1.0, 2.0, 6.0])
    fit(kept, (y,)).predict(num_samples=2)
    guide = AutoSparseGaussian(kept)
    assert guide.median(y)["scale"] == 1


def test_names_and_sizes_from_numpy_are_saved(tmp_path):
    a, b, c = np.unique(["a", "b", "c"])

    def model(size):
        with pyro.plate(a, size):
            pyro.sample(b, dist.Uniform(np.float64(0), 2.0))
        pyro.sample("y", dist.Normal(pyro.param(c, torch.tensor(0.0)), 1.0), obs=torch.tensor(2.0))

    result = fit(model, (np.int64(3),), seed=0)
    result.save(tmp_path / "a.fit")
    assert_close(load(tmp_path / "a.fit", model).sample(seed=0), result.sample(seed=0))


def test_concurrent_fits_take_turns():
    def state():
        return dist.Normal._validate_args, SubsampleMessenger._subsample, pyro.settings.get()

    def work(k):
        def model():
            time.sleep(0.01)
            with pyro.plate("items", 2):
                pyro.sample("x", dist.Normal(float(k), 1.0))
                pyro.sample("y", dist.Normal(float(k), 0.001), obs=torch.zeros(2))

        result = fit(model, seed=0)
        found[k] = result.summary("x")["mean"].iloc[0], result.predict()["y"].mean().item()

    before, found = state(), {}
    threads = [threading.Thread(target=work, args=(k,)) for k in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert state() == before and not pyro.poutine.runtime.am_i_wrapped()
    np.testing.assert_allclose([found[k] for k in range(3)], [[0, 0], [1, 1], [2, 2]], atol=1e-3)
