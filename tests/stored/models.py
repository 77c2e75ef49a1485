"""The models behind the stored files. Pickles name them, so they must not change or move."""

import pyro
import pyro.distributions as dist
import torch

Y = torch.tensor([1.0, 2.0, 6.0], dtype=torch.float64)


def kept(y):
    """At ``Y`` the posterior is known: the shift is 3, and x is N((y + 3) / 2, 1 / 2)."""
    shift = pyro.param("shift", torch.tensor(0.0))
    pyro.sample("scale", dist.LogNormal(1.0, 0.5))
    with pyro.plate("items", 3):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(shift, 1.0)), 1.0), obs=y)


def skewed(y):
    """At ``Y`` the rate is Gamma(2, 9.5), which needs the correction."""
    rate = pyro.sample("rate", dist.Gamma(0.5, 0.5))
    with pyro.plate("items", 3):
        pyro.sample("y", dist.Gamma(0.5, rate), obs=y)


def funnels():
    """Too many for format 2's correction."""
    with pyro.plate("effects", 12):
        pyro.sample("b", dist.Normal(0.0, pyro.sample("own", dist.HalfCauchy(1.0))))


def rates():
    """Each logarithm has a skewness of -0.62."""
    with pyro.plate("groups", 300):
        pyro.sample("rate", dist.Gamma(3.0, 3.0))
    pyro.sample("centre", dist.Normal(0.0, 1.0))
