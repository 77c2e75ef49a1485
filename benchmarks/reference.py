"""Reference posteriors, and how far an answer lies from them.

``python -m benchmarks.reference [NAME ...]`` fills the cache and prints each run's health.
The cache is keyed by name alone: delete a model's file after changing the model.
"""

import json
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.models import FURTHER, QUADRATURE, SHARED
from benchmarks.peers import run_nuts

CACHE = Path(__file__).resolve().parent / ".cache"
LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95}

Quantiles = dict[str, dict[str, np.ndarray]]


def reference(name: str) -> Quantiles:
    """``{site: {"q05", "q50", "q95"}}`` as flat arrays, from a stored run or else a new one."""
    sites = _record(name)["sites"]
    found = {site: {key: np.array(stats[key]) for key in LEVELS} for site, stats in sites.items()}
    return found | by_quadrature(name)


def by_quadrature(name: str) -> Quantiles:
    sites = QUADRATURE.get(name, {})
    return {site: dict(zip(LEVELS, np.array(values)[:, None])) for site, values in sites.items()}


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
    stored, cached = SHARED / "reference" / f"{name}.json", CACHE / f"{name}.json"
    if stored.is_file():
        return json.loads(stored.read_text())
    if not cached.is_file():
        record = _long_run(name)
        CACHE.mkdir(exist_ok=True)
        partial = cached.with_suffix(".part")
        partial.write_text(json.dumps(record))
        partial.replace(cached)
    return json.loads(cached.read_text())


def _long_run(name: str) -> dict:
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    _, draws, divergences = run_nuts(name, seed=2018, num_samples=2000, target_accept=0.95)
    sites = {}
    for site, quantiles in quantiles_of(draws, sample_dims=2).items():
        free = draws[site].reshape(*draws[site].shape[:2], -1)
        free = free[..., quantiles["q95"] > quantiles["q05"]]
        sites[site] = {
            "shape": draws[site].shape[2:],
            **{key: values.tolist() for key, values in quantiles.items()},
            "min_ess": round(float(effective_sample_size(free).min())),
            "max_rhat": round(float(split_gelman_rubin(free).max()), 3),
        }
    method = "NumPyro NUTS, float64, 4 chains of 1000 warm-up + 2000 draws, target_accept_prob 0.95"
    return {"method": method, "divergences": divergences, "sites": sites}


if __name__ == "__main__":
    for model_name in sys.argv[1:] or FURTHER:
        print(model_name, health(model_name), flush=True)
