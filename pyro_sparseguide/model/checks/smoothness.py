"""Whether a density is as a fit assumes: without jumps or walls, and true to its gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...graph.density import Density

_PIECES = 7  # of a line, each with its midpoint, so that the points fill two batches of eight
_DEPTH = 6  # times that a line is cut
_CONFIRMATIONS = 4  # further cuts of what looks like a jump; a square root's error falls 50-fold
_KEPT_BY_A_JUMP = 0.2  # not all of it, as the piece may have held several jumps
_MATTERS = 0.1  # nats over the whole line; less moves the answer by a few hundredths of an SD
_LEAST_JUMP = 1e-4  # nats; less may be the rounding of an ill-conditioned model
_REACHES = np.array([0.0, 2, 4, 8, 16, 32, 64, 256])  # SDs at which a wall is looked for
_STILL_HIGH = 1.0  # nats below the centre; a wall where the density is lower cuts off little


class Flaw(NamedTuple):
    site: str
    is_jump: bool
    #: The ends of a very short line that holds it.
    start: np.ndarray
    end: np.ndarray


def find_flaw(
    density: Density, names: Sequence[tuple[str, int]], start: np.ndarray, end: np.ndarray
) -> Flaw | None:
    """Cut a line finer and finer where the gradient does not account for the change along it.

    The error of a smooth stretch or a kink soon vanishes, that of a lost gradient shrinks only
    with the length, and that of a jump stays.
    """
    for depth in range(_DEPTH):
        errors, rounding, (start, end) = _cut(density, start, end)
        sizes = np.abs(errors)
        if sizes.sum() < _MATTERS / _PIECES**depth + rounding:
            return None
    steady = np.ptp(errors) < sizes.max() / 2
    if not steady and sizes.max() < max(_LEAST_JUMP, 0.9 * sizes.sum()):
        return None  # noise
    # That of a cusp fades, if slowly, and so does that of a stretch which is merely steep.
    piece, least = (start, end), _KEPT_BY_A_JUMP * sizes.max()
    for _ in range(1 if steady else _CONFIRMATIONS):
        errors, rounding, piece = _cut(density, *piece)
        if np.abs(errors).sum() < least + rounding:
            return None
    return Flaw(_blame(density, names, start, end), not steady, start, end)


def _cut(
    density: Density, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, float, tuple[np.ndarray, np.ndarray]]:
    """What Simpson's rule misses on each piece of a line, the rounding, and the worst piece."""
    step = (end - start) / (2 * _PIECES)
    values, slopes, sizes = np.empty((3, 2 * _PIECES + 1))
    for counts in np.array_split(np.arange(2 * _PIECES + 1), 2):
        points = np.multiply.outer(counts.astype(float), step)
        points += start
        values[counts], gradients = density.value_and_gradient(points)
        slopes[counts] = np.einsum("ij,j->i", gradients, step)
        points *= gradients  # what the rounding of the point itself is multiplied by
        sizes[counts] = np.abs(values[counts]) + np.abs(points, out=points).max(1)
        del points, gradients
    simpson = (slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]) / 3
    errors = np.nan_to_num(values[2::2] - values[:-2:2] - simpson, posinf=0.0, neginf=0.0)
    first = start + 2 * np.abs(errors).argmax() * step
    return errors, 1e-13 * sizes[np.isfinite(sizes)].max(initial=0), (first, first + 2 * step)


def find_wall(
    density: Density, names: Sequence[tuple[str, int]], draws: np.ndarray
) -> tuple[str, np.ndarray] | None:
    """A site whose density is still high where it ceases to be finite, and a point just beyond.

    A Gaussian cannot cross such a wall, so it stops short of it, too narrow. Each of the sites
    that the density pulls on most is followed uphill, in its most pulled coordinate.
    """
    centre, sd = draws.mean(0), draws.std(0)
    pull = np.nan_to_num(density.gradient(draws)).mean(0) * sd
    ends = np.cumsum([0] + [size for _, size in names])
    picks = [a + np.abs(pull[a:b]).argmax() for a, b in zip(ends, ends[1:]) if b > a]
    for k in sorted(picks, key=lambda k: -abs(pull[k]))[: 1 + len(draws) // 6]:
        steps, floor = _REACHES, None
        for _ in range(2):
            points = np.tile(centre, (len(steps), 1))
            points[:, k] += np.copysign(sd[k], pull[k]) * steps
            values = density.value(points)
            floor, beyond = (
                values[0] - _STILL_HIGH if floor is None else floor,
                ~np.isfinite(values),
            )
            if beyond[0] or not beyond.any() or values[(first := beyond.argmax()) - 1] < floor:
                break
            steps = np.linspace(steps[first - 1], steps[first], len(steps))
        else:
            return names[np.searchsorted(ends, k, side="right") - 1][0], points[first]
    return None


def _blame(
    density: Density, names: Sequence[tuple[str, int]], start: np.ndarray, end: np.ndarray
) -> str:
    """Move half of the sites, and follow the half that holds the error."""
    ends, first, last = np.cumsum([0] + [size for _, size in names]), 0, len(names)
    while last - first > 1:
        middle = (first + last) // 2
        between = start.copy()
        between[ends[first] : ends[middle]] = end[ends[first] : ends[middle]]
        points = np.stack([start, between, end])
        values, gradients = density.value_and_gradient(points)
        rises = ((gradients[1:] + gradients[:-1]) / 2 * np.diff(points, axis=0)).sum(1)
        errors = np.abs(np.diff(values) - rises)
        if errors[0] > errors[1]:
            end, last = between, middle
        else:
            start, first = between, middle
    return names[first][0]
