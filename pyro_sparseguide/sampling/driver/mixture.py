"""A posterior with several modes: chains in each, weighed by their evidence.

Every point belongs to the mode whose Gaussian claims it most, and no chain leaves its own region.
So the regions' evidences add up to the whole, even where a narrow mode lies within a wide one.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from ...linalg.gaussian import Gaussian
from ...progress import Report
from ...structure.sparsity import Sites, sites_of
from ...variational.multistart import Modes, Rival
from ..target import Target
from ..weighted import WeightedDraws
from .correction import Corrected, correct
from .verdict import Cause, Doubt

#: A mode claims as if it were no narrower than this part of the gap to the next. The border then
#: lies in the valley, and not on the shoulder of a narrow, skewed mode.
_VALLEY = 1 / 8
_FOOT = 1.5  # times its SDs at least, or a spike's steep foot would shorten its slab's steps
_CLEAR = 5.0  # nats below a mode's mass; with more of the next one halfway, there is no valley


def correct_modes(
    target: Target, modes: Modes, report: Report
) -> tuple[Corrected, tuple[Doubt, ...]]:
    """Where the modes cannot be weighed, the answer is the fit's own, with a doubt."""
    if len(modes.unlisted):
        part, doubts = correct(target, report)
        return part._replace(log_evidence=None), doubts + doubt_modes(modes, target.layout.sizes)
    fits, parts = [Rival(target.gaussian, 0.0, np.empty(0, int))], []
    for rival in modes.rivals:  # a Gaussian misjudges how the locals' widths follow the globals
        dense = np.intersect1d(rival.coordinates, target.watched)
        fits.append(rival._replace(coordinates=dense) if len(dense) else rival)
    for k, fit in enumerate(fits):
        own = copy.copy(target)
        own.gaussian, own.region = fit.gaussian, partial(_claims, fits, k) if modes.rivals else None
        part, doubts = correct(own, report)
        parts.append(part)
        if part.log_evidence is None or modes.rivals and part.draws and part.draws.remainder:
            stopped = not k or any(doubt.cause is Cause.INTERRUPTED for doubt in doubts)
            doubts = (doubts if stopped else ()) + doubt_modes(modes, target.layout.sizes)
            return parts[0]._replace(log_evidence=None), doubts
    corrected = _mixture(parts) if modes.rivals else parts[0]
    if modes.relabellings is None or corrected.log_evidence is None:
        return corrected._replace(log_evidence=None), ()
    evidence = corrected.log_evidence + math.log(modes.relabellings)
    return corrected._replace(log_evidence=evidence), ()


def doubt_modes(modes: Modes, sites: Sites) -> tuple[Doubt, ...]:
    """That of an answer which leaves these modes out."""
    moved = np.concatenate([modes.unlisted, *(rival.coordinates for rival in modes.rivals)])
    if not len(moved):
        return ()
    mass = math.nan if len(modes.unlisted) else math.exp(min(modes.rivals[0].log_mass, 700))
    return (Doubt(Cause.MODES, tuple(sites_of(sites, moved)), mass),)


def split_by_mode(home: Gaussian, rivals: Sequence[Rival], points: np.ndarray) -> list[np.ndarray]:
    if not rivals:
        return [points]
    owners = _owners([Rival(home, 0.0, np.empty(0, int)), *rivals], points)
    return [points[owners == k] for k in range(1 + len(rivals))]


def _claims(fits: Sequence[Rival], k: int, points: np.ndarray) -> np.ndarray:
    return _owners(fits, points) == k


def _owners(fits: Sequence[Rival], points: np.ndarray) -> np.ndarray:
    differing = np.unique(np.concatenate([fit.coordinates for fit in fits]))
    locs = np.array([fit.gaussian.loc[differing] for fit in fits])
    sds = np.array([fit.gaussian.sd[differing] for fit in fits])
    masses = np.array([fit.log_mass for fit in fits])
    gaps = np.abs(locs[:, None] - locs)  # (mode, other mode, coordinate)
    clear = masses[:, None] - (gaps / 2 / sds) ** 2 / 2 < masses[:, None, None] - _CLEAR
    nearest = np.where(clear, gaps, np.inf).min(1)
    sds = np.maximum(_FOOT * sds, _VALLEY * np.where(clear.any(1), nearest, 0))
    white = (points[:, None, differing] - locs) / sds
    return (masses - (white**2 / 2 + np.log(sds)).sum(-1)).argmax(1)


def _mixture(parts: list[Corrected]) -> Corrected:
    logs = np.array([part.log_evidence for part in parts])
    shares, draws = softmax(logs), [part.draws for part in parts if part.draws]
    origin = draws[shares.argmax()].origin
    offsets = np.vstack([(x.origin - origin + x.offsets).astype(x.offsets.dtype) for x in draws])
    weights = np.concatenate([share * x.weights for share, x in zip(shares, draws)])
    ess = {name: 1 / float(shares**2 @ [1 / x.ess[name] for x in parts]) for name in parts[0].ess}
    mixed = WeightedDraws(draws[0].coordinates, origin, offsets, weights)
    return Corrected(mixed, float(logsumexp(logs)), ess)
