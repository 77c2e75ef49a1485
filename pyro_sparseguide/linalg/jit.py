"""How kernels are compiled, cached and spread over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

_THREADED_WORK = 2_000_000  # multiply-adds below which starting threads costs more than it saves


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile with Numba on first use, caching on disk wherever some folder is writable."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def in_threads(run: Callable[[int, int], None], count: int, work: int) -> None:
    """Call ``run(start, stop)`` on pieces of ``range(count)``, one for each of torch's threads.

    Plain threads stand in for Numba's pool, which does not survive a fork.
    """
    threads = min(torch.get_num_threads(), count) if work > _THREADED_WORK else 1
    if threads <= 1:
        run(0, count)
        return
    edges = np.linspace(0, count, threads + 1).astype(int).tolist()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, edges[:-1], edges[1:]))
