"""What every benchmark needs: one core, a clock, tables, and scores against the reference."""

import argparse
import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.reference import Quantiles, reference, shift_and_width

FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"


def use_one_core(core: int = 0) -> None:
    """Pin this process and its children. Call it before JAX is imported.

    :param core: an index into the cores that are allowed, so ``taskset`` can choose for any script.
    """
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[core % len(cores)]})
    torch.set_num_threads(1)


def timed(function: Callable, *args: Any, **kwargs: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    value = function(*args, **kwargs)
    return time.perf_counter() - start, value


def in_new_process(function: Callable, *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_mib() -> float:
    """This process's peak resident memory."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024


def print_table(title: str, rows: list[dict[str, Any]]) -> None:
    """As Markdown, ready for the docs."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[str(row.get(key, "")) for key in columns] for row in rows]
    lines = ["| " + " | ".join(line) + " |" for line in (columns, ["---"] * len(columns), *cells)]
    print(f"\n## {title}\n", *lines, sep="\n", flush=True)


def tabulate(title: str, rows: Iterable[dict[str, Any]]) -> None:
    """Print each row as it is measured, so that a stopped run loses none; then the table."""
    done = []
    for row in rows:
        print(*row.values(), sep=" | ", flush=True)
        done.append(row)
    print_table(title, done)


def add_names(parser: argparse.ArgumentParser, dest: str, known: Collection[str]) -> None:
    """Any of ``known``, and by default all. A typo is refused before anything is measured."""

    def checked(name: str) -> str:  # `choices` would refuse the default, which is a list
        if name not in known:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
        return name

    listed = f"any of {', '.join(known)}; all, if none is given"
    parser.add_argument(dest, nargs="*", type=checked, default=list(known), help=listed)


def worst_error(name: str, quantiles: Quantiles, sites: list[str]) -> tuple[float, float]:
    """Over these sites, the largest shift, and the width that is furthest from one."""
    shifts, widths = shift_and_width(quantiles, {s: reference(name)[s] for s in sites})
    shift, width = _joined(shifts), _joined(widths)
    return float(np.abs(shift).max()), float(width[np.abs(np.log(width)).argmax()])


def global_sites(result: Any) -> list[str]:
    return list(dict.fromkeys(label.split("[")[0] for label in result.summary().index))


def _joined(parts: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.concatenate(list(parts.values()))
