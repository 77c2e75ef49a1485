"""Random small models, checked against Pyro's own log joint differentiated densely."""

import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from pyro_sparseguide import fit
from pyro_sparseguide.model.density.log_joint import LogJoint
from pyro_sparseguide.model.density.tracing import TracedModel
from pyro_sparseguide.model.prototype import Prototype, init_to_centre
from pyro_sparseguide.model.running import Call
from tests.models import assert_posterior, dense_derivatives

CONSTRAINED = [
    lambda mean: dist.LogNormal(mean.tanh(), 0.5),
    lambda mean: dist.Beta(1 + mean**2, 2.0),
    lambda mean: dist.Gamma(2.0, mean.sigmoid()),
    lambda mean: dist.StudentT(4.0, mean, 1 + mean**2),
    lambda mean: dist.Dirichlet(1 + mean[:, None].sigmoid() * torch.arange(1.0, 4)),
    lambda mean: dist.LKJCholesky(3, 2.0).expand(mean.shape),
    lambda mean: dist.MultivariateNormal(mean[:, None].expand(-1, 2), torch.eye(2) + mean[0] ** 2),
]
NONLINEAR = [
    torch.tanh,
    lambda x: x * x.flip(0),
    lambda x: x / (1 + x[0] ** 2),
    lambda x: x.softmax(0),
    lambda x: torch.where(x > 0, x**2, x.roll(1)),
    lambda x: x.abs().clamp(max=2) ** 2,
    lambda x: torch.nn.functional.softplus(x - x.mean()),
]


def overwrite(x):
    x = x.clone()
    x[::2] += x[0].clone()
    return x


def random_map(rng, size, gaussian):
    """A function from any flat vector to one of the given size."""
    index = torch.tensor([rng.randrange(1000) for _ in range(size)])
    matrix = torch.randn(size, size) * (torch.rand(size, size) < 0.25)
    mask = torch.rand(size) < 0.5
    steps = [
        lambda x: matrix @ x,
        lambda x: torch.cat([x[1:], x[:1] * 0.5]),
        lambda x: torch.nn.functional.pad(x[:-1], (1, 0), value=1.0) - x,
        lambda x: torch.where(mask, x, x.flip(0)),
        lambda x: x * mask,
        lambda x: torch.zeros(size).index_add(0, index % size, x),
        lambda x: torch.stack([x, x.roll(1)], 1).sum(-1),
        lambda x: (x[:, None] @ matrix[:1]).diagonal(),
        lambda x: x.cumsum(0) / size,
        overwrite,
    ]
    chosen = rng.sample(steps + ([] if gaussian else NONLINEAR), rng.randrange(3))

    def apply(x):
        x = x[index % len(x)]
        for step in chosen:
            x = step(x)
        return x

    return apply


def random_model(seed, gaussian):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    sizes = [rng.randrange(2, 7) for _ in range(rng.randrange(2, 5))] + [9]
    maps = [random_map(rng, size, gaussian) for size in sizes]
    priors = [None if gaussian or rng.random() < 0.4 else rng.choice(CONSTRAINED) for _ in sizes]
    nested, y = [rng.random() < 0.3 for _ in sizes], torch.randn(9)

    def model():
        known = torch.zeros(1)
        for k, size in enumerate(sizes[:-1]):
            mean = maps[k](known)
            prior = priors[k](mean) if priors[k] else dist.Normal(mean, 1.0)
            with pyro.plate(f"inner_{k}", size):
                if nested[k]:
                    with pyro.plate(f"outer_{k}", 2):
                        value = pyro.sample(f"x_{k}", prior)
                else:
                    value = pyro.sample(f"x_{k}", prior)
            known = torch.cat([known, value.flatten()])
        with pyro.plate("rows", 9):
            pyro.sample("y", dist.Normal(maps[-1](known), 0.7), obs=y)

    return model


@pytest.mark.parametrize("seed", range(40))
def test_the_pattern_and_compiled_derivatives(seed):
    model = random_model(seed, gaussian=False)
    target = TracedModel(LogJoint(Prototype(Call(model, (), {}), init_to_centre)))
    point = {site.name: 0.5 * torch.randn(site.free_shape) for site in target.joint.layout}
    gradient, hessian = dense_derivatives(model, (), point)
    assert hessian[~torch.from_numpy(target.interactions().graph.toarray())].abs().sum() < 1e-10
    points = np.tile(torch.cat([v.flatten() for v in point.values()]).numpy(), (2, 1))
    assert_close(torch.from_numpy(target.density.gradient(points)[1]), gradient)
    columns = [
        rows[1].copy() for _, rows in target.density.hessian_products(points, np.eye(len(gradient)))
    ]
    assert_close(torch.from_numpy(np.array(columns)), hessian)


@pytest.mark.parametrize("seed", range(15))
def test_a_gaussian_model_is_fitted_exactly(seed):
    model = random_model(seed, gaussian=True)
    result = fit(model, seed=seed)
    zeros = {name: torch.zeros_like(value) for name, value in result.guide.median().items()}
    gradient, hessian = dense_derivatives(model, (), zeros)
    covariance = (-hessian).inverse()
    assert_posterior(result.guide, dist.MultivariateNormal(covariance @ gradient, covariance))
