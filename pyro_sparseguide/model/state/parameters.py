"""A model's own parameters: which tensors it really reads, and giving them values for a while."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

from ...errors import SparseGuideWarning
from ...progress import on_interrupt, undoing
from ...upstream.of_pyro import leaf_of, store_leaf, stored_constraint, stored_leaves
from .store import is_loaded, mark_owned

#: Unconstrained values with their constraints, by name.
Values = Mapping[str, tuple[torch.Tensor, Any]]

_FEW_NUMBERS = 10  # so few cannot run off to fit the noise, as a network does at its optimum
_declared: WeakIdKeyDictionary = WeakIdKeyDictionary()  # a tensor -> how the last fit declared it


class Isolation(Messenger):
    """Hide a run from outer handlers, and frozen weights from the store, which would thaw them."""

    def _process_message(self, msg: Any) -> None:
        msg["stop"] = True
        if msg["type"] == "param" and msg["value"] is None:
            own = _module_tensor(msg)
            if own is not None and not own.requires_grad:
                msg["value"], msg["done"] = own, True


class ReadParameters(Messenger):
    """Note the unconstrained tensor behind each parameter statement.

    :param adopt: a module reads its own weights, whatever the store holds under their names. If
        that is another module's, or another model's parameter, replace it.
    :param known: what to put in the store for names that it lacks.
    :param load: whether a module first takes the weights that the user has loaded into the store.
    """

    def __init__(
        self, adopt: bool = False, known: Values | None = None, load: bool = False
    ) -> None:
        super().__init__()
        self._adopt, self._known, self._load = adopt, known or {}, load
        self._shared = known is None  # else the store is a private one
        #: The parameters that keep their values, although they could be learned.
        self.kept: set[str] = set()
        self._forms: dict[str, tuple] = {}
        self.leaves: dict[str, torch.Tensor] = {}
        self.constraints: dict[str, Any] = {}

    @property
    def learned(self) -> dict[str, torch.Tensor]:
        free = ((name, leaf) for name, leaf in self.leaves.items() if name not in self.kept)
        return {name: leaf for name, leaf in free if leaf.requires_grad}

    @property
    def weights(self) -> dict[str, torch.Tensor]:
        """The parameters that belong to modules."""
        return {n: leaf for n, leaf in self.leaves.items() if isinstance(leaf, torch.nn.Parameter)}

    def keep_networks(self) -> None:
        """Learn no module's weights, nor so many other numbers that they look like a network's."""
        others = {name: leaf for name, leaf in self.learned.items() if name not in self.weights}
        few = sum(leaf.numel() for leaf in others.values()) <= _FEW_NUMBERS
        self.kept = self.learned.keys() - (others if few else ())

    def values(self) -> dict[str, tuple[torch.Tensor, Any]]:
        """A copy of each parameter as it is now. A frozen one has no constraint."""
        return {
            name: (leaf.detach().clone(), self.constraints[name] if leaf.requires_grad else None)
            for name, leaf in self.leaves.items()
        }

    def _pyro_param(self, msg: Any) -> None:
        name, own = msg["name"], _module_tensor(msg)
        if name in self.leaves:
            return
        if own is None and self._adopt and len(msg["args"]) > 1:
            self._drop_if_declared_otherwise(msg)
        if own is None:
            if name in self._known and name not in stored_leaves():
                value, constraint = self._known[name]
                store_leaf(name, value.clone().requires_grad_(), constraint or constraints.real)
        elif own.requires_grad and (stored := stored_leaves().get(name, own)) is not own:
            loaded = self._shared and is_loaded(stored) and self._load
            if loaded and stored.shape != own.shape:
                warnings.warn(
                    f"The parameter store holds {name!r} with shape {tuple(stored.shape)}, but the "
                    f"module's has shape {tuple(own.shape)}, so that starts untrained and takes "
                    "its place. Build the module as it was, or call pyro.clear_param_store().",
                    SparseGuideWarning,
                    stacklevel=2,
                )
            elif loaded:
                on_interrupt(partial(own.data.copy_, own.detach().clone()))
                own.data.copy_(stored.data)
            if loaded or self._adopt:
                store_leaf(name, own, constraints.real)

    def _drop_if_declared_otherwise(self, msg: Any) -> None:
        """What an earlier fit left under this name may have another shape or constraint."""
        name, start = msg["args"][:2]
        if callable(start):
            if name in self._known:
                return
            msg["args"] = name, (start := start())
        self._forms[name] = form = (
            getattr(start, "shape", None),
            str(msg["kwargs"].get("constraint")),
        )
        if name in stored_leaves() and _declared.get(stored_leaves()[name], form) != form:
            del pyro.get_param_store()[name]

    def _pyro_post_param(self, msg: Any) -> None:
        name = msg["name"]
        self.leaves[name] = leaf = leaf_of(msg["value"])
        if name in self._forms:
            _declared[leaf] = self._forms[name]
        stored = stored_leaves().get(name) is leaf
        if stored and self._load:
            mark_owned(leaf)
        self.constraints[name] = (
            stored_constraint(name) if stored else msg["kwargs"].get("constraint")
        )


@contextmanager
def holding(pairs: Iterable[tuple[torch.Tensor, torch.Tensor]]) -> Iterator[None]:
    """Each first tensor holds the second's memory for the while. Nothing is overwritten."""
    before: list[tuple[torch.Tensor, torch.Tensor]] = []

    def give_back() -> None:
        for tensor, own in reversed(before):
            tensor.data = own

    with undoing(give_back):
        for tensor, value in pairs:
            before.append((tensor, tensor.data))
            tensor.data = value
        yield


def publish(values: Values, leaves: Mapping[str, torch.Tensor]) -> None:
    """Leave saved values where a fit would have: in the model's own tensors, and in the store."""
    stored, local = stored_leaves(), pyro.settings.get("module_local_params")
    for name, (value, constraint) in values.items():
        leaf = leaves.get(name, stored.get(name))
        if leaf is None or leaf.shape != value.shape:
            leaf = value.clone().requires_grad_()
        leaf.data.copy_(value)
        if constraint is not None and not (local and isinstance(leaf, torch.nn.Parameter)):
            store_leaf(name, leaf, constraint)


def _module_tensor(msg: Any) -> torch.Tensor | None:
    """The ``nn.Parameter`` that a statement registers, if it does."""
    given = msg["args"][1] if len(msg["args"]) > 1 else None
    real = msg["kwargs"].get("constraint", constraints.real) is constraints.real
    return given if real and isinstance(given, torch.nn.Parameter) else None
