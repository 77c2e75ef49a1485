"""``refine``: the loop, to the user's targets, with every chain kept."""

from dataclasses import dataclass

import numpy as np

from ...progress import Report
from ..target import Target
from ..weighted import WeightedDraws
from .goal import Bar, Goal
from .loop import Loop
from .verdict import divergent, unmixed

_FIRST_CHECK = 250  # sweeps; the R-hat and tail ESS of fewer are too noisy to stop on


@dataclass
class Run:
    """The chains that ``refine`` returns, with what is in doubt about them."""

    draws: np.ndarray  # (chains, draws, dim), unconstrained
    diverged: np.ndarray  # (chains, draws)
    gradients: int
    #: The coordinates that missed the R-hat or ESS asked for.
    unmixed: np.ndarray
    #: The coordinates that were unusual where divergences began.
    divergent: np.ndarray
    interrupted: bool = False


def refine(
    target: Target, rough: WeightedDraws | None, chains: int, bar: Bar, budget: int, report: Report
) -> Run:
    """Ctrl-C returns the draws so far, or if there are none the start.

    :param rough: the corrected draws, to start from.
    :param budget: in batched gradients.
    """
    loop = Loop(target, Goal(chains, (bar,), bar, 0, _FIRST_CHECK, np.inf, budget, True), report)
    loop.run(rough)
    history = loop.history
    if loop.precision is None:
        draws, nowhere = loop.start(rough)[:chains, None].repeat(4, 1), np.empty(0, int)
        return Run(draws, np.zeros((chains, 4), bool), 0, unmixed(loop), nowhere, True)
    draws, doubts = history.origin + history.offsets(), (unmixed(loop), divergent(loop))
    return Run(draws, history.diverged(), target.gradients, *doubts, loop.interrupted)
