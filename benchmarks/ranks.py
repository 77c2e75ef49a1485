"""The Gaussian's fit by one process and by two, each on its own core, and their traffic."""

import os
import sys
import tempfile
from pathlib import Path
from statistics import median

import torch
import torch.distributed as distributed

from benchmarks import simulated
from benchmarks.common import print_table, timed, use_one_core
from pyro_sparseguide import fit

SIZES = (20_000, 200_000)


def work(rank: int, ranks: int, store: str, answers: torch.multiprocessing.SimpleQueue) -> None:
    use_one_core(rank)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=ranks)
    sent, all_reduce = [], distributed.all_reduce

    def counted(tensor: torch.Tensor, operation: object) -> None:
        sent.append(tensor.nbytes)
        all_reduce(tensor, operation)

    distributed.all_reduce = counted
    fit(*simulated.poisson(100)[:2], correct=False, progress_bar=False)
    for size in SIZES:
        model, (x, z, group, _, family, y), _ = simulated.poisson(size)
        own = group % ranks == rank
        args = (x[own], z[own], group[own] // ranks, size // ranks, family, y[own])
        options = {"shared": ["beta", "zeta"] if ranks > 1 else None, "progress_bar": False}
        sent.clear()
        runs = [timed(fit, model, args, correct=False, seed=seed, **options) for seed in range(3)]
        steps = sum(result.steps for _, result in runs)
        if rank == 0:
            answers.put((median(t for t, _ in runs), sum(sent) / steps, len(sent) / steps))
    distributed.destroy_process_group()


def main() -> None:
    answers = torch.multiprocessing.get_context("spawn").SimpleQueue()
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(work, (ranks, str(Path(folder, "store")), answers), ranks)
    alone, together = ([answers.get() for _ in SIZES] for _ in range(2))
    rows = [
        {
            "groups": f"{size:,}",
            "one process": f"{one[0]:.1f} s",
            "two": f"{two[0]:.1f} s",
            "speed-up": f"{one[0] / two[0]:.2f}x",
            "bytes a step": f"{two[1]:.0f}",
            "all-reduces a step": f"{two[2]:.0f}",
        }
        for size, one, two in zip(SIZES, alone, together)
    ]
    print_table("Two ranks", rows)


if __name__ == "__main__":
    main()
