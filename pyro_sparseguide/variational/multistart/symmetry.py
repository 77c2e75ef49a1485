"""Find the relabellings: swaps of elements within sites that leave the density as it was."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch.distributions import constraints

from ...linalg.gaussian import Gaussian
from ...model.layout import Layout, Site
from ..objective import Objective

_MOST_LABELS = 24  # a longer axis is one of groups, whose swaps are too many to try
_MOST_TRIALS, _LEAST_TRIALS, _TRIAL_WORK = 512, 16, 1e7  # for each number of labels
_ROUNDING, _SINGLE_ROUNDING = 1e-9, 1e-6  # of the log density; a float32 model has less to give
_DRAWS = 32  # pairs; with fewer, a swapped Gaussian's spread is too rough
_SAME = 0.3  # SDs; the copy is the mode itself, as for two groups with the same data
_DISTINCT = 2.5  # of the sum of two copies' SDs; chains pass between closer ones


class _Part(NamedTuple):
    """Where the labels are: along axes of one site, or, with no axes, over the sites of a loop."""

    sites: tuple[Site, ...]
    axes: tuple[int, ...] = ()

    def swap(self, points: np.ndarray, a: int, b: int) -> None:
        """Exchange two labels, in place."""
        site = self.sites[0]
        if len(self.sites) > 1:
            one, other = self.sites[a].coordinates, self.sites[b].coordinates
            points[:, one], points[:, other] = points[:, other], points[:, one]
        elif not self.axes:  # the share of the first of two labels
            points[:, site.coordinates] *= -1
        else:
            free = points[:, site.coordinates]
            plain = site.is_elementwise
            value = free.reshape(-1, *site.shape) if plain else site.constrain(free)
            order = list(range(site.shape[self.axes[0]]))
            order[a], order[b] = b, a
            for axis in self.axes:
                value = value[(slice(None),) * (axis + 1) + (order,)]
            value = value if plain else site.transform.inv(value).numpy()
            points[:, site.coordinates] = value.reshape(free.shape)


class _Group(NamedTuple):
    """Labels that may be permuted freely, in all these parts at once."""

    parts: tuple[_Part, ...]
    labels: range

    def swapped(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The points under each swap of two labels, with the later of the two."""
        for a, b in itertools.combinations(self.labels, 2):
            yield b, _swapped(self.parts, points, a, b)


