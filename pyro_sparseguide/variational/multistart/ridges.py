"""Leave a ridge that passed for an optimum.

In ``scale * z`` with a scale far too large, steps as short as the ridge is straight gain too little
to be told from noise, though the ELBO rises all the way.
"""

from dataclasses import replace

import numpy as np

from ..schedule.limits import Limits
from .fits import BETTER, Fit, Fitter

_RIDGE_SCORE = 1.2  # a scale's gradient noise; past a funnel's, it is a ridge's bend that narrows q
_RIDGE_RATIO = 2.0  # marginal over conditional SD; with less there is no ridge to slide along
_RIDGE_WORK, _LEAST_RIDGE_PAIRS, _MOST_RIDGE_PAIRS = 1e6, 8, 64  # that noise has heavy tails
_STRIDE, _MOST_STRIDES = 2.5, 12  # in a logarithm; a shorter stride gains less than a probe's error
_PROBE_STEPS = 18  # enough for the rest to follow a scale, and too few to crawl far
_MOST_SCALES = 3  # each costs two probes, even where there is no ridge
_PINNED = 0.08  # the SD of a logarithm; chains slide along the ridge of a wider one by themselves
_LARGEST_WORK = 1e6  # a larger model's probes would cost seconds
_MOST_ENTRIES = 20_000  # in the factor; with more, strides cost more than they save the chains


def off_ridges(fitter: Fitter, first: Fit, rough: bool) -> Fit:
    """Stride along each ridge while that gains.

    :param rough: whether to try only scales that the bend has pinned, and only downwards.
    """
    dear = first.held.work > _LARGEST_WORK or rough and first.q.pattern.nnz > _MOST_ENTRIES
    if dear or not len(scales := _suspects(first)):
        return first
    best = first
    for scale in scales[(first.q.sd[scales] < _PINNED) | (not rough)][:_MOST_SCALES]:
        before = best = fitter.scored(best)
        for stride in (-_STRIDE,) if rough else (-_STRIDE, _STRIDE):
            for _ in range(_MOST_STRIDES):
                loc = best.q.loc + stride * (np.arange(best.q.dim) == scale)
                probe = fitter.fit(best, replace(best.q, loc=loc), Limits(_PROBE_STEPS), scale)
                if not probe.elbo > best.elbo + BETTER:
                    break
                best = probe
            if best is not before:
                break
    if best.q is first.q:
        return best
    return fitter.fit(best, best.q, Limits())


def _suspects(fit: Fit) -> np.ndarray:
    """The globals that may be the logarithm of a scale on a bent ridge, the likeliest first."""
    held, q = fit.held, fit.q
    ratios = q.sd / held.conditional_sd(q)
    along = np.flatnonzero(held.globals & (ratios > _RIDGE_RATIO))
    if not len(along):
        return along
    noise = held.noise(held.pairs_within(_RIDGE_WORK, _LEAST_RIDGE_PAIRS, _MOST_RIDGE_PAIRS))
    residual = q.whiten(held.density.gradient(q.place(noise))) + noise
    noisy = np.flatnonzero(held.globals & ((residual**2).mean(0) > _RIDGE_SCORE**2))
    known = np.intersect1d(np.union1d(along, noisy), held.logarithms)
    noisy = np.intersect1d(noisy, np.union1d(along, known))
    chosen = known if len(known) and len(noisy) else noisy
    return chosen[np.argsort(-ratios[chosen], kind="stable")]
