"""Processor time of default fits and of ``NaturalSVI``'s steps, against another checkout.

``python -m benchmarks.speed.overhead FOLDER [cases]``. The two take turns every few steps, so a
machine whose speed wanders treats them alike. The overhead is the median over repeats.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import models
from benchmarks.common import add_names, tabulate, use_one_core
from benchmarks.speed import own_loop
from examples import neural_network
from pyro_sparseguide import AutoSparseGaussian, NaturalSVI, fit

ROOT = Path(__file__).resolve().parents[2]
load = cache(models.load)
Turns = list[Callable]


def fitting(name: str) -> Turns:
    return [partial(fit, *load(name), seed=seed, progress_bar=False) for seed in range(2)]


def stepping(model: Callable, batches: list[tuple], earlier: int, steps: int) -> Turns:
    svi = NaturalSVI(model, AutoSparseGaussian(model))

    def run(count: int) -> None:
        for step in range(count):
            svi.step(*batches[step % len(batches)])

    run(earlier)
    return [partial(run, 2)] * (steps // 2)


def steady(name: str, earlier: int, steps: int) -> Turns:
    model, args = load(name)
    return stepping(model, [args], earlier, steps)


def changing() -> Turns:
    model, args = load("sleepstudy")
    nudged = tuple(a + 0.01 if torch.is_tensor(a) and a.is_floating_point() else a for a in args)
    return stepping(model, [args, nudged], 4, 32)


CASES: dict[str, Callable[[], Turns]] = {
    **{f"fit-{name}": partial(fitting, name) for name in ("epilepsy1", "radon", "nile")},
    "first-100-steps": partial(steady, "epilepsy1", 0, 100),
    "converged-steps": partial(steady, "epilepsy1", 150, 128),
    "changing-data": changing,
    "minibatches": lambda: stepping(own_loop.grouped(1000, "Poisson"), [(200,)], 5, 32),
    "network": lambda: stepping(neural_network.Wages(), [neural_network.load()], 2, 4),
}


def serve() -> None:
    """A case's name sets it up and gives its number of turns; an empty line times the next."""
    use_one_core()
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        if line.strip():
            own_loop.start(0)
            turns = CASES[line.strip()]()
            print(len(turns), flush=True)
        else:
            begun = time.process_time()
            turns.pop()()
            print(time.process_time() - begun, flush=True)


def worker(package: Path) -> subprocess.Popen:
    first = f"import sys, pyro_sparseguide; sys.path.insert(0, {str(ROOT)!r})"
    script = f"{first}; from benchmarks.speed.overhead import serve; serve()"
    command = [sys.executable, "-c", script]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(package)}
    return subprocess.Popen(command, cwd=package, env=environment, **pipes)


def ask(process: subprocess.Popen, line: str = "") -> float:
    print(line, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def seconds(processes: list[subprocess.Popen], case: str) -> np.ndarray:
    turns = min(int(ask(process, case)) for process in processes)
    return np.sum([[ask(process) for process in processes] for _ in range(turns)], 0)


def compare(processes: list[subprocess.Popen], case: str, repeats: int) -> dict[str, str]:
    theirs, ours = np.array([seconds(processes, case) for _ in range(repeats)]).T
    row = {"case": case, "other, s": f"{np.median(theirs):.3f}"}
    return row | {"overhead": f"{np.median(ours / theirs) - 1:+.0%}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    add_names(parser, "cases", CASES)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with worker(options.folder.resolve()) as other, worker(ROOT) as own:
        tabulate("Overhead", (compare([other, own], c, options.repeats) for c in options.cases))


if __name__ == "__main__":
    main()
