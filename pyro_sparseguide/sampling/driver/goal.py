"""How precise the draws should be, and what that may cost."""

from typing import NamedTuple

import numpy as np

from ..diagnostics.mixing import Mixing

_LOCAL_SHARE = 0.6  # of a bar, for the slowest locals: the worst of many is partly bad luck
_LOCAL_R_HAT = 1.05


class Bar(NamedTuple):
    """A level of precision, which every global must reach."""

    ess: float
    width_error: float = np.inf
    r_hat: float = np.inf
    #: The work up to which it is sought.
    worth: float = np.inf


class Precision(NamedTuple):
    #: The globals, and then the slowest locals.
    coordinates: np.ndarray
    is_local: np.ndarray
    mixing: Mixing
    #: The ESS that does for any width. The interval of a very heavy tail is never sharp.
    ample: float

    def shortfall(self, bar: Bar) -> np.ndarray:
        """By coordinate, about how many times longer the run must be."""
        _, is_local, found, ample = self
        with np.errstate(all="ignore"):
            sharp = np.fmin((found.width_error / bar.width_error) ** 2, ample / found.ess)
            needed = np.fmax(bar.ess / found.ess, sharp)
            needed = np.where(is_local, _LOCAL_SHARE * bar.ess / found.ess, needed)
            r_hat = np.where(is_local, max(bar.r_hat, _LOCAL_R_HAT), bar.r_hat)
            return np.fmax(needed, (found.r_hat - 1) / (r_hat - 1))


class Goal(NamedTuple):
    chains: int
    bars: tuple[Bar, ...]
    #: Short of this, the draws are doubted.
    trusted: Bar
    #: So is a greater share of trajectories that diverge.
    divergent_share: float
    #: Sweeps before the first measurement.
    least_sweeps: int
    #: The budget, in work and in batched gradients.
    most_work: float
    most_gradients: float
    #: Whether every draw is wanted whole and in full precision, at some cost in memory.
    whole: bool
