"""How kernels are compiled and cached."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

_PACKAGE = __name__.partition(".")[0]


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
                "pyro_sparseguide is compiling its kernels, which takes about ten seconds. "
                "They are cached on disk, so this happens once after installing."
            )

    def on_end(self, news: Any) -> None:
        pass


event.register("numba:compile", _Notice())
