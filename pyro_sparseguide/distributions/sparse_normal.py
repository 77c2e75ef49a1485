"""The Gaussian ``N(loc, (T T')^-1)`` for sparse ``T``, and the map that whitens it."""

import copy
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from pyro.distributions import TorchDistribution, constraints
from torch.distributions import Transform

from ..linalg import autograd
from ..linalg.inverse import marginal_variances
from ..linalg.pattern import Pattern
from ..linalg.symbolic import exact_pattern
from .shapes import check_event_shape


class SparseMultivariateNormal(TorchDistribution):
    """A multivariate normal given by a sparse Cholesky factor of its precision.

    Draws and densities cost one pass over the factor's entries and are differentiable in both
    parameters. ``variance`` comes from the selected inverse and is not differentiable.

    :param loc: the mean, of shape ``(..., dim)``.
    :param precision_tril: one lower-triangular ``(dim, dim)`` matrix ``T`` with a positive
        diagonal, as a sparse tensor. The precision is ``T @ T.T``. Of a dense tensor, the nonzero
        entries are used.
    """

    arg_constraints = {"loc": constraints.real_vector}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self, loc: torch.Tensor, precision_tril: torch.Tensor, *, validate_args: bool | None = None
    ) -> None:
        if loc.dim() == 0 or precision_tril.shape != loc.shape[-1:] * 2:
            raise ValueError(
                f"Expected loc of shape (..., dim) and precision_tril of shape (dim, dim), but "
                f"got {tuple(loc.shape)} and {tuple(precision_tril.shape)}."
            )
        self._set(loc, *_read_factor(precision_tril), None, validate_args)

    @classmethod
    def from_entries(
        cls,
        loc: torch.Tensor,
        pattern: Pattern,
        values: torch.Tensor,
        weights: torch.Tensor | None = None,
    ) -> "SparseMultivariateNormal":
        """``weights`` scale each coordinate's conditional log density, as subsampling needs."""
        new: SparseMultivariateNormal = cls.__new__(cls)
        new._set(loc, pattern, values, weights, False)
        return new

    def _set(
        self,
        loc: torch.Tensor,
        pattern: Pattern,
        values: torch.Tensor,
        weights: torch.Tensor | None,
        validate_args: bool | None,
    ) -> None:
        self.loc, self._pattern, self._values, self._weights = loc, pattern, values, weights
        super().__init__(loc.shape[:-1], torch.Size([pattern.dim]), validate_args)

    def detached(self) -> "SparseMultivariateNormal":
        new: SparseMultivariateNormal = copy.copy(self)
        new.loc, new._values = self.loc.detach(), self._values.detach()
        return new

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SparseMultivariateNormal":
        new: SparseMultivariateNormal = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        new.loc = self.loc.expand(new.shape())
        return new

    def rsample(self, sample_shape: Any = ()) -> torch.Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        noise = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + autograd.solve(self._pattern, self._values, noise, transpose=True)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        if self._validate_args:
            self._validate_sample(value)
        check_event_shape(self, value)
        noise = autograd.multiply(self._pattern, self._values, value - self.loc, transpose=True)
        terms = _log_diagonal(self._pattern, self._values) - (noise**2 + math.log(2 * math.pi)) / 2
        return (terms if self._weights is None else terms * self._weights).sum(-1)

    def entropy(self) -> torch.Tensor:
        terms = math.log(2 * math.pi * math.e) / 2 - _log_diagonal(self._pattern, self._values)
        return terms.sum().expand(self.batch_shape)

    @property
    def mean(self) -> torch.Tensor:
        return self.loc

    @property
    def mode(self) -> torch.Tensor:
        return self.loc

    @property
    def variance(self) -> torch.Tensor:
        variance = marginal_variances(self._pattern, autograd.as_array(self._values))
        return torch.from_numpy(variance).to(self.loc).expand(self.shape())


class SparseAffine(Transform):
    """The bijection ``z -> loc + T^-T z``."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, loc: torch.Tensor, pattern: Pattern, values: torch.Tensor) -> None:
        super().__init__()
        self.loc, self.pattern, self.values = loc, pattern, values

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        return self.loc + autograd.solve(self.pattern, self.values, x, transpose=True)

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        return autograd.multiply(self.pattern, self.values, y - self.loc, transpose=True)

    def log_abs_det_jacobian(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return -_log_diagonal(self.pattern, self.values).sum().expand(x.shape[:-1])

    def with_cache(self, cache_size: int = 1) -> "SparseAffine":
        return self  # the inverse is as cheap as a look-up


def _log_diagonal(pattern: Pattern, values: torch.Tensor) -> torch.Tensor:
    return values.index_select(0, torch.from_numpy(pattern.diagonal)).log()


def _read_factor(matrix: torch.Tensor) -> tuple[Pattern, torch.Tensor]:
    """The pattern of a triangular matrix, with its fill, and the matrix's entries in it."""
    dim, sparse = len(matrix), matrix.to_sparse_coo().coalesce()
    (rows, columns), given = sparse.indices().cpu().numpy(), sparse.values()
    if (rows < columns).any() or (autograd.as_array(given)[rows == columns] > 0).sum() != dim:
        raise ValueError("precision_tril must be lower triangular with a positive diagonal.")
    lower = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(dim, dim))
    pattern = exact_pattern(lower + lower.T, np.arange(dim))
    places = torch.from_numpy(pattern.locate(rows, columns))
    return pattern, given.new_zeros(pattern.nnz).index_copy(0, places, given)
