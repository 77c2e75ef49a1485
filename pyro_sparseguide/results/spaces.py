"""Present a fit to the samplers."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..distributed.ranks import Ranks
from ..graph.density import CompiledDensity
from ..model.layout import Layout
from ..model.selection import select_sites
from ..sampling.correction import Constrain
from ..sampling.space import Space
from ..structure.interactions import Interactions
from .record import FitRecord

_MOST_WATCHED = 200  # coordinates; measuring the precision of more would cost more than the run


def open_space(
    record: FitRecord,
    seed: int,
    ranks: Ranks | None = None,
    with_graph: bool | Interactions = False,
) -> Space:
    """
    :param ranks: those that the fit was spread over, if it still is.
    :param with_graph: whether Hessians will be wanted; the model's interactions, if known.
    """
    bound, q = record.bound, record.outcome.gaussian
    density = (replace(bound, distributed=False) if ranks else bound).density()
    graph: sp.csr_array | None = None
    if with_graph and bound.traced and isinstance(density.density, CompiledDensity):
        found = bound.traced.interactions() if with_graph is True else with_graph
        if (
            found.complete
            and density.density.has_hessians()
            and (q.pattern.locate(*found.graph.nonzero()) >= 0).all()
        ):
            graph = found.graph
    logarithms = bound.layout.logarithms()
    return Space(density, q, _watched(record), logarithms, graph, seed, ranks or Ranks())


def constrainer(layout: Layout, watched: np.ndarray) -> Constrain:
    """Constrains the columns of the whole, elementwise sites among ``watched``."""
    place = {int(c): k for k, c in enumerate(watched)}
    sites = [s for s in layout if s.start in place and s.size <= len(watched)]
    columns = {
        site: [place[c] for c in site.coordinates]
        for site in sites
        if site.is_elementwise and not site.is_real and place.keys() >= set(site.coordinates)
    }
    return partial(_constrain, columns)


def _constrain(columns: dict, free: np.ndarray) -> np.ndarray:
    values = free.copy()
    for site, places in columns.items():
        values[:, places] = site.constrain(free[:, places]).numpy().reshape(len(free), -1)
    return values


def _watched(record: FitRecord) -> np.ndarray:
    """The global sites: the small ones whole, and an even sample of the rest."""
    sites = sorted(select_sites(record.bound.layout, record.sparsity, None), key=lambda s: s.size)
    coordinates = np.concatenate([site.coordinates for site in sites])
    ends = np.cumsum([site.size for site in sites])
    whole = int(ends[ends <= _MOST_WATCHED].max(initial=0))
    rest = coordinates[whole:]
    if whole and record.bound.layout.dim > 10 * _MOST_WATCHED:
        rest = rest[:0]  # beside true globals, a large dense site is one more set of locals
    stride = len(rest) // max(_MOST_WATCHED - whole, 1) + 1
    return np.sort(np.append(coordinates[:whole], rest[::stride]))
