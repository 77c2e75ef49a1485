"""The cost of a step and of finding the pattern, and two of the paper's own comparisons.

The comparisons are the variance of its two gradient estimators, and the steps that Algorithms 1 and
2 take under its stopping rule. For ``epilepsy1``, ``epilepsy2``, ``toenail``, ``polypharmacy``,
``gbp`` and ``dem`` it reports 72,500, 85,000, 65,000, 22,500, 75,000 and 70,000 sparse steps.
"""

import argparse
import warnings
from statistics import median

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDiagonalNormal, AutoMultivariateNormal, AutoNormal
from pyro.infer.autoguide import init_to_feasible as at_zero

from benchmarks import models
from benchmarks.common import add_names, print_table, tabulate, timed, use_one_core
from benchmarks.models import simulated
from pyro_sparseguide import Adadelta, AutoSparseGaussian, TraceSTL_ELBO, fit

MOST_UPDATES = 1e10  # of factor entries, which caps the dense baseline's steps


def step_times(model: object, args: tuple, count: int) -> tuple[float, float]:
    """Median seconds of ``SVI.step``, for ``AutoNormal`` and for ours, taken in turn."""
    pyro.clear_param_store()
    loops = [
        SVI(model, AutoNormal(model), pyro.optim.Adam({"lr": 0.01}), Trace_ELBO()),
        SVI(model, AutoSparseGaussian(model), Adadelta(), TraceSTL_ELBO()),
    ]
    times = [[timed(svi.step, *args)[0] for svi in loops] for _ in range(count)]
    theirs, ours = map(median, zip(*times))
    return theirs, ours


def algorithms(name: str) -> tuple[dict[str, str], dict[str, str]]:
    model, args = models.load(name)
    theirs, ours = step_times(model, args, 300)
    dim = fit(model, args, method="adadelta", max_steps=10).guide.structure.dim
    guides = {
        "diagonal": (AutoDiagonalNormal(model, at_zero), None),
        "dense": (AutoMultivariateNormal(model, at_zero), int(MOST_UPDATES * 2 / dim**2)),
        "sparse": (AutoSparseGaussian(model), None),
    }
    row = {"model": name}
    for key, (guide, cap) in guides.items():
        options = {"guide": guide, "method": "adadelta", "max_steps": cap, "progress_bar": False}
        seconds, result = timed(fit, model, args, seed=0, **options)
        state = "" if result.converged else " (capped)" if result.steps == cap else " (diverged)"
        gap = result.elbo - models.BEST_ELBO[name]
        row[key] = f"{result.steps:,}; {seconds:.0f} s; {gap:+.1f}{state}"
    costs = {
        "model": name,
        "entries": f"{result.guide.structure.nnz:,}",
        "`AutoNormal` step": f"{1e3 * theirs:.1f} ms",
        "our `SVI.step`": f"{ours / theirs:.2f}",
        "a step of `fit`": f"{seconds / result.steps / theirs:.3f}",
    }
    return costs, row


def estimator_variances(name: str) -> dict[str, str]:
    """The first estimator's variance over the second's, for the mean, at the optimum."""
    model, args = models.load(name)
    guide, variances = fit(model, args, seed=0).guide, []
    for loss in (Trace_ELBO(), TraceSTL_ELBO()):
        values = (loss.differentiable_loss(model, guide, *args) for _ in range(1000))
        variances.append(torch.stack([torch.autograd.grad(v, guide.loc)[0] for v in values]).var(0))
    ratios = variances[0] / variances[1]
    return {"model": name, "median": f"{ratios.median():.1f}", "least": f"{ratios.min():.1f}"}


def structure_cost(kind: str) -> dict[str, str]:
    model, args, _ = getattr(simulated, kind)(100_000)
    step = step_times(model, args, 15)[0]
    seconds = timed(AutoSparseGaussian(model), *args)[0]
    return {"model": kind, "set-up": f"{seconds:.2f} s", "in steps": f"{seconds / step:.0f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "names", models.PAPER)
    names = models.available(parser.parse_args().names)
    use_one_core()
    warnings.simplefilter("ignore")
    AutoSparseGaussian((small := simulated.poisson(200)).model)(*small.args)  # loads the kernels
    tabulate("Structure at 100,000", map(structure_cost, ("poisson", "volatility")))
    tabulate("Variance ratios", map(estimator_variances, names))
    costs, runs = [], []
    for cost, run in map(algorithms, names):
        print(*cost.values(), *run.values(), sep=" | ", flush=True)
        costs.append(cost)
        runs.append(run)
    print_table("Cost of a step", costs)
    print_table("Steps; time; ELBO gap", runs)


if __name__ == "__main__":
    main()
