"""Choose a fitting loop for a target, and run it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from tqdm.auto import tqdm

from ..graph.density import CompiledDensity
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..structure.colouring import Colouring
from ..structure.interactions import Interactions
from .adadelta import AdadeltaFit
from .curvature import FirstOrder, SecondOrder
from .natural import NaturalFit, NeedsFirstOrder
from .problem import Outcome, Problem, Report
from .truncated import TruncatedSecondOrder

_MOST_PARAMS = 256  # a model's own parameters that can join the Newton step
_MOST_COLOURS = 4000
_MOST_HESSIAN_WORK = 3e9
INTERRUPTED = "it was interrupted"


def fit_natural(
    problem: Problem,
    start: Gaussian,
    found: Interactions | None,
    max_steps: int | None,
    report: Report,
) -> Outcome:
    """Second-order steps where the Hessian is there, right and affordable; else first-order.

    :param start: its ``loc`` goes on to the model's own parameters, as does the result's.
    :param found: the model's interactions, unless the pattern is one that ignores them.
    """
    extra, pattern = problem.dim - problem.latents, start.pattern
    joint = pattern.extend(extra) if 0 < extra <= _MOST_PARAMS else pattern
    second_order = _second_order(problem, joint, found if joint.dim == problem.dim else None)
    if second_order or not extra:
        latent, values = joint.rows < problem.latents, np.zeros(joint.nnz)
        values[joint.diagonal], values[latent] = 10.0, start.values
        curvature = second_order or FirstOrder(problem, joint)
        loop = NaturalFit(problem, Gaussian(start.loc, joint, values), curvature, max_steps, report)
        try:
            outcome = run_loop(loop)
        except NeedsFirstOrder:
            pass
        else:
            q = outcome.gaussian
            return replace(outcome, gaussian=Gaussian(q.loc, pattern, q.values[latent]))
    if problem.team.size > 1:
        raise NotImplementedError(
            "Across ranks, a pyro.param can be learned only in a smooth, traceable model with at "
            f"most {_MOST_PARAMS} such numbers. Make it a shared latent site instead."
        )
    return run_loop(AdadeltaFit(problem, start, False, max_steps, report))


def run_loop(loop: NaturalFit | AdadeltaFit) -> Outcome:
    try:
        return loop.run()
    except (KeyboardInterrupt, SystemError) as error:
        if not is_interrupt(error):
            raise
        return loop.outcome(INTERRUPTED)


def is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C inside a compiled kernel arrives wrapped in a ``SystemError``."""
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)


@contextmanager
def progress(show: bool | None, title: str, unit: str, label: str) -> Iterator[Report]:
    """A bar; if ``show`` is ``None``, only on a terminal or notebook and after a second."""
    if show is False:
        yield lambda count, value: None
        return
    options: dict[str, Any] = {"disable": False} if show else {"disable": None, "delay": 1.0}
    with tqdm(desc=title, unit=" " + unit, **options) as bar:

        def report(count: int, value: float) -> None:
            if count < 1000 or count - bar.n >= 100:
                bar.set_postfix_str(f"{label} {value:,.1f}", refresh=False)
                bar.update(count - bar.n)

        yield report


def _second_order(
    problem: Problem, pattern: Pattern, found: Interactions | None
) -> SecondOrder | None:
    density, colouring = problem.density, None
    if found is not None and isinstance(density, CompiledDensity):
        graph, extra = found.graph, problem.dim - problem.latents
        if extra:
            side = np.ones((extra, problem.latents), bool)
            graph = sp.csr_array(sp.bmat([[graph, side.T], [side, np.ones((extra, extra), bool)]]))
        colouring = Colouring(graph)
        if len(colouring) > min(_MOST_COLOURS, _MOST_HESSIAN_WORK / problem.work + 32):
            colouring = None
    if problem.team.max(colouring is None):
        return None
    assert colouring is not None and isinstance(density, CompiledDensity)
    whole = (pattern.locate(colouring.rows, colouring.columns) >= 0).all()
    curvature = (SecondOrder if whole else TruncatedSecondOrder)(
        problem, density, pattern, colouring
    )
    try:
        density.program(2 * curvature.pairs, (2,))
        missing = False
    except (RuntimeError, NotImplementedError):  # some operation has no second derivative
        missing = True
    return None if problem.team.max(missing) else curvature
