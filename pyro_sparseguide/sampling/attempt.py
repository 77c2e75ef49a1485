"""What a correction reports."""

from typing import NamedTuple

import numpy as np

from .weighted import WeightedDraws


class Attempt(NamedTuple):
    """Masks and ``ess`` are by coordinate."""

    draws: WeightedDraws | None = None
    log_evidence: float | None = None
    #: Why the answer has not been verified; empty if it has.
    failure: str = ""
    #: Where the draws are not to be trusted.
    unsure: np.ndarray | None = None
    #: Where, even so, they contradict the Gaussian.
    moved: np.ndarray | None = None
    ess: np.ndarray | None = None
