"""Choose the elements that are to stand in for latents: a recursion's states, or partial sums."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..compile.factoring import LONG
from ..tape import ID, Tape, spell
from .paths import Paths
from .screening import is_long_sum

SUMS = "the partial sums of a sum or a mean"


class Chains(NamedTuple):
    """Each new coordinate is the sum of its chain's ``ends`` so far. A state is a chain of one."""

    #: As the printed structure calls the new coordinates.
    kind: str
    #: Elements, chain after chain. Each ends the path of the latent that is replaced.
    ends: np.ndarray
    #: The place of each in its chain.
    ranks: np.ndarray
    #: The operations, scans or sums, that may be read from the new coordinates.
    served: list[int]
    #: If there are ``scales``, the new coordinates are ``(ends - levels) / scales``: all elements.
    scales: np.ndarray | None = None
    levels: np.ndarray | float = 0.0

    def terms(self, tape: Tape) -> np.ndarray:
        """The elements whose running sums are the new coordinates."""
        if self.scales is None:
            return self.ends
        return tape.div(tape.sub(self.ends, self.levels), self.scales)


def recursions(paths: Paths, dim: int) -> Chains:
    ends = paths.states()
    ends = ends if len(ends) >= LONG // 2 else ends[:0]
    return Chains("the states of a recursion", ends, np.zeros(len(ends), ID), [])


def scans(paths: Paths, dim: int) -> Chains:
    tape = paths.tape
    served = [k for k in paths.curved if tape.ops[k].start in tape.scans]
    found = [tape.scans[tape.ops[k].start] for k in served]
    rows = [(x.ravel(), np.arange(x.size) // x.shape[1]) for x in found]
    return Chains("the values of a cumsum", *_claim(paths, rows, dim), served)


def sums(paths: Paths, dim: int) -> Chains:
    ops = paths.tape.ops
    served = [k for k in paths.curved if is_long_sum(ops[k], dim)]
    rows = [
        (spell(ops[k].operands[0], ops[k].count), spell(ops[k].detail, ops[k].count))
        for k in served
    ]
    return Chains(SUMS, *_claim(paths, rows, dim), served)


#: In the order in which they are tried: a sum is often over the results of the other two.
KINDS: tuple[Callable[[Paths, int], Chains], ...] = (recursions, scans, sums)


def _claim(
    paths: Paths, sums: list[tuple[np.ndarray, np.ndarray]], dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """The terms that have a latent to themselves, in the rows that have many such.

    :param sums: the terms of each operation, and the row of each term.
    """
    taken, ends, ranks = np.zeros(dim, bool), [np.empty(0, ID)], [np.empty(0, int)]
    for terms, rows in sums:
        order = np.argsort(rows, kind="stable")
        terms, rows = terms[order], rows[order]
        latents, first, uses = np.unique(paths.latent[terms], True, return_counts=True)
        own = np.sort(first[(latents >= 0) & (uses == 1) & ~taken[latents]])
        own = own[np.bincount(rows[own])[rows[own]] >= LONG - 1]  # a series may start at zero
        taken[paths.latent[terms[own]]] = True
        ends.append(terms[own])
        ranks.append(np.arange(len(own)) - np.searchsorted(rows[own], rows[own]))
    return np.concatenate(ends), np.concatenate(ranks)
