"""The model and data behind a result, for the things that need to run them again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger

from ..errors import name_sites
from ..graph.density import Conditioned, Density
from ..seeds import seeded
from .layout import Layout
from .log_joint import LogJoint
from .prototype import Prototype, init_where_fitting
from .running import Call, Substitute, is_data, sample_sites, site_log_prob
from .tracing import TracedModel


@dataclass
class BoundModel:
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

    def with_data(self, args: Sequence[Any] | None, kwargs: Mapping | None) -> "BoundModel":
        if args is None and kwargs is None:
            return self
        return replace(self, data=read_arguments(args, kwargs), traced=None)

    def density(self) -> Density:
        """The log density of the latents, with the parameters at their fitted values."""
        if self.distributed:
            raise NotImplementedError(
                "This fit was spread over several ranks, and one rank's data do not define the "
                "posterior. To diagnose or refine, fit all the data (or a part) in one process."
            )
        if self.traced is None:
            with self._bound() as prototype:
                self.layout.check_same(prototype.layout)
                self.traced = TracedModel(LogJoint(prototype))
                self.traced.density  # noqa: B018 - traced while the parameters are in place
        values = (
            self.params[name][0] for name, _ in self.traced.joint.names()[len(self.layout.sites) :]
        )
        held = np.concatenate([[], *(value.double().numpy().ravel() for value in values)])
        return Conditioned(self.traced.density, held)

    def check_model(self) -> None:
        with self._bound() as prototype:
            self.layout.check_same(prototype.layout)

    def predict(self, draws: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        def collect(trace: Any) -> dict[str, torch.Tensor]:
            sites = (s for s in sample_sites(trace) if type(s["fn"]).__name__ != "Unit")
            return {s["name"]: s["value"] for s in sites if s["name"] not in draws}

        with self._bound(drawing=True) as prototype:
            self.layout.check_shapes({site.name: site.shape for site in prototype.layout})
            return _over_draws(prototype.call, draws, collect, _Redraw())

    def observations(self, draws: dict[str, torch.Tensor] | None) -> tuple[dict, dict]:
        """The observed sites of one run, and if given draws, their pointwise log likelihood."""

        def collect(trace: Any) -> dict[str, torch.Tensor]:
            return {s["name"]: site_log_prob(s) for s in sample_sites(trace) if is_data(s)}

        with self._bound() as prototype:
            self.layout.check_same(prototype.layout)
            sites = {s["name"]: s for s in sample_sites(prototype.trace) if is_data(s)}
            if draws is not None and prototype.enumerated:
                raise NotImplementedError(
                    "The pointwise log likelihood is not available where "
                    f"{name_sites(prototype.enumerated)} is summed out. Pass log_likelihood=False, "
                    "or write the mixture with MixtureSameFamily."
                )
            return sites, {} if draws is None else _over_draws(prototype.call, draws, collect)

    @contextmanager
    def _bound(self, drawing: bool = False) -> Iterator[Prototype]:
        """A first run of the model, with its parameters at their fitted values for the while."""
        if self.data is None:
            raise ValueError(
                "This fit was loaded without its data, so the model cannot be run. Pass them as "
                "load(path, model, model_args, model_kwargs)."
            )
        start = init_where_fitting(self.layout.constrain(self.centre))
        with seeded(0):
            keep = self.layout.sites if drawing else None
            prototype = Prototype(Call(self.model, *self.data), start, keep, honour=True)
        before = {name: leaf.detach().clone() for name, leaf in prototype.params.items()}
        shapes = {name: value.shape for name, (value, _) in self.params.items()}
        wrong = [name for name, value in before.items() if shapes.get(name) != value.shape]
        if wrong:
            raise ValueError(
                f"The model does not match the fit: its parameter {wrong[0]!r} is new or has "
                "another shape. Use the model that was fitted."
            )
        try:
            for name, leaf in prototype.params.items():
                leaf.data.copy_(self.params[name][0])
            yield prototype
        finally:
            for name, leaf in prototype.params.items():
                leaf.data.copy_(before[name])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"traced": None}


def read_arguments(args: Any, kwargs: Any) -> tuple[tuple, dict[str, Any]]:
    if not isinstance(args, tuple | list | None):
        raise TypeError(
            f"model_args must be a tuple of the model's arguments, but got a {type(args).__name__}."
            " For a single argument write (data,)."
        )
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"model_kwargs must be a dict, but got a {type(kwargs).__name__}.")
    return tuple(args or ()), dict(kwargs or {})


class _Redraw(Messenger):
    """Draw observed sites afresh, in the shape of their data."""

    def _pyro_sample(self, msg: Any) -> None:
        if is_data(msg):
            fn, shape = msg["fn"], msg["value"].shape
            batch = torch.broadcast_shapes(fn.batch_shape, shape[: len(shape) - fn.event_dim])
            msg["value"] = fn.expand(batch).sample()


def _over_draws(call: Call, draws: dict, collect: Callable, *handlers: Any) -> dict:
    rows = []
    with torch.no_grad():
        for values in zip(*draws.values()):
            rows.append(collect(call.run(Substitute(dict(zip(draws, values))), *handlers)))
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
