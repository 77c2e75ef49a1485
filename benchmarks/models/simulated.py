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
    """A series of innovations, whose own precision is dense."""
    torch.manual_seed(0)
    return Simulation(_cumulative, (0.1 * torch.randn(steps).cumsum(0) + torch.randn(steps),), {})


def _crossed(factors: list[Tensor], sizes: tuple[int, ...], binary: bool, y: Tensor) -> None:
    sd = pyro.sample("sd", dist.HalfNormal(2.0).expand([len(sizes) + (not binary)]).to_event(1))
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    for k, (level, size) in enumerate(zip(factors, sizes)):
        with pyro.plate(f"levels_{k}", size):
            mean = mean + pyro.sample("abc"[k], dist.Normal(0.0, sd[k]))[level]
    with pyro.plate("rows", len(y)):
        pyro.sample(
            "y", dist.Bernoulli(logits=mean) if binary else dist.Normal(mean, sd[-1]), obs=y
        )


def crossed(levels: int, factors: int = 2, binary: bool = False) -> Simulation:
    """Up to three factors crossed at random, with ten rows to a level."""
    torch.manual_seed(0)
    sds, rows = [0.5, 0.8, 0.3][:factors], 10 * levels
    columns = [torch.randint(levels, (rows,)) for _ in sds]
    mean = sum(sd * torch.randn(levels)[level] for sd, level in zip(sds, columns))
    y = torch.bernoulli(mean.sigmoid()) if binary else mean + torch.randn(rows)
    truth = {f"sd[{k}]": sd for k, sd in enumerate(sds + [1.0] * (not binary))}
    return Simulation(_crossed, (columns, (levels,) * factors, binary, y), truth)
