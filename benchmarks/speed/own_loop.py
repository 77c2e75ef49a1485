"""``NaturalSVI`` in the user's own loop: steps to the optimum, minibatches, and a neural network.

``python -m benchmarks.speed.own_loop [steps] [batches] [network]`` runs some or all parts.
With ``--sweep`` the first takes ten seeds. A guide that has converged is held still, so only the
first seed, and any whose guide still moves, goes on for 3,000 more steps.
"""

import argparse
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from benchmarks import models
from benchmarks.common import add_names, tabulate, timed, use_one_core
from examples import neural_network
from pyro_sparseguide import AutoSparseGaussian, NaturalSVI, fit
from pyro_sparseguide.distributed.ranks import Ranks
from pyro_sparseguide.guide.sparse_gaussian import core_of
from pyro_sparseguide.model.density.log_joint import LogJoint
from pyro_sparseguide.model.density.tracing import TracedModel
from pyro_sparseguide.model.prototype import Prototype, init_to_centre
from pyro_sparseguide.model.running import Call
from pyro_sparseguide.variational.objective import Objective

NAMES = [name for name in models.NAMES if name not in ("insteval", *models.STAND_INS)]
BATCH, PASSES = 1000, 5
ADAM_STEPS, ADAM_RATES = 3000, (0.01, 0.03, 0.1)


def scorer(model: Callable, args: tuple) -> Callable[[Any], float]:
    """A sparse guide's ELBO, to a standard error of about 0.05."""
    joint = LogJoint(Prototype(Call(model, args, {}), init_to_centre))
    dim, none = joint.layout.dim, np.empty(0, int)
    parts = joint.names(), dim, np.zeros(dim, bool), none, 0, Ranks()
    objective = Objective(TracedModel(joint).density, *parts)
    return lambda guide: objective.estimate_elbo(core_of(guide).gaussian(guide))


def start(seed: int) -> None:
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)


def train(svi: Any, args: tuple, steps: int) -> float:
    """Returns the seconds taken."""
    return timed(lambda: [svi.step(*args) for _ in range(steps)])[0]


def steps_row(name: str, sweep: bool) -> dict[str, Any]:
    model, args = models.load(name)
    score = scorer(model, args)
    best = models.BEST_ELBO.get(name) or fit(model, args, seed=0, correct=False).elbo
    arrivals, times, gaps, later = [], [], [], []
    for seed in range(10 if sweep else 1):
        start(seed)
        svi = NaturalSVI(model, AutoSparseGaussian(model))
        steps, seconds = 0, 0.0
        while steps < 300 and (not steps or score(svi.guide) < best - 1):
            steps, seconds = steps + 5, seconds + train(svi, args, 5)
        arrivals.append(steps)
        times.append(seconds)
        train(svi, args, 299 - steps)
        before = svi.guide.loc.detach().clone()
        svi.step(*args)
        gaps.append(best - score(svi.guide))
        moving = not torch.equal(svi.guide.loc, before)
        for _ in range(3 if sweep and (moving or not seed) else 0):
            train(svi, args, 1000)
            later.append(best - score(svi.guide))
    row = {
        "model": f"`{name}`",
        "steps to within 1 nat": max(arrivals),
        "seconds": f"{median(times):.2f}",
        "nats short at 300": f"{max(gaps):.2f}",
    }
    return row | ({"up to 3,300": f"{max(later):.2f}"} if later else {})


def grouped(groups: int, family: str) -> Callable:
    """A random intercept with five rows to a group; the model's argument is its batch size."""
    torch.manual_seed(0)
    x, b = torch.randn(groups, 5), torch.randn(groups, 1)

    def likelihood(eta: torch.Tensor) -> Any:
        return dist.Poisson(eta.exp()) if family == "Poisson" else dist.Bernoulli(logits=eta)

    y = likelihood(0.3 * x + (1 + 0.5 * b if family == "Poisson" else 1.2 * b - 0.5)).sample()

    def model(size: int | None = None) -> None:
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        sd = pyro.sample("sd", dist.HalfNormal(5.0))
        with pyro.plate("groups", groups, subsample_size=size) as chosen:
            b = pyro.sample("b", dist.Normal(0.0, sd))
            eta = beta[0] + beta[1] * x[chosen] + b[:, None]
            pyro.sample("y", likelihood(eta).to_event(1), obs=y[chosen])

    return model


def batches_row(groups: int, family: str) -> dict[str, Any]:
    model = grouped(groups, family)
    full = fit(model, seed=0, correct=False).guide.get_posterior()
    start(0)
    svi, steps = NaturalSVI(model, AutoSparseGaussian(model)), groups // BATCH
    seconds = [train(svi, (BATCH,), steps) for _ in range(PASSES)]
    shift = ((svi.guide.loc - full.mean) / full.stddev)[:3].abs().max().item()
    return {
        "model": family,
        "groups": f"{groups:,}",
        "five passes": f"{sum(seconds):.1f} s",
        "a step of the last": f"{1000 * seconds[-1] / steps:.0f} ms",
        "worst global's shift": f"{shift:.2f} SD",
    }


def network_rows() -> Iterator[dict[str, Any]]:
    args = neural_network.load()

    def score(model: Callable, guide: Any) -> float:
        return -Trace_ELBO(num_particles=100 if type(guide) is AutoNormal else 10).loss(
            model, guide, *args
        )

    def row(label: str, steps: int, seconds: float, elbo: float) -> dict[str, Any]:
        return {"trainer": label, "steps": steps, "s": f"{seconds:.1f}", "ELBO": f"{elbo:,.1f}"}

    peers = []
    for rate in ADAM_RATES:
        start(0)
        model = neural_network.Wages()
        options = {"lr": rate, "lrd": 0.1 ** (1 / ADAM_STEPS), "clip_norm": float("inf")}
        peer = SVI(model, AutoNormal(model), pyro.optim.ClippedAdam(options), Trace_ELBO())
        seconds = train(peer, args, ADAM_STEPS)
        peers.append((score(model, peer.guide), seconds))
        yield row(f"`AutoNormal`, Adam from {rate}", ADAM_STEPS, seconds, peers[-1][0])
    target, allowed = max(peers)
    start(0)
    model = neural_network.Wages()
    svi, steps, seconds, elbo = NaturalSVI(model, AutoSparseGaussian(model)), 0, 0.0, -np.inf
    while elbo < target and seconds < allowed:
        steps, seconds = steps + 1, seconds + train(svi, args, 1)
        elbo = score(model, svi.guide)
    label = f"`NaturalSVI`, until it passes the best: {allowed / seconds:.1f} times sooner"
    yield row(label, steps, seconds, elbo)
    seconds += train(svi, args, max(100 - steps, 0))
    yield row("`NaturalSVI`", max(100, steps), seconds, score(model, svi.guide))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "parts", ["steps", "batches", "network"])
    parser.add_argument("--sweep", action="store_true")
    options = parser.parse_args()
    use_one_core()
    model, args = models.load("epilepsy1")
    train(NaturalSVI(model, AutoSparseGaussian(model)), args, 5)  # so that no row pays for imports
    if "steps" in options.parts:
        present = models.available(NAMES)
        tabulate("Steps to the optimum", (steps_row(name, options.sweep) for name in present))
    if "batches" in options.parts:
        cases = [(10_000, "Poisson"), (100_000, "Poisson"), (100_000, "Bernoulli")]
        tabulate("Batches of 1,000 groups", (batches_row(*case) for case in cases))
    if "network" in options.parts:
        tabulate("A neural network", network_rows())


if __name__ == "__main__":
    main()
