"""Look for modes that differ from the fit in one coordinate, or in one small block of locals.

Coordinates that share no term are moved together, since each one's gradient is then its own. What
the gradients suggest is weighed by the density itself, one change at a time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linalg.gaussian import Gaussian, chunks
from ...structure.colouring import Colouring
from ..objective import Objective
from .blocks import block_summits
from .findings import LEAST_LOG_MASS

_REACHES = 2.5 * 2.3 ** np.arange(7)  # SDs; a coarser grid steps over the near side of a mode
_FARTHEST = 1e9  # SDs, for a rise that outlasts the grid
_BISECTIONS = 14  # of a logarithm; fewer would miss the top of a narrow, distant mode
_HAIR = 1e-6  # SDs; across a longer difference, a kink would pass for a spike
_SPIKE = 5.0  # times narrower than the fit; chains find a blunter peak by themselves
_SPIKE_FOOT = 4.0  # of its own SDs, where a spike has sunk into its surroundings
_DIP = 1.5  # nats; chains cross a shallower valley, and a heavy tail has none
_COPIES = 16  # of a batch of points that are to fit in a chunk of memory


class Change(NamedTuple):
    """A conditional mode: other values for a few coordinates, with their mass over the fit's."""

    coordinates: np.ndarray
    loc: np.ndarray
    widening: float
    log_mass: float


