"""The indices of a step's plates: drawn once for the step, and without replacement over steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ...model.running import as_indices, covers_plate


class EpochSampler:
    """Deals out a plate's indices in passes, so that the noise of a pass's batches cancels."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._size, self._rng, self._left = size, rng, np.empty(0, int)

    def draw(self, count: int) -> torch.Tensor:
        if len(self._left) < count:
            fresh = self._rng.permutation(self._size)
            # The batch that joins two passes must not hold an index twice.
            head = np.flatnonzero(~np.isin(fresh[:count], self._left))[: count - len(self._left)]
            self._left = np.concatenate([self._left, fresh[head], np.delete(fresh, head)])
        drawn, self._left = self._left[:count], self._left[count:]
        return torch.from_numpy(drawn.copy())


class Subsamples:
    """Gives a plate the same indices in every run of one step."""

    def __init__(
        self, samplers: dict[tuple[str, int], EpochSampler], rng: np.random.Generator
    ) -> None:
        self._samplers, self._rng = samplers, rng
        #: The indices of each plate that covers anything but all of its elements in order.
        self.indices: dict[str, torch.Tensor] = {}

    def draw(self, name: str, size: int, count: int) -> None:
        if name not in self.indices and count < size:
            sampler = self._samplers.setdefault((name, size), EpochSampler(size, self._rng))
            self.indices[name] = sampler.draw(count)

    def choose(
        self, original: Callable, name: str, size: Any, count: Any, own: Any, *rest: Any
    ) -> Any:
        """For ``subsamples_chosen_by``."""
        if size is not None and own is None:
            self.draw(name, size, size if count is None else count)
            if name in self.indices:
                count, own = None, self.indices[name]
        elif size is not None and not covers_plate(own, size):
            given = as_indices(own, size)
            self.indices.setdefault(name, torch.arange(len(own)) if given is None else given)
        return original(name, size, count, own, *rest)
