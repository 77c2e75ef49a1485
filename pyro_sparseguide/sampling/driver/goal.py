"""How precise the draws should be, and what that may cost."""

from typing import NamedTuple

import numpy as np


class Bar(NamedTuple):
    """A level of precision, which every global must reach."""

    ess: float
    width_error: float = np.inf
    r_hat: float = np.inf
    #: The work up to which it is sought.
    worth: float = np.inf


class Goal(NamedTuple):
    """When a run may stop, and when it must."""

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
