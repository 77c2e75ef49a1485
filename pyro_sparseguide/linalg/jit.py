"""How kernels are compiled, cached and spread over threads."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event

_PACKAGE = __name__.partition(".")[0]
_THREADED_WORK = 2_000_000  # multiply-adds below which starting threads costs more than it saves


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile with Numba on first use, caching on disk wherever some folder is writable."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing, and so needs no reference counts. They take long to compile,
    and cost more than a short column's arithmetic."""
    return kernel(function, _nrt=False)


class _Notice(event.Listener):
    """Says why the first call takes so long. Numba tells it only of what is not in the cache."""

    given = False

    def on_start(self, news: Any) -> None:
        module = getattr(news.data["dispatcher"].py_func, "__module__", None) or ""
        if not self.given and module.partition(".")[0] == _PACKAGE:
            self.given = True
            logging.getLogger(_PACKAGE).warning(
                "pyro_sparseguide is compiling its kernels, which takes up to ten seconds. "
                "They are cached on disk, so this happens once after installing."
            )

    def on_end(self, news: Any) -> None:
        pass


event.register("numba:compile", _Notice())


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
