"""Share Pyro's global parameter store between guides of the same name.

The store is keyed by name, so a second guide would inherit the first one's values. Here each guide
owns its tensors and puts them under the name whenever it is used. It takes over the values that
it finds there only if the user put them there, by loading or restoring the store.
"""

import pyro
import torch
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

_owned: WeakIdKeyDictionary = WeakIdKeyDictionary()  # a guide's tensor -> when it was stored
_era: list = [None, 0]  # the store's dictionary, which clearing it replaces, and a count of those


def claim(params: dict[str, torch.Tensor], adopt: bool) -> None:
    """Put a guide's parameters in the store, first copying a user's values if ``adopt``."""
    store = pyro.get_param_store()
    if _era[0] is not store._params:
        _era[:] = store._params, _era[1] + 1
    found = {name: store._params.get(name, param) for name, param in params.items()}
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
        if store._params.get(name) is not param:
            store._param_to_name.pop(found[name], None)
            store._params[name], store._constraints[name] = param, constraints.real
            store._param_to_name[param] = name
        _owned[param] = _era[1]
