"""Volatility with Stable noise under a DCT reparametrisation, against ``AutoNormal``, on one core.

It is the model of Pyro's tutorial on Stable distributions, on daily returns of the mark. Every
coefficient of the DCT touches every day, so the factor has about ``4.5 * days**2`` entries.

A step's cost therefore grows as the cube of the days, and a long series is better written as a
``RandomWalk``. A cusp at zero skew and heavy-tailed Hessians lead to first-order steps, so the fit
ends higher than ``AutoNormal`` but can take longer.
"""

import argparse
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.reparam import DiscreteCosineReparam, StableReparam

from benchmarks import models
from benchmarks.common import tabulate, timed, use_one_core
from pyro_sparseguide import fit

STEPS = 1000


@pyro.poutine.reparam(config={"steps": DiscreteCosineReparam(), "y": StableReparam()})
def model(y: torch.Tensor) -> None:
    start = pyro.sample("start", dist.Normal(0.0, 1.0))
    sd = pyro.sample("sd", dist.LogNormal(0.0, 1.0))
    steps = pyro.sample("steps", dist.Normal(0.0, 1.0).expand(y.shape).to_event(1))
    scale = ((start + sd * steps.cumsum(-1)) / 2).exp().clamp(1e-8, 1e8)
    drift = pyro.sample("drift", dist.Normal(0.0, 0.01))
    skew = pyro.sample("skew", dist.Uniform(-1.0, 1.0))
    stability = pyro.sample("stability", dist.Uniform(0.0, 2.0))
    pyro.sample("y", dist.Stable(stability, skew, scale, drift * scale).to_event(1), obs=y)


def auto_normal(y: torch.Tensor) -> AutoNormal:
    guide = AutoNormal(model)
    options = {"lr": 0.05, "betas": (0.9, 0.99), "lrd": 0.1 ** (1 / STEPS)}
    svi = SVI(model, guide, pyro.optim.ClippedAdam(options), Trace_ELBO())
    for _ in range(STEPS):
        svi.step(y)
    return guide


def compare(y: torch.Tensor, seed: int) -> dict[str, str]:
    row = {"seed": str(seed)}
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    seconds, guide = timed(auto_normal, y)
    elbo = -Trace_ELBO(num_particles=200).loss(model, guide, y)
    row[f"AutoNormal, {STEPS:,} steps"] = f"{elbo:.1f} in {seconds:.1f} s"
    for label, steps in (("`max_steps=120`", 120), ("to the end", None)):
        seconds, result = timed(fit, model, (y,), seed=seed, max_steps=steps, correct=False)
        warns = steps is None and not result.converged
        row[label] = f"{result.elbo:.1f} in {seconds:.1f} s" + ", warns" * warns
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=4)
    options = parser.parse_args()
    y = models.load("dem")[1][0][: options.days].float() / 100
    use_one_core()
    warnings.simplefilter("ignore")
    fit(*models.load("nile"), correct=False)
    tabulate("Stable volatility: ELBO and time", (compare(y, k) for k in range(options.seeds)))


if __name__ == "__main__":
    main()
