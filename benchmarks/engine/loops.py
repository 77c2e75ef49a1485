"""What a Python loop over steps or groups costs beyond its vectorised twin, on one core.

A *plain run* is one log density of the loop through Pyro, without validation. Nearly all of the
extra time is a few runs of the model, one of them recorded, and the lowering of that record.
"""

import argparse
import warnings

import pyro
from pyro import poutine

from benchmarks.common import in_new_process, peak_mib, tabulate, timed, use_one_core
from benchmarks.models import loop_models
from pyro_sparseguide import fit

NAMES = ("gbp", "dem", "missing", "coupled", "groups")


def compare(name: str) -> dict[str, str]:
    use_one_core()
    warnings.simplefilter("ignore")
    loop, vectorised, args = loop_models.parallel(name)
    options = {"seed": 0, "progress_bar": False, "correct": False}
    fit(vectorised, args, **options)
    twin_seconds, twin = timed(fit, vectorised, args, **options)
    before = peak_mib()
    seconds, result = timed(fit, loop, args, **options)
    memory, conditioned = peak_mib() - before, poutine.condition(loop, result.guide.median())
    elbo, sites = result.elbo, len(result.guide.median())
    del result  # or collecting its objects would slow the plain runs down
    with pyro.validation_enabled(False):
        runs = [
            timed(lambda: poutine.trace(conditioned).get_trace(*args).log_prob_sum())
            for _ in range(3 if sites < 5000 else 1)
        ]
    plain = min(run[0] for run in runs)
    return {
        "model": f"{int(name):,} steps" if name.isdigit() else name,
        "plain run": f"{plain:.2f} s",
        "loop": f"{seconds:.1f} s",
        "vectorised": f"{twin_seconds:.1f} s",
        "extra, in plain runs": f"{(seconds - twin_seconds) / plain:.1f}",
        "extra memory": f"{memory:,.0f} MiB",
        "ELBO of the loop": f"{elbo:,.1f}",
        "of the twin": f"{twin.elbo:,.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = [*NAMES, "2000", "20000"]
    parser.add_argument("names", nargs="*", default=default, help="models, or numbers of steps")
    tabulate("Loops", (in_new_process(compare, name) for name in parser.parse_args().names))


if __name__ == "__main__":
    main()
