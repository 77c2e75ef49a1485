"""Run a model on one draw, which it is given in float64, as in the fit.

An intercept and a slope on raw time stamps cancel to many digits, so rounding them to the dtype of
their priors would put noise into every prediction. Results come back in the model's own dtypes.
"""

from collections.abc import Callable, Collection
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch

from ...seeds import seeded
from ..density.float64 import Float64Mode
from ..layout import Layout
from ..prototype import Prototype
from ..running import Substitute
from .batched import Tensors


class SingleRun:
    """A function from one draw to what is read from the model's run on it.

    :param read: takes the results from a trace.
    :param kept: the sites that take the draws.
    """

    def __init__(
        self, prototype: Prototype, read: Callable, layout: Layout, kept: Collection[str]
    ) -> None:
        self._call, self._read, self._layout, self._kept = prototype.call, read, layout, set(kept)
        self._dtypes: dict[Any, torch.dtype] = {}
        self._wide = False
        start = {name: prototype.trace.nodes[name]["value"] for name in kept}
        if all(value.dtype == torch.float64 for value in start.values()):
            return
        with seeded(0), torch.no_grad():
            self._dtypes = {name: value.dtype for name, value in self(start).items()}
            self._wide = True
            try:
                self({name: value.double() for name, value in start.items()})
            except (RuntimeError, TypeError, AssertionError):
                self._wide = False  # compiled or custom code in it insists on float32

    def constrain(self, free: np.ndarray) -> Tensors:
        return self._layout.constrain(free, torch.float64 if self._wide else None)

    def __call__(self, values: Tensors) -> Tensors:
        given = Substitute({name: value for name, value in values.items() if name in self._kept})
        with Float64Mode() if self._wide else nullcontext():
            found = self._read(self._call.run(given))
        return {name: v.to(self._dtypes.get(name, v.dtype)) for name, v in found.items()}
