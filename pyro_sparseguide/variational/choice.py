"""Choose the steps that suit a model, and run them."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..graph.density import CompiledDensity
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..progress import Report, is_interrupt
from ..structure.colouring import Colouring
from ..structure.interactions import Interactions
from .adadelta import AdadeltaFit
from .curvature import FirstOrder, SecondOrder
from .natural import NaturalFit, NeedsFirstOrder
from .objective import Objective, Outcome
from .stepper import Stepper
from .truncated import TruncatedSecondOrder

_MOST_PARAMS = 256  # a model's own parameters that can join the Newton step
_MOST_COLOURS = 4000
_MOST_HESSIAN_WORK = 3e9
INTERRUPTED = "it was interrupted"


def fit_natural(
    objective: Objective,
    start: Gaussian,
    found: Interactions | None,
    max_steps: int | None,
    report: Report,
    pinned: int | None = None,
) -> Outcome:
    """Second-order steps where the Hessian is there, right and affordable; else first-order.

    :param start: its ``loc`` goes on to the model's own parameters, as does the result's.
    :param found: the model's interactions, unless the pattern is one that ignores them.
    """
    extra, pattern = objective.dim - objective.latents, start.pattern
    joint = pattern.extend(extra) if 0 < extra <= _MOST_PARAMS else pattern
    second_order = _second_order(objective, joint, found if joint.dim == objective.dim else None)
    if second_order or not extra:
        latent, values = joint.rows < objective.latents, np.zeros(joint.nnz)
        values[joint.diagonal], values[latent] = 10.0, start.values
        curvature = second_order or FirstOrder(objective, joint)
        stepper = Stepper(objective, Gaussian(start.loc, joint, values), curvature)
        try:
            outcome = run_loop(NaturalFit(stepper, max_steps, report, pinned))
        except NeedsFirstOrder:
            pass
        else:
            q = outcome.gaussian
            return replace(outcome, gaussian=Gaussian(q.loc, pattern, q.values[latent]))
    if objective.ranks.size > 1:
        raise NotImplementedError(
            "Across ranks, a pyro.param can be learned only in a smooth, traceable model with at "
            f"most {_MOST_PARAMS} such numbers. Make it a shared latent site instead."
        )
    return run_loop(AdadeltaFit(objective, start, False, max_steps, report))


def run_loop(loop: NaturalFit | AdadeltaFit) -> Outcome:
    try:
        return loop.run()
    except (KeyboardInterrupt, SystemError) as error:
        if not is_interrupt(error):
            raise
        return loop.outcome(INTERRUPTED)


def _second_order(
    objective: Objective, pattern: Pattern, found: Interactions | None
) -> SecondOrder | None:
    density, colouring = objective.density, None
    if found is not None and isinstance(density, CompiledDensity):
        graph, extra = found.graph, objective.dim - objective.latents
        if extra:
            side = np.ones((extra, objective.latents), bool)
            graph = sp.csr_array(sp.bmat([[graph, side.T], [side, np.ones((extra, extra), bool)]]))
        colouring = Colouring(graph)
        if len(colouring) > min(_MOST_COLOURS, _MOST_HESSIAN_WORK / objective.work + 32):
            colouring = None
    if objective.ranks.max(colouring is None):
        return None
    assert colouring is not None and isinstance(density, CompiledDensity)
    whole = (pattern.locate(colouring.rows, colouring.columns) >= 0).all()
    curvature = (SecondOrder if whole else TruncatedSecondOrder)(
        objective, density, pattern, colouring
    )
    missing = not density.has_hessians()
    return None if objective.ranks.max(missing) else curvature
