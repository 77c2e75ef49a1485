"""The model and data behind a result, for the things that need to run them again."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro import poutine

from ..errors import name_sites
from ..graph.coordinates.change import CoordinateChange
from ..graph.density import Conditioned
from ..seeds import exclusive, seeded
from ..upstream.of_pyro import private_store, stored_entries
from .checks.at_start.latents import draw
from .checks.at_trace.agreement import check_unchanged
from .density.log_joint import LogJoint
from .density.observations import (
    Observations,
    Observed,
    choose_sites,
    counted_elements,
    observed_value,
    pointwise,
)
from .density.terms import unwrap
from .density.tracing import TracedModel
from .layout import Layout
from .predict.batched import Tensors, over_draws
from .predict.new_rows import Rows, check_sizes
from .predict.single import SingleRun
from .predict.sites import computed_sites, predicted
from .prototype import Prototype, init_where_fitting
from .running import Call, Substitute, plate_nesting
from .state.parameters import ReadParameters, holding
from .state.snapshot import Snapshot, detached_copy

#: Gives that many unconstrained draws.
Source = Callable[[int], np.ndarray]

_BLOCK = 2**22  # coordinates that are drawn at a time, so that memory does not grow with the draws


@dataclass
class BoundModel:
    """A model with its data, and with its parameters as they were fitted."""

    model: Callable
    #: The model's arguments and keyword arguments, unless the fit was loaded without them.
    data: tuple[tuple, dict[str, Any]] | None
    layout: Layout
    #: The unconstrained values and constraints of the model's own parameters at the fit's end.
    params: dict[str, tuple[torch.Tensor, Any]]
    centre: np.ndarray
    #: Whether the fit is one rank's share of a larger one.
    distributed: bool = False
    traced: TracedModel | None = field(default=None, repr=False)
    #: For a fit loaded without data, what its file says of their shapes.
    outline: Any = None
    snapshot: Snapshot | None = field(default=None, repr=False)

    def keep(self) -> None:
        """From now on, run the model on its data and weights as they are at this moment."""
        self.snapshot = Snapshot(self.model, self.data)
        if self.traced is not None:
            self.traced.joint.snapshot = self.snapshot

    def density(self, change: CoordinateChange | None = None) -> Conditioned:
        """The log density of the latents, with the parameters at their fitted values.

        :param change: the coordinates, if not the model's own.
        """
        self.check_whole("diagnose or refine")
        if self.traced is None:
            with self._bound() as prototype:
                self.layout.check_same(prototype.layout)
                traced = TracedModel(LogJoint(prototype), seek=change is not None)
                traced.density  # noqa: B018 - traced while the parameters are in place
                traced.joint.snapshot = Snapshot(self.model, self.data)
            self.traced = traced
        elif self.traced.branches:
            check_unchanged(self.traced.joint)
        values = (
            self.params[name][0] for name, _ in self.traced.joint.names()[len(self.layout.sites) :]
        )
        held = np.concatenate([[], *(value.double().numpy().ravel() for value in values)])
        return Conditioned(self.traced.density_in(change), held)

    def check_whole(self, purpose: str) -> None:
        if self.distributed:
            raise NotImplementedError(
                "This fit was spread over several ranks, and one rank's data do not define the "
                f"posterior. To {purpose}, fit all the data (or a part) in one process."
            )

    def check_model(self) -> dict[str, torch.Tensor]:
        """Returns the weights of the model's modules, by their names as parameters."""
        with self._bound() as prototype:
            self.layout.check_same(prototype.layout)
        return prototype.parameters.weights

    def predict(
        self, source: Source, count: int, args: Any, kwargs: Any, resample: Collection[str]
    ) -> Tensors:
        """Draws of every site but the fitted ones, on the fitted data or on these.

        :param resample: fitted sites that are drawn from their priors instead.
        """
        given = args is not None or kwargs is not None
        data = detached_copy(read_arguments(args, kwargs)) if given else None
        fresh = {self.layout[name].name for name in resample}
        kept = [name for name in self.layout.sites if name not in fresh]
        with self._bound(data, kept) as prototype:
            for name in prototype.held:
                draw(name, prototype.trace.nodes[name]["fn"])
            if given:
                padded = bool(self.traced and self.traced.joint.idle)
                kept = Rows(self.layout, self.centre, self._bound).keep(prototype, kept, padded)
            else:
                check_sizes(self.layout, prototype, kept)
            return self._collect(prototype, source, count, partial(predicted, fitted=kept), kept)

    def computed(self, names: Sequence[str], source: Source, count: int) -> Tensors:
        """Draws of deterministic sites."""
        with self._bound() as prototype:
            known = [site["name"] for site in computed_sites(prototype.trace)]
            for name in names:
                if name in prototype.trace.nodes and name not in known:
                    raise ValueError(
                        f"Site {name!r} is neither a continuous latent nor deterministic. Use "
                        "predict for draws of it; a pyro.param is shown when the result is printed."
                    )
                if name not in known:
                    raise self.layout.unknown(name, known)
            if varying := _vary_with_states(prototype, names):
                raise NotImplementedError(
                    f"Deterministic {name_sites(varying)} cannot be summarised where "
                    f"{name_sites(prototype.enumerated)} is summed out. predict draws the discrete "
                    "sites from their priors, and pyro.infer.infer_discrete from their posteriors."
                )
            return self._collect(
                prototype, source, count, lambda t: {name: t.nodes[name]["value"] for name in names}
            )

    def observations(
        self, free: np.ndarray | None, wanted: str | Sequence[str] | None = None
    ) -> Observations:
        """With their pointwise log likelihood, if given unconstrained draws.

        :param wanted: the sites that hold them, if not all the observed ones.
        """

        def read(trace: Any) -> dict[Any, torch.Tensor]:
            masks = {(name,): counted_elements(trace.nodes[name]) for name in masked}
            return pointwise(trace, names, self.layout.dtype) | masks

        with self._bound() as prototype:
            self.layout.check_same(prototype.layout)
            names, unread = choose_sites(prototype.trace, wanted)
            sites, found = prototype.trace.nodes, dict[Any, torch.Tensor]()
            counted = {name: counted_elements(sites[name]) for name in names}
            masked = [n for n in names if unwrap(sites[n]["fn"], sites[n]["mask"])[1] is not None]
            if free is not None and prototype.enumerated:
                raise NotImplementedError(
                    "The pointwise log likelihood is not available where "
                    f"{name_sites(prototype.enumerated)} is summed out. Write the mixture with "
                    "MixtureSameFamily, or pass log_likelihood=False to to_arviz."
                )
            if free is not None and names:
                found = self._collect(prototype, _in_turn(free), len(free), read)
                counted |= {name: found[name,].any(0) for name in masked}
            observed = {
                name: Observed(sites[name], observed_value(sites[name]), mask, found.get(name))
                for name, mask in counted.items()
            }
            return Observations(observed, unread)

    def _collect(
        self, prototype: Prototype, source: Source, count: int, read: Callable, kept: Any = None
    ) -> dict:
        """:param kept: the sites that take the draws, if not all."""
        step = max(_BLOCK // self.layout.dim, 1)
        sizes = (min(step, count - start) for start in range(0, count, step))
        run = SingleRun(prototype, read, self.layout, self.layout.sites if kept is None else kept)
        return over_draws(run, (run.constrain(source(size)) for size in sizes), count)

    @contextmanager
    def _bound(self, given: Any = None, keep: Collection[str] | None = None) -> Iterator[Prototype]:
        """A first run of the model, with its parameters at their fitted values for the while.

        :param given: other arguments than the fitted ones. The model is then run as it is now.
        """
        if (data := given or self.data) is None:
            raise ValueError(
                "This fit was loaded without its data, so the model cannot be run. Pass them as "
                "load(path, model, model_args, model_kwargs)."
            )
        if self.traced is not None and not given:
            check_unchanged(self.traced.joint)
        start = init_where_fitting(self.layout.constrain(self.centre))
        reader = ReadParameters(True, self.params)
        with exclusive(), self._restored(given):
            others = {n: entry for n, entry in stored_entries().items() if n not in self.params}
            with private_store(others):
                with seeded(0):
                    prototype = Prototype(Call(self.model, *data), start, keep, True, reader)
                with holding(self._fitted(reader.leaves)):
                    yield prototype

    def _fitted(self, leaves: Tensors) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """Each parameter's tensor with its fitted value. One that was frozen may have none."""
        for name, leaf in leaves.items():
            known = self.params[name][0].shape if name in self.params else None
            constant = not leaf.requires_grad or self.snapshot and self.snapshot.holds(leaf)
            if known != leaf.shape and (known is not None or not constant):
                raise ValueError(
                    f"The model does not match the fit: its parameter {name!r} is new or has "
                    "another shape. Use the model that was fitted."
                )
        names = leaves.keys() & self.params.keys()
        return [(leaves[n], self.params[n][0].to(leaves[n].dtype, copy=True)) for n in names]

    def _restored(self, given: Any = None) -> Any:
        if self.snapshot and given:
            return self.snapshot.modules_restored(self.model, given)
        return self.snapshot.restored() if self.snapshot else nullcontext()

    def __getstate__(self) -> dict[str, Any]:
        with self._restored():
            data = detached_copy(self.data)
        return self.__dict__ | {"data": data, "traced": None, "snapshot": None}


def read_arguments(args: Any, kwargs: Any) -> tuple[tuple, dict[str, Any]]:
    if not isinstance(args, tuple | list | None):
        raise TypeError(
            f"model_args must be a tuple of the model's arguments, but got a {type(args).__name__}."
            " For a single argument write (data,)."
        )
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"model_kwargs must be a dict, but got a {type(kwargs).__name__}.")
    return tuple(args or ()), dict(kwargs or {})


def _vary_with_states(prototype: Prototype, names: Sequence[str]) -> list[str]:
    """Those of these sites that depend on an enumerated one."""
    if not prototype.enumerated:
        return []
    before = prototype.trace.nodes
    values = Substitute({name: before[name]["value"] for name in prototype.layout.sites})
    first = -1 - plate_nesting(prototype.trace)
    after = prototype.call.run(values, poutine.enum(first_available_dim=first))
    return [
        name for name in names if after.nodes[name]["value"].shape != before[name]["value"].shape
    ]


def _in_turn(free: np.ndarray) -> Source:
    """Hands out these draws in their order."""
    taken = 0

    def take(count: int) -> np.ndarray:
        nonlocal taken
        taken += count
        return free[taken - count : taken]

    return take
