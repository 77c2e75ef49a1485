"""Find a change of coordinates on a tape, and take it only where it cuts the links."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..graph.compile.factoring import LONG
from ..graph.compile.rolling import roll
from ..graph.coordinates import chains as kinds
from ..graph.coordinates.chains import Chains
from ..graph.coordinates.change import CoordinateChange, Substitution
from ..graph.coordinates.composed import Composed
from ..graph.coordinates.formulas import Formula
from ..graph.coordinates.noncentring import non_centred
from ..graph.coordinates.paths import Paths
from ..graph.coordinates.rewriting import rewrite
from ..graph.coordinates.screening import may_hold_sums
from ..graph.density import CompiledDensity
from ..graph.record.lower import Lowered
from ..linalg.ordering import dense_rows, fill_reducing_order
from .interactions import Interactions, find_interactions

_MOST_SUBSTITUTIONS = 5  # as for the mean of a series that is summed three times, beside a loop
_ROUNDING = 1e-5  # that of the third differences of a long series' third sums


class Changed(NamedTuple):
    """A model in other coordinates."""

    change: CoordinateChange
    density: CompiledDensity
    found: Interactions


def find_change(
    lowered: Lowered, density: CompiledDensity, eligible: np.ndarray, limit: int
) -> Changed | None:
    """As :func:`change_tape`, without holding on to the tape."""
    found = change_tape(lowered, density, eligible, limit)
    return found[0] if found else None


def change_tape(
    lowered: Lowered, density: CompiledDensity, eligible: np.ndarray, limit: int
) -> tuple[Changed, Lowered] | None:
    """The model in sparser coordinates, and its tape in them, with any further outputs.

    :param density: that of ``lowered``, which has no branches.
    :param eligible: for each latent coordinate, whether it may be replaced.
    :param limit: the most entries that the interactions may hold.
    """
    dim, steps = len(eligible), list[Substitution]()
    if eligible.sum() < LONG or not (lowered.tape.scans or may_hold_sums(density.tapes[0], dim)):
        return None
    reach = np.zeros(dim)  # how many earlier latents each was linked to
    while len(steps) < _MOST_SUBSTITUTIONS:
        paths = Paths(lowered.tape, lowered.outputs[0].item(), eligible)
        tries = (_substitute(lowered, paths, kind, eligible, reach, limit) for kind in kinds.KINDS)
        if (taken := next(filter(None, tries), None)) is None:
            break
        lowered, steps = taken[0], [*steps, taken[1]]
    if not steps:
        return None
    change = CoordinateChange(steps)
    new = CompiledDensity(lowered, change.from_model(density.start))
    found, own = find_interactions(new.tapes[0], dim, limit), np.flatnonzero(change.changed)
    halved = found.complete and found.graph[own][:, own].nnz <= reach.sum()
    sound = halved and _agree(density, new, change)
    return (Changed(change, new, found), lowered) if sound else None


def _agree(old: CompiledDensity, new: CompiledDensity, change: CoordinateChange) -> bool:
    """Whether the way there and back keeps its digits, which that of an explosive series cannot."""
    point = new.start[None]
    expected = Composed(old, change).value(point)
    returns = np.allclose(change.to_model(new.start), old.start, _ROUNDING, _ROUNDING)
    return returns and np.allclose(new.value(point), expected, _ROUNDING, _ROUNDING)


def _substitute(
    lowered: Lowered,
    paths: Paths,
    kind: Callable,
    eligible: np.ndarray,
    reach: np.ndarray,
    limit: int,
) -> tuple[Lowered, Substitution] | None:
    """One round, with the chains of one kind. If it succeeds, ``reach`` takes them in."""
    chains = kind(paths, dim := len(reach))
    if not len(chains.ends):
        return None
    if kind is kinds.recursions:
        chains = non_centred(paths, chains, eligible)
    if kind is kinds.sums:
        chains = _along_the_links(lowered, paths, chains, dim, limit)
    with np.errstate(all="ignore"):
        new = rewrite(lowered, paths, chains)
    undo = new and Formula.extract(new.lowered.tape, new.outputs, dim)
    terms = undo and Formula.extract(lowered.tape, chains.terms(lowered.tape), dim)
    if not (new and undo and terms):
        return None
    latents = paths.latent[chains.ends]
    earlier = paths.steps[chains.ends] if kind is kinds.recursions else chains.ranks + 1
    reach[latents] = np.maximum(reach[latents], earlier)
    return new.lowered, Substitution(chains.kind, latents, chains.ranks, undo, terms)


def _along_the_links(
    lowered: Lowered, paths: Paths, chains: Chains, dim: int, limit: int
) -> Chains:
    """Add a sum's terms in an order of little fill, since each is linked to the next.

    In the order given, the regions of a map may lie anywhere, and the factor would fill in.
    """
    tape = copy(lowered.tape)
    tape.ops = list(tape.ops)
    for k in chains.served:
        op = tape.ops[k]
        tape.ops[k] = replace(op, kind="fma", count=op.size, operands=(1.0, 1.0, 0.0), detail=None)
    rolled = roll(tape, lowered.outputs[0], lowered.alarms[:0])
    graph = find_interactions(rolled, dim, limit).graph
    position = np.argsort(fill_reducing_order(graph, dense_rows(graph), limit))
    order = np.lexsort((position[paths.latent[chains.ends]], np.cumsum(chains.ranks == 0)))
    return chains._replace(ends=chains.ends[order])
