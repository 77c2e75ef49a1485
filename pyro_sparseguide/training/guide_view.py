"""A guide's two parameters, read and written in part, so that a step's cost follows its batch."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..graph.coordinates.change import CoordinateChange
from ..guide.sparse_gaussian import core_of
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..progress import on_interrupt
from ..upstream.of_torch import own_parameters
from .batches.batch import Batch

Index = np.ndarray | slice


class GuideView:
    """The guide as a ``Gaussian`` on any batch's coordinates."""

    def __init__(self, guide: Any) -> None:
        core_of(guide).follow_store(guide)
        self._guide, shape = guide, core_of(guide).shape
        self.layout, self.pattern = shape.layout, shape.sparsity.pattern
        self.dim, self.globals = self.layout.dim, shape.sparsity.globals
        self.logarithmic = np.isin(np.arange(self.dim), self.layout.logarithms())
        self._written: tuple[Index, Index, np.ndarray, np.ndarray] | None = None

    @property
    def change(self) -> CoordinateChange | None:
        """The coordinates of all that is read and written, if not the model's own.

        With a change, no step sees only a part of the guide.
        """
        return core_of(self._guide).change

    def follow(self, change: CoordinateChange) -> None:
        """Take a change that differs from the guide's only in the data that it holds."""
        shape = core_of(self._guide).shape
        on_interrupt(partial(setattr, shape, "sparsity", shape.sparsity))
        shape.sparsity = replace(shape.sparsity, change=change)

    def were_changed(self) -> bool:
        """Whether someone else has set the guide since the last write, as by loading the store."""
        core_of(self._guide).follow_store(self._guide)
        if core_of(self._guide).shape.sparsity.pattern is not self.pattern:
            return True
        if self._written is None:
            return False
        (coordinates, entries, *written), (loc, factor) = self._written, self._arrays()
        if np.array_equal(loc[coordinates], written[0]):
            return not np.array_equal(factor[entries], written[1])
        return True

    def is_untrained(self) -> bool:
        """Whether the factor is still a multiple of the identity."""
        factor = self._arrays()[1]
        diagonal = factor[self.pattern.diagonal]
        return not np.ptp(diagonal) and np.count_nonzero(factor) == np.count_nonzero(diagonal)

    def names(self, batch: Batch) -> list[tuple[str, int]]:
        """The owner of each run of the batch's coordinates."""
        if isinstance(batch.coordinates, slice):
            return self.layout.sizes
        ends = np.searchsorted(batch.coordinates, [site.start + site.size for site in self.layout])
        return list(zip(self.layout.sites, np.diff(ends, prepend=0).tolist()))

    def loc(self, coordinates: Index) -> np.ndarray:
        loc = self._arrays()[0][coordinates].astype(float)
        return self.change.from_parameter(torch.from_numpy(loc)).numpy() if self.change else loc

    def read(self, pattern: Pattern, coordinates: Index, entries: Index) -> Gaussian:
        values = self._arrays()[1][entries].astype(float)
        values[pattern.diagonal] = np.exp(values[pattern.diagonal])
        return Gaussian(self.loc(coordinates), pattern, values)

    def write(self, q: Gaussian, coordinates: Index, entries: Index) -> None:
        (loc, factor), values = self._arrays(), q.values.copy()
        values[q.pattern.diagonal] = np.log(values[q.pattern.diagonal])
        for array, index in ((loc, coordinates), (factor, entries)):
            on_interrupt(partial(array.__setitem__, index, array[index].copy()))
        loc[coordinates] = self.change.as_parameter(q.loc) if self.change else q.loc
        factor[entries] = values
        self._written = coordinates, entries, loc[coordinates].copy(), factor[entries].copy()

    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        own: dict[str, torch.Tensor] = own_parameters(self._guide)
        return own["loc"].detach().numpy(), own["factor"].detach().numpy()
