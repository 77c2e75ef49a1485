"""Spread work that releases the interpreter's lock over as many threads as torch is set to use.

Plain threads stand in for Numba's pool, which does not survive a fork.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from typing import Any

import numpy as np
import torch

_MOST_THREADS = 8  # beyond these the work waits for memory
_LEAST_WORK = 200_000  # numbers handled; less is done before another thread has woken
_PIECE = 1 << 15  # elements, so that an expression's temporaries stay in the cache


def threads_for(work: float) -> int:
    return min(torch.get_num_threads(), _MOST_THREADS) if work > _LEAST_WORK else 1


def together(work: float, *jobs: Callable[[], Any]) -> list:
    """The results of independent jobs. The first runs on the calling thread.

    That thread then takes over any job that has not begun, so calls may be nested.
    """
    threads = threads_for(work)
    if threads == 1 or len(jobs) == 1:
        return [job() for job in jobs]
    pool, state = _pool(threads - 1, os.getpid()), np.geterr()
    futures = [pool.submit(_with_errors, state, job) for job in jobs[1:]]
    try:
        results = {0: jobs[0]()}
        for k in reversed(range(1, len(jobs))):
            if futures[k - 1].cancel():
                results[k] = jobs[k]()
        return [results[k] if k in results else futures[k - 1].result() for k in range(len(jobs))]
    finally:  # after an error or Ctrl-C, nothing may go on writing to the caller's arrays
        wait([future for future in futures if not future.cancel()])


def in_threads(run: Callable[[int, int], Any], count: int, work: float) -> None:
    """Call ``run(start, stop)`` on one stretch of ``range(count)`` for each thread."""
    parts = min(threads_for(work), count)
    if parts <= 1:
        run(0, count)
        return
    edges = [count * k // parts for k in range(parts + 1)]
    together(work, *(partial(run, a, b) for a, b in zip(edges, edges[1:])))


def in_pieces(run: Callable[[slice], Any], count: int, height: int = 1) -> None:
    """Call ``run`` on short slices that cover ``range(count)``, for arithmetic on long arrays.

    :param height: the numbers that go with each element.
    """
    size = max(_PIECE * 4 // (3 + height), 1024)
    if count <= size:
        run(slice(0, count))
        return
    pieces = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    in_threads(lambda a, b: list(map(run, pieces[a:b])), len(pieces), count * height)


def by_pieces(compute: Callable[[slice], Any], count: int) -> np.ndarray:
    """``compute(slice(0, count))``, for a function that gives a real for each element."""
    if count <= _PIECE:
        return compute(slice(0, count))
    out = np.empty(count)
    in_pieces(lambda piece: np.copyto(out[piece], compute(piece)), count)
    return out


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(workers, __name__)


def _with_errors(state: Any, job: Callable[[], Any]) -> Any:
    with np.errstate(**state):
        return job()
