"""What correcting a large model costs beside its Gaussian, and how near the truth it gets."""

import argparse
import time
import warnings

import torch

from benchmarks.common import in_new_process, peak_mib, print_table
from benchmarks.models import simulated
from pyro_sparseguide import fit
from pyro_sparseguide.fitting import entry


def measure(kind: str, size: int) -> dict[str, str]:
    torch.set_num_threads(1)
    fit(*simulated.poisson(500)[:2], progress_bar=False)
    (model, args, truth), stage, marks = getattr(simulated, kind)(size), entry.correct_fit, []

    def timed_stage(fitted: object) -> object:
        marks.extend([time.process_time(), peak_mib()])
        return stage(fitted)

    entry.correct_fit, start = timed_stage, time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(model, args, seed=0, progress_bar=False)
    gaussian, correction, peak = marks[0] - start, time.process_time() - marks[0], peak_mib()
    table, sites = result.summary().loc[list(truth)], {label.split("[")[0] for label in truth}
    quantiles = [q for name, q in result.guide.quantiles([0.5, 0.8413]).items() if name in sites]
    medians, uppers = ([x for q in quantiles for x in q[k].reshape(-1).tolist()] for k in (0, 1))
    before = max(abs(m - true) / (u - m) for m, u, true in zip(medians, uppers, truth.values()))
    after = (abs(table["50%"] - list(truth.values())) / table["sd"]).max()
    return {
        "Gaussian": f"{gaussian:.1f} s, {marks[1]:,.0f} MiB",
        "correction": f"{correction:.1f} s, {peak:,.0f} MiB",
        "ratio": f"{correction / gaussian:.2f}",
        "SDs from the truth": f"{before:.1f}, then {after:.1f}" + " (warns)" * bool(caught),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--kinds", nargs="+", default=["poisson", "volatility"])
    rows, options = [], parser.parse_args()
    for size in options.sizes:
        for kind in options.kinds:
            rows.append({"model": kind, "size": f"{size:,}"} | in_new_process(measure, kind, size))
            print(rows[-1], flush=True)
    print_table("The correction at scale", rows)


if __name__ == "__main__":
    main()
