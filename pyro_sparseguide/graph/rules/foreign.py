"""Operations that the tape leaves to torch, and the sparsity that they are known to keep."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import torch

from ...upstream.of_torch import quiet_vmap
from ..record.nodes import Node, argument, is_pointwise, op_name, substitute, unbroadcast
from ..tape import Tape, spread
from .reductions import dimensions

#: Operations that work along some dimensions, with the position and the default of their ``dim``.
_ALONG = {
    **dict.fromkeys("argmax argmin cummax cummin max min median nansum".split(), (1, None)),
    **{"linalg_vector_norm": (2, None), "sort": (1, -1), "topk": (2, -1)},
}
#: Operations on each matrix of a batch, or on each pair.
_BATCHED = {
    *("cholesky_inverse", "cholesky_solve", "linalg_cholesky_ex", "linalg_inv_ex", "_linalg_det"),
    *("_linalg_eigh", "linalg_matrix_exp", "_linalg_slogdet", "_linalg_solve_ex", "_linalg_svd"),
}
_ELEMENTWISE = {"elu", "gelu", "binary_cross_entropy", "binary_cross_entropy_with_logits"}
_PRODUCTS = {"mm", "mv", "bmm", "addmm", "addmv", "baddbmm", "linalg_solve_triangular"}
_SHORT_CONSTANT = 64  # elements; a longer constant is not copied onto the tape for each call
_FAILURES = (RuntimeError, IndexError, ValueError)  # what torch raises at a nan or a bad index


class Foreign:
    """An aten operation as a function from one flat float64 vector to another.

    :param results: the node, or the nodes that pick the results that are used.
    """

    def __init__(self, node: Node, results: Sequence[Node]) -> None:
        self.op, self.picks = node.op, [r.args[1] for r in results if r is not node]
        #: The nodes whose values make up the vector; also short constants, which the steps of a
        #: loop may differ in.
        self.sources: list[Any] = []

        def place(x: Any) -> Any:
            if type(x) is not Node and not _is_short(x):
                return x
            self.sources.append(x)
            return _Place(len(self.sources) - 1)

        arguments = substitute((node.args, node.kwargs), place, (Node, torch.Tensor))
        self.inputs = [(tuple(x.shape), _widen(x.dtype), type(x) is Node) for x in self.sources]
        #: Equal for operations that differ only in the values of their inputs.
        self.key = (self.op, *self.picks, *self.inputs, _key(arguments))
        self._originals = arguments  # they keep the addresses in the key from being reused
        self.args, self.kwargs = substitute(arguments, _double, (torch.Tensor, torch.dtype))
        self.sizes = [prod(shape) * (1 + dtype.is_complex) for shape, dtype, _ in self.inputs]
        self.size = sum(map(real_size, results))
        #: What a call costs, in elements of the tape. BLAS does several terms in the time of one.
        self.work = (sum(self.sizes) + self.size) * (4 + _inner_size(node) // 4)
        self._batches = True

    def __call__(self, rows: torch.Tensor) -> torch.Tensor:
        """The result for each row; ``nan`` where torch refuses one."""
        if self._batches and len(rows) > 1:
            try:
                with quiet_vmap():
                    return torch.vmap(self._one)(rows)
            except _FAILURES:
                pass
        results, refused = [], False
        for row in rows:
            try:
                results.append(self._one(row))
            except _FAILURES:
                results.append(row.new_full((self.size,), torch.nan))
                refused = True
        self._batches &= refused or len(rows) == 1  # else it is vmap that cannot do it
        return torch.stack(results)

    def _one(self, row: torch.Tensor) -> torch.Tensor:
        pieces = row.split(self.sizes) if len(self.sizes) > 1 else [row]
        inputs = []
        for x, (shape, dtype, varies) in zip(pieces, self.inputs):
            x = torch.complex(x[::2], x[1::2]) if dtype.is_complex else x.to(dtype)
            inputs.append(x.view(shape) if varies else x.detach().view(shape))
        args, kwargs = substitute((self.args, self.kwargs), inputs.__getitem__, _Place)
        whole = self.op(*args, **kwargs)
        parts = [whole[k] for k in self.picks] or [whole]
        parts = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in parts]
        parts = [x.reshape(-1).double() for x in parts]
        return parts[0] if len(parts) == 1 else torch.cat(parts)


class Product:
    """A constant dense matrix times a vector. Its derivatives are products too."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._original = matrix  # it keeps the address in the key from being reused
        self.matrix = matrix if matrix.flags.forc else np.ascontiguousarray(matrix)
        self.key = (matrix.ctypes.data, matrix.shape, matrix.strides)
        self.size, self.work = len(matrix), matrix.size // 2


