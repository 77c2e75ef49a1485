"""What the first fit costs, and where the time of a later Gaussian goes, before its correction.

The times leave out importing torch. The shares are under the profiler, which inflates Python's, and
"other" is mostly the loop's small NumPy operations.
"""

import argparse
import cProfile
import os
import pstats
import tempfile

from benchmarks import models
from benchmarks.common import in_new_process, print_table, tabulate, timed, use_one_core
from pyro_sparseguide import fit

#: The functions that make up each phase. None of them calls one of another phase.
PHASES = {
    "first runs": [("prototype.py", "__init__"), ("log_joint.py", "__init__")],
    "tracing": [("tracing.py", "__init__")],
    "structure": [("tracing.py", "interactions"), ("sparsity.py", "build_sparsity")],
    "model's arithmetic": [("machine.py", "sweep")],
    "sparse algebra": [
        ("triangular.py", "_apply"),
        ("gaussian.py", "place_pairs"),
        ("cholesky.py", "cholesky"),
    ],
    "noise": [("objective.py", "half_noise")],
}


def two_fits() -> tuple[float, float]:
    use_one_core()
    model, args = models.load("epilepsy1")
    first, second = (timed(fit, model, args, seed=0, progress_bar=False)[0] for _ in range(2))
    return first, second


def phases(name: str) -> dict[str, str]:
    model, args = models.load(name)
    fit(model, args, progress_bar=False)
    with cProfile.Profile() as profile:
        options = {"progress_bar": False, "correct": False}
        total = sum(timed(fit, model, args, seed=seed, **options)[0] for seed in range(3))
    entries = pstats.Stats(profile).strip_dirs().stats.items()  # type: ignore[attr-defined]
    shares = {
        phase: sum(v[3] for (file, _, function), v in entries if (file, function) in parts) / total
        for phase, parts in PHASES.items()
    }
    shares["other"] = 1 - sum(shares.values())
    return {"model": name} | {phase: f"{share:.0%}" for phase, share in shares.items()}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    use_one_core()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        cold, (warm, later) = in_new_process(two_fits)[0], in_new_process(two_fits)
        del os.environ["NUMBA_CACHE_DIR"]
    times = {"first ever": cold, "first in a process": warm, "later": later}
    print_table("First runs of epilepsy1", [{key: f"{t:.2f} s" for key, t in times.items()}])
    names = models.available(["epilepsy1", "gbp", "dem", "polypharmacy"])
    tabulate("Where the time goes", map(phases, names))


if __name__ == "__main__":
    main()
