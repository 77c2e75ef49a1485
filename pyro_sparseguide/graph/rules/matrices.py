"""Torch's linear algebra, in terms of the tape's operations.

Small matrices are worked out element by element, which costs no call of torch when the tape runs.
Large ones are left to torch, since BLAS repays that call on them.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ..tape import ID, Tape, compact, core, numbers, spread, varies
from .foreign import Product

_SPARSE_SHARE = 0.1  # a constant matrix with a smaller share of nonzeros is applied by look-ups
_MOST_TERMS = 1 << 21  # of a product of two matrices; each term costs the tape two indices
_MOST_CHAINED = 1 << 24  # and of a dense matrix with a vector, which the tape would copy thrice
_LEAST_FOR_BLAS = 400  # rows and columns of a constant matrix; fewer do not repay the call
_SHORT_CHAIN = 8  # a longer chain of sums is disguised as one, or each link's set would be stored
_LARGEST_TRIANGLE = 48  # rows; the operations of a factor or a solve grow with their square
_LARGEST_PIVOTED = 8  # every possible exchange of rows is an operation
_MOST_TAPS = 256  # of a convolution, each of which is an operation over the whole signal
_ROUNDING = 1e-12  # a factor computed from a sparse precision has this in place of its zeros


def matmul(t: Tape, a: Any, b: Any) -> Any:
    """For matrices, or batches of them that broadcast. A constant may be SciPy's sparse array."""
    if sp.issparse(a):
        return _sparse_product(t, a, b)
    if not varies(b) and not varies(a):
        return a @ b
    if not varies(b):
        return _flip(matmul(t, _flip(b), _flip(a)))
    inner = a.shape[-1]
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    if not inner * prod(shape):
        return np.zeros(shape)
    fixed = not varies(a) and a.ndim == b.ndim == 2
    if fixed and np.count_nonzero(a) < _SPARSE_SHARE * a.size:
        return _sparse_product(t, sp.coo_array(a), b)
    if inner * prod(shape) > _MOST_TERMS and inner > _SHORT_CHAIN and prod(shape) > max(shape):
        raise NotImplementedError
    unwieldy = inner * prod(shape) > _MOST_CHAINED and inner > _SHORT_CHAIN and a.all()
    if fixed and (unwieldy or min(a.shape) >= _LEAST_FOR_BLAS):
        return _by_blas(t, a, b)
    if unwieldy:
        raise NotImplementedError
    if inner > max(prod(shape), _SHORT_CHAIN):
        return t.sum(t.mul(a[..., None], b[..., None, :, :]), [len(shape) - 1]).reshape(shape)
    total: Any = 0.0
    for k in range(inner):
        total = t.fma(a[..., k : k + 1], b[..., k : k + 1, :], total)
    if inner <= _SHORT_CHAIN or not fixed:
        return total
    if a.all():
        return t.disguise(total, spread(t.sum(b, [0]), shape))
    return t.disguise(total, _sparse_product(t, sp.coo_array(a), b, pattern=True))


