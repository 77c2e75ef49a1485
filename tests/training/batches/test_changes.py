"""What the user changes between steps counts, as it does under Pyro's `SVI`."""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from tests.training.beside import by_quadrature, centre_and_sd, ours, pyros, run


@pytest.mark.parametrize(
    "seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("before", [2, 40])
@pytest.mark.parametrize("where", ["argument", "attribute", "tensor"])
def test_a_limit_that_acts_far_from_the_start_is_seen_at_once(where, before, seed):
    pyro.set_rng_seed(seed)
    held = SimpleNamespace(attribute=30.0, tensor=torch.tensor(30.0))

    def model(limit):
        level = pyro.sample("level", dist.Normal(0.0, 10.0))
        pyro.factor("cap", -((level - getattr(held, where, limit)).relu() ** 2))
        pyro.sample("y", dist.Normal(level, 1.0), obs=torch.tensor(9.0))

    svi = ours(model)
    run(svi, before, 30.0)
    start = svi.guide.median()["level"].item()
    held.attribute, _ = 9.0, held.tensor.fill_(9.0)
    svi.step(9.0)
    assert svi.guide.median()["level"].item() != start
    run(svi, 40, 9.0)
    expected = by_quadrature(model, "level", 3, 13, 9.0)
    assert centre_and_sd(svi.guide, "level") == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("what", ["family", "site", "weight", "mode", "model"])
def test_other_settings(what):
    now, y, dropout = SimpleNamespace(changed=None), 2 + torch.randn(8), torch.nn.Dropout(1.0)

    def model(shift=0.0):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        mean = level + shift + dropout(torch.ones(()))
        noise = dist.StudentT(4.0, mean, 3.0) if now.changed == "family" else dist.Normal(mean, 1.0)
        with pyro.plate("rows", 8), pyro.poutine.scale(scale=0.1 if now.changed == "weight" else 1):
            pyro.sample("y", noise, obs=y)
        if now.changed == "site":
            pyro.sample("more", dist.Normal(level, 0.2), obs=torch.tensor(0.0))

    svi = ours(model)
    run(svi, 30)
    now.changed = what
    dropout.train(what != "mode")
    if what == "model":
        svi.model = lambda: model(1.0)
    run(svi, 40)
    expected = by_quadrature(svi.model, "level", -4, 5)
    assert centre_and_sd(svi.guide, "level") == pytest.approx(expected, abs=0.05)


def two_layers(width):
    x = torch.randn(150, width + 1)
    y = x[:, 0] - 2 * x[:, -1] + 0.3 * torch.randn(150)
    parts = {"wide": torch.nn.Linear(width, 1, False), "late": torch.nn.Linear(1, 1, False)}

    def model():
        for name, layer in parts.items():
            pyro.module(name, layer)
        mean = parts["wide"](x[:, :-1]) + parts["late"](x[:, -1:]) if "late" in parts else 0
        mean = mean + pyro.sample("level", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(mean[:, 0], 0.3).to_event(1), obs=y)

    design = torch.cat([x, torch.ones(150, 1)], 1)
    return parts, model, torch.linalg.lstsq(design, y[:, None]).solution[width].item()


@pytest.mark.filterwarnings("ignore:weight was not registered")
@pytest.mark.parametrize(
    "width, rate", [(2, None), (40, None), pytest.param(2, 0.1, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("what", ["thawed", "replaced", "overwritten", "store cleared"])
def test_a_layer_that_is_changed_is_learned_from_then_on(what, width, rate):
    parts, model, expected = two_layers(width)
    parts["late"].requires_grad_(what != "thawed")
    svi = ours(model, rate)
    run(svi, 12)
    if what == "replaced":
        parts["late"] = torch.nn.Linear(1, 1, False)
    elif what == "overwritten":
        parts["late"].load_state_dict({"weight": torch.ones(1, 1)})
    elif what == "store cleared":
        pyro.clear_param_store()
    parts["late"].requires_grad_(True)
    run(svi, 100 if rate else 20)
    assert parts["late"].weight.item() == pytest.approx(expected, abs=0.05)


@pytest.mark.filterwarnings("ignore:weight was not registered")
@pytest.mark.parametrize("width", [2, 40])
@pytest.mark.parametrize("trainer", [ours, pyros])
def test_a_layer_that_is_frozen_stays(trainer, width):
    parts, model, _ = two_layers(width)
    svi = trainer(model)
    run(svi, 2)
    parts["late"].requires_grad_(False).weight.fill_(0.5)
    run(svi, 10)
    assert parts["late"].weight.item() == 0.5


def test_a_parameter_that_appears_or_is_set():
    y, now = 3 + torch.randn(20), SimpleNamespace(learned=False)

    def model():
        centre = pyro.param("centre", torch.tensor(0.0)) if now.learned else 0.0
        with pyro.plate("rows", 20):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(centre, 1.0)), 1.0), obs=y)

    svi = ours(model)
    run(svi, 20)
    now.learned = True
    for _ in range(2):
        run(svi, 30)
        assert_close(pyro.param("centre").detach(), y.mean(), atol=0.01, rtol=0)
        pyro.get_param_store()["centre"] = torch.tensor(-5.0)


def test_latents_follow_a_parameter_that_appears_among_changing_data():
    y, now = torch.randn(20), SimpleNamespace(learned=False)

    def model(y):
        shift = pyro.param("shift", torch.tensor(5.0)) if now.learned else 0.0
        level = pyro.sample("level", dist.Normal(0.0, 100.0))
        pyro.sample("y", dist.Normal(level + shift, 1.0).expand([20]).to_event(1), obs=y)

    svi = ours(model, 1e-9)
    for step in range(45):
        now.learned = step >= 5
        svi.step(y + 1e-6 * torch.randn(20))
    assert svi.guide.median()["level"].item() == pytest.approx(y.mean().item() - 5, abs=0.02)
