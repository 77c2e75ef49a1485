"""Choose the steps that suit a model, and run them."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..graph.density import CompiledDensity
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..progress import Report, interruptible
from ..structure.colouring import Colouring
from ..structure.interactions import Interactions
from .adadelta import AdadeltaFit
from .objective import Objective, Outcome
from .schedule.limits import Limits
from .schedule.natural import NaturalFit
from .step.curvature import FirstOrder, SecondOrder
from .step.differenced import Differenced
from .step.stepper import Stepper
from .step.truncated import TruncatedSecondOrder

_MOST_PARAMS = 256  # a model's own parameters that can join the Newton step
_MOST_COLOURS, _MOST_HESSIAN_WORK = 4000, 3e9  # past these, many first-order steps cost less
_FEW_COLOURS = 32  # so few are always worth it, or a large model would lose its Hessians
_LARGEST_BLOCK = 2048  # up to this size, a dense block's Hessian may cost as much as its factor
_PARAM_PIVOT = 10.0  # a parameter's first steps are as short as those of a default start's latents
INTERRUPTED = "it was interrupted"


def fit_natural(
    objective: Objective,
    start: Gaussian,
    found: Interactions | None,
    limits: Limits,
    report: Report,
    pinned: int | None = None,
) -> Outcome:
    """Second-order steps where the Hessian is there, right and affordable; else first-order.

    :param start: its ``loc`` goes on to the model's own parameters, as does the result's.
    :param found: the model's interactions, unless the pattern is one that ignores them.
    """
    stepper = natural_stepper(objective, start, found)
    if stepper is not None:
        outcome = run_loop(NaturalFit(stepper, limits, report, pinned))
        return replace(outcome, gaussian=without_params(outcome.gaussian, start.pattern))
    objective.ranks.refuse(
        "Across ranks, a pyro.param can be learned only in a model with at "
        f"most {_MOST_PARAMS} such numbers. Make it a shared latent site instead."
    )
    return run_loop(AdadeltaFit(objective, start, False, limits.steps, report))


def run_loop(loop: NaturalFit | AdadeltaFit) -> Outcome:
    return interruptible(loop.run, lambda: loop.outcome(INTERRUPTED))


def natural_stepper(
    objective: Objective, start: Gaussian, found: Interactions | None
) -> Stepper | None:
    """``None`` if the model has parameters that cannot join the Newton step."""
    extra, pattern = objective.dim - objective.latents, start.pattern
    joint = pattern.extend(extra) if 0 < extra <= _MOST_PARAMS else pattern
    second_order = _second_order(objective, joint, found if joint.dim == objective.dim else None)
    if extra and not second_order:
        return None
    values = np.zeros(joint.nnz)
    values[joint.diagonal], values[joint.rows < objective.latents] = _PARAM_PIVOT, start.values
    curvature = second_order or FirstOrder(objective, joint)
    return Stepper(objective, Gaussian(start.loc, joint, values), curvature)


def without_params(q: Gaussian, pattern: Pattern) -> Gaussian:
    """The latents' factor. The mean still goes on to the model's parameters."""
    if q.pattern is pattern:
        return q
    return Gaussian(q.loc, pattern, q.values[q.pattern.rows < pattern.dim])


def _second_order(
    objective: Objective, pattern: Pattern, found: Interactions | None
) -> SecondOrder | None:
    density, colouring, extra = objective.density, None, objective.dim - objective.latents
    ranks = objective.ranks  # all must take the same kind of step, whose messages then match
    compiled = ranks.all(isinstance(density, CompiledDensity) and density.has_hessians())
    if found is not None and (compiled or extra):
        graph = found.graph
        if extra:
            side = np.ones((extra, objective.latents), bool)
            graph = sp.csr_array(sp.bmat([[graph, side.T], [side, np.ones((extra, extra), bool)]]))
        colouring = Colouring(graph)
        work = max(_MOST_HESSIAN_WORK, min(pattern.dense_tail, _LARGEST_BLOCK) ** 3)
        if len(colouring) > min(_MOST_COLOURS, work / objective.work + _FEW_COLOURS):
            colouring = None
    if ranks.any(colouring is None):
        return None
    assert colouring is not None
    whole = ranks.all((pattern.locate(colouring.rows, colouring.columns) >= 0).all())
    kind = Differenced if not compiled else SecondOrder if whole else TruncatedSecondOrder
    return kind(objective, pattern, colouring)
