"""The triangular kernels as differentiable torch functions.

Each backward pass is made of these same functions, so derivatives of any order work. Sums run
in float64 whatever the tensors' type.
"""

from typing import Any

import numpy as np
import torch

from . import triangular
from .pattern import Pattern


def solve(
    pattern: Pattern, values: torch.Tensor, x: torch.Tensor, transpose: bool = False
) -> torch.Tensor:
    """``T^-1 x``, or ``T^-T x``, for ``x`` of shape ``(..., dim)``."""
    return _Solve.apply(values, x, pattern, transpose)


def multiply(
    pattern: Pattern, values: torch.Tensor, x: torch.Tensor, transpose: bool = False
) -> torch.Tensor:
    """``T x``, or ``T' x``, for ``x`` of shape ``(..., dim)``."""
    return _Multiply.apply(values, x, pattern, transpose)


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """A float64 array for the kernels, sharing the tensor's memory where it can."""
    if tensor.device.type != "cpu":
        raise ValueError(
            f"The sparse kernels run on the CPU, but got a tensor on {tensor.device}. "
            "Move the model and its data to the CPU."
        )
    return tensor.detach().double().numpy()


class _Solve(torch.autograd.Function):
    """A triangular solve, whose backward pass is the transposed solve."""

    @staticmethod
    def forward(ctx: Any, values: Any, x: Any, pattern: Pattern, transpose: bool) -> torch.Tensor:
        y = triangular.solve(pattern, as_array(values), as_array(x), transpose)
        out = torch.from_numpy(y).to(x.dtype)
        ctx.pattern, ctx.transpose = pattern, transpose
        ctx.save_for_backward(values, out)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Any) -> Any:
        values, out = ctx.saved_tensors
        grad_x = solve(ctx.pattern, values, grad, not ctx.transpose)
        return _grad_values(ctx, -grad_x, out), grad_x, None, None


class _Multiply(torch.autograd.Function):
    """A triangular product, whose backward pass is the transposed product."""

    @staticmethod
    def forward(ctx: Any, values: Any, x: Any, pattern: Pattern, transpose: bool) -> torch.Tensor:
        ctx.pattern, ctx.transpose = pattern, transpose
        ctx.save_for_backward(values, x)
        y = triangular.multiply(pattern, as_array(values), as_array(x), transpose)
        return torch.from_numpy(y).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Any) -> Any:
        values, x = ctx.saved_tensors
        grad_x = multiply(ctx.pattern, values, grad, not ctx.transpose)
        return _grad_values(ctx, grad, x), grad_x, None, None


class _Outer(torch.autograd.Function):
    """An outer product on the pattern: the others' gradient in the factor's entries."""

    @staticmethod
    def forward(ctx: Any, left: Any, right: Any, pattern: Pattern) -> torch.Tensor:
        ctx.pattern = pattern
        ctx.save_for_backward(left, right)
        entries = triangular.outer(pattern, as_array(left), as_array(right))
        return torch.from_numpy(entries).to(left.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Any) -> Any:
        left, right = ctx.saved_tensors
        return multiply(ctx.pattern, grad, right), multiply(ctx.pattern, grad, left, True), None


def _grad_values(ctx: Any, left: torch.Tensor, right: torch.Tensor) -> torch.Tensor | None:
    if not ctx.needs_input_grad[0]:
        return None
    return _Outer.apply(*((right, left) if ctx.transpose else (left, right)), ctx.pattern)