class _Place(int):
    """Stands for the input with this number."""


def _is_short(x: torch.Tensor) -> bool:
    return x.is_floating_point() and not x.is_sparse and x.numel() <= _SHORT_CONSTANT


def _inner_size(node: Node) -> int:
    """About how many terms make up an element of the result."""
    name = op_name(node.op)
    if name not in _BATCHED | _PRODUCTS:
        return 0
    return node.args[-2 if name in _PRODUCTS else 0].shape[-1]


def real_size(node: Node) -> int:
    return node.size * (1 + node.dtype.is_complex)


def pattern(t: Tape, node: Node, result: Node, values: dict[Node, Any]) -> Any:
    """A value that depends on the input in every way that the result may."""
    name, parents = op_name(node.op), list(dict.fromkeys(node.parents))
    inputs = [t.elements(values[parent]) for parent in parents]
    if not inputs or not result.size:
        return spread(t.elements(0.0), (real_size(result),))
    if any(x.dtype.is_complex for x in (result, *parents)):
        name, pointwise = "", False
    else:
        pointwise = is_pointwise(node.op) or name in _ELEMENTWISE and result.shape != ()
    if name in _PRODUCTS:
        return _of_product(t, node, result, values)
    if name in _ALONG and len(parents) == 1 and not pointwise:
        position, default = _ALONG[name]
        kept = t.sum(inputs[0], dimensions(inputs[0], argument(node, position, "dim", default)))
        inputs = [kept.reshape(result.shape) if kept.size == result.size else kept]
    elif not pointwise:
        batch = _common_batch(node, result) if name in _BATCHED else ()
        pooled = batch + (1,) * (len(result.shape) - len(batch))  # a sum for each of the batch
        inputs = [t.sum(x.reshape(prod(batch), -1), [1]).reshape(pooled) for x in inputs if x.size]
    total: Any = t.elements(0.0)
    for x in inputs:
        total = t.add(total, x)
    total = spread(t.mul(total, total), result.shape)
    return np.repeat(total, 2) if result.dtype.is_complex else total


def _of_product(t: Tape, node: Node, result: Node, values: dict[Node, Any]) -> Any:
    """An element depends on a row of one operand and on a column of the other; that of a solution
    on all of its matrix and on its own right side."""
    solves, (*added, left, right) = op_name(node.op) == "linalg_solve_triangular", node.args
    along = [(-2, -1), (-2 if node.kwargs.get("left", True) else -1,)] if solves else [(-1,), (-2,)]
    a, b = (
        t.sum(values[x], [d % len(x.shape) for d in dims]) if type(x) is Node else np.ones(())
        for x, dims in zip((left, right), along)
    )
    total = t.mul(a, t.add(a, b) if solves else b)
    total = total[..., 0] if total.ndim > len(result.shape) else total
    for term in (x for x in added if type(x) is Node):
        total = t.add(total, values[term])
    return spread(t.elements(total), result.shape)


def _common_batch(node: Node, result: Node) -> tuple[int, ...]:
    """The shape of the batch, if the result and every varying operand have it."""
    first = tuple(node.args[0].shape)
    batch, vectors = first[:-2], first[:-1] if "solve_ex" in op_name(node.op) else None
    alike = all(x.shape[:-2] == batch or x.shape == vectors for x in node.parents)
    kept = result.shape[: len(batch)] == batch and len(result.shape) <= len(first)
    return batch if alike and kept else ()


def _widen(dtype: Any) -> Any:
    if dtype.is_complex:
        return torch.complex128
    return torch.float64 if dtype.is_floating_point else dtype


def _double(x: Any) -> Any:
    if isinstance(x, torch.dtype):
        return _widen(x)
    return x.to(_widen(x.dtype)) if x.is_sparse else unbroadcast(x).to(_widen(x.dtype)).expand_as(x)


def _key(value: Any) -> Any:
    if isinstance(value, list | tuple | dict):
        return tuple(map(_key, value.items() if isinstance(value, dict) else value))
    return id(value) if isinstance(value, torch.Tensor) else (type(value), value)
