"""torch's private names."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ..progress import SAVERS, undoing

_aten: Any = torch.ops.aten
IS_ALL_TRUE, TO_COPY = _aten._is_all_true.default, _aten._to_copy.default
#: The form in which ``torch.distributions`` validates, which the recorder can follow.
is_all_true = torch._is_all_true
#: A context in which calls reach no ``TorchFunctionMode``.
unseen_by_modes = torch._C.DisableTorchFunction


class DispatchMode(TorchDispatchMode):
    """A context that sees every aten operation."""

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


def own_buffers(module: Any) -> dict[str, Any]:
    return module._buffers


@contextmanager
def plain_dirichlet() -> Iterator[None]:
    """Draw Beta and Dirichlet values without their custom gradient, which ``vmap`` refuses."""
    module: Any = torch.distributions.dirichlet
    before = module._Dirichlet
    with undoing(lambda: setattr(module, "_Dirichlet", before)):
        module._Dirichlet = SimpleNamespace(apply=torch._sample_dirichlet)
        yield


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """An operation that ``vmap`` must loop over prints a notice that no user can act on."""
    functorch: Any = torch._C._functorch
    with undoing(lambda: functorch._set_vmap_fallback_warning_enabled(True)):
        functorch._set_vmap_fallback_warning_enabled(False)
        yield


def _save_globals() -> Callable[[list], None]:
    """The modes, ``vmap``'s levels and the generator; and NumPy's and Python's warnings."""
    inner: Any = torch._C
    functions, dispatches = inner._len_torch_function_stack(), inner._len_torch_dispatch_stack()
    levels, grad = inner._functorch.get_dynamic_layer_stack_depth(), torch.is_grad_enabled()
    random, errors, filters = torch.get_rng_state(), np.geterr(), warnings.filters
    with (seen := unseen_by_modes()):
        pass  # leaving it again gives back the setting that it found

    def restore(busy: list) -> None:
        for own in busy:
            if isinstance(own, torch.inference_mode):
                vars(own).pop("_inference_mode_context", None)  # it acts when it is freed
        seen.__exit__(None, None, None)
        while inner._len_torch_function_stack() > functions:
            inner._pop_torch_function_stack()
        while inner._len_torch_dispatch_stack() > dispatches:
            inner._pop_torch_dispatch_stack(None)
        inner._functorch.pop_dynamic_layer_stack_and_undo_to_depth(levels)
        torch.set_grad_enabled(grad)
        torch.set_rng_state(random)
        np.seterr(**errors)
        warnings.filters = filters

    return restore


SAVERS.append(_save_globals)
