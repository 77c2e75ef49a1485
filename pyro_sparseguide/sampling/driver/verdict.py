"""Reasons to doubt an answer, as data. Warnings and tables are written from them."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...structure.sparsity import sites_of
from ..diagnostics.mixing import LEVELS, SDS_IN_INTERVAL
from ..weighted import WeightedDraws
from .loop import Loop

_UNUSUAL = 1.2  # mean SDs from the median at which divergences begin, for a site to be named
_LEAST_POOLED = 1000  # draws of a site's elements; fewer would miss the next limits by chance
_MOST_SHIFT, _MOST_WIDTH = 0.3, 1.18  # in SDs, and as a factor either way


class Cause(StrEnum):
    """The values are stored in files. Each comment says what the figure is."""

    SLOW = "slow mixing"  # the least ESS
    DIVERGENCES = "divergences"  # their share of the trajectories
    INTERRUPTED = "interrupted"  # the least ESS so far
    MODES = "other modes"  # their mass over that of the answer's, if known
    SHAPE = "locals unlike their moments"  # the worst site's width over that of its draws
    MODEL = "the model changes"
    STORED = "stored in words"  # by format 2


class Doubt(NamedTuple):
    """One reason, and the sites that it bears on."""

    cause: Cause
    #: Worst first.
    sites: tuple[str, ...]
    figure: float = math.nan
    detail: str = ""


def unmixed(loop: Loop) -> np.ndarray:
    """The coordinates that fall short of what can be trusted, worst first."""
    if loop.precision is None:
        return loop.target.watched
    coordinates, shortfall = loop.precision.coordinates, loop.precision.shortfall(loop.goal.trusted)
    return coordinates[np.argsort(-shortfall, kind="stable")[: (shortfall > 1).sum()]]


def divergent(loop: Loop) -> np.ndarray:
    """If too many trajectories diverged, the globals that were unusual where they began."""
    history, watched = loop.history, loop.target.watched
    if not len(history) or history.divergent_share <= loop.goal.divergent_share:
        return watched[:0]
    values = history.offsets()[..., np.searchsorted(history.kept, watched)]
    with np.errstate(all="ignore"):
        distance = np.abs(values - np.median(values, (0, 1))) / values.std((0, 1))
    score = np.nan_to_num(distance[history.diverged()].sum(0)) / max(history.diverged().sum(), 1)
    return watched[score >= min(score.max(), _UNUSUAL)]


def judge_shapes(loop: Loop, draws: WeightedDraws) -> tuple[Doubt, ...]:
    """Where locals keep only three moments, hold the intervals from those against a sample's draws.

    A site's elements are pooled, each in units of its own interval. Very heavy tails fail.
    """
    if draws.remainder is None:
        return ()
    history, q, failed = loop.history, draws.remainder.gaussian, []
    kept = history.kept
    points = draws.remainder.bend(kept)(ndtri(LEVELS)[:, None]) * q.sd[kept] + q.loc[kept]
    offsets = history.origin - points[1] + history.offsets()
    units = offsets / np.where(offsets > 0, points[2] - points[1], points[1] - points[0])
    is_local = ~np.isin(kept, draws.coordinates)
    for site in loop.target.layout:
        own = slice(*np.searchsorted(kept, [site.start, site.start + site.size]))
        if (pooled := units[..., own][..., is_local[own]]).size >= _LEAST_POOLED:
            low, middle, high = np.quantile(pooled, LEVELS)
            width = 2 / (high - low)
            shift = abs(middle) * width * SDS_IN_INTERVAL / 2
            if not (shift < _MOST_SHIFT and 1 / _MOST_WIDTH < width < _MOST_WIDTH):
                failed.append((float(width), site.name))
    failed = sorted(sum(loop.target.ranks.gather(failed), []), key=lambda x: -abs(np.log(x[0])))
    names = tuple(dict.fromkeys(name for _, name in failed))
    return (Doubt(Cause.SHAPE, names, failed[0][0]),) if failed else ()


def judge(loop: Loop) -> tuple[Doubt, ...]:
    """Under ranks, all get the same doubts."""

    def names(coordinates: np.ndarray) -> tuple[str, ...]:
        own = [sites_of(loop.target.layout.sizes, np.array([c]))[0] for c in coordinates]
        return tuple(dict.fromkeys(own if loop.interrupted else sum(ranks.gather(own), [])))

    ranks = loop.target.ranks
    ess = float(loop.precision.mixing.ess.min()) if loop.precision else 0.0
    if loop.interrupted:
        sites = names(np.append(unmixed(loop), loop.target.watched))
        return (Doubt(Cause.INTERRUPTED, sites, ess),)
    doubts = (
        Doubt(Cause.SLOW, names(unmixed(loop)), -float(ranks.max(-ess))),
        Doubt(Cause.DIVERGENCES, names(divergent(loop)), loop.history.divergent_share),
    )
    return tuple(doubt for doubt in doubts if doubt.sites)
