"""Autograd's gradient of a log density, to which rows that the value does not feel add nothing.

A zero exposure, a square root at a zero distance, or ``nan`` under a mask leaves the value finite,
but puts zero times infinity into the chain rule. Such a product is zero: a *strong zero*.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from ...graph.record.nodes import is_pointwise, op_name
from ...upstream.of_torch import DispatchMode

_PRODUCTS = {"mul", "div"}
_MATRIX_PRODUCTS = {"mm", "mv", "bmm", "dot"}
_COPIES = {"clone", "_to_copy", "_unsafe_view", "masked_fill", "empty_like", "new_empty", "empty"}
_ACTIVATIONS = {"softplus_backward", "log_sigmoid_backward", "elu_backward"}  # not marked pointwise


def differentiate(values: torch.Tensor, inputs: Sequence[torch.Tensor]) -> Sequence[torch.Tensor]:
    """The gradient of the sum of some log densities."""
    total = values.sum() if values.dim() else values
    parts = torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)
    if any(math.isnan(part.sum()) for part in parts) and total.isfinite():
        with _StrongZeros() as mode:
            again = torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)
        return parts if mode.spread else again
    return parts


class _StrongZeros(DispatchMode):
    """For a backward pass."""

    #: Whether an operation may have spread ``nan`` to elements that do count.
    spread = False

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        name = op_name(op)
        if name in _MATRIX_PRODUCTS:
            args = tuple(x.nan_to_num() if x.layout is torch.strided else x for x in args)
        result = op(*args, **(kwargs or {}))
        fused = name.endswith("_backward") and is_pointwise(op) or name in _ACTIVATIONS
        if (fused or name in _PRODUCTS) and result.layout is torch.strided:
            return result.masked_fill(result.isnan(), 0)
        if not (is_pointwise(op) or op.is_view or name in _COPIES):
            self.spread |= any(map(_has_nan, result if isinstance(result, tuple) else [result]))
        return result


def _has_nan(value: Any) -> bool:
    dense = isinstance(value, torch.Tensor) and value.layout is torch.strided
    return dense and bool(value.isnan().any())


def check_differentiable(
    terms: Iterable[tuple[str, torch.Tensor]], inputs: Sequence[torch.Tensor]
) -> None:
    """Name the first site whose terms need a derivative that torch lacks."""
    for name, term in terms:
        try:
            if term.requires_grad:
                torch.autograd.grad(term.sum(), inputs, retain_graph=True, allow_unused=True)
        except RuntimeError as error:
            if "not implemented" not in str(error):
                raise
            raise NotImplementedError(
                f"Site {name!r} needs a derivative that torch lacks: {str(error).rstrip('.')}. "
                "Hold that argument fixed, or compute the function from operations that have "
                "derivatives, such as a cdf by quadrature of its density."
            ) from error
