"""Zeros, missing values and plain numbers, against the same model without those rows."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyro_sparseguide import AutoSparseGaussian, NaturalSVI, fit
from pyro_sparseguide.model.density.log_joint import LogJoint
from pyro_sparseguide.model.density.tracing import TracedModel
from pyro_sparseguide.model.prototype import Prototype, init_to_centre
from pyro_sparseguide.model.running import Call


def derivatives(model, *args):
    """Autograd's gradient, the replay's, and the replay's Hessian."""
    traced = TracedModel(LogJoint(Prototype(Call(model, args, {}), init_to_centre)))
    point = np.array([[0.3, -0.2]])
    gradient = traced.density.gradient(point)[0]
    assert not traced.obstacle
    columns = [product[0] for _, product in traced.density.hessian_products(point, np.eye(2))]
    return np.stack([traced.joint.evaluate(point[0], True)[1], gradient, *columns])


AT_ZERO = {
    "exposure": lambda x, a, b: dist.Poisson(x * a + x * b),
    "offset": lambda x, a, b: dist.Poisson((x.log() * b + a).exp()),
    "design": lambda x, a, b: dist.Poisson(torch.stack([x, x**2], 1) @ torch.stack([a, b])),
    "root": lambda x, a, b: dist.Normal((x * a).sqrt() * b, 1.0),
    "power": lambda x, a, b: dist.Normal((x / a) ** (b / 2), 1.0),
    "hill": lambda x, a, b: dist.Normal(1 / (1 + (a / x) ** b), 1.0),
    "log dose": lambda x, a, b: dist.Normal((b * (x.log() - a)).sigmoid(), 1.0),
    "where": lambda x, a, b: dist.Normal(torch.where(x > 0, a * x.log() + b / x, 0.0), 1.0),
}


@pytest.mark.parametrize("form", AT_ZERO)
@pytest.mark.parametrize("repeats", [1, 20])
def test_a_row_of_zeros_adds_nothing(form, repeats):
    def model(x, y):
        a, b = pyro.sample("w", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", AT_ZERO[form](x, a, b).to_event(1), obs=y)

    x, y = torch.tensor([[0.5, 0, 2, 0, 3], [1, 0, 3, 0, 2]]).repeat(1, repeats)
    expected = derivatives(model, x[x > 0], y[x > 0])[[0, 0, 2, 3]]
    np.testing.assert_allclose(derivatives(model, x, y), expected, rtol=1e-9)


FAMILIES = {
    "Normal": lambda eta: dist.Normal(eta, 1.0),
    "Bernoulli": lambda eta: dist.Bernoulli(logits=eta),
    "Poisson": lambda eta: dist.Poisson(eta.exp()),
    "Categorical": lambda eta: dist.Categorical(logits=torch.stack([eta, -eta], -1)),
}


def regression(x, y, seen, family="Normal", way="handler"):
    fn = FAMILIES[family](x @ pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1)))
    with pyro.plate("rows", len(y)), poutine.mask(mask=seen if way == "handler" else True):
        fn = fn.mask(seen) if way == "method" else fn
        pyro.sample("y", fn, obs=y, obs_mask=seen if way == "obs_mask" else None)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("way", ["handler", "method"])
def test_nan_under_a_mask_adds_nothing(family, way):
    x, y, seen = torch.randn(6, 2), torch.tensor([1.0, 0, 1, 1, 0, 0]), torch.arange(6) % 3 > 0
    expected = derivatives(regression, x[seen], y[seen], seen[seen], family)
    x[0], y[~seen] = math.nan, math.nan
    np.testing.assert_allclose(derivatives(regression, x, y, seen, family, way), expected)


@pytest.mark.parametrize("way", ["handler", "obs_mask"])
def test_missing_values_are_fitted_and_stepped_on(way, float32):
    x, y, seen = torch.randn(12, 2), torch.randn(12), torch.arange(12) > 2
    exact = torch.linalg.solve(x[seen].T @ x[seen] + torch.eye(2), x[seen].T @ y[seen])
    y[~seen] = math.nan
    result = fit(regression, (x, y, seen, "Normal", way), seed=0)
    np.testing.assert_allclose(result.summary("w")["mean"], exact, atol=1e-4)
    svi = NaturalSVI(regression, AutoSparseGaussian(regression))
    for _ in range(30):
        svi.step(x + 1e-5 * torch.randn(12, 2), y, seen, "Normal", way)
    np.testing.assert_allclose(svi.guide.median()["w"], exact, atol=0.03)


@pytest.mark.parametrize("family, number", [("Normal", 1.5), ("Bernoulli", True), ("Poisson", 3)])
def test_a_plain_number_is_observed(family, number):
    def model(y):
        pyro.sample("y", FAMILIES[family](pyro.sample("a", dist.Normal(0.0, 1.0))), obs=y)

    plain, tensor = (
        fit(model, (y,), seed=0, correct=False) for y in (number, torch.tensor(float(number)))
    )
    assert plain.summary().equals(tensor.summary())
    assert plain.predict(num_samples=3)["y"].shape == (3,)
