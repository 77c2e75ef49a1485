"""Simulated models of any size, each with the truth that a fit should recover."""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from examples import glmm, stochastic_volatility
from pyro_sparseguide.distributions import AutoRegressive


class Simulation(NamedTuple):
    model: Callable[..., None]
    args: tuple
    truth: dict[str, float]  # by summary label


def poisson(groups: int) -> Simulation:
    """A random intercept, with five rows to a group."""
    torch.manual_seed(0)
    group = torch.arange(groups).repeat_interleave(5)
    x = torch.stack([torch.ones(len(group)), torch.randn(len(group))], 1).double()
    y = torch.poisson((1 + 0.3 * x[:, 1] + 0.5 * torch.randn(groups)[group]).exp())
    truth = {"beta[0]": 1.0, "beta[1]": 0.3, "zeta[0]": -0.6931}
    return Simulation(glmm.model, (x, x[:, :1], group, groups, "poisson", y), truth)


def volatility(steps: int) -> Simulation:
    torch.manual_seed(0)
    b = AutoRegressive(torch.tensor([3.0]).double().sigmoid(), 1.0, steps).sample()
    y = torch.randn(steps) * ((-0.5 + 0.25 * b) / 2).exp()
    truth = {"alpha": -1.3863, "lambda": -0.5, "psi": 3.0}
    return Simulation(stochastic_volatility.model, (y,), truth)


def _cumulative(y: Tensor) -> None:
    with pyro.plate("steps", len(y)):
        level = pyro.sample("innovations", dist.Normal(0.0, 0.1)).cumsum(-1)
        pyro.sample("y", dist.Normal(level, 1.0), obs=y)


def cumsum(steps: int) -> Simulation:
    """A series whose precision is truly dense."""
    torch.manual_seed(0)
    return Simulation(_cumulative, (0.1 * torch.randn(steps).cumsum(0) + torch.randn(steps),), {})


def _crossed(left: Tensor, right: Tensor, sizes: tuple[int, int], y: Tensor) -> None:
    sd = pyro.sample("sd", dist.HalfNormal(2.0).expand([3]).to_event(1))
    with pyro.plate("left", sizes[0]):
        a = pyro.sample("a", dist.Normal(0.0, sd[0]))
    with pyro.plate("right", sizes[1]):
        b = pyro.sample("b", dist.Normal(0.0, sd[1]))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(a[left] + b[right], sd[2]), obs=y)


def crossed(levels: int) -> Simulation:
    """``levels`` crossed at random with two fifths as many, ten rows to a level."""
    torch.manual_seed(0)
    sizes = levels, 2 * levels // 5
    left, right = (torch.randint(size, (10 * levels,)) for size in sizes)
    y = 0.5 * torch.randn(sizes[0])[left] + 0.8 * torch.randn(sizes[1])[right]
    truth = {"sd[0]": 0.5, "sd[1]": 0.8, "sd[2]": 1.0}
    return Simulation(_crossed, (left, right, sizes, y + torch.randn(len(y))), truth)
