"""The quickest way to run one operation into a given buffer: NumPy, torch or a small kernel."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import numpy as np
import torch

from ..linalg.jit import kernel, summing_kernel
from .nodes import Node, op_name, unbroadcast

Step = Callable[[], Any]

_THREADED = 1 << 17  # from this size on, torch's threads beat NumPy's smaller overhead
_VECTORISED = 128  # from this size on, so does torch's vectorised mathematics
_ARITHMETIC = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"reciprocal": np.reciprocal, "sqrt": np.sqrt, "abs": np.abs},
}
_MATHEMATICS = {"exp": np.exp, "log": np.log, "log1p": np.log1p, "tanh": np.tanh}
_LOOK_UPS = {"gather", "index_select", "scatter_add", "index_add"}
_TORCH_OUT = {*_ARITHMETIC, *_MATHEMATICS, "bmm", "digamma", "lgamma", "mm", "pow", "sigmoid"}


def make_step(node: Node, args: tuple, kwargs: dict, out: Any) -> Step:
    """A call that leaves the node's value in ``out``: a tensor, or tensors by index."""
    op = node.op
    if type(out) is dict:

        def several() -> None:
            results = op(*args, **kwargs)
            for index, part in out.items():
                part.copy_(results[index])

        return several
    name, step = op_name(op), None
    # The look-up kernels check no bounds, so they take only indices that torch has already used.
    fixed = name not in _LOOK_UPS or type(node.args[2]) is not Node
    if name in ("scatter_add", "index_add"):
        fixed = fixed and type(node.args[0]) is not Node and not args[0].any()
    if fixed and out.dtype == torch.float64 and out.numel() and not kwargs:
        step = _SPECIAL[name](out, *args) if name in _SPECIAL else _direct(name, args, out)
    return step or (lambda: out.copy_(op(*args, **kwargs)))


def _direct(name: str, args: tuple, out: torch.Tensor) -> Step | None:
    if name not in _TORCH_OUT or any(getattr(a, "dtype", out.dtype) != out.dtype for a in args):
        return None
    if name == "pow" and isinstance(args[1], int | float) and args[1] == 2:
        name, args = "mul", (args[0], args[0])
    small = out.numel() < (_VECTORISED if name in _MATHEMATICS else _THREADED)
    ufunc: Any = _ARITHMETIC.get(name) or _MATHEMATICS.get(name)
    if ufunc and len(args) != ufunc.nin:
        return None
    if ufunc and small:
        return partial(ufunc, *map(np.asarray, args), out.numpy())
    return partial(getattr(torch, name), *args, out=out)


def _sum(out: torch.Tensor, x: torch.Tensor, dims: Any = (), keep: bool = False) -> Step | None:
    if not keep or x.dtype != out.dtype:
        return None
    between = x.shape[dims[0] : dims[-1] + 1]
    if x.is_contiguous() and prod(between) * out.numel() == x.numel():
        blocks = x.view(prod(x.shape[: dims[0]]), prod(between), -1).numpy()
        return partial(_sum_middle, blocks, out.view(len(blocks), -1).numpy())
    return partial(np.add.reduce, x.numpy(), tuple(dims), None, out.numpy(), True)


def _cat(out: torch.Tensor, parts: list, dim: int = 0) -> Step | None:
    if any(part.dim() != out.dim() for part in parts):
        return None
    return partial(np.concatenate, [part.numpy() for part in parts], dim, out.numpy())


def _copy(out: torch.Tensor, source: torch.Tensor) -> Step:
    return partial(np.copyto, out.numpy(), source.numpy())


def _shared_index(index: torch.Tensor, dim: int, *rows: torch.Tensor) -> np.ndarray | None:
    """The one vector of indices that every row uses, if ``rows`` suit the kernels."""
    index, shape = unbroadcast(index), rows[0].shape
    if len(shape) not in (1, 2) or dim % len(shape) != len(shape) - 1:
        return None
    if index.shape[-1:] != shape[-1:] or index.numel() != shape[-1]:
        return None
    if any(x.dim() != len(shape) or x.shape[:-1] != shape[:-1] for x in rows):
        return None
    return index.long().flatten().contiguous().numpy().view(np.uint64)


def _rows(x: torch.Tensor) -> np.ndarray:
    return np.atleast_2d(x.numpy())


def _gather(out: torch.Tensor, x: torch.Tensor, dim: int, index: torch.Tensor) -> Step | None:
    shared = _shared_index(index, dim, out, x)
    return None if shared is None else partial(_take, _rows(x), shared, _rows(out))


def _scatter_add(out: torch.Tensor, base: Any, dim: int, index: Any, x: Any) -> Step | None:
    shared = _shared_index(index, dim, x, out)
    return None if shared is None else partial(_tally, _rows(x), shared, _rows(out))


def _softplus(
    out: torch.Tensor, x: torch.Tensor, beta: float = 1, limit: float = 20
) -> Step | None:
    if beta != 1 or out.data_ptr() == x.data_ptr():
        return None
    source, target = x.numpy(), out.numpy()

    def step() -> None:
        torch.exp(x, out=out).log1p_()
        np.copyto(target, source, where=source > limit)

    return step


_SPECIAL: dict[str, Callable[..., Step | None]] = {
    "sum": _sum,
    "cat": _cat,
    "softplus": _softplus,
    "gather": _gather,
    "index_select": _gather,
    "scatter_add": _scatter_add,
    "index_add": _scatter_add,
    "reshape": lambda out, x, shape: _copy(out.view(x.shape), x),
    "select_backward": lambda out, x, shape, dim, index: _copy(out.select(dim, index), x),
    "slice_backward": lambda out, x, shape, *where: _copy(torch.ops.aten.slice(out, *where), x),
}


@summing_kernel
def _sum_middle(x: np.ndarray, out: np.ndarray) -> None:
    outer, middle, inner = x.shape
    if inner == 1:
        rows = x.reshape(outer, middle)
        for i in range(outer):
            total = 0.0
            for j in range(middle):
                total += rows[i, j]
            out[i, 0] = total
        return
    out[:] = 0.0
    for i in range(outer):
        for j in range(middle):
            for k in range(inner):
                out[i, k] += x[i, j, k]


@kernel
def _take(x: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    for b in range(len(out)):
        source, row = x[b], out[b]
        for i in range(len(index)):
            row[i] = source[index[i]]


@kernel
def _tally(x: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    for b in range(0, len(out) - 1, 2):  # two rows at once, since each add waits for the last
        first, second, row, next_row = x[b], x[b + 1], out[b], out[b + 1]
        for i in range(len(index)):
            row[index[i]] += first[i]
            next_row[index[i]] += second[i]
    if len(out) % 2:
        first, row = x[-1], out[-1]
        for i in range(len(index)):
            row[index[i]] += first[i]
