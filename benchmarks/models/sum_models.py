"""Models written with sums, each with a twin whose coordinates were changed by hand."""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad


class Pair(NamedTuple):
    """Both take no arguments, and have the same scalar sites."""

    written: Callable[[], None]
    twin: Callable[[], None]


def _standard(name: str, *shape: int, law: dist.Distribution | None = None) -> Tensor:
    return pyro.sample(name, (law or dist.Normal(0.0, 1.0)).expand(shape).to_event(len(shape)))


def _flat(name: str, *shape: int) -> Tensor:
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)).mask(False))


def _steps(x: Tensor) -> Tensor:
    return x - pad(x[..., :-1], (1, 0))


def _prior(law: dist.Distribution, x: Tensor) -> None:
    pyro.factor("prior", law.log_prob(x).sum())


def _observe(law: dist.Distribution, y: Tensor) -> None:
    pyro.sample("y", law.to_event(y.dim()), obs=y)


def _pair(model: Callable[[bool], None]) -> Pair:
    return Pair(lambda: model(False), lambda: model(True))


def level(n: int, step: float = 0.3) -> Pair:
    """A local level, with its scale outside the ``cumsum``."""
    y = 1 + step * torch.randn(n).cumsum(0) + 0.5 * torch.randn(n)

    def model(twin: bool) -> None:
        start = pyro.sample("start", dist.Normal(0.0, 2.0))
        scale = pyro.sample("scale", dist.HalfNormal(0.5))
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        if twin:
            _prior(dist.Normal(0.0, scale), _steps(walk := _flat("walk", n)))
        else:
            walk = scale * _standard("z", n).cumsum(0)
        _observe(dist.Normal(start + walk, noise), y)

    return _pair(model)


def counts(n: int, step: float = 0.03) -> Pair:
    """Poisson counts, with a drift and the scale inside."""
    y = torch.poisson((2 + step * (1000 / n) ** 0.5 * torch.randn(n).cumsum(0)).exp())

    def model(twin: bool) -> None:
        start = pyro.sample("start", dist.Normal(0.0, 2.0))
        drift = pyro.sample("drift", dist.Normal(0.0, 0.01))
        scale = pyro.sample("scale", dist.HalfNormal(0.1))
        if twin:
            _prior(dist.Normal(drift, scale), _steps(walk := _flat("walk", n)))
        else:
            walk = (drift + scale * _standard("z", n)).cumsum(0)
        _observe(dist.Poisson((start + walk).exp()), y)

    return _pair(model)


def smooth(n: int) -> Pair:
    """An integrated random walk: ``cumsum`` twice."""
    y = 0.02 * torch.randn(n).cumsum(0).cumsum(0) + torch.randn(n)

    def model(twin: bool) -> None:
        scale = pyro.sample("scale", dist.HalfNormal(0.1))
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        if twin:
            _prior(dist.Normal(0.0, scale), _steps(_steps(trend := _flat("trend", n))))
        else:
            trend = (scale * _standard("z", n)).cumsum(0).cumsum(0)
        _observe(dist.Normal(trend, noise), y)

    return _pair(model)


