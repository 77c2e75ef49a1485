"""Which latents to integrate out for each left-out set: those that it helps to place.

Any choice gives the right answer in the limit. A better one makes the weights more even.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...graph.tape import spell
from ...linalg.ordering import without_diagonal
from ...structure.interactions import find_dependence
from ..likelihood import Likelihood

_MOST_LINKS = 4e7  # between terms and latents; a model with more is too dense to have blocks
_LARGEST = 256  # latents in a block, whose precision is dense
_MOSTLY = 0.5  # of a global's observations; a set with fewer does not place it


class Reach(NamedTuple):
    """How far a block extends beyond the set's own latents."""

    #: The least share of a latent's observations in the set, or of its neighbours in the block.
    share: float
    #: How often the block takes in its neighbours.
    steps: int
    #: Whether it takes in unbounded globals too. Otherwise only those that mostly the set informs.
    globals: bool


class Blocks:
    """Chooses blocks, from the latents that each observation's term depends on.

    :param codes: the set of each observation.
    :param is_global: a mask of the latents, as is ``is_real``.
    """

    def __init__(
        self, likelihood: Likelihood, codes: np.ndarray, is_global: np.ndarray, is_real: np.ndarray
    ) -> None:
        self._is_global, self._is_real, dim = is_global, is_real, len(is_real)
        self._likelihood, tape = likelihood, likelihood.tape
        sets, names = find_dependence(tape, dim)
        terms = [
            names[op.start : op.start + op.size][spell(op.weight, op.size) != 0]
            for op in tape.ops
            if op.weight is not None
        ]
        counts = np.bincount(np.concatenate([names[:0], *terms]), minlength=sets.count)
        rows, starts = names[tape.watched], sets.starts[: sets.count + 1]
        links = np.full(starts[-1], float(sets.sizes(rows).sum() <= _MOST_LINKS))
        members = sp.csr_array((links, sets.items[: starts[-1]], starts), (sets.count, dim))
        members.eliminate_zeros()
        #: The log density's terms, and for each latent how many of them it enters.
        self.terms, self.degree = int(counts.sum()), counts @ members
        self._own = sp.csr_array((np.ones(len(rows)), (codes, rows)), (codes.max() + 1, sets.count))
        self._members, self._rows = members, self._own.sum(0) @ members

    @cached_property
    def _neighbours(self) -> sp.csr_array:
        """Column ``j`` shares one out among the locals that latent ``j`` interacts with."""
        graph = without_diagonal(self._likelihood.interactions.graph)
        graph = sp.csr_array(graph * (~self._is_global[:, None]).astype(float))
        graph.eliminate_zeros()
        return _scaled(graph, graph.sum(0))

    def choose(self, sets: np.ndarray, reach: Reach) -> sp.csr_array:
        """A row for each of these sets, with ones at its block."""
        free = ~self._is_global | self._is_real & reach.globals
        least = np.where(free, reach.share, _MOSTLY)
        blocks = _largest(_scaled(self._own[sets] @ self._members, self._rows), least)
        for _ in range(reach.steps):
            blocks = _largest(blocks @ self._neighbours + 2 * blocks, np.where(free, least, 2))
        return blocks


def padded(blocks: sp.csr_array) -> np.ndarray:
    """A row of latents for each block, filled up with -1."""
    sizes = np.diff(blocks.indptr)
    found = np.full((len(sizes), sizes.max()), -1)
    found[np.arange(sizes.max()) < sizes[:, None]] = blocks.indices
    return found


def _scaled(matrix: sp.csr_array, totals: np.ndarray) -> sp.csr_array:
    matrix.data /= totals[matrix.indices]
    return matrix


def _largest(shares: sp.csr_array, least: np.ndarray) -> sp.csr_array:
    """Ones at the entries that reach ``least``; in a crowded row, only at the largest."""
    shares.data[shares.data < least[shares.indices]] = 0
    shares.eliminate_zeros()
    for row in np.flatnonzero(np.diff(shares.indptr) > _LARGEST):
        own = shares.data[shares.indptr[row] : shares.indptr[row + 1]]
        own[np.argsort(-own, kind="stable")[_LARGEST:]] = 0
    return sp.csr_array(shares > 0).astype(float)
