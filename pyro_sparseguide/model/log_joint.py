"""The log density of a model's unconstrained latents, as Pyro computes it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.infer.mcmc.util import TraceEinsumEvaluator

from ..graph.record import Recording, record
from ..seeds import seeded
from ..upstream.of_pyro import unvalidated
from . import checks
from .layout import Layout
from .prototype import Prototype
from .running import Substitute, sample_sites, site_log_prob


class LogJoint:
    """A point is the latents followed by the model's own parameters, all unconstrained.

    :param weights: factors on the log densities of some sites.
    """

    def __init__(self, prototype: Prototype, weights: Mapping[str, float] | None = None) -> None:
        self.call, self.layout = prototype.call, prototype.layout
        self.params, self._weights = prototype.params, weights or {}
        self._leaves = list({id(leaf): leaf for leaf in self.params.values()}.values())
        self.held = {name: value.clone() for name, value in prototype.held.items()}
        self._enumerated = bool(prototype.enumerated)
        frames = [f for site in sample_sites(prototype.trace) for f in site["cond_indep_stack"]]
        self._nesting = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        self._idle: dict[str, torch.Tensor] = {}
        self.start = np.concatenate([prototype.start, *map(_flat, self._leaves)])
        for site in sample_sites(prototype.trace):
            checks.check_data(site)
        for site in () if self._enumerated else sample_sites(prototype.trace):
            checks.check_finite(site)
        self._rng = np.random.default_rng(0)
        self._inspect(prototype)

    def set_params(self, point: np.ndarray) -> None:
        """Write the end of a point into the model's parameters."""
        offset = self.layout.dim
        for leaf in self._leaves:
            part = torch.from_numpy(point[offset : offset + leaf.numel()])
            leaf.data.copy_(part.view(leaf.shape))
            offset += leaf.numel()

    def names(self) -> list[tuple[str, int]]:
        """The owner of each run of coordinates in a point."""
        owners = {id(leaf): name for name, leaf in self.params.items()}
        return self.layout.sizes + [(owners[id(leaf)], leaf.numel()) for leaf in self._leaves]

    def _run(self, flat: torch.Tensor) -> tuple[torch.Tensor, Any]:
        """The log density and the trace."""
        values, terms = dict(self.held), []
        for site, piece in self.layout.split(flat):
            free, transform = piece.reshape(site.free_shape), site.transform
            values[site.name] = value = transform(free)
            if site.name in self._idle:  # nothing pins these down, so they get a standard normal
                idle = self._idle[site.name]
                terms.append(torch.where(idle, -(free**2 + math.log(2 * math.pi)) / 2, 0).sum())
                free = torch.where(idle, 0, free)
                volume = transform.log_abs_det_jacobian(free, transform(free))
                volume = volume * ~idle.reshape(*volume.shape, -1).all(-1)
            else:
                volume = transform.log_abs_det_jacobian(free, value)
            terms.append(volume.sum() * self._weights.get(site.name, 1.0))
        if self._enumerated:
            enumerate_ = poutine.enum(first_available_dim=-1 - self._nesting)
            trace = self.call.run(Substitute(values), enumerate_)
            with unvalidated():
                terms.append(TraceEinsumEvaluator(trace, True, self._nesting).log_prob(trace))
        else:
            trace = self.call.run(Substitute(values))
            for node in sample_sites(trace):
                terms.append(site_log_prob(node).sum() * self._weights.get(node["name"], 1.0))
        return sum((term.double() for term in terms[1:]), terms[0].double()), trace

    @contextmanager
    def _at(self, point: np.ndarray, gradient: bool = True) -> Iterator[torch.Tensor]:
        """The latents as a tensor, with the parameters moved to the point for the while."""
        before = np.concatenate([point[: self.layout.dim], *map(_flat, self._leaves)])
        self.set_params(point)
        try:
            with torch.set_grad_enabled(gradient):
                latents = point[: self.layout.dim]
                yield torch.tensor(latents, dtype=self.layout.dtype, requires_grad=gradient)
        finally:
            self.set_params(before)

    def _gradient(self, value: torch.Tensor, flat: torch.Tensor) -> np.ndarray:
        inputs = [flat, *self._leaves]
        if not value.requires_grad:
            return np.zeros(len(self.start))
        parts = torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True)
        return np.concatenate([_flat(part) for part in parts])

    def evaluate(self, point: np.ndarray, gradient: bool) -> tuple[float, np.ndarray | None]:
        with self._at(point, gradient) as flat:
            try:
                value, trace = self._run(flat)
            except (ValueError, OverflowError, torch.linalg.LinAlgError):
                return math.nan, np.full(len(point), math.nan)
            self._check_sites(trace)
            return value.item(), self._gradient(value, flat) if gradient else None

    def repeatable(self, point: np.ndarray, gradient: bool) -> tuple[float, Any]:
        with seeded(0):
            return self.evaluate(point, gradient)

    def _check_sites(self, trace: Any) -> None:
        self.layout.check_shapes(
            {
                site["name"]: tuple(site["fn"].batch_shape + site["fn"].event_shape)
                for site in sample_sites(trace)
                if not (site["is_observed"] or site["name"] in self.held)
                and "_enumerate_dim" not in site["infer"]
            }
        )

    def record(self, point: np.ndarray) -> Recording:
        with self._at(point) as flat:
            inputs = [flat, *self._leaves, *self.held.values()]
            return record(lambda *_: [self._run(flat)[0]], inputs)

    def jitter(self, scale: float) -> np.ndarray:
        return self.start + scale * self._rng.standard_normal(len(self.start))

    def _inspect(self, prototype: Prototype) -> None:
        """Look the model over at a generic point near the start, which later checks reuse."""
        for scale in (1e-1, 1e-3, 1e-6, 0.0):
            self.probe = self.jitter(scale)
            with self._at(self.probe) as flat:
                for value in self.held.values():
                    value.requires_grad_(value.is_floating_point())
                try:
                    value, trace = self._run(flat)
                except (ValueError, torch.linalg.LinAlgError):
                    if scale:
                        continue
                    raise
                self._check_sites(trace)
                for site in self.layout:
                    checks.check_fixed_support(trace.nodes[site.name], site.support)
                if not value.abs() < 1e12 and scale:
                    continue
                for node in () if value.isfinite() else sample_sites(trace):
                    checks.check_finite(node)
                gradient = self._gradient(value, flat)
                for node in () if np.isfinite(gradient).all() else sample_sites(trace):
                    checks.check_gradient(node, [flat, *self._leaves])
                self._idle = _idle_coordinates(self.layout, trace, flat)
            self.expected: tuple[Any, Any] = (
                self.evaluate(self.probe, True) if self._idle else (value.item(), gradient)
            )
            return


def _idle_coordinates(layout: Layout, trace: Any, flat: torch.Tensor) -> dict[str, torch.Tensor]:
    """Masked-out latent elements that nothing reads, such as padding and most of ``obs_mask``."""
    masks = {}
    for site in layout:
        mask = trace.nodes[site.name]["mask"]
        if isinstance(mask, torch.Tensor) and (mask.any() or site.name.endswith("_unobserved")):
            events = (1,) * (len(site.free_shape) - site.batch_rank)
            masks[site] = mask.reshape(mask.shape + events)
    if not masks:
        return {}
    total: Any = sum(site_log_prob(node).sum() for node in sample_sites(trace))
    pull = dict(layout.split(torch.autograd.grad(total, flat)[0]))
    return {s.name: ~mask & (pull[s].view(s.free_shape) == 0) for s, mask in masks.items()}


def _flat(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().double().numpy().ravel()
