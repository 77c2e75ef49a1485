"""Python branches on latents: guards, further tapes, and the model itself as the last resort."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import StableReparam

from pyro_sparseguide.graph.density import CompiledDensity
from pyro_sparseguide.model.density.log_joint import LogJoint
from pyro_sparseguide.model.density.tracing import TracedModel
from pyro_sparseguide.model.prototype import Prototype, init_to_centre
from pyro_sparseguide.model.running import Call
from tests.graph.autograd import assert_close, derivatives, products


def traced(model, *args):
    return TracedModel(LogJoint(Prototype(Call(model, args, {}), init_to_centre)))


def flat(function, size):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([size]).mask(False).to_event(1))
        pyro.factor("f", function(x))

    return model


def assert_right_at(density, function, points):
    vectors = np.eye(density.dim)
    values, gradients, hessians = zip(*(derivatives(function, x, vectors) for x in points))
    for actual, expected in zip(density.value_and_gradient(points), (values, gradients)):
        assert_close(actual, np.array(expected))
    assert_close(density.value(points), np.array(values))
    assert_close(products(density, points, vectors).swapaxes(0, 1), np.array(hessians))


def doubling(x):
    y = x[0].exp()
    while y < 3:
        y = 2 * y + x[1].exp() + 1
    return y.sin()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] * x[1] if x[2] > 0 else x[1].sin(),
        lambda x: max(x[0], x[1] * x[2]) ** 2,
        lambda x: x.exp().sum() if (x > -1).all() else -(x**2).sum(),
        lambda x: list(x.cos())[int(x.argmax())] * x[0],
        lambda x: x[0].sqrt() * x[1] if x[0] > 0.01 else x[2] ** 3,
        doubling,
    ],
)
def test_each_way_through_a_branch_gets_a_tape(function):
    density = traced(flat(function, 3)).density
    assert isinstance(density, CompiledDensity)
    assert_right_at(density, function, np.random.default_rng(0).normal(size=(21, 3)))
    assert 1 < len(density.tapes) < 5


def test_ways_past_the_last_tape_are_still_right():
    def function(x):
        return sum(v**3 if v > 30 else v * x[0] for v in x)

    density = traced(flat(function, 6)).density
    assert len(density.tapes) == 1
    assert_right_at(density, function, 30 + np.random.default_rng(0).normal(size=(40, 6)))
    assert len(density.tapes) < 20


def test_a_model_that_seldom_goes_one_way_twice_is_untraced():
    model = flat(lambda x: sum(v**2 if v > 0 else v for v in x), 30)
    assert "too many ways" in traced(model).obstacle


def test_a_branch_that_raises_spoils_only_its_own_points():
    def function(x):
        if x[0] > 20:
            raise ValueError("too large")
        return x[0] ** 2

    values = traced(flat(function, 1)).density.value(np.array([[2.0], [21.0], [np.nan], [3.0]]))
    np.testing.assert_array_equal(values, [4, np.nan, np.nan, 9])


def test_a_branch_met_later_adds_its_links():
    model = traced(flat(lambda x: x[1] * x[2] if x[0] > 50 else (x**2).sum(), 3))
    assert not model.interactions().graph[1, 2]
    model.density.value(np.array([[51.0, 0, 0]]))
    assert model.interactions().graph[1, 2]


def test_pyros_own_guard_for_stable_noise_stays_traced():
    def shocks(y):
        tail = pyro.sample("tail", dist.Uniform(1.2, 2.0))
        with pyro.plate("days", len(y)):
            pyro.sample("y", dist.Stable(tail, 0.3), obs=y)

    with warnings.catch_warnings(action="error"):
        model = traced(pyro.poutine.reparam(shocks, {"y": StableReparam()}), torch.randn(8))
    assert isinstance(model.density, CompiledDensity) and len(model.density.tapes) == 1
    point = model.joint.jitter(1.0)
    value, gradient = model.density.value_and_gradient(point[None])
    for actual, expected in zip((value[0], gradient[0]), model.joint.evaluate(point, True)):
        assert_close(actual, np.array(expected))
