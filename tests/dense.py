"""Random sparse factors, and the dense algebra that tests compare with."""

import numpy as np
import scipy.sparse as sp
import torch

from pyro_sparseguide.linalg.symbolic import exact_pattern


def random_graph(rng, dim, density):
    upper = np.triu(rng.random((dim, dim)) < density, 1)
    return sp.csr_array(upper | upper.T)


def random_factor(seed, dim=None, density=None, hubs=0):
    """:param hubs: how many last rows are linked to most of the others."""
    rng = np.random.default_rng(seed)
    dim = dim or int(rng.integers(1, 30))
    graph = random_graph(rng, dim, rng.random() * 0.3 if density is None else density)
    order = rng.permutation(dim)
    if hubs:
        linked = np.outer(np.isin(range(dim), order[-hubs:]), rng.random(dim) < 0.7)
        graph = sp.csr_array(graph.toarray() | linked | linked.T)
    pattern = exact_pattern(graph, order)
    values = rng.normal(size=pattern.nnz) / np.sqrt(dim)
    values[pattern.diagonal] = rng.uniform(1, 2, dim)
    return pattern, values


def entry_places(pattern):
    return pattern.row_coordinates, pattern.order[pattern.columns]


def to_dense(pattern, values):
    """The factor in the model's coordinates, differentiably."""
    values = torch.as_tensor(values)
    places = tuple(map(torch.from_numpy, entry_places(pattern)))
    return values.new_zeros(pattern.dim, pattern.dim).index_put(places, values)