class Probes:
    """Scans along each coordinate and climbs within each block, with the rest held at the fit.

    :param graph: links the coordinates that share a term.
    :param peaks: where the priors may have spikes, besides at zero.
    :param work: what the probes may spend.
    """

    def __init__(
        self, held: Objective, q: Gaussian, graph: sp.csr_array, peaks: np.ndarray, work: float
    ) -> None:
        self._held, self._q, self._graph = held, q, graph
        self._peaks = np.stack([np.zeros(q.dim), peaks])
        self._sd = held.conditional_sd(q)
        self._left = self._allowed = work / held.work  # evaluations
        # A global is weighed with the locals spread out, or a funnel's neck would pass for a mode.
        blur = q.place(held.noise(1) * ~held.globals) - q.loc
        self._bases = q.loc + np.vstack([np.zeros(q.dim), blur * ~held.globals])
        self._levels = held.density.value(self._bases)
        #: Whether the work sufficed.
        self.complete = True

    def changes(self) -> list[Change]:
        """Those with real mass, the heaviest first. No two share a coordinate."""
        found, taken, kept = [*self._of_blocks(), *self._of_coordinates()], set[int](), []
        for change in sorted(found, key=lambda change: -change.log_mass):
            if taken.isdisjoint(change.coordinates):
                kept.append(change)
                taken.update(change.coordinates)
        return kept

    def _of_coordinates(self) -> Iterator[Change]:
        colours = Colouring(self._graph).colours
        grid = np.concatenate([_REACHES, -_REACHES])[:, None] * self._sd
        hairs = [self._peaks - self._q.loc + hair * self._sd for hair in (-_HAIR, _HAIR)]
        moves, sizes = np.vstack([grid, *hairs]), np.bincount(colours)
        most = max(int(self._allowed // len(moves)), 1)
        self.complete &= len(sizes) <= most
        colours[~np.isin(colours, np.argsort(-sizes, kind="stable")[:most])] = -1
        slopes = self._slopes(moves, colours)
        self._left = self._allowed  # as much again, to weigh what shows
        for peak, below, above in zip(self._peaks, *np.split(slopes[len(grid) :], 2)):
            variance = 2 * _HAIR * self._sd / (below - above)
            yield from self._spikes(peak + variance * (below + above) / 2, np.sqrt(variance))
        for side in np.split(np.arange(len(grid)), 2):
            yield from self._rises(grid[side], 1 + grid[side] * slopes[side], colours)

    def _spikes(self, places: np.ndarray, widths: np.ndarray) -> Iterator[Change]:
        """Narrow peaks, over which a wide Gaussian's draws pass."""
        q, sd = self._q, self._sd
        some = np.flatnonzero(_SPIKE * widths < sd)
        # What the Gaussian expects to be gained when the other coordinates follow.
        gains = (places - q.loc) ** 2 * (sd**-2 - q.sd**-2) / 2 + np.log(sd / q.sd)
        tops = [Change(np.array([i]), places[[i]], widths[i] / sd[i], gains[i]) for i in some]
        for top in self._weighed(tops):
            (i,) = top.coordinates
            locs = top.loc + _SPIKE_FOOT * widths[i] * np.array([[0], [-1], [1]])
            height, *feet = self._heights([top._replace(loc=loc) for loc in locs])
            if max(feet) < height - _DIP:
                yield top

    def _rises(self, grid: np.ndarray, slopes: np.ndarray, colours: np.ndarray) -> Iterator[Change]:
        """Second peaks of the mass in each factor of distance, which counts a wide mode's volume.

        :param slopes: of the logarithm of that mass, at the ``grid`` of moves to one side.
        """
        again = (slopes > 0) & np.logical_or.accumulate(slopes < 0)
        if not (rising := again.any(0)).any():
            return
        first, columns = again.argmax(0), np.arange(self._q.dim)
        over = ~again & (np.arange(len(grid))[:, None] > first)
        grid = np.vstack([grid, grid[0] * _FARTHEST])
        last = np.where(over.any(0), over.argmax(0), len(grid) - 1)
        near, far, colours = grid[last - 1, columns], grid[last, columns], colours.copy()
        colours[~rising] = -1
        for _ in range(_BISECTIONS):
            middle = near * np.sqrt(far / near)
            up = 1 + middle * self._slopes(middle[None], colours)[0] > 0
            near, far = np.where(up, middle, near), np.where(up, far, middle)
        ends = np.stack([near, far])
        fall = -np.diff(ends * self._slopes(ends, colours), axis=0)[0] / np.log(far / near)
        widening = np.abs(near) / np.sqrt(fall) / self._sd
        some = np.flatnonzero(rising & (widening > 0))
        tops = (Change(i, self._q.loc[i] + near[i], widening[i[0]], 0) for i in some[:, None])
        for top in self._weighed(list(tops)):
            (i,) = top.coordinates
            moves = grid[first[i] - 1 : first[i] + 1, i]
            valley = self._heights([top._replace(loc=self._q.loc[i] + move) for move in moves])
            valley += np.log(moves / near[i] * top.widening)
            if valley.min() < top.log_mass - _DIP:
                yield top

    def _of_blocks(self) -> Iterator[Change]:
        summits = block_summits(self._held, self._q, self._graph)
        for top in self._weighed([Change(own, loc, 1.0, 0) for own, loc in summits]):
            way = np.linspace(top.loc, self._q.loc[top.coordinates], 5)[1:-1]
            valley = self._heights([top._replace(loc=loc) for loc in way])
            if valley.min() < min(top.log_mass, 0) - _DIP:
                yield top

    def _slopes(self, moves: np.ndarray, colours: np.ndarray) -> np.ndarray:
        """Each coordinate's gradient when its colour alone makes each move; none for colour -1."""
        used, slopes = np.unique(colours[colours >= 0]), np.full(moves.shape, np.nan)
        for some in chunks(len(used), _COPIES * moves.size):
            masks = (colours == used[some, None])[:, None]
            points = self._q.loc + np.where(masks, moves, 0)
            found = self._held.density.gradient(points.reshape(-1, self._q.dim))
            for mask, own in zip(masks[:, 0], found.reshape(points.shape)):
                slopes[:, mask] = own[:, mask]
        self._left -= len(used) * len(moves)
        return slopes

    def _weighed(self, tops: list[Change]) -> Iterator[Change]:
        """Those that have real mass, once their heights and widths are counted."""
        for top, height in zip(tops, self._heights(tops)):
            if (mass := top.log_mass + height + math.log(top.widening)) > LEAST_LOG_MASS:
                yield top._replace(log_mass=mass)

    def _heights(self, changes: list[Change]) -> np.ndarray:
        """How the log density rises with each change by itself; ``nan`` once the work is spent."""
        heights, count = np.full(len(changes), np.nan), min(len(changes), max(int(self._left), 0))
        self._left -= count
        self.complete &= count == len(changes)
        for some in chunks(count, _COPIES * self._q.dim):
            dense = np.array([self._held.globals[x.coordinates[0]] for x in changes[some]])
            owners = np.append(np.arange(len(dense)), np.flatnonzero(dense))
            bases = np.append(dense, np.full(dense.sum(), 2))
            points = self._bases[bases]
            for point, owner in zip(points, owners):
                change = changes[some.start + owner]
                point[change.coordinates] = change.loc
            rises = self._held.density.value(points) - self._levels[bases]
            heights[some] = np.bincount(owners, rises) / (1 + dense)
        return heights
