"""How precise the draws so far are, in the globals and in the slowest locals."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...model.layout import Layout
from ..diagnostics.mixing import Mixing, mixing, plain_r_hat
from ..hmc.chains import Chains
from ..moments.of_globals import Matched
from .goal import Bar
from .history import History

_SLOWEST_LOCALS = 16  # that are measured in full
_LOCAL_SHARE = 0.6  # of a bar, for the slowest locals: the worst of many is partly bad luck
_LOCAL_R_HAT = 1.05
_AMPLE_ESS = 3000
_SKEWED = 5.0  # the upper half of a 90% interval over the lower


class Precision(NamedTuple):
    """What a run has reached."""

    #: The globals, and then the slowest locals.
    coordinates: np.ndarray
    is_local: np.ndarray
    mixing: Mixing
    #: The ESS that does for any width. The interval of a very heavy tail is never sharp.
    ample: float
    #: The globals' law by their scores, if that is more precise than their draws.
    matched: Matched | None = None

    @property
    def least_ess(self) -> float:
        """Among the globals."""
        return float(self.mixing.ess[~self.is_local].min(initial=np.inf))

    def shortfall(self, bar: Bar) -> np.ndarray:
        """By coordinate, about how many times longer the run must be."""
        _, is_local, found, ample, _ = self
        with np.errstate(all="ignore"):
            sharp = np.fmin((found.width_error / bar.width_error) ** 2, ample / found.ess)
            needed = np.fmax(bar.ess / found.ess, sharp)
            needed = np.where(is_local, _LOCAL_SHARE * bar.ess / found.ess, needed)
            r_hat = np.where(is_local, max(bar.r_hat, _LOCAL_R_HAT), bar.r_hat)
            return np.fmax(needed, (found.r_hat - 1) / (r_hat - 1))


def measure(history: History, chains: Chains) -> Precision:
    """From the draws, or from the scores where those are kept and tell more."""
    watched = history.target.watched
    offsets, is_local = history.offsets(), ~np.isin(history.kept, watched)
    r_hat = np.nan_to_num(plain_r_hat(offsets), nan=np.inf)[is_local]
    slowest = np.flatnonzero(is_local)[np.argsort(-r_hat, kind="stable")[:_SLOWEST_LOCALS]]
    places = np.append(np.flatnonzero(~is_local), slowest)
    found = mixing(history.origin[places] + offsets[..., places])
    found = _as_reported(found, watched, history.target.layout)
    ample = min(_AMPLE_ESS, history.room * len(offsets) / 3)
    drawn = Precision(history.kept[places], is_local[places], found, ample)
    matched = history.match(chains)
    if not (matched and history.moments and matched.mixing.ess.min() > drawn.least_ess):
        return drawn
    (local, ess), places = history.moments.least_ess(), np.append(np.arange(len(watched)), 0)
    found = Mixing(*(part[..., places] for part in matched.mixing))
    found.ess_bulk[-1] = found.ess_tail[-1] = ess
    is_local = np.arange(len(places)) == len(watched)
    return Precision(np.append(watched, local), is_local, found, ample, matched)


def _as_reported(found: Mixing, coordinates: np.ndarray, layout: Layout) -> Mixing:
    """Give the first errors the share of the interval that they have once constrained.

    The far end of a scale's logarithm then counts for little. A quantity that is so skewed as to be
    read in logarithms keeps those.
    """
    errors = found.errors.copy()
    for site in layout:
        if site.is_logarithmic and (within := np.isin(coordinates, site.coordinates)).any():
            own, inner = np.flatnonzero(within), expit if site.is_bounded else np.exp
            low, middle, high = inner(found.quantiles[:, own])
            moved = inner(found.quantiles[::2, own] + errors[:, own] / 10) - [low, high]
            span = np.ptp(found.quantiles[:, own], axis=0) / (high - low)
            skewed = high - middle > _SKEWED * (middle - low)
            errors[:, own] = np.where(skewed, errors[:, own], 10 * moved * span)
    return found._replace(errors=errors)
