"""The default answer of ``fit`` against long NUTS runs: the worst of ten seeds, for every model.

A cell is the worst shift and the range of widths, over every global or all but the worst 1% of the
locals. All these models were in view while the correction was designed. The references have noise
of their own, most of all for ``nile`` and ``seatbelts``. NUTS misses part of ``gbp``'s long tail
towards a persistence of one, so its locals' reference is too narrow. The globals of ``gbp`` and
``dem`` are scored against quadrature.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks import models
from benchmarks.common import global_sites, tabulate, use_one_core
from benchmarks.models import posteriordb
from benchmarks.reference import Quantiles, reference
from pyro_sparseguide import fit

LOCAL_LEVEL = 0.99  # of the local elements: the worst of thousands is mostly the reference's noise


def errors(table: pd.DataFrame, true: dict[str, np.ndarray]) -> np.ndarray:
    """A row of shifts and one of widths. A reference without quantiles is compared by moments."""
    if "q50" not in true:
        return np.stack([abs(table["mean"] - true["mean"]) / true["sd"], table["sd"] / true["sd"]])
    span = true["q95"] - true["q05"]
    found = np.stack([3.29 * abs(table["50%"] - true["q50"]), table["95%"] - table["5%"]])
    return found[:, span > 0] / span[span > 0]


def extremes(posterior: Any, truth: Quantiles, sites: list[str], level: float = 1) -> np.ndarray:
    """The largest shift, and the least and the largest width."""
    if not sites:
        return np.full(3, np.nan)
    shift, width = np.hstack([errors(posterior.summary(site), truth[site]) for site in sites])
    return np.array([np.quantile(shift, level), *np.quantile(width, [1 - level, level])])


def worst(runs: list[np.ndarray]) -> str:
    shift, low, high = np.transpose(runs)
    return "" if np.isnan(shift[0]) else f"{shift.max():.2f}, {low.min():.2f} to {high.max():.2f}"


def measure(model: Callable, args: tuple, truth: Quantiles, seeds: int) -> dict[str, Any]:
    gaussian = fit(model, args, seed=0, correct=False, progress_bar=False)
    locals_ = [s for s in gaussian.sample(1) if s in truth and s not in global_sites(gaussian)]
    globals_ = [site for site in truth if site not in locals_]
    found, local, ess, warned = [], [], [], 0
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit(model, args, seed=seed, progress_bar=False)
        warned += any("sparseguide" in w.category.__module__ for w in caught)
        found.append(extremes(result, truth, globals_))
        local.append(extremes(result, truth, locals_, LOCAL_LEVEL))
        ess.append(result.diagnose().table.get("ess", pd.Series([np.nan])).min())
    return {
        "the Gaussian alone": worst([extremes(gaussian, truth, globals_)]),
        "`fit`: globals": worst(found),
        "locals": worst(local),
        "least ESS": f"{np.nanmin([*ess, np.inf]):,.0f}".replace("inf", ""),
        "warnings": f"{warned}/{seeds}",
    }


def cases(wanted: list[str]) -> Iterator[tuple[str, Callable, tuple, Quantiles]]:
    for name in wanted:
        torch.set_default_dtype(torch.float32 if name in models.FURTHER else torch.float64)
        if name in posteriordb.POSTERIORS:
            yield name, *posteriordb.load(name)
        elif name in models.available([name]):
            yield name, *models.load(name), reference(name)


def main() -> None:
    everything = [*models.BEST_ELBO, *models.FURTHER, *posteriordb.names()]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=everything)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--core", type=int, default=0)
    options = parser.parse_args()
    use_one_core(options.core)
    rows = ({"model": name} | measure(*case, options.seeds) for name, *case in cases(options.names))
    tabulate("Worst shift, and range of widths", rows)


if __name__ == "__main__":
    main()
