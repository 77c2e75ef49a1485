"""Climb within every small block of locals at once, with the globals held.

Blocks share no term, so one gradient serves them all. The density's value does not say which block
rose, so each one's line search goes by the slopes at the two ends of its step.
"""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...linalg.gaussian import Gaussian
from ...linalg.triangular import multiply
from ..lbfgs import LBFGS, dot
from ..objective import Objective
from .local_search import SUMMIT_GAIN

_LARGEST = 12  # coordinates; a larger block's climbs seldom end on a summit
_STARTS, _SCATTER = 8, 1.5  # as many as one batch holds; in unconstrained units
_MOST_EXCHANGED = 4  # of a block's coordinates; their six exchanges fill the other starts
_STEPS, _MEMORY = 25, 4  # most climbs are back at the fit after a few steps
_APART = 4.0  # SDs; a block that ends nearer is on its way back


def block_summits(
    held: Objective, q: Gaussian, graph: sp.csr_array
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The coordinates and the values of each block, wherever its climbs ended far from the fit."""
    blocks = _blocks(graph, np.flatnonzero(~held.globals))
    if not len(blocks):
        return []
    summits = {}
    for end in _climb(held, q, blocks, _starts(q, blocks, held.rng)):
        shifts = (end - q.loc) / q.sd / _APART
        for block in blocks[(np.abs(shifts[blocks]) * (blocks >= 0) > 1).any(1)]:
            own = block[block >= 0]
            summits[own[0], shifts[own].astype(int).tobytes()] = own, end[own]
    return list(summits.values())


def _blocks(graph: sp.csr_array, local: np.ndarray) -> np.ndarray:
    """A row of coordinates for each, padded with -1."""
    labels = connected_components(graph[local][:, local], directed=False)[1]
    sizes, members = np.bincount(labels), local[np.argsort(labels, kind="stable")]
    wanted = (sizes > 1) & (sizes <= _LARGEST)
    filled = np.arange(sizes[wanted].max(initial=0)) < sizes[wanted, None]
    blocks = np.full(filled.shape, -1)
    blocks[filled] = members[wanted.repeat(sizes)]
    return blocks


def _starts(q: Gaussian, blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The blocks' values reflected, exchanged in pairs, and scattered."""
    members, starts = blocks[blocks >= 0], np.tile(q.loc, (_STARTS, 1))
    starts[:, members] += _SCATTER * rng.standard_normal((_STARTS, len(members)))
    starts[0, members] = -q.loc[members]
    exchanges = itertools.combinations(range(min(blocks.shape[1], _MOST_EXCHANGED)), 2)
    for start, pair in zip(starts[1:], exchanges):
        both = blocks[blocks[:, pair[1]] >= 0][:, pair]
        start[members] = q.loc[members]
        start[both] = q.loc[both[:, ::-1]]
    return starts


def _climb(held: Objective, q: Gaussian, blocks: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """In the Gaussian's geometry, with a row for each block of each start.

    The density is blurred by each coordinate's width, or climbs would end in a funnel's neck.
    """
    filled, width = blocks >= 0, blocks.shape[1]
    members, blur = blocks[filled], np.zeros((2, 1, q.dim))
    blur[0, 0, members] = held.conditional_sd(q)[members] * held.rng.choice([-1, 1], len(members))
    blur[1] = -blur[0]

    def by_block(whole: np.ndarray) -> np.ndarray:
        return np.where(filled, whole[:, blocks], 0).reshape(-1, width)

    def place(white: np.ndarray) -> np.ndarray:
        whole = np.zeros_like(starts)
        whole[:, members] = white.reshape(-1, *blocks.shape)[:, filled]
        return q.place(whole)

    def slope_at(white: np.ndarray) -> np.ndarray:
        gradients = held.density.gradient((place(white) + blur).reshape(-1, q.dim))
        return by_block(q.whiten(gradients.reshape(2, -1, q.dim).mean(0)))

    white = by_block(multiply(q.pattern, q.values, starts - q.loc, transpose=True))
    lbfgs, slope, length = LBFGS(len(white), _MEMORY), slope_at(white), np.ones((len(white), 1))
    for _ in range(_STEPS):
        direction = lbfgs.direction(slope)
        going = (dot(direction, slope) > SUMMIT_GAIN) | (dot(slope, slope) > 1)
        if not (going & (dot(white, white) > _APART**2)).any():
            break
        step = np.where(going, length * direction, 0)
        new_slope = slope_at(white + step)
        rise = dot(step, slope + new_slope)[:, 0] / 2
        rose, length = lbfgs.judge(direction, length, rise, slope, new_slope)
        white, slope = np.where(rose, white + step, white), np.where(rose, new_slope, slope)
    return place(white)
