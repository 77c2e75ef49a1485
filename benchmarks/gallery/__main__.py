"""The default ``fit`` on applied models, scored against long NUTS runs and timed beside NUTS.

Right means that every median is within 0.3 SD, and every 90% interval within 0.8 to 1.25 of the
true width. A fit that raises counts as wrong in silence.
"""

import argparse
import math
import warnings

import pyro
import torch

from benchmarks.common import print_table, tabulate, timed, use_one_core
from benchmarks.gallery import cases
from benchmarks.gallery.scoring import GOOD, Measurement, Trial, row, score, summary
from pyro_sparseguide import fit

_DRAWS = 4000
_WARM_UP = "football"  # first-run costs are measured by benchmarks.speed.latency


def trial(case: cases.Case, seed: int) -> Trial:
    data, reference = cases.tensors(case.data), case.reference()
    pyro.clear_param_store()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, result = timed(fit, case.module.model, (data,), seed=seed, progress_bar=False)
            draws = result.sample(_DRAWS, seed=0)
            if set(reference) - set(draws):  # deterministic sites
                draws = result.predict(num_samples=_DRAWS, seed=0) | draws
        ours = [w for w in caught if "sparseguide" in w.category.__module__]
        return Trial(seconds, score(draws, reference), _brief(ours[0].message) if ours else "")
    except Exception as error:
        return Trial(math.nan, None, _brief(error))


def measure(case: cases.Case, seeds: int, with_nuts: bool) -> Measurement:
    trials, beside = [], None
    for seed in range(seeds):
        trials.append(found := trial(case, seed))
        if found.outcome != GOOD:
            details = f"{found.outcome}: {found.score or 'raised'}  {found.said}"
            print(f"  {case.name}, seed {seed}, {details}", flush=True)
    if with_nuts:
        from benchmarks.gallery import nuts

        beside = nuts.run_defaults(case)
    return Measurement(case.name, case.count_latents(), trials, beside)


def compare(folder: str, names: list[str], seeds: int, with_nuts: bool) -> None:
    trial(cases.load("models", _WARM_UP), seed=0)
    everything = []
    for name in names:
        everything.append(measure(cases.load(folder, name), seeds, with_nuts))
        print(*row(everything[-1]).values(), sep=" | ", flush=True)
    print_table("Held-out models" if folder == "held_out" else "Gallery", [*map(row, everything)])
    print(f"\n{summary(everything)}")


def remake_references(folder: str, names: list[str]) -> None:
    from benchmarks.gallery import nuts

    tabulate("References", (nuts.remake_reference(cases.load(folder, name)) for name in names))


def _brief(problem: Exception | str) -> str:
    return f"{type(problem).__name__}: {' '.join(str(problem).split())[:200]}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gallery", description=__doc__)
    parser.add_argument("names", nargs="*", help="all, if none is given")
    parser.add_argument("--held-out", action="store_true", help="the blind test's models instead")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--no-nuts", action="store_true")
    parser.add_argument("--core", type=int, default=0)
    parser.add_argument(
        "--remake-reference", action="store_true", help="overwrite the references, and fit nothing"
    )
    options = parser.parse_args()
    folder = "held_out" if options.held_out else "models"
    known = cases.names(folder)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"unknown model {unknown[0]!r}. Choose from {', '.join(known)}.")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1.")
    use_one_core(options.core)
    torch.set_default_dtype(torch.float64)
    if options.remake_reference:
        remake_references(folder, options.names or known)
    else:
        compare(folder, options.names or known, options.seeds, not options.no_nuts)


if __name__ == "__main__":
    main()
