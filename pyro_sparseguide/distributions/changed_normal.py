"""A sparse Gaussian in changed coordinates, as a distribution of the model's own."""

import copy
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch.distributions import Transform

from ..graph.coordinates.change import CoordinateChange
from ..graph.coordinates.pushforward import Pushforward
from ..linalg.autograd import as_array
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from .sparse_normal import SparseMultivariateNormal


class ToModel(Transform):
    """From the changed coordinates, in float64, to the model's own in its ``dtype``."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, change: CoordinateChange, dtype: torch.dtype) -> None:
        super().__init__()
        self.change, self.dtype = change, dtype

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        return self.change.push(x)[0].to(self.dtype)

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        return self.change.pull(y)

    def log_abs_det_jacobian(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return self.change.push(x)[1].to(self.dtype)

    def with_cache(self, cache_size: int = 1) -> "ToModel":
        return self


class ChangedNormal(TorchDistribution):
    """It remembers where its last draw came from, since the inverse of a recursion is a loop."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self, loc: torch.Tensor, pattern: Pattern, values: torch.Tensor, transform: ToModel
    ) -> None:
        self.base = base = SparseMultivariateNormal.from_entries(loc, pattern, values)
        self._factors, self._change = (loc, pattern, values), transform.change
        self._dtype = transform.dtype
        self._last: tuple[torch.Tensor, ...] | None = None
        super().__init__(base.batch_shape, base.event_shape, False)

    def detached(self) -> "ChangedNormal":
        new = copy.copy(self)
        new.base = self.base.detached()
        return new

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ChangedNormal":
        new: ChangedNormal = copy.copy(self)
        new.base, new._batch_shape = self.base.expand(batch_shape), torch.Size(batch_shape)
        return new

    def rsample(self, sample_shape: Any = ()) -> torch.Tensor:
        value, volume = self._change.push(changed := self.base.rsample(sample_shape))
        self._last = value.to(self._dtype), changed, volume
        return self._last[0]

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        if self._last is not None and self._last[0] is value:
            _, changed, volume = self._last
        else:
            volume = self._change.push(changed := self._change.pull(value))[1]
        return (self.base.log_prob(changed) - volume).to(self._dtype)

    def entropy(self) -> torch.Tensor:
        if self._change.matrix is None:
            raise NotImplementedError("This guide's entropy has no formula. Average -log_prob.")
        return (self.base.entropy() + self._change.push(self.base.loc)[1]).to(self._dtype)

    @property
    def mean(self) -> torch.Tensor:
        if self._change.matrix is not None:
            return self._change.push(self.base.loc)[0].to(self._dtype)
        return self._tensor(self._pushforward().mean)

    @property
    def variance(self) -> torch.Tensor:
        return self._tensor(self._pushforward().sd ** 2)

    def _pushforward(self) -> Pushforward:
        loc, pattern, values = self._factors
        return Pushforward(Gaussian(as_array(loc), pattern, as_array(values)), self._change)

    def _tensor(self, array: Any) -> torch.Tensor:
        return torch.from_numpy(array).to(self._dtype).expand(self.shape())
