"""What a thousand predictive draws cost, and what the checks through Pyro add to a fit.

A *plain run* is one log density through Pyro, as ``Trace.log_prob_sum`` gives it. The peer is
Pyro's ``Predictive``, which runs a model that does not broadcast once for each draw; its
validation is off, as its first run, from a vague prior, would fail it.
"""

import argparse
import pkgutil
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import Predictive

from benchmarks import models
from benchmarks.common import tabulate, use_one_core
from pyro_sparseguide import fit

NAMES = ("epilepsy1", "epilepsy2", "toenail", "polypharmacy", "gbp", "dem")
DRAWS, PEER_DRAWS = 1000, 50
CHECKS = ("fitting.confirm.check_answer", "fitting.confirm._draws", "model.bound.BoundModel.keep")


def filled_in_place(y: torch.Tensor) -> None:
    """A GARCH recursion that writes into a buffer."""
    level = pyro.sample("level", dist.LogNormal(-1.0, 1.0))
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    variance = torch.zeros(len(y))
    variance[0] = level
    for t in range(1, len(y)):
        variance[t] = level + weights[0] * y[t - 1] ** 2 + weights[1] * variance[t - 1].clone()
    with pyro.plate("days", len(y)):
        pyro.sample("y", dist.Normal(0.0, variance.sqrt()), obs=y)


def markov_loop(y: torch.Tensor) -> None:
    state = torch.zeros(())
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"x_{t}", dist.Normal(0.9 * state, 0.3))
        pyro.sample(f"y_{t}", dist.Normal(state, 1.0), obs=y[t])


def branching(y: torch.Tensor) -> None:
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean if mean > 0 else mean / 2, 1.0), obs=y)


def many_rows(x: torch.Tensor, y: torch.Tensor) -> None:
    """A plain run is almost all arithmetic here, which no batching can save."""
    w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(w[0] + w[1] * x, 1.0), obs=y)


def seconds(function: Callable, repeats: int) -> float:
    """The median processor time, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return statistics.median(times[1:])


def prediction_row(name: str, model: Callable, args: tuple) -> dict[str, Any]:
    result = fit(model, args, seed=0)
    centre = poutine.condition(model, result.guide.median())
    plain = seconds(lambda: poutine.trace(centre).get_trace(*args).log_prob_sum(), 15)
    peer = pyro.validation_enabled(False)(Predictive(model, result.sample(PEER_DRAWS)).call)
    costs = {
        "`predict`": seconds(lambda: result.predict(num_samples=DRAWS), 3),
        "`to_arviz`": seconds(lambda: result.to_arviz(DRAWS), 3),
        "Pyro's `Predictive`": seconds(lambda: peer(*args), 1) * DRAWS / PEER_DRAWS,
    }
    return {"model": name, "plain run, ms": f"{1e3 * plain:.2g}"} | {
        key: f"{cost / plain:.0f}" for key, cost in costs.items()
    }


def check_row(name: str, model: Callable, args: tuple) -> dict[str, Any]:
    spent: list[float] = []
    row = {"model": name}

    def timing(function: Callable) -> Callable:
        def timed(*given: Any) -> Any:
            start = time.process_time()
            value = function(*given)
            spent.append(time.process_time() - start)
            return value

        return timed

    with ExitStack() as stack:
        for path in CHECKS:
            target = f"pyro_sparseguide.{path}"
            stack.enter_context(mock.patch(target, timing(pkgutil.resolve_name(target))))
        for label, correct in (("`fit`", None), ("`correct=False`", False)):
            spent.clear()
            whole = seconds(partial(fit, model, args, seed=0, correct=correct), 2)
            checks = sum(spent) / 3
            row |= {
                f"{label}, s": f"{whole:.2f}",
                f"checks' share of {label}": f"{checks / whole:.1%}",
            }
    return row


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    use_one_core()
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    cases = [(name, *models.load(name)) for name in models.available(NAMES)]
    noise = torch.randn(200)
    awkward = [
        (f.__name__, f, (noise - noise.mean(),)) for f in (filled_in_place, markov_loop, branching)
    ]
    awkward.append(("many_rows", many_rows, tuple(torch.randn(2, 20_000))))
    rows = (prediction_row(*case) for case in cases + awkward)
    tabulate(f"{DRAWS:,} draws, in plain runs", rows)
    tabulate("The checks at the end of a fit", (check_row(*case) for case in cases))


if __name__ == "__main__":
    main()