class Symmetries:
    """A density's label switchings, by which modes are aligned and their copies counted."""

    def __init__(self, held: Objective, layout: Layout, q: Gaussian) -> None:
        self._held, self._groups = held, list[_Group]()
        self._rounding = _ROUNDING if layout.dtype.itemsize == 8 else _SINGLE_ROUNDING
        point = q.place(np.random.default_rng(0).standard_normal((1, q.dim)))
        for count, choices in _labelled(layout).items():
            self._find(point, count, choices)

    def count(self, q: Gaussian) -> int | None:
        """The distinct copies of a mode, or ``None`` if some overlap."""
        if not self._groups:
            return 1
        total, draws = 1, self._draws(q)
        for group in self._groups:
            alike = dict.fromkeys(group.labels, 1)
            for later, copy in group.swapped(draws):
                gap = np.abs(copy.mean(0) - q.loc) / (copy.std(0) + q.sd)
                if gap.max() < _SAME:
                    alike[later] += 1
                elif not gap.max() > _DISTINCT:
                    return None
            total *= math.factorial(len(group.labels)) // math.prod(alike.values())
        return total

    def aligned(self, loc: np.ndarray, q: Gaussian) -> np.ndarray:
        """The copy of a point that swaps bring nearest to the Gaussian."""
        return self._nearest(loc[None], q)[0]

    def marginals(self, other: Gaussian, q: Gaussian) -> Gaussian:
        """A Gaussian with the means and SDs of the copy of ``other`` that is nearest to ``q``."""
        if not self._groups:
            return other
        points = np.vstack([other.loc, self._draws(other)])
        if (copy := self._nearest(points, q)) is points:
            return other
        return Gaussian.diagonal(copy[0], q.pattern, copy[1:].std(0))

    def _nearest(self, points: np.ndarray, q: Gaussian) -> np.ndarray:
        """The first point chooses the swaps, and the rest follow it."""

        def distance(copy: np.ndarray) -> float:
            return np.log1p(((copy[0] - q.loc) / q.sd) ** 2).sum()

        least = distance(points)
        for parts, labels in self._groups:
            for _ in labels:
                before = points
                for a, b in itertools.combinations(labels, 2):
                    if (found := distance(_swapped(parts, points[:1], a, b))) < least:
                        points, least = _swapped(parts, points, a, b), found
                if points is before:
                    break
        return points

    def _draws(self, q: Gaussian) -> np.ndarray:
        return q.place_pairs(np.random.default_rng(0).standard_normal((_DRAWS, q.dim)))

    def _find(self, point: np.ndarray, count: int, choices: list[list[_Part]]) -> None:
        """Try each two neighbouring labels, in every combination of parts that can be afforded."""
        most = np.clip(_TRIAL_WORK // self._held.work, _LEAST_TRIALS, _MOST_TRIALS) // (count - 1)
        combinations = list(itertools.islice(_combinations(choices), max(int(most), 1)))
        parts = list(dict.fromkeys(itertools.chain(*combinations)))
        uses = np.array([[part in chosen for part in parts] for chosen in combinations], float)
        moves = [[_swapped([p], point, a, a + 1)[0] for p in parts] for a in range(count - 1)]
        trials = (point + uses @ (np.array(moves) - point)).reshape(-1, point.size)
        values = self._held.density.value(np.vstack([point, trials]))
        same = np.abs(values[1:] - values[0]) < self._rounding * (1 + abs(values[0]))
        same, taken = same.reshape(count - 1, -1), set[tuple[Site, int]]()
        for k in np.argsort(uses.sum(1), kind="stable"):  # a union of two groups is no third
            sites = [part.sites[0] for part in combinations[k]]
            free = [a for a in range(count - 1) if same[a, k]]
            free = [a for a in free if taken.isdisjoint(itertools.product(sites, [a]))]
            taken.update(itertools.product(sites, free))
            for run in np.split(free, np.flatnonzero(np.diff(free) > 1) + 1) if free else ():
                self._groups.append(_Group(combinations[k], range(run[0], run[-1] + 2)))


def _swapped(parts: Sequence[_Part], points: np.ndarray, a: int, b: int) -> np.ndarray:
    points = points.copy()
    for part in parts:
        part.swap(points, a, b)
    return points


def _labelled(layout: Layout) -> dict[int, list[list[_Part]]]:
    """For each number of labels, the sites that may carry them, each with the ways that it may."""
    found, loops = defaultdict(list), defaultdict(list)
    for site in layout:
        loops[re.sub(r"\d+", "*", site.name), site.shape, site.size].append(site)
    for sites in (sites for sites in loops.values() if len(sites) <= _MOST_LABELS):
        if len(sites) > 1:
            found[len(sites)].append([_Part(tuple(sites))])
        for site in sites:
            simplex = "Simplex" in repr(site.support)
            shape = site.shape if site.is_elementwise or simplex else site.shape[: site.batch_rank]
            for count in sorted({n for n in shape if 1 < n <= _MOST_LABELS}):
                axes = tuple(axis for axis, n in enumerate(shape) if n == count)
                ways = dict.fromkeys([axes, *((axis,) for axis in axes)])
                found[count].append([_Part((site,), way) for way in ways])
            if site.size == 1 and isinstance(site.support, constraints.interval):
                found[2].append([_Part((site,))])
    return found


def _combinations(choices: list[list[_Part]]) -> Iterator[tuple[_Part, ...]]:
    """Ways to choose some of the sites: nearly all and very few come first."""
    total = len(choices)
    for size in sorted(range(total, 0, -1), key=lambda size: min(total - size, size)):
        for chosen in itertools.combinations(choices, size):
            yield from itertools.product(*chosen)
