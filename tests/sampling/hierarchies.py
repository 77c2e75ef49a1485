"""Hierarchies with many scales. Called without data, each draws its own."""

import pyro
import pyro.distributions as dist
import torch

GROUPS, ROWS = 12, 5


def correlated_slopes(y=None):
    x = torch.linspace(-1, 1, ROWS)[:, None]
    mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    scales = pyro.sample("scales", dist.HalfNormal(torch.ones(2)).to_event(1))
    factor = scales[:, None] * pyro.sample("factor", dist.LKJCholesky(2, 2.0))
    noise = pyro.sample("noise", dist.LogNormal(-0.5, 0.5))
    with pyro.plate("groups", GROUPS):
        b = pyro.sample("b", dist.MultivariateNormal(mean, scale_tril=factor))
        with pyro.plate("rows", ROWS):
            return pyro.sample("y", dist.Normal(b[:, 0] + b[:, 1] * x, noise), obs=y)


def scale_for_each_group(y=None):
    typical = pyro.sample("typical", dist.Normal(0.0, 1.0))
    spread = pyro.sample("spread", dist.HalfNormal(0.7))
    with pyro.plate("groups", GROUPS):
        scale = pyro.sample("scale", dist.LogNormal(typical, spread))
        with pyro.plate("rows", ROWS):
            b = pyro.sample("b", dist.Normal(0.0, scale))
            return pyro.sample("y", dist.Normal(b, 1.0), obs=y)


def non_centred_counts(y=None):
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    mean = pyro.sample("mean", dist.Normal(1.0, 0.5))
    with pyro.plate("groups", GROUPS):
        rate = (mean + scale * pyro.sample("z", dist.Normal(0.0, 1.0))).exp()
        return pyro.sample("y", dist.Poisson(rate), obs=y)


def horseshoe(y=None):
    overall = pyro.sample("overall", dist.HalfCauchy(0.1))
    with pyro.plate("effects", 30 if y is None else len(y)):
        b = pyro.sample("b", dist.Normal(0.0, overall * pyro.sample("own", dist.HalfCauchy(1.0))))
        return pyro.sample("y", dist.Normal(b, 1.0), obs=y)
