"""The two kinds of guide that ``fit`` fills in, each read before a fit and written after it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..distributed import shared_sites
from ..errors import name_sites
from ..graph.coordinates.change import from_model
from ..guide.baselines import (
    BASELINES,
    note_fitted,
    read_baseline,
    was_baseline_trained,
    write_baseline,
)
from ..guide.setup import Options, changed_sparsity, choose_sparsity, subsampled_plates
from ..guide.sparse_gaussian import core_of
from ..linalg.gaussian import Gaussian
from ..linalg.ordering import dense_rows
from ..model.density.tracing import TracedModel
from ..model.prototype import Prototype
from ..structure.interactions import Interactions
from ..structure.sparsity import Sites, Sparsity, sites_of
from .request import Request


class Start(NamedTuple):
    """The guide's pattern, and its Gaussian before the fit."""

    sparsity: Sparsity
    gaussian: Gaussian
    #: The model's interactions, if Hessians can be read from them.
    found: Interactions | None


class SparseAdapter:
    """Reads and writes an ``AutoSparseGaussian``."""

    #: Whether the guide's factor is that of the covariance, not of the precision.
    of_covariance = False

    def __init__(self, request: Request) -> None:
        self.request, self.guide, self.shared = request, request.guide, request.shared
        self.core = core_of(request.guide)
        self.options = self.core.options

    def may_change(self, prototype: Prototype) -> bool:
        """Whether to look for sparser coordinates. A trained guide keeps those that it has."""
        if self.core.found is not None:
            return self.core.change is not None
        alone = not (self.shared or subsampled_plates(self.guide, prototype))
        return alone and self.options.may_change

    def read(self, prototype: Prototype, traced: TracedModel) -> Start:
        """Choose the pattern, or check the one that the guide has. The guide is left unchanged."""
        layout, changed = prototype.layout, traced.changed
        found = changed.found if changed else traced.interactions(self.options.max_nnz)
        if self.core.found is None and changed:
            sparsity = changed_sparsity(self.options, layout, traced)
            loc = from_model(sparsity.change, traced.joint.start[: layout.dim])
            start = Gaussian.diagonal(loc, sparsity.pattern, self.options.init_scale)
        elif self.core.found is None:
            last = shared_sites.shared_coordinates(traced.joint, self.shared)
            found = shared_sites.join_shared(found, last) if self.shared else found
            plates = subsampled_plates(self.guide, prototype)
            rough = self.request.only_starts_chains(learns=len(traced.joint.start) > layout.dim)
            work = traced.density.work if rough and not self.request.guide_given else None
            sparsity = choose_sparsity(
                self.options, layout, lambda: found, plates, last, traced.joint, work
            )
            start = Gaussian.diagonal(
                traced.joint.start[: layout.dim], sparsity.pattern, self.options.init_scale
            )
        else:
            self.core.shape.layout.check_same(layout)
            start, sparsity = self.core.gaussian(self.guide), self.core.shape.sparsity
            if sparsity.change:
                if self.shared or not (changed and changed.change.is_like(sparsity.change)):
                    raise _misfit(layout.sizes, np.flatnonzero(sparsity.change.changed))
                sparsity = replace(sparsity, change=changed.change)  # it may hold other data
        rows, columns = found.graph.nonzero()
        outside = sparsity.pattern.locate(rows, columns) < 0
        if outside.any() and not (sparsity.truncated or sparsity.supplied):
            raise _misfit(layout.sizes, rows[outside])
        usable = found.complete and (sparsity.truncated or not outside.any())
        return Start(sparsity, start, found if usable else None)

    def write(
        self, prototype: Prototype, sparsity: Sparsity, gaussian: Gaussian
    ) -> tuple[Sparsity, Gaussian]:
        self.core.install(self.guide, prototype.layout, sparsity, gaussian, prototype.batch_sizes)
        if self.request.trained:
            self.core.installed = 0
        self.core.shape.checker.accept(prototype.given, prototype)
        return sparsity, gaussian


class BaselineAdapter:
    """Reads and writes Pyro's ``AutoDiagonalNormal`` or ``AutoMultivariateNormal``."""

    of_covariance, options = True, Options()

    def __init__(self, request: Request) -> None:
        self.guide, self.call, self.trained = request.guide, request.call, request.trained

    def may_change(self, prototype: Prototype) -> bool:
        return False

    def read(self, prototype: Prototype, traced: TracedModel) -> Start:
        layout, dense = prototype.layout, dense_rows(traced.interactions().graph)
        start = read_baseline(self.guide, layout, self.call.args, self.call.kwargs)
        return Start(Sparsity(start.pattern, layout.sizes, dense, 0, supplied=True), start, None)

    def write(
        self, prototype: Prototype, sparsity: Sparsity, gaussian: Gaussian
    ) -> tuple[Sparsity, Gaussian]:
        """Returns the same law with a factor of its precision."""
        gaussian = write_baseline(self.guide, gaussian)
        if not self.trained:
            note_fitted(self.guide)
        return replace(sparsity, pattern=gaussian.pattern), gaussian


Adapter = SparseAdapter | BaselineAdapter


def _misfit(sites: Sites, coordinates: np.ndarray) -> ValueError:
    return ValueError(
        "The guide's pattern does not fit these data: elements of "
        f"{name_sites(sites_of(sites, coordinates))} now interact in other ways, "
        "as after a change of grouping or in another branch of the model. Leave out guide=."
    )


def was_trained_outside(guide: Any) -> bool:
    """Whether the user's own loop has trained this guide, or the one whose store was loaded."""
    if isinstance(guide, BASELINES):
        return was_baseline_trained(guide)
    return core_of(guide).was_trained_outside(guide)


def adapt(request: Request) -> Adapter:
    return (BaselineAdapter if isinstance(request.guide, BASELINES) else SparseAdapter)(request)
