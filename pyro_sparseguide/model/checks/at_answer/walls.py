"""Whether the density is still high where it ceases to be finite: a wall, or hard boundary."""

from collections.abc import Sequence

import numpy as np

from ....graph.density import Density

_REACHES = np.array([0.0, 2, 4, 8, 16, 32, 64, 256])  # SDs at which a wall is looked for
_STILL_HIGH = 1.0  # nats below the centre; a wall where the density is lower cuts off little
_DRAWS_PER_SITE = 6  # so that the search costs in proportion to the review that it is part of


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
    for k in sorted(picks, key=lambda k: -abs(pull[k]))[: 1 + len(draws) // _DRAWS_PER_SITE]:
        steps, floor = _REACHES, None
        for _ in range(2):
            points = np.tile(centre, (len(steps), 1))
            points[:, k] += np.copysign(sd[k], pull[k]) * steps
            values = density.value(points)
            floor = values[0] - _STILL_HIGH if floor is None else floor
            beyond = ~np.isfinite(values)
            if beyond[0] or not beyond.any() or values[(first := beyond.argmax()) - 1] < floor:
                break
            steps = np.linspace(steps[first - 1], steps[first], len(steps))
        else:
            return names[np.searchsorted(ends, k, side="right") - 1][0], points[first]
    return None
