"""Models written as Python loops: parallel ones with their vectorised twins, and recursions."""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.models import simulated
from examples import stochastic_volatility
from pyro_sparseguide.distributions import AutoRegressive


class Twins(NamedTuple):
    loop: Callable[..., None]
    vectorised: Callable[..., None]
    args: tuple


def _volatility_globals(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    vague = dist.Normal(y.new_zeros(()), 10.0)
    alpha, level, psi = (pyro.sample(name, vague) for name in ("alpha", "lambda", "psi"))
    return alpha.exp(), level, psi.sigmoid()


def volatility(y: Tensor, seen: list[bool] | None = None) -> None:
    scale, level, persistence = _volatility_globals(y)
    mean, sd = y.new_zeros(()), (1 - persistence**2) ** -0.5
    for t in pyro.markov(range(len(y))):
        b = pyro.sample(f"b_{t}", dist.Normal(mean, sd))
        if seen is None or seen[t]:
            pyro.sample(f"y_{t}", dist.Normal(0.0, torch.exp((level + scale * b) / 2)), obs=y[t])
        mean, sd = persistence * b, 1.0


def masked_volatility(y: Tensor, seen: list[bool]) -> None:
    scale, level, persistence = _volatility_globals(y)
    b = pyro.sample("b", AutoRegressive(persistence[None], y.new_ones(()), len(y)))
    with pyro.plate("days", len(y)), pyro.poutine.mask(mask=torch.tensor(seen)):
        pyro.sample("y", dist.Normal(0.0, torch.exp((level + scale * b) / 2)), obs=y)


def _coupled_globals(y: Tensor) -> tuple[Tensor, Tensor]:
    transition = pyro.sample("transition", dist.Normal(y.new_zeros(2, 2), 0.5).to_event(2))
    return transition, pyro.sample("sd", dist.LogNormal(y.new_tensor(-1.0), 0.5))


def coupled(y: Tensor) -> None:
    """Two log rates that drive each other, seen through counts."""
    (transition, sd), state = _coupled_globals(y), y.new_zeros(2)
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"x_{t}", dist.Normal(transition @ state, sd).to_event(1))
        pyro.sample(f"y_{t}", dist.Poisson((state + 2).exp()).to_event(1), obs=y[t])


def coupled_twin(y: Tensor) -> None:
    transition, sd = _coupled_globals(y)
    x = pyro.sample("x", dist.Normal(torch.zeros_like(y), 1.0).mask(False).to_event(2))
    before = torch.cat([x.new_zeros(1, 2), x[:-1]])
    pyro.factor("steps", dist.Normal(before @ transition.T, sd).log_prob(x).sum())
    pyro.sample("y", dist.Poisson((x + 2).exp()).to_event(2), obs=y)


def _group_globals(x: Tensor) -> tuple[Tensor, Tensor]:
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(2), 10.0).to_event(1))
    return beta, pyro.sample("sd", dist.HalfNormal(x.new_ones(())))


def groups(x: Tensor, y: Tensor, sizes: list[int]) -> None:
    """A random intercept, for groups of unlike sizes."""
    beta, sd = _group_globals(x)
    xs, ys = x.split(sizes), y.split(sizes)
    for i in pyro.plate("groups", len(sizes)):
        b = pyro.sample(f"b_{i}", dist.Normal(0.0, sd))
        pyro.sample(f"y_{i}", dist.Bernoulli(logits=xs[i] @ beta + b).to_event(1), obs=ys[i])


def groups_twin(x: Tensor, y: Tensor, sizes: list[int]) -> None:
    beta, sd = _group_globals(x)
    with pyro.plate("groups", len(sizes)):
        b = pyro.sample("b", dist.Normal(0.0, sd))
    logits = x @ beta + b[torch.repeat_interleave(torch.tensor(sizes))]
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)


def parallel(name: str) -> Twins:
    """``gbp``, ``dem``, ``missing``, ``coupled``, ``groups``, or a number of simulated steps."""
    torch.manual_seed(0)
    if name in stochastic_volatility.NAMES:
        return Twins(volatility, stochastic_volatility.model, stochastic_volatility.load(name))
    if name == "missing":
        (y,) = stochastic_volatility.load("dem")
        return Twins(volatility, masked_volatility, (y, (torch.rand(len(y)) > 0.2).tolist()))
    if name == "coupled":
        x, transition = [torch.zeros(2)], torch.tensor([[0.8, 0.2], [-0.3, 0.7]])
        for _ in range(1000):
            x.append(transition @ x[-1] + 0.3 * torch.randn(2))
        return Twins(
            coupled, coupled_twin, (torch.poisson((torch.stack(x[1:]) + 2).exp()).double(),)
        )
    if name == "groups":
        sizes = torch.randint(1, 30, (1000,))
        x = torch.stack([torch.ones(sizes.sum()), torch.randn(sizes.sum())], 1).double()
        logits = x.sum(1) / 2 + torch.randn(len(sizes)).repeat_interleave(sizes)
        return Twins(groups, groups_twin, (x, torch.bernoulli(logits.sigmoid()), sizes.tolist()))
    return Twins(volatility, *simulated.volatility(int(name))[:2])


def garch(y: Tensor) -> None:
    """GARCH(1, 1), with its variances filled in place."""
    one = y.new_ones(())
    mean = pyro.sample("mean", dist.Normal(0.0, one))
    floor = pyro.sample("floor", dist.HalfNormal(one))
    reaction = pyro.sample("reaction", dist.Beta(one, 2.0))
    memory = pyro.sample("share", dist.Beta(one, one)) * (1 - reaction)
    variance = torch.ones_like(y)
    for t in range(1, len(y)):
        variance[t] = floor + reaction * (y[t - 1] - mean) ** 2 + memory * variance[t - 1].clone()
    pyro.sample("y", dist.Normal(mean, variance.sqrt()).to_event(1), obs=y)


def garch_data(steps: int = 1000) -> tuple:
    torch.manual_seed(0)
    y, variance = torch.randn(steps, dtype=torch.float64), 1.0
    for t in range(steps):
        y[t] *= variance**0.5
        variance = 0.2 + 0.2 * y[t].item() ** 2 + 0.6 * variance
    return (y + 0.1,)


def smoothing(y: Tensor) -> None:
    """Holt's exponential smoothing, with a level and a trend."""
    one = y.new_ones(())
    alpha, beta = (pyro.sample(name, dist.Beta(2 * one, 2.0)) for name in ("alpha", "beta"))
    level, trend = (pyro.sample(name, dist.Normal(0.0, 3 * one)) for name in ("level", "trend"))
    sd, forecasts = pyro.sample("sd", dist.HalfNormal(one)), []
    for value in y:
        forecasts.append(level + trend)
        error = value - forecasts[-1]
        level, trend = forecasts[-1] + alpha * error, trend + alpha * beta * error
    pyro.sample("y", dist.Normal(torch.stack(forecasts), sd).to_event(1), obs=y)


def smoothing_data(steps: int = 300) -> tuple:
    torch.manual_seed(0)
    errors = 0.5 * torch.randn(steps, dtype=torch.float64)
    before = errors.cumsum(0) - errors
    return (0.4 * before + 0.08 * before.cumsum(0) + errors,)
