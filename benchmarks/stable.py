"""Volatility with Stable noise under a DCT reparametrisation, against ``AutoNormal``, on one core.

It is the model of Pyro's tutorial on Stable distributions, on daily returns of the mark. Every
coefficient of the DCT touches every day, so the factor has about ``4.5 * days**2`` entries.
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
from benchmarks.common import print_table, timed, use_one_core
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=200)
    y = models.load("dem")[1][0][: parser.parse_args().days].float() / 100
    use_one_core()
    warnings.simplefilter("ignore")
    pyro.set_rng_seed(0)
    fit(*models.load("nile"), correct=False)
    rows = []
    for label, steps in (("fit, max_steps=60", 60), ("fit", None)):
        seconds, result = timed(fit, model, (y,), seed=0, max_steps=steps, correct=False)
        state = "converged" if result.converged else "warns"
        rows.append(
            {"method": label, "time": f"{seconds:.1f} s", "ELBO": f"{result.elbo:.1f}, {state}"}
        )
        print(rows[-1], flush=True)
    seconds, guide = timed(auto_normal, y)
    elbo = -Trace_ELBO(num_particles=200).loss(model, guide, y)
    rows.append(
        {
            "method": f"AutoNormal, {STEPS:,} steps",
            "time": f"{seconds:.1f} s",
            "ELBO": f"{elbo:.1f}",
        }
    )
    print_table("Stable volatility", rows)


if __name__ == "__main__":
    main()