def panel(n: int) -> Pair:
    """Four series with Student-t innovations, each with its own scale."""
    law = dist.StudentT(5.0)
    y = 0.3 * law.sample((4, n // 4)).cumsum(1) + 0.5 * torch.randn(4, n // 4)

    def model(twin: bool) -> None:
        scale = _standard("scale", 4, law=dist.HalfNormal(0.5))[:, None]
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        if twin:
            _prior(dist.StudentT(5.0, 0.0, scale), _steps(walk := _flat("walk", *y.shape)))
        else:
            walk = scale * _standard("z", *y.shape, law=law).cumsum(1)
        _observe(dist.Normal(walk, noise), y)

    return _pair(model)


def volatility(n: int, step: float = 0.3, sites: bool = False) -> Pair:
    """Stochastic volatility, as a recursion in a Python loop."""
    states = [torch.zeros(())]
    for innovation in step * torch.randn(n):
        states.append(0.9 * states[-1] + innovation)
    y = torch.randn(n) * (torch.stack(states[1:]) / 2).exp()

    def model(twin: bool) -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        phi = 2 * pyro.sample("persistence", dist.Beta(20.0, 1.5)) - 1
        scale = pyro.sample("scale", dist.HalfNormal(0.5))
        if twin and not sites:
            h = _flat("h", n)
            _prior(dist.Normal(phi * pad(h[:-1], (1, 0)), scale), h)
        else:
            z, path = None if sites else _standard("z", n), [torch.zeros(())]
            for t in range(n):
                if twin:
                    path.append(pyro.sample(f"h_{t}", dist.Normal(phi * path[-1], scale)))
                    continue
                own = pyro.sample(f"z_{t}", dist.Normal(0.0, 1.0)) if z is None else z[t]
                path.append(phi * path[-1] + scale * own)
            h = torch.stack(path[1:])
        _observe(dist.Normal(0.0, ((mean + h) / 2).exp()), y)

    return _pair(model)


def effects(n: int, minus_the_rest: bool = False) -> Pair:
    """Group effects that sum to zero: less their mean, or with the last as minus the others."""
    group = torch.arange(n).repeat(5)
    y = torch.poisson((1 + 0.5 * torch.randn(n)[group]).exp())

    def model(twin: bool) -> None:
        intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        if twin:
            sums = _flat("sums", n - minus_the_rest)
            _prior(dist.Normal(0.0, scale), b := _steps(sums))
            total = sums[-1]
        else:
            b = _standard("b", n - minus_the_rest, law=dist.Normal(0.0, scale))
            total = b.sum()
        b = torch.cat([b, -total[None]]) if minus_the_rest else b - total / n
        _observe(dist.Poisson((intercept + b[group]).exp()), y)

    return _pair(model)


def icar(n: int) -> Pair:
    """An ICAR field on a square, with a soft sum-to-zero term."""
    side = round(n**0.5)
    cells, n = torch.arange(side**2).view(side, side), side**2
    left = torch.cat([cells[:, :-1].flatten(), cells[:-1].flatten()])
    right = torch.cat([cells[:, 1:].flatten(), cells[1:].flatten()])
    wave = (torch.arange(side) / 4).sin()
    y = torch.poisson((2 + 0.5 * (wave[:, None] * wave).flatten() + 0.1 * torch.randn(n)).exp())

    def model(twin: bool) -> None:
        intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        free = _flat("field", n)
        field, total = (_steps(free), free[-1]) if twin else (free, free.sum())
        pyro.factor("icar", -0.5 * (field[left] - field[right]).square().sum())
        pyro.factor("sum_to_zero", dist.Normal(0.0, 0.001 * n).log_prob(total))
        _observe(dist.Poisson((intercept + scale * field).exp()), y)

    return _pair(model)


def whitened_process(n: int) -> tuple[Callable[[], None], Tensor, Tensor]:
    """Counts over a Gaussian process, which no coordinates make sparse. Also its root and data."""
    x = torch.linspace(0, 10, n)
    distance = (x[:, None] - x).abs() / 0.5
    root = torch.linalg.cholesky((1 + distance) * (-distance).exp() + 1e-6 * torch.eye(n))
    y = torch.poisson((2 + 0.7 * root @ torch.randn(n)).exp())

    def model() -> None:
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        s = pyro.sample("s", dist.HalfNormal(1.0))
        _observe(dist.Poisson((mu + s * (root @ _standard("z", n))).exp()), y)

    return model, root, y


PAIRS: dict[str, Callable[[int], Pair]] = {
    "level": level,
    "counts": counts,
    "smooth": smooth,
    "panel": panel,
    "loop": volatility,
    "loop of sites": lambda n: volatility(n, sites=True),
    "less the mean": effects,
    "minus the rest": lambda n: effects(n, minus_the_rest=True),
    "icar": icar,
}
#: Series whose true scale is zero, so that the data say little of each step.
WEAK: dict[str, Callable[[int], Pair]] = {
    "level": lambda n: level(n, 0.0),
    "counts": lambda n: counts(n, 0.0),
    "loop": lambda n: volatility(n, 0.0),
}
