"""What a sparse guide knows beside its two parameters, and how those stand for a Gaussian."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.indep_messenger import CondIndepStackFrame

from ..graph.coordinates.change import CoordinateChange, to_model
from ..linalg.autograd import as_array
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..model.layout import Layout
from ..model.state.store import claim, is_loaded, is_users
from ..progress import on_interrupt
from ..structure.sparsity import Sparsity
from ..upstream.of_pyro import plate_frames, store_prefix, stored_leaves
from ..upstream.of_torch import own_parameters
from .minibatch import Minibatch, check_separable
from .setup import CallChecker, Options


@dataclass
class Shape:
    """What a guide learns of the model at its first call."""

    layout: Layout
    sparsity: Sparsity
    checker: CallChecker
    #: The sets of plates that are known to be fit for subsampling.
    separable: set[frozenset] = field(default_factory=set)

    def minibatch(self, plates: Mapping[str, Any]) -> Minibatch:
        """The part of the guide that these subsampled plates choose, if it can stand alone."""
        if self.sparsity.change:
            raise ValueError(
                f"Plate {next(iter(plates))!r} cannot be subsampled, because it was not when the "
                "guide was built. Use the whole plate, or build a new guide."
            )
        if frozenset(plates) not in self.separable:
            check_separable(self.layout, self.sparsity.pattern, plates)
            self.separable.add(frozenset(plates))
        return Minibatch(self.layout, self.sparsity.pattern, plates)


@dataclass
class GuideCore:
    """The inside of an ``AutoSparseGaussian``. The parameters stay with that module."""

    options: Options
    found: Shape | None = None
    #: A checksum of the parameters as they were installed; zero once trained outside ``fit``.
    installed: int | None = None

    @property
    def shape(self) -> Shape:
        if self.found is None:
            raise RuntimeError(
                "The guide has not seen the model's data yet. First call it with the model's "
                "arguments, take an SVI step, or pass it to fit."
            )
        return self.found

    def install(
        self,
        guide: Any,
        layout: Layout,
        sparsity: Sparsity,
        gaussian: Gaussian,
        batch_sizes: dict[str, int],
        adopt: bool = False,
    ) -> None:
        """Make the guide the given Gaussian. Nothing changes unless everything succeeds."""
        if adopt and (saved := _as_stored(guide, sparsity)):
            loc = to_model(sparsity.change, gaussian.loc)
            sparsity, gaussian = saved, Gaussian.diagonal(loc, saved.pattern, 1.0)
        params, own = _parameters(gaussian, layout, sparsity), own_parameters(guide)
        before = self.found, self.installed, {n: p.detach().clone() for n, p in own.items()}
        on_interrupt(partial(self._put_back, guide, *before))
        self.installed = _checksum(params)
        if self.found is not None:  # optimisers hold the tensors, so keep them
            for name, param in params.items():
                own[name].data.copy_(param.data)
            claim_names(guide, own, False)
            self.found = replace(self.found, sparsity=sparsity)
            return
        claim_names(guide, params, adopt)
        own.update(params)
        self.found, guide.latent_dim = Shape(layout, sparsity, CallChecker(layout)), layout.dim
        frames = {
            p.name: CondIndepStackFrame(p.name, p.dim, batch_sizes.get(p.name, p.size), 0, p.size)
            for site in layout
            for p in site.plates
        }
        plate_frames(guide).update(frames)
        guide.prototype_trace = _outline(layout, to_model(sparsity.change, gaussian.loc), frames)
        guide.plates = frames  # NeuTraReparam reads their dims

    @property
    def change(self) -> CoordinateChange | None:
        """The coordinates of the Gaussian, if not the model's own."""
        return self.shape.sparsity.change

    def follow_store(self, guide: Any) -> None:
        """Take over the values that the user has loaded into the parameter store."""
        if saved := _as_stored(guide, self.shape.sparsity):
            self.change_back(guide, saved)
        claim_names(guide, own_parameters(guide), True)

    def change_back(self, guide: Any, sparsity: Sparsity) -> None:
        """Make room for parameters that were saved in the model's own coordinates."""
        shape, own = self.shape, own_parameters(guide)
        start = Gaussian.diagonal(np.zeros(shape.layout.dim), sparsity.pattern, 1.0)
        own.update(_parameters(start, shape.layout, sparsity))
        self.found = replace(shape, sparsity=sparsity)

    def was_trained_outside(self, guide: Any) -> bool:
        """Whether the user's own loop has trained the guide, and so the model's parameters."""
        if self.found is None:
            stored = stored_leaves().get(store_prefix(guide) + "factor")
            return stored is not None and is_loaded(stored)
        if self.installed is None:
            return False
        self.follow_store(guide)
        return self.installed != _checksum(own_parameters(guide))

    def _put_back(self, guide: Any, found: Any, installed: Any, values: dict[str, Any]) -> None:
        self.found, self.installed = found, installed
        for name, value in values.items():
            own_parameters(guide)[name].data.copy_(value)
        if found is None:
            own_parameters(guide).clear()
            plate_frames(guide).clear()
            guide.prototype_trace = None

    def factors(self, guide: Any) -> tuple[torch.Tensor, Pattern, torch.Tensor]:
        """The mean, and ``T`` with its diagonal taken out of the logarithm."""
        self.follow_store(guide)
        pattern = self.shape.sparsity.pattern
        factor, diagonal = guide.factor, torch.from_numpy(pattern.diagonal)
        values = factor.index_copy(0, diagonal, factor.index_select(0, diagonal).exp())
        return self.change.from_parameter(guide.loc) if self.change else guide.loc, pattern, values

    @torch.no_grad()
    def gaussian(self, guide: Any) -> Gaussian:
        loc, pattern, values = self.factors(guide)
        return Gaussian(as_array(loc).copy(), pattern, as_array(values))


