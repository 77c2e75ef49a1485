"""A sparse ``L D L'`` for each chain, with the solves and the derivatives that go with it.

The matrix is a precision, bordered by a last row that holds minus the linear term. With a one in
that row of ``x``, the solve ``x = L^-T D^-1/2 z`` then adds the Gaussian's mean by itself. Arrays
are as in ``layers.py``; ``starts`` and ``rows`` are a pattern's, and ``own`` gives each column's
coordinate.
"""

import numpy as np

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import load, repeat, sqrt, store
from ...linalg.jit import bare_kernel

_MULTIPLIED = 8  # SDs, whose product stays within the range of a double


@bare_kernel
def product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """A fixed sparse matrix, by rows, times ``x``."""
    starts = starts.view(np.uint64)
    for i in range(len(out)):
        for c in range(0, x.shape[1], LANES):
            total = repeat(0.0)
            for p in range(starts[i], starts[i + 1]):
                total += repeat(values[p]) * load(x, columns[p], c)
            store(out, i, c, total)


@bare_kernel
def factorise(starts: np.ndarray, rows: np.ndarray, a: np.ndarray) -> None:
    """In place, with ``D^-1/2`` on the diagonal. An indefinite matrix leaves ``nan``."""
    starts, rows, one = starts.view(np.uint64), rows.view(np.uint64), np.uint64(1)
    for j in range(len(starts) - 2):
        head, end = starts[j], starts[j + 1]
        for c in range(0, a.shape[1], LANES):
            inverse = repeat(1.0) / load(a, head, c)
            store(a, head, c, sqrt(inverse))
            for p in range(head + one, end - one):
                slope, q = load(a, p, c) * inverse, starts[rows[p]]
                for r in range(p, end):
                    while rows[q] != rows[r]:
                        q += one
                    store(a, q, c, load(a, q, c) - slope * load(a, r, c))
                store(a, p, c, slope)
            store(a, end - one, c, load(a, end - one, c) * inverse)


def log_volume(starts: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The sum of the diagonal's logarithms. Multiplying a few first spares most of them."""
    products = np.ones((len(starts) // _MULTIPLIED + 1, a.shape[1]))
    _multiply_diagonal(starts, a, products)
    return np.log(products).sum(0)


@bare_kernel
def _multiply_diagonal(starts: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(starts) - 2):
        for c in range(0, a.shape[1], LANES):
            store(out, j // _MULTIPLIED, c, load(out, j // _MULTIPLIED, c) * load(a, starts[j], c))


@bare_kernel
def solve(
    starts: np.ndarray,
    rows: np.ndarray,
    a: np.ndarray,
    own: np.ndarray,
    loc: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    u: np.ndarray,
) -> None:
    """Place ``x``. By column, ``z`` keeps what it was, and ``u`` what it is, less ``loc``."""
    starts, one = starts.view(np.uint64), np.uint64(1)
    for j in range(len(own) - 1, -1, -1):
        for c in range(0, x.shape[1], LANES):
            store(z, j, c, load(x, own[j], c))
            total = load(z, j, c) * load(a, starts[j], c)
            for p in range(starts[j] + one, starts[j + 1]):
                total -= load(a, p, c) * load(u, rows[p], c)
            store(u, j, c, total)
            store(x, own[j], c, total + repeat(loc[j]))


@bare_kernel
def differentiate(
    starts: np.ndarray,
    rows: np.ndarray,
    a: np.ndarray,
    own: np.ndarray,
    gradient: np.ndarray,
    z: np.ndarray,
    u: np.ndarray,
    bar: np.ndarray,
) -> None:
    """Pull ``gradient`` back to ``z``, and give ``bar`` that in the entries of the matrix.

    The log Jacobian is included. The last entry of ``bar`` must be zero.
    """
    starts, rows, one = starts.view(np.uint64), rows.view(np.uint64), np.uint64(1)
    for j in range(len(own)):
        for c in range(0, z.shape[1], LANES):
            pull = load(gradient, own[j], c)
            store(gradient, own[j], c, pull * load(a, starts[j], c))
            for p in range(starts[j] + one, starts[j + 1] - one):
                i = own[rows[p]]
                store(gradient, i, c, load(gradient, i, c) - load(a, p, c) * pull)
    for j in range(len(own) - 1, -1, -1):
        head, end = starts[j], starts[j + 1]
        for c in range(0, z.shape[1], LANES):
            sd, white = load(a, head, c), load(gradient, own[j], c)
            pull = repeat(-1.0) * white * sd
            pivot = sd * sd * (white * load(z, j, c) + repeat(1.0))
            for p in range(head + one, end):
                store(bar, p, c, pull * load(u, rows[p], c))
                pivot += load(bar, p, c) * load(a, p, c)
            for p in range(head + one, end):
                slope, total, q = load(a, p, c), repeat(0.0), starts[rows[p]]
                for r in range(p, end):
                    while rows[q] != rows[r]:
                        q += one
                    total += load(bar, q, c) * load(a, r, c)
                    store(bar, r, c, load(bar, r, c) - load(bar, q, c) * slope)
                store(bar, p, c, load(bar, p, c) - total)
                pivot += slope * load(bar, p, c)
            store(bar, head, c, repeat(-0.5) * pivot)
