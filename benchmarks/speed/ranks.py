"""The Gaussian's fit by one process and by two, each on its own core, and their traffic.

The limit is what the machine gives: both processes fit their halves at once, and send nothing.

A small problem gains less: with no core to spare for gloo's own threads, each all-reduce waits.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from unittest import mock

import torch
import torch.distributed as distributed

from benchmarks.common import tabulate, use_one_core
from benchmarks.models import simulated
from pyro_sparseguide import fit

OPTIONS = {"correct": False, "progress_bar": False}


def work(rank: int, store: str, sizes: list[int], seeds: int) -> None:
    use_one_core(rank)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    fit(*simulated.poisson(100)[:2], **OPTIONS)
    rows = (compare(rank, size, seeds) for size in sizes)
    if rank == 0:
        tabulate("Two ranks", rows)
    else:
        list(rows)  # takes its part, and prints nothing
    time.sleep(0.1)  # older torch can hang below while gloo still holds the last message
    distributed.destroy_process_group()


def compare(rank: int, size: int, seeds: int) -> dict[str, str]:
    model, whole, _ = simulated.poisson(size)
    x, z, group, _, family, y = whole
    own = group % 2 == rank
    half = (x[own], z[own], group[own] // 2, (size + 1 - rank) // 2, family, y[own])

    def run(args: tuple | None, seed: int, shared: list[str] | None = None) -> tuple[float, int]:
        distributed.barrier()
        start = time.perf_counter()
        steps = fit(model, args, seed=seed, shared=shared, **OPTIONS).steps if args else 0
        distributed.barrier()
        return time.perf_counter() - start, steps

    times, steps = [], 0
    with mock.patch.object(distributed, "all_reduce", wraps=distributed.all_reduce) as sent:
        for seed in range(seeds):
            one, apart = run(None if rank else whole, seed)[0], run(half, seed)[0]
            two, taken = run(half, seed, ["beta", "zeta"])
            times.append((one, two, one / two, one / apart))
            steps += taken
    one, two, gain, limit = map(median, zip(*times))
    return {
        "groups": f"{size:,}",
        "one process": f"{one:.1f} s",
        "two": f"{two:.1f} s",
        "speed-up": f"{gain:.2f}x",
        "limit": f"{limit:.2f}x",
        "bytes a step": f"{sum(call.args[0].nbytes for call in sent.call_args_list) / steps:.0f}",
        "all-reduces a step": f"{sent.call_count / steps:.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[20_000, 200_000], help="groups")
    parser.add_argument("--seeds", type=int, default=7)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder, "store"))
        torch.multiprocessing.spawn(work, (store, options.sizes, options.seeds), 2)


if __name__ == "__main__":
    main()
