"""`NaturalSVI` takes what Pyro's `SVI` takes, and refuses what it refuses."""

import itertools
import random
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyro_sparseguide import fit
from pyro_sparseguide.errors import AccuracyWarning, SparseGuideWarning
from tests.monte_carlo import assert_mean
from tests.training.beside import centre_and_sd, ours, pyros, run

Y = 2 + (7 * torch.arange(60, dtype=torch.float64)).sin()
EXACT = Y.sum().item() / 60.01, 60.01**-0.5


def level():
    return pyro.sample("level", dist.Normal(0.0, 10.0))


def assert_exact(guide):
    centre, sd = centre_and_sd(guide, "level")
    assert centre == pytest.approx(EXACT[0], abs=0.5 * EXACT[1])
    assert sd == pytest.approx(EXACT[1], rel=0.15)


def pickers():
    generator, own, torchs = np.random.default_rng(0), random.Random(0), torch.Generator()
    parts = torch.arange(60).split(20)
    cycle, endless = itertools.cycle(parts), (torch.randperm(60)[:20] for _ in itertools.count())
    loader = torch.utils.data.DataLoader(torch.arange(60), batch_size=20, shuffle=True)
    place, queue = SimpleNamespace(at=0), list(parts) * 50

    def counted():
        place.at += 1
        return parts[place.at % 3]

    return {
        "numpy": lambda: np.random.choice(60, 20, replace=False),
        "generator": lambda: generator.permutation(60)[:20],
        "python": lambda: random.sample(range(60), 20),
        "own python": lambda: own.sample(range(60), 20),
        "torch": lambda: torch.randperm(60)[:20],
        "own torch": lambda: torch.randperm(60, generator=torchs)[:20],
        "pandas": lambda: pd.Series(range(60)).sample(20).to_numpy().copy(),
        "cycle": lambda: next(cycle),
        "endless": lambda: next(endless),
        "loader": lambda: next(iter(loader)),
        "counter": counted,
        "queue": lambda: queue.pop(),
    }


def drawing(pick, plate):
    def model():
        mean, rows = level(), torch.as_tensor(pick())
        within = pyro.plate("rows", 60, subsample=rows) if plate else pyro.plate("rows", 20)
        with within, poutine.scale(scale=1 if plate else 3):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[rows])

    return model


@pytest.mark.parametrize("plate", [True, False])
@pytest.mark.parametrize("source", pickers())
def test_a_model_may_draw_its_own_batch(source, plate):
    assert np.isfinite(pyros(drawing(pickers()[source], plate)).step())
    svi = ours(drawing(pickers()[source], plate))
    run(svi, 120)
    assert_exact(svi.guide)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize("source", ["generator", "torch"])
def test_fit_runs_no_chains_on_a_batch_that_the_model_draws(source):
    with pytest.warns(AccuracyWarning, match="site 'y' changes from run to run"):
        assert_exact(fit(drawing(pickers()[source], True), seed=0).guide)


def test_a_source_that_cannot_be_wound_back_is_named():
    svi = ours(drawing(lambda: np.random.default_rng().permutation(60)[:20], True))
    with pytest.raises(ValueError, match="differ at site 'y'.*pass them to step"):
        svi.step()


def observing(x, y):
    mean = level()
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Poisson(mean.exp()), obs=y)
        pyro.sample("z", dist.Normal(mean, x), obs=torch.ones(3))


FAULTS = {
    "fraction": ("y", lambda x, y: (x, y + 0.5)),
    "negative count": ("y", lambda x, y: (x, -y)),
    "in place": ("y", lambda x, y: (x, y.add_(0.5))),
    "negative scale": ("z", lambda x, y: (-x, y)),
    "column": ("y", lambda x, y: (x, y[:, None])),
    "length": ("y", lambda x, y: (x, y[:2])),
}


