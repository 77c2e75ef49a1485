"""What the priors say of where to look: starting points, and each coordinate's peak."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from ...model.layout import Layout, Site

DRAWS = 48  # starts that are looked at; with fewer, a prior's median is too rough a centre
_MOST_SITES = 32  # drawing from every prior of a long loop would cost more than the fit
_SPREAD = 1.5  # unconstrained units; a vague prior's own draws are too far out to climb from
_CLUSTER = 6  # draws; so many fall in a spike that has a fifth of the prior
_FAR = 2  # of a prior's spreads; within them it opposes a fit too little to be asked
_LONGEST_SITE = 64  # coordinates, each of which is moved in a copy of the whole site


class Priors:
    """Each site's prior, as it was in a run at the default start.

    :param latents: the sites of that run.
    :param varied: a mask of the coordinates whose priors are asked. Others stay near the default.
    :param globals_: a mask.
    """

    def __init__(
        self,
        layout: Layout,
        latents: Iterable[dict[str, Any]],
        default: np.ndarray,
        varied: np.ndarray,
        globals_: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._default, self._varied, self._globals, self._rng = default, varied, globals_, rng
        sites = ((layout[node["name"]], node["fn"]) for node in latents)
        self._laws = [x for x in sites if varied[x[0].coordinates].any()][:_MOST_SITES]
        self._drawn = list(self._draw())
        #: The median and half the central two thirds, or ``nan`` where they are unknown.
        self.centre, self.spread = np.full((2, len(default)), np.nan)
        #: Where the draws lie closest together, or else the default.
        self.peak = default.copy()
        for site, own in self._drawn:
            own, at = np.sort(own, 0), site.coordinates
            low, self.centre[at], high = own[[DRAWS // 6, DRAWS // 2, -1 - DRAWS // 6]]
            self.spread[at] = (high - low) / 2
            first = (own[_CLUSTER:] - own[:-_CLUSTER]).argmin(0)
            self.peak[at] = own[first + _CLUSTER // 2, np.arange(site.size)]

    def starts(self) -> np.ndarray:
        """The priors' centres, then draws: half from the priors, and half from near their centres.

        The locals' priors were read with the globals at the default, which may be absurd, so the
        first start and some others leave the locals at the default too.
        """
        default, drawn, self._drawn = self._default, self._drawn or self._draw(), []
        noise = self._rng.standard_normal((DRAWS, len(default)))
        draws = default + np.where(self._varied, _SPREAD, 1 / _SPREAD) * noise
        centre = default.copy()
        for site, own in drawn:
            at = site.coordinates
            if not site.is_real:  # there the default is the prior's mean already
                centre[at] = self.centre[at]
            own[::2] = centre[at] + np.minimum(self.spread[at], _SPREAD) * noise[::2, at]
            draws[:, at] = own
        draws[0] = draws[2] = centre
        if self._globals.any():
            draws[::4] = np.where(self._globals, draws[::4], default)
        return np.where(np.isfinite(draws), draws, default)

    def conflict(self, loc: np.ndarray) -> np.ndarray:
        """The nats by which each global's prior prefers its centre to ``loc``; else ``nan``."""
        found = np.full(len(loc), np.nan)
        for site, prior in self._laws:
            at = site.coordinates
            far = self._globals[at] & (np.abs(loc[at] - self.centre[at]) > _FAR * self.spread[at])
            if far.any() and site.is_elementwise and site.size <= _LONGEST_SITE:
                moved = np.eye(site.size + 1, site.size, -1, bool)
                heights = _log_prior(site, prior, np.where(moved, self.centre[at], loc[at]))
                found[at] = heights[1:] - heights[0]
        return found

    def _draw(self) -> Iterator[tuple[Site, np.ndarray]]:
        for site, prior in self._laws:
            try:
                with torch.no_grad():
                    free = site.transform.inv(prior.sample((DRAWS,)))
                own = free.double().reshape(DRAWS, site.size).numpy()
            except (NotImplementedError, RuntimeError, ValueError):  # improper, or with no sampler
                continue
            yield site, own


def _log_prior(site: Site, prior: Any, points: np.ndarray) -> np.ndarray:
    free = torch.from_numpy(points).reshape(-1, *site.free_shape)
    try:
        with torch.no_grad():
            value = site.transform(free)
            terms = prior.log_prob(value), site.transform.log_abs_det_jacobian(free, value)
    except (NotImplementedError, RuntimeError, ValueError):  # as where a value rounds to a bound
        return np.full(len(points), np.nan)
    return np.add(*(term.reshape(len(points), -1).sum(1).numpy() for term in terms))
