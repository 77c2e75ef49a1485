"""Compare a compiled function with torch's own value, gradient and dense Hessian."""

import numpy as np
import torch

from pyro_sparseguide.graph.density import CompiledDensity
from pyro_sparseguide.graph.record.lower import lower
from pyro_sparseguide.graph.record.recorder import record
from pyro_sparseguide.structure.interactions import find_interactions


def compiled(function, start):
    def trace(point):
        return lower(record(lambda x: [function(x)], [torch.tensor(point)]))

    first = trace(start)
    assert not first.obstacle
    return CompiledDensity(first, start, trace if first.has_guards else None)


def products(density, points, vectors):
    """With shape ``(vectors, points, dim)``."""
    found = [[] for _ in vectors]
    for k, rows in density.hessian_products(points, vectors):
        found[k].append(rows.copy())
    return np.array([np.concatenate(rows) for rows in found])


def derivatives(function, point, vectors):
    x = torch.tensor(point, requires_grad=True)
    value = function(x) + 0 * (x**3).sum()  # so that both derivatives exist
    (gradient,) = torch.autograd.grad(value, x, create_graph=True)
    rows = [
        torch.autograd.grad(gradient, x, torch.tensor(v), retain_graph=True)[0] for v in vectors
    ]
    return value.item(), gradient.detach().numpy(), np.array(rows)


def assert_close(actual, expected):
    scale = np.abs(expected).max(initial=1)
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11 * scale, equal_nan=False)


def assert_matches_autograd(function, dim, count=3, seed=0):
    """Traced at one point and compared at others. The pattern must hold the Hessian."""
    rng = np.random.default_rng(seed)
    start, *points = rng.normal(size=(count + 1, dim))
    points, density = np.array(points), compiled(function, start)
    vectors = np.eye(dim) if dim <= 24 else rng.normal(size=(3, dim))
    values, gradients, hessians = map(
        np.array, zip(*(derivatives(function, x, vectors) for x in points))
    )
    assert_close(density.value(points), values)
    assert_close(density.gradient(points), gradients)
    for actual, expected in zip(density.value_and_gradient(points), (values, gradients)):
        assert_close(actual, expected)
    assert_close(products(density, points, vectors), hessians.swapaxes(0, 1))
    linked = sum(find_interactions(tape, dim, 10**6).graph.toarray() for tape in density.tapes)
    dense = products(density, points, np.eye(dim)).swapaxes(0, 1)
    assert np.abs(dense[:, linked == 0]).max(initial=0) <= 1e-11 * np.abs(dense).max(initial=1)
    return density
