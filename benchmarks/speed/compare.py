"""``fit`` and ``refine`` beside NUTS, nutpie, Pyro's guides and glmmTMB, all on one core.

The ELBO gap is from the best known, which is good to about 0.1. ESS/s is the least bulk or tail ESS
of the refined globals over the whole time, ``fit``'s included. A guide has failed if it raises,
diverges, or has no answer two minutes past the cap.
"""

import argparse
import math
import warnings
from statistics import median
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.special import ndtri

from benchmarks import models, peers
from benchmarks.common import (
    FIGURES,
    add_names,
    global_sites,
    print_table,
    timed,
    use_one_core,
    worst_error,
)
from benchmarks.peers.nutpie_peer import nutpie
from benchmarks.reference import LEVELS, quantiles_of
from pyro_sparseguide import fit
from pyro_sparseguide.sampling.diagnostics.mixing import mixing

SEEDS = 10


class Entry(NamedTuple):
    seconds: float
    elbo: float
    shift: float
    width: float


def least_ess(draws: dict[str, Any], sites: list[str]) -> float:
    """Of bulk and tail, for draws grouped by chain."""
    parts = [np.asarray(draws[site]) for site in sites]
    found = mixing(np.concatenate([x.reshape(*x.shape[:2], -1) for x in parts], -1))
    return float(min(found.ess_bulk.min(), found.ess_tail.min()))


def measure(name: str, cap: float, without: list[str]) -> tuple[dict[str, Entry], dict[str, str]]:
    model, args = models.load(name)
    fit(model, args, progress_bar=False)  # first-run costs are measured by benchmarks.speed.latency
    fits = [timed(fit, model, args, seed=seed, progress_bar=False) for seed in range(SEEDS)]
    seconds, result = median(t for t, _ in fits), fits[0][1]
    sites, elbo = global_sites(result), min(r.elbo for _, r in fits)

    def entry(seconds: float, elbo: float, draws: dict, sample_dims: int = 1) -> Entry:
        return Entry(seconds, elbo, *worst_error(name, quantiles_of(draws, sample_dims), sites))

    with warnings.catch_warnings(action="ignore"):
        refining, refined = timed(result.refine, seed=0, progress_bar=False)
    ours, (sampling, theirs) = refined.get_samples(group_by_chain=True), peers.nuts(name)
    plain = [
        timed(fit, model, args, seed=s, progress_bar=False, correct=False) for s in range(SEEDS)
    ]
    alone = median(t for t, _ in plain)
    entries = {
        "the Gaussian alone": entry(alone, elbo, plain[0][1].sample(10_000, seed=0)),
        "fit": entry(seconds, elbo, result.sample(10_000, seed=0)),
        "fit + refine": entry(seconds + refining, math.nan, ours, 2),
        "NUTS": entry(sampling, math.nan, theirs, 2),
    }
    pie = None
    if "nutpie" not in without:
        pie, pie_draws = nutpie(name)
        entries["nutpie"] = entry(pie, math.nan, pie_draws, 2)
    for guide in [guide for guide in peers.GUIDES if cap and guide not in without]:
        outcome = peers.pyro_guide(name, guide, cap)
        entries[guide] = entry(*outcome) if outcome[2] else Entry(*[math.nan] * 4)
    if name in models.GLMMS and (laplace := peers.glmmtmb(name)):
        quantiles = {
            site: {key: v["estimate"] + ndtri(level) * v["se"] for key, level in LEVELS.items()}
            for site, v in laplace[1].items()
        }
        entries["glmmTMB"] = Entry(laplace[0], math.nan, *worst_error(name, quantiles, sites))
    headline = {
        "model": name,
        "converged": f"{sum(r.converged for _, r in fits)}/{SEEDS}",
        "steps": f"{median(r.steps for _, r in fits):.0f}",
        "worst ELBO gap": f"{elbo - models.BEST_ELBO[name]:+.2f}",
        "`fit`": f"{seconds:.2f} s",
        "NUTS": f"{sampling:.0f} s",
        "speed-up": f"{sampling / seconds:.0f}x",
        "slowest seed": f"{sampling / max(t for t, _ in fits):.0f}x",
        "over nutpie": f"{pie / seconds:.0f}x" if pie else "",
        "`correct=False`": f"{sampling / alone:.0f}x",
        "with `refine`": f"{sampling / (seconds + refining):.1f}x"
        + ("" if refined.converged else " (warns)"),
        "ESS/s": f"{least_ess(ours, sites) / (seconds + refining):.1f}",
        "NUTS ESS/s": f"{least_ess(theirs, sites) / sampling:.1f}",
    }
    return entries, headline


def method_row(name: str, method: str, e: Entry) -> dict[str, str]:
    row = {"model": name, "method": method}
    if math.isnan(e.seconds):
        return row | {"seconds": "failed"}
    gap = "" if math.isnan(e.elbo) else f"{e.elbo - models.BEST_ELBO[name]:+.1f}"
    row |= {"seconds": f"{e.seconds:.2f}", "ELBO gap": gap}
    return row | {"shift": f"{e.shift:.2f}", "width": f"{e.width:.2f}"}


def draw(results: dict[str, dict[str, Entry]]) -> None:
    figure, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
    methods = dict.fromkeys(method for entries in results.values() for method in entries)
    for method, marker in zip(methods, "Po*s^v<>DX"):
        found = [entries[method] for entries in results.values() if method in entries]
        errors = [max(e.shift, abs(math.log(e.width))) for e in found]
        axes.scatter([e.seconds for e in found], errors, 45, marker=marker, label=method, alpha=0.8)
    axes.set(xscale="log", yscale="log", xlabel="seconds, on one core", title="A point is a model")
    axes.set_ylabel("worst global: shift or |log width|")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(FIGURES / "accuracy_against_time.png", dpi=110)


def main() -> None:
    everything = list(models.BEST_ELBO)
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "names", everything)
    parser.add_argument("--cap", type=float, default=10, help="seconds for each Pyro guide, or 0")
    parser.add_argument("--without", nargs="+", default=[], choices=["nutpie", *peers.GUIDES])
    options = parser.parse_args()
    use_one_core()
    torch.set_default_dtype(torch.float64)
    results, headlines, rows = {}, [], []
    for name in models.available(options.names):
        results[name], headline = measure(name, options.cap, options.without)
        methods = [method_row(name, *item) for item in results[name].items()]
        for row in headline, *methods:
            print(*row.values(), sep=" | ", flush=True)
        headlines.append(headline)
        rows += methods
    print_table("Against NUTS", headlines)
    print_table("Every method", rows)
    if list(results) == everything and options.cap:
        draw(results)


if __name__ == "__main__":
    main()
