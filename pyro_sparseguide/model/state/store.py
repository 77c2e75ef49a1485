"""Share Pyro's global parameter store between guides, and between modules, of the same name.

The store is keyed by name, so a second guide would inherit the first one's values. Here each guide
or module owns its tensors and puts them under the name whenever it is used. It takes over the
values that it finds there only if the user put them there, by loading or restoring the store.
"""

from functools import partial

import pyro
import torch
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

from ...progress import on_interrupt
from ...upstream.of_pyro import store_leaf, stored_leaves

_owned: WeakIdKeyDictionary = WeakIdKeyDictionary()  # a tensor in use -> when it was stored
_loaded: WeakIdKeyDictionary = WeakIdKeyDictionary()  # a tensor -> when the user put it there
_generation: list = [None, 0]  # the store's dictionary, which clearing replaces, and its number


def claim(params: dict[str, torch.Tensor], adopt: bool) -> None:
    """Put a guide's parameters in the store, first copying a user's values if ``adopt``."""
    stored, generation = stored_leaves(), _present_generation()
    found = {name: stored.get(name, param) for name, param in params.items()}
    theirs = {
        name: value
        for name, value in found.items()
        if adopt and value is not params[name] and _owned.get(value) != generation
    }
    for name, value in theirs.items():
        if value.shape != params[name].shape:
            raise ValueError(
                f"The parameter store holds {name!r} with shape {tuple(value.shape)}, but this "
                f"guide needs {tuple(params[name].shape)}: it was saved from another model or "
                "other data. Call pyro.clear_param_store(), or load the matching file."
            )
    for value in stored.values() if theirs else ():
        _loaded[value] = generation  # the rest came from the same file
    for name, param in params.items():
        if name in theirs:
            on_interrupt(partial(param.data.copy_, param.detach().clone()))
            param.data.copy_(theirs[name].data)
        if stored.get(name) is not param:
            store_leaf(name, param, constraints.real)
        _owned[param] = generation


def is_loaded(stored: torch.Tensor) -> bool:
    """Whether a stored weight was put there by loading, as against by another module's use.

    Ask before it is read: Pyro marks each tensor that it hands out, and saves it without the mark.
    """
    generation = _present_generation()
    if not hasattr(stored, "unconstrained"):
        _loaded[stored] = generation
    return _loaded.get(stored) == generation != _owned.get(stored)


def is_users(stored: torch.Tensor) -> bool:
    """Whether a guide would take this value over."""
    return _owned.get(stored) != _present_generation()


def mark_owned(stored: torch.Tensor) -> None:
    _owned[stored] = _present_generation()


def are_stored(weights: dict[str, torch.Tensor]) -> bool:
    """Whether nothing else has been put under these names."""
    if not weights or pyro.settings.get("module_local_params"):
        return True
    stored = stored_leaves()
    return all(stored.get(name, weight) is weight for name, weight in weights.items())


def _present_generation() -> int:
    if _generation[0] is not stored_leaves():
        _generation[:] = stored_leaves(), _generation[1] + 1
    return _generation[1]
