"""Match a guide to a model: choose its structure, and notice when a later call does not fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..errors import name_sites
from ..model.checks.at_trace.dense_blocks import explain_block
from ..model.density.log_joint import LogJoint
from ..model.density.tracing import TracedModel, plate_interactions
from ..model.layout import Layout
from ..model.prototype import Prototype, init_to_centre, init_where_fitting, without_blocks
from ..model.running import Call, sample_sites, store_restored_on_error
from ..model.state.checkpoints import buffers_kept
from ..seeds import seeded
from ..structure.factor import Structure, read_structure, sparsity_of
from ..structure.interactions import Interactions
from ..structure.sparsity import DEFAULT_MAX_NNZ, Sparsity, build_sparsity
from .minibatch import check_separable, created_plates, elimination_stages, is_subsampled

_MOST_SIGNATURES = 10_000  # that are remembered, or ever new shapes would fill the memory
_MOST_ITEMS = 20  # of a list, that are looked into at every call


class Options(NamedTuple):
    """The arguments of ``AutoSparseGaussian``."""

    init_loc_fn: Callable = init_to_centre
    init_scale: float = 0.1
    structure: Any = None
    max_nnz: int = DEFAULT_MAX_NNZ

    @property
    def may_change(self) -> bool:
        """Whether other coordinates may be used. Another guide's structure brings its own."""
        given = self.structure
        return given is None or isinstance(given, Structure) and bool(sparsity_of(given).change)


def set_up(guide: Any, options: Options, args: tuple, kwargs: dict) -> tuple[Prototype, Sparsity]:
    """Run and trace the model for a guide's first call. The guide itself is not changed."""
    prototype = Prototype(Call(guide.model, args, kwargs), options.init_loc_fn)
    with buffers_kept(*prototype.given.parts):  # only the first run counts, as under Pyro's guides
        return prototype, _find_sparsity(guide, options, prototype)


def _find_sparsity(guide: Any, options: Options, prototype: Prototype) -> Sparsity:
    layout, (_, args, kwargs) = prototype.layout, prototype.given.parts
    plates = subsampled_plates(guide, prototype)
    whole = without_blocks(guide.model if guide.master is None else guide.master().model)
    context = prototype
    if whole is not guide.model:
        start = init_where_fitting({node["name"]: node["value"] for node in prototype.latents})
        context = Prototype(Call(whole, args, kwargs), start, keep=layout.sites)
        if context.layout.sizes != layout.sizes:  # the part is not a view of that model
            context = prototype
    if context.unexpanded:
        found = plate_interactions(layout)
        if not plates:
            found |= TracedModel(LogJoint(context)).interactions(options.max_nnz)
        return choose_sparsity(options, layout, lambda: found, plates)
    traced = TracedModel(LogJoint(context), seek=options.may_change and not plates)
    if traced.changed:
        return changed_sparsity(options, layout, traced)
    find = partial(traced.interactions, options.max_nnz)
    return choose_sparsity(options, layout, find, plates, joint=traced.joint)


def changed_sparsity(options: Options, layout: Layout, traced: TracedModel) -> Sparsity:
    """In the sparser coordinates that the trace has."""
    assert traced.changed is not None
    change, _, found = traced.changed
    if (given := options.structure) is not None:
        if not change.is_like(sparsity_of(given).change):
            raise _other_coordinates()
        found = read_structure(given, layout.sizes)
    stages, explain = np.zeros(layout.dim, int), partial(explain_block, traced.joint)
    parts = options.max_nnz, stages, given is not None, explain, None, change
    own = traced.interactions_later(options.max_nnz)
    unchanged = partial(choose_sparsity, options._replace(structure=None), layout, own, set())
    return replace(build_sparsity(found, layout.sizes, *parts), unchanged=unchanged)


def _other_coordinates() -> ValueError:
    return ValueError(
        "structure comes from a guide that works in changed coordinates, which this model does "
        "not have. Leave it out, or pass a matrix for the model's own coordinates."
    )


