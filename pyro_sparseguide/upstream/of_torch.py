"""torch's private names."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_aten: Any = torch.ops.aten
IS_ALL_TRUE, TO_COPY = _aten._is_all_true.default, _aten._to_copy.default
#: The form in which ``torch.distributions`` validates, which the recorder can follow.
is_all_true = torch._is_all_true


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise the first dispatch imports Dynamo, which takes a second or two


def schema(op: Any) -> Any:
    return op._schema


def storage_address(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage()._cdata


def is_symbolic_zero(tensor: torch.Tensor) -> bool:
    return tensor._is_zerotensor()


def own_parameters(module: Any) -> dict[str, Any]:
    """A module's table of parameters. Unlike its attributes, this bypasses Pyro's store."""
    return module._parameters


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """An operation that ``vmap`` must loop over prints a notice that no user can act on."""
    functorch: Any = torch._C._functorch
    functorch._set_vmap_fallback_warning_enabled(False)
    try:
        yield
    finally:
        functorch._set_vmap_fallback_warning_enabled(True)
