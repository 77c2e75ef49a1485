"""The pairs of coordinates on which a function's Hessian can be nonzero anywhere."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..graph.density import Density
from ..graph.nodes import Graph
from .flows import Flow, Flows
from .sets import Sets


@dataclass
class Interactions:
    #: Symmetric and boolean.
    graph: sp.csr_array
    #: The largest set of coordinates that one operation couples all together.
    densest: np.ndarray
    #: False if sets too large to list were replaced by chains.
    complete: bool = True

    def __or__(self, other: "Interactions") -> "Interactions":
        densest = max(self.densest, other.densest, key=len)
        return Interactions(self.graph + other.graph, densest, self.complete and other.complete)


def find_interactions(graph: Graph, dim: int, limit: int) -> Interactions:
    """Follow dependence through a lowered graph, for the first ``dim`` entries of its input.

    :param limit: the most entries that the result may hold.
    """
    sets = Sets(dim)
    left, right = _coupled_sets(Flows(graph), sets)
    cost = sets.sizes(left) * sets.sizes(right)
    width = np.minimum(sets.sizes(left), sets.sizes(right))
    widest = width.argmax(keepdims=True) if len(width) else []
    densest = np.unique(np.concatenate([[], *map(sets.members, [*left[widest], *right[widest]])]))
    ceiling = limit
    while (joined := sets.join(left[cost <= ceiling], right[cost <= ceiling], limit)) is None:
        ceiling = int(cost[cost <= ceiling].max()) // 16
    dropped = np.unique(np.append(left[cost > ceiling], right[cost > ceiling]))
    if len(dropped):
        chain = sets.members(sets.unite(1, np.zeros_like(dropped), dropped)[0])
        steps = sp.csr_array((np.ones(len(chain) - 1, bool), (chain[1:], chain[:-1])), (dim, dim))
        joined = joined + steps + steps.T
    return Interactions(joined, densest.astype(int), not len(dropped))


def probe_interactions(density: Density, points: np.ndarray, dim: int) -> Interactions:
    """Move each coordinate in turn and see which gradients change, for code that cannot be read.

    It costs ``dim`` gradients at each point. Steps are long, so that they cross most kinks.
    """
    rows: list[sp.csr_array] = []
    for point, base in zip(points, density.gradient(points)):
        changed = []
        for j in range(dim):
            moved = point.copy()
            moved[j] += 0.5 if len(rows) % 2 else -0.5
            changed.append(np.flatnonzero((density.gradient(moved[None])[0] != base)[:dim]))
        starts = np.cumsum([0, *map(len, changed)])
        entries = (np.ones(starts[-1], bool), np.concatenate(changed), starts)
        rows.append(sp.csr_array(entries, shape=(dim, dim)))
    half = sum(rows[1:], rows[0])
    return Interactions(half + half.T, np.empty(0, int))


def _coupled_sets(flows: Flows, sets: Sets) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of sets that meet in a coupling which reaches the output."""
    live, needed, last_use = _look_back(flows)
    names = {flows.input: np.pad(np.arange(1, sets.dim + 1), (0, flows.input.size - sets.dim))}
    pairs = [np.empty(0, np.int64)]
    for flow in flows.order[1:]:
        if flow not in live:
            continue
        if flow.coupled:
            a, b = (names[source][live[flow]] for source, _, _ in flow.links)
            codes = (np.minimum(a, b) << 32 | np.maximum(a, b))[(a > 0) & (b > 0)]
            pairs.append(codes[np.diff(codes, prepend=0) != 0])
        if flow in needed:
            names[flow] = _gather(flow, names, sets)
        for source, _, _ in flow.links:
            if last_use[source] is flow:
                names.pop(source, None)
    codes = np.sort(np.concatenate(pairs))
    codes = codes[np.diff(codes, prepend=0) != 0]
    return codes >> 32, codes & 0xFFFFFFFF


def _look_back(flows: Flows) -> tuple[dict[Flow, np.ndarray], set[Flow], dict[Flow, Flow]]:
    """Which elements reach the output, which flows feed a coupling, and who reads each last."""
    live = {flows.output: np.ones(flows.output.size, bool)}
    needed: set[Flow] = set()
    last_use: dict[Flow, Flow] = {}
    for flow in reversed(flows.order):
        for source, rows, columns in flow.links if flow in live else ():
            last_use.setdefault(source, flow)
            if flow.coupled or flow in needed:
                needed.add(source)
            reached = live[flow] if rows is None else live[flow][rows]
            mask = live.setdefault(source, np.zeros(source.size, bool))
            mask[reached if columns is None else columns[reached]] = True
    return live, needed, last_use


def _gather(flow: Flow, names: dict[Flow, np.ndarray], sets: Sets) -> np.ndarray:
    """The set of coordinates that each element depends on."""
    links = flow.links[:1] if flow.coupled and flow.links[0][0] is flow.links[1][0] else flow.links
    found = [names[s] if columns is None else names[s][columns] for s, _, columns in links]
    if not links:
        return np.zeros(flow.size, np.int64)
    if len(links) == 1 and links[0][1] is None:
        return found[0]
    rows = [np.arange(flow.size) if r is None else r for _, r, _ in links]
    return sets.unite(flow.size, np.concatenate(rows), np.concatenate(found))
