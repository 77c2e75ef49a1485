import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from torch.testing import assert_close

from pyro_sparseguide import AutoSparseGaussian, TraceSTL_ELBO, fit
from tests.models import assert_posterior, covariance_of, train
from tests.monte_carlo import assert_within

GROUPS = 5


def grouped(y, indices=None, size=None):
    """A global, and for each group an intercept and a slope."""
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    with pyro.plate("groups", GROUPS, subsample=indices, subsample_size=size) as chosen:
        a = pyro.sample("a", dist.Normal(mean, 1.0))
        b = pyro.sample("b", dist.Normal(0.0, 1.0))
        line = a[..., None] + b[..., None] * torch.arange(3.0)
        pyro.sample(
            "y", dist.Normal(line, 1.0).to_event(1), obs=y if len(y) < GROUPS else y[chosen]
        )


def create_plates(y, indices=None, size=None):
    return pyro.plate("groups", GROUPS, subsample=indices, subsample_size=size)


def gradient(loss, guide, *args):
    value = loss.differentiable_loss(grouped, guide, *args)
    return torch.cat(torch.autograd.grad(value, list(guide.parameters())))


@pytest.mark.parametrize("loss", [Trace_ELBO, TraceSTL_ELBO])
def test_the_gradient_is_unbiased(loss):
    y, guide = torch.randn(GROUPS, 3), AutoSparseGaussian(grouped, create_plates=create_plates)
    guide(y, torch.tensor([0, 1]))
    guide.factor.data.uniform_(0.2, 0.8)
    elbo = loss(num_particles=15_000, vectorize_particles=True, max_plate_nesting=1)
    batches = [torch.tensor(pair) for pair in itertools.product(range(GROUPS), repeat=2)]
    a, b = (torch.stack([gradient(elbo, guide, y, batch) for batch in batches]) for _ in range(2))
    full = torch.stack([gradient(elbo, guide, y) for _ in batches])
    variance = ((a - b) ** 2).mean(0) / 4 + full.var(0)  # two runs of a batch show its own noise
    assert_within((a + b).mean(0) / 2, full.mean(0), (variance / len(batches)).sqrt())


@pytest.mark.parametrize(
    "style", ["sliced", *(pytest.param(s, marks=pytest.mark.slow) for s in ("size", "indices"))]
)
def test_the_optimum_is_the_full_batch_one(style):
    y = torch.randn(GROUPS, 3)
    exact = fit(grouped, (y,)).guide

    def batch():
        indices = torch.randperm(GROUPS)[:3]
        return {"size": (y, None, 3), "indices": (y, indices), "sliced": (y[indices], indices)}[
            style
        ]

    guide = AutoSparseGaussian(grouped, create_plates=None if style == "size" else create_plates)
    elbo = TraceSTL_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=1)
    optim = pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.996, "clip_norm": 1e3})
    for _ in range(900):
        train(grouped, guide, batch(), 1, elbo, optim)
    assert guide(*batch())["a"].shape == (3,)
    assert_close(guide.loc, exact.loc, atol=0.06, rtol=0)
    assert_close(covariance_of(guide), covariance_of(exact), atol=0.04, rtol=0)


def test_subsampled_rows_have_the_full_pattern():
    left, right, y = torch.arange(9), torch.arange(1, 10), torch.randn(9)

    def model(size=None, indices=None):
        x = pyro.sample("x", dist.Normal(torch.zeros(10), 1.0).to_event(1))
        with pyro.plate("rows", 9, subsample_size=size, subsample=indices) as rows:
            pyro.sample("y", dist.Normal(x[left[rows]] - x[right[rows]], 1.0), obs=y[rows])

    for args in [(2,), (None, torch.tensor([3, 4]))]:
        guide = AutoSparseGaussian(model)
        train(model, guide, args, 2)
        assert guide.structure.nnz == 19
    whole = fit(model).guide
    assert_posterior(
        fit(model, (2,)).guide, dist.MultivariateNormal(whole.loc, covariance_of(whole))
    )
    own = fit(model, (None, torch.tensor([3, 4]))).summary("x")["sd"]
    assert own["x[0]"] == pytest.approx(1) and own["x[4]"] < 0.9


def test_own_indices_need_create_plates():
    args = torch.randn(GROUPS, 3), torch.tensor([0, 3])
    with pytest.raises(ValueError, match="'groups'.*create_plates"):
        AutoSparseGaussian(grouped)(*args)
    with pytest.raises(ValueError, match="'groups'.*create_plates"):
        fit(grouped, args)


def test_a_coupled_plate_cannot_be_subsampled():
    def model():
        with pyro.plate("times", 8, subsample_size=4):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("smooth", -(x.diff() ** 2).sum())

    with pytest.raises(ValueError, match="'times' cannot be subsampled.*coupled"):
        AutoSparseGaussian(model)()


@pytest.mark.parametrize("shape", [(GROUPS,), (GROUPS, 3)])
def test_a_plate_that_is_given_all_the_data_as_its_subsample_is_whole(shape):
    def plate(y):
        return pyro.plate("groups", GROUPS, subsample=y)

    def model(y):
        with plate(y):
            a = pyro.sample("a", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(a[:, None], 1.0).to_event(1), obs=y.view(GROUPS, -1))

    y = torch.randn(shape)
    rows = y.view(GROUPS, -1)
    guide = fit(model, (y,), guide=AutoSparseGaussian(model, create_plates=plate)).guide
    assert_close(guide.median()["a"], rows.sum(1) / (1 + rows.shape[1]))
    assert guide(y)["a"].shape == (GROUPS,)
