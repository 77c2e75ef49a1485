"""What the search learns of the modes besides the one that it keeps."""

import math
from typing import NamedTuple

import numpy as np

from ...linalg.gaussian import Gaussian

LEAST_LOG_MASS = math.log(0.01)  # a lighter mode would move no interval
NOTABLE_LOG_MASS = math.log(0.05)  # a lighter mode that is not weighed is worth no warning


class Rival(NamedTuple):
    """Another mode, which may hold a hundredth of the mass or more, and is no relabelling."""

    #: Of the latents alone, on the fit's pattern.
    gaussian: Gaussian
    #: Its ELBO less that of the mode that was kept.
    log_mass: float
    #: The coordinates in which it differs most from that mode.
    coordinates: np.ndarray


class Modes(NamedTuple):
    """The other modes, and how far the search for them went."""

    #: The heaviest first.
    rivals: tuple[Rival, ...] = ()
    #: Coordinates with further modes of real mass, which ``rivals`` does not cover.
    unlisted: np.ndarray = np.empty(0, int)
    #: The exact copies of the mode, itself included; ``None`` if some cannot be counted.
    relabellings: int | None = 1
    #: Why the search was left out or cut short, to follow "because"; else empty.
    skipped: str = ""
