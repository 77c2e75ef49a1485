"""Find where a density jumps. No gradient shows a jump, so a fit would ignore it."""

from collections.abc import Sequence

import numpy as np

from ..graph.density import Density

_PIECES = 14  # of a line, so that its points fill two batches of eight
_MATTERS = 0.1  # nats along a line that the gradient does not account for
_DEPTH = 6  # times that a line is cut in seven; a kink's error shrinks with it, and a jump's stays
_LEAST_JUMP = 1e-4  # nats; less may be rounding


def jumping_site(
    density: Density, names: Sequence[tuple[str, int]], start: np.ndarray, end: np.ndarray
) -> str:
    """A site in which the density jumps on the way from ``start`` to ``end``, or nothing."""
    for depth in range(_DEPTH):
        points = np.linspace(start, end, _PIECES + 1)
        values, slopes = _along(density, points)
        simpson = (slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]) / 3
        errors = np.nan_to_num(np.abs(values[2::2] - values[:-2:2] - simpson), posinf=0.0)
        rounding = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0.0)
        if errors.sum() < (_LEAST_JUMP if depth else _MATTERS) + rounding:
            return ""
        start, end = points[2 * errors.argmax()], points[2 * errors.argmax() + 2]
    ends, first, last = np.cumsum([0] + [size for _, size in names]), 0, len(names)
    while last - first > 1:  # move half of the sites, and follow the half that holds the jump
        middle = (first + last) // 2
        between = start.copy()
        between[ends[first] : ends[middle]] = end[ends[first] : ends[middle]]
        values, gradients = density.value_and_gradient(np.stack([start, between, end]))
        rises = np.diff(values) - (gradients[:2] * [between - start, end - between]).sum(1)
        if abs(rises[0]) > abs(rises[1]):
            end, last = between, middle
        else:
            start, first = between, middle
    return names[first][0]


def _along(density: Density, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at evenly spaced points, and the rise per step that each gradient promises."""
    values, gradients = density.value_and_gradient(points)
    return values, gradients @ (points[1] - points[0])