def choose_sparsity(
    options: Options,
    layout: Layout,
    find: Callable[[], Interactions],
    plates: set[str],
    last: np.ndarray | None = None,
    joint: LogJoint | None = None,
    sampled_work: float | None = None,
) -> Sparsity:
    """
    :param last: coordinates that must end the order, in this order.
    :param joint: the model's density, from which to explain a dense block.
    """
    supplied = options.structure is not None
    if supplied and options.may_change:
        raise _other_coordinates()
    found = read_structure(options.structure, layout.sizes) if supplied else find()
    stages = elimination_stages(layout, plates)
    if last is not None:
        stages[last] = np.arange(1, len(last) + 1)
    explain = partial(explain_block, joint)
    sparsity = build_sparsity(
        found, layout.sizes, options.max_nnz, stages, supplied, explain, sampled_work
    )
    check_separable(layout, sparsity.pattern, plates)
    return sparsity


def subsampled_plates(guide: Any, prototype: Prototype) -> set[str]:
    """The plates over latents that the model or ``create_plates`` subsamples."""
    created = created_plates(guide if guide.master is None else guide.master(), prototype.given)
    for node in prototype.latents:
        for frame in node["cond_indep_stack"]:
            if frame.name not in prototype.subsampled:
                continue
            if not frame.vectorized:
                raise ValueError(
                    f"Site {node['name']!r} is in the subsampled sequential plate {frame.name!r}. "
                    "Write it as a vectorised plate (with pyro.plate), or do not subsample it."
                )
            own = prototype.subsampled[frame.name][1] is not None
            if own and frame.name not in [plate.name for plate in created]:
                raise ValueError(
                    f"The model picks its own subsample of plate {frame.name!r}, which holds "
                    f"{name_sites([node['name']])}. Pass create_plates to AutoSparseGaussian, "
                    "returning that plate with the same indices, and train it with SVI."
                )
    names = {plate.name for plate in created if is_subsampled(plate)} | set(prototype.subsampled)
    return names & {plate.name for site in prototype.layout for plate in site.plates}


class CallChecker:
    """Runs the model again, to compare its sites, whenever the arguments look different."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._seen = layout, set[Any]()
        self._by_value, self._observed = True, set[str]()

    def accept(self, call: Call, prototype: Prototype) -> None:
        self._by_value = not prototype.subsampled  # minibatches of indices differ every time
        self._observed = {s["name"] for s in sample_sites(prototype.trace) if s["is_observed"]}
        self._seen.add((self._signature((call.args, call.kwargs)), False))

    def check(self, call: Call, predicting: bool) -> None:
        """When ``predicting``, sites that the guide lacks are fine: the model draws them."""
        signature = self._signature((call.args, call.kwargs))
        if (
            not (call.args or call.kwargs)
            or {(signature, predicting), (signature, False)} & self._seen
        ):
            return
        with store_restored_on_error(), seeded(0), buffers_kept(*call.parts):
            try:
                prototype = Prototype(call, init_to_centre, keep=self._layout.sites)
            except Exception:
                # It needs its caller's handlers, as when forecasting, and they match the shapes.
                # Any other fault comes up again when the caller runs the model.
                return
            shapes = {site.name: site.shape for site in prototype.layout}
            shapes |= {
                n: tuple(v.shape) for n, v in prototype.held.items() if n not in self._observed
            }
            self._layout.check_shapes(shapes, extra_allowed=predicting)
        self._by_value &= not prototype.subsampled
        if len(self._seen) < _MOST_SIGNATURES:
            self._seen.add((signature, predicting))

    def _signature(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            sizing = self._by_value and value.dtype == torch.int64 and value.numel()
            dense = value.layout is torch.strided
            return tuple(value.shape), int(value.max()) if sizing and dense else None
        if isinstance(value, dict):
            return tuple((str(key), self._signature(item)) for key, item in value.items())
        if isinstance(value, list | tuple):
            return len(value), tuple(map(self._signature, value[:_MOST_ITEMS]))
        if isinstance(value, int | str | None):
            return value
        return type(value).__name__, str(getattr(value, "shape", ""))
