"""Scales that may have a mode on the far side of a valley, with locals of quite another width.

As a scale shrinks, the likelihood levels off. If the scale's prior peaks on that plateau, there is
one mode there and another where the data put it. No climb with the locals' widths held finds both.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...linalg.gaussian import Gaussian
from ..objective import Objective
from .fits import widened
from .priors import Priors

_CONFLICT = 5.0  # nats of a prior; with fewer, chains cross whatever valley there is
_BULK = 1.0  # of a prior's spread; a fit farther from its centre was placed by the data
_NARROW = 3.0  # times narrower than its prior, in a fit that data or a funnel have shaped
_LOPSIDED = 7.0  # log of one part of a curvature over the other; chains bridge less
_ROUNDING = 1e-11  # of a curvature
_MOST_SCALES = 8  # whose curvatures are read


def other_scales(held: Objective, q: Gaussian, priors: Priors) -> Iterator[tuple[int, Gaussian]]:
    """Coordinates, each with a start at which it is worth holding for a few steps."""
    if held.globals.all():
        return
    scales = held.logarithms[held.globals[held.logarithms]]
    opposed = np.flatnonzero(priors.conflict(q.loc) > _CONFLICT).tolist()  # real sites may be logs
    for scale in sorted(opposed, key=lambda coordinate: coordinate not in scales):
        yield scale, replace(q, loc=np.where(np.arange(q.dim) == scale, priors.centre, q.loc))
    for scale in scales[_is_in_bulk(q, priors)[scales]][:_MOST_SCALES]:
        if start := _at_balance(held, q, scale, _NARROW * q.sd[scale] < priors.spread[scale]):
            yield scale, start


def lost_mass(held: Objective, q: Gaussian, priors: Priors, among: np.ndarray) -> float:
    """The nats that an ELBO may lack, as a funnel narrows scales that only their priors place."""
    scales = np.intersect1d(among, held.logarithms)
    scales = scales[held.globals[scales] & _is_in_bulk(q, priors)[scales]]
    return float(np.log(priors.spread[scales] / q.sd[scales]).clip(0).sum())


def _is_in_bulk(q: Gaussian, priors: Priors) -> np.ndarray:
    return np.abs(q.loc - priors.centre) < _BULK * priors.spread


def _at_balance(held: Objective, q: Gaussian, scale: int, is_narrow: bool) -> Gaussian | None:
    """The start at which the data would tell as much of the locals as their prior does, if far.

    Centred or not, a local's curvature is ``a + b exp(k scale)``, which three values determine.
    """
    blur = np.where(held.globals, 0, q.sd * held.half_noise(1)[0])
    points = q.loc + np.array([blur, -blur])[:, None].repeat(3, 1)
    points[..., scale] += [-1, 0, 1]
    up, down = held.density.gradient(points.reshape(6, -1)).reshape(points.shape)
    below, here, above = (down - up)[:, ~held.globals]
    growth = (above - here) / (here - below)
    varying = (above - here) / (growth - 1)
    balance = np.log(np.abs(here / varying - 1))
    usable = (np.abs(above - here) > _ROUNDING * np.abs(here)) & (growth > 0)
    gap = np.median(balance[usable]) if usable.any() else 0.0
    # Where the constant part is the prior's, no funnel would narrow a scale that the data ignore.
    if not _LOPSIDED < abs(gap) < -np.log(_ROUNDING) or gap > 0 and is_narrow:
        return None
    loc, widening = q.loc.copy(), np.ones(q.dim)
    loc[scale] += gap / np.median(np.log(growth[usable]))
    # Steps would widen centred locals by only a small factor each.
    widening[np.flatnonzero(~held.globals)[usable]] = np.sqrt((1 + np.exp(-gap)) / 2)
    return widened(q, loc, widening)
