"""The default ``fit`` on large models, against their true posteriors."""

import argparse
import warnings
from statistics import median

import numpy as np
import torch

from benchmarks.common import print_table, timed, use_one_core
from benchmarks.large_models import KINDS, Known
from pyro_sparseguide import fit
from pyro_sparseguide.results.result import FitResult

_SDS_IN_INTERVAL = 3.29


def errors(result: FitResult, known: Known) -> tuple[float, float, float, float]:
    """The globals' largest shift and range of widths, and the locals' error.

    That is the distance of a 5% or 95% point, in SDs, which a tenth of the locals exceed.
    """

    def compared(truth: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        tables = (result.summary(site)[: truth[site].shape[1]] for site in truth)
        found = np.hstack([table[["5%", "50%", "95%"]].T for table in tables])
        true = np.hstack(list(truth.values()))
        span = true[2] - true[0]
        return abs(found - true) / span * _SDS_IN_INTERVAL, (found[2] - found[0]) / span

    gaps, widths = compared(known.globals)
    ends = np.quantile(compared(known.locals)[0][::2].max(0), 0.9) if known.locals else np.nan
    return gaps[1].max(), widths.min(), widths.max(), ends


def measure(kind: str, size: int, seeds: int) -> dict[str, str]:
    known, times, found, warned = KINDS[kind](size), [], [], 0
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, result = timed(fit, known.model, known.args, seed=seed, progress_bar=False)
        warned += any("sparseguide" in w.category.__module__ for w in caught)
        times.append(seconds)
        found.append(errors(result, known))
    shift, low, high, ends = np.transpose(found)
    return {
        "model": kind,
        "latents": f"{size:,}",
        "globals": f"{shift.max():.2f}, {low.min():.2f} to {high.max():.2f}",
        "locals": f"{ends.max():.2f}" if known.locals else "",
        "warnings": f"{warned}/{seeds}",
        "median `fit`": f"{median(times):.1f} s",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS, help=", ".join(KINDS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[3000, 10_000, 100_000])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--core", type=int, default=0)
    options = parser.parse_args()
    use_one_core(options.core)
    torch.set_default_dtype(torch.float64)
    rows = []
    for kind in options.kinds:
        for size in options.sizes:
            rows.append(measure(kind, size, options.seeds))
            print(*rows[-1].values(), sep=" | ", flush=True)
    print_table("Large models", rows)


if __name__ == "__main__":
    main()
