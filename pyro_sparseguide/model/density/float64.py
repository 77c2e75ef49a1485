"""Run a float32 model in float64.

In float32, torch clamps probabilities at 1e-7, and constants such as ``lgamma(1e8)`` are hundreds
of nats off. So the latents are passed in float64, and whatever meets them is widened. What the
model computes from its data alone stays as it is: ``y == 0.7`` means something else in float64.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from ...graph.record.nodes import substitute, unbroadcast
from ...upstream.of_torch import times_written, unseen_by_modes

F32, F64 = torch.float32, torch.float64
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_AS_THEY_ARE = {*_COMPARISONS, *(f"__{c}__" for c in _COMPARISONS), "grad", "backward", "__set__"}
_BUFFERS = {"zeros", "zeros_like", "new_zeros", "empty", "empty_like", "new_empty"}
_ALWAYS = {"lgamma", "special_gammaln", "mvlgamma", "special_multigammaln"}
_IN_PLACE = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__"}
_SPECIAL = _BUFFERS | _ALWAYS


class Float64Mode(TorchFunctionMode):
    """Within it, a float32 operand that meets a float64 one is promoted."""

    def __init__(self) -> None:
        super().__init__()
        #: Whether the model has rounded a value to float32 that depends on the latents.
        self.rounded = False
        #: Whether anything was in float32.
        self.needed = False
        self._everything = False
        self._copies: dict[int, tuple[torch.Tensor, int, torch.Tensor]] = {}

    @contextmanager
    def everything(self) -> Iterator[None]:
        """For scoring, where constants are computed from data alone."""
        self._everything = True
        try:
            yield
        finally:
            self._everything = False

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        try:
            super().__exit__(kind, error, traceback)
        except RuntimeError:  # Ctrl-C came while torch had lifted the mode, and must not be hidden
            if not isinstance(error, KeyboardInterrupt):
                raise

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__" and not self._everything:
            return func(*args)
        with unseen_by_modes():
            tensors = _tensors(args, kwargs)
            narrow = [tensor for tensor in tensors if tensor.dtype is F32]
            if narrow and name not in _AS_THEY_ARE:
                self.needed = True
                self.rounded = self.rounded or any(tensor.requires_grad for tensor in narrow)
                if self._everything or name in _ALWAYS or any(t.dtype is F64 for t in tensors):
                    args, kwargs = self._matched(name, args, kwargs)
        result = func(*args, **kwargs)
        if (self._everything or name in _SPECIAL) and type(result) is torch.Tensor:
            with unseen_by_modes():
                if result.dtype is F32 and not _writes(name):
                    self.needed = True
                    if name in _ALWAYS:  # of integers
                        return func(args[0].double(), *args[1:], **kwargs)
                    return result.double()
        return result

    def _matched(self, name: str, args: tuple, kwargs: dict) -> tuple[tuple, dict]:
        """A tensor that is written to keeps its dtype, as other views may share its memory."""
        target = kwargs.get("out", args[0] if args and _writes(name) else None)
        if isinstance(target, torch.Tensor) and target.dtype is F32:
            return substitute((args, kwargs), _narrowed, torch.Tensor)
        return substitute((args, kwargs), self._widened, torch.Tensor)

    def _widened(self, tensor: torch.Tensor) -> torch.Tensor:
        if tensor.dtype is not F32:
            return tensor
        if tensor.requires_grad or tensor.layout != torch.strided or tensor.dim() == 0:
            return tensor.double()
        known, version = self._copies.get(id(tensor)), times_written(tensor)
        if known is None or known[1] != version:
            wide = unbroadcast(tensor).double().expand(tensor.shape)
            known = self._copies[id(tensor)] = tensor, version, wide
        return known[2]


def _tensors(args: tuple, kwargs: dict) -> list[torch.Tensor]:
    found = []
    for argument in (*args, *kwargs.values()) if kwargs else args:
        if isinstance(argument, torch.Tensor):
            found.append(argument)
        elif type(argument) in (list, tuple):
            found += [item for item in argument if isinstance(item, torch.Tensor)]
    return found


def _writes(name: str) -> bool:
    return name in _IN_PLACE or name.endswith("_") and not name.endswith("__")


def _narrowed(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.float() if tensor.dtype is F64 else tensor
