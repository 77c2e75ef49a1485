"""The correction of a fit: the loop, to a precision that suits its cost."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...linalg.triangular import multiply
from ...progress import Report, interruptible
from ..diagnostics.evidence import estimate_evidence
from ..diagnostics.mismatch import measure_mismatch
from ..diagnostics.mixing import LEVELS, SDS_IN_INTERVAL
from ..target import Target
from ..weighted import WeightedDraws
from .goal import Bar, Goal
from .loop import Loop
from .verdict import Doubt, judge, judge_shapes

_EXACT = 0.02  # the SD of log p - log q below which no affordable run could tell the two apart
_STRETCHES = np.array([1, 1, 1, 1, 2, 4, 10, 30.0])  # of its draws, since they never see a tail
_BATCH_WORK = 8e5  # for all chains' gradients: enough to hide Python's overhead
_FIRST_DRAWS = 512  # over all chains, before the first check
#: With an error of 4%, the worst of hundreds of intervals stays within a fifth of its width.
_BARS = (Bar(1000, 0.03, worth=5e8), Bar(400, 0.05, worth=3e10), Bar(200, 0.075))
_TRUSTED = Bar(120, 0.1)
_USABLE_ESS = 30  # with less, the draws may be worse than the Gaussian
_DIVERGENT_SHARE = 0.005  # of trajectories; more, and a part of the posterior is being missed
#: NUTS takes a quarter of a million gradients at least, and far more where the model is small.
_BUDGET_GRADIENTS, _SMALL_BUDGET = 60_000, 6e10
_EVIDENCE_WORK = (8e7, 4e8)  # the least and the most that it is allowed
#: The Gaussian stands if it is within three errors of the draws, and also within these.
_SAME_SHIFT, _SAME_WIDTH = 0.1, 0.07
_SCORED_DRAWS = 256  # put the error of a width that a score predicts at about 0.02


class Corrected(NamedTuple):
    """What came of going beyond the Gaussian."""

    #: ``None`` where the Gaussian stands.
    draws: WeightedDraws | None
    log_evidence: float | None
    #: The least effective sample size of each global site.
    ess: dict[str, float]


def correct(target: Target, report: Report) -> tuple[Corrected, tuple[Doubt, ...]]:
    stretched = (target.noise(len(_STRETCHES)) * _STRETCHES[:, None] for _ in range(8))
    if target.region is None and (evidence := _evidence_if_exact(target, stretched)) is not None:
        return Corrected(None, evidence, {}), ()
    chains = 2 ** int(np.clip(np.log2(_BATCH_WORK / target.work), 3, 5))
    budget, sweeps = max(_SMALL_BUDGET, _BUDGET_GRADIENTS * target.work), _FIRST_DRAWS // chains
    goal = Goal(chains, _BARS, _TRUSTED, _DIVERGENT_SHARE, sweeps, budget, np.inf, False)
    loop = Loop(target, goal, report)
    loop.run()
    doubts, found = judge(loop), loop.precision
    if found is None or not found.least_ess > _USABLE_ESS:
        return Corrected(None, None, {}), doubts
    least = np.full(target.dim, np.inf)
    least[target.watched] = found.mixing.ess[~found.is_local]
    ess = {s.name: float(least[s.coordinates].min(initial=np.inf)) for s in target.layout}
    draws, ess = (
        loop.history.draws(found.matched),
        {name: x for name, x in ess.items() if x < np.inf},
    )
    if doubts := doubts or judge_shapes(loop, draws):
        return Corrected(draws, None, ess), doubts
    # A mode's weight is worth more work than a figure to print, and cannot be done without.
    more = target.spent if target.region else np.clip(target.spent / 8, *_EVIDENCE_WORK)
    estimate = partial(estimate_evidence, loop.chains, target.spent + more)
    evidence = interruptible(estimate, None if target.region else lambda: None)
    stands = target.region is None and _gaussian_stands(loop, draws)
    return Corrected(None if stands else draws, evidence, ess), ()


def _evidence_if_exact(target: Target, noises: Iterable[np.ndarray]) -> float | None:
    """The log evidence, if the density is the Gaussian's at the points that ``noises`` give."""
    ratios = np.empty(0)
    for noise in noises:
        values = target.ranks.sum(target.density.value(target.gaussian.place(noise)))
        ratios = np.append(ratios, values - target.log_q(noise))
        if not ratios.std() < _EXACT:
            return None
    return float(np.median(ratios))


def _gaussian_stands(loop: Loop, draws: WeightedDraws) -> bool:
    """Whether the draws show nothing but their own noise, which the Gaussian is free of."""
    assert loop.precision is not None
    target, (coordinates, is_local, found, *_) = loop.target, loop.precision
    q, levels = target.gaussian, ndtri(LEVELS)[:, None]
    if not draws.remainder:
        points = (draws.sample(16, target.common, draws.coordinates) for _ in range(16))
        noises = (multiply(q.pattern, q.values, x - q.loc, transpose=True) for x in points)
        if _evidence_if_exact(target, noises) is not None:
            return True
    own = q.loc[coordinates] + q.sd[coordinates] * levels
    span = found.quantiles[2] - found.quantiles[0]
    shift = np.abs(own[1] - found.quantiles[1]) / span * SDS_IN_INTERVAL
    width = np.abs(np.log((own[2] - own[0]) / span))
    close = (shift < np.minimum(4 / found.ess_bulk**0.5, _SAME_SHIFT)) & (
        width < np.minimum(3 * found.width_error, _SAME_WIDTH)
    )
    if draws.remainder or not close[~is_local].all():
        return False
    white = (draws.values(draws.coordinates) - q.loc) / q.sd
    first, second, third = ((x * white).mean(0) for x in (1, white, white * white))
    moments = np.abs([first, (second - 1) / 2, (third - 3 * first) / 4])
    apart = (moments > 3.5 / found.ess.min() ** 0.5).any(0)
    if target.ranks.sum(apart.sum()) > 0.01 * target.size:
        return False
    # One run in fifty is as narrow by chance as a Gaussian that lacks an eighth of the width.
    scores = measure_mismatch(target, _SCORED_DRAWS).scores[target.watched]
    return bool((1 - scores**2 > (1 - _SAME_WIDTH) ** 2).all())