def _by_blas(t: Tape, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    shape = len(a), b.shape[1]
    like = t.sum(b, [0]) if a.all() else _sparse_product(t, sp.coo_array(a), b, pattern=True)
    operands = compact(b.T), compact(spread(like, shape).T)
    made = t.append("foreign", prod(shape), b.size, operands, Product(a))
    return numbers(made).reshape(shape[::-1]).T


def _flip(x: Any) -> Any:
    return x.T if sp.issparse(x) else np.swapaxes(x, -1, -2)


def _sparse_product(t: Tape, a: Any, b: Any, pattern: bool = False) -> Any:
    a, width = a.tocoo(), b.shape[1]
    terms = b[a.col] if pattern else t.mul(b[a.col], a.data[:, None])
    if width == 1 and np.array_equal(a.row, np.arange(a.shape[0])):
        return terms
    rows = a.row[:, None].astype(ID) * width + np.arange(width, dtype=ID)
    return t.tally(terms, rows, a.shape[0] * width).reshape(-1, width)


def _product(t: Tape, a: Any, b: Any) -> Any:
    a, b = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    if sp.issparse(b):
        return _flip(matmul(t, b.T, a.T))
    if b.ndim == 3 and not varies(b) and len(core(b)) == 1:
        return matmul(t, a.reshape(-1, a.shape[-1]), b[0])
    return matmul(t, a, b)


def _add_product(t: Tape, c: Any, a: Any, b: Any, *, beta: float = 1, alpha: float = 1) -> Any:
    product = _product(t, a, b)
    product = t.mul(product[:, 0] if b.ndim == 1 else product, float(alpha))
    return t.add(t.mul(c, float(beta)), product) if beta else product


def _cholesky(t: Tape, a: Any, *, upper: bool = False, check_errors: bool = False) -> Any:
    size = a.shape[-1]
    if size > _LARGEST_TRIANGLE:
        raise NotImplementedError
    a, factor, failed = _flip(a) if upper else a, np.full(a.shape, t.elements(0.0)), np.zeros(())
    for j in range(size):
        done = matmul(t, factor[..., j:, :j], _flip(factor[..., j : j + 1, :j]))
        column = t.sub(a[..., j:, j], done[..., 0])
        factor[..., j, j] = root = t.apply("sqrt", column[..., 0])
        factor[..., j + 1 :, j] = t.div(column[..., 1:], root[..., None])
        failed = t.apply("equal", t.apply("less", 0.0, root), 0.0)  # a failure is passed on as nan
    return _flip(factor) if upper else factor, failed


def _solve_triangular(
    t: Tape, a: Any, b: Any, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    if not left:
        options = {"upper": not upper, "unitriangular": unitriangular}
        return _flip(_solve_triangular(t, _flip(a), _flip(b), **options))
    size = a.shape[-1]
    if not varies(a):
        return _by_inverse(t, a, b, upper, unitriangular)
    if size > _LARGEST_TRIANGLE or size > _SHORT_CHAIN and size * b.size > _MOST_TERMS:
        raise NotImplementedError
    if upper:
        a, b = a[..., ::-1, ::-1], b[..., ::-1, :]
    x = np.empty((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:]), ID)
    for j in range(size):
        done = matmul(t, a[..., j : j + 1, :j], x[..., :j, :])
        row = t.sub(b[..., j : j + 1, :], done)
        row = row if unitriangular else t.div(row, a[..., j : j + 1, j : j + 1])
        x[..., j : j + 1, :] = t.elements(row)
    return x[..., ::-1, :] if upper else x


def _by_inverse(t: Tape, a: Any, b: Any, upper: bool, unitriangular: bool) -> Any:
    if a.size == a.shape[-1] ** 2 and b.size == prod(b.shape[-2:]):  # a batch of one
        a, b = a.reshape(a.shape[-2:]), b.reshape(b.shape[-2:])
    eye = torch.eye(a.shape[-1], dtype=torch.float64)
    options = {"upper": upper, "unitriangular": unitriangular}
    inverse = torch.linalg.solve_triangular(torch.tensor(a), eye, **options).numpy()
    result = matmul(t, inverse, b)
    real = np.abs(inverse) > _ROUNDING * np.abs(inverse).max(-1, keepdims=True)
    if np.array_equal(real, inverse != 0):
        return result
    return t.disguise(result, matmul(t, real.astype(float), b))


def _cholesky_solve(t: Tape, b: Any, factor: Any, upper: bool = False) -> Any:
    lower = _flip(factor) if upper else factor
    half = _solve_triangular(t, lower, b, upper=False)
    return _solve_triangular(t, _flip(lower), half, upper=True)


def _eliminate(t: Tape, a: Any, b: Any) -> tuple[Any, Any, Any, Any]:
    """Gauss's elimination with partial pivoting: the solution, the pivots, the permutation's sign,
    and whether the matrix is singular."""
    size, batch = a.shape[-1], np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    if size > _LARGEST_PIVOTED:
        raise NotImplementedError
    rows = np.concatenate([t.elements(spread(x, batch + x.shape[-2:])) for x in (a, b)], -1)
    sign: Any = np.ones((*batch, 1))
    for j in range(size - 1):
        for i in range(j + 1, size):
            top, low = rows[..., j, j:].copy(), rows[..., i, j:].copy()
            swap = t.apply("less", t.apply("abs", top[..., :1]), t.apply("abs", low[..., :1]))
            rows[..., j, j:], rows[..., i, j:] = t.select(swap, low, top), t.select(swap, top, low)
            sign = t.mul(sign, t.select(swap, -1.0, 1.0))
        ratios = t.div(rows[..., j + 1 :, j : j + 1].copy(), rows[..., j : j + 1, j : j + 1].copy())
        taken = t.mul(ratios, rows[..., j : j + 1, j + 1 :].copy())
        rows[..., j + 1 :, j + 1 :] = t.sub(rows[..., j + 1 :, j + 1 :].copy(), taken)
    pivots = np.diagonal(rows, 0, -2, -1)
    singular = t.sum(t.apply("equal", pivots, 0.0), [len(batch)])
    solution = _solve_triangular(t, rows[..., :size], rows[..., size:], upper=True)
    return solution, pivots, sign, singular


def _solve(t: Tape, a: Any, b: Any, *, left: bool = True, check_errors: bool = False) -> Any:
    if not left:
        raise NotImplementedError
    vectors = b.ndim == 1 or b.shape == a.shape[:-1]
    solution, _, _, singular = _eliminate(t, a, b[..., None] if vectors else b)
    return solution, None, None, singular


def _inverse(t: Tape, a: Any, *, check_errors: bool = False) -> Any:
    return _eliminate(t, a, np.eye(a.shape[-1]))[::3]


def _determinant(t: Tape, a: Any) -> Any:
    _, pivots, sign, _ = _eliminate(t, a, a[..., :0])
    for j in range(a.shape[-1]):
        sign = t.mul(sign, pivots[..., j : j + 1])
    return sign, None, None


def _log_determinant(t: Tape, a: Any) -> Any:
    _, pivots, sign, _ = _eliminate(t, a, a[..., :0])
    for j in range(a.shape[-1]):
        sign = t.mul(sign, t.apply("sign", pivots[..., j : j + 1]))
    return sign, t.sum(t.apply("log", t.apply("abs", pivots)), [a.ndim - 2]), None, None


def _convolution(t: Tape, signal: Any, taps: Any, bias: Any, *options: Any) -> Any:
    """One term for each tap: moving a one-hot filter over the elements shows what it reads."""
    count = prod(taps.shape[1:])
    if count > _MOST_TAPS or options[3]:
        raise NotImplementedError
    padded = np.append(t.elements(0.0), t.elements(signal))
    places = torch.arange(1.0, signal.size + 1, dtype=torch.float64).view(signal.shape)
    channels = (-1,) + (1,) * (signal.ndim - 2)
    total = 0.0 if bias is None else bias.reshape(channels)
    for k in range(count):
        probe = torch.zeros(taps.shape, dtype=torch.float64)
        probe.view(len(probe), -1)[:, k] = 1
        read = torch.convolution(places, probe, None, *options).round().long().numpy()
        total = t.fma(padded[read], taps.reshape(len(taps), -1)[:, k].reshape(channels), total)
    return total


MATRICES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "mv", "bmm", "dot"), _product),
    **dict.fromkeys(("addmm", "addmv", "_sparse_addmm", "baddbmm"), _add_product),
    "trace": lambda t, a: t.sum(np.diagonal(a), [0]),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda t, a, upper=False: _cholesky_solve(t, np.eye(a.shape[-1]), a, upper),
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": _determinant,
    "_linalg_slogdet": _log_determinant,
    "convolution": _convolution,
}
