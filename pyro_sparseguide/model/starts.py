"""Look for another starting point, where the density is not finite at the first."""

from collections.abc import Callable

import numpy as np

_ENOUGH = 8  # finite starts to choose among: the first may lie at the very edge of the finite


def other_start(
    evaluate: Callable, first: np.ndarray, free: np.ndarray, logarithms: np.ndarray, tries: int
) -> np.ndarray | None:
    """The best of a few points where the value and the gradient are finite, if there are any.

    Ever wider draws around the first start alternate with ever larger scales, which are what
    brings data back from a tail that rounds to zero.

    :param free: a mask of the coordinates that may move.
    """
    rng, found = np.random.default_rng(0), []
    for k in range(tries):
        reach, move = 2.0 ** (1 + 8 * k / tries), np.zeros(len(first))
        if k % 3:  # signs in common suit a bound that every element of a site must clear
            move += reach * rng.uniform(-1, 1, len(first) if k % 3 == 1 else 1)
        move[logarithms] = 2 * np.log(reach) * (rng.uniform(-1, 1, len(logarithms)) if k % 3 else 1)
        point = first + free * move
        value, gradient = evaluate(point, True)
        if np.isfinite(value) and np.isfinite(gradient).all():
            found.append((value, k, point))
        if len(found) == _ENOUGH:
            break
    return max(found)[2] if found else None
