"""Run a model in isolation: unseen by outer handlers, unvalidated, and on all of its data."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ..progress import is_interrupt
from ..seeds import exclusive
from ..upstream.of_pyro import store_leaf, stored_entries, subsamples_chosen_by, validation
from .long_runs import paused_collection
from .state.parameters import Isolation

_DEEPEST = 6  # levels that are searched for tensors; a limit also ends a cycle


@dataclass
class Call:
    """A model with its arguments."""

    model: Callable
    args: tuple
    kwargs: dict[str, Any]
    #: Plates that are run at full size, whatever subsample they ask for.
    expanded: frozenset[str] = frozenset()
    #: The plates that asked for a subsample: their size, and the model's own indices if any.
    subsampled: dict[str, tuple[int, Any]] = field(default_factory=dict, init=False)

    @property
    def parts(self) -> tuple:
        return self.model, self.args, self.kwargs

    def run(self, *handlers: Any, validate: bool = False) -> Any:
        """The trace of one run. Later handlers sit closer to the model."""
        handled = sys.exception()
        try:
            return self._run(handlers, validate)
        except Exception as error:  # callers would take a wrapped Ctrl-C for the model's failure
            if is_interrupt(error, handled):
                raise KeyboardInterrupt from error
            raise

    def _run(self, handlers: tuple, validate: bool) -> Any:
        with (
            exclusive(),
            paused_collection(),
            validation(validate),
            subsamples_chosen_by(self._choose_subsample),
            Isolation(),
            poutine.trace() as tracer,
            ExitStack() as stack,
        ):
            for handler in handlers:
                stack.enter_context(handler)
            self.model(*self.args, **self.kwargs)
        for site in tracer.trace.nodes.values():
            if site["type"] == "sample" and isinstance(site["value"], Real):
                site["value"] = torch.tensor(
                    site["value"], dtype=dtype_of(site["fn"]) or torch.float64
                )
        return tracer.trace

    def on_full_data(self, plates: frozenset[str]) -> "Call":
        """The call with these plates expanded, along with arguments that held their indices."""
        chosen = (self.subsampled[name] for name in plates)
        indices = {id(own): size for size, own in chosen if own is not None}

        def expand(value: Any) -> Any:
            return torch.arange(indices[id(value)]) if id(value) in indices else value

        kwargs = {key: expand(value) for key, value in self.kwargs.items()}
        return Call(self.model, tuple(map(expand, self.args)), kwargs, plates)

    def _choose_subsample(
        self, original: Callable, name: str, size: Any, count: Any, own: Any, *rest: Any
    ) -> Any:
        if 0 in (size, count) or own is not None and len(own) == 0:
            raise ValueError(
                f"Plate {name!r} is empty. Check that the data have rows, or skip the plate."
            )
        if own is not None and size is not None:
            if not covers_plate(own, size):
                self.subsampled[name] = size, own
        elif count is not None and size is not None and count < size:
            self.subsampled[name] = size, None
        if name in self.expanded:
            count = own = None
        return original(name, size, count, own, *rest)


class Substitute(Messenger):
    """Give latent sites the values in a dictionary, leaving them latent."""

    def __init__(self, values: dict[str, torch.Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.values and not msg["is_observed"]:
            msg["value"], msg["done"] = self.values[msg["name"]], True


def as_indices(subsample: Any, size: int) -> torch.Tensor | None:
    """``None`` if it is the batch itself, of which a plate reads only the length."""
    try:
        given = torch.as_tensor(subsample)
    except (TypeError, ValueError, RuntimeError):
        return None
    if given.dim() != 1 or given.is_floating_point() or given.dtype == torch.bool:
        return None
    return given.long() if -size <= given.min() and given.max() < size else None


def covers_plate(subsample: Any, size: int) -> bool:
    """Whether it is all of the plate's elements, in their order."""
    if len(subsample) != size:
        return False
    given = as_indices(subsample, size)
    return given is None or torch.equal(given, torch.arange(size))


def sample_sites(trace: Any) -> Iterator[dict[str, Any]]:
    for site in trace.nodes.values():
        if site["type"] == "sample" and not site_is_subsample(site):
            yield site


def plate_nesting(trace: Any) -> int:
    """How many dimensions the plates take."""
    frames = (frame for site in sample_sites(trace) for frame in site["cond_indep_stack"])
    return max((-frame.dim for frame in frames if frame.vectorized), default=0)


def tensors_in(thing: Any, depth: int = _DEEPEST) -> Iterator[torch.Tensor]:
    """The tensors that a distribution, a constraint or a collection of arguments holds."""
    if isinstance(thing, torch.Tensor):
        yield thing
        return
    kinds = (torch.distributions.Distribution, torch.distributions.constraints.Constraint)
    thing = vars(thing) if isinstance(thing, kinds) else thing
    if depth and isinstance(thing, dict | list | tuple):
        for item in thing.values() if isinstance(thing, dict) else thing:
            yield from tensors_in(item, depth - 1)


def dtype_of(fn: Any) -> Any:
    """The widest type among a distribution's parameters; ``None`` if it has none."""
    floats = [t for t in tensors_in(fn) if t.is_floating_point()]
    return max(floats, key=torch.Tensor.element_size).dtype if floats else None


@contextmanager
def store_restored_on_error() -> Iterator[None]:
    """Undo what a failed set-up added to the parameter store, or replaced in it."""
    with exclusive():
        before = stored_entries()
        try:
            yield
        except BaseException:
            store = pyro.get_param_store()
            for name in set(store.keys()) - set(before):
                del store[name]
            for name, entry in before.items():
                store_leaf(name, *entry)
            raise
