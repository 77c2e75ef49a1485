"""What one call of ``step`` shows the model: its data, its subsamples and its parameters."""

import math
import zlib
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from pyro import poutine

from ...errors import name_sites
from ...graph.coordinates.change import to_model
from ...guide.minibatch import created_plates
from ...guide.sparse_gaussian import core_of
from ...model.checks.at_answer.validity import explain_refusal
from ...model.checks.at_start.shapes import check_shape
from ...model.checks.at_start.values import score_start
from ...model.density.enumeration import marginal_terms
from ...model.density.gradients import differentiate
from ...model.density.log_joint import FAILURES
from ...model.density.terms import site_log_prob, unwrap
from ...model.density.unused import constrain_site, masked_latents
from ...model.layout import Site
from ...model.running import Call, Substitute, plate_nesting, sample_sites, tensors_in
from ...model.state.checkpoints import MutableState
from ...model.state.parameters import ReadParameters
from ...seeds import seeded
from ...upstream.of_pyro import plate_frames, subsamples_chosen_by, validates_by_default, validation
from .subsamples import Subsamples

_RTOL, _ATOL = 1e-5, 1e-6  # what another order of arithmetic may change in a float32 term

Terms = list[tuple[str, torch.Tensor]]


class Batch:
    """The log density of the latents that this step sees, as Pyro computes it.

    :param seed: every run draws the model's own random numbers, such as dropout's, from it.
    :param state: what every run but the first finds wound back, as the first found it.
    """

    def __init__(
        self, call: Call, guide: Any, subsamples: Subsamples, seed: int, state: MutableState
    ) -> None:
        self.call, self.subsamples, self._seed = call, subsamples, seed
        shape = core_of(guide).shape
        self.layout, self.pattern = shape.layout, shape.sparsity.pattern
        self._change, plates = shape.sparsity.change, _latent_plates(guide, call, subsamples)
        #: Which of the guide's coordinates and entries the step sees, and what each counts for.
        self.coordinates: np.ndarray | slice = slice(None)
        self.entries: np.ndarray | slice = slice(None)
        self._minibatch = None
        if plates:
            self._minibatch = part = shape.minibatch(plates)
            self.coordinates, self.entries = part.coordinates, part.entries
            self.pattern = part.pattern
        self.weights = self._minibatch.weights if self._minibatch else np.ones(self.pattern.dim)
        self.nesting: int | None = None  # of the plates, if some site is enumerated
        self.checkpoint, self._has_run = state.checkpoint(), False
        self._idle: dict[Site, torch.Tensor] = {}

    def trace(
        self, point: np.ndarray, replace: bool = True, check: bool = False, afresh: bool = False
    ) -> "BatchTrace":
        """A run that notes the model's parameters and terms.

        :param replace: whether a module's own weights replace another module's in the store.
        :param check: whether to refuse wrong sites and shapes, and to run Pyro's validation.
        :param afresh: whether to run the model as the next step would, with other random numbers.
        """
        reader, validate = ReadParameters(replace, load=True), check and validates_by_default()
        try:
            trace, terms = self._trace(point, reader, check, validate, afresh)
        except ValueError:
            if not validate:
                raise
            trace, terms = self._trace(point, reader, True, False, afresh)
            refused = BatchTrace(self, trace, terms, reader, True)
            refused.is_refused = True
            return refused
        return BatchTrace(self, trace, terms, reader, check)

    def relies_on_validation(self, point: np.ndarray) -> bool:
        """Whether the model catches an error of Pyro's validation here, and goes on."""
        try:
            with_it, without = (self.run(point, validate=on) for on in (True, False))
            return bool(_differences(self._terms(with_it), self._terms(without)))
        except FAILURES:
            return False

    def check_valid(self, point: np.ndarray) -> None:
        """Raise if Pyro's validation refuses the model here, for anything but masked rows."""

        def scored(validate: bool, *handlers: Any) -> Any:
            trace = self.run(point, *handlers, validate=validate)
            self._terms(trace, validate)
            return trace

        if fault := explain_refusal(scored):
            raise ValueError(f"The model is invalid in this step, which changed nothing. {fault}")

    def run(self, point: np.ndarray, *handlers: Any, validate: bool = False) -> Any:
        with torch.no_grad():
            values = self._constrain(torch.from_numpy(point), False)[0]
            return self._run(values, handlers, validate)

    def find_idle(self, point: np.ndarray, masked: dict[Site, torch.Tensor]) -> None:
        """From now on, pin down those of these elements that nothing reads."""
        flat = torch.tensor(to_model(self._change, point), requires_grad=True)
        try:
            terms = self._terms(self._run(self._constrain_own(flat, False)[0]))
        except FAILURES:
            return
        total = torch.stack([term.sum(dtype=torch.float64) for _, term in terms]).sum()
        pull = self._split(differentiate(total + 0 * flat.sum(), [flat])[0])
        self._idle = {site: mask & (pull[site] == 0) for site, mask in masked.items()}

    def log_density(
        self, point: torch.Tensor, validate: bool = False, around: tuple = ()
    ) -> torch.Tensor:
        """:param around: contexts for the model's own code, and not for the scoring."""
        values, volumes = self._constrain(point, True)
        terms = self._terms(self._run(values, around, validate), validate)
        parts = volumes + [term for _, term in terms]
        return torch.stack([term.sum(dtype=torch.float64) for term in parts]).sum()

    def named_terms(self, point: torch.Tensor) -> Terms:
        return self._terms(self._run(self._constrain(point, False)[0]))

    def _trace(
        self, point: np.ndarray, reader: ReadParameters, check: bool, validate: bool, afresh: bool
    ) -> tuple[Any, Terms]:
        with torch.no_grad():
            values = self._constrain(torch.from_numpy(point), False)[0]
            trace = self._run(values, (reader,), validate, afresh)
            sites = list(sample_sites(trace))
            free = [s for s in sites if not s["is_observed"] and s["name"] not in self.layout.sites]
            if strays := [s["name"] for s in free if s["infer"].get("enumerate") != "parallel"]:
                raise ValueError(
                    f"The guide does not cover latent {name_sites(strays)}. NaturalSVI needs one "
                    "AutoSparseGaussian for the whole model; train other guides with SVI."
                )
            if check or not self.layout.sites.keys() <= trace.nodes.keys():
                self._check_sites(sites)
            if free and self.nesting is None:
                self.nesting = plate_nesting(trace)
                trace = self._run(values, (), validate, afresh)
            try:
                return trace, self._terms(trace, validate)
            except (RuntimeError, IndexError):
                with validation(False):
                    for site in sites:
                        score_start(site)  # names the site
                raise

    def _check_sites(self, sites: list[dict[str, Any]]) -> None:
        if self.nesting is not None:
            return  # the shapes now hold the enumerated dimensions
        shapes = {}
        for site in sites:
            if not site["is_observed"] and (own := self.layout.sites.get(site["name"])):
                shape = tuple(site["fn"].batch_shape + site["fn"].event_shape)
                shapes[own.name] = own.shape if shape == site["value"].shape else shape
        self.layout.check_shapes(shapes)
        for site in sites:
            check_shape(site)

    def _split(self, point: torch.Tensor) -> dict[Site, torch.Tensor]:
        if self._minibatch is None:
            return {site: part.reshape(site.free_shape) for site, part in self.layout.split(point)}
        return {
            site: torch.reshape(*self._minibatch.take(site.name, point)) for site in self.layout
        }

    def _constrain(self, point: torch.Tensor, scored: bool) -> tuple[dict, list[torch.Tensor]]:
        """:param scored: whether the terms that the coordinates add are wanted."""
        if self._change is None:
            return self._constrain_own(point, scored)
        point, volume = self._change.push(point)
        values, volumes = self._constrain_own(point, scored)
        return values, volumes + [volume] * scored

    def _constrain_own(self, point: torch.Tensor, scored: bool) -> tuple[dict, list[torch.Tensor]]:
        """The same, from the model's own coordinates."""
        values, volumes = {}, []
        for site, free in self._split(point).items():
            if scored:
                value, terms = constrain_site(site, free, self._idle.get(site))
                weight = site.size / max(free.numel(), 1)
                volumes += terms if weight == 1 else [weight * term for term in terms]
            else:
                value = free if site.is_real else site.transform(free)
            dtype = site.dtype or self.layout.dtype
            values[site.name] = value if value.dtype == dtype else value.to(dtype)
        return values, volumes

    def _run(
        self, values: dict, handlers: tuple = (), validate: bool = False, afresh: bool = False
    ) -> Any:
        if self.nesting is not None:
            handlers = (*handlers, poutine.enum(first_available_dim=-1 - self.nesting))
        if self._has_run and not afresh:
            self.checkpoint.rewind()
        self._has_run = True
        with seeded(self._seed + afresh), subsamples_chosen_by(self.subsamples.choose):
            return self.call.run(Substitute(values), *handlers, validate=validate)

    def _terms(self, trace: Any, validate: bool = False) -> Terms:
        with validation(validate):
            if self.nesting is not None:
                return marginal_terms(trace)
            return [(site["name"], site_log_prob(site)) for site in sample_sites(trace)]


