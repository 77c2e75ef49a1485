"""`NaturalSVI` on minibatches, against the posterior of all the data."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sparseguide import AutoSparseGaussian, NaturalSVI
from pyro_sparseguide.training.batches.subsamples import EpochSampler
from tests.models import assert_posterior, mixed_data, mixed_posterior
from tests.variational.solving import solve


@pytest.mark.parametrize("size, count", [(10, 5), (7, 3), (5, 4)])
def test_indices_are_drawn_in_whole_epochs(size, count):
    sampler = EpochSampler(size, np.random.default_rng(0))
    batches = [sampler.draw(count).tolist() for _ in range(3 * size)]
    assert all(len(set(batch)) == count for batch in batches)
    assert np.bincount(np.ravel(batches)).tolist() == [3 * count] * size


@pytest.mark.parametrize("style", ["size", "indices", "scale"])
def test_batches_of_rows(style):
    x, group, count, y = mixed_data(4, 60)

    def model(rows):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 3.0).to_event(1))
        b = pyro.sample("b", dist.Normal(torch.zeros(count), 0.8).to_event(1))
        options = {"size": {"subsample_size": 20}, "indices": {"subsample": rows}}.get(style)
        plate = pyro.plate("rows", 60, **options) if options else pyro.plate("rows", 20)
        with plate as chosen, pyro.poutine.scale(scale=1.0 if options else 3.0):
            rows = chosen if options else rows
            pyro.sample("y", dist.Normal(x[rows] @ beta + b[group[rows]], 0.5), obs=y[rows])

    svi = NaturalSVI(model, AutoSparseGaussian(model))
    for _ in range(40):
        for rows in torch.randperm(60).split(20):
            svi.step(rows)
    assert_posterior(svi.guide, mixed_posterior(x, group, count, y)[0], 0.1)


GROUPS = 600


def counts(y, indices=None, size=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    scale = pyro.sample("scale", dist.HalfNormal(2.0))
    with pyro.plate("groups", GROUPS, subsample=indices, subsample_size=size) as chosen:
        rate = pyro.sample("b", dist.Normal(mean, scale)).exp()[:, None]
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y if len(y) < GROUPS else y[chosen])


def create_plates(y, indices=None, size=None):
    return pyro.plate("groups", GROUPS, subsample=indices, subsample_size=size)


def simulate():
    return torch.poisson((1 + 0.5 * torch.randn(GROUPS, 1)).exp().expand(-1, 5))


@pytest.mark.parametrize("style", ["size", "sliced", "repeats"])
def test_batches_of_groups(style):
    y = simulate()
    full, elbo = solve(counts, (y,))
    guide = AutoSparseGaussian(counts, create_plates=None if style == "size" else create_plates)
    svi, losses = NaturalSVI(counts, guide), []
    for _ in range(5):
        order = torch.randperm(GROUPS)
        if style == "repeats":
            order = order.view(-1, 50).repeat(1, 2).flatten()
        for rows in order.split(100):
            losses.append(svi.step(y, None, 100) if style == "size" else svi.step(y[rows], rows))
    found, sd = guide.get_posterior(), full.gaussian.sd
    assert (abs(found.mean.detach().numpy() - full.gaussian.loc) < 0.5 * sd).all()
    np.testing.assert_allclose(found.stddev.detach(), sd, rtol=0.15)
    assert -np.mean(losses[-12:]) == pytest.approx(elbo, abs=8)


def test_a_step_touches_only_its_batch():
    y, guide = simulate(), AutoSparseGaussian(counts, create_plates=create_plates)
    svi, rows = NaturalSVI(counts, guide), torch.arange(50)
    svi.step(y[rows], rows)
    before = guide.loc.detach().clone()
    svi.step(y[rows + 50], rows + 50)
    assert (guide.loc != before).nonzero()[:, 0].tolist() == [0, 1, *range(52, 102)]
    assert guide.loc.grad is None


def test_batches_of_groups_may_differ_in_size_where_no_latent_is_global():
    y = torch.randn(25)

    def groups(rows):
        return pyro.plate("groups", 25, subsample=rows)

    def model(rows):
        with groups(rows):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y[rows])

    svi = NaturalSVI(model, AutoSparseGaussian(model, create_plates=groups))
    for rows in 2 * torch.arange(25).split(10):
        svi.step(rows)
    assert_posterior(svi.guide, dist.MultivariateNormal(y / 2, torch.eye(25) / 2), 0.01)


def test_whole_data_may_follow_batches_of_groups():
    y = torch.randn(20)

    def groups(rows, y):
        return pyro.plate("groups", 20, subsample=rows)

    def model(rows, y):
        level, _ = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("level", "not global"))
        other = pyro.sample("other", dist.Normal(0.0, 1.0))
        with groups(rows, y):
            z = pyro.sample("z", dist.Normal(level + other, 1.0))
            pyro.sample("y", dist.Normal(z, 1.0), obs=y[rows])

    svi = NaturalSVI(model, AutoSparseGaussian(model, create_plates=groups))
    for rows in [*torch.arange(20).split(10)] * 2 + [torch.arange(20)] * 25:
        svi.step(rows, y)
    assert svi.guide.median()["level"].item() == pytest.approx(y.sum().item() / 42, abs=1e-3)
