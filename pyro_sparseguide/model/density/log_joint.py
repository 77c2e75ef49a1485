"""The log density of a model's unconstrained latents, as Pyro computes it but in float64.

``NaturalSVI`` has a second one, ``Batch``, built from the same pieces. This one serves fixed data:
it is checked and recorded once, and the model's parameters are coordinates of its points. That one
lasts for a single step, so it can repay neither a check nor float64; it may see only a minibatch of
the latents, and leaves the parameters to the user's optimiser.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine

from ...graph.record.recorder import Recording, record
from ...progress import interruptible, on_interrupt
from ...seeds import exclusive, seeded
from ...upstream.of_pyro import validation
from ..checks.at_start.finite import other_start, refuse_start
from ..checks.at_start.latents import check_fixed_support
from ..checks.at_start.shapes import check_enumerable
from ..checks.at_start.values import check_observed, has_moving_support, score_start
from ..long_runs import paused_collection
from ..prototype import Prototype
from ..running import Substitute, plate_nesting, sample_sites
from ..state.parameters import holding
from ..state.snapshot import Snapshot
from .enumeration import marginal_terms
from .float64 import Float64Mode
from .gradients import check_differentiable, differentiate
from .grouping import grouped_log_probs
from .terms import elementwise_log_prob, site_log_prob
from .unused import constrain_site, masked_latents

FAILURES = (ValueError, OverflowError, torch.linalg.LinAlgError)  # of a point, not of the model
_MANY_SITES = 200  # a run of more takes as long as many steps of a fit, so checks make few
_TRIES, _TRIES_IF_LONG = 90, 12  # for a finite start, each a run with its gradient
#: How far the probe is from the start, whose zeros and ties would hide terms and links. The nearer
#: ones serve where the density is not moderate further out.
_JITTERS = (1e-1, 1e-3, 1e-6, 0.0)
_ANSWER_JITTER = 1e-3  # the same at a fit's answer, which may be narrow
_MODERATE = 1e12  # nats; a larger density's rounding would hide a replay's error


class ScoredRun(NamedTuple):
    """One run of the model, and its log density."""

    value: torch.Tensor
    #: Each site's terms, Jacobians included, under its name.
    terms: list[tuple[str, torch.Tensor]]
    trace: Any


class Reference(NamedTuple):
    """What Pyro gave at a point."""

    point: np.ndarray
    value: float
    gradient: np.ndarray | None


class LogJoint:
    """A point is the latents followed by the model's own parameters, all unconstrained.

    :param weights: factors on the log densities of some sites.
    """

    def __init__(self, prototype: Prototype, weights: Mapping[str, float] | None = None) -> None:
        self.call, self.layout = prototype.call, prototype.layout
        self.params, self._weights = prototype.parameters.learned, weights or {}
        #: The tensors behind ``params``, each once though it may have several names.
        self.leaves = list({id(leaf): leaf for leaf in self.params.values()}.values())
        kept = (prototype.parameters.leaves[name] for name in prototype.parameters.kept)
        self._kept = [(leaf, _wide(leaf.detach()).clone()) for leaf in kept]
        #: The parameters that could be learned, but keep their values.
        self.kept = sorted(prototype.parameters.kept)
        self.held = {name: _wide(value).clone() for name, value in prototype.held.items()}
        self._dtypes = {name: value.dtype for name, value in prototype.held.items()}
        self._dtypes |= {site.name: site.dtype or self.layout.dtype for site in self.layout}
        self._enumerated, sites = bool(prototype.enumerated), list(sample_sites(prototype.trace))
        self._nesting = plate_nesting(prototype.trace)
        self.is_long = len(sites) > _MANY_SITES
        #: Whether the model rounds a latent to float32 itself, so that its runs are noisy.
        self.rounded = False
        #: Whether the model relies on validation, by catching its errors.
        self.validated = False
        #: The latent elements that nothing reads, by site.
        self.idle: dict[str, torch.Tensor] = {}
        #: Points beside the start at which the model's branches matter.
        self.visited: list[np.ndarray] = []
        #: If set, every run sees the data and parameters as they are kept here.
        self.snapshot: Snapshot | None = None
        self._narrow, self._native = True, False
        self._rng = np.random.default_rng(0)
        self.start = np.concatenate([prototype.start, *map(_flat, self.leaves)])
        with exclusive(), paused_collection():
            self._begin(prototype, sites)
        prototype.start = self.start[: self.layout.dim]

    @property
    def probe(self) -> np.ndarray:
        """A generic point near the start."""
        return self.expected.point

    def set_params(self, point: np.ndarray) -> None:
        """Write the end of a point into the model's parameters."""
        for leaf, value in self._split_params(point):
            on_interrupt(partial(leaf.data.copy_, leaf.detach().clone()))
            leaf.data.copy_(value)

    def names(self) -> list[tuple[str, int]]:
        """The owner of each run of coordinates in a point."""
        owners = {id(leaf): name for name, leaf in self.params.items()}
        return self.layout.sizes + [(owners[id(leaf)], leaf.numel()) for leaf in self.leaves]

    @contextmanager
    def at(
        self, point: np.ndarray, gradient: bool = True, native: bool = False
    ) -> Iterator[torch.Tensor]:
        """The latents as a tensor, with the parameters moved to the point for the while.

        :param native: whether the model is given its own dtypes, here and in :meth:`run`.
        """
        pairs = self._split_params(point) + self._kept
        if native or self._native:
            pairs = [(leaf, value.to(leaf.dtype)) for leaf, value in pairs]
        kept = self.snapshot.restored() if self.snapshot else exclusive()
        with kept, paused_collection(), holding(pairs), torch.set_grad_enabled(gradient):
            yield torch.tensor(point[: self.layout.dim], requires_grad=gradient)

    def run(
        self,
        flat: torch.Tensor,
        *handlers: Any,
        validate: bool = False,
        native: bool = False,
        elementwise: bool = False,
        grouped: bool = False,
        score: Callable[[dict[str, Any]], torch.Tensor] = site_log_prob,
    ) -> ScoredRun:
        """
        :param elementwise: whether the terms that ``to_event`` sums are kept apart.
        :param grouped: whether the terms of a loop's like sites may be joined, which is quicker.
        :param score: gives a site's terms, if neither of those is set.
        """
        mode = Float64Mode()
        widened: Any = mode if self._narrow and not native else nullcontext()
        with widened:
            values, terms = self._constrain(flat)
        if native or self._native:
            values = {name: value.to(self._dtypes[name]) for name, value in values.items()}
        if self._enumerated:
            handlers = (*handlers, poutine.enum(first_available_dim=-1 - self._nesting))
        with nullcontext() if self._native else widened:
            trace = self.call.run(Substitute(values), *handlers, validate=validate)
        with widened, mode.everything(), validation(validate):
            if self._enumerated:
                terms += marginal_terms(trace)
            elif grouped and not (self._weights or self._native):
                terms += grouped_log_probs(list(sample_sites(trace)))
            else:
                score = elementwise_log_prob if elementwise else score
                terms += [(site["name"], score(site)) for site in sample_sites(trace)]
        self.rounded |= mode.rounded
        self._narrow = self._narrow and (native or mode.needed)  # else later runs go without it
        if self._weights:
            terms = [(name, term * self._weights.get(name, 1.0)) for name, term in terms]
        totals = [_wide(term).sum() if term.dim() else _wide(term) for _, term in terms]
        return ScoredRun(torch.stack(totals).sum(), terms, trace)

    def run_once(
        self, point: np.ndarray, *handlers: Any, native: bool = False, **options: Any
    ) -> ScoredRun:
        """As :meth:`run`, at a point and without a gradient."""
        with self.at(point, gradient=False, native=native) as flat:
            return self.run(flat, *handlers, native=native, **options)

    def gradient(self, value: torch.Tensor, flat: torch.Tensor) -> np.ndarray:
        inputs = [flat, *self.leaves]
        if not value.requires_grad:
            return np.zeros(len(self.start))
        return np.concatenate([_flat(part) for part in differentiate(value, inputs)])

    def evaluate(self, point: np.ndarray, gradient: bool) -> tuple[float, np.ndarray | None]:
        """A search or a chain may go on after Ctrl-C, so this clears up after itself."""
        return interruptible(partial(self._evaluate, point, gradient))

    def _evaluate(self, point: np.ndarray, gradient: bool) -> tuple[float, np.ndarray | None]:
        with self.at(point, gradient) as flat:
            try:
                value, _, trace = self.run(
                    flat, validate=self.validated, grouped=not self.validated
                )
            except FAILURES:
                return math.nan, np.full(len(point), math.nan)
            self.check_sites(trace)
            return value.item(), self.gradient(value, flat) if gradient else None

    def repeatable(self, point: np.ndarray, gradient: bool) -> tuple[float, Any]:
        with seeded(0):
            return self.evaluate(point, gradient)

    def record(self, point: np.ndarray, tick: Callable[[int], None] | None = None) -> Recording:
        with self.at(point) as flat:
            inputs = [flat, *self.leaves, *self.held.values()]
            return record(lambda *_: [self.run(flat, grouped=True).value], inputs, tick)

    def jitter(self, scale: float) -> np.ndarray:
        return self.start + scale * self._rng.standard_normal(len(self.start))

    def check_sites(self, trace: Any) -> None:
        self.layout.check_shapes(
            {
                site["name"]: tuple(site["fn"].batch_shape + site["fn"].event_shape)
                for site in sample_sites(trace)
                if not (site["is_observed"] or site["name"] in self.held)
                and "_enumerate_dim" not in site["infer"]
            }
        )

    def move_to(self, start: np.ndarray) -> None:
        """Start afresh from where a fit has arrived."""
        self.visited.append(self.probe)
        self.start = start
        self.expect(self.jitter(_ANSWER_JITTER))

    def expect(self, point: np.ndarray) -> None:
        """Note what the model gives now, for later runs to be compared with."""
        self.expected = Reference(point, *self.repeatable(point, True))

    def find_idle(self, run: ScoredRun, flat: torch.Tensor) -> dict[str, torch.Tensor]:
        """Masked-out latent elements that nothing reads."""
        masked = masked_latents(self.layout, run.trace)
        if not masked:
            return {}
        total: Any = sum(term.sum() for _, term in run.terms[self._jacobians :])
        pull = dict(self.layout.split(torch.from_numpy(self.gradient(total, flat)[: len(flat)])))
        return {s.name: mask & (pull[s].view(s.free_shape) == 0) for s, mask in masked.items()}

    def _constrain(self, flat: torch.Tensor) -> tuple[dict, list]:
        values, terms = dict(self.held), []
        for site, piece in self.layout.split(flat):
            free, idle = piece.reshape(site.free_shape), self.idle.get(site.name)
            values[site.name], own = constrain_site(site, free, idle)
            terms += [(site.name, term) for term in own]
        self._jacobians = len(terms)
        return values, terms

    def _split_params(self, point: np.ndarray) -> list[tuple[torch.Tensor, torch.Tensor]]:
        parts = torch.tensor(point[self.layout.dim :]).split([x.numel() for x in self.leaves])
        return [(leaf, part.view(leaf.shape).clone()) for leaf, part in zip(self.leaves, parts)]

    def _begin(self, prototype: Prototype, sites: list[dict[str, Any]]) -> None:
        """Check the data, and settle on a start and a probe at which the density is finite."""
        with validation(False):
            scores = [score_start(site) for site in sites]
        for site, score in zip(sites, scores) if self._enumerated else ():
            check_enumerable(site, score)
        finite = self._enumerated or torch.cat([s.flatten() for s in scores]).isfinite().all()
        run, sound = self._inspect()
        for site in sites:
            moving = has_moving_support(run.trace.nodes.get(site["name"], site), site)
            check_observed(site, not moving)
        if finite and sound:
            return
        free = np.zeros(len(self.start), bool)
        for latent in self.layout:
            free[latent.coordinates] = latent.name not in prototype.pinned
        tries, logarithms = _TRIES_IF_LONG if self.is_long else _TRIES, self.layout.logarithms()
        other = other_start(self.repeatable, self.start, free, logarithms, tries)
        if other is not None:
            self.start = other
            run, sound = self._inspect()
        if not sound:
            with self.at(self.probe) as flat:
                _, terms, trace = self.run(flat)
                sites = [] if self._enumerated else list(sample_sites(trace))
                refuse_start(sites, terms, partial(self.gradient, flat=flat))

    def _inspect(self) -> tuple[ScoredRun, bool]:
        """Look the model over near the start. Says whether it is finite there."""
        for scale in _JITTERS:
            point = self.jitter(scale)
            with self.at(point) as flat:
                for value in self.held.values():
                    value.requires_grad_(value.is_floating_point())
                try:
                    run = self.run(flat, grouped=True)
                except FAILURES:
                    if scale:
                        continue
                    raise
                except (RuntimeError, TypeError, AssertionError):
                    if self._native or not self._narrow:
                        raise
                    break
                self.check_sites(run.trace)
                for site in self.layout:
                    check_fixed_support(run.trace.nodes[site.name], site.support)
                if not run.value.abs() < _MODERATE and scale:
                    continue
                try:
                    gradient = self.gradient(run.value, flat)
                except RuntimeError:
                    check_differentiable(self.run(flat).terms, [flat, *self.leaves])
                    raise
                self.expected = Reference(point, run.value.item(), gradient)
                sound = bool(run.value.isfinite() and np.isfinite(gradient).all())
                self.idle = self.find_idle(run, flat) if sound else {}
            if self.idle:
                self.expected = Reference(point, *self.evaluate(point, True))
            return run, sound
        self._native = self.rounded = True  # compiled or custom code in it insists on float32
        return self._inspect()


def _wide(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor


def _flat(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().double().numpy().ravel()