class BatchTrace:
    """What one run showed."""

    def __init__(
        self, batch: Batch, trace: Any, terms: Terms, reader: ReadParameters, is_checked: bool
    ) -> None:
        self._terms, self._call, self._trace, self._layout = terms, batch.call, trace, batch.layout
        self.params = list({id(leaf): leaf for leaf in reader.learned.values()}.values())
        self.weights = {n: leaf for n, leaf in reader.weights.items() if leaf.requires_grad}
        self.is_checked = is_checked
        #: Whether Pyro's validation was run, and objected.
        self.is_refused = False
        self.elements = sum(term.numel() for _, term in terms)

    @cached_property
    def scale(self) -> float:
        """The most that any term is scaled up by."""
        return max(float(torch.as_tensor(s["scale"]).max()) for s in sample_sites(self._trace))

    @cached_property
    def masked(self) -> dict[Site, torch.Tensor]:
        found = masked_latents(self._layout, self._trace)
        return {site: mask for site, mask in found.items() if mask.any()}

    @cached_property
    def broken(self) -> list[str]:
        suspects = ((name, term) for name, term in self._terms if not math.isfinite(term.sum()))
        return [name for name, term in suspects if not term.isfinite().all()]

    @property
    def is_invalid(self) -> bool:
        """Whether Pyro objects to more than ``nan`` or infinite data, which only skip a step."""
        if not self.is_refused:
            return False
        sites = [site for site in sample_sites(self._trace) if site["name"] in self.broken]
        held = tensors_in([(unwrap(site["fn"])[0], site["value"]) for site in sites])
        return len(sites) == len(self.broken) and all(part.isfinite().all() for part in held)

    def differences(self, other: "BatchTrace") -> list[str]:
        return _differences(self._terms, other._terms)  # noqa: SLF001

    def fingerprint(self) -> tuple:
        """Equal for two runs at one generic point only if the model saw the same data there.

        The terms show a change however it got in: in place, or through a closure or a global.
        """
        given = tensors_in((self._call.args, self._call.kwargs))
        tensors = [term for _, term in self._terms]
        tensors += [tensor for tensor in given if tensor.layout is torch.strided]
        return *map(_checksum, tensors), *map(id, self.params), validates_by_default()


def _differences(first: Terms, second: Terms) -> list[str]:
    """The sites whose terms differ by more than the order of their arithmetic explains."""
    return [
        name
        for (name, a), (_, b) in zip(first, second)
        if a.shape != b.shape or not torch.allclose(a, b.to(a), _RTOL, _ATOL, equal_nan=True)
    ]


def _checksum(tensor: torch.Tensor) -> int:
    try:
        return zlib.crc32(np.ascontiguousarray(tensor.numpy(force=True)).data)
    except TypeError:  # NumPy lacks its dtype
        return _checksum(tensor.float())


def _latent_plates(guide: Any, call: Call, subsamples: Subsamples) -> dict[str, Any]:
    """The subsampled plates that hold latents, chosen as the guide itself would choose them."""
    with subsamples_chosen_by(subsamples.choose):
        names = {plate.name for plate in created_plates(guide, call)}
    frames = plate_frames(guide)
    for name in sorted(frames.keys() - names):
        subsamples.draw(name, frames[name].full_size, frames[name].size)
    return {n: SimpleNamespace(indices=i) for n, i in subsamples.indices.items() if n in frames}
