"""The first run of a model: its latent sites, its parameters and a starting point."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import biject_to, constraints, transform_to

from ..errors import name_sites
from ..upstream.of_pyro import is_custom_start, mark_custom_start, validation
from .checks.at_start import latents as checks
from .density.terms import base_support, site_log_prob, support_of
from .layout import Layout, Plate, Site
from .long_runs import LoopLimit
from .running import Call, as_indices, dtype_of, sample_sites, tensors_in
from .state.parameters import ReadParameters

_FIRST_RUNS = 10  # tries for a start at which the model's own linear algebra goes through


def init_to_centre(site: dict[str, Any] | None = None) -> Any:
    """Start at the prior mean on the real line, and elsewhere at unconstrained zero.

    Unlike a sampled median, this stays put under a vague prior.
    """
    if site is None:
        return init_to_centre
    fn, support = site["fn"], support_of(site["fn"])
    transform = transform_to(support)
    zeros = torch.zeros(
        transform.inverse_shape(fn.batch_shape + fn.event_shape), dtype=dtype_of(fn)
    )
    value = transform(zeros + 1 if "sphere" in repr(support).lower() else zeros)
    if base_support(support) is constraints.real:
        try:
            value = torch.where(fn.mean.isfinite(), fn.mean, value)
        except NotImplementedError:
            pass
    mark_custom_start(value, False)
    return value


def init_where_fitting(values: Mapping[str, torch.Tensor]) -> Callable:
    """An ``init_loc_fn`` that repeats ``values``, with the default for other sites and shapes."""

    def start(site: dict[str, Any]) -> torch.Tensor:
        value = values.get(site["name"])
        if value is None or value.shape != site["fn"].shape():
            return init_to_centre(site)
        return value.clone()

    return start


class Prototype:
    """A model's first trace, on all its data if it can be, with the layout and start it gives.

    :param keep: the latent sites to lay out, if not all. The others are ``held``.
    :param honour: whether a subsample that the model picks itself is left as it is.
    :param parameters: the handler that notes the model's parameters, if not a plain one.
    """

    def __init__(
        self,
        call: Call,
        init_loc_fn: Callable,
        keep: Collection[str] | None = None,
        honour: bool = False,
        parameters: ReadParameters | None = None,
    ) -> None:
        self._init_loc_fn, self._keep, self._spread = init_loc_fn, keep, 0.0
        #: The model's own parameters.
        self.parameters = parameters or ReadParameters()
        #: The sites whose starting values the user gave.
        self.pinned: set[str] = set()
        floats = (t for t in tensors_in((call.args, call.kwargs)) if t.is_floating_point())
        self._last_dtype = next(floats, torch.empty(0)).dtype
        checks.check_devices("An argument of the model", tensors_in((call.args, call.kwargs)))
        self.given = self.call = call
        self.trace = self._run(call)
        #: The sizes of the model's vectorised plates in a call as given, by name.
        self.batch_sizes = {
            frame.name: frame.size
            for site in sample_sites(self.trace)
            for frame in site["cond_indep_stack"]
            if frame.vectorized
        }
        self.subsampled = call.subsampled
        self._expand(
            frozenset(n for n, (_, own) in call.subsampled.items() if own is None or not honour)
        )
        self.enumerated: list[str] = []
        self.held: dict[str, torch.Tensor] = {}
        self.latents: list[dict[str, Any]] = []
        for site in sample_sites(self.trace):
            checks.check_devices(f"Site {site['name']!r}", tensors_in((site["fn"], site["value"])))
            if site["is_observed"]:
                continue
            marked = site["infer"].get("enumerate") == "parallel"
            if marked and getattr(site["fn"], "has_enumerate_support", False):
                self.enumerated.append(site["name"])
            elif keep is not None and site["name"] not in keep:
                self.held[site["name"]] = site["value"].detach()
            else:
                self.latents.append(site)
        self.layout, self.start = self._lay_out()

    @property
    def unexpanded(self) -> set[str]:
        """The plates of which the model is run on only a subsample."""
        return set(self.subsampled) - self.call.expanded

    def drop_data(self) -> None:
        """Free what the trace holds for each row of data. Its names and latent sites remain."""
        for node in self.trace.nodes.values():
            if node["type"] == "sample" and node["is_observed"]:
                node["fn"] = node["value"] = None
            elif site_is_subsample(node):
                node["value"] = None

    def _run(self, call: Call) -> Any:
        try:
            with torch.no_grad():
                return call.run(InitMessenger(self._initialise), self.parameters, LoopLimit())
        except torch.linalg.LinAlgError:
            self._spread += 2 / _FIRST_RUNS
            if self._spread > 2:
                raise
            return self._run(call)
        except RuntimeError as error:
            if "dtype" in str(error) or "scalar type" in str(error):
                raise ValueError(f"The model mixes dtypes ({error}). {checks.ONE_DTYPE}") from error
            raise

    def _initialise(self, msg: dict[str, Any]) -> torch.Tensor:
        fn = msg["fn"]
        checks.check_devices(f"Site {msg['name']!r}", tensors_in(fn))
        if _is_discrete(fn):
            return checks.draw(msg["name"], fn)
        try:
            given = self._init_loc_fn(msg)
        except NotImplementedError:
            if self._keep is None or msg["name"] in self._keep:
                checks.check_mappable(msg["name"], fn)
                raise
            return checks.draw(msg["name"], fn)
        self._last_dtype = dtype_of(fn) or self._last_dtype
        value: Any = torch.as_tensor(given).detach()
        shape = fn.batch_shape + fn.event_shape
        try:
            value = value.to(self._last_dtype).expand(shape)
        except RuntimeError:
            raise ValueError(
                f"Site {msg['name']!r} has shape {tuple(shape)}, but init_loc_fn gave it a "
                f"starting value of shape {tuple(value.shape)}."
            ) from None
        if custom := is_custom_start(given):
            checks.check_start(msg["name"], fn.support.check(value), fn.support)
            self.pinned.add(msg["name"])
        elif self._spread:
            transform = biject_to(support_of(fn))
            free = transform.inv(value)
            value = transform(free + self._spread * torch.randn_like(free))
        mark_custom_start(value, custom)
        return value

    def _expand(self, plates: frozenset[str]) -> None:
        """Move to the full data, unless the model was handed only a batch of them."""
        plates = frozenset(filter(self._picks_by_index, plates))
        if not plates:
            return
        call = self.call.on_full_data(plates)
        try:
            trace = self._run(call)
            with validation(False):
                for site in sample_sites(trace):
                    site_log_prob(site)
        except (RuntimeError, ValueError, IndexError):
            return
        self.call, self.trace = call, trace

    def _picks_by_index(self, plate: str) -> bool:
        """False if the plate was given the batch itself, which may also be of integers."""
        size, own = self.subsampled[plate]
        if own is None:
            return True
        observed = (site["value"] for site in sample_sites(self.trace) if site["is_observed"])
        given = as_indices(own, size)
        return given is not None and not any(
            value.shape == given.shape and torch.equal(value, given.to(value)) for value in observed
        )

    def _lay_out(self) -> tuple[Layout, np.ndarray]:
        dtypes = {node["value"].dtype for node in self.latents if dtype_of(node["fn"])}
        if odd := dtypes - {torch.float32, torch.float64}:
            names = (node["name"] for node in self.latents if node["value"].dtype in odd)
            raise ValueError(f"The dtype of {name_sites(names)} is {odd.pop()}. Use float32 or 64.")
        dtype = max(dtypes, key=lambda kind: kind.itemsize, default=self._last_dtype)
        sites, parts, offset = [], [], 0
        for node in self.latents:
            site, free = _lay_out_site(node, offset)
            own = node["value"].dtype
            sites.append(replace(site, dtype=own) if own != dtype and own in dtypes else site)
            parts.append(free.double().numpy().ravel())
            offset += site.size
        if not offset and not self.held:
            fixed = f" Only one value is possible at {name_sites(s.name for s in sites)}."
            raise checks.NoLatentsError(
                "The model has no latent variables that are continuous, so there is nothing to "
                f"fit.{fixed * bool(sites)} Check that a pyro.sample statement without obs= is "
                "reached."
            )
        return Layout(sites, dtype), np.concatenate([[], *parts])


def without_blocks(model: Callable) -> Callable:
    """The model inside any ``poutine.block``: hidden sites still shape the others' pattern."""
    if not isinstance(model, partial):
        return model
    inner, args = without_blocks(model.func), model.args
    if len(args) > 1 and isinstance(args[0], BlockMessenger):
        inner, args = without_blocks(args[1]), args[2:]
    elif inner is model.func:
        return model
    return partial(inner, *args, **model.keywords) if args or model.keywords else inner


