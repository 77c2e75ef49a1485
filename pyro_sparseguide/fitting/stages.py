"""The stages of ``fit``. Each takes what the one before it returns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..distributed import shared_sites
from ..graph.coordinates.change import to_model
from ..model.bound import BoundModel
from ..model.density.log_joint import LogJoint
from ..model.density.tracing import TracedModel
from ..model.prototype import Prototype
from ..model.state.buffers import settle_buffers
from ..model.state.checkpoints import Checkpoint, MutableState
from ..model.state.parameters import ReadParameters
from ..progress import undoing
from ..results.record import FitRecord
from ..variational.multistart import Modes
from ..variational.objective import Objective, Outcome
from .adapters import Adapter, Start, adapt
from .request import Request


class Problem(NamedTuple):
    """A traced model, and the Gaussian to start from."""

    request: Request
    adapter: Adapter
    prototype: Prototype
    traced: TracedModel
    start: Start
    #: The model's buffers after its first run, which may have initialised them.
    state: Checkpoint


class Solution(NamedTuple):
    """The best Gaussian found for a problem."""

    problem: Problem
    objective: Objective
    #: Its mean goes on to the model's own parameters.
    outcome: Outcome
    modes: Modes = Modes()
    #: Whether chains may start from it: the model is sound, even if the Gaussian has not settled.
    is_start: bool = False


class Fitted(NamedTuple):
    """A solution that has been written to the guide, and the copy that the result keeps."""

    solution: Solution
    record: FitRecord


def set_up_problem(request: Request) -> Problem:
    """Trace the model and choose the pattern."""
    adapter, shared, ranks = adapt(request), request.shared, request.ranks
    with shared_sites.failing_together(ranks):
        reader = ReadParameters(adopt=True, load=True)
        prototype = Prototype(request.call, adapter.options.init_loc_fn, None, True, reader)
        if request.trained:
            reader.keep_networks()
        state = MutableState(*request.call.parts).checkpoint()
        _refuse_subsampled_latents(prototype)
        joint = LogJoint(prototype, shared_sites.prior_weights(prototype, shared, ranks))
    if shared and (common := shared_sites.common_factors(joint, shared, ranks)):
        joint = LogJoint(prototype, dict.fromkeys([*shared, *common], ranks.share))
    prototype.drop_data()
    return trace_model(request, adapter, prototype, state, joint)


def trace_model(
    request: Request,
    adapter: Adapter,
    prototype: Prototype,
    state: Checkpoint,
    joint: LogJoint,
    obstacle: str = "",
) -> Problem:
    with shared_sites.failing_together(request.ranks):
        traced = TracedModel(joint, obstacle, request.progress_bar, adapter.may_change(prototype))
        traced.density  # noqa: B018 - its errors belong with the other ranks' set-up errors
        start = adapter.read(prototype, traced)
    if request.shared:
        shared_sites.agree(joint, start.sparsity, request.shared, request.ranks)
    return Problem(request, adapter, prototype, traced, start, state)


def write_back(solution: Solution) -> Fitted:
    """Write the answer into the guide and the model's parameters, and keep a copy."""
    (request, adapter, prototype, traced, start, state), objective, outcome, *_ = solution
    joint, call = traced.joint, request.call
    loc, params = np.split(outcome.gaussian.loc, [objective.latents])
    joint.set_params(outcome.gaussian.loc)
    centre = to_model(start.sparsity.change, outcome.gaussian.loc)
    if unsettled := settle_buffers(joint, centre, state):
        outcome = replace(
            outcome, trouble="; and ".join(filter(None, [outcome.trouble, unsettled]))
        )
        solution = solution._replace(outcome=outcome, is_start=False)
    fitted = replace(outcome.gaussian, loc=loc)
    sparsity, gaussian = adapter.write(prototype, start.sparsity, fitted)
    with undoing(state.again().rewind_buffers):
        elbo = objective.given(params).estimate_elbo(gaussian)
    traced.release()
    values = prototype.parameters.values()
    data, spread = (call.args, call.kwargs), not request.ranks.is_alone
    bound = BoundModel(call.model, data, joint.layout, values, centre[: len(loc)], spread, traced)
    bound.keep()
    return Fitted(solution, FitRecord(sparsity, bound, replace(outcome, gaussian=gaussian), elbo))


def _refuse_subsampled_latents(prototype: Prototype) -> None:
    plates = (plate.name for site in prototype.layout for plate in site.plates)
    for name in filter(prototype.unexpanded.__contains__, plates):
        raise ValueError(
            f"The model sees only a subsample of plate {name!r}, which holds latents. Give fit "
            "all the data, or pass create_plates to AutoSparseGaussian and train it with SVI."
        )
