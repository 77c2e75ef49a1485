"""A replay does all that a run does: it updates buffers, and it takes `except` branches."""

from itertools import product

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from pyro_sparseguide import fit
from pyro_sparseguide.errors import ConvergenceWarning
from tests.monte_carlo import assert_moments, assert_within
from tests.training.beside import by_quadrature, centre_and_sd, ours, pyros, run

X = 4 + 3 * (5 * torch.arange(40, dtype=torch.float64)[:, None]).sin()
Y = X[:, 0] + (3 * torch.arange(40, dtype=torch.float64)).cos()


class Tracking(torch.nn.Module):
    """Keeps a running mean of its input, and subtracts it if `feeds`."""

    def __init__(self, in_place, feeds=False, rate=0.2):
        super().__init__()
        self.in_place, self.feeds, self.rate = in_place, feeds, rate
        self.register_buffer("mean", torch.zeros(()))

    def forward(self, x):
        if self.in_place:
            self.mean.lerp_(x.detach().mean().to(self.mean), self.rate)
        else:
            self.mean = self.mean + self.rate * (x.detach().mean() - self.mean)
        return x - self.feeds * self.mean


LAYERS = {
    "batch norm": lambda: torch.nn.BatchNorm1d(1),
    "no weights": lambda: torch.nn.BatchNorm1d(1, affine=False),
    "cumulative": lambda: torch.nn.BatchNorm1d(1, momentum=None),
    "in place": lambda: Tracking(True),
    "rebound": lambda: Tracking(False),
}


def through(layer):
    def model(x, y):
        pyro.module("layer", layer)
        level = pyro.sample("level", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(level + layer(x)[:, 0], 1.0).to_event(1), obs=y)

    return model


@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("kind", LAYERS)
def test_a_step_updates_buffers_once(kind, changing):
    expected, layer = LAYERS[kind](), LAYERS[kind]()
    for svi in (pyros(through(expected)), ours(through(layer))):
        for k in range(12):
            svi.step(X[: 40 - changing * k], Y[: 40 - changing * k])
    svi.evaluate_loss(X - 50, Y)
    assert_close(dict(layer.named_buffers()), dict(expected.named_buffers()))


@pytest.mark.parametrize("kind", LAYERS)
def test_a_fit_leaves_buffers_where_pyros_training_does(kind, float32):
    x, y = X.float(), Y.float()
    run(pyros(through(expected := LAYERS[kind]())), 100, x, y)
    result = fit(through(layer := LAYERS[kind]()), (x, y), seed=0)
    result.predict((x + 9, None)), result.predict(), result.diagnose(), result.to_arviz()
    for found, wanted in zip(layer.buffers(), expected.buffers()):
        if found.is_floating_point():
            assert_close(found, wanted, atol=0, rtol=0.01)


@pytest.mark.parametrize("in_place", [True, False])
def test_buffers_that_the_density_reads(in_place):
    svi = ours(through(Tracking(in_place, feeds=True)))
    run(svi, 80, X, Y)
    result = fit(through(Tracking(in_place, feeds=True)), (X, Y))
    for guide in (svi.guide, result.guide):
        centre, sd = centre_and_sd(guide, "level")
        assert centre == pytest.approx(Y.mean().item(), abs=0.3 * sd)


def test_a_fit_whose_buffers_had_not_settled_says_so():
    with pytest.warns(ConvergenceWarning, match="tensors that its own runs update"):
        fit(through(Tracking(True, feeds=True, rate=1e-3)), (X, Y), seed=0, max_steps=5)


def test_a_layer_that_initialises_itself_from_its_first_input():
    class Centring(Tracking):
        def forward(self, x):
            if not self.feeds:
                self.feeds, _ = True, self.mean.copy_(x.mean())
            return x - self.mean

    for train in (lambda model: fit(model, (X, Y)), lambda model: run(ours(model), 3, X, Y)):
        train(through(layer := Centring(True)))
        assert layer.mean == X.mean()


def by_cholesky(r):
    return torch.linalg.cholesky(torch.eye(2) + r * (1 - torch.eye(2)))[1, 1] ** 2


def by_validation(r):
    return dist.Normal(0.0, 1 - r**2).scale


def by_assertion(r):
    assert r.abs() < 1
    return 1 - r**2


def by_index(r):
    return torch.ones(1)[r.abs().long()] - r**2


#: Each way of failing and of training at least once. The rest of the grid is slow.
QUICK = {
    (by_cholesky, 0.9, "fit"),
    (by_cholesky, 1.6, "steady"),
    (by_validation, 0.9, "changing"),
    (by_validation, 1.6, "steady"),
    (by_assertion, 1.6, "fit"),
    (by_assertion, 0.9, "steady"),
    (by_index, 0.9, "fit"),
    (by_index, 1.6, "changing"),
}
GRID = product(
    [by_cholesky, by_validation, by_assertion, by_index], [0.9, 1.6], ["fit", "steady", "changing"]
)


@pytest.mark.parametrize(
    "bump, centre, way",
    [pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow) for case in GRID],
)
def test_an_except_branch_is_not_a_wall(bump, centre, way):
    def model(y):
        r = pyro.sample("r", dist.Normal(0.0, 2.0))
        try:
            extra = bump(r) ** 2
        except (RuntimeError, ValueError, AssertionError, IndexError):
            extra = 0.0
        pyro.sample("y", dist.Normal(r + 0.1 * extra, 0.4), obs=y)

    y, svi = torch.tensor(centre), ours(model)
    if way == "fit":
        found = tuple(fit(model, (y,)).summary().iloc[0, :2])
    else:
        for _ in range(80):
            svi.step(y + 1e-4 * torch.randn(()) * (way == "changing"))
        found = centre_and_sd(svi.guide, "r")
    exact = by_quadrature(model, "r", -2, 4, y)
    assert_within(found, exact, exact[1] / 1000**0.5)  # at the ESS that the chains run to


def test_a_mode_that_is_set_after_the_fit_counts_only_with_arguments():
    layer = torch.nn.Dropout(0.5).eval()
    result = fit(through(layer), (X, Y), seed=0)
    before = result.predict(seed=0)
    layer.train()
    assert_close(result.predict(seed=0), before)
    level = (Y - X[:, 0]).sum() / (40 + 1 / 100)
    assert_moments(result.predict((X, None))["y"], level + X[:, 0], 1 + 1 / 40 + X[:, 0] ** 2)
    assert layer.training
