"""What would make an answer wrong is found at any size, and where the fit arrives."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyro_sparseguide import fit
from pyro_sparseguide.errors import ConvergenceWarning
from pyro_sparseguide.model.checks.at_answer.smoothness import describe_flaw, find_flaw
from pyro_sparseguide.model.density.log_joint import LogJoint
from pyro_sparseguide.model.density.tracing import TracedModel
from pyro_sparseguide.model.prototype import Prototype, init_to_centre
from pyro_sparseguide.model.running import Call
from tests.graph.autograd import compiled


def normal(name, scale=1.0, *shape):
    return pyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event())


def observe(name, fn, value):
    value = torch.as_tensor(value)
    pyro.sample(name, fn.expand(value.shape).to_event(), obs=value)


LOSSES = {
    "tensor": lambda x: torch.tensor([x])[0],
    "item": lambda x: x.item(),
    "detach": lambda x: x.detach(),
    "numpy": lambda x: torch.from_numpy(x.detach().numpy() + np.zeros(1))[0],
    "half of it": lambda x: (x + x.data) / 2,
}


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("lose", LOSSES)
@pytest.mark.parametrize("rows", [20, 50_000])
def test_one_lost_term_among_many(lose, rows, float32):
    y = 300 + torch.randn(rows)

    def model():
        mean = normal("mean", 100.0)
        observe("many", dist.Normal(mean, 1.0), y)
        observe("one", dist.Normal(LOSSES[lose](mean), 1.0), 2.0)

    with pytest.raises(ValueError, match="gradient in site 'mean'.*terms of site 'one'"):
        fit(model)


def test_one_lost_element_of_a_large_site(float32):
    def model():
        b = normal("b", 1.0, 5000)
        observe("y", dist.Normal(torch.cat([b[:-1], b[-1:].detach()]), 1.0), torch.ones(5000))

    with pytest.raises(ValueError, match="gradient in site 'b'.*terms of site 'y'"):
        fit(model)


def test_a_small_lost_share_of_one_sum():
    y = torch.randn(2000) + 5 * (torch.arange(2000) < 100)

    def model():
        a = normal("a")
        means = torch.cat([a.detach().expand(100), a.expand(1900)])
        pyro.factor("all", -((y + 9 - means) ** 2).sum() / 2)

    with pytest.raises(ValueError, match="gradient in site 'a'.*terms of site 'all'"):
        fit(model, max_steps=15)


def test_a_mixture_as_a_prior():
    parts = dist.Categorical(torch.ones(2)), dist.LogNormal(torch.ones(2), 0.5)
    result = fit(lambda: pyro.sample("x", dist.MixtureSameFamily(*parts)))
    assert result.summary()["50%"].item() == pytest.approx(math.e)


@pytest.mark.slow
def test_a_gradient_that_is_lost_only_where_the_fit_arrives():
    def model():
        a = normal("a", 50.0)
        observe("ya", dist.Normal(a, 0.5), 30.0)
        observe("y", dist.Normal(a.item() if a > 20 else a, 2.0), 33.0)

    with pytest.raises(ValueError, match="gradient in site 'a'.*terms of site 'y'"):
        fit(model, max_steps=5)


JUMPS = {
    "where": lambda t, tau: torch.where(t < tau, 2.0, 0.0),
    "cast": lambda t, tau: 2 * (t < tau).double(),
    "floor": lambda t, tau: (tau.floor() - t).clamp(0, 2),
    "remainder": lambda t, tau: (tau - t) % 40 / 20,
    "index": lambda t, tau: 2 * torch.ones(40, 40).tril()[tau.long()],
    "if": lambda t, tau: 2.0 * (t < 10) if tau < 15 else 0 * t,
}


@pytest.mark.parametrize("jump", JUMPS)
def test_a_jump_is_named(jump):
    t = torch.arange(40.0)
    y = 2.0 * (t < 10) + torch.randn(40)

    def model():
        level, tau = normal("level"), pyro.sample("tau", dist.Uniform(0.0, 39.0))
        observe("y", dist.Normal(level + JUMPS[jump](t, tau), 1.0), y)

    with pytest.warns(ConvergenceWarning, match="jumps as site 'tau' moves"):
        assert not fit(model, max_steps=60).converged


@pytest.mark.parametrize("power", [0.4, 0.5, 0.7])
def test_a_cusp_is_not_a_jump(power):
    cusp = compiled(lambda x: 50 * (x.sign() * x.abs() ** power).sum(), np.ones(1))
    step = compiled(lambda x: (x.sin() + 0.5 * (x > 0)).sum(), np.ones(1))
    for start, end in np.random.default_rng(0).uniform(0.1, 2, (30, 2, 1)):
        assert find_flaw(cusp, [("x", 1)], -start, end) is None
        assert find_flaw(step, [("x", 1)], -start, end)[:2] == ("x", True)


def test_a_steep_tail_is_not_a_jump():
    steep = compiled(lambda x: -(x.exp() * 3).exp().sum(), np.ones(1))
    for end in np.linspace(3, 5.4, 13):
        assert find_flaw(steep, [("x", 1)], np.zeros(1), np.array([end])) is None


@pytest.mark.parametrize(
    "prior, cause",
    [
        (lambda: dist.Beta(0.04, 0.04), "'p' comes nearer to the edge of its support"),
        (lambda: dist.Normal(0.0, 30.0), "too coarse to follow as site 'p' moves"),
    ],
)
def test_the_end_of_float64_is_not_a_jump(prior, cause):
    def model():
        p = pyro.sample("p", prior())
        pyro.factor("tail", (1 - p.sigmoid() + 1e-30).log())

    traced = TracedModel(LogJoint(Prototype(Call(model, (), {}), init_to_centre)))
    near, far = np.linspace(-5, 5, 8)[:, None], np.array([[1.0], [36.5]])
    assert describe_flaw(traced, list(far), near) == ""
    assert cause in describe_flaw(traced, list(far), far)


@pytest.mark.parametrize("function", [torch.special.gammainc, torch.special.zeta])
def test_a_derivative_that_torch_lacks_is_named(function):
    def model():
        order = 1 + pyro.sample("order", dist.LogNormal(0.0, 1.0))
        observe("fine", dist.Normal(order, 1.0), 2.0)
        observe("y", dist.Normal(function(order, torch.tensor(2.0)), 1.0), 0.5)

    with pytest.raises(NotImplementedError, match="Site 'y' needs a derivative that torch lacks"):
        fit(model)


def test_kinks_and_steep_slopes_are_not_jumps():
    t = torch.arange(40.0)
    y = (t - 10).relu() / 5 + torch.randn(40)

    def model():
        tau = pyro.sample("tau", dist.Uniform(0.0, 39.0))
        observe("y", dist.Laplace(torch.where(t < tau, 0.0, t - tau) / 5, 1.0), y)

    assert fit(model).converged


@pytest.mark.parametrize(
    "test",
    [lambda a: a > 20, pytest.param(lambda a: a.item() > 20, marks=pytest.mark.slow)],
    ids=["if", "item"],
)
def test_links_of_a_far_branch(test):
    def model():
        a, u = normal("a", 50.0), normal("u", 1.0, 2)
        observe("ya", dist.Normal(a, 0.5), 30.0)
        observe("y", dist.Normal(u.sum() if test(a) else u[0], 0.5), 0.0)

    result = fit(model)
    np.testing.assert_allclose(result.summary("u")["sd"], (5 / 9) ** 0.5, rtol=0.05)
    assert result.correlation("u")[0, 1] == pytest.approx(-0.8, abs=0.05)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_branch_that_no_recording_shows():
    def model():
        a, u = normal("a", 50.0), normal("u")
        observe("ya", dist.Normal(a, 0.5), 30.0)
        observe("y", dist.Normal(u + 4 * (torch.tensor([a]) > 20)[0], 1.0), 0.0)

    assert fit(model).summary().loc["u", "mean"] == pytest.approx(-2, abs=0.05)


def test_an_element_that_only_seemed_unused():
    def model():
        a = normal("a", 50.0)
        observe("ya", dist.Normal(a, 0.01), 21.0)
        with pyro.plate("items", 2), poutine.mask(mask=torch.tensor([True, False])):
            u = pyro.sample("u", dist.Normal(0.0, 1.0))
        observe("y", dist.Normal((a - 20).relu() * u[1], 1.0), 6.0)

    row = fit(model).summary("u").iloc[1]
    assert (row["mean"], row["sd"]) == pytest.approx((6, 1), abs=0.1)


def test_a_support_that_moves_only_where_the_fit_arrives():
    def model():
        a = normal("a", 50.0)
        observe("ya", dist.Normal(a, 0.5), 30.0)
        pyro.sample("b", dist.Uniform(0.0, 5.0 if a > 20 else 1.0))

    with pytest.raises(ValueError, match="support of site 'b' depends"):
        fit(model)
