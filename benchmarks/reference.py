"""Reference posteriors, and how far an answer lies from them.

``python -m benchmarks.reference [NAME ...]`` prints the health of the runs that ``references/``
summarises. With ``--remake`` it first runs them again, which a change to a model calls for.
"""

import argparse
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import models
from benchmarks.peers import run_nuts

FOLDER = Path(__file__).with_name("references")
NAMES = [name for name in models.NAMES if name != "insteval"]
LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95}

#: NUTS's draws in each of four chains, and its target acceptance rate.
_RUNS = {
    **dict.fromkeys(models.FURTHER, (2000, 0.95)),
    **dict.fromkeys((*models.PAPER, *models.STAND_INS), (5000, 0.9)),
    "nyc": (2500, 0.9),
    "gbp": (30_000, 0.9),
}

Quantiles = dict[str, dict[str, np.ndarray]]


def reference(name: str) -> Quantiles:
    """``{site: {"q05", "q50", "q95"}}`` as flat arrays."""
    sites = _record(name)["sites"]
    return {site: {key: np.array(stats[key]) for key in LEVELS} for site, stats in sites.items()}


def log_evidence(name: str) -> float:
    """By quadrature, which the volatility models alone have."""
    return _record(name)["log_evidence"]


def effective_size(name: str, site: str) -> float:
    """The least ESS among a site's elements, which is infinite for quadrature."""
    return _record(name)["sites"][site].get("min_ess", np.inf)


def health(name: str) -> dict[str, float]:
    """The reference run's least ESS, worst R-hat and number of divergences."""
    record = _record(name)
    sampled = [stats for stats in record["sites"].values() if "min_ess" in stats]
    return {
        "min_ess": min(stats["min_ess"] for stats in sampled),
        "max_rhat": max(stats["max_rhat"] for stats in sampled),
        "divergences": record["divergences"],
    }


def quantiles_of(draws: Mapping[str, ArrayLike], sample_dims: int = 1) -> Quantiles:
    """Draws summarised in the reference's layout. With chains in front, ``sample_dims`` is 2."""
    axes = tuple(range(sample_dims))
    return {
        site: {key: np.quantile(np.asarray(x), q, axis=axes).ravel() for key, q in LEVELS.items()}
        for site, x in draws.items()
    }


def shift_and_width(
    quantiles: Quantiles, reference: Quantiles
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Two dicts of flat arrays, by site of the reference.

    The shift is the signed difference of medians in units of the reference's
    ``(q95 - q05) / 3.29``, and the width the ratio of 90% intervals. Entries that cannot vary,
    such as the corner of a Cholesky factor, are left out.
    """
    shift, width = {}, {}
    for site, true in reference.items():
        low, median, high = (np.ravel(np.asarray(quantiles[site][key])) for key in LEVELS)
        span = true["q95"] - true["q05"]
        free = span > 0
        shift[site] = (median - true["q50"])[free] / (span[free] / 3.29)
        width[site] = (high - low)[free] / span[free]
    return shift, width


def _record(name: str) -> dict:
    return json.loads((FOLDER / f"{name}.json").read_text())


def _rounded(quantiles: dict[str, np.ndarray]) -> dict[str, list[float]]:
    return {key: [float(f"{x:.6g}") for x in values] for key, values in quantiles.items()}


def _long_run(name: str) -> dict:
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    count, accept = _RUNS[name]
    _, draws, divergences = run_nuts(name, seed=2018, num_samples=count, target_accept=accept)
    sites = {}
    for site, quantiles in quantiles_of(draws, sample_dims=2).items():
        free = draws[site].reshape(*draws[site].shape[:2], -1)
        free = free[..., quantiles["q95"] > quantiles["q05"]]
        sites[site] = {
            "shape": draws[site].shape[2:],
            **_rounded(quantiles),
            "min_ess": round(float(effective_sample_size(free).min())),
            "max_rhat": round(float(split_gelman_rubin(free).max()), 3),
        }
    method = f"4 chains of 1000 warm-up + {count} draws, target_accept_prob {accept}"
    return {
        "method": f"NumPyro NUTS, float64, {method}",
        "divergences": divergences,
        "sites": sites,
    }


def remake(name: str) -> None:
    record = _long_run(name)
    if name in models.VOLATILITY:  # NUTS misses the long tail of `gbp`, even in this many draws
        from benchmarks.peers.grid_filter import volatility_posterior

        (y,) = models.load(name)[1]
        quantiles, evidence = volatility_posterior(y.numpy(), list(LEVELS.values()))
        record["log_evidence"] = round(evidence, 2)
        for site, values in quantiles.items():
            summary = _rounded(dict(zip(LEVELS, values[:, None])))
            record["sites"][site] = {"shape": [], **summary, "method": "quadrature"}
    (FOLDER / f"{name}.json").write_text(json.dumps(record, separators=(",", ":")) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--remake", action="store_true", help="overwrite the references")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"unknown model {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    for name in models.available(options.names) if options.remake else options.names:
        if options.remake:
            remake(name)
        print(name, health(name), flush=True)


if __name__ == "__main__":
    main()
