"""torch's private names."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_aten: Any = torch.ops.aten
IS_ALL_TRUE, TO_COPY = _aten._is_all_true.default, _aten._to_copy.default
#: The form in which ``torch.distributions`` validates, which the recorder can follow.
is_all_true = torch._is_all_true
#: A context in which calls reach no ``TorchFunctionMode``.
unseen_by_modes = torch._C.DisableTorchFunction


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


def times_written(tensor: torch.Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def is_own_memory(tensor: torch.Tensor) -> bool:
    """False for a view."""
    return tensor._base is None


def across_batch(tensor: torch.Tensor) -> torch.Tensor | None:
    """Within ``vmap``, all the values of a tensor, batch first; ``None`` if it has only one."""
    functorch: Any = torch._C._functorch
    if not functorch.is_batchedtensor(tensor):
        return None
    return functorch.get_unwrapped(tensor).movedim(functorch.maybe_get_bdim(tensor), 0)


def own_parameters(module: Any) -> dict[str, Any]:
    """A module's table of parameters. Unlike its attributes, this bypasses Pyro's store."""
    return module._parameters


@contextmanager
def plain_dirichlet() -> Iterator[None]:
    """Draw Beta and Dirichlet values without their custom gradient, which ``vmap`` refuses."""
    module: Any = torch.distributions.dirichlet
    before, module._Dirichlet = module._Dirichlet, SimpleNamespace(apply=torch._sample_dirichlet)
    try:
        yield
    finally:
        module._Dirichlet = before


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """An operation that ``vmap`` must loop over prints a notice that no user can act on."""
    functorch: Any = torch._C._functorch
    functorch._set_vmap_fallback_warning_enabled(False)
    try:
        yield
    finally:
        functorch._set_vmap_fallback_warning_enabled(True)
