"""Seeded random programs: our log density and our refusals are Pyro's, whatever has changed."""

import random
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from torch.distributions import biject_to

from pyro_sparseguide import fit
from pyro_sparseguide.results.result import record_of
from pyro_sparseguide.training.batches.eager import BatchDensity
from pyro_sparseguide.training.full_batch import FullBatchSteps
from tests.training.beside import ours

GROUPS, ROWS = 3, 8
PRIORS = [
    lambda width: dist.Normal(0.0, width),
    lambda width: dist.LogNormal(0.0, width / 2),
    lambda width: dist.Beta(2.0, 2 * width),
]
FAMILIES = [
    lambda mean: dist.Normal(mean, 0.7),
    lambda mean: dist.Poisson(torch.nn.functional.softplus(mean)),
    lambda mean: dist.Bernoulli(logits=mean),
    lambda mean: dist.Gamma(2.0, (-mean / 2).exp()),
]


class Program:
    """A model with random plates, masks, scales, subsamples and modules, which can be changed."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        pyro.set_rng_seed(seed)
        self.priors, self.family = rng.choices(PRIORS, k=2), rng.choice(FAMILIES)
        self.x, self.group = torch.randn(ROWS, 1), torch.arange(ROWS) % GROUPS
        self.y = self.family(self.x[:, 0]).sample()
        self.knobs = SimpleNamespace(width=1.0, scale=rng.choice([1.0, 0.5, 1 + torch.rand(ROWS)]))
        self.used = rng.choice([None, torch.arange(ROWS) != 2])
        self.rows = rng.choice([None, None, torch.randperm(ROWS)[:5]])
        self.loop, self.masks_fn = rng.random() < 0.3, rng.random() < 0.5
        layers = [torch.nn.Linear(1, 1, False), torch.nn.BatchNorm1d(1, affine=False)]
        self.net = torch.nn.Sequential(*rng.sample(layers, rng.randrange(3)))

    def __call__(self):
        pyro.module("net", self.net)
        first, second = (prior(self.knobs.width) for prior in self.priors)
        level = pyro.sample("level", first)
        if self.loop:
            b = torch.stack([pyro.sample(f"b_{k}", second) for k in pyro.plate("groups", GROUPS)])
        else:
            with pyro.plate("groups", GROUPS):
                b = pyro.sample("b", second)
        with pyro.plate("rows", ROWS, subsample=self.rows) as rows, ExitStack() as stack:
            fn = self.family(level + b[self.group[rows]] + self.net(self.x[rows])[:, 0].tanh())
            scale = self.knobs.scale
            scale = scale[rows] if torch.is_tensor(scale) else scale
            stack.enter_context(poutine.scale(scale=scale))
            if self.used is not None and self.masks_fn:
                fn = fn.mask(self.used[rows])
            elif self.used is not None:
                stack.enter_context(poutine.mask(mask=self.used[rows]))
            pyro.sample("y", fn, obs=self.y[rows])

    def change(self):
        """Returns what mends the program, if the change may have broken it."""
        before = self.y, self.knobs.width
        what = self.rng.choice("data x width scale mask rows mode thaw sign half column".split())
        if what == "data":
            self.y.copy_(self.family(self.x[:, 0]).sample().view(self.y.shape))
        elif what == "x":
            self.x = torch.randn(ROWS, 1)
        elif what in ("width", "scale"):
            setattr(self.knobs, what, self.rng.uniform(0.5, 2))
        elif what == "mask":
            self.used = torch.rand(ROWS) < 0.7
        elif what == "rows":
            self.rows = torch.randperm(ROWS)[: self.rng.randrange(4, ROWS)]
        elif what == "mode":
            self.net.train(not self.net.training)
        elif what == "thaw":
            self.net.requires_grad_(self.rng.random() < 0.5)
        elif what == "sign":
            self.knobs.width = -1.0
        else:
            self.y = self.y - 0.5 - self.y.max() if what == "half" else self.y.view(-1, 1)
        return before

    def is_refused(self, guide):
        buffers = {name: value.clone() for name, value in self.net.named_buffers()}
        try:
            Trace_ELBO().loss(self, guide)
        except ValueError:
            return True
        finally:
            self.net.load_state_dict(buffers, strict=False)
        return False

    def log_density(self, point, guide):
        """Pyro's, of the unconstrained latents in the model's order."""
        values, volume, point = {}, 0.0, torch.tensor(point)
        for name, site in guide.prototype_trace.iter_stochastic_nodes():
            free, point = point[: site["value"].numel()], point[site["value"].numel() :]
            transform = biject_to(self.priors[name != "level"](1.0).support)
            values[name] = transform(free).view(site["value"].shape)
            volume += transform.log_abs_det_jacobian(free, transform(free)).sum()
        buffers = {name: value.clone() for name, value in self.net.named_buffers()}
        weights = [(weight, weight.detach().clone()) for weight in self.net.parameters()]
        for weight, _ in weights if len(point) else ():
            weight.data.copy_(point)
        total = poutine.trace(poutine.condition(self, values)).get_trace().log_prob_sum() + volume
        self.net.load_state_dict(buffers, strict=False)
        for weight, value in weights:
            weight.data.copy_(value)
        return total.item()


@pytest.fixture
def densities(monkeypatch):
    """The density that each step works on, be it a replay or a run through Pyro."""
    used = []

    def note(owner, name, read):
        original = getattr(owner, name)

        def method(self, *args):
            result = original(self, *args)
            used.append(read(self))
            return result

        monkeypatch.setattr(owner, name, method)

    note(FullBatchSteps, "step", lambda steps: steps._objective.density)
    note(BatchDensity, "value_and_gradient", lambda density: density)
    return used


SEEDS = [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 200))]


@pytest.mark.filterwarnings("ignore:.*not registered in the param store")
@pytest.mark.parametrize("seed", SEEDS)
def test_each_step_has_pyros_density_and_pyros_refusals(seed, densities):
    program = Program(seed)
    svi = ours(program)
    svi.step()
    for _ in range(6):
        mended = program.change()
        if program.is_refused(svi.guide):
            with pytest.raises(ValueError):
                svi.step()
            program.y, program.knobs.width = mended
        for _ in range(program.rng.choice([1, 5])):
            densities.clear()
            svi.step()
            point = np.random.randn(densities[-1].dim)
            buffers = {name: value.clone() for name, value in program.net.named_buffers()}
            expected = program.log_density(point, svi.guide)
            found = densities[-1].value(point[None])
            program.net.load_state_dict(buffers, strict=False)
            assert found[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*not registered in the param store")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_has_pyros_density_and_keeps_it(seed):
    program = Program(seed)
    program.net.requires_grad_(False)
    result = fit(program, seed=seed, correct=False)
    point = np.random.randn(1 + GROUPS)
    expected, predicted = program.log_density(point, result.guide), result.predict(seed=0)
    for _ in range(3):
        assert record_of(result).bound.density().value(point[None])[0] == pytest.approx(expected)
        torch.testing.assert_close(result.predict(seed=0), predicted)
        program.change()
