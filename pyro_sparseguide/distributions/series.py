"""Gaussian series whose log densities are banded, so that their guides stay sparse."""

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints

from ..errors import check_count
from ..upstream.of_torch import is_all_true
from .shapes import check_event_shape


class AutoRegressive(TorchDistribution):
    """A zero-mean series ``x[t] ~ Normal(sum_i coefficients[i] * x[t - 1 - i], scale)``.

    ``log_prob`` costs ``O(k * num_steps)`` for order ``k``. Example::

        h = pyro.sample("h", AutoRegressive(phi[..., None], sigma, len(y)))

    :param coefficients: shape ``(..., k)``, the most recent lag first. A scalar means order 1.
    :param scale: the innovations' standard deviation, of shape ``(...)``.
    :param num_steps: the length of the series, which is its event shape.
    :param start: the ``k`` values before the series, oldest first, of shape ``(..., k)``. Without
        it the series is stationary, which the coefficients must allow.
    """

    arg_constraints = {"coefficients": constraints.real_vector, "scale": constraints.positive}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        coefficients: Any,
        scale: Any,
        num_steps: int,
        start: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(num_steps, torch.Tensor) and not num_steps.is_floating_point():
            num_steps = int(num_steps)  # a size is a tensor under the JIT
        check_count("num_steps", num_steps)
        coefficients, scale, start = _as_tensors(coefficients, scale, start)
        self.coefficients, self.scale = torch.atleast_1d(coefficients), scale
        order = int(self.coefficients.shape[-1])
        check_count("The order (the last size of coefficients)", order)
        shapes = [self.coefficients.shape[:-1], scale.shape]
        if start is not None:
            if start.dim() and start.shape[-1] != order:
                raise ValueError(
                    f"start must end in a dimension of size {order}, one value for each lag, "
                    f"but has shape {tuple(start.shape)}."
                )
            start = start.expand(*start.shape[:-1], order)
            shapes.append(start.shape[:-1])
        self.start = start
        super().__init__(torch.broadcast_shapes(*shapes), torch.Size([num_steps]), validate_args)
        if self._validate_args and start is None:
            if not is_all_true(self._head()[0][1].isfinite()):
                raise ValueError(
                    "These coefficients have no stationary series. Constrain them (for order 1, "
                    "to the interval from -1 to 1) or pass start."
                )

    def expand(self, batch_shape: Any, _instance: Any = None) -> "AutoRegressive":
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)  # the parameters broadcast where they are used
        new._batch_shape = torch.Size(batch_shape)
        return new

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        if self._validate_args:
            self._validate_sample(value)
        check_event_shape(self, value)
        order, length = int(self.coefficients.shape[-1]), self.event_shape[0]
        total = value.new_zeros(self.batch_shape) - length / 2 * math.log(2 * math.pi)
        if self.start is None:
            for t, (weights, scale) in enumerate(self._head()[:length]):
                error = value[..., t] - _predict(weights, value[..., :t])
                total = total - (error / scale) ** 2 / 2 - scale.log()
        else:
            shape = torch.broadcast_shapes(value.shape[:-1], self.start.shape[:-1])
            value = torch.cat([self.start.expand(*shape, -1), value.expand(*shape, -1)], -1)
        count = value.shape[-1] - order
        if count <= 0:
            return total
        error = value[..., order:]
        for lag in range(1, order + 1):
            error = error - self.coefficients[..., lag - 1, None] * value[..., order - lag : -lag]
        return total - (error**2).sum(-1) / (2 * self.scale**2) - count * self.scale.log()

    def rsample(self, sample_shape: Any = ()) -> torch.Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        return self._filter(torch.randn(shape, dtype=self.scale.dtype, device=self.scale.device))

    @property
    def mean(self) -> torch.Tensor:
        zeros = self.scale.new_zeros(self.shape())
        return zeros if self.start is None else self._filter(zeros)

    def _head(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """The stationary regression of each of the first ``k`` values on those before it.

        This is the Levinson-Durbin recursion run downwards.
        """
        weights, scale, head = self.coefficients, self.scale, []
        for _ in range(weights.shape[-1]):
            last, rest = weights[..., -1:], weights[..., :-1]
            remainder = (1 - last) * (1 + last)
            weights = (rest + last * rest.flip(-1)) / remainder if rest.shape[-1] else rest
            scale = scale / remainder[..., 0].sqrt()
            head.append((weights, scale))
        return head[::-1]

    def _filter(self, noise: torch.Tensor) -> torch.Tensor:
        """The series that standard normal ``noise`` drives, by a scan of logarithmic depth."""
        order, batch = int(self.coefficients.shape[-1]), noise.shape[:-1]
        first = noise[..., :0]
        if self.start is None:
            for t, (weights, scale) in enumerate(self._head()[: noise.shape[-1]]):
                value = _predict(weights, first) + scale * noise[..., t]
                first = torch.cat([first, value[..., None]], -1)
            before, noise = first, noise[..., order:]
        else:
            before = self.start.expand(*batch, order)
        if noise.shape[-1] == 0:
            return first
        eye = torch.eye(order, dtype=noise.dtype, device=noise.device)
        shift = eye[:-1].expand(*self.coefficients.shape[:-1], -1, -1)
        power = torch.cat([self.coefficients[..., None, :], shift], -2).mT  # (..., k, k)
        shocks = (self.scale[..., None] * noise)[..., None] * eye[0]
        state = torch.cat([before.flip(-1)[..., None, :], shocks], -2)  # (..., steps + 1, k)
        span = 1
        while span < state.shape[-2]:
            later = state[..., span:, :] + state[..., :-span, :] @ power
            state = torch.cat([state[..., :span, :], later], -2)
            power, span = power @ power, 2 * span
        return torch.cat([first, state[..., 1:, 0]], -1)


class RandomWalk(AutoRegressive):
    """A series ``x[t] ~ Normal(x[t - 1], scale)``, with ``x[0] ~ Normal(start, scale)``.

    It is distributed as ``start + cumsum(innovations)``, with a tridiagonal precision. Example::

        level = pyro.sample("level", RandomWalk(sigma, len(y)))

    :param scale: the steps' standard deviation, of shape ``(...)``.
    :param num_steps: the length of the series, which is its event shape.
    :param start: the value before the series, of shape ``(...)``.
    """

    def __init__(
        self, scale: Any, num_steps: int, start: Any = 0.0, *, validate_args: bool | None = None
    ) -> None:
        scale, start = _as_tensors(scale, start)
        super().__init__(
            scale.new_ones(1), scale, num_steps, start[..., None], validate_args=validate_args
        )


def _predict(weights: torch.Tensor, past: torch.Tensor) -> torch.Tensor | float:
    return (weights * past.flip(-1)).sum(-1) if past.shape[-1] else 0.0


def _as_tensors(*values: Any) -> list[Any]:
    """Floating-point tensors of one type, the widest among the tensors given."""
    given = [v for v in values if isinstance(v, torch.Tensor) and v.is_floating_point()]
    like = max(given, key=torch.Tensor.element_size, default=torch.empty(0))
    return [
        v if v is None else torch.as_tensor(v, dtype=like.dtype, device=like.device) for v in values
    ]