def claim_names(guide: Any, params: dict[str, Any], adopt: bool) -> None:
    if not pyro.settings.get("module_local_params"):
        claim({store_prefix(guide) + name: param for name, param in params.items()}, adopt)


def _parameters(gaussian: Gaussian, layout: Layout, sparsity: Sparsity) -> dict[str, Any]:
    """Sums are held in float64, or their differences would have no digits left."""
    factor, dtype = gaussian.values.copy(), torch.float64 if sparsity.change else layout.dtype
    factor[gaussian.pattern.diagonal] = np.log(factor[gaussian.pattern.diagonal])
    loc = sparsity.change.as_parameter(gaussian.loc) if sparsity.change else gaussian.loc
    return {
        name: torch.nn.Parameter(torch.tensor(array, dtype=dtype))
        for name, array in (("loc", loc), ("factor", factor))
    }


def _as_stored(guide: Any, sparsity: Sparsity) -> Sparsity | None:
    """The sparsity without its change, if the user has loaded parameters that fit only that."""
    if sparsity.unchanged is None or pyro.settings.get("module_local_params"):
        return None
    stored = stored_leaves().get(store_prefix(guide) + "factor")
    if stored is None or stored.numel() == sparsity.pattern.nnz or not is_users(stored):
        return None
    other = sparsity.unchanged()
    return other if other.pattern.nnz == stored.numel() else None


def _checksum(params: dict[str, Any]) -> int:
    return 1 + sum(zlib.crc32(param.detach().numpy().data) for param in params.values())


def _outline(layout: Layout, loc: np.ndarray, frames: dict[str, Any]) -> Any:
    """The ``prototype_trace`` that Pyro's tools expect, holding no data of the model's."""
    trace, values = poutine.Trace(), layout.constrain(loc)
    for site in layout:
        batch, event = site.shape[: site.batch_rank], site.shape[site.batch_rank :]
        trace.add_node(
            site.name,
            name=site.name,
            type="sample",
            fn=dist.ImproperUniform(site.support, batch, event),
            value=values[site.name],
            is_observed=False,
            infer={},
            cond_indep_stack=tuple(frames[plate.name] for plate in site.plates),
        )
    return trace