@pytest.mark.parametrize("before", ["one step", "converged", "changing"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_later_batch_that_pyro_refuses(fault, before):
    name, spoil = FAULTS[fault]
    for trainer in (pyros, ours):
        svi, x, y = trainer(observing), torch.ones(3), torch.tensor([1.0, 2.0, 4.0])
        for k in range({"one step": 1, "converged": 40, "changing": 5}[before]):
            svi.step(x + k * (before == "changing"), y)
        bad, kept = spoil(x, y), svi.guide.median()["level"].clone()
        for _ in range(2):
            with pytest.raises(ValueError, match=f"'{name}'" if trainer is ours else None):
                svi.step(*bad)
        assert svi.guide.median()["level"] == kept
        assert np.isfinite(svi.step(x, y.round()))


def test_without_validation_it_takes_what_pyro_then_takes():
    x, y = torch.ones(3), torch.tensor([1.0, 2.0, 4.0])
    with pyro.validation_enabled(False):
        for trainer in (pyros, ours):
            assert np.isfinite(run(trainer(observing), 3, x, y + 0.5)).all()


MASKS = {
    "some": lambda: poutine.mask(mask=torch.tensor([True, False, False])),
    "none": lambda: poutine.mask(mask=torch.zeros(3, dtype=torch.bool)),
    "False": lambda: poutine.mask(mask=False),
}


@pytest.mark.parametrize("way", ["fit", "steady", "batches"])
@pytest.mark.parametrize("mask", MASKS)
def test_masked_latents_do_no_harm(mask, way, float32):
    def model():
        mean = level()
        with pyro.plate("slots", 3), MASKS[mask]():
            rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
            shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
            pyro.sample("count", dist.Poisson(rate * shares[:, 0]), obs=torch.ones(3))
        with pyro.plate("rows", 60, subsample_size=20 if way == "batches" else None) as rows:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[rows].float())

    svi = ours(model)
    if way == "fit":
        fit(model, guide=svi.guide, seed=0)
    else:
        assert np.isfinite(run(svi, 60)).all()
    assert_exact(svi.guide)
    assert svi.guide.median()["rate"].log().abs().max() < 2


@pytest.mark.parametrize("form", ["numbers", "counts", "matrix", "list"])
def test_a_plate_may_be_given_the_batch_itself(form):
    data = {"counts": Y.round().long(), "matrix": Y[:, None].repeat(1, 2)}.get(form, Y)

    def model(batch):
        mean, y = level(), torch.as_tensor(batch).double().view(20, -1)[:, 0]
        with pyro.plate("rows", 60, subsample=batch):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y + (Y.mean() - data.double().mean()))

    for svi, passes in ((pyros(model), 1), (ours(model), 30)):
        for _ in range(passes):
            for batch in data[torch.randperm(60)].split(20):
                svi.step(batch.tolist() if form == "list" else batch)
    assert_exact(svi.guide)


DESIGN = torch.ones(60, 1, dtype=torch.float64)
ARGUMENTS = {
    "csr": (DESIGN.to_sparse_csr, lambda x, b: x @ b),
    "csc": (DESIGN.to_sparse_csc, lambda x, b: x @ b),
    "coo": (DESIGN.to_sparse, lambda x, b: torch.sparse.mm(x, b[:, None])[:, 0]),
    "sparse counts": (DESIGN.long().to_sparse, lambda x, b: x.double() @ b),
    "expanded": (lambda: torch.ones(1, 1).expand(60, 1), lambda x, b: x @ b),
    "conjugate": (lambda: (DESIGN + 1j).conj(), lambda x, b: x.real @ b),
    "bfloat16": (DESIGN.bfloat16, lambda x, b: x.double() @ b),
    "with gradient": (lambda: DESIGN.clone().requires_grad_() * 1, lambda x, b: x.detach() @ b),
    "frame": (lambda: pd.DataFrame(DESIGN), lambda x, b: torch.tensor(x.to_numpy()) @ b),
    "function": (lambda: lambda b: DESIGN @ b, lambda x, b: x(b)),
    "nested": (lambda: {1: [(DESIGN, "a", None, torch.empty(0))]}, lambda x, b: x[1][0][0] @ b),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("kind", ARGUMENTS)
def test_any_argument(kind):
    make, apply = ARGUMENTS[kind]

    def model(x, y):
        pyro.sample("y", dist.Normal(apply(x, level()[None]), 1.0).to_event(1), obs=y)

    assert np.isfinite(pyros(model).step(make(), Y))
    for noise in (0, 1e-3):
        svi = ours(model)
        for _ in range(20):
            svi.step(make(), Y + noise * torch.randn(60))
        assert_exact(svi.guide)
    result = fit(model, (make(), Y), seed=0)
    assert_mean(result.predict((make(), None))["y"].mean(1), EXACT[0])


def counting(y):
    pyro.sample("y", dist.Poisson(level().exp()), obs=y)


@pytest.mark.parametrize("trainer", [pyros, ours])
def test_validation_that_is_turned_on_later(trainer):
    svi, y = trainer(counting), torch.tensor(2.5)
    with pyro.validation_enabled(False):
        run(svi, 40, y)
    with pytest.raises(ValueError, match="support"):
        svi.step(y)


def test_a_handler_around_a_step_is_not_ignored_in_silence():
    with poutine.condition(data={"y": torch.tensor(9.0)}):
        with pytest.warns(SparseGuideWarning, match="poutine.condition") as caught:
            ours(counting).step(torch.tensor(2.0))
    assert caught[0].filename == __file__
