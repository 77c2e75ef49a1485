"""How often `fit` is wrong in silence, or warns for nothing, on hard models with little data.

The models were written after the check was fixed. With so little data, weighting two million
draws of the prior gives an independent answer.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine, sample

from benchmarks.accuracy import errors
from benchmarks.common import global_sites, print_table, use_one_core
from pyro_sparseguide import fit

BAD_SHIFT, BAD_WIDTH = 0.3, 0.8
SEEDS, BLOCKS, BLOCK = 3, 40, 50_000
MODELS: list[Callable[[], None]] = []


def listed(model: Callable[[], None]) -> Callable[[], None]:
    MODELS.append(model)
    return model


def draw(name: str, law: dist.Distribution, size: int = 1) -> torch.Tensor:
    """A site with one event dimension, so that every model broadcasts over draws."""
    return sample(name, law.expand((*law.batch_shape[:-1], size)).to_event(1))


def observe(law: dist.Distribution, *y: float) -> None:
    sample("y", law.expand((*law.batch_shape[:-1], len(y))).to_event(1), obs=torch.tensor(y))


@listed
def three_groups_with_a_cauchy_scale() -> None:
    b = draw(
        "b", dist.Normal(draw("mu", dist.Normal(0.0, 3.0)), draw("s", dist.HalfCauchy(2.0))), 3
    )
    observe(dist.Normal(b, 2.0), 1.0, -2.0, 4.0)


@listed
def nested_scales() -> None:
    top = draw("top", dist.Normal(0.0, draw("s1", dist.HalfNormal(2.0))), 3)
    b = draw("b", dist.Normal(top.repeat_interleave(3, -1), draw("s2", dist.HalfNormal(2.0))), 9)
    observe(dist.Normal(b, 3.0), 1.0, 3.0, 2.0, -4.0, -1.0, -2.0, 0.0, 5.0, -1.0)


@listed
def beta_binomial() -> None:
    mean, size = draw("mean", dist.Beta(1.0, 1.0)), draw("size", dist.Gamma(3.0, 0.2))
    p = draw("p", dist.Beta(1 + mean * size, 1 + (1 - mean) * size), 6)
    observe(dist.Binomial(4, p), 0.0, 1.0, 0.0, 3.0, 1.0, 2.0)


@listed
def gamma_poisson() -> None:
    shape, rate = draw("shape", dist.LogNormal(0.5, 0.7)), draw("rate", dist.Gamma(2.0, 2.0))
    observe(dist.Poisson(draw("level", dist.Gamma(shape, rate), 5)), 0.0, 2.0, 1.0, 0.0, 4.0)


@listed
def separated_logistic() -> None:
    slope, level = draw("slope", dist.StudentT(3.0, 0.0, 2.5)), draw("level", dist.Normal(0.0, 3.0))
    logits = level + slope * torch.tensor([-2.0, -1, -0.5, 0.5, 1, 2])
    observe(dist.Bernoulli(logits=logits), 0.0, 0.0, 0.0, 1.0, 1.0, 1.0)


@listed
def a_product() -> None:
    observe(
        dist.Normal(draw("a", dist.LogNormal(0.0, 1.0)) * draw("b", dist.Normal(1.0, 2.0)), 0.3),
        2.0,
    )


@listed
def a_banana() -> None:
    observe(
        dist.Normal(draw("a", dist.Normal(0.0, 1.0)) ** 2 + draw("b", dist.Normal(0.0, 2.0)), 0.1),
        1.0,
    )


@listed
def a_ring() -> None:
    observe(dist.Normal(draw("x", dist.Normal(0.5, 2.0), 2).norm(dim=-1, keepdim=True), 0.2), 3.0)


@listed
def two_modes() -> None:
    observe(dist.Normal(draw("x", dist.Normal(0.5, 2.0)) ** 2, 0.4), 4.0)


@listed
def cauchy_location() -> None:
    observe(dist.Cauchy(draw("mu", dist.Normal(0.0, 10.0)), 1.0), -4.0, -3.0, 3.5, 4.0)


@listed
def lasso() -> None:
    b = draw("b", dist.Laplace(0.0, draw("s", dist.HalfNormal(1.5))), 8)
    observe(dist.Normal(b, 1.5), 0.0, 0.3, -0.5, 4.0, 0.1, -1.0, 0.4, 0.0)


@listed
def small_horseshoe() -> None:
    scales = draw("overall", dist.HalfCauchy(0.5)) * draw("own", dist.HalfCauchy(1.0), 10)
    observe(dist.Normal(draw("b", dist.Normal(0.0, scales), 10), 1.0), *[0.3] * 9, 3.0)


@listed
def non_centred_horseshoe() -> None:
    scales = draw("overall", dist.HalfCauchy(0.5)) * draw("own", dist.HalfCauchy(1.0), 10)
    observe(dist.Normal(scales * draw("z", dist.Normal(0.0, 1.0), 10), 1.0), *[0.3] * 9, 3.0)


@listed
def a_short_walk() -> None:
    steps = draw("steps", dist.Normal(0.0, draw("drift", dist.HalfNormal(1.0))), 8)
    noise = draw("noise", dist.LogNormal(0.0, 0.5))
    observe(dist.Normal(steps.cumsum(-1), noise), 0.0, 1.0, 0.5, 2.0, 1.0, 2.5, 2.0, 3.0)


@listed
def exponential_decay() -> None:
    height, rate = draw("height", dist.LogNormal(1.0, 1.0)), draw("rate", dist.LogNormal(0.0, 1.5))
    observe(dist.Normal(height * torch.exp(-rate * torch.arange(1.0, 5)), 0.4), 1.2, 0.3, 0.4, -0.1)


@listed
def unknown_tails() -> None:
    nu, s = draw("nu", dist.Gamma(2.0, 0.3)), draw("s", dist.HalfNormal(3.0))
    observe(dist.StudentT(nu, draw("mu", dist.Normal(0.0, 3.0)), s), 0.1, -0.4, 0.6, 7.0, 0.2)


def prior_weighted(model: Callable[[], None], sites: list[str]) -> dict[str, dict[str, np.ndarray]]:
    torch.manual_seed(0)
    values, logs = {site: [] for site in sites}, []
    for _ in range(BLOCKS):
        with pyro.plate("draws", BLOCK), pyro.validation_enabled(False):
            nodes = poutine.trace(model).get_trace().nodes
            logs.append(nodes["y"]["fn"].log_prob(nodes["y"]["value"]).nan_to_num(-np.inf))
        for site in sites:
            values[site].append(nodes[site]["value"].float())
    picks = torch.multinomial(torch.cat(logs).softmax(0), 200_000, replacement=True)
    levels = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
    draws = {site: torch.cat(parts)[picks].numpy() for site, parts in values.items()}
    return {s: {key: np.quantile(x, q, 0) for key, q in levels.items()} for s, x in draws.items()}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    use_one_core()
    torch.set_default_dtype(torch.float64)
    verdicts = {(1, 1): "hit", (1, 0): "miss", (0, 1): "false alarm", (0, 0): "right, and silent"}
    found: dict[str, Counter] = {verdict: Counter() for verdict in verdicts.values()}
    for model in MODELS:
        truth = None
        for seed in range(SEEDS):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = fit(model, seed=seed, progress_bar=False)
            truth = truth or prior_weighted(model, global_sites(result))
            shift, width = np.hstack([errors(result.summary(s), true) for s, true in truth.items()])
            wrong = shift.max() > BAD_SHIFT or abs(np.log(width)).max() > -np.log(BAD_WIDTH)
            warned = any("sparseguide" in w.category.__module__ for w in caught)
            found[verdicts[wrong, warned]][model.__name__] += 1
            print(
                model.__name__,
                f"{shift.max():.2f} {width.min():.2f} {width.max():.2f}",
                verdicts[wrong, warned],
                flush=True,
            )
    rows = [
        {
            "verdict": verdict,
            "fits": runs.total(),
            "models": ", ".join(f"`{name}` ({n})" for name, n in runs.items())
            * (verdict != verdicts[0, 0]),
        }
        for verdict, runs in found.items()
    ]
    print_table("The check", rows)


if __name__ == "__main__":
    main()
