"""Present a fit to the sampler."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..distributed.ranks import Ranks
from ..graph.density import CompiledDensity
from ..model.layout import Layout
from ..model.selection import select_sites
from ..sampling.target import Target
from ..structure.interactions import Interactions
from ..structure.sparsity import Sparsity
from .record import FitRecord

_MOST_WATCHED = 200  # coordinates; measuring the precision of more would cost more than the run


def open_target(
    record: FitRecord,
    seed: int,
    ranks: Ranks | None = None,
    with_graph: bool | Interactions = False,
) -> Target:
    """
    :param ranks: those that the fit was spread over, if it still is.
    :param with_graph: whether chains will be run; the model's interactions, if known.
    """
    bound, q, change = record.bound, record.outcome.gaussian, record.sparsity.change
    density = (replace(bound, distributed=False) if ranks else bound).density(change)
    graph: sp.csr_array | None = None
    # A conditional Gaussian, which the graph is for, would need the fill that was dropped.
    with_graph = not record.sparsity.truncated and with_graph
    if with_graph and bound.traced and isinstance(density.density, CompiledDensity):
        if change and bound.traced.changed:
            with_graph = bound.traced.changed.found
        found = bound.traced.interactions() if with_graph is True else with_graph
        graph = found.graph if found.complete else None
    watched = watched_coordinates(bound.layout, record.sparsity)
    return Target(density, q, bound.layout, watched, graph, seed, ranks or Ranks())


def watched_coordinates(layout: Layout, sparsity: Sparsity) -> np.ndarray:
    """The global sites: the small ones whole, and an even sample of the rest."""
    sites = sorted(select_sites(layout, sparsity, None), key=lambda s: s.size)
    coordinates = np.concatenate([site.coordinates for site in sites])
    ends = np.cumsum([site.size for site in sites])
    whole = int(ends[ends <= _MOST_WATCHED].max(initial=0))
    rest = coordinates[whole:]
    if whole and layout.dim > 10 * _MOST_WATCHED:
        rest = rest[:0]  # beside true globals, a large dense site is one more set of locals
    stride = len(rest) // max(_MOST_WATCHED - whole, 1) + 1
    return np.sort(np.append(coordinates[:whole], rest[::stride]))
