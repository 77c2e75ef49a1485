"""Tell a density from its own rounding error.

Far out, large terms cancel: a negative binomial's do from a shape of 1e15 on. What is left can be
far higher than any true mode.
"""

from collections.abc import Callable

import numpy as np

_NUDGES = 1 + 1e-13 * np.arange(8)  # one batch of points that differ in their last three digits
_NOISE = 0.5  # nats; with more, one point cannot be ranked against another


def is_resolved(value: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> bool:
    """Whether the log density stays put when only the point's last digits change."""
    return bool(np.ptp(value(_NUDGES[:, None] * point)) < _NOISE)
