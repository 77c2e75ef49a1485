"""Torch's operations that only move elements, carried out on the elements' numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..record.nodes import Node, argument, nodes_in, op_name, put, substitute
from ..tape import ID, Tape, spread, varies


def _along(x: Any, dim: int, index: Any) -> Any:
    return x[(slice(None),) * (dim % x.ndim) + (index,)] if dim else x[index]


def _reshape(shape: tuple[int, ...], x: Any, *_: Any, **__: Any) -> Any:
    return x if x.shape == shape else x.reshape(shape)


def _slice(_: Any, x: Any, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Any:
    return _along(x, dim, slice(start, end, step))


def _split(_: Any, x: Any, sizes: Any, dim: int = 0) -> Any:
    size = x.shape[dim]
    ends = range(sizes, size, sizes) if isinstance(sizes, int) else np.cumsum(sizes[:-1], dtype=int)
    edges = [0, *ends, size]
    return tuple([_along(x, dim, slice(a, b)) for a, b in zip(edges, edges[1:])])


_COPIES = "alias clone detach lift_fresh lift_fresh_copy view_as_real view_as_complex"
_RESHAPES = "view _unsafe_view reshape _reshape_alias squeeze unsqueeze"

#: The commonest, in NumPy. Each takes the result's shape, a value and the other arguments.
VIEWS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_COPIES.split(), lambda shape, x, **_: x),
    **dict.fromkeys(_RESHAPES.split(), _reshape),
    "expand": lambda shape, x, *_, **__: spread(x, shape),
    "select": lambda shape, x, dim, index: _along(x, dim, index),
    "slice": _slice,
    "permute": lambda shape, x, dims: x.transpose(dims),
    "transpose": lambda shape, x, a, b: x.swapaxes(a, b) if x.ndim else x,
    "t": lambda shape, x: x.T,
    "flip": lambda shape, x, dims: np.flip(x, dims) if x.ndim else x,
    "unbind": lambda shape, x, dim=0: tuple(np.moveaxis(x, dim, 0)),
    "split": _split,
    "split_with_sizes": _split,
}

#: The rest, which torch runs, and which of their arguments hold the elements.
MOVES = {
    **dict.fromkeys("cat stack block_diag diag_embed diagonal roll repeat tril triu".split(), (0,)),
    **dict.fromkeys("embedding gather index index_select masked_select take unfold".split(), (0,)),
    **dict.fromkeys("reflection_pad1d replication_pad1d".split(), (0,)),
    **dict.fromkeys("diagonal_scatter select_scatter slice_scatter".split(), (0, 1)),
    **dict.fromkeys("constant_pad_nd index_put masked_scatter put".split(), (0, 2)),
    **dict.fromkeys("index_copy index_fill scatter".split(), (0, 3)),
    **dict.fromkeys("scatter_add index_add".split(), (0, 3)),
}
_FEW_PARTS = 4  # in a stack of so few, repeats are not worth looking for
_MAKE_ZEROS = {"block_diag", "constant_pad_nd", "diag_embed", "tril", "triu"}


def move(t: Tape, node: Node, value_of: Callable[[Any], Any]) -> Any:
    """It is left to torch if where the elements go depends on the input."""
    name = op_name(node.op)
    data, args = MOVES[name], list(node.args)
    others = tuple(x for k, x in enumerate(args) if k not in data)
    if "reduce" in node.kwargs or nodes_in(others):
        if name != "index_put":
            raise NotImplementedError
        return _fill_mask(t, node, value_of)
    accumulates = name in ("index_put", "put") and argument(node, 3, "accumulate")
    if accumulates or name in ("scatter_add", "index_add"):
        return _accumulate(t, node, value_of)
    if name == "stack":
        parts = [t.elements(value_of(part)) for part in args[0]]
        return _stack(parts, argument(node, 1, "dim", 0))
    if node.op is put:
        filled = np.array(t.elements(value_of(args[0])), order="C")
        filled.reshape(-1)[args[1]] = t.elements(value_of(args[2]))
        return filled
    zero = t.elements(0.0) if name in _MAKE_ZEROS else 0  # numbered 0 while torch has them

    def numbered(x: Any) -> Any:
        if isinstance(x, int | float):
            return int(t.elements(float(x)) - zero)
        ids = np.asarray(t.elements(value_of(x)), order="C")
        awkward = not ids.flags.writeable or min(ids.strides, default=0) < 0  # torch refuses these
        return torch.from_numpy(np.array(ids - zero, order="C") if zero or awkward else ids)

    for k in (k for k in data if k < len(args)):
        args[k] = substitute(args[k], numbered, (Node, torch.Tensor, int, float))
    result = node.op(*args, **node.kwargs).numpy()
    return result + zero if zero else result


def _stack(parts: list[Any], dim: int) -> Any:
    """What repeats is left as a broadcast, so that it is computed once."""
    whole = small = np.moveaxis(np.array(parts), 0, dim)
    for axis in range(whole.ndim if len(parts) > _FEW_PARTS else 0):
        first = _along(small, axis, slice(1))
        small = first if (small == first).all() else small
    return spread(np.ascontiguousarray(small), whole.shape)


def _accumulate(t: Tape, node: Node, value_of: Callable[[Any], Any]) -> Any:
    name, places = op_name(node.op), torch.arange(node.size).view(node.shape)
    if name == "put":
        raise NotImplementedError
    if name == "index_put":
        rows = torch.ops.aten.index(places, node.args[1]).numpy()
        terms = spread(value_of(node.args[2]), rows.shape)
    else:
        pick = torch.gather if name == "scatter_add" else torch.index_select
        rows, terms = pick(places, *node.args[1:3]).numpy(), value_of(node.args[3])
        terms = terms[tuple(map(slice, rows.shape))] if terms.ndim else spread(terms, rows.shape)
    sums = t.tally(terms, rows.astype(ID), node.size).reshape(node.shape)
    return t.add(value_of(node.args[0]), t.mul(sums, float(node.kwargs.get("alpha", 1))))


def _fill_mask(t: Tape, node: Node, value_of: Callable[[Any], Any]) -> Any:
    """``x[mask] = number``, for a mask that depends on the input."""
    masks, value = node.args[1], value_of(node.args[2])
    if len(masks) > 1 or masks[0].dtype != torch.bool or value.size > 1:
        raise NotImplementedError
    mask, old = value_of(masks[0]), value_of(node.args[0])
    new = t.add(old, value.reshape(())) if argument(node, 3, "accumulate") else value.reshape(())
    mask = mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim))
    return t.select(mask if varies(mask) else mask != 0, new, old)
