"""Nine cases from posteriordb. Their models, data and references are in ``../shared``."""

import importlib.util
from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np

from benchmarks.models import SHARED

_FILE = SHARED / "posteriordb" / "posteriors.py"


def names() -> list[str]:
    return list(_cases().NAMES) if _FILE.is_file() else []


def load(name: str) -> tuple[Callable[..., None], tuple, dict[str, dict[str, np.ndarray]]]:
    """The model, its arguments and its reference. It needs float64 as the default dtype."""
    data, sites = _cases().read(name)
    reference = {s: {key: np.ravel(v) for key, v in stats.items()} for s, stats in sites.items()}
    return getattr(_cases(), name), (data,), reference


@cache
def _cases() -> ModuleType:
    spec = importlib.util.spec_from_file_location("posteriors", _FILE)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
