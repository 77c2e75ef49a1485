"""Share Pyro's global parameter store between guides of the same name.

The store is keyed by name, so a second guide would inherit the first one's values. Here each guide
owns its tensors and puts them under the name whenever it is used. It takes over the values that
it finds there only if the user put them there, by loading or restoring the store.
"""

import torch
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

from ...upstream.of_pyro import store_leaf, stored_leaves

_owned: WeakIdKeyDictionary = WeakIdKeyDictionary()  # a guide's tensor -> when it was stored
_era: list = [None, 0]  # the store's dictionary, which clearing it replaces, and a count of those


def claim(params: dict[str, torch.Tensor], adopt: bool) -> None:
    """Put a guide's parameters in the store, first copying a user's values if ``adopt``."""
    stored = stored_leaves()
    if _era[0] is not stored:
        _era[:] = stored, _era[1] + 1
    found = {name: stored.get(name, param) for name, param in params.items()}
    theirs = {
        name: value
        for name, value in found.items()
        if adopt and value is not params[name] and _owned.get(value) != _era[1]
    }
    for name, value in theirs.items():
        if value.shape != params[name].shape:
            raise ValueError(
                f"The parameter store holds {name!r} with shape {tuple(value.shape)}, but this "
                f"guide needs {tuple(params[name].shape)}: it was saved from another model or "
                "other data. Call pyro.clear_param_store(), or load the matching file."
            )
    for name, param in params.items():
        if name in theirs:
            param.data.copy_(theirs[name].data)
        if stored.get(name) is not param:
            store_leaf(name, param, constraints.real)
        _owned[param] = _era[1]
