"""The Gaussian's time and memory against size, each case in a process of its own, on all cores."""

import argparse
import math
import warnings
from collections.abc import Iterator
from statistics import median

import matplotlib.pyplot as plt
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from benchmarks import models, peers
from benchmarks.common import FIGURES, add_names, in_new_process, peak_mib, tabulate, timed
from benchmarks.models import simulated
from pyro_sparseguide import fit

KINDS = ("poisson", "volatility")
HEAVY = {"insteval": 0, "crossed": 50_000, "cumsum": 50_000}
SVI_STEPS = 2000  # a modest run of AutoNormal; its time is extrapolated from 15 steps


def ours(kind: str, size: int, seeds: int) -> tuple[float, float, str]:
    """Seconds for the fit, peak MiB of the first with its summaries, and a verdict."""
    warnings.simplefilter("ignore")
    fit(*simulated.crossed(200)[:2], progress_bar=False, correct=False)
    if kind == "insteval":
        model, args, truth = *models.load(kind), {"sd_s": 0.325, "sd_d": 0.521, "sd_y": 1.178}
    else:
        model, args, truth = getattr(simulated, kind)(size)
    times, converged, peak = [], True, 0.0
    for seed in range(seeds):
        seconds, result = timed(fit, model, args, seed=seed, progress_bar=False, correct=False)
        times.append(seconds)
        converged &= result.converged
        result.guide.quantiles([0.05, 0.5, 0.95])
        medians, peak = result.summary("all")["50%"], peak or peak_mib()
    state = "converged" if converged else "warns, not converged"
    state += ", truncated" * result.guide.structure.truncated
    if truth:
        state += f"; off by {max(abs(medians[key] - value) for key, value in truth.items()):.3f}"
    return median(times), peak, state


def with_threads(kind: str, size: int, seeds: int) -> dict[str, str]:
    """One thread and two take turns, so that both meet the machine in the same state."""
    options = {"progress_bar": False, "correct": False}
    fit(*simulated.poisson(200)[:2], **options)
    model, args, _ = getattr(simulated, kind)(size)

    def seconds(threads: int, seed: int) -> float:
        torch.set_num_threads(threads)
        return timed(fit, model, args, seed=seed, **options)[0]

    pairs = [(seconds(1, seed), seconds(2, seed)) for seed in range(seeds)]
    one, two = map(median, zip(*pairs))
    times = {"one thread": f"{one:.1f} s", "two": f"{two:.1f} s"}
    gain = median(a / b for a, b in pairs)
    return {"model": kind, "size": f"{size:,}", **times, "speed-up": f"{gain:.2f}x"}


def autonormal(kind: str, size: int) -> tuple[float, float]:
    model, args, _ = getattr(simulated, kind)(size)
    svi = SVI(model, AutoNormal(model), pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    return SVI_STEPS * median(timed(svi.step, *args)[0] for _ in range(15)), peak_mib()


def draw(curves: dict[tuple[str, str], list[tuple[float, float, float]]]) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    colours = dict(zip(dict.fromkeys(method for _, method in curves), ("C3", "C0", "C2")))
    for (kind, method), points in curves.items():
        sizes, *measures = zip(*points)
        for axes, values in zip(panels, measures):
            style = "o-" if kind == KINDS[0] else "s--"
            axes.loglog(sizes, values, style, color=colours[method], label=f"{method}, {kind}")
    for axes, label in zip(panels, ("seconds", "peak MiB")):
        axes.set(xlabel="latents", ylabel=label)
    panels[1].legend(frameon=False, fontsize=8)
    figure.savefig(FIGURES / "scale.png", dpi=110)


def against_size(largest: int, seeds: int, timeout: float) -> Iterator[dict[str, str]]:
    curves = {}
    for kind in KINDS:
        last = math.nan
        for size in (10**power for power in range(3, largest + 1)):
            seconds, peak, state = in_new_process(ours, kind, size, seeds)
            found = {"fit": (seconds, peak), "AutoNormal": in_new_process(autonormal, kind, size)}
            if kind == "poisson":
                x, _, group, _, _, y = simulated.poisson(size).args
                found["glmmTMB"] = peers.glmmtmb_poisson(x, group, y, timeout)
            row = {"model": kind, "size": f"{size:,}"}
            for method, value in found.items():
                if value is not None and math.isinf(value[0]):
                    row[method] = f"over {timeout:.0f} s"
                elif value is not None:
                    curves.setdefault((kind, method), []).append((size, *value))
                    row[method] = "{:.3g} s, {:,.0f} MiB".format(*value)
            growth = "" if math.isnan(last) else f"{seconds / last:.1f}x"
            yield row | {"growth": growth, "result": state}
            last = seconds
    if largest >= 5:
        draw(curves)


def heavy_fill(kind: str) -> dict[str, str]:
    seconds, peak, state = in_new_process(ours, kind, HEAVY[kind], 1)
    return {"model": kind, "fit": f"{seconds:.1f} s, {peak:,.0f} MiB", "result": state}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "parts", ["sizes", "threads", "fill"])
    parser.add_argument("--largest", type=int, default=6, help="the last power of ten")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=60, help="seconds for glmmTMB")
    options = parser.parse_args()
    if "sizes" in options.parts:
        tabulate("One machine", against_size(options.largest, options.seeds, options.timeout))
    if "threads" in options.parts:
        size = 10**options.largest
        tabulate("Threads", (in_new_process(with_threads, k, size, options.seeds) for k in KINDS))
    if "fill" in options.parts:
        tabulate("Heavy fill", map(heavy_fill, HEAVY))


if __name__ == "__main__":
    main()