def _lay_out_site(node: dict[str, Any], offset: int) -> tuple[Site, torch.Tensor]:
    name, fn, value = node["name"], node["fn"], node["value"]
    if _is_discrete(fn):
        raise ValueError(checks.describe_discrete(name, fn))
    checks.check_mappable(name, fn)
    free = biject_to(support_of(fn)).inv(value)
    if free.numel() == 0 and value.numel() == 0:
        raise ValueError(f"Site {name!r} is empty, with shape {tuple(value.shape)}. Skip it.")
    checks.check_start(name, free.isfinite(), fn.support)
    shape, plates = list(value.shape), []
    for frame in node["cond_indep_stack"]:
        if frame.vectorized and frame.size > 0:
            plate = Plate(frame.name, frame.dim, int(frame.full_size or frame.size))
            plates.append(plate)
            axis = len(shape) - fn.event_dim + frame.dim
            if shape[axis] != plate.size:  # only a batch of the plate could be run
                shape[axis] = plate.size
                free = free.index_select(axis, torch.zeros(plate.size, dtype=torch.long))
    return Site(name, tuple(shape), fn.event_dim, support_of(fn), tuple(plates), offset), free


def _is_discrete(fn: Any) -> bool:
    return getattr(fn, "has_enumerate_support", False) or fn.support.is_discrete
