"""Models written with sums, against twins whose coordinates were changed by hand, on one core.

Times are processor seconds. The ``dense`` table needs NumPyro.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import pyro
import torch

from benchmarks.common import in_new_process, peak_mib, tabulate, use_one_core
from benchmarks.gallery import cases
from benchmarks.models import sum_models
from pyro_sparseguide import AutoSparseGaussian, fit
from pyro_sparseguide.model.density import tracing
from pyro_sparseguide.results.result import FitResult

Row = dict[str, str]


def run(model: Callable, seed: int, *args: Any, **options: Any) -> tuple[float, FitResult, bool]:
    """Also says whether the fit warned."""
    pyro.clear_param_store()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        result = fit(model, args, seed=seed, progress_bar=False, **options)
        seconds = time.process_time() - start
    return seconds, result, any("sparseguide" in w.category.__module__ for w in caught)


def build(make: Callable[[int], Any], size: int) -> Any:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    return make(size)


def warm_up() -> None:
    run(build(sum_models.level, 50).written, 0)


def apart(ours: FitResult, theirs: FitResult) -> Row:
    """Over the global sites that both have."""
    a, b = (x.summary() for x in (ours, theirs))
    a, b = (x.loc[[n for n in a.index if n in b.index and n[:2] != "z["]] for x in (a, b))
    widths = (a["95%"] - a["5%"]) / (b["95%"] - b["5%"])
    shift = ((a["50%"] - b["50%"]) / b["sd"]).abs().max()
    return {"largest shift": f"{shift:.2f}", "widths": f"{widths.min():.2f} to {widths.max():.2f}"}


def against_twin(name: str, seeds: int) -> Row:
    pair = build(sum_models.PAIRS[name], 1000)
    ours, twin = zip(*((run(pair.written, k), run(pair.twin, k)) for k in range(seeds)))
    seconds, other = (median(x[0] for x in runs) for runs in (ours, twin))
    return {
        "model": name,
        "entries": f"{ours[0][1].guide.structure.nnz:,}",
        "as written": f"{seconds:.1f} s",
        "twin": f"{other:.1f} s",
        "ratio": f"{seconds / other:.1f}",
        **apart(ours[0][1], twin[0][1]),
        "warnings": str(sum(x[2] for x in ours)),
    }


def against_dense(name: str, seeds: int) -> Row:
    """The chains' gradients and ESS, with and without the change, where the data say little."""
    model, row, first = build(sum_models.WEAK[name], 200).written, {"model": name}, []
    for label, structure in (("changed", None), ("dense", "dense")):
        guides = (AutoSparseGaussian(model, structure=structure) for _ in range(seeds))
        runs = [run(model, k, guide=guide) for k, guide in enumerate(guides)]
        ess = median(result.diagnose().table["ess"]["scale"] for _, result, _ in runs)
        row[label] = f"{median(x[0] for x in runs):.1f} s, ESS {ess:,.0f}"
        row[label] += f", {sum(x[2] for x in runs)} warn" * any(x[2] for x in runs)
        first.append(runs[0][1])
    return row | apart(*first)


def cost(name: str, size: int) -> tuple[float, float, bool]:
    """Seconds for the Gaussian, and the MiB that it adds to the peak."""
    warm_up()
    model, before = build(sum_models.PAIRS[name], size).written, peak_mib()
    seconds, _, warned = run(model, 0, correct=False)
    return seconds, peak_mib() - before, warned


def growth(name: str, seeds: int) -> Row:
    small, large = (in_new_process(cost, name, size) for size in (5000, 50_000))
    return {
        "model": name,
        "5,000": "{:.1f} s, {:,.0f} MiB".format(*small),
        "50,000": "{:.1f} s, {:,.0f} MiB".format(*large) + ", warns" * large[2],
        "growth": f"{large[0] / small[0]:.1f}x, {large[1] / max(small[1], 1):.1f}x",
    }


def search(name: str, seeds: int) -> Row:
    """The share of a gallery model's fit that goes on a search that finds nothing."""
    case, spent, find = cases.load("models", name), [0.0], tracing.find_change

    def timed_find(*args: Any) -> Any:
        spent[0] -= time.process_time()
        found = find(*args)
        spent[0] += time.process_time()
        return found

    with patch.object(tracing, "find_change", timed_find):
        seconds = sum(run(case.module.model, k, cases.tensors(case.data))[0] for k in range(seeds))
    return {"model": name, "fit": f"{seconds / seeds:.1f} s", "search": f"{spent[0] / seconds:.2%}"}


def against_nuts(size: str, seeds: int) -> Row:
    """NUTS runs four chains of 1000 + 1000 in turn, compilation included."""
    import jax
    import numpyro
    import numpyro.distributions as dist

    model, *data = build(sum_models.whitened_process, int(size))
    runs, (root, y) = [run(model, k) for k in range(seeds)], (x.numpy() for x in data)

    def peer(root: Any, y: Any) -> None:
        mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
        s = numpyro.sample("s", dist.HalfNormal(1.0))
        z = numpyro.sample("z", dist.Normal(0.0, 1.0).expand([len(y)]))
        numpyro.sample("y", dist.Poisson(jax.numpy.exp(mu + s * (root @ z))), obs=y)

    numpyro.enable_x64()
    options = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(peer), num_warmup=1000, num_samples=1000, **options
    )
    start = time.process_time()
    mcmc.run(jax.random.PRNGKey(0), root, y)
    low, middle, high = np.quantile(mcmc.get_samples()["s"], [0.05, 0.5, 0.95])
    nuts, seconds = time.process_time() - start, median(x[0] for x in runs)
    ours = runs[0][1].summary("s").iloc[0]
    return {
        "points": size,
        "fit": f"{seconds:.1f} s",
        "NUTS": f"{nuts:.0f} s",
        "speed-up": f"{nuts / seconds:.1f}x",
        "shift of the amplitude": f"{3.29 * abs(ours['50%'] - middle) / (high - low):.2f}",
        "width": f"{(ours['95%'] - ours['5%']) / (high - low):.2f}",
        "warnings": str(sum(x[2] for x in runs)),
    }


TABLES: dict[str, tuple[Callable[[str, int], Row], list[str]]] = {
    "twins": (against_twin, list(sum_models.PAIRS)),
    "weak": (against_dense, list(sum_models.WEAK)),
    "growth": (growth, ["level", "counts", "less the mean"]),
    "search": (search, ["football", "orthodont", "rescorla_wagner", "volatility_leverage"]),
    "dense": (against_nuts, ["300", "1000"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=list(TABLES), help="all, if none is given")
    parser.add_argument("names", nargs="*", help="its rows")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    use_one_core()
    warm_up()
    for title in [options.table] if options.table else TABLES:
        measure, names = TABLES[title]
        tabulate(title.capitalize(), (measure(n, options.seeds) for n in options.names or names))


if __name__ == "__main__":
    main()
